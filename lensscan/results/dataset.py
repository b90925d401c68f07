"""A store as a lazy xarray dataset, and the way back from such a dataset to its store.

A store is a scan's saved output.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lensscan.errors import InputError
from lensscan.files import json_digest
from lensscan.model.numerics import Array
from lensscan.results.scan import Scan
from lensscan.statistics.networks import CatalogNetworks
from lensscan.statistics.odds import pair_columns
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.store.networks import stored_networks
from lensscan.store.reading import ScanStore, stored_model, stored_phase
from lensscan.store.tiles import has_completion_marker
from lensscan.store.variables import BY_NAME, EVENT, LABELS, PAIR, SUMMARY, VARIABLES, Variable
from lensscan.store.writing import EVENT_CHUNK

if TYPE_CHECKING:
    from xarray import Dataset

_WHOLE_DATASET = "Give a store's path, or a whole dataset as `scan` or `open_scan` returned it."


def lazy_dataset(store: ScanStore) -> Dataset:
    """Return a dataset of Dask arrays with the stored variables and those that derive from them."""
    import dask.array
    import xarray

    source, size = _Source(store), store.tile_size
    values: dict[str, Any] = {name: np.float64(value) for name, value in store.scalars.items()}
    for variable in VARIABLES:
        if variable.dimensions and not variable.derived and variable not in LABELS:
            array = _CheckedArray(source, variable)
            values[variable.name] = dask.array.from_array(
                array,
                chunks={EVENT: EVENT_CHUNK, PAIR: size}.get(variable.dimensions, (size, -1)),
                name=f"{variable.name}-{source.identity}",
                fancy=False,
                meta=np.empty((0,) * array.ndim, array.dtype),
            )
    # Broadcast first: Dask warns of arithmetic that multiplies the number of chunks.
    gps, pairs = dask.array.from_array(store.read("gps"), chunks=size), values["status"]
    gps_1, gps_2 = (dask.array.broadcast_to(each, pairs.shape, pairs.chunks) for each in (gps[:, None], gps))
    networks = stored_networks(store)
    seen_by = dask.array.from_array(networks.at(store.read("gps")), chunks=size)
    sides = [dask.array.broadcast_to(each, pairs.shape, pairs.chunks) for each in (seen_by[:, None], seen_by)]
    selection = [dask.array.map_blocks(_selection, *sides, networks, part, dtype="f4") for part in (0, 1)]
    values |= pair_columns(values, gps_1, gps_2, store.scalars, selection)
    single = networks.single_image_selection(store.read("gps"))
    values["log10_single_image_bayes_factor"] = values["log10_single_image_coherence"] + single
    variables = {
        name: (variable.dimensions, values[name], {"description": variable.description})
        for name, variable in BY_NAME.items()
        if variable not in LABELS
    }
    names = dict.fromkeys((*EVENT, *PAIR), store.read("name"))
    dataset = xarray.Dataset(variables, names, store.attributes)
    dataset.encoding["source"] = store.location
    return dataset


def _selection(first: Array, second: Array, networks: CatalogNetworks, part: int) -> Array:
    return networks.selection(first, second)[part]


def opened(store: str | Path | Dataset) -> Scan:
    """Return the scan that a user gave to a public function, as a store's path or as its dataset."""
    return Scan(store_behind(store))


def store_behind(store: str | Path | Dataset) -> ScanStore:
    """Return the store at a path, or the one that a dataset was opened from.

    Results are computed from the store itself, so a dataset that was cut down or changed is refused.
    """
    if isinstance(store, str | Path):
        return ScanStore(store)
    if (source := getattr(store, "encoding", {}).get("source")) is None:
        raise InputError(_WHOLE_DATASET)
    held = ScanStore(source)
    names = held.read("name")
    if not all(np.array_equal(store.coords.get(name, ()), names) for name in (*EVENT, *PAIR)):
        raise InputError(_WHOLE_DATASET)
    for name, original in lazy_dataset(held).data_vars.items():
        if name in store and not _is_unchanged(store[name].variable, original.variable):
            raise InputError(
                f"{name} is not as it is in {held.location}, and the results come from the store. "
                f"{_WHOLE_DATASET} To leave pairs out, use the filters of `rank`, or filter its table."
            )
    return held


def _is_unchanged(given: Any, original: Any) -> bool:
    """Return whether two xarray variables hold the same values.

    Any operation gives a Dask array another name, so arrays of one name need not be read.
    """
    if set(given.dims) != set(original.dims):
        return False
    name = getattr(given.data, "name", None)
    is_same_array = name is not None and name == getattr(original.data, "name", None)
    return is_same_array or bool(given.transpose(*original.dims).equals(original))


class _Source:
    """The store behind a dataset, which a scan may grow or tile anew while the dataset is in use."""

    def __init__(self, store: ScanStore) -> None:
        self._store, self.n_events = store, store.n_events
        self.identity = self._identify(store)

    def current(self) -> ScanStore:
        """Return the store as it is now, or raise an InputError if the dataset's own events have changed."""
        store = self._store.current()
        if store is not self._store and self._identify(store) != self.identity:
            raise InputError(f"{store.location}: a scan has changed its events since. Open it again.")
        self._store = store
        return store

    def _identify(self, store: ScanStore) -> str:
        events = store.read("input_key", slice(self.n_events)).tolist()
        model = stored_model(store).model_dump(mode="json") if "model" in store.attributes else None
        parts = [store.location, events, model, store.attributes.get("network"), stored_phase(store)]
        return json_digest(parts)[:32]


class _CheckedArray:
    """A stored variable for Dask to read. Unlike a Zarr array, it tells a lost chunk from a pending one."""

    def __init__(self, source: _Source, variable: Variable) -> None:
        self._source, self._variable = source, variable
        self.ndim = len(variable.dimensions)
        self.shape = (source.n_events, RECORD_LENGTH if variable == SUMMARY else source.n_events)[: self.ndim]
        kind = "float32" if variable.none is not None else variable.dtype
        self.dtype = np.dtype(object if kind == "str" else kind)

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        wanted = [np.arange(length)[at] for length, at in zip(self.shape, index, strict=True)]
        spans = [slice(int(at.min()), int(at.max()) + 1) if at.size else slice(0, 0) for at in wanted]
        store, variable = self._source.current(), self._variable
        if variable.dimensions == PAIR:
            values = self._pairs(store, *spans)
        else:
            values = store.read(variable.name, *spans[:1])[(slice(None), *spans[1:])]
        for axis, (at, span) in reversed(list(enumerate(zip(wanted, spans, strict=True)))):
            if at.ndim == 0 or not np.array_equal(at, np.arange(span.start, span.stop)):
                values = values.take(at - span.start, axis)
        if variable.none is not None:
            values = np.where(values == variable.none, np.nan, values)
        return np.asarray(values, self.dtype)

    def _pairs(self, store: ScanStore, rows: slice, columns: slice) -> Array:
        values = self._variable.blank((rows.stop - rows.start, columns.stop - columns.start))
        for reader in Scan(store).walk(rows=rows, columns=columns):
            if has_completion_marker(
                store, reader.tile
            ):  # A tile that waits for new events still gives its old pairs.
                down, across = _from(rows.start, reader.part.rows), _from(columns.start, reader.part.columns)
                values[down, across] = reader.read(self._variable.name)
        return values


def _from(origin: int, span: slice) -> slice:
    return slice(span.start - origin, span.stop - origin)
