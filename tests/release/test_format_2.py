"""format-2.zip holds a store of four events from tests/data/strain-truth with a background, and a fifth.

The first two are lensed images, and so are the third and the fifth. The fourth has no phases. The store has
been updated, so both chunk namings occur. Its small selection grid is that of format-1.zip.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import lensscan
from harness.samples import threaded_client
from lensscan.store.variables import STORED_PAIR_NAMES

MORSE_DIFFERENCE = 1  # of the third and the fifth, from their strain


@pytest.fixture
def folder(tmp_path):
    zipfile.ZipFile(Path(__file__).with_name("format-2.zip")).extractall(tmp_path)
    return tmp_path


def test_it_opens_and_ranks_as_when_it_was_written(folder, assert_tables_as_written):
    store = folder / "store.zarr"
    assert xarray.open_zarr(store).load().attrs["format_version"] == 2
    assert lensscan.open_scan(store).load()["morse_difference"].count() > 0
    assert_tables_as_written(store)


def test_it_grows_without_its_sample_files(folder, caplog):
    """It keeps its model, even if the call names one that has since gained faint images."""
    store = folder / "store.zarr"
    before = xarray.open_zarr(store).load()
    model = before.attrs["model"] | {"magnification": {"minimum": 2.0, "faint_fraction": 0.1}}
    with threaded_client(workers=1) as client:
        grown = lensscan.scan([store, folder / "fifth.csv"], model=model, client=client, progress=False)
    assert "goes on under its own model" in caplog.text
    assert xarray.open_zarr(store).sizes["event"] == 5
    assert xarray.open_zarr(store).attrs["model"] == before.attrs["model"]
    for name in STORED_PAIR_NAMES:
        np.testing.assert_array_equal(grown[name][:4, :4], before[name], err_msg=name)
    assert grown["log10_coherence"][2, 4] > 3
    assert grown["morse_difference"][2, 4] == MORSE_DIFFERENCE
