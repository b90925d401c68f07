"""Create a store: its arrays, their chunks and codecs, and all that is known before the pairs."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.errors import ZarrUserWarning

from lensscan.model.arrays import Array
from lensscan.scan.store import FORMAT, FORMAT_VERSION, ScanStore, open_storage
from lensscan.scan.tiles import RECEIPT_FIELDS, RECEIPTS, event_blocks
from lensscan.scan.variables import EVENT, LABELS, PAIR, SUMMARY, VARIABLES
from lensscan.statistics.record import RECORD_LENGTH

EVENT_CHUNK = 16_384  # events in a chunk of a one-dimensional array


def create_store(
    location: str,
    *,
    tile_size: int,
    attributes: Mapping[str, Any],
    values: Mapping[str, Any],
    read_summaries: Callable[[slice], Array],
    tables: Mapping[str, Mapping[str, Array]],
) -> ScanStore:
    """Replace whatever is at `location` with a store whose pairs are all pending.

    `values` holds the per-event and scalar variables by name, and `tables` the arrays of each subgroup.
    """
    storage = open_storage(location, writable=True)
    identity = {"format": FORMAT, "format_version": FORMAT_VERSION, "tile_size": tile_size}
    root = zarr.create_group(storage, overwrite=True, zarr_format=3, attributes={**identity, **attributes})

    n_events = len(values["name"])
    values = {**values, **{label.name: values["name"] for label in LABELS}}
    lengths = {**dict.fromkeys((*EVENT, *PAIR), n_events), "record": RECORD_LENGTH}
    for variable in VARIABLES:
        if variable.derived:
            continue
        is_tiled = len(variable.dimensions) == 2
        chunk = tile_size if is_tiled else EVENT_CHUNK
        array = _create_array(
            root,
            variable.name,
            dtype=variable.dtype,
            dimensions=variable.dimensions,
            shape=tuple(lengths[name] for name in variable.dimensions),
            chunks=tuple(RECORD_LENGTH if name == "record" else chunk for name in variable.dimensions),
            attributes={"description": variable.description},
        )
        if not is_tiled:
            array[...] = np.array(values[variable.name], dtype=array.dtype)
        elif variable is SUMMARY:
            for block in event_blocks(n_events, tile_size):
                array[block] = read_summaries(block)

    n_blocks = len(event_blocks(n_events, tile_size))
    _create_array(
        root,
        RECEIPTS,
        dtype="float64",
        dimensions=("tile_1", "tile_2", "field"),
        shape=(n_blocks, n_blocks, len(RECEIPT_FIELDS)),
        chunks=(1, 1, len(RECEIPT_FIELDS)),
        attributes={"fields": list(RECEIPT_FIELDS)},
    )
    for path, arrays in tables.items():
        for name, table in arrays.items():
            _write_table(root, path, name, np.asarray(table))

    with warnings.catch_warnings():  # that other Zarr libraries may ignore consolidated metadata
        warnings.filterwarnings("ignore", category=ZarrUserWarning, message="Consolidated metadata")
        zarr.consolidate_metadata(storage, zarr_format=3)
    return ScanStore(location, writable=True)


def _write_table(root: zarr.Group, path: str, name: str, table: Array) -> None:
    array = _create_array(
        root,
        f"{path}/{name}",
        dtype="str" if table.dtype.kind == "U" else table.dtype.name,
        dimensions=tuple(f"{name}_{axis}" for axis in range(table.ndim)),
        shape=table.shape,
        chunks=tuple(max(length, 1) for length in table.shape),
        attributes={},
    )
    array[...] = table.astype(array.dtype)


def _create_array(
    root: zarr.Group,
    name: str,
    *,
    dtype: str,
    dimensions: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    attributes: dict[str, Any],
) -> zarr.Array:
    return root.create_array(
        name,
        dtype=dtype,
        dimension_names=dimensions,
        shape=shape,
        chunks=chunks,
        attributes=attributes,
        fill_value=np.nan if dtype.startswith("float") else None,
        compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
        config={"write_empty_chunks": True},  # so that an absent chunk always means a lost one
    )
