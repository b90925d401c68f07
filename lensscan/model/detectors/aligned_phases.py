"""The pivot phase of the aligned-spin waveform IMRPhenomXAS, at many samples for the price of a few.

    pivot phase = phi(f) - f phi'(f)

Here phi is the phase of the waveform, and f is the pivot frequency. The module `phases` explains its use, and
its `pivot_phase` is the plain definition.

A waveform costs far more than the rest of a sample. This one's phase is smooth across a posterior, so it is
evaluated at some dozens of samples, the outermost among them. A polynomial then serves for the others, if it
passes a check on samples that it was not fitted to. If it fails, one of higher degree is tried.

Masses are in Msun in the detector frame, frequencies in Hz and angles in radians.
"""

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from lensscan.model.detectors.waveforms import evaluate_sources
from lensscan.model.numerics import Array

WAVEFORM = "IMRPhenomXAS"  # the one whose phases are interpolated, and that the simulator uses

# The pivot is 1 / hypot(1 / 70 Hz, M / 9000 Hz Msun). This is a choice, which puts it in the detectors' best
# band but before the ringdown. Stored phases refer to it, so it must not change.
_HIGHEST_PIVOT = 70.0
_PIVOT_TIMES_MASS = 9000.0
# The phase's slope is taken over this fraction of the pivot. Its inverse is a whole number, so a turn that is
# lost across the step changes nothing.
STEP = 1e-4
_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples, modulo one, fill the unit interval evenly without a seed
_RIDGE = 1e-9  # keeps a polynomial finite if the samples leave one of its terms open


class Design(NamedTuple):
    """The degree of an interpolating polynomial, and the numbers of samples that fix it and check it."""

    degree: int
    fitted: int  # half of them are the farthest from the posterior's mean
    checked: int  # further samples, which are held out


FINE = (Design(4, 220, 40),)  # typically good to 0.002 rad
COARSE = (Design(2, 30, 14), Design(3, 72, 24), *FINE)  # the first serves narrow posteriors


def pivot_frequency(total_mass: Array) -> Array:
    """Return the pivot frequency in Hz. It depends on the total mass alone, so all events agree on it."""
    return 1 / np.hypot(1 / _HIGHEST_PIVOT, total_mass / _PIVOT_TIMES_MASS)


def interpolated_pivot_phase(
    reference_frequency: float, binaries: Array, tolerance: float, designs: Sequence[Design] = FINE
) -> Array:
    """Return IMRPhenomXAS's pivot phase at an orbital phase of zero, to an rms error of `tolerance` rad.

    `binaries` has four rows: mass_1, mass_2, spin_1z and spin_2z. If the polynomial of each design fails its
    check, the waveform is evaluated at every sample, and those outside its domain get NaN.
    """
    size = binaries.shape[1]
    designs = [design for design in designs if size >= 1.5 * (design.fitted + design.checked)]
    if not designs or not np.ptp(binaries, axis=1).all():
        return _unwrapped_phases(reference_frequency, binaries)
    mass_1, mass_2, spin_1z, spin_2z = binaries
    # The first is chirp mass^(-5/3), to which the leading term of the phase is proportional.
    x = np.array([np.cbrt(mass_1 + mass_2) / (mass_1 * mass_2), np.log(mass_2 / mass_1), spin_1z, spin_2z])
    x -= x.sum(axis=1, keepdims=True) / size
    x /= np.sqrt(np.vecdot(x, x) / size)[:, None]
    outermost, scattered = np.argsort(-np.sum(x**2, axis=0)), _scattered(size)
    exact, is_known = np.zeros(size), np.zeros(size, bool)

    def evaluate(is_wanted: Array) -> None:
        new = np.flatnonzero(is_wanted & ~is_known)
        exact[new], is_known[new] = _unwrapped_phases(reference_frequency, binaries[:, new]), True

    for degree, count, held_out in designs:
        is_fitted = is_known.copy()
        is_fitted[outermost[: count // 2]] = True
        others = scattered[~is_fitted[scattered]]
        added = max(count - int(np.count_nonzero(is_fitted)), 0)
        is_fitted[others[:added]], checked = True, others[added : added + held_out]
        is_wanted = is_fitted.copy()
        is_wanted[checked] = True
        evaluate(is_wanted)

        terms, zero = _monomials(x, degree), exact[checked[0]]
        basis = terms[:, is_fitted]
        normal = basis @ basis.T + _RIDGE * np.eye(len(basis))
        phases = np.linalg.solve(normal, basis @ (exact[is_fitted] - zero)) @ terms + zero
        errors = phases[checked] - exact[checked]
        if errors @ errors < checked.size * tolerance**2:
            return np.where(is_known, exact, phases)
    evaluate(~is_known)
    return exact


@lru_cache(maxsize=8)
def _scattered(size: int) -> Array:
    """Return an order of the samples whose first ones lie far apart, since neighbours may be alike."""
    return np.argsort(np.arange(size) * _GOLDEN % 1)


def _monomials(x: Array, highest: int) -> Array:
    """Return every product of up to `highest` rows of x [coordinate, sample], as [term, sample]."""
    terms = np.ones((1, x.shape[1]))
    for degree in range(1, highest + 1):
        lower, factor = _monomial_factors(len(x), degree)
        terms = np.concatenate([terms, terms[lower] * x[factor]])
    return terms


@cache
def _monomial_factors(coordinates: int, degree: int) -> tuple[Array, Array]:
    """Return, for each monomial of this degree, the index of a lower one and of the coordinate it lacks."""
    of_degree: Any = partial(combinations_with_replacement, range(coordinates))
    lower = [factors for each in range(degree) for factors in of_degree(each)]
    indices, last = np.transpose([(lower.index(factors[:-1]), factors[-1]) for factors in of_degree(degree)])
    return indices, last


def _unwrapped_phases(reference_frequency: float, binaries: Array) -> Array:
    """Return IMRPhenomXAS's pivot phase, without wrapping it into one turn, or NaN where it fails."""
    at_pivot, above = aligned_mode(reference_frequency, binaries, np.zeros((0, binaries.shape[1])), True).real
    return np.where(at_pivot != 0, at_pivot - (above - at_pivot) / STEP + np.pi, np.nan)


def aligned_mode(
    reference_frequency: float, binaries: Array, further: Array, only_phase: bool = False
) -> Array:
    """Return IMRPhenomXAS at the pivot, a step above it, and `further` [frequency, sample], in that order.

    The result is a positive multiple of h+ face-on, at an orbital phase of zero, and is zero where the
    waveform fails. With `only_phase` it is the unwrapped phase of that, less pi. lalsimulation's function for
    this one waveform is quicker than its general one.
    """
    import lal
    import lalsimulation

    settings, reference = lal.CreateDict(), float(reference_frequency)
    if only_phase:
        lalsimulation.SimInspiralWaveformParamsInsertPhenomXOnlyReturnPhase(settings, 1)
    pivot = pivot_frequency(binaries[0] + binaries[1])
    wanted = np.column_stack(np.broadcast_arrays(pivot, pivot * (1 + STEP), *further))
    rising = np.sort(wanted, axis=1)
    bands = np.column_stack([np.minimum(rising[:, 0] * (1 - STEP), reference), rising])
    waveform = lalsimulation.SimIMRPhenomXASFrequencySequence

    def generate(binary: list[float], band: Any) -> list[Any]:
        return [waveform(band, *binary, 1.0, 0.0, reference, settings)]

    mode = evaluate_sources(generate, binaries.T * [lal.MSUN_SI, lal.MSUN_SI, 1, 1], bands, 1)[:, 0, 1:]
    if len(further):
        mode = np.take_along_axis(mode, wanted.argsort(axis=1).argsort(axis=1), axis=1)
    return mode.T if only_phase else -mode.T
