"""The distribution of lensed delays, computed once for each model and network and kept on disk."""

import hashlib
import logging

import numpy as np

from lensscan.model.definition import Model
from lensscan.model.delays import DelayDistribution, galaxy_delay_distribution
from lensscan.model.population import Population
from lensscan.model.selection_grid import SelectionGrid
from lensscan.scan.array_cache import cache_path, read_cached, write_cached

logger = logging.getLogger(__name__)

_REVISION = 1  # raise it when a change to the lenses, the lattices or the draws changes the numbers


def pair_population(model: Model, grid: SelectionGrid) -> Population:
    """The population with all that its pairs need. `grid` is of the network that p_lens is for."""
    return Population(model)


def delay_distribution(population: Population, grid: SelectionGrid) -> DelayDistribution:
    """p_lens for images that the grid's network detects. A missing or damaged file is computed again."""
    path = cache_path("delays", "galaxies", _definition(population, grid))
    delays = read_cached(path, DelayDistribution.from_arrays)
    if delays is None:
        delays = galaxy_delay_distribution(population, grid)
        if failure := write_cached(path, delays.to_arrays()):
            logger.warning(
                "The lensed delays cannot be kept (%s). Set LENSSCAN_CACHE to a writable folder.", failure
            )
    return delays


def _definition(population: Population, grid: SelectionGrid) -> dict[str, object]:
    # A grid may come from a store, so its content counts and not its name.
    content = hashlib.sha256()
    for _, table in sorted(grid.to_arrays().items()):
        content.update(table.tobytes())
    rng = np.random.default_rng(0)
    draws = [*population.draw_masses(8, rng), population.draw_redshifts(8, rng, lensed=True)]
    return {
        "revision": _REVISION,
        "model": population.model.model_dump(mode="json", exclude={"name", "prior_odds"}),
        "draws": np.ravel(draws).tolist(),  # these tell apart two versions of the code behind one model
        "grid": content.hexdigest(),
    }
