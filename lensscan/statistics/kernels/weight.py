"""Draw from a pair's joint posterior, and evaluate the lensed population at each draw.

    W = spin ratio x p_lensed(m1, m2, d_1, d_2 | delay) / (d_1 d_2)^2

The mean of this population weight gives the lensed evidence in the numerator of C, Eq. (17) of the paper.
`statistics.pair_tables` describes the tables that hold it. `a` and `b` point at the two events' records. Each
call makes WIDTH draws, from the quasi-random points that start at the index `first`.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339.
"""

from typing import NamedTuple

import numpy as np

from lensscan.compilation import inlined, routine
from lensscan.statistics.coordinates import EDGE_ON_FALL
from lensscan.statistics.kernels.algebra import Vector3, interpolate, interpolate_2d, locate
from lensscan.statistics.kernels.draws import (
    choose_extrinsic,
    choose_intrinsic,
    draw_distances,
    draw_intrinsic,
)
from lensscan.statistics.kernels.lanes import (
    HALF_LOG2_E,
    Lanes,
    Pointer,
    advance,
    exp2,
    gather_four,
    load,
    maximum,
    pointer_to,
    splat,
)
from lensscan.statistics.kernels.precision import TAIL_SHIFT, TAIL_STRETCH
from lensscan.statistics.pair_tables import MAX_DRAWS, RATIO_NODES, SCORE_LIMIT, SPIN_NODES, KernelTables
from lensscan.statistics.record import EDGE_ON_SLOPE, EXTRINSIC, INTRINSIC, SLOPES

# These are rows of `KernelTables.points`. Earlier rows are more even, so they go where W varies most.
_INTRINSIC_CHOICE, _EXTRINSIC_CHOICE = 0, 1
_INTRINSIC_NORMALS, _EXTRINSIC_NORMALS = (2, 3, 6), (4, 5, 7)
_MASS_AXIS, _RATIO_AXIS, _DISTANCE_AXIS, _DELAY_AXIS, _RHO_AXIS = range(5)  # columns of `KernelTables.axes`


class MassDraws(NamedTuple):
    """Draws of a pair's common masses, in the detector frame and in Msun, and of its chi_eff."""

    log_chirp_mass: Lanes
    ratio_score: Lanes  # v, the probit of q
    spin_score: Lanes  # w, the normal score of chi_eff
    log_primary: Lanes  # ln m1
    root_ratio: Lanes  # sqrt(-ln q)
    jacobian: Lanes  # (chirp mass / m1)^2, the part of the prior that the mixtures leave out


@inlined
def _normals(points: Pointer, rows: tuple[int, int, int]) -> Vector3:
    """Return the standard normal numbers in these three rows of the quasi-random points."""
    x, y, z = rows
    return Vector3(load(points, x * MAX_DRAWS), load(points, y * MAX_DRAWS), load(points, z * MAX_DRAWS))


@inlined
def _locate_score(score: Lanes, nodes: int) -> tuple[Lanes, Lanes]:
    """Return the cell and the fraction within it of a normal score, on a grid of `nodes` nodes."""
    return locate(score, -SCORE_LIMIT, (nodes - 1) / (2 * SCORE_LIMIT), nodes)


@inlined
def _locate_on(value: Lanes, tables: KernelTables, axis: int, nodes: int) -> tuple[Lanes, Lanes]:
    """Return the cell and the fraction within it of `value`, on one of the tables' axes."""
    return locate(value, tables.axes[0, axis], tables.axes[1, axis], nodes)


@inlined
def mass_ratio_terms(v: Lanes, tables: KernelTables) -> tuple[Lanes, Lanes]:
    """Return log2(m1 / chirp mass) and sqrt(-ln q), where v is the probit of q."""
    cell, fraction = _locate_score(v, RATIO_NODES)
    table = pointer_to(tables.masses)
    return interpolate(table, cell, fraction), interpolate(advance(table, RATIO_NODES), cell, fraction)


@inlined
def delay_position(delay: float, tables: KernelTables, nodes: int) -> tuple[int, float]:
    """Return the row for a delay in seconds in a table of `nodes` rows, and the fraction toward the next."""
    if nodes == 1:
        return 0, 0.0
    position = (np.log(abs(delay)) - tables.axes[0, _DELAY_AXIS]) * tables.axes[1, _DELAY_AXIS]
    position = min(max(position, 0), nodes - 1)
    row = min(int(position), nodes - 2)
    return row, position - row


@inlined
def _distance_trend(record: Pointer, masses: MassDraws, edge_on: Lanes) -> Lanes:
    """Return the trend of ln d with masses, spin and inclination, which the event's mixture leaves out."""
    return (
        masses.log_chirp_mass * record[SLOPES]
        + masses.ratio_score * record[SLOPES + 1]
        + masses.spin_score * record[SLOPES + 2]
        + edge_on * record[EDGE_ON_SLOPE]
    )


@inlined
def _two_roots(table: Pointer, stride: int, index: Lanes, down: Lanes, across: Lanes) -> tuple[Lanes, Lanes]:
    """Return what `interpolate_2d` does, for two classes whose values alternate along the table's rows."""
    first, second, first_right, second_right = gather_four(table, index)
    first, second = first + (first_right - first) * across, second + (second_right - second) * across
    third, fourth, third_right, fourth_right = gather_four(table, index + stride)
    third, fourth = third + (third_right - third) * across, fourth + (fourth_right - fourth) * across
    return first + (third - first) * down, second + (fourth - second) * down


@routine
def draw_masses(
    a: Pointer, b: Pointer, component_terms: Pointer, tables: KernelTables, first: int
) -> MassDraws:
    """Draw the common masses and chi_eff. `component_terms` are those of the INTRINSIC overlap."""
    points = advance(pointer_to(tables.points), first)
    choice = load(points, _INTRINSIC_CHOICE * MAX_DRAWS)
    i, j = choose_intrinsic(component_terms, int(a[INTRINSIC.count_at]), choice)
    log_chirp_mass, v, w = draw_intrinsic(a, i, b, j, _normals(points, _INTRINSIC_NORMALS))
    log2_primary, root_ratio = mass_ratio_terms(v, tables)
    log_primary = log_chirp_mass + log2_primary * np.log(2)
    return MassDraws(log_chirp_mass, v, w, log_primary, root_ratio, exp2(log2_primary * -2.0))


@routine
def population_weight(
    a: Pointer,
    b: Pointer,
    component_terms: Pointer,
    lists: Pointer,
    tables: KernelTables,
    first: int,
    masses: MassDraws,
    delay: float,
    root_unit: float,
    in_tails: bool,
) -> Lanes:
    """Draw both events' distances at these masses, and return W times root_unit^2.

    `component_terms` are those of the EXTRINSIC overlap, and `lists` are as `draw_distances` takes them.
    `delay` is b's time less a's, in seconds. Without `root_unit`, the weight of two very distant events would
    underflow in single precision. With `in_tails`, the distances are drawn nearer than their posterior, and W
    includes the importance weight.
    """
    points = advance(pointer_to(tables.points), first)
    choice = load(points, _EXTRINSIC_CHOICE * MAX_DRAWS)
    i, j = choose_extrinsic(component_terms, int(a[EXTRINSIC.count_at]), choice)
    x, y, z = _normals(points, _EXTRINSIC_NORMALS)
    stretch, shift = (TAIL_STRETCH, TAIL_SHIFT) if in_tails else (1.0, 0.0)
    near_x, near_y = x * stretch - shift, y * stretch - shift
    own_a, own_b, u = draw_distances(lists, i, j, Vector3(near_x, near_y, z))
    edge_on = exp2(u * u * -EDGE_ON_FALL)
    log_a, log_b = own_a + _distance_trend(a, masses, edge_on), own_b + _distance_trend(b, masses, edge_on)

    _, mass_nodes, ratio_nodes, distance_nodes, _ = tables.root.shape
    delay_nodes, classes, rho_nodes = tables.ratio.shape
    mass, to_mass = _locate_on(masses.log_primary, tables, _MASS_AXIS, mass_nodes)
    ratio, to_ratio = _locate_on(masses.root_ratio, tables, _RATIO_AXIS, ratio_nodes)
    distance, to_distance = _locate_on(maximum(log_a, log_b), tables, _DISTANCE_AXIS, distance_nodes)
    rho, to_rho = _locate_on(log_b - log_a if delay >= 0 else log_a - log_b, tables, _RHO_AXIS, rho_nodes)
    row, to_row = delay_position(delay, tables, delay_nodes)

    plane = 2 * ratio_nodes * distance_nodes
    index = ((mass * ratio_nodes + ratio) * distance_nodes + distance) * 2
    weight = next_root = splat(0.0)
    for pair_class in range(classes):
        if pair_class % 2:
            root = next_root
        else:
            table = advance(pointer_to(tables.root), pair_class // 2 * mass_nodes * plane)
            low, next_low = _two_roots(table, 2 * distance_nodes, index, to_ratio, to_distance)
            high, next_high = _two_roots(table, 2 * distance_nodes, index + plane, to_ratio, to_distance)
            root, next_root = low + (high - low) * to_mass, next_low + (next_high - next_low) * to_mass
        table = advance(pointer_to(tables.ratio), (row * classes + pair_class) * rho_nodes)
        if delay_nodes > 1:
            factor = interpolate_2d(table, classes * rho_nodes, rho, splat(to_row), to_rho)
        else:
            factor = interpolate(table, rho, to_rho)
        square = root * root * root_unit
        weight += square * square * factor
    if tables.spins.size:
        v, to_v = _locate_score(masses.ratio_score, SPIN_NODES)
        w, to_w = _locate_score(masses.spin_score, SPIN_NODES)
        weight *= interpolate_2d(pointer_to(tables.spins), SPIN_NODES, v * SPIN_NODES + w, to_v, to_w)
    if in_tails:
        squares = x * x + y * y - near_x * near_x - near_y * near_y
        weight *= exp2(maximum(squares * HALF_LOG2_E, -40.0)) * stretch**2
    return weight
