"""The overlaps and the coherence ratio C of a tile of pairs, with the most effort for those that can matter.

    overlap = sky overlap x I mean(J) / rho x coupling factor
    C       = X I mean(J W) / (rho^2 Z_1 Z_2) x coupling factor x spin factor x phase factor

I and X are the overlaps of the two events' intrinsic and extrinsic mixtures, and the means are over draws
from their products. J = (chirp mass / m1)^2 is the part of the prior that the mixtures leave out, and rho is
REFERENCE_MASS_DENSITY. Z is an event's evidence as an unrelated event. C is that of Eq. (17) of the paper.

The module `weight` gives the population weight W, and `sharing` the factors of spin and phase. `coupling`
gives a factor for each of the two lines. `precision` has the error, and a correction for Eddington bias that
lowers C. The phase factor is applied by a second kernel, in `pair_phases`. harness/pair_definition.py
states the rest in plain NumPy.

`a` and `b` point at the two events' records, and `delay` is b's time less a's, in seconds.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An event's record is the array of numbers that holds
the Gaussian mixtures fitted to its samples.
"""

from typing import NamedTuple

import numpy as np

from lensscan.compilation import borrowing_kernel, inlined, routine
from lensscan.model.numerics import LN_10, Array
from lensscan.model.posterior import REFERENCE_MASS_DENSITY, primary_over_chirp_mass
from lensscan.statistics.coordinates import radial_overlap
from lensscan.statistics.kernels.coupling import coupling_factors
from lensscan.statistics.kernels.draws import LIST_LENGTH, list_components
from lensscan.statistics.kernels.lanes import WIDTH, Pointer, advance, load, pointer_to, splat, store, total
from lensscan.statistics.kernels.overlap import (
    HULL_LENGTH,
    TERMS_LENGTH,
    fit_noise,
    hulls_are_apart,
    masses_are_apart,
    overlap_3,
    overlap_4,
    skies_are_apart,
    widen_hull,
)
from lensscan.statistics.kernels.precision import (
    FEWEST_DRAWS,
    TOLERATED,
    WORTH_SHARING,
    coupling_variance,
    delay_effort_factor,
    eddington_factor,
    enough_draws,
    may_lie_in_tails,
    misfit_variance,
    relative_variance,
    tolerated_variance,
)
from lensscan.statistics.kernels.sharing import spin_overlap
from lensscan.statistics.kernels.weight import draw_masses, population_weight
from lensscan.statistics.pair_tables import MAX_DRAWS, KernelTables
from lensscan.statistics.phases import CONCENTRATION, UNSHARED
from lensscan.statistics.record import (
    BOTH_SPINS,
    EVIDENCE_VARIANCE,
    EXTRINSIC,
    IN_MODEL,
    INTRINSIC,
    IS_COUPLED,
    KEY,
    LOG2_WEIGHT,
    LOG_CEILING,
    LOG_EVIDENCE,
    PHASE,
    RECORD_LENGTH,
    REVISION,
    SKY,
    SPINS,
    UNSAMPLED,
    Block,
)
from lensscan.statistics.status import NO_MORSE, Status

_COMPUTED, _BELOW_FLOOR = int(Status.COMPUTED), int(Status.BELOW_FLOOR)
_OUTSIDE_MODEL = int(Status.OUTSIDE_MODEL)
_SKY_SCALE = 4 * np.pi / radial_overlap(2)  # divides an overlap by the isotropic prior and the radial spread
_LARGEST_JACOBIAN = float(primary_over_chirp_mass(np.ones(1))[0] ** -2)  # J at equal masses
NO_OVERLAP = 1e-18  # a smaller overlap comes from the floor of `exp2`, and not from the mixtures' tails
# Screening takes X to be at most the larger of _INCLINATION_MARGIN x sky overlap and _FAR_TAIL. The second is
# needed because, far out, X and the sky overlap are the tails of different fits. Both are choices and not
# proven bounds. docs/evidence/speed.md has what screening loses.
_INCLINATION_MARGIN, _FAR_TAIL = 30.0, 1e-2
_JACOBIAN_DRAWS = 8 * WIDTH  # enough for an overlap without C, since J varies little
_COLUMNS_AT_ONCE = 64  # the records of this many columns stay in the processor's cache
# The scratch array starts with the terms of the intrinsic overlap. These are the offsets of its other parts.
_EXTRINSIC_TERMS, _SPIN_TERMS, _LISTS = TERMS_LENGTH, 2 * TERMS_LENGTH, 3 * TERMS_LENGTH
SCRATCH_LENGTH = _LISTS + 2 * LIST_LENGTH
HULLS_LENGTH = 2 * HULL_LENGTH  # An event has a hull of its SKY mixture, and one that holds EXTRINSIC too.
AWAITS_PHASE = NO_MORSE - 1  # in place of the Morse difference, until the second kernel has run
FLOAT_FIELDS = 6  # the leading fields of Pair that are floats


class Options(NamedTuple):
    """The settings that all pairs of a tile have in common."""

    floor: float  # a pair whose C and overlap are both below this may be screened out; 0 screens none
    effort: float  # each pair gets the draws that a C of this many times its own would get
    upper_triangle: bool  # whether to skip the pairs on and below the diagonal
    phase: bool  # whether phase and polarisation are common parameters


class Rules(NamedTuple):
    """What decides when the draws of one pair's population weight stop."""

    scale: float  # turns mean(J W) into C, times the tile's effort
    ceiling: float  # an upper bound on C, times the tile's effort and the delay's
    tolerated: float  # its `tolerated_variance` if it cannot lead a ranking


class BeforePhase(NamedTuple):
    """What the second kernel needs to know of a pair."""

    coherence: float  # without the correction for Eddington bias
    misfit: float  # the part of the variance of ln C that causes that bias
    variance: float  # all of it


class Pair(NamedTuple):
    """One pair's results. `statistics.pairs.PairValues` explains the fields."""

    log10_sky_overlap: float
    log10_overlap: float
    log10_coherence: float
    log10_coherence_error: float
    log10_phase_factor: float
    morse_probability: float
    status: int
    morse_difference: int


@inlined
def tolerates_noise(a: Pointer, b: Pointer, options: Options) -> bool:
    """Return whether a pair's draws may stop at its `tolerated_variance`, which earlier releases' did not."""
    return options.effort == 1 and a[REVISION] + b[REVISION] > 0


@routine
def _integrate(
    a: Pointer,
    b: Pointer,
    delay: float,
    component_terms: Pointer,
    tables: KernelTables,
    rules: Rules,
    in_tails: bool,
) -> tuple[float, float, float, int]:
    """Return mean(J), mean(J W), the latter's relative variance, and the number of draws that sufficed.

    `in_tails` draws the distances from their nearer tails.
    """
    unit = np.exp(-min(max(a[LOG_CEILING] + b[LOG_CEILING], -60.0), 60.0))  # keeps squares within float32
    root_unit, extrinsic_terms = np.sqrt(unit), advance(component_terms, _EXTRINSIC_TERMS)
    lists, jacobians = advance(component_terms, _LISTS), 0.0
    weights = squares = 0.0
    done, count, effort = 0, FEWEST_DRAWS, delay_effort_factor(delay)
    while True:
        for first in range(done, count, WIDTH):
            masses = draw_masses(a, b, component_terms, tables, first)
            weight = population_weight(
                a, b, extrinsic_terms, lists, tables, first, masses, delay, root_unit, in_tails
            )
            weight *= masses.jacobian
            jacobians += total(masses.jacobian)
            weights += total(weight)
            squares += total(weight * weight)
        mean = weights / count / unit
        variance = relative_variance(weights, squares, count)
        coherence = rules.scale * mean if mean > 0 else 0.0
        tolerated, coherence = tolerated_variance(rules.tolerated, coherence, delay), coherence * effort
        if count == MAX_DRAWS or enough_draws(count, rules.ceiling, coherence, variance, tolerated):
            return jacobians / count, mean, variance, count
        done, count = count, 2 * count


@routine
def _mean_jacobian(a: Pointer, b: Pointer, component_terms: Pointer, tables: KernelTables) -> float:
    """Return mean(J) from a fixed number of draws, for a pair that has an overlap but no C."""
    summed = 0.0
    for first in range(0, _JACOBIAN_DRAWS, WIDTH):
        summed += total(draw_masses(a, b, component_terms, tables, first).jacobian)
    return summed / _JACOBIAN_DRAWS


@routine
def _fit_variance(a: Pointer, b: Pointer, block: Block, component_terms: Pointer) -> float:
    """Return the variance of an overlap's logarithm from the mixtures' sampling noise and their misfit."""
    noise, chi_squared = fit_noise(a, b, block, component_terms)
    return noise + misfit_variance(chi_squared)


@routine
def _spin_overlap(
    a: Pointer, b: Pointer, tables: KernelTables, terms: Pointer, coherence: float, tolerated: float
) -> tuple[float, float]:
    """Return the overlap in masses and both spins, and the variance of its logarithm. It may be zero."""
    overlap = overlap_4(a, b, SPINS, terms)
    if not overlap > NO_OVERLAP:
        return 0.0, 0.0
    mean, variance = spin_overlap(a, b, terms, tables, coherence, tolerated)
    return overlap * mean, variance + _fit_variance(a, b, SPINS, terms)


@routine
def _without_coherence(log_sky: float, overlap: float, status: int) -> Pair:
    """Return the results of a pair that is screened out (log10 C = -inf) or outside the model (NaN)."""
    coherence, error = (-np.inf, 0.0) if status == _BELOW_FLOOR else (np.nan, np.nan)
    log_overlap = np.log10(overlap) if overlap > 0 else -np.inf
    return Pair(log_sky, log_overlap, coherence, error, 0.0, np.nan, status, NO_MORSE)


@routine
def _sky_overlap(a: Pointer, b: Pointer, terms: Pointer) -> float:
    """Return 4 pi times the integral of the product of the two sky posteriors."""
    sky = _SKY_SCALE * overlap_3(a, b, SKY, terms)
    return sky if sky > NO_OVERLAP else 0.0


@routine
def _intrinsic_overlap(a: Pointer, b: Pointer, terms: Pointer) -> float:
    """Return I / rho, which has yet to be multiplied by mean(J)."""
    overlap = overlap_3(a, b, INTRINSIC, terms)
    return overlap / REFERENCE_MASS_DENSITY if overlap > NO_OVERLAP else 0.0


@routine
def _coherence_bound(a: Pointer, b: Pointer, intrinsic: float) -> float:
    """Return an upper bound on C / X, given I / rho."""
    # In Numba, float() keeps single precision, and distant events would overflow its exponential.
    log_evidence = np.float64(a[LOG_EVIDENCE]) + np.float64(b[LOG_EVIDENCE])
    bound = np.exp(a[LOG_CEILING] + b[LOG_CEILING] - log_evidence) / REFERENCE_MASS_DENSITY
    return bound * (intrinsic * _LARGEST_JACOBIAN)


@routine
def _unsampled_overlap(record: Pointer) -> float:
    """Return the most that an event's unsampled modes add to X, which is about their weight in its record."""
    last = EXTRINSIC.start + LOG2_WEIGHT * EXTRINSIC.columns + int(record[EXTRINSIC.count_at]) - 1
    return 2.0 ** record[last] if record[UNSAMPLED] > 0 else 0.0


@routine
def _fill_hulls(record: Pointer, hulls: Pointer) -> None:
    """Write an event's two hulls. Those of an event outside the model hold everything."""
    for start in range(0, HULL_LENGTH, WIDTH):
        store(hulls, start, splat(-np.inf if record[IN_MODEL] else np.inf))
    widen_hull(record, SKY, hulls)
    for start in range(0, HULL_LENGTH, WIDTH):
        store(hulls, HULL_LENGTH + start, load(hulls, start))
    widen_hull(record, EXTRINSIC, advance(hulls, HULL_LENGTH))


@routine
def _are_apart(a: Pointer, b: Pointer, has_sky_gap: bool, floor: float, scratch: Pointer) -> bool:
    """Return whether cheap tests screen the pair out. `has_sky_gap` says that its SKY hulls are apart."""
    if not has_sky_gap and (a[IN_MODEL] == 0 or b[IN_MODEL] == 0 or not skies_are_apart(a, b, SKY, scratch)):
        return False
    if masses_are_apart(a, b):
        return True
    unsampled = _unsampled_overlap(a) + _unsampled_overlap(b)
    if unsampled > 0:  # such a mode may lie anywhere on the sky
        return unsampled * _coherence_bound(a, b, _intrinsic_overlap(a, b, scratch)) < floor
    return skies_are_apart(a, b, EXTRINSIC, scratch)


@routine
def _compare(
    a: Pointer,
    b: Pointer,
    delay: float,
    tables: KernelTables,
    options: Options,
    scratch: Pointer,
    kept: Array,
) -> Pair:
    """Return one pair's results. Ever tighter upper bounds on C screen it out before any draw is made.

    A factor is left out if the pair is too weak for it to matter, or if either event lacks its parameters.
    `kept` receives the `BeforePhase` of a pair that has yet to get its phase factor.
    """
    floor, extrinsic_terms = options.floor, advance(scratch, _EXTRINSIC_TERMS)
    is_outside = a[IN_MODEL] == 0 or b[IN_MODEL] == 0
    masses_differ = floor > 0 and masses_are_apart(a, b)
    sky = _sky_overlap(a, b, scratch)
    intrinsic, log_sky = 0.0 if masses_differ else _intrinsic_overlap(a, b, scratch), np.log10(sky)
    if is_outside:
        overlap = sky * intrinsic * _mean_jacobian(a, b, scratch, tables) if sky * intrinsic > 0 else 0.0
        return _without_coherence(log_sky, overlap, _OUTSIDE_MODEL)
    if intrinsic == 0:
        return _without_coherence(log_sky, 0.0, _BELOW_FLOOR)

    bound = _coherence_bound(a, b, intrinsic)
    is_faint = sky * intrinsic * _LARGEST_JACOBIAN < floor
    if is_faint and max(sky * _INCLINATION_MARGIN, _FAR_TAIL) * bound < floor:
        return _without_coherence(log_sky, 0.0, _BELOW_FLOOR)
    extrinsic = _SKY_SCALE * overlap_4(a, b, EXTRINSIC, extrinsic_terms)
    if extrinsic < NO_OVERLAP or (is_faint and extrinsic * bound < floor):
        return _without_coherence(log_sky, 0.0, _BELOW_FLOOR)

    log_evidence = np.float64(a[LOG_EVIDENCE]) + np.float64(b[LOG_EVIDENCE])
    scale = extrinsic * intrinsic * np.exp(-log_evidence) / REFERENCE_MASS_DENSITY
    effort = options.effort * delay_effort_factor(delay)
    is_revised = a[REVISION] + b[REVISION] > 0
    of_masses, misfit = (
        _fit_variance(a, b, INTRINSIC, scratch),
        _fit_variance(a, b, EXTRINSIC, extrinsic_terms),
    )
    tolerated = TOLERATED * (of_masses + misfit) if tolerates_noise(a, b, options) else 0.0
    list_components(a, advance(scratch, _LISTS))
    list_components(b, advance(scratch, _LISTS + LIST_LENGTH))
    rules = Rules(scale * options.effort, extrinsic * bound * effort, tolerated)
    jacobian, weight, variance, count = _integrate(a, b, delay, scratch, tables, rules, False)
    if is_revised and may_lie_in_tails(rules.ceiling, variance, count):
        nearer = _integrate(a, b, delay, scratch, tables, rules, True)
        if nearer[2] < variance:
            jacobian, weight, variance, count = nearer
    overlap, coherence = sky * intrinsic * jacobian, scale * weight
    if weight == 0 and log_evidence == -np.inf:
        return _without_coherence(log_sky, overlap, _OUTSIDE_MODEL)
    if (a[IS_COUPLED] or b[IS_COUPLED]) and max(overlap, coherence * effort) > WORTH_SHARING:
        for_overlap, for_coherence = coupling_factors(a, b)
        overlap, coherence = overlap * for_overlap, coherence * for_coherence
        misfit += coupling_variance(for_coherence)
    is_worth_sharing = coherence * effort > WORTH_SHARING
    if is_worth_sharing and a[BOTH_SPINS] > 0 and b[BOTH_SPINS] > 0:
        terms, tolerated = (
            advance(scratch, _SPIN_TERMS),
            tolerated_variance(rules.tolerated, coherence, delay),
        )
        with_spins, noise = _spin_overlap(a, b, tables, terms, coherence * effort, tolerated)
        if with_spins > 0:
            coherence, of_masses = coherence * with_spins / (intrinsic * jacobian), noise
    misfit += of_masses
    variance += misfit + a[EVIDENCE_VARIANCE] + b[EVIDENCE_VARIANCE]
    if is_revised and options.phase:
        ours, theirs = advance(a, PHASE + UNSHARED), advance(b, PHASE + UNSHARED)
        variance += ours[0] * theirs[0] + ours[1] * theirs[1]
    morse = NO_MORSE
    if is_worth_sharing and options.phase and a[PHASE + CONCENTRATION] > 0 and b[PHASE + CONCENTRATION] > 0:
        morse, (kept[0], kept[1], kept[2]) = AWAITS_PHASE, BeforePhase(coherence, misfit, variance)
    log_coherence, error = np.log10(coherence * eddington_factor(misfit)), np.sqrt(variance) / LN_10
    return Pair(log_sky, np.log10(overlap), log_coherence, error, 0.0, np.nan, _COMPUTED, morse)


@inlined
def ordered_pair(
    rows: Array, columns: Array, times: tuple[Array, Array], i: int, j: int
) -> tuple[Pointer, Pointer, float]:
    """Return `a`, `b` and `delay`, in the order of the events' keys, so that either may be the row."""
    a, b = advance(pointer_to(rows), i * RECORD_LENGTH), advance(pointer_to(columns), j * RECORD_LENGTH)
    delay = times[1][j] - times[0][i]
    return (b, a, -delay) if (a[KEY], a[KEY + 1], delay) > (b[KEY], b[KEY + 1], 0.0) else (a, b, delay)


@borrowing_kernel
def fill_tile(
    rows: Array,
    columns: Array,
    times: tuple[Array, Array],
    tables: KernelTables,
    options: Options,
    scratch: Array,
    values: Array,
    codes: Array,
    kept: Array,
    hulls: Array,
) -> None:
    """Compare each record in `rows` with each in `columns`, whose GPS times are in `times`.

    `values` [field, row, column] receives the floats of `Pair`, and `codes` its integers. `scratch` has
    SCRATCH_LENGTH elements. `kept` [row, column, field] receives the `BeforePhase` of each pair whose Morse
    difference is AWAITS_PHASE. `hulls` [row and then column, HULLS_LENGTH] is further scratch.
    """
    for index in range(len(hulls)):
        records, at = (rows, index) if index < len(rows) else (columns, index - len(rows))
        _fill_hulls(
            advance(pointer_to(records), at * RECORD_LENGTH), advance(pointer_to(hulls), index * HULLS_LENGTH)
        )
    apart = _without_coherence(-np.inf, 0.0, _BELOW_FLOOR)
    for block in range(0, len(columns), _COLUMNS_AT_ONCE):
        for i in range(len(rows)):
            first = max(block, i + 1) if options.upper_triangle else block
            for j in range(first, min(block + _COLUMNS_AT_ONCE, len(columns))):
                ours = advance(pointer_to(hulls), i * HULLS_LENGTH)
                theirs = advance(pointer_to(hulls), (len(rows) + j) * HULLS_LENGTH)
                pair, screens = apart, options.floor > 0
                if not (
                    screens and hulls_are_apart(advance(ours, HULL_LENGTH), advance(theirs, HULL_LENGTH))
                ):
                    a, b, delay = ordered_pair(rows, columns, times, i, j)
                    has_sky_gap = hulls_are_apart(ours, theirs)
                    if not (screens and _are_apart(a, b, has_sky_gap, options.floor, pointer_to(scratch))):
                        pair = _compare(a, b, delay, tables, options, pointer_to(scratch), kept[i, j])
                for field, value in enumerate(pair[:FLOAT_FIELDS]):
                    values[field, i, j] = value
                for field, code in enumerate(pair[FLOAT_FIELDS:]):
                    codes[field, i, j] = code
