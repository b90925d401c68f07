"""The cost of a fit, a pair and a joint analysis, in units K of one kernel density overlap.

    OMP_NUM_THREADS=1 python -m benchmarks.speed.scan FOLDER [ROW...]

FOLDER keeps what is simulated. `release` times whole scans. LENSSCAN_DATA names the reference data.
"""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.accuracy.joint import real_seeds
from benchmarks.speed import peers
from benchmarks.speed.kde import kde_seconds
from benchmarks.speed.release import simulated
from harness.checks import DATA, failures
from harness.events import read_all, tables_of
from lensscan.catalog.manifest.sources import list_events
from lensscan.catalog.samples.event import read_event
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


def show(title, seconds):
    k = yardstick()
    in_k = f"{seconds / k:.3g} K" if seconds >= k else f"K / {k / seconds:,.0f}"
    print(f"{title}: {seconds:.3g} s = {in_k}, with K = {k:.2f} s", flush=True)


def cpu_seconds(function, arguments):
    """For each argument. It is the least of three rounds, as K is."""
    return min(peers.timed(lambda: [*map(function, arguments)])[1] for _ in range(3)) / len(arguments)


def fits(folder):
    catalog = simulated(folder / "few", {"events": FITTED_EVENTS, "samples": SAMPLES})
    precessing = [event.posterior for event in read_all(DATA / "precessing" / "catalog.csv")]
    for title, events in {
        "aligned": [read_event(entry).posterior for entry in list_events([catalog]).entries],
        "precessing": precessing,
        "SpinTaylor": [as_waveform(x, "IMRPhenomXPHM-SpinTaylor") for x in precessing],
    }.items():
        show(f"a fit, {title}", cpu_seconds(lambda x: summarise_event(x, tables_of("default")), events))


def real_pair(folder):
    events, tables = read_all(DATA / "2-ogc"), tables_of("default")
    records = np.array([summarise_event(event.posterior, tables).record for event in events])
    times = dict.fromkeys(("row_gps", "column_gps"), np.array([event.info.gps for event in events]))
    seconds = cpu_seconds(lambda x: compare_tile(x, x, tables, **times, upper_triangle=True), 50 * [records])
    show("a pair of 2-OGC", seconds / count_pairs(len(events)))


def joint(folder):
    show("joint, the slowest seed", max(result["cpu"] for result in real_seeds(folder)))


def other_tools(folder):
    peers.main(DATA)


if __name__ == "__main__":
    rows = {row.__name__.replace("_", "-"): row for row in (fits, real_pair, joint, other_tools)}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(rows):
        sys.exit(f"{__doc__}\nRows: {' '.join(rows)}")
    place = Path(sys.argv[1]).absolute()
    place.mkdir(parents=True, exist_ok=True)
    yardstick()
    for row in sys.argv[2:] or rows:
        rows[row](place)
    sys.exit(bool(failures))
