"""Under `default`, nothing that a real lens gives is ruled out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

from harness.analytic import Event, brute_force, compare_all, records_of
from harness.events import tables_of
from lensscan.cache.lensing_model import LensingModel
from lensscan.model.detectors.networks import NETWORK_NAMES
from lensscan.model.numerics import YEAR
from lensscan.model.population.lensed_density import lensed_table
from lensscan.model.population.sources import Population
from lensscan.model.posterior import REFERENCE_MASS_DENSITY
from lensscan.model_files.loading import load_model
from lensscan.statistics.joint_posterior import ImageSamples, lensed_evidence


@pytest.mark.parametrize("images", [1, 2, 3])
def test_magnifications_are_normalised_and_drawn_from_their_density(images):
    population = Population(load_model({"magnification": {"faint_fraction": 0.8}}))
    normal = ndtri(qmc.Sobol(images, seed=0).random(2**17)).T
    mu = np.exp(4 * normal)
    weight = population.magnification_density(mu) * np.prod(mu * 4 * np.exp(normal**2 / 2), axis=0)
    weight *= (2 * np.pi) ** (images / 2)
    drawn = population.draw_magnifications(50_000, images, np.random.default_rng(0)).T
    assert weight.mean() == pytest.approx(1, abs=0.02)
    for statistic in (lambda x: x[0] < 0.3, lambda x: x.min(0) < 0.02, lambda x: x[-1] > 5 * x[0]):
        assert np.mean(statistic(drawn)) == pytest.approx(np.mean(weight * statistic(mu)), abs=0.015)


@pytest.mark.parametrize("network", NETWORK_NAMES)
def test_no_delay_or_morse_difference_is_ruled_out(network):
    model = LensingModel.for_network(load_model("default"), network)
    delay = np.geomspace(1, 30 * YEAR, 200)
    assert np.min(model.delays.log10_density(delay) + np.log10(delay)) > -6
    assert model.morse_fractions.min() > 0.002


@pytest.mark.parametrize("magnifications", [(3.0, 0.3), (2.0, 0.004), (0.2, 0.05)])
def test_demagnified_images_keep_their_coherence(magnifications):
    """The source has 14 and 8 Msun at redshift 2, and would be too light at the faint image's distance."""
    tables, first = tables_of("default"), Event(masses=(42.0, 24.0))
    events = [replace(first, distance=16_000 / np.sqrt(mu)) for mu in magnifications]
    values = compare_all(records_of(events, tables), tables)
    found, error = values.log10_coherence[0, 1], values.log10_coherence_error[0, 1]
    assert found > 2 and error < 0.2
    assert found == pytest.approx(brute_force(events, tables.population)[2], abs=2 * float(error))


@pytest.mark.parametrize("distances", [(1.2e5,), (1.1e4, 3e4), (1.1e4, 3e4, 9e3), (900.0, 1000.0)])
def test_the_second_step_integrates_the_same_density_as_the_tables(distances):
    population, ones = tables_of("default").population, np.ones(200)
    apparent = np.outer(distances, ones)
    samples = ImageSamples(42 * ones, 24 * ones, *np.zeros((4, ones.size)), apparent, ones)
    found = lensed_evidence(samples, population, np.random.default_rng(0), gps=range(len(distances)))
    density = lensed_table(population, len(distances)).density(42 * ones, 24 * ones, list(apparent))[0]
    expected = density / (REFERENCE_MASS_DENSITY * np.prod(distances) ** 2)
    assert found.log_evidence == pytest.approx(np.log(expected), abs=0.05)


def test_a_stated_least_magnification_holds_for_all_sources():
    """So the settings of a store or of an older model file keep their meaning."""
    for settings in ({"magnification": {"minimum": 2.0}}, load_model("paper-model-a").model_dump()):
        model = load_model(settings)
        assert Population(model).magnification_density(np.array([3.0, 1.9])) == 0
        assert "faint_fraction" not in model.model_dump_json()
    default = load_model("default")
    assert load_model(default.model_dump()) == default
