"""The summary of the spins in the orbital plane, against lalsimulation, closed forms and quadrature."""

from dataclasses import replace

import lalsimulation
import numpy as np
import pytest
from scipy.stats import kstest, multivariate_normal

from lensscan.model.detectors.aligned_phases import pivot_frequency
from lensscan.model.posterior import PhaseSamples, Posterior, chi_eff_of
from lensscan.statistics.coordinates import trend_coordinates
from lensscan.statistics.phases import precession_factors, read_phase_distribution
from lensscan.statistics.precession_fit import fit_precession, precession_azimuth, precession_scores
from lensscan.statistics.record import RECORD_LENGTH


def prior_samples(count, largest=0.99):
    """Binaries of 60 Msun with isotropic spins and orientations."""
    rng = np.random.default_rng(0)
    spins = rng.normal(size=(2, 3, count))
    spins *= rng.uniform(0, largest, (2, 1, count)) / np.linalg.norm(spins, axis=1, keepdims=True)
    q, cosine, ones = rng.uniform(0.2, 1, count), rng.uniform(-1, 1, count), np.ones(count)
    phase = rng.uniform(0, 2 * np.pi, count)
    phases = PhaseSamples("IMRPhenomXPHM", 20.0, 0.0, phase, ones, np.arccos(cosine), spins)
    masses, chi_eff = (60 / (1 + q), 60 * q / (1 + q)), chi_eff_of(*spins[:, 2], q)
    cos_theta_jn = rng.uniform(-1, 1, count)  # unlike iota, it is independent of the azimuth about J
    return Posterior(*masses, ones, ones, ones, ones, chi_eff, cos_theta_jn, phases=phases)


@pytest.mark.parametrize(("largest", "second"), [(0.99, 1), (0.05, 1), (0.99, 0)])
def test_the_priors_scores_are_standard_normal(largest, second):
    posterior = prior_samples(4000, largest)
    posterior.phases.spins[1] *= second
    scores = precession_scores(posterior)
    assert min(kstest(part, "norm").pvalue for part in (scores.real, scores.imag)) > 0.01


def test_at_the_reference_frequency_the_azimuth_is_lalsimulations():
    posterior, pivot = prior_samples(20), float(pivot_frequency(np.array(60.0)))
    phases = replace(posterior.phases, reference_frequency=pivot)
    rows = np.column_stack(
        [
            phases.iota,
            *phases.spins.reshape(6, -1),
            posterior.mass_1,
            posterior.mass_2,
            [pivot] * 20,
            phases.phase,
        ]
    )
    phi_jl = np.array([lalsimulation.SimInspiralTransformPrecessingWvf2PE(*row)[1] for row in rows.tolist()])
    found = precession_azimuth(replace(posterior, phases=phases))
    np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * (phi_jl - np.pi / 2)), atol=0.01)


def test_the_fit_finds_the_likelihood_that_weighted_the_samples():
    posterior = prior_samples(8000)
    scores = precession_scores(posterior)
    # A measurement of one component with unit variance, whose value depends on the inclination. The last
    # term keeps the inclinations uniform.
    measured = 1 + posterior.cos_theta_jn
    posterior = replace(posterior, weight=np.exp(measured**2 / 4 - (scores.real - measured) ** 2 / 2))
    mean, precision = fit_precession(posterior, trend_coordinates(posterior).mean(axis=1))
    np.testing.assert_allclose(mean[:, :2], [[0.5, 0.5], [0, 0]], atol=0.07)
    np.testing.assert_allclose(precision, [2, 0, 1], atol=0.12)


def test_the_factor_of_three_events_is_the_integral_on_a_grid():
    means, precisions = [[1, -0.5], [0.3, 0.8], [1.2, 0]], [[3, 1, 2], [1.5, -0.5, 4], [1, 0, 1]]
    blank = read_phase_distribution(np.ones(RECORD_LENGTH))
    grid = np.stack(np.meshgrid(*[np.arange(-6, 6, 0.1)] * 2), axis=-1)
    fits, product = [], multivariate_normal([0, 0]).pdf(grid) ** -2
    for mean, (xx, xy, yy) in zip(means, precisions, strict=True):
        slopes = np.outer(mean, np.eye(5)[0])
        fits.append(blank._replace(precession_mean=slopes, precession_precision=np.array([xx, xy, yy])))
        product *= multivariate_normal(mean, np.linalg.inv([[xx, xy], [xy, yy]])).pdf(grid)
    assert precession_factors(fits, np.ones((4, 1)), np.ones(1)) == pytest.approx(product.sum() * 0.1**2)
