"""What a scan needs that depends on the catalog's observing runs: selection, delays and prior odds."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from distributed import Client

from lensscan.model.arrays import Array
from lensscan.model.catalog_factors import catalog_factors
from lensscan.model.population import Population
from lensscan.model.runs import Window, observing_windows
from lensscan.scan.delay_cache import delay_distribution
from lensscan.scan.selection_cache import selection_grids, selection_values

# Not the events' own networks: a pair's stored p_lens would then change when events are added.
DEFAULT_DELAY_NETWORK = "O4"


class CatalogTables(NamedTuple):
    windows: tuple[Window, ...]
    delay_network: str
    scalars: dict[str, float]
    groups: dict[str, dict[str, Array]]  # arrays by their group in the store
    notices: tuple[str, ...]


def catalog_tables(
    client: Client, population: Population, gps: Sequence[float], network: str | None
) -> CatalogTables:
    windows, notices = observing_windows(gps, network=network)
    observing = list(dict.fromkeys(window.network for window in windows))
    delay_network = network or DEFAULT_DELAY_NETWORK
    grids = selection_grids([*observing, delay_network], client)
    delays = delay_distribution(population, grids[delay_network])
    values = selection_values(population, {name: grids[name] for name in observing})
    factors = catalog_factors(
        population, windows, delays, values.alpha, values.beta, values.beta_single, len(gps)
    )
    groups = {f"selection/{name}": grid.to_arrays() for name, grid in grids.items()}
    groups["delays"] = delays.to_arrays()
    return CatalogTables(windows, delay_network, asdict(factors), groups, notices)
