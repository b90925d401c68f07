"""A signal's phase, free of the conventions of the waveform that it was measured with.

A sample's `phase` refers to a reference frequency, and each waveform has its own zero of time. So the (2, 2)
mode is evaluated at a pivot frequency f, and the slope of its phase is removed: phi(f) - f phi'(f). What is
left is the same for every waveform and reference frequency, and for every arrival time.

With G = F+ + i Fx at psi = 0, a detector then sees

    exp(i phase) [(1 + c)^2 exp(2 i psi) conj(G) + (1 - c)^2 exp(-2 i psi) G] / 4,

where c is the inclination's cosine. The two terms are the circular polarisations. Precession turns them
against each other, which counts here as a change of psi.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from lensscan.model.arrays import Array
from lensscan.model.posterior import PhaseSamples

# The pivot is 1 / hypot(1 / 70 Hz, M / 9000 Hz Msun): in the detectors' best band, but before the ringdown.
_HIGHEST_PIVOT = 70.0
_PIVOT_TIMES_MASS = 9000.0
_STEP = 1e-4  # of the pivot. Its inverse is whole, so a turn that is lost across the step changes nothing.
_SPIN_TAYLOR = "-SpinTaylor"  # the LVK's name for IMRPhenomXPHM with numerically evolved spins
_SPIN_TAYLOR_VERSION, _SPIN_TAYLOR_FINAL_SPIN = 320, 2  # its settings in lalsimulation


class WaveformUnavailableError(Exception):
    """lalsimulation cannot evaluate this waveform at single frequencies."""


class PivotPhases(NamedTuple):
    """In rad, for the formula above. NaN where the waveform fails or vanishes."""

    phase: Array
    psi: Array


def pivot_frequency(total_mass: Array) -> Array:
    """Hz, from the detector-frame mass. It depends on the sample alone, so all events agree on it."""
    return 1 / np.hypot(1 / _HIGHEST_PIVOT, total_mass / _PIVOT_TIMES_MASS)


def pivot_phases(samples: PhaseSamples, mass_1: Array, mass_2: Array) -> PivotPhases:
    plus, cross = _polarisations(samples, mass_1, mass_2, np.zeros(0))
    step = np.angle(plus[1] * plus[0].conj() + cross[1] * cross[0].conj())
    left, right = np.angle([plus[0] + 1j * cross[0], plus[0] - 1j * cross[0]])
    turn = np.angle(np.exp(1j * (left - right))) / 2
    phase = np.where(np.abs(plus[1]) > 0, left - turn - step / _STEP, np.nan)
    return PivotPhases(phase, samples.psi + turn / 2)


def bends(samples: PhaseSamples, mass_1: Array, mass_2: Array, frequencies: Array) -> Array:
    """[frequency, sample]: the stronger circular polarisation, less the tangent of its phase at the pivot."""
    plus, cross = _polarisations(samples, mass_1, mass_2, frequencies)
    left, right = plus + 1j * cross, plus - 1j * cross
    at_pivot, above, *others = np.where(np.abs(left[0]) > np.abs(right[0]), left, right)
    steps = (frequencies[:, None] / pivot_frequency(mass_1 + mass_2) - 1) / _STEP
    with np.errstate(invalid="ignore", divide="ignore"):
        return others / at_pivot * np.exp(-1j * np.angle(above / at_pivot) * steps)


def pivot_phase(
    waveform: str, reference_frequency: float, mass_1: Array, mass_2: Array, spin_1z: Array, spin_2z: Array
) -> Array:
    """For aligned spins, at an orbital phase of zero. Twice the orbital phase adds to it."""
    mass_1, mass_2, spin_1z, spin_2z = np.broadcast_arrays(mass_1, mass_2, spin_1z, spin_2z)
    zeros, spins = np.zeros(mass_1.size), np.zeros((2, 3, mass_1.size))
    spins[:, 2] = spin_1z.ravel(), spin_2z.ravel()
    samples = PhaseSamples(waveform, reference_frequency, 0.0, zeros, zeros, zeros + 1, spins)
    return pivot_phases(samples, mass_1.ravel(), mass_2.ravel()).phase.reshape(mass_1.shape)


def _polarisations(samples: PhaseSamples, mass_1: Array, mass_2: Array, further: Array) -> Array:
    """[plus or cross, frequency, sample]: at the pivot, a step above it, and the `further` frequencies.

    Zero where the waveform fails.
    """
    import lal
    import lalsimulation

    pivot, reference = pivot_frequency(mass_1 + mass_2), float(samples.reference_frequency)
    # Some waveforms evolve the spins from their first frequency, which must not lie above the reference.
    first = np.minimum(reference, np.minimum(pivot, further.min(initial=np.inf)) * (1 - _STEP))
    grids = np.column_stack([first, pivot, pivot * (1 + _STEP), np.tile(further, (pivot.size, 1))])
    order = grids.argsort(axis=1)
    grids = np.take_along_axis(grids, order, axis=1)
    masses = np.array([mass_1, mass_2]) * lal.MSUN_SI
    sources = np.vstack([samples.phase, masses, *samples.spins]).T.tolist()
    frequencies, strain = (
        lal.CreateREAL8Vector(grids.shape[1]),
        np.zeros((len(sources), 2, grids.shape[1]), complex),
    )
    with lal_quiet():
        approximant, settings = _dominant_mode(samples.waveform)
        for row, (source, iota) in enumerate(zip(sources, samples.iota.tolist(), strict=True)):
            frequencies.data = grids[row]
            try:
                plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
                    *source, reference, 1.0, iota, settings, approximant, frequencies
                )
            except RuntimeError:  # a sample outside the waveform's domain, or no such waveform
                continue
            strain[row, 0], strain[row, 1] = plus.data.data, cross.data.data
    if not strain.any():
        raise WaveformUnavailableError(samples.waveform)
    strain = np.take_along_axis(strain, order.argsort(axis=1)[:, None], axis=2)
    return np.nan_to_num(strain[..., 1:]).transpose(1, 2, 0)


def _dominant_mode(waveform: str) -> tuple[int, Any]:
    """lalsimulation's number for the waveform, and settings that leave only its (2, 2) mode."""
    import lal
    import lalsimulation

    name, settings = waveform.removesuffix(_SPIN_TAYLOR), lal.CreateDict()
    try:
        approximant = lalsimulation.SimInspiralGetApproximantFromString(name)
    except (RuntimeError, TypeError):
        raise WaveformUnavailableError(waveform) from None
    if name != waveform:
        lalsimulation.SimInspiralWaveformParamsInsertPhenomXPrecVersion(settings, _SPIN_TAYLOR_VERSION)
        lalsimulation.SimInspiralWaveformParamsInsertPhenomXPFinalSpinMod(settings, _SPIN_TAYLOR_FINAL_SPIN)
    if name.endswith(("HM", "HM_ROM", "XO4a", "XPNR")):
        modes = lalsimulation.SimInspiralCreateModeArray()
        for m in {"IMRPhenomHM": (2,), "SEOBNRv4HM_ROM": (-2,)}.get(name, (2, -2)):  # each has its own rule
            lalsimulation.SimInspiralModeArrayActivateMode(modes, 2, m)
        lalsimulation.SimInspiralWaveformParamsInsertModeArray(settings, modes)
    return approximant, settings


@contextmanager
def lal_quiet() -> Iterator[None]:
    """LAL would print each failure, which the caller reports once."""
    import lal

    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)
