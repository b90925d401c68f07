"""The cost of a fit and of a pair on one thread, in units of one KDE overlap.

lensscan simulate -o mock --events 1000 --samples 10000
OMP_NUM_THREADS=1 python -m benchmarks.speed mock
"""

import sys
import time

import numpy as np

from benchmarks.kde import kde_seconds
from lensscan.catalog.event import read_event
from lensscan.catalog.sources import list_events
from lensscan.model.definition import load_model
from lensscan.model.population import Population
from lensscan.statistics.pairs import compare_tile
from lensscan.statistics.status import Status
from lensscan.statistics.summary import summarise_event
from lensscan.statistics.tables import build_pair_tables


def main(folder: str) -> None:
    entries = list_events([folder]).entries
    tables = build_pair_tables(Population(load_model("default")))
    first, second = (read_event(entry).posterior for entry in entries[:2])
    yardstick = kde_seconds(first, second)
    warm = summarise_event(first, tables).record[None]
    compare_tile(warm, warm, tables, row_gps=np.zeros(1), column_gps=np.zeros(1))

    records, gps, fitting = [], [], 0.0
    for entry in entries:
        event = read_event(entry)
        start = time.process_time()
        records.append(summarise_event(event.posterior, tables).record)
        fitting += time.process_time() - start
        gps.append(event.info.gps)
    start = time.process_time()
    rows, times = np.array(records), np.array(gps)
    values = compare_tile(rows, rows, tables, row_gps=times, column_gps=times, upper_triangle=True)
    pairs = np.count_nonzero(values.status != Status.PENDING)
    pair, fit = (time.process_time() - start) / pairs, fitting / len(entries)
    print(f"K = {yardstick:.3f} s for {first.weight.size} samples")
    print(f"fit: {fit * 1e3:.1f} ms = K / {yardstick / fit:.0f}")
    print(f"pair: {pair * 1e6:.2f} us = K / {yardstick / pair:.0f}")
    print(f"screened: {np.count_nonzero(values.status == Status.BELOW_FLOOR) / pairs:.1%} of {pairs} pairs")


if __name__ == "__main__":
    main(sys.argv[1])
