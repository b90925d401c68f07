"""Keep a store in step with the folders and manifests into which sample files arrive (--watch).

A file is taken in once it seems to be whole. Each arrival is then an ordinary scan of the new or changed
entries, in which all other events stay.
"""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from lensscan.catalog.alerts.folders import alert_folders
from lensscan.catalog.manifest import sources as listing_module
from lensscan.catalog.manifest.entry import Catalog, EventEntry
from lensscan.catalog.manifest.sources import MANIFEST_NAME, NoSamplesError, read_folder
from lensscan.catalog.readers.cogwheel import surroundings
from lensscan.errors import InputError
from lensscan.files import json_digest
from lensscan.pipeline import writing as writing_module
from lensscan.pipeline.listing import Listing, is_store, listed_files, listed_stores
from lensscan.pipeline.run import Outcome
from lensscan.pipeline.scanner import Scanner
from lensscan.pipeline.settings import ScanSettings, held_scan
from lensscan.store.reading import ScanStore

logger = logging.getLogger(__name__)

# These times are choices. Shorter ones answer sooner, but more often take a file that is still being copied.
POLL = 0.2  # s between two checks of the files, or longer if a check is slow
SETTLED = 0.8  # s for which a file must stay the same
UNENDED_LINE = 60.0  # s for which a text table must stay the same if its last line has no end
_TEXT_SUFFIXES = (".csv", ".dat", ".tsv", ".txt")
_DOWNLOAD_SUFFIXES = (".crdownload", ".part", ".partial", ".tmp")

# The inode, size and time of change of each of an event's files, or None for a file that is absent.
_Signatures = tuple[tuple[int, ...] | None, ...]


def check_watchable(sources: Sequence[Any]) -> None:
    """Raise an InputError unless one of a scan's arguments is a folder or a file that exists."""
    if not _watched_paths(sources):
        raise InputError("--watch needs a folder or a manifest to watch. Name one that exists.")


def watch_sources(
    scanner: Scanner, sources: Sequence[Any], settings: ScanSettings, runs: Sequence[str] = ()
) -> Iterator[Outcome]:
    """Scan what is there and then each file that arrives, and yield the outcome of every scan.

    An interrupt between two scans ends the watch. Only the first scan can end it by being refused, or drop
    events that are no longer listed, and it drops none unless it finds every listed file whole. `runs`
    chooses among the events of the listed stores.
    """
    location, settings = scanner.lock.location, replace(settings, skip_bad=True)
    own, stores = held_scan(location, overwrite=settings.overwrite), listed_stores(sources)
    held = set() if own is None else set(own.read("file").tolist())
    held.update(file for store in stores for file in store.read("file").tolist())
    # A file that this watch took in may have been caught half-copied, so its changes always count.
    taken: set[str] = set()

    def listing(entries: list[EventEntry], store: ScanStore | None) -> Listing:
        # A listed store gives its windows too, which a catalog with a missing part cannot do.
        keeps_windows = store is not None and (stores or arrivals.lacks_a_source)
        catalog = replace(arrivals.catalog, entries=entries)
        return Listing(catalog, [store] if store and keeps_windows else [], (), True, taken)

    with _each_notice_once():
        arrivals, store, has_waited = _Arrivals(sources, () if own is None else held), None, False
        time.sleep(SETTLED)
        entries = arrivals.take()
        if own is not None or stores:
            first = Listing(replace(arrivals.catalog, entries=entries), stores, runs)
            if own is not None and (arrivals.lacks_a_source or len(entries) < len(arrivals.catalog.entries)):
                logger.warning("Not all that is listed can be read yet, so every stored event stays.")
                kept = [own] if arrivals.lacks_a_source and not stores else stores
                first = first._replace(stores=kept, is_partial=True)
            outcome = scanner.scan(first, settings)
            store, entries = outcome.store, []
            yield outcome
        while True:
            for outcome in _take_in(scanner, listing, entries, store, settings):
                # What was there at the start is no news, but the first files to arrive are.
                yield outcome if store or has_waited else outcome._replace(new_events=[])
                store = outcome.store
            if store is not None:
                taken.update(set(store.read("file").tolist()) - held)
            if not has_waited:
                scanner.warm_up()
            scanner.tally.start_watching(0 if store is None else store.n_events)
            scanner.display.say("Watching for new files. Ctrl-C stops.")
            try:
                entries, has_waited = arrivals.wait(), True
            except KeyboardInterrupt:
                if store is None:
                    raise
                return


def _take_in(
    scanner: Scanner,
    listing: Callable[[list[EventEntry], ScanStore | None], Listing],
    entries: list[EventEntry],
    store: ScanStore | None,
    settings: ScanSettings,
) -> Iterator[Outcome]:
    """Add entries to the store. If that is refused, try each half, and log the single files that fail."""
    if not entries and not (store and listing(entries, store).catalog.retractions):
        return
    try:
        overwrite = settings.overwrite and store is None
        outcome = scanner.scan(listing(entries, store), replace(settings, overwrite=overwrite))
    except InputError as error:
        if len(entries) <= 1:
            logger.warning("%s is not taken in. %s", entries[0].file if entries else "A retraction", error)
            return
        for half in (entries[: len(entries) // 2], entries[len(entries) // 2 :]):
            for outcome in _take_in(scanner, listing, half, store, settings):
                store = outcome.store
                yield outcome
    else:
        yield outcome


class _Arrivals:
    """A source of each listed event once its files are whole, and again when what it is read from changes.

    While a folder or a manifest cannot be listed, only new and changed files of the other sources are given,
    since an event table among the missing ones may bear on any event.
    """

    def __init__(self, sources: Sequence[Any], held: Collection[str]) -> None:
        """List the sources. `held` has the store's files; without any, a faulty source is an InputError."""
        self._sources = [source for source in sources if not is_store(source)]
        named = (source for source in self._sources if isinstance(source, str | os.PathLike))
        self._paths = [Path(source).expanduser() for source in named]
        self._held_folders = {Path(file).parent for file in held}
        self._seen: dict[str, tuple[_Signatures, float]] = {}  # with the time when they last changed
        self._given: dict[str, _Signatures] = {}
        self._known = {file: _signature(file) for file in held}  # each file as it was when last given
        self._listed = self._folder_signatures()
        if not held:
            self._catalog_of(self._sources)
        self._list()
        self._look()

    def take(self) -> list[EventEntry]:
        """Return the entries that are new or changed, and whole."""
        if (listed := self._folder_signatures()) != self._listed:
            self._listed = listed
            self._list()
        ready = []
        for row, entry, signatures, seconds in self._look():
            is_new = self._given.get(row) != signatures
            if self._is_faulty and entry.file in self._known:
                is_new = is_new and self._known[entry.file] != _signature(entry.file)
            if is_new and _is_whole(entry, signatures, seconds):
                self._given[row] = signatures
                ready.append(entry)
        self._known |= {entry.file: _signature(entry.file) for entry in ready}
        return ready

    def wait(self) -> list[EventEntry]:
        """Wait until `take` has entries or a retraction is listed, and return the entries.

        Checking uses at most a third of a core.
        """
        known = self.catalog.retractions
        while True:
            start = time.thread_time()
            if (ready := self.take()) or self.catalog.retractions.items() - known.items():
                return ready
            time.sleep(max(POLL, 2 * (time.thread_time() - start)))

    def _list(self) -> None:
        """Set `catalog`, and whether it `lacks_a_source` that may list events of the store."""
        try:
            self.catalog, self._is_faulty = self._catalog_of(self._sources), False
        except InputError as error:  # a manifest may be half written, or a table mistyped
            logger.warning("%s The stored events stay as they are.", error)
            self.catalog, self._is_faulty = Catalog([]), True
            with suppress(InputError):
                self.catalog = self._catalog_of(list(filter(self._can_be_listed, self._sources)))
        # A folder also looks empty when its disk is not mounted.
        emptied = (path for path in self._paths if path.resolve() in self._held_folders)
        self.lacks_a_source = self._is_faulty or any(map(_is_empty_folder, emptied))

        entries = self.catalog.entries
        table = entries[0].table if entries else None  # all entries have the same
        common = json_digest([self.catalog.windows, table and table.events])
        self._rows = {
            json_digest([entry.file, entry.stated(), surroundings(Path(entry.file))], common): entry
            for entry in entries
        }
        if not self._is_faulty:
            self._given = {row: signatures for row, signatures in self._given.items() if row in self._rows}
        self._seen = {row: seen for row, seen in self._seen.items() if row in self._rows}

    def _catalog_of(self, sources: Sequence[Any]) -> Catalog:
        """Return the catalog of these sources, which may be empty, or raise an InputError."""
        sources = [source for source in sources if not _is_empty_folder(source)]
        try:
            return listed_files(sources) if sources else Catalog([])
        except NoSamplesError:
            return Catalog([])

    def _can_be_listed(self, source: Any) -> bool:
        try:
            self._catalog_of([source])
        except InputError:
            return False
        return True

    def _look(self) -> list[tuple[str, EventEntry, _Signatures, float]]:
        """Return each row with its entry, its files' signatures, and the seconds since those last changed."""
        now, states = time.monotonic(), []
        for row, entry in self._rows.items():
            signatures = tuple(map(_signature, _files_of(entry)))
            if row not in self._seen or self._seen[row][0] != signatures:
                self._seen[row] = signatures, now
            states.append((row, entry, signatures, now - self._seen[row][1]))
        return states

    def _folder_signatures(self) -> dict[Path, tuple[int, ...] | None]:
        paths = list(self._paths)
        for path in (*self._paths, *(folder for top in self._paths for folder in alert_folders(top))):
            with suppress(OSError):  # the path is a manifest, or the folder has gone
                paths += path.iterdir()
        return {path: _signature(path) for path in paths}


def _watched_paths(sources: Sequence[Any]) -> list[Path]:
    named = (source for source in sources if isinstance(source, str | os.PathLike) and not is_store(source))
    return [path for source in named if (path := Path(source).expanduser()).exists()]


def _is_empty_folder(source: Any) -> bool:
    if not any(path.is_dir() and not (path / MANIFEST_NAME).exists() for path in _watched_paths([source])):
        return False
    try:
        read_folder(Path(source).expanduser())
    except (InputError, OSError) as error:  # listing the folder reports any other fault
        return isinstance(error, NoSamplesError)
    return False


def _files_of(entry: EventEntry) -> list[str]:
    return [] if entry.samples is not None else entry.files()


def _signature(file: str | Path) -> tuple[int, ...] | None:
    try:
        status = Path(file).stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_whole(entry: EventEntry, signatures: _Signatures, seconds: float) -> bool:
    """Return whether an entry's files, which have not changed for `seconds`, seem to be complete.

    A binary file that was cut short fails to be read, but the start of a text table is a valid table.
    A notice need not settle, since it was parsed whole when it was listed.
    """
    is_notice = entry.alert is not None and entry.alert.format == "notice"
    if (seconds < SETTLED and not is_notice) or None in signatures or entry.file.endswith(_DOWNLOAD_SUFFIXES):
        return False
    for file in _files_of(entry):
        with suppress(OSError):  # the scan says why it cannot be read
            if Path(file).is_file() and (_is_being_written(file) or _ends_within_a_line(file, seconds)):
                return False
    return True


def _ends_within_a_line(file: str, seconds: float) -> bool:
    age = max(seconds, time.time() - Path(file).stat().st_ctime)
    if age >= UNENDED_LINE or not file.lower().endswith(_TEXT_SUFFIXES):
        return False
    with Path(file).open("rb") as stream:
        stream.seek(max(stream.seek(0, os.SEEK_END) - 1, 0))
        if stream.read() in (b"\n", b"\r"):
            return False
    logger.warning(
        "%s ends within a line. It is taken once it has not changed for %.0f s.", file, UNENDED_LINE
    )
    return True


def _is_being_written(file: str) -> bool:
    """Return whether a process has the file open for writing, or False where that cannot be known.

    Linux refuses a read lease on such a file.
    """
    if sys.platform != "linux":
        return False
    import fcntl

    with Path(file).open("rb") as stream:
        try:
            # A writer that comes during the lease is announced by a signal: make it one that is ignored.
            fcntl.fcntl(stream, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(stream, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:
            return not _is_on_file_server(file)
        except OSError:  # another user's file, or a file system without leases
            pass
    return False


def _is_on_file_server(file: str) -> bool:
    """Return whether the file is on NFS or SMB, which refuse leases even when no process is writing."""
    path = Path(file).resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.is_relative_to(mount.mountpoint)]
    kind = max(mounts, key=lambda mount: len(mount.mountpoint)).fstype if mounts else ""
    return kind.startswith(("nfs", "cifs", "smb"))


@contextmanager
def _each_notice_once() -> Iterator[None]:
    """Log each distinct notice only once, as every scan of a watch repeats those about the whole catalog."""
    shown: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_shown = record.getMessage() in shown
        shown.add(record.getMessage())
        return not is_shown

    loggers = (logger, listing_module.logger, writing_module.logger)
    for each in loggers:
        each.addFilter(is_new)
    try:
        yield
    finally:
        for each in loggers:
            each.removeFilter(is_new)
