import itertools

import numpy as np
import pandas as pd
import pytest

from harness.analytic import compare_all
from harness.events import read_all, tables_of
from harness.references import CANDIDATE_COHERENCE, CANDIDATE_GPS
from harness.truth import precessing_figures, scan_against_truth, strain_figures
from lensscan.statistics.status import Status
from lensscan.statistics.summary import summarise_event


def scan(events, model):
    summaries = [summarise_event(event.posterior, tables_of(model)) for event in events]
    return summaries, compare_all(np.array([summary.record for summary in summaries]), tables_of(model))


@pytest.fixture(scope="module")
def exact_events(reference_data):
    return read_all(reference_data / "exact" / "catalog.csv")


@pytest.mark.parametrize(
    ("model", "column", "limits"),
    [("paper-log-uniform", "log_uniform", (0.04, 0.12)), ("paper-model-a", "model_a", (0.05, 0.2))],
)
def test_exact_answers(reference_data, exact_events, model, column, limits):
    summaries, values = scan(exact_events, model)
    truth = pd.read_csv(reference_data / "exact" / "truth_pairs.csv")
    indices = {event.info.name: index for index, event in enumerate(exact_events)}
    pairs = truth.event_1.map(indices), truth.event_2.map(indices)
    exact = truth[f"log10_coherence_{column}"].to_numpy()
    loud, fair = exact > 2.5, exact > 1
    for found, expected in [(values.log10_coherence, exact), (values.log10_overlap, truth.log10_overlap)]:
        assert np.all(np.percentile(np.abs(found[pairs][loud] - expected[loud]), [50, 90]) <= limits)
    assert np.all(values.status[pairs][fair] == Status.COMPUTED)

    pulls = (
        np.abs(values.log10_coherence[pairs][fair] - exact[fair]) / values.log10_coherence_error[pairs][fair]
    )
    assert 0.55 <= np.mean(pulls <= 1) <= 0.85
    assert np.mean(pulls <= 3) >= 0.97

    alone = pd.read_csv(reference_data / "exact" / "truth_events.csv")[
        f"log10_single_image_coherence_{column}"
    ]
    assert np.median(np.abs([summary.log10_single_image_coherence for summary in summaries] - alone)) <= 0.05


@pytest.mark.parametrize(("folder", "worst_rank"), [("2-ogc", 2), ("pycbc-gwtc-1", 1)])
def test_the_published_candidate_stands_out(reference_data, folder, worst_rank):
    events = read_all(reference_data / folder)
    values = scan(events, "paper-log-uniform")[1]
    coherence = np.triu(values.log10_coherence - values.log10_phase_factor, 1)
    times = np.array([event.info.gps for event in events])
    first, second = sorted(np.abs(times - gps).argmin() for gps in CANDIDATE_GPS)
    assert coherence[first, second] == pytest.approx(CANDIDATE_COHERENCE[folder], abs=0.3)
    assert np.sum(coherence >= coherence[first, second]) <= worst_rank


def test_answers_from_the_strain(reference_data):
    pairs = scan_against_truth(reference_data / "strain-truth", "paper-log-uniform")
    figures = strain_figures(pairs)
    assert figures.median_error <= 0.07 and figures.ninetieth_error <= 0.2
    assert abs(figures.marginal_excess) <= 0.1
    assert 0.55 <= figures.within_one <= 0.85 and figures.within_three >= 0.95
    assert figures.morse_agreement >= 0.85


def test_answers_from_precessing_strain(reference_data):
    pairs = scan_against_truth(reference_data / "precessing", "paper-log-uniform")
    figures = precessing_figures(pairs)
    assert figures["median_error"] <= 0.3 and figures["ninetieth_error"] <= 1.0
    assert (
        figures["lensed_excess"] > -0.38
    )  # it is -0.41 if the in-plane spins and the modes' trend are left out
    assert 0.5 <= figures["within_one"] <= 0.9 and figures["within_three"] >= 0.9
    # The phases of this pair differ by an eighth of a turn, which no image types give.
    assert pairs.set_index(["event_1", "event_2"]).scan_log10_phase_factor["PRE013", "PRE014"] < -1.3


def test_an_event_with_strong_higher_modes_is_flagged(reference_data):
    """PRE015 has a mass ratio of 0.22 and is edge-on. PRE007 is weak, with nearly equal masses."""
    events = {event.info.name: event for event in read_all(reference_data / "precessing" / "catalog.csv")}
    summaries = scan([events["PRE015"], events["PRE007"]], "paper-log-uniform")[0]
    assert ["needs_joint" in summary.flags for summary in summaries] == [True, False]


def test_precessing_images_give_their_morse_difference(reference_data):
    """The second image was multiplied by -i."""
    values = scan(read_all(reference_data / "paper-example" / "catalog.csv"), "paper-log-uniform")[1]
    assert values.morse_difference[0, 1] == 3


def test_real_events_match_their_copies_and_the_published_candidate_by_phase(reference_data):
    """Each event has two analyses, with different waveforms and reference frequencies."""
    events = read_all(reference_data / "gwtc-1-phases" / "catalog.csv")
    summaries, values = scan(events, "paper-log-uniform")
    assert not any("phase_unusable" in summary.flags for summary in summaries)
    names = [event.info.name.split("_")[0] for event in events]
    found = {}
    for first, second in itertools.combinations(range(len(events)), 2):
        if names[first] == names[second] or {names[first], names[second]} == {"GW170104", "GW170814"}:
            found.setdefault((names[first], names[second]), []).append(values.morse_difference[first, second])
            assert values.log10_phase_factor[first, second] > 0
    assert found.pop(("GW170104", "GW170814")) == [2] * 4
    assert list(found.values()) == [[0]] * 6
