import json
import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, Crc32cCodec

import lensscan
from harness.samples import made_up_store, random_pairs
from harness.services import s3_bucket
from lensscan.store import storage
from lensscan.store.chunks import ChunkedArray, array_node
from lensscan.store.tiles import read_finished_part, upper_tiles
from lensscan.store.variables import STORED_PAIR_NAMES, VARIABLES

PAIRS = random_pairs(7, seed=0)


@pytest.fixture
def store(tmp_path):
    return made_up_store(tmp_path / "store", PAIRS, tile_size=4)


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_every_stored_variable(store):
    dataset = xarray.open_zarr(store.location)
    assert set(dataset.variables) == {variable.name for variable in VARIABLES if not variable.derived}
    assert dataset.attrs["format_version"] == 2
    for name in STORED_PAIR_NAMES:
        expected = PAIRS[name]
        if name == "morse_difference":
            expected = np.where(expected < 4, expected, np.float32("nan"))
        np.testing.assert_array_equal(dataset[name], expected, strict=True)
    assert dataset["event_2"].values[2] == "event_éé2"


@pytest.mark.parametrize("fault", ["deleted", "truncated", "emptied", "zeroed", "altered"])
def test_a_damaged_chunk_is_never_read_as_a_value(store, fault):
    chunk = Path(store.location, "log10_coherence/c/0/1")
    content = chunk.read_bytes()
    chunk.unlink()
    if fault != "deleted":
        altered = content[:20] + bytes([content[20] ^ 1]) + content[21:]
        faults = {"truncated": content[:-5], "emptied": b"", "zeroed": bytes(4), "altered": altered}
        chunk.write_bytes(faults[fault])
    assert [read_finished_part(store, tile) is not None for tile in upper_tiles(7, 4)] == [True, False, True]
    with pytest.raises(lensscan.InputError, match="chunk of log10_coherence"):
        lensscan.rank(store.location, top=None)


@pytest.mark.parametrize("dtype", ["str", "bool", "uint8", "int64", "float16", "float32", "complex128"])
@settings(max_examples=8)
@given(axes=st.lists(st.tuples(st.integers(1, 7), st.integers(1, 4)), max_size=3), data=st.data())
def test_an_array_has_the_metadata_and_bytes_that_zarr_gives_it(tmp_path_factory, dtype, axes, data):
    shape, chunks = (tuple(axis[part] for axis in axes) for part in range(2))
    folder, names = tmp_path_factory.mktemp("arrays"), tuple("xyz"[: len(axes)])
    values = np.random.default_rng(0).integers(0, 99, shape)
    values = (
        np.array(np.char.add("é", values.astype(str)), object) if dtype == "str" else values.astype(dtype)
    )
    naming = data.draw(st.sampled_from([("default", "/"), ("v2", ".")]))
    encoding = {"name": naming[0], "configuration": {"separator": naming[1]}}
    zarr.create_array(
        folder / "theirs",
        dtype=dtype,
        shape=shape,
        chunks=chunks,
        dimension_names=names,
        chunk_key_encoding=encoding,
        fill_value=np.nan if dtype.startswith("float") else None,
        compressors=(BloscCodec(cname="zstd", clevel=1, shuffle="shuffle", blocksize=2**20), Crc32cCodec()),
        config={"write_empty_chunks": True},
    )[...] = values
    node = array_node(dtype, names, shape, chunks) | {"chunk_key_encoding": encoding}
    array = ChunkedArray(str(folder), "ours", node)
    array.write(values)
    ours, theirs = (
        {str(path.relative_to(at)): path.read_bytes() for path in at.rglob("*") if path.is_file()}
        for at in (folder / "ours", folder / "theirs")
    )
    assert json.loads(theirs.pop("zarr.json")) == node
    assert ours == theirs
    bound, step = st.none() | st.integers(-8, 8), st.none() | st.integers(1, 3)
    spans = tuple(data.draw(st.lists(st.builds(slice, bound, bound, step), max_size=len(axes))))
    np.testing.assert_array_equal(array.read(spans), values[(*spans, ...)], strict=True)


@pytest.mark.parametrize(
    ("path", "change"),
    [("a", {"codecs": [{"name": "numcodecs.pickle"}]}), ("a", {"data_type": "object"}), ("../a", {})],
)
def test_an_array_that_lensscan_did_not_write_is_refused(tmp_path, path, change):
    with pytest.raises(lensscan.InputError, match="not stored in the way"):
        ChunkedArray(str(tmp_path), path, array_node("float32", ("x",), (3,), (3,)) | change)


@pytest.mark.parametrize("in_s3", [False, True])
def test_a_removal_takes_all_that_it_names_and_nothing_else(in_s3, tmp_path, monkeypatch):
    if in_s3:
        pytest.importorskip("moto.server")
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")  # so that listings have several pages
    monkeypatch.setattr(storage, "_KEYS_PER_DELETION", 2)
    paths = ["a/0", "a/c/0/0", "a/c/0/1", "a/c/1/1", "a/cc", "a/zarr.json", "ab/c/0", "b/c/0"]
    with s3_bucket() if in_s3 else nullcontext(tmp_path) as root:
        files = storage.Files(f"{root}/scan[1].zarr")
        for path in paths:
            files.write(path, path.encode())
        assert files.names("a") == ["0", "c", "cc", "zarr.json"]
        files.remove_tree("a/c")
        files.remove_all(["a/0", "a/absent", "b/c/0"])
        assert [path for path in paths if files.read(path) == path.encode()] == paths[4:7]
        files.remove_tree("a")
        assert files.names() == ["ab"]


def test_other_formats_and_other_folders_are_refused(store, tmp_path):
    metadata = Path(store.location, "zarr.json")
    root = json.loads(metadata.read_text())
    root["attributes"]["format_version"] = 99
    metadata.write_text(json.dumps(root))
    with pytest.raises(lensscan.InputError, match="format 99"):
        lensscan.open_scan(store.location)
    for path in (tmp_path, tmp_path / "absent", metadata):
        with pytest.raises(lensscan.InputError, match="no lensscan store"):
            lensscan.events(path)
    assert not (tmp_path / "absent").exists()


def test_tiles_cover_each_pair_once():
    for n_events, tile_size in [(1, 3), (7, 3), (6, 3), (5, 1), (4, 100)]:
        covered = np.zeros((n_events, n_events), int)
        tiles = list(upper_tiles(n_events, tile_size))
        for tile in tiles:
            covered[tile.rows, tile.columns] += 1
        assert (covered[np.triu_indices(n_events, 1)] == 1).all()
        assert sum(tile.n_pairs for tile in tiles) == n_events * (n_events - 1) // 2


def test_the_manual_describes_every_variable():
    manual = (Path(__file__).parents[2] / "docs" / "store.md").read_text()
    assert [variable.name for variable in VARIABLES if f"`{variable.name}`" not in manual] == []


def test_every_file_is_synced_to_the_disk(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    store = made_up_store(tmp_path / "store", PAIRS, tile_size=4)
    files = {path.stat().st_ino for path in Path(store.location).rglob("*") if path.is_file()}
    assert len(files) > 50
    assert files <= synced
