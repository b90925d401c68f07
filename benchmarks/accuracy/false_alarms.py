"""Check that false-alarm probabilities are uniform over small unlensed catalogs.

python -m benchmarks.accuracy.false_alarms pool pool.zarr
"""

import sys

import numpy as np
from scipy import stats

from benchmarks.accuracy.pool import EventPool, pool_parser
from harness.checks import binomial_error, check_close, check_range, failures
from lensscan.results.background import (
    LOUDEST,
    Pool,
    catalog_pool,
    plan_batches,
    stored_scoring,
    sum_batch,
    tails_of,
)
from lensscan.results.scan import Scan
from lensscan.store.background import STATISTICS
from lensscan.store.tiles import count_pairs

SHOWN = ("log10_odds", "log10_bayes_factor", "log10_overlap")
LEVELS = np.array([0.01, 0.05, 0.1, 0.3, 0.5])
OTHER_EVENTS = 500  # the most that are set aside to make a simulated background


class BackgroundPool(EventPool):
    """A pool that gives the scores and the background of any catalog drawn from it."""

    def __init__(self, arguments):
        super().__init__(arguments)
        self._records = self.store.read("summary")
        scan = Scan(self.store)
        self._whole, self._scoring = catalog_pool(scan), stored_scoring(scan)

    def scores(self, events):
        """Return [statistic, pair] for the pairs of these events, in the order of `np.triu_indices`."""
        own = self._records[events], self._whole.gps[events]
        scores = self._scoring.scores(*own, *own, upper_triangle=True)
        return scores[:, *np.triu_indices(len(events), 1)]

    def tails(self, events, pairs):
        """Return these events' background from about `pairs` draws, as `background` does with Dask."""
        first, second = np.triu_indices(len(events), 1)
        best = np.argsort(-self.scores(events)[-2:], axis=1)[:, :LOUDEST].ravel()  # by B and by odds
        loudest = tuple(sorted(set(zip(first[best].tolist(), second[best].tolist(), strict=True))))
        own = Pool(
            self._records[events].__getitem__,
            self._whole.gps[events],
            self._whole.spans[events],
            loudest,
            self._whole.on_times,
        )
        batches = plan_batches(own, pairs, self.rng)
        return tails_of(sum(sum_batch(batch, own, self._scoring, self.rng) for batch in batches))

    def false_alarms(self, events, tails, size):
        """Return [statistic, value or error] for the loudest pair of `events`, in a catalog of `size`."""
        loudest = dict(
            zip(STATISTICS, np.nan_to_num(self.scores(events), nan=-np.inf).max(axis=1), strict=True)
        )
        return [tails[name].false_alarm(loudest[name], count_pairs(size))[:2] for name in SHOWN]


def check_uniformity(false_alarms, *, one_background):
    """Check how many of `false_alarms` [catalog, statistic, value or error] lie under each of LEVELS.

    With `one_background` for all catalogs, its error moves them all alike and joins the counting noise.
    """
    count = len(false_alarms)
    for name, (values, errors) in zip(SHOWN, np.transpose(false_alarms, (1, 2, 0)), strict=True):
        found, noise = np.sum(values <= LEVELS[:, None], axis=1), binomial_error(LEVELS, count)
        print(f"  {name:19}", *(f"{number:5}" for number in found))
        if one_background:
            known = np.flatnonzero(np.isfinite(errors))
            nearest = known[np.abs(values[known] - LEVELS[:, None]).argmin(axis=1)]
            noise = np.hypot(noise, LEVELS * errors[nearest] / values[nearest])
        if one_background or name == "log10_odds":
            check_close("they are uniform", found, count * noise, count * LEVELS, within=1)
        else:  # a pair that is loud at any delay recurs in its own catalog's background
            check_range("none is too small", found, count * noise, high=count * LEVELS + 1)


def check_contamination(pool, catalogs, backgrounds, lensed_pairs, pairs):
    """Check that a lensed pair looks no more significant when its own events are in the background."""
    rows = []
    for catalog, clean, pair in zip(catalogs, backgrounds, lensed_pairs, strict=False):
        mixed = pool.tails(np.r_[catalog[2:], pair], pairs)
        rows.append([pool.false_alarms(pair, tails, len(catalog)) for tails in (clean, mixed)])
    clean, mixed = np.array(rows)[..., 0].swapaxes(0, 1)
    print(f"Of {len(rows)} lensed pairs, those with a false-alarm probability under 0.05:")
    for name, *counts in zip(SHOWN, *np.sum(np.array([clean, mixed]) < 0.05, axis=1), strict=True):
        print(f"  {name:19} {counts[0]} by the background without the pair, {counts[1]} by that with it")
    rise = (mixed - clean)[:, SHOWN.index("log10_odds")]
    check_range("the pair's own events raise that of its odds", rise.mean(), stats.sem(rise), low=0)


def main():
    parser = pool_parser(__doc__)
    parser.add_argument("--size", type=int, default=12, help="events in each catalog")
    parser.add_argument("--depth", type=int, default=100, help="background pairs for each pair of a catalog")
    parser.add_argument("--lensed", type=int, default=50, help="catalogs that also get a lensed pair")
    arguments = parser.parse_args()

    pool, size = BackgroundPool(arguments), arguments.size
    pairs, singles = arguments.depth * count_pairs(size), pool.draw_catalog(pool.singles.size)
    others, rest = np.split(singles, [min(OTHER_EVENTS, singles.size // 3)])
    catalogs = [pool.rng.choice(rest, size, replace=False) for _ in range(arguments.catalogs)]
    own = [pool.tails(catalog, pairs) for catalog in catalogs]
    simulated = pool.tails(others, 4 * count_pairs(others.size))

    print(f"Catalogs whose loudest pair has a false-alarm probability under {LEVELS}")
    print(f"  {'expected':19}", *(f"{level * len(catalogs):5.0f}" for level in LEVELS))
    print("By each catalog's own background")
    false_alarms = [pool.false_alarms(*each, size) for each in zip(catalogs, own, strict=True)]
    check_uniformity(false_alarms, one_background=False)
    print("By a simulated background")
    check_uniformity([pool.false_alarms(each, simulated, size) for each in catalogs], one_background=True)
    if lensed := [events for events in pool.systems if len(events) == 2][: arguments.lensed]:
        check_contamination(pool, catalogs, own, lensed, pairs)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
