"""Damaged files, and those that send the HDF5 library into an endless loop."""

import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import lensscan
from harness.fuzzing import run_case
from harness.producers import read_catalog, write_specimens
from harness.samples import O4_TIME, gaussian_samples, threaded_client, write_catalog
from lensscan import isolation
from lensscan.errors import InputError


@pytest.fixture(scope="module")
def specimens(tmp_path_factory):
    return {each.path.name: each for each in write_specimens(tmp_path_factory.mktemp("specimens"))}


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(isolation, "reading_seconds", lambda size, is_hdf5: 0.7 if is_hdf5 else 20)


def hanging_copy(path, folder):
    """The library never gets past an entry of size zero in the heap of strings."""
    data = bytearray(path.read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 64] = bytes(64)
    (folder / path.name).write_bytes(data)
    return folder / path.name


def test_seeded_damage_is_read_or_refused_by_name(specimens):
    for specimen in specimens.values():
        specimen.read(specimen.path)
    outcomes = [run_case(list(specimens.values()), number) for number in range(6 * len(specimens))]
    assert [each for each in outcomes if each.result == "fault"] == []
    assert {"read", "refused"} <= {each.result for each in outcomes}


@pytest.mark.parametrize("name", ["strain.hdf5", "population.h5"])
def test_a_file_that_hangs_is_named(name, specimens, tmp_path, impatient):
    with pytest.raises(InputError, match=f"{name}: was not read within"):
        specimens[name].read(hanging_copy(specimens[name].path, tmp_path))


def test_a_scan_skips_a_file_that_hangs(specimens, tmp_path, impatient, caplog):
    catalog = write_catalog(tmp_path / "in", {"a": {"day": 1}, "b": {"day": 2}})
    sources = [catalog, hanging_copy(specimens["pycbc.hdf"].path, tmp_path)]
    with threaded_client(workers=1) as client:
        store = lensscan.scan(sources, output=tmp_path / "out", client=client, progress=False, skip_bad=True)
    assert len(lensscan.events(store)) == 2
    assert "pycbc.hdf: was not read within" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the reading process lasts until its limit")
@pytest.mark.parametrize(("stop", "tasks"), [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGKILL, 2)])
def test_a_hanging_reader_ends_with_its_parent(stop, tasks, specimens, tmp_path):
    path = hanging_copy(specimens["pycbc.hdf"].path, tmp_path)
    code = (
        "import pathlib, signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from lensscan import isolation; isolation.reading_seconds = lambda size, is_hdf5: 60\n"
        "from lensscan.catalog.readers import read_samples\n"
        f"isolation.fork_helpers({tasks} - 1)\n"
        "from lensscan.cluster.scheduling import OwnProcess, run_tasks\n"
        f"list(run_tasks(OwnProcess(None), read_samples, [pathlib.Path(sys.argv[1])] * {tasks}))"
    )
    with psutil.Popen([sys.executable, "-c", code, path], stderr=subprocess.DEVNULL) as parent:
        while not any(file.path == str(path) for child in parent.children() for file in child.open_files()):
            assert parent.poll() is None
            time.sleep(0.05)
        time.sleep(0.2)
        readers = parent.children()
        parent.send_signal(stop)
        parent.wait(timeout=10)
    deadline = time.monotonic() + 5
    while any(map(is_working, readers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(readers) == tasks
    assert not any(map(is_working, readers))


def is_working(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("mass_2", 1e-300, "probably damaged"), ("mass_1", np.inf, "mass_1"), ("dec", np.inf, "dec")],
)
def test_one_absurd_sample_is_refused_without_a_warning(column, value, message, tmp_path):
    samples = gaussian_samples(0, size=200)
    samples.loc[7, column] = value
    samples.assign(geocent_time=O4_TIME).to_parquet(tmp_path / "event.parquet")
    with pytest.raises(InputError, match=rf"event\.parquet.*{message}"):
        read_catalog(tmp_path / "event.parquet")
