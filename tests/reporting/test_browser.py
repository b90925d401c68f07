"""The interactive page in Chromium. The tests share one browser, and most of them one server and store."""

import re
import shlex
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlencode

import numpy as np
import pytest

import lensscan
from harness.browser import (
    CHROMIUM,
    browser_page,
    troubles_of,
    wait_for_matrix,
    wait_for_pair,
    wait_for_table,
)
from harness.samples import (
    DAY,
    O4_TIME,
    cheap_scans,
    gaussian_samples,
    made_up_store,
    random_pairs,
    set_values,
    threaded_client,
)
from lensscan.cluster.dashboard import live_page
from lensscan.pipeline import run, watch
from lensscan.pipeline.pairs import TileResult, digest_tile
from lensscan.pipeline.tally import Tally
from lensscan.reporting import pair_view
from lensscan.reporting.live import answers
from lensscan.reporting.live.site import scan_page
from lensscan.reporting.wording import false_alarm, figures, fixed, rounded
from lensscan.statistics.tails import EDGES, Tail
from lensscan.store.background import STATISTICS, Background, write_background
from lensscan.store.joint import JointFolder, JointValue, event_keys, model_key
from lensscan.store.reading import ScanStore
from lensscan.store.revision import Revision
from lensscan.store.tiles import read_tile, upper_tiles
from tests.reporting.catalog import FORMULA, MATHEMATICS, SCRIPT

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="no Chromium")
ROWS = 4  # of the page's table here, which is fewer than the store's candidates
# The second of these has the first as its prefix, so a search for a part of a name would find both.
RENAMED = {"no_spin": "GW170104", "stars": "GW170104_215840", "stars_too": "stars too"}


@pytest.fixture(scope="module")
def browser():
    with browser_page() as first, pytest.MonkeyPatch.context() as patch:
        patch.setattr(answers, "_TABLE_ROWS", ROWS)
        yield first.context.browser


@pytest.fixture
def page(browser):
    """A new tab, in which nothing may raise an error or go online."""
    page = browser.new_page(viewport={"width": 1280, "height": 860})
    troubles = troubles_of(page, "http://127.0.0.1:")
    yield page
    page.close()
    assert troubles == []


@pytest.fixture
def no_figures(monkeypatch):
    """Leave out figures and source, which would be most of a test's time. A figure then states the odds."""
    monkeypatch.setattr(pair_view.PairView, "source", {})
    monkeypatch.setattr(pair_view.PairView, "figure", lambda view, _: fixed(view.pair["log10_odds"]))


@pytest.fixture(scope="module")
def served(store, tmp_path_factory):
    """A copy of the store with a background, and the address of its page."""
    copy = shutil.copytree(store, tmp_path_factory.mktemp("served") / "my store.zarr")
    opened = Revision(str(copy)).publish(ScanStore(copy).attributes | {"incomplete": None})
    names = [RENAMED.get(name, name) for name in opened.read("name").tolist()]
    set_values(opened, "name", slice(None), names)
    share, zeros = 0.002 / (1 + np.exp(EDGES / 3)), np.zeros(EDGES.size)
    tail = Tail(share, share / 10, zeros, zeros, zeros.astype(np.uint8))
    write_background(opened, Background("catalog", 1000, 0, 7, 1000, 21, dict.fromkeys(STATISTICS, tail)))
    with lensscan.explore(copy, dashboard="0") as server:
        yield copy, server.url


def visit(page, url, **view):
    page.goto(f"{url}#{urlencode(view, doseq=True)}")
    wait_for_table(page)


def rows(page):
    wait_for_table(page)
    return np.reshape(page.locator("#best .names span").all_inner_texts(), (-1, 2)).tolist()


def ranked(store, **options):
    return lensscan.rank(store, top=ROWS, **options)[["event_1", "event_2"]].to_numpy().tolist()


def open_pair(page):
    wait_for_pair(page)
    return page.locator("#pair-title button").all_inner_texts()


def cell(page, column):
    """The first row's text in a column."""
    index = page.eval_on_selector(f"th[data-column={column}]", "(heading) => heading.cellIndex")
    return page.locator("#best tr").first.locator("td").nth(index).inner_text()


def test_the_best_pair_opens_the_matrix_answers_and_the_store_is_untouched(page, served):
    store, url = served
    before = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    page.goto(url)
    assert open_pair(page) == [SCRIPT, FORMULA]
    assert page.inner_text("#stage") == "Finished"
    assert page.locator("#pair img").count() == 3
    assert "If lensed, the source lies at redshift" in page.inner_text("#source")
    assert "1 file(s) could not be used" in page.inner_text("#table")

    wait_for_matrix(page)
    names = lensscan.events(store).sort_values("gps")["name"].tolist()
    pair = sorted(["far", "GW170104"], key=names.index)
    box, margin = page.locator("#matrix").bounding_box(), 92
    x, y = ((names.index(name) + 0.5) / len(names) * (box["width"] - margin) for name in pair)
    page.mouse.move(box["x"] + margin + x, box["y"] + y)
    assert page.inner_text("#tooltip").splitlines()[:2] == pair
    assert "screened out" in page.inner_text("#tooltip")
    page.mouse.click(box["x"] + margin + x, box["y"] + y)
    assert open_pair(page) == pair
    assert re.search(r"were screened out.*C < \N{MINUS SIGN}2.00", page.inner_text("#facts"))
    assert "agree poorly" in page.inner_text("#source")

    whole = page.evaluate("document.getElementById('matrix').toDataURL()")
    page.click("#zoom-in")
    assert page.evaluate("document.getElementById('matrix').toDataURL()") != whole
    page.set_viewport_size({"width": 380, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 380
    assert {path: path.stat().st_mtime_ns for path in store.rglob("*")} == before


def test_the_address_holds_the_view_through_paste_back_and_reload(page, served, no_figures):
    store, url = served
    page.goto(url)
    assert open_pair(page) == [SCRIPT, FORMULA]
    page.fill("[name=min_delay]", "50")
    assert rows(page) == ranked(store, min_delay=50) != ranked(store)

    # The later event comes first here, and the other's name is in another case.
    visit(page, url, event=[MATHEMATICS, "gw170104"], by="log10_overlap", max_delay=100)
    for _ in range(2):
        assert open_pair(page) == ["GW170104", MATHEMATICS]
        dates = [page.inner_text(f"#facts .{each}") for each in ("earlier", "later")]
        assert dates[0] < dates[1]
        assert page.inner_text("#pair-title .earlier") == "GW170104"
        assert rows(page) == ranked(store, by="log10_overlap", max_delay=100)
        shown = [page.input_value(f"[name={name}]") for name in ("by", "min_delay", "max_delay")]
        assert shown == ["log10_overlap", "", "100"]
        page.reload()

    page.go_back()
    page.wait_for_selector("[name=by] option:checked:text-is('odds')", state="attached")
    assert (open_pair(page), rows(page)) == ([SCRIPT, FORMULA], ranked(store, min_delay=50))
    page.click("#clear")
    assert rows(page) == ranked(store)


def test_orders_and_searches_give_the_rows_of_rank(page, served, no_figures):
    store, url = served
    visit(page, url)
    page.click("th[data-column=delay_days] button")
    longest = ranked(store, by="delay_days")
    assert rows(page) == longest
    assert any(pair not in ranked(store) for pair in longest)  # Sorting the loaded rows would not do.
    page.select_option("[name=by]", "log10_bayes_factor")
    assert rows(page) == ranked(store, by="log10_bayes_factor")
    assert page.get_attribute("th[aria-sort]", "data-column") == "log10_bayes_factor"

    page.click("#clear")
    for text, events in {
        "gw170104": ["GW170104"],
        "stars too": ["stars too"],
        "170104 far": ["GW170104", "far"],
        f"{FORMULA}, GW170104 {SCRIPT}": [FORMULA, "GW170104", SCRIPT],
    }.items():
        page.fill("[name=search]", text)
        assert rows(page) == ranked(store, event=events) != []
    page.fill("[name=search]", "far GW170104")
    wait_for_table(page)
    assert cell(page, "log10_odds").startswith("< ")
    page.fill("[name=search]", "GW1701")
    assert rows(page) == []
    assert "fits 2 events" in page.inner_text("#table .error")


def test_the_row_and_the_panel_give_one_false_alarm_probability_and_say_of_what(page, served, no_figures):
    store, url = served
    found = set()
    for by, name in {"log10_odds": "odds", "log10_bayes_factor": "Bayes factor"}.items():
        best = lensscan.rank(store, by=by, top=1).iloc[0]
        visit(page, url, by=by, event=[best["event_1"], best["event_2"]])
        page.wait_for_selector(f"#facts:has-text('{name}')")
        wait_for_table(page)
        assert cell(page, "false_alarm_probability").startswith(false_alarm(best)[0])
        chance = float(best["false_alarm_probability"])
        assert re.search(f"({rounded(chance)}|{figures(100 * chance)}%) \\(±", page.inner_text("#facts"))
        assert page.inner_text("th[data-column=false_alarm_probability]").endswith(f"of the {name}")
        found.add(false_alarm(best)[0])
    assert len(found) == 2


def test_a_matrix_without_room_does_not_freeze_the_tab(page, served, no_figures):
    visit(page, served[1])
    wait_for_matrix(page)
    whole = page.evaluate("document.getElementById('matrix').toDataURL()")
    for style in ("width: 60px", "display: none", ""):
        page.eval_on_selector("#matrix", "(canvas, style) => (canvas.style.cssText = style)", style)
        page.click("#zoom-out")
    page.wait_for_function("(whole) => document.getElementById('matrix').toDataURL() === whole", arg=whole)


def test_the_page_follows_what_other_commands_add_to_the_store(
    page, served, tmp_path, no_figures, monkeypatch
):
    monkeypatch.setattr(answers, "_PROGRESS_LIFE", 0)
    copy = shutil.copytree(served[0], tmp_path / "my store.zarr")
    store = ScanStore(copy, writable=True)
    names, keys = store.read("name").tolist(), event_keys(store)
    twins = [names.index(name) for name in (SCRIPT, FORMULA)]
    with lensscan.explore(copy, dashboard="0") as server:
        page.goto(server.url)
        wait_for_pair(page)
        assert "joint" not in page.inner_text("[name=by]")

        key = (*sorted(keys[index] for index in twins), model_key(store.attributes["model"], "O4a"))
        JointFolder(str(copy)).write_values({key: JointValue(7.5, 0.25, "samples", "IMRPhenomXPHM", [])})
        page.wait_for_selector("#pair:has-text('7.50 ± 0.25')")
        assert "The joint analysis" in page.inner_text("#facts")
        page.select_option("[name=by]", "log10_joint_odds")
        assert rows(page) == [[SCRIPT, FORMULA]]
        best = lensscan.rank(copy, top=1).iloc[0]
        for name in ("log10_odds", "log10_joint_odds"):
            assert cell(page, name) == fixed(best[name])

        page.click("#clear")
        set_values(store, "flags", twins[0], "alert")
        Revision(str(copy)).publish(store.attributes | {"incomplete": "Part of a catalog."})
        page.wait_for_selector("#facts:has-text('significance is unknown')")
        page.wait_for_selector("#table .notice:text-is('Part of a catalog.')")
        assert "False-alarm" not in page.inner_text("#table")
        assert page.locator("#best .alert").first.inner_text() == SCRIPT
        assert f"{SCRIPT} is an alert" in page.inner_text("#facts")

        Revision(str(copy)).publish(store.attributes | {"catalog_size": 50})
        page.wait_for_selector("#table .notice:has-text('background is outdated')")
        page.wait_for_selector("#facts:has-text('to 1')")
        assert "False-alarm" not in page.inner_text("#table")
    assert shlex.split(page.inner_text("#ended code")) == ["lensscan", "explore", str(copy)]


def test_a_finished_scan_waits_for_slow_answers_and_the_page_keeps_them(page, tmp_path, monkeypatch):
    names = [f"<img src=x>{index}" for index in range(12)]
    store = made_up_store(tmp_path / "store", random_pairs(12, seed=1), tile_size=5, names=names)
    tally, answer, delays = Tally(store.location, "default"), answers.Answers.to, [3.2]

    def slow_at_first(*arguments):
        time.sleep(delays.pop() if delays else 0)
        return answer(*arguments)

    monkeypatch.setattr(answers.Answers, "to", slow_at_first)
    tally.start_pairs(store)
    with (
        threaded_client(workers=1) as client,
        scan_page(client, store.location) as link,
        live_page(client, tally.state),
    ):
        page.goto(link)
        page.wait_for_selector("#pairs-total:text-is('of 66')")
        assert page.locator("#map rect").count() == 6
        for tile in upper_tiles(12, 5):
            tally.add_tile(
                tile, TileResult(tile.n_pairs, 0, digest_tile(tile, read_tile(store, tile), store))
            )
        tally.stage = "Finished"
    assert [page.inner_text(part) for part in ("#stage", "#pairs")] == ["Finished", "66"]
    assert rows(page) == ranked(store.location)
    assert "odds" in page.inner_text("#legend")


@contextmanager
def watching(folder, store, monkeypatch):
    """Watch a folder in another thread. Yields the page's address, and an event that lets the fits begin."""
    may_fit, must_stop = threading.Event(), threading.Event()
    fit_inputs, take = run.fit_inputs, watch._Arrivals.take

    def take_unless_stopped(arrivals):
        if must_stop.is_set():
            raise KeyboardInterrupt
        return take(arrivals)

    monkeypatch.setattr(run, "fit_inputs", lambda *arguments: may_fit.wait() and fit_inputs(*arguments))
    monkeypatch.setattr(watch._Arrivals, "take", take_unless_stopped)
    monkeypatch.setattr(watch.Scanner, "warm_up", lambda _: None)
    monkeypatch.setattr(watch, "SETTLED", 0.05)
    with cheap_scans(), threaded_client(workers=1) as client, ThreadPoolExecutor(1) as thread:
        scan = thread.submit(lensscan.scan, folder, output=store, watch=True, client=client, progress=False)
        try:
            while not (scan.done() or client.get_metadata("lensscan", None)):
                time.sleep(0.02)
            yield client.dashboard_link.replace("status", "lensscan"), may_fit
        finally:
            may_fit.set()
            must_stop.set()
            scan.result()


def test_the_page_waits_for_the_fits_and_follows_a_watch(page, tmp_path, monkeypatch, no_figures):
    def land(name, day):
        samples = gaussian_samples(day, size=400).assign(geocent_time=O4_TIME + day * DAY)
        samples.to_csv(folder / f"{name}.csv", index=False)

    def wait_for_odds_among(n_events):
        page.wait_for_selector(f"header:has-text('Watching'):has-text('{n_events} of {n_events} events')")
        odds = fixed(lensscan.rank(store, event=pair)["log10_odds"].item())
        page.wait_for_selector(f"#odds:text-is('{odds}')")
        assert len(lensscan.events(store)) == n_events
        return odds

    folder, store = tmp_path / "landing", tmp_path / "store"
    pair = ["GW230606_113302", "GW230609_113302"]  # Events are named after their times.
    folder.mkdir()
    land("a", 1)
    land("b", 4)
    (folder / "bad.csv").write_text("mass_1\n1\n")
    with watching(folder, store, monkeypatch) as (link, may_fit):
        page.goto(f"{link}#{urlencode({'event': pair}, doseq=True)}")
        page.wait_for_selector("#stage:text-is('Fitting events')")
        page.fill("[name=max_delay]", "5")
        page.wait_for_url(re.compile("max_delay=5"))
        assert page.request.get(f"{link}/candidates").json()["waiting"]
        assert page.inner_text("#table") == "Candidates appear as the pairs are compared."
        assert page.locator(".error").count() == 0
        may_fit.set()
        odds = wait_for_odds_among(2)
        assert page.locator("th[data-column=delay_days] button").count() == 1
        land("c", 30)
        assert wait_for_odds_among(3) != odds
        assert rows(page) == [pair]
    page.wait_for_selector("#stage:text-is('No longer watching')")
