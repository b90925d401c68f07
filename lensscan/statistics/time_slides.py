"""Make unlensed pairs by time slides, which move a catalog's events to other times within their runs.

    weight = p(delay | unrelated) / sum over proposals k of fraction_k p_k(delay)

An event's sky position turns with the Earth as its time is shifted. The detectors then hold the same data, so
time-shifted events keep the antenna patterns and time-delay rings of real ones. A pair's statistics depend on
its two times only through their delay.

Unrelated events arrive uniformly within their windows, Eq. (C5) of the paper. Where the on-times are known,
an event moves only among the times with its own set of live detectors, since its data depend on that set.
Close events then share their detectors as often as real ones do, and no model of the sensitivity is needed.

Unrelated pairs are seldom loud. So delays are drawn by importance sampling from a mixture of four proposals,
and each draw has the weight above. Two of the proposals favour short delays, and two favour delays that make
the sky positions match.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's record is the array of numbers that holds
the Gaussian mixtures fitted to its samples.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from lensscan.model.detectors.antenna import sidereal_angle
from lensscan.model.detectors.on_times import NO_LISTS, OnTimes
from lensscan.model.detectors.times import window_overlap
from lensscan.model.numerics import Array
from lensscan.statistics.record import LOG2_WEIGHT, SKY, rotate_sky

SIDEREAL_DAY = 86_164.0905  # s
_SECONDS_PER_RADIAN = SIDEREAL_DAY / (2 * np.pi)
_FLAT = 1e15  # s; a scale so far beyond any delay that a proposal is uniform
# An event's spread in right ascension is widened by this factor, to allow for its partner's. It is a choice,
# and affects only the noise.
_WIDENING = 2.0
# With on-times, a delay's density is a mean over at least so many times of the first event, and over more if
# the draws are few. These are choices, and affect only the noise.
_FEWEST_TIMES, _FEWEST_LOOKUPS = 16, 2**16


class Proposal(NamedTuple):
    """A distribution of delays of either sign, with a density proportional to 1 / (|delay| + scale).

    Its methods take the limits `low` and `high` of the delay. All times are in seconds.
    """

    fraction: float  # of the draws
    scale: float  # s
    matches_skies: bool  # if so, this density picks only the day, and the sky positions pick the time of day

    def quantile(self, level: Array, low: float, high: float) -> Array:
        """Return the delay below which a fraction `level` of the distribution lies."""
        integral = self._integral(low) + level * (self._integral(high) - self._integral(low))
        return np.sign(integral) * self.scale * np.expm1(np.abs(integral))

    def density(self, delay: Array, low: float, high: float) -> Array:
        """Return the density of the delay, per second."""
        return 1 / (np.abs(delay) + self.scale) / (self._integral(high) - self._integral(low))

    def day_probability(self, day: Array, low: float, high: float) -> Array:
        """Return the probability that the delay lies between `day` and `day` + 1 sidereal days."""
        start, end = (self._integral(np.clip(SIDEREAL_DAY * edge, low, high)) for edge in (day, day + 1))
        return (end - start) / (self._integral(high) - self._integral(low))

    def _integral(self, delay: Array | float) -> Array:
        """Return the integral of the unnormalised density from zero to `delay`."""
        return np.sign(delay) * np.log1p(np.abs(delay) / self.scale)


# The fractions are choices, and affect only the noise. The scale of 1 s is where the density of lensed delays
# becomes flat.
PROPOSALS = (
    Proposal(0.15, _FLAT, False),
    Proposal(0.15, _FLAT, True),
    Proposal(0.4, 1.0, False),
    Proposal(0.3, SIDEREAL_DAY / 4, True),
)
_IS_FLAT = np.array([proposal.scale == _FLAT for proposal in PROPOSALS])


class Events(NamedTuple):
    """The records, GPS times and observing window of events that all lie in that one window."""

    records: Array
    gps: Array
    span: Array  # the GPS times of the window's start and end
    on_times: OnTimes = NO_LISTS

    def moved(self, indices: Array, gps: Array) -> Array:
        """Return the records that the events with these indices would have, had they arrived at `gps`."""
        return rotate_sky(self.records[indices], sidereal_angle(gps) - sidereal_angle(self.gps[indices]))


class TimeSlides(NamedTuple):
    """Records and GPS times of time-shifted events. Each row with each column is one draw of a pair.

    Row i is made from the first group's event i, and column j from the second group's `column_events[j]`.
    """

    rows: Array
    row_gps: Array
    columns: Array
    column_gps: Array
    column_events: Array
    weight: Array  # [row, column]; the weights of one pair of events add up to one on average
    flat_weight: Array  # the same if only the uniform proposals are used, and zero for the others' draws


class _Crossings:
    """The time of the sidereal day to which each event must be shifted to lie at a right ascension of zero.

    Its distribution is a mixture of von Mises densities, one for each component of the event's sky mixture.
    The day starts at the GPS time `origin`.
    """

    def __init__(self, events: Events, origin: float) -> None:
        table = SKY.table(events.records).astype(float)
        means, covariances = SKY.moments(table)
        x, y = means[..., 0], means[..., 1]
        ra = np.arctan2(y, x)
        east = np.stack([-np.sin(ra), np.cos(ra)], axis=-1)
        variance = np.einsum("eci,ecij,ecj->ec", east, covariances[..., :2, :2], east)
        weights = np.exp2(table[:, LOG2_WEIGHT] - table[:, LOG2_WEIGHT].max(axis=1, keepdims=True))
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self._angles = (sidereal_angle(events.gps)[:, None] - sidereal_angle(origin) - ra) % (2 * np.pi)
        self._concentrations = (x**2 + y**2) / (_WIDENING**2 * variance)

    def draw(self, indices: Array, rng: np.random.Generator, *, spread: bool) -> Array:
        """Draw a time of day, in seconds, for each event. Without `spread`, it is a component's centre."""
        below = np.cumsum(self._weights[indices], axis=1)[:, :-1]
        chosen = indices, np.sum(below < rng.random((len(indices), 1)), axis=1)
        angles = self._angles[chosen]
        if spread:
            angles = rng.vonmises(angles, self._concentrations[chosen]) % (2 * np.pi)
        return angles * _SECONDS_PER_RADIAN

    def density(self, indices: Array, seconds: Array) -> Array:
        """Return the density per second at the times `seconds` [row, event], for the events `indices`."""
        angles, total = (seconds % SIDEREAL_DAY / _SECONDS_PER_RADIAN).astype(np.float32), 0.0
        peaks = self._weights / (i0e(self._concentrations) * SIDEREAL_DAY)
        for component in np.flatnonzero(peaks[indices].any(axis=0)):
            peak, centre, concentration = (
                array[indices, component].astype(np.float32)
                for array in (peaks, self._angles, self._concentrations)
            )
            total += peak * np.exp(-2 * concentration * np.sin((angles - centre) / 2) ** 2)
        return np.broadcast_to(total, angles.shape)


class _Arrivals:
    """The distribution of each event's time: uniform over the times in its window that have its live set.

    An event at a time when the lists have no detector on may arrive anywhere in its window.
    """

    def __init__(self, events: Events) -> None:
        self._edges, sets = events.on_times.within(events.span)
        own, self._kinds = np.unique(events.on_times.at(events.gps), return_inverse=True)
        allowed = own[:, None] == sets
        allowed[(own == 0) | ~allowed.any(axis=1)] = True
        density = allowed / (allowed @ np.diff(self._edges))[:, None]
        self._below = np.pad(np.cumsum(density * np.diff(self._edges), axis=1), ((0, 0), (1, 0)))
        self._density = np.pad(density, ((0, 0), (1, 1)))  # It is zero before and after the window.

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw GPS times [draw, event], one from each of `count` equally likely stretches."""
        times = (np.arange(count)[:, None] + rng.random((count, self._kinds.size))) / count
        for kind, below in enumerate(self._below):
            times[:, self._kinds == kind] = np.interp(times[:, self._kinds == kind], below, self._edges)
        return times

    def density(self, indices: Array, gps: Array) -> Array:
        """Return the density per second at the times `gps` [..., event], for the events `indices`."""
        return self._density[self._kinds[indices], np.searchsorted(self._edges, gps, "right")]


def unrelated_density(
    delay: Array, first: Events, second: Events, column_events: Array, rng: np.random.Generator
) -> Array:
    """Return the density per second of the second event's time less the first's, at `delay` [row, column].

    For uniform arrivals within one window, it is half of Eq. (31) of the paper. With on-times it is an
    unbiased estimate: the mean, over draws of the first event's time, of the second's density a delay later.
    """
    if not any(events.on_times.is_known_in(events.span) for events in (first, second)):
        return window_overlap(first.span, second.span, delay) / (np.ptp(first.span) * np.ptp(second.span))
    times = _Arrivals(first).draw(max(_FEWEST_TIMES, _FEWEST_LOOKUPS // delay.size), rng)
    return _Arrivals(second).density(column_events, times[..., None] + delay).mean(axis=0)


def draw_time_slides(
    first: Events, second: Events, copies: int, rng: np.random.Generator
) -> Iterator[TimeSlides]:
    """Yield time slides in which each of the `first` events meets each of the `second` at `copies` delays.

    The draws come in up to two parts: those that leave the sky positions to chance, and those that match
    them.
    """
    origin = first.span[0]
    low, high = second.span[0] - first.span[1], second.span[1] - first.span[0]
    latest = high + SIDEREAL_DAY  # a first event is shifted by up to a day to bring its sky to zero
    all_first = np.arange(len(first.gps))
    waits = _Crossings(first, origin).draw(all_first, rng, spread=False)
    crossings = _Crossings(second, origin)

    def density_of(proposal: Proposal, delay: Array, crossing: Array) -> Array:
        if not proposal.matches_skies:
            return proposal.density(delay, low, high)
        return proposal.day_probability((delay + waits[:, None]) // SIDEREAL_DAY, low, latest) * crossing

    indices, chosen, levels = _stratified(len(second.gps), copies, rng)
    times = np.empty(indices.size)
    for number, proposal in enumerate(PROPOSALS):
        own = chosen == number
        times[own] = proposal.quantile(levels[own], low, latest if proposal.matches_skies else high)
    is_matched = np.array([proposal.matches_skies for proposal in PROPOSALS])[chosen]
    times[is_matched] -= times[is_matched] % SIDEREAL_DAY
    times[is_matched] += crossings.draw(indices[is_matched], rng, spread=True)

    for own, row_times in ((~is_matched, 0 * waits), (is_matched, waits)):
        if own.any():
            delay = times[own] - row_times[:, None]
            crossing = crossings.density(indices[own], delay + waits[:, None])
            densities = np.array(
                [copies * proposal.fraction * density_of(proposal, delay, crossing) for proposal in PROPOSALS]
            )
            target = unrelated_density(delay, first, second, indices[own], rng)
            yield TimeSlides(
                rows=first.moved(all_first, origin + row_times),
                row_gps=origin + row_times,
                columns=second.moved(indices[own], origin + times[own]),
                column_gps=origin + times[own],
                column_events=indices[own],
                weight=target / densities.sum(axis=0),
                flat_weight=_IS_FLAT[chosen[own]] * target / densities[_IS_FLAT].sum(axis=0),
            )


def _stratified(events: int, copies: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return each draw's event, its proposal, and its quantile within that proposal.

    The draws form a Latin hypercube over the copies and the events.
    """
    indices = np.tile(np.arange(events), (copies, 1))
    within = (rng.permuted(indices, axis=1) + rng.random(indices.shape)) / events
    levels = ((np.arange(copies)[:, None] + within) / copies).ravel()
    fractions = np.array([proposal.fraction for proposal in PROPOSALS])
    starts = np.cumsum(fractions) - fractions
    chosen = np.searchsorted(starts, levels, side="right") - 1
    return indices.ravel(), chosen, (levels - starts[chosen]) / fractions[chosen]
