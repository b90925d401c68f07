"""List what a scan is given, and compute what depends on that catalog as a whole.

A scan is given sample files, and stores whose events serve in place of their files. The catalog's observing
windows then decide its selection terms, lensed delays and prior odds. Tables that a store holds already are
taken from it, so that its old and new pairs rest on the same ones.
"""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lensscan.cache.catalog_model import FIT_NETWORK, CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids
from lensscan.catalog.manifest.entry import Catalog
from lensscan.catalog.manifest.sources import list_events
from lensscan.catalog.manifest.table import ordered_windows
from lensscan.catalog.runs import observing_windows, windows_of_runs
from lensscan.catalog.segments import on_time_sources
from lensscan.errors import InputError
from lensscan.model.detectors.networks import NETWORK_NAMES, Network
from lensscan.model.detectors.times import Window, window_of
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.numerics import Array
from lensscan.model.selection.grid import SelectionGrid
from lensscan.pipeline.settings import ScanSettings
from lensscan.store.networks import NETWORK_DELAYS, ONE_NETWORK_NOTICE, delays_group
from lensscan.store.reading import (
    DamagedChunkError,
    ScanStore,
    find_root,
    grid_group,
    stored_grid,
    stored_windows,
)
from lensscan.store.storage import METADATA, is_remote
from lensscan.store.variables import CATALOG_VARIABLES, DELAYS

Groups = Mapping[str, Mapping[str, Array]]  # arrays by name, by the path of their group in the store


class Listing(NamedTuple):
    """The catalog of sample files and the stores that a scan is given."""

    catalog: Catalog
    stores: Sequence[ScanStore] = ()
    runs: Sequence[str] = ()  # if any, the stores stand only for their events in these observing runs
    is_partial: bool = (
        False  # if so, the catalog is only some of what the user lists, and no event is dropped
    )
    replaceable: Collection[str] = ()  # the files whose changes count even without --update

    def chosen_windows(self, store: ScanStore) -> list[bool]:
        """Return which windows of a listed store lie in the chosen runs."""
        own = stored_windows(store)
        if not self.runs:
            return [True] * len(own)
        every = [window for each in self.stores for window in stored_windows(each)]
        chosen = set(compress(every, windows_of_runs(every, self.runs, self.stores[0].location)))
        return [window in chosen for window in own]

    def chosen_events(self, store: ScanStore) -> Array:
        """Return which events of a listed store lie in the chosen runs."""
        return np.array(self.chosen_windows(store))[window_of(store.read("gps"), stored_windows(store))]


class CatalogWindows(NamedTuple):
    """The observing windows of a catalog, and the notices about them."""

    windows: tuple[Window, ...]
    are_stated: bool  # by a manifest; otherwise they are the known runs that hold the events
    notices: tuple[str, ...] = ()


def is_store(source: Any) -> bool:
    """Return whether one of a scan's arguments names a store. Every s3:// URL is taken to be one."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).expanduser()
    return is_remote(str(source)) or (
        os.access(path / METADATA, os.R_OK) and find_root(str(path)) is not None
    )


def listed_stores(sources: Sequence[Any]) -> list[ScanStore]:
    """Open each store among a scan's arguments, once however often it is named."""
    stores = [ScanStore(source) for source in sources if is_store(source)]
    return list({store.location: store for store in stores}.values())


def listed_files(sources: Sequence[Any]) -> Catalog:
    """Return the catalog of those arguments of a scan that are not stores."""
    others = [source for source in sources if not is_store(source)]
    return list_events(others) if others or not sources else Catalog([])


def has_stated_windows(store: ScanStore) -> bool:
    """Return whether the store's windows came from a manifest, and not from the known observing runs.

    Earlier releases did not record that. Their windows count as stated unless they are the known runs.
    """
    if "windows_stated" in store.attributes:
        return bool(store.attributes["windows_stated"])
    gps, network = store.read_if_whole("gps"), store.attributes.get("network")
    return gps is None or observing_windows(gps, network=network)[0] != stored_windows(store)


class CatalogTables(NamedTuple):
    """All that a store holds which depends on the whole catalog, and the notices about it."""

    windows: tuple[Window, ...]
    are_windows_stated: bool
    model: CatalogModel
    catalog_size: int | None  # the number of events that the store's were chosen from, if it was stated
    scalars: dict[str, float]  # alpha, beta, the live time and the prior odds, by their stored names
    groups: Groups
    notices: tuple[str, ...]


def table_groups(store: ScanStore) -> list[str]:
    """Return the paths of the store's groups of lensed delays and of selection grids."""
    delays, grids = store.members(NETWORK_DELAYS), store.members("selection")
    return [DELAYS, *map(delays_group, delays), *map(grid_group, grids)]


def whole_groups(store: ScanStore) -> dict[str, Mapping[str, Array]]:
    """Return those of the store's `table_groups` that are undamaged, by their paths."""
    groups: dict[str, Mapping[str, Array]] = {}
    for path in table_groups(store):
        with suppress(DamagedChunkError, KeyError):
            groups[path] = store.read_group(path)
    return groups


def reusable_groups(base: ScanStore | None, groups: Mapping[str, Groups]) -> dict[str, Mapping[str, Array]]:
    """Return the groups that a scan can take from stores, given the `whole_groups` by each one's location.

    Selection grids hold for any model, so any store can give them. Delays come only from the `base`.
    """
    grids = {at: held[at] for held in groups.values() for at in held if at.startswith(grid_group(""))}
    own = {} if base is None else dict(groups[base.location])
    if base is not None and DELAYS in own:
        own[delays_group(base.attributes["delay_network"])] = own.pop(DELAYS)
    return grids | own


def has_whole_tables(store: ScanStore, groups: Groups) -> bool:
    """Return whether the store's scalars are undamaged, and its `whole_groups` are all that it has."""
    is_whole = all(store.read_if_whole(variable.name) is not None for variable in CATALOG_VARIABLES)
    return is_whole and len(groups) == len(table_groups(store))


def scan_population(settings: ScanSettings, stored: Groups) -> LensingModel:
    """Return the model that events are fitted under, with the delays and the grid that `stored` has of it."""
    name = settings.network_name or FIT_NETWORK
    grid = _grids([name], [settings.network], stored)[name]
    return LensingModel(settings.model, grid, _delays([name], stored).get(name))


def catalog_windows(
    gps: Sequence[float], listing: Listing, settings: ScanSettings, own: ScanStore | None
) -> CatalogWindows:
    """Return the observing windows of events at the GPS times `gps`, in s, that are to be written to `own`.

    They are those that manifests state, now or when a listed store was made, or else the known runs.
    """
    network, times = settings.network_name, np.array(gps)
    # The windows of dropped events may be outdated, so they serve only where no others do.
    spare = [store for store in listing.stores[1:] if "dropped_from" in store.attributes]
    stores = [store for store in listing.stores if store not in spare]
    windows = list(listing.catalog.windows)
    spare += [] if own is None else [own]
    if not (windows or any(map(has_stated_windows, stores))):
        # A run keeps the network that it had by default, so that a later release changes no stored value.
        plain = (each for each in (*stores, *spare) if not has_stated_windows(each))
        earlier = [it for each in plain if not each.attributes.get("network") for it in stored_windows(each)]
        known, notices = observing_windows(times, network=network, earlier=earlier)
        return CatalogWindows(known, False, notices)

    # A manifest's window replaces a stored one, as when a run goes on.
    held = (compress(_windows_from(store, settings), listing.chosen_windows(store)) for store in stores)
    windows += [window for some in held for window in some if _is_apart(window, listing.catalog.windows)]
    for store in spare:  # for events that stay although their rows are gone
        outside = _outside(times, windows)
        needed = [it for it in stored_windows(store) if _outside(outside, [it]).size < outside.size]
        windows += [window for window in needed if _is_apart(window, windows)]
    if (outside := _outside(times, windows)).size:
        raise InputError(
            f"{outside.size} event(s), the first at GPS {outside[0]:.1f}, lie outside the observing windows "
            "that the others state. Give window_start, window_end and network for them in a manifest."
        )
    spans = ((window.start, window.end, network or window.network) for window in windows)
    return CatalogWindows(ordered_windows(spans), True)


def _windows_from(store: ScanStore, settings: ScanSettings) -> Sequence[Window]:
    """Return a listed store's windows, without the one network that it was given unless this scan has one."""
    if settings.network is not None or not (network := store.attributes.get("network")):
        return stored_windows(store)
    if has_stated_windows(store):
        raise InputError(
            f"{store.location}: was scanned with --network {network}, which replaced the networks of its "
            "windows, and the store that it would join was not. Give one --network for both, and a new -o."
        )
    return observing_windows(store.read("gps"))[0]


def _is_apart(window: Window, others: Sequence[Window]) -> bool:
    return not any(other.start < window.end and window.start < other.end for other in others)


def _outside(gps: Array, windows: Sequence[Window]) -> Array:
    """Return those of the GPS times that lie in none of the windows."""
    for window in windows:
        gps = gps[(gps < window.start) | (gps > window.end)]
    return gps


def check_same_networks(stores: Sequence[ScanStore], listed: Sequence[Network]) -> None:
    """Raise an InputError if the stores, or the `listed` network files, give one name to two networks."""
    owners = {network.name: (network, "a listed manifest") for network in listed}
    for store in stores:
        for name in set(store.members("selection")).difference(NETWORK_NAMES):
            with suppress(DamagedChunkError):
                network = stored_grid(store, name).network
                first, owner = owners.setdefault(name, (network, store.location))
                if first != network:
                    raise InputError(
                        f"{store.location}: has another definition of the network {name} than {owner}. "
                        "Give one --network for both, and a new -o."
                    )


def catalog_tables(
    population: LensingModel,
    n_events: int,
    observed: CatalogWindows,
    networks: Sequence[Network],
    settings: ScanSettings,
    stored: Groups,
    *,
    one_network: bool,
) -> CatalogTables:
    """Return the selection terms, delays and prior odds of so many events in the `observed` windows.

    `population` comes from `scan_population`, `networks` are those of the manifests' network files, and
    `stored` holds groups that can be reused. With `one_network`, all pairs get the delays of `population`.
    """
    windows, are_stated, notices = observed
    names = list(dict.fromkeys([*(window.network for window in windows), population.grid.network.name]))
    grids = _grids(names, [*networks, settings.network], stored)
    listed = on_time_sources(windows, grids, settings.model, are_stated=are_stated)
    model = CatalogModel(
        population, windows, grids, _delays(names, stored), one_network=one_network, listed=listed
    )
    groups = {grid_group(name): grid.to_arrays() for name, grid in grids.items()}
    for name in model.networks.delay_networks:  # The last of these is the store's `delay_network`.
        groups[DELAYS] = groups[delays_group(name)] = model.seen_by(name).delays.to_arrays()
    size = settings.catalog_size
    if size is not None:
        notices += (
            f"The odds and the significance are those of a catalog of {max(size, n_events):,} events.",
        )
    if one_network:
        notices += (ONE_NETWORK_NOTICE.format(population.grid.network.name),)
    scalars = model.scalars(max(size or 0, n_events))
    return CatalogTables(windows, are_stated, model, size, scalars, groups, notices)


def _delays(names: Sequence[str], stored: Groups) -> dict[str, DelayDistribution]:
    """Return the lensed delays of those of the named networks that `stored` has."""
    held = {name: stored[at] for name in names if (at := delays_group(name)) in stored}
    return {name: DelayDistribution.from_arrays(arrays) for name, arrays in held.items()}


def _grids(names: Sequence[str], given: Sequence[Network | None], stored: Groups) -> dict[str, SelectionGrid]:
    """Return the selection grid of each named network.

    `given` holds the networks that are not built in. A stored grid is used unless its network was defined
    otherwise.
    """
    own = {network.name: network for network in given if network and network.name not in NETWORK_NAMES}
    held = {
        name: SelectionGrid.from_arrays(stored[at]) for name in names if (at := grid_group(name)) in stored
    }
    held = {name: grid for name, grid in held.items() if own.get(name, grid.network) == grid.network}
    return held | selection_grids([own.get(name, name) for name in names if name not in held])
