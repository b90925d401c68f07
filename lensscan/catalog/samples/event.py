"""Read one event: its posterior under the reference prior, and a record of how its file was understood.

The record includes a fingerprint of the posterior, by which two analyses of one event are recognised.

A store is a scan's saved output.
"""

import math
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from lensscan.catalog.alerts.conversion import ALERT_FLAG, convert_alert
from lensscan.catalog.limits import check_size
from lensscan.catalog.manifest.entry import EventEntry
from lensscan.catalog.readers import read_samples
from lensscan.catalog.readers.lvk import release_version
from lensscan.catalog.samples.columns import Remarks
from lensscan.catalog.samples.conversion import convert_samples
from lensscan.catalog.samples.parameters import with_mass_frame
from lensscan.catalog.samples.raw import RawSamples, StatedPrior, log_chirp_mass, without_rows_out_of_range
from lensscan.errors import InputError
from lensscan.files import digest, file_digest
from lensscan.model.detectors.antenna import sky_vectors
from lensscan.model.numerics import Array, effective_count
from lensscan.model.posterior import Posterior

# These are added in quadrature to the widths, since analyses of a loud event differ by their waveforms and
# calibration. They are choices; benchmarks/reading/duplicates.py measures the rule that uses them.
_SCALAR_FLOOR = np.array([1e-3, 0.05, 0.05])  # ln chirp mass, q, ln distance
_SKY_FLOOR = 0.02  # rad
_UPPER = np.triu_indices(3)

_NEUTRON_STAR_MASS = 3.0  # Msun in the source frame: the usual upper limit
# Of two analyses of one event, the one with fewer of these flags has more information.
_LOSSES = {
    "no_spin",
    "spins_fixed",
    "narrow_spin_prior",
    "no_inclination",
    "inclination_fixed",
    "sky_from_map",
}


class Fingerprint(NamedTuple):
    """A few moments of a posterior, which tell another analysis of an event from a neighbour in time."""

    named: bool  # whether the user named the event, which a store cannot tell from the name
    means: Array  # ln chirp mass, q, ln distance, and the unit vector of the sky position
    widths: Array  # the standard deviations of the first three
    sky_covariance: Array  # [3, 3], of the unit vector

    @classmethod
    def of(cls, posterior: Posterior, *, named: bool) -> Self:
        """Return the weighted moments of a posterior."""
        ra, dec = posterior.ra.astype(np.float32), posterior.dec.astype(np.float32)  # for quicker sines
        points = np.array(
            [
                log_chirp_mass(posterior.mass_1, posterior.mass_2),
                posterior.mass_2 / posterior.mass_1,
                np.log(posterior.luminosity_distance),
                *sky_vectors(ra, dec),
            ]
        )
        weight = posterior.weight / posterior.weight.sum()
        means = points @ weight
        points -= means[:, None]
        covariance = (points * weight) @ points.T
        return cls(named, means, np.sqrt(np.diag(covariance)[:3]), covariance[3:, 3:])

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Return the fingerprint that `as_text` wrote."""
        numbers = np.array(text.split(), dtype=float)
        covariance = np.zeros((3, 3))
        covariance[_UPPER] = covariance.T[_UPPER] = numbers[10:]
        return cls(bool(numbers[0]), numbers[1:7], numbers[7:10], covariance)

    def as_text(self) -> str:
        """Return the sixteen numbers to five digits, separated by blanks, as a store keeps them."""
        numbers = [float(self.named), *self.means, *self.widths, *self.sky_covariance[_UPPER]]
        return " ".join(f"{number:.5g}" for number in numbers)

    def chirp_mass_separation(self, other: Self) -> float:
        """Return the separation in ln chirp mass alone, which is a quick lower bound on `separation`."""
        width = math.hypot(self.widths[0], other.widths[0], _SCALAR_FLOOR[0])
        return abs(self.means[0] - other.means[0]) / width

    def separation(self, other: Self, floor_scale: float = 1.0) -> float:
        """Return the largest difference of the means, in units of the posteriors' combined width.

        The sky counts as one parameter. `floor_scale` multiplies the floors that are added to the widths.
        """
        difference = self.means - other.means
        floor, sky_floor = floor_scale * _SCALAR_FLOOR, floor_scale * _SKY_FLOOR
        scalars = np.abs(difference[:3]) / np.sqrt(self.widths**2 + other.widths**2 + floor**2)
        covariance = self.sky_covariance + other.sky_covariance + sky_floor**2 * np.eye(3)
        sky = np.sqrt(difference[3:] @ np.linalg.solve(covariance, difference[3:]))
        return float(max(scalars.max(), sky))


@dataclass(frozen=True)
class EventInfo:
    """The record of how an event was read, which a store keeps and `lensscan events` shows."""

    name: str | None  # None until `assign_names`
    gps: float
    file: str
    checksum: str  # see `file_checksum`
    format: str
    label: str | None
    mass_frame: str  # of the columns that were read: "detector" or "source"
    distance_prior: str
    mass_prior: str
    spin_prior: str  # "none" for an event without spins
    prior_source: str  # one word, or "distance: manifest; mass: assumed; spin: assumed" where they differ
    p_astro: float | None
    flags: tuple[str, ...]
    notices: tuple[str, ...]  # These are not logged here, so that the caller can show equal ones once.
    fingerprint: str  # `Fingerprint.as_text`, by which duplicates are found
    preference: tuple[float, ...]  # of two analyses of one event, the one with the larger is kept
    waveform: str = ""  # "" if unknown
    reference_frequency: float = math.nan  # Hz; NaN if unknown

    @property
    def is_alert(self) -> bool:
        """Whether the event was made from a sky map, without posterior samples."""
        return ALERT_FLAG in self.flags


@dataclass(frozen=True)
class Event:
    """An event's posterior under the reference prior, with the record of how it was read."""

    posterior: Posterior
    info: EventInfo


def read_event(entry: EventEntry) -> Event:
    """Return an entry's event, or raise an InputError that starts with the file's path."""
    return convert_event(entry, *read_files(entry))


def read_files(entry: EventEntry) -> tuple[str, RawSamples | None]:
    """Return an entry's checksum and its columns, which an alert lacks. This is half of `read_event`."""
    checksum = file_checksum(entry)
    with _errors_named(entry):
        return checksum, read_entry(entry) if entry.alert is None else None


def convert_event(entry: EventEntry, checksum: str, raw: RawSamples | None) -> Event:
    """Return an entry's event, given what `read_files` has returned."""
    with _errors_named(entry):
        return _read_alert(entry, checksum) if raw is None else _event_of(entry, checksum, raw)


@contextmanager
def _errors_named(entry: EventEntry) -> Iterator[None]:
    """Put the file's path before the message of any InputError that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{entry.file}: {error}") from error


def file_checksum(entry: EventEntry) -> str:
    """Return the SHA-256 of the sample file. With a second file, return that of both checksums joined."""
    checksum = _sha256(entry.file, entry.file) if entry.samples is None else entry.samples.checksum
    if isinstance(entry.chirp_mass, str):
        return digest(checksum, _sha256(entry.chirp_mass, f"{entry.file}: its chirp_mass {entry.chirp_mass}"))
    if entry.skymap is None:
        return checksum
    of_map = _sha256(entry.skymap, f"{entry.file}: its sky map {entry.skymap}")
    return digest(checksum, of_map)


def _sha256(file: str, subject: str) -> str:
    """Return a file's SHA-256, or raise an InputError that starts with `subject` if it cannot be read."""
    try:
        status = Path(file).stat()
        if not stat.S_ISREG(status.st_mode):  # a pipe or a device might never end
            raise InputError("is not a file. Name the file itself.")
        check_size(status.st_size)
        return file_digest(file)
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error
    except UnicodeError as error:
        raise InputError(f"{subject}: cannot be spelt in this locale. Set LANG to C.UTF-8.") from error
    except OSError as error:
        raise InputError(
            f"{subject}: cannot be opened ({error.strerror}). "
            "Check the path; in a manifest it is relative to the manifest's folder."
        ) from error


def read_entry(entry: EventEntry, *, with_snrs: bool = False) -> RawSamples:
    """Return an entry's columns under standard names, with the stated frame of its masses applied."""
    if entry.alert is not None:
        raise InputError("is an alert, and has no posterior samples. Give the event's sample file.")
    held = entry.samples
    raw = read_samples(Path(entry.file), entry.label, with_snrs=with_snrs) if held is None else held.content
    if isinstance(raw, str):
        raise InputError(raw)
    where = "a manifest" if entry.samples is None else "a DataFrame's attrs"
    return with_mass_frame(without_rows_out_of_range(raw), entry.mass_frame, where)


def _event_of(entry: EventEntry, checksum: str, raw: RawSamples) -> Event:
    """Return the entry's event. The messages of its InputErrors leave out the path."""
    remarks = Remarks(list(raw.flags), list(raw.notices))
    posterior, gps, mass_frame, priors, waveform = convert_samples(raw, entry, remarks)
    if _has_neutron_star(posterior, raw):
        remarks.flags.append("neutron_star")
    info = EventInfo(
        name=entry.name,
        gps=gps,
        file=entry.file,
        checksum=checksum,
        format=raw.format,
        label=raw.label,
        mass_frame=mass_frame,
        distance_prior=priors["distance_prior"].name,
        mass_prior=priors["mass_prior"].name,
        spin_prior=priors["spin_prior"].name if "spin_prior" in priors else "none",
        prior_source=_describe_sources(priors),
        p_astro=entry.p_astro_at(gps),
        flags=tuple(dict.fromkeys(remarks.flags)),
        notices=tuple(remarks.notices),
        fingerprint=Fingerprint.of(posterior, named=entry.name is not None).as_text(),
        preference=(
            *release_version(raw, entry.file),
            -sum(flag in _LOSSES for flag in remarks.flags),
            -sum(prior.source == "assumed" for prior in priors.values()),
            posterior.phases is not None,
            priors["distance_prior"].name == "euclidean",  # Then reweighting has lost no samples.
            effective_count(posterior.weight),
        ),
        waveform=waveform.name,
        reference_frequency=waveform.reference_frequency or math.nan,
    )
    return Event(posterior, info)


def _read_alert(entry: EventEntry, checksum: str) -> Event:
    """Return the event of an alert. The messages of its InputErrors leave out the path."""
    assert entry.alert is not None
    remarks = Remarks([], [])
    # The files give the seed, so that an alert's draws are always the same.
    posterior, gps, prior, mass_frame = convert_alert(
        entry, np.random.default_rng(int(checksum, 16)), remarks
    )
    p_astro = entry.p_astro_at(gps)
    info = EventInfo(
        name=entry.name,
        gps=gps,
        file=entry.file,
        checksum=checksum,
        format=entry.alert.format,
        label=entry.label,
        mass_frame=mass_frame,
        distance_prior=prior.name,
        mass_prior="none",
        spin_prior="none",
        prior_source=prior.source,
        p_astro=p_astro,
        flags=tuple(remarks.flags),
        notices=tuple(remarks.notices),
        fingerprint=Fingerprint.of(posterior, named=entry.name is not None).as_text(),
        preference=(entry.chirp_mass is not None, p_astro or 0.0),
    )
    return Event(posterior, info)


def _has_neutron_star(posterior: Posterior, raw: RawSamples) -> bool:
    """Return whether the lighter body, if not lensed, is probably light enough to be a neutron star."""
    weight = posterior.weight / posterior.weight.sum()
    redshift = raw.cosmology.redshift(posterior.luminosity_distance @ weight)
    return bool((posterior.mass_2 < _NEUTRON_STAR_MASS * (1 + redshift)) @ weight > 0.5)


def _describe_sources(priors: dict[str, StatedPrior]) -> str:
    """Return the priors' common source, or list the source of each if they differ."""
    sources = {prior.source for prior in priors.values()}
    if len(sources) == 1:
        return sources.pop()
    return "; ".join(f"{kind.removesuffix('_prior')}: {prior.source}" for kind, prior in priors.items())
