"""A whole scan of a simulated catalog, in units K of one kernel density overlap.

    lensscan simulate -o mock --events 10000 --samples 10000 --lensed-fraction 0.01
    OMP_NUM_THREADS=1 python -m benchmarks.speed mock mock.zarr [--unscreened]

The store must not exist yet. The scan runs on two workers; the costs of a fit and of a pair are measured on
one thread. With --unscreened, all pairs are also computed without screening, to look for lost candidates.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.events import tables_of
from benchmarks.kde import kde_seconds
from lensscan.catalog.event import read_event
from lensscan.catalog.sources import list_events
from lensscan.model.delays import DelayDistribution
from lensscan.scan.store import ScanStore
from lensscan.scan.tiles import Tile, count_pairs, read_tile, rounded, upper_tiles, write_tile
from lensscan.statistics.pairs import compare_tile
from lensscan.statistics.status import Status
from lensscan.statistics.summary import summarise_event

FITTED_EVENTS = 200
TOP = 10_000


def time_fits(catalog: Path) -> tuple[float, float]:
    """K, and the CPU time of one fit."""
    posteriors = [read_event(entry).posterior for entry in list_events([catalog]).entries[:FITTED_EVENTS]]
    summarise_event(posteriors[0], tables_of("default"))
    start = time.process_time()
    for posterior in posteriors:
        summarise_event(posterior, tables_of("default"))
    seconds = time.process_time() - start
    return kde_seconds(*posteriors[:2]), seconds / len(posteriors)


def compute(
    store: ScanStore, tile: Tile, delays: DelayDistribution, *, screen: bool
) -> dict[str, np.ndarray]:
    rows, columns = (store.read("summary", span) for span in (tile.rows, tile.columns))
    row_gps, column_gps = (store.read("gps", span) for span in (tile.rows, tile.columns))
    times = {"row_gps": row_gps, "column_gps": column_gps}
    values = compare_tile(
        rows, columns, tables_of("default"), **times, upper_triangle=tile.on_diagonal, screen=screen
    )
    delay_prior = rounded(delays.log10_density(column_gps - row_gps[:, None]))
    delay_prior[values.status == Status.PENDING] = np.nan
    return values._asdict() | {
        "log10_sky_overlap": rounded(values.log10_sky_overlap),
        "log10_delay_prior": delay_prior,
    }


def time_pairs(store: ScanStore, delays: DelayDistribution) -> float:
    """The CPU time of a pair, with reading the summaries and writing every tile anew."""
    start = time.process_time()
    for tile in upper_tiles(store.n_events, store.tile_size):
        gps = (store.read("gps", span) for span in (tile.rows, tile.columns))
        write_tile(store, tile, compute(store, tile, delays, screen=True), *gps)
    return (time.process_time() - start) / count_pairs(store.n_events)


def check_screening(store: ScanStore, delays: DelayDistribution) -> None:
    names = ("log10_overlap", "log10_coherence", "log10 (coherence x delay prior)")
    best, loudest_lost, lost = {name: np.empty(0) for name in names}, dict.fromkeys(names, -np.inf), 0
    for tile in upper_tiles(store.n_events, store.tile_size):
        full = compute(store, tile, delays, screen=False)
        full[names[2]] = full["log10_coherence"] + full["log10_delay_prior"]
        screened = read_tile(store, tile)["status"] == Status.BELOW_FLOOR
        lost += np.count_nonzero(screened)
        for name in names:
            values = np.nan_to_num(full[name], nan=-np.inf, neginf=-np.inf)
            best[name] = np.sort(np.append(best[name], values))[-TOP:]
            loudest_lost[name] = values[screened].max(initial=loudest_lost[name])
    print(f"screened out: {lost / count_pairs(store.n_events):.1%}")
    for name in names:
        print(f"{name}: top {TOP} above {best[name][0]:.2f}, screened pairs up to {loudest_lost[name]:.2f}")


def main(catalog: Path, store: Path, unscreened: bool) -> None:
    if store.exists():
        sys.exit(f"{store} exists: a scan into it would only resume.")
    yardstick, fit = time_fits(catalog)
    print(f"K = {yardstick:.2f} s\nfit: {fit * 1e3:.1f} ms = K / {yardstick / fit:.0f}", flush=True)
    start = time.perf_counter()
    command = [sys.executable, "-m", "lensscan", "scan", catalog, "-o", store, "--workers", "2"]
    subprocess.run(command, check=True, capture_output=True)
    wall = time.perf_counter() - start
    print(f"files to ranking: {wall:.0f} s = {wall / yardstick:.0f} K", flush=True)
    scan = ScanStore(store, writable=True)
    delays = DelayDistribution.from_arrays(scan.read_group("delays"))
    pair = time_pairs(scan, delays)
    print(f"pair: {pair * 1e6:.2f} us = K / {yardstick / pair:.0f}", flush=True)
    if unscreened:
        check_screening(scan, delays)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("catalog", type=Path)
    parser.add_argument("store", type=Path)
    parser.add_argument("--unscreened", action="store_true")
    main(**vars(parser.parse_args()))
