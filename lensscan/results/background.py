"""Measure the background by time slides: score pairs of events that were shifted to random times.

The work is split into Dask tasks, each of which returns only a histogram. In a small pool each pair is drawn
many times, and in a large one only some pairs are drawn, so the cost follows the number of pairs asked for. A
catalog's loudest pairs get more draws than the rest, because a candidate's chance to recur at other times is
often most of its false-alarm probability.

An event's record is the array of numbers that holds the Gaussian mixtures fitted to its samples. A store is a
scan's saved output.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from lensscan.cluster.scheduling import Broadcast, Workers, broadcast_tables, run_tasks
from lensscan.model.detectors.on_times import NO_LISTS, OnTimes
from lensscan.model.detectors.times import window_of, window_spans
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.numerics import Array
from lensscan.progress import Display
from lensscan.results.ranking import Ranking
from lensscan.results.scan import Scan
from lensscan.statistics.odds import catalog_terms, pair_columns
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.pairs import Comparison
from lensscan.statistics.tails import (
    EDGES,
    ROWS,
    Tail,
    TailComparison,
    compare_tails,
    histogram,
    joined,
    lensed_tail,
    pair_totals,
    scaled,
    tail_of,
)
from lensscan.statistics.time_slides import Events, draw_time_slides
from lensscan.store.background import STATISTICS
from lensscan.store.tiles import count_pairs, event_blocks

# These sizes are choices that trade a task's memory for its overhead. The draws that a seed gives depend on
# them, so none of them follows the store's own tiles.
BLOCK = 512  # events on either side of a task
PAIRS_PER_TASK = 2**18
FEWEST_PER_TASK = 2**14  # pairs. For fewer, reading the events would be most of the work.
MOST_SHIFTED_EVENTS = 1024  # on either side of a task
LOUDEST = 8  # So many best pairs by odds, and as many by Bayes factor, get extra draws.
MOST_LOUD_COPIES = 1024  # draws of each of those
_SUMS_SHAPE = (len(STATISTICS), ROWS, EDGES.size)
_WITH_DELAY = "log10_odds"  # the only statistic that holds the time-delay factor


class Pool(NamedTuple):
    """The unlensed events from which time-shifted events are made."""

    read_records: Callable[[slice], Array]
    gps: Array
    spans: Array  # [event, start or end] in GPS seconds: the window within which the event is shifted
    loudest: tuple[tuple[int, int], ...] = ()  # the indices of the pairs that get extra draws
    on_times: OnTimes = NO_LISTS

    def events(self, indices: Array) -> Events:
        """Return the events at these indices, which must rise and lie in one observing window."""
        records = self.read_records(slice(int(indices[0]), int(indices[-1]) + 1))
        return Events(records[indices - indices[0]], self.gps[indices], self.spans[indices[0]], self.on_times)


class LensedPool(NamedTuple):
    """Simulated images, with the number of each one's source. A pair's weight is the product of theirs."""

    records: Array
    gps: Array
    sources: Array
    weights: Array
    delays: DelayDistribution | None  # those that the pairs were drawn from, if not the lenses' own
    scale_error: float  # the relative error of a factor that all pairs' weights have in common


class Scoring(NamedTuple):
    """The tables and catalog factors with which background pairs are scored, which are the scan's own."""

    tables: PairTables
    comparison: Comparison
    scalars: Mapping[str, float]

    def scores(
        self,
        rows: Array,
        row_gps: Array,
        columns: Array,
        column_gps: Array,
        origins: tuple[Array, Array] | None = None,
        **options: bool,
    ) -> Array:
        """Return the statistics [statistic, row, column] of all pairs of two sets of records.

        The first axis follows STATISTICS. Time-shifted events keep the networks of their `origins`, the GPS
        times from which the rows and the columns were shifted. `options` are passed on to `compare_tile`.
        """
        networks = self.comparison.networks
        down, across = map(networks.at, origins or (row_gps, column_gps))
        stored = self.comparison.compare(
            rows,
            columns,
            self.tables,
            row_gps=row_gps,
            column_gps=column_gps,
            seen_by=(down, across),
            **options,
        )
        scores = pair_columns(
            stored, row_gps[:, None], column_gps, self.scalars, networks.selection(down[:, None], across)
        )
        return np.array([scores[name] for name in STATISTICS])


class Batch(NamedTuple):
    """The work of one task: `copies` draws of each row event with each column event.

    Each such pair of events represents `scale` pairs of the pool.
    """

    rows: Array
    columns: Array
    copies: int
    scale: float
    skipped: tuple[tuple[int, int], ...] = ()  # pairs that have batches of their own

    def counted(self) -> Array:
        """Return which pairs [row, column] count: all but the skipped ones and an event with itself."""
        counted = self.rows[:, None] != self.columns
        for first, second in (*self.skipped, *(pair[::-1] for pair in self.skipped)):
            counted[np.ix_(self.rows == first, self.columns == second)] = False
        return counted

    @property
    def draws(self) -> int:
        """The number of time-shifted pairs that the batch scores."""
        return self.copies * int(self.counted().sum())


def stored_scoring(scan: Scan) -> Scoring:
    """Return what is needed to score new pairs as the scan scored its own."""
    return Scoring(scan.pair_tables, scan.comparison, scan.scalars)


def catalog_pool(scan: Scan) -> Pool:
    """Return the pool of the scan's own events."""
    best = Ranking(scan, quiet=True).best_by_odds_or_bayes_factor(LOUDEST)
    loudest = tuple(sorted(set(best[["row", "column"]].tolist())))
    spans = window_spans(scan.windows)[window_of(scan.gps, scan.windows)]
    return Pool(partial(scan.store.read, "summary"), scan.gps, spans, loudest, scan.models.on_times)


def plan_batches(pool: Pool, pairs: int, rng: np.random.Generator) -> Iterator[Batch]:
    """Yield batches that represent every pair of the pool, and hold about `pairs` draws in all."""
    rate = pairs / count_pairs(len(pool.gps))
    loud_copies = min(MOST_LOUD_COPIES, pairs // (100 * LOUDEST))  # at most 2% of the draws
    loudest = pool.loudest if loud_copies > max(2 * rate, 8) else ()
    for pair in loudest:
        # Skies are matched to one component of the row event's, so each event takes two turns as the row.
        for first, second in 2 * (pair, pair[::-1]):
            yield Batch(np.array([first]), np.array([second]), loud_copies // 4, 1 / 4)

    blocks = [
        block.start + np.flatnonzero(pool.spans[block, 0] == start)
        for block in event_blocks(len(pool.gps), BLOCK)
        for start in np.unique(pool.spans[block, 0])
    ]
    fewest, credit = min(FEWEST_PER_TASK, pairs / 32), rng.random()
    for rows, columns in itertools.combinations_with_replacement(blocks, 2):
        orders = 1 + (rows is columns)  # Within one block, each pair comes twice.
        size = rows.size * columns.size
        if rate >= orders:
            yield from _whole(Batch(rows, columns, round(rate / orders), 1 / orders, loudest))
            continue
        # Two blocks that are due only a few draws get a whole task's, but with a smaller probability.
        draws = min(max(rate / orders * size, fewest), size)
        chance = rate / orders * size / draws
        credit += chance
        if credit >= 1:
            credit -= 1
            some_rows, some_columns = (
                np.sort(rng.choice(side, max(round(side.size * math.sqrt(draws / size)), 1), replace=False))
                for side in (rows, columns)
            )
            scale = size / (some_rows.size * some_columns.size * chance * orders)
            yield Batch(some_rows, some_columns, 1, scale, loudest)


def _whole(batch: Batch) -> Iterator[Batch]:
    """Split a batch into tasks. A pair's draws stay together where they can, so that they spread evenly."""
    shifted = min(MOST_SHIFTED_EVENTS, PAIRS_PER_TASK // batch.rows.size)
    rounds = math.ceil(batch.copies / shifted)
    copies = round(batch.copies / rounds)
    for columns in rounds * np.array_split(
        batch.columns, math.ceil(batch.columns.size / (shifted // copies))
    ):
        yield batch._replace(columns=columns, copies=copies, scale=batch.scale / rounds)


def sum_batch(batch: Batch, pool: Pool, scoring: Scoring, rng: np.random.Generator) -> Array:
    """Score a batch's draws, and return their weighted histograms [statistic, kind of sum, bin]."""
    counted, parts = batch.counted(), []
    for drawn in draw_time_slides(pool.events(batch.rows), pool.events(batch.columns), batch.copies, rng):
        origins = pool.gps[batch.rows], pool.gps[batch.columns[drawn.column_events]]
        scores = scoring.scores(drawn.rows, drawn.row_gps, drawn.columns, drawn.column_gps, origins)
        cells = down, across = np.nonzero(counted[:, drawn.column_events])
        first, second = batch.rows[down], batch.columns[drawn.column_events[across]]
        parts.append((scores[:, down, across], drawn.weight[cells], drawn.flat_weight[cells], first, second))
    scores, weight, flat_weight, first, second = (np.hstack(part) for part in zip(*parts, strict=True))
    # Only the odds gain from short delays. The other statistics repeat from day to day, and light draws of
    # the first day would make a peak look rare whenever the heavy draws of the other days missed it.
    sums = [
        histogram(values, weight if name == _WITH_DELAY else flat_weight, first, second, batch.copies)
        for name, values in zip(STATISTICS, scores, strict=True)
    ]
    down, across = np.nonzero(counted)
    return scaled(np.array(sums) + pair_totals(batch.rows[down], batch.columns[across]), batch.scale)


def tails_of(sums: Array) -> dict[str, Tail]:
    """Return each statistic's survival function, from the summed histograms of all batches."""
    return {
        name: tail_of(own, any_delay=name != _WITH_DELAY) for name, own in zip(STATISTICS, sums, strict=True)
    }


def measure_tails(
    client: Workers, pool: Pool, scoring: Scoring, pairs: int, seed: int, display: Display
) -> tuple[dict[str, Tail], int]:
    """Return each statistic's background survival function, and the number of pairs that were drawn.

    That number is about `pairs`. The result depends on the seed, and not on the workers.
    """
    batches = list(plan_batches(pool, pairs, np.random.default_rng(seed)))
    draws = sum(batch.draws for batch in batches)
    sums, waiting, added = np.zeros(math.prod(_SUMS_SHAPE)), {}, 0
    with broadcast_tables(client, (pool, scoring)) as broadcast, display.bar("Background", draws) as advance:
        for (number, batch), result in run_tasks(
            client, sum_background_pairs, enumerate(batches), broadcast, seed
        ):
            advance(batch.draws)
            waiting[number] = result
            while added in waiting:  # The order of the sum is fixed, because rounding depends on it.
                cells, filled = waiting.pop(added)
                sums[cells] += filled
                added += 1
    return tails_of(sums.reshape(_SUMS_SHAPE)), draws


def sum_background_pairs(
    numbered: tuple[int, Batch], broadcast: Broadcast[tuple[Pool, Scoring]], seed: int
) -> tuple[Array, Array]:
    """Run one batch as a task, and return the flat indices and values of the histograms' filled cells."""
    number, batch = numbered
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    sums = sum_batch(batch, *broadcast.get(), rng).ravel()
    cells = np.flatnonzero(sums)
    return cells.astype(np.int32), sums[cells]


def extend_tails_with_lensed_pairs(
    tails: Mapping[str, Tail], broadcast: Broadcast[tuple[LensedPool, Scoring]]
) -> tuple[dict[str, Tail], TailComparison | None]:
    """Return the tails, continued for the statistics that are likelihood ratios, and the check of the odds'.

    The density of unlensed pairs at a likelihood ratio L is that of lensed pairs divided by L, so simulated
    lensed pairs reach where unlensed ones are too rare. This runs as a task, since the workers have the
    kernels compiled.
    """
    (lensed, scoring), parts = broadcast.get(), []
    for source in np.unique(lensed.sources):
        records, gps, _, weights = (array[lensed.sources == source] for array in lensed[:4])
        first, second = np.triu_indices(gps.size, 1)
        scores = scoring.scores(records, gps, records, gps, upper_triangle=True)[:, first, second]
        weights = weights[first] * weights[second]
        if lensed.delays is not None:  # Such a source has two images.
            networks, delay = scoring.comparison.networks, np.ptp(gps)
            assumed = scoring.comparison.by_network[
                networks.delay_network(networks.at(gps))
            ].population.delays
            assert assumed is not None
            weights *= 10 ** (assumed.log10_density(delay) - lensed.delays.log10_density(delay))
        parts.append((scores, weights, np.full(first.size, source)))
    scores, weights, sources = (np.hstack(part) for part in zip(*parts, strict=True))
    # These offsets turn each statistic into log10 of a likelihood ratio. B is one only as far as the data say
    # nothing of the delay. Close events have the same antenna pattern, which leaves the result a little high.
    offsets = {
        "log10_odds": -scoring.scalars["log10_prior_odds"],
        "log10_bayes_factor": 0.0,
        "log10_coherence": catalog_terms(scoring.scalars)["log10_bayes_factor"],
    }
    extended, checks = dict(tails), {}
    for name, offset in offsets.items():
        implied = lensed_tail(scores[STATISTICS.index(name)], offset, weights, sources)
        checks[name] = compare_tails(tails[name], implied, offset, lensed.scale_error)
        extended[name] = joined(tails[name], implied, checks[name])
    return extended, checks[_WITH_DELAY]
