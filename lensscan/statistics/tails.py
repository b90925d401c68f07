"""The probability that unlensed pairs reach a value of a statistic, from a weighted histogram of such pairs.

    false-positive probability  p = the mean of q over the catalog's M pairs
    expected count              n = M p
    false-alarm probability       = 1 - (1 - r) exp(r - n),  where r^2 is the sum of q^2

Here q is the probability that one particular pair of events reaches the value. The last line is the
probability that at least one pair does, if one pair has the probability r and many faint ones make up the
rest of n. For any independent pairs with the same n and r, it is right to second order in q, and never too
small.

The background's pairs have events in common, and a few events can make most of the loud ones. So the variance
of p comes from a jackknife that leaves out one group of events at a time.

Simulated lensed pairs extend the tail beyond the loudest background pairs. At a likelihood ratio L, Eq. (9)
of the paper, the density of unlensed pairs is that of lensed pairs divided by L. So

    p(x) = the mean over lensed pairs of 1 / L, with zero for those whose statistic is below x.

That holds only as far as L is calibrated and the simulated lenses are those of the model. So it is checked
against the background where both are precise, and any difference that the check cannot rule out is added to
its error. Farther out the background rests on a few pairs of look-alikes. Its values there are usually low,
with errors that are too small, so they can check nothing.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's fit is the set of Gaussian mixtures that
summarises its posterior samples. A store is a scan's saved output.
"""

import math
from enum import IntFlag
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv, ndtri

from lensscan.model.numerics import Array

CONFIDENCE = 0.9  # of upper limits
ZERO_COUNT_LIMIT = -math.log1p(
    -CONFIDENCE
)  # the upper limit on the mean of a Poisson count that came out zero
GROUPS = 32  # of events, for the jackknife; more would steady its variance, and enlarge each histogram
# A histogram's first rows sum the weights of the pairs that hold an event of each group. Three more sum the
# weights of all pairs, their squares, and q^2.
ALL, SQUARED_WEIGHTS, SQUARED_CHANCES = range(GROUPS, GROUPS + 3)
ROWS = GROUPS + 3
# These are the bins' lower edges, in dex. A value counts its whole bin as louder, which errs on the safe
# side.
EDGES = np.r_[-np.inf, np.arange(-2000, 3001) / 100, np.inf]
_SMALLEST = 1e-30  # the least upper limit, which float32 can still hold

# The remaining thresholds are choices, which trade the depth of a tail against its reliability.
FEWEST_DRAWS = 5  # with fewer effective draws above a value, their mean weight is taken as unknown
FEWEST_EVENTS = 6  # a tail that rests on fewer effective events, the number in three pairs, is marked
LEAST_CHECKED = 2.0  # log10 L; lower values rest on the tails of the events' fits, and are not compared
HANDOVER_ERROR = 0.25  # the background is used for as long as the two methods' ratio has this relative error
_LEVEL_STEP = 100  # bins between compared levels. At 1 dex, two levels rest on different lensed pairs.
DISAGREEMENT = 3.0  # the two methods disagree if they differ by this many sigma, and by _TOLERANCE
_TOLERANCE = 0.1 * np.log(10)  # 0.1 dex, about as well as B is calibrated (docs/evidence/calibration.md)


class Mark(IntFlag):
    """The caveats that a probability can carry. The values are stored."""

    FEW_EVENTS = 1  # it rests on the pairs of a few events
    LENSED_PAIRS = 2  # it comes from simulated lensed pairs
    METHODS_DISAGREE = 4  # those and the background differ by more than their noise
    UPPER_BOUND = 8  # only the expected count is known, which bounds the false-alarm probability


class Probabilities(NamedTuple):
    """Probabilities or expected counts, with their errors.

    Where `is_limit` is true the background does not reach so far. The value is then an upper limit, and its
    error is NaN.
    """

    value: Array
    error: Array  # one sigma
    is_limit: Array


class TailComparison(NamedTuple):
    """The background's tail over that from lensed pairs, where both are precise."""

    log_ratio: float  # the natural logarithm
    error: float  # one sigma
    disagree: bool  # if so, `log_ratio` is the most significant of the differences
    last: int  # the last bin in which the background is precise


class Tail(NamedTuple):
    """The survival function of one statistic for unlensed pairs, as arrays over EDGES.

    A store keeps each field under its name.
    """

    share: Array  # p, the fraction of pairs at or above the edge; 0 where the background does not reach
    error: Array  # one sigma
    limit: Array  # the upper limit on p, for where `share` is 0
    pair_chance: Array  # r^2 / n, which is the q of a typical loud pair
    marks: Array  # values of Mark

    def false_positive(self, values: ArrayLike) -> Probabilities:
        """Return the probability that one unlensed pair reaches each value. A NaN gives NaN."""
        values = np.asarray(values, float)
        bins, known = bin_of(values), ~np.isnan(values)
        is_limit = known & (self.share[bins] == 0)
        return Probabilities(
            np.where(is_limit, self.limit[bins], np.where(known, self.share[bins], np.nan)),
            np.where(known & ~is_limit, self.error[bins], np.nan),
            is_limit,
        )

    def expected_count(self, values: ArrayLike, catalog_pairs: int) -> Probabilities:
        """Return how many of `catalog_pairs` unlensed pairs are expected to reach each value."""
        value, error, is_limit = self.false_positive(values)
        return Probabilities(catalog_pairs * value, catalog_pairs * error, is_limit)

    def false_alarm(self, values: ArrayLike, catalog_pairs: int) -> Probabilities:
        """Return the probability that at least one of `catalog_pairs` unlensed pairs reaches each value."""
        count, error, is_limit = self.expected_count(values, catalog_pairs)
        # A limit must hold even if one pair has the whole count.
        pair_chance = np.where(is_limit, 1.0, self.pair_chance[bin_of(np.asarray(values, float))])
        low, middle, high = (
            at_least_one(each, pair_chance) for each in (count - error, count, count + error)
        )
        return Probabilities(middle, (high - low) / 2, is_limit)


def at_least_one(count: Array, pair_chance: Array) -> Array:
    """Return the probability of at least one loud pair, from the expected count n and from r^2 / n.

    If `pair_chance` is one, the result is the count itself, capped at one.
    """
    count = np.maximum(count, 0)
    single = np.minimum(np.sqrt(np.minimum(pair_chance, count) * count), 1)
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-single) + (single - count))


def sigma_of(probability: Array) -> Array:
    """Return the one-sided significance of a probability: 5 for 2.9e-7, and 0 from one half upwards."""
    return np.abs(ndtri(np.minimum(probability, 0.5)))


def bin_of(values: Array) -> Array:
    """Return the index of each value's bin. NaN and -inf are in the first bin, and +inf is in the last."""
    return np.searchsorted(EDGES, np.fmax(values, -np.inf), side="right") - 1


def histogram(values: Array, weights: Array, first: Array, second: Array, copies: int) -> Array:
    """Return the sums [row, bin] of weighted draws of background pairs.

    All four arrays are over the draws. `first` and `second` are the indices of a draw's events, and each pair
    of events has `copies` draws. The first bin holds totals over all draws, loud or not. This function fills
    in its squared weights, and `pair_totals` gives the rest of it.
    """
    loud, all_squares = np.flatnonzero((values >= EDGES[1]) & (weights > 0)), np.sum(weights**2)
    bins, weights, first, second = bin_of(values[loud]), weights[loud], first[loud], second[loud]
    sums = _by_group(bins, weights, first, second)
    sums[SQUARED_WEIGHTS] = np.bincount(bins, weights**2, EDGES.size)
    sums[SQUARED_WEIGHTS, 0] = all_squares
    if copies > 1 and loud.size:
        # The products of a pair's different draws estimate q^2. Each is entered in the fainter draw's bin.
        order = np.lexsort((-bins, second, first))
        bins, weights, first, second = bins[order], weights[order], first[order], second[order]
        is_start = np.r_[True, (np.diff(first) != 0) | (np.diff(second) != 0)]
        before = np.cumsum(weights) - weights
        louder = before - np.maximum.accumulate(np.where(is_start, before, 0))
        sums[SQUARED_CHANCES] = np.bincount(bins, 2 * weights * louder, EDGES.size) * copies / (copies - 1)
    return sums


def pair_totals(first: Array, second: Array) -> Array:
    """Return a histogram [row, bin] whose first bin counts these pairs of events. The rest is zero."""
    return _by_group(np.zeros(first.size, int), np.ones(first.size), first, second)


def scaled(sums: Array, factor: float) -> Array:
    """Return the histograms [..., row, bin] with each pair of events counted `factor` times."""
    return sums * np.where(np.arange(ROWS) == SQUARED_WEIGHTS, factor**2, factor)[:, None]


def _by_group(bins: Array, weights: Array, first: Array, second: Array) -> Array:
    """Return a histogram [row, bin] of the weights, with only the rows of the groups and ALL filled."""
    first, second = first % GROUPS, second % GROUPS
    cells = np.r_[first, second, np.full(bins.size, ALL)] * EDGES.size + np.tile(bins, 3)
    terms = np.r_[weights, weights * (first != second), weights]
    return np.bincount(cells, terms, ROWS * EDGES.size).reshape(ROWS, -1).astype(float)


def at_or_above(sums: Array) -> Array:
    """Return the sum of each bin and all higher ones, along the last axis."""
    return np.cumsum(sums[..., ::-1], axis=-1)[..., ::-1]


def tail_of(sums: Array, *, any_delay: bool = False) -> Tail:
    """Return the survival function from `sums` [row, bin], the sum of histograms and their `pair_totals`.

    Set `any_delay` for a statistic that can be loud at any delay. A peak that the draws missed may then lie
    among the heaviest of them, and the upper limit allows for that.
    """
    louder = at_or_above(sums)
    louder[:, 0] = sums[:, 0]
    touching, total = louder[:GROUPS][louder[:GROUPS, 0] > 0], louder[ALL]
    share, squares = np.minimum(total / total[0], 1), louder[SQUARED_WEIGHTS] / total[0] ** 2
    variance = counting = squares * (1 - share)
    left = total - touching
    if (left[:, 0] > 1e-9 * total[0]).all():  # with only two events, leaving one out leaves no pair
        jackknife = (len(left) - 1) * np.var(left / left[:, :1], axis=0)
        # A pair is left out with each of its two events, so the jackknife holds the counting noise twice.
        variance = np.maximum(jackknife - counting, counting)
    with np.errstate(invalid="ignore", divide="ignore"):
        pair_chance = np.fmax(louder[SQUARED_CHANCES] / total, share)
        events = touching.sum(axis=0) ** 2 / np.sum(touching**2, axis=0)
    marks = np.where((events < FEWEST_EVENTS) & (share < 1), Mark.FEW_EVENTS, 0).astype(np.uint8)
    tail = Tail(share, np.sqrt(variance), np.ones(EDGES.size), pair_chance, marks)
    return within_reach(tail, squares, least_weight=squares[0] if any_delay else 0.0)


def within_reach(tail: Tail, squares: Array, least_weight: float = 0.0) -> Tail:
    """Return the tail with an upper limit in place of the values that lie beyond the reach of its draws.

    `squares` is the sum of the draws' squared weights at or above each edge. The very loudest draws may weigh
    far less than a typical draw that was missed. So the limit assumes draws of the mean weight at the last
    edge that still has several effective draws, or of `least_weight` if that is more.
    """
    seen = np.flatnonzero(squares > 0)
    if not seen.size:
        return tail._replace(limit=np.ones(EDGES.size))
    several = seen[tail.share[seen] ** 2 >= FEWEST_DRAWS * squares[seen]]
    last = several[-1] if several.size else seen[0]
    weight = max(squares[last] / tail.share[last], least_weight)
    beyond = np.arange(EDGES.size) > last
    share = np.where(beyond & (tail.share < weight / 2), 0, tail.share)
    error = np.where(beyond, np.maximum(tail.error, np.sqrt(share * weight)), tail.error)
    return tail._replace(
        share=share, error=error, limit=np.full(EDGES.size, min(ZERO_COUNT_LIMIT * weight, 1))
    )


def lensing_probability(log10_odds: ArrayLike) -> Array:
    """Return odds / (1 + odds), given log10 of the odds.

    Infinite odds give NaN, because they say that one event must be lensed, whatever its partner is.
    """
    log10_odds = np.asarray(log10_odds, float)
    with np.errstate(over="ignore"):
        return np.where(log10_odds == np.inf, np.nan, 1 / (1 + 10**-log10_odds))


def lensed_tail(values: Array, offset: float, weights: Array, sources: Array) -> Tail:
    """Return the survival function of unlensed pairs that simulated lensed pairs imply.

    Each lensed pair has the statistic `values`, and its log10 L is `values` + `offset`. `sources` labels each
    pair's source, because the pairs of one source are not independent.
    """
    bins, count = bin_of(values), values.size
    terms = (
        np.where(bins > 0, weights * 10.0 ** -(np.fmax(values.astype(float), EDGES[1]) + offset), 0) / count
    )
    share = at_or_above(np.bincount(bins, terms, EDGES.size))
    squares = np.zeros(EDGES.size)
    for source in np.unique(sources):
        own = sources == source
        squares += at_or_above(np.bincount(bins[own], terms[own], EDGES.size)) ** 2
    marks = np.full(EDGES.size, Mark.LENSED_PAIRS, np.uint8)
    tail = within_reach(Tail(share, np.sqrt(squares), np.ones(EDGES.size), share, marks), squares)

    # Beyond the loudest lensed pairs, 1 / L is at most its value at the edge. An infinite L says only that
    # the model lacks the event, and gains nothing from this.
    unit, louder = weights.max(), at_or_above(np.bincount(bins, weights, EDGES.size))
    lensed_limit = gammaincinv(louder / unit + 1, CONFIDENCE) * unit / count
    bound = np.r_[1, lensed_limit[1:-1] * 10 ** -(EDGES[1:-1] + offset), 1]
    return tail._replace(limit=np.maximum(np.minimum(tail.limit, bound), _SMALLEST))


def compare_tails(
    resampled: Tail, lensed: Tail, offset: float, scale_error: float = 0.0
) -> TailComparison | None:
    """Compare the background's tail `resampled` with that from lensed pairs. Noisy ones give None.

    `offset` turns the statistic into log10 L. `scale_error` is the relative error of a factor that all of
    `lensed` has in common.
    """
    both = (EDGES + offset >= LEAST_CHECKED) & (resampled.marks & Mark.FEW_EVENTS == 0)
    for tail in (resampled, lensed):
        both &= tail.share**2 > FEWEST_DRAWS * tail.error**2
    checked = np.flatnonzero(both)
    if not checked.size:
        return None
    own, other = (tail.error[checked] / tail.share[checked] for tail in (resampled, lensed))
    noise = np.hypot(own, other)
    # The range ends where the noise first rises too far. A later dip is a value that came out too precise.
    is_precise, best = np.r_[noise <= max(HANDOVER_ERROR, noise.min()), False], noise.argmin()
    last = best + is_precise[best:].argmin() - 1
    levels = np.arange(is_precise.argmax(), last + 1, _LEVEL_STEP)
    log_ratios = np.log(resampled.share[checked[levels]] / lensed.share[checked[levels]])

    # The levels are tested in their mean, and one by one. The background's errors at all levels come from the
    # same events, so they add linearly.
    weights = np.vstack([noise[levels] ** -2 / np.sum(noise[levels] ** -2), np.eye(levels.size)])
    differences = weights @ log_ratios
    errors = np.sqrt((weights @ own[levels]) ** 2 + weights**2 @ other[levels] ** 2 + scale_error**2)
    excess = np.abs(differences) - np.maximum(DISAGREEMENT * errors, _TOLERANCE)
    disagree = bool(excess.max() > 0)
    chosen = excess.argmax() if disagree else 0
    return TailComparison(float(differences[chosen]), float(errors[chosen]), disagree, int(checked[last]))


def joined(resampled: Tail, lensed: Tail, comparison: TailComparison | None) -> Tail:
    """Return the background's tail `resampled`, continued by that from lensed pairs if it was checked."""
    if comparison is None:
        return resampled
    systematic, factor, marks = max(abs(comparison.log_ratio), comparison.error), 1.0, lensed.marks
    if comparison.disagree:
        # To be safe, the lensed pairs' values may be raised to the background's, but are never lowered.
        factor, marks = math.exp(max(comparison.log_ratio, 0)), marks | np.uint8(Mark.METHODS_DISAGREE)

    share = factor * lensed.share
    error = np.hypot(factor * lensed.error, systematic * share)
    deep = Tail(share, error, np.minimum(factor * lensed.limit, 1), share, marks)
    is_deep = np.arange(EDGES.size) > comparison.last
    tail = Tail(*(np.where(is_deep, far, near) for far, near in zip(deep, resampled, strict=True)))
    return tail._replace(share=np.maximum.accumulate(tail.share[::-1])[::-1])
