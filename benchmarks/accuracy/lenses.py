"""Check what the model's groups, clusters and faint images gain behind GW-LMC's lenses, and what they cost.

python -m benchmarks.accuracy.lenses [--network O4|XG] [--events N] [--lensed N] [--keep FOLDER]

GW-LMC is read from LENSSCAN_DATA. On O4, the unrelated events are those of the efficiency benchmark. On XG,
whole catalogs of a fixed size are scanned.
"""

import argparse
import sys

import numpy as np
import pandas as pd

from benchmarks.accuracy.efficiency import (
    ISOLATED_GALAXIES,
    changed,
    check_percentages,
    found_fractions,
    percentages,
)
from harness.checks import DATA, check, check_range, failures
from harness.delays import GW_LMC_IMAGES, with_table
from harness.kept_runs import KeptRuns, run_options
from harness.mock_catalog import EIGHTEEN_MONTHS, Scanner, Scores, draw_events
from lensscan.model.numerics import DAY, Array
from lensscan.model.population.sources import Population
from lensscan.model_files.loading import load_model
from lensscan.simulation.catalog import simulated_windows
from lensscan.simulation.sources import Survey

PROBABILITIES = np.array([1e-3, 1e-5])
# The percentages found at those false-positive probabilities, by lenses and model (docs/evidence/models.md).
STATED = {
    "GW-LMC": {"default": (93, 69), "default, isolated": (91, 69)},
    "GW-LMC, over 100 days": {"default": (38, 2), "default, isolated": (20, 2)},
    "isolated galaxies": {"default": (98, 66), "default, isolated": (98, 68)},
}
LONG_DELAY = 100 * DAY
OVERSAMPLING = 6  # sources drawn for each one that is asked for, to find the rare long delays
NO_FAINT_IMAGES = {"magnification": {"minimum": 2.0}}

# The XG catalogs last a year, and half of their events are lensed images.
XG_EVENTS, XG_DAYS, XG_PROBABILITY = 400, 365, 1e-4
KEPT_FRACTION = 0.95  # `default` must find this fraction of as many pairs as the model that made them


def delays_of(truth: pd.DataFrame) -> Array:
    """Return the lensed pairs' delays in seconds, in the order of `Scanner.lensed_scores`."""
    sources = (gps.to_numpy() for _, gps in truth.groupby("source")["gps"])
    return np.concatenate([(gps - gps[:, None])[np.triu_indices(gps.size, 1)] for gps in sources])


def lensed_sets(fitter: Scanner, isolated: Survey, count: int) -> dict[str, tuple[pd.DataFrame, float]]:
    """Return the images behind each set of lenses, and the shortest delay that counts among them."""
    model = with_table(load_model("galaxy"), DATA / GW_LMC_IMAGES)
    survey = Survey(Population(model), fitter.grids, fitter.windows)
    many = draw_events(survey, OVERSAMPLING * count, 2, paired=True)
    print(f"{np.mean(delays_of(many) > LONG_DELAY):.1%} of GW-LMC's detected pairs are over 100 days apart")
    long = many[many.groupby("source")["gps"].transform(np.ptp) > LONG_DELAY]
    return {
        "GW-LMC": (many[many["source"] < count // 2], 0),
        "GW-LMC, over 100 days": (long.reset_index(drop=True), LONG_DELAY),
        "isolated galaxies": (draw_events(isolated, count // 2, 3, paired=True), 0),
    }


def true_odds(
    scanner: Scanner, runs: KeptRuns, images: pd.DataFrame, singles: pd.DataFrame
) -> tuple[Array, float]:
    """Return the true pairs' log10 odds up to a constant, and the threshold at XG_PROBABILITY."""
    records = np.vstack([runs.records(scanner, part) for part in (images, singles)])
    gps, source = np.r_[images["gps"], singles["gps"]], np.r_[images["source"], -1 - singles["source"]]
    scores = scanner.compare(records, records, gps, gps, upper_triangle=True)
    first, second = np.triu_indices(gps.size, 1)
    odds, is_true = (
        (scores.bayes_factor + scores.delay_factor)[first, second],
        source[first] == source[second],
    )
    return odds[is_true], np.quantile(odds[~is_true], 1 - XG_PROBABILITY, method="lower")


def check_xg(options: argparse.Namespace) -> None:
    """Check that `default` finds the pairs of an XG catalog about as well as the model that made them."""
    windows = simulated_windows("XG", XG_DAYS)
    default = Scanner("default", windows)
    magnified = Scanner(changed("default", NO_FAINT_IMAGES), windows)
    runs = KeptRuns(default, options.samples, options.keep)
    singles = draw_events(default.survey, XG_EVENTS // 2, 0, paired=False)
    galaxy = load_model("galaxy")
    print(f"XG: pairs found by their odds, at a false-positive probability of {XG_PROBABILITY}")
    for label, model in {"GW-LMC": with_table(galaxy, DATA / GW_LMC_IMAGES), "our lenses": galaxy}.items():
        own = Scanner(model, windows)
        images = draw_events(own.survey, XG_EVENTS // 4, 4, paired=True)
        images = images[images["source"] <= images["source"].iloc[XG_EVENTS // 2 - 1]]
        found, without_odds = {}, {}
        for name, scanner in {"default": default, "no faint images": magnified, "own model": own}.items():
            odds, threshold = true_odds(scanner, runs, images, singles)
            found[name], without_odds[name] = np.sum(odds > threshold), np.sum(~np.isfinite(odds))
            print(f"  {label}, {name}: {found[name]} of {odds.size}, and {without_odds[name]} have no odds")
        check("`default` gives odds to every true pair", without_odds["default"] == 0)
        ratio = found["default"] / found["own model"]
        check(f"it finds {ratio:.1%} as many as their own model", ratio >= KEPT_FRACTION)
        check("faint images lose no pairs", found["default"] >= found["no faint images"])


def check_o4(options: argparse.Namespace) -> None:
    """Check the fractions that `default` finds on O4, and that its wider priors lose none."""
    windows = simulated_windows("O4", EIGHTEEN_MONTHS)
    isolated = {"lenses": ISOLATED_GALAXIES}
    scanners = {
        "default": Scanner("default", windows),
        "default, isolated": Scanner(changed("default", isolated), windows),
        "default, no faint": Scanner(changed("default", NO_FAINT_IMAGES), windows),
    }
    runs = KeptRuns(scanners["default"], options.samples, options.keep)
    truth = draw_events(scanners["default"].survey, options.events, 0, paired=False)
    galaxies = Scanner(changed("galaxy", isolated), windows).survey
    sets = lensed_sets(scanners["default"], galaxies, options.lensed)
    print(f"Percent found by their odds, at false-positive probabilities of {PROBABILITIES}")
    for label, (images, shortest) in sets.items():
        kept = delays_of(images) >= shortest
        # Sources behind one of a table's lenses have the same magnifications, and are resampled together.
        lens = images.groupby("source")["magnification"].max()
        lens[:] = pd.factorize(lens)[0]
        print(f"{label}: {kept.sum()} pairs of {lens.size} sources, behind {lens.nunique()} lenses")
        found = {}
        for name, scanner in scanners.items():
            pairs, (scores, sources) = runs.unrelated(scanner, truth), runs.lensed(scanner, images)
            lensed = Scores(*np.array(scores)[:, kept]), lens[sources[kept]].to_numpy(int)
            found[name] = found_fractions("odds, phases", pairs, *lensed, PROBABILITIES)
            print(f"  {name:19}", percentages(found[name]))
            if stated := STATED[label].get(name):
                check_percentages(found[name], stated, PROBABILITIES, pairs, lens.nunique())
        for part, name in (
            ("groups and clusters", "default, isolated"),
            ("faint images", "default, no faint"),
        ):
            gain = found["default"] - found[name]
            print(f"  {part:19}", percentages(gain))
            errors = np.maximum(np.nanstd(gain[1:], axis=0), 1 / kept.sum())  # at least one pair
            check_range(f"{part} lose no fraction of the pairs", gain[0], errors, low=0)


def main() -> None:
    checks = {"O4": check_o4, "XG": check_xg}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--network", choices=checks, action="append", help="default: both")
    with run_options(parser) as options:
        for network in options.network or checks:
            checks[network](options)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
