"""Put a scan's variables and tables into a revision of its store, with their shapes and chunks.

An event's fit is the set of Gaussian mixtures that summarises its posterior samples. A record is the array of
numbers that holds one event's fit.
"""

import json
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from lensscan.model.numerics import Array
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.store.chunks import array_node, group_node
from lensscan.store.formats import FORMAT_ATTRIBUTES, Node
from lensscan.store.reading import ScanStore
from lensscan.store.revision import Revision
from lensscan.store.storage import JOINT, JOURNAL, LOCKS, METADATA, Files
from lensscan.store.tiles import event_blocks
from lensscan.store.variables import (
    BY_NAME,
    LABELS,
    MARKER_FIELDS,
    MARKERS,
    STORED_PAIR_NAMES,
    SUMMARY,
    VARIABLES,
    Variable,
)

# The events in a chunk of a one-dimensional array. It is a choice: larger chunks make fewer files, but each
# task then reads more GPS times than it needs.
EVENT_CHUNK = 16_384


def start_store(location: str) -> None:
    """Make `location` a store without events. It keeps its locks, journal of fits and joint analyses."""
    files = Files(location)
    files.write(METADATA, json.dumps(group_node(FORMAT_ATTRIBUTES)).encode())
    files.remove_matching("", lambda name: name not in (METADATA, LOCKS, JOURNAL, JOINT))


def format_attributes(tile_size: int) -> dict[str, Any]:
    """Return the root attributes that tell a reader how the store is laid out."""
    return FORMAT_ATTRIBUTES | {"tile_size": tile_size}


def write_variables(
    revision: Revision,
    values: Mapping[str, Any],
    tile_size: int,
    read_summaries: Callable[[slice], Array],
    *,
    changed: Collection[int] | None = None,
) -> None:
    """Write the events and the catalog's scalars, and declare the arrays of pairs.

    `values` holds the per-event and scalar variables by name, and `read_summaries` gives the records [event,
    RECORD_LENGTH] of a block of events. If `changed` lists the indices whose summaries are new, the stored
    events keep their indices and their tiles. Without it, all summaries are written and every pair is
    pending.
    """
    n_events = len(values["name"])
    values = {**values, **{label.name: values["name"] for label in LABELS}}
    for variable in VARIABLES:
        if not variable.derived and len(variable.dimensions) < 2:
            column = np.array(values[variable.name], object if variable.dtype == "str" else variable.dtype)
            revision.write(variable.name, _node(variable, column.shape, (EVENT_CHUNK,) * column.ndim), column)

    blocks = event_blocks(n_events, tile_size)
    tiled = {name: _node(BY_NAME[name], (n_events,) * 2, (tile_size,) * 2) for name in STORED_PAIR_NAMES}
    tiled[SUMMARY.name] = _node(SUMMARY, (n_events, RECORD_LENGTH), (tile_size, RECORD_LENGTH))
    tiled[MARKERS] = array_node(
        "float64",
        ("tile_1", "tile_2", "field"),
        (len(blocks), len(blocks), len(MARKER_FIELDS)),
        (1, 1, len(MARKER_FIELDS)),
        attributes={"fields": list(MARKER_FIELDS)},
    )
    revision.group(MARKERS.partition("/")[0])
    arrays = {
        path: revision.replace(path, node) if changed is None else revision.lengthen(path, node["shape"])
        for path, node in tiled.items()
    }
    if changed is not None:  # a tile without a completion marker is pending, whatever chunks it has
        held = revision.published_shape(MARKERS)[0]
        new = ((row, column, 0) for column in range(held, len(blocks)) for row in range(column + 1))
        revision.clear_beyond(MARKERS, new)
    for block in range(len(blocks)) if changed is None else {index // tile_size for index in changed}:
        arrays[SUMMARY.name].write(read_summaries(blocks[block]), (blocks[block],))


def write_tables(
    revision: Revision, path: str, arrays: Mapping[str, Array], attributes: Mapping[str, Any] | None = None
) -> None:
    """Replace the group at `path` with these small arrays, each in one chunk."""
    revision.drop(path)
    revision.group(path, attributes)
    for name, content in arrays.items():
        table = np.asarray(content)
        node = array_node(
            "str" if table.dtype.kind in "UOT" else table.dtype.name,
            tuple(f"{name}_{axis}" for axis in range(table.ndim)),
            table.shape,
            tuple(max(length, 1) for length in table.shape),
        )
        revision.write(f"{path}/{name}", node, table)


def write_group(
    location: str, path: str, arrays: Mapping[str, Array], attributes: Mapping[str, Any] | None = None
) -> None:
    """Replace a group of small arrays in one step, so that readers see the old group or the new one.

    The caller must hold the store's write lock.
    """
    revision = Revision(location)
    write_tables(revision, path, arrays, attributes)
    revision.publish(ScanStore(location, writable=True).attributes)


def _node(variable: Variable, shape: tuple[int, ...], chunks: tuple[int, ...]) -> Node:
    attributes: dict[str, Any] = {"description": variable.description}
    if variable.none is not None:
        attributes["_FillValue"] = variable.none  # xarray then gives NaN
    return array_node(
        variable.dtype, variable.dimensions, shape, chunks, fill_value=variable.none, attributes=attributes
    )
