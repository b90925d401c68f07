"""Put rows of pairs in order without holding them all.

Rows are structured arrays whose first fields are ORDER, so that they also sort as plain tuples.
"""

import heapq
import itertools
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from lensscan.model.arrays import Array

ORDER = ("key", "tie_key", "row", "column")
MERGE_ROWS = 200_000  # held in memory across all sorted runs, about 100 MB
BATCH_ROWS = 50_000


def falling_key(values: Array) -> Array:
    """A key that rises from +inf through the numbers to -inf, and then NaN."""
    return np.nan_to_num(-values.astype(np.float64), nan=np.inf, posinf=np.finfo(float).max, neginf=-np.inf)


def in_order(rows: Array) -> Array:
    return rows[np.lexsort([rows[field] for field in reversed(ORDER)])]


def merge_sort(pieces: Iterable[Array]) -> Iterator[Array]:
    """All rows in order, in batches. Each piece is sorted into a temporary file, and these runs merged."""
    with tempfile.TemporaryFile(prefix="lensscan-") as file:
        runs = []
        for piece in pieces:
            runs.append((file.tell(), len(piece)))
            file.write(in_order(piece).tobytes())
            dtype = piece.dtype
        block = max(MERGE_ROWS // max(len(runs), 1), 16)
        merged = heapq.merge(*(_read_run(file, start, length, dtype, block) for start, length in runs))
        while batch := list(itertools.islice(merged, BATCH_ROWS)):
            yield np.array(batch, dtype=dtype)


def _read_run(file: IO[bytes], start: int, length: int, dtype: np.dtype, block: int) -> Iterator[Any]:
    for first in range(0, length, block):
        file.seek(start + first * dtype.itemsize)
        yield from np.frombuffer(file.read(min(block, length - first) * dtype.itemsize), dtype).tolist()
