"""`rate`, on stores of made-up pairs, in which log10 of the likelihood ratio is log10_coherence + 5."""

import itertools

import numpy as np
import pytest
from scipy import stats

import lensscan
from harness.samples import made_up_store, random_pairs, set_values
from lensscan.api.tables import rate
from lensscan.cli import main
from lensscan.reporting.wording import rate_sentences
from lensscan.results import rate as rates
from lensscan.results.scan import Scan
from lensscan.statistics.status import Status
from lensscan.store.lock import write_lock
from lensscan.store.reading import ScanStore

EVENTS = 60
QUAD_AND_PAIR = dict.fromkeys([*itertools.combinations((3, 20, 41, 59), 2), (7, 50)], 15.0)


def store_of(path, log10_ratios, *, faint=-np.inf, tile_size=32, **options):
    pairs, above = random_pairs(EVENTS, seed=0), np.triu_indices(EVENTS, 1)
    pairs["log10_coherence"][above], pairs["log10_delay_prior"][above] = faint - 5, 0
    for pair, ratio in log10_ratios.items():
        pairs["log10_coherence"][pair] = ratio - 5
    pairs["status"][above] = np.where(
        pairs["log10_coherence"][above] > -np.inf, Status.COMPUTED, Status.BELOW_FLOOR
    )
    return made_up_store(path, pairs, tile_size=tile_size, **options)


def test_a_quad_and_a_pair_are_two_systems(tmp_path):
    found = rate(store_of(tmp_path / "store", QUAD_AND_PAIR).location)
    for end, level in {"": 0.5, "_lower": 0.05}.items():
        assert found[f"pairs_per_event{end}"] == pytest.approx(stats.gamma.ppf(level, 2.5) / EVENTS, rel=0.01)
    for end, level in {"_upper": 0.95, "_limit": 0.9}.items():  # at which two or fewer are that unlikely
        assert stats.poisson.sf(2, EVENTS * found[f"pairs_per_event{end}"]) == pytest.approx(level, abs=0.003)
    assert found["model_pairs_per_event"] == pytest.approx(1e-5 * EVENTS * (EVENTS - 1) / 2 / EVENTS)
    assert found["events"] == EVENTS and "Jeffreys" in found["prior"]


@pytest.mark.parametrize(("ratios", "excess"), [({}, False), ({(1, 2): 5.0}, False), (QUAD_AND_PAIR, True)])
def test_only_a_significant_excess_is_given_as_an_interval(ratios, excess, tmp_path, capsys):
    store = store_of(tmp_path / "store", ratios)
    assert main(["rate", str(store.location)]) == 0
    printed, found = capsys.readouterr(), rates.infer_rate(Scan(store))
    finding, first, *_ = printed.out.splitlines()
    assert ("90% interval" if excess else "90% limit") in finding
    assert first.split()[0] == ("pairs_per_event_lower" if excess else "pairs_per_event_limit")
    assert ("quote pairs_per_event_limit" in printed.err) != excess
    words = rate_sentences(found)
    assert ("is between" if excess else "is under") in words.split(". ")[0]
    assert ("median" in words) == excess == found.summary["significant_excess"]
    if not ratios:
        shown, likelihood = found.curve
        assert likelihood == pytest.approx(np.exp(-EVENTS * shown), rel=1e-3)
        assert EVENTS * found.summary["pairs_per_event_limit"] == pytest.approx(np.log(10), rel=1e-3)


def test_neither_the_tiles_nor_the_pairs_held_change_the_rate(tmp_path, monkeypatch):
    ratios = QUAD_AND_PAIR | {(7, 8): 14.5, (8, 50): -np.inf, (10, 11): 3.0}
    whole = rates.infer_rate(Scan(store_of(tmp_path / "whole", ratios, faint=-0.5, tile_size=64)))
    monkeypatch.setattr(rates, "MOST_LINKS", 20)
    trimmed = rates.infer_rate(Scan(store_of(tmp_path / "tiled", ratios, faint=-0.5, tile_size=25)))
    for level in (0.05, 0.5, 0.95):
        assert trimmed.posterior.quantile(level) == pytest.approx(whole.posterior.quantile(level), rel=0.02)
    bare = rates.infer_rate(Scan(store_of(tmp_path / "bare", ratios)))
    assert whole.summary["pairs_per_event"] > 1.2 * bare.summary["pairs_per_event"]


def test_events_without_finite_odds_and_noise_triggers_do_not_count(tmp_path, caplog):
    store = store_of(tmp_path / "store", QUAD_AND_PAIR | {(0, 1): np.inf})
    set_values(store, "log10_single_image_coherence", 0, np.nan)
    set_values(store, "p_astro", 50, 0.0)
    set_values(store, "p_astro", 5, np.nan)
    set_values(store, "p_astro", 7, 0.0)
    found = rate(store.location)
    assert found["events"] == pytest.approx(EVENTS - 3) and "leaves out 1 of the events" in caplog.text
    assert found["pairs_per_event"] == pytest.approx(stats.gamma.median(1.5) / (EVENTS - 3), rel=0.01)
    probability = rates.catalog_probabilities(Scan(ScanStore(store.location)))
    given = probability(
        np.array([0, 20, 7, 9]), np.array([1, 3, 50, 12]), np.array([np.inf, 10, 10, -np.inf])
    )
    assert given == pytest.approx([np.nan, 1, 0, 0], abs=1e-5, nan_ok=True)


@pytest.mark.parametrize(
    ("missing", "said"),
    [([], None), ([5], "1 event(s)"), (range(7), "and 2 more"), (range(EVENTS), "No event has a p_astro")],
)
def test_events_that_are_taken_as_real_are_named(missing, said, tmp_path, caplog):
    store = store_of(tmp_path / "store", QUAD_AND_PAIR)
    set_values(store, "p_astro", ..., np.where(np.isin(np.arange(EVENTS), missing), np.nan, 0.5))
    assert rate(store.location)["events"] == (EVENTS + len(missing)) / 2
    for text in (caplog.text, rate_sentences(rates.infer_rate(Scan(store)))):
        assert ("certainly real" in text) == (said is not None)
        assert said is None or said in text
        assert (f"{store.read('name')[5]}." in text) == (missing == [5])


def test_a_large_store_keeps_its_probabilities_for_as_long_as_they_hold(tmp_path, monkeypatch, caplog):
    store = store_of(tmp_path / "store", {(1, 2): 9.0, (1, 3): 9.0})
    monkeypatch.setattr(rates, "MOST_EVENTS_AT_ONCE", EVENTS - 1)
    with write_lock(store.location):
        rate(store.location)
    assert (
        "cannot be kept" in caplog.text
        and rates.catalog_probabilities(Scan(ScanStore(store.location))) is None
    )
    rate(store.location)
    probability = rates.catalog_probabilities(Scan(ScanStore(store.location)))
    assert probability(np.array([1]), np.array([3]), np.array([4.0])) == pytest.approx(0.5, abs=1e-3)
    set_values(store, "p_astro", 2, 0.1)
    assert rates.catalog_probabilities(Scan(ScanStore(store.location))) is None


def test_an_unfinished_scan_has_no_rate(tmp_path):
    store = store_of(tmp_path / "store", QUAD_AND_PAIR, pending=[(0, 1)])
    with pytest.raises(lensscan.InputError, match="pending"):
        rate(store.location)
    assert rates.catalog_probabilities(Scan(store)) is None
