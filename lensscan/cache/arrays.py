"""Keep computed tables on disk, each under a hash of everything that it depends on.

A cache may fail, and a scan then goes on without it. The small tables of the built-in models also ship with
the package, so that a first scan is quick. They have the names that they would have in the cache folder, so
one that is out of date is never found. `python -m lensscan.cache.write_shipped` computes them again.
"""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lensscan.files import cache_folder, code_digest, json_digest, module_sources, read_arrays, replacing_file
from lensscan.model.numerics import Array
from lensscan.model.population.sources import Population
from lensscan.model.selection.grid import SelectionGrid

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

ARCHIVE = Path(__file__).with_name("shipped.npz")  # the tables that ship with the package

# The digest of the model's code is taken on import, since its files may be upgraded while this process runs.
MODEL_CODE = code_digest(
    module_sources(*(f"model.selection.{name}" for name in ("detected_images", "fractions", "tabulation")))
)


def cache_path(kind: str, label: str, definition: Any) -> Path:
    """Return a table's file. `definition` is all that the table depends on, in types that JSON holds."""
    return cache_folder() / kind / f"{label}-{json_digest(definition)[:20]}.npz"


def read_cached(path: Path, restore: Callable[[dict[str, Array]], Result]) -> Result | None:
    """Return `restore` applied to the file's arrays, or None if the file is absent or damaged."""
    try:
        return restore(read_arrays(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except Exception as error:  # zipfile and NumPy raise a dozen types, depending on where the damage lies
        logger.warning("%s cannot be read (%s), so it is computed again.", path, error)
        return None


def write_cached(path: Path, arrays: Mapping[str, Any]) -> OSError | None:
    """Write the whole file or none of it, and return the error that prevented it, if any."""
    try:
        with replacing_file(path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)
    except OSError as error:
        return error
    return None


def read_shipped_or_cached(path: Path, restore: Callable[[dict[str, Array]], Result]) -> Result | None:
    """Return what `read_cached` does, but look first among the tables that ship with the package."""
    with suppress(Exception), ARCHIVE.open("rb") as file:  # if it is damaged, the table is computed
        archive, prefix = np.load(file, allow_pickle=False), f"{path.stem}/"
        if arrays := {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}:
            return restore(arrays)
    return read_cached(path, restore)


def population_key(population: Population) -> dict[str, Any]:
    """Return everything about a population that its tables depend on, in types that JSON holds."""
    delays = population.delays
    return {
        "model": population.model.model_dump(mode="json", exclude={"name", "prior_odds"}),
        "code": MODEL_CODE,
        # The delays also identify the network that the population's pairs were computed for.
        "delays": None if delays is None else delays.to_arrays()["log10_density"].tolist(),
    }


@lru_cache(maxsize=4)  # a scan asks for each of its few grids' keys many times
def grid_key(grid: SelectionGrid) -> list[Any]:
    """Return everything about a selection grid that a table depends on, in types that JSON holds.

    A grid may come from an older store, so its SNRs count as well as its network. Machines differ in their
    last bits, so the key holds only the means for each detector, to 0.01%.
    """
    tables = grid.ln_rms_snr, grid.ln_relative_snr[:, ::6]
    means = [table.reshape(-1, table.shape[-1]).mean(axis=0, dtype=float) for table in tables]
    return [grid.network.definition(), np.rint(1e4 * np.array(means)).astype(int).tolist()]
