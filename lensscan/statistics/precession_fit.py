"""Fit what an event's samples say about the spins in the orbital plane, without evaluating a waveform.

    U = |w_1 g_1 + w_2 g_2| / hypot(w_1, w_2) x exp(i alpha)

The data see those spins mainly through their sum, which tilts the orbital angular momentum L away from the
total one J, and through the azimuth alpha at which L then lies on its cone about J. The complex number U
holds both, in a form whose prior is a standard normal distribution whatever the other parameters are.

Each body's in-plane spin is replaced by its normal score g: a vector in the same direction, whose length has
the same quantile under the prior. The weight w is the body's mass squared times the prior's rms in-plane
spin. The azimuth is counted from the line of sight, and advanced from the reference frequency to the pivot
frequency, which lies in the band that the data measure.

Linear regression of U on the other parameters gives the normal distribution that `phases` defines.
"""

import numpy as np

from lensscan.catalog.samples.phases import orbital_momentum, orbital_speed
from lensscan.model.detectors.aligned_phases import pivot_frequency
from lensscan.model.numerics import Array
from lensscan.model.posterior import Posterior, symmetric_mass_ratio
from lensscan.statistics.coordinates import trend_coordinates
from lensscan.statistics.phases import phasor, precession_terms
from lensscan.statistics.regression import normal_matrix

# The variance of U in any direction is kept between these. It may not exceed the prior's, so that any number
# of events have a finite overlap. The lower limit is a choice, which bounds the harm of a wrong shape.
_VARIANCES = (0.05, 1.0)
_EDGE = 1e-3  # quantiles and relative spins stay this far from their limits, so that scores are finite


def fit_precession(posterior: Posterior, centre: Array) -> tuple[Array, Array]:
    """Return the coefficients [2, term] of U's mean, and the xx, xy and yy entries of its inverse covariance.

    `centre` is the posterior mean of the `trend_coordinates`.
    """
    assert posterior.phases is not None and posterior.cos_theta_jn is not None
    scores = precession_scores(posterior)
    root = np.sqrt(posterior.weight / posterior.weight.sum())
    terms = precession_terms(trend_coordinates(posterior) - centre[:, None], posterior.cos_theta_jn) * root
    parts = np.array([scores.real, scores.imag]) * root
    slopes = np.linalg.solve(normal_matrix(terms), terms @ parts.T).T
    residuals = parts - slopes @ terms
    variances, axes = np.linalg.eigh(residuals @ residuals.T)
    return slopes, (axes / np.clip(variances, *_VARIANCES) @ axes.T)[np.tril_indices(2)]


def precession_scores(posterior: Posterior) -> Array:
    """Return each sample's U, for spins that were sampled isotropically with uniform magnitudes.

    The prior's largest magnitude is taken from the samples, so that a narrow prior does not pass for a
    measurement.
    """
    assert posterior.phases is not None
    x, y, z = posterior.phases.spins.swapaxes(0, 1)
    across = np.hypot(x, y)
    largest = np.hypot(across, z).max()
    # Given the aligned part, the logarithm of the magnitude is uniform between that part and the largest.
    along = np.clip(np.abs(z) / largest, _EDGE**2, 1 - _EDGE)
    span = -np.log(along)
    quantile = np.log1p((across / (along * largest)) ** 2) / (2 * span)
    length = np.sqrt(-2 * np.log(np.maximum(1 - quantile, _EDGE)))
    rms = np.sqrt((1 - along**2) / (2 * span) - along**2) * (across > 0)
    weights = np.array([posterior.mass_1, posterior.mass_2]) ** 2 * rms
    summed = np.sum(weights * length * phasor(np.arctan2(y, x)), axis=0)
    size = np.abs(summed) / np.maximum(np.hypot(*weights), np.finfo(float).tiny)
    return size * phasor(precession_azimuth(posterior))


def precession_azimuth(posterior: Posterior) -> Array:
    """Return the azimuth of L about J at the pivot frequency, counted from the line of sight, in rad.

    L turns at the rate (2 + 3 q / 2) J / r^3 (Apostolatos et al. 1994), which is integrated over an inspiral
    of the leading order. That is only good to about a tenth, so two events' azimuths can be compared only if
    they start from the same reference frequency.
    """
    samples, total = posterior.phases, posterior.mass_1 + posterior.mass_2
    assert samples is not None
    ratio = posterior.mass_2 / posterior.mass_1
    eta = symmetric_mass_ratio(ratio)
    x, y, z = (samples.spins[0] + ratio**2 * samples.spins[1]) / (1 + ratio) ** 2
    start, end = (orbital_speed(total, f) for f in (samples.reference_frequency, pivot_frequency(total)))
    # L lies along z, and lalsimulation puts the line of sight at the azimuth pi / 2 - phase.
    sine, cosine, height = np.sin(samples.phase), np.cos(samples.phase), z + orbital_momentum(eta, start)
    towards, sideways, square = x * sine + y * cosine, x * cosine - y * sine, x**2 + y**2
    azimuth = np.arctan2(
        np.sin(samples.iota) * sideways * np.sqrt(square + height**2),
        np.cos(samples.iota) * square - np.sin(samples.iota) * towards * height,
    )
    advance = 5 / 96 * (start**-3 - end**-3) + 5 / 64 * z / eta * (start**-2 - end**-2)
    return azimuth + (2 + 1.5 * ratio) * advance
