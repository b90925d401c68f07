"""release-0.3.0.zip holds a store of five events as that release wrote it, and the folder of one pair.

Two events are the images of tests/strain/small.py, with a joint analysis. Two are from tests/data, and one is
a made-up alert. The store has a catalog size, a background and a dropped event. No sample file is left. To
keep the archive small, the selection grid repeats 32 binaries, and the runs in the pair's folder are thinned.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import lensscan
from harness.samples import threaded_client
from lensscan.store.variables import STORED_PAIR_NAMES

PAIR = "first", "second"
TRUE_COHERENCE = 2.648  # log10 C of that pair under paper-log-uniform, from its strain


@pytest.fixture
def store(tmp_path):
    zipfile.ZipFile(Path(__file__).with_name("release-0.3.0.zip")).extractall(tmp_path)
    return tmp_path / "store.zarr"


def test_it_opens_and_ranks_as_when_it_was_written(store, assert_tables_as_written):
    assert xarray.open_zarr(store).load().attrs["catalog_size"] == 100
    assert_tables_as_written(store)


def test_it_takes_its_dropped_event_back_and_keeps_its_results(store):
    before, joint = xarray.open_zarr(store).load(), lensscan.rank(store, event=PAIR).filter(like="joint")
    with threaded_client(workers=1) as client:
        grown = lensscan.scan([store, store / "dropped"], client=client, progress=False)
    assert grown["event"].values.tolist() == [*before["name"].values, "STR004"]
    for name in STORED_PAIR_NAMES:
        np.testing.assert_array_equal(grown[name][:5, :5], before[name], err_msg=name)
    assert grown["log10_coherence"][:5, 5].notnull().all()
    kept = lensscan.rank(store, event=PAIR)["log10_joint_coherence"]
    assert kept.item() == joint["log10_joint_coherence"].item()


def test_its_joint_analysis_is_weighed_under_another_model(store):
    with threaded_client(workers=1) as client:
        table = lensscan.joint(store, pair=[PAIR], model="paper-log-uniform", client=client, progress=False)
    assert table["log10_joint_coherence"].item() == pytest.approx(TRUE_COHERENCE, abs=0.2)


def test_the_pairs_folder_gives_the_result_that_was_written(store):
    written = json.loads((store.with_name("pair") / "result.json").read_text())
    result = lensscan.joint(store.with_name("pair"), output=store.with_name("again"), progress=False).attrs
    for name in ("log10_coherence", "log10_bayes_factor"):
        assert result[name] == pytest.approx(written[name], abs=0.02)
