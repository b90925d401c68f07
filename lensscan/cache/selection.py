"""Selection grids and the detected fractions alpha and beta, computed once and kept on disk.

Every grid is computed from one bank of waveforms, which ships with the package. Its files are named by a hash
of what defines them, so one that no longer matches the code is never read.
`python -m lensscan.cache.selection` writes the bank again.
"""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from lensscan.cache.arrays import (
    MODEL_CODE,
    cache_path,
    grid_key,
    population_key,
    read_cached,
    read_shipped_or_cached,
    write_cached,
)
from lensscan.errors import InputError
from lensscan.files import code_digest, digest, module_sources
from lensscan.model.detectors.networks import Network, get_network
from lensscan.model.detectors.on_times import OnTimes
from lensscan.model.detectors.times import Window
from lensscan.model.detectors.waveforms import BIN_EDGES, isotropic_binaries
from lensscan.model.population.sources import Population
from lensscan.model.selection.exposure import network_exposure
from lensscan.model.selection.fractions import Estimate, alpha, beta, images_beta, with_lone_images
from lensscan.model.selection.grid import BATCH_SIZE, BATCHES, SelectionGrid
from lensscan.model.selection.tabulation import (
    BAND_STARTS,
    CODE_STEPS,
    MASS_RATIOS,
    BankRow,
    compute_bank_row,
    tabulate_grid,
)

logger = logging.getLogger(__name__)

FOLDER = Path(__file__).with_name("waveforms")  # of the bank
_EXPOSURE_CODE = code_digest(module_sources(network_exposure.__module__))


@cache
def waveform_bank() -> tuple[BankRow, ...]:
    """Return the bank's row for each of MASS_RATIOS. A row whose file is missing or damaged is computed."""
    rows = []
    for mass_ratio, path in bank_paths().items():
        row = read_cached(path, lambda arrays: BankRow(**arrays))
        if row is None:
            logger.info("Computing the waveforms of mass ratio %g.", mass_ratio)
            row = compute_bank_row(mass_ratio)
        rows.append(row)
    return tuple(rows)


def bank_paths() -> dict[float, Path]:
    """Return the bank's file for each mass ratio.

    The name depends on the binaries too, since another version of SciPy might draw different ones.
    """
    definition = [BIN_EDGES, BAND_STARTS, CODE_STEPS, *isotropic_binaries(BATCHES, BATCH_SIZE)]
    key = digest(*(part.astype("<f4").tobytes() for part in definition))[:12]
    return {mass_ratio: FOLDER / f"q{mass_ratio:g}-{key}.npz" for mass_ratio in MASS_RATIOS}


def write_bank() -> None:
    """Compute the bank of waveforms with lalsimulation, and replace the package's files with it."""
    for outdated in FOLDER.glob("*.npz"):
        outdated.unlink()
    for mass_ratio, path in bank_paths().items():
        np.savez_compressed(path, **compute_bank_row(mass_ratio)._asdict())


@dataclass(frozen=True)
class SelectionValues:
    """The detected fractions by the network's name. `beta` has each pair of networks in both orders."""

    alpha: dict[str, Estimate]  # of unlensed sources alone
    alpha_mixed: dict[str, Estimate]  # with the model's fraction of lone images
    beta_single: dict[str, Estimate]  # of lensed sources, for one image
    beta: dict[tuple[str, str], Estimate]


def selection_grids(networks: Iterable[str | Network]) -> dict[str, SelectionGrid]:
    """Return the selection grids of these networks, or of built-in ones given by name, keyed by name."""
    by_name: dict[str, Network] = {}
    for given in networks:
        network = get_network(given) if isinstance(given, str) else given
        if by_name.setdefault(network.name, network) != network:
            raise InputError(f"Two different networks are called {network.name}. Give one another `name`.")
    return {name: _grid(network) for name, network in by_name.items()}


def selection_values(population: Population, grids: Mapping[str, SelectionGrid]) -> SelectionValues:
    """Return alpha and beta(N = 1) for each network, and beta for each pair of networks.

    No value depends on which other networks are given.
    """
    unlensed, single, pairs = {}, {}, {}
    for name, grid in grids.items():
        unlensed[name] = _cached_value("alpha", population, [grid], partial(alpha, population, grid))
        single[name] = _cached_value("beta", population, [grid], partial(beta, population, [grid]))
    for first, second in combinations_with_replacement(grids, 2):
        pairs[first, second] = pairs[second, first] = pair_beta(population, grids[first], grids[second])
    fraction = population.lone_image_fraction
    mixed = {name: with_lone_images(unlensed[name], single[name], fraction) for name in grids}
    return SelectionValues(unlensed, mixed, single, pairs)


def pair_beta(population: Population, first: SelectionGrid, second: SelectionGrid) -> Estimate:
    """Return beta for two images, one in each of these networks. Their order changes nothing."""
    images = sorted([first, second], key=lambda grid: grid.network.name)
    return _cached_value("pair-beta", population, images, partial(images_beta, population, images))


def cached_exposure(
    population: Population, grid: SelectionGrid, windows: Sequence[Window], on_times: OnTimes
) -> tuple[float, float]:
    """Return the `network_exposure` of one network from the cache, or compute it and keep it there."""
    pieces = digest(*(part.tobytes() for window in windows for part in on_times.within(window.span)))
    path = cache_path(
        "selection-values", "exposure", [population_key(population), grid_key(grid), pieces, _EXPOSURE_CODE]
    )
    factors = read_shipped_or_cached(path, lambda arrays: arrays["factors"])
    if factors is None:
        factors = np.array(network_exposure(population, grid, windows, on_times))
        write_cached(path, {"factors": factors})  # quick to compute, so a failure gets no notice
    return float(factors[0]), float(factors[1])


def _grid(network: Network) -> SelectionGrid:
    """Return the network's selection grid from the cache, or compute it and keep it there."""
    bank = sorted(path.name for path in FOLDER.glob("*.npz"))
    path = cache_path(
        "selection", network.name, [MODEL_CODE, network.definition(), bank, version("lalsuite")]
    )
    grid = read_cached(path, SelectionGrid.from_arrays)
    if grid is None:
        grid = tabulate_grid(network, waveform_bank())
        if failure := write_cached(path, grid.to_arrays()):
            logger.warning(
                "A selection grid cannot be kept (%s). Set LENSSCAN_CACHE to a writable folder.", failure
            )
    return grid


def _cached_value(
    label: str, population: Population, grids: Sequence[SelectionGrid], compute: Callable[[], Estimate]
) -> Estimate:
    """Return a detected fraction from the package or the cache, or compute it and keep it in the cache."""
    definition = [population_key(population), [*map(grid_key, grids)]]
    path = cache_path("selection-values", label, definition)
    value = read_shipped_or_cached(path, lambda arrays: Estimate(*arrays["estimate"].tolist()))
    if value is None:
        value = compute()
        write_cached(path, {"estimate": np.array(value)})  # quick to compute, so a failure gets no notice
    return value


if __name__ == "__main__":
    write_bank()
