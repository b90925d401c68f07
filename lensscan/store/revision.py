"""Change any of a store's arrays in one step, on any storage.

Zarr has two ways to name chunks: `c/0/1` and `0.1`. An array that is replaced gets its new chunks under the
names that its old ones do not use, where no reader looks. One write of the root's consolidated metadata then
switches all arrays at once, and only after that are the old chunks removed. An array that only gets longer
keeps its chunks, since readers do not look beyond its end. A writer that is killed therefore leaves the store
either as it was or as it should be.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from lensscan.errors import InputError
from lensscan.model.numerics import Array
from lensscan.store.chunks import ChunkedArray, group_node
from lensscan.store.formats import Node
from lensscan.store.reading import ScanStore, find_root, listed_nodes
from lensscan.store.storage import METADATA, Files, is_within

_MARK = "revising"  # a file that lists the paths from before a revision, until its old chunks are removed
_WRITERS = 8  # threads. This is a choice: a small file's time is spent waiting for the disk or the network.
_CHUNK_NAMES = {"default": re.compile("c"), "v2": re.compile(r"[\d.]+")}  # by Zarr's name for them


class Revision:
    """The next state of a store, which readers do not see until it is published.

    Whatever is neither written nor dropped stays as it is. The caller must hold the store's write lock.
    """

    def __init__(self, location: str, opened: ScanStore | None = None) -> None:
        """Begin the revision. If the caller has `opened` the store, what it has read is not read again."""
        finish_revision(location)
        self._location, self._files = location, Files(location)
        if opened is None and listed_nodes(find_root(location)):
            self._before: ScanStore | None = ScanStore(location, writable=True)
        else:
            self._before = opened and opened.current()
        self._published = {} if self._before is None else self._before.nodes
        self._nodes = dict(self._published)
        # To be removed once the revision is published: the old chunks of the arrays that were replaced, and
        # those of the small ones by name, which spares a listing for each.
        self._replaced: set[str] = set()
        self._old_chunks: list[str] = []
        self._unwritten: list[Callable[[], None]] = []  # the small arrays, which are written together
        self._files.write(_MARK, json.dumps(list(self._published)).encode())

    def drop(self, path: str = "") -> None:
        """Leave out an array, or a group with all that is in it, or by default everything."""
        for node in [node for node in self._nodes if not path or f"{node}/".startswith(f"{path}/")]:
            del self._nodes[node]

    def group(self, path: str, attributes: Mapping[str, Any] | None = None) -> None:
        """Declare a group with these attributes, and its parent group if that is missing."""
        if parent := path.rpartition("/")[0]:
            self._nodes.setdefault(parent, group_node({}))
        self._nodes[path] = group_node(attributes or {})

    def replace(self, path: str, node: Node) -> ChunkedArray:
        """Return a new array without any chunk, which the caller must fill, in place of the one at `path`."""
        node = self._with_unused_names(path, node)
        # An interrupted revision may have left chunks under these names.
        _remove_chunks(self._files, path, [node["chunk_key_encoding"]["name"]])
        self._replaced.add(path)
        return self._declare(path, node)

    def lengthen(self, path: str, shape: Collection[int]) -> ChunkedArray:
        """Return the published array at `path` with a larger shape. Its old values must not be changed.

        The caller must write or remove each chunk beyond the old shape, since a killed writer may have left
        one there.
        """
        return self._declare(path, self._published[path] | {"shape": list(shape)})

    def write(self, path: str, node: Node, values: Array) -> None:
        """Give an array these values. Nothing is written if the store has them already."""
        old, published = None, self._published.get(path, {})
        old_chunks = []
        if self._before is not None and published:
            with suppress(InputError):  # the old array is not as lensscan writes it
                old_chunks = self._before.array(path).chunk_paths()
                if all(published.get(key) == node[key] for key in ("chunk_grid", "data_type")):
                    old = self._before.read_if_whole(path)
        if old is not None and _same(old, values):
            self.lengthen(path, values.shape)
        elif old is not None and old.ndim == 1 and _same(old, values[: len(old)]):
            self._unwritten.append(partial(self.lengthen(path, values.shape).write, values))
        else:
            array = self._declare(path, self._with_unused_names(path, node))
            self._unwritten.append(partial(array.write, values))
            self._old_chunks += old_chunks

    def preview(self, attributes: Mapping[str, Any]) -> ScanStore:
        """Return the store as it will be once published, so that workers can fill its arrays."""
        _write_together(self._unwritten)
        return ScanStore(self._location, writable=True, root=self._root(attributes))

    def publish(self, attributes: Mapping[str, Any]) -> ScanStore:
        """Switch the store to this revision with these root attributes, and return it."""
        _write_together(self._unwritten)
        self._files.write(METADATA, self._root(attributes))
        changed = {path: node for path, node in self._nodes.items() if node != self._published.get(path)}
        self._files.remove_all(self._old_chunks)
        _tidy(self._files, changed, self._replaced, self._published.keys() - self._nodes.keys())
        return self.preview(attributes)

    def published_shape(self, path: str) -> list[int]:
        """Return the shape that readers see of the array at `path`."""
        return list(self._published[path]["shape"])

    def clear_beyond(self, path: str, indices: Iterable[tuple[int, ...]]) -> None:
        """Remove any chunks at these indices, which lie beyond the published shape of a lengthened array."""
        array = ChunkedArray(self._location, path, self._nodes[path])
        for index in indices:
            self._files.remove(array.chunk_path(index))

    def _with_unused_names(self, path: str, node: Node) -> Node:
        """Return the metadata with the naming of chunks that the published array at `path` does not use."""
        used = self._published.get(path, {}).get("chunk_key_encoding", {}).get("name")
        naming, separator = ("v2", ".") if used == "default" else ("default", "/")
        return node | {"chunk_key_encoding": {"name": naming, "configuration": {"separator": separator}}}

    def _declare(self, path: str, node: Node) -> ChunkedArray:
        self._nodes[path] = node
        return ChunkedArray(self._location, path, node)

    def _root(self, attributes: Mapping[str, Any]) -> bytes:
        """Return the content of the root's metadata file, which lists every array and group."""
        # Zarr needs the members of a group to stand together.
        paths = sorted(self._nodes, key=lambda path: (path.count("/"), path.split("/")))
        listing = {
            "kind": "inline",
            "must_understand": False,
            "metadata": {at: self._nodes[at] for at in paths},
        }
        return json.dumps(group_node(attributes) | {"consolidated_metadata": listing}).encode()


def finish_revision(location: str) -> None:
    """Remove what a writer left that was killed during a revision. The caller must hold the lock."""
    files = Files(location)
    if (mark := files.read(_MARK)) is not None:
        nodes = listed_nodes(find_root(location))
        _tidy(files, nodes, nodes, set(json.loads(mark)) - nodes.keys())


def _write_together(writes: list[Callable[[], None]]) -> None:
    """Make these writes in any order, and empty the list. None goes on after this has returned or failed."""
    pool = ThreadPoolExecutor(_WRITERS)
    try:
        for future in [pool.submit(write) for write in writes]:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    writes.clear()


def _same(first: Array, second: Array) -> bool:
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def _tidy(
    files: Files, changed: Mapping[str, Node], replaced: Collection[str], dropped: Collection[str]
) -> None:
    """Bring each node's own metadata into line with the root's, and remove what nothing refers to.

    That is the `dropped` paths, and the chunks that the `replaced` arrays have under their other naming.
    """
    writes: list[Callable[[], None]] = []
    for path in filter(is_within, changed):
        node = changed[path]
        own = {key: value for key, value in node.items() if key != "consolidated_metadata"}
        writes.append(partial(files.write, f"{path}/{METADATA}", json.dumps(own).encode()))
        if path in replaced and node["node_type"] == "array":
            _remove_chunks(files, path, _CHUNK_NAMES.keys() - {node["chunk_key_encoding"]["name"]})
    _write_together(writes)
    for path in filter(is_within, sorted(dropped)):
        files.remove_tree(path)
    files.remove(_MARK)


def _remove_chunks(files: Files, path: str, namings: Collection[str]) -> None:
    """Remove those chunks of an array that are named in any of these ways."""
    files.remove_matching(path, lambda name: any(_CHUNK_NAMES[naming].fullmatch(name) for naming in namings))
