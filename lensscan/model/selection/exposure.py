"""How the detectors' real on-times change the numbers of detected events and of detected lensed pairs.

alpha and beta, the detected fractions of the unlensed and of the lensed sources, hold the duty factors
already. They take the set s of live detectors as independent at any two times. Real detectors stay on for
hours, so two images often meet the same set. Only what that changes is computed here:

    a = < alpha(s(t)) > / alpha                 over the times t in a network's windows,
    g = < beta(s(t), s(t + dt)) > / beta        over those times and the lensed delays dt.

Each ratio takes its two terms from the same sources, so a few thousand give it to better than 1%. The images
have the power law's magnifications under any model.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lensscan.model.detectors.antenna import sidereal_angle
from lensscan.model.detectors.on_times import OnTimes, every_set, with_mean
from lensscan.model.detectors.times import Window, window_spans
from lensscan.model.numerics import Array
from lensscan.model.population.sources import Population
from lensscan.model.selection.fractions import Sources, draw_sources, rough_snr
from lensscan.model.selection.grid import SelectionGrid

# These numbers are choices that trade noise for time.
_SOURCES = 8192
_ARRIVALS = 32  # times at which each lensed source is tried


class Exposure(NamedTuple):
    """The factors a and g, by the name of each network whose on-times are known."""

    events: Mapping[str, float]
    pairs: Mapping[str, float]

    def of_events(self, network: str) -> float:
        """Return the factor a on the number of events that this network detects."""
        return self.events.get(network, 1.0)

    def of_pairs(self, first: str, second: str) -> float:
        """Return the factor on the number of lensed pairs whose images these two networks detect.

        The live sets of two networks are independent, and each counts as it does for unrelated events.
        """
        return (
            self.pairs.get(first, 1.0) if first == second else self.of_events(first) * self.of_events(second)
        )


BY_DUTY_FACTORS = Exposure({}, {})


def network_exposure(
    population: Population,
    grid: SelectionGrid,
    windows: Sequence[Window],
    on_times: OnTimes,
) -> tuple[float, float]:
    """Return a and g for one network, which observes in these windows and sees the population's delays."""
    assert population.delays is not None
    edges, rates = detection_rate(population, {grid.network.name: grid}, windows, on_times)
    spans = window_spans(sorted(windows, key=lambda window: window.start))
    before = np.r_[0, np.cumsum(np.diff(spans))]

    rng, model = np.random.default_rng(0), population.model
    sure_snr = model.detection.snr_threshold / np.sqrt(model.magnification.minimum)
    sources = _sources(population, grid, sure_snr, rng, lensed=True)
    delay = population.delays.quantile((rng.permutation(_SOURCES) + 0.5) / _SOURCES)
    live_seconds = before[-1] * (np.arange(_ARRIVALS)[:, None] + rng.random(_SOURCES)) / _ARRIVALS
    window = np.searchsorted(before[1:-1], live_seconds)
    first = spans[window, 0] + live_seconds - before[window]
    is_inside = np.searchsorted(spans.ravel(), first + delay) % 2

    listed = independent = sources.weight * is_inside
    for lag in (0 * delay, delay):
        angle = sidereal_angle(spans[0, 0] + lag * model.detection.earth_turns)
        margin = sources.snr_squared(grid, angle) @ every_set(grid.network).T / sure_snr**2
        seen = with_mean(np.minimum(margin, 1) ** 2, grid.network)
        listed = listed * seen[np.arange(_SOURCES), on_times.at(first + lag)]
        independent = independent * seen[:, -1]
    events = float(rates @ np.diff(edges) / before[-1])
    # In a window too short for any of the drawn delays, both images meet the same live detectors.
    return events, float(listed.sum() / independent.sum()) if listed.any() else events


def detection_rate(
    population: Population, grids: Mapping[str, SelectionGrid], windows: Sequence[Window], on_times: OnTimes
) -> tuple[Array, Array]:
    """Return alpha(s(t)) / alpha as a step function: its edges in GPS seconds, and its value between them.

    It is one where the on-times are not known, and zero between the windows.
    """
    by_set: dict[str, Array] = {}
    edges, rates = [], []
    for window in sorted(windows, key=lambda window: window.start):
        own, sets = on_times.within(window.span)
        is_known = on_times.is_known_in(window.span)
        if is_known and window.network not in by_set:
            by_set[window.network] = _relative_alpha(population, grids[window.network])
        edges.append(own)
        rates.append(np.r_[by_set[window.network][sets] if is_known else np.ones(sets.size), 0])
    return np.concatenate(edges), np.concatenate(rates)[:-1]


def _relative_alpha(population: Population, grid: SelectionGrid) -> Array:
    """Return alpha(s) / alpha for each set of live detectors, and one for an unknown set."""
    threshold = population.model.detection.snr_threshold
    sources = _sources(population, grid, threshold, np.random.default_rng(0), lensed=False)
    detected = sources.snr_squared(grid, 0.0) @ every_set(grid.network).T > threshold**2
    alpha = with_mean(sources.weight @ detected, grid.network)
    return alpha / alpha[-1]


def _sources(
    population: Population, grid: SelectionGrid, snr: float, rng: np.random.Generator, *, lensed: bool
) -> Sources:
    """Draw weighted sources, most of which are near this unmagnified SNR or above it."""

    def importance(total_mass: Array, distance: Array) -> Array:
        return np.clip(rough_snr(grid, total_mass, distance) / snr, 1e-4, 1) ** (8 if lensed else 6)

    return draw_sources(population, _SOURCES, rng, lensed=lensed, importance=importance)
