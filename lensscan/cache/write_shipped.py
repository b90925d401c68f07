"""Compute the tables of lensed images and of detected fractions that ship with the package.

They hold the distributions of the delays, magnifications and types of detected images, and the fractions of
the unlensed and the lensed sources that are detected. Shipping them saves a first scan from computing them.
Run this module after a change to the code in `lensscan/model`.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from lensscan.cache.arrays import ARCHIVE
from lensscan.cache.catalog_model import FIT_NETWORK, CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids
from lensscan.catalog.runs import known_runs, network_runs
from lensscan.catalog.segments import on_time_sources
from lensscan.model.detectors.networks import NETWORK_NAMES
from lensscan.model.detectors.times import Window
from lensscan.model_files.loading import load_model

_MODELS = ("default", "paper-model-a", "paper-log-uniform")


def request_tables() -> None:
    """Ask for every table that ships with the package, so that the missing ones are computed and cached.

    Those are the tables of the past runs under each of _MODELS, and of each built-in network under `default`.
    Of `galaxy`, whose tables are large, only those that need its lenses to be simulated are included.
    """
    grids = selection_grids(NETWORK_NAMES)
    LensingModel(load_model("galaxy"), grids["O4"]).finished()
    for name in _MODELS:
        for_fits = LensingModel(load_model(name), grids[FIT_NETWORK])
        for_fits.finished()
        catalogs = [known_runs()]
        if name == "default":
            catalogs += [(Window(network, 0, 1, network),) for network in grids]
        for windows in catalogs:
            model = CatalogModel(for_fits, windows, grids)
            for network in model.networks.names:
                model.seen_by(network).finished()
    # What the on-times change in each known run, and in O3 as a whole.
    for_fits, runs = LensingModel(load_model("default"), grids[FIT_NETWORK]), known_runs()
    for windows in (*((run,) for run in runs), tuple(network_runs("O3"))):
        listed = on_time_sources(windows, grids, for_fits.model, are_stated=False)
        CatalogModel(for_fits, windows, grids, listed=listed).scalars(2)


def main() -> None:
    """Compute the tables in an empty cache, and write them into the package as one archive."""
    ARCHIVE.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["LENSSCAN_CACHE"] = cache
        request_tables()
        paths = [path for kind in ("delays", "selection-values") for path in Path(cache, kind).iterdir()]
        arrays = {
            f"{path.stem}/{key}": value for path in sorted(paths) for key, value in np.load(path).items()
        }
    np.savez_compressed(ARCHIVE, **arrays)


if __name__ == "__main__":
    main()
