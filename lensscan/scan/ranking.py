"""Rank a store's pairs, reading one tile at a time.

Ties fall to the larger log10_overlap, then to the order of the events, so tiling never changes a ranking.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lensscan.errors import InputError
from lensscan.model.arrays import Array
from lensscan.scan.dataset import store_behind
from lensscan.scan.derived import catalog_terms, pair_columns
from lensscan.scan.ordering import falling_key, in_order, merge_sort
from lensscan.scan.store import ScanStore
from lensscan.scan.tiles import (
    Tile,
    count_pairs,
    is_candidate,
    read_maxima,
    read_tile,
    upper_tiles,
)
from lensscan.scan.variables import PAIR_VARIABLES, SORTABLE_COLUMNS, STORED_PAIR_NAMES
from lensscan.statistics.status import Status

if TYPE_CHECKING:
    from xarray import Dataset

logger = logging.getLogger(__name__)

DEFAULT_TOP = 20
_ROW = np.dtype(
    [("key", "f8"), ("tie_key", "f8"), ("row", "i4"), ("column", "i4")]
    + [(variable.name, variable.dtype) for variable in PAIR_VARIABLES if not variable.derived]
)


def rank(
    store: str | Path | Dataset, *, top: int | None = DEFAULT_TOP, by: str = "log10_odds"
) -> pd.DataFrame:
    """The `top` pairs by falling `by`, screened pairs left out. `top=None` gives every pair.

    `store` is a store's path, or the dataset that `scan` or `open_scan` returned.
    """
    return pd.concat(ranked_batches(store_behind(store), top=top, by=by), ignore_index=True)


def ranked_batches(store: ScanStore, *, top: int | None, by: str) -> Iterator[pd.DataFrame]:
    """The ranking in one or more consecutive pieces."""
    if by not in SORTABLE_COLUMNS:
        raise InputError(f"Pairs cannot be ranked by {by!r}. Use one of: {', '.join(SORTABLE_COLUMNS)}.")
    if top is not None and top < 1:
        raise InputError(f"top is {top}: give at least 1")
    ranking = _Ranking(store, by)
    batches = ranking.every_pair() if top is None else iter([ranking.best(top)])
    yield ranking.table(next(batches, np.empty(0, _ROW)))
    yield from map(ranking.table, batches)


class _Ranking:
    def __init__(self, store: ScanStore, by: str) -> None:
        self._store, self._by = store, by
        self._names, self._gps = store.read("name"), store.read("gps")
        self._tiles: list[tuple[float, Tile]] = []  # the finished ones, each after its largest value
        for tile in upper_tiles(store.n_events, store.tile_size):
            if (maxima := read_maxima(store, tile)) is not None:
                self._tiles.append((maxima[by], tile))
        total = count_pairs(store.n_events)
        if missing := total - sum(tile.n_pairs for _, tile in self._tiles):
            logger.warning(
                "%s: %d of %d pairs are still pending, and are left out. Run the scan again to finish them.",
                store.location,
                missing,
                total,
            )

    def best(self, top: int) -> Array:
        shift = catalog_terms(self._store.scalars).get(self._by)
        best, worst_key = np.empty(0, _ROW), np.inf
        for largest, tile in sorted(self._tiles, key=lambda entry: -entry[0]):
            # Rounded as the pairs' own values are, or a tie could be passed over.
            bound = largest if shift is None else np.float32(largest) + shift
            if falling_key(np.array(bound)) > worst_key:
                break
            rows = self._rows(tile, with_screened=False)
            best = np.concatenate([best, rows[rows["key"] <= worst_key]])
            if len(best) >= top:
                worst_key = np.partition(best["key"], top - 1)[top - 1]
                best = in_order(best[best["key"] <= worst_key])[:top]
        return in_order(best)

    def every_pair(self) -> Iterator[Array]:
        return merge_sort(self._rows(tile, with_screened=True) for _, tile in self._tiles)

    def table(self, rows: Array) -> pd.DataFrame:
        first, second = rows["row"], rows["column"]
        swapped = self._gps[second] < self._gps[first]
        status_names = np.array([status.name.lower() for status in sorted(Status)])
        return pd.DataFrame(
            {
                "event_1": self._names[np.where(swapped, second, first)].astype(object),
                "event_2": self._names[np.where(swapped, first, second)].astype(object),
                **self._columns(rows),
                "status": status_names[rows["status"]],
            }
        )

    def _rows(self, tile: Tile, *, with_screened: bool) -> Array:
        stored = read_tile(self._store, tile)
        status = stored["status"]
        chosen = np.nonzero(status != Status.PENDING if with_screened else is_candidate(status))
        rows = np.empty(len(chosen[0]), _ROW)
        rows["row"], rows["column"] = chosen[0] + tile.rows.start, chosen[1] + tile.columns.start
        for name in STORED_PAIR_NAMES:
            rows[name] = stored[name][chosen]
        rows["key"] = falling_key(self._columns(rows)[self._by])
        rows["tie_key"] = falling_key(rows["log10_overlap"])
        return rows

    def _columns(self, rows: Array) -> dict[str, Array]:
        stored = {name: rows[name] for name in STORED_PAIR_NAMES}
        return pair_columns(stored, self._gps[rows["row"]], self._gps[rows["column"]], self._store.scalars)
