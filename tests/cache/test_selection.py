import subprocess
import sys
import uuid
from dataclasses import replace

import numpy as np
import pytest

from lensscan.cache import selection as selection_cache
from lensscan.cache.arrays import cache_path, read_cached, write_cached
from lensscan.cache.catalog_model import CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids, selection_values
from lensscan.catalog.runs import known_runs
from lensscan.catalog.segments import on_time_sources
from lensscan.model.population.sources import Population
from lensscan.model.selection.fractions import alpha, beta
from lensscan.model_files.loading import load_model


@pytest.fixture(scope="module")
def grids():
    return selection_grids(["O1", "O4"])


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LENSSCAN_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def same(first, second):
    return all(np.array_equal(values, second.to_arrays()[key]) for key, values in first.to_arrays().items())


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-100], lambda data: data[:9000] + b"damage" + data[9006:]],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_grid_is_computed_again(cache, caplog, monkeypatch, damage):
    original = selection_grids(["O1"])["O1"]
    (path,) = (cache / "selection").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert same(original, selection_grids(["O1"])["O1"])
    assert "computed again" in caplog.text
    monkeypatch.setattr(selection_cache, "tabulate_grid", lambda *_: pytest.fail("computed a third time"))
    assert same(original, selection_grids(["O1"])["O1"])


def test_a_cache_that_cannot_be_written_gives_a_notice(cache, caplog):
    cache.write_text("a file where the folder should be")
    assert selection_grids(["O1"])["O1"].optimal_snr(30, 30).min() > 0
    assert "LENSSCAN_CACHE" in caplog.text


def test_pickled_arrays_are_not_loaded(cache):
    path = cache_path("selection", "objects", {})
    write_cached(path, {"values": np.array([{}], object)})
    assert path.is_file()
    assert read_cached(path, dict) is None


def test_values_are_kept_and_follow_the_model_and_the_grid(grids, cache, monkeypatch):
    model = load_model({"lone_image_fraction": 0.01})
    values = selection_values(Population(model), grids)
    assert values.alpha["O1"] == alpha(Population(model), grids["O1"])
    assert values.beta["O4", "O1"] == beta(Population(model), list(grids.values()))
    assert values.beta["O1", "O1"] < values.beta["O1", "O4"] < values.beta["O4", "O4"]
    assert values.alpha["O4"] < values.alpha_mixed["O4"] < values.beta_single["O4"]

    strict = model.model_copy(update={"detection": model.detection.model_copy(update={"snr_threshold": 20})})
    assert selection_values(Population(strict), {"O1": grids["O1"]}).alpha["O1"] < values.alpha["O1"]
    deeper = replace(grids["O1"], ln_rms_snr=grids["O1"].ln_rms_snr + 1)
    assert selection_values(Population(model), {"O1": deeper}).alpha["O1"] > values.alpha["O1"]

    for name in ("alpha", "beta"):
        monkeypatch.setattr(selection_cache, name, lambda *_: pytest.fail("computed a second time"))
    assert selection_values(Population(model), grids) == values


def test_warm_caches_need_no_waveform_library(grids):
    script = (
        "import sys, lensscan; lensscan.selection(network='O1');"
        "print([name for name in ('lal', 'bilby', 'scipy.stats', 'distributed') if name in sys.modules])"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "[]"


def test_a_runs_exposure_does_not_depend_on_a_later_run_with_more_detectors(monkeypatch):
    runs = tuple(run for run in known_runs() if run.run in ("O1", "O2"))
    grids, model = selection_grids(["O1", "O2"]), load_model("default")

    def exposure(windows):
        listed = on_time_sources(windows, grids, model, are_stated=False)
        return CatalogModel(LensingModel(model, grids["O2"]), windows, grids, listed=listed).exposure

    alone = exposure(runs[:1])
    monkeypatch.setattr(selection_cache, "_EXPOSURE_CODE", uuid.uuid4().hex)  # so that no table is found
    monkeypatch.setattr(selection_cache, "write_cached", lambda *_: None)
    assert exposure(runs).of_pairs("O1", "O1") == pytest.approx(alone.of_pairs("O1", "O1"))
