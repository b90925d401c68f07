import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lensscan.cache import arrays as keys
from lensscan.cache import arrays as shipped
from lensscan.cache import lensing_model as delays
from lensscan.cache import selection
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids, selection_values
from lensscan.cache.write_shipped import request_tables
from lensscan.files import code_digest, module_sources
from lensscan.model_files.loading import load_model


class Computed(Exception):
    pass


@pytest.fixture
def grids(tmp_path, monkeypatch):
    """From the usual cache. After them, the cache is empty."""
    found = selection_grids(["O1", "O4"])
    monkeypatch.setenv("LENSSCAN_CACHE", str(tmp_path / "cache"))
    return found


@pytest.fixture
def no_computing(monkeypatch):
    def refuse(*_):
        raise Computed(
            "Not shipped. After a change to the model, run: python -m lensscan.cache.write_shipped"
        )

    monkeypatch.setattr(delays.DetectedImages, "delays", refuse)
    monkeypatch.setattr(delays.DetectedImages, "pair_types", refuse)
    for name in ("alpha", "beta", "images_beta"):
        monkeypatch.setattr(selection, name, refuse)


def test_the_shipped_tables_are_those_that_the_code_asks_for(no_computing, monkeypatch):
    monkeypatch.setattr(shipped, "read_cached", lambda *_: None)
    request_tables()


def test_the_shipped_tables_are_what_the_code_computes_when_they_are_damaged(grids, tmp_path, monkeypatch):
    def numbers():
        population = LensingModel(load_model("default"), grids["O1"])
        values = selection_values(population, {"O1": grids["O1"]})
        estimates = values.alpha["O1"], values.beta_single["O1"], values.beta["O1", "O1"]
        densities = population.delays.log10_density(np.geomspace(1, 1e9, 50))
        return np.r_[densities, population.pair_types.ravel(), np.ravel(estimates)]

    from_package = numbers()
    assert not (tmp_path / "cache").exists()
    (tmp_path / "cut.npz").write_bytes(shipped.ARCHIVE.read_bytes()[:-100])
    monkeypatch.setattr(shipped, "ARCHIVE", tmp_path / "cut.npz")
    assert numbers() == pytest.approx(from_package, abs=5e-4)
    assert (tmp_path / "cache").exists()


def test_other_code_lenses_or_grids_do_not_find_them(grids, no_computing, monkeypatch):
    model, grid = load_model("default"), grids["O4"]
    rounded_otherwise = replace(grid, ln_rms_snr=np.nextafter(grid.ln_rms_snr, 99))
    assert LensingModel(model, rounded_otherwise).delays
    with pytest.raises(Computed):
        LensingModel(model, replace(grid, ln_rms_snr=grid.ln_rms_snr + 0.001)).finished()
    with pytest.raises(Computed):
        LensingModel(load_model({"lenses": {"shear": 0.06}}), grid).finished()
    monkeypatch.setattr(keys, "MODEL_CODE", "edited")
    with pytest.raises(Computed):
        LensingModel(model, grid).finished()


def test_only_a_change_of_statements_changes_the_codes_digest():
    code = "if x:\n    y = \"#1\" + '#2'\nz = 3\n"
    commented = '"""It\'s\n"prose"."""\n\n' + code.replace("\n", "  # a remark's end\r\n")
    assert code_digest([code]) == code_digest([commented])
    edits = [("#1", "#0"), ("#2", "#0"), ("3", "4"), ("z", "    z")]
    assert len({code_digest([code]), *(code_digest([code.replace(*edit)]) for edit in edits)}) == 5


def test_the_code_behind_a_table_is_all_that_its_module_imports():
    module = "lensscan.statistics.pair_tables"
    script = f"import sys, {module}; print(*(m.__file__ for n, m in sys.modules.items() if 'lensscan.' in n))"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    texts = {Path(name).read_text(encoding="utf-8") for name in loaded if not name.endswith("__init__.py")}
    assert len(texts) > 10 and texts <= set(module_sources(module))
