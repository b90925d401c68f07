"""Fit a catalog's events on the workers, and gather what the store needs of them."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from distributed import Client

from lensscan.catalog.entry import EventEntry
from lensscan.catalog.event import EventInfo
from lensscan.catalog.names import assign_names
from lensscan.errors import InputError
from lensscan.model.arrays import Array
from lensscan.scan.event_task import Batch, Fitted, Refused, fit_events, identify_events
from lensscan.scan.progress import Display
from lensscan.scan.scheduling import Shared, run_tasks
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.statistics.tables import PairTables

logger = logging.getLogger(__name__)

MAX_BATCH = 32  # events in a task: a second or two of work
MIN_TASKS = 64  # smaller catalogs get smaller batches, to keep every worker busy
RECORD_BYTES = RECORD_LENGTH * np.dtype(np.float32).itemsize
_SUMMARY_FIELDS = ("log10_single_image_coherence", "log10_single_image_coherence_error", "effective_samples")
_TEXT_FIELDS = (
    "distance_prior",
    "mass_prior",
    "spin_prior",
    "prior_source",
    "mass_frame",
    "file",
    "format",
    "label",
    "checksum",
)


class FittedCatalog:
    """The events in the catalog's order. Their summaries wait in `spool`, since 100,000 take 700 MB."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool = spool
        self._infos: dict[int, EventInfo] = {}
        self._rows: dict[int, dict[str, Any]] = {}
        self._refused: dict[int, Refused] = {}

    def add(self, place: int, result: Fitted | Refused) -> None:
        if isinstance(result, Refused):
            self._refused[place] = result
            return
        info, summary, input_key = result
        self._spool.seek(place * RECORD_BYTES)
        self._spool.write(summary.record.tobytes())
        self._infos[place] = info
        self._rows[place] = {
            "gps": info.gps,
            "p_astro": np.nan if info.p_astro is None else info.p_astro,
            "flags": ";".join(dict.fromkeys((*info.flags, *summary.flags))),
            "input_key": input_key,
            **{name: getattr(info, name) or "" for name in _TEXT_FIELDS},
            **{name: getattr(summary, name) for name in _SUMMARY_FIELDS},
        }

    @property
    def refused(self) -> list[Refused]:
        return [self._refused[place] for place in sorted(self._refused)]

    def __len__(self) -> int:
        return len(self._rows)

    def columns(self) -> dict[str, list[Any]]:
        places = sorted(self._rows)
        columns = {name: [self._rows[place][name] for place in places] for name in self._rows[places[0]]}
        return columns | {"name": assign_names([self._infos[place] for place in places])}

    def read_summaries(self, block: slice) -> Array:
        records = bytearray()
        for place in sorted(self._rows)[block]:
            self._spool.seek(place * RECORD_BYTES)
            records += self._spool.read(RECORD_BYTES)
        return np.frombuffer(records, np.float32).reshape(-1, RECORD_LENGTH)

    def notices(self) -> list[str]:
        """Each distinct notice once, after the files that it is about."""
        files = defaultdict(list)
        for _, info in sorted(self._infos.items()):
            for notice in info.notices:
                files[notice].append(Path(info.file).name)
        return [
            f"{names[0]}{f' and {len(names) - 1} more' if len(names) > 1 else ''}: {notice}"
            for notice, names in files.items()
        ]


def fit_catalog(
    client: Client,
    entries: Sequence[EventEntry],
    tables: Shared[PairTables],
    spool: IO[bytes],
    display: Display,
) -> FittedCatalog:
    catalog = FittedCatalog(spool)
    with display.bar("Fitting events", len(entries)) as advance:
        for batch, results in run_tasks(client, fit_events, _batches(entries), tables):
            for place, result in enumerate(results, start=batch.first):
                catalog.add(place, result)
            advance(len(results))
    return catalog


def identify_catalog(client: Client, entries: Sequence[EventEntry]) -> list[str]:
    """Each entry's input key, in the catalog's order."""
    keys = [""] * len(entries)
    for batch, results in run_tasks(client, identify_events, _batches(entries)):
        keys[batch.first : batch.first + len(results)] = results
    return keys


def report_bad_files(refused: Sequence[Refused], *, skip_bad: bool) -> None:
    if skip_bad:
        for event in refused:
            logger.warning("Skipped %s", event.reason)
    elif refused:
        count = "1 file" if len(refused) == 1 else f"{len(refused)} files"
        reasons = "".join(f"\n  {event.reason}" for event in refused)
        raise InputError(f"{count} cannot be used:{reasons}\nTo scan without what is listed, add --skip-bad.")


def _batches(entries: Sequence[EventEntry]) -> Iterator[Batch]:
    size = min(max(len(entries) // MIN_TASKS, 1), MAX_BATCH)
    return (Batch(first, entries[first : first + size]) for first in range(0, len(entries), size))
