"""format-1.zip holds a store of five simulated events with a background, their files, and a sixth event.

To keep it small, its selection grid repeats 32 binaries.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import lensscan
from harness.faults import fill_disk
from harness.samples import threaded_client
from lensscan.cli import main


@pytest.fixture
def folder(tmp_path):
    zipfile.ZipFile(Path(__file__).with_name("format-1.zip")).extractall(tmp_path)
    return tmp_path


def test_it_opens_and_ranks_as_when_it_was_written(folder, assert_tables_as_written):
    store = folder / "store.zarr"
    assert xarray.open_zarr(store).load().attrs["format_version"] == 1
    assert lensscan.open_scan(store).load()["log10_odds"].shape == (5, 5)
    assert_tables_as_written(store)


def test_its_summaries_still_give_a_source(folder):
    best = lensscan.rank(folder / "store.zarr", top=1).iloc[0]
    samples = lensscan.source(folder / "store.zarr", best.event_1, best.event_2, samples=1000)
    true = pd.read_csv(folder / "truth.csv").set_index("name").loc[best.event_1]
    assert samples.mass_1.quantile(0.005) < true.mass_1 < samples.mass_1.quantile(0.995)


def test_it_grows_without_changing_its_pairs_and_a_stop_loses_nothing(folder, monkeypatch, caplog):
    store, stored = folder / "store.zarr", xarray.open_zarr(folder / "store.zarr").load()
    before = lensscan.rank(store, top=None)
    with threaded_client(workers=1) as client:
        options = {"output": store, "client": client, "progress": False}
        make_room = fill_disk(monkeypatch, lambda path: path == store / "zarr.json")
        with pytest.raises(OSError, match="No space left"):
            lensscan.scan(folder / "six.csv", **options)
        make_room()
        xarray.testing.assert_identical(xarray.open_zarr(store).load(), stored)
        pd.testing.assert_frame_equal(lensscan.rank(store, top=None), before)

        grown = lensscan.scan(folder / "six.csv", **options)
        assert "upgraded to store format 2" in caplog.text
        assert "5 event(s) were fitted for store format 1" in caplog.text
        plain = xarray.open_zarr(store)
        assert set(stored.variables) < set(plain.variables)
        assert set(stored.attrs) < set(plain.attrs)
        for name, pairs in stored.data_vars.items():
            if pairs.dims == ("event_1", "event_2"):
                np.testing.assert_array_equal(plain[name][:5, :5], pairs, err_msg=name)
        assert (grown.attrs["format_version"], len(lensscan.rank(store, top=None))) == (2, 15)

        refitted = lensscan.scan(folder / "six.csv", update=True, **options)
    assert not any("format 1" in notice for notice in refitted.attrs["notices"])
    assert lensscan.rank(store, top=1)["event_1"].item() == before["event_1"][0]


@pytest.mark.parametrize(
    "arguments", [["rank"], ["events"], ["multiplets"], ["background"], ["scan", "six.csv", "-o"]]
)
def test_a_newer_format_is_refused_and_left_alone(folder, arguments, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    root = Path("store.zarr/zarr.json")
    metadata = json.loads(root.read_text())
    metadata["attributes"]["format_version"] += 1000
    root.write_text(json.dumps(metadata))
    assert main([*arguments, "store.zarr"]) == 2
    assert "Upgrade lensscan" in capsys.readouterr().err
    assert json.loads(root.read_text()) == metadata
