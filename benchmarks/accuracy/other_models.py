"""Check `compare`, `rank --model` and `rank --population-draws` against scans of the sample files.

python -m benchmarks.accuracy.other_models [--part compare|models|draws] [--store STORE]

The catalog is `strain-truth`. The separate scans fit its samples once, and weigh those samples under each
model, with that model's own delays, tables and selection. Times are CPU seconds, with no table cached.
"""

import argparse
import json
import logging
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lensscan
from harness.checks import DATA, check, check_close, failures
from harness.events import read_all
from harness.samples import threaded_client
from lensscan.cache.catalog_model import CatalogModel
from lensscan.files import cache_folder
from lensscan.model_files.loading import load_model
from lensscan.model_files.populations import drawn_models
from lensscan.results.dataset import opened
from lensscan.statistics.coordinates import Coordinates
from lensscan.statistics.evidence import weigh_by_model
from lensscan.statistics.odds import pair_columns

CATALOG = DATA / "strain-truth"
K = 0.85  # s: one kernel density overlap (docs/evidence/speed.md), on the machine that set these limits
MODELS = ("galaxy", "paper-model-a", "paper-log-uniform")
# A made-up posterior of Power Law + Peak, about as wide as GWTC-3's: each parameter's centre and spread.
POSTERIOR = {
    "alpha": (3.4, 0.35),
    "beta": (1.1, 0.9),
    "mmin": (5.0, 0.6),
    "mmax": (85, 7),
    "lam": (0.05, 0.015),
    "mpp": (34, 2),
    "sigpp": (4.5, 1.2),
    "delta_m": (4.8, 1.5),
    "alpha_chi": (1.9, 0.3),
    "beta_chi": (4.4, 1.0),
    "xi_spin": (0.6, 0.13),
    "sigma_spin": (1.3, 0.35),
    "lamb": (2.9, 1.0),
}


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), (time.process_time() - start) / K


def separate_scan(scan, posteriors, pairs, model):
    """Return log10 B and the odds [2, pair] that a scan of the samples under this model gives these pairs."""
    models = CatalogModel.of_store(scan.store, model)
    tables, scalars = models.for_fits.pair_tables(), models.scalars(scan.n_events)
    comparison, networks = models.comparison(tables), models.networks
    values = []
    for names in pairs[["event_1", "event_2"]].to_numpy().tolist():
        indices = scan.find_events(names)
        records, gps = scan.records(indices)[:, None], scan.gps[indices, None]
        for record, name in zip(records, names, strict=True):
            weigh_by_model(record[0], Coordinates.of(posteriors[name]), None, tables)
        stored = comparison.in_full(records[:, 0], tables, gps[:, 0])
        columns = pair_columns(stored, *gps, scalars, networks.selection(*networks.at(gps)))
        values.append([columns[name].item() for name in ("log10_bayes_factor", "log10_odds")])
    return np.transpose(values)


def check_compare(store, scan, *_):
    pairs, differences, times = lensscan.rank(store, top=100).iloc[::10], [], []
    for pair in pairs.itertuples():
        files = (CATALOG / "samples" / f"{name}.parquet" for name in (pair.event_1, pair.event_2))
        found, cost = timed(lensscan.compare, *files, catalog_size=scan.n_events)
        differences.append(
            [abs(found[at] - getattr(pair, at)) for at in ("log10_coherence", "log10_bayes_factor")]
        )
        times.append(cost)
    coherence, factor = np.max(differences, axis=0)
    check(f"compare is within 0.02 of the scan: {coherence:.2g} in C, {factor:.2g} in B", coherence < 0.02)
    check(f"it takes under K after the first call: at most {max(times[1:]):.2f} K", max(times[1:]) < 1)


def check_models(store, scan, posteriors, _):
    for name in MODELS:
        table, cost = timed(lensscan.rank, store, top=10, model=name)
        ours = table.iloc[:, -2:].to_numpy().T
        theirs = separate_scan(scan, posteriors, table, load_model(name))
        differs = ours != theirs  # Equal infinities agree.
        worst = np.abs(ours[differs] - theirs[differs]).max(initial=0)
        check(f"{name}: B and the odds are within 0.08 of a scan: {worst:.3f}", worst < 0.08)
        check(f"{name}: it takes under 10 K: {cost:.1f} K", cost < 10)


def population_model(folder, count):
    """Return a model of a gwpopulation result with this many samples of POSTERIOR."""
    scores = np.random.default_rng(count).normal(size=(len(POSTERIOR), count)).clip(-2.5, 2.5)
    columns = zip(POSTERIOR.items(), scores, strict=True)
    content = {name: (centre + spread * score).tolist() for (name, (centre, spread)), score in columns}
    file = folder / f"population-{count}.json"
    file.write_text(json.dumps({"posterior": {"__dataframe__": True, "content": content}}))
    return load_model({"population": file})


def check_draws(store, scan, posteriors, folder):
    model = population_model(folder, 20)
    table = lensscan.rank(store, top=20, model=model, population_draws=20)
    scans = np.array([separate_scan(scan, posteriors, table, each)[0] for each in drawn_models(model, 20)])
    lower, upper = np.quantile(scans, [0.05, 0.95], axis=0)
    expected = {"marginal": np.log10(np.mean(10**scans, axis=0)), "lower": lower, "upper": upper}
    print(f"  The 90% ranges are {np.min(upper - lower):.2f} to {np.max(upper - lower):.2f} dex wide.")
    misses = {name: table[f"log10_bayes_factor_{name}"].to_numpy() - at for name, at in expected.items()}
    worst = np.abs(misses.pop("marginal")).max()
    check(f"20 draws: the marginal B is within 0.1 of 20 scans': {worst:.3f}", worst < 0.1)
    # An end of the range rests on one or two scans, and so has the error of one.
    ends, errors = np.array([*misses.values()]), table["log10_coherence_error"].to_numpy()
    check_close(f"the range's ends agree with theirs, to {np.abs(ends).max():.3f}", ends, errors, 0)
    _, cost = timed(lambda: lensscan.rank(store, model=population_model(folder, 200), population_draws=200))
    check(f"200 draws for 20 pairs take under 120 K: {cost:.0f} K", cost < 120)


PARTS = {"compare": check_compare, "models": check_models, "draws": check_draws}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--part", choices=PARTS, action="append", help="default: all")
    parser.add_argument(
        "--store", type=Path, help="a scan of the catalog under `default`, to save making one"
    )
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        folder, store = Path(name), options.store or Path(name, "store.zarr")
        if options.store is None:
            with threaded_client(workers=1) as client:
                lensscan.scan(CATALOG, output=store, client=client, progress=False)
        if (grids := cache_folder() / "selection").is_dir():  # Any scan leaves these behind.
            shutil.copytree(grids, folder / "cache" / "selection")
        os.environ["LENSSCAN_CACHE"] = str(folder / "cache")
        posteriors = {event.info.name: event.posterior for event in read_all(CATALOG)}
        for part in options.part or PARTS:
            PARTS[part](store, opened(store), posteriors, folder)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
