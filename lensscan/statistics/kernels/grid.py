"""Interpolate a table of three dimensions linearly at each of an event's samples.

    value = sum over the eight corners of the sample's cell of table[corner] x product of (f or 1 - f)

Here f is the fraction of the way across the cell, along each axis. `model.numerics.interpolate_grid` is the
plain definition, which costs ten times as much.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lensscan.compilation import borrowing_kernel, inlined
from lensscan.model.numerics import Array


def interpolate_3d(table: Array, origin: ArrayLike, step: ArrayLike, points: Sequence[Array]) -> Array:
    """Return the table's values, in single precision, at `points` [axis, sample].

    The grid is even, with this `origin` and `step` on each axis. Beyond it, the edge's value is returned.
    """
    table, grid = np.require(table, np.float32, ["C", "W"]), np.array([origin, step], np.float32)
    coordinates = np.array(points, np.float32)
    if (table.ndim, grid.shape, coordinates.shape[:-1]) != (3, (2, 3), (3,)) or min(table.shape) < 2:
        raise ValueError("the kernel needs three axes with at least two nodes each")
    values = np.empty(coordinates.shape[1], np.float32)
    _interpolate(table, grid, coordinates, values)
    return values


@inlined
def _locate(position: np.float32, nodes: int) -> tuple[np.uint64, np.float32]:
    """Return the cell and the fraction within it of a position in steps. A NaN goes to the first node."""
    position = min(position if position > 0 else np.float32(0), np.float32(nodes - 1))
    cell = min(int(position), nodes - 2)
    return np.uint64(cell), position - np.float32(cell)


@inlined
def _between(low: np.float32, high: np.float32, fraction: np.float32) -> np.float32:
    return low + (high - low) * fraction


@borrowing_kernel
def _interpolate(table: Array, grid: Array, points: Array, values: Array) -> None:
    one = np.uint64(1)  # Numba would test a signed index for being negative
    for sample in range(values.size):
        i, x = _locate((points[0, sample] - grid[0, 0]) / grid[1, 0], table.shape[0])
        j, y = _locate((points[1, sample] - grid[0, 1]) / grid[1, 1], table.shape[1])
        k, z = _locate((points[2, sample] - grid[0, 2]) / grid[1, 2], table.shape[2])
        m, n, o = i + one, j + one, k + one
        low = _between(
            _between(table[i, j, k], table[m, j, k], x), _between(table[i, n, k], table[m, n, k], x), y
        )
        high = _between(
            _between(table[i, j, o], table[m, j, o], x), _between(table[i, n, o], table[m, n, o], x), y
        )
        values[sample] = _between(low, high, z)
