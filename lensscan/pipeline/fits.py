"""Work on events in batches on the workers: recognise their files, fit them, or import them from a store.

Only each event's row comes back to the client. Its record, which packs the fitted densities, goes to a
journal in the store's folder, so that a scan that stops need not repeat its fits.
"""

import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from lensscan.catalog.samples.event import EventInfo, convert_event, read_files
from lensscan.cluster.scheduling import Broadcast, Workers, run_tasks
from lensscan.errors import InputError
from lensscan.files import digest
from lensscan.model.numerics import Array
from lensscan.pipeline.events import (
    COLUMNS,
    NEW,
    EventRow,
    FittedEvent,
    Input,
    LeftOut,
    checksum_of,
    input_key,
    samples_key,
)
from lensscan.statistics.evidence import reweigh_summary
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.statistics.steps import Steps, run_in_turn
from lensscan.statistics.summary import summary_steps
from lensscan.store.lock import Lock
from lensscan.store.reading import ScanStore
from lensscan.store.storage import JOURNAL, Files

# The most events that one task fits. At 5 ms for a fit (benchmarks/scaling/growth.py), a task then takes
# 0.17 s, and scheduling it costs a few ms (benchmarks/scaling/tasks.py).
MAX_BATCH = 32
MIN_TASKS = 64  # a choice: smaller catalogs get smaller batches, so that this many workers have work
# A task reads events until they have this many samples, and then fits them in turn. It is a choice: they
# take about 80 MB, and fewer make a scan of long sample files a little slower.
_SAMPLES_IN_TURN = 2**18
_IMPORT_BATCH = 128  # the events that one task imports; the smallest default tile, whose chunk it reads whole
_NO_CONTEXT = {"context": ""}  # for the pages of an earlier release
_CHECKSUM_BYTES = 32  # of SHA-256

Item = TypeVar("Item", Input, EventRow)


class Journal:
    """The fits that are not yet in the store's arrays.

    Each task writes one file, a page: a checksum, a line of JSON with the rows, and the records as float32.
    """

    def __init__(self, location: str, definition: str) -> None:
        """Open a store's journal. Only pages of the same `definition`, a hash of the settings, are seen."""
        self._location, self._definition = location, definition
        self._files = Files(location)
        self._recent_page = lru_cache(maxsize=64)(self._read_page)

    def __reduce__(self) -> tuple[Any, ...]:
        return Journal, (self._location, self._definition)

    def write(self, events: Mapping[int, FittedEvent], records: Sequence[Array]) -> dict[int, FittedEvent]:
        """Write the events and their records as a new page, and return the events with that page set."""
        page = f"{self._definition}-{uuid.uuid4().hex}"
        events = {at: event._replace(page=page, line=line) for line, (at, event) in enumerate(events.items())}
        if events:
            header = [
                (vars(info), dict(zip(COLUMNS, row, strict=True)), page, line, origin)
                for row, origin, info, _, line in events.values()
            ]
            content = json.dumps(header).encode() + b"\n" + np.array(records, "<f4").tobytes()
            self._files.write(f"{JOURNAL}/{page}", bytes.fromhex(digest(content)) + content)
        return events

    def events(self) -> Iterator[FittedEvent]:
        """Yield the events of every page that passes its checksum."""
        for page in self._files.names(JOURNAL):
            if page.startswith(self._definition) and (content := self._read_page(page)) is not None:
                for info, row, _, line, origin in json.loads(content[0]):
                    described = EventInfo(**{name: _with_tuples(value) for name, value in info.items()})
                    yield FittedEvent(
                        EventRow.from_columns(_NO_CONTEXT | info | row), origin, described, page, line
                    )

    def record(self, event: FittedEvent) -> Array:
        """Return the event's record [RECORD_LENGTH] from its page."""
        content = self._recent_page(event.page)
        if content is None:
            path = f"{self._location}/{JOURNAL}/{event.page}"
            raise OSError(f"{path} is missing or damaged. Run the scan again.")
        return content[1][event.line].copy()

    def clear(self) -> None:
        """Remove every page, of any definition."""
        if JOURNAL in self._files.names():
            self._files.remove_tree(JOURNAL)

    def _read_page(self, page: str) -> tuple[bytes, Array] | None:
        whole = self._files.read(f"{JOURNAL}/{page}") or b""
        checksum, content = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
        if digest(content) != checksum.hex():
            return None
        header, _, records = content.partition(b"\n")
        return header, np.frombuffer(records, "<f4").reshape(-1, RECORD_LENGTH)


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


class Batch(NamedTuple, Generic[Item]):
    """The inputs or the stored rows of one task, by their indices. Messages name it by its first file."""

    items: dict[int, Item]

    def __str__(self) -> str:
        first: Input | EventRow = next(iter(self.items.values()))
        file = first.entry.file if isinstance(first, Input) else first.file
        return f"the {len(self.items)} file(s) from {file} on"


def identify_inputs(client: Workers, inputs: Sequence[Input], known: Mapping[str, str]) -> list[Input]:
    """Return the inputs with their keys. A file is not read if `known` maps its signature to a key."""
    identified = [each._replace(key=each.signature and known.get(each.signature, "")) for each in inputs]
    unknown = {index: each for index, each in enumerate(identified) if not each.key}
    files = {index: each for index, each in unknown.items() if each.entry.samples is None}
    checksums = {index: checksum_of(each.entry) for index, each in unknown.items() if index not in files}
    for _, some in run_tasks(client, identify_events, _batches(files)):
        checksums |= some
    for index, checksum in checksums.items():
        each = unknown[index]
        identified[index] = each._replace(key=input_key(each.entry, checksum), checksum=checksum)
    return identified


def fit_inputs(
    client: Workers, inputs: Mapping[int, Input], tables: Broadcast[PairTables], journal: Journal, lock: Lock
) -> Iterator[dict[int, FittedEvent | LeftOut]]:
    """Fit the inputs on the workers, and yield each task's results under the indices of their inputs."""
    in_memory = any(each.entry.samples is not None for each in inputs.values())
    tasks = run_tasks(client, fit_events, _batches(inputs), tables, journal, lock, large_items=in_memory)
    return (results for _, results in tasks)


def import_rows(
    client: Workers,
    store: ScanStore,
    rows: dict[int, EventRow],
    tables: Broadcast[PairTables] | None,
    lock: Lock,
) -> Iterator[dict[int, FittedEvent]]:
    """Copy the events at these indices of another store into the journal, and yield each task's events.

    If `tables` are given, the events' evidences are computed again under that model.
    """
    tasks = run_tasks(client, import_events, _batches(rows, _IMPORT_BATCH), store, tables, lock)
    return (events for _, events in tasks)


def identify_events(batch: Batch[Input]) -> dict[int, str]:
    """Return the checksum of each input's files. This runs on a worker."""
    return {index: checksum_of(each.entry) for index, each in batch.items.items()}


def fit_events(
    batch: Batch[Input], tables: Broadcast[PairTables], journal: Journal, lock: Lock
) -> dict[int, FittedEvent | LeftOut]:
    """Fit the inputs on a worker, write their records to the journal, and return the result of each.

    A bad file is a result and not an exception, so that all bad files can be listed at once.
    """
    outcomes: dict[int, tuple[FittedEvent | LeftOut, Array]] = {}
    waiting, samples = {}, 0
    for index, each in batch.items.items():
        waiting[index] = steps = _fit_or_leave_out(each, tables.get())
        samples += next(steps) or 0
        if samples >= _SAMPLES_IN_TURN:
            outcomes |= run_in_turn(waiting)
            waiting, samples = {}, 0
    outcomes |= run_in_turn(waiting)
    results = {index: result for index, (result, _) in outcomes.items()}
    new = {at: each for at, each in results.items() if isinstance(each, FittedEvent) and each.origin == NEW}
    lock.check()
    return results | journal.write(new, [outcomes[index][1] for index in new])


def _fit_or_leave_out(source: Input, tables: PairTables) -> Steps[tuple[FittedEvent | LeftOut, Array]]:
    """Take the steps of `read_and_fit`, or return why the input is left out. It pauses at least once."""
    try:
        return (yield from read_and_fit(source, tables))
    except InputError as error:
        left_out = LeftOut(source.entry.file, str(error), input_key(source.entry, checksum_of(source.entry)))
    yield None
    return left_out, np.empty(0)


def import_events(
    batch: Batch[EventRow], store: ScanStore, tables: Broadcast[PairTables] | None, lock: Lock
) -> dict[int, FittedEvent]:
    """Copy stored events into the journal on a worker, and return them as if they had just been fitted."""
    rows, records = batch.items, list(store.read_records(np.array(list(batch.items))))
    if tables is not None:
        summaries = [reweigh_summary(record, tables.get()) for record in records]
        rows = {at: row.reweighed(new) for (at, row), new in zip(rows.items(), summaries, strict=True)}
        records = [summary.record for summary in summaries]
    lock.check()
    journal = Journal(lock.location, "imported")  # no scan resumes these pages, which are quick to repeat
    return journal.write({at: FittedEvent(row, info=row.info()) for at, row in rows.items()}, records)


def read_and_fit(source: Input, tables: PairTables) -> Steps[tuple[FittedEvent, Array]]:
    """Read an input, yield its number of samples, fit it in steps, and return its event and its record.

    If the input's earlier event had the same samples, nothing is fitted. The event then has that one's
    origin, and the record is empty.
    """
    checksum, raw = read_files(source.entry)
    # An alert's draws are yet to be made, so it counts as many, and no further input is read meanwhile.
    yield _SAMPLES_IN_TURN if raw is None else max(map(len, raw.columns.values()), default=0)
    event, earlier = convert_event(source.entry, checksum, raw), source.earlier
    del raw
    key = samples_key(event)
    yield None
    if earlier is not None and earlier.row.samples_key == key:
        summary, origin = earlier.row.summary(), earlier.origin
    else:
        try:
            summary, origin = (yield from summary_steps(event.posterior, tables)), NEW
        except InputError as error:
            raise InputError(f"{source.entry.file}: {error}") from error
        except Exception as error:
            error.add_note(f"while fitting {source.entry.file}")
            raise
    return FittedEvent(EventRow.of(source, event.info, key, summary), origin, event.info), summary.record


def _batches(items: Mapping[int, Item], size: int | None = None) -> Iterator[Batch[Item]]:
    size, listed = size or min(max(len(items) // MIN_TASKS, 1), MAX_BATCH), list(items.items())
    return (Batch(dict(listed[first : first + size])) for first in range(0, len(listed), size))
