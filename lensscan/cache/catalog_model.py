"""A lensing model as each of a catalog's networks sees it.

The delays, magnifications and types of detected images depend on the network, and so do the fractions alpha
and beta of the unlensed and the lensed sources that are detected. `statistics.networks` says which of them a
pair gets. A store is a scan's saved output.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import SelectionValues, cached_exposure, pair_beta, selection_values
from lensscan.catalog.segments import load_on_times, on_time_sources
from lensscan.model.detectors.on_times import OnTimes
from lensscan.model.detectors.times import Window
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.population.definition import Model
from lensscan.model.selection.exposure import Exposure
from lensscan.model.selection.grid import SelectionGrid
from lensscan.statistics.networks import CatalogNetworks
from lensscan.statistics.odds import catalog_factors
from lensscan.statistics.pair_tables import PairTables, network_tables
from lensscan.statistics.pairs import Comparison
from lensscan.store.networks import delays_of_networks, stored_networks
from lensscan.store.reading import ScanStore, observing_grids, stored_grid, stored_model, stored_windows

# Events are fitted with this network's tables unless the user names one, since their own networks are known
# only once they are read. It sets only the bound by which their pairs are screened.
FIT_NETWORK = "O4"


class CatalogModel:
    """The lensing model of each network that observes in a catalog's `windows`.

    `for_fits` is the model with whose tables the events are fitted, and `grids` has each window's network.
    `delays` replaces the computed ones of some networks, as those of a store must. With `one_network`, all
    pairs have the lensed images of `for_fits`, as in the stores of earlier releases. `listed` gives the
    source of the on-times of each run that has any, as `on_time_sources` does.
    """

    def __init__(
        self,
        for_fits: LensingModel,
        windows: Sequence[Window],
        grids: Mapping[str, SelectionGrid],
        delays: Mapping[str, DelayDistribution] | None = None,
        *,
        one_network: bool = False,
        listed: Mapping[str, str] | None = None,
    ) -> None:
        self.for_fits, self.windows = for_fits, windows
        self.grids = {window.network: grids[window.network] for window in windows}
        self._delays, self._one_network = delays or {}, one_network
        self.listed = dict(listed or {})
        self._models = {for_fits.grid.network.name: for_fits}

    @classmethod
    def of_store(cls, store: ScanStore, model: Model | None = None) -> Self:
        """Return the models that the store's pairs were computed under, or those of another `model`."""
        name = store.attributes.get("network") or FIT_NETWORK
        grid, windows, grids = stored_grid(store, name), stored_windows(store), observing_grids(store)
        listed = store.attributes.get("on_times")  # Earlier releases used none.
        if model is not None:
            if listed is not None:
                listed = on_time_sources(windows, grids, model, are_stated=store.attributes["windows_stated"])
            return cls(LensingModel(model, grid), windows, grids, listed=listed)
        delays = delays_of_networks(store)
        held = cls(
            LensingModel(stored_model(store), grid, delays.get(name)), windows, grids, delays, listed=listed
        )
        held.networks = stored_networks(store)
        return held

    def seen_by(self, network: str) -> LensingModel:
        """Return the model with the lensed images that the network of this name detects."""
        if network not in self._models:
            model = LensingModel(self.for_fits.model, self.grids[network], self._delays.get(network))
            self._models[network] = model
        return self._models[network]

    def of_events(self, gps: Iterable[float]) -> LensingModel:
        """Return the model that describes events at these GPS times as images of one source."""
        return self.seen_by(self.networks.delay_network(self.networks.at(list(gps))))

    @cached_property
    def networks(self) -> CatalogNetworks:
        """The networks in order of sensitivity, with their detected fractions."""
        values = self._selection
        names = list(values.alpha)
        mixed, unlensed = (
            np.array([part[name] for name in names]) for part in (values.alpha_mixed, values.alpha)
        )
        single = np.array([values.beta_single[name] for name in names])
        beta = np.array([[values.beta[first, second] for second in names] for first in names])
        return CatalogNetworks(
            self.windows, names, list(map(self._delay_network, names)), mixed, unlensed, single, beta
        )

    def scalars(self, catalog_size: int) -> dict[str, float]:
        """Return the `CatalogFactors` of a catalog of so many events, by name."""
        values, networks = self._selection, self.networks
        delays = {
            (first, second): self.seen_by(networks.delay_network([row, column])).delays
            for (row, first), (column, second) in product(enumerate(networks.names), repeat=2)
        }
        fractions = values.alpha, values.beta, values.beta_single
        factors = catalog_factors(
            self.for_fits, self.windows, delays, *fractions, catalog_size, self.exposure
        )
        return asdict(factors)

    @cached_property
    def on_times(self) -> OnTimes:
        """Which detectors were on when, in the runs that are `listed`."""
        return load_on_times(self.windows, self.grids, self.listed)

    @cached_property
    def exposure(self) -> Exposure:
        """The factors by which the on-times change each network's numbers of events and of lensed pairs."""
        events, pairs = {}, {}
        for name in dict.fromkeys(window.network for window in self.windows if window.run in self.listed):
            model = self.seen_by(self.networks.delay_network([self.networks.names.index(name)]))
            windows = [window for window in self.windows if window.network == name]
            own = load_on_times(windows, self.grids, self.listed)  # other networks have other detectors
            events[name], pairs[name] = cached_exposure(model, self.grids[name], windows, own)
        return Exposure(events, pairs)

    def comparison(self, tables: PairTables) -> Comparison:
        """Return what workers need to compare the catalog's pairs, besides the `tables` of `for_fits`."""
        models = {name: self.seen_by(name) for name in self.networks.delay_networks}
        own = {
            name: network_tables(
                model.finished(), tables, None if model is self.for_fits else model.pair_tables
            )
            for name, model in models.items()
        }
        return Comparison(self.networks, own)

    def _delay_network(self, name: str) -> str:
        return self.for_fits.grid.network.name if self._one_network else name

    @cached_property
    def _selection(self) -> SelectionValues:
        """The detected fractions, by networks in order of rising alpha."""
        models = {name: self.seen_by(self._delay_network(name)) for name in self.grids}
        alone = {name: selection_values(models[name], {name: grid}) for name, grid in self.grids.items()}
        names = sorted(alone, key=lambda name: (alone[name].alpha[name].log10, name))
        values = SelectionValues({}, {}, {}, {})
        for index, name in enumerate(names):
            values.alpha[name], values.alpha_mixed[name] = (
                alone[name].alpha[name],
                alone[name].alpha_mixed[name],
            )
            values.beta_single[name] = alone[name].beta_single[name]
            for other in names[index:]:
                both = pair_beta(models[name], self.grids[name], self.grids[other])
                values.beta[name, other] = values.beta[other, name] = both
        return values
