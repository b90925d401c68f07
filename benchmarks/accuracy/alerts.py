"""Check alerts: that real ones find their own events, and that simulated ones have calibrated Bayes factors.

python -m benchmarks.accuracy.alerts [--events N] [--lensed N] [--seed N] [--keep FOLDER] [--part PART]

The errors of templates and maps are resampled from the measured ones in the reference data, and not drawn
from the distributions that lensscan assumes.
"""

import argparse
import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.accuracy.efficiency import found_fractions, percentages
from harness.calibration import EDGES, TESTS, Unrelated, calibrate, unrelated_pairs
from harness.checks import DATA, check, check_close, failures
from harness.events import read_all
from harness.kept_runs import KeptRuns, run_options
from harness.mock_catalog import EIGHTEEN_MONTHS, Scanner, Scores, draw_events, fit_events
from lensscan.catalog.alerts.likelihood import MapDraws, Templates, draw_alert
from lensscan.catalog.manifest.entry import Alert, EventEntry
from lensscan.catalog.runs import network_runs
from lensscan.catalog.samples.event import read_event
from lensscan.model.numerics import Array
from lensscan.model.posterior import Posterior, chirp_mass_of, primary_over_chirp_mass
from lensscan.simulation.catalog import simulated_windows
from lensscan.simulation.measurement import face_on_snr
from lensscan.statistics.pairs import compare_tile

SIDEREAL_DAY = 86_164.0905  # s
PROBABILITIES = np.array([1e-3, 1e-5])
HEAVY = 20  # Msun in the detector frame: the measured errors differ above and below this
FAILURES = np.array([3.9, 7.0, 4.0, 2.1])  # the catalog's mean distance over BAYESTAR's, for four O3 events
FAILED_FRACTION = 4 / 13  # of the heavy ones among the 19 real alerts
SOUND_SCATTER = 0.16  # the rms of that ratio's logarithm for the others
TRIALS, FEWEST_FIRST = 10, 16
TOLERANCE, FEWEST_PAIRS = 0.2, 10  # dex; and lensed pairs in a bin, for its error to be nearly Gaussian
# Each kind of alert: whether it has a chirp mass, and whether its map's distance follows that template.
KINDS = {"with a mass": (True, True), "without a mass": (False, True), "mass and map apart": (True, False)}


def draw_templates(chirp_mass: Array, rng: np.random.Generator) -> Array:
    """Return a template for each chirp mass, with the error of a random real event on its side of HEAVY."""
    table = pd.read_csv(DATA / "triggers" / "template_against_posterior.csv")
    sides = [np.flatnonzero((table.posterior_median_chirp_mass > HEAVY) == side) for side in (False, True)]
    rows = table.iloc[[rng.choice(sides[int(mass > HEAVY)]) for mass in chirp_mass]]
    return chirp_mass * np.exp(rng.normal(rows.ln_ratio, rows.posterior_sd_ln))


def check_real() -> None:
    """Move each real alert by a sidereal day, and count those that rank their own event first."""
    scanner, events = Scanner("default", network_runs("O3")), read_all(DATA / "o3")
    names, gps = np.array([each.info.name for each in events]), np.array([each.info.gps for each in events])
    records = fit_events((each.posterior for each in events), scanner)
    index, rng = pd.read_csv(DATA / "alerts" / "o3" / "index.csv"), np.random.default_rng(0)
    own = [events[list(names).index(name)].posterior for name in index["name"]]
    masses = np.array([np.median(chirp_mass_of(each.mass_1, each.mass_2)) for each in own])
    moved = index["gps"].to_numpy() + SIDEREAL_DAY

    def firsts(templates: Array | list[None]) -> int:
        entries = (
            EventEntry(str(DATA / "alerts" / "o3" / file), gps=at, chirp_mass=mass, alert=Alert())
            for file, at, mass in zip(index["skymap"], moved, templates, strict=True)
        )
        alerts = fit_events((read_event(entry).posterior for entry in entries), scanner)
        best = scanner.compare(alerts, records, moved, gps).bayes_factor.argmax(axis=1)
        return int(np.sum(names[best] == index["name"]))

    counts = [firsts(draw_templates(masses, rng)) for _ in range(TRIALS)]
    print(f"Of {len(index)} real alerts among {len(events)} events, these rank their own event first")
    print(f"  without a mass: {firsts([None] * len(index))}")
    check(f"with {TRIALS} draws of the templates: {counts}", min(counts) >= FEWEST_FIRST)


def reduced(runs: KeptRuns, scanner: Scanner, truth: pd.DataFrame, kind: str) -> Iterator[Posterior]:
    """Yield the draws of each simulated event's alert. Its map has the sky and the SNR of its samples."""
    (has_mass, is_tied), rng = KINDS[kind], np.random.default_rng(len(truth))
    masses = chirp_mass_of(truth["mass_1"].to_numpy(), truth["mass_2"].to_numpy())
    has_failed = (masses > HEAVY) & (rng.random(masses.size) < FAILED_FRACTION)
    factors = np.where(has_failed, rng.choice(FAILURES, masses.size), 1) * rng.lognormal(
        0, SOUND_SCATTER, masses.size
    )
    rows = zip(runs.posteriors(truth), truth.itertuples(), draw_templates(masses, rng), factors, strict=True)
    for samples, event, template, factor in rows:
        grid = scanner.grids[event.network]
        snr = face_on_snr(grid, np.array([each.name in event.detectors for each in grid.network.detectors]))
        distance, ratio = samples.luminosity_distance / factor, rng.uniform(0.5, 1, 1)
        if is_tied:
            mass_1 = template * primary_over_chirp_mass(ratio)
            distance = distance * snr(mass_1, mass_1 * ratio) / snr(samples.mass_1, samples.mass_2)
        templates = Templates.exactly(template) if has_mass else Templates.unknown()
        drawn = MapDraws(samples.ra, samples.dec, samples.weight, distance, has_template=True)
        yield draw_alert(drawn, templates, grid.network, rng)


class SkyScanner(Scanner):
    """A scanner whose `overlap` is that of the sky alone, with no factor for the delay."""

    def compare(self, rows: Array, columns: Array, row_gps: Array, column_gps: Array) -> Scores:  # type: ignore[override]
        """Return the scores [row, column] of two sets of records at these GPS times."""
        values = compare_tile(rows, columns, self.tables, row_gps=row_gps, column_gps=column_gps)
        none = np.zeros(values.log10_sky_overlap.shape)
        return Scores(values.log10_sky_overlap, none - np.inf, none, none, none, none)


def lensed_scores(scanner: Scanner, truth: pd.DataFrame, first: Array, second: Array) -> tuple[Scores, Array]:
    """Return the scores of each image's `first` record with its siblings' `second`, and each one's source."""
    parts, sources, gps = [], [], truth["gps"].to_numpy()
    for source, rows in truth.groupby("source").indices.items():
        scores = np.array(scanner.compare(first[rows], second[rows], gps[rows], gps[rows]))
        parts.append(scores[:, ~np.eye(len(rows), dtype=bool)])
        sources += [source] * parts[-1].shape[1]
    return Scores(*np.hstack(parts)), np.array(sources)


def check_calibration(pairs: Unrelated, lensed: Scores, sources: Array) -> None:
    """Print the offsets of the density ratio from B, and check those of the filled bins and of all."""
    result, whole = (calibrate(pairs, lensed, sources, edges) for edges in (EDGES, EDGES[[0, -1]]))
    joined = np.concatenate([result, whole], axis=-1)
    for test, *row in zip(TESTS, *joined, strict=True):
        print(f"  {test:32}", *(f"{a:+.2f} +- {b:.2f} ({n:3.0f}) " for a, b, n in zip(*row, strict=True)))
    offset, error, _ = joined[:, joined[2] >= FEWEST_PAIRS]
    check_close(f"the offset is within {TOLERANCE} dex", offset, error, 0, within=TOLERANCE)


def check_simulated(options: argparse.Namespace) -> None:
    """Check the calibration of each kind of pair, and print the fractions of lensed pairs that are found."""
    windows = simulated_windows("O4", EIGHTEEN_MONTHS)
    scanner = Scanner("default", windows)
    runs = KeptRuns(scanner, options.samples, options.keep)
    truths = [
        draw_events(scanner.survey, count, 2 * options.seed + paired, paired=bool(paired))
        for paired, count in enumerate((options.events, options.lensed))
    ]
    records = {"samples": [runs.records(scanner, truth) for truth in truths]}
    for kind in KINDS:
        records[kind] = [fit_events(reduced(runs, scanner, truth, kind), scanner) for truth in truths]

    def compared(by: Scanner, first: str, second: str) -> tuple[Unrelated, Scores, Array]:
        pairs = unrelated_pairs(by, truths[0], records[first][0], partners=records[second][0])
        return pairs, *lensed_scores(by, truths[1], records[first][1], records[second][1])

    print(f"log10(density ratio / B) (lensed pairs) between log10 B = {EDGES}, and over them all")
    print(f"Percent found at false-positive probabilities of {PROBABILITIES}")
    for first, second in [*((kind, "samples") for kind in records), ("with a mass", "with a mass")]:
        start, pairs = time.process_time(), compared(scanner, first, second)
        print(
            f"{first}, against {second}: {pairs[0].compared:,} pairs in {time.process_time() - start:.0f} s"
        )
        check_calibration(*pairs)
        for name in ("B", "odds"):
            print(
                f"  found by {name:5}", percentages(found_fractions(f"{name}, phases", *pairs, PROBABILITIES))
            )
    pairs = compared(SkyScanner("default", windows), "without a mass", "samples")
    print("sky overlap alone", percentages(found_fractions("overlap and time delay", *pairs, PROBABILITIES)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--part", choices=("real", "simulated"), help="default: both")
    parser.add_argument("--seed", type=int, default=0, help="of the catalog")
    with run_options(parser) as options:
        if options.part != "simulated":
            check_real()
        if options.part != "real":
            check_simulated(options)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
