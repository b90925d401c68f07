"""The posterior of the lensing rate, and each pair's probability of being lensed given the whole catalog.

    likelihood = exp(-u - m) x sum over divisions of the catalog of
                 product over single events of (u + noise) x product over systems of (m s_k k! L)

Sources that are seen once arrive as a Poisson process with the expected number u. Lensed systems that are
seen k = 2, 3 or 4 times do so with the expected number m s_k, where the fractions s_k add up to one. A
division assigns every event to one source. L is a system's likelihood ratio of one source against k unrelated
ones, and an event's noise = (sum of p_astro) (1 - p_astro) / p_astro.

The derivative of ln likelihood with respect to ln m is the mean number of systems less m, and that is
integrated over ln m. At each m, u and the s_k take their best values.

The median, the lower bound and the pairs' probabilities take Jeffreys' prior. Upper bounds take a flat one,
for which a Poisson count's are the classical ones: 2.30 at 90% for no count, where Jeffreys' gives 1.35.

Among thousands of events most lensed pairs are too weak to stand out. The likelihood takes their fraction
from the sum of L over the weak pairs, so an error that all L have in common biases the rate, and more
events do not cure that. The rate's posterior is therefore averaged over such a factor. The catalog may not
choose it: a wrongly normalised L makes no likelihood, and a larger one would always seem to fit better.

The sum over divisions is exact within clusters of up to six events, which are grown along the strongest
pairs. Pairs between clusters compete for their events by belief propagation, which is exact where they form
no loop. The weakest pairs enter to first order.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from lensscan.model.numerics import LN_10, Array, cumulative_integral
from lensscan.statistics.groups import Group, partitions

SIZES = np.array([2, 3, 4])  # the numbers of events in a lensed system
HIGHEST_RATE = 0.5  # lensed pairs for each event, if every event has a partner
PRIOR_POWER = -0.5  # Jeffreys' prior for the mean of a Poisson count
# The error in dex that all L have in common. It adds in quadrature 0.07, by which alpha^2 / beta differs
# between two rules for detection, and 0.05, to which the calibration of L is known
# (docs/evidence/calibration.md).
COMMON_ERROR = 0.09
PRIOR = (
    "Jeffreys: density proportional to 1 / sqrt(pairs_per_event), up to 0.5; flat for the upper bounds; all "
    f"Bayes factors may be off by a common {COMMON_ERROR} dex"
)
# An excess is significant if the best rate is this many times as likely as none. Without lensing, a
# likelihood ratio exceeds x with a probability under about 1 / x, and 0.00135 is that of three sigma.
SIGNIFICANT_RATIO = 1 / 0.00135
# These pseudo-counts of systems of each size are the prior on s_k. Their proportions are about those behind
# galaxy lenses in O4. Their sum of ten is a choice of how soon the catalog's own systems take over.
PRIOR_SYSTEMS = np.array([8.5, 1.3, 0.2])
_ORDERS = np.array([math.factorial(size) for size in SIZES])
_IMPOSSIBLE = -1e4  # ln L of a pair that is not listed; -inf would turn matrix products into NaN

# The remaining values are choices, which trade accuracy against time.
LARGEST_CLUSTER = 6  # events, which have 196 divisions
# Whatever the rate, a pair's odds are at most L / (number of events). Pairs for which that exceeds the first
# value may join a cluster. Those below the second enter only to first order.
CLUSTERED_ODDS = 1e-2
PROPAGATED_ODDS = 1e-3
_FEWEST_SYSTEMS = 1e-7  # the lowest m; a catalog without lensed pairs has 0.03% of its posterior below it
_STEP = 0.5  # in ln m; a pair's probability rises from 0 to 1 over a width of about 4
_NEGLIGIBLE = 20.0  # the steps in m end once ln of the posterior has fallen this far below its peak
_FINE_NODES = 8192  # of the grid on which the posterior is returned
_FACTORS = 32  # equally likely values of the common factor of all L, over which the posterior is averaged
_TOLERANCE, _MOST_STEPS = 1e-4, 100  # of belief propagation at one m


class Links(NamedTuple):
    """A catalog's pairs, with their likelihood ratios L of one source against two."""

    first: Array  # [pair]: the index of one event
    second: Array  # [pair]: the index of the pair's other event, which is the larger
    log_ratio: Array  # [pair]: ln L
    unlisted: Array  # [event]: the sum of L x the partner's p_astro, over its pairs that are not listed
    p_astro: Array  # [event]
    log_single: Array  # [event]: ln of its density as a lensed image over that as an unrelated event

    def without(self, dropped: Array) -> "Links":
        """Return the links with the pairs of the mask `dropped` moved into the sums of `unlisted`."""
        first, second, ratio = self.first[dropped], self.second[dropped], np.exp(self.log_ratio[dropped])
        unlisted = self.unlisted.copy()
        for own, partner in ((first, second), (second, first)):
            unlisted += np.bincount(own, ratio * self.p_astro[partner], unlisted.size)
        return self._only(~dropped)._replace(unlisted=unlisted)

    def _only(self, kept: Array) -> "Links":
        """Return the links with only the pairs of the mask `kept`. The others are forgotten."""
        return self._replace(first=self.first[kept], second=self.second[kept], log_ratio=self.log_ratio[kept])


class Beliefs(NamedTuple):
    """Posterior means over the divisions of a catalog, at one lensing rate."""

    systems: Array  # the number of systems of each of SIZES
    alone: Array  # each event's probability of having no partner
    together: Array  # the probability of a common source, for each of `Divisions.pairs`


class _Layout(NamedTuple):
    """The subsets of a cluster that could be one source, by rising size, and the divisions made of them."""

    subsets: list[Group]
    sizes: Array
    divisions: Array  # [division, subset] 1 where the subset is one of its parts
    holds_pair: Array  # [subset, pair]


@cache
def _layout(size: int) -> _Layout:
    """Return the subsets and divisions of a cluster of `size` events."""
    subsets = [
        each for count in range(1, SIZES[-1] + 1) for each in itertools.combinations(range(size), count)
    ]
    divisions = [parts for parts in partitions(tuple(range(size))) if max(map(len, parts)) <= SIZES[-1]]
    pairs = list(itertools.combinations(range(size), 2))
    return _Layout(
        subsets,
        np.array([len(subset) for subset in subsets]),
        np.array([[subset in parts for subset in subsets] for parts in divisions], float),
        np.array([[set(pair) <= set(subset) for pair in pairs] for subset in subsets], float),
    )


def system_ratios(log_pair_ratios: Array, log_single: Array) -> Array:
    """Estimate ln L [cluster, subset] for each subset of up to four events, from the ratios of its pairs.

    `log_pair_ratios` is [cluster, event, event], and `log_single` is [cluster, event], as in `Links`. The
    subsets are in order of size, and then in that of `itertools.combinations`.

    A scan computes only pairs. So two parts of a system are taken to match as well as the geometric mean of
    the pairs between them, and the system is assembled in the order that gives the largest L. Each event's
    own factor for being a lensed image counts only once.
    """
    match = log_pair_ratios - log_single[:, :, None] - log_single[:, None, :]
    matches: dict[Group, Array] = {}
    for subset in _layout(log_single.shape[1]).subsets:
        joins = [
            matches[a] + matches[b] + match[:, a][:, :, b].mean(axis=(1, 2))
            for a, b in (parts for parts in partitions(subset) if len(parts) == 2)
        ]
        matches[subset] = np.max(joins, axis=0) if joins else np.zeros(len(match))
    return np.transpose([value + log_single[:, subset].sum(axis=1) for subset, value in matches.items()])


def _cluster_labels(links: Links) -> Array:
    """Return a cluster's label for each event, by joining the strongest pairs first (Kruskal's algorithm).

    A pair is passed over if it would make a cluster larger than LARGEST_CLUSTER.
    """
    odds = links.log_ratio + np.log(links.p_astro[links.first] * links.p_astro[links.second])
    odds -= math.log(links.p_astro.sum())
    strong = np.flatnonzero(odds > math.log(CLUSTERED_ODDS))
    strong = strong[np.lexsort((links.second[strong], links.first[strong], -odds[strong]))]
    labels = list(range(links.p_astro.size))
    members: dict[int, list[int]] = {}
    for first, second in zip(links.first[strong].tolist(), links.second[strong].tolist(), strict=True):
        kept, ended = labels[first], labels[second]
        joined = members.get(kept, [kept]) + members.get(ended, [ended])
        if kept != ended and len(joined) <= LARGEST_CLUSTER:
            members[kept] = joined
            for event in joined:
                labels[event] = kept
    return np.array(labels)


class Divisions:
    """The sum over the ways to divide a catalog into sources, which is solved by repeated calls of `step`.

    `pairs` [first or second event, pair] lists the pairs whose probabilities it follows.
    """

    def __init__(self, links: Links) -> None:
        labels = _cluster_labels(links)
        is_inside = labels[links.first] == labels[links.second]
        inside, between = links._only(is_inside), links._only(~is_inside)
        self._between = between.without(between.log_ratio < math.log(PROPAGATED_ODDS * links.p_astro.sum()))
        self._ends = np.array([self._between.first, self._between.second])
        self._ratios = np.exp(np.minimum(self._between.log_ratio, 200))

        self._clusters, pairs = [], [self._ends]
        sizes, by_cluster = np.bincount(labels)[labels], np.argsort(labels, kind="stable")
        for size in np.unique(sizes[sizes > 1]).tolist():
            members = by_cluster[sizes[by_cluster] == size].reshape(-1, size)
            self._clusters.append(
                (members, system_ratios(_square(inside, members), links.log_single[members]))
            )
            pairs.append(np.array([members[:, end].ravel() for end in np.triu_indices(size, 1)]))
        self.pairs = np.hstack(pairs)
        # A slope is the derivative of ln(sum) with respect to an event's weight as a single source. A message
        # is the same for one end of a pair between clusters, with that pair left out of the sum.
        self._slopes = links.p_astro / links.p_astro.sum()
        self._messages = self._slopes[self._ends]

    def step(self, alone: Array, weights: Array) -> Beliefs:
        """Take one step of belief propagation, and return the new beliefs.

        `alone` [event] is each event's weight as a single source, u + noise. `weights` holds m s_k k! for
        each of SIZES.
        """
        links = self._between
        incoming = weights[0] * self._ratios * self._messages[::-1]
        outside = weights[0] * links.unlisted * self._slopes.sum() / links.p_astro.sum()
        outside += np.bincount(self._ends.ravel(), incoming.ravel(), alone.size)
        single = alone + outside
        slopes, systems, together = 1 / single, np.zeros(SIZES.size), []
        for members, log_ratios in self._clusters:
            size = members.shape[1]
            layout = _layout(size)
            log_weights = log_ratios + np.log(np.r_[1, weights])[layout.sizes - 1]
            log_weights[:, :size] = np.log(single[members])
            divisions = log_weights @ layout.divisions.T
            divisions = np.exp(divisions - divisions.max(axis=1, keepdims=True))
            chances = divisions @ layout.divisions / divisions.sum(axis=1, keepdims=True)
            slopes[members] *= chances[:, :size]
            systems += chances.sum(axis=0) @ (layout.sizes[:, None] == SIZES)
            together.append((chances @ layout.holds_pair).ravel())
        systems[0] += slopes @ outside / 2
        paired = incoming * slopes[self._ends]
        messages = np.minimum(slopes[self._ends] / np.maximum(1 - paired, 1e-15), 1 / alone[self._ends])
        # The messages move half way, because whole steps oscillate between an event's rival partners.
        self._slopes, self._messages = slopes, np.sqrt(np.maximum(self._messages, 1e-100) * messages)
        return Beliefs(systems, slopes * alone, np.concatenate([paired.mean(axis=0), *together]))


def _square(links: Links, members: Array) -> Array:
    """Return ln L [cluster, event, event] of the pairs within the clusters `members` [cluster, event]."""
    index = np.full(links.p_astro.size, -1)
    index[members.ravel()] = np.arange(members.size)
    own = index[links.first] >= 0
    (cluster, row), (_, column) = (np.divmod(index[end[own]], members.shape[1]) for end in links[:2])
    square = np.full((*members.shape, members.shape[1]), _IMPOSSIBLE)
    square[cluster, row, column] = square[cluster, column, row] = links.log_ratio[own]
    return square


class PairProbabilities(NamedTuple):
    """Each pair's posterior probability of a common source, given the whole catalog."""

    keys: Array  # sorted values of first x (number of events) + second, for the pairs that could matter
    values: Array  # the probabilities of those pairs
    reach: Array  # [event]: any other pair's probability is L times this factor for each of its two events

    def of(self, first: Array, second: Array, log10_ratio: Array) -> Array:
        """Return the probabilities of the pairs of events with these indices and these values of log10 L.

        The result is NaN where L is infinite or missing.
        """
        keys = np.minimum(first, second).astype(np.int64) * self.reach.size + np.maximum(first, second)
        index = np.searchsorted(self.keys, keys)
        weak = 10.0 ** np.minimum(log10_ratio, 30, dtype=float) * self.reach[first] * self.reach[second]
        values = np.where(np.r_[self.keys, -1][index] == keys, np.r_[self.values, 0][index], weak)
        return np.where(log10_ratio < np.inf, np.minimum(values, 1), np.nan)


class RatePosterior(NamedTuple):
    """The posterior of the number of lensed systems for each event, and the probabilities of the pairs."""

    events: float  # the sum of p_astro
    rates: Array  # m / events, evenly spaced in the logarithm
    density: Array  # per unit of ln rate
    pairs: PairProbabilities
    log_best_ratio: float  # ln of the highest likelihood over that at the lowest rate

    @property
    def significant(self) -> bool:
        """Whether the catalog holds more good pairs than chance explains."""
        return self.log_best_ratio > math.log(SIGNIFICANT_RATIO)

    @property
    def likelihood(self) -> Array:
        """The likelihood of each of `rates`, over the highest."""
        likelihood = self.density / self.rates ** (PRIOR_POWER + 1)
        return likelihood / likelihood.max()

    @property
    def interval(self) -> tuple[float, float]:
        """The two ends of the 90% interval."""
        return self.quantile(0.05), self.limit(0.95)

    def limit(self, level: float) -> float:
        """Return the upper limit under a flat prior, which exceeds the truth for `level` of catalogs."""
        flat = self.likelihood * self.rates
        return self._replace(density=flat / np.trapezoid(flat, np.log(self.rates))).quantile(level)

    def quantile(self, level: float) -> float:
        """Return the rate below which a fraction `level` of the posterior lies."""
        log_rates = np.log(self.rates)
        return math.exp(np.interp(level, cumulative_integral(self.density, log_rates), log_rates))


def rate_posterior(links: Links, others: int = 0) -> RatePosterior:
    """Return the posterior of the lensing rate under Jeffreys' prior. Each p_astro must exceed zero.

    The catalog holds so many `others` besides the events of `links`, which are real and have no partner.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and not needed to rank a large store
    from scipy.special import log_softmax, logsumexp, ndtri

    events, divisions = float(links.p_astro.sum()) + others, Divisions(links)
    noise, highest = events * (1 / links.p_astro - 1), math.log(HIGHEST_RATE * events)
    beliefs = Beliefs(np.zeros(SIZES.size), np.ones(noise.size), np.zeros(divisions.pairs.shape[1]))
    nodes, counts, together, squared_reach = [], [], [], []
    # A factor on every L acts as the same factor on m in the sum over divisions, so one set of nodes serves.
    shifts = LN_10 * COMMON_ERROR * ndtri((np.arange(_FACTORS) + 0.5) / _FACTORS)
    for node in np.arange(math.log(_FEWEST_SYSTEMS), highest + shifts[-1] + _STEP, _STEP):
        for _ in range(_MOST_STEPS):
            size_fractions = (PRIOR_SYSTEMS + beliefs.systems) / (PRIOR_SYSTEMS + beliefs.systems).sum()
            alone = links.p_astro @ beliefs.alone + others + 0.5 + noise  # the half keeps u above zero
            weights = math.exp(node) * size_fractions * _ORDERS
            before, beliefs = beliefs, divisions.step(alone, weights)
            if _change(before, beliefs) < _TOLERANCE:
                break
        nodes.append(node)
        counts.append(beliefs.systems.sum())
        together.append(beliefs.together.astype(np.float32))
        squared_reach.append((weights[0] * (beliefs.alone / alone) ** 2).astype(np.float32))
        rough = cumulative_integral(np.array(counts), np.array(nodes))
        rough += _log_prior_less_count(np.array(nodes) - shifts[-1])
        if rough[-1] < rough.max() - _NEGLIGIBLE and math.exp(node - shifts[-1]) > 2 * counts[-1]:
            break

    fine = np.linspace(nodes[0], min(nodes[-1] - shifts[-1], highest), _FINE_NODES)
    log_sum, log_rest = CubicSpline(nodes, counts).antiderivative(), _log_prior_less_count(fine)
    log_density = logsumexp(log_softmax(log_sum(fine + shifts[:, None]) + log_rest, axis=1), axis=0)
    density = np.exp(log_density)
    density /= np.trapezoid(density, fine)
    # These are the nodes' weights in a mean over the posterior, with linear interpolation between them. Like
    # their odds, the pairs' probabilities take L as it is.
    parts = np.maximum(1 - np.abs(fine - np.array(nodes)[:, None]) / _STEP, 0)
    parts = parts @ np.exp(log_softmax(log_sum(fine) + log_rest))
    keys = divisions.pairs[0].astype(np.int64) * noise.size + divisions.pairs[1]
    order = np.argsort(keys)
    values, squares = (
        sum(part * row for part, row in zip(parts, rows, strict=True)) for rows in (together, squared_reach)
    )
    pairs = PairProbabilities(keys[order], np.asarray(values)[order], np.sqrt(squares))
    log_likelihood = log_density - (PRIOR_POWER + 1) * fine
    best = log_likelihood.max() - log_likelihood[0]
    return RatePosterior(events, np.exp(fine) / events, density, pairs, float(best))


def _log_prior_less_count(log_count: Array) -> Array:
    """Return ln of the prior per unit of ln m times the Poisson factor exp(-m), given ln m."""
    return (PRIOR_POWER + 1) * log_count - np.exp(log_count)


def _change(before: Beliefs, after: Beliefs) -> float:
    """Return the largest change in any event's or pair's probability between two steps."""
    return max(np.abs(old - new).max(initial=0) for old, new in zip(before[1:], after[1:], strict=True))
