"""List the events of folders, manifests, files, releases and objects, without reading their samples."""

import dataclasses
import itertools
import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from lensscan.catalog.alerts.folders import find_alerts, is_sky_map, map_entry
from lensscan.catalog.alerts.notices import is_notice, latest_notices, notice_entry
from lensscan.catalog.alerts.triggers import is_trigger_table, read_trigger_table
from lensscan.catalog.manifest.entry import Catalog, EventEntry
from lensscan.catalog.manifest.event_table import EventTable, describe_table, is_event_table, read_event_table
from lensscan.catalog.manifest.memory import is_in_memory, memory_entry
from lensscan.catalog.manifest.table import distinct_networks, is_manifest, ordered_windows, read_manifest
from lensscan.catalog.readers import looks_like_samples
from lensscan.catalog.releases.published import SAME_TIME, Release, find_release, releases
from lensscan.errors import InputError
from lensscan.files import cache_folder
from lensscan.model.detectors.times import Window

MANIFEST_NAME = "catalog.csv"
_MOST_NAMES_SHOWN = 5

# A file named like samples is listed whatever it holds, so that a broken download is refused, not lost.
_SAMPLE_SUFFIXES = frozenset(
    {".csv", ".dat", ".feather", ".h5", ".hdf", ".hdf5", ".json", ".npy", ".npz", ".parquet", ".pkl"}
)
# Releases ship these beside their samples. Their draws from the prior would even pass for a posterior.
_COMPANIONS = re.compile(
    r"^(readme|licen[cs]e|checksum|(md5|sha\d+)(sum|\W))|summary_?table|^GW[\d_]+prior\.|\.(md|ipynb|py)$",
    re.IGNORECASE,
)


logger = logging.getLogger(__name__)


class NoSamplesError(InputError):
    """The sources were read without a fault, and list no samples. A watch waits for some."""


def as_sources(catalog: Any) -> list[Any]:
    """Return whatever `scan` was given as its catalog as a list, which `list_events` takes."""
    is_single = (
        isinstance(catalog, str | bytes | Mapping)
        or is_in_memory(catalog)
        or not isinstance(catalog, Iterable)
    )
    return [catalog] if is_single else list(catalog)


def list_events(sources: Sequence[Any]) -> Catalog:
    """Return the events of all the sources in the order given, and log the notices about them.

    One InputError reports every source that cannot be listed. Faults in the samples are left to `read_event`.
    """
    if not sources:
        raise InputError("No catalog was given. Name a folder, a manifest or sample files.")
    parts, faults = [], []
    for position, source in enumerate(sources, 1):
        try:
            parts.append(_list_source(source, position))
        except InputError as error:
            faults.append(str(error))
        except OSError as error:
            faults.append(f"{error.filename}: cannot be opened ({error.strerror}). Check the path.")
    if faults:
        raise InputError("\n".join(faults))
    entries, repeats = _without_repeats([entry for part in parts for entry in part.entries])
    if not entries:
        named = ", ".join(str(source) for source in sources if isinstance(source, str | Path))
        raise NoSamplesError(
            f"No samples were given in {named or 'the catalog'}. A table without a file column only "
            "lists times. Add that column, or name the sample files too."
        )
    entries, retractions, left_out = latest_notices(entries)
    _check_names(entries)
    tables = [table for part in parts for table in part.tables]
    if rows := tuple(row for table in tables for row in table.events):
        table = EventTable(rows)
        entries = [entry._replace(table=table) for entry in entries]
    notices = (*(notice for part in parts for notice in part.notices), *repeats, *left_out)
    notices += tuple(_table_conflicts(tables))
    windows = _joint_windows(parts)
    for notice in notices:
        logger.warning("%s", notice)
    networks = distinct_networks(network for part in parts for network in part.networks)
    return Catalog(entries, notices, windows, networks=networks, retractions=retractions)


def _list_source(source: Any, position: int) -> Catalog:
    """Return the events of one source. `position` is its number in the user's list, from 1."""
    if is_in_memory(source):
        return Catalog([memory_entry(source, position)])
    if isinstance(source, Mapping):
        return Catalog([_named_entry(str(name), item) for name, item in source.items()])
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A catalog cannot be of type {type(source).__name__}. Give the path of a folder, a manifest "
            'or a sample file, a release, "demo", a DataFrame or a bilby Result, or a list or dict of them.'
        )
    path = Path(source).expanduser()
    if path.is_dir():
        return read_folder(path.resolve())
    if not path.is_file():
        if isinstance(source, str) and (release := find_release(source)):
            return read_release(release)
        raise InputError(
            f"{path}: no such file or folder. Name a folder, a manifest, sample files, or a release: "
            f"{', '.join(release.name for release in releases())}."
        )
    path = _absolute(path)
    if is_notice(path):
        return Catalog([notice_entry(path)])
    if is_sky_map(path):
        return Catalog([map_entry(path)])
    if is_trigger_table(path):
        if not (triggers := read_trigger_table(path)).entries:
            raise InputError(" ".join(triggers.notices) or f"{path}: lists no triggers. Give another table.")
        return triggers
    if is_manifest(path):
        return read_manifest(path)
    if is_event_table(path):
        table = read_event_table(path)
        return Catalog([], (describe_table(path, table),), tables=(table,))
    return Catalog([EventEntry(str(path))])


def _table_conflicts(tables: Sequence[EventTable]) -> list[str]:
    """Return a notice if two tables give one event different values of p_astro, as two searches do."""
    rows = sorted(
        (row.gps, index, row.p_astro, row.name)
        for index, table in enumerate(tables)
        for row in table.events
        if row.p_astro is not None
    )
    names = {
        one[3]: None
        for one, other in itertools.pairwise(rows)
        if other[0] - one[0] <= SAME_TIME and one[1] != other[1] and one[2] != other[2]
    }
    if not names:
        return []
    return [
        f"The event tables disagree on the p_astro of {len(names):,} event(s), such as {next(iter(names))}. "
        "GWOSC's latest version is used, or else the table that is listed first."
    ]


def _absolute(path: Path) -> Path:
    """Return an absolute path, without following a link in its last part.

    A manifest's rows are then relative to the folder in which the user sees it.
    """
    return path.parent.resolve() / path.name


def _named_entry(name: str, item: Any) -> EventEntry:
    if is_in_memory(item):
        return memory_entry(item, 0, name)
    if isinstance(item, str | os.PathLike):
        return EventEntry(str(_absolute(Path(item).expanduser())), name)
    raise InputError(
        f"{name} is of type {type(item).__name__}. Give a DataFrame, a bilby Result or a file's path."
    )


def _joint_windows(parts: list[Catalog]) -> tuple[Window, ...]:
    """Return the observing windows that the sources state, which all of them must do or none."""
    if not any(part.windows for part in parts):
        return ()
    if bare := next((part for part in parts if part.entries and not part.windows), None):
        raise InputError(
            f"{bare.entries[0].file}: has no observing window, while other events of this scan have. "
            "Give window_start, window_end and network for all events, or for none."
        )
    return ordered_windows(window[1:] for part in parts for window in part.windows)


def _without_repeats(entries: list[EventEntry]) -> tuple[list[EventEntry], list[str]]:
    """Return the entries without repeated mentions of a file, and notices about those.

    A file that is listed twice would be its own best partner. Rows that differ are the user's choice, and
    stay.
    """
    if len({entry.file for entry in entries}) == len(entries):
        return entries, []
    described = {entry.file for entry in entries if entry != EventEntry(entry.file)}
    kept = [
        entry
        for entry in dict.fromkeys(entries)
        if entry.file not in described or entry != EventEntry(entry.file)
    ]
    notices = []
    if len(kept) < len(entries):
        notices.append(f"Left out {len(entries) - len(kept)} repeated mention(s) of a file already listed.")
    seen = set()
    for entry in kept:
        if (entry.file, entry.label) in seen:
            notices.append(f"{entry.file}: is listed as several events, which will match each other.")
        seen.add((entry.file, entry.label))
    return kept, list(dict.fromkeys(notices))


def _check_names(entries: list[EventEntry]) -> None:
    """Raise an InputError if one name is given to events at different times.

    Two releases may both list an event under one name, and `find_duplicates` then keeps one of them.
    """
    owners: dict[str, EventEntry] = {}
    for entry in entries:
        owner = entry if entry.name is None else owners.setdefault(entry.name, entry)
        if owner.gps is not None and entry.gps is not None and abs(owner.gps - entry.gps) > SAME_TIME:
            raise InputError(
                f"The name {entry.name!r} is given to both {owner.file} and {entry.file}. "
                "Give each event its own name in the manifest."
            )


def read_folder(folder: Path) -> Catalog:
    """Return the events of a folder's manifest, or else its alerts and the sample files directly in it."""
    for manifest in (folder / MANIFEST_NAME, folder / "catalog.xlsx"):
        if manifest.is_file():
            return read_manifest(manifest)
    strays, notices, tables = [], list[str](), []
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~$"))]
    entries, paths = find_alerts(folder, paths)
    for path in paths:
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if is_trigger_table(path) and (triggers := _mapped_triggers(path)):
            entries += triggers.entries
            notices += triggers.notices
        elif path.is_dir() or _COMPANIONS.search(path.name):
            strays.append(path.name + "/" * path.is_dir())
        elif path.is_file() and is_manifest(path):
            notices.append(f"{path}: this manifest is not used. Scan it in place of the folder to use it.")
        elif path.is_file() and is_event_table(path):
            tables.append(read_event_table(path))
            notices.append(describe_table(path, tables[-1]))
        elif suffix in _SAMPLE_SUFFIXES or (path.is_file() and looks_like_samples(path)):
            entries.append(EventEntry(str(path)))
        else:
            strays.append(path.name)
    if not entries and not tables:
        raise NoSamplesError(
            f"{folder}: holds no sample files and no {MANIFEST_NAME}; subfolders are not searched, except "
            "a superevent's. Name the folder that holds the samples or notices, a manifest, or sky maps."
        )
    if strays:
        more = f" and {len(strays) - _MOST_NAMES_SHOWN} more" if len(strays) > _MOST_NAMES_SHOWN else ""
        notices.append(f"{folder}: passed over {', '.join(strays[:_MOST_NAMES_SHOWN])}{more}: not samples.")
    return Catalog(entries, tuple(notices), tables=tuple(tables))


def _mapped_triggers(path: Path) -> Catalog | None:
    """Return the triggers of a table in a folder, or None if it only accompanies a release's sample files."""
    has_maps = any(path.parent.rglob("*.fits*"))
    return triggers if has_maps and (triggers := read_trigger_table(path)).entries else None


def release_folder(release: Release) -> Path:
    """Return the folder in the cache where `fetch` puts a release."""
    return cache_folder().resolve() / "releases" / release.name


def read_release(release: Release) -> Catalog:
    """Return the events of a release that has been fetched, or raise an InputError that says how to.

    A scan downloads nothing, since releases take gigabytes and compute nodes are often offline.
    """
    folder = release_folder(release)
    catalog = read_manifest(folder / MANIFEST_NAME) if (folder / MANIFEST_NAME).is_file() else None
    if catalog is None or not all(Path(entry.file).is_file() for entry in catalog.entries):
        state = "only partly" if any(folder.glob("*.h*")) else "not"
        raise InputError(
            f"{release.name} is {state} in the cache, {folder}. "
            f"Run `lensscan fetch {release.name}`. Without a network here, run that elsewhere and copy the "
            "folder to this place, or scan a folder of the release's files."
        )
    notice = f"{release.name} is read from {folder}: {len(catalog.entries)} events of {release.events}."
    return dataclasses.replace(catalog, notices=(*catalog.notices, notice))
