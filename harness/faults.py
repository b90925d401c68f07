"""What the tests of faults, growth and clusters share: a small catalog, its scan, and exact comparison."""

import errno
import os

import numpy as np
import pandas as pd

import lensscan
from lensscan.store import storage
from lensscan.store.reading import ScanStore
from lensscan.store.variables import CATALOG_VARIABLES, STORED_PAIR_NAMES

EVENTS = {
    "b": {"day": 9.0, "distance": 2400.0, "size": 400},
    "far": {"day": 50.0, "ra": 3.5, "masses": (14.0, 10.0), "distance": 700.0, "size": 400},
    "c": {"day": 30.0, "ra": 1.05, "size": 400},
    "d": {"day": 70.0, "masses": (43.0, 30.0), "size": 400},
    "earliest_and_with_a_much_longer_name": {"day": 2.0, "size": 400},
    "f": {"day": 120.0, "ra": 1.1, "masses": (44.0, 31.0), "size": 400},
    "in_the_run_before": {"day": -1300.0, "distance": 1500.0, "size": 400},
}


def first_rows(catalog, count):
    """A manifest of the catalog's first events."""
    manifest = catalog / f"first_{count}.csv"
    pd.read_csv(catalog / "catalog.csv")[:count].to_csv(manifest, index=False)
    return manifest


def assert_same_store(first, second):
    """Bit for bit, in every value."""
    stores = ScanStore(first), ScanStore(second)
    for name in (*STORED_PAIR_NAMES, "summary", "event_1", *(each.name for each in CATALOG_VARIABLES)):
        np.testing.assert_array_equal(*(store.read(name) for store in stores), err_msg=name)
    for table in (lensscan.events, lambda store: lensscan.rank(store, top=None)):
        pd.testing.assert_frame_equal(table(first), table(second), check_exact=True)


def change_times(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def fill_disk(monkeypatch, is_last_straw):
    """From the first write for which `is_last_straw(path)` holds, every write fails."""
    write, full = storage._write_durably, []

    def failing(path, value):
        if full or is_last_straw(path):
            full.append(path)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
        write(path, value)

    monkeypatch.setattr(storage, "_write_durably", failing)
    return lambda: monkeypatch.setattr(storage, "_write_durably", write)
