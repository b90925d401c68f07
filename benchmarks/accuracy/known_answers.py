"""Check a scan's coherence ratios against answers from the strain, and against exact ones.

python -m benchmarks.accuracy.known_answers [--plot FILE]

The catalogs are read from LENSSCAN_DATA. Each figure's error comes from a bootstrap over the pairs.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from harness.checks import DATA, check_close, check_range, failures
from harness.truth import (
    FAIR,
    LOUD,
    coherence_figures,
    precessing_figures,
    scan_against_truth,
    strain_figures,
)
from lensscan.reporting.plots.style import LENSED, MUTED, UNRELATED, new_figure
from lensscan.statistics.status import Status

RESAMPLINGS = 100
EXACT_COLUMNS = {
    "paper-log-uniform": "log10_coherence_log_uniform",
    "paper-model-a": "log10_coherence_model_a",
}
# The table of docs/evidence/accuracy.md. Its columns are the strain, and then the exact catalog by model.
STATED = pd.DataFrame.from_dict(
    {
        "median_error": (0.058, 0.031, 0.042),
        "ninetieth_error": (0.17, 0.11, 0.18),
        "marginal_excess": (0.08, 0.01, 0.0),
        "within_one": (0.74, 0.71, 0.73),
        "within_three": (0.99, 0.995, 0.992),
        "phase_factor_error": (0.047, None, None),
        "morse_agreement": (0.94, None, None),
        "lensed_excess": (-0.03, None, None),
    },
    orient="index",
    columns=["strain", *EXACT_COLUMNS],
)
STATED_PRECESSING = pd.Series(
    {
        "median_error": 0.16,
        "ninetieth_error": 0.96,
        "look_alike_excess": 0.17,
        "lensed_excess": -0.32,
        "within_one": 0.67,
        "within_three": 1.0,
    }
)
ROUNDING = 0.005


def plot(pairs: pd.DataFrame, path: Path) -> None:
    """Draw the scan's error in log10 C, and its phase factor, against the answers from the strain."""
    with new_figure((7.6, 3.3)) as figure:
        whole, phase = figure.subplots(1, 2)
        for is_lensed, colour, label in ((False, UNRELATED, "look-alike"), (True, LENSED, "lensed")):
            some = pairs[(pairs.lensed == is_lensed) & (pairs.log10_phase_coherence > FAIR)]
            truth, style = some.log10_phase_coherence, {"color": colour, "marker": "o", "ms": 3, "ls": ""}
            excess = some.scan_log10_coherence - truth
            whole.errorbar(truth, excess, some.scan_log10_coherence_error, lw=0.6, label=label, **style)
            phase.plot(truth - some.log10_coherence, some.scan_log10_phase_factor, **style)
        whole.axhline(0, color=MUTED, lw=0.8)
        whole.set(xlabel="log10 C from the strain", ylabel="the scan's, less the strain's")
        whole.legend()
        phase.axline((0, 0), slope=1, color=MUTED, lw=0.8)
        phase.set(xlabel="log10 phase factor from the strain", ylabel="the scan's")
        figure.savefig(path, dpi=110)


def against_strain(pairs: pd.DataFrame) -> dict[str, float]:
    """Return the figures of the table's first column."""
    excess = pairs.scan_log10_coherence - pairs.log10_phase_coherence
    return strain_figures(pairs)._asdict() | {"lensed_excess": excess[pairs.lensed].median()}


def against_exact(column: str, pairs: pd.DataFrame) -> dict[str, float]:
    """Return the figures for the exact values of log10 C in `column`."""
    return coherence_figures(pairs, pairs[column])


def check_figures(pairs: pd.DataFrame, figures_of: Callable, stated: pd.Series) -> None:
    """Check that each figure is as good as the manual states. A better one passes."""
    rng = np.random.default_rng(0)
    resampled = (pairs.iloc[rng.integers(len(pairs), size=len(pairs))] for _ in range(RESAMPLINGS))
    errors = pd.DataFrame(figures_of(each.reset_index(drop=True)) for each in resampled).std()
    for name, value in figures_of(pairs).items():
        if name.endswith("_error"):
            check_range(name, value, errors[name], high=stated[name] + ROUNDING)
        elif name.endswith("_excess"):
            check_close(name, value, errors[name], 0, within=abs(stated[name]) + ROUNDING)
        elif name == "within_one":  # errors that cover far more than a Gaussian's 68% are too large
            check_range(name, value, errors[name], low=0.68, high=max(stated[name], 0.68) + ROUNDING)
        else:
            check_range(name, value, errors[name], low=stated[name] - ROUNDING)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args()
    pairs = scan_against_truth(DATA / "strain-truth", "paper-log-uniform")
    print(f"The strain: {sum(pairs.log10_phase_coherence > LOUD)} pairs above {LOUD}")
    check_figures(pairs, against_strain, STATED["strain"])
    if options.plot:
        plot(pairs, options.plot)
    pairs = scan_against_truth(DATA / "precessing", "paper-log-uniform")
    print(f"Precessing: {sum(pairs.log10_phase_coherence > FAIR)} pairs above {FAIR}")
    check_figures(pairs[pairs.log10_phase_coherence > FAIR], precessing_figures, STATED_PRECESSING)
    for model, column in EXACT_COLUMNS.items():
        pairs = scan_against_truth(DATA / "exact", model)
        print(f"Exact, {model}: {sum(pairs[column] > LOUD)} pairs above {LOUD}")
        check_figures(pairs[pairs[column] >= FAIR], partial(against_exact, column), STATED[model])
        screened = pairs[column][pairs.scan_status == Status.BELOW_FLOOR]
        check_range("the largest true log10 C that is screened out", screened.max(), 0, high=0)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
