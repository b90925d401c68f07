"""Draw the manual's pictures of the report, of the interactive page and of the flow of the data.

python docs/draw_pictures.py [STORE]

The first two show the 2-OGC events of the reference data in LENSSCAN_DATA, with a background. STORE is such a
scan, if you have one already.
"""

import io
import os
import sys
import tempfile
from itertools import pairwise
from pathlib import Path
from urllib.parse import urlencode

from PIL import Image
from playwright.sync_api import Page

import lensscan
from harness.browser import browser_page, wait_for_matrix, wait_for_pair, wait_for_table
from lensscan.reporting.plots.style import LENSED, MUTED, UNRELATED, new_figure

IMAGES = Path(__file__).parent / "images"
DATA = Path(os.environ.get("LENSSCAN_DATA", Path(__file__).parents[2] / "shared" / "data"))
PAIR = ("GW170104", "GW170814")
WIDTH = 1240  # px
STEPS = (
    ("Files", "as their producers\nwrote them"),
    ("Samples", "under one\nreference prior"),
    ("Summaries", "mixtures and phases;\na task for each event"),
    ("Pairs", "overlap and C;\na task for each tile"),
    ("Store", "Zarr, with B\nand the odds"),
    ("Results", "rank, background,\nrate, report"),
)


def draw_flow() -> None:
    """Draw the steps from the files to the results."""
    with new_figure((9.5, 1.2)) as figure:
        axes = figure.subplots()
        axes.set(xlim=(-0.5, len(STEPS) - 0.5), ylim=(0, 1))
        axes.axis("off")
        for index, (name, note) in enumerate(STEPS):
            box = {"boxstyle": "round,pad=0.5", "fc": LENSED if name == "Store" else UNRELATED, "lw": 0}
            axes.text(index, 0.75, name, ha="center", va="center", color="white", weight="bold", bbox=box)
            axes.text(index, 0.45, note, ha="center", va="top", fontsize=9)
        for start, end in pairwise(range(len(STEPS))):
            arrow = {"arrowstyle": "->", "color": MUTED}
            axes.annotate("", (end - 0.38, 0.75), (start + 0.38, 0.75), arrowprops=arrow)
        figure.savefig(IMAGES / "flow.png", dpi=110)


def draw_report(page: Page, store: Path, folder: Path) -> None:
    """Draw the report that features PAIR, down to the end of its table of candidates."""
    page.goto(lensscan.report(store, output=folder / "report.html", top=1, pair=PAIR).as_uri())
    save(page, "report.png", "#candidates ~ .scroll")


def draw_dashboard(page: Page, store: Path) -> None:
    """Draw the interactive page with PAIR open."""
    with lensscan.explore(store) as server:
        page.goto(f"{server.url}#{urlencode([('event', name) for name in PAIR])}")
        for wait in (wait_for_table, wait_for_matrix, wait_for_pair):
            wait(page)
        save(page, "dashboard.png", "#pair")


def save(page: Page, name: str, last: str) -> None:
    """Save the page down to the element that `last` selects, in 128 colours to keep the file small."""
    bottom = page.locator(last).first.evaluate("(box) => box.getBoundingClientRect().bottom + scrollY")
    shot = page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom + 10})
    image = Image.open(io.BytesIO(shot)).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(IMAGES / name, optimize=True)


def scanned(folder: Path) -> Path:
    """Scan the 2-OGC events into the folder, measure their background, and return the store."""
    if not (DATA / "2-ogc").is_dir():
        sys.exit(f"{DATA} has no folder 2-ogc. Set LENSSCAN_DATA to the reference data.")
    store = folder / "2-ogc.zarr"
    lensscan.scan(DATA / "2-ogc", output=store)
    lensscan.background(store)
    return store


if __name__ == "__main__":
    draw_flow()
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(sys.argv[1]) if sys.argv[1:] else scanned(Path(scratch))
        with browser_page() as page:
            page.set_viewport_size({"width": WIDTH, "height": 1000})
            draw_report(page, store, Path(scratch))
            draw_dashboard(page, store)
