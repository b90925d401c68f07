"""What is known of an event before its file is opened."""

from dataclasses import dataclass
from typing import NamedTuple

from lensscan.model.runs import Window


class EventEntry(NamedTuple):
    """A sample file and what a manifest says of it. A field that is not None overrides the file."""

    file: str  # absolute; a string, since 100,000 Path objects are slow to make and to send
    name: str | None = None
    gps: float | None = None
    p_astro: float | None = None
    label: str | None = None
    skymap: str | None = None
    distance_prior: str | None = None
    mass_prior: str | None = None
    spin_prior: str | None = None


@dataclass(frozen=True)
class Catalog:
    """The events to scan. The notices have been logged already, and are kept for the store."""

    entries: list[EventEntry]
    notices: tuple[str, ...] = ()
    windows: tuple[Window, ...] = ()  # where a manifest states them; else the known runs serve
