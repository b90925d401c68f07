"""The detectors' on-times: their lists, and what they change in the selection and in the time slides."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensscan.cache.catalog_model import CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids
from lensscan.catalog.runs import known_runs, network_runs
from lensscan.catalog.segments import OWN, SHIPPED, describe_on_times, load_on_times, on_time_sources
from lensscan.errors import InputError
from lensscan.model.detectors.networks import Network, get_network
from lensscan.model.detectors.on_times import NO_LISTS, UNKNOWN, OnTimes, members
from lensscan.model.detectors.times import Window
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.population.sources import Population
from lensscan.model.selection.exposure import detection_rate, network_exposure
from lensscan.model.selection.timing import unrelated_delay_density
from lensscan.model_files.loading import load_model
from lensscan.model_files.networks import load_network, network_toml
from lensscan.simulation.sources import Survey, draw_sources
from lensscan.statistics.odds import catalog_terms
from lensscan.statistics.time_slides import Events, unrelated_density

GPS, DAY = 1.24e9, 86_400.0
MODEL = load_model("default")
CURVE = 'noise_curve = "aLIGO140MpcT1800545"'


def networks_of(*networks):
    """Return stand-ins for the selection grids, of which the lists need only the networks."""
    return {each.name: SimpleNamespace(network=each) for each in networks}


def shipped(windows):
    grids = networks_of(*(get_network(window.network) for window in windows))
    return load_on_times(windows, grids, on_time_sources(windows, grids, MODEL, are_stated=False))


def delays_near(seconds):
    """Return lensed delays that lie within a few per cent of this one."""
    steps = np.arange(-3.0, 4)
    return DelayDistribution.from_shape(np.log10(seconds) + steps / 10, -5 * np.abs(steps), 0 * steps)


@given(st.lists(st.lists(st.integers(0, 30), unique=True, max_size=8), min_size=1, max_size=3))
def test_the_live_set_is_that_of_a_plain_search(switches):
    lists = [np.reshape(sorted(own)[: len(own) // 2 * 2], (-1, 2)) for own in switches]
    on_times = OnTimes.joined(OnTimes.of_segments(lists, span) for span in ((3, 10), (10, 15), (20, 27)))
    for time in np.arange(0, 31, 0.5):
        plain = sum(2**bit for bit, own in enumerate(lists) if any(a <= time < b for a, b in own))
        assert on_times.at(time) == (plain if 3 <= time < 15 or 20 <= time < 27 else UNKNOWN)


@pytest.mark.parametrize("name", ["O1", "O2", "O3", "O4a"])
def test_the_shipped_lists_give_the_duty_factors(name):
    network, windows = get_network(name), network_runs(name)
    on_times = shipped(windows)
    known, lengths = on_times.sets[1:-1] != UNKNOWN, np.diff(on_times.edges)
    duty = lengths[known] @ members(on_times.sets[1:-1][known], network) / lengths[known].sum()
    assert duty == pytest.approx([detector.duty_factor for detector in network.detectors], abs=0.006)


def test_the_shipped_lists_know_which_detectors_saw_famous_events():
    """GW150914, GW170814, GW190425 (without Hanford), GW230529 (Livingston alone), and a time in O4b."""
    gps = [1126259462.4, 1186741861.5, 1240215503.0, 1369419318.7, 1.41e9]
    assert shipped(known_runs()).at(gps).tolist() == [0b11, 0b111, 0b110, 0b10, UNKNOWN]


def test_the_shipped_lists_are_for_real_events_in_their_own_network():
    (run, _), grids = network_runs("O3"), networks_of(get_network("O3"), get_network("design"))
    always_on = MODEL.model_copy(
        update={"detection": MODEL.detection.model_copy(update={"duty_factors": False})}
    )
    assert on_time_sources([run], grids, MODEL, are_stated=False) == {"O3a": SHIPPED}
    assert not on_time_sources([run], grids, MODEL, are_stated=True)
    assert not on_time_sources([run], grids, always_on, are_stated=False)
    assert not on_time_sources([run._replace(network="design")], grids, MODEL, are_stated=False)
    assert shipped([run._replace(end=run.end + DAY)]).at(run.end + 1) == UNKNOWN
    text = describe_on_times({"windows": [{}, {}], "on_times": {"O3a": SHIPPED}})
    assert "GWOSC for O3a" in text and "uniformly" in text


def test_a_network_file_takes_lists_in_any_usual_form(tmp_path):
    (tmp_path / "h1.txt").write_text(
        "# seg start stop duration\n0 1240000050 1240000080 30\n1 1240000000 1240000060 60\n"
    )
    path = tmp_path / "own.toml"
    path.write_text(
        f'[detectors.H1]\n{CURVE}\nsegments = "h1.txt"\n'
        f"[detectors.L1]\n{CURVE}\nduty_factor = 0.5\nsegments = [[1240000070, 1240000100]]\n"
    )
    network = load_network(path)
    assert network.detectors[0].segments == ((GPS, GPS + 80),)
    assert [detector.duty_factor for detector in network.detectors] == [0.8, 0.5]
    path.write_text(network_toml(network))
    assert load_network(path) == network == Network.from_definition(network.definition())
    assert "segments" not in str(get_network("O3").definition())

    windows = [Window("a", GPS + 10, GPS + 200, "own"), Window("b", GPS + 300, GPS + 400, "own")]
    sources = on_time_sources(windows, networks_of(network), MODEL, are_stated=True)
    assert sources == {"a": OWN}
    on_times = load_on_times(windows, networks_of(network), sources)
    assert on_times.at(GPS + np.array([5, 20, 75, 90, 150])).tolist() == [UNKNOWN, 1, 3, 2, UNKNOWN]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("segments = [[1240000100, 1240000000]]", "end after the start"),
        ("segments = [[0, 100]]", "GPS seconds"),
        ("segments = [[nan, 1240000000]]", "GPS seconds"),
        ("segments = [1240000000, 1240000100]", "two numbers"),
        ("segments = 3", "two numbers"),
        ("segments = []", "no segment"),
        ('segments = "absent.txt"', "cannot be read"),
        ("duty_factor = 0.5", "L1 has no segments"),
        ("", "or a list of segments"),
    ],
)
def test_bad_lists_are_refused(tmp_path, setting, cause):
    good = "segments = [[1240000000, 1240000100]]"
    (tmp_path / "own.toml").write_text(
        f"[detectors.H1]\n{CURVE}\n{good}\n[detectors.L1]\n{CURVE}\n{setting}\n"
    )
    with pytest.raises(InputError, match=cause):
        load_network(tmp_path / "own.toml")


@pytest.fixture(scope="module")
def grid():
    return selection_grids(["O3"])["O3"]


@pytest.mark.parametrize(("delay", "pairs"), [(100.0, 4.0), (DAY / 2, 2.0)])
def test_detectors_that_are_on_together_for_one_day_in_four(grid, delay, pairs):
    """The duty factors say that they are always on, so a is 1 / 4. Close images are seen together."""
    always = replace(
        grid.network, detectors=tuple(replace(d, duty_factor=1.0) for d in grid.network.detectors)
    )
    window = Window("a", GPS, GPS + 400 * DAY, "O3")
    on_times = OnTimes.of_segments(3 * [GPS + DAY * (4 * np.arange(100)[:, None] + [0, 1])], window.span)
    a, g = network_exposure(
        Population(MODEL, delays_near(delay)), replace(grid, network=always), [window], on_times
    )
    assert a == pytest.approx(1 / 4) and g / a**2 == pytest.approx(pairs, abs=0.1)


def test_unknown_on_times_change_nothing(grid):
    population = Population(MODEL, delays_near(DAY))
    assert network_exposure(population, grid, network_runs("O3"), NO_LISTS) == pytest.approx((1, 1))


def test_on_times_leave_b_alone_and_change_the_odds_only_through_alpha(grid):
    lensing, windows = LensingModel(MODEL, grid), network_runs("O3")
    plain, real = (
        CatalogModel(lensing, windows, {"O3": grid}, listed=each)
        for each in ({}, {"O3a": SHIPPED, "O3b": SHIPPED})
    )
    a, g = real.exposure.of_events("O3"), real.exposure.of_pairs("O3", "O3")
    assert a == pytest.approx(1, abs=0.02) and 1.05 < g < 1.5
    assert real.networks.selection(0, 0) == plain.networks.selection(0, 0)
    before, after = plain.scalars(50), real.scalars(50)
    assert after["pair_fraction"] == pytest.approx(g * before["pair_fraction"])
    assert catalog_terms(after)["log10_odds"] - catalog_terms(before)["log10_odds"] == pytest.approx(
        np.log10(a)
    )


def test_simulated_detections_follow_the_lists_and_their_delay_density(grid):
    windows, population = network_runs("O3"), Population(MODEL)
    on_times, rng = shipped(windows), np.random.default_rng(0)
    drawn = draw_sources(Survey(population, {"O3": grid}, windows, on_times), 150, rng, paired=False)
    live = members(on_times.at(drawn["gps"][:, 0]), grid.network)
    assert [" ".join(np.array(["H1", "L1", "V1"])[own]) for own in live] == drawn["detectors"][:, 0].tolist()
    real, uniform = (
        unrelated_delay_density(*detection_rate(population, {"O3": grid}, windows, each), [3600, 20 * DAY])
        for each in (on_times, NO_LISTS)
    )
    assert 1.1 < real[0] / uniform[0] < 1.4 and real[1] / uniform[1] == pytest.approx(1, abs=0.04)


def test_time_slides_keep_each_event_s_live_detectors():
    """The third event lies in a gap, and may be anywhere."""
    span = GPS + np.array([0, 100.0])
    on_times = OnTimes.of_segments([GPS + np.array([[0, 30], [60, 90]]), GPS + np.array([[20, 70]])], span)
    events, rng = Events(None, GPS + np.array([5.0, 25, 95]), span, on_times), np.random.default_rng(0)
    stretches = [[(0, 20), (70, 90)], [(20, 30), (60, 70)], [(0, 100)]]
    times = [np.concatenate([rng.uniform(*each, 200_000 // len(own)) for each in own]) for own in stretches]
    delay = np.tile(np.arange(-99.5, 100), (3, 1))
    for column in range(3):
        density = unrelated_density(delay, events, events, np.full(200, column), rng)
        for row in range(3):
            plain = np.histogram(
                rng.permutation(times[column]) - times[row], np.arange(-100, 101), density=True
            )
            assert density[row] == pytest.approx(plain[0], abs=0.0015)
