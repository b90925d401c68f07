"""Divide the upper triangle of pairs into tiles, and read and write one tile at a time.

A tile is one chunk of each pair array, and a completion marker that is written after them. Once the marker
exists, every pair of the tile whose status is not pending can be trusted. The marker holds how many rows and
columns are complete, so a tile at the edge is unfinished again once events are added. It also holds the
largest value of each sortable column, so a ranking can pass over most tiles unread.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lensscan.model.numerics import Array
from lensscan.statistics.odds import pair_terms
from lensscan.statistics.status import Status
from lensscan.store.reading import DamagedChunkError, ScanStore
from lensscan.store.storage import Files
from lensscan.store.variables import BY_NAME, MARKER_FIELDS, MARKERS, SORTABLE_COLUMNS, STORED_PAIR_NAMES

# The rounding of `rounded`. It is a choice: a power of two is exact in float32, and this one is far below a
# pair's numerical error.
_STEPS_PER_DEX = 4096


class Tile(NamedTuple):
    """A block of the matrix of pairs, on or above its diagonal."""

    position: tuple[int, int]  # its row and column among the tiles
    rows: slice  # of the store's events
    columns: slice

    @property
    def on_diagonal(self) -> bool:
        """Whether its rows and columns are the same events, so that only its upper triangle holds pairs."""
        return self.position[0] == self.position[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of its rows and columns."""
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def n_pairs(self) -> int:
        """The number of distinct pairs in it."""
        rows, columns = self.shape
        return count_pairs(rows) if self.on_diagonal else rows * columns


def count_pairs(n_events: int) -> int:
    """Return the number of pairs among these events, n (n - 1) / 2."""
    return n_events * (n_events - 1) // 2


def event_blocks(n_events: int, tile_size: int) -> list[slice]:
    """Return the slices that cut the events into blocks of `tile_size`. The last may be shorter."""
    return [slice(start, min(start + tile_size, n_events)) for start in range(0, n_events, tile_size)]


def upper_tiles(n_events: int, tile_size: int) -> Iterator[Tile]:
    """Yield every tile, column by column, so that the pairs among the first events are finished first."""
    blocks = event_blocks(n_events, tile_size)
    for column, columns in enumerate(blocks):
        for row, rows in enumerate(blocks[: column + 1]):
            yield Tile((row, column), rows, columns)


def is_candidate(status: Array) -> Array:
    """Return whether each pair with this status is neither pending nor screened out."""
    return (status == Status.COMPUTED) | (status == Status.OUTSIDE_MODEL)


def rounded(values: Array) -> Array:
    """Return log10 values rounded to 1/4096 dex, so that arrays with a value for every pair compress well."""
    return (np.rint(values * _STEPS_PER_DEX) / _STEPS_PER_DEX).astype(np.float32, copy=False)


def pending_pairs(shape: tuple[int, int]) -> dict[str, Array]:
    """Return an array of this shape for each stored pair variable, with every pair pending."""
    return {name: BY_NAME[name].blank(shape) for name in STORED_PAIR_NAMES}


def write_tile(
    store: ScanStore, tile: Tile, values: Mapping[str, Array], row_gps: Array, column_gps: Array
) -> None:
    """Write a tile's arrays [row, column], and then its completion marker.

    `row_gps` and `column_gps` are the GPS times of the tile's events, in s.
    """
    for name in STORED_PAIR_NAMES:
        store.array(name).write(values[name], (tile.rows, tile.columns))
    rows, columns = np.nonzero(is_candidate(values["status"]))
    candidates = {name: values[name][rows, columns] for name in STORED_PAIR_NAMES}
    terms = candidates | pair_terms(candidates, row_gps[rows], column_gps[columns])
    maxima = [np.fmax.reduce(terms[name], initial=-np.inf) for name in SORTABLE_COLUMNS]
    complete = tile.shape if np.count_nonzero(values["status"]) == tile.n_pairs else (0, 0)
    store.array(MARKERS).write(np.array([*complete, *maxima]), _marker_spans(tile))


def withdraw_tile(store: ScanStore, tile: Tile) -> None:
    """Remove a tile's completion marker, so that a mixture of its old and new chunks is never trusted."""
    Files(store.location).remove(store.array(MARKERS).chunk_path((*tile.position, 0)))


def read_tile(store: ScanStore, tile: Tile) -> dict[str, Array]:
    """Return the tile's array [row, column] of each stored pair variable. Its marker is not checked."""
    return {name: store.read(name, tile.rows, tile.columns) for name in STORED_PAIR_NAMES}


def has_completion_marker(store: ScanStore, tile: Tile) -> bool:
    """Return whether the tile has a completion marker, so that its pairs that are not pending can be used."""
    return _read_marker(store, tile) is not None


def read_maxima(store: ScanStore, tile: Tile) -> dict[str, float] | None:
    """Return each sortable column's maximum over the tile's candidates, or None if the tile is unfinished.

    The values lack the terms that depend on the whole catalog, which `catalog_terms` gives.
    """
    marker = _read_marker(store, tile)
    if marker is None or (marker["rows"], marker["columns"]) != tile.shape:
        return None
    return {name: marker[name] for name in SORTABLE_COLUMNS}


def read_finished_part(store: ScanStore, tile: Tile) -> dict[str, Array] | None:
    """Return the tile's arrays, in which some pairs may be pending.

    Return None if the tile has no completion marker, or if one of its chunks is damaged.
    """
    try:
        return read_tile(store, tile) if has_completion_marker(store, tile) else None
    except DamagedChunkError:
        return None


def _marker_spans(tile: Tile) -> tuple[slice, ...]:
    return tuple(slice(index, index + 1) for index in tile.position)


def _read_marker(store: ScanStore, tile: Tile) -> dict[str, float] | None:
    marker = store.read_if_whole(MARKERS, *_marker_spans(tile))
    return None if marker is None else dict(zip(MARKER_FIELDS, marker.ravel().tolist(), strict=True))
