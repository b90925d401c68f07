"""The report: one self-contained HTML page that tells what a scan found, why, and what it assumed.

A store is a scan's saved output.
"""

import mimetypes
import shlex
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

import lensscan
from lensscan.errors import InputError, whole_number
from lensscan.files import check_writable, replacing_file
from lensscan.model.numerics import Array
from lensscan.progress import Display
from lensscan.reporting.markup import embed, render
from lensscan.reporting.pair_view import FIGURES, PairView, described_pairs
from lensscan.reporting.plots import catalog as plots
from lensscan.reporting.plots.kinds import OF_MODEL
from lensscan.reporting.wording import CHANCE, rate_sentences
from lensscan.results.candidate import DEFAULT_SAMPLES
from lensscan.results.multiplets import significant_groups
from lensscan.results.ranking import PairTable, Ranking, check_sortable
from lensscan.results.rate import rate_if_any
from lensscan.results.scan import NO_ROWS, Scan
from lensscan.store.background import has_outdated_background

DEFAULT_TOP = 5
# These two are choices that keep the page quick to write and to open.
_TABLE_ROWS = 100  # of candidates. No more than these can be shown in detail.
_MOST_EVENT_ROWS = 10_000
_PRIORS = ["distance_prior", "mass_prior", "spin_prior", "prior_source"]
_MODEL_FIGURES = {
    "masses": "The model's source-frame masses",
    "redshifts": "Redshifts of lensed and other sources",
    "selection": "Detection by mass and distance",
    "epsilon": "Detection of both images by redshift",
}


def write_report(
    scan: Scan,
    path: Path,
    *,
    top: int,
    by: str,
    chosen: Sequence[Sequence[str]],
    group_pairs: int,
    overwrite: bool,
    progress: bool,
) -> None:
    """Write the report. It shows in detail the pairs named in `chosen`, and then the `top` best by `by`.

    The search for triples and quads starts from `group_pairs` pairs.
    """
    top = whole_number("top", top, most=_TABLE_ROWS)
    check_sortable(by)
    if mimetypes.guess_type(path.name)[0] not in (None, "text/html", "application/xhtml+xml"):
        raise InputError(
            f"{path}: a report is a web page. Give a name that ends in .html. A browser can print it to PDF."
        )
    check_writable(path, overwrite=overwrite)
    table, ranked = PairTable(scan, by), Ranking(scan).best(_TABLE_ROWS, by)
    pairs = described_pairs(scan, table.of(ranked))
    featured = _chosen_pairs(scan, table, chosen, pairs)
    with_odds = [pair for pair in pairs if pair["log10_odds"] > -np.inf]
    others = [pair for pair in with_odds[:top] if not any(pair is each for each in featured)]
    details = [PairView(scan, pair, DEFAULT_SAMPLES) for pair in (*featured, *others)]
    best = with_odds[0] if with_odds else None
    judged = featured + [pair for pair in with_odds[:1] if not any(pair is each for each in featured)]
    with Display(visible=progress).bar("Drawing figures", len(details) + 3) as advance:
        for view in details:
            for kind in FIGURES:
                view.figure(kind)
            advance(1)
        catalog = _catalog(scan, ranked)
        advance(1)
        is_searchable = with_odds and scan.n_events > 2 and not catalog["statuses"]["pending"]
        groups = _groups(scan, group_pairs) if is_searchable and not scan.incomplete else None
        advance(1)
        model_figures = {kind: embed(OF_MODEL[kind](scan), text) for kind, text in _MODEL_FIGURES.items()}
        advance(1)
    options = ["--top", str(top)] * (top != DEFAULT_TOP) + ["--by", by] * (by != "log10_odds")
    options += [word for pair in featured for word in ("--pair", pair["event_1"], pair["event_2"])]
    page = render(
        "report.html",
        title=scan.location.rstrip("/").rpartition("/")[2],
        attributes=scan.store.attributes,
        model=scan.model_settings,
        scalars=scan.scalars,
        n_events=scan.n_events,
        n_pairs=scan.n_pairs,
        catalog_size=scan.catalog_size,
        incomplete=scan.incomplete,
        several_networks=len(set(scan.networks.delay_networks)) > 1,
        by=by,
        statistic=table.statistic,
        pairs=pairs,
        chosen=featured,
        judged=judged,
        joint_leader=_joint_leader(scan, table, judged),
        identified=None if scan.incomplete else table.identified(),
        advice=scan.advice(),
        groups=groups,
        figure_kinds=FIGURES,
        best=best,
        details=details,
        catalog=catalog,
        model_figures=model_figures,
        events=_events(scan),
        commands=_commands(scan, ["-o", path.name, *options]),
        version=lensscan.__version__,
        date=f"{datetime.now(UTC):%Y-%m-%d}",
    )
    with replacing_file(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _commands(scan: Scan, options: list[str]) -> list[str]:
    """Return the commands that make this report from the scan. The store holds the scan's own."""
    commands = [["report", scan.location, *options]]
    if (background := scan.background) is not None:
        settings = ["--pairs", str(background.requested_pairs), "--seed", str(background.seed)]
        settings += ["--simulated"] * (background.method == "simulated")
        commands.insert(0, ["background", scan.location, *settings])
    return [shlex.join(["lensscan", *words]) for words in commands]


def _chosen_pairs(
    scan: Scan, table: PairTable, chosen: Sequence[Sequence[str]], best: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Return the row of each pair that the user named, once. One that is among the `best` keeps its rank."""
    if odd := [names for names in chosen if isinstance(names, str) or np.shape(names) != (2,)]:
        raise InputError(f"{odd[0]!r} is not a pair. Give the names of two events for each.")
    distinct = dict.fromkeys(tuple(scan.find_events(names)) for names in chosen)
    known = {(pair["event_1"], pair["event_2"]): pair for pair in best}
    return [
        known.get((pair["event_1"], pair["event_2"]), pair | {"rank": None})
        for pair in described_pairs(scan, table.of(np.concatenate([NO_ROWS, *map(scan.pair, distinct)])))
    ]


def _joint_leader(scan: Scan, table: PairTable, judged: list[dict[str, Any]]) -> dict[Any, Any] | None:
    """Return the pair with the highest joint odds, unless there is none or it is among the `judged`."""
    if not scan.joint:
        return None
    (leader,) = table.of(Ranking(scan, quiet=True).best(1, "log10_joint_odds")).to_dict("records")
    names = [(pair["event_1"], pair["event_2"]) for pair in judged]
    return None if (leader["event_1"], leader["event_2"]) in names else leader


def _groups(scan: Scan, pairs: int) -> dict[str, Any]:
    """Return what the page shows of the triples and quads that grow from so many `pairs`."""
    table, tried = significant_groups(scan, pairs, CHANCE)
    return {
        "rows": table.to_dict("records"),
        "tried": tried,
        "notices": table.attrs["notices"],
        "alerts": {name for name, flags in zip(scan.names, scan.flags, strict=True) if "alert" in flags},
    }


def _catalog(scan: Scan, ranked: Array) -> dict[str, Any]:
    """Return what the page shows of all pairs together. `ranked` holds the best of them."""
    survey, background, figures = plots.survey_pairs(scan), scan.background, {}
    rate = None if scan.incomplete else rate_if_any(scan)  # Events chosen for their match would inflate it.
    if survey.at_or_above[0] and scan.n_pairs > 1:
        figures = {
            "significance": embed(plots.significance_plot(scan, survey), "Pairs by their odds"),
            "delays": embed(plots.delay_plot(scan, ranked), "Delays if lensed and if unrelated"),
            "matrix": embed(plots.matrix_plot(survey), "The odds of every pair, as a matrix"),
        }
    return {
        "figures": figures,
        "rate": rate
        and {"figure": embed(plots.rate_plot(rate), "The rate's likelihood"), "words": rate_sentences(rate)},
        "statuses": {status.name.lower(): count for status, count in survey.statuses.items()},
        "events_per_cell": survey.events_per_cell,
        "background": None if background is None else background.describe(),
        "is_from_own_events": background is not None and background.method == "catalog",
        "has_outdated_background": has_outdated_background(scan.store),
    }


def _events(scan: Scan) -> dict[str, Any]:
    """Return what the page shows of the events. If their list must be cut, the flagged ones stay in it."""
    table = scan.event_table().assign(flags=scan.flags)
    listed = table.iloc[np.argsort(table["flags"].map(len) == 0, kind="stable")[:_MOST_EVENT_ROWS]]
    return {
        "rows": listed.sort_values("gps").to_dict("records"),
        "priors": Counter(table[_PRIORS].itertuples(index=False, name=None)).most_common(),
        "flags": Counter(flag for flags in table["flags"] for flag in flags).most_common(),
        "alerts": sum("alert" in flags for flags in table["flags"]),
        "with_p_astro": bool(table["p_astro"].notna().any()),
    }
