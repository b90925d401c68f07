"""Work on one tile of pairs in a task: compute what it lacks, copy it from another tiling, or check it.

A task writes its tile into the store itself. The client learns only a histogram of the tile's Bayes factors,
and its best pairs.
"""

import itertools
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lensscan.cluster.scheduling import Broadcast
from lensscan.model.numerics import Array
from lensscan.statistics.odds import catalog_terms
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.pairs import Comparison
from lensscan.statistics.status import Status
from lensscan.store.lock import Lock
from lensscan.store.networks import stored_networks
from lensscan.store.reading import ScanStore
from lensscan.store.tiles import (
    Tile,
    event_blocks,
    pending_pairs,
    read_finished_part,
    read_maxima,
    rounded,
    withdraw_tile,
    write_tile,
)
from lensscan.store.variables import SKY_OVERLAP_FLOOR, SUMMARY

# The live page's histogram of log10 B, whose end bins also hold what lies beyond them, and its list's length.
LOWEST, BIN_WIDTH, BINS = -12.0, 0.5, 44
BEST = 10

# The check that stored pairs are reproduced. These are choices: stricter ones would refuse a store because of
# another processor's rounding, and looser ones would miss a change in the statistics.
_BEST_PAIRS, _OTHER_EVENTS = 12, 24  # of a tile, whose events are compared again
_DRIFT = 0.01  # dex by which a value may move
# Rounding can also tip a pair over the screening floor, or end its draws a round earlier. So this fraction of
# the pairs may move further, by up to this many times their errors.
_TIPPED_FRACTION, _TIPPED_ERRORS = 0.01, 4.0
_COMPARED = ("log10_sky_overlap", "log10_overlap", "log10_coherence", "log10_phase_factor")


class BestPair(NamedTuple):
    """A pair for the live page's list. Pairs sort by their odds."""

    log10_odds: float
    log10_bayes_factor: float
    log10_coherence_error: float
    row: int  # the two events' indices in the store
    column: int


class TileDigest(NamedTuple):
    """What the live page shows of one tile."""

    histogram: list[int]  # of log10 B over the computed pairs
    best: list[BestPair]


def digest_tile(tile: Tile, values: Mapping[str, Array], store: ScanStore) -> TileDigest:
    """Return the histogram and the best pairs of a store's tile, from its arrays [row, column]."""
    chosen = np.flatnonzero(values["status"] == Status.COMPUTED)
    chosen = chosen[~np.isnan(values["log10_coherence"].take(chosen))]
    networks, (down, across) = stored_networks(store), np.divmod(chosen, tile.shape[1])
    of_rows, of_columns = (networks.at(store.read("gps", span)) for span in tile[1:])
    coherence = values["log10_coherence"].take(chosen)
    bayes_factor = coherence + networks.selection(of_rows[down], of_columns[across])[0]
    odds = coherence + values["log10_delay_prior"].take(chosen) + catalog_terms(store.scalars)["log10_odds"]
    bins = np.clip((bayes_factor - LOWEST) / BIN_WIDTH, 0, BINS - 1).astype(int)
    best = []
    for at in np.argpartition(-odds, BEST)[:BEST] if odds.size > BEST else range(odds.size):
        row, column = int(down[at]), int(across[at])
        error = float(values["log10_coherence_error"][row, column])
        row, column = tile.rows.start + row, tile.columns.start + column
        best.append(BestPair(float(odds[at]), float(bayes_factor[at]), error, row, column))
    return TileDigest(np.bincount(bins, minlength=BINS).tolist(), best)


class TileJob(NamedTuple):
    """What every task that computes a tile needs, besides the tables that the fits used too."""

    store: ScanStore
    comparison: Comparison
    lock: Lock


class CarryJob(NamedTuple):
    """What every task needs that copies pairs from an old store into the tiles of a new one."""

    old: ScanStore
    new: ScanStore
    origins: Array  # each event's index in the old store, in rising order, or negative if it has none
    lock: Lock


class TileResult(NamedTuple):
    """What the task of one tile returns to the client."""

    new_pairs: int  # the number computed; the others were in the store
    arithmetic_seconds: float  # CPU time, without reading and writing
    digest: TileDigest


class _Events(NamedTuple):
    records: Array
    gps: Array

    def take(self, indices: Array) -> "_Events":
        return _Events(self.records[indices], self.gps[indices])


def compare_pairs(tile: Tile, tables: Broadcast[PairTables], job: Broadcast[TileJob]) -> TileResult:
    """Compute and write the pairs that a tile lacks, and return its digest. This runs on a worker."""
    store, comparison, lock = job.get()
    values = read_finished_part(store, tile)
    if values is not None and read_maxima(store, tile) is not None:
        return TileResult(0, 0.0, digest_tile(tile, values, store))

    rows, columns = (_Events(store.read(SUMMARY.name, at), store.read("gps", at)) for at in tile[1:])
    start, kept = time.thread_time(), 0 if values is None else int(np.count_nonzero(values["status"]))
    if values is None or not kept:
        values = _compute(rows, columns, tables.get(), comparison, tile.on_diagonal)
    else:
        _complete(values, rows, columns, tables.get(), comparison, tile.on_diagonal)
    seconds = time.thread_time() - start
    lock.check()
    if not kept:
        withdraw_tile(store, tile)
    write_tile(store, tile, values, rows.gps, columns.gps)
    return TileResult(tile.n_pairs - kept, seconds, digest_tile(tile, values, store))


def is_finished(tile: Tile, store: ScanStore) -> bool:
    """Return whether the store holds every pair of the tile, in undamaged chunks."""
    return read_maxima(store, tile) is not None and read_finished_part(store, tile) is not None


def carry_pairs(tile: Tile, job: Broadcast[CarryJob]) -> None:
    """Write into a tile of the new store every undamaged pair that the old one has for it."""
    old, new, origins, lock = job.get()
    blocks, size = event_blocks(old.n_events, old.tile_size), old.tile_size
    rows, columns = origins[tile.rows], origins[tile.columns]
    values = pending_pairs(tile.shape)
    for row, column in itertools.product(
        *(np.unique(at[at >= 0] // size).tolist() for at in (rows, columns))
    ):
        held = (
            read_finished_part(old, Tile((row, column), blocks[row], blocks[column]))
            if row <= column
            else None
        )
        down, across = np.flatnonzero(rows // size == row), np.flatnonzero(columns // size == column)
        for name, array in (held or {}).items():
            values[name][np.ix_(down, across)] = array[rows[down] % size][:, columns[across] % size]
    if values["status"].any():
        lock.check()
        write_tile(new, tile, values, new.read("gps", tile.rows), new.read("gps", tile.columns))


def as_stored(values: Mapping[str, Array]) -> dict[str, Array]:
    """Return pairs' arrays by name, with those that have a value for every pair rounded as in a store."""
    sky_overlap, delay_prior = (
        np.maximum(values["log10_sky_overlap"], SKY_OVERLAP_FLOOR),
        values["log10_delay_prior"],
    )
    return {**values, "log10_sky_overlap": rounded(sky_overlap), "log10_delay_prior": rounded(delay_prior)}


def _compute(
    rows: _Events, columns: _Events, tables: PairTables, comparison: Comparison, upper_triangle: bool
) -> dict[str, Array]:
    """Return every stored pair variable [row, column] of these events, or only their upper triangle."""
    values = comparison.compare(
        rows.records,
        columns.records,
        tables,
        row_gps=rows.gps,
        column_gps=columns.gps,
        upper_triangle=upper_triangle,
    )
    return as_stored(values)


def _complete(
    values: dict[str, Array],
    rows: _Events,
    columns: _Events,
    tables: PairTables,
    comparison: Comparison,
    on_diagonal: bool,
) -> None:
    """Compute the pending pairs into `values`. They lie in the rows and columns of the new events."""
    wanted = missing = values["status"] == Status.PENDING
    if on_diagonal:
        wanted = np.triu(missing, 1)
        missing = wanted | wanted.T
    is_new = missing.sum(axis=1) == missing.shape[1] - on_diagonal
    new, old = np.flatnonzero(is_new), np.flatnonzero(~is_new)
    parts = (
        (old, np.flatnonzero(missing[old].any(axis=0)), False),
        (new, new if on_diagonal else np.arange(missing.shape[1]), on_diagonal),
    )
    for down, across, upper_triangle in parts:
        part = _compute(rows.take(down), columns.take(across), tables, comparison, upper_triangle)
        computed = np.nonzero(part["status"])
        row, column = down[computed[0]], across[computed[1]]
        if on_diagonal:  # a pair's values do not depend on which of its events is the row
            row, column = np.minimum(row, column), np.maximum(row, column)
        chosen = wanted[row, column]
        for name, array in values.items():
            array[row[chosen], column[chosen]] = part[name][computed][chosen]


def reproduces_stored_pairs(
    is_current: Array, tables: Broadcast[PairTables], job: Broadcast[TileJob]
) -> bool:
    """Return whether this code gives the stored values of some pairs from the first and the last block.

    `is_current` [event] is False for outdated fits, and pairs of two such events are not compared. The result
    is True if nothing can be compared.
    """
    store = job.get().store
    blocks = [block for block in event_blocks(store.n_events, store.tile_size) if is_current[block].any()]
    ends = {block.start: block for block in blocks[:1] + blocks[-1:]}
    return all(_reproduces_tile(job.get(), block, is_current[block], tables.get()) for block in ends.values())


def _reproduces_tile(job: TileJob, block: slice, is_current: Array, tables: PairTables) -> bool:
    store = job.store
    old = read_finished_part(store, Tile((block.start // store.tile_size,) * 2, block, block))
    records, gps = store.read_if_whole(SUMMARY.name, block), store.read_if_whole("gps", block)
    if old is None or records is None or gps is None:
        return True
    some = _telling_events(old)
    old = {name: values[np.ix_(some, some)] for name, values in old.items()}
    events, is_current = _Events(records, gps).take(some), is_current[some]
    new = _compute(events, events, tables, job.comparison, upper_triangle=True)
    held = (old["status"] != Status.PENDING) & (is_current | is_current[:, None])

    with np.errstate(invalid="ignore"):  # the difference of equal infinities is NaN
        change = np.fmax.reduce([np.abs(new[name] - old[name]) for name in _COMPARED])
    rescreened = held & (new["status"] != old["status"])
    moved = held & ~rescreened & (change > _DRIFT)
    # A pair near the floor is unimportant; one that is a candidate on either side is not.
    is_gross = (rescreened & (np.fmax(new["log10_coherence"], old["log10_coherence"]) > 0)) | (
        moved & ~(change <= _DRIFT + _TIPPED_ERRORS * old["log10_coherence_error"])
    )
    computed = np.count_nonzero(held & (old["status"] == Status.COMPUTED))
    return bool(not is_gross.any() and np.count_nonzero(moved | rescreened) <= _TIPPED_FRACTION * computed)


def _telling_events(pairs: dict[str, Array]) -> Array:
    """Return the indices of the best pairs' events, and of a spread of others, which may be screened out."""
    rows, columns = np.nonzero(pairs["status"] == Status.COMPUTED)
    best = np.argsort(-pairs["log10_coherence"][rows, columns])[:_BEST_PAIRS]
    spread = np.linspace(0, len(pairs["status"]) - 1, _OTHER_EVENTS).round().astype(int)
    return np.unique(np.r_[rows[best], columns[best], spread])
