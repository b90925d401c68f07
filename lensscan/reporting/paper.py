"""A ranking as a table for a journal, with typeset headings, values rounded to their errors and a caption.

alpha and beta are the fractions of the unlensed and of the lensed sources that are detected.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lensscan.model.numerics import DAY
from lensscan.reporting.tables import TYPESET, Typeset, UpperBound, latex_number, latex_text, rows_with_bounds
from lensscan.reporting.wording import STATISTICS, is_upper_bound
from lensscan.results.scan import Scan
from lensscan.store.background import STATISTICS as BACKGROUND_STATISTICS
from lensscan.store.networks import delays_of_networks

_B = "log10_bayes_factor"
_LOG = r"$\log_{10}"
_HEADINGS = {
    "event_1": "Earlier event",
    "event_2": "Later event",
    "delay_days": r"$\Delta t$ (days)",
    "log10_coherence": rf"{_LOG}\mathcal{{C}}$",
    _B: rf"{_LOG}\mathcal{{B}}$",
    "log10_odds": rf"{_LOG}\mathcal{{O}}$",
    "log10_joint_bayes_factor": rf"{_LOG}\mathcal{{B}}_\mathrm{{joint}}$",
    f"{_B}_marginal": rf"{_LOG}\langle\mathcal{{B}}\rangle$",
    "false_alarm_probability": "FAP",
}
_MEANINGS = {
    "log10_joint_bayes_factor": r"$\mathcal{B}_\mathrm{joint}$ is from the joint analysis of both events.",
    f"{_B}_marginal": r"$\langle\mathcal{B}\rangle$ is marginalised over a population analysis's "
    r"posterior, and the 90\% range of its draws is in brackets.",
}
_DELAY_DIGITS = 3
_DECIMALS_WITHOUT_ERROR = 1  # of a logarithm


def paper_table(scan: Scan, parts: Iterable[pd.DataFrame], by: str) -> pd.DataFrame:
    """Return the main columns of a table of `rank`, rounded to their errors.

    Its `attrs` hold the caption, and the typeset cells that the LaTeX writer uses.
    """
    ranked = pd.concat(parts, ignore_index=True)
    models = [name.removeprefix("log10_odds_") for name in ranked if name.startswith("log10_odds_")]
    ranked = ranked.assign(**_errors(scan, ranked))
    headings = {
        name: heading
        for name, heading in _HEADINGS.items()
        if name in ranked and (name not in _MEANINGS or ranked[name].notna().any())
    }
    for model in models:
        headings[f"{_B}_{model}"] = f"{_HEADINGS[_B]} ({latex_text(model.replace('_', '-'))})"
    rows = [[_cell(name, row) for name in headings] for row in rows_with_bounds(ranked)]
    numbers = [{key: value for _, values in row for key, value in values.items()} for row in rows]
    table = pd.DataFrame(numbers, columns=None if numbers else list(headings))
    caption = _caption(scan, by, headings)
    cells = [[text for text, _ in row] for row in rows]
    table.attrs = {"caption": caption, TYPESET: Typeset(caption, list(headings.values()), cells)}
    return table


def _errors(scan: Scan, ranked: pd.DataFrame) -> dict[str, Any]:
    """Return the one-sigma errors of the odds and of the joint Bayes factors, in dex."""
    index = dict(zip(scan.names.tolist(), scan.seen_by.tolist(), strict=True))
    first, second = (ranked[name].map(index).to_numpy(int) for name in ("event_1", "event_2"))
    alpha, beta = scan.scalars["log10_alpha_error"], scan.scalars["log10_beta_error"]
    # The computed prior odds hold beta / alpha, which leaves one alpha in the odds.
    in_odds = (
        alpha if scan.store.attributes["model"].get("prior_odds") is None else math.hypot(2 * alpha, beta)
    )
    delays, networks = (
        delays_of_networks(scan.store),
        map(scan.networks.delay_network, zip(first, second, strict=True)),
    )
    delay = [
        delays[name].log10_error(days * DAY)
        for name, days in zip(networks, ranked["delay_days"], strict=True)
    ]
    selection = scan.networks.selection(first, second)[1]
    return {
        "log10_odds_error": np.hypot(
            np.hypot(ranked["log10_coherence_error"], in_odds), np.array(delay, float)
        ),
        "log10_joint_bayes_factor_error": np.hypot(ranked["log10_joint_coherence_error"], selection),
    }


def _cell(name: str, row: Mapping[Any, Any]) -> tuple[str, dict[str, Any]]:
    """Return one cell in LaTeX, and the rounded values that it shows by their columns' names."""
    value = row[name]
    if isinstance(value, str):
        return latex_text(value), {name: value}
    if name == "delay_days":
        decimals = max(_decimals(value, _DELAY_DIGITS), 0)
        return _typeset(value, decimals), {name: round(value, decimals)}
    if name == "false_alarm_probability":
        is_bound, error = is_upper_bound(row), row[f"{name}_error"]
        digits = 1 if is_bound or not error < 0.1 * value else 2  # The second digit must exceed the noise.
        shown = float(f"{value:.{digits}g}")
        if is_bound and shown < value:  # A bound is rounded up.
            shown = float(f"{shown + 10.0 ** -_decimals(value, 1):.1g}")
        text = "--" if math.isnan(value) else f"${'<' * is_bound}{latex_number(f'{shown:.{digits}g}')}$"
        return text, {name: shown, "upper_limit": is_bound}
    if isinstance(value, UpperBound):
        bound = math.ceil(value * 10**_DECIMALS_WITHOUT_ERROR) / 10**_DECIMALS_WITHOUT_ERROR
        return f"$<{_typeset(bound, _DECIMALS_WITHOUT_ERROR)[1:]}", {name: -math.inf}
    # A value under another model has about the error of the scan's own.
    decimals = error_decimals(row.get(f"{name}_error", row[f"{_B}_error"]))
    text, values = _typeset(value, decimals), {name: round(value, decimals)}
    if name == f"{_B}_marginal":
        ends = {end: round(row[end], decimals) for end in (f"{_B}_lower", f"{_B}_upper")}
        bounds = ", ".join(_typeset(end, decimals) for end in ends.values())
        return text if math.isnan(value) else f"{text} [{bounds}]", values | ends
    if (error := row.get(f"{name}_error")) is None:
        return text, values
    if math.isfinite(value) and math.isfinite(error):
        text = rf"{text[:-1]} \pm {error:.{decimals}f}$"
    return text, values | {f"{name}_error": round(error, decimals)}


def error_decimals(error: float) -> int:
    """Return the decimals that show one digit of an error, or two if its first digit is 1."""
    if not 0 < error < math.inf:
        return _DECIMALS_WITHOUT_ERROR
    return max(_decimals(error, 1 + f"{error:e}".startswith("1")), 0)


def _decimals(value: float, digits: int) -> int:
    """Return the number of decimals that show this many significant digits of a positive value."""
    return digits - 1 - math.floor(math.log10(value)) if 0 < value < math.inf else 0


def _typeset(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "--"
    return f"${latex_number(f'{round(value, decimals) + 0.0:.{decimals}f}')}$"  # The sum turns -0 into 0.


def _caption(scan: Scan, by: str, columns: Mapping[str, str]) -> str:
    """Return the caption in LaTeX, which names the catalog, the model and each symbol."""
    runs = ", ".join(dict.fromkeys(window.run for window in scan.windows))
    catalog = scan.location.rstrip("/").rpartition("/")[2].removesuffix(".zarr")
    sentences = [
        f"Candidate lensed pairs among the {scan.n_events:,} events of {latex_text(catalog)} "
        f"({latex_text(runs)}), ranked by their {STATISTICS[by]}, under the model "
        f"{latex_text(scan.model_settings['name'])}.",
        r"$\Delta t$ is the delay and $\mathcal{C}$ the coherence ratio. The Bayes factor $\mathcal{B}$ adds "
        r"selection effects, and the odds $\mathcal{O}$ add the delay and the prior odds.",
        *(meaning for name, meaning in _MEANINGS.items() if name in columns),
    ]
    if "false_alarm_probability" in columns:
        statistic = STATISTICS[by if by in BACKGROUND_STATISTICS else "log10_odds"]
        sentences.append(
            f"FAP is the chance that a catalog without lensing has a pair as high in {statistic}."
        )
    return " ".join([*sentences, "Errors are numerical, at one standard deviation."])
