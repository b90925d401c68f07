import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from lensscan.statistics.tails import (
    EDGES,
    Mark,
    bin_of,
    compare_tails,
    histogram,
    joined,
    lensed_tail,
    lensing_probability,
    pair_totals,
    sigma_of,
    tail_of,
)


def tail_from(values, first, second, weights=None, **options):
    """Return the tail of `values` [pair, draw], for the pairs of the events `first` and `second`."""
    values = np.asarray(values, float).reshape(len(first), -1)
    copies = values.shape[1]
    weights = np.full(values.shape, 1 / copies) if weights is None else weights
    drawn = histogram(values.ravel(), weights.ravel(), first.repeat(copies), second.repeat(copies), copies)
    return tail_of(drawn + pair_totals(first, second), **options)


def tail_among(values, weights=None, **options):
    """Return the tail of pairs that have no event in common."""
    first = 2 * np.arange(len(values))
    return tail_from(values, first, first + 1, weights, **options)


@given(seed=st.integers(0, 1000), value=st.floats(-6, 4))
def test_the_tail_counts_every_louder_pair_and_at_most_one_bin_more(seed, value):
    values = np.random.default_rng(seed).normal(0, 3, 500)
    probability = tail_among(values).false_positive(value).value
    assert np.mean(values >= value) <= probability <= np.mean(values >= value - 0.0101)


def test_infinite_and_missing_values():
    tail = tail_among([np.inf, 45, 2, -np.inf, np.nan, -25, -np.inf, -np.inf])
    values = [np.inf, 50, 1, -19, -np.inf, np.nan]
    found = tail.false_positive(values)
    np.testing.assert_array_equal(found.value, [1 / 8, 2 / 8, 3 / 8, 3 / 8, 1, np.nan])
    assert not found.is_limit.any()
    np.testing.assert_array_equal(tail.false_alarm(values, 10).value[-2:], [1, np.nan])


@pytest.mark.parametrize("faint", [0.0, -np.inf])
def test_a_value_beyond_the_background_gets_an_upper_limit(faint):
    tail = tail_among(np.full(4000, faint))
    found = tail.false_positive([1, np.inf])
    assert found.is_limit.all() and np.isnan(found.error).all()
    assert stats.binom.pmf(0, 4000, found.value) == pytest.approx(0.1, rel=1e-3)
    assert tail.false_alarm(1, 30).value == pytest.approx(stats.binom.sf(0, 30, found.value[0]), rel=0.01)


def test_a_limit_allows_for_a_peak_that_only_heavy_draws_could_meet():
    values, weights = np.repeat([0, 2], [100, 900]), np.repeat([9.1, 0.1], [100, 900])
    limits = [tail_among(values, weights, any_delay=each).false_positive(4.0).value for each in (False, True)]
    assert limits == pytest.approx(np.log(10) * np.array([0.1, 0.91 * 9.1 + 0.09 * 0.1]) / 1000)


def test_one_light_draw_gives_no_small_probability():
    values, weights = np.r_[np.zeros(999), 5], np.r_[np.ones(999), 1e-6]
    found = tail_among(values, weights).false_positive(4.0)
    assert found.is_limit and found.value == pytest.approx(np.log(10) / 1000)


@pytest.mark.parametrize(
    "chances", [[0.6], [0.5, 0.5], [0.5, 0.2, 0.1, 0.05], [0.00565] * 200, [0.9] + [0.002] * 100]
)
def test_the_false_alarm_probability_is_the_chance_of_at_least_one(chances):
    """Whether one pair holds the whole expected count, or 200 share a count of 1.13."""
    chances = np.r_[chances, np.zeros(250 - len(chances))]
    levels = (np.arange(2000) + np.random.default_rng(0).random((250, 1))) / 2000
    tail = tail_among(np.where(levels < chances[:, None], 1.0, -np.inf))
    assert tail.expected_count(0.5, 250).value == pytest.approx(chances.sum(), rel=0.01)
    assert -0.002 < tail.false_alarm(0.5, 250).value - (1 - np.prod(1 - chances)) < 0.035
    assert bool(tail.marks[bin_of(0.5)] & Mark.FEW_EVENTS) == (chances[0] >= 0.5)


@pytest.mark.parametrize(("own_part", "least_excess"), [(0.0, 0.8), (0.6, 2.5)])
def test_the_error_is_the_scatter_between_pools(own_part, least_excess):
    """Where events bring a loudness of their own to all their pairs, counting noise is far too small."""
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(150, 1)
    probabilities, errors = [], []
    for _ in range(100):
        own = rng.normal(0, own_part, 150)
        tail = tail_from(own[first] + own[second] + rng.normal(0, 1, first.size), first, second)
        probability, error, _ = tail.false_positive(2.0)
        probabilities.append(probability)
        errors.append(error)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.std(probabilities), rel=0.2)
    assert np.std(probabilities) > least_excess * np.sqrt(np.mean(probabilities) / first.size)


def test_two_events_have_counting_noise_alone():
    assert tail_among([np.arange(100.0) / 10]).false_positive(8.0).error == pytest.approx(0.04)


def test_sigma_is_one_sided():
    assert sigma_of(np.array([2.8665e-7, 0.15866, 0.5, 1.0])) == pytest.approx([5, 1, 0, 0], abs=1e-4)


def test_lensing_probability():
    odds = np.array([-np.inf, -400, -3, 0, 2, 400])
    assert lensing_probability(odds) == pytest.approx(special.expit(odds * np.log(10)))
    assert np.isnan(lensing_probability([np.inf, np.nan])).all()


def gaussian_background(miscalibration):
    """Unit normals 5 apart, for which ln L is 5 x - 12.5. A calibrated statistic is log10 L - 3."""
    rng = np.random.default_rng(1)

    def statistic(x):
        return (5 * x - 12.5) / np.log(10) - 3 + miscalibration

    resampled = tail_among(statistic(rng.normal(0, 1, 300_000)))
    lensed = lensed_tail(statistic(rng.normal(5, 1, 2000)), 3.0, np.ones(2000), np.arange(2000))
    return joined(resampled, lensed, compare_tails(resampled, lensed, 3.0)), statistic


def test_lensed_pairs_carry_the_background_to_any_depth():
    tail, statistic = gaussian_background(0.0)
    x = np.array([2.0, 5.0, 6.0, 7.0, 12.0])
    found, exact = tail.false_positive(statistic(x)), stats.norm.sf(x)
    assert found.is_limit.tolist() == [False] * 4 + [True] and exact[-1] < found.value[-1] < 1e-22
    assert found.value[:-1] == pytest.approx(exact[:-1], rel=0.3)
    assert np.all(np.abs(found.value - exact)[:-1] < 2 * found.error[:-1] + 0.02 * exact[:-1])
    assert tail.marks[bin_of(statistic(x))].tolist() == [0] + [Mark.LENSED_PAIRS] * 4
    assert np.all(np.diff(tail.share) <= 0) and tail.share.size == EDGES.size


def test_the_methods_agree_within_their_errors_where_events_differ_in_loudness():
    """A pair's ln L is 2 (x1 + x2 + x3) - 6, of unit normals: one for each event, and one for the pair.

    So the loudest unlensed pairs all come from a few events, as look-alikes do.
    """
    rng, (first, second), pulls = np.random.default_rng(0), np.triu_indices(300, 1), []
    for _ in range(20):
        own = rng.normal(0, 1, 300)
        ln_unlensed = 2 * (own[first] + own[second] + rng.normal(0, 1, first.size)) - 6
        lensed = lensed_tail(
            rng.normal(6, 12**0.5, 1000) / np.log(10), 2.0, np.full(1000, 100.0), np.arange(1000)
        )
        check = compare_tails(tail_from(ln_unlensed / np.log(10), first, second), lensed, 2.0)
        pulls.append(check.log_ratio / check.error)
    assert abs(np.mean(pulls)) < 0.7 and 0.5 < np.std(pulls) < 1.4


def test_a_miscalibrated_ratio_is_noticed_and_does_not_overstate_the_significance():
    tail, statistic = gaussian_background(1.0)
    assert Mark.METHODS_DISAGREE in Mark(int(tail.marks[bin_of(statistic(6.0))]))
    assert 0.7 < tail.false_positive(statistic(6.0)).value / stats.norm.sf(6.0) < 2
