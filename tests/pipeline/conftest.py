import shutil
from pathlib import Path

import numpy as np
import pytest

import lensscan
from harness.faults import EVENTS, first_rows
from harness.samples import cheap_scans, threaded_client, write_catalog
from lensscan.pipeline import fits as event_task
from lensscan.pipeline import pairs as pair_task


@pytest.fixture(scope="module")
def client():
    with cheap_scans(), threaded_client(workers=1) as client:
        yield client


@pytest.fixture(scope="module")
def scan(client):
    return lambda catalog, output, **options: lensscan.scan(
        catalog, **{"output": output, "client": client, "progress": False, "tile_size": 3} | options
    )


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    return write_catalog(tmp_path_factory.mktemp("recovery") / "catalog", EVENTS)


@pytest.fixture(scope="module")
def whole(scan, catalog):
    scan(catalog, catalog.parent / "whole")
    return catalog.parent / "whole"


@pytest.fixture(scope="module")
def four(scan, catalog):
    scan(first_rows(catalog, 4), catalog.parent / "four")
    return catalog.parent / "four"


@pytest.fixture
def copy_of(tmp_path):
    return lambda store: Path(shutil.copytree(store, tmp_path / "copy"))


@pytest.fixture
def work(monkeypatch):
    """The files that were fitted, and the number of pairs that were computed."""
    done = {"files": [], "pairs": 0}
    read_and_fit, compute, check = event_task.read_and_fit, pair_task._compute, pair_task._reproduces_tile

    def counted_fit(wanted, tables):
        event, record = yield from read_and_fit(wanted, tables)
        if record.size:  # an earlier fit comes without its record
            done["files"].append(Path(wanted.entry.file).stem)
        return event, record

    def uncounted_check(*arguments):
        before, is_same = done["pairs"], check(*arguments)
        done["pairs"] = before
        return is_same

    def counted_pairs(*arguments, **keywords):
        values = compute(*arguments, **keywords)
        done["pairs"] += np.count_nonzero(values["status"])
        return values

    monkeypatch.setattr(event_task, "read_and_fit", counted_fit)
    monkeypatch.setattr(pair_task, "_compute", counted_pairs)
    monkeypatch.setattr(pair_task, "_reproduces_tile", uncounted_check)
    return done
