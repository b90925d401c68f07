"""An update loses nothing that the user did not take off the list, and keeps no value that is outdated."""

import json
import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.edits import Session
from harness.faults import EVENTS, assert_same_store
from harness.samples import DAY, O4_TIME, gaussian_samples, write_catalog
from harness.services import s3_bucket
from lensscan.cli import main
from lensscan.model_files.loading import load_model
from lensscan.pipeline import watch
from lensscan.pipeline.scanner import open_scanner
from lensscan.pipeline.settings import ScanSettings
from lensscan.progress import Display
from lensscan.results import rate
from lensscan.results.scan import Scan
from lensscan.store import background
from lensscan.store.lock import write_lock
from lensscan.store.reading import ScanStore, stored_windows
from lensscan.store.storage import Files
from lensscan.store.writing import write_group

WINDOW = {"window_start": O4_TIME, "window_end": O4_TIME + 200 * DAY, "network": "O4"}


@pytest.fixture(scope="module")
def original(scan, tmp_path_factory):
    folder = write_catalog(tmp_path_factory.mktemp("updates") / "files", {at: EVENTS[at] for at in "bcd"})
    scan(folder, folder.parent / "store")
    return folder.parent


@pytest.fixture
def folder(original, tmp_path):
    return Path(shutil.copytree(original / "files", tmp_path / "files"))


@pytest.fixture
def store(original, tmp_path):
    return Path(shutil.copytree(original / "store", tmp_path / "store"))


def column(store, name="name"):
    return ScanStore(store).read(name).tolist()


def edit_manifest(folder, change):
    change(pd.read_csv(folder / "catalog.csv")).to_csv(folder / "catalog.csv", index=False)


def timed_samples(day):
    return gaussian_samples(day, size=200).assign(geocent_time=O4_TIME + day * DAY)


@pytest.fixture
def watching(client, monkeypatch):
    """Yield a function that returns the store after a watch's next scan, or fails after ten minutes."""
    monkeypatch.setattr(watch, "SETTLED", 0.05)
    monkeypatch.setattr(watch, "POLL", 0.02)

    @contextmanager
    def watching(sources, store, **options):
        settings = ScanSettings(model=load_model("default"), **options)
        timer = threading.Timer(600, monkeypatch.setattr, (watch, "POLL", None))
        with (
            write_lock(str(store)) as lock,
            open_scanner(client, lock, "default", Display(visible=False)) as scanner,
        ):
            outcomes = watch.watch_sources(scanner, sources, settings)
            timer.start()
            try:
                yield lambda: next(outcomes).store
            finally:
                timer.cancel()
                outcomes.close()

    return watching


def test_a_mistyped_table_drops_nothing_from_a_watch(scan, watching, tmp_path, caplog):
    a, b, store = tmp_path / "a", tmp_path / "b", tmp_path / "store"
    for day, folder in enumerate((a, b), 1):
        folder.mkdir()
        timed_samples(day).to_csv(folder / f"{day}.csv", index=False)
    scan([a, b], store)
    (b / "events.csv").write_text("name,gps,p_astro\nx,soon,0.5\n")
    with watching([a, b], store, update=True) as next_store:
        assert next_store().n_events == 2
        assert "'soon'" in caplog.text
        timed_samples(3).to_csv(a / "3.csv", index=False)
        assert next_store().n_events == 3
        (b / "events.csv").write_text(f"name,gps,p_astro\nx,{O4_TIME + DAY},0.5\n")
        np.testing.assert_array_equal(next_store().read("p_astro"), [0.5, np.nan, np.nan])


def test_a_cut_file_keeps_its_event_and_a_dropped_one_can_be_taken_back(
    scan, original, folder, store, caplog
):
    content = (folder / "c.csv").read_text()
    (folder / "c.csv").write_text(content[: content.index("\n", 9000) + 30])
    assert scan(folder, store, skip_bad=True)["name"].values.tolist() == ["b", "c", "d"]
    edit_manifest(folder, lambda rows: rows[:2])
    scan(folder, store, update=True, skip_bad=True)
    assert (column(store), column(store / "dropped")) == (["b", "c"], ["d"])
    assert "Kept c as stored" in caplog.text
    assert ScanStore(store).attributes["history"][-1]["dropped"] == [
        "Dropped d, which the catalog no longer lists."
    ]
    shutil.rmtree(folder)
    back, before = scan([store, store / "dropped"], None), lensscan.open_scan(original / "store")
    np.testing.assert_array_equal(back["log10_odds"], before["log10_odds"])


def test_each_merger_that_is_written_to_one_file_name_stays(watching, tmp_path):
    (folder := tmp_path / "landing").mkdir()
    with watching([folder], tmp_path / "store") as next_store:
        for day in (1, 2):
            timed_samples(day).to_parquet(folder / "result.parquet")
            assert next_store().n_events == day
        timed_samples(2)[:150].to_parquet(folder / "result.parquet")
        assert next_store().read("effective_samples").tolist() == pytest.approx([200, 150])


@pytest.mark.parametrize("update", [False, True])
def test_a_stored_name_for_another_merger_is_refused(scan, store, tmp_path, update):
    other = write_catalog(tmp_path / "other", {"b": EVENTS["b"] | {"day": 79.0, "ra": 2.0}})
    before = (store / "zarr.json").read_bytes()
    with pytest.raises(lensscan.InputError, match="Give each event its own name") as refusal:
        scan([store, other], None, update=update)
    assert "--update" not in str(refusal.value)
    assert (store / "zarr.json").read_bytes() == before


@pytest.mark.parametrize("key", [background.catalog_key, background.key_of_inputs])
def test_stored_results_outlast_a_renaming_but_not_other_samples(
    scan, folder, store, key, caplog, monkeypatch
):
    monkeypatch.setattr(rate, "MOST_EVENTS_AT_ONCE", 0)
    write_group(str(store), "background", {"share": np.zeros(1)}, {"catalog_key": key(ScanStore(store))})
    lensscan.rate(store)
    (folder / "c.csv").rename(folder / "moved.csv")
    edit_manifest(folder, lambda rows: rows.replace({"b": "renamed", "c.csv": "moved.csv"}))
    scan(folder, store, update=True)
    assert column(store) == ["renamed", "c", "d"]
    assert "background" in ScanStore(store).nodes
    assert rate.catalog_probabilities(Scan(ScanStore(store))) is not None
    assert "outdated" not in caplog.text
    if key is background.catalog_key:
        edit_manifest(folder, lambda rows: rows.assign(distance_prior=["euclidean"] * 2 + ["source-frame"]))
        scan(folder, store, update=True)
        caplog.clear()
        assert {"false_alarm_probability", "catalog_probability"}.isdisjoint(lensscan.rank(store))
        assert "background is outdated" in caplog.text and "catalog_probability is outdated" in caplog.text
        lensscan.report(store, output=folder / "report.html", top=1, progress=False)
        assert "The stored background is outdated" in (folder / "report.html").read_text()


def test_a_renaming_that_was_first_refused_replaces_nothing(scan, folder, store, work):
    edit_manifest(folder, lambda rows: rows.replace({"b": "renamed"}))
    with pytest.raises(lensscan.InputError, match="--update"):
        scan(folder, store, skip_bad=True)
    work.update(files=[], pairs=0)
    scan(folder, store, update=True)
    assert column(store) == ["renamed", "c", "d"]
    assert work == {"files": [], "pairs": 0} and not (store / "dropped").exists()


def test_no_revision_in_s3_takes_an_earlier_ones_tiles(scan, folder, store, tmp_path, caplog):
    pytest.importorskip("moto.server")
    import s3fs

    gaussian_samples(99, size=400).to_csv(folder / "c.csv", index=False)
    scan(folder, tmp_path / "fresh")
    with s3_bucket() as bucket:
        remote = f"{bucket}/scan.zarr"
        # As an earlier release left it: the first scan's pairs under other events, and no word of that.
        stale = Path(shutil.copytree(tmp_path / "fresh", tmp_path / "stale"))
        shutil.copytree(store / "log10_coherence", stale / "log10_coherence", dirs_exist_ok=True)
        root = json.loads((stale / "zarr.json").read_text())
        del root["attributes"]["chunks_cleared"]
        (stale / "zarr.json").write_text(json.dumps(root))
        s3fs.S3FileSystem().put(str(stale), remote, recursive=True)
        lensscan.rank(remote)
        assert "could keep an earlier scan's pairs" in caplog.text
        scan(remote, None)
        assert_same_store(remote, tmp_path / "fresh")
        assert Files(remote).names("status") == ["0.0", "zarr.json"]

        scan(store.parent / "store", remote, overwrite=True)  # the third revision, with the first's names
        assert_same_store(remote, store)


def test_an_event_table_that_matches_by_time_is_noticed(scan, folder, store, tmp_path, work):
    table = tmp_path / "gwosc.csv"
    for p_astro in (0.25, 0.5):
        table.write_text(f"commonName,GPS,p_astro\nGW_other,{O4_TIME + 30 * DAY + 0.1},{p_astro}\n")
        with pytest.raises(lensscan.InputError, match=r"c\.csv has another p_astro.*--update"):
            scan([folder, table], store)
        np.testing.assert_array_equal(
            scan([folder, table], store, update=True)["p_astro"], [np.nan, p_astro, np.nan]
        )
    table.write_text("")  # no longer known for a table, it is a bad sample file
    assert scan([folder, table], store, update=True, skip_bad=True)["p_astro"][1] == 0.5
    assert work == {"files": [], "pairs": 0}


def test_windows_that_are_edited_or_deleted_are_noticed(scan, watching, original, folder, store):
    (run,) = stored_windows(ScanStore(store))
    edit_manifest(folder, lambda rows: rows.assign(**WINDOW))
    with watching([folder], store) as next_store:
        assert next_store().scalars["live_time"] == 200 * DAY
        edit_manifest(folder, lambda rows: rows.assign(window_start=run.start, window_end=run.end))
        assert stored_windows(next_store()) == (run._replace(network="O4"),)
    edit_manifest(folder, lambda rows: rows.drop(columns=list(WINDOW)))
    assert scan(folder, store)["log10_odds"].equals(lensscan.open_scan(original / "store")["log10_odds"])


def test_a_folder_that_states_a_prior_is_noticed(scan, tmp_path):
    (folder := tmp_path / "samples").mkdir()
    samples = timed_samples(1).rename(columns={"luminosity_distance": "d_luminosity"})
    spins = np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(samples)))
    samples.drop(columns="chi_eff").assign(s1z=spins[0], s2z=spins[1], vphi=0.0, lnl=0.0).to_feather(
        folder / "one.feather"
    )
    assert scan(folder, tmp_path / "store")["spin_prior"].values[0] == "flat-chi-eff"
    folder = folder.rename(tmp_path / "LVCPrior")
    with pytest.raises(lensscan.InputError, match="has another folder name"):
        scan(folder, tmp_path / "store")
    assert scan(folder, tmp_path / "store", update=True)["spin_prior"].values[0] != "flat-chi-eff"
    scan(folder, tmp_path / "fresh")
    assert_same_store(tmp_path / "store", tmp_path / "fresh")


def test_a_listed_stores_events_get_the_network_of_the_store_that_they_join(
    scan, folder, store, tmp_path, caplog
):
    theirs = write_catalog(tmp_path / "theirs", {"early": EVENTS["in_the_run_before"]})
    scan(theirs, tmp_path / "theirs.zarr", network="O5")
    merged, fresh = scan([store, tmp_path / "theirs.zarr"], None), scan([folder, theirs], tmp_path / "fresh")
    assert "theirs.zarr has another network" in caplog.text
    assert [window["network"] for window in merged.attrs["windows"]] == ["O3", "O4a"]
    np.testing.assert_allclose(merged["log10_bayes_factor"], fresh["log10_bayes_factor"], atol=0.03)


def test_a_run_becomes_a_store_of_its_own(scan, whole, catalog, tmp_path, work, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(lensscan.InputError, match="Use one of: O3b, O4a"):
        scan(whole, None, run="O2")
    work.update(files=[], pairs=0)
    scan(whole, None, run="O4")
    assert work == {"files": [], "pairs": 0}
    pd.read_csv(catalog / "catalog.csv")[:6].to_csv(catalog / "o4.csv", index=False)
    scan(catalog / "o4.csv", tmp_path / "fresh")
    assert_same_store(tmp_path / "whole.O4.zarr", tmp_path / "fresh")


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["rank", "--top", "1e30"], 0),
        (["background", "--pairs", "1e13"], 2),
        (["background", "--workers", "1e9"], 2),
    ],
)
def test_an_absurd_count_works_or_gets_a_message(store, arguments, status, capsys):
    assert main([*arguments, str(store)]) == status
    assert ("give a whole number from" in capsys.readouterr().err) == bool(status)


def test_random_edits_on_a_disk(client, tmp_path):
    session = Session(client, tmp_path, tmp_path / "scan.zarr", seed=1)
    for _ in range(6):
        session.step()


def test_random_edits_in_s3(client, tmp_path):
    pytest.importorskip("moto.server")
    with s3_bucket() as bucket:
        session = Session(client, tmp_path, f"{bucket}/scan.zarr", seed=2)
        for _ in range(2):
            session.step()
