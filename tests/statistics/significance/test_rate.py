"""The rate and the probabilities within a catalog, against closed forms and sums over every division."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lensscan.statistics.groups import group_false_alarm, partitions
from lensscan.statistics.rate import COMMON_ERROR, Divisions, Links, rate_posterior, system_ratios


def links_of(n_events, ratios, p_astro=None):
    first, second = np.array(list(ratios), int).reshape(-1, 2).T
    p_astro = np.array([(p_astro or {}).get(event, 1.0) for event in range(n_events)])
    nothing = np.zeros(n_events)
    return Links(first, second, np.log(list(ratios.values())), nothing, p_astro, nothing)


def clique(events, ratio):
    return dict.fromkeys(itertools.combinations(events, 2), ratio)


def probabilities(found, ratios):
    return found.pairs.of(*np.array(list(ratios)).T, np.log10(list(ratios.values())))


@pytest.mark.parametrize("n_events", [100, 10_000])
@pytest.mark.parametrize("systems", [0, 1, 12])
def test_certain_systems_give_the_posterior_of_a_poisson_count(n_events, systems):
    """The first is a quad, which counts once."""
    ratios = {(2 * k + 2, 2 * k + 3): 1e20 for k in range(1, systems)} | (
        clique(range(4), 1e20) if systems else {}
    )
    found = rate_posterior(links_of(n_events, ratios))
    for level in (0.05, 0.5, 0.9):
        assert n_events * found.quantile(level) == pytest.approx(
            stats.gamma.ppf(level, systems + 0.5), rel=0.02
        )


def test_the_limit_covers_every_expected_number_of_certain_pairs():
    found = [
        rate_posterior(links_of(200, {(2 * k, 2 * k + 1): 1e20 for k in range(count)})) for count in range(14)
    ]
    limits, means = 200 * np.array([each.limit(0.9) for each in found]), np.linspace(0.1, 12, 120)
    missed = (stats.poisson.pmf(np.arange(14)[:, None], means) * (limits[:, None] < means)).sum(axis=0)
    assert 0.095 < missed.max() < 0.102
    assert [each.significant for each in found] == [False] + [True] * 13


def test_one_pair_is_significant_by_its_likelihood_ratio():
    """The likelihood is (1 + a m) exp(-m), where a is 2 s_2 L over the squared number of events."""
    for a in (300.0, 3000.0):
        found = rate_posterior(links_of(1000, {(0, 1): a * 1000**2 / (2 * 0.85)}))
        assert found.log_best_ratio == pytest.approx(np.log(a) - 1 + 1 / a, abs=0.03)
        assert found.significant == (a > 2000)


def test_faint_pairs_hide_their_fraction_of_the_rate(monkeypatch):
    """If L is exactly 0.4 for every pair, then 0.4 of the lensed pairs cannot be told from the rest."""
    monkeypatch.setattr("lensscan.statistics.rate.COMMON_ERROR", 0.0)
    n_events = 2000
    links = links_of(n_events, {})._replace(unlisted=np.full(n_events, 0.4 * (n_events - 1)))
    seen = 1 - 0.4 * 0.85  # the fraction of systems that are pairs
    assert n_events * rate_posterior(links).quantile(0.9) == pytest.approx(
        stats.gamma.ppf(0.9, 0.5) / seen, rel=0.03
    )


def test_an_error_in_all_ratios_widens_the_interval_if_many_pairs_are_hidden():
    """With a factor k on every L, m (1 - k x the hidden fraction) follows a gamma distribution."""
    n_events, hidden = 20_000, 0.4
    links = links_of(n_events, {(2 * k, 2 * k + 1): 1e20 for k in range(40)})
    found = rate_posterior(links._replace(unlisted=np.full(n_events, hidden * (n_events - 1))))
    factors = 10 ** stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000), scale=COMMON_ERROR)
    doubles = 1 - 1.5 / (10 + 40 / (1 - hidden))  # the fraction of systems that are pairs
    for level in (0.05, 0.5, 0.95):
        below = stats.gamma.cdf(n_events * found.quantile(level) * (1 - factors * hidden * doubles), 40.5)
        assert below.mean() == pytest.approx(level, abs=0.012)


def test_rival_partners_share_one_probability():
    """Eleven rivals do not fit in one cluster."""
    ratios = {(0, rival): 1e9 * rival for rival in range(1, 12)}
    found = rate_posterior(links_of(200, ratios))
    assert probabilities(found, ratios) == pytest.approx(np.arange(1, 12) / 66, rel=0.01)
    assert 200 * found.quantile(0.5) == pytest.approx(stats.gamma.median(1.5), rel=0.02)


def test_p_astro_scales_the_odds_of_a_pair():
    ratios = {(0, 1): 1e5, (2, 3): 1e6, (4, 5): 1e7, (6, 7): 1e7, (8, 9): 0.1, (10, 11): 1.0}
    found = rate_posterior(links_of(1000, ratios, {2: 0.1, 4: 0.1, 5: 0.1, 6: 1e-12, 10: 0.1}))
    sure, doubtful, both_doubtful, noise, faint, faint_doubtful = probabilities(found, ratios)
    assert 0.1 < sure < 0.9 and [doubtful, both_doubtful] == pytest.approx([sure] * 2, rel=0.01)
    assert noise < 1e-9 and faint_doubtful == pytest.approx(faint, rel=0.01)
    mean_count = np.trapezoid(found.rates * found.density, np.log(found.rates)) * found.events
    assert faint == pytest.approx(0.1 * 2 * 0.85 * mean_count / 995**2, rel=0.06)


def brute_force(square, alone, weights):
    """Return the mean number of systems, and each pair's chance."""
    events, total, systems, together = tuple(range(len(square))), 0.0, 0.0, np.zeros(square.shape)
    weight_of = {(event,): alone[event] for event in events}
    for size in (2, 3, 4):
        for group in itertools.combinations(events, size):
            log_ratio = system_ratios(square[np.ix_(group, group)][None], np.zeros((1, size)))[0, -1]
            weight_of[group] = weights[size - 2] * np.exp(log_ratio)
    for parts in partitions(events):
        weight = math.prod(weight_of.get(part, 0) for part in parts)
        total, systems = total + weight, systems + weight * sum(len(part) > 1 for part in parts)
        for part in parts:
            together[np.ix_(part, part)] += weight
    return systems / total, together / total


@settings(max_examples=6)
@given(seed=st.integers(0, 1000))
def test_the_beliefs_are_those_of_a_sum_over_every_division(seed):
    """Two quads of doubtful links, with chance pairs between them."""
    rng = np.random.default_rng(seed)
    pairs = [*clique(range(4), 0), *clique(range(4, 8), 0)]
    ratios = dict(zip(pairs, 10 ** rng.uniform(2.5, 5, 12), strict=True)) | {(0, 4): 200.0, (3, 6): 300.0}
    square = np.full((8, 8), -1e4)
    for pair, ratio in ratios.items():
        square[pair] = square[pair[::-1]] = np.log(ratio)
    alone, weights = rng.uniform(50, 200, 8), np.array([2.0, 0.6, 1.2])
    divisions = Divisions(links_of(8, ratios))
    beliefs = [divisions.step(alone, weights) for _ in range(40)][-1]
    systems, together = brute_force(square, alone, weights)
    assert beliefs.systems.sum() == pytest.approx(systems, abs=0.005)
    assert beliefs.together == pytest.approx(together[*divisions.pairs], abs=0.005)


def test_a_systems_ratio_follows_that_of_gaussian_posteriors():
    """Three measurements of a point in six dimensions, with unequal widths and a flat prior."""
    rng, volume, misses = np.random.default_rng(0), 100.0**6, []
    for _ in range(100):
        variances = rng.uniform(0.5, 2, 3) ** 2
        x = rng.normal(0, np.sqrt(variances)[:, None], (3, 6))
        spreads = np.sqrt(variances[:, None] + variances)[..., None]
        pairs = np.log(volume) + stats.norm.logpdf(x[:, None] - x, 0, spreads).sum(axis=-1)
        joint = 1 / np.sum(1 / variances[:2])
        third = stats.norm.logpdf(
            x[2], joint * (x[:2].T @ (1 / variances[:2])), np.sqrt(joint + variances[2])
        )
        exact = pairs[0, 1] + np.log(volume) + third.sum()
        misses.append((system_ratios(pairs[None], np.zeros((1, 3)))[0, -1] - exact) / np.log(10))
    assert abs(np.mean(misses)) < 0.2 and np.std(misses) < 0.35


def test_a_groups_false_alarm_is_that_of_its_likeliest_split():
    singles = {(0,): -1.0, (1,): -2.0, (2,): -3.0}
    faint = singles | {(0, 1): -3.0, (0, 2): -4.0, (1, 2): -5.0, (0, 1, 2): 2.0}
    assert group_false_alarm((0, 1, 2), faint, 100) == pytest.approx(math.comb(100, 3) / 1e8)
    # A true pair, and a third event that fits it 500 times better than an unrelated one would.
    loud = faint | {(0, 1): 12.0, (0, 1, 2): 9.0 + math.log10(500)}
    assert group_false_alarm((0, 1, 2), loud, 100) == pytest.approx(98 / 500)
    assert group_false_alarm((0, 1, 2), loud, 10_000) == 1
    assert math.isnan(group_false_alarm((0, 1, 2), faint | dict.fromkeys(singles, -math.inf), 100))
