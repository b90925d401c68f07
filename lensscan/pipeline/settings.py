"""Hold the choices that define a scan, and decide whether it may write where it was told to.

A scan continues a store only if the store's pairs were computed under the same choices. All of this is
checked before any work starts.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

import lensscan
from lensscan.errors import InputError, whole_number
from lensscan.files import json_digest
from lensscan.model.detectors.networks import NETWORK_NAMES, Network, get_network
from lensscan.model.population.definition import Model
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.store.formats import is_readable
from lensscan.store.lock import is_claim
from lensscan.store.reading import (
    ScanStore,
    find_root,
    grid_group,
    listed_nodes,
    stored_grid,
    stored_model,
    stored_phase,
)
from lensscan.store.storage import LOCKS, Files, is_remote, storage_errors

# Raise it when a stored value, or an event's record, changes its meaning. Releases with the same one
# can finish and grow each other's stores.
STATISTICS_VERSION = 2
REMEDY = "Choose another store with -o, or replace this one with --overwrite."
_MOST_EVENTS = 10**9  # in a catalog. It is a choice, far above the mergers that any detector will see.

# The sizes of tiles are choices, and change no value.
MAX_TILE_SIZE = 4096  # a task then holds about 1 GB
# Below the first size, a tile's files cost more than its pairs. The last makes 5,000 tiles of 100,000 events.
_TILE_SIZES = (128, 256, 512, 1024)
_BLOCKS = 4  # along a side of a new store: ten tiles keep several workers busy and the progress bar moving
_MOST_BLOCKS = 16  # a store that outgrows this many along a side gets larger tiles


@dataclass(frozen=True, kw_only=True)
class ScanSettings:
    """The options of `lensscan.scan` that decide what is computed and what may be changed."""

    model: Model
    model_is_stated: bool = True  # if not, a store's own model replaces it
    network: Network | None = None  # if None, a store keeps its own, or each event has its run's
    phase: bool = True
    catalog_size: int | None = None  # if None, a store keeps its own
    tile_size: int | None = None
    skip_bad: bool = False
    overwrite: bool = False
    update: bool = False
    command: str = ""  # the call that started the scan, for the store's history

    def __post_init__(self) -> None:
        if self.catalog_size is not None:
            object.__setattr__(
                self, "catalog_size", whole_number("The catalog size", self.catalog_size, 2, _MOST_EVENTS)
            )
        if self.tile_size is not None:
            whole_number("The tile size", self.tile_size, most=MAX_TILE_SIZE)

    @property
    def network_name(self) -> str | None:
        """The name of the one network that all events have, or None if they have their own."""
        return None if self.network is None else self.network.name

    def attributes(self) -> dict[str, Any]:
        """Return all that a stored pair depends on besides its two events, as the store's attributes."""
        return {
            "model": self.model.model_dump(mode="json"),
            "network": self.network_name,
            "phase": bool(self.phase),
            "statistics_version": STATISTICS_VERSION,
        }

    def digest(self) -> str:
        """Return a hash of all that a fit depends on besides its event, to name the journal's pages."""
        network = None if self.network is None else self.network.definition()
        return json_digest([self.attributes(), network, RECORD_LENGTH, lensscan.__version__])[:16]

    def tile_size_for(self, n_events: int, stored: int | None) -> int:
        """Return the events along a tile's side. `stored` is the size that the store has now, if any."""
        if self.tile_size is not None:
            return int(self.tile_size)
        fitting = next((size for size in _TILE_SIZES if n_events <= _BLOCKS * size), _TILE_SIZES[-1])
        if stored is None:
            return fitting
        return stored if n_events <= _MOST_BLOCKS * stored else max(stored, fitting)


def held_scan(location: str, *, overwrite: bool) -> ScanStore | None:
    """Return the store to continue, or None if a new one may be made at `location`.

    Raise an InputError if something other than a store is there.
    """
    root = find_root(location)
    if root is None:
        _check_vacant(location)
        return None
    is_blank = not listed_nodes(root) and is_readable(root)
    return None if overwrite or is_blank else ScanStore(location, writable=True)


def continued(settings: ScanSettings, store: ScanStore | None) -> ScanSettings:
    """Return the settings with the store's own model, network and catalog size, unless one is stated."""
    if store is None:
        return settings
    if not settings.model_is_stated:
        if (model := _model_in(store)) is None:
            raise InputError(f"{store.location}: this lensscan cannot read its model. Name one with --model.")
        settings = replace(settings, model=model, model_is_stated=True)
    if settings.network is None and (name := store.attributes.get("network")) is not None:
        network = get_network(name) if name in NETWORK_NAMES else stored_grid(store, name).network
        settings = replace(settings, network=network)
    return replace(settings, catalog_size=settings.catalog_size or store.attributes.get("catalog_size"))


def with_earlier_model(settings: ScanSettings, store: ScanStore) -> ScanSettings:
    """Return the settings with the store's model, if that lacks only the faint images of the stated one.

    `default` once had none, and the call that made a store must go on growing it.
    """
    magnification = settings.model.magnification.model_copy(update={"faint_fraction": 0.0})
    earlier = settings.model.model_copy(update={"magnification": magnification})
    return replace(settings, model=earlier) if earlier == _model_in(store) else settings


def differences(store: ScanStore, settings: ScanSettings) -> list[str]:
    """Return the names of the settings in which the store's pairs differ from the wanted ones."""
    wanted, free = settings.attributes(), store.format.free_settings
    same = {
        "model": (model := _model_in(store)) is not None and model.model_dump(mode="json") == wanted["model"],
        "network": store.attributes.get("network") == wanted["network"]
        and not (settings.network and has_other_definition(store, settings.network)),
        "choice of --no-phase": "phase" in free or stored_phase(store) == wanted["phase"],
        "statistics version": "statistics_version" in free
        or store.attributes.get("statistics_version") == wanted["statistics_version"],
    }
    return [name for name, is_same in same.items() if not is_same]


def check_same_scan(store: ScanStore, settings: ScanSettings, networks: Sequence[Network]) -> None:
    """Raise an InputError if the store has other settings, or defines a manifest's `networks` otherwise."""
    changed = differences(store, settings)
    changed += [
        f"definition of the network {each.name}" for each in networks if has_other_definition(store, each)
    ]
    if changed:
        hint = " To go on under the model that it holds, leave out --model." if "model" in changed else ""
        raise InputError(
            f"{store.location}: holds a scan with another {' and '.join(changed)}. {REMEDY}{hint}"
        )


def has_other_definition(store: ScanStore, network: Network) -> bool:
    """Return whether the store has a network of this name whose file has changed since."""
    if network.name in NETWORK_NAMES or grid_group(network.name) not in store.nodes:
        return False
    try:
        return stored_grid(store, network.name).network != network
    except InputError:  # the grid is damaged, and so will be made again
        return False


def _model_in(store: ScanStore) -> Model | None:
    """Return the store's model, or None if it is unreadable. Settings that it lacks get their defaults."""
    try:
        return stored_model(store)
    except (ValidationError, InputError, KeyError):
        return None


def _check_vacant(location: str) -> None:
    path = None if is_remote(location) else Path(location)
    if path is not None:
        nearest = next(folder for folder in (path, *path.parents) if folder.exists())
        if nearest != path and not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise InputError(f"{path}: {nearest} is not a folder that you may write. Choose another with -o.")
    if (path is not None and path.is_file()) or _holds_more_than_locks(location):
        raise InputError(
            f"{location}: exists and is not a lensscan store, so it is never overwritten. "
            "Choose another store with -o."
        )


def _holds_more_than_locks(location: str) -> bool:
    files = Files(location)
    with storage_errors(location):
        names = files.names()
        return bool(names) and not (names == [LOCKS] and all(map(is_claim, files.names(LOCKS))))
