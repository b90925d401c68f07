"""The manual's table of speeds, in units K of one kernel density overlap.

    OMP_NUM_THREADS=1 python -m benchmarks.speed.scan FOLDER [ROW...]

Wall times need two idle cores. FOLDER keeps the simulated catalogs and their stores, for other benchmarks.
The exit status is 1 if a figure misses its target. LENSSCAN_DATA names the reference data.
"""

import os
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import lensscan
from benchmarks.accuracy.joint import real_seeds
from benchmarks.scaling.meter import (
    FITS,
    PAIRS,
    command_cost,
    describe_pairs,
    describe_store,
    metered_scan,
    store_sizes,
)
from benchmarks.speed import peers
from benchmarks.speed.kde import kde_seconds
from harness.checks import DATA, check, failures
from harness.events import read_all, tables_of
from lensscan.catalog.manifest.sources import list_events
from lensscan.catalog.samples.event import read_event
from lensscan.cluster.client import dask_client
from lensscan.model.detectors.networks import get_network
from lensscan.model_files.loading import load_model
from lensscan.pipeline.settings import ScanSettings
from lensscan.statistics.pairs import compare_tile
from lensscan.statistics.summary import summarise_event
from lensscan.store.tiles import count_pairs

SAMPLES, FITTED_EVENTS = 10_000, 100
_yardsticks = []


@cache
def precessing_events():
    """Their 5,000 samples are taken twice, which costs a fit and a kernel density as much as new ones."""
    events = (event.posterior for event in read_all(DATA / "paper-example" / "catalog.csv"))
    return [event.take(np.arange(SAMPLES) % event.weight.size) for event in events]


def as_waveform(event, waveform):
    """The samples are IMRPhenomXPHM's, whose conventions its SpinTaylor version shares."""
    return replace(event, phases=replace(event.phases, waveform=waveform))


def yardstick():
    """The lesser of this measurement and the one before, since a shared machine's speed drifts."""
    _yardsticks.append(kde_seconds(precessing_events()[0], precessing_events()[0]))
    return min(_yardsticks[-2:])


def judge(title, seconds, target):
    """`target` is in K."""

    def in_k(value):
        return f"{value:.3g} K" if value >= 1 else f"K / {1 / value:,.0f}"

    k = yardstick()
    figures = f"{seconds:.3g} s = {in_k(seconds / k)}, with K = {k:.2f} s; target {in_k(target)}"
    check(f"{title}: {figures}", seconds / k <= target)


def cpu_seconds(function, arguments):
    """For each argument. It is the least of three rounds, as K is."""
    return min(peers.timed(lambda: [*map(function, arguments)])[1] for _ in range(3)) / len(arguments)


def simulated(folder, **options):
    if not (folder / "catalog.csv").exists():
        lensscan.simulate(folder, lensed_fraction=0.01, workers=2, dashboard="0", progress=False, **options)
    return folder


def whole_scan(catalog, **options):
    """The wall time from files to ranking, and a pair's CPU time in all processes."""
    store = catalog.with_suffix(".zarr")
    shutil.rmtree(store, ignore_errors=True)
    start = time.perf_counter()
    with dask_client(workers=2, dashboard="0") as client:
        settings = ScanSettings(model=load_model("default"), **options)
        tally, stages = metered_scan(client, list_events([catalog]), str(store), settings)
        print(f"reading and fitting: {stages[FITS]}\n{describe_pairs(tally, stages[PAIRS])}")
    lensscan.rank(store, top=10)
    wall = time.perf_counter() - start
    print(describe_store(store, tally.pairs.total))
    return wall, stages[PAIRS].cpu / tally.pairs.new


def fits(folder):
    catalog = simulated(folder / "few", events=FITTED_EVENTS, samples=SAMPLES)
    aligned = [read_event(entry).posterior for entry in list_events([catalog]).entries]
    for title, events, target in (
        ("aligned", aligned, 1 / 25),
        ("precessing", 5 * precessing_events(), 1 / 3),
        ("SpinTaylor", [as_waveform(x, "IMRPhenomXPHM-SpinTaylor") for x in precessing_events()], 1),
    ):
        judge(
            f"a fit, {title}", cpu_seconds(lambda x: summarise_event(x, tables_of("default")), events), target
        )


def real_pair(folder):
    events, tables = read_all(DATA / "2-ogc"), tables_of("default")
    records = np.array([summarise_event(event.posterior, tables).record for event in events])
    times = dict.fromkeys(("row_gps", "column_gps"), np.array([event.info.gps for event in events]))
    seconds = cpu_seconds(lambda x: compare_tile(x, x, tables, **times, upper_triangle=True), 50 * [records])
    judge("a pair of 2-OGC", seconds / count_pairs(len(events)), 1 / 150_000)


def small(folder):
    """Python's bytecode stays, as after an installation."""
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"LENSSCAN_CACHE": f"{scratch}/tables", "NUMBA_CACHE_DIR": f"{scratch}/kernels"}
        for name, target in (("empty", 11), ("warm", 3)):
            store = f"{scratch}/{name}.zarr"
            cost = command_cost(
                "scan", DATA / "2-ogc", "-o", store, "--dashboard", 0, env=os.environ | caches
            )
            judge(f"30 real events, {name} caches", cost.wall, target)


def o4(folder):
    wall, pair = whole_scan(simulated(folder / "o4", events=10_000, samples=SAMPLES))
    judge("a pair of O4 events", pair, 1 / 700_000)
    judge("10,000 O4 events", wall, 250)


def xg(folder):
    catalog = simulated(folder / "xg", events=20_000, samples=2000, network="XG", seed=8128)
    judge("20,000 XG events", whole_scan(catalog, network=get_network("XG"))[0], 150)
    size = store_sizes(folder / "xg.zarr").total() / 1e6
    check(f"their store: {size:.0f} MB; target 500 MB", size < 500)


def joint(folder):
    judge("joint, the slowest seed", max(result["cpu"] for result in real_seeds(folder)), 130)


def other_tools(folder):
    peers.main(DATA)


if __name__ == "__main__":
    rows = {
        row.__name__.replace("_", "-"): row for row in (fits, real_pair, small, o4, xg, joint, other_tools)
    }
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(rows):
        sys.exit(f"{__doc__}\nRows: {' '.join(rows)}")
    place = Path(sys.argv[1]).absolute()
    place.mkdir(parents=True, exist_ok=True)
    yardstick()
    for row in sys.argv[2:] or rows:
        rows[row](place)
    sys.exit(bool(failures))
