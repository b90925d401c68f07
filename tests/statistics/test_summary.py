from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from harness.analytic import Event, compare_all, evidences, records_of
from harness.events import tables_of
from lensscan.errors import InputError
from lensscan.model.detectors.antenna import sky_vectors
from lensscan.model.population.spins import isotropic_chi_eff_score
from lensscan.statistics.densities import chi_eff_score, flattened, unlensed_over_volume
from lensscan.statistics.evidence import _log_ratio_variance, reweigh_summary
from lensscan.statistics.mixture import Mixture, over_root_normal, times_normal
from lensscan.statistics.mixture_fit import fit_sky
from lensscan.statistics.record import EDGE_ON_SLOPE, EXTRINSIC, LOG_EVIDENCE, MEAN
from lensscan.statistics.regression import logistic
from lensscan.statistics.steps import run_in_turn
from lensscan.statistics.summary import summarise_event, summary_steps


def coherence_with_partner(posterior):
    tables = tables_of("default")
    records = np.vstack(
        [records_of([Event(distance=2500.0)], tables), summarise_event(posterior, tables).record]
    )
    return compare_all(records, tables).log10_coherence[0, 1]


def test_single_image_coherence_is_the_ratio_of_evidences():
    tables = tables_of("default")
    summary = summarise_event(Event().posterior(), tables)
    unlensed, lensed = evidences(Event(), tables.population)
    error = summary.log10_single_image_coherence_error
    assert 0 < error < 0.02
    assert summary.log10_single_image_coherence == pytest.approx(np.log10(lensed / unlensed), abs=4 * error)


def test_a_distance_that_is_steep_in_the_inclination_keeps_its_evidence_under_another_model():
    """A loud edge-on event is like this. Older fits kept its slope, and reach absurd distances."""
    plain, tables = Event().posterior(2000), tables_of("default")
    cosine = np.random.default_rng(0).normal(0, 0.04, 2000)
    distance = plain.luminosity_distance * np.exp(100 * cosine**2)
    steep = replace(plain, cos_theta_jn=cosine, luminosity_distance=distance)
    record = summarise_event(steep, tables_of("paper-log-uniform")).record
    direct, reweighed = summarise_event(steep, tables), reweigh_summary(record, tables)
    assert abs(reweighed.log10_single_image_coherence - direct.log10_single_image_coherence) < 0.05
    assert reweighed.record[LOG_EVIDENCE] == pytest.approx(direct.record[LOG_EVIDENCE], abs=0.1)

    record[EDGE_ON_SLOPE] -= 150
    EXTRINSIC.table(record)[MEAN + 4] += 150  # leaves an edge-on source's distance as it was
    assert np.isfinite(reweigh_summary(record, tables).record[LOG_EVIDENCE])


@pytest.mark.parametrize("size", [10_000, 100_000])
def test_weights_undo_a_selection_of_samples(size):
    plain = Event().posterior(size)
    chance = np.exp(-np.abs(plain.ra - 1.2) * 4 - plain.luminosity_distance / 3000)
    kept = np.random.default_rng(0).random(size) < chance / chance.max()
    weighted = replace(plain, weight=1 / chance).take(kept)
    assert coherence_with_partner(weighted) == pytest.approx(coherence_with_partner(plain), abs=0.04)


def test_an_evidence_near_underflow_keeps_its_variance():
    terms, weight = np.array([3.0, 1.0, 0.0, 0.0]), np.ones(4)
    assert _log_ratio_variance(1e-312 * terms, weight, None) == pytest.approx(0.5**2 + 2 * 0.25**2)


def test_repeated_rows_count_once():
    repeated = Event().posterior(250).take(np.arange(5000) % 250)
    summary = summarise_event(repeated, tables_of("default"))
    assert summary.effective_samples == pytest.approx(250)
    assert summary.flags == ("few_samples",)


def test_weights_that_leave_few_samples_are_refused():
    posterior = Event().posterior(1000)
    with pytest.raises(InputError, match="only 10 independent"):
        summarise_event(replace(posterior, weight=1e-9 + (np.arange(1000) < 10)), tables_of("default"))


@pytest.mark.parametrize(
    ("masses", "flag"), [((1.8, 1.0), "outside_model"), ((130.0, 75.0), "only_if_lensed")]
)
def test_events_beyond_the_population_are_flagged(masses, flag):
    posterior = Event(masses=masses, distance=300.0).posterior(1000)
    assert summarise_event(posterior, tables_of("paper-model-a")).flags == (flag,)


@pytest.mark.parametrize("model", ["default", "paper-model-a"])
def test_the_tabulated_densities_are_the_models(model):
    tables, rng = tables_of(model), np.random.default_rng(0)
    log_mass, log_ratio, log_distance = rng.uniform([0, -2, 2], [7, 0, 13], (20_000, 3)).T
    logs = np.array([log_mass, log_mass + log_ratio]), log_distance
    point = *np.exp(logs[0]), np.exp(log_distance)
    for found, expected in (
        (
            unlensed_over_volume(tables.population, *logs),
            tables.population.unlensed_density(*point) / point[2] ** 2,
        ),
        (flattened(tables.single_image, *logs), tables.single_image.flattened(*point)),
    ):
        assert 0.05 < np.mean(expected > 0) < 0.95 and np.mean((found > 0) != (expected > 0)) < 1e-3
        assert found.sum() == pytest.approx(expected.sum(), rel=1e-3)
        assert np.quantile(np.abs(found[expected > 0] / expected[expected > 0] - 1), 0.9) < 5e-3


def test_the_quick_score_of_chi_eff_equals_its_definition():
    rng = np.random.default_rng(0)
    chi_eff, ratio = np.r_[rng.uniform(-0.98, 0.98, 999), 0, -1, 1], np.r_[rng.random(1000), 0, 1]
    assert chi_eff_score(chi_eff, ratio) == pytest.approx(isotropic_chi_eff_score(chi_eff, ratio), abs=1e-4)


def test_events_that_are_fitted_in_turn_get_the_records_that_they_get_alone():
    events, tables = [Event(), Event(tilt=None, ra=3.0), Event(drift=20.0)], tables_of("default")
    found = run_in_turn({at: summary_steps(each.posterior(), tables) for at, each in enumerate(events)})
    np.testing.assert_array_equal([summary.record for summary in found.values()], records_of(events, tables))


def test_dividing_by_the_root_of_the_prior_narrows_only_what_is_wider_than_it():
    covariance = np.array([[0.5, 0.2, 0.1], [0.2, 0.6, -0.3], [0.1, -0.3, 0.4]])
    narrow = Mixture(np.array([-1.0]), np.array([[3.0, 0.5, -1.0]]), covariance[None])
    for found, expected in zip(
        over_root_normal(narrow, [1, 2]), times_normal(narrow, [1, 2], -0.5), strict=True
    ):
        np.testing.assert_allclose(found, expected)
    # The variance of 4 is capped at 1 and then doubled, along the line x = y / 2 with its scatter of 1.
    wide = Mixture(np.zeros(1), np.zeros((1, 2)), np.array([[[2.0, 2.0], [2.0, 4.0]]]))
    np.testing.assert_allclose(over_root_normal(wide, [1]).covariances[0], [[1.5, 1], [1, 2]])


def test_a_mode_of_three_samples_keeps_its_place_and_weight():
    ra, dec = np.random.default_rng(0).normal(0, 0.05, (2, 10_000))
    ra[[1234, 5678, 9012]] += 2
    fitted = fit_sky(sky_vectors(ra, dec), np.ones(10_000), 16)
    is_there = np.linalg.norm(fitted.means - sky_vectors(2.0, 0.0), axis=1) < 0.15
    assert np.exp(fitted.log_weights[is_there]).sum() == pytest.approx(3e-4, rel=0.01)


def test_the_logistic_regression_reaches_scipys_maximum():
    rng = np.random.default_rng(0)
    terms, weight = rng.normal(0, 30, (12, 3000)).astype(np.float32), rng.uniform(0.2, 1, 3000)
    terms *= np.sign(rng.normal(0, 0.05, 12) @ terms + rng.logistic(size=3000))

    def cost(x):
        return weight @ np.logaddexp(0, -x @ terms) + x @ x / 2

    assert cost(logistic(terms, weight)) == pytest.approx(minimize(cost, np.zeros(12)).fun, abs=0.1)
