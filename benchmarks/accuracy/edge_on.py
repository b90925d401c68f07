"""Check that screening loses no true pair of nearly edge-on images, whose true mode may hold no sample.

python -m benchmarks.accuracy.edge_on [--pairs N] [--network NAME]
"""

import argparse
import sys

import numpy as np
import pandas as pd

from harness.checks import check, failures
from harness.mock_catalog import EIGHTEEN_MONTHS, Scanner, draw_events, draw_posteriors, fit_events
from lensscan.model.numerics import Array
from lensscan.simulation.catalog import simulated_windows
from lensscan.statistics.pairs import compare_tile
from lensscan.statistics.record import scale_unsampled

SAMPLES = 2000
EDGE_ON = 0.15  # |cos(theta_jn)|
OVERSAMPLING = 30  # sources drawn for each pair, since few that are detected are edge-on


def coherences(scanner: Scanner, truth: pd.DataFrame, records: Array) -> Array:
    """Return log10 C of each source's two images, which are adjacent rows. It is -inf if screened out."""
    pairs = zip(
        records.reshape(-1, 2, 1, records.shape[1]), truth["gps"].to_numpy().reshape(-1, 2, 1), strict=True
    )
    found = [compare_tile(*two, scanner.tables, row_gps=gps[0], column_gps=gps[1]) for two, gps in pairs]
    return np.ravel([values.log10_coherence for values in found])


def check_network(network: str, pairs: int) -> None:
    """Check this many edge-on pairs, and show how they fare without the component for unsampled modes."""
    scanner = Scanner("default", simulated_windows(network, EIGHTEEN_MONTHS))
    truth = draw_events(scanner.survey, OVERSAMPLING * pairs, 0, paired=True)
    truth = truth[np.abs(np.cos(truth["theta_jn"])) < EDGE_ON][: 2 * pairs]
    records = fit_events(draw_posteriors(scanner.survey, truth, SAMPLES, 0), scanner)
    found = coherences(scanner, truth, records)
    for record in records:
        scale_unsampled(record, 0)
    for label, values in (("", found), (", without that component", coherences(scanner, truth, records))):
        print(
            f"{network}{label}: the lowest log10 C of {values.size} pairs are {np.sort(values)[:12].round(1)}"
        )
    check(f"{np.sum(~np.isfinite(found))} are screened out", np.isfinite(found).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=300)
    parser.add_argument("--network", default="XG")
    options = parser.parse_args()
    check_network(options.network, options.pairs)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
