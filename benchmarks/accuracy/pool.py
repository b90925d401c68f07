"""A large simulated catalog and its scan, from which benchmarks draw smaller catalogs."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from lensscan.store.reading import ScanStore

RECIPE = """
    lensscan simulate -o pool --events 5900 --lensed-fraction 0.14 --samples 1000
    lensscan scan pool -o pool.zarr
"""


def pool_parser(description):
    """Return a parser with the arguments that `EventPool` needs."""
    parser = argparse.ArgumentParser(
        description=f"{description}\nTo make the pool:\n{RECIPE}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("folder", type=Path, help="a simulated catalog")
    parser.add_argument("store", help="its scan")
    parser.add_argument("--catalogs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="for drawing the catalogs")
    return parser


class EventPool:
    """The simulated events, known by their indices in the store. They keep their own times."""

    def __init__(self, arguments):
        self.store, self.rng = ScanStore(arguments.store), np.random.default_rng(arguments.seed)
        truth = pd.read_csv(arguments.folder / "truth.csv", index_col="name")
        self.truth = truth.loc[self.store.read("name").tolist()].reset_index()
        images = self.truth.groupby("source").indices.values()
        self.singles = np.array([events[0] for events in images if len(events) == 1])
        self.systems = [events for events in images if len(events) > 1]

    def draw_catalog(self, singles, systems=0):
        """Return the indices of this many single events, and then of this many lensed sources' images."""
        chosen = self.rng.choice(len(self.systems), systems, replace=False)
        alone = self.rng.choice(self.singles, singles, replace=False)
        return np.concatenate([alone, *(self.systems[index] for index in chosen)])
