"""Check that false-positive probabilities are uniform at delays under a day, with O3's real on-times.

    python -m benchmarks.accuracy.on_times [--events N] [--catalogs N]

Unrelated events are simulated in the detectors that GWOSC's lists have on. In each catalog, every event takes
the time of another simulated detection with the same detectors. The pairs that fall within a day, and within
an hour, are counted above each level of the odds, and compared with the time slides' prediction for them.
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

LONGEST = {"a day": DAY, "an hour": DAY / 24}
LEVELS = 10.0 ** -np.arange(3, 6)  # the probability that a pair is within a day, and as loud
BACKGROUNDS = 8  # independent ones, whose scatter is the noise of their mean
PARTS = 16  # A batch's rows share their delays, so it is split to draw more of them.
LOWEST = EDGES[2:4].mean()  # the score of a close pair that is screened out, so that it is still counted
ODDS = STATISTICS.index("log10_odds")


def within(scoring, longest):
    """Return the scoring under which pairs that are over `longest` seconds apart do not count."""

    class Within(Scoring):
        def scores(self, rows, row_gps, columns, column_gps, *origins):
            is_close = np.abs(column_gps - row_gps[:, None]) < longest
            scores, some = np.full((len(STATISTICS), *is_close.shape), -np.inf), is_close.any(axis=0)
            if some.any():
                scores[..., some] = scoring.scores(rows, row_gps, columns[some], column_gps[some])
            return np.where(is_close, np.fmax(scores, LOWEST), -np.inf)

    return Within(*scoring)


def predicted(pool, scoring, pairs, rng):
    """Return the fraction [background, edge] of pairs that count and reach each of EDGES."""
    sums = (
        sum(
            sum_batch(batch._replace(rows=rows), pool, scoring, rng)
            for batch in plan_batches(pool, pairs, rng)
            for rows in np.array_split(batch.rows, PARTS)
        )
        for _ in range(BACKGROUNDS)
    )
    return np.array([tails_of(each)["log10_odds"].share for each in sums])


def close_pairs(events, times, scoring):
    """Return the delays and log10 odds of the pairs within a day, with the events moved to these times."""
    order = np.argsort(times)
    times, records, found = times[order], events.moved(order, times[order]), []
    for start in range(0, times.size, 16):
        rows = slice(start, start + 16)
        columns = slice(start, np.searchsorted(times, times[rows][-1] + DAY))
        odds = scoring.scores(records[rows], times[rows], records[columns], times[columns])[ODDS]
        delay = times[columns] - times[rows, None]
        found.append(np.array([delay, np.fmax(odds, LOWEST)])[:, (delay > 0) & (delay < DAY)])
    return np.hstack(found)


def check_within(label, catalogs, pool, scoring, rng):
    """Compare the catalogs' close pairs with the time slides, and show what uniform times would give."""
    longest, size = LONGEST[label], pool.gps.size
    real, uniform = (
        predicted(pool._replace(on_times=each), within(scoring, longest), 100_000, rng)
        for each in (pool.on_times, NO_LISTS)
    )
    bins = np.r_[2, np.searchsorted(-real.mean(axis=0), -LEVELS * longest / DAY)]  # The first has them all.
    levels = real.mean(axis=0)[bins]
    counted = [np.sum(odds[delay < longest, None] >= EDGES[bins], axis=0) for delay, odds in catalogs]
    for name, shares in (("uniform times", uniform), ("on-times", real)):
        parts = np.array(counted) / (size * (size - 1) / 2), shares[:, bins]
        ratio = parts[0].mean(axis=0) / parts[1].mean(axis=0)
        error = ratio * np.hypot(*(p.std(axis=0, ddof=1) / p.mean(axis=0) / np.sqrt(len(p)) for p in parts))
        cells = (f"{level:.0e}: {a:.2f} +- {b:.2f}" for level, a, b in zip(levels, ratio, error, strict=True))
        print(f"within {label}, counted over predicted with {name}:", "; ".join(cells))
    check_close(f"pairs within {label} are as often loud as the background says", ratio, error, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--events", type=int, default=300)
    parser.add_argument("--catalogs", type=int, default=400)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    scanner, size = Scanner("default", network_runs("O3")), arguments.events
    windows, grids = scanner.windows, scanner.grids
    listed = on_time_sources(windows, grids, scanner.population.model, are_stated=False)
    models = CatalogModel(scanner.population, windows, grids, listed=listed)
    scoring = Scoring(scanner.tables, models.comparison(scanner.tables), models.scalars(size))
    print(models.exposure)

    survey = replace(scanner.survey, on_times=models.on_times)
    detections = draw_events(survey, 10 * size, 0, paired=False)
    truth = detections[:size]
    records, gps = fit_events(draw_posteriors(survey, truth, 1000, 0), scanner), truth["gps"].to_numpy()
    spans = window_spans(windows)[window_of(gps, windows)]
    pool = Pool(records.__getitem__, gps, spans, on_times=models.on_times)

    kinds = [detections["detectors"], window_of(detections["gps"], windows)]
    alike, every_time = detections.groupby(kinds).indices.values(), detections["gps"].to_numpy()
    catalogs = []
    for _ in range(arguments.catalogs):
        times = np.empty(size)
        for rows in alike:
            times[rows[rows < size]] = every_time[rng.choice(rows, np.sum(rows < size), replace=False)]
        catalogs.append(close_pairs(Events(records, gps, pool.spans), times, scoring))
    for label in LONGEST:
        check_within(label, catalogs, pool, scoring, rng)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
