"""The true lensed pairs of a scan whose events `simulate` wrote.

The store names each event's file, and a simulated folder keeps truth.csv beside its samples. Events are
matched by their file's name and their time, so a folder that was simulated anew since the scan is ignored.

A store is a scan's saved output.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lensscan.model.numerics import Array

if TYPE_CHECKING:
    import pandas as pd

FALSE_ALARM_LEVELS = (0.1, 0.01, 0.001)  # at which the identified pairs are counted; a choice
_SAME_TIME = 1e-3  # s: the precision of the simulated times


class Truth:
    """The simulated source of each event of a scan. `sources` holds a label for each event.

    `simulated_gps` has the times of all the events that were simulated with them, scanned or not.
    """

    def __init__(self, sources: Array, simulated_gps: Array) -> None:
        self._sources, self.simulated_gps = sources, simulated_gps
        images = np.unique(sources, return_counts=True)[1]
        self.n_pairs = int(np.sum(images * (images - 1) // 2))

    def is_lensed(self, pairs: Array) -> Array:
        """Return whether the two events of each pair in an array of `scan.ROW` are images of one source."""
        return np.asarray(self._sources[pairs["row"]] == self._sources[pairs["column"]])

    def sentence(self, best: pd.DataFrame | None) -> str:
        """Return how many lensed pairs there are, and how many were identified.

        `best` is a table of `rank` that holds every significant pair, or None if there is no background.
        """
        text = f"The catalog is simulated, and holds {self.n_pairs:,} lensed pair(s)."
        if not self.n_pairs:
            return text
        if best is None:
            return f"{text} After `lensscan background`, this says how many of them were identified."
        counts = []
        for level in FALSE_ALARM_LEVELS:
            found = best["truly_lensed"][best["false_alarm_probability"] <= level]
            counts.append(f"{found.sum():,} at {level:g} (with {(~found).sum():,} false)")
        return f"{text} Identified, by false-alarm probability: {', '.join(counts)}."


def read_truth(files: Array, gps: Array) -> Truth | None:
    """Return the truth behind the events of these files and GPS times, or None if none is simulated.

    Any other event counts as unrelated to all the rest.
    """
    if not any(file.endswith(".feather") for file in files):
        return None
    import pandas as pd  # slow to import, and a scan of real events does without it

    parts = pd.Series(files, dtype=object).str.extract(r"^(.*)/samples/([^/]*)\.feather$")
    sources, times = np.arange(gps.size), []
    for folder, names in parts[1].groupby(parts[0]):
        if (table := _truth_table(Path(str(folder)))) is None:
            continue
        rows, at = table.reindex(names), names.index.to_numpy()
        if np.all(np.abs(rows["gps"].to_numpy() - gps[at]) < _SAME_TIME):
            # Each source takes the index of one of its events, which no other source can have.
            sources[at] = pd.Series(at).groupby(rows["source"].to_numpy()).transform("min")
            times.append(table["gps"].to_numpy())
    return Truth(sources, np.concatenate(times)) if times else None


def _truth_table(folder: Path) -> pd.DataFrame | None:
    """Return a simulated folder's times and sources by name, or None if it has no such table to read."""
    import pandas as pd

    try:
        if not ((folder / "simulation.json").is_file() and (folder / "truth.csv").is_file()):
            return None
        types = {"name": str, "gps": float, "source": int}
        table = pd.read_csv(folder / "truth.csv", usecols=list(types), dtype=types)
    except (OSError, ValueError):
        return None
    return table.drop_duplicates("name").set_index("name")
