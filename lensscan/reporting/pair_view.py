"""Pairs as the report and the interactive page show them: as rows of a table, and singly in detail."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from lensscan.model.numerics import Array
from lensscan.reporting.markup import embed
from lensscan.reporting.plots.candidate import odds_plot, posterior_plot
from lensscan.reporting.plots.source import sky_plot
from lensscan.reporting.tables import rows_with_bounds
from lensscan.results.candidate import Candidate
from lensscan.results.scan import Scan

FIGURES = ("posteriors", "sky", "odds")
_OF_ALERTS = ("alert", "no_spin")


def described_pairs(scan: Scan, ranked: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows of a table of `rank` as dicts, with each pair's `rank` and its events' `flags`.

    A flag that every event has is left out, and so are "no_phase" and the flags that every alert has. In any
    case, `alerts` and `needs_joint` name the pair's events with those flags. A pair that was screened out
    has upper bounds for its C, B and odds.
    """
    flags = dict(zip(scan.names.tolist(), scan.flags, strict=True))
    usual = set(scan.flags[0]).intersection(*scan.flags) | {"no_phase"}
    if "p_astro_1" in ranked:
        ranked = ranked.assign(lower_p_astro=np.fmin(ranked["p_astro_1"], ranked["p_astro_2"]))
    pairs = rows_with_bounds(ranked)
    for rank, pair in enumerate(pairs, start=1):
        own = {name: flags[name] for name in (pair["event_1"], pair["event_2"])}
        either = dict.fromkeys(
            flag for each in own.values() for flag in each if not ("alert" in each and flag in _OF_ALERTS)
        )
        pair |= {
            "rank": rank,
            "flags": [flag for flag in either if flag not in usual],
            "alerts": [name for name, each in own.items() if "alert" in each],
            "needs_joint": [name for name, each in own.items() if "needs_joint" in each],
            "catalog_size_unknown": bool(scan.incomplete),
        }
    return pairs


class PairView:
    """One of the `described_pairs` in detail. Each part is computed when it is first used."""

    def __init__(self, scan: Scan, pair: dict[str, Any], samples: int) -> None:
        self.pair = pair
        self.candidate = Candidate(
            scan, scan.find_events([pair["event_1"], pair["event_2"]]), samples=samples
        )
        self._figures: dict[str, Markup] = {}

    @cached_property
    def source(self) -> dict[str, Array]:
        """The 5th, 50th and 95th percentile of each parameter. It is empty if no source can be trusted."""
        columns = self.candidate.draws.columns if self._shows_source else {}
        return {name: np.quantile(values, [0.05, 0.5, 0.95]) for name, values in columns.items()}

    def figure(self, kind: str) -> Markup:
        """Return the HTML of one of the FIGURES."""
        if kind not in self._figures:
            self._figures[kind] = self._draw(kind)
        return self._figures[kind]

    @property
    def _shows_source(self) -> bool:
        return self.candidate.warning is None and self.candidate.has_source

    def _draw(self, kind: str) -> Markup:
        candidate = self.candidate
        if kind == "posteriors":
            figure = posterior_plot(candidate, together=self._shows_source)
            return embed(figure, "Both events' masses, spin and distance, overlaid")
        if kind == "sky":
            joint = candidate.joint_sky_map if self._shows_source else None
            return embed(sky_plot(candidate.sky_maps, joint), "Both events' sky regions, and their joint one")
        if self.pair["status"] != "computed":
            return Markup('<p class="note">This pair has no odds.</p>')
        return embed(odds_plot(self.pair, candidate.scan.scalars), "The pair's odds, factor by factor")
