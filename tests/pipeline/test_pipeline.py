import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lensscan
from harness.faults import change_times
from harness.samples import SEVEN_EVENTS, gaussian_samples, threaded_client, write_catalog
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.population.definition import Model
from lensscan.model.selection.grid import SelectionGrid
from lensscan.model_files.loading import load_model
from lensscan.store.reading import ScanStore


@pytest.fixture(scope="module")
def scan():
    with threaded_client(workers=2) as client:
        yield lambda catalog, output, **options: lensscan.scan(
            catalog, output=output, client=client, progress=False, **options
        )


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    return write_catalog(tmp_path_factory.mktemp("seven") / "catalog", SEVEN_EVENTS)


@pytest.fixture(scope="module")
def seven(scan, catalog):
    """Seven events in tiles of three, on two workers."""
    return scan(catalog, catalog.parent / "store", tile_size=3)


@pytest.fixture
def copy(seven, tmp_path):
    return Path(shutil.copytree(seven.encoding["source"], tmp_path / "copy"))


def assert_same_pairs(first, second):
    pd.testing.assert_frame_equal(
        lensscan.rank(first, top=None), lensscan.rank(second, top=None), check_exact=True
    )


def test_one_worker_and_one_tile_give_identical_values_from_an_unguarded_script(seven, catalog, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import lensscan\n"
        "print('started')\n"
        f"lensscan.scan({str(catalog)!r}, workers=1, dashboard='off', progress=False)\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stdout) == (0, "started\n"), done.stderr
    assert "distributed" not in done.stderr
    assert_same_pairs(seven, tmp_path / "catalog.zarr")
    pd.testing.assert_frame_equal(
        lensscan.events(seven), lensscan.events(tmp_path / "catalog.zarr"), check_exact=True
    )


def test_the_order_of_events_changes_no_value(scan, seven, catalog, tmp_path):
    manifest = pd.read_csv(catalog / "catalog.csv")[::-1]
    manifest.assign(file=[catalog / file for file in manifest["file"]]).to_csv(
        tmp_path / "a.csv", index=False
    )
    backwards = scan(tmp_path / "a.csv", tmp_path / "store", tile_size=5)
    assert backwards["name"].values.tolist() == list(SEVEN_EVENTS)[::-1]
    tables = [
        lensscan.rank(each, top=None).set_index(["event_1", "event_2"]).sort_index()
        for each in (seven, backwards)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_hard_cases_have_a_status_and_no_stray_nan(seven):
    pairs = lensscan.rank(seven, top=None).set_index(["event_1", "event_2"])
    assert len(pairs) == 21
    assert pairs.loc[("twin_a", "twin_b"), ["status", "delay_days"]].tolist() == ["computed", 7]
    assert pairs.loc[("twin_a", "twin_b"), "log10_coherence"] > 2
    assert pairs.loc[("twin_a", "far"), ["status", "log10_odds"]].tolist() == ["below_floor", -np.inf]
    assert pairs.loc[("twin_a", "no_spin"), "status"] == "computed"
    assert pairs.loc[("stars", "stars_too"), "status"] == "outside_model"
    assert pairs.loc[("stars", "stars_too"), "log10_overlap"] > 2
    outside = pairs["status"] == "outside_model"
    assert all("stars" in first + second for first, second in pairs.index[outside])
    morse = ["morse_difference", "morse_probability"]  # these events have no phases
    empty = [*morse, *pairs.filter(like="log10_joint_")]  # nor has any pair had a joint analysis
    empty.append("catalog_probability")  # and seven events are too few for that
    assert pairs[empty].isna().all(axis=None)
    assert not pairs[~outside].drop(columns=empty).isna().any(axis=None)
    assert not pairs[["log10_sky_overlap", "log10_overlap", "log10_time_delay_factor"]].isna().any(axis=None)

    events = lensscan.events(seven).set_index("name")
    assert "spin" in events.loc["no_spin", "flags"]
    assert events.loc["stars", "flags"] != events.loc["twin_a", "flags"]
    assert np.isfinite(events.drop(["stars", "stars_too"])["log10_single_image_bayes_factor"]).all()


def test_the_store_holds_what_later_commands_need(seven, catalog):
    store = ScanStore(seven.encoding["source"])
    assert Model.model_validate(seven.attrs["model"]) == load_model("default")
    assert seven.attrs["lensscan_version"] == lensscan.__version__
    assert (
        seven["checksum"].sel(event="far") == hashlib.sha256((catalog / "far.csv").read_bytes()).hexdigest()
    )
    assert SelectionGrid.from_arrays(store.read_group("selection/O4")).network.name == "O4"
    week = DelayDistribution.from_arrays(store.read_group("delays")).log10_density(7 * 86_400.0)
    assert seven["log10_delay_prior"].sel(event_1="twin_b", event_2="twin_a") == pytest.approx(
        week, abs=2**-13
    )


def test_a_second_run_writes_only_what_is_lost(scan, seven, catalog, copy):
    before = change_times(copy)
    scan(catalog, copy)
    assert change_times(copy) == before

    (copy / "status/c/0/1").unlink()
    (copy / "log10_overlap/c/1/2").write_bytes(b"cut short")
    scan(catalog, copy)
    rewritten = {path.parts[-2:] for path, time in change_times(copy).items() if time != before[path]}
    assert rewritten == {("0", "1"), ("1", "2"), ("1", "0"), ("2", "0")}  # two tiles and their markers
    assert_same_pairs(seven, copy)


def test_another_scan_needs_overwrite(scan, catalog, copy, tmp_path):
    changed = Path(shutil.copytree(catalog, tmp_path / "changed"))
    gaussian_samples(99).to_csv(changed / "near.csv", index=False)
    before = change_times(copy)
    with pytest.raises(lensscan.InputError, match=r"near\.csv has changed.*--overwrite"):
        scan(changed, copy)
    with pytest.raises(lensscan.InputError, match="another model"):
        scan(catalog, copy, model="paper-model-a")
    with pytest.raises(lensscan.InputError, match="another network"):
        scan(catalog, copy, network="O3")
    assert change_times(copy) == before
    assert scan(changed, copy, overwrite=True).attrs["tile_size"] == 128


def test_what_is_not_a_store_is_never_overwritten(scan, catalog, tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    for output in (tmp_path, tmp_path / "thesis.tex", tmp_path / "thesis.tex" / "store"):
        with pytest.raises(lensscan.InputError, match="Choose another"):
            scan(catalog, output, overwrite=True)
    assert (tmp_path / "thesis.tex").read_text() == "precious"


def test_bad_files_are_listed_together_and_recorded_when_skipped(scan, seven, catalog, tmp_path):
    broken, output = Path(shutil.copytree(catalog, tmp_path / "broken")), tmp_path / "store"
    (broken / "far.csv").write_text("")
    (broken / "near.csv").unlink()
    both = r"(?s)2 files cannot be used.*far\.csv.*near\.csv.*--skip-bad"
    with pytest.raises(lensscan.InputError, match=both):
        scan(broken, output)
    assert not output.exists()

    kept = scan(broken, output, skip_bad=True)
    assert [Path(event["file"]).name for event in kept.attrs["skipped"]] == ["far.csv", "near.csv"]
    names = kept["name"].values.tolist()
    np.testing.assert_array_equal(kept["log10_coherence"], seven["log10_coherence"].loc[names, names])
    with pytest.raises(lensscan.InputError, match=both):
        scan(broken, output)


def test_a_single_event_is_scanned_alone(scan, tmp_path):
    alone = scan(write_catalog(tmp_path / "one", {"alone": {"day": 1.0}}), tmp_path / "store")
    assert lensscan.rank(alone).empty
    assert lensscan.rank(alone, top=None).empty
    assert np.isfinite(lensscan.events(alone)["log10_single_image_bayes_factor"]).all()


@pytest.mark.parametrize(("folder", "top", "expected"), [("2-ogc", 2, 5.15), ("pycbc-gwtc-1", 1, 5.25)])
def test_real_events_give_the_published_candidate(scan, reference_data, tmp_path, folder, top, expected):
    dataset = scan(reference_data / folder, tmp_path / "store", model="paper-log-uniform")
    best = lensscan.rank(dataset, top=top, by="log10_coherence").set_index(["event_1", "event_2"])
    assert best.loc[("GW170104_101158", "GW170814_103043"), "log10_coherence"] == pytest.approx(
        expected, abs=0.3
    )
