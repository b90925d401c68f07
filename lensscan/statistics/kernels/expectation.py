"""Fit a Gaussian mixture in four dimensions by expectation-maximisation, from seeds chosen by k-means++.

    r_ik = w_k N(x_i; m_k, C_k) / sum over j of w_j N(x_i; m_j, C_j)

Each round computes the responsibility r_ik of component k for sample i. It then sets w_k, m_k and C_k to the
sum, mean and covariance of the samples under the weights r_ik weight_i.

A round may take only a batch of the samples, and add their moments to a fraction of the earlier rounds'. That
is stepwise expectation-maximisation, which moves the components about as far for much less arithmetic.

The samples are a float32 array with the rows x, y, z, u and weight, whose length is a multiple of BLOCK. On
the sky, (x, y, z) is a unit vector n, and each sample is spread along n with the variance `radial_variance`.
That adds radial_variance n' C^-1 n to its squared distance from a component. With C^-1 = L' L and L
lower triangular, the first three rows of L see only n, so completing their squares absorbs that term.
"""

from typing import Any

import numpy as np

from lensscan.compilation import borrowing_kernel, inlined, kernel, routine
from lensscan.model.numerics import Array
from lensscan.statistics.kernels.lanes import (
    HALF_LOG2_E,
    WIDTH,
    Lanes,
    Pointer,
    advance,
    aligned,
    exp2,
    load,
    maximum,
    minimum,
    pointer_to,
    splat,
    store,
    total,
)

BLOCK = 8 * WIDTH  # the responsibilities of this many samples stay in the first-level cache together
GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples, modulo one, fill the unit interval evenly without a seed
_X, _Y, _Z, _U, _WEIGHT = range(5)  # the rows of the samples
# A prepared component has its mean (4 numbers), the rows of L (10), what is subtracted from each row's
# product with a sample (4), and log2 of its height. L is scaled to give log2 of the density.
_FACTOR, _SHIFT, _LOG2_HEIGHT, _PREPARED = 4, 14, 18, 19
_ROOT_HALF_LOG2_E = HALF_LOG2_E**0.5
# A component's sums are its weight, and the first (4) and second (10) moments about its previous mean.
_FIRST, _SECOND, _MOMENTS = 1, 5, 15
_FAR = 2.0**60  # the squared distance of every sample before the first seed is chosen
_LEAST_LOG2_RESPONSIBILITY = -40.0  # keeps the moments clear of subnormal numbers, which are slow


def workspace(count: int, anchor: float) -> tuple[Array, Array, Array]:
    """Return the scratch arrays that `expectation_maximisation` needs for `count` components.

    Each component starts with `anchor` pseudo-counts at its mean.
    """
    sums = aligned(count, _MOMENTS, WIDTH)
    sums.fill(0)
    sums[:, 0, 0] = anchor
    return np.empty((count, _PREPARED), np.float32), aligned(count + 1, BLOCK), sums


@routine
def _prepare(
    weights: Array, means: Array, covariances: Array, radial_variance: float, prepared: Array
) -> None:
    """Fill `prepared` [component, field] with what the expectation step needs of each component."""
    factor, inverse = np.zeros((4, 4)), np.zeros((4, 4))
    for k in range(weights.size):
        height, remainder = weights[k], 0.0
        slot = _FACTOR
        for i in range(4):
            prepared[k, i] = means[k, i]
            for j in range(i + 1):  # the Cholesky factor, with the reciprocals of its diagonal
                rest = covariances[k, i, j]
                for m in range(j):
                    rest -= factor[i, m] * factor[j, m]
                factor[i, j] = 1 / np.sqrt(rest) if i == j else rest * factor[j, j]
            # (a - b)^2 + v a^2 = (1 + v) (a - b / (1 + v))^2 + b^2 v / (1 + v)
            stretch, centre = 1 + (radial_variance if i < _U else 0.0), 0.0
            scale = _ROOT_HALF_LOG2_E * np.sqrt(stretch)
            for j in range(i + 1):
                rest = 1.0 if i == j else 0.0
                for m in range(j, i):
                    rest -= factor[i, m] * inverse[m, j]
                inverse[i, j] = rest * factor[i, i]
                prepared[k, slot] = inverse[i, j] * scale
                centre += prepared[k, slot] * means[k, j]
                slot += 1
            prepared[k, _SHIFT + i] = centre / stretch
            remainder += (centre / stretch) ** 2 * (stretch - 1)
            height *= factor[i, i]
        prepared[k, _LOG2_HEIGHT] = np.log2(height + 1e-300) - remainder


@inlined
def _expectation_step(
    points: Pointer,
    size: int,
    prepared: Pointer,
    count: int,
    radial_variance: float,
    responsibilities: Pointer,
) -> None:
    """Write the unnormalised responsibilities of `count` components for WIDTH samples.

    One further row receives each sample's weight divided by the sum of its responsibilities. The rows of
    `points` are `size` apart, and those of `responsibilities` are BLOCK apart.
    """
    x, y, z = load(points, 0), load(points, size), load(points, _Z * size)
    u, weight = load(points, _U * size), load(points, _WEIGHT * size)
    highest = splat(-1e30)
    for k in range(count):
        component = advance(prepared, k * _PREPARED)
        rows, shifts = advance(component, _FACTOR), advance(component, _SHIFT)
        a = x * rows[0] - shifts[_X]
        b = x * rows[1] - shifts[_Y] + y * rows[2]
        c = x * rows[3] - shifts[_Z] + y * rows[4] + z * rows[5]
        radial = x * rows[6] + y * rows[7] + z * rows[8]
        d = u * rows[9] - shifts[_U] + radial
        height = component[_LOG2_HEIGHT] - a * a - b * b - c * c - d * d - radial * radial * radial_variance
        store(responsibilities, k * BLOCK, height)
        highest = maximum(height, highest)
    summed = splat(0.0)
    for k in range(count):
        part = exp2(maximum(load(responsibilities, k * BLOCK) - highest, _LEAST_LOG2_RESPONSIBILITY))
        store(responsibilities, k * BLOCK, part)
        summed += part
    store(responsibilities, count * BLOCK, weight / summed)


@inlined
def _add(sums: Pointer, slots: tuple[int, ...], values: tuple[Lanes, ...]) -> None:
    """Add each of the values to the lanes of `sums` at its slot."""
    for index, value in enumerate(values):
        store(sums, slots[index] * WIDTH, load(sums, slots[index] * WIDTH) + value)


@inlined
def _add_moments(
    points: Pointer, size: int, component: Pointer, responsibilities: Pointer, scales: Pointer, sums: Pointer
) -> None:
    """Add the weighted moments of one block of samples about a component's mean to its `sums`.

    The responsibilities are first multiplied by `scales`, in place. Each loop takes five of the moments,
    since no more fit into the registers of AVX2.
    """
    xs, ys, zs, us = points, advance(points, size), advance(points, _Z * size), advance(points, _U * size)
    x0, y0, z0, u0 = component[_X], component[_Y], component[_Z], component[_U]
    s = sx = sy = sz = su = xx = xy = yy = xz = yz = zz = xu = yu = zu = uu = splat(0.0)
    for start in range(0, BLOCK, WIDTH):
        part = load(responsibilities, start) * load(scales, start)
        store(responsibilities, start, part)
        x, y = load(xs, start) - x0, load(ys, start) - y0
        wx, wy = part * x, part * y
        sx, sy, xx, xy, yy = sx + wx, sy + wy, xx + wx * x, xy + wy * x, yy + wy * y
    _add(sums, (1, 2, 5, 6, 7), (sx, sy, xx, xy, yy))
    for start in range(0, BLOCK, WIDTH):
        part, z = load(responsibilities, start), load(zs, start) - z0
        wz = part * z
        s, sz, zz = s + part, sz + wz, zz + wz * z
        xz, yz = xz + wz * (load(xs, start) - x0), yz + wz * (load(ys, start) - y0)
    _add(sums, (0, 3, 8, 9, 10), (s, sz, xz, yz, zz))
    for start in range(0, BLOCK, WIDTH):
        u = load(us, start) - u0
        wu = load(responsibilities, start) * u
        su, uu, xu = su + wu, uu + wu * u, xu + wu * (load(xs, start) - x0)
        yu, zu = yu + wu * (load(ys, start) - y0), zu + wu * (load(zs, start) - z0)
    _add(sums, (4, 11, 12, 13, 14), (su, xu, yu, zu, uu))


@routine
def _maximisation_step(
    sums: Array, memory: float, radial_variance: float, spread: Array, floor: Array, mixture: Any
) -> None:
    """Set the mixture's weights, means and covariances from the moments in `sums`.

    Each covariance gains one pseudo-count with the variances `spread`, and then the variances `floor`.
    `sums` is left with the fraction `memory` of the moments, taken about the new means. They include one
    more pseudo-count, so that a component whose few samples are missing from a batch stays where it is.
    """
    weights, means, covariances = mixture
    moments = np.empty(_MOMENTS)
    for k in range(weights.size):
        for slot in range(_MOMENTS):
            moments[slot] = total(load(pointer_to(sums), (k * _MOMENTS + slot) * WIDTH))
            store(pointer_to(sums), (k * _MOMENTS + slot) * WIDTH, splat(0.0))
        count = weights[k] = moments[0] + 1e-12
        sums[k, 0, 0], over_count, over_more = memory * (count + 1), 1 / count, 1 / (count + 1)
        for i in range(4):
            moments[_FIRST + i] *= over_count
            means[k, i] = np.float32(means[k, i]) + moments[_FIRST + i]
        slot = _SECOND
        for i in range(4):
            for j in range(i + 1):
                own = moments[slot] * over_count - moments[_FIRST + i] * moments[_FIRST + j]
                sums[k, slot, 0] = memory * (count + 1) * own
                value = (count * own + (spread[i] if i == j else 0.0)) * over_more
                if i < 3:
                    value += radial_variance * (own + means[k, i] * means[k, j])
                covariances[k, i, j] = covariances[k, j, i] = value + (floor[i] if i == j else 0.0)
                slot += 1


@kernel
def expectation_maximisation(
    samples: Array,
    mixture: tuple[Array, Array, Array],
    schedule: tuple[int, int, float],
    radial_variance: float,
    spread: Array,
    floor: Array,
    scratch: tuple[Array, Array, Array],
    memberships: Array,
) -> None:
    """Improve `mixture`, which is (weights, means, covariances), in place.

    `schedule` holds the number of rounds, the samples in each, and the fraction of the moments that the next
    round keeps. The batches are multiples of BLOCK, and follow each other around the samples.

    The resulting weights add up to the moments' total weight. `spread` and `floor` regularise the
    covariances, as in `_maximisation_step`. `scratch` comes fresh from `workspace`. Unless it is empty,
    `memberships` [component, sample] receives the last round's responsibilities times the samples' weights.
    """
    weights, means, covariances = mixture
    prepared, responsibilities, sums = scratch
    count, size = prepared.shape[0], samples.shape[1]
    scales = advance(pointer_to(responsibilities), count * BLOCK)
    rounds, batch, memory = schedule
    for done in range(rounds):
        _prepare(weights, means, covariances, radial_variance, prepared)
        for position in range(done * batch, (done + 1) * batch, BLOCK):
            block = position % size
            points = advance(pointer_to(samples), block)
            for start in range(0, responsibilities.shape[1], WIDTH):  # BLOCK itself would unroll the loop
                destination = advance(pointer_to(responsibilities), start)
                _expectation_step(
                    advance(points, start), size, pointer_to(prepared), count, radial_variance, destination
                )
            for k in range(count):
                own = advance(pointer_to(responsibilities), k * BLOCK)
                component = advance(pointer_to(prepared), k * _PREPARED)
                _add_moments(
                    points, size, component, own, scales, advance(pointer_to(sums), k * _MOMENTS * WIDTH)
                )
                if done == rounds - 1 and memberships.size:
                    for start in range(0, BLOCK, WIDTH):
                        store(pointer_to(memberships), k * size + block + start, load(own, start))
        _maximisation_step(sums, memory, radial_variance, spread, floor, mixture)


def membership_sums(memberships: Array, terms: Array) -> tuple[Array, Array]:
    """Return `memberships @ terms.T`, and each component's sum of squared memberships.

    Both arrays are float32, and are [component or term, sample] with the samples in whole blocks.
    """
    if memberships.shape[1] != terms.shape[1] or terms.shape[1] % BLOCK:
        raise ValueError("the kernel needs the same whole blocks of samples in both arrays")
    sums = aligned(len(memberships), len(terms) + 1, WIDTH)
    sums.fill(0)
    _add_products(memberships, terms, sums)
    totals = sums @ np.ones(WIDTH)
    return totals[:, :-1], totals[:, -1]


@borrowing_kernel
def _add_products(memberships: Array, terms: Array, sums: Array) -> None:
    """Add to `sums` [component, term, lane] what `membership_sums` returns. BLAS is slow for so few terms."""
    count, size = terms.shape
    for block in range(0, size, BLOCK):
        for k in range(memberships.shape[0]):
            own = advance(pointer_to(memberships), k * size + block)
            for row in range(count + 1):
                term = advance(pointer_to(terms), row * size + block) if row < count else own
                summed, slot = splat(0.0), (k * (count + 1) + row) * WIDTH
                for start in range(0, BLOCK, WIDTH):
                    summed += load(own, start) * load(term, start)
                store(pointer_to(sums), slot, load(pointer_to(sums), slot) + summed)


def choose_seeds(samples: Array, count: int, u_scale: float) -> tuple[Array, float]:
    """Return `count` samples [count, 4] as starting means, and the mean squared distance to the nearest one.

    In that distance, u is multiplied by `u_scale`.
    """
    chosen, weight = np.zeros(count, np.int64), float(samples[4].sum())
    nearest = aligned(samples.shape[1])
    nearest.fill(_FAR)
    summed = _choose_seeds(samples, u_scale, chosen, nearest, weight * _FAR)
    return samples[:4].take(chosen, axis=1).T.astype(float, order="C"), summed / weight


@borrowing_kernel
def _choose_seeds(samples: Array, u_scale: float, chosen: Array, nearest: Array, remaining: float) -> float:
    """Fill `chosen` with the indices of seeds, and return the weighted sum of squared distances from them.

    Each seed is drawn in proportion to the samples' weights times `nearest`, which holds their squared
    distances from the nearest seed so far. `remaining` is the sum of those products.
    """
    size, points, squares = samples.shape[1], pointer_to(samples), pointer_to(nearest)
    weights = advance(points, _WEIGHT * size)
    for component in range(chosen.size):
        target = (component + 1) * GOLDEN % 1 * remaining
        pick = 0
        while pick < size - WIDTH and target > total(load(squares, pick) * load(weights, pick)):
            target -= total(load(squares, pick) * load(weights, pick))
            pick += WIDTH
        while pick < size - 1 and target > squares[pick] * weights[pick]:
            target -= squares[pick] * weights[pick]
            pick += 1
        chosen[component] = pick
        x, y, z, u = points[pick], points[size + pick], points[_Z * size + pick], points[_U * size + pick]
        summed = splat(0.0)
        for start in range(0, size, WIDTH):
            dx, dy = load(points, start) - x, load(points, size + start) - y
            dz, du = load(points, _Z * size + start) - z, (load(points, _U * size + start) - u) * u_scale
            square = minimum(dx * dx + dy * dy + dz * dz + du * du, load(squares, start))
            store(squares, start, square)
            summed += square * load(weights, start)
        remaining = total(summed)
    return remaining
