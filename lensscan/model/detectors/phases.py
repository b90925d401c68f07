"""The pivot phase: a signal's phase, free of the conventions of the waveform that it was measured with.

A sample's `phase` refers to a reference frequency, and each waveform has its own zero of time. So the (2, 2)
mode is evaluated at a pivot frequency f, and the slope of its phase phi is removed:

    pivot phase = phi(f) - f phi'(f).

This is the same for every waveform, reference frequency and arrival time. With G = F+ + i Fx at psi = 0, and
c the cosine of the inclination, a detector then sees

    exp(i pivot phase) [(1 + c)^2 exp(2 i psi) conj(G) + (1 - c)^2 exp(-2 i psi) G] / 4.

The two terms are the circular polarisations. Precession turns them against each other and changes their
sizes, which counts here as a change of psi and of c.

Precession also makes the phase wander about that of the same binary with aligned spins. The data fix a
straight line through the whole band, and a tangent at one frequency strays far from it. So a precessing
binary gets the pivot phase of IMRPhenomXAS, plus the intercept of a line through its departure from that
waveform. The line's weights depend on the binary alone, so all events agree on them.

The (3, 3) mode at 1.5 f is emitted together with the (2, 2) mode at f. Its lead over that mode is the orbital
phase at that moment, counted from the line of sight. The (4, 4) mode leads by twice as much. An image's type
turns all modes alike, and so leaves the lead unchanged.

Masses are in Msun in the detector frame, frequencies in Hz and angles in radians.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lensscan.model.detectors.aligned_phases import (
    COARSE,
    STEP,
    WAVEFORM,
    aligned_mode,
    interpolated_pivot_phase,
    pivot_frequency,
)
from lensscan.model.detectors.waveforms import (
    MODES,
    SPIN_TAYLOR,
    WaveformUnavailableError,
    evaluate_sources,
    lal_waveform,
    polarisations,
)
from lensscan.model.numerics import Array
from lensscan.model.posterior import PhaseSamples, WaveformOptions, described_options

_RINGDOWN = 0.2  # frequency times total mass, with G = c = 1: above the (2, 2) mode's ringdown
# These waveforms compute their precession angles numerically. An option can make others do so too.
NUMERICAL_ANGLES = (SPIN_TAYLOR, "XO4a", "XPNR")
_PRECESSION_VERSION, _FIRST_NUMERICAL_VERSION = "PhenomXPrecVersion", 300  # from there on, it is SpinTaylor
# If its analysis does not say, a waveform starts at the lower of these two. IMRPhenomXO4a and IMRPhenomXPNR
# fail if the start is near the merger.
_USUAL_START, _START_OVER_PIVOT = 20.0, 1 / 3  # in Hz, and as a fraction of the pivot
# IMRPhenomXO4a and XPNR average an amplitude over neighbours in the list, which spoils the phase's slope.
# They spare the list's first quarter, up to 40 entries, so the wanted frequencies are kept within this many.
_UNSMOOTHED = 36
# The line through the band uses these frequencies, in units of the pivot. They are whole multiples of their
# least step, so a turn that is lost at each such step leaves the intercept unchanged. Precession slows down
# towards the merger, so the later steps are twice as long.
_BAND_RATIOS = np.r_[2:8, 8:21:2] / 4
_BAND_STEPS = np.diff(_BAND_RATIOS)[:, None] * 4  # in units of the least
_BAND_WIDTHS = np.gradient(_BAND_RATIOS)[:, None]
# Its weights assume the noise spectrum 1 + (50 Hz / f)^6 + (85 Hz / f)^2 + (f / 450 Hz)^2. These are about
# the median values of fits to LIGO's measured spectra from O1 to O4.
_WALL, _THERMAL, _SHOT = 50.0, 85.0, 450.0
# A binary with a lower pivot frequency is seen mainly by detectors that reach lower, so for it the spectrum
# is shifted down in proportion. The value is a choice, and belongs to a total mass of 185 Msun.
_LOWEST_UNSHIFTED_PIVOT = 40.0
_OCTUPOLE = ((3, 3), (3, -3))


class PivotPhases(NamedTuple):
    """Each sample's pivot phase and polarisation angle. The phase is NaN where the waveform fails."""

    phase: Array
    psi: Array


class SignalPhases(NamedTuple):
    """The (2, 2) mode of each sample, as that of a binary with aligned spins. Failed samples have NaN."""

    phase: Array  # the pivot phase
    psi: Array
    cosine: Array  # of the inclination that gives the two circular polarisations their relative size
    amplitude: Array  # the factor by which precession changes it, up to a constant
    slope: Array  # the derivative of the phase with frequency, times the pivot frequency
    offset: Array  # from the pivot phase to the intercept of the tangent that `bends` removes
    # The power that the aligned binary misses, as a fraction, times <f^2> / variance of f. The latter is the
    # SNR^2 at which the pivot phase is measured to 1 rad. So the product, divided by the variance of the
    # pivot phase, is the SNR^2 of the precession.
    precession: Array


def pivot_phases(samples: PhaseSamples, mass_1: Array, mass_2: Array) -> PivotPhases:
    """Return each sample's pivot phase and polarisation angle, by evaluating its own waveform."""
    phase, turn, _ = _tangent(_circular_polarisations(samples, mass_1, mass_2, np.zeros(0)))
    return PivotPhases(phase, samples.psi + turn / 2)


def _phase_and_turn(circular: Array) -> tuple[Array, Array]:
    """Return the mean angle of two circular polarisations [left or right, sample], and half their gap."""
    turn = np.angle(circular[0] * circular[1].conj()) / 2
    return np.where(circular[0] != 0, np.angle(circular[0]) - turn, np.angle(circular[1])), turn


def _tangent(circular: Array) -> tuple[Array, Array, Array]:
    """Return the pivot phase, the turn of 2 psi, and f phi'(f), from `_circular_polarisations`."""
    slope = np.angle(np.sum(circular[:, 1] * circular[:, 0].conj(), axis=0)) / STEP
    phase, turn = _phase_and_turn(circular[:, 0])
    return np.where(circular[:, 1].any(axis=0), phase - slope, np.nan), turn, slope


def signal_phases(samples: PhaseSamples, mass_1: Array, mass_2: Array, tolerance: float) -> SignalPhases:
    """Return what the data measure of each sample's (2, 2) mode.

    With aligned spins that is `quick_pivot_phases`, whose rms error is `tolerance` rad. The slope is then NaN
    unless the waveform has higher modes.
    """
    if samples.spins[:, :2].any():
        with np.errstate(invalid="ignore", divide="ignore"):
            return _precessing_phases(samples, mass_1, mass_2)
    ones = np.ones(mass_1.size)
    if has_higher_modes(samples):
        phase, turn, slope = _tangent(_circular_polarisations(samples, mass_1, mass_2, np.zeros(0)))
        psi = samples.psi + turn / 2
    else:
        (phase, psi), slope = quick_pivot_phases(samples, mass_1, mass_2, tolerance), np.nan * ones
    return SignalPhases(phase, psi, np.cos(samples.iota), ones, slope, 0 * ones, 0 * ones)


def _precessing_phases(samples: PhaseSamples, mass_1: Array, mass_2: Array) -> SignalPhases:
    """Return `signal_phases` from a straight line through each waveform's departure from IMRPhenomXAS."""
    pivot, ratios, zeros = pivot_frequency(mass_1 + mass_2), _BAND_RATIOS[:, None], np.zeros(mass_1.size)
    is_further = _BAND_RATIOS != 1
    further, rows = (ratios * pivot)[is_further], np.where(is_further, 1 + np.cumsum(is_further), 0)
    own = _circular_polarisations(samples, mass_1, mass_2, further)
    stronger = np.abs(own[:, 0]).argmax(axis=0), np.arange(pivot.size)
    tangent = own[:, 0][stronger] * np.exp(-1j * np.angle(own[:, 1] / own[:, 0])[stronger] / STEP)
    binaries = np.array([mass_1, mass_2, *samples.spins[:, 2]])
    aligned = aligned_mode(samples.reference_frequency, binaries, further)
    aligned_slope = np.angle(aligned[1] * aligned[0].conj()) / STEP
    aligned_phase = np.angle(aligned[0]) - aligned_slope
    own, aligned = own[:, rows], aligned[rows]

    frequencies = ratios * np.maximum(pivot, _LOWEST_UNSHIFTED_PIVOT)
    noise = 1 + (_WALL / frequencies) ** 6 + (_THERMAL / frequencies) ** 2 + (frequencies / _SHOT) ** 2
    noise /= _BAND_WIDTHS
    norm = np.sum(np.abs(aligned) ** 2 / noise, axis=0)
    products, weights = own * aligned.conj() / (noise * norm), np.sum(np.abs(own) ** 2, axis=0) / noise
    power, weights = weights.sum(axis=0) / norm, weights / weights.sum(axis=0)

    # The two polarisations have a common departure. Its mean step is taken out before it is unwrapped.
    steps = np.sum(products[:, 1:] * products[:, :-1].conj(), axis=0)
    expected = _BAND_STEPS * np.angle(np.sum(steps * (_BAND_STEPS == 1), axis=0))
    departure = np.cumsum(np.vstack([zeros, np.angle(steps * np.exp(-1j * expected)) + expected]), axis=0)
    mean = _BAND_RATIOS @ weights
    variance = _BAND_RATIOS**2 @ weights - mean**2
    slope = np.sum(weights * (ratios - mean) * departure, axis=0) / variance
    curved = departure - slope * ratios
    intercept = np.sum(weights * curved, axis=0)
    amplitudes = np.sum(products * np.exp(1j * (intercept - departure)), axis=1)

    phase, turn = _phase_and_turn(amplitudes)
    left, right = np.sqrt(np.abs(amplitudes))
    missed = 1 - (left**4 + right**4) / power + np.sum(weights * (curved - intercept) ** 2, axis=0)
    return SignalPhases(
        phase=phase + aligned_phase,
        psi=samples.psi + turn / 2,
        cosine=(left - right) / (left + right),
        amplitude=(left + right) ** 2,
        slope=slope + aligned_slope,
        offset=np.angle(tangent / amplitudes[stronger] * np.exp(-1j * aligned_phase)),
        precession=np.clip(missed, 0, 1) * (1 + mean**2 / variance),
    )


def is_slow(samples: PhaseSamples) -> bool:
    """Return whether the waveform evolves the spins numerically, which takes milliseconds for each sample."""
    version = dict(samples.options).get(_PRECESSION_VERSION, 0)
    is_chosen = isinstance(version, int | float) and version >= _FIRST_NUMERICAL_VERSION
    return is_chosen or samples.waveform.endswith((SPIN_TAYLOR, "XPNR"))


def is_tuned(samples: PhaseSamples) -> bool:
    """Return whether the waveform is tuned to numerical relativity as IMRPhenomXO4a is, or by an option."""
    return samples.waveform.endswith(("XO4a", "XPNR")) or any("PNR" in name for name, _ in samples.options)


def with_closed_form_angles(samples: PhaseSamples) -> PhaseSamples:
    """Return the samples of a slow waveform in the nearest one whose precession has a closed form.

    For a SpinTaylor version, that is the same waveform with its default angles. Its modes are the same in the
    precessing frame, so `orbital_phases` agree to about 0.05 rad in the mean. A tuned waveform becomes
    IMRPhenomXPHM, whose orbital phase is 0.25 rad away.
    """
    if is_tuned(samples):
        return replace(samples, waveform="IMRPhenomXPHM", options=())
    options = tuple(each for each in samples.options if each[0] != _PRECESSION_VERSION)
    return replace(samples, waveform=samples.waveform.removesuffix(SPIN_TAYLOR), options=options)


def without_precession(samples: PhaseSamples) -> PhaseSamples:
    """Return the same binaries in IMRPhenomXAS, with only the aligned parts of their spins."""
    return replace(samples, waveform=WAVEFORM, options=(), spins=samples.spins * np.array([[0], [0], [1]]))


def has_higher_modes(samples: PhaseSamples) -> bool:
    """Return whether `orbital_phases` can be used.

    It needs the (3, 3) mode of an IMRPhenomX waveform. In other families, the sign of that mode depends on
    which body the file put first.
    """
    name, modes = samples.waveform.removesuffix(SPIN_TAYLOR), dict(samples.options).get(MODES)
    is_included = not isinstance(modes, tuple) or _OCTUPOLE[0] in modes
    return name.startswith("IMRPhenomX") and name.endswith(("HM", "XO4a", "XPNR")) and is_included


def orbital_phases(samples: PhaseSamples, mass_1: Array, mass_2: Array, signal: SignalPhases) -> Array:
    """Return the lead of each sample's (3, 3) mode over its (2, 2) mode, or NaN where it has none."""
    further = 1.5 * pivot_frequency(mass_1 + mass_2)[None]
    try:
        left, right = _circular_polarisations(samples, mass_1, mass_2, further, _OCTUPOLE)[:, 2]
    except WaveformUnavailableError:  # as for equal masses and spins
        return np.full(mass_1.size, np.nan)
    turn = np.exp(2j * (signal.psi - samples.psi))
    both = left * (1 + signal.cosine) ** 2 / turn + right * (1 - signal.cosine) ** 2 * turn
    return np.where(both != 0, np.angle(both) - signal.phase - 1.5 * signal.slope, np.nan)


def bends(samples: PhaseSamples, mass_1: Array, mass_2: Array, frequencies: Array) -> Array:
    """Return each sample's waveform over its value at the pivot, with the slope of the phase there removed.

    The result is complex, as [frequency, sample], and is that of the stronger circular polarisation. Its
    angle shows how the phase curves away from its tangent at the pivot.
    """
    if _is_plain_aligned(samples):
        binaries, further = np.array([mass_1, mass_2, *samples.spins[:, 2]]), frequencies[:, None]
        at_pivot, above, *others = aligned_mode(samples.reference_frequency, binaries, further)
    else:
        left, right = _circular_polarisations(samples, mass_1, mass_2, frequencies[:, None])
        at_pivot, above, *others = np.where(np.abs(left[0]) > np.abs(right[0]), left, right)
    steps = (frequencies[:, None] / pivot_frequency(mass_1 + mass_2) - 1) / STEP
    with np.errstate(invalid="ignore", divide="ignore"):
        return others / at_pivot * np.exp(-1j * np.angle(above / at_pivot) * steps)


def pivot_phase(
    waveform: str, reference_frequency: float, mass_1: Array, mass_2: Array, spin_1z: Array, spin_2z: Array
) -> Array:
    """Return the pivot phase of binaries with aligned spins, at an orbital phase of zero.

    Twice the orbital phase adds to it. The masses and spins broadcast together.
    """
    mass_1, mass_2, spin_1z, spin_2z = np.broadcast_arrays(mass_1, mass_2, spin_1z, spin_2z)
    zeros, spins = np.zeros(mass_1.size), np.zeros((2, 3, mass_1.size))
    spins[:, 2] = spin_1z.ravel(), spin_2z.ravel()
    samples = PhaseSamples(waveform, reference_frequency, 0.0, zeros, zeros, zeros + 1, spins)
    return pivot_phases(samples, mass_1.ravel(), mass_2.ravel()).phase.reshape(mass_1.shape)


def _circular_polarisations(
    samples: PhaseSamples,
    mass_1: Array,
    mass_2: Array,
    further: Array,
    modes: tuple[tuple[int, int], ...] = (),
) -> Array:
    """Return h+ + i hx and h+ - i hx at the pivot, a step above it, and `further` [frequency, sample].

    The result is [left or right, frequency, sample], and is zero where the waveform fails. It holds the
    (2, 2) mode, unless other `modes` are given.
    """
    pivot, reference = pivot_frequency(mass_1 + mass_2), float(samples.reference_frequency)
    wanted = np.column_stack([pivot, pivot * (1 + STEP), *(row + 0 * pivot for row in further)])
    order = wanted.argsort(axis=1)
    wanted = np.take_along_axis(wanted, order, axis=1)
    options = _dominant_mode_options(samples.waveform, samples.options)
    if modes:
        options = tuple((dict(options) | {MODES: modes}).items())
    evaluate = partial(_polarisations, samples.waveform, options, reference)
    sources = np.vstack([samples.phase, mass_1, mass_2, *samples.spins, samples.iota]).T
    strain = np.zeros((len(sources), 2, wanted.shape[1]), complex)
    if not (is_slow(samples) or is_tuned(samples)):
        # A waveform in closed form is quicker on a short list, whose start must not lie above the reference.
        first = np.minimum(reference, wanted[:, 0] * (1 - STEP))
        strain = evaluate(sources, np.column_stack([first, wanted]))[..., 1:]
    if (missing := ~strain.any(axis=(1, 2))).any():
        band, inside = _whole_band(wanted, samples, mass_1 + mass_2)
        strain[missing] = evaluate(sources[missing], band[missing])[..., inside]
    if not strain.any():
        stated = f" with {described_options(samples.options)}" if samples.options else ""
        raise WaveformUnavailableError(samples.waveform + stated)
    strain = np.take_along_axis(strain, order.argsort(axis=1)[:, None], axis=2)
    plus, cross = np.nan_to_num(strain).transpose(1, 2, 0)
    return np.array([plus + 1j * cross, plus - 1j * cross])


def _polarisations(
    waveform: str, options: WaveformOptions, reference: float, sources: Array, frequencies: Array
) -> Array:
    """Return `polarisations` at a distance of 1 m.

    Nearly every event uses IMRPhenomXPHM, whose own function is a fifth quicker than the general one. With
    its default options, its (2, 2) mode is IMRPhenomXP, whose function is quicker still.
    """
    import lal
    import lalsimulation

    if waveform != "IMRPhenomXPHM":
        return polarisations(waveform, options, reference, sources, frequencies, distance=1.0)
    own = lalsimulation.SimIMRPhenomXPHMFrequencySequence
    if options == _dominant_mode_options(waveform, ()):
        own, options = lalsimulation.SimIMRPhenomXPFrequencySequence, ()
    settings = lal_waveform(waveform, options)[1]
    phase, mass_1, mass_2, *spins, iota = sources.T
    rows = np.column_stack([mass_1 * lal.MSUN_SI, mass_2 * lal.MSUN_SI, *spins, 1 + 0 * iota, iota, phase])
    return evaluate_sources(lambda row, band: own(band, *row, reference, settings), rows, frequencies, 2)


def _whole_band(wanted: Array, samples: PhaseSamples, total_mass: Array) -> tuple[Array, slice]:
    """Return frequencies [sample, frequency] that span the signal, and the slice that holds the `wanted`.

    A waveform with numerical precession angles depends on its whole list of frequencies. It interpolates the
    angles from the list's start, so that should be the analysis's own. It fails unless the list reaches the
    reference and the ringdown. IMRPhenomXP-SpinTaylor also integrates an angle from each entry to the next,
    so the list must rise to the wanted frequencies in small steps.
    """
    import lal

    pivot, stated = pivot_frequency(total_mass), samples.minimum_frequency or np.inf
    start = np.where(stated < pivot, stated, np.minimum(_USUAL_START, _START_OVER_PIVOT * pivot))
    start = np.minimum(np.minimum(start, samples.reference_frequency), wanted[:, 0] * (1 - STEP))
    last, count = wanted[:, -1], wanted.shape[1]
    end = np.maximum(last, samples.reference_frequency) * 1.01
    end = np.maximum(end, _RINGDOWN / (lal.MTSUN_SI * total_mass))
    steps = max(1, _UNSMOOTHED - count)
    below = np.geomspace(start, wanted[:, 0], steps, endpoint=False, axis=1)
    above = np.linspace(last, end, (3 * (steps + count) if is_tuned(samples) else 1) + 1, axis=1)[:, 1:]
    return np.hstack([below, wanted, above]), slice(steps, steps + count)


def has_dominant_mode(waveform: str, options: WaveformOptions) -> bool:
    """Return whether the options leave both circular polarisations of the (2, 2) mode in the waveform."""
    modes = dict(options).get(MODES)
    if not isinstance(modes, tuple):
        return True
    # IMRPhenomXHM takes each sign of m by itself. The others add the opposite sign to the one that they read.
    needed = {"IMRPhenomXHM": (2, -2), "SEOBNRv4HM_ROM": (-2,)}.get(waveform, (2,))
    return all((2, m) in modes for m in needed)


def _dominant_mode_options(waveform: str, options: WaveformOptions) -> WaveformOptions:
    """Return the options, changed so that only the (2, 2) mode is left."""
    name, kept = waveform.removesuffix(SPIN_TAYLOR), dict(options)
    kept.pop(MODES, None)
    if name.endswith(("HM", "HM_ROM", "XO4a", "XPNR")):
        signs = {"IMRPhenomHM": (2,), "SEOBNRv4HM_ROM": (-2,)}.get(name, (2, -2))  # each has its own rule
        kept[MODES] = tuple((2, m) for m in signs)
    return tuple(kept.items())


def _is_plain_aligned(samples: PhaseSamples) -> bool:
    """Return whether the samples' waveform is the one that the module `aligned_phases` evaluates."""
    return samples.waveform == WAVEFORM and not samples.options and not samples.spins[:, :2].any()


def quick_pivot_phases(samples: PhaseSamples, mass_1: Array, mass_2: Array, tolerance: float) -> PivotPhases:
    """Return `pivot_phases`, interpolated to an rms error of `tolerance` rad if the waveform allows it."""
    if _is_plain_aligned(samples):
        binaries = np.array([mass_1, mass_2, *samples.spins[:, 2]])
        phase = interpolated_pivot_phase(samples.reference_frequency, binaries, tolerance, COARSE)
        return PivotPhases(phase + 2 * samples.phase, samples.psi)
    return pivot_phases(samples, mass_1, mass_2)
