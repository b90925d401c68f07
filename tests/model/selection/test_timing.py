import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lensscan.catalog.runs import known_runs
from lensscan.errors import InputError
from lensscan.model.detectors.times import Window
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.selection import timing

GPS = 1.2e9
GAPPED = [
    Window("a", GPS, GPS + 3e6, "O1"),
    Window("b", GPS + 4e6, GPS + 5e6, "O2"),
    Window("c", GPS + 5e6, GPS + 9e6, "O1"),
]


def exponential_delays(mean):
    log10_delays = np.arange(0, np.log10(40 * mean), 0.005)
    return DelayDistribution.from_shape(
        log10_delays, -(10**log10_delays) / mean / np.log(10), 0 * log10_delays
    )


def uniform_density(windows, delay):
    edges = np.ravel([window.span for window in windows])
    return timing.unrelated_delay_density(edges, np.arange(1, edges.size) % 2, delay)


def random_times(windows, count, rng):
    lengths = np.array([window.end - window.start for window in windows])
    index = rng.choice(len(windows), count, p=lengths / lengths.sum())
    return np.array([window.start for window in windows])[index] + lengths[index] * rng.random(count), index


@given(length=st.floats(1e3, 1e8), fraction=st.floats(0, 1.5))
def test_one_window_gives_the_paper_s_triangle(length, fraction):
    density = uniform_density([Window("a", GPS, GPS + length, "O4")], fraction * length)
    assert density * length == pytest.approx(2 * max(1 - fraction, 0), abs=1e-8)


@pytest.mark.parametrize("windows", [GAPPED, known_runs()], ids=["made-up", "O1 to O4"])
def test_with_gaps_the_density_matches_random_pairs(windows):
    rng = np.random.default_rng(5)
    (first, _), (second, _) = (random_times(windows, 400_000, rng) for _ in range(2))
    counts, edges = np.histogram(np.abs(first - second), 60, (0, windows[-1].end - windows[0].start))
    fine = np.linspace(edges[:-1], edges[1:], 200)
    expected = np.trapezoid(uniform_density(windows, fine), fine, axis=0)
    assert expected.sum() == pytest.approx(1, abs=1e-5)
    assert stats.chisquare(counts, expected / expected.sum() * counts.sum()).pvalue > 0.003


def test_the_autocorrelation_is_even_and_starts_at_the_live_time():
    assert timing.live_time(GAPPED) == 8e6
    assert uniform_density(GAPPED, [0, -2e6, 2e6]) * 8e6**2 / 2 == pytest.approx([8e6, 5e6, 5e6])
    assert timing.live_time_fractions(GAPPED) == {"O1": 7 / 8, "O2": 1 / 8}


@pytest.mark.parametrize("mean", [1e4, 1e6, 1e8])
def test_the_pair_fraction_of_one_window_has_a_closed_form(mean):
    ratio = 3e6 / mean
    (fraction,) = timing.pair_fractions(GAPPED[:1], exponential_delays(mean)).values()
    assert fraction == pytest.approx(1 + np.expm1(-ratio) / ratio, rel=1e-4)


def test_each_network_pair_s_part_matches_random_lensed_pairs():
    rng, count = np.random.default_rng(6), 400_000
    first, index = random_times(GAPPED, count, rng)
    second = first + rng.exponential(2e6, count)
    earlier = np.array([window.network for window in GAPPED])[index]
    later = np.select(
        [(w.start <= second) & (second < w.end) for w in GAPPED], [w.network for w in GAPPED], ""
    )
    fractions = timing.pair_fractions(GAPPED, exponential_delays(2e6))
    assert len(fractions) == 4
    for (a, b), fraction in fractions.items():
        assert stats.binomtest(np.sum((earlier == a) & (later == b)), count, fraction).pvalue > 0.001


def test_windows_further_apart_than_the_table_reaches_get_its_tail():
    """p = 1 / (2 max(dt, 1)^2), integrated twice by hand."""
    delays = DelayDistribution.from_shape(np.arange(0, 1.01, 0.1), -2 * np.arange(0, 1.01, 0.1), np.zeros(11))
    windows = [Window("a", 0, 1000, "O1"), Window("b", 1020, 5000, "O2")]
    expected = np.log(1020 * 4000 / (20 * 5000)) / 2 / 4980
    assert timing.pair_fractions(windows, delays)["O1", "O2"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "windows, message",
    [
        ([], "no observing window"),
        ([Window("a", 2.0, 1.0, "O1")], "end after the start"),
        ([Window("a", 0.0, np.nan, "O1")], "finite"),
        ([Window("a", 0.0, 2.0, "O1"), Window("b", 1.0, 3.0, "O1")], "a and b overlap"),
    ],
)
def test_impossible_windows_are_refused(windows, message):
    with pytest.raises(InputError, match=message):
        timing.live_time(windows)
