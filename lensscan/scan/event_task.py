"""The tasks that read a few events' files: to fit their summaries, or only to recognise them."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lensscan.catalog.entry import EventEntry
from lensscan.catalog.event import EventInfo, file_checksum, read_event
from lensscan.errors import InputError
from lensscan.scan.scheduling import Shared
from lensscan.statistics.summary import EventSummary, summarise_event
from lensscan.statistics.tables import PairTables


class Batch(NamedTuple):
    first: int  # the place of its first entry in the catalog
    entries: Sequence[EventEntry]


class Fitted(NamedTuple):
    info: EventInfo
    summary: EventSummary
    input_key: str


class Refused(NamedTuple):
    file: str
    reason: str  # starts with the file
    input_key: str


def fit_events(batch: Batch, tables: Shared[PairTables]) -> list[Fitted | Refused]:
    """A bad file is a result, not an exception, so that all of them can be listed at once."""
    return [_fit(entry, tables.get()) for entry in batch.entries]


def identify_events(batch: Batch) -> list[str]:
    return [_identify(entry) for entry in batch.entries]


def _fit(entry: EventEntry, tables: PairTables) -> Fitted | Refused:
    try:
        event = read_event(entry)
    except InputError as error:
        return Refused(entry.file, str(error), _identify(entry))
    try:
        summary = summarise_event(event.posterior, tables)
    except InputError as error:
        return Refused(entry.file, f"{entry.file}: {error}", _identify(entry))
    except Exception as error:
        error.add_note(f"while fitting {entry.file}")
        raise
    return Fitted(event.info, summary, _input_key(entry, event.info.checksum))


def _identify(entry: EventEntry) -> str:
    try:
        return _input_key(entry, file_checksum(entry))
    except InputError:
        return _input_key(entry, "unreadable")


def _input_key(entry: EventEntry, checksum: str) -> str:
    """The folder is left out, so a catalog may move. The file's name stays: it can give the event's time."""
    stated = entry._replace(file=Path(entry.file).name)._asdict()
    stated = {field: value for field, value in stated.items() if value is not None}
    return hashlib.sha256(json.dumps([checksum, stated], sort_keys=True).encode()).hexdigest()[:32]
