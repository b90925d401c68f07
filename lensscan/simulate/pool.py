"""Simulated unlensed events for a background: of the store's model, and shared among runs as its own are."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from distributed import Client

import lensscan
from lensscan.model.arrays import Array
from lensscan.model.definition import Model
from lensscan.model.runs import Window
from lensscan.scan.results.background_pairs import Pool, window_of, window_spans
from lensscan.scan.store.reading import ScanStore

SAMPLES = (1000, 5000)  # for each event: as many as the catalog's median one has, within this range


def simulated_pool(client: Client, store: ScanStore, events: int, seed: int, *, progress: bool) -> Pool:
    windows = [Window(**window) for window in store.attributes["windows"]]
    held = np.sort(window_of(store.read("gps"), windows))
    places = held[((np.arange(events) + 0.5) * held.size / events).astype(int)]
    networks = np.array([window.network for window in windows])[places]
    model = Model.model_validate(store.attributes["model"])
    samples = int(np.clip(np.median(store.read("effective_samples")), *SAMPLES))

    rng, parts = np.random.default_rng(seed), []
    for network in np.unique(networks).tolist():
        spans = window_spans(windows)[places[networks == network]]
        records, gps = _simulate(
            client, model, network, len(spans), samples, int(rng.integers(2**62)), progress
        )
        parts.append((records, gps, spans))
    records, gps, spans = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return Pool(records.__getitem__, gps, spans)


def _simulate(
    client: Client, model: Model, network: str, events: int, samples: int, seed: int, progress: bool
) -> tuple[Array, Array]:
    """Records and times, through the same files and fits as real events."""
    shared = {"model": model, "network": network, "client": client}
    with tempfile.TemporaryDirectory(prefix="lensscan-") as folder, _no_notices():
        catalog, output = Path(folder, "unlensed"), Path(folder, "unlensed.zarr")
        lensscan.simulate(
            catalog, events=events, lensed_fraction=0, samples=samples, seed=seed, progress=progress, **shared
        )
        lensscan.scan(catalog, output=output, dashboard=None, progress=False, **shared)
        fitted = ScanStore(output)
        return fitted.read("summary"), fitted.read("gps")


@contextmanager
def _no_notices() -> Iterator[None]:
    """They would speak of a catalog that the user never sees."""
    logger = logging.getLogger("lensscan")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
