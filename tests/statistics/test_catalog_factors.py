"""A toy universe with three kinds of source, each recognised without error, seen by two unequal networks."""

import json
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest

from lensscan.model.detectors.times import Window
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.selection.fractions import Estimate
from lensscan.statistics.odds import catalog_factors

WINDOWS = [
    Window("a", 0, 3e6, "shallow"),
    Window("b", 3.5e6, 4.5e6, "deep"),
    Window("c", 5e6, 6e6, "shallow"),
]
UNLENSED, LENSED = np.array([0.7, 0.25, 0.05]), np.array([0.1, 0.3, 0.6])
DETECTED = {"shallow": np.array([0.05, 0.2, 0.4]), "deep": np.array([0.5, 0.8, 0.9])}
MEAN_DELAY, DEPTH = 1.5e6, 0.2


def toy_factors(*, windows=WINDOWS, lone=0.0, prior_odds=None, events=100):
    population = SimpleNamespace(
        lone_image_fraction=lone, mean_optical_depth=DEPTH, model=SimpleNamespace(prior_odds=prior_odds)
    )
    log10_delays = np.arange(0, 7.8, 0.005)
    shape = -(10**log10_delays) / MEAN_DELAY / np.log(10)
    delays = DelayDistribution.from_shape(log10_delays, shape, 0 * shape)
    alpha = {name: Estimate(np.log10(UNLENSED @ seen), 0.01) for name, seen in DETECTED.items()}
    single = {name: Estimate(np.log10(LENSED @ seen), 0.03) for name, seen in DETECTED.items()}
    beta = {
        (a, b): Estimate(np.log10(LENSED @ (DETECTED[a] * DETECTED[b])), 0.02)
        for a in DETECTED
        for b in DETECTED
    }
    return catalog_factors(population, windows, dict.fromkeys(beta, delays), alpha, beta, single, events)


def is_detected(times, kinds, rng):
    chance = sum(((w.start <= times) & (times < w.end)) * DETECTED[w.network][kinds] for w in WINDOWS)
    return rng.random(len(times)) < chance


def single_events(fractions, count, rng):
    times, kinds = rng.uniform(0, 6e6, count), rng.choice(3, count, p=fractions)
    seen = is_detected(times, kinds, rng)
    return times[seen], kinds[seen]


def lensed_pairs(count, rng):
    times, kinds = single_events(LENSED, count, rng)
    delays = rng.exponential(MEAN_DELAY, len(times))
    seen = is_detected(times + delays, kinds, rng)
    return delays[seen], kinds[seen]


@pytest.mark.parametrize("lone", [0.0, 0.3])
def test_bayes_factor_times_delay_factor_is_the_likelihood_ratio(lone):
    """Unrelated pairs, weighted by it, are distributed as lensed pairs and add up to one."""
    rng, factors = np.random.default_rng(7), toy_factors(lone=lone)
    unrelated = (1 - lone) * UNLENSED + lone * LENSED
    times, kinds = single_events(unrelated, 5_000_000, rng)
    delay, kind, same = np.abs(np.diff(times)), kinds[1:], np.diff(kinds) == 0

    bayes = same * (LENSED / unrelated**2)[kind] * 10 ** (2 * factors.log10_alpha - factors.log10_beta)
    delay_factor = np.exp(-delay / MEAN_DELAY) / MEAN_DELAY * factors.live_time / (2 * factors.pair_fraction)
    weight = bayes * delay_factor / len(delay)
    assert weight.sum() == pytest.approx(1, abs=3 * np.sqrt(np.sum(weight**2)))

    bins = [[0, 3e5, 1e6, 2e6, 6e6], np.arange(4)]
    predicted, variance = (np.histogram2d(delay, kind, bins, weights=w)[0] for w in (weight, weight**2))
    counts = np.histogram2d(*lensed_pairs(1_500_000, rng), bins)[0]
    error = np.sqrt(variance + counts / counts.sum() ** 2)
    assert np.abs((predicted - counts / counts.sum()) / error).max() < 4
    assert (error / predicted)[:, 2].max() < 0.03


def test_prior_odds_predict_the_number_of_lensed_pairs():
    rng, mergers = np.random.default_rng(8), 2_000_000
    events = len(single_events(UNLENSED, round((1 - DEPTH) * mergers), rng)[0])
    found = len(lensed_pairs(round(DEPTH * mergers), rng)[0])
    expected = 10 ** toy_factors(events=events).log10_prior_odds * events * (events - 1) / 2
    assert found == pytest.approx(expected, abs=3.5 * np.sqrt(found))


def test_one_window_keeps_its_network_s_values():
    factors = toy_factors(windows=WINDOWS[1:2], lone=0.25, events=11)
    alpha, single, beta = (
        UNLENSED @ DETECTED["deep"],
        LENSED @ DETECTED["deep"],
        LENSED @ DETECTED["deep"] ** 2,
    )
    mixed, fraction = 0.75 * alpha + 0.25 * single, 1 + 1.5 * np.expm1(-1 / 1.5)
    assert asdict(factors) == pytest.approx(
        {
            "log10_alpha": np.log10(mixed),
            "log10_alpha_error": (0.75 * alpha * 0.01 + 0.25 * single * 0.03) / mixed,
            "log10_alpha_unlensed": np.log10(alpha),
            "log10_alpha_unlensed_error": 0.01,
            "log10_beta": np.log10(beta),
            "log10_beta_error": 0.02,
            "log10_beta_single": np.log10(single),
            "log10_beta_single_error": 0.03,
            "live_time": 1e6,
            "pair_fraction": fraction,
            "log10_prior_odds": np.log10(11 * fraction * beta / mixed * 0.25 / 55),
            "log10_prior_odds_error": np.hypot(0.02, factors.log10_alpha_error),
        },
        rel=1e-4,
    )


def test_a_model_s_own_prior_odds_are_kept():
    factors = toy_factors(prior_odds=1e-5)
    assert (factors.log10_prior_odds, factors.log10_prior_odds_error) == (-5, 0)


def test_a_single_event_has_finite_factors_that_json_holds():
    stored = json.loads(json.dumps(asdict(toy_factors(events=1)), allow_nan=False))
    assert stored == asdict(toy_factors(events=2))
