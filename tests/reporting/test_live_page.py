import json
import time
from urllib.request import urlopen

import numpy as np
import pytest
from tornado.websocket import websocket_connect

import lensscan
from harness.samples import made_up_store, random_pairs, threaded_client
from lensscan.cluster import dashboard
from lensscan.cluster.dashboard import live_page
from lensscan.pipeline.pairs import TileResult, digest_tile
from lensscan.pipeline.tally import Tally
from lensscan.reporting.live.site import scan_page
from lensscan.store.tiles import read_tile, upper_tiles


@pytest.fixture(scope="module")
def client():
    with threaded_client(workers=1) as client:
        yield client


@pytest.fixture
def tallied(tmp_path):
    """A tally, and a generator that adds a tile to it at each step."""
    names = [f"<img src=x>{index}" for index in range(12)]
    store = made_up_store(tmp_path / "store", random_pairs(12, seed=1), tile_size=5, names=names)
    tally = Tally(store.location, "default")
    tally.start_pairs(store)
    steps = (
        tally.add_tile(tile, TileResult(tile.n_pairs, 0, digest_tile(tile, read_tile(store, tile), store)))
        for tile in upper_tiles(12, 5)
    )
    return store, tally, steps


def test_the_dashboards_numbers_are_those_of_the_ranking(client, tallied):
    store, tally, steps = tallied
    with scan_page(client, store.location) as link, live_page(client, tally.state):
        list(steps)
    state = json.load(urlopen(f"{link}.json"), parse_constant=pytest.fail)
    pairs = lensscan.rank(store.location, top=None).query("status == 'computed'")
    edges = np.r_[-np.inf, np.arange(-11.5, 10, 0.5), np.inf]
    assert state["histogram"]["counts"] == np.histogram(pairs["log10_bayes_factor"], edges)[0].tolist()
    assert [row[-1] for row in state["best"]] == [f"{odds:.2f}" for odds in pairs["log10_odds"][:10]]
    assert {tuple(row[:2]) for row in state["best"]} <= set(
        zip(pairs["event_1"], pairs["event_2"], strict=True)
    )
    assert (state["pairs"]["done"], state["map"], state["running"]) == (66, ["999", " 99", "  9"], False)


@pytest.mark.parametrize(
    ("route", "media_type"),
    [("", "text/html"), (".js", "text/javascript"), (".css", "text/css"), (".json", "application/json")],
)
def test_the_first_releases_routes_answer(client, tmp_path, route, media_type):
    with scan_page(client, str(tmp_path)) as link, urlopen(link + route) as reply:
        assert reply.headers.get_content_type() == media_type
        assert reply.read()


def test_a_finished_scan_gives_up_a_page_that_asks_nothing(client, tallied, monkeypatch):
    monkeypatch.setattr(dashboard, "_SILENCE", 0.2)
    store, tally, _ = tallied
    with scan_page(client, store.location) as link, live_page(client, tally.state):
        viewer = client.sync(websocket_connect, f"{link.replace('http', 'ws')}/updates")
        client.sync(viewer.read_message)
        start = time.monotonic()
    assert 0.2 < time.monotonic() - start < 10
    client.loop.add_callback(viewer.close)
