"""Every command states one coherence ratio for the same events."""

import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.samples import threaded_client, write_catalog
from lensscan.model_files.loading import BUILTIN_MODELS
from lensscan.reporting.live.answers import Answers
from lensscan.reporting.wording import fixed
from lensscan.results.candidate import Candidate
from lensscan.results.dataset import opened
from lensscan.statistics.groups import joint_evidence, single_evidence

DATA = Path(__file__).parents[1] / "data" / "strain-truth"
PAIR = ["STR005", "STR008"]  # The phase gives it 0.8 dex, and the correlation of masses and sky 0.2.
QUAD = {f"image_{day}": {"day": day, "distance": 2000.0 + 40 * day} for day in (1, 2, 4, 9)}


@pytest.fixture(scope="module")
def client():
    with threaded_client(workers=1) as client:
        yield client


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("candidate") / "store"
    lensscan.scan(DATA / "catalog.csv", output=path, tile_size=4, client=client, progress=False)
    return path


def test_source_plot_and_the_page_state_the_coherence_of_rank(store):
    ranked = lensscan.rank(store, event=PAIR).iloc[0]
    assert ranked["log10_phase_factor"] > 0.5
    summary, text = lensscan.source(store, *PAIR, samples=1000).attrs, fixed(ranked["log10_coherence"])
    for name in ("log10_coherence", "log10_coherence_error", "morse_difference", "morse_probability"):
        assert summary[name] == ranked[name]
    assert summary["notices"] == []
    assert lensscan.plot(store, "posteriors", *PAIR).legends[0].get_texts()[-1].get_text().endswith(text)
    assert f"C&nbsp;=&nbsp;{text}" in Answers(str(store)).to("pair", {"event": PAIR})["html"]


def test_one_event_has_the_coherence_of_events(store):
    listed = lensscan.events(store)["log10_single_image_coherence"]
    assert Candidate(opened(store), [3]).coherence.log10 == listed[3]


def test_the_evidence_of_groups_agrees_with_the_kernel_on_the_lensed_pairs(store):
    scan, truth = opened(store), pd.read_csv(DATA / "truth_pairs.csv").query("lensed")
    for names in truth[["event_1", "event_2"]].to_numpy():
        indices = scan.find_events(names)
        records, stored = scan.records(indices), Candidate(scan, indices).coherence
        (log10, error), _, morse = joint_evidence(records, scan.gps[indices], scan.model, phase=True)
        found = log10 - sum(single_evidence(record).log10 for record in records)
        assert found == pytest.approx(stored.log10, abs=math.hypot(error, stored.log10_error))
        assert morse[stored.morse_differences] == pytest.approx(stored.morse_probability, abs=0.1)


def test_every_pair_with_a_coherence_under_one_gets_a_warning(store):
    scan, pairs = opened(store), lensscan.rank(store, top=None)
    candidates = [Candidate(scan, scan.find_events(names)) for names in pairs.iloc[:, :2].to_numpy()]
    warned = np.array([candidate.warning is not None for candidate in candidates])
    assert warned[pairs["log10_coherence"] < 0].all()
    assert not warned[pairs["log10_coherence"] > 3].any()


def test_a_pair_that_only_the_phase_rules_out_gets_a_warning(store, caplog):
    names = ["STR000", "STR009"]
    ranked = lensscan.rank(store, event=names).iloc[0]
    assert ranked["log10_phase_factor"] < ranked["log10_coherence"] < 0
    warning = f"agree poorly (log10 C is {ranked['log10_coherence']:.2f}"
    assert warning in lensscan.source(store, *names, samples=1000).attrs["notices"][0]
    caplog.clear()
    lensscan.plot(store, "posteriors", *names)
    assert warning in caplog.text


def test_a_pending_pair_gets_the_value_that_the_scan_will_store(store, tmp_path):
    indices, copy = opened(store).find_events(PAIR), shutil.copytree(store, tmp_path / "store")
    shutil.rmtree(copy / "tiles/receipt/c")
    assert Candidate(opened(copy), indices).coherence == Candidate(opened(store), indices).coherence


@pytest.mark.parametrize("model", [name for name in BUILTIN_MODELS if name not in ("bns", "nsbh")])
def test_three_and_four_events_are_plotted_under_every_model_of_black_holes(model, client, tmp_path):
    options = {"output": tmp_path / "store", "model": model, "client": client, "progress": False}
    dataset = lensscan.scan(write_catalog(tmp_path / "in", QUAD), **options)
    for images in (3, 4):
        legend = lensscan.plot(dataset, "posteriors", *list(QUAD)[:images]).legends[0]
        assert float(legend.get_texts()[images].get_text().rpartition("C = ")[2]) > images
