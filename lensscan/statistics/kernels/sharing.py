"""The factors by which C changes when the second spin, the phase and the polarisation are also common.

    spin factor  = overlap in masses and both aligned spins / overlap in masses and chi_eff
    phase factor = sum over Morse differences n of P(n | delay) (f + (1 - f) mean of factor_n)

Each overlap is the integral of P_a P_b / prior. The mean runs over the pair's joint posterior, `phase` gives
factor_n, and f is PHASE_FLOOR. The sum over image types is that of Eq. (35) of the paper.

`a` and `b` point at the two events' records. `spin_terms` and `extrinsic_terms` are what `overlap` has left
for their SPINS and EXTRINSIC mixtures. `coherence` is the pair's C so far times its effort factor, and only
sets the number of draws, as does its `tolerated_variance`.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339.
"""

from typing import NamedTuple

import numpy as np

from lensscan.compilation import inlined, routine
from lensscan.model.posterior import REFERENCE_MASS_DENSITY, REFERENCE_MAX_SPIN
from lensscan.statistics.coordinates import SPIN_SCALE
from lensscan.statistics.kernels.algebra import Vector4
from lensscan.statistics.kernels.draws import choose_extrinsic, choose_intrinsic, draw_four
from lensscan.statistics.kernels.lanes import (
    HALF_LOG2_E,
    WIDTH,
    Lanes,
    Pointer,
    advance,
    exp2,
    load,
    log2,
    maximum,
    pointer_to,
    total,
)
from lensscan.statistics.kernels.phase import morse_factors
from lensscan.statistics.kernels.precision import (
    FEWEST_DRAWS,
    enough_factor_draws,
    enough_phase_draws,
    missed_peak_variance,
    relative_variance,
)
from lensscan.statistics.kernels.weight import delay_position, mass_ratio_terms
from lensscan.statistics.pair_tables import MAX_DRAWS, KernelTables
from lensscan.statistics.phases import PHASE_FLOOR
from lensscan.statistics.record import EXTRINSIC, PHASE, SPINS

# These are rows of `KernelTables.factor_points`.
_SPINS_CHOICE, _ANGLES_CHOICE, _PSI_SHIFT, _SPINS_NORMALS, _ANGLES_NORMALS = 0, 1, 2, 3, 7
# This is the constant in `coordinates.spin_prior_ratio`, for logarithms to base 2 of the squared spins.
_PRIOR_SCALE = 4 * np.pi * SPIN_SCALE**2 * (np.log(2) / (4 * REFERENCE_MAX_SPIN)) ** 2
_ERF_LINEAR, _ERF_CUBIC = 0.797885, 0.0356774  # erf(u / sqrt 2) is tanh of this polynomial, to within 4e-4


class SpinDraws(NamedTuple):
    """Weighted draws of a pair's common masses and both aligned spins."""

    intrinsic: Vector4  # ln chirp mass, q, and the scaled chi_eff and chi_diff
    weight: Lanes  # the part of the prior that the mixtures leave out


class PhaseFactor(NamedTuple):
    """A pair's phase factor, and its likeliest Morse difference with that difference's probability."""

    factor: float
    variance: float  # of its logarithm
    missed_variance: float  # the same from a peak that the draws may have missed
    morse_difference: int  # the later image's phase lead over the earlier one, in quarter turns
    morse_probability: float


@inlined
def _normals(points: Pointer, row: int) -> Vector4:
    """Return the standard normal numbers in four rows of the quasi-random points, from `row` on."""
    first = advance(points, row * MAX_DRAWS)
    return Vector4(
        load(first, 0), load(first, MAX_DRAWS), load(first, 2 * MAX_DRAWS), load(first, 3 * MAX_DRAWS)
    )


@inlined
def _aligned_prior(spin: Lanes) -> Lanes:
    """Return the reference prior's density of one aligned spin, without its part of _PRIOR_SCALE."""
    return maximum(-log2(spin * spin * REFERENCE_MAX_SPIN**-2 + 1e-12), 0.0)


@routine
def _draw_spins(a: Pointer, b: Pointer, spin_terms: Pointer, tables: KernelTables, first: int) -> SpinDraws:
    """Draw masses and both spins, from the WIDTH quasi-random points that start at the index `first`."""
    points = advance(pointer_to(tables.factor_points), first)
    i, j = choose_intrinsic(spin_terms, int(a[SPINS.count_at]), load(points, _SPINS_CHOICE * MAX_DRAWS))
    log_chirp_mass, v, chi_eff, chi_diff = draw_four(a, i, b, j, SPINS, _normals(points, _SPINS_NORMALS))
    log2_primary, root_ratio = mass_ratio_terms(v, tables)
    q = exp2(root_ratio * root_ratio * (-2 * HALF_LOG2_E))
    second = (chi_eff - 2 * chi_diff / (1 + q)) * SPIN_SCALE
    prior = _aligned_prior(second + chi_diff * (2 * SPIN_SCALE)) * _aligned_prior(second) * _PRIOR_SCALE
    log2_rest = (chi_eff * chi_eff + chi_diff * chi_diff) * HALF_LOG2_E - 2 * log2_primary
    return SpinDraws(Vector4(log_chirp_mass, q, chi_eff, chi_diff), prior * exp2(log2_rest))


@routine
def spin_overlap(
    a: Pointer, b: Pointer, spin_terms: Pointer, tables: KernelTables, coherence: float, tolerated: float
) -> tuple[float, float]:
    """Return the factor that turns the overlap of the SPINS mixtures into the integral of P_a P_b / prior.

    The second value is the relative variance that its draws leave.
    """
    weights = squares = 0.0
    done, count = 0, FEWEST_DRAWS
    while True:
        for first in range(done, count, WIDTH):
            weight = _draw_spins(a, b, spin_terms, tables, first).weight
            weights, squares = weights + total(weight), squares + total(weight * weight)
        variance = relative_variance(weights, squares, count)
        if enough_factor_draws(count, coherence, variance, tolerated):
            return weights / count / REFERENCE_MASS_DENSITY, variance
        done, count = count, 2 * count


@routine
def _draw_angles(a: Pointer, b: Pointer, extrinsic_terms: Pointer, points: Pointer) -> Vector4:
    """Draw the common sky position, as a vector of about unit length, and cos theta_jn."""
    choice = load(points, _ANGLES_CHOICE * MAX_DRAWS)
    i, j = choose_extrinsic(extrinsic_terms, int(a[EXTRINSIC.count_at]), choice)
    x, y, z, u = draw_four(a, i, b, j, EXTRINSIC, _normals(points, _ANGLES_NORMALS))
    return Vector4(x, y, z, 1 - 2 / (1 + exp2(u * (_ERF_LINEAR + _ERF_CUBIC * u * u) * (4 * HALF_LOG2_E))))


@routine
def _morse_prior(tables: KernelTables, delay: float, lead: int) -> float:
    """Return the prior probability that b's phase leads a's by `lead` quarter turns, at this delay."""
    difference, rows = lead if delay >= 0 else -lead % 4, len(tables.morse)
    row, fraction = delay_position(delay, tables, rows)
    low, high = tables.morse[row, difference], tables.morse[min(row + 1, rows - 1), difference]
    return low + (high - low) * fraction


@routine
def phase_factor(
    a: Pointer,
    b: Pointer,
    delay: float,
    terms: tuple[Pointer, Pointer],
    nodes: Pointer,
    tables: KernelTables,
    coherence: float,
    tolerated: float,
) -> PhaseFactor:
    """Return a pair's phase factor and its likeliest Morse difference.

    `delay` is b's time less a's, in seconds. `terms` is (spin_terms, extrinsic_terms), and `nodes` is scratch
    for `morse_factors`.
    """
    spin_terms, extrinsic_terms = terms
    prior_0, prior_1 = _morse_prior(tables, delay, 0), _morse_prior(tables, delay, 1)
    prior_2, prior_3 = _morse_prior(tables, delay, 2), _morse_prior(tables, delay, 3)
    sum_0 = sum_1 = sum_2 = sum_3 = 0.0
    weights = weight_squares = products = squares = 0.0
    done, count = 0, WIDTH
    while True:
        for first in range(done, count, WIDTH):
            points = advance(pointer_to(tables.factor_points), first)
            intrinsic, weight = _draw_spins(a, b, spin_terms, tables, first)
            weight += 1e-9  # draws that all lie beyond the largest spin still give a mean
            angles = _draw_angles(a, b, extrinsic_terms, points)
            shift, sites = load(points, _PSI_SHIFT * MAX_DRAWS), pointer_to(tables.sites)
            fit_a, fit_b = advance(a, PHASE), advance(b, PHASE)
            turns = morse_factors(fit_a, fit_b, sites, intrinsic, angles, shift, nodes)
            sum_0, sum_1 = sum_0 + total(weight * turns.none), sum_1 + total(weight * turns.one)
            sum_2, sum_3 = sum_2 + total(weight * turns.two), sum_3 + total(weight * turns.three)
            term = turns.none * prior_0 + turns.one * prior_1 + turns.two * prior_2 + turns.three * prior_3
            term = (PHASE_FLOOR + (1 - PHASE_FLOOR) * term) * weight
            weights, weight_squares = weights + total(weight), weight_squares + total(weight * weight)
            products, squares = products + total(term * weight), squares + total(term * term)
        scale = (1 - PHASE_FLOOR) / weights
        parts = (
            prior_0 * (PHASE_FLOOR + scale * sum_0),
            prior_1 * (PHASE_FLOOR + scale * sum_1),
            prior_2 * (PHASE_FLOOR + scale * sum_2),
            prior_3 * (PHASE_FLOOR + scale * sum_3),
        )
        factor = sum(parts)
        variance = max(squares / factor**2 - 2 * products / factor + weight_squares, 0.0) / weights**2
        if enough_phase_draws(count, coherence, factor, variance, tolerated):
            lead = 0
            for other in range(1, 4):
                lead = other if parts[other] > parts[lead] else lead
            missed, difference = missed_peak_variance(count, factor), lead if delay >= 0 else -lead % 4
            return PhaseFactor(factor, variance, missed, difference, parts[lead] / factor)
        done, count = count, 2 * count
