"""Open a scan's Zarr store, and read from it only the values that are whole.

The root's consolidated metadata says what the store holds, so a store without it holds nothing yet. The
functions at the end return what a stored scan assumed, as the objects that `lensscan.model` works with.
"""

import json
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from lensscan.errors import InputError
from lensscan.model.detectors.times import Window
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.numerics import Array
from lensscan.model.population.definition import Model
from lensscan.model.selection.grid import SelectionGrid
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.store.chunks import ChunkedArray, LostChunkError
from lensscan.store.formats import FORMAT, Node, open_format
from lensscan.store.storage import METADATA, Files, locate, storage_errors
from lensscan.store.variables import CATALOG_VARIABLES, DELAYS, MARKERS, STORED_PAIR_NAMES, SUMMARY


class DamagedChunkError(InputError):
    """A chunk that should be in the store is missing, or fails its checksum."""


def find_root(location: str) -> Node | None:
    """Return the root metadata of the store at `location`, or None if lensscan wrote no store there."""
    return _parse_root(_read_root(location))


def listed_nodes(root: Node | None) -> dict[str, Node]:
    """Return the metadata of each array and group that the root lists, by its path in the store."""
    return dict(((root or {}).get("consolidated_metadata") or {}).get("metadata", {}))


class ScanStore:
    """A store as it was when it was opened, presented in the current format whichever one it has.

    All its events are written, but some of its tiles of pairs may still be pending.
    """

    def __init__(self, location: str | Path, *, writable: bool = False, root: bytes | None = None) -> None:
        """Open the store. If `root` is given, it is used in place of the root's metadata file."""
        self.location = locate(location)
        self._writable = writable
        self._root = root or _read_root(self.location)
        metadata = _parse_root(self._root)
        if metadata is None:
            raise InputError(f"{location}: no lensscan store here. Give the folder that a scan wrote.")
        self.attributes: dict[str, Any] = metadata["attributes"]
        self.nodes = listed_nodes(metadata)
        self.format = open_format(str(location), metadata, self.nodes, self._read_stored, writable=writable)
        if not self.nodes:
            raise InputError(
                f"{location}: its events are not written yet. Let the scan go on, or run it again if it has "
                "stopped."
            )
        self._arrays: dict[str, ChunkedArray] = {}
        self.tile_size: int = self.attributes["tile_size"]
        self.n_events: int = self.nodes["gps"]["shape"][0]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(ScanStore, writable=self._writable, root=self._root), (self.location,)

    def current(self) -> "ScanStore":
        """Return this object, or a new one if a writer has changed the events or the groups since."""
        root = _read_root(self.location)
        return self if root == self._root else ScanStore(self.location, writable=self._writable, root=root)

    def array(self, name: str) -> ChunkedArray:
        """Return an array for writing. Use `read` to read, since that knows the older formats."""
        if name not in self._arrays:
            # The arrays that are not cut into tiles are small, and change only in a revision.
            is_small = name not in (*STORED_PAIR_NAMES, SUMMARY.name, MARKERS)
            remember = self._writable and is_small
            self._arrays[name] = ChunkedArray(self.location, name, self.nodes[name], remember=remember)
        return self._arrays[name]

    def read(self, name: str, *spans: slice) -> Array:
        """Return an array's values within `spans`, which slice its first axes.

        A missing or damaged chunk raises a DamagedChunkError, where Zarr by itself would give the fill value.
        """
        return self.format.read(name, spans)

    def read_records(self, indices: Array) -> Array:
        """Return the summaries [event, RECORD_LENGTH] of the events at these indices, in that order."""
        records = np.empty((len(indices), RECORD_LENGTH), np.float32)
        blocks = indices // self.tile_size
        for block in np.unique(blocks).tolist():
            held = self.read(SUMMARY.name, slice(block * self.tile_size, (block + 1) * self.tile_size))
            records[blocks == block] = held[indices[blocks == block] % self.tile_size]
        return records

    @cached_property
    def scalars(self) -> dict[str, float]:
        """The values that hold for the whole catalog, such as `log10_alpha`, by name."""
        return {variable.name: float(self.read(variable.name)) for variable in CATALOG_VARIABLES}

    def members(self, path: str) -> list[str]:
        """Return the names of the arrays and groups directly within a group."""
        return [node.rpartition("/")[2] for node in self.nodes if node.rpartition("/")[0] == path]

    def read_group(self, path: str) -> dict[str, Array]:
        """Return all arrays of a group such as `selection/O4` by name. An absent group is a KeyError."""
        if path not in self.nodes:
            raise KeyError(path)
        paths = {name: f"{path}/{name}" for name in self.members(path)}
        return {name: self.read(at) for name, at in paths.items() if self.nodes[at]["node_type"] == "array"}

    def read_if_whole(self, name: str, *spans: slice) -> Array | None:
        """Return what `read` does, or None if the array is absent or a chunk of it is lost."""
        try:
            return self.read(name, *spans)
        except (DamagedChunkError, KeyError):
            return None

    def _read_stored(self, name: str, spans: tuple[slice, ...]) -> Array:
        """Return an array's values as they are stored. The pairs have no chunks below the diagonal."""
        is_stored = (lambda index: index[0] <= index[1]) if name in STORED_PAIR_NAMES else None
        try:
            return self.array(name).read(spans, is_stored)
        except LostChunkError as error:
            raise self._damaged(name, str(error)) from error

    def _damaged(self, name: str, fault: str) -> InputError:
        """Return the error for a lost chunk, which may only mean that a scan has just replaced it."""
        if not self._writable and _read_root(self.location) != self._root:
            return InputError(
                f"{self.location}: a scan changed the store while it was being read. Try again."
            )
        command = "background" if name.startswith("background/") else "scan"
        return DamagedChunkError(
            f"{self.location}: a chunk of {name} is {fault}. Run the same {command} again to mend it."
        )


def _read_root(location: str) -> bytes:
    with storage_errors(location):
        return Files(location).read(METADATA) or b""


def _parse_root(content: bytes) -> Node | None:
    try:
        root = json.loads(content)
        return dict(root) if root["attributes"]["format"] == FORMAT else None
    except (ValueError, TypeError, KeyError):  # the file is absent, or is not Zarr metadata
        return None


def grid_group(network: str) -> str:
    """Return the path of the group that holds a network's selection grid."""
    return f"selection/{network}"


def stored_model(store: ScanStore) -> Model:
    """Return the model of sources and lenses under which the store's pairs were computed."""
    draws = {"population_draws": store.attributes.get("population_draws")}
    return Model.model_validate({**store.attributes["model"], **draws})


def stored_phase(store: ScanStore) -> bool:
    """Return whether the store's pairs take the phase and the polarisation as common parameters."""
    return bool(store.attributes.get("phase", False))


def stored_windows(store: ScanStore) -> tuple[Window, ...]:
    """Return the observing windows that the store's odds assume, in order of time."""
    return tuple(Window(**window) for window in store.attributes["windows"])


def stored_delays(store: ScanStore) -> DelayDistribution:
    """Return the distribution of lensed time delays that the store's odds assume."""
    return DelayDistribution.from_arrays(store.read_group(DELAYS))


def stored_grid(store: ScanStore, network: str) -> SelectionGrid:
    """Return the stored grid of detection probabilities of the network with this name."""
    return SelectionGrid.from_arrays(store.read_group(grid_group(network)))


def observing_grids(store: ScanStore) -> dict[str, SelectionGrid]:
    """Return the selection grid of each observing window's network by name, in order of time."""
    networks = dict.fromkeys(window.network for window in stored_windows(store))
    return {network: stored_grid(store, network) for network in networks}
