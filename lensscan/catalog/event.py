"""Read one event: its posterior under the reference prior, and a record of how it was understood."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from lensscan.catalog.conversion import convert_samples
from lensscan.catalog.entry import EventEntry
from lensscan.catalog.raw import Remarks, StatedPrior
from lensscan.catalog.readers import read_samples
from lensscan.catalog.times import event_time
from lensscan.errors import InputError
from lensscan.model.posterior import Posterior


@dataclass(frozen=True)
class EventInfo:
    name: str | None  # None until `assign_names`
    gps: float
    file: str
    checksum: str  # SHA-256 of the file, in hexadecimal
    format: str
    label: str | None
    mass_frame: str  # of the columns that were read: "detector" or "source"
    distance_prior: str
    mass_prior: str
    spin_prior: str  # "none" for an event without spins
    prior_source: str  # one word, or "distance: manifest; mass: assumed; spin: assumed" where they differ
    p_astro: float | None
    flags: tuple[str, ...]
    notices: tuple[str, ...]  # not logged here: the caller shows equal ones once


@dataclass(frozen=True)
class Event:
    posterior: Posterior
    info: EventInfo


def read_event(entry: EventEntry) -> Event:
    """Whatever is wrong with the file is raised as an InputError that starts with its path."""
    checksum = file_checksum(entry)
    try:
        return _read_event(entry, checksum)
    except InputError as error:
        raise InputError(f"{entry.file}: {error}") from error


def file_checksum(entry: EventEntry) -> str:
    """What `sha256sum` prints for the sample file."""
    try:
        with Path(entry.file).open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(
            f"{entry.file}: cannot be opened ({error.strerror}). "
            "Check the path; in a manifest it is relative to the manifest's folder."
        ) from error


def _read_event(entry: EventEntry, checksum: str) -> Event:
    if entry.skymap is not None:
        raise InputError(
            "its manifest row names a sky map, which this version does not read. "
            "Give samples that have ra and dec, and leave skymap empty."
        )
    raw = read_samples(Path(entry.file), entry.label)
    remarks = Remarks(notices=list(raw.notices))
    posterior, mass_frame, priors = convert_samples(raw, entry, remarks)
    info = EventInfo(
        name=entry.name,
        gps=event_time(entry, raw.columns, remarks),
        file=entry.file,
        checksum=checksum,
        format=raw.format,
        label=raw.label,
        mass_frame=mass_frame,
        distance_prior=priors["distance_prior"].name,
        mass_prior=priors["mass_prior"].name,
        spin_prior=priors["spin_prior"].name if "spin_prior" in priors else "none",
        prior_source=_describe_sources(priors),
        p_astro=entry.p_astro,
        flags=tuple(remarks.flags),
        notices=tuple(remarks.notices),
    )
    return Event(posterior, info)


def _describe_sources(priors: dict[str, StatedPrior]) -> str:
    sources = {prior.source for prior in priors.values()}
    if len(sources) == 1:
        return sources.pop()
    return "; ".join(f"{kind.removesuffix('_prior')}: {prior.source}" for kind, prior in priors.items())
