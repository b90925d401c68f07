"""Networks of detectors, with their sites, duty factors and noise spectra.

A noise spectrum S is one of lalsimulation's curves or a user's, and may be scaled to the detector's range.
That is the distance at which two stars of 1.4 Msun have an SNR of 8, averaged over sky and orientation:

    range = (c / 8) (5/6)^(1/2) pi^(-2/3) (G Mc / c^3)^(5/6) [integral of f^(-7/3) / S]^(1/2) / 2.2648.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any, Self

import numpy as np

from lensscan.errors import InputError
from lensscan.model.numerics import MEGAPARSEC, SPEED_OF_LIGHT, Array

_FREQUENCY_STEP = 1 / 16  # Hz, of every noise spectrum
_MAXIMUM_FREQUENCY = 4096.0  # Hz
_BNS_CHIRP_TIME = 1.4 * 2**-0.2 * 4.925491e-6  # s: G Mc / c^3 for two stars of 1.4 Msun
_BNS_BAND = (10.0, 1570.0)  # Hz, up to the innermost stable orbit
_HORIZON_OVER_RANGE = 2.2648  # the distance of a face-on, overhead source over the sky-averaged range
# A user's curve is stored on this many rows. They are under 1% apart, which is finer than the waveforms'
# bins.
_ROWS = 800
# 1 / Hz. This PSD replaces a zero or an infinity, by which files mark the frequencies without data.
_NO_DATA = 1.0
# The names of lalsimulation's tabulated curves end in a document's number. The pattern leaves out Virgo's and
# KAGRA's curves under their old names.
_CURVE = re.compile(r"SimNoisePSD(?!aLIGO(?:AdV|KAGRA|aLIGO))(\w+(?:[PT]\d{7}|GWINC))")

# lalsimulation's names for the curves that the built-in networks use.
_LIGO_EARLY, _LIGO_DESIGN = "aLIGOEarlyHighSensitivityP1200087", "aLIGODesignSensitivityP1200087"
_LIGO_O3, _LIGO_140_MPC = "aLIGOO3LowT1800545", "aLIGO140MpcT1800545"
_A_PLUS = "aLIGOAPlusDesignSensitivityT1800042"
_VIRGO_EARLY, _VIRGO_DESIGN = "AdVEarlyHighSensitivityP1200087", "AdVDesignSensitivityP1200087"
_VIRGO_O3, _VIRGO_O4 = "AdVO3LowT1800545", "AdVO4IntermediateT1800545"
_COSMIC_EXPLORER, _EINSTEIN = "CosmicExplorerP1600143", "EinsteinTelescopeP1600143"


@dataclass(frozen=True)
class Site:
    """The position and orientation of an interferometer.

    Angles are in degrees. The azimuths of the two arms run from north through east.
    """

    latitude: float
    longitude: float
    elevation: float  # m
    x_azimuth: float
    y_azimuth: float


@dataclass(frozen=True)
class Detector:
    """One interferometer during one run."""

    name: str
    site: Site
    # The name of a SimNoisePSD function of lalsimulation without that prefix, or rows of frequency and PSD.
    noise_curve: str | tuple[tuple[float, float], ...]
    bns_range: float | None  # Mpc: the curve is scaled to this range; None leaves it as it is
    duty_factor: float  # the fraction of the whole run for which it observes
    minimum_frequency: float = 10.0  # Hz
    segments: tuple[tuple[float, float], ...] = ()  # GPS starts and ends of its on-times, if a user gave them


@dataclass(frozen=True)
class Network:
    """The detectors that observe together."""

    name: str
    detectors: tuple[Detector, ...]

    @property
    def listed_span(self) -> tuple[float, float] | None:
        """The GPS times from the first of its detectors' segments to the last, or None if it has none."""
        lists = [detector.segments for detector in self.detectors if detector.segments]
        return (min(own[0][0] for own in lists), max(own[-1][1] for own in lists)) if lists else None

    def live_sets(self, *, duty_factors: bool) -> tuple[Array, Array]:
        """Return each set of detectors that can be on, as booleans [set, detector], and its probability.

        Detectors go down independently. The empty set is included, so the probabilities add up to one over
        the whole length of the run. Without `duty_factors`, all detectors are always on.
        """
        if not duty_factors:
            return np.ones((1, len(self.detectors)), bool), np.ones(1)
        duty = np.array([detector.duty_factor for detector in self.detectors])
        live = np.array(list(product([False, True], repeat=len(duty))))
        probability = np.where(live, duty, 1 - duty).prod(axis=1)
        return live[probability > 0], probability[probability > 0]

    def definition(self) -> dict[str, Any]:
        """Return the whole network, with its noise curves, in types that JSON holds."""
        rows = [vars(detector) | {"site": asdict(detector.site)} for detector in self.detectors]
        # Without segments the key is left out, so that hashes and stores are those of earlier releases.
        rows = [{key: value for key, value in row.items() if value != ()} for row in rows]
        return json.loads(json.dumps({"name": self.name, "detectors": rows}))

    @classmethod
    def from_definition(cls, definition: Mapping[str, Any]) -> Self:
        """Return the network that `definition` wrote."""
        detectors = []
        for row in definition["detectors"]:
            curve = row["noise_curve"]
            curve = curve if isinstance(curve, str) else tuple(map(tuple, curve))
            site, segments = Site(**row["site"]), tuple(map(tuple, row.get("segments", ())))
            detectors.append(Detector(**row | {"site": site, "noise_curve": curve, "segments": segments}))
        return cls(definition["name"], tuple(detectors))


# LAL's positions, under its names: I1 is LIGO-India, and E1 to E3 are a triangle at Virgo's site.
SITES = {
    "H1": Site(46.4551, -119.4077, 142.6, 324.0006, 234.0006),
    "L1": Site(30.5629, -90.7742, -6.6, 252.2835, 162.2835),
    "V1": Site(43.6314, 10.5045, 51.9, 19.4326, 289.4326),
    "K1": Site(36.4119, 137.3060, 414.2, 60.3962, 330.3964),
    "I1": Site(19.6133, 77.0309, 440.0, 332.3844, 242.3835),
    "G1": Site(52.2451, 9.8072, 114.4, 68.3883, 334.0569),
    "E1": Site(43.6314, 10.5045, 51.9, 19.4326, 319.4326),
    "E2": Site(43.7163, 10.5458, 59.7, 259.4611, 199.4611),
    "E3": Site(43.6998, 10.4238, 59.7, 139.3769, 79.3769),
}


def _ligo_virgo(name: str, *settings: tuple[str, float | None, float]) -> Network:
    """Return a network of Hanford, Livingston and, if a third setting is given, Virgo.

    Each setting is a detector's noise curve, its range in Mpc and its duty factor.
    """
    rows = zip(("H1", "L1", "V1"), settings, strict=False)
    return Network(name, tuple(Detector(label, SITES[label], *setting) for label, setting in rows))


# The next generation: Cosmic Explorer at LIGO's two sites, and the Einstein Telescope's triangle.
_CE = tuple(
    Detector(name, SITES[site], _COSMIC_EXPLORER, None, 0.85, 5.0)
    for name, site in (("CE1", "H1"), ("CE2", "L1"))
)
_ET = tuple(Detector(name, SITES[name], _EINSTEIN, None, 0.85, 5.0) for name in ("E1", "E2", "E3"))

# Ranges of past runs are those of their measured spectra, and each curve is the one closest in shape,
# whichever detector it was drawn for: only a Virgo curve rises as steeply under 30 Hz as LIGO did in O4.
# The duty factors of O1, O2, O3 and O4a are the fractions of their windows in catalogs/runs.csv that GWOSC's
# segment lists of open data cover (gwosc.org/timeline), rounded to 0.01. The others are assumed.
# O4c has the curves of O4b, and its duty factors less the break planned for 64 of its 294 days.
# O4 stands for all three parts: it has their mean ranges, O4b's duty factors for LIGO, and Virgo's mean one.
_NETWORKS = (
    _ligo_virgo("O1", (_LIGO_EARLY, 77, 0.59), (_LIGO_EARLY, 70.5, 0.51)),
    _ligo_virgo("O2", (_LIGO_EARLY, 78, 0.59), (_LIGO_O3, 97, 0.57), (_VIRGO_O3, 27, 0.08)),
    _ligo_virgo("O3", (_LIGO_EARLY, 107, 0.74), (_LIGO_140_MPC, 132.5, 0.76), (_VIRGO_O3, 50, 0.76)),
    _ligo_virgo("O4", (_VIRGO_O4, 144, 0.65), (_VIRGO_O4, 157, 0.67), (_LIGO_O3, 50, 0.45)),
    _ligo_virgo("O4a", (_VIRGO_O4, 140, 0.67), (_VIRGO_O4, 155.5, 0.69)),
    _ligo_virgo("O4b", (_VIRGO_O4, 148, 0.65), (_VIRGO_O4, 158, 0.67), (_VIRGO_O3, 50.5, 0.7)),
    _ligo_virgo("O4c", (_VIRGO_O4, 148, 0.51), (_VIRGO_O4, 158, 0.52), (_VIRGO_O3, 50.5, 0.55)),
    _ligo_virgo("O5", (_A_PLUS, None, 0.7), (_A_PLUS, None, 0.7), (_VIRGO_DESIGN, None, 0.7)),
    Network("XG", _CE + _ET),
    _ligo_virgo("early", (_LIGO_EARLY, None, 0.7), (_LIGO_EARLY, None, 0.7), (_VIRGO_EARLY, None, 0.7)),
    _ligo_virgo("design", (_LIGO_DESIGN, None, 0.7), (_LIGO_DESIGN, None, 0.7), (_VIRGO_DESIGN, None, 0.7)),
)
# No user's network can have one of these names, so the name alone identifies the network.
NETWORK_NAMES = tuple(network.name for network in _NETWORKS)
# Stores may hold users' own networks called ET or CE. So these two are known by their definitions.
BUILTIN_NETWORKS = {each.name: each for each in (*_NETWORKS, Network("ET", _ET), Network("CE", _CE))}


def get_network(name: str) -> Network:
    """Return the built-in network of that name, or raise an InputError that lists the known ones."""
    if name not in BUILTIN_NETWORKS:
        raise InputError(f"There is no network called {name!r}. Choose one of {', '.join(BUILTIN_NETWORKS)}.")
    return BUILTIN_NETWORKS[name]


def noise_spectrum(detector: Detector) -> tuple[Array, Array]:
    """Return frequencies in Hz from the detector's lowest, and its one-sided PSD at them in 1 / Hz."""
    frequencies = np.arange(0, _MAXIMUM_FREQUENCY, _FREQUENCY_STEP)
    if isinstance(detector.noise_curve, str):
        density = _named_curve(detector.noise_curve, detector.minimum_frequency, len(frequencies))
        frequencies, density = frequencies[density > 0], density[density > 0]
    else:
        nodes, values = np.transpose(detector.noise_curve)
        frequencies = frequencies[(frequencies >= nodes[0]) & (frequencies <= nodes[-1])]
        density = 1 / np.interp(frequencies, nodes, 1 / values)
    if detector.bns_range is not None:
        density *= (bns_range(frequencies, density) / detector.bns_range) ** 2
    return frequencies, density


def curve_names() -> list[str]:
    """Return the names of lalsimulation's curves that a detector's `noise_curve` may have."""
    import lalsimulation

    return [match[1] for match in map(_CURVE.fullmatch, dir(lalsimulation)) if match]


def reduce_spectrum(frequencies: Array, density: Array, lowest: float) -> tuple[tuple[float, float], ...]:
    """Return a user's PSD as rows of frequency and PSD, from `lowest` Hz on and few enough to store.

    Each row holds the mean of 1 / S over its band, which preserves every SNR.
    """
    density = np.where((density > 0) & (density < _NO_DATA), density, _NO_DATA)[frequencies > 0]
    frequencies = frequencies[frequencies > 0]
    measured = frequencies[density < _NO_DATA]
    lowest = max(lowest, measured.min(initial=np.inf))
    highest = min(_MAXIMUM_FREQUENCY, measured.max(initial=0))
    if not max(lowest, _BNS_BAND[0]) + 1 < min(highest, _BNS_BAND[1]):
        raise InputError(
            f"its curve has no band above minimum_frequency and between {_BNS_BAND[0]:g} and "
            f"{_BNS_BAND[1]:g} Hz. Give frequencies in Hz."
        )
    nodes = np.geomspace(lowest, highest, _ROWS)
    # otherwise the curve has been reduced before
    if not (frequencies.size == _ROWS and np.allclose(frequencies, nodes, rtol=1e-8)):
        edges = np.r_[lowest, (nodes[1:] + nodes[:-1]) / 2, highest]
        # Between a file's rows, the curve is a power law.
        fine = np.union1d(edges, frequencies[(frequencies > lowest) & (frequencies < highest)])
        inverse = np.exp(-np.interp(np.log(fine), np.log(frequencies), np.log(density)))
        areas = (inverse[1:] + inverse[:-1]) / 2 * np.diff(fine)
        frequencies, density = nodes, np.diff(edges) / np.add.reduceat(areas, fine.searchsorted(edges[:-1]))
    # The values are rounded, so that one file gives the same network on any machine.
    return tuple((float(f"{f:.9g}"), float(f"{s:.5g}")) for f, s in zip(frequencies, density, strict=True))


def _named_curve(name: str, lowest: float, size: int) -> Array:
    """Return `size` values of one of lalsimulation's PSDs from 0 Hz on. They are zero below `lowest` Hz."""
    import lal
    import lalsimulation

    series = lal.CreateREAL8FrequencySeries("", 0, 0, _FREQUENCY_STEP, lal.DimensionlessUnit, size)
    getattr(lalsimulation, f"SimNoisePSD{name}")(series, lowest)
    return series.data.data.copy()


def bns_range(frequencies: Array, density: Array) -> float:
    """Return the binary neutron star range in Mpc, for a PSD in 1 / Hz at frequencies in Hz."""
    band = (frequencies >= _BNS_BAND[0]) & (frequencies <= _BNS_BAND[1])
    integral = np.trapezoid(frequencies[band] ** (-7 / 3) / density[band], frequencies[band])
    horizon = np.sqrt(5 / 6 * integral) * np.pi ** (-2 / 3) * _BNS_CHIRP_TIME ** (5 / 6) / 8
    return float(horizon * SPEED_OF_LIGHT / MEGAPARSEC / _HORIZON_OVER_RANGE)
