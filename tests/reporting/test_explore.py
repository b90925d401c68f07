import json
import re
from html import unescape
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import Request, urlopen

import pytest

import lensscan
from harness.samples import made_up_store, random_pairs
from lensscan.cluster.page_server import is_own_host
from lensscan.reporting.live import answers
from lensscan.results.scan import EVERY_PAIR, Scan
from lensscan.store.tiles import upper_tiles, write_tile


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    store = made_up_store(tmp_path_factory.mktemp("explore") / "store", random_pairs(14, seed=2), tile_size=4)
    with lensscan.explore(store.location, dashboard="0") as server:
        yield store.location, server.url


def ask(url, topic, **query):
    while (answer := json.load(urlopen(f"{url}/{topic}?{urlencode(query, doseq=True)}"))).get("more"):
        pass
    return answer


def listed(answer):
    rows = re.findall('"names"><span>(.*?)</span>\\s+<span>(.*?)</span>', answer["html"])
    return [list(map(unescape, names)) for names in rows]


def ranked(store, **options):
    return lensscan.rank(store, top=200, **options)[["event_1", "event_2"]].to_numpy().tolist()


@pytest.mark.parametrize(
    "options", [{}, {"by": "log10_bayes_factor", "min_delay": 3}, {"event": "event_3", "max_delay": 7.5}]
)
def test_the_candidates_are_those_of_rank(served, options):
    store, url = served
    query = {"search" if name == "event" else name: value for name, value in options.items()}
    assert listed(ask(url, "candidates", **query)) == ranked(store, **options) != []


@pytest.mark.parametrize("options", [{}, {"min_delay": 9}])
def test_a_filter_reaches_beyond_the_pairs_that_are_kept(served, monkeypatch, options):
    monkeypatch.setattr(answers, "MOST_KEPT", 5)
    monkeypatch.setattr(answers, "_READING_TIME", 0)
    with lensscan.explore(served[0], dashboard="0") as server:
        assert listed(ask(server.url, "candidates", **options)) == ranked(served[0], **options)[:5]


def test_the_matrix_holds_each_pairs_odds_under_its_names(served):
    store, url = served
    matrix, pairs = ask(url, "matrix"), lensscan.rank(store, top=None).query("log10_odds > -inf")
    cells = zip(matrix["first"], matrix["second"], map(float, matrix["odds"]), strict=True)
    found = {tuple(matrix["names"][at] for at in sorted(indices)): odds for *indices, odds in cells}
    expected = pairs.set_index(["event_1", "event_2"])["log10_odds"].to_dict()
    assert found == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize(
    ("topic", "query", "cause"),
    [
        ("candidates", {"min_delay": "soon"}, "give a number"),
        ("candidates", {"search": "evnt_3"}, "Near matches"),
        ("candidates", {"by": "name"}, "cannot be ranked"),
        ("pair", {"event": "event_3"}, "two events"),
        ("pair", {"event": ["event_3", "event_3"]}, "each event once"),
        ("nothing", {}, "has nothing on"),
    ],
)
def test_a_bad_question_is_answered_with_its_cause(served, topic, query, cause):
    assert cause in ask(served[1], topic, **query)["error"]


def test_the_server_only_reads_and_only_for_its_own_address(served):
    for options, status in [({"method": "POST"}, 405), ({"headers": {"Host": "other.test"}}, 403)]:
        with pytest.raises(HTTPError) as refusal:
            urlopen(Request(f"{served[1]}/matrix", **options))
        assert refusal.value.code == status
        refusal.value.close()
    assert served[1].startswith("http://127.0.0.1:")
    assert is_own_host("localhost", "127.0.0.1", "127.0.0.1")
    assert is_own_host("hub.test", "", "127.0.0.1")  # a proxy's relative link
    assert is_own_host("head.test", "0.0.0.0", "192.0.2.1")


def test_an_unfinished_store_shows_as_such(tmp_path):
    store = made_up_store(tmp_path / "store", random_pairs(6, seed=2), tile_size=3, pending=[(0, 1)])
    with lensscan.explore(store.location, dashboard="0") as server:
        state, answer = json.load(urlopen(f"{server.url}.json")), ask(server.url, "candidates")
    assert (state["stage"], state["pairs"]) == ("Unfinished", {"done": 6, "total": 15})
    assert "still pending" in answer["html"]


def test_a_search_that_was_broken_off_takes_in_the_tiles_that_were_finished_since(tmp_path, monkeypatch):
    monkeypatch.setattr(answers, "_READING_TIME", 0)
    pairs = random_pairs(9, seed=2)
    store = made_up_store(tmp_path / "store", pairs, tile_size=3, pending=[(0, 1)])
    best = answers.BestPairs(Scan(store), "log10_odds", EVERY_PAIR).advance()
    (tile,), gps = (each for each in upper_tiles(9, 3) if each.position == (0, 1)), store.read("gps")
    part = {name: array[tile.rows, tile.columns] for name, array in pairs.items()}
    write_tile(store, tile, part, gps[tile.rows], gps[tile.columns])
    while not best.advance().is_current:
        pass
    assert (len(best.rows), best.has_pending) == (len(ranked(store.location)), False)


@pytest.mark.parametrize("options", [{}, {"min_delay": 9}, {"by": "log10_sky_overlap", "max_delay": 2}])
def test_a_leader_is_named_only_once_it_is_certain(served, monkeypatch, options):
    monkeypatch.setattr(answers, "_READING_TIME", 0)
    source, query = answers.Answers(served[0]), {name: [str(value)] for name, value in options.items()}
    leaders = []
    while (answer := source.to("candidates", query))["more"]:
        leaders.append(answer["leader"])
    assert {tuple(each) for each in leaders if each} == {tuple(ranked(served[0], **options)[0])}
