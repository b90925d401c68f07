"""Describe, read and write the arrays of a store, in version 3 of the Zarr format.

A chunk is its values as little-endian bytes or as UTF-8 texts, compressed with Blosc, and followed by a
CRC-32C checksum. Every release has written only such chunks. The zarr library reads and writes the same
bytes, but passes each call through several threads. That takes it milliseconds for each array, and a store
has about a hundred small ones.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc

from lensscan.errors import InputError
from lensscan.model.numerics import Array
from lensscan.store.formats import Node
from lensscan.store.storage import Files, is_within

blosc.use_threads = False  # Dask runs the threads

# Zstandard's fastest level shrinks the pair arrays by a third more than LZ4 does, for about 5 ns a value.
_COMPRESSION = {"cname": "zstd", "clevel": 1, "shuffle": "shuffle", "blocksize": 2**20}
_SHUFFLES = {"noshuffle": Blosc.NOSHUFFLE, "shuffle": Blosc.SHUFFLE, "bitshuffle": Blosc.BITSHUFFLE}
_CHECKSUM_BYTES = 4

Index = tuple[int, ...]  # the position of a chunk among its array's chunks
Spans = tuple[slice, ...]


class LostChunkError(Exception):
    """A chunk cannot be read. The message is "missing" or "damaged"."""


def group_node(attributes: Mapping[str, Any]) -> Node:
    """Return the Zarr metadata of a group with these attributes."""
    return {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}


def array_node(
    dtype: str,
    dimensions: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    *,
    fill_value: int | None = None,
    attributes: Mapping[str, Any] | None = None,
) -> Node:
    """Return the Zarr metadata of a compressed array with checksums. Floats have the fill value NaN."""
    kind, size = ("U", 1) if dtype == "str" else (np.dtype(dtype).kind, np.dtype(dtype).itemsize)
    layout: dict[str, Any] = {"name": "bytes"} | ({"configuration": {"endian": "little"}} if size > 1 else {})
    return {
        "shape": list(shape),
        "data_type": "string" if kind == "U" else dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"U": "", "f": "NaN", "c": [0.0, 0.0], "b": False}.get(kind, fill_value or 0),
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if kind == "U" else layout,
            {"name": "blosc", "configuration": {"typesize": size, **_COMPRESSION}},
            {"name": "crc32c"},
        ],
        "attributes": dict(attributes or {}),
        **({"dimension_names": list(dimensions)} if dimensions else {}),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


class ChunkedArray:
    """The array at `path` in a store, as the metadata `node` describes it. Texts are Python objects.

    Even a chunk that holds only the fill value is written, so an absent chunk always means a lost one. With
    `remember`, each chunk is read from the storage only once, so nobody else may write to the array.
    """

    def __init__(self, location: str, path: str, node: Node, *, remember: bool = False) -> None:
        self._files, self.path = Files(location), path
        self._remembered: dict[Index, Array] | None = {} if remember else None
        try:
            self._parse(node)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{location}: the array {path} is not stored in the way that lensscan writes it. "
                "Use the store as the scan left it, or scan again with --overwrite."
            ) from error

    def _parse(self, node: Node) -> None:
        self.shape: tuple[int, ...] = tuple(node["shape"])
        self.chunks: tuple[int, ...] = tuple(node["chunk_grid"]["configuration"]["chunk_shape"])
        is_text = node["data_type"] == "string"
        self.dtype = np.dtype(object) if is_text else np.dtype(node["data_type"]).newbyteorder("<")
        layout, compressor, _ = codecs = node["codecs"]
        if not (
            is_within(self.path)
            and [each["name"] for each in codecs] == ["vlen-utf8" if is_text else "bytes", "blosc", "crc32c"]
            and (is_text or self.dtype.kind in "biufc")
            and layout.get("configuration", {}).get("endian", "little") == "little"
            and all(size > 0 and length >= 0 for size, length in zip(self.chunks, self.shape, strict=True))
        ):
            raise ValueError(node)
        fill = node["fill_value"]
        self._fill = np.array(complex(*fill) if self.dtype.kind == "c" else fill, self.dtype)
        settings, naming = compressor["configuration"], node["chunk_key_encoding"]
        self._compressor = Blosc(**settings | {"shuffle": _SHUFFLES[settings["shuffle"]]})
        self._key_start = {"default": ["c"], "v2": []}[naming["name"]]
        self._separator = {"/": "/", ".": "."}[naming["configuration"]["separator"]]

    def chunk_path(self, index: Index) -> str:
        """Return the path within the store of the chunk with this index."""
        return f"{self.path}/{self._separator.join([*self._key_start, *map(str, index)]) or '0'}"

    def chunk_paths(self) -> list[str]:
        """Return the paths of all its chunks."""
        return [self.chunk_path(index) for index, _, _ in self._parts(self._ranges(()))]

    def read(self, spans: Spans = (), is_stored: Callable[[Index], bool] | None = None) -> Array:
        """Return the values within `spans`, which slice the first axes, or raise a LostChunkError.

        A chunk for whose index `is_stored` is false has the fill value, and is not looked for.
        """
        ranges = self._ranges(spans)
        values = np.empty([max(each.stop - each.start, 0) for each in ranges], self.dtype)
        for index, in_chunk, in_values in self._parts(ranges):
            is_blank = is_stored is not None and not is_stored(index)
            values[in_values] = self._fill if is_blank else self._chunk(index)[in_chunk]
        return np.asarray(values[tuple(slice(None, None, each.step) for each in ranges)], self.dtype)

    def write(self, values: Array, spans: Spans = ()) -> None:
        """Write `values` within `spans`, which slice the first axes and must cover only whole chunks."""
        ranges = self._ranges(spans)
        for each, size, length in zip(ranges, self.chunks, self.shape, strict=True):
            if each.step != 1 or each.start % size or (each.stop % size and each.stop != length):
                raise ValueError(f"{spans} cuts through a chunk of {self.path}.")
        if self.dtype.hasobject:
            values = np.asarray(values).astype(np.dtypes.StringDType()).astype(object)
        if self._remembered:
            self._remembered.clear()
        values = np.broadcast_to(values, [len(each) for each in ranges])
        for index, in_chunk, in_values in self._parts(ranges):
            chunk = np.asarray(values[in_values], values.dtype)
            if chunk.shape != self.chunks:
                chunk = np.full(self.chunks, self._fill, self.dtype)
                chunk[in_chunk] = values[in_values]
            flat = chunk.astype(self.dtype, copy=False).ravel()
            plain = VLenUTF8().encode(flat.copy()) if self.dtype.hasobject else flat.view(np.uint8)
            content = self._compressor.encode(plain)
            self._files.write(self.chunk_path(index), content + _checksum(content))

    def _chunk(self, index: Index) -> Array:
        if self._remembered is None:
            return self._read_chunk(index)
        if index not in self._remembered:
            self._remembered[index] = self._read_chunk(index)
        return self._remembered[index]

    def _read_chunk(self, index: Index) -> Array:
        stored = self._files.read(self.chunk_path(index))
        if stored is None:
            raise LostChunkError("missing")
        content = stored[:-_CHECKSUM_BYTES]
        if not content or _checksum(content) != stored[-_CHECKSUM_BYTES:]:  # the checksum of nothing is zero
            raise LostChunkError("damaged")
        try:
            plain = self._compressor.decode(content)
            flat = VLenUTF8().decode(plain) if self.dtype.hasobject else np.frombuffer(plain, self.dtype)
            return np.reshape(flat, self.chunks)
        except (ValueError, RuntimeError) as error:
            raise LostChunkError("damaged") from error

    def _ranges(self, spans: Spans) -> list[range]:
        spans += (slice(None),) * (len(self.shape) - len(spans))
        ranges = [range(length)[span] for span, length in zip(spans, self.shape, strict=True)]
        if any(each.step < 0 for each in ranges):
            raise ValueError(f"{spans} runs backwards through {self.path}.")
        return ranges

    def _parts(self, ranges: list[range]) -> Iterator[tuple[Index, Spans, Spans]]:
        """Yield each chunk that meets the ranges, with their overlap as slices of it and of the ranges."""
        axes = []
        for each, size in zip(ranges, self.chunks, strict=True):
            axis: list[tuple[int, slice, slice]] = []
            for number in range(each.start // size, -(-each.stop // size)) if each else ():
                low, high = max(each.start, number * size), min(each.stop, (number + 1) * size)
                in_chunk, in_range = (slice(low - at, high - at) for at in (number * size, each.start))
                axis.append((number, in_chunk, in_range))
            axes.append(axis)
        for parts in itertools.product(*axes):
            yield tuple(at[0] for at in parts), tuple(at[1] for at in parts), tuple(at[2] for at in parts)


def _checksum(content: bytes) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(_CHECKSUM_BYTES, "little")
