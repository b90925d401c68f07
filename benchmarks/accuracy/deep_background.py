"""Check a store's background against plain resampling, and show how deep it goes.

    lensscan background STORE --pairs 4e6    # or --simulated
    python -m benchmarks.accuracy.deep_background STORE --catalogs N

Plain resampling moves all of the store's events to random times with their own live detectors, and scans them
whole, N times over. For a simulated background, its two methods are checked against each other instead.
"""

import argparse
import sys

import numpy as np

from harness.checks import binomial_error, check_close, check_range, failures
from harness.mock_catalog import plain_times
from lensscan.results.background import catalog_pool, stored_scoring
from lensscan.results.scan import Scan
from lensscan.statistics.tails import EDGES
from lensscan.statistics.time_slides import Events
from lensscan.store.background import STATISTICS, read_background
from lensscan.store.reading import ScanStore

SHOWN = ("log10_odds", "log10_bayes_factor")
CHANCES = (0.5, 0.1, 0.03, 0.01, 1e-3)
FEWEST_CATALOGS = 8  # above a level, for a comparison there
DEPTHS = (1e-2, 1e-4, 2.87e-7)  # The last is five sigma.
RESOLUTION = 0.3  # the largest relative error at five sigma


def plain_loudest(store, catalogs, rng):
    """Return the loudest pair's value [catalog, statistic], with the store's events at random times."""
    scan = Scan(store)
    pool, scoring, everyone = catalog_pool(scan), stored_scoring(scan), np.arange(store.n_events)
    events, loudest = Events(store.read("summary"), pool.gps, pool.spans), []
    for _ in range(catalogs):
        times = plain_times(pool, rng)
        moved = events.moved(everyone, times), times
        scores = scoring.scores(*moved, *moved, upper_triangle=True)
        loudest.append(np.nan_to_num(scores, nan=-np.inf).max(axis=(1, 2)))
    return np.array(loudest)


def described(made, name, level):
    """Return the background's false-alarm probability at one level, as text."""
    row = {key: column[0] for key, column in made.columns(name, [level]).items()}
    if row["upper_limit"]:
        return f"under {row['false_alarm_probability']:.2g}"
    value, error = row["false_alarm_probability"], row["false_alarm_probability_error"]
    return f"{value:.3g} +- {error:.2g} ({row['false_alarm_method']}) {row['false_alarm_caveat']}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("store")
    parser.add_argument("--catalogs", type=int, default=300, help="of plain resampling")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    store, catalogs = ScanStore(arguments.store), arguments.catalogs
    if (made := read_background(store)) is None:
        parser.error("the store has no background")
    print(made.describe())

    odds = made.tails["log10_odds"].false_alarm(EDGES[1:-1], made.catalog_pairs)
    for depth in DEPTHS:
        level = EDGES[1:-1][np.argmax(np.minimum.accumulate(odds.value) <= max(depth, odds.value.min()))]
        print(f"log10_odds {level:5.2f}: {described(made, 'log10_odds', level)}")
    print(f"least measured false-alarm probability: {odds.value[~odds.is_limit].min():.2g}")
    if made.method == "simulated":
        check_close("the two methods agree on the odds", *made.log_method_ratio, 0)
        at_depth = made.columns("log10_odds", [level])
        error = at_depth["false_alarm_probability_error"] / at_depth["false_alarm_probability"]
        check_range("the relative error at five sigma", error, 0, low=0, high=RESOLUTION)
        return

    loudest = plain_loudest(store, catalogs, np.random.default_rng(arguments.seed))
    chances = np.array([chance for chance in CHANCES if chance * catalogs >= FEWEST_CATALOGS])
    for name in SHOWN:
        values = loudest[:, STATISTICS.index(name)]
        levels = EDGES[np.searchsorted(EDGES, np.quantile(values, 1 - chances)) - 1]
        plain = np.mean(values >= levels[:, None], axis=1)
        for level, own, noise in zip(levels, plain, binomial_error(plain, catalogs), strict=True):
            print(f"{name} {level:5.2f}: plain {own:.3g} +- {noise:.2g}, deep {described(made, name, level)}")
        # Both use the same events, so the background's error, which allows for other events, does not count.
        deep = made.columns(name, levels)["false_alarm_probability"]
        claim = "plain resampling gives the background's false-alarm probabilities"
        check_close(claim, plain, binomial_error(deep, catalogs), deep, within=1 / catalogs)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
