"""Describe one event of a scan: its input, its stored row, and the keys by which it is known again.

An event has three keys, each of which costs more to compute than the one before.

- The file signature hashes what the file system says of the input. If it is known, the file need not be read.
- The input key hashes the file's content and what a manifest states. A scan finds a stored event by it.
- The samples key hashes the merger's time and the samples as they were read. It is the event's identity: if
  it is unchanged, the fit and its pairs still hold, whatever the event and its file are called.

The context hashes whatever else went into reading the event, which depends on its time or its format and so
is known only afterwards. Stores keep all four, so their bytes must never change.
"""

import json
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lensscan.catalog.alerts.conversion import ALERT_FLAG
from lensscan.catalog.manifest.entry import EventEntry
from lensscan.catalog.readers import cogwheel
from lensscan.catalog.samples.event import Event, EventInfo, file_checksum
from lensscan.errors import InputError
from lensscan.files import digest, json_digest
from lensscan.statistics.evidence import MODEL_FLAGS, EventSummary
from lensscan.store.variables import STORED_EVENT_NAMES, split_flags

NEW = -1  # the origin of an event that has no pairs in the store
UNREADABLE = "unreadable"  # the checksum of a file that cannot be read
# The columns of the store's group `inputs`, which only a later scan needs. "stamp" holds the file signatures.
PRIVATE_COLUMNS = ("stamp", "samples_key", "fit_flags", "notices", "fit_notices", "context")
COLUMNS = (*STORED_EVENT_NAMES, *PRIVATE_COLUMNS)  # the stored names of EventRow's fields, in their order

_KEY_LENGTH = 32  # hexadecimal digits
# The coarsest tick of a file system's clock, that of FAT, in ns. A file that was changed more recently could
# change again without getting a new time.
_SETTLED = 2e9


class EventRow(NamedTuple):
    """All that a store holds about one event, besides its summary. `store.variables` describes the fields."""

    name: str
    gps: float
    distance_prior: str
    mass_prior: str
    spin_prior: str
    prior_source: str
    mass_frame: str
    log10_single_image_coherence: float
    log10_single_image_coherence_error: float
    effective_samples: float
    p_astro: float
    flags: str
    file: str
    format: str
    label: str
    waveform: str
    reference_frequency: float
    checksum: str
    input_key: str
    fingerprint: str
    signature: str  # see `file_signature`
    samples_key: str
    fit_flags: str  # those of `flags` that the fit raised
    notices: str  # what the reader told the user, as a list in JSON or else empty
    fit_notices: str  # the same for the fit
    context: str  # see `context_key`; empty if the release that read the event did not record it

    @classmethod
    def from_columns(cls, values: Mapping[str, Any]) -> Self:
        """Return the row with these values, which are given by their stored names."""
        return cls._make(values[name] for name in COLUMNS)

    @classmethod
    def of(cls, source: "Input", info: EventInfo, samples_key: str, summary: EventSummary) -> Self:
        """Return the row of an event that was just read. Its name is empty unless the user gave one."""
        converted = {
            "name": info.name or "",
            "label": info.label or "",
            "p_astro": math.nan if info.p_astro is None else float(info.p_astro),
            "flags": ";".join(dict.fromkeys((*info.flags, *summary.flags))),
            "input_key": input_key(source.entry, info.checksum),
            "stamp": source.signature,
            "samples_key": samples_key,
            "fit_flags": ";".join(summary.flags),
            "notices": _joined_notices(info.notices),
            "fit_notices": _joined_notices(summary.notices),
            "context": context_key(source.entry, info.gps, info.format),
        }
        return cls.from_columns(vars(info) | summary._asdict() | converted)

    @property
    def is_alert(self) -> bool:
        """Whether the event was made from a sky map, without posterior samples."""
        return ALERT_FLAG in split_flags(self.flags)

    def has_context_of(self, entry: EventEntry, *, strict: bool) -> bool:
        """Return whether an entry with this row's input key would be read as it was for this row.

        If the context was not recorded, the row's own values are compared. They do not show a change in a
        Sampler.json, so with `strict` a file that may have one counts as changed.
        """
        if self.context:
            return self.context == context_key(entry, self.gps, self.format)
        if self.format in cogwheel.FORMATS and entry.samples is None:
            before, now = (cogwheel.folder_facts(Path(file)) for file in (self.file, entry.file))
            if strict or before != now:
                return False
        return self.has_p_astro_of(entry)

    def has_p_astro_of(self, entry: EventEntry) -> bool:
        """Return whether the entry or its event table gives this row's p_astro, or neither has one."""
        return entry.p_astro_at(self.gps) == (None if math.isnan(self.p_astro) else self.p_astro)

    def info(self) -> EventInfo:
        """Return as much of the reader's description as is needed to name the event and find its copies."""
        held = {field.name: getattr(self, field.name) for field in fields(EventInfo) if field.name in COLUMNS}
        held.update(flags=split_flags(self.flags), notices=(), preference=())
        return EventInfo(**held)

    def summary(self) -> EventSummary:
        """Return what the event's fit gave, with an empty array in place of its record."""
        return EventSummary(
            np.empty(0),
            self.log10_single_image_coherence,
            self.log10_single_image_coherence_error,
            self.effective_samples,
            split_flags(self.fit_flags),
            split_notices(self.fit_notices),
        )

    def reweighed(self, summary: EventSummary) -> Self:
        """Return the row with the evidence and the flags that its fit has under another model."""

        def with_new_flags(text: str) -> str:
            kept = [flag for flag in split_flags(text) if flag not in MODEL_FLAGS]
            return ";".join([*kept, *summary.flags])

        return self._replace(
            log10_single_image_coherence=summary.log10_single_image_coherence,
            log10_single_image_coherence_error=summary.log10_single_image_coherence_error,
            flags=with_new_flags(self.flags),
            fit_flags=with_new_flags(self.fit_flags),
        )


class FittedEvent(NamedTuple):
    """An event's row, and where its record and its pairs are.

    The record is in the journal if the event has a `page`, and otherwise in the store at `origin`.
    """

    row: EventRow
    origin: int = NEW  # the index of the stored event whose pairs hold for this one
    info: EventInfo | None = None  # None unless this scan has read or imported the event
    page: str = ""  # the journal's file
    line: int = 0  # the index of the record in that file

    @property
    def key(self) -> str:
        """The input key, by which a scan finds the event."""
        return self.row.input_key


class Input(NamedTuple):
    """A listed sample file, or samples in memory, with the keys that are known before it is fitted."""

    entry: EventEntry
    signature: str
    key: str = ""  # empty in a new scan, which has no event to recognise
    checksum: str = ""  # also empty if the signature gave the key
    earlier: FittedEvent | None = None  # a stored event of the same file, whose fit may still hold


class LeftOut(NamedTuple):
    """A listed file that gives no event, because it cannot be used or is a second copy of one."""

    file: str
    reason: str
    input_key: str


def found_at(event: FittedEvent, source: Input) -> FittedEvent:
    """Return the event with the present path and signature of its file, which may have moved."""
    file = source.entry.file if source.entry.samples is None else event.row.file
    if (file, source.signature) == (event.row.file, event.row.signature):
        return event
    return event._replace(row=event.row._replace(file=file, signature=source.signature))


def file_signature(entry: EventEntry) -> str:
    """Return a hash of the files' inodes, sizes and times and of the manifest's row, or "" if there is none.

    Equal signatures mean equal input keys, since every write changes a file's ctime.
    """
    if entry.samples is not None:
        return ""
    try:
        states = {file: Path(file).stat() for file in entry.files()}
    except (OSError, ValueError):
        return ""
    if any(time.time_ns() - state.st_ctime_ns < _SETTLED for state in states.values()):
        return ""
    files = {file: (at.st_ino, at.st_size, at.st_mtime_ns, at.st_ctime_ns) for file, at in states.items()}
    return json_digest([files, entry.stated()])[:_KEY_LENGTH]


def checksum_of(entry: EventEntry) -> str:
    """Return the checksum of the entry's samples and sky map, or UNREADABLE."""
    try:
        return file_checksum(entry)
    except InputError:
        return UNREADABLE


def input_key(entry: EventEntry, checksum: str) -> str:
    """Return a hash of the checksum and of what is stated about the event.

    The folder is left out, so that a catalog may move. The file's name counts, as it can give the time.
    """
    return json_digest([checksum, entry.stated()])[:_KEY_LENGTH]


def context_key(entry: EventEntry, gps: float, file_format: str) -> str:
    """Return a hash of what an event table has at this GPS time, and of what was read beside the file."""
    looks_around = file_format in cogwheel.FORMATS and entry.samples is None
    surroundings = cogwheel.surroundings(Path(entry.file)) if looks_around else []
    return json_digest([entry.p_astro_at(gps), surroundings])[:_KEY_LENGTH]


def samples_key(event: Event) -> str:
    """Return a hash of all that an event's fit and its pairs depend on, whatever the event is called."""
    values = {"gps": event.info.gps, **vars(event.posterior)}
    phases = values.pop("phases")
    parts: list[str | memoryview] = []
    for name, value in [*values.items(), *(vars(phases).items() if phases else ())]:
        parts += [name, np.ascontiguousarray(value).data if isinstance(value, np.ndarray) else str(value)]
    return digest(*parts)[:_KEY_LENGTH]


def split_notices(text: str) -> tuple[str, ...]:
    """Return an event's notices from the text in which a store holds them."""
    return tuple(json.loads(text or "[]"))


def _joined_notices(notices: Sequence[str]) -> str:
    return json.dumps(notices) if notices else ""
