import numba
import numpy as np
import pytest

from lensscan.statistics.kernels.lanes import (
    WIDTH,
    exp2,
    gather,
    gather_four,
    gather_neighbours,
    load,
    log2,
    pick,
    pointer_to,
    store,
)


@numba.njit
def apply(values, powers, logarithms, picked, steps):
    for start in range(0, values.size, WIDTH):
        power = exp2(load(pointer_to(values), start))
        store(pointer_to(powers), start, power)
        store(pointer_to(logarithms), start, log2(power))
        low, high = gather_neighbours(pointer_to(values), load(pointer_to(steps), start))
        store(pointer_to(steps), start, high - low)
        store(pointer_to(picked), start, gather(pointer_to(values), load(pointer_to(picked), start)))


def test_vector_functions_equal_numpy():
    rng = np.random.default_rng(0)
    values = rng.uniform(-120, 120, 256 * WIDTH).astype(np.float32)
    order = rng.permutation(values.size)
    powers, logarithms, picked = np.empty_like(values), np.empty_like(values), order.astype(np.float32)
    steps = (order // 2).astype(np.float32)
    apply(values, powers, logarithms, picked, steps)
    np.testing.assert_array_equal(steps, np.diff(values)[order // 2])
    np.testing.assert_allclose(powers, np.exp2(values.clip(-100, 100).astype(float)), rtol=5e-6)
    assert logarithms == pytest.approx(values.clip(-100, 100), abs=2e-5)
    np.testing.assert_array_equal(picked, values[order])


@numba.njit
def pick_all(row, picked, fours):
    for start in range(0, picked.size, WIDTH):
        for step, lanes in enumerate(gather_four(pointer_to(row), load(pointer_to(picked), start))):
            store(pointer_to(fours), step * picked.size + start, lanes)
        store(pointer_to(picked), start, pick(pointer_to(row), 48, load(pointer_to(picked), start)))


def test_picking_from_a_short_row_equals_indexing():
    rng = np.random.default_rng(0)
    row, order = rng.random(51, np.float32), rng.permutation(48)
    picked, fours = order.astype(np.float32), np.empty((4, 48), np.float32)
    pick_all(row, picked, fours)
    np.testing.assert_array_equal(fours, row[order + np.c_[:4]])
    np.testing.assert_array_equal(picked, row[order])
