"""Check that false-positive probabilities are uniform at delays under a day, with O3's real on-times.

    python -m benchmarks.accuracy.on_times [--events N] [--catalogs N]

Unrelated events are simulated in the detectors that GWOSC's lists have on. In each catalog, every event takes
the time of another simulated detection with the same detectors. The pairs that fall within a day are counted
above each level of the odds, and compared with the time slides' prediction for such pairs.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np

from harness.checks import check_close, failures
from harness.mock_catalog import Scanner, draw_events, draw_posteriors, fit_events
from lensscan.cache.catalog_model import CatalogModel
from lensscan.catalog.runs import network_runs
from lensscan.catalog.segments import on_time_sources
from lensscan.model.detectors.on_times import NO_LISTS
from lensscan.model.detectors.times import window_of, window_spans
from lensscan.model.numerics import DAY
from lensscan.results.background import Pool, Scoring, plan_batches, sum_batch, tails_of
from lensscan.statistics.tails import EDGES
from lensscan.statistics.time_slides import Events
from lensscan.store.background import STATISTICS

LEVELS = 10.0 ** -np.arange(3, 7)  # the probability that a pair is within a day, and as loud
BACKGROUNDS = 8  # independent ones, whose scatter is the noise of their mean


class WithinADay(Scoring):
    """The scan's scoring, under which pairs more than a day apart do not count."""

    def scores(self, rows, row_gps, columns, column_gps, *origins, **options):
        scores = super().scores(rows, row_gps, columns, column_gps, *origins, **options)
        return np.where(np.abs(column_gps - row_gps[:, None]) < DAY, scores, -np.inf)


def predicted(pool, scoring, pairs, rng):
    """Return the fraction [background, edge] of pairs that are within a day and reach each of EDGES."""
    sums = (
        sum(sum_batch(batch, pool, scoring, rng) for batch in plan_batches(pool, pairs, rng))
        for _ in range(BACKGROUNDS)
    )
    return np.array([tails_of(each)["log10_odds"].share for each in sums])


def close_pairs(events, times, scoring):
    """Return log10 of the odds of the pairs that are within a day, with the events moved to these times."""
    order = np.argsort(times)
    times, records, odds = times[order], events.moved(order, times[order]), []
    for start in range(0, times.size, 16):
        rows = slice(start, start + 16)
        columns = slice(start, np.searchsorted(times, times[rows][-1] + DAY))
        scores = scoring.scores(records[rows], times[rows], records[columns], times[columns])
        odds.append(scores[STATISTICS.index("log10_odds")][times[rows, None] < times[columns]])
    return np.concatenate(odds)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--events", type=int, default=300)
    parser.add_argument("--catalogs", type=int, default=400)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    scanner, size = Scanner("default", network_runs("O3")), arguments.events
    windows, grids = scanner.windows, scanner.grids
    listed = on_time_sources(windows, grids, scanner.population.model, are_stated=False)
    models = CatalogModel(scanner.population, windows, grids, listed=listed)
    scoring = WithinADay(scanner.tables, models.comparison(scanner.tables), models.scalars(size))
    print(models.exposure)

    survey = replace(scanner.survey, on_times=models.on_times)
    detections = draw_events(survey, 10 * size, 0, paired=False)
    truth = detections[:size]
    records, gps = fit_events(draw_posteriors(survey, truth, 1000, 0), scanner), truth["gps"].to_numpy()
    pool = Pool(records.__getitem__, gps, window_spans(windows)[window_of(gps, windows)])
    real, uniform = (
        predicted(pool._replace(on_times=each), scoring, 100_000, rng) for each in (models.on_times, NO_LISTS)
    )

    kinds = [detections["detectors"], window_of(detections["gps"], windows)]
    alike, every_time = detections.groupby(kinds).indices.values(), detections["gps"].to_numpy()
    bins, counted = np.searchsorted(-real.mean(axis=0), -LEVELS), []
    for _ in range(arguments.catalogs):
        times = np.empty(size)
        for rows in alike:
            times[rows[rows < size]] = every_time[rng.choice(rows, np.sum(rows < size), replace=False)]
        odds = close_pairs(Events(records, gps, pool.spans), times, scoring)
        counted.append(np.sum(odds[:, None] >= EDGES[bins], axis=0) / (size * (size - 1) / 2))

    for name, shares in (("uniform times", uniform), ("on-times", real)):
        parts = np.array(counted), shares[:, bins]
        ratio = parts[0].mean(axis=0) / parts[1].mean(axis=0)
        error = ratio * np.hypot(*(p.std(axis=0, ddof=1) / p.mean(axis=0) / np.sqrt(len(p)) for p in parts))
        cells = (f"{level:.0e}: {a:.2f} +- {b:.2f}" for level, a, b in zip(LEVELS, ratio, error, strict=True))
        print(f"counted over predicted, with {name}:", "; ".join(cells))
    check_close("pairs within a day are as often loud as the background says", ratio, error, 1)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
