"""Search a scan for triples and quads, and compare each with its splits into smaller groups.

Triples grow from the best pairs, and quads from the best triples. A group grows by the events that pair best
with all of its members, which the stored pairs tell. `statistics.groups` has the equations.
"""

import itertools
import logging
import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from lensscan.model.numerics import DAY, Array
from lensscan.model.selection.fractions import Estimate
from lensscan.progress import Display
from lensscan.results.candidate import Candidate
from lensscan.results.ranking import Ranking
from lensscan.results.scan import PairFilter, Scan
from lensscan.statistics.groups import Group, best_split, group_false_alarm
from lensscan.statistics.status import Status

logger = logging.getLogger(__name__)

# The breadth of the search is a choice that trades time for the chance of missing a group.
THIRD_IMAGES = 2  # are tried for each pair by their C, and as many by their odds
FOURTH_IMAGES = 1  # the same for each triple
MOST_PARTNERS = 4096  # are kept for each event by their C, and as many by their odds
_REPORTED_PAIRS, _REPORTED_GROUPS = 2, 5  # The report starts from so many pairs, and lists so many groups.

_ESTIMATES = ("log10_coherence", "log10_bayes_factor", "log10_over_best_split")
COLUMNS: dict[str, Any] = {
    **{f"event_{image}": object for image in range(1, 5)},
    "images": int,
    "span_days": float,
    **{name + suffix: np.float32 for name in _ESTIMATES for suffix in ("", "_error")},
    "best_split": object,
    "log10_time_delay_factor": np.float32,
    "false_alarm_probability": np.float32,
    "upper_limit": bool,
    "log10_phase_factor": np.float32,
}
# A partner's index, and its two scores: log10 C, and that plus log10 of the delay's density.
_PARTNER = np.dtype([("index", "i4"), ("scores", "f4", 2)])


def search_groups(scan: Scan, pairs: int, display: Display) -> pd.DataFrame:
    """Return the table of the groups that grow from the `pairs` best by odds and as many by Bayes factor."""
    search = _Search(scan, display)
    triples = search.grow(_best_pairs(scan, pairs), THIRD_IMAGES, "Triples")
    search.grow(search.best_of(triples, math.ceil(pairs / 2)), FOURTH_IMAGES, "Quads")
    table = search.table()
    if table.empty:
        logger.info("No third event is coherent with both events of any of the best pairs.")
    return table


def best_groups(scan: Scan) -> pd.DataFrame:
    """Return the few groups around the very best pairs that beat all their splits, for the report."""
    search = _Search(scan, Display(visible=False))
    triples = search.grow(_best_pairs(scan, _REPORTED_PAIRS, least_log10_bayes_factor=0), 1, "Triples")
    search.grow(list(filter(search.beats_splits, triples)), 1, "Quads")
    table = search.table()
    return table[table["log10_over_best_split"] > 0].head(_REPORTED_GROUPS).reset_index(drop=True)


def _best_pairs(scan: Scan, count: int, least_log10_bayes_factor: float = -math.inf) -> list[Group]:
    best = Ranking(scan).best_by_odds_or_bayes_factor(count)
    kept = scan.statistics(best)["log10_bayes_factor"] > least_log10_bayes_factor
    return best[kept][["row", "column"]].tolist()


class Partners:
    """The best partners of some events of a scan, among the pairs that have a C above zero."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._partners: dict[int, Array] = {}

    def read(self, groups: Iterable[Group]) -> None:
        """Read the partners of the groups' new members, in one walk over the tiles that hold them."""
        found = {event: np.empty(0, _PARTNER) for event in set().union(*groups) - set(self._partners)}
        wanted = self._scan.mask(found)
        for reader in self._scan.finished_tiles(PairFilter(either=wanted), quiet=True)[0]:
            for pairs in reader.pairs():
                pairs = pairs[(pairs["status"] == Status.COMPUTED) & (pairs["log10_coherence"] > -np.inf)]
                for own, other in (("row", "column"), ("column", "row")):
                    for event in np.unique(pairs[own][wanted[pairs[own]]]).tolist():
                        found[event] = _with_partners(found[event], pairs[pairs[own] == event], other)
        self._partners |= {event: each[np.argsort(each["index"])] for event, each in found.items()}

    def of(self, group: Group, count: int) -> list[int]:
        """Return the `count` best common partners of a group by each score, summed over its members."""
        members = [self._partners[event] for event in group]
        common = reduce(np.intersect1d, (each["index"] for each in members))
        scores = [each["scores"][np.searchsorted(each["index"], common)] for each in members]
        return np.unique(common[np.argsort(-np.sum(scores, 0, float), 0, kind="stable")[:count]]).tolist()


def _with_partners(partners: Array, pairs: Array, side: str) -> Array:
    """Return an event's best partners, with those added that stand on this side of its `pairs`."""
    new, coherence = np.empty(len(pairs), _PARTNER), pairs["log10_coherence"]
    # An infinite C is the same for every partner, so there the overlap tells them apart.
    score = np.where(coherence == np.inf, pairs["log10_overlap"], coherence)
    new["index"], new["scores"] = pairs[side], np.column_stack([score, score + pairs["log10_delay_prior"]])
    partners = np.concatenate([partners, new])
    if len(partners) <= MOST_PARTNERS:
        return partners
    return partners[np.unique(np.argpartition(-partners["scores"], MOST_PARTNERS - 1, 0)[:MOST_PARTNERS])]


class _Search:
    """The groups that have been tried and all their parts, each as a candidate that is weighed once."""

    def __init__(self, scan: Scan, display: Display) -> None:
        self._scan, self._display, self._partners = scan, display, Partners(scan)
        self._candidates: dict[Group, Candidate] = {}
        self._likelihoods: dict[Group, Estimate] = {}  # the density L of the data among detections

    def grow(self, groups: Sequence[Group], count: int, title: str) -> list[Group]:
        """Add each of its best partners in turn to each group, and weigh and return the larger groups."""
        scan, partners = self._scan, self._partners
        partners.read(groups)
        grown = sorted({tuple(sorted((*each, new))) for each in groups for new in partners.of(each, count)})
        scan.records(list(set().union(*grown)))  # One read for all is faster than one for each candidate.
        if parts := sorted({part for group in grown for part in _parts(group)} - set(self._candidates)):
            with self._display.bar(title, len(parts)) as advance:
                for part in parts:
                    self._candidates[part] = candidate = Candidate(scan, part)
                    self._likelihoods[part] = _ratio(candidate.evidence, scan.detected_fraction(part))
                    advance(1)
        return grown

    def best_of(self, groups: Sequence[Group], count: int) -> list[Group]:
        """Return the `count` best groups by Bayes factor, and as many by the factor over their best split."""
        table = pd.DataFrame(list(map(self._row, groups)), columns=list(COLUMNS))
        orders = (["log10_bayes_factor", "log10_over_best_split"], ["log10_over_best_split"])
        indices = (table.sort_values(by, ascending=False, kind="stable").index[:count] for by in orders)
        return [groups[index] for index in sorted(set(itertools.chain(*indices)))]

    def beats_splits(self, group: Group) -> bool:
        """Return whether one source explains the group better than any split of it."""
        return best_split(group, self._likelihoods).factor.log10 > 0

    def table(self) -> pd.DataFrame:
        """Return the triples and quads by falling Bayes factor, without those that the model cannot make."""
        possible = (group for group, likelihood in self._likelihoods.items() if likelihood.log10 > -math.inf)
        rows = [self._row(group) for group in sorted(possible) if len(group) > 2]
        table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
        order = ["log10_bayes_factor", "log10_over_best_split"]
        table = table.sort_values(order, ascending=False, kind="stable", ignore_index=True)
        table.attrs["notices"] = self._scan.model.model.magnification.notices(images=3)
        return table

    def _row(self, group: Group) -> tuple[Any, ...]:
        """Return a group's values, in the order of COLUMNS."""
        images, candidate = len(group), self._candidates[group]
        coherence = Estimate(candidate.coherence.log10, candidate.coherence.log10_error)
        # The errors of the events' alphas come from the same draws, so they add up in full.
        alphas = Estimate(*np.sum([self._scan.detected_fraction([event]) for event in group], axis=0))
        bayes_factor = _ratio(coherence, _ratio(self._scan.detected_fraction(group), alphas))
        split = best_split(group, self._likelihoods)
        parts = sorted(sorted(candidate.indices.index(event) + 1 for event in part) for part in split.parts)
        with_times = {
            part: self._likelihoods[part].log10 + self._time_delay_factor(part) for part in _parts(group)
        }
        false_alarm = (
            math.nan
            if self._scan.incomplete
            else group_false_alarm(group, with_times, self._scan.catalog_size)
        )
        return (
            *candidate.names,
            *[None] * (4 - images),
            images,
            (candidate.gps[-1] - candidate.gps[0]) / DAY,
            *coherence,
            *bayes_factor,
            *split.factor,
            " | ".join("+".join(map(str, part)) for part in parts),
            self._time_delay_factor(group),
            false_alarm,
            not math.isnan(false_alarm),
            candidate.coherence.log10_phase_factor,
        )

    def _time_delay_factor(self, group: Group) -> float:
        """Return log10 of the density of the group's times if it is lensed, over that if it is unrelated."""
        scan, gps = self._scan, self._scan.gps[list(group)]
        if len(group) == 1:
            return 0.0
        # Each density also holds the detected fraction at these times, over the catalog's mean.
        lensed, *unrelated = (
            scan.detected_fraction(part).log10 - scan.mean_detected_fraction(len(part)).log10
            for part in (group, *zip(group))
        )
        of_delays = scan.arrivals(len(group)).log10_time_delay_factor(gps, scan.models.of_events(gps))
        return of_delays + lensed - sum(unrelated)


def _parts(group: Group) -> list[Group]:
    """Return every subset of a group that is not empty, the whole group included."""
    return [part for size in range(1, len(group) + 1) for part in itertools.combinations(group, size)]


def _ratio(above: Estimate, below: Estimate) -> Estimate:
    return Estimate(above.log10 - below.log10, math.hypot(above.log10_error, below.log10_error))
