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
from benchmarks.speed.scan import yardstick
from harness.browser import browser_page, troubles_of, wait_for_matrix, wait_for_pair, wait_for_table

PARTNERS_TARGET = 3.0  # s
FIRST_PAIR_TARGET, CLICK_TARGET = 4, 2  # in units of K, which is the time of one overlap by scipy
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
    """The browser is started first, so that the page is opened as soon as its address is printed."""
    print(f"K is {(unit := yardstick()):.2f} s.")
    with browser_page() as tab:
        tab.set_default_timeout(120_000)
        tab.set_viewport_size({"width": 1240, "height": 1060})
        start, command = time.perf_counter(), [*COMMAND, "explore", store, "--dashboard", "0"]
        server = psutil.Popen(command, stderr=subprocess.PIPE, text=True)
        try:
            address = next(found[0] for line in server.stderr if (found := re.search(r"http\S+", line)))
            print(f"until the address: {time.perf_counter() - start:.2f} s wall, {_cpu(server):.2f} s CPU")
            troubles = troubles_of(tab, address)
            first, *clicks = _look_around(tab, address, server, picture, unit)
            print(f"The server's memory: {server.memory_info().rss / 1e6:.0f} MB")
        finally:
            server.terminate()
            server.wait()
    assert not troubles, troubles
    print("No console message, and no outside request.")
    if first > FIRST_PAIR_TARGET * unit:
        return f"the first pair took over {FIRST_PAIR_TARGET} K"
    return max(clicks) > CLICK_TARGET * unit and f"a later pair took over {CLICK_TARGET} K"


def _cpu(*processes):
    return sum(sum(each.cpu_times()[:2]) for each in processes if each.is_running())


def _look_around(tab, address, server, picture, unit):
    """Returns the seconds until each pair's three figures and its source were shown.

    The first pair is the best one, and its time counts from the opening of the page.
    """

    def timed(title, act, wait):
        browser = [each for each in psutil.Process().children(recursive=True) if "chrom" in each.name()]
        start, before = time.perf_counter(), np.array([_cpu(server), _cpu(*browser)])
        act()
        wait(tab)
        wall, cpu = time.perf_counter() - start, ([_cpu(server), _cpu(*browser)] - before) / unit
        print(f"{title}: {wall / unit:.1f} K wall; CPU of server {cpu[0]:.1f} K, of browser {cpu[1]:.1f} K")
        return wall

    def click(row):
        return timed("click a pair", rows.nth(row).locator(".names").click, wait_for_pair)

    pairs = [timed("open the page and its best pair", lambda: tab.goto(address), wait_for_pair)]
    rows = tab.locator("#best tr")
    pairs.append(click(2))
    timed("then the whole table", lambda: None, wait_for_table)
    timed("then the whole matrix", lambda: None, wait_for_matrix)
    pairs.append(click(1))
    timed("filter by delay", lambda: tab.fill("[name=min_delay]", "100"), wait_for_table)
    delays = tab.locator("#best .delay").evaluate_all("(cells) => cells.map((cell) => +cell.dataset.value)")
    assert min(delays) >= 100
    pairs.append(click(0))
    if picture:
        tab.screenshot(path=picture)
    name = rows.first.locator(".names span").first.inner_text()
    timed("search for an event", lambda: tab.fill("[name=search]", name), wait_for_table)
    assert all(name in text for text in tab.locator("#best .names").all_inner_texts())
    return [*pairs, click(1)]


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("partners", "page"):
        sys.exit(__doc__)
    shortfall = {"partners": partners, "page": page}[sys.argv[1]](*sys.argv[2:])
    print(f"Load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    sys.exit(shortfall or 0)
