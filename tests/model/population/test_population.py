import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from harness.isotropic import draw_isotropic_chi_eff, isotropic_chi_eff_cdf
from lensscan.model.cosmology import Cosmology
from lensscan.model.population import masses
from lensscan.model.population.lensed_density import lensed_table
from lensscan.model.population.sources import Population
from lensscan.model.population.spins import isotropic_chi_eff_density
from lensscan.model_files.loading import BUILTIN_MODELS, load_model


@given(st.floats(50, 90), st.floats(0.1, 0.9))
def test_cosmology_matches_astropy(h0, om0):
    from astropy.cosmology import FlatLambdaCDM

    ours, theirs = Cosmology(h0, om0), FlatLambdaCDM(H0=h0, Om0=om0)
    z = np.geomspace(1e-4, 20, 30)
    distance = theirs.luminosity_distance(z).value
    np.testing.assert_allclose(ours.luminosity_distance(z), distance, rtol=1e-6)
    np.testing.assert_allclose(ours.redshift(distance), z, rtol=1e-6)
    volume = 4 * np.pi * theirs.differential_comoving_volume(z).value
    np.testing.assert_allclose(ours.comoving_volume_slope(z), volume, rtol=1e-5)
    slope = (theirs.luminosity_distance(z * 1.0001) - theirs.luminosity_distance(z * 0.9999)) / (2e-4 * z)
    np.testing.assert_allclose(ours.luminosity_distance_slope(z), slope.value, rtol=1e-4)


def test_paper_masses_match_their_closed_forms():
    m1, m2 = np.array([5.5, 12, 40, 59]), np.array([5.2, 6, 39, 20])
    model_a = -0.8 / (60**-0.8 - 5**-0.8) * m1**-1.8 / (m1 - 5)
    log_uniform = 2 / (m1 * m2 * np.log(60) ** 2)
    for name, expected in [("paper-model-a", model_a), ("paper-log-uniform", log_uniform)]:
        population = Population(load_model(name))
        np.testing.assert_allclose(population.mass_density(m1, m2), expected, rtol=1e-5)
        assert not population.mass_density(np.array([301.0, 20, 20]), np.array([30, 4.9, 21])).any()


def test_power_law_peak_matches_gwpopulation():
    from gwpopulation.models.mass import SinglePeakSmoothedMassDistribution

    m1, q = np.array([7.0, 10, 20, 34, 60, 86]), np.array([0.95, 0.8, 0.5, 0.9, 0.3, 0.7])
    theirs = SinglePeakSmoothedMassDistribution(normalization_shape=(2000, 1000))(
        {"mass_1": m1, "mass_ratio": q},
        **{"alpha": 3.4, "beta": 1.1, "mmin": 5.1, "mmax": 87, "lam": 0.04},
        **{"mpp": 34, "sigpp": 3.6, "delta_m": 4.8},
    )
    ours = masses.MassDistribution(masses.PowerLawPeak(kind="power-law-peak")).density(m1, q * m1) * m1
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def test_untapered_broken_power_law_has_the_stated_fractions():
    model = masses.BrokenPowerLawTwoPeaks(kind="broken-power-law-two-peaks", taper_width=0)
    m = np.geomspace(model.m_min, model.m_max, 20_000)
    assert np.trapezoid(model.primary(m), m) == pytest.approx(1, abs=1e-4)
    continuum = model.primary(m) - 0.586 * stats.norm.pdf(m, 9.764, 0.649)
    continuum -= 0.053 * stats.norm.pdf(m, 32.763, 3.918)
    slope = np.gradient(np.log(continuum), np.log(m))
    np.testing.assert_allclose(slope[m < 35], -1.728, atol=1e-3)
    np.testing.assert_allclose(slope[m > 36], -4.512, atol=1e-3)


@given(
    st.sampled_from(
        [
            (masses.PowerLawPeak, "power-law-peak"),
            (masses.BrokenPowerLawTwoPeaks, "broken-power-law-two-peaks"),
        ]
    ),
    st.floats(-2, 5),
    st.floats(4, 8),
    st.floats(1, 8),
)
def test_mass_draws_follow_a_normalised_density(choice, beta, m_min, taper_width):
    model = choice[0](kind=choice[1], beta=beta, m_min=m_min, taper_width=taper_width)
    distribution = masses.MassDistribution(model)
    m1, q = np.geomspace(m_min, model.heaviest, 500)[:, None], np.linspace(0.001, 1, 1000)
    density = distribution.density(m1, q * m1) * m1
    assert np.trapezoid(np.trapezoid(density, q), m1[:, 0]) == pytest.approx(1, abs=0.005)
    mean_secondary = np.trapezoid(np.trapezoid(density * q * m1, q), m1[:, 0])
    assert distribution.draw(50_000, np.random.default_rng(0))[1].mean() == pytest.approx(
        mean_secondary, rel=0.02
    )


@pytest.mark.parametrize("q", [0.03, 0.2, 0.63, 1.0])
def test_chi_eff_prior_matches_draws_and_moments(q):
    chi = np.linspace(-0.99, 0.99, 4001)
    density = isotropic_chi_eff_density(chi, q)
    assert np.trapezoid(density, chi) == pytest.approx(1, abs=1e-3)
    variance = 0.99**2 / 9 * (1 + q**2) / (1 + q) ** 2
    assert np.trapezoid(density * chi**2, chi) == pytest.approx(variance, rel=2e-3)
    draws = draw_isotropic_chi_eff(np.full(100_000, q), np.random.default_rng(1))
    assert stats.kstest(draws, lambda x: isotropic_chi_eff_cdf(x, q)).pvalue > 0.01
    tail = chi >= 0.8
    assert isotropic_chi_eff_cdf(-chi[tail][0], q) == pytest.approx(
        np.trapezoid(density[tail], chi[tail]), rel=0.01
    )


def test_redshift_densities_peak_where_the_paper_says():
    population = Population(load_model("paper-model-a"))
    z = population.redshifts
    for lensed, peak in [(False, 2), (True, 3)]:
        density = population.redshift_density(z, lensed=lensed)
        assert np.trapezoid(density, z) == pytest.approx(1)
        assert z[density.argmax()] == pytest.approx(peak, abs=0.5)
        draws = population.draw_redshifts(50_000, np.random.default_rng(0), lensed=lensed)
        assert draws.mean() == pytest.approx(np.trapezoid(z * density, z), rel=0.01)


@pytest.mark.parametrize("name", BUILTIN_MODELS)
@pytest.mark.parametrize("images", [1, 2, 4])
def test_lensed_table_matches_direct_integration(name, images):
    population = Population(load_model(name))
    table = lensed_table(population, images)
    fraction = 0 if name.startswith("paper") else 0.1
    z = np.geomspace(1e-3, 10, 100_000)
    true_distance = population.cosmology.luminosity_distance(z)
    points = {
        "bns": [(2, 1.6, 200), (3.5, 3, 3000), (6, 4, 9000)],
        "nsbh": [(8, 1.6, 200), (20, 3, 3000), (12, 5, 9000)],
    }.get(name, [(12, 9, 300), (40, 31, 900), (45, 15, 2000), (130, 100, 3000), (30, 29.5, 60)])
    cases = [(m1, m2, nearest * 1.1 ** np.arange(images)) for m1, m2, nearest in points]
    if fraction:  # the last image is beyond all sources, so it can only be demagnified
        cases.append((*points[1][:2], np.r_[[2e4] * (images - 1), 1.5e5]))
    for m1, m2, distances in cases:
        integrand = population.redshift_density(z, lensed=True)
        integrand *= population.mass_density(m1 / (1 + z), m2 / (1 + z)) / (1 + z) ** 2
        mu = (true_distance / np.c_[distances]) ** 2
        faint = np.prod(2 * 11**2 / (mu[:-1] / mu[-1] + 10) ** 3 / mu[-1], axis=0) / (mu[-1] * np.log(2000))
        faint *= (mu[-1] > 1e-3) * fraction / images
        integrand *= np.where(mu[-1] > 2, (1 - fraction) * np.prod(8 / mu**3, axis=0), faint)
        integrand *= np.prod(2 * mu / np.c_[distances], axis=0)
        ours = table.density(np.array(m1), np.array(m2), [np.array(d) for d in distances])
        assert np.log10(ours / integrate.trapezoid(integrand, z)) == pytest.approx(0, abs=0.02)


def test_detector_frame_densities_are_normalised():
    population = Population(load_model("default"))
    m1, q, d = np.geomspace(5, 3300, 150), np.linspace(0.01, 1, 60), np.geomspace(10, 4e6, 200)
    grid = np.broadcast_arrays(m1[:, None, None], m1[:, None, None] * q[:, None], d)
    for density in (
        population.unlensed_density(*grid),
        lensed_table(population, 1).density(*grid[:2], [grid[2]]),
    ):
        total = np.trapezoid(np.trapezoid(np.trapezoid(density, d), q) * m1, m1)
        assert total == pytest.approx(1, abs=0.01)
