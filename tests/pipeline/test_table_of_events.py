"""The rule for adding, replacing and dropping events, on the stores of earlier releases and without a fit."""

import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import lensscan
from lensscan.catalog.manifest.entry import EventEntry
from lensscan.pipeline.events import COLUMNS, NEW, EventRow, FittedEvent, Input
from lensscan.pipeline.table_of_events import ScanRequest, TableOfEvents
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.store.reading import ScanStore
from lensscan.store.tiles import read_maxima, upper_tiles
from lensscan.store.variables import SORTABLE_COLUMNS, STORED_EVENT_NAMES, STORED_PAIR_NAMES


def released_store(folder, version):
    zipfile.ZipFile(Path(__file__).parents[1] / "release" / f"format-{version}.zip").extractall(folder)
    return ScanStore(folder / "store.zarr")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return TableOfEvents.read(released_store(tmp_path_factory.mktemp("table"), 2))


def input_of(row):
    return Input(EventEntry(row.file), "", row.input_key)


def after_scan(table, kept=(), new=(), *, listed=False, update=False):
    """The next table, given the files of the events at the indices `kept` and files that give `new` rows."""
    inputs = [*(input_of(table.events[index].row) for index in kept), *map(input_of, new)]
    request = ScanRequest(inputs, [table] if listed else [], update)
    missing = table.to_fit(request)
    fitted = {index: FittedEvent(row, info=row.info()) for index, row in zip(missing, new, strict=True)}
    return table.merged(request, fitted, {}, [])


def test_a_row_has_each_stored_column_under_its_name(table):
    assert tuple(name.replace("signature", "stamp") for name in EventRow._fields) == COLUMNS
    for name in STORED_EVENT_NAMES:
        np.testing.assert_array_equal(table.columns()[name], table.store.read(name).tolist(), err_msg=name)


def test_an_event_is_dropped_only_if_it_is_not_listed_and_update_is_given(table):
    assert after_scan(table, [3, 2, 1, 0], update=True).is_same_as(table)
    assert after_scan(table, [0], listed=True, update=True).is_same_as(table)
    with pytest.raises(lensscan.InputError, match="is no longer listed"):
        after_scan(table, [0, 1, 3])
    smaller = after_scan(table, [0, 1, 3], update=True)
    assert (smaller.origins.tolist(), smaller.extends(table)) == ([0, 1, 3], False)


def test_a_later_analysis_replaces_the_event_of_a_listed_store_only_with_update(table):
    later = table.events[1].row._replace(input_key="other", samples_key="other", file="/later.h5")
    with pytest.raises(lensscan.InputError, match=f"the store holds {later.name} already"):
        after_scan(table, new=[later], listed=True)
    replaced = after_scan(table, new=[later], listed=True, update=True)
    assert (replaced.origins.tolist(), replaced.events[3].row.name) == ([0, 2, 3, NEW], later.name)


def test_a_new_event_is_appended_and_a_second_copy_is_left_out(table):
    copy = table.events[0].row._replace(input_key="copy", file="/copy.h5")
    new = copy._replace(input_key="new", file="/new.h5", name="new", gps=copy.gps + 1000)
    grown = after_scan(table, range(4), [copy, new])
    assert (grown.origins.tolist(), grown.extends(table)) == ([0, 1, 2, 3, NEW], True)
    assert [each.file for each in grown.duplicates] == ["/copy.h5"]


def test_a_store_of_format_1_reads_as_a_current_one_without_phases(tmp_path):
    store = released_store(tmp_path, 1)
    table = TableOfEvents.read(store)
    assert table.is_whole and len(table.outdated) == 5
    assert store.read_records(np.arange(5)).shape == (5, RECORD_LENGTH)
    tile = next(upper_tiles(5, store.tile_size))
    assert {store.read(name, tile.rows, tile.columns).shape for name in STORED_PAIR_NAMES} == {tile.shape}
    first = slice(1), slice(1)
    stored = (
        store.nodes["tiles/receipt"]["attributes"]["fields"],
        store.array("tiles/receipt").read(first)[0, 0],
    )
    held = dict(zip(*stored, strict=True)) | {"log10_phase_factor": 0}
    assert read_maxima(store, tile) == {name: held[name] for name in SORTABLE_COLUMNS}


@pytest.mark.parametrize(("verb", "options"), [("scan", {}), ("simulate", {"events": 0})])
def test_bad_input_is_refused_before_a_cluster_starts(verb, options, tmp_path):
    @contextmanager
    def cluster():
        yield pytest.fail("The cluster was started.")

    with pytest.raises(lensscan.InputError):
        getattr(lensscan, verb)(tmp_path / "absent", client=cluster(), **options)
