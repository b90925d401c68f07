"""Small catalogs, stores and clusters for the tests of scans."""

import os
from contextlib import contextmanager
from unittest import mock

import dask.config
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from lensscan.cache import selection
from lensscan.cache.arrays import grid_key, population_key
from lensscan.cache.lensing_model import LensingModel
from lensscan.files import json_digest
from lensscan.model_files.loading import load_model
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.statistics.status import NO_MORSE, Status
from lensscan.store.revision import Revision
from lensscan.store.tiles import upper_tiles, write_tile
from lensscan.store.variables import CATALOG_VARIABLES, EVENT_VARIABLES, STORED_PAIR_NAMES
from lensscan.store.writing import format_attributes, start_store, write_variables

O4_TIME = 1_370_000_000.0
DAY = 86_400.0
# Not in order of time. "far" is 50 sigma from the twins in right ascension, and further in mass.
SEVEN_EVENTS = {
    "twin_b": {"day": 9.0, "distance": 2400.0},
    "far": {"day": 50.0, "ra": 3.5, "masses": (14.0, 10.0), "distance": 700.0},
    "no_spin": {"day": 30.0, "spin_width": 0.0},
    "stars": {"day": 70.0, "masses": (1.5, 1.3), "distance": 100.0},
    "twin_a": {"day": 2.0},
    "near": {"day": 120.0, "ra": 1.1, "masses": (44.0, 31.0)},
    "stars_too": {"day": 80.0, "masses": (1.5, 1.3), "distance": 110.0},
}
# Dask's profiler and monitors would use a tenth of a core for as long as the cluster lives.
_NO_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def gaussian_samples(seed, *, masses=(42.0, 30.0), distance=2000.0, ra=1.0, spin_width=0.1, size=1500):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "mass_1": masses[0] * rng.lognormal(0, 0.03, size),
            "mass_2": masses[1] * rng.lognormal(0, 0.03, size),
            "luminosity_distance": distance * rng.lognormal(0, 0.1, size),
            "ra": rng.normal(ra, 0.05, size),
            "dec": rng.normal(0.2, 0.05, size),
            "chi_eff": rng.normal(0, spin_width, size),
            "theta_jn": np.arccos(rng.uniform(0.3, 0.99, size)),
        }
    )


def write_catalog(folder, events):
    folder.mkdir()
    rows = []
    for seed, (name, shape) in enumerate(events.items()):
        shape = dict(shape)
        rows.append({"file": f"{name}.csv", "name": name, "gps": O4_TIME + shape.pop("day") * DAY})
        gaussian_samples(seed, **shape).to_csv(folder / f"{name}.csv", index=False)
    pd.DataFrame(rows).assign(distance_prior="euclidean", mass_frame="detector").to_csv(
        folder / "catalog.csv", index=False
    )
    return folder


@contextmanager
def threaded_client(*, workers=2, default=False):
    """Workers within this process, which spares each its imports."""
    with (
        dask.config.set(_NO_MONITORING),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
        ) as cluster,
        Client(cluster, set_as_default=default) as client,
    ):
        yield client


@contextmanager
def cheap_scans():
    """Spare the scans within the block the fixed costs that would be most of a small one's time.

    Each of the cache's tables is read once. Files are not synced, which matters only in a power cut.
    """

    def once(owner, name, definition):
        function, results = getattr(owner, name), {}

        def remembered(*arguments, **options):
            if (key := json_digest([definition(*arguments), options])) not in results:
                results[key] = function(*arguments, **options)
            return results[key]

        return mock.patch.object(owner, name, remembered)

    def fraction_key(label, population, grids, _):
        return label, population_key(population), [*map(grid_key, grids)]

    def images_key(model, label, *_):
        return label, population_key(model._sources), grid_key(model.grid)

    with (
        once(LensingModel, "_cached", images_key),
        once(LensingModel, "pair_tables", population_key),
        once(selection, "_grid", lambda network: [network.name, network.definition()]),
        once(selection, "_cached_value", fraction_key),
        mock.patch.object(os, "fsync", lambda descriptor: None),
    ):
        yield


def random_pairs(n_events, seed):
    """Pair arrays with every status, many ties, and coherences of both infinities."""
    rng = np.random.default_rng(seed)
    shape = (n_events, n_events)
    pairs = {name: rng.normal(0, 2, shape).round(1).astype(np.float32) for name in STORED_PAIR_NAMES}
    status = rng.choice([1, 2, 3], shape, p=[0.6, 0.3, 0.1]).astype(np.uint8)
    pairs["log10_coherence"][rng.random(shape) < 0.05] = np.inf
    pairs["log10_coherence"][status == Status.OUTSIDE_MODEL] = np.nan
    for name in ("log10_coherence", "log10_overlap"):
        pairs[name][status == Status.BELOW_FLOOR] = -np.inf
    lower = np.tril_indices(n_events)
    for values in pairs.values():
        values[lower] = np.nan
    status[lower] = Status.PENDING
    morse = np.where(status == Status.COMPUTED, rng.integers(4, size=shape), NO_MORSE).astype(np.uint8)
    pairs["morse_probability"] = np.where(morse == NO_MORSE, np.nan, rng.uniform(0.25, 1, shape)).astype("f4")
    pairs["log10_phase_factor"][status > Status.COMPUTED] = 0
    return pairs | {"morse_difference": morse, "status": status}


def set_values(store, name, where, values):
    """Change some values of one of a store's small arrays."""
    whole = store.read(name)
    whole[where] = values
    store.array(name).write(whole)


def made_up_store(path, pairs, *, tile_size, names=None, pending=()):
    """A store of given pair values, with alpha 1e-3, beta 1e-4, T / 2F 1e7 and prior odds 1e-5."""
    n_events = len(pairs["status"])
    gps = O4_TIME + DAY * np.random.default_rng(0).permutation(n_events)
    values = {
        **{
            each.name: [""] * n_events if each.dtype == "str" else np.ones(n_events)
            for each in EVENT_VARIABLES
        },
        **{each.name: 0.01 for each in CATALOG_VARIABLES},
        "name": names or [f"event_{'é' * (index % 3)}{index}" for index in range(n_events)],
        "gps": gps,
        "log10_alpha": -3.0,
        "log10_alpha_unlensed": -3.25,
        "log10_beta": -4.0,
        "log10_beta_single": -2.5,
        "live_time": 1e7,
        "pair_fraction": 0.5,
        "log10_prior_odds": -5.0,
    }
    start_store(str(path))
    revision, records = Revision(str(path)), np.zeros((n_events, RECORD_LENGTH), np.float32)
    write_variables(revision, values, tile_size, records.__getitem__)
    window = {"run": "O4a", "start": O4_TIME - DAY, "end": O4_TIME + n_events * DAY, "network": "O4"}
    model = load_model("default").model_dump(mode="json")
    attributes = {"windows": [window], "model": model, "delay_network": "O4"}
    store = revision.publish(format_attributes(tile_size) | attributes)
    for tile in upper_tiles(n_events, tile_size):
        if tile.position not in pending:
            part = {name: array[tile.rows, tile.columns] for name, array in pairs.items()}
            write_tile(store, tile, part, gps[tile.rows], gps[tile.columns])
    return store
