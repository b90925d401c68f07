"""Every fault, and every way of growing a store, must end in the values of one undisturbed scan."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.faults import EVENTS, assert_same_store, change_times, fill_disk, first_rows
from harness.samples import write_catalog
from lensscan.pipeline import events as identity
from lensscan.pipeline import pairs as pair_task
from lensscan.store.lock import LockLostError, write_lock
from lensscan.store.reading import ScanStore
from lensscan.store.writing import write_group


def test_growing_in_three_steps_computes_each_pair_once(scan, catalog, whole, four, copy_of, work):
    store = copy_of(four)
    write_group(str(store), "background", {"counts": np.arange(3)}, {"of": 4})
    scan(first_rows(catalog, 5), store)
    grown = scan(catalog, store)
    assert (sorted(work["files"]), work["pairs"]) == (sorted(list(EVENTS)[4:]), 21 - 6)
    assert_same_store(store, whole)
    assert [run["events"] for run in grown.attrs["history"]] == [4, 5, 7]
    assert [window["run"] for window in grown.attrs["windows"]] == ["O3b", "O4a"]
    assert ScanStore(store).read_group("background")["counts"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("chunk", ["/gps/c", "live_time/0", "log10_overlap/c/0/1"])
def test_a_disk_that_fills_while_growing_loses_nothing(
    scan, catalog, whole, four, copy_of, work, monkeypatch, caplog, chunk
):
    store = copy_of(four)
    make_room = fill_disk(monkeypatch, lambda path: chunk in str(path))
    with pytest.raises(OSError, match="No space left"):
        scan(catalog, store)
    assert "no room left" in caplog.text
    make_room()
    if chunk.startswith("log10_overlap"):
        lensscan.rank(store)
        assert "of 21 pairs" in caplog.text
    else:
        pd.testing.assert_frame_equal(lensscan.rank(store, top=None), lensscan.rank(four, top=None))
    scan(catalog, store)
    assert len(work["files"]) == 3
    assert_same_store(store, whole)
    assert not {"fits", "locks"} & {path.name for path in store.iterdir()}


def test_fits_survive_a_stop_unless_their_page_is_damaged(scan, catalog, whole, tmp_path, work, monkeypatch):
    store = tmp_path / "store"
    make_room = fill_disk(monkeypatch, lambda path: "summary" in path.parts)
    with pytest.raises(OSError, match="No space left"):
        scan(catalog, store)
    make_room()
    page = next((store / "fits").iterdir())
    page.write_bytes(page.read_bytes()[:-4])
    scan(catalog, store)
    assert len(work["files"]) == 7 + 1
    assert_same_store(store, whole)


@pytest.mark.parametrize(
    ("chunks", "fits"),
    [
        (["summary/c/1/0", "log10_alpha/c", "selection/O4/ln_rms_snr/c/0/0", "event_1/c/0"], 3),
        (["gps/c/0", "input_key/c/0", "name/c/0", "tiles/receipt/c/0/1/0"], 7),
    ],
)
def test_damage_outside_the_pairs_is_mended(scan, catalog, whole, copy_of, work, chunks, fits):
    store = copy_of(whole)
    for index, chunk in enumerate(chunks):
        file = next(path for path in change_times(store) if str(path).startswith(f"{store}/{chunk}"))
        file.write_bytes(file.read_bytes()[:-1]) if index % 2 else file.unlink()
    scan(catalog, store)
    assert len(work["files"]) == fits
    assert_same_store(store, whole)
    ScanStore(store).read_group("selection/O4")


def test_a_smaller_catalog_or_other_statistics_are_refused(scan, catalog, whole, copy_of, monkeypatch):
    store = copy_of(whole)
    before = change_times(store)
    with pytest.raises(lensscan.InputError, match=r"earliest.*no longer listed, and 2 more.*list the old"):
        scan(first_rows(catalog, 4), store)
    compare = pair_task._compute

    def drifted(*arguments, **options):
        values = compare(*arguments, **options)
        coherence = values["log10_coherence"].copy()
        coherence[coherence == np.nanmax(coherence)] += 0.05  # one pair alone
        return values | {"log10_coherence": coherence}

    monkeypatch.setattr(pair_task, "_compute", drifted)
    with pytest.raises(lensscan.InputError, match="does not reproduce the pairs"):
        scan(catalog, store)
    monkeypatch.setattr("lensscan.pipeline.settings.STATISTICS_VERSION", -1)
    with pytest.raises(lensscan.InputError, match="another statistics version"):
        scan(catalog, store)
    assert change_times(store) == before


def test_a_later_release_grows_the_store_and_drops_a_second_copy(
    scan, catalog, whole, four, copy_of, tmp_path
):
    store = copy_of(four)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["lensscan_version"] = "0.0.1"
    del root["attributes"]["model"]["prior_odds"]  # as if it were a new setting
    (store / "zarr.json").write_text(json.dumps(root))
    again = pd.read_csv(catalog / "catalog.csv")[:1].drop(columns="name").assign(file="again.csv")
    again.to_csv(tmp_path / "more.csv", index=False)
    shutil.copy(catalog / "b.csv", tmp_path / "again.csv")
    grown = scan([catalog, tmp_path / "more.csv"], store)
    assert [Path(event["file"]).name for event in grown.attrs["duplicates"]] == ["again.csv"]
    assert_same_store(store, whole)
    before = change_times(store)
    scan([catalog, tmp_path / "more.csv"], store)
    assert change_times(store) == before


def test_a_file_changed_in_place_is_noticed_whatever_its_size_and_date(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "_SETTLED", 0)
    catalog = write_catalog(tmp_path / "catalog", {name: EVENTS[name] for name in "bc"})
    scan(catalog, tmp_path / "store")
    with monkeypatch.context() as patch:
        patch.setattr(identity, "file_checksum", pytest.fail)
        scan(catalog, tmp_path / "store")
    file = catalog / "c.csv"
    before = file.stat()
    file.write_text(file.read_text().replace("1", "2"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(lensscan.InputError, match=r"c\.csv has changed"):
        scan(catalog, tmp_path / "store")


def test_a_second_writer_is_refused_and_an_ousted_one_cannot_write(scan, catalog, four, copy_of, monkeypatch):
    store = copy_of(four)
    with write_lock(str(store)), pytest.raises(lensscan.InputError, match=f"process {os.getpid()}"):
        scan(catalog, store)

    compute = pair_task._compute
    monkeypatch.setattr(
        pair_task,
        "_compute",
        lambda *given, **named: (
            shutil.rmtree(store / "locks", ignore_errors=True) or compute(*given, **named)
        ),
    )
    before = change_times(store / "status/c")
    with pytest.raises(LockLostError):
        scan(catalog, store)
    assert change_times(store / "status/c") == before


def test_samples_in_memory_and_stated_windows_reach_the_store(scan, catalog, tmp_path, caplog):
    rows = pd.read_csv(catalog / "catalog.csv", index_col="name")
    frames = {
        name: pd.read_csv(catalog / f"{name}.csv").assign(geocent_time=rows["gps"][name]) for name in "bc"
    }
    held = scan(frames, tmp_path / "held")
    assert held["name"].values.tolist() == ["b", "c"]
    assert np.isfinite(held["log10_coherence"][0, 1])

    start, end = rows["gps"]["b"] - 1e6, rows["gps"]["c"] + 1e6
    stated = rows.loc[["b", "c"]].assign(window_start=start, window_end=end, network="O4")
    stated.to_csv(catalog / "stated.csv")
    assert scan(catalog / "stated.csv", tmp_path / "stated")["live_time"] == end - start
    rows.loc[["b", "c", "d"]].to_csv(catalog / "unstated.csv")
    assert scan(catalog / "unstated.csv", tmp_path / "stated")["live_time"] > end - start
    assert "the known runs replace them" in caplog.text
