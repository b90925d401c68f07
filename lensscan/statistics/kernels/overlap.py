"""The overlap of two events' Gaussian mixtures, its noise, and quick tests that it is negligible.

    integral of p_a p_b = sum over components i and j of w_i w_j N(m_j; m_i, C_i + C_j)

The chi^2 of one term is (m_j - m_i)' (C_i + C_j)^-1 (m_j - m_i). Cheap lower bounds on it show that most
pairs of well-measured events are too far apart to overlap.

`first` and `second` point at two records, and `block` says which of their mixtures is meant (see
`statistics.record`). The sum advances in steps. In each, `a` points at one component of the first mixture,
and `b` at WIDTH components of the second, which fill the lanes. Each step leaves its terms, their chi^2 and
each lane's running sum in `component_terms`, where `fit_noise` and the draws read them later.
"""

import numpy as np

from lensscan.compilation import inlined, routine
from lensscan.statistics.coordinates import RADIAL_WIDTH
from lensscan.statistics.kernels.algebra import (
    Symmetric3,
    Vector3,
    Vector4,
    dot_3,
    dot_4,
    factor_3,
    factor_4,
    inverse_determinant_3,
    solve_3,
    solve_4,
)
from lensscan.statistics.kernels.lanes import (
    HALF_LOG2_E,
    WIDTH,
    Lanes,
    Pointer,
    advance,
    exp2,
    load,
    maximum,
    minimum,
    pointer_to,
    splat,
    sqrt,
    store,
    total,
    where_less,
)
from lensscan.statistics.record import EXTRINSIC, INTRINSIC, INVERSE_COUNT, LOG2_WEIGHT, MEAN, SKY, Block

U = 3  # the index of the inclination among the extrinsic coordinates, after the sky's three
TERM, SQUARE, RUNNING = 0, WIDTH, 2 * WIDTH  # offsets within one step of `component_terms`
STEP = 3 * WIDTH
EXTRINSIC_PARTS = EXTRINSIC.columns // WIDTH  # the extrinsic components fill the lanes this many times
TERMS_LENGTH = STEP * EXTRINSIC.columns * EXTRINSIC_PARTS

# Mixtures are apart if the chi^2 of every term exceeds these. That leaves a sky overlap below 1e-6, the floor
# of the stored ones, and an intrinsic overlap that single precision cannot resolve.
_SKY_CHI_SQUARED, _MASS_CHI_SQUARED = 45.0, 140.0
_RADIAL = RADIAL_WIDTH**2
_SLOPE = 1 / _SKY_CHI_SQUARED - _RADIAL / 2  # follows from the bound in `skies_are_apart`
_ROUNDING = 2e-8  # the rounding error of the trace of a sky component's covariance
_UNUSED = -1e3  # a log2 weight below this marks a column without a component
_SLACK = 1e-3  # widens a hull by more than the rounding errors of `skies_are_apart`
HULL_LENGTH = 2 * WIDTH
# The axes of a hull, as [coordinate, axis], are a Fibonacci lattice on a hemisphere.
_HEIGHTS, _AZIMUTHS = (np.arange(WIDTH) + 0.5) / WIDTH, np.arange(WIDTH) * np.pi * (3 - np.sqrt(5))
_AXES = np.array([*np.sqrt(1 - _HEIGHTS**2) * [np.cos(_AZIMUTHS), np.sin(_AZIMUTHS)], _HEIGHTS], np.float32)


@inlined
def mean_offset(block: Block, coordinate: int) -> int:
    """Return the offset of one coordinate's row of means within a mixture's table."""
    return (MEAN + coordinate) * block.columns


@inlined
def covariance_offset(block: Block, row: int, column: int) -> int:
    """Return the offset of one entry's row of covariances within a mixture's table, for row >= column."""
    return (MEAN + block.dimensions + row * (row + 1) // 2 + column) * block.columns


@inlined
def log2_weight_product(a: Pointer, b: Pointer) -> Lanes:
    """Return log2(w_i w_j) for one step's pairs of components."""
    return load(b, LOG2_WEIGHT) + a[LOG2_WEIGHT]


@inlined
def mean_gap(a: Pointer, b: Pointer, block: Block, coordinate: int) -> Lanes:
    """Return m_j - m_i in one coordinate."""
    offset = mean_offset(block, coordinate)
    return load(b, offset) - a[offset]


@inlined
def mean_gap_3(a: Pointer, b: Pointer, block: Block, start: int) -> Vector3:
    """Return m_j - m_i in the three coordinates from index `start` on."""
    x, y = mean_gap(a, b, block, start), mean_gap(a, b, block, start + 1)
    return Vector3(x, y, mean_gap(a, b, block, start + 2))


@inlined
def mean_gap_4(a: Pointer, b: Pointer, block: Block) -> Vector4:
    """Return m_j - m_i in the first four coordinates."""
    x, y, z = mean_gap_3(a, b, block, 0)
    return Vector4(x, y, z, mean_gap(a, b, block, U))


@inlined
def covariance_sum(a: Pointer, b: Pointer, block: Block, row: int, column: int) -> Lanes:
    """Return one entry of C_i + C_j, for row >= column."""
    offset = covariance_offset(block, row, column)
    return load(b, offset) + a[offset]


@inlined
def covariance_sum_3(a: Pointer, b: Pointer, block: Block, start: int) -> Symmetric3:
    """Return C_i + C_j in the three coordinates from index `start` on."""
    x, y, z = start, start + 1, start + 2
    return Symmetric3(
        covariance_sum(a, b, block, x, x),
        covariance_sum(a, b, block, y, x),
        covariance_sum(a, b, block, y, y),
        covariance_sum(a, b, block, z, x),
        covariance_sum(a, b, block, z, y),
        covariance_sum(a, b, block, z, z),
    )


@inlined
def covariance_sum_row(a: Pointer, b: Pointer, block: Block, row: int) -> Vector4:
    """Return the first four entries of one row of C_i + C_j, for row >= 3."""
    return Vector4(
        covariance_sum(a, b, block, row, 0),
        covariance_sum(a, b, block, row, 1),
        covariance_sum(a, b, block, row, 2),
        covariance_sum(a, b, block, row, U),
    )


@inlined
def _term_3(a: Pointer, b: Pointer) -> tuple[Lanes, Lanes]:
    """Return one step's terms in three dimensions, without their powers of 2 pi, and their chi^2."""
    factor = factor_3(covariance_sum_3(a, b, SKY, 0))
    gap = solve_3(factor, mean_gap_3(a, b, SKY, 0))
    square = dot_3(factor, gap, gap)
    height = sqrt(inverse_determinant_3(factor))
    return exp2(log2_weight_product(a, b) - square * HALF_LOG2_E) * height, square


@inlined
def _exponent_4(a: Pointer, b: Pointer, block: Block) -> tuple[Lanes, Lanes]:
    """Return one step's chi^2 in the first four dimensions, and 1 / det(C_i + C_j)."""
    factor = factor_4(covariance_sum_3(a, b, block, 0), covariance_sum_row(a, b, block, U))
    gap = solve_4(factor, mean_gap_4(a, b, block))
    return dot_4(factor, gap, gap), inverse_determinant_3(factor.leading) * factor.inverse_u


@inlined
def _keep(component_terms: Pointer, step: int, term: Lanes, square: Lanes, running: Lanes) -> None:
    """Write one step's terms, their chi^2 and the running sums into `component_terms`."""
    store(component_terms, step * STEP + TERM, term)
    store(component_terms, step * STEP + SQUARE, square)
    store(component_terms, step * STEP + RUNNING, running)


@routine
def overlap_3(first: Pointer, second: Pointer, block: Block, component_terms: Pointer) -> float:
    """Return the overlap of two SKY or two INTRINSIC mixtures, whose tables have the same shape."""
    a, b, running = advance(first, block.start), advance(second, block.start), splat(0.0)
    for k in range(int(first[block.count_at])):
        term, square = _term_3(advance(a, k), b)
        running += term
        _keep(component_terms, k, term, square, running)
    return total(running) * (2 * np.pi) ** -1.5


@inlined
def overlap_4(first: Pointer, second: Pointer, block: Block, component_terms: Pointer) -> float:
    """Return the overlap of two EXTRINSIC or two SPINS mixtures in their first four coordinates.

    The steps take all the first mixture's components before they move on to the second's next WIDTH.
    """
    a, b = advance(first, block.start), advance(second, block.start)
    count, running = int(first[block.count_at]), splat(0.0)
    for part in range(block.columns // WIDTH):
        some, terms = advance(b, part * WIDTH), advance(component_terms, part * count * STEP)
        for k in range(count):  # two short loops let the processor overlap more steps than one long loop
            square, inverse_determinant = _exponent_4(advance(a, k), some, block)
            store(terms, k * STEP + SQUARE, square)
            store(terms, k * STEP + TERM, inverse_determinant)
        for k in range(count):
            square, height = load(terms, k * STEP + SQUARE), sqrt(load(terms, k * STEP + TERM))
            term = exp2(log2_weight_product(advance(a, k), some) - square * HALF_LOG2_E) * height
            running += term
            _keep(terms, k, term, square, running)
    return total(running) * (2 * np.pi) ** -2


@routine
def fit_noise(first: Pointer, second: Pointer, block: Block, component_terms: Pointer) -> tuple[float, float]:
    """Return the variance that finite samples give an overlap's logarithm, and the mean chi^2 of its terms.

    A Gaussian that is fitted to n samples has a variance of about (1 + r^4 / 2) / n in its log density at r
    sigma. About half of a term's chi^2 falls to each event as r^2, which gives (1 + chi^4 / 8) / n.
    """
    a, b = advance(first, block.start), advance(second, block.start)
    count, columns, parts = int(first[block.count_at]), block.columns, block.columns // WIDTH
    scale = 1 / total(load(component_terms, (parts * count - 1) * STEP + RUNNING))
    variance, mean_square = 0.0, 0.0
    for k in range(count):
        fraction = weighted = splat(0.0)
        for part in range(parts):
            term = load(component_terms, (part * count + k) * STEP + TERM) * scale
            fraction += term
            weighted += term * load(component_terms, (part * count + k) * STEP + SQUARE)
        variance += (total(fraction) ** 2 + total(weighted) ** 2 / 8) * a[INVERSE_COUNT * columns + k]
        mean_square += total(weighted)
    for part in range(parts):
        fraction = weighted = splat(1e-15)  # keeps the squares clear of subnormal numbers
        for k in range(count):
            term = load(component_terms, (part * count + k) * STEP + TERM) * scale
            fraction += term
            weighted += term * load(component_terms, (part * count + k) * STEP + SQUARE)
        variance += total(
            (fraction * fraction + weighted * weighted / 8) * load(b, INVERSE_COUNT * columns + part * WIDTH)
        )
    return variance, mean_square


@inlined
def _all_positive(margin: Lanes, b: Pointer) -> bool:
    """Return whether `margin` is positive in every lane in which `b` has a component."""
    return total(where_less(load(b, LOG2_WEIGHT), _UNUSED, 0.0, where_less(0.0, margin, 0.0, 1.0))) == 0


@inlined
def _directions(table: Pointer, block: Block) -> Vector3:
    """Return the mean sky vectors of WIDTH components."""
    x, y = load(table, mean_offset(block, 0)), load(table, mean_offset(block, 1))
    return Vector3(x, y, load(table, mean_offset(block, 2)))


@inlined
def _own_margin(table: Pointer, block: Block) -> Lanes:
    """Return the terms of _SLOPE x gap^2 - (variance across the sky) that belong to one component alone."""
    x, y, z = _directions(table, block)
    trace = load(table, covariance_offset(block, 0, 0)) + load(table, covariance_offset(block, 1, 1))
    trace += load(table, covariance_offset(block, 2, 2))
    return (x * x + y * y + z * z) * _SLOPE - (trace - (_RADIAL - _ROUNDING))


@inlined
def skies_are_apart(first: Pointer, second: Pointer, block: Block, scratch: Pointer) -> bool:
    """Return whether every term of two SKY or two EXTRINSIC mixtures has a large chi^2 on the sky.

    With the gap measured as a chord, chi^2 >= gap^2 / (variance across the sky + radial variance x gap^2 /
    2).
    """
    a = advance(first, block.start)
    for column in range(0, block.columns, WIDTH):
        store(scratch, column, _own_margin(advance(a, column), block))
    for column in range(0, block.columns, WIDTH):
        b = advance(second, block.start + column)
        x, y, z = _directions(b, block)
        x, y, z, margin = x * (-2 * _SLOPE), y * (-2 * _SLOPE), z * (-2 * _SLOPE), splat(1.0)
        for k in range(int(first[block.count_at])):
            term = x * a[mean_offset(block, 0) + k] + scratch[k]
            margin = minimum(
                term + y * a[mean_offset(block, 1) + k] + z * a[mean_offset(block, 2) + k], margin
            )
        if not _all_positive(margin + _own_margin(b, block), b):
            return False
    return True


@routine
def widen_hull(record: Pointer, block: Block, hull: Pointer) -> None:
    """Widen a hull until it holds a ball around each component of a SKY or an EXTRINSIC mixture.

    A hull holds how far the balls reach along each of WIDTH axes, and then against each. The square of a
    radius is the variance across the sky over _SLOPE, so `skies_are_apart` holds if no two balls meet.
    """
    axes, along, against = pointer_to(_AXES), load(hull, 0), load(hull, WIDTH)
    for k in range(int(record[block.count_at])):
        a, centre, trace = advance(record, block.start + k), splat(0.0), 0.0
        for i in range(3):
            centre += load(axes, i * WIDTH) * a[mean_offset(block, i)]
            trace += a[covariance_offset(block, i, i)]
        radius = sqrt(maximum(splat((trace - _RADIAL + _ROUNDING) / _SLOPE), 0.0)) + _SLACK
        along, against = maximum(along, radius + centre), maximum(against, radius - centre)
    store(hull, 0, along)
    store(hull, WIDTH, against)


@inlined
def hulls_are_apart(first: Pointer, second: Pointer) -> bool:
    """Return whether one of the axes separates two hulls. Their mixtures' skies are then apart."""
    overlap = minimum(load(first, 0) + load(second, WIDTH), load(first, WIDTH) + load(second, 0))
    return total(where_less(overlap, 0.0, 1.0, 0.0)) > 0


@inlined
def masses_are_apart(first: Pointer, second: Pointer) -> bool:
    """Return whether every term of two INTRINSIC mixtures has a large chi^2 in the chirp mass alone."""
    a, b, margin = advance(first, INTRINSIC.start), advance(second, INTRINSIC.start), splat(1.0)
    for k in range(int(first[INTRINSIC.count_at])):
        gap = mean_gap(advance(a, k), b, INTRINSIC, 0)
        variance = covariance_sum(advance(a, k), b, INTRINSIC, 0, 0)
        margin = minimum(gap * gap - variance * _MASS_CHI_SQUARED, margin)
    return _all_positive(margin, b)
