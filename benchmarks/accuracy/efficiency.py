"""Check the fraction of lensed pairs that each statistic finds, in 18 months of simulated O4 events.

python -m benchmarks.accuracy.efficiency [--events N] [--lensed N] [--keep FOLDER] [--plot FILE]

Unrelated pairs come from time slides, as in the calibration benchmark, which can use the same kept folder.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy.calibration import MODELS
from harness.calibration import Unrelated, bayes_factor
from harness.checks import binomial_error, check_close, failures
from harness.kept_runs import KeptRuns, run_options
from harness.mock_catalog import EIGHTEEN_MONTHS, Scanner, Scores, draw_events
from lensscan.model.detectors.networks import Network, get_network
from lensscan.model.lensing.parameters import Lenses
from lensscan.model.numerics import Array
from lensscan.model.population.definition import Model
from lensscan.model_files.loading import load_model
from lensscan.reporting.plots.style import IMAGE_COLOURS, MUTED, new_figure
from lensscan.simulation.catalog import simulated_windows
from lensscan.simulation.sources import Survey

FALSE_POSITIVE_PROBABILITIES = np.array([1e-3, 1e-5, 2e-6])
PLOTTED_PROBABILITIES = np.geomspace(1e-6, 1e-3, 31)
RESAMPLINGS = 100
FEWEST_FALSE_PAIRS = 2  # above a threshold; with fewer, resampling cannot tell its error
# The percentages found at FALSE_POSITIVE_PROBABILITIES (docs/evidence/calibration.md).
STATED = {
    ("ours", "default", "odds, phases"): (96, 72, 62),
    ("ours", "galaxy", "odds, phases"): (96, 72, 62),
    ("ours", "default", "odds, no phases"): (95, 67, 56),
    ("ours", "default", "B, phases"): (80, 21, 17),
    ("ours", "default", "overlap and time delay"): (79, 36, 28),
    ("PO2.0", "default", "odds, phases"): (99.7, 86, 73),
    ("PO2.0", "default", "odds, no phases"): (99.3, 80, 68),
}
ISOLATED_GALAXIES = Lenses(image_types="lenses").model_dump()

# PO2.0 (arXiv:2412.01278), as far as its conditions are known. The curves are those planned for O4.
PO2_CURVES = ("aLIGO175MpcT1800545", "aLIGO175MpcT1800545", "AdVO4T1800545")
PO2_SETTINGS = {
    "masses": {"kind": "power-law-peak"},
    "lenses": ISOLATED_GALAXIES,
    "detection": {"snr_threshold": 8.0, "duty_factors": False, "earth_turns": True},
}
PO2_SECOND_SNR = 4.0  # which two detectors must pass


def po2_network() -> Network:
    """Return the O4 detectors at the sensitivity that was planned for them."""
    rows = zip(get_network("O4").detectors, PO2_CURVES, strict=True)
    return Network(
        "planned-O4", tuple(replace(one, noise_curve=curve, bns_range=None) for one, curve in rows)
    )


def changed(model: str, settings: dict) -> Model:
    """Return a built-in model with these sections replaced."""
    return Model.model_validate(load_model(model).model_dump() | settings)


def coincident_events(survey: Survey, sources: int, seed: int, *, paired: bool) -> pd.DataFrame:
    """Return the events that two detectors see, without any lensed image that this leaves alone."""
    truth = draw_events(survey, sources, seed, paired=paired)
    truth = truth[[np.sum(np.abs(seen.snr) > PO2_SECOND_SNR) >= 2 for seen in truth["trigger"]]]
    truth = truth[truth.groupby("source")["gps"].transform("size") > paired]
    return truth.assign(source=pd.factorize(truth["source"])[0]).reset_index(drop=True)


def statistics(scores: Scores) -> dict[str, Array]:
    """Return log10 of each ranking statistic, shifted so that `Unrelated` holds every pair above 0."""
    ranked = {"overlap and time delay": scores.overlap + scores.delay_factor - 1}
    for phase, label in ((False, "no phases"), (True, "phases")):
        ranked[f"B, {label}"] = bayes_factor(scores, phase=phase)
        ranked[f"odds, {label}"] = ranked[f"B, {label}"] + scores.delay_factor
    return ranked


def found_fractions(
    statistic: str, pairs: Unrelated, lensed: Scores, sources: Array, probabilities: Array
) -> Array:
    """Return the fraction of lensed pairs that are found, as [trial, false-positive probability].

    The first trial is the measurement. The others are a Poisson bootstrap of events, time slides and sources.
    Calls on the same events resample them alike, so the differences between calls have errors too.
    """
    rng, ranks = np.random.default_rng(0), probabilities * pairs.compared
    unrelated, true = (statistics(scores)[statistic] for scores in (pairs.scores, lensed))
    order = np.argsort(-unrelated)
    order = order[(np.cumsum(pairs.weight[order]) < 3 * ranks.max()) & (unrelated[order] > 0)]
    events, slide, weight = pairs.events[:, order], pairs.slide[order], pairs.weight[order]

    def fractions(event_copies: Array, slide_copies: Array, source_copies: Array) -> Array:
        louder = np.cumsum(weight * slide_copies[slide] * np.prod(event_copies[events], axis=0))
        thresholds = np.append(unrelated[order], np.nan)[np.searchsorted(louder, ranks, side="right")]
        found = np.average(true > thresholds[:, None], axis=1, weights=source_copies[sources])
        return np.where(np.isnan(thresholds), np.nan, found)

    sizes = events.max() + 1, slide.max() + 1, sources.max() + 1
    trials = (
        [stream.poisson(1, size) for stream, size in zip(rng.spawn(3), sizes, strict=True)]
        for _ in range(RESAMPLINGS)
    )
    return np.array([fractions(*copies) for copies in ([*map(np.ones, sizes)], *trials)])


def percentages(fractions: Array) -> str:
    """Return the result of `found_fractions` as percentages with errors."""
    cells = zip(100 * fractions[0], 100 * fractions[1:].std(axis=0), strict=True)
    return "  ".join(f"{fraction:5.1f} +- {error:3.1f}" for fraction, error in cells)


def check_percentages(
    found: Array, stated: tuple, probabilities: Array, pairs: Unrelated, sources: int
) -> None:
    """Check `found_fractions` against the manual, at the probabilities that this many pairs resolve."""
    resolved = probabilities * pairs.compared >= FEWEST_FALSE_PAIRS
    stated, found = np.array(stated)[resolved], 100 * found[:, resolved]
    # A bootstrap gives no error where all or none of the lensed pairs are found.
    errors = np.maximum(np.nanstd(found[1:], axis=0), 100 * binomial_error(stated / 100, sources))
    check_close(f"{stated}% are found at {probabilities[resolved]}", found[0], errors, stated, within=0.5)


def measure(conditions: str, options: argparse.Namespace) -> dict[tuple[str, str], Array]:
    """Check each model and statistic, and return their fractions at PLOTTED_PROBABILITIES.

    The lensed pairs always come from `galaxy`, so they have the lenses' own magnifications.
    """
    windows = simulated_windows("O4", EIGHTEEN_MONTHS)
    if conditions == "ours":
        scanners, draw = [Scanner(model, windows) for model in MODELS], draw_events
    else:
        network, draw = po2_network(), coincident_events
        windows = tuple(window._replace(network=network.name) for window in windows)
        scanners = [Scanner(changed(model, PO2_SETTINGS), windows, network) for model in MODELS]
    runs, curves = KeptRuns(scanners[0], options.samples, options.keep), {}
    truth = draw(scanners[0].survey, options.events, 0, paired=False)
    images = draw(scanners[MODELS.index("galaxy")].survey, options.lensed, 1, paired=True)
    print(f"{conditions}: {len(truth)} unrelated events, and {images['source'].nunique()} lensed sources")
    print(f"Percent found at false-positive probabilities of {FALSE_POSITIVE_PROBABILITIES}")
    for model, scanner in zip(MODELS, scanners, strict=True):
        pairs, (lensed, sources) = runs.unrelated(scanner, truth), runs.lensed(scanner, images)
        print(f" {model}: {sources.size} lensed pairs, {pairs.compared:,} unrelated ones")
        fractions = {}
        for name in statistics(lensed):
            fractions[name] = found_fractions(name, pairs, lensed, sources, FALSE_POSITIVE_PROBABILITIES)
            curves[model, name] = found_fractions(name, pairs, lensed, sources, PLOTTED_PROBABILITIES)
            print(f"  {name:26}", percentages(fractions[name]))
            if stated := STATED.get((conditions, model, name)):
                count = images["source"].nunique()
                check_percentages(fractions[name], stated, FALSE_POSITIVE_PROBABILITIES, pairs, count)
        print(
            f"  {'odds, gain from phases':26}",
            percentages(fractions["odds, phases"] - fractions["odds, no phases"]),
        )
    return curves


def plot(results: dict[str, dict[tuple[str, str], Array]], path: Path) -> None:
    """Draw the fraction found against the false-positive probability, in a panel for each condition."""
    lines = {
        ("galaxy", "odds, phases"): ("galaxy", IMAGE_COLOURS[1], "-"),
        ("default", "odds, phases"): ("default", IMAGE_COLOURS[0], "-"),
        ("default", "odds, no phases"): ("default, no phases", IMAGE_COLOURS[0], "--"),
        ("default", "overlap and time delay"): ("overlap and time delay", MUTED, ":"),
    }
    titles = {"ours": "O4 as it ran", "PO2.0": "PO2.0's conditions"}
    with new_figure((4 * len(results), 3.4)) as figure:
        panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
        for axes, (conditions, curves) in zip(panels, results.items(), strict=True):
            for key, (label, colour, dashes) in lines.items():
                fraction, error = 100 * curves[key][0], 100 * curves[key][1:].std(axis=0)
                axes.semilogx(PLOTTED_PROBABILITIES, fraction, dashes, color=colour, label=label)
                band = fraction - error, fraction + error
                axes.fill_between(PLOTTED_PROBABILITIES, *band, color=colour, alpha=0.12, linewidth=0)
            axes.set(title=titles[conditions], xlabel="False-positive probability of a pair", ylim=(0, 100))
            axes.margins(x=0)
        panels[0].set_ylabel("Lensed pairs found, %")
        panels[-1].legend(loc="lower right")
        figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--conditions", choices=("ours", "PO2.0"), action="append", help="default: both")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    with run_options(parser) as options:
        results = {name: measure(name, options) for name in options.conditions or ("ours", "PO2.0")}
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
