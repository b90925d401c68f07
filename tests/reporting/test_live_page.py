import json
from urllib.request import urlopen

import numpy as np
import pytest

import lensscan
from harness.browser import CHROMIUM, browser_page, troubles_of
from harness.samples import made_up_store, random_pairs, threaded_client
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


@pytest.mark.skipif(CHROMIUM is None, reason="no Chromium")
def test_the_page_follows_a_scan_and_shows_its_end_after_the_cluster_has_gone(tallied):
    store, tally, steps = tallied
    with browser_page() as page:
        with (
            threaded_client(workers=1) as client,
            scan_page(client, store.location) as link,
            live_page(client, tally.state),
        ):
            troubles = troubles_of(page, link)
            page.goto(link)
            page.wait_for_selector("#pairs:text-is('0')")
            next(steps)
            page.wait_for_selector("#pairs:text-is('10')")
            assert page.inner_text("#best .names").startswith("<img src=x>")
            assert page.locator("#map rect").count() == 6
            list(steps)
            tally.stage = "Finished"
        page.wait_for_timeout(300)
        assert [page.inner_text(part) for part in ("#stage", "#pairs")] == ["Finished", "66"]
        assert page.locator("#best tr").count() == len(lensscan.rank(store.location, top=200))
        assert troubles == []
