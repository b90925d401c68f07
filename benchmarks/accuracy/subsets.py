"""Check that a pair's values do not depend on which other events are scanned with it.

python -m benchmarks.accuracy.subsets pool pool.zarr --catalogs 20
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lensscan
from benchmarks.accuracy.pool import pool_parser
from benchmarks.accuracy.rate import RatePool
from harness.checks import DATA, check, failures
from harness.samples import threaded_client
from lensscan.results.ranking import Ranking
from lensscan.results.scan import PairFilter, Scan

SIZE = 150  # events in each catalog
PAIR = ["event_1", "event_2"]


def check_chosen_pairs(arguments, work, options):
    """Scan the best pair of each unlensed catalog alone, without and with the catalog's size."""
    pool, manifest = RatePool(arguments), pd.read_csv(arguments.folder / "catalog.csv", index_col="name")
    manifest["file"] = [arguments.folder.absolute() / file for file in manifest["file"]]
    whole, rows = Scan(pool.store), []
    for number in range(arguments.catalogs):
        events = pool.draw_catalog(SIZE)
        best = Ranking(whole, PairFilter(both=whole.mask(events))).best(1, "log10_odds")
        first, second, log10_ratio = pool.pairs(events)
        chance = pool.posterior(events).pairs.of(first, second, log10_ratio)[log10_ratio.argmax()]
        odds = whole.statistics(best)["log10_odds"].item() + np.log10((whole.n_events - 1) / (SIZE - 1))
        manifest.loc[whole.names[list(best[["row", "column"]].item())]].to_csv(work / "pair.csv")
        for size in (None, SIZE):
            store, model = work / f"{number}.zarr", whole.model.model
            lensscan.scan(work / "pair.csv", output=store, model=model, catalog_size=size, **options)
            lensscan.background(store, pairs=10_000, **options)
            in_catalog = {"size": size or 2, "odds": odds, "chance": chance}
            rows.append(lensscan.rank(store).iloc[0].to_dict() | in_catalog)
    table = pd.DataFrame(rows)
    alone, sized = (table[table["size"] == size] for size in (2, SIZE))
    claims = ["significance_sigma", "catalog_probability"]
    check("alone, no pair has a significance or a probability", alone[claims].isna().all(axis=None))
    sigma, probability = sized[claims].max(skipna=False)
    check(f"with the size, the highest significance is {sigma:.2f} sigma", sigma <= 1.5)
    # The best pair of a whole unlensed catalog sometimes has a fair probability too.
    print(f"  The highest probability is {probability:.3f}, and {sized['chance'].max():.3f} in a catalog.")
    rise = (sized["catalog_probability"] - sized["chance"]).max(skipna=False)
    check(f"no pair's is more than {rise:.3f} above that in its catalog", rise <= 0.05)
    change = (sized["log10_odds"] - sized["odds"]).abs().max()
    check(f"and the odds are within {change:.3f} dex of those in the catalog", change <= 0.6)


def check_other_runs(work, options):
    """Add the events of O1 and O2 to a store of O3."""
    before = lensscan.rank(lensscan.scan(DATA / "o3", output=work / "o3.zarr", **options), top=10_000)
    both = lensscan.scan([DATA / "2-ogc", DATA / "o3"], output=work / "both.zarr", **options)
    table = before.merge(lensscan.rank(both, top=None), on=PAIR, suffixes=("", "_after"))
    table = table[np.isfinite(table["log10_bayes_factor"])]
    change = (table["log10_bayes_factor"] - table["log10_bayes_factor_after"]).abs().max(skipna=False)
    check(f"2-OGC moves the log10 B of {len(table):,} O3 pairs by at most {change:.4f}", change <= 0.01)


def main():
    arguments = pool_parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as work, threaded_client(workers=1) as client:
        options = {"client": client, "progress": False}
        check_chosen_pairs(arguments, Path(work), options)
        check_other_runs(Path(work), options)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
