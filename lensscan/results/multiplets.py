"""Search a scan for triples and quads, and compare each with its splits into smaller groups.

Triples grow from the best pairs, and quads from the best triples. A group grows by the events that pair best
with all of its members, which the stored pairs tell. The search is guided by rough evidences, and a group is
weighed in full before it is listed. `statistics.groups` has the equations.
"""

import itertools
import logging
import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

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
# A group's full evidence is taken to lie less than this many dex, and this many errors, above its rough one.
# Both are generous choices, since a few draws can miss the largest weights and then understate their error.
_ROUGH_MARGIN, _ROUGH_ERRORS = 1.0, 3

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


class SignificantGroups(NamedTuple):
    """The rows of `search_groups` that chance is unlikely to explain, and the number of groups tried."""

    table: pd.DataFrame
    tried: int


def search_groups(scan: Scan, pairs: int, display: Display) -> pd.DataFrame:
    """Return the table of the groups that grow from the `pairs` best by odds and as many by Bayes factor."""
    search = _Search(scan, display)
    table = search.table(search.run(pairs))
    if table.empty:
        logger.info("No third event is coherent with both events of any of the best pairs.")
    return table


def significant_groups(scan: Scan, pairs: int, level: float) -> SignificantGroups:
    """Return the groups of `search_groups` that beat all splits, with a false-alarm bound of at most `level`.

    An event has one source, so a group that shares one with a better group is left out, as are the triples
    within a quad. Only groups that might pass are weighed in full.
    """
    search = _Search(scan, Display(visible=False))
    tried = search.run(pairs)
    table = search.table([group for group in tried if search.might_reach(group, level)])
    table = table[(table["log10_over_best_split"] > 0) & (table["false_alarm_probability"] <= level)]
    kept: list[int] = []
    taken: set[str] = set()
    for index, row in enumerate(table.itertuples(index=False)):
        if taken.isdisjoint(members := row[: row.images]):
            kept.append(index)
            taken.update(members)
    return SignificantGroups(table.iloc[kept].reset_index(drop=True), len(tried))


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
    """The groups that have been tried and all their parts, each as a candidate with its latest evidence."""

    def __init__(self, scan: Scan, display: Display) -> None:
        self._scan, self._display, self._partners = scan, display, Partners(scan)
        self._candidates: dict[Group, Candidate] = {}
        self._likelihoods: dict[Group, Estimate] = {}  # the density L of the data among detections

    def run(self, pairs: int) -> list[Group]:
        """Grow triples from the best `pairs` and quads from the best triples, and return all those tried."""
        best = Ranking(self._scan).best_by_odds_or_bayes_factor(pairs)[["row", "column"]].tolist()
        triples = self._grow(best, THIRD_IMAGES, "Triples")
        self._grow(self._best_of(triples, math.ceil(pairs / 2)), FOURTH_IMAGES, "Quads")
        return sorted(group for group in self._candidates if len(group) > 2)

    def might_reach(self, group: Group, level: float) -> bool:
        """Return whether a roughly weighed group could have a false-alarm bound of `level` or less."""
        log10, error = self._likelihoods[group]
        return log10 == -math.inf or self._false_alarm(group, _ROUGH_MARGIN + _ROUGH_ERRORS * error) <= level

    def table(self, groups: Sequence[Group]) -> pd.DataFrame:
        """Weigh the groups in full, and return those that the model can make, by falling Bayes factor."""
        larger = {part for group in groups for part in _parts(group) if len(part) > 2}
        self._weigh(larger, "Groups in full", rough=False)
        rows = [self._row(group) for group in groups if self._likelihoods[group].log10 > -math.inf]
        table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
        order = ["log10_bayes_factor", "log10_over_best_split"]
        table = table.sort_values(order, ascending=False, kind="stable", ignore_index=True)
        table.attrs["notices"] = self._scan.model.model.magnification.notices(images=3)
        return table

    def _grow(self, groups: Sequence[Group], count: int, title: str) -> list[Group]:
        """Add each of its best partners in turn to each group, and return the larger ones roughly weighed."""
        partners = self._partners
        partners.read(groups)
        grown = sorted({tuple(sorted((*each, new))) for each in groups for new in partners.of(each, count)})
        self._scan.records(list(set().union(*grown)))  # One read for all is faster than one for each.
        parts = {part for group in grown for part in _parts(group)}
        self._weigh(parts - set(self._candidates), title, rough=True)
        return grown

    def _weigh(self, groups: set[Group], title: str, *, rough: bool) -> None:
        """Compute and keep the likelihood of each group."""
        if not groups:
            return
        with self._display.bar(title, len(groups)) as advance:
            for group in sorted(groups):
                self._candidates[group] = candidate = Candidate(self._scan, group, rough=rough)
                self._likelihoods[group] = _ratio(candidate.evidence, self._scan.detected_fraction(group))
                advance(1)

    def _best_of(self, groups: Sequence[Group], count: int) -> list[Group]:
        """Return the `count` best groups by Bayes factor, and as many by the factor over their best split."""
        table = pd.DataFrame(list(map(self._row, groups)), columns=list(COLUMNS))
        orders = (["log10_bayes_factor", "log10_over_best_split"], ["log10_over_best_split"])
        indices = (table.sort_values(by, ascending=False, kind="stable").index[:count] for by in orders)
        return [groups[index] for index in sorted(set(itertools.chain(*indices)))]

    def _false_alarm(self, group: Group, gain: float = 0.0) -> float:
        """Return the group's false-alarm bound, with its own likelihood raised by `gain` dex."""
        if self._scan.incomplete:
            return math.nan
        with_times = {
            part: self._likelihoods[part].log10 + self._time_delay_factor(part) for part in _parts(group)
        }
        with_times[group] += gain
        return group_false_alarm(group, with_times, self._scan.catalog_size)

    def _row(self, group: Group) -> tuple[Any, ...]:
        """Return a group's values, in the order of COLUMNS."""
        images, candidate = len(group), self._candidates[group]
        coherence = Estimate(candidate.coherence.log10, candidate.coherence.log10_error)
        # The errors of the events' alphas come from the same draws, so they add up in full.
        alphas = Estimate(*np.sum([self._scan.detected_fraction([event]) for event in group], axis=0))
        bayes_factor = _ratio(coherence, _ratio(self._scan.detected_fraction(group), alphas))
        split = best_split(group, self._likelihoods)
        parts = sorted(sorted(candidate.indices.index(event) + 1 for event in part) for part in split.parts)
        false_alarm = self._false_alarm(group)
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
