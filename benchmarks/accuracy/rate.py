"""Check that the rate's intervals cover the truth, and that `catalog_probability` is calibrated.

    python -m benchmarks.accuracy.rate pool pool.zarr

Noise triggers are unlensed events of the pool, mostly faint ones. Each event also gets a search statistic,
and p_astro is the exact chance of a signal given that statistic and the SNR.
"""

import itertools
import math
import sys

import numpy as np
from scipy import stats

from benchmarks.accuracy.pool import EventPool, pool_parser
from harness.checks import binomial_error, check_close, check_range, failures
from lensscan.model.detectors.times import window_spans
from lensscan.model.numerics import LN_10
from lensscan.results.rate import LEAST_RATIO, log10_ratio_offset, log_single_ratios, systems_per_pair
from lensscan.results.scan import Scan
from lensscan.statistics.rate import COMMON_ERROR, HIGHEST_RATE, SIGNIFICANT_RATIO, Links, rate_posterior
from lensscan.statistics.time_slides import SIDEREAL_DAY

# What docs/evidence/significance.md states.
LIMITS = {25: 2.4, 100: 2.6, 400: 3.6, 1500: 4.3}  # the median limit times the number of unlensed events

MEANS = (0.5, 1.5, 5.0)  # expected numbers of lensed pairs
BINS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.01)
NOISE_SNR_SCALE = 2.0  # the ratio of noise triggers to signals falls by e over this range of SNR
SEPARATION = 1.5  # of the signals' search statistic from the noise's, in standard deviations


class RatePool(EventPool):
    """A pool with all its pairs' likelihood ratios, so that any catalog from it gives a rate at once."""

    def __init__(self, arguments):
        super().__init__(arguments)
        upper = self.store.read("log10_coherence") + self.store.read("log10_delay_prior")
        upper[np.tril_indices(len(upper))] = np.nan
        self.log10_ratio = np.fmax(upper, upper.T) + log10_ratio_offset(self.store)
        self.scan, self.gps = Scan(self.store), self.store.read("gps")
        self.log_single = log_single_ratios(self.store)
        self.mean_images = np.mean([len(events) for events in self.systems])

    def at_rate(self, rate, size):
        """Return Poisson numbers of systems and single events, with about `size` events in all."""
        singles = max(size * (1 - rate * self.mean_images), 0)
        return self.draw_catalog(self.rng.poisson(singles), self.rng.poisson(rate * size))

    def new_times(self):
        """Return the events' times, with the single ones moved by whole sidereal days within the windows.

        That leaves their skies and antenna patterns as they are, and so their coherence ratios.
        """
        gps, moving = self.gps.copy(), self.singles
        spans = window_spans(self.scan.windows)
        days = int(np.ptp(spans) / SIDEREAL_DAY) + 1
        while moving.size:
            gps[moving] = self.gps[moving] + SIDEREAL_DAY * self.rng.integers(-days, days + 1, moving.size)
            inside = (spans[:, 0] < gps[moving, None]) & (gps[moving, None] < spans[:, 1])
            moving = moving[~inside.any(axis=1)]
        return gps

    def with_noise(self, signals, count):
        """Return the signals followed by about `count` noise triggers, and the p_astro of each."""
        snr, spare = self.truth["observed_snr"].to_numpy(), np.setdiff1d(self.singles, signals)
        tilt = np.exp(-snr / NOISE_SNR_SCALE)
        kept = np.minimum(count * tilt / tilt[spare].sum(), 1)
        events = np.r_[signals, spare[self.rng.random(spare.size) < kept[spare]]]
        statistic = self.rng.normal(SEPARATION * (np.arange(events.size) < signals.size))
        noise = spare.size * kept[events] * stats.norm.pdf(statistic)
        return events, 1 / (1 + noise / (signals.size * stats.norm.pdf(statistic - SEPARATION)))

    def pairs(self, events):
        """Return the pairs with finite odds: two indices into `events`, and log10 of the likelihood ratio."""
        square = self.log10_ratio[np.ix_(events, events)]
        first, second = np.nonzero(np.triu(np.isfinite(square)))
        return first, second, square[first, second].astype(float)

    def posterior(self, events, p_astro=None, gps=None):
        """Return the posterior of the rate for a catalog of these events, which `gps` may give new times."""
        first, second, log10_ratio = self.pairs(events)
        if gps is not None:
            density, before = self.scan.model.delays.log10_density, self.gps[events]
            log10_ratio += density(gps[first] - gps[second]) - density(before[first] - before[second])
        p_astro = np.ones(events.size) if p_astro is None else p_astro
        links = Links(first, second, LN_10 * log10_ratio, 0 * p_astro, p_astro, self.log_single[events])
        return rate_posterior(links.without(log10_ratio <= np.log10(LEAST_RATIO)))


def check_systems(pool):
    """Check the model's mean number of pairs in a lensed system against the pool's."""
    sizes = np.array([len(events) for events in pool.systems])
    counts = np.bincount(sizes, minlength=5)[2:]
    print(f"The pool has {pool.singles.size} single events, and {counts} doubles, triples and quads.")
    pairs, predicted = sizes * (sizes - 1) / 2, 1 / systems_per_pair(pool.scan)
    # A small pool may lack the rare quads. Doubles and triples alone give the least variance at that mean.
    variance = max(pairs.var(), (predicted - 1) * (3 - predicted))
    check_close("the pairs in each system", pairs.mean(), np.sqrt(variance / pairs.size), predicted)


def check_weak_pairs(pool):
    """Check the fraction of lensed pairs that are weak against the sum of L over weak unrelated ones."""
    highest = np.log10(pool.singles.size**2 / 250)  # some tens of unrelated pairs lie in the decade below
    lensed = np.concatenate([pool.pairs(events)[2] for events in pool.systems])
    counted, unrelated = np.mean(lensed < highest), pool.pairs(pool.singles)[2]
    terms = 10 ** unrelated[unrelated < highest] / math.comb(pool.singles.size, 2)
    print(f"Under log10 L = {highest:.1f} lie {counted:.3f} of the lensed pairs; L implies {terms.sum():.3f}")
    errors = binomial_error(counted, len(pool.systems)) / counted, np.linalg.norm(terms) / terms.sum()
    offset, error = np.log10(terms.sum() / counted), np.hypot(*errors) / LN_10
    check_close(f"the common offset of L (+- {error:.2f})", offset, error, 0, within=COMMON_ERROR)


def check_coverage(pool, catalogs, size):
    """Check the 90% interval on catalogs of about `size` events, whose rates are drawn from the prior."""
    low = high = 0
    for rate in HIGHEST_RATE * pool.rng.random(catalogs) ** 2:  # Jeffreys' prior
        events = pool.at_rate(rate, size)
        lower, upper = pool.posterior(events).interval
        truth = min(rate * size / events.size, 0.999 * HIGHEST_RATE)
        low, high = low + (truth < lower), high + (truth > upper)
    print(f"{catalogs} catalogs of {size} events: {low} truths lie below the interval and {high} above")
    covered, error = 1 - (low + high) / catalogs, binomial_error(0.9, catalogs)
    check_range("the 90% interval's coverage", covered, error, low=0.9)


def check_limit_coverage(pool, catalogs, size):
    """Check how often the 90% limit lies above each of MEANS, and that chance makes no significant excess.

    The catalogs with each number of lensed systems serve all the means, with Poisson weights.
    """
    counts = np.arange(10)
    found = [
        [pool.posterior(pool.draw_catalog(size - 2 * count, count)) for _ in range(catalogs)]
        for count in counts
    ]
    limits = np.array([[each.events * each.limit(0.9) for each in row] for row in found])
    for mean in MEANS:
        weights, covered = stats.poisson.pmf(counts, mean), np.mean(limits > mean, axis=1)
        weights[-1] += stats.poisson.sf(counts[-1], mean)  # more systems only raise the limit
        error = np.linalg.norm(weights * binomial_error(covered, catalogs))
        claim = f"the limit's coverage at {mean} expected pairs among {size} events (+- {error:.3f})"
        check_range(claim, weights @ covered, error, low=0.9)
    excess = np.mean([[each.significant for each in row] for row in found], axis=1)
    print(f"  The fractions with a significant excess, for 0 to {counts[-1]} systems: {excess.round(2)}")
    chance = 1 / SIGNIFICANT_RATIO
    error = max(binomial_error(chance, catalogs), 1 / catalogs)
    check_range("the unlensed catalogs with a significant excess", excess[0], error, high=chance)


def check_large_catalogs(pool, catalogs, size, rate):
    """Check the 90% interval where most lensed pairs are too weak to stand out, if the pool is large enough.

    The catalogs share most single events. Those get new times in each, so that the chance pairs differ.
    """
    if pool.singles.size < size or pool.scan.model.model.magnification.depends_on_delay:
        print(f"Catalogs of {size} events need that many single ones, and power-law magnifications: not run.")
        return
    rows = []
    for _ in range(catalogs):
        events = pool.draw_catalog(round(size * (1 - rate * pool.mean_images)), pool.rng.poisson(rate * size))
        found = pool.posterior(events, gps=pool.new_times()[events])
        rows.append(np.array([*found.interval, found.quantile(0.5)]) * events.size / size)
        print(f"  {events.size} events at a rate of {rate}: {rows[-1][0]:.4f} to {rows[-1][1]:.4f}")
    lower, upper, median = np.transpose(rows)
    print(f"  The medians are {median.mean() / rate:.2f} times the truth, on average.")
    covered = np.mean((lower < rate) & (rate < upper))
    check_range(
        f"the interval's coverage in {catalogs} of them", covered, binomial_error(0.9, catalogs), low=0.9
    )


def check_limits(pool, catalogs):
    """Check the median upper limit of unlensed catalogs, at each size that the pool can supply."""
    for size, stated in LIMITS.items():
        if (used := size / pool.singles.size) >= 1:
            continue
        limits = [size * pool.posterior(pool.draw_catalog(size)).limit(0.9) for _ in range(catalogs)]
        # A median has pi / 2 times the variance of a mean. All catalogs also have the pool's own fluctuation.
        error = np.std(limits, ddof=1) * np.sqrt(np.pi / 2 / catalogs + used / (1 - used))
        check_close(f"the limit times {size} unlensed events", np.median(limits), error, stated, within=0.05)


def check_probabilities(pool, catalogs, size, rate):
    """Check that pairs are lensed as often as their `catalog_probability` says, among noise triggers."""
    sources, parts = pool.truth["source"].to_numpy(), []
    for _ in range(catalogs):
        events, p_astro = pool.with_noise(pool.at_rate(rate, size), size // 2)
        first, second, log10_ratio = pool.pairs(events)
        ends = np.sort(sources[events[[first, second]]], axis=0)
        chance = pool.posterior(events, p_astro).pairs.of(first, second, log10_ratio)
        parts.append(
            np.array([chance, ends[0] == ends[1], ends[0] * sources.size + ends[1]])[:, chance >= BINS[0]]
        )
    print(f"{catalogs} catalogs of {size} signals at a rate of {rate}, with {size // 2} noise triggers:")
    (chance, is_lensed, keys), rows = np.hstack(parts), []
    for low, high in itertools.pairwise(BINS):
        if not (own := (low <= chance) & (chance < high)).any():
            continue
        # A pair may be in many catalogs, so the error counts each pair of sources once.
        distinct, pair = np.unique(keys[own], return_inverse=True)
        mean, lensed = chance[own].mean(), is_lensed[own].mean()
        error = np.linalg.norm(np.bincount(pair, is_lensed[own] - lensed)) / own.sum()
        print(f"  from {low:4}: {own.sum():6} pairs, mean {mean:.3f}, lensed {lensed:.3f} +- {error:.3f}")
        rows.append((lensed, max(error, binomial_error(mean, distinct.size)), mean, 1 / distinct.size))
    lensed, errors, means, one_pair = np.reshape(rows, (-1, 4)).T
    check_close("the lensed fraction is the mean probability", lensed, errors, means, within=one_pair)


def main():
    arguments = pool_parser(__doc__).parse_args()
    pool = RatePool(arguments)
    check_systems(pool)
    check_weak_pairs(pool)
    check_coverage(pool, arguments.catalogs, size=min(200, len(pool.systems)))
    check_limit_coverage(pool, max(arguments.catalogs // 10, 5), size=min(150, pool.singles.size))
    check_limits(pool, max(arguments.catalogs // 20, 10))
    check_large_catalogs(pool, max(arguments.catalogs // 10, 5), size=5000, rate=0.005)
    check_probabilities(
        pool, max(arguments.catalogs // 5, 1), size=min(600, pool.singles.size // 2), rate=0.05
    )


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
