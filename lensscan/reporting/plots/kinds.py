"""The figures that `plot` draws, by their names."""

import logging
from collections.abc import Callable, Sequence

from matplotlib.figure import Figure

from lensscan.errors import InputError
from lensscan.reporting.plots import catalog, model
from lensscan.reporting.plots.candidate import odds_plot, posterior_plot
from lensscan.reporting.plots.source import corner_plot, sky_plot
from lensscan.results.candidate import Candidate
from lensscan.results.ranking import PairTable, Ranking
from lensscan.results.rate import infer_rate
from lensscan.results.scan import Scan

logger = logging.getLogger(__name__)

_RANKED = 100  # So many of the best pairs have their delays marked.

OF_MODEL: dict[str, Callable[[Scan], Figure]] = {
    "masses": lambda scan: model.mass_plot(scan.model),
    "redshifts": lambda scan: model.redshift_plot(scan.model),
    "selection": lambda scan: model.selection_plot(scan.model, scan.grids),
    "epsilon": lambda scan: model.epsilon_plot(scan.model, scan.grids),
}
_OF_SCAN: dict[str, Callable[[Scan], Figure]] = {
    "matrix": lambda scan: catalog.matrix_plot(catalog.survey_pairs(scan)),
    "significance": lambda scan: catalog.significance_plot(scan, catalog.survey_pairs(scan)),
    "delays": lambda scan: catalog.delay_plot(scan, Ranking(scan).best(_RANKED, "log10_odds")),
    "rate": lambda scan: catalog.rate_plot(infer_rate(scan)),
    **OF_MODEL,
}
_OF_CANDIDATE: dict[str, Callable[[Candidate], Figure]] = {
    "posteriors": posterior_plot,
    "sky": lambda images: sky_plot(images.sky_maps, images.joint_sky_map if images.has_source else None),
    "corner": lambda images: corner_plot(images.draws.columns, images.names, images.coherence),
}
KINDS = (*_OF_CANDIDATE, "odds", *_OF_SCAN)


def draw(scan: Scan, kind: str, events: Sequence[str]) -> Figure:
    """Draw the figure of this kind. One that needs events and is given none shows the best pair."""
    if kind not in KINDS:
        raise InputError(f"There is no plot of the kind {kind!r}. Use one of: {', '.join(KINDS)}.")
    if kind in _OF_SCAN:
        if events:
            raise InputError(f"The plot {kind!r} shows the whole scan. Give no events.")
        return _OF_SCAN[kind](scan)
    indices = scan.find_events(events) if events else _best_pair(scan)
    if kind == "odds":
        return _odds_plot(scan, indices)
    candidate = Candidate(scan, indices)
    if candidate.has_source and candidate.warning:
        logger.warning("%s", candidate.warning)
    return _OF_CANDIDATE[kind](candidate)


def _best_pair(scan: Scan) -> list[int]:
    best = Ranking(scan).best(1, "log10_odds")
    if not best.size:
        raise InputError(f"{scan.location}: no pair is a candidate. Name the events to plot.")
    return list(best[["row", "column"]].item())


def _odds_plot(scan: Scan, indices: list[int]) -> Figure:
    if len(indices) != 2:
        raise InputError(f"Odds belong to a pair, and {len(indices)} events were given. Give two.")
    pair = PairTable(scan, within_catalog=False).of(scan.pair(indices)).iloc[0]
    if pair["status"] != "computed":
        raise InputError(
            f"{pair['event_1']} and {pair['event_2']} have the status {pair['status']}, so no odds. "
            "Plot their posteriors or sky."
        )
    return odds_plot(pair, scan.scalars)
