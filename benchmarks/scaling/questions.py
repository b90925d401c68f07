"""Time an analyst's questions to a finished store: an event's partners, and a pair on the page of `explore`.

python -m benchmarks.scaling.questions partners STORE
python -m benchmarks.scaling.questions page STORE [PICTURE.png]
"""

import io
import os
import re
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil

import lensscan
from benchmarks.scaling.meter import command_cost
from harness.browser import browser_page, troubles_of, wait_for_pair, wait_for_table

PARTNERS_TARGET, CLICK_TARGET = 3.0, 2.0  # s
MOST_SORTED = 1000  # events; for more, `rank --all` takes minutes
COMMAND = [sys.executable, "-m", "lensscan"]


def partners(store):
    """Of the middle event, which has as many partners in its row as in its column."""
    names = lensscan.events(store)["name"]
    name = names[len(names) // 2]
    seconds = []
    for options in ([], ["--all"]):
        cost = command_cost("rank", store, "--event", name, "--format", "csv", *options)
        seconds.append(cost.wall)
        found = pd.read_csv(io.StringIO(cost.output))
        print(f"{len(found):,} partners: {cost}")
    assert len(found) == len(names) - 1
    if len(names) <= MOST_SORTED:
        whole = command_cost("rank", store, "--all", "--format", "csv").output.splitlines()
        assert cost.output.splitlines()[1:] == [line for line in whole if name in line.split(",")[:2]]
        print("They equal the event's rows of `rank --all`.")
    else:
        odds = lensscan.open_scan(store)["log10_odds"]
        expected = np.fmax(odds.sel(event_1=name).values, odds.sel(event_2=name).values)
        others = found["event_1"].where(found["event_1"] != name, found["event_2"])
        np.testing.assert_allclose(found["log10_odds"], pd.Series(expected, names)[others], atol=1e-5)
        print("They equal the event's row and column of the dataset.")
    return max(seconds) > PARTNERS_TARGET and f"partners took over {PARTNERS_TARGET:g} s"


def page(store, picture=None):
    server = psutil.Popen([*COMMAND, "explore", store, "--dashboard", "0"], stderr=subprocess.PIPE, text=True)
    try:
        address = re.search(r"http\S+", server.stderr.readline())[0]
        with browser_page() as tab:
            tab.set_default_timeout(120_000)
            tab.set_viewport_size({"width": 1240, "height": 1060})
            troubles = troubles_of(tab, address)
            clicks = _look_around(tab, address, server, picture)
        print(f"The server's memory: {server.memory_info().rss / 1e6:.0f} MB")
    finally:
        server.terminate()
        server.wait()
    assert not troubles, troubles
    print("No console message, and no outside request.")
    return max(clicks) > CLICK_TARGET and f"a pair took over {CLICK_TARGET:g} s"


def _look_around(tab, address, server, picture):
    """Returns the seconds from each click until the pair's three figures and its source were shown."""

    def timed(title, act, wait):
        start, before = time.perf_counter(), sum(server.cpu_times()[:2])
        act()
        wait(tab)
        wall = time.perf_counter() - start
        print(f"{title}: {wall:.2f} s wall, {sum(server.cpu_times()[:2]) - before:.2f} s of the server's CPU")
        return wall

    timed("first candidates", lambda: tab.goto(address), lambda tab: tab.wait_for_selector("#best tr"))
    timed("then the best pair", lambda: None, wait_for_pair)
    timed("then the whole table", lambda: None, wait_for_table)
    rows = tab.locator("#best tr")
    clicks = [timed("click a pair", rows.nth(row).locator(".names").click, wait_for_pair) for row in (2, 1)]
    timed("filter by delay", lambda: tab.fill("[name=min_delay]", "100"), wait_for_table)
    delays = tab.locator("#best .delay").evaluate_all("(cells) => cells.map((cell) => +cell.dataset.value)")
    assert min(delays) >= 100
    clicks.append(timed("click a pair", rows.first.locator(".names").click, wait_for_pair))
    if picture:
        tab.screenshot(path=picture)
    name = rows.first.locator(".names span").first.inner_text()
    timed("search for an event", lambda: tab.fill("[name=search]", name), wait_for_table)
    assert all(name in text for text in tab.locator("#best .names").all_inner_texts())
    clicks.append(timed("click a pair", rows.nth(1).locator(".names").click, wait_for_pair))
    return clicks


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("partners", "page"):
        sys.exit(__doc__)
    shortfall = {"partners": partners, "page": page}[sys.argv[1]](*sys.argv[2:])
    print(f"Load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    sys.exit(shortfall or 0)
