import itertools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lensscan
from harness.samples import DAY, O4_TIME, made_up_store, random_pairs, set_values
from lensscan.results import ordering, ranking, scan
from lensscan.results.ranking import pair_filter
from lensscan.results.scan import Scan
from lensscan.store.variables import SORTABLE_COLUMNS

EVENTS = 17
PAIRS = random_pairs(EVENTS, seed=1)
COLUMNS = ["event_1", "event_2", *SORTABLE_COLUMNS, "status"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return made_up_store(tmp_path_factory.mktemp("ranking") / "store", PAIRS, tile_size=8)


@pytest.fixture(scope="module")
def by_hand(store):
    """Every pair, one at a time, from the definitions."""
    names, gps, rows = store.read("name"), store.read("gps"), []
    for i, j in itertools.combinations(range(EVENTS), 2):
        pair = {name: values[i, j] for name, values in PAIRS.items()}
        first, second = sorted((i, j), key=gps.__getitem__)
        pair |= {
            "event_1": names[first],
            "event_2": names[second],
            "delay_days": (gps[second] - gps[first]) / 86_400,
            "log10_bayes_factor": pair["log10_coherence"] + (2 * -3 + 4),
            "log10_time_delay_factor": pair["log10_delay_prior"] + 7,
            "log10_odds": pair["log10_coherence"] + pair["log10_delay_prior"] + (-2 + 7 - 5),
            "status": ["pending", "computed", "below_floor", "outside_model"][pair["status"]],
        }
        rows.append(pair)
    return pd.DataFrame(rows)[COLUMNS]


def ranked(store, **options):
    return lensscan.rank(store.location, **options)[COLUMNS]


def sorted_by(table, by):
    return table.sort_values([by, "log10_overlap"], ascending=False, kind="stable", ignore_index=True)


@given(top=st.integers(1, 40) | st.just(1000), by=st.sampled_from(SORTABLE_COLUMNS))
def test_top_pairs_are_those_of_a_plain_sort(store, by_hand, top, by):
    expected = sorted_by(by_hand[by_hand["status"] != "below_floor"], by).head(top)
    pd.testing.assert_frame_equal(ranked(store, top=top, by=by), expected, check_exact=True)


def test_every_pair_comes_in_order_through_small_buffers(store, by_hand, monkeypatch):
    monkeypatch.setattr(ordering, "MERGE_ROWS", 1)
    monkeypatch.setattr(ordering, "BATCH_ROWS", 25)
    monkeypatch.setattr(ordering, "RUN_ROWS", 30)
    monkeypatch.setattr(scan, "SLAB_PAIRS", 20)
    monkeypatch.setattr(ranking, "MOST_IN_MEMORY", 10)
    pd.testing.assert_frame_equal(ranked(store, top=None), sorted_by(by_hand, "log10_odds"))
    candidates = sorted_by(by_hand[by_hand["status"] != "below_floor"], "log10_odds")
    for top in (10, 60, 1000):
        pd.testing.assert_frame_equal(ranked(store, top=top), candidates.head(top))


def test_p_astro_stands_beside_its_event_where_any_is_known(tmp_path):
    store = made_up_store(tmp_path / "store", PAIRS, tile_size=8)
    set_values(store, "p_astro", ..., np.nan)
    assert "p_astro_1" not in lensscan.rank(store.location)
    set_values(store, "p_astro", slice(5), np.arange(5) / 10)
    table = lensscan.rank(store.location, top=None)
    known = lensscan.events(store.location).set_index("name")["p_astro"]
    for image in "12":
        np.testing.assert_array_equal(table[f"p_astro_{image}"], table[f"event_{image}"].map(known))


def test_tiles_that_cannot_hold_a_top_pair_are_not_read(tmp_path, monkeypatch):
    pairs = random_pairs(9, seed=2)
    pairs["status"][1, 7], pairs["log10_overlap"][1, 7] = 1, 50
    store = made_up_store(tmp_path / "store", pairs, tile_size=3)
    read, read_tile = [], scan.read_tile
    monkeypatch.setattr(scan, "read_tile", lambda *given: read.append(given[1].position) or read_tile(*given))
    assert lensscan.rank(store.location, top=1, by="log10_overlap")["log10_overlap"].tolist() == [50]
    assert read == [(0, 2)]


def test_an_unfinished_store_says_how_much_is_missing(tmp_path, caplog):
    store = made_up_store(tmp_path / "store", random_pairs(7, seed=3), tile_size=3, pending=[(0, 1)])
    assert len(lensscan.rank(store.location, top=None)) == 21 - 9
    assert "9 of 21 pairs (42.9%) are still pending" in caplog.text


def test_the_dataset_derives_the_same_columns_lazily(store, by_hand):
    dataset = lensscan.open_scan(store.location)
    for name in SORTABLE_COLUMNS:
        assert dataset[name].chunks == ((8, 8, 1), (8, 8, 1))
        np.testing.assert_array_equal(dataset[name].values[np.triu_indices(EVENTS, 1)], by_hand[name])
    assert dataset["log10_overlap"].sel(event_1="event_0", event_2="event_é1") == PAIRS["log10_overlap"][0, 1]
    np.testing.assert_array_equal(dataset["log10_single_image_bayes_factor"], 1 - 3.25 + 2.5)
    np.testing.assert_array_equal(lensscan.events(dataset)["log10_single_image_bayes_factor"], 1 - 3.25 + 2.5)


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    """The same pairs, with p_astro for all but one event, and three observing runs."""
    store = made_up_store(tmp_path_factory.mktemp("observed") / "store", PAIRS, tile_size=5)
    set_values(store, "p_astro", ..., np.r_[np.nan, np.linspace(0.3, 1, EVENTS - 1)])
    spans = {"O3a": (-0.5, 5.5), "O3b": (5.5, 9.5), "O4a": (9.5, 17)}
    windows = [
        {"run": run, "start": O4_TIME + start * DAY, "end": O4_TIME + end * DAY, "network": run[:2]}
        for run, (start, end) in spans.items()
    ]
    store.attributes["windows"] = windows
    return store


@given(
    indices=st.lists(st.integers(0, EVENTS - 1), max_size=3, unique=True),
    min_p_astro=st.sampled_from([None, 0, 0.6]),
    delays=st.sampled_from([(None, None), (3, None), (None, 4), (2, 9)]),
    run=st.sampled_from([None, "o3", "O3b", ["O3a", "O4"]]),
    top=st.sampled_from([None, 3]),
)
def test_filters_keep_the_rows_that_a_plain_query_keeps(
    observed, by_hand, indices, min_p_astro, delays, run, top
):
    names = observed.read("name")
    days = dict(zip(names, (observed.read("gps") - O4_TIME) / DAY, strict=True))
    p_astro = dict(zip(names, observed.read("p_astro"), strict=True))
    in_run = {"o3": range(10), "O3b": range(6, 10)}.get(str(run), [*range(6), *range(10, 17)])

    def is_kept(pair):
        both = {pair.event_1, pair.event_2}
        return (
            len(both & set(names[indices])) == min(len(indices), 2)
            and (min_p_astro is None or all(p_astro[name] >= min_p_astro for name in both))
            and (delays[0] or 0) <= pair.delay_days <= (delays[1] or 99)
            and (run is None or all(days[name] in in_run for name in both))
            and (top is None or len(indices) > 1 or pair.status != "below_floor")
        )

    expected = sorted_by(by_hand[[is_kept(pair) for pair in by_hand.itertuples()]], "log10_odds")[:top]
    only = pair_filter(
        Scan(observed),
        event=names[indices],
        min_p_astro=min_p_astro,
        min_delay=delays[0],
        max_delay=delays[1],
        run=run,
    )
    # A named pair that was screened out is computed from the events' summaries, which this store lacks.
    with mock.patch.object(Scan, "in_full", lambda _, pairs: pairs):
        tables = ranking.ranked_tables(Scan(observed), top, "log10_odds", only)
        table = pd.concat(tables, ignore_index=True)[COLUMNS]
    pd.testing.assert_frame_equal(table, expected, check_exact=True, check_dtype=not expected.empty)


def test_an_events_partners_come_from_its_own_tiles(store, monkeypatch):
    read, read_tile = [], scan.read_tile
    monkeypatch.setattr(scan, "read_tile", lambda *given: read.append(given[1].position) or read_tile(*given))
    assert len(lensscan.rank(store.location, event="EVENT_9", top=None)) == EVENTS - 1
    assert read == [(0, 1), (1, 1), (1, 2)]


@given(indices=st.lists(st.integers(0, EVENTS - 1), unique=True))
def test_each_events_best_partner_is_its_first_row_with_odds(store, by_hand, indices):
    table = sorted_by(by_hand[by_hand["log10_odds"] > -np.inf], "log10_odds")
    firsts = {
        table.index[(table["event_1"] == name) | (table["event_2"] == name)][0]
        for name in store.read("name")[indices]
    }
    best = ranking.best_partners(store, indices)
    assert best[COLUMNS[:3]].to_numpy().tolist() == table.loc[sorted(firsts), COLUMNS[:3]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"event": ["event_0", "EVENT_0"]}, "Give each event once"),
        ({"event": 3}, "not a name"),
        ({"min_p_astro": 90}, "from 0 to 1"),
        ({"min_delay": np.nan}, "at least 0"),
        ({"min_delay": 5, "max_delay": 2}, "Swap"),
        ({"run": "O"}, "O3a, O3b, O4a"),
    ],
)
def test_a_bad_filter_is_refused(observed, options, cause):
    with pytest.raises(lensscan.InputError, match=cause):
        pair_filter(Scan(observed), **options)


def test_bad_requests_are_refused(store):
    with pytest.raises(lensscan.InputError, match="log10_odds"):
        lensscan.rank(store.location, by="odds")
    with pytest.raises(lensscan.InputError, match="at least 1"):
        lensscan.rank(store.location, top=0)
    with pytest.raises(lensscan.InputError, match="whole dataset"):
        lensscan.rank(lensscan.open_scan(store.location).isel(event_1=slice(3)))


def test_an_iterator_gives_the_table_in_parts(store, monkeypatch, tmp_path):
    monkeypatch.setattr(ordering, "BATCH_ROWS", 50)
    parts = list(lensscan.rank(store.location, top=None, iterator=True))
    assert list(map(len, parts)) == [50, 50, 36]
    pd.testing.assert_frame_equal(
        pd.concat(parts, ignore_index=True), lensscan.rank(store.location, top=None)
    )
    with pytest.raises(lensscan.InputError, match="either an iterator or an output"):
        lensscan.rank(store.location, iterator=True, output=tmp_path / "pairs.csv")


SPANS = st.builds(slice, st.integers(0, EVENTS), st.integers(0, EVENTS))


@given(rows=SPANS, columns=SPANS)
def test_a_walk_meets_each_pair_of_its_rectangle_once(store, rows, columns):
    readers = Scan(store).walk(rows=rows, columns=columns)
    met = np.concatenate([scan.NO_ROWS, *(each for one in readers for each in one.pairs(with_screened=True))])
    inside = itertools.product(range(EVENTS)[rows], range(EVENTS)[columns])
    assert sorted(met[["row", "column"]].tolist()) == [(i, j) for i, j in inside if i < j]
    np.testing.assert_array_equal(met["log10_overlap"], PAIRS["log10_overlap"][met["row"], met["column"]])
