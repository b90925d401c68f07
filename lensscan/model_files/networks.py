"""Read a network of detectors from its TOML file, with the noise curves and segments that it names.

A store is a scan's saved output.
"""

import gzip
import json
import re
import zlib
from dataclasses import asdict, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from lensscan.errors import InputError, read_toml
from lensscan.model.detectors.networks import (
    BUILTIN_NETWORKS,
    NETWORK_NAMES,
    SITES,
    Detector,
    Network,
    Site,
    curve_names,
    get_network,
    reduce_spectrum,
)
from lensscan.model.detectors.times import EARLIEST_GPS, LATEST_GPS
from lensscan.model.numerics import Array
from lensscan.model.section import Section

NetworkLike: TypeAlias = str | Path | Network  # what `network=` accepts

MOST_DETECTORS = 8  # a choice, since selection sums over all 2^n sets of detectors that can be on
_LARGEST_FILE = 1 << 27  # characters; a choice that bounds the memory for a noise curve or a list
MOST_SEGMENTS = 50_000  # of one detector; a choice that keeps stores small, at 20 times the most of any run
_AMPLITUDES = (1e-30, 1e-16)  # 1 / sqrt(Hz): every detector's typical noise lies between, and no PSD does

Azimuth = Annotated[float, Field(ge=-360, le=360)]


class SiteSettings(Section):
    """A site in a network file. Angles are in degrees with azimuths from north through east, heights in m."""

    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Azimuth
    elevation: Annotated[float, Field(ge=-10_000, le=10_000)] = 0.0
    x_azimuth: Azimuth
    y_azimuth: Azimuth

    @model_validator(mode="after")
    def _arms_are_open(self) -> Self:
        if abs(np.sin(np.radians(self.x_azimuth - self.y_azimuth))) < 0.2:
            raise ValueError("the arms are nearly in one line; give their azimuths in degrees")
        return self


class DetectorSettings(Section):
    """One detector's table in a network file. The range is in Mpc, and the frequency in Hz."""

    site: SiteSettings
    asd: Any = None  # a file's name, or its rows
    psd: Any = None
    noise_curve: str | None = None
    bns_range: Annotated[float, Field(ge=0.01, le=1e6)] | None = None
    duty_factor: Annotated[float, Field(gt=0, le=1)] | None = None
    segments: Any = None  # a file's name, or its rows
    minimum_frequency: Annotated[float, Field(ge=1, le=500)] = 10.0

    @model_validator(mode="after")
    def _has_one_known_curve(self) -> Self:
        if [self.asd, self.psd, self.noise_curve].count(None) != 2:
            raise ValueError("give exactly one of asd, psd and noise_curve")
        if self.duty_factor is None and self.segments is None:
            raise ValueError("duty_factor: missing. Give it, or a list of segments")
        if self.noise_curve is not None and self.noise_curve not in (names := curve_names()):
            close = get_close_matches(self.noise_curve, names, n=3, cutoff=0)
            raise ValueError(
                f"noise_curve = {self.noise_curve!r} is not one of lalsimulation's. The nearest are "
                f"{', '.join(close)}; a file is given as asd or psd"
            )
        return self


class NetworkSettings(Section):
    """The top level of a network file. Each detector's table is checked separately."""

    name: str | None = None
    detectors: Annotated[dict[str, Any], Field(min_length=1, max_length=MOST_DETECTORS)]


def load_network(network: NetworkLike) -> Network:
    """Return the built-in network of that name, or the one in a TOML file. The result needs no file."""
    if isinstance(network, Network):
        return network
    if not isinstance(network, str | Path):
        raise InputError(f"network is {network!r}: give the name of a network, or a TOML file.")
    if network in BUILTIN_NETWORKS:
        return get_network(str(network))
    path = Path(network).expanduser()
    found = read_toml(path, f"Give a network file or one of: {', '.join(BUILTIN_NETWORKS)}.")
    settings = NetworkSettings.checked(found, f"{path}: correct these settings of the network")
    detectors = tuple(_detector(name, table, path) for name, table in settings.detectors.items())
    network = Network(_own_name(settings.name or path.stem), detectors)
    if (span := network.listed_span) is None:
        return network
    if unlisted := [detector.name for detector in detectors if not detector.segments]:
        raise InputError(f"{path}: {unlisted[0]} has no segments. Give them for every detector, or for none.")
    covered = (round(float(np.diff(each.segments).sum() / np.ptp(span)), 12) for each in detectors)
    with_duty = (
        replace(each, duty_factor=each.duty_factor or duty)
        for each, duty in zip(detectors, covered, strict=True)
    )
    return replace(network, detectors=tuple(with_duty))


def network_toml(network: Network) -> str:
    """Return the text of a network file that holds its noise curves, and is read back as the same network."""
    lines = [f"name = {json.dumps(network.name)}"]
    for detector in network.detectors:
        site = ", ".join(f"{key} = {value}" for key, value in asdict(detector.site).items())
        lines += ["", f"[detectors.{detector.name}]", f"site = {{ {site} }}"]
        for key in ("duty_factor", "minimum_frequency", "bns_range"):
            if (value := getattr(detector, key)) is not None:
                lines.append(f"{key} = {value}")
        key = "noise_curve" if isinstance(detector.noise_curve, str) else "psd"
        lines.append(f"{key} = {json.dumps(detector.noise_curve)}")
        if detector.segments:
            lines.append(f"segments = {json.dumps(detector.segments)}")
    return "\n".join(lines) + "\n"


def read_spectrum(file: str | Path, *, amplitude: bool, only_two: bool = False) -> tuple[Array, Array]:
    """Return frequencies in Hz and the PSD in 1 / Hz, from the first two columns of a text file.

    The file may be gzipped. With `amplitude`, it holds the square root of the PSD. `only_two` refuses further
    columns, because design curves often list the parts of the noise before their sum.
    """
    rows = _text_rows(file, "Give columns of frequency and noise.", "Give a coarser noise curve.")
    return _spectrum([row if only_two else row[:2] for row in rows], amplitude, str(file))


def read_segments(file: str | Path) -> tuple[tuple[float, float], ...]:
    """Return the GPS starts and ends of the segments in a text file, in order and with overlaps merged.

    A row is a start and an end, which a duration may follow, as in GWOSC's lists. A row of four is in the
    segwizard format, which puts a number first.
    """
    rows = _text_rows(file, "Give columns of GPS start and end.", "Give a shorter list.")
    return _segments([row[1:3] if len(row) == 4 else row[:2] for row in rows], str(file))


def _text_rows(file: str | Path, remedy: str, remedy_if_large: str) -> list[list[str]]:
    """Return the cells of a text file that may be gzipped, without its comments and its header."""
    try:
        with (gzip.open if Path(file).suffix == ".gz" else open)(file, "rt", encoding="utf-8-sig") as stream:
            text = stream.read(_LARGEST_FILE + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{file}: cannot be read ({cause}). {remedy}") from None
    if len(text) > _LARGEST_FILE:
        raise InputError(f"{file}: is over {_LARGEST_FILE >> 20} MiB. {remedy_if_large}")
    rows = [cells for line in text.splitlines() if (cells := line.split("#")[0].replace(",", " ").split())]
    has_header = bool(rows) and rows[0][0][0] not in "0123456789.+-"
    return rows[has_header:]


def _segments(rows: Any, source: str) -> tuple[tuple[float, float], ...]:
    """Return the segments in these rows in order and merged, after checking that they are GPS times."""
    try:
        table = np.array(rows, float).reshape(len(rows), 2)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{source}: give each segment as two numbers, its GPS start and end.") from None
    start, end = table.T
    if (bad := np.flatnonzero(~((start >= EARLIEST_GPS) & (start <= end) & (end <= LATEST_GPS)))).size:
        raise InputError(
            f"{source}: segment {bad[0] + 1} runs from {start[bad[0]]:.12g} to {end[bad[0]]:.12g}. "
            "Give GPS seconds, with the end after the start."
        )
    if not np.any(start < end):
        raise InputError(f"{source}: holds no segment. Give one, or leave the detector out.")
    start, end = np.unique(table[start < end], axis=0).T
    reached = np.maximum.accumulate(end)
    is_new = np.r_[True, start[1:] > reached[:-1]]
    if is_new.sum() > MOST_SEGMENTS:
        raise InputError(f"{source}: holds over {MOST_SEGMENTS:,} segments. Join those with brief gaps.")
    return tuple(zip(start[is_new].tolist(), reached[np.roll(is_new, -1)].tolist(), strict=True))


def _spectrum(rows: Any, amplitude: bool, source: str) -> tuple[Array, Array]:
    """Return the frequencies and the PSD in these rows, after checking that they look like a noise curve."""
    try:
        frequencies, values = np.array(rows, float, ndmin=2).T.reshape(2, len(rows))
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{source}: give just two columns of numbers, frequency and noise.") from None
    if frequencies.size < 2 or not (np.isfinite(frequencies).all() and np.all(np.diff(frequencies) > 0)):
        raise InputError(f"{source}: give two or more rows, with rising frequencies in the first column.")
    if (bad := np.flatnonzero(~(values >= 0))).size:
        raise InputError(
            f"{source}: the noise is {values[bad[0]]:g} at {frequencies[bad[0]]:g} Hz. Correct that row."
        )
    measured = values[(values > 0) & np.isfinite(values)]
    typical, (lowest, highest) = np.median(measured) if measured.size else 0.0, _AMPLITUDES
    if not lowest < (typical if amplitude else np.sqrt(typical)) < highest:
        given, other = ("asd", "psd") if amplitude else ("psd", "asd")
        remedy = f"Give it as {other}." if lowest**2 < typical < highest else "Give the noise of the strain."
        raise InputError(f"{source}: values near {typical:.0e} are no {given}. {remedy}")
    with np.errstate(over="ignore"):
        return frequencies, values**2 if amplitude else values


def _detector(name: str, table: Any, path: Path) -> Detector:
    """Return the detector that this table of the network file at `path` describes."""
    location = f"{path}: detectors.{name}"
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,16}", name):
        raise InputError(f"{location}: give it a name of up to 16 letters and digits, such as H1.")
    if isinstance(table, dict) and isinstance(site := table.get("site", name), str):
        if site not in SITES:
            raise InputError(
                f"{location}: {site!r} is not a known site. Set site to one of {', '.join(SITES)}, or to a "
                "table of latitude, longitude, elevation, x_azimuth and y_azimuth."
            )
        table = table | {"site": asdict(SITES[site])}
    settings = DetectorSettings.checked(table, f"{location}: correct these settings")
    segments: tuple[tuple[float, float], ...] = ()
    if isinstance(settings.segments, str):
        segments = read_segments(path.parent / Path(settings.segments).expanduser())
    elif settings.segments is not None:
        segments = _segments(settings.segments, location)
    return Detector(
        name,
        Site(**settings.site.model_dump()),
        settings.noise_curve or _noise_rows(settings, path.parent, location),
        settings.bns_range,
        settings.duty_factor or 0.0,  # `load_network` then takes it from all the detectors' segments
        settings.minimum_frequency,
        segments,
    )


def _noise_rows(settings: DetectorSettings, folder: Path, location: str) -> tuple[tuple[float, float], ...]:
    """Return the detector's `asd` or `psd` as the rows of frequency and PSD that a store keeps."""
    amplitude = settings.asd is not None
    given = settings.asd if amplitude else settings.psd
    if isinstance(given, str):
        spectrum = read_spectrum(folder / Path(given).expanduser(), amplitude=amplitude, only_two=True)
    else:
        spectrum = _spectrum(given, amplitude, location)
    try:
        return reduce_spectrum(*spectrum, settings.minimum_frequency)
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def _own_name(text: str) -> str:
    """Return a name for the network that can be a folder in a store, beside those of built-in networks."""
    name = re.sub(r"[^A-Za-z0-9_+-]", "_", text)[:60].strip("_") or "network"
    return f"{name}-file" if name.lower() in map(str.lower, NETWORK_NAMES) else name
