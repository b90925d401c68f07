"""Fit the distribution of an event's phase and polarisation, and decide whether its phase can be trusted.

    exp(i (phase - trend)) x amplitude x sum over detectors of w_d g_d = 1
    P(psi is the sample's own, and not a displaced psi') = expit(ln p(psi) - ln p(psi'))

The module `phases` defines these symbols. Least squares on the first equation gives w_d and the trend, and
its residuals give the concentration. Logistic regression on the second gives the coefficients of ln p(psi),
without any need to normalise it. The orbital phase that the higher modes measure is fitted in the same way.

If an event's waveform or reference frequency is stated wrongly, its phase is offset by a smooth function of
masses and spins. The fitted trend absorbs that offset, so the phase looks as sharp as before while its Morse
differences are wrong. But the trend can be predicted. The data fix the intercept of a straight line through
the signal's phase against frequency, weighted by the signal's power over the noise's. So the phase at the
pivot frequency must make up for the intercept of each sample's departure from its tangent there. The noise
curve is unknown, so several are tried. An offset that is the same for all samples cannot be seen.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import log_softmax

from lensscan.model.detectors.antenna import sidereal_angle
from lensscan.model.detectors.phases import (
    SignalPhases,
    WaveformUnavailableError,
    bends,
    has_higher_modes,
    is_slow,
    is_tuned,
    orbital_phases,
    pivot_frequency,
    signal_phases,
    with_closed_form_angles,
    without_precession,
)
from lensscan.model.numerics import Array, effective_count, systematic_draws
from lensscan.model.posterior import Posterior
from lensscan.statistics.coordinates import trend_coordinates
from lensscan.statistics.kernels.expectation import GOLDEN
from lensscan.statistics.phases import (
    BASELINES,
    FREQUENCIES,
    INTRINSIC_TERMS,
    MODE_NODES,
    PRECESSION_TERMS,
    Geometry,
    PhaseDistribution,
    detector_geometry,
    mode_terms,
    phasor,
)
from lensscan.statistics.precession_fit import fit_precession
from lensscan.statistics.regression import least_squares, logistic, normal_matrix
from lensscan.statistics.steps import Steps, run_alone

# The numbers of samples are choices, which trade the noise of a fit against calls of the waveform.
_SAMPLES = 640  # they fix the centre of the phase to a fifth of its width
_PRECESSING_SAMPLES = 384  # each needs its own waveform; 448 gave the same errors against known answers
_SLOW_SAMPLES = 192  # the same, for a waveform that takes milliseconds
_QUICK_SAMPLES = 256  # these then join them in the fit of psi, with a quicker waveform
_MODE_SAMPLES = 96  # so many of them get their (3, 3) mode evaluated
_SPIN_SAMPLES = 2048  # for the in-plane spins, which need no waveform
_COMPARISONS, _MOST_NODES = 3072, 16  # with a displaced psi: in all, and for one sample
_CHECK_SAMPLES = 96  # for the check of the trend against the waveform

# The following thresholds are choices. A phase that fails one is not used.
_FEWEST_SAMPLES = 150  # with fewer distinct samples, the 22 coefficients of the phase could fit noise
_MOST_FAILED = 0.05  # the fraction of the weight for which the waveform may give no phase
_LEAST_RESULTANT = (
    0.75  # the residuals' mean cosine; an SNR of 7 gives about 0.9, and random phases under 0.4
)
# The trend may differ from the predicted one by this many widths of the phase's distribution, plus its noise,
# which is 0.15 for 640 samples. Most events whose waveform is stated rightly leave 0.1 to 0.4 in all.
_LARGEST_EXCESS = 0.45
_HARMLESS = 0.06  # rad; this much is always allowed, since two calibrations differ about as much

# The following values are choices in the fits.
_SYSTEMATIC = 0.05  # rad; a judgement of how far two waveforms or two calibrations differ in the phase
_BAND = (0.5, 3.0)  # the range of omega in units of the pivot frequency, where most of the SNR lies
_WEAKEST = 1e-3  # a detector's least power relative to the best one's, which keeps each term bounded
# The prior width of b and c is the concentration, which is about SNR^2 / 5, up to this limit. Wider priors
# predict held-out samples of psi worse, most of all in the tails.
_WIDEST = 250.0
_NORM_POWER_WIDTH = 7.0  # the prior width of a
_MODE_WIDTH = 30.0  # the prior width of z, which is about a tenth of the SNR^2
_NEAR = 0.15  # rad; the largest of the short displacements of psi, which probe a sharp peak
_LEAST_EFFECT = 1.0  # the rms change of ln p(psi) that a coefficient of _WIDEST must make, to be fitted
_UNWRAPPED_RESULTANT = 0.8  # phases with this mean cosine have a spread of 0.7 rad, and hardly any wraps
_MOST_TREND_STEPS = 4

# The spins have four components in the orbital plane, and a mode's complex amplitude has two.
_UNSHARED_DIMENSIONS = np.array([4, 2])

# The check tries noise spectra of the form 1 + (knee / f)^5 + (f / 300 Hz)^2, with knees up to twice those of
# O1. Its grids and frequency limits are choices.
_KNEE_SLOPE, _HIGHEST_KNEE, _SHOT_NOISE = 5, 90.0, 300.0
_CHECK_FREQUENCIES, _KNEES = 32, 12
_LOWEST = (20.0, 5.0)  # Hz; where the band starts for today's detectors, and for the next generation
_HIGHEST, _RINGDOWN_TIMES_MASS = 400.0, 22_000.0  # Hz and Hz Msun; the band ends at the lower of the two
_OUTLIER = 4.0  # residuals are clipped at this many median absolute deviations


class UnusablePhaseError(Exception):
    """An event's phase cannot be trusted. The message gives the reason, as a clause for the user."""


def fit_phase_distribution(posterior: Posterior) -> PhaseDistribution:
    """Fit p(psi, phase | other parameters) to a posterior that has `phases`.

    Raise an UnusablePhaseError if the samples are too few, the waveform cannot be evaluated, the phase is not
    concentrated, or its trend is not that of the stated waveform.
    """
    return run_alone(phase_steps(posterior))


def phase_steps(posterior: Posterior) -> Steps[PhaseDistribution]:
    """Do what `fit_phase_distribution` does, in steps that several events can take in turn."""
    assert posterior.phases is not None
    # A few odd samples can mislead a trend that rests on few waveforms, so twice as many get a second try.
    for effort in (1, 2) if posterior.phases.spins[:, :2].any() else (1,):
        if (fit := (yield from _fit_if_trend_is_right(posterior, effort))) is not None:
            return fit
    raise UnusablePhaseError(f"it does not change with masses and spins as {posterior.phases.waveform} does")


def _fit_if_trend_is_right(posterior: Posterior, effort: int) -> Steps[PhaseDistribution | None]:
    """Return the fit, or None if its trend is not the waveform's. `effort` multiplies precessing samples."""
    whole = posterior if posterior.weight.size > effort * _SAMPLES else posterior.take(slice(None))
    posterior = whole.thinned(_SAMPLES)
    if 1 + np.count_nonzero(np.diff(np.sort(posterior.mass_1))) < _FEWEST_SAMPLES:
        raise UnusablePhaseError(f"fewer than {_FEWEST_SAMPLES} distinct samples carry the weight")
    assert posterior.phases is not None and whole.phases is not None
    if posterior.phases.spins[:, :2].any():
        posterior = whole.thinned(
            effort * (_SLOW_SAMPLES if is_slow(posterior.phases) else _PRECESSING_SAMPLES)
        )
    yield
    posterior, signal = _with_signal_phases(posterior)
    assert posterior.phases is not None
    yield
    weight, angle = posterior.weight / posterior.weight.max(), float(sidereal_angle(posterior.phases.gps))
    geometry = detector_geometry(posterior.ra, posterior.dec, signal.cosine, angle)
    intrinsic = trend_coordinates(posterior)
    centre = intrinsic @ weight / weight.sum()
    response, distance = geometry.response(signal.psi), posterior.luminosity_distance / signal.amplitude
    sensitivity, amplitude = _fit_amplitudes(response, intrinsic - centre[:, None], distance)
    yield
    pivot = pivot_frequency(_median(posterior.mass_1 + posterior.mass_2))
    lowest, highest = 2 * np.pi * pivot * np.array(_BAND)
    fit = PhaseDistribution(
        concentration=0.0,
        sidereal_angle=angle,
        lowest_omega=lowest,
        omega_step=(highest - lowest) / (FREQUENCIES - 1),
        norm_power=0.0,
        sensitivity=sensitivity,
        mean_arrival=geometry.arrival @ weight / weight.sum(),
        diagonal=np.zeros(3),
        combination=np.zeros(3, complex),
        centre=centre,
        trend=np.zeros(0),
        cross=np.zeros(0),
        modes=np.zeros(2, complex),
        unshared=np.zeros(2),
        precession_frequency=0.0,
        precession_mean=np.zeros((2, PRECESSION_TERMS)),
        precession_precision=np.zeros(3),
    )
    signals = response * (amplitude * phasor(signal.phase))
    terms = fit.trend_terms(intrinsic, geometry)
    yield
    fit = _fit_phase(fit, signals, terms, weight)
    yield
    if not _follows_waveform(posterior, fit, terms, signal.offset):
        return None
    precession = fit.concentration * (signal.precession @ weight) / weight.sum()
    psi, weight = signal.psi, posterior.weight / _median(posterior.weight)
    if is_slow(posterior.phases) and posterior.phases.spins[:, :2].any():
        # So few samples would leave psi's distribution far too narrow in places. The two waveforms' values
        # of psi differ by 0.1 to 0.2 rad, which only widens it a little.
        others = whole.thinned(_QUICK_SAMPLES)
        assert others.phases is not None
        others, theirs = _with_signal_phases(replace(others, phases=with_closed_form_angles(others.phases)))
        added = detector_geometry(others.ra, others.dec, theirs.cosine, angle)
        geometry = Geometry._make(np.hstack(parts) for parts in zip(geometry, added, strict=True))
        psi, weight = np.append(psi, theirs.psi), np.append(weight, others.weight / _median(others.weight))
        if not is_tuned(posterior.phases):
            posterior, signal = others, theirs
    modes, information = _fit_modes(fit, posterior, signal, _MODE_SAMPLES)
    if whole.phases.spins[:, :2].any() and whole.cos_theta_jn is not None:
        mean, precision = fit_precession(whole.thinned(_SPIN_SAMPLES), centre)
        frequency = whole.phases.reference_frequency
        fit = fit._replace(
            precession_frequency=frequency, precession_mean=mean, precession_precision=precision
        )
    fit = fit._replace(modes=modes, unshared=unshared_information(precession, information))
    yield
    return (yield from _fit_psi(fit, geometry, psi, weight))


def _median(values: Array) -> Array:
    """Return the upper median, in a fifth of the time that `np.median` takes."""
    return np.sort(values)[values.size // 2]


def unshared_information(precession: float, modes: float) -> Array:
    """Return an event's vector, whose product with another's is the variance of ln C from what is unshared.

    Take a parameter with a normal prior, of whose variance two events' data remove the fractions f_1 and f_2.
    Sharing it would change a lensed pair's ln C by a random amount whose variance is f_1 f_2, and a
    look-alike's by at least as much. An SNR^2 of s gives f = s / (1 + s), and an information of I nats gives
    f = 1 - exp(-2 I).

    `precession` is the SNR^2 of precession, and `modes` is the information in the orbital phase. Each is
    divided evenly among its parameters. What the fit of the orbital phase leaves out, which is the weaker
    modes and the distortion of a type II image, is assumed to hold as much information as the fit does.
    Precession counts in full, since its own fit takes only the spins' sum, and only as a normal distribution.
    """
    square, information = np.maximum([precession, modes], 0) / _UNSHARED_DIMENSIONS
    return np.sqrt(_UNSHARED_DIMENSIONS) * [square / (1 + square), -np.expm1(-2 * information)]


def _with_signal_phases(posterior: Posterior) -> tuple[Posterior, SignalPhases]:
    """Return the samples for which the waveform gives a phase, and their (2, 2) modes."""
    assert posterior.phases is not None
    try:
        signal = signal_phases(posterior.phases, posterior.mass_1, posterior.mass_2, _SYSTEMATIC / 2)
    except WaveformUnavailableError as error:
        raise UnusablePhaseError(f"lalsimulation cannot evaluate {error} at single frequencies") from None
    known = np.isfinite(signal.phase + signal.offset + signal.cosine + signal.precession)
    if known.all():
        return posterior, signal
    if posterior.weight[~known].sum() > _MOST_FAILED * posterior.weight.sum():
        raise UnusablePhaseError(f"{posterior.phases.waveform} fails for many of the samples")
    return posterior.take(known), SignalPhases._make(column[known] for column in signal)


def _fit_modes(
    fit: PhaseDistribution, posterior: Posterior, signal: SignalPhases, count: int
) -> tuple[Array, float]:
    """Return z_3 and z_4, and the information in nats about the orbital phase, from `count` samples."""
    assert posterior.phases is not None
    if not has_higher_modes(posterior.phases):
        return np.zeros(2, complex), 0.0
    some = np.unique(np.arange(count) * posterior.weight.size // count)
    posterior, signal = posterior.take(some), SignalPhases._make(column[some] for column in signal)
    assert posterior.phases is not None
    own = orbital_phases(posterior.phases, posterior.mass_1, posterior.mass_2, signal)
    known, weight = np.isfinite(own), posterior.weight / np.median(posterior.weight)
    if weight[~known].sum() > _MOST_FAILED * weight.sum():
        return np.zeros(2, complex), 0.0
    geometry = detector_geometry(posterior.ra, posterior.dec, signal.cosine, fit.sidereal_angle)
    own -= fit.trend_at(trend_coordinates(posterior), geometry) / 2
    nodes = own + np.arange(MODE_NODES)[:, None] * 2 * np.pi / MODE_NODES
    terms = mode_terms(posterior.mass_2 / posterior.mass_1, signal.cosine, nodes)[..., known]
    differences = (terms[:, :1] - terms[:, 1:]).reshape(2, -1) * _MODE_WIDTH
    weights = np.tile(weight[known], MODE_NODES - 1) / (MODE_NODES - 1)
    fitted = logistic(np.vstack([differences.real, differences.imag]).astype(np.float32), weights)
    modes = (fitted[:2] - 1j * fitted[2:]) * _MODE_WIDTH
    log_densities = log_softmax(np.tensordot(modes, terms, 1).real, axis=0)[0] + np.log(MODE_NODES)
    return modes, float(np.average(log_densities, weights=weight[known]))


def _fit_amplitudes(response: Array, offsets: Array, distance: Array) -> tuple[Array, Array]:
    """Return the detectors' sensitivities and the samples' amplitudes that make the SNR most nearly constant.

    `response` is g_d as [detector, sample], and `offsets` [4, sample] are the intrinsic coordinates less
    their means. An amplitude is exp(a linear function of those) / distance.
    """
    power, terms = response.real**2 + response.imag**2, np.vstack([np.ones(distance.size), offsets])
    powers, regression, square_distance = (
        np.ones(3),
        np.linalg.solve(normal_matrix(terms), terms),
        distance**2,
    )
    for _ in range(4):
        norm = powers @ power
        square = np.exp(regression @ np.log(square_distance / norm) @ terms) / square_distance
        powers = least_squares(power / norm, 1 / (square * norm))
        powers = np.maximum(powers / np.abs(powers).max(), _WEAKEST)
    return np.sqrt(powers), np.sqrt(square)


def _fit_phase(fit: PhaseDistribution, signals: Array, terms: Array, weight: Array) -> PhaseDistribution:
    """Return `fit` with its combination, trend and concentration set by least squares.

    `signals` [detector, sample] are the complex amplitudes, and `terms` [term, sample] those of the trend. A
    strong trend would wrap around 2 pi, so its first steps use only the samples nearest the centre.
    """
    root = np.sqrt(weight / weight.sum())
    scale = np.sqrt(terms**2 @ root**2) + 1e-12
    terms, signals, trend = terms / scale[:, None], signals * root, np.zeros(len(terms))
    combination = least_squares(signals, root)
    if not _resultant(combination @ signals, root) > _UNWRAPPED_RESULTANT:
        order = np.argsort(np.sum(terms * np.linalg.solve(normal_matrix(terms * root), terms), axis=0))
        for fraction in (0.3, 0.3, 0.5, 0.7):
            inner = order[: int(fraction * order.size)]
            trend += _trend_step(trend, signals.take(inner, 1), terms.take(inner, 1), root[inner])
    for _ in range(_MOST_TREND_STEPS):
        step = _trend_step(trend, signals, terms, root)
        trend += step
        if np.linalg.norm(step @ terms * root) < _SYSTEMATIC:
            break
    detrended = signals * phasor(-(trend @ terms).astype(np.float32))
    combination = least_squares(detrended, root)
    resultant = _resultant(combination @ detrended, root)
    if not resultant > _LEAST_RESULTANT:
        raise UnusablePhaseError("the phase in the detectors is not concentrated")
    # The fit follows some of its own samples' noise, so new samples scatter more widely about it.
    overfit = (len(terms) + 2 * len(signals) - 1) / max(effective_count(weight), _FEWEST_SAMPLES / 2)
    resultant **= (1 + overfit) / (1 - overfit)
    resultant *= np.exp(-(_SYSTEMATIC**2) / 4)  # each event of a pair carries half of that variance
    concentration = resultant * (2 - resultant**2) / (1 - resultant**2)  # Banerjee et al. 2005
    return fit._replace(
        concentration=concentration, combination=combination / np.abs(combination).max(), trend=trend / scale
    )


def _resultant(fitted: Array, root: Array) -> float:
    """Return the weighted mean cosine of the angles of `fitted`. The squares of `root` add up to one."""
    return float(fitted.real / np.abs(fitted) @ root**2)


def _trend_step(trend: Array, signals: Array, terms: Array, root: Array) -> Array:
    """Return a Gauss-Newton step in the trend, for signals that are multiplied by their weights' `root`.

    The combination takes the step together with it, since in turn they converge slowly.
    """
    detrended = signals * phasor(-(trend @ terms).astype(np.float32))
    fitted = least_squares(detrended, root) @ detrended
    slopes = np.concatenate([terms[1:] * (-1j * fitted), detrended, 1j * detrended])
    return np.append(0, least_squares(slopes.view(float), (root - fitted).view(float))[: len(terms) - 1])


def _fit_psi(
    fit: PhaseDistribution, geometry: Geometry, psi: Array, weight: Array
) -> Steps[PhaseDistribution]:
    """Return `fit` with the coefficients a, b and c of ln p(psi) set by logistic regression."""
    steps = _displacements(psi.size)
    nodes = psi.astype(np.float32) + steps
    log_norm, diagonal, cross = (terms[0] - terms[1:] for terms in fit.psi_terms(geometry, nodes))
    # The frequencies' terms are nearly dependent unless the arrival times vary widely. So only the principal
    # components are kept in which a large coefficient would matter.
    phasors = fit.delay_phasors(geometry)
    variances, axes = np.linalg.eigh(phasors @ phasors.conj().swapaxes(1, 2) / psi.size)
    sizes = np.vecdot(cross, cross).real.sum(axis=0) / log_norm.size * _WIDEST**2
    baseline, component = np.nonzero(variances * sizes[:, None] > _LEAST_EFFECT**2)
    width = min(float(fit.concentration), _WIDEST)
    to_components = axes.conj().swapaxes(1, 2) * width
    cross = cross.swapaxes(0, 1)[baseline] * (to_components @ phasors)[baseline, component, None]
    # Each term is multiplied by its coefficient's prior width.
    parts = log_norm[None] * _NORM_POWER_WIDTH, diagonal.swapaxes(0, 1) * width
    differences = np.concatenate([*parts, cross.real, cross.imag]).reshape(-1, log_norm.size)
    yield
    fitted = logistic(differences, np.concatenate([weight / len(log_norm)] * len(log_norm)))
    coefficients = np.zeros((len(BASELINES), 1, FREQUENCIES), complex)
    coefficients[baseline, 0, component] = fitted[4 : 4 + baseline.size] - 1j * fitted[4 + baseline.size :]
    return fit._replace(
        norm_power=fitted[0] * _NORM_POWER_WIDTH,
        diagonal=fitted[1:4] * width,
        cross=(coefficients @ to_components)[:, 0],
    )


@lru_cache(maxsize=8)
def _displacements(size: int) -> Array:
    """Return what is added to each sample's psi, as [node, sample]: zero, long steps and short steps.

    Fewer samples each get more steps. The long ones lie evenly over a quarter turn, which is psi's period.
    """
    count, shift = min(max(_COMPARISONS // size, 3), _MOST_NODES), GOLDEN * np.arange(size) % 1
    short = max(count // 4, 1)
    long_steps = ((np.arange(count - short)[:, None] + shift) / (count - short) - 0.5) * np.pi / 2
    short_steps = (2 * (np.arange(short)[:, None] + np.roll(shift, 1)) / short - 1) * _NEAR
    return np.vstack([np.zeros(size), long_steps, short_steps]).astype(np.float32)


def _follows_waveform(posterior: Posterior, fit: PhaseDistribution, terms: Array, offsets: Array) -> bool:
    """Return whether the stated waveform explains the fitted trend of the phase with masses and spins.

    `terms` [term, sample] are those of the trend. `offsets` lead from each sample's pivot phase to that of
    its waveform's own tangent, in rad.

    A precessing sample's pivot phase already allows for its departure from IMRPhenomXAS, if the noise is
    typical. So that waveform, which is far quicker, is tried first.
    """
    some = systematic_draws(posterior.weight, _CHECK_SAMPLES)
    terms = terms[INTRINSIC_TERMS].take(some, axis=1)
    trend = fit.trend[INTRINSIC_TERMS] @ terms
    # The fit's own noise adds to the excess, and is larger with fewer distinct samples.
    repeats = np.unique(posterior.mass_1, return_inverse=True)[1]
    widths = _LARGEST_EXCESS + (len(terms) / effective_count(posterior.weight, repeats)) ** 0.5
    allowed = max(widths * fit.concentration**-0.5, _HARMLESS)
    if np.std(trend) < allowed:
        return True
    posterior = posterior.take(some)
    assert posterior.phases is not None
    trials = [(posterior, trend + offsets[some])]
    if posterior.phases.spins[:, :2].any():
        trials.insert(0, (replace(posterior, phases=without_precession(posterior.phases)), trend))
    return any(
        _unexplained_trend(each, terms, values, lowest) < allowed
        for each, values in trials
        for lowest in _LOWEST
    )


def _unexplained_trend(posterior: Posterior, terms: Array, trend: Array, lowest: float) -> float:
    """Return the spread, in rad, of the fitted trend less the one that the best noise curve predicts.

    The band starts at `lowest` Hz, or at half the pivot frequency if that is lower.
    """
    assert posterior.phases is not None
    mass = float(np.median(posterior.mass_1 + posterior.mass_2))
    pivot = float(pivot_frequency(np.array(mass)))
    lowest = min(lowest, pivot / 2)
    frequencies = np.geomspace(lowest, min(_HIGHEST, _RINGDOWN_TIMES_MASS / mass), _CHECK_FREQUENCIES)
    curves = np.nan_to_num(bends(posterior.phases, posterior.mass_1, posterior.mass_2, frequencies))
    central = np.argmin(np.sum((terms / (terms.std(axis=1, keepdims=True) + 1e-12)) ** 2, axis=0))
    wrapped = np.angle(curves * curves[:, [central]].conj())
    phases, anchor = np.unwrap(wrapped, axis=0), np.abs(frequencies - pivot).argmin()
    phases -= phases[anchor] - wrapped[anchor]

    knees = np.geomspace(lowest / 2, _HIGHEST_KNEE, _KNEES)[:, None]
    noise = 1 + (knees / frequencies) ** _KNEE_SLOPE + (frequencies / _SHOT_NOISE) ** 2
    weights = np.median(np.abs(curves), axis=1) ** 2 * frequencies / noise  # for even steps in ln f
    if not weights.any():
        return np.inf
    weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ frequencies[:, None]
    variance = weights @ frequencies[:, None] ** 2 - mean**2
    residuals = trend + weights * (1 - mean * (frequencies - mean) / variance) @ phases

    # Precession scatters the residuals in ways that no trend follows, so only their smooth part counts.
    residuals -= np.median(residuals, axis=1, keepdims=True)
    bound = _OUTLIER * np.median(np.abs(residuals), axis=1, keepdims=True)
    centred = (terms - terms.mean(axis=1, keepdims=True)).T
    centred /= centred.std(axis=0) + 1e-12
    smooth = centred @ np.linalg.lstsq(centred, np.clip(residuals, -bound, bound).T, rcond=1e-6)[0]
    return float(smooth.std(axis=0).min())
