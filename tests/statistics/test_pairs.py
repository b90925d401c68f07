from dataclasses import replace

import numpy as np
import pytest

from harness.analytic import Event, brute_force, compare_all, records_of
from harness.events import tables_of
from harness.pair_definition import define_pair
from lensscan.model.detectors.antenna import sky_vectors
from lensscan.model.population.lensed_density import lensed_table
from lensscan.model.posterior import REFERENCE_MASS_DENSITY
from lensscan.statistics.joint_posterior import draw_joint
from lensscan.statistics.mixture_fit import fit_extrinsic, whiten, with_intrinsic
from lensscan.statistics.pairs import compare_tile
from lensscan.statistics.record import (
    IS_COUPLED,
    LOG_EVIDENCE,
    REVISION,
    SKY,
    UNSAMPLED,
    log_evidence,
    rotate_sky,
)
from lensscan.statistics.status import Status
from lensscan.statistics.summary import summarise_event
from lensscan.store.variables import SKY_OVERLAP_FLOOR

FIRST = Event()
SECOND = Event(masses=(47.0, 27.0), chi_eff=0.0, tilt=1.0, ra=1.15, sky_width=0.15, distance=3000.0)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ("default", {}),
        ("paper-model-a", {}),
        ("paper-log-uniform", {}),
        ("default", {"chi_eff": None}),
        ("default", {"tilt": None}),
        ("default", {"tilt": -1.0, "sky_width": 1.0, "distance": 900.0}),
    ],
)
def test_statistics_equal_brute_force(model, changes):
    tables, events = tables_of(model), [FIRST, replace(SECOND, **changes)]
    values = compare_all(records_of(events, tables, size=30_000), tables)
    found = [array[0, 1] for array in values[:3]]
    assert found == pytest.approx(brute_force(events, tables.population), abs=0.06)
    assert 0.005 < values.log10_coherence_error[0, 1] < 0.1


@pytest.mark.parametrize("drift", [-20.0, 20.0])
def test_a_correlation_of_mass_and_sky_is_kept(drift):
    tables = tables_of("paper-log-uniform")
    events = [Event(masses=(50.0, 27.0), dec=0.45, sky_width=0.04), Event(masses=(47.0, 27.0), drift=drift)]
    records, expected = records_of(events, tables), brute_force(events, tables.population)
    assert [array[0, 1] for array in compare_all(records, tables)[:3]] == pytest.approx(expected, abs=0.1)
    assert records[:, IS_COUPLED].tolist() == [0, 1]
    records[:, IS_COUPLED] = 0
    assert abs(compare_all(records, tables).log10_coherence[0, 1] - expected[2]) > 0.2


@pytest.mark.parametrize(("correlation", "least", "most"), [(0.0, 0, 2), (0.1, 9, 12)])
def test_a_weak_correlation_is_told_from_noise(correlation, least, most):
    rng, weight, found = np.random.default_rng(0), np.full(4000, 1 / 4000), 0
    for _ in range(12):
        ra, dec, u, *intrinsic = rng.standard_normal((6, weight.size))
        intrinsic[0] += correlation * dec
        fit = fit_extrinsic(sky_vectors(0.1 * ra, 0.1 * dec), u, weight * weight.size, 48)
        found += with_intrinsic(fit, whiten(np.array(intrinsic), weight, 3), weight)[1]
    assert least <= found <= most


@pytest.mark.parametrize("model", ["default", "paper-model-a"])
@pytest.mark.parametrize("changes", [{}, {"drift": 20.0}, {"chi_eff": None, "tilt": None}])
def test_the_kernels_equal_the_definition(model, changes):
    tables = tables_of(model)
    records = records_of([FIRST, replace(SECOND, **changes)], tables)
    values = compare_all(records, tables)
    defined = define_pair(records, np.array([0, 1e5]), tables.population, np.random.default_rng(0))
    assert values.log10_sky_overlap[0, 1] == pytest.approx(defined.log10_sky_overlap, abs=1e-4)
    assert values.log10_overlap[0, 1] == pytest.approx(defined.log10_overlap, abs=0.005)
    assert values.log10_coherence[0, 1] == pytest.approx(defined.log10_coherence, abs=0.015)
    assert (values.log10_phase_factor[0, 1], defined.morse_probabilities) == (0, None)


def test_the_most_distant_events_stay_within_the_range_of_the_kernels():
    """The product of their evidences is below the smallest number of single precision."""
    tables = tables_of("default")
    events = [Event(masses=(700.0, 100.0), distance=distance) for distance in (6e4, 6.18e4)]
    records = records_of(events, tables)
    assert records[:, LOG_EVIDENCE].sum() < -90
    defined = define_pair(records, np.array([0, 1e5]), tables.population, np.random.default_rng(0))
    assert np.isfinite(defined.log10_coherence)
    assert compare_all(records, tables).log10_coherence[0, 1] == pytest.approx(
        defined.log10_coherence, abs=0.1
    )


def test_events_beyond_the_farthest_lensed_source_meet_in_their_nearer_tails():
    """One plain draw in a thousand meets a source, so the reference takes many."""
    tables = tables_of("paper-log-uniform")  # which has no demagnified images
    records = records_of([Event(masses=(600.0, 350.0), distance=d) for d in (1e5, 1.03e5)], tables)
    x = draw_joint(records, 400_000, np.random.default_rng(0), np.array([0, 1e5]))
    lensed = lensed_table(tables.population, 2).density(x.mass_1, x.mass_2, list(x.distances))
    prior = REFERENCE_MASS_DENSITY * x.distances.prod(axis=0) ** 2
    expected = np.log10(np.mean(x.weight * lensed / prior)) - sum(map(log_evidence, records)) / np.log(10)
    values = compare_all(records, tables)
    miss = abs(values.log10_coherence[0, 1] - expected)
    assert miss < 2 * values.log10_coherence_error[0, 1] < 1


def test_an_edge_on_image_keeps_a_partner_whose_samples_lie_elsewhere():
    """Each sample of the second event fits a farther source at another inclination and sky position."""
    tables, rng = tables_of("default"), np.random.default_rng(0)
    sharp = Event(masses=(120.0, 90.0), mass_width=0.01, sky_width=0.01, distance=2e4)
    elsewhere = replace(sharp, ra=3.0, tilt=8.0, distance=3.5e4).posterior(2000)
    coherences = []
    for cosine in (0.0, 0.9):
        image = replace(sharp.posterior(2000), cos_theta_jn=rng.normal(cosine, 0.01, 2000))
        records = np.array([summarise_event(each, tables).record for each in (image, elsewhere)])
        coherences.append(compare_all(records, tables, screen=cosine == 0).log10_coherence[0, 1])
    assert 0 < records[1, UNSAMPLED] < 1 and records_of([FIRST], tables)[0, UNSAMPLED] == -1
    assert coherences[0] > -2 and coherences[0] > coherences[1] + 2


@pytest.mark.parametrize("width", [1e-3, 0.03, 0.7])
@pytest.mark.parametrize("dec", [-0.4, np.pi / 2])
def test_sky_overlap_has_its_closed_form(width, dec):
    """For two equal von Mises-Fisher densities it is kappa coth(kappa)."""
    tables = tables_of("default")
    events = [Event(ra=0.0, dec=dec, sky_width=width, distance=distance) for distance in (1500.0, 2000.0)]
    found = compare_all(records_of(events, tables), tables).log10_sky_overlap[0, 1]
    assert found == pytest.approx(np.log10(width**-2 / np.tanh(width**-2)), abs=0.04)


@pytest.fixture(scope="module")
def crowd():
    rng = np.random.default_rng(3)
    events = [
        Event(
            masses=tuple(np.array([45, 25]) * rng.lognormal(0, 0.2)),
            chi_eff=rng.normal(0, 0.1),
            tilt=rng.normal(0, 3),
            ra=rng.normal(0, 0.5),
            sky_width=rng.uniform(0.05, 0.3),
            distance=rng.uniform(500, 5000),
        )
        for _ in range(24)
    ]
    return records_of(events, tables_of("default"), size=1000)


def test_a_value_depends_on_its_two_events_alone(crowd):
    tables, gps = tables_of("default"), 1e5 * np.arange(len(crowd))
    whole = compare_all(crowd, tables)
    part = compare_tile(crowd[9:4:-1], crowd[11:], tables, row_gps=gps[9:4:-1], column_gps=gps[11:])
    for array, piece in zip(whole, part, strict=True):
        np.testing.assert_array_equal(array, array.T)
        np.testing.assert_array_equal(array[9:4:-1, 11:], piece)


def test_screening_takes_only_pairs_under_the_floor(crowd):
    screened, full = (compare_all(crowd, tables_of("default"), screen=screen) for screen in (True, False))
    gone = screened.status == Status.BELOW_FLOOR
    assert 0.3 < gone.mean() < 0.9
    assert max(full.log10_coherence[gone].max(), full.log10_overlap[gone].max()) < -2
    np.testing.assert_array_equal(screened.log10_coherence[~gone], full.log10_coherence[~gone])


def test_the_tiers_of_effort_move_no_strong_pair_beyond_its_error(crowd):
    usual, full = (compare_all(crowd, tables_of("default"), tiers=tiers) for tiers in (True, False))
    strong = usual.log10_coherence > 2
    change = np.abs(full.log10_coherence[strong] - usual.log10_coherence[strong])
    assert np.count_nonzero(change) > 5
    assert np.all(change < usual.log10_coherence_error[strong])


def test_only_pairs_that_can_lead_no_ranking_stop_at_the_noise_of_their_fits(crowd):
    earlier, tables = crowd.copy(), tables_of("default")
    earlier[:, REVISION] = 0  # as an earlier release fitted them, whose pairs keep all their draws
    for delay, is_spared in ((100.0, False), (3e7, True)):
        times = {"row_gps": np.zeros(len(crowd)), "column_gps": np.full(len(crowd), delay)}
        new, old = (compare_tile(each, each, tables, **times) for each in (crowd, earlier))
        strong = (old.log10_coherence > 2) & (old.log10_coherence < 4)
        change = np.abs(new.log10_coherence[strong] - old.log10_coherence[strong])
        assert change.any() == is_spared
        assert np.all(change < new.log10_coherence_error[strong])


def test_pairs_far_apart_lose_nothing_that_is_stored():
    rng, tables = np.random.default_rng(5), tables_of("default")
    events = [
        Event(
            masses=tuple(np.array([45, 25]) * rng.lognormal(0, 0.03)),
            mass_width=0.004,
            ra=rng.normal(0, 0.15),
            dec=rng.normal(0, 0.03),
            sky_width=10 ** rng.uniform(-3.5, -1.5),
            distance=rng.uniform(500, 5000),
        )
        for _ in range(30)
    ]
    records = records_of(events, tables, size=500)
    screened, full = (compare_all(records, tables, screen=screen) for screen in (True, False))
    skipped = np.isneginf(screened.log10_sky_overlap) & np.isfinite(full.log10_sky_overlap)
    assert skipped.sum() > 20 and full.log10_sky_overlap[skipped].max() < SKY_OVERLAP_FLOOR
    np.testing.assert_array_equal(screened.log10_sky_overlap[~skipped], full.log10_sky_overlap[~skipped])
    gone = screened.status == Status.BELOW_FLOOR
    assert max(full.log10_coherence[gone].max(), full.log10_overlap[gone].max()) < -2


@pytest.mark.parametrize("further", [0.3, 2.0])
def test_a_thin_tail_of_the_sky_mixture_screens_no_pair(further):
    """The coherence rests on the extrinsic mixture, whose tail may be the heavier."""
    tables, turns = tables_of("default"), np.linspace(0, 1, 41)
    records = np.repeat(records_of([FIRST], tables), turns.size, axis=0)
    turned = rotate_sky(records, turns)
    far = turns > 0.8
    SKY.table(turned)[far] = SKY.table(rotate_sky(records, turns + further))[far]
    screened, full = (compare_all(turned, tables, screen=screen) for screen in (True, False))
    above_floor = full.log10_coherence[0] > -2
    assert np.any(above_floor & far)
    assert np.all(screened.status[0][above_floor] == Status.COMPUTED)


def test_only_the_upper_triangle_is_filled_when_asked(crowd):
    values = compare_all(crowd, tables_of("default"), upper_triangle=True)
    lower = np.tri(len(crowd), dtype=bool)
    np.testing.assert_array_equal(values.status == Status.PENDING, lower)
    np.testing.assert_array_equal(np.isnan(values.log10_coherence), lower)


def test_turning_the_sky_equals_moving_the_event():
    tables = tables_of("default")
    records = records_of([FIRST, SECOND, replace(SECOND, ra=SECOND.ra - 2)], tables)
    values = compare_all(rotate_sky(records, np.array([0.5, 0.5, 2.5])), tables)
    expected = compare_all(records, tables).log10_coherence[0, 1]
    assert values.log10_coherence[0, 1] == pytest.approx(expected, abs=0.002)
    assert values.log10_coherence[0, 2] == pytest.approx(expected, abs=0.06)


def test_every_extreme_pair_has_a_defined_status():
    tables = tables_of("paper-model-a")
    stars, heavy = Event(masses=(1.8, 1.0), distance=100.0), Event(masses=(130.0, 75.0), distance=600.0)
    events = [FIRST, Event(ra=1 + 50 * 0.02, sky_width=0.002), stars, replace(stars, distance=90.0)]
    values = compare_all(records_of([*events, heavy, replace(heavy, distance=700.0)], tables), tables)
    assert (values.status[0, 1], values.log10_coherence[0, 1]) == (Status.BELOW_FLOOR, -np.inf)
    assert values.status[2, 3] == values.status[0, 2] == Status.OUTSIDE_MODEL
    assert values.log10_overlap[2, 3] > 5
    assert (values.status[4, 5], values.log10_coherence[4, 5]) == (Status.COMPUTED, np.inf)
    assert not np.isnan([values.log10_sky_overlap, values.log10_overlap]).any()
    for array in (values.log10_coherence, values.log10_coherence_error):
        np.testing.assert_array_equal(np.isnan(array), values.status == Status.OUTSIDE_MODEL)


def test_the_error_matches_the_scatter_over_sample_sets():
    tables = tables_of("default")
    runs = [compare_all(records_of([FIRST, SECOND], tables, size=1500, seed=s), tables) for s in range(25)]
    scatter = np.std([run.log10_coherence[0, 1] for run in runs])
    assert 0.5 < scatter / np.mean([run.log10_coherence_error[0, 1] for run in runs]) < 1.5


def test_records_of_another_length_are_refused(crowd):
    with pytest.raises(ValueError, match="whole record"):
        compare_all(crowd[:, :-1], tables_of("default"))
