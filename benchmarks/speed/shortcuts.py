"""Do screening and the tiers of effort change the best pairs of a store?

    python -m benchmarks.speed.shortcuts STORE [EVENTS]

The best pairs are computed again, as usual and at full effort. So are all pairs of the first EVENTS (600),
to see whether one that was screened out or got few draws belongs among the best.
"""

import sys

import numpy as np
import pandas as pd

import lensscan
from harness.checks import check, failures
from lensscan.results.scan import Scan
from lensscan.statistics.pairs import PairValues, compare_tile
from lensscan.statistics.status import Status
from lensscan.store.reading import ScanStore
from lensscan.store.tiles import count_pairs

FEWEST, MOST, ONE_IN = 100, 10_000, 1250  # of the pairs count as the best


def main(location, events=600):
    store = ScanStore(location)
    records, gps, tables = store.read("summary"), store.read("gps"), Scan(store).pair_tables

    def compare(rows, columns, *, shortcuts, **options):
        times = {"row_gps": gps[rows], "column_gps": gps[columns]}
        return compare_tile(
            records[rows], records[columns], tables, **times, screen=shortcuts, tiers=shortcuts, **options
        )

    top = int(np.clip(count_pairs(store.n_events) // ONE_IN, FEWEST, MOST))
    names = pd.Index(store.read("name"))
    for by in ("log10_odds", "log10_coherence"):
        best = lensscan.rank(location, top=top, by=by)
        pairs = np.transpose([names.get_indexer(best[side]) for side in ("event_1", "event_2")])
        usual, full = (
            PairValues(*np.squeeze([compare([i], [j], shortcuts=on) for i, j in pairs]).T)
            for on in (True, False)
        )
        change = full.log10_coherence - usual.log10_coherence
        ratio = np.abs(change) / usual.log10_coherence_error
        print(
            f"The best {len(best):,} by {by} have log10 C over {best['log10_coherence'].min():.2f}. "
            f"They change by {change.mean():+.3f} on average, {change.std():.3f} rms, "
            f"and {ratio.max():.2f} errors at most."
        )
        check(f"{np.sum(ratio > 1)} change by more than their error", ratio.max() <= 1)

    first = slice(0, min(int(events), store.n_events))
    usual, full = (compare(first, first, shortcuts=on, upper_triangle=True) for on in (True, False))
    screened = usual.status == Status.BELOW_FLOOR
    print(f"Of the first {count_pairs(first.stop):,} pairs, at full effort:")
    for kind, chosen in (
        ("screened out", screened),
        ("others with C under 1", ~screened & (usual.log10_coherence < 0)),
    ):
        largest = np.nanmax(full.log10_coherence[chosen], initial=-np.inf)
        check(f"the {chosen.sum():,} {kind} reach log10 C = {largest:.2f}", largest < best[by].min())


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
    sys.exit(bool(failures))
