"""Draw from the product of two events' Gaussian mixtures, with one draw in each lane.

    N(x; m_1, C_1) N(x; m_2, C_2) is proportional to N(x; m_1 + C_1 S^-1 (m_2 - m_1), C_1 S^-1 C_2)

Here S = C_1 + C_2. A draw first chooses one component of each mixture, in proportion to their term in the
overlap, which `overlap` has left in `component_terms`. It then turns standard normal numbers into a point of
the Gaussian above.

`first` and `second` point at two records, and `i` and `j` hold the indices of their chosen components.
`table` points at one mixture within a record.

An event's record is the array of numbers that holds the Gaussian mixtures fitted to its samples.
"""

from typing import NamedTuple

import numpy as np

from lensscan.compilation import inlined, routine
from lensscan.statistics.kernels.algebra import (
    Factor3,
    Symmetric3,
    Vector3,
    Vector4,
    add_3,
    dot_3,
    dot_4,
    factor_3,
    factor_4,
    solve_3,
    solve_4,
)
from lensscan.statistics.kernels.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    advance,
    floor,
    gather,
    gather_four,
    load,
    pick,
    splat,
    sqrt,
    total,
    where_less,
)
from lensscan.statistics.kernels.overlap import (
    EXTRINSIC_PARTS,
    RUNNING,
    STEP,
    U,
    covariance_offset,
    mean_offset,
)
from lensscan.statistics.record import EXTRINSIC, INTRINSIC, MEAN, Block

_FIELDS = 20  # of an EXTRINSIC component: its five means, and the lower triangle of its covariance
LIST_LENGTH = EXTRINSIC.columns * _FIELDS


class Component(NamedTuple):
    """One EXTRINSIC component in each lane. Its distance is ln d less the trends."""

    angles: Vector4  # the mean in sky and inclination
    distance: Lanes  # the mean
    sky: Symmetric3  # the covariance on the sky
    with_u: Vector4  # the covariances of sky and inclination with the inclination
    with_distance: Vector4  # and with the distance
    distance_variance: Lanes


@inlined
def _choose_lane(sums: Pointer, uniform: Lanes) -> tuple[Lanes, Lanes]:
    """Choose a lane in proportion to `sums`, and return it with how far into its own sum the draw falls."""
    target = uniform * total(load(sums, 0))
    lane, before, passed = splat(0.0), splat(0.0), np.float32(0)
    for earlier in range(WIDTH - 1):
        passed += sums[earlier]
        lane = where_less(target, passed, lane, earlier + 1)
        before = where_less(target, passed, before, passed)
    return lane, target - before


@inlined
def choose_intrinsic(component_terms: Pointer, count: int, uniform: Lanes) -> tuple[Lanes, Lanes]:
    """Return the indices i and j of components of two INTRINSIC or two SPINS mixtures, by their terms.

    The first mixture has `count` components, and `uniform` holds numbers from 0 to 1.
    """
    lane, rest = _choose_lane(advance(component_terms, (count - 1) * STEP + RUNNING), uniform)
    step = splat(0.0)
    for earlier in range(count - 1):
        step = where_less(
            rest, pick(advance(component_terms, earlier * STEP + RUNNING), WIDTH, lane), step, earlier + 1
        )
    return step, lane


@inlined
def choose_extrinsic(component_terms: Pointer, count: int, uniform: Lanes) -> tuple[Lanes, Lanes]:
    """Return the same as `choose_intrinsic` for two EXTRINSIC mixtures, whose many terms need a bisection."""
    span = count * EXTRINSIC_PARTS
    lane, rest = _choose_lane(advance(component_terms, (span - 1) * STEP + RUNNING), uniform)
    step = splat(0.0)
    while span > 1:
        half = span // 2
        before = gather(component_terms, (step + (half - 1)) * STEP + lane + RUNNING)
        step = where_less(rest, before, step, step + half)
        span -= half
    part = floor((step + 0.5) / count)
    return step - part * count, lane + part * WIDTH


@inlined
def _intrinsic_mean(table: Pointer, index: Lanes) -> Vector3:
    """Return the means of these components of an INTRINSIC mixture."""
    return Vector3(
        pick(advance(table, mean_offset(INTRINSIC, 0)), WIDTH, index),
        pick(advance(table, mean_offset(INTRINSIC, 1)), WIDTH, index),
        pick(advance(table, mean_offset(INTRINSIC, 2)), WIDTH, index),
    )


@inlined
def _intrinsic_covariance(table: Pointer, index: Lanes) -> Symmetric3:
    """Return the covariances of these components of an INTRINSIC mixture."""
    return Symmetric3(
        pick(advance(table, covariance_offset(INTRINSIC, 0, 0)), WIDTH, index),
        pick(advance(table, covariance_offset(INTRINSIC, 1, 0)), WIDTH, index),
        pick(advance(table, covariance_offset(INTRINSIC, 1, 1)), WIDTH, index),
        pick(advance(table, covariance_offset(INTRINSIC, 2, 0)), WIDTH, index),
        pick(advance(table, covariance_offset(INTRINSIC, 2, 1)), WIDTH, index),
        pick(advance(table, covariance_offset(INTRINSIC, 2, 2)), WIDTH, index),
    )


@inlined
def _solve_columns(factor: Factor3, s: Symmetric3) -> tuple[Vector3, Vector3, Vector3]:
    """Return L^-1 times each of the three columns of `s`."""
    return (
        solve_3(factor, Vector3(s.xx, s.yx, s.zx)),
        solve_3(factor, Vector3(s.yx, s.yy, s.zy)),
        solve_3(factor, Vector3(s.zx, s.zy, s.zz)),
    )


@inlined
def _draw_3(mean: Vector3, covariance: Symmetric3, normals: Vector3) -> Vector3:
    """Return a Gaussian draw with this mean and covariance, made from three standard normal numbers."""
    factor = factor_3(covariance)
    x = normals.x / sqrt(factor.inverse_x)
    y = normals.y / sqrt(factor.inverse_y)
    z = normals.z / sqrt(factor.inverse_z)
    return Vector3(mean.x + x, mean.y + factor.yx * x + y, mean.z + factor.zx * x + factor.zy * y + z)


@routine
def draw_intrinsic(first: Pointer, i: Lanes, second: Pointer, j: Lanes, normals: Vector3) -> Vector3:
    """Draw ln chirp mass and the normal scores of q and chi_eff from the product of INTRINSIC components."""
    a, b = advance(first, INTRINSIC.start), advance(second, INTRINSIC.start)
    m1, m2 = _intrinsic_mean(a, i), _intrinsic_mean(b, j)
    c1, c2 = _intrinsic_covariance(a, i), _intrinsic_covariance(b, j)
    factor = factor_3(add_3(c1, c2))
    gap = solve_3(factor, Vector3(m2.x - m1.x, m2.y - m1.y, m2.z - m1.z))
    x1, y1, z1 = _solve_columns(factor, c1)
    x2, y2, z2 = _solve_columns(factor, c2)
    mean = Vector3(
        m1.x + dot_3(factor, x1, gap), m1.y + dot_3(factor, y1, gap), m1.z + dot_3(factor, z1, gap)
    )
    covariance = Symmetric3(
        dot_3(factor, x1, x2),
        dot_3(factor, y1, x2),
        dot_3(factor, y1, y2),
        dot_3(factor, z1, x2),
        dot_3(factor, z1, y2),
        dot_3(factor, z1, z2),
    )
    return _draw_3(mean, covariance, normals)


@routine
def list_components(record: Pointer, listed: Pointer) -> None:
    """Copy a record's EXTRINSIC means and covariances into `listed` [component, field].

    A draw then finds its component's numbers side by side, which is far quicker than picking from each row.
    """
    table = advance(record, EXTRINSIC.start + MEAN * EXTRINSIC.columns)
    for k in range(EXTRINSIC.columns):
        for field in range(_FIELDS):
            listed[k * _FIELDS + field] = table[field * EXTRINSIC.columns + k]


@inlined
def _component(listed: Pointer, index: Lanes) -> Component:
    """Return these components from a list that `list_components` has made."""
    start = index * _FIELDS
    x, y, z, u = gather_four(listed, start)
    d, xx, yx, yy = gather_four(advance(listed, 4), start)
    zx, zy, zz, ux = gather_four(advance(listed, 8), start)
    uy, uz, uu, dx = gather_four(advance(listed, 12), start)
    dy, dz, du, dd = gather_four(advance(listed, 16), start)
    sky = Symmetric3(xx, yx, yy, zx, zy, zz)
    return Component(Vector4(x, y, z, u), d, sky, Vector4(ux, uy, uz, uu), Vector4(dx, dy, dz, du), dd)


@routine
def draw_distances(lists: Pointer, i: Lanes, j: Lanes, normals: Vector3) -> Vector3:
    """Draw each event's ln d less its trends, and their common u, from the product of EXTRINSIC components.

    `lists` holds the `list_components` of both events, LIST_LENGTH apart. The common sky position is
    marginalised.
    """
    a, b = _component(lists, i), _component(advance(lists, LIST_LENGTH), j)
    u_a, u_b, m1, m2 = a.with_u, b.with_u, a.angles, b.angles
    factor = factor_4(
        add_3(a.sky, b.sky), Vector4(u_a.x + u_b.x, u_a.y + u_b.y, u_a.z + u_b.z, u_a.u + u_b.u)
    )
    gap = solve_4(factor, Vector4(m2.x - m1.x, m2.y - m1.y, m2.z - m1.z, m2.u - m1.u))
    distance_a, distance_b = solve_4(factor, a.with_distance), solve_4(factor, b.with_distance)
    u_a, u_b = solve_4(factor, u_a), solve_4(factor, u_b)
    mean = Vector3(
        a.distance + dot_4(factor, distance_a, gap),
        b.distance - dot_4(factor, distance_b, gap),
        m1.u + dot_4(factor, u_a, gap),
    )
    covariance = Symmetric3(
        a.distance_variance - dot_4(factor, distance_a, distance_a),
        dot_4(factor, distance_a, distance_b),
        b.distance_variance - dot_4(factor, distance_b, distance_b),
        dot_4(factor, distance_a, u_b),
        dot_4(factor, distance_b, u_a),
        dot_4(factor, u_a, u_b),
    )
    return _draw_3(mean, covariance, normals)


@inlined
def _row(table: Pointer, block: Block, row: int, index: Lanes) -> Vector4:
    """Return one row of these components' covariances in the first four coordinates."""
    return Vector4(
        gather(advance(table, covariance_offset(block, row, 0)), index),
        gather(advance(table, covariance_offset(block, max(row, 1), min(row, 1))), index),
        gather(advance(table, covariance_offset(block, max(row, 2), min(row, 2))), index),
        gather(advance(table, covariance_offset(block, U, row)), index),
    )


@routine
def _component_4(
    table: Pointer, block: Block, index: Lanes
) -> tuple[Vector4, Vector4, Vector4, Vector4, Vector4]:
    """Return these components' means and the rows of their covariances, in the first four coordinates."""
    mean = Vector4(
        gather(advance(table, mean_offset(block, 0)), index),
        gather(advance(table, mean_offset(block, 1)), index),
        gather(advance(table, mean_offset(block, 2)), index),
        gather(advance(table, mean_offset(block, U)), index),
    )
    x, y = _row(table, block, 0, index), _row(table, block, 1, index)
    return mean, x, y, _row(table, block, 2, index), _row(table, block, U, index)


@routine
def draw_four(first: Pointer, i: Lanes, second: Pointer, j: Lanes, block: Block, normals: Vector4) -> Vector4:
    """Draw the first four coordinates from the product of two SPINS or two EXTRINSIC components."""
    m1, x1, y1, z1, u1 = _component_4(advance(first, block.start), block, i)
    m2, x2, y2, z2, u2 = _component_4(advance(second, block.start), block, j)
    factor = factor_4(
        Symmetric3(x1.x + x2.x, y1.x + y2.x, y1.y + y2.y, z1.x + z2.x, z1.y + z2.y, z1.z + z2.z),
        Vector4(u1.x + u2.x, u1.y + u2.y, u1.z + u2.z, u1.u + u2.u),
    )
    gap = solve_4(factor, Vector4(m2.x - m1.x, m2.y - m1.y, m2.z - m1.z, m2.u - m1.u))
    x1, y1, z1, u1 = solve_4(factor, x1), solve_4(factor, y1), solve_4(factor, z1), solve_4(factor, u1)
    x2, y2, z2, u2 = solve_4(factor, x2), solve_4(factor, y2), solve_4(factor, z2), solve_4(factor, u2)
    own = factor_4(
        Symmetric3(
            dot_4(factor, x1, x2),
            dot_4(factor, y1, x2),
            dot_4(factor, y1, y2),
            dot_4(factor, z1, x2),
            dot_4(factor, z1, y2),
            dot_4(factor, z1, z2),
        ),
        Vector4(dot_4(factor, u1, x2), dot_4(factor, u1, y2), dot_4(factor, u1, z2), dot_4(factor, u1, u2)),
    )
    x, y = normals.x / sqrt(own.leading.inverse_x), normals.y / sqrt(own.leading.inverse_y)
    z, u = normals.z / sqrt(own.leading.inverse_z), normals.u / sqrt(own.inverse_u)
    return Vector4(
        m1.x + dot_4(factor, x1, gap) + x,
        m1.y + dot_4(factor, y1, gap) + own.leading.yx * x + y,
        m1.z + dot_4(factor, z1, gap) + own.leading.zx * x + own.leading.zy * y + z,
        m1.u + dot_4(factor, u1, gap) + own.ux * x + own.uy * y + own.uz * z + u,
    )
