import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lensscan.cache import lensing_model as delay_cache
from lensscan.cache.selection import selection_grids
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.lensing.parameters import Lenses
from lensscan.model_files.loading import load_model
from lensscan.results.scan import Scan
from lensscan.store.reading import ScanStore, stored_grid

MODEL = load_model({"base": "paper-log-uniform", "masses": {"m_max": 200}})  # its tables are not shipped


@pytest.fixture(scope="module")
def grid():
    return selection_grids(["O4"])["O4"]


@pytest.fixture
def steepness(grid, tmp_path, monkeypatch):
    """The tail's slope tells which computation a result came from: 2 for the first, 3 for the next."""
    slopes = iter(range(2, 100))

    def compute(images):
        return DelayDistribution.from_shape(np.arange(2.0), np.array([0, -next(slopes)]), np.zeros(2))

    def fetch(model=MODEL, grid=grid):
        delays = delay_cache.LensingModel(model, grid).delays
        return round(delays.log10_density(1.0) - delays.log10_density(10.0))

    monkeypatch.setenv("LENSSCAN_CACHE", str(tmp_path))
    monkeypatch.setattr(delay_cache.DetectedImages, "delays", compute)
    return fetch


def test_only_what_changes_the_delays_computes_them_again(steepness, grid):
    assert steepness() == 2
    assert steepness(MODEL.model_copy(update={"name": "mine", "prior_odds": 1e-4})) == 2
    assert steepness(load_model({"base": "paper-log-uniform", "masses": {"m_max": 100}})) == 3
    lenient = MODEL.detection.model_copy(update={"snr_threshold": 5.0})
    assert steepness(MODEL.model_copy(update={"detection": lenient})) == 4
    assert steepness(grid=replace(grid, ln_relative_snr=grid.ln_relative_snr + 0.1)) == 5
    assert steepness() == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:300]),
        lambda path: np.savez(path, log10_delay=np.arange(2.0)),
        lambda path: np.savez(path, **dict(np.load(path)) | {"log10_density": np.array([1.0, -1.0])}),
        lambda path: np.savez(path, **dict(np.load(path)) | {"log10_error": np.zeros(2, dtype=object)}),
    ],
    ids=["truncated", "incomplete", "not normalised", "pickled"],
)
def test_a_damaged_file_is_replaced(steepness, tmp_path, caplog, damage):
    steepness()
    (path,) = (tmp_path / "delays").iterdir()
    damage(path)
    assert [steepness(), steepness()] == [3, 3]
    assert path.name in caplog.text


def test_a_cache_that_cannot_be_written_gives_a_notice_and_the_result(steepness, tmp_path, caplog):
    (tmp_path / "delays").touch()
    assert steepness() == 2
    assert "LENSSCAN_CACHE" in caplog.text


def test_the_default_of_a_format_1_store_is_still_isolated_galaxies(tmp_path):
    """Its stored delays come from the release that had no other lenses."""
    zipfile.ZipFile(Path(__file__).parents[1] / "release/format-1.zip").extractall(tmp_path)
    store = ScanStore(tmp_path / "store.zarr")
    population, grid = (
        Scan(store).model,
        stored_grid(store, store.attributes["delay_network"]),
    )
    assert population.model.name == "default" and population.model.lenses == Lenses()
    fractions = np.array([0.25, 0.5, 0.75, 0.95, 0.999])
    recomputed = delay_cache.LensingModel(population.model, grid).delays
    assert recomputed.quantile(fractions) == pytest.approx(population.delays.quantile(fractions), rel=0.1)
