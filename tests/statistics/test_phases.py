"""Phases and polarisations, on lensed pairs whose answers come from the strain."""

from dataclasses import replace
from pathlib import Path

import lal
import lalsimulation
import numpy as np
import pandas as pd
import pytest
from scipy.special import i0

from harness.events import read_all, tables_of
from harness.pair_definition import define_pair
from lensscan.model.detectors.phases import (
    is_slow,
    orbital_phases,
    pivot_phases,
    signal_phases,
    with_closed_form_angles,
)
from lensscan.statistics.coordinates import trend_coordinates
from lensscan.statistics.pairs import compare_tile
from lensscan.statistics.phase_fit import _fit_modes, fit_phase_distribution
from lensscan.statistics.phases import (
    PHASE_FLOOR,
    detector_geometry,
    mode_terms,
    phase_factors,
    read_phase_distribution,
)
from lensscan.statistics.record import REVISION, rotate_sky
from lensscan.statistics.status import NO_MORSE
from lensscan.statistics.summary import summarise_event

DATA = Path(__file__).parents[1] / "data" / "strain-truth"
TRUTH = pd.read_csv(DATA / "truth_pairs.csv").query("lensed")
MODEL = "paper-log-uniform"


@pytest.fixture(scope="module")
def events():
    return {event.info.name: event.posterior for event in read_all(DATA / "catalog.csv")}


@pytest.fixture(scope="module")
def pair(events):
    return [events["STR003"], events["STR004"]]


def with_phases(posterior, **changes):
    return replace(posterior, phases=replace(posterior.phases, **changes))


def summarise(posteriors, tables):
    records = np.array([summarise_event(posterior, tables).record for posterior in posteriors])
    return records, np.array([posterior.phases.gps for posterior in posteriors])


def compare(records, gps, tables):
    values = compare_tile(records[:1], records[1:], tables, row_gps=gps[:1], column_gps=gps[1:])
    return type(values)(*(array.item() for array in values))


def scan(posteriors, tables=None):
    tables = tables or tables_of(MODEL)
    return compare(*summarise(posteriors, tables), tables)


@pytest.mark.parametrize("truth", list(TRUTH.itertuples()), ids=lambda truth: truth.event_1)
def test_the_factor_and_the_morse_difference_are_the_strains(events, truth):
    both = [events[truth.event_1], events[truth.event_2]]
    found = scan(both)
    # The choice of samples moves one pair's factor by 0.1, so the mean of several choices is compared.
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(3000), (6, 1)), axis=1)
    factor = np.mean([scan([each.take(rows) for each in both]).log10_phase_factor for rows in orders])
    chances = np.array([3, 2, 2, 2]) * 10.0 ** np.array([getattr(truth, f"log10_turn_{n}") for n in range(4)])
    assert factor == pytest.approx(truth.log10_phase_coherence - truth.log10_coherence, abs=0.12)
    chances /= chances.sum()
    assert chances[found.morse_difference] > chances.max() - 0.1  # one pair is a tie, at 43% and 48%
    assert found.morse_probability == pytest.approx(chances[found.morse_difference], abs=0.12)
    assert abs(found.log10_coherence - truth.log10_phase_coherence) < 3 * found.log10_coherence_error


@pytest.mark.parametrize("model", [MODEL, "default", "galaxy"])
def test_the_kernels_equal_the_definition(pair, model):
    tables = tables_of(model)
    records, gps = summarise(pair, tables)
    found = compare(records, gps, tables)
    defined = define_pair(records, gps, tables.population, np.random.default_rng(0))
    assert found.log10_phase_factor == pytest.approx(defined.log10_phase_factor, abs=0.04)
    assert found.log10_coherence == pytest.approx(defined.log10_coherence, abs=0.05)
    assert found.morse_difference == defined.morse_probabilities.argmax()
    assert found.morse_probability == pytest.approx(defined.morse_probabilities.max(), abs=0.02)
    assert compare(records[::-1], gps[::-1], tables) == found


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_quarter_turn_of_the_later_image_moves_the_morse_difference_by_one(pair, turns):
    turned = with_phases(pair[1], phase=pair[1].phases.phase + turns * np.pi / 4)
    assert scan([pair[0], turned]).morse_difference == (scan(pair).morse_difference + turns) % 4


def test_a_difference_that_the_lenses_rule_out_leaves_the_floor(pair):
    turned = with_phases(pair[1], phase=pair[1].phases.phase + np.pi / 2)
    factors = [scan([pair[0], later], tables_of("default")).log10_phase_factor for later in (pair[1], turned)]
    assert np.log10(PHASE_FLOOR) < factors[1] < -0.7 and factors[0] > 0.4


def test_turning_both_events_with_the_earth_changes_nothing(pair):
    tables = tables_of(MODEL)
    records, gps = summarise(pair, tables)
    turned = compare(rotate_sky(records, np.array([2.0, 2.0])), gps, tables)
    assert turned.log10_phase_factor == pytest.approx(
        compare(records, gps, tables).log10_phase_factor, abs=0.05
    )


def test_without_phases_the_factor_is_all_that_goes(pair):
    whole, without = scan(pair), scan(pair, tables_of(MODEL)._replace(phase=False))
    assert (without.log10_phase_factor, without.morse_difference) == (0, NO_MORSE)
    assert without.log10_coherence == pytest.approx(
        whole.log10_coherence - whole.log10_phase_factor, abs=0.01
    )


def restated(posterior, frequency):
    """The same signals, with each orbital phase taken at another reference frequency."""
    phases, at = posterior.phases, lal.CreateREAL8Vector(2)
    at.data = np.array([10.0, 40.0])

    def plus(row, reference):
        masses = posterior.mass_1[row] * lal.MSUN_SI, posterior.mass_2[row] * lal.MSUN_SI
        source = 0, *masses, *phases.spins[..., row].ravel(), reference, 1e24, 0
        waveform = lalsimulation.SimInspiralChooseFDWaveformSequence
        return waveform(*source, None, lalsimulation.IMRPhenomXAS, at)[0].data.data[1]

    lead = [np.angle(plus(row, 20.0) / plus(row, frequency)) for row in range(phases.phase.size)]
    return with_phases(posterior, reference_frequency=frequency, phase=phases.phase + np.array(lead) / 2)


def test_the_reference_frequency_does_not_matter(pair):
    other = restated(pair[1], 50.0)
    assert np.std(other.phases.phase - pair[1].phases.phase) > 0.2
    ours, theirs = (pivot_phases(x.phases, x.mass_1, x.mass_2).phase for x in (pair[1], other))
    np.testing.assert_allclose(np.exp(1j * ours), np.exp(1j * theirs), atol=1e-3)
    found, expected = scan([pair[0], other]), scan(pair)
    assert found.log10_coherence == pytest.approx(
        expected.log10_coherence, abs=expected.log10_coherence_error
    )
    assert found.morse_difference == expected.morse_difference


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"waveform": "IMRPhenomD"}, "as IMRPhenomD does"),
        ({"reference_frequency": 50.0}, "reference frequency"),
        ({"waveform": "IMRPhenomPv2"}, "not concentrated"),
        ({"waveform": "NoSuchWaveform"}, "cannot evaluate NoSuchWaveform"),
        ({"phase": np.random.default_rng(0).uniform(0, 2 * np.pi, 3000)}, "not concentrated"),
    ],
)
def test_a_phase_that_cannot_be_trusted_is_flagged_and_not_used(events, pair, changes, cause):
    for posterior in list(events.values())[:4]:
        summary = summarise_event(with_phases(posterior, **changes), tables_of(MODEL))
        assert "phase_unusable" in summary.flags and cause in summary.notices[0]
    found = scan([pair[0], with_phases(pair[1], **changes)])
    assert (found.log10_phase_factor, found.morse_difference) == (0, NO_MORSE)


def with_fields(records, **fields):
    """Return the records with other coefficients of the phase. Each field has a row for each record."""
    records = records.copy()
    for row, record in enumerate(records):
        changes = {name: np.array(rows[row]) for name, rows in fields.items()}
        read_phase_distribution(record)._replace(**changes).write(record)
    return records


def test_the_fit_of_the_higher_modes_finds_the_likelihood_that_weighted_the_samples(pair):
    rng, z = np.random.default_rng(0), np.array([6 - 8j, 3 + 4j])
    posterior = with_phases(pair[0], waveform="IMRPhenomXHM", phase=rng.uniform(0, 2 * np.pi, 3000))
    masses = posterior.mass_1, posterior.mass_2
    signal = signal_phases(posterior.phases, *masses, 0.02)
    fit, coordinates = fit_phase_distribution(pair[0]), trend_coordinates(posterior)
    fit = fit._replace(trend=4 * np.eye(fit.trend.size)[5])  # four times the scaled chi_eff's offset
    lead = orbital_phases(posterior.phases, *masses, signal) - 2 * (coordinates[2] - fit.centre[2])
    turn = np.exp(1j * lead) * np.sin(posterior.phases.iota)
    total, eta = sum(masses), masses[0] * masses[1] / sum(masses) ** 2
    weight = np.exp(np.real(z[0] * (masses[0] - masses[1]) / total * turn + z[1] * (1 - 3 * eta) * turn**2))
    found, information = _fit_modes(fit, replace(posterior, weight=weight), signal, 1000)
    assert np.abs(found - z).max() < 2 and information > 0.2
    assert _fit_modes(fit, replace(posterior, weight=np.ones(3000)), signal, 1000)[1] < 0.01


def test_spintaylors_orbital_phases_are_those_of_its_closed_form(pair):
    posterior = pair[0].thinned(24)
    spins, masses = (
        posterior.phases.spins + np.array([[0.2], [0.1], [0]]),
        (posterior.mass_1, posterior.mass_2),
    )
    slow = replace(
        posterior.phases, waveform="IMRPhenomXPHM", spins=spins, options=(("PhenomXPrecVersion", 320),)
    )
    quick = with_closed_form_angles(slow)
    assert is_slow(slow) and not is_slow(quick)
    own, other = (orbital_phases(x, *masses, signal_phases(x, *masses, 0.02)) for x in (slow, quick))
    assert 0 < abs(np.mean(np.exp(1j * (own - other))) - 1) < 0.1


def test_the_factor_of_one_higher_mode_has_its_closed_form(pair):
    records, z = summarise(pair, tables_of(MODEL))[0], np.array([[9 + 3j, 0], [2 - 7j, 0]])
    fits = [read_phase_distribution(record) for record in records]
    angles = (np.array([np.median(x)]) for x in (pair[0].ra, pair[0].dec))
    draw = fits[0].centre[:, None], *angles, np.array([0.6]), np.array([0.3])
    with_modes = [fit._replace(modes=modes) for fit, modes in zip(fits, z, strict=True)]
    before, after = (phase_factors(each, *draw).max() - PHASE_FLOOR for each in (fits, with_modes))
    trends = [fit.trend_at(draw[0], detector_geometry(*draw[1:4], fit.sidereal_angle)) for fit in fits]
    k = z[:, 0] * mode_terms(draw[0][1], draw[3], -np.array(trends) / 2)[0].ravel()
    assert after / before == pytest.approx(i0(abs(k.sum())) / i0(abs(k)).prod(), rel=1e-3)


@pytest.mark.parametrize("other", [[10 + 20j, 8 - 3j], [-15 - 12j, -6 + 9j]])
def test_the_kernels_equal_the_definition_with_higher_modes(pair, other):
    tables = tables_of(MODEL)
    records, gps = summarise(pair, tables)
    changed = with_fields(records, modes=[[12 + 18j, 9 - 5j], other])
    found = compare(changed, gps, tables).log10_phase_factor
    defined = define_pair(changed, gps, tables.population, np.random.default_rng(0), draws=4000)
    assert found == pytest.approx(defined.log10_phase_factor, abs=0.05)
    assert abs(found - compare(records, gps, tables).log10_phase_factor) > 0.15


def test_the_kernels_equal_the_definition_with_precession(pair):
    tables = tables_of(MODEL)
    records, gps = summarise(pair, tables)
    fields = {
        "precession_mean": [
            [[1, 0.8, 3, -1, 0.5], [-1, 0, 0, 2, -1]],
            [[-0.7, 0.3, -2, 1, 1], [0.4, -1, 4, 0, 0]],
        ],
        "precession_precision": [[3, 1, 2], [1.5, -0.5, 4]],
    }
    changed = with_fields(records, precession_frequency=[20.0, 20.0], **fields)
    found, plain = (compare(x, gps, tables).log10_phase_factor for x in (changed, records))
    defined = define_pair(changed, gps, tables.population, np.random.default_rng(0), draws=4000)
    assert found == pytest.approx(defined.log10_phase_factor, abs=0.05)
    assert abs(found - plain) > 0.2
    apart = with_fields(records, precession_frequency=[20.0, 10.0], **fields)
    assert compare(apart, gps, tables).log10_phase_factor == plain


def test_what_stays_unshared_raises_the_error_and_leaves_the_value(pair):
    tables = tables_of(MODEL)
    records, gps = summarise(pair, tables)
    plain, found = (
        compare(x, gps, tables) for x in (records, with_fields(records, unshared=[[1, 0.5], [0.8, 1]]))
    )
    assert found.log10_coherence == plain.log10_coherence
    assert found.log10_coherence_error**2 - plain.log10_coherence_error**2 == pytest.approx(
        1.3 / np.log(10) ** 2, rel=1e-3
    )


def test_the_error_of_a_weak_pair_covers_a_peak_that_its_few_draws_miss(reference_data):
    events = {event.info.name: event for event in read_all(reference_data / "strain-truth" / "catalog.csv")}
    tables = tables_of("default")
    records, gps = summarise([events[name].posterior for name in ("STR017", "STR051")], tables)
    found = compare(records, gps, tables)
    defined = define_pair(records, gps, tables.population, np.random.default_rng(0), draws=4000)
    assert abs(found.log10_phase_factor - defined.log10_phase_factor) < found.log10_coherence_error
    records[:, REVISION] = 0
    assert compare(records, gps, tables).log10_coherence_error < found.log10_coherence_error
