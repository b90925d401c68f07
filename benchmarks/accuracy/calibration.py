"""Check that the density of lensed over unrelated pairs at a Bayes factor B equals B.

python -m benchmarks.accuracy.calibration [--events N] [--lensed N] [--seed N] [--keep FOLDER] [--plot FILE]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from harness.calibration import EDGES, TESTS, Calibration, calibrate, counted_over_expected
from harness.checks import binomial_error, check_close, check_range, failures
from harness.kept_runs import KeptRuns, run_options
from harness.mock_catalog import EIGHTEEN_MONTHS, Scanner, Scores, draw_events, draw_universe
from lensscan.model.numerics import Array
from lensscan.reporting.plots.style import IMAGE_COLOURS, new_figure
from lensscan.simulation.catalog import simulated_windows

CATALOGS = {"O4": ("O4", EIGHTEEN_MONTHS), "O1-O4": ("O1,O2,O3,O4", None)}
MODELS = ("default", "galaxy")
STATED_OFFSET = 0.11  # log10 of the density ratio over B, over all bins (docs/evidence/calibration.md)
STATED_PAIR_RATIO = 0.90  # simulated lensed pairs over those that the prior odds expect; 1 would be exact
FEWEST_PAIRS = 10  # lensed ones in a bin, for its error to be nearly Gaussian


def plot(results: dict[tuple[str, str], Calibration], path: Path) -> None:
    """Draw the offsets of each model and catalog against B."""
    centres = (EDGES[1:] + EDGES[:-1]) / 2
    with new_figure((8, 3.2)) as figure:
        for test, axes in enumerate(figure.subplots(1, len(TESTS), sharey=True)):
            axes.axhspan(-0.2, 0.2, color="0.92")
            axes.axhline(0, color="0.5", linewidth=0.8)
            for index, ((model, catalog), result) in enumerate(results.items()):
                x = centres + 0.12 * (index - (len(results) - 1) / 2)  # side by side, to be told apart
                style = {"fmt": "os^D"[index], "markersize": 4, "color": IMAGE_COLOURS[index]}
                axes.errorbar(
                    x, result.offset[test], result.error[test], **style, label=f"{model}, {catalog}"
                )
            axes.set(xlabel=f"log10 of {TESTS[test]}", xlim=EDGES[[0, -1]], xticks=EDGES, ylim=(-0.7, 0.7))
        figure.axes[0].set_ylabel("log10 (density ratio / B)")
        figure.axes[-1].legend(ncols=2, loc="lower center")
        figure.savefig(path, dpi=110)


def morse_differences(truth: pd.DataFrame) -> Array:
    """Return the lensed pairs' true Morse differences, in the order of `Scanner.lensed_scores`."""
    sources = (images.to_numpy() for _, images in truth.groupby("source")["image_type"])
    return np.concatenate([(types - types[:, None])[np.triu_indices(types.size, 1)] % 4 for types in sources])


def check_morse_differences(lensed: Scores, images: pd.DataFrame) -> None:
    """Check that the likeliest Morse difference is right as often as its stated probability says."""
    named = np.isfinite(lensed.morse_probability)
    right = (lensed.morse_difference == morse_differences(images))[named]
    stated = lensed.morse_probability[named].mean()
    claim = f"the Morse difference is right for {stated:.1%} of {right.size} pairs, as stated"
    check_close(claim, right.mean(), binomial_error(stated, images["source"].nunique()), stated)


def measure(catalog: str, options: argparse.Namespace) -> dict[tuple[str, str], Calibration]:
    """Check each model on one catalog, and return its offsets with phases.

    The models differ only in their lensed pairs, so they use the same unrelated events.
    """
    scanners = [Scanner(model, simulated_windows(*CATALOGS[catalog])) for model in MODELS]
    runs, results = KeptRuns(scanners[0], options.samples, options.keep), {}
    truth = draw_events(scanners[0].survey, options.events, 2 * options.seed, paired=False)
    for model, scanner in zip(MODELS, scanners, strict=True):
        images = draw_events(scanner.survey, options.lensed, 2 * options.seed + 1, paired=True)
        lensed, sources = runs.lensed(scanner, images)
        pairs = runs.unrelated(scanner, truth), lensed, sources
        print(f"{model} on {catalog}: log10(density ratio / B) (lensed pairs)")
        print(f"  between log10 B = {EDGES}, and over them all")
        for phase in (True, False):
            result, whole = (calibrate(*pairs, edges, phase=phase) for edges in (EDGES, EDGES[[0, -1]]))
            results.setdefault((model, catalog), result)
            for test, *row in zip(TESTS, *np.concatenate([result, whole], axis=-1), strict=True):
                cells = (f"{a:+.2f} +- {b:.2f} ({n:3.0f}) " for a, b, n in zip(*row, strict=True))
                print(f"  {test:32}{'phases' if phase else 'none':7}", *cells)
            filled = result.lensed_pairs >= FEWEST_PAIRS
            if filled.any():
                claim = f"the offset is {STATED_OFFSET} in each bin of {FEWEST_PAIRS} or more lensed pairs"
                check_close(claim, result.offset[filled], result.error[filled], STATED_OFFSET)
            check_close(
                f"the offset is {STATED_OFFSET} over all bins", whole.offset, whole.error, STATED_OFFSET
            )
        check_morse_differences(lensed, images)
        universe = draw_universe(scanner.survey, rounds=max(options.lensed // 20, 1))
        ratio, error = counted_over_expected(scanner, *universe)
        claim = f"the lensed pairs over those that the prior odds expect (+- {error:.2f})"
        check_range(claim, ratio, error, low=STATED_PAIR_RATIO, high=1)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--catalog", choices=CATALOGS, action="append", help="default: O4, for 18 months")
    parser.add_argument("--seed", type=int, default=0, help="of the catalogs")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    with run_options(parser) as options:
        results = {}
        for catalog in options.catalog or ["O4"]:
            results |= measure(catalog, options)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
