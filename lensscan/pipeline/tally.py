"""Count how far a scan has come for the live page, in a size that hardly grows with the scan."""

import heapq
import itertools
import math
import threading
import time
from collections import deque
from typing import Any

import numpy as np

from lensscan.model.numerics import DAY
from lensscan.pipeline.pairs import BEST, BIN_WIDTH, BINS, LOWEST, BestPair, TileResult
from lensscan.store.reading import ScanStore
from lensscan.store.tiles import Tile, count_pairs

# These are choices, and change only what the live page shows.
_MAP_SIDE = 100  # the most cells along a side of the map of tiles; beyond that, a cell holds several tiles
_RATE_WINDOW = 30.0  # s over which the rate of work is averaged
_SCANS = itertools.count()  # numbers the scans of a watch, since two of them may end with the same counts


class _Count:
    """The work that is done, and the rate of that part of it which was not already in the store."""

    def __init__(self, total: int = 0, done: int = 0) -> None:
        self.total, self.done, self.new = total, done, 0
        self._marks = deque([(time.monotonic(), 0)])

    def add(self, amount: int, new: int) -> None:
        now = time.monotonic()
        self.done, self.new = self.done + amount, self.new + new
        self._marks.append((now, self.new))
        while len(self._marks) > 2 and self._marks[1][0] < now - _RATE_WINDOW:
            self._marks.popleft()

    def state(self) -> dict[str, Any]:
        (start, before), (end, _) = self._marks[0], self._marks[-1]
        if self.done < self.total and time.monotonic() - end > _RATE_WINDOW:  # the work has stalled
            end = time.monotonic()
        rate = (self.new - before) / (end - start) if end > start else 0.0
        left = (self.total - self.done) / rate if rate else None
        return {"done": self.done, "total": self.total, "rate": rate, "seconds_left": left}


class Tally:
    """The progress of one scan. The scan's thread adds to it, and the dashboard's thread reads it."""

    def __init__(self, location: str, model: str) -> None:
        self.stage = "Starting"
        self.events, self.pairs = _Count(), _Count()
        self.arithmetic_seconds = 0.0
        self._about = {"store": location.rpartition("/")[2], "model": model, "revision": next(_SCANS)}
        self._guard = threading.Lock()
        self._histogram = np.zeros(BINS, np.int64)
        self._best: list[BestPair] = []
        self._names, self._gps = np.empty(0, str), np.empty(0)
        self._tiles_in_cell = 1
        self._cell_tiles = self._cell_done = np.zeros((0, 0), int)

    def start_events(self, total: int, done: int) -> None:
        """Begin to count fits, with `done` of the `total` events needing none."""
        with self._guard:
            self.stage, self.events, self.pairs = (
                "Fitting events",
                _Count(total, done),
                _Count(count_pairs(total)),
            )

    def add_events(self, count: int, skipped: int) -> None:
        """Count this many more events as fitted or imported. Each `skipped` file leaves the total."""
        with self._guard:
            self.events.add(count, count)
            self.events.total -= skipped
            self.pairs.total = count_pairs(self.events.total)

    def start_watching(self, n_events: int) -> None:
        """Show a finished store of so many events, whatever became of the latest arrival."""
        pairs = count_pairs(n_events)
        with self._guard:
            self.stage, self.events, self.pairs = "Watching", _Count(n_events, n_events), _Count(pairs, pairs)

    def start_pairs(self, store: ScanStore) -> None:
        """Begin to count the pairs of a store whose events are written."""
        blocks = -(-store.n_events // store.tile_size)
        names, gps = store.read("name"), store.read("gps")
        with self._guard:
            self.stage, self.pairs = "Comparing pairs", _Count(count_pairs(store.n_events))
            self.events.done = self.events.total = store.n_events  # Second copies have been left out.
            self._names, self._gps = names, gps
            self._tiles_in_cell = -(-blocks // _MAP_SIDE)
            sides = np.bincount(np.arange(blocks) // self._tiles_in_cell)
            self._cell_tiles = np.triu(np.outer(sides, sides), 1) + np.diag(sides * (sides + 1) // 2)
            self._cell_done = np.zeros_like(self._cell_tiles)

    def add_tile(self, tile: Tile, result: TileResult) -> None:
        """Count a finished tile, and merge its histogram and its best pairs into the scan's."""
        with self._guard:
            self.pairs.add(tile.n_pairs, result.new_pairs)
            self.arithmetic_seconds += result.arithmetic_seconds
            self._histogram += result.digest.histogram
            self._best = heapq.nlargest(BEST, [*self._best, *result.digest.best])
            self._cell_done[
                tile.position[0] // self._tiles_in_cell, tile.position[1] // self._tiles_in_cell
            ] += 1

    def state(self) -> dict[str, Any]:
        """Return the progress in types that JSON can hold.

        Its map of tiles is a list of strings. A digit says how many ninths of a cell are done, and a space
        means that the cell has no tile.
        """
        with self._guard:
            ninths = 9 * self._cell_done // np.maximum(self._cell_tiles, 1)
            cells = np.where(self._cell_tiles > 0, ninths + ord("0"), ord(" ")).astype(np.uint8)
            return self._about | {
                "stage": self.stage,
                "events": self.events.state(),
                "pairs": self.pairs.state(),
                "tiles": {"done": int(self._cell_done.sum()), "total": int(self._cell_tiles.sum())},
                "map": [row.tobytes().decode() for row in cells],
                "histogram": {"lowest": LOWEST, "width": BIN_WIDTH, "counts": self._histogram.tolist()},
                "best": [self._describe(candidate) for candidate in self._best],
            }

    def _describe(self, candidate: BestPair) -> list[str]:
        """Return a pair's cells: its names by time, the delay in days, log10 B, its error and log10 odds."""
        first, second = sorted((candidate.row, candidate.column), key=lambda index: self._gps[index])
        delay = (self._gps[second] - self._gps[first]) / DAY
        numbers = (candidate.log10_bayes_factor, candidate.log10_coherence_error, candidate.log10_odds)
        cells = ("-" if math.isnan(number) else f"{number:.2f}" for number in numbers)
        return [str(self._names[first]), str(self._names[second]), f"{delay:.3f}", *cells]
