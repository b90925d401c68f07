"""Rank a scan's pairs, and give them the columns that users see.

Ties go to the larger log10_overlap and then to the order of the events, so tiling never changes a ranking.

A store is a scan's saved output.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from lensscan.catalog.runs import windows_of_runs
from lensscan.catalog.truth import FALSE_ALARM_LEVELS
from lensscan.errors import InputError, whole_number
from lensscan.model.detectors.times import window_of
from lensscan.model.numerics import Array
from lensscan.results.ordering import falling_key, in_order, merge_sort
from lensscan.results.rate import catalog_probabilities
from lensscan.results.scan import EVERY_PAIR, NO_ROWS, PairFilter, Scan, TileReader
from lensscan.statistics.odds import catalog_terms, pair_columns
from lensscan.statistics.status import NO_MORSE, Status
from lensscan.statistics.tails import lensing_probability
from lensscan.store.background import STATISTICS
from lensscan.store.reading import ScanStore
from lensscan.store.variables import JOINT_STATISTICS, RANKING_COLUMNS, SORTABLE_COLUMNS, STORED_PAIR_NAMES

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger(__name__)

DEFAULT_TOP = 20
MOST_IN_MEMORY = 100_000  # pairs. This is a choice: a longer ranking is sorted through a temporary file.
# These columns of the background come before `status`, and its others come last.
_FIRST_OF_BACKGROUND = (
    "false_positive_probability",
    "false_positive_probability_error",
    "false_alarm_probability",
    "false_alarm_probability_error",
    "upper_limit",
)
LAST_COLUMNS = ("log10_bayes_factor_error", "log10_selection_factor")
# These columns are left empty if the size of the catalog is unknown.
_OF_CATALOG = (
    "false_alarm_probability",
    "false_alarm_probability_error",
    "significance_sigma",
    "expected_false_pairs",
    "catalog_probability",
)

MoreColumns = Callable[[Array], Mapping[str, Array]]  # gives further columns for an array of `scan.ROW`


class Ranking:
    """The pairs of a scan's finished tiles that pass a filter, to be sorted by any column.

    Pairs are returned as arrays of `scan.ROW`. `pending` counts the pairs of the unfinished tiles.
    """

    def __init__(self, scan: Scan, only: PairFilter = EVERY_PAIR, *, quiet: bool = False) -> None:
        self._scan, self._only, self._with_screened = scan, only, only.with_screened
        self._readers, self.pending = scan.finished_tiles(only, quiet=quiet)

    def best(self, top: int, by: str) -> Array:
        """Return the `top` pairs with the highest `by`, best first."""
        best = NO_ROWS
        for _, so_far in self.search(top, by):
            best = so_far
        return in_order(best)

    def best_by_odds_or_bayes_factor(self, top: int) -> Array:
        """Return the `top` pairs by odds, followed by as many by Bayes factor. A pair may be among both."""
        return np.concatenate([self.best(top, by) for by in ("log10_odds", "log10_bayes_factor")])

    def search(
        self, top: int, by: str, best: Array = NO_ROWS, searched: Container[tuple[int, int]] = ()
    ) -> Iterator[tuple[tuple[int, int], Array]]:
        """Read each tile that could hold a top pair, and yield its index and the best pairs so far, unsorted.

        Tiles with higher maxima are read first. A search that was broken off can go on from its `best` and
        the indices of the tiles that it has `searched`.
        """
        if by in JOINT_STATISTICS:
            yield (0, 0), self._analysed(by)[:top]
            return
        bounded = [(self._bound(reader, by), reader) for reader in self._readers]
        for bound, reader in sorted(bounded, key=lambda each: -each[0]):
            if falling_key(np.array(bound)) > _worst_key(best, top) and not self._with_screened:
                return
            if reader.tile.position not in searched:
                for rows in self._keyed(reader, by, with_screened=self._with_screened):
                    best = np.concatenate([best, rows[rows["key"] <= _worst_key(best, top)]])
                    best = best[best["key"] <= _worst_key(best, top)]
                    if len(best) > top:  # Several pairs tie for the last rank.
                        best = in_order(best)[:top]
                yield reader.tile.position, best

    def best_of_each(self, wanted: Array) -> Array:
        """Return the pair with the highest odds of each event where `wanted` is true, best first."""
        least_odds = np.nextafter(falling_key(np.array(-np.inf)), 0)
        best, to_beat = NO_ROWS, np.where(wanted, least_odds, np.nan)
        for reader in self._readers:
            for rows in self._keyed(reader, "log10_odds", with_screened=False):
                hopeful = rows["key"] <= np.fmax(to_beat[rows["row"]], to_beat[rows["column"]])
                rows = in_order(np.concatenate([best, rows[hopeful]]))
                events, firsts = np.unique(np.column_stack([rows["row"], rows["column"]]), return_index=True)
                events, firsts = events[wanted[events]], firsts[wanted[events]] // 2
                best, to_beat[events] = rows[np.unique(firsts)], rows["key"][firsts]
        return best

    def batches(self, top: int | None, by: str) -> Iterator[Array]:
        """Yield the `top` pairs in one or more batches, best first. None gives all, screened or not."""
        if by in JOINT_STATISTICS and top is not None:
            yield self._analysed(by)[:top]
            return
        if top is not None and top <= MOST_IN_MEMORY:
            yield self.best(top, by)
            return
        screened = top is None or self._with_screened
        pieces = (rows for each in self._readers for rows in self._keyed(each, by, with_screened=screened))
        merged = merge_sort(pieces, limit=top)
        yield next(merged, NO_ROWS)
        yield from merged

    def _bound(self, reader: TileReader, by: str) -> float:
        """Return a value that no pair of the tile exceeds, rounded as theirs are so that no tie is missed."""
        scan, largest = self._scan, reader.maxima[by]
        if by not in catalog_terms(scan.scalars):
            return largest
        rows, columns = (np.unique(scan.seen_by[span]) for span in reader.tile[1:])
        stored = dict.fromkeys(STORED_PAIR_NAMES, np.float32(0))
        stored["log10_delay_prior" if by == "log10_time_delay_factor" else "log10_coherence"] = np.float32(
            largest
        )
        selection = scan.networks.selection(rows[:, None], columns)
        return float(np.max(pair_columns(stored, 0, 0, scan.scalars, selection)[by]))

    def _analysed(self, by: str) -> Array:
        """Return the pairs that pass the filter and have a joint analysis, best first."""
        scan = self._scan
        if not scan.joint:
            raise InputError(f"{scan.location}: no pair has a {by} yet. Run `lensscan joint` on the store.")
        rows = np.concatenate([scan.pair(indices) for indices in scan.joint])
        return in_order(self._with_keys(rows[self._only.keeps(rows["row"], rows["column"], scan.gps)], by))

    def _with_keys(self, rows: Array, by: str) -> Array:
        """Fill in the keys by which the pairs are sorted, and return them."""
        columns = self._scan.joint_columns if by in JOINT_STATISTICS else self._scan.statistics
        rows["key"], rows["tie_key"] = falling_key(columns(rows)[by]), falling_key(rows["log10_overlap"])
        return rows

    def _keyed(self, reader: TileReader, by: str, *, with_screened: bool) -> Iterator[Array]:
        """Return an iterator over a tile's pairs, with their sort keys filled in."""
        pairs = reader.pairs(with_screened=with_screened)
        return (
            self._with_keys(self._scan.in_full(rows) if self._with_screened else rows, by) for rows in pairs
        )


def _worst_key(rows: Array, top: int) -> float:
    """Return the key that a pair must reach to be among the `top` best of these."""
    return np.inf if len(rows) < top else np.partition(rows["key"], top - 1)[top - 1]


class PairTable:
    """The columns of `rank` for any pairs of a scan. The report and the page take theirs from here too.

    False-alarm probabilities refer to `statistic`, which is `by` if a background can hold that column, and
    otherwise the odds. `within_catalog` adds `catalog_probability`, for which every pair may be read.
    """

    def __init__(self, scan: Scan, by: str = "log10_odds", *, within_catalog: bool = True) -> None:
        self._scan, self._background = scan, scan.background
        self.statistic = by if by in STATISTICS else "log10_odds"
        self._within_catalog = catalog_probabilities(scan) if within_catalog else None

    def of(self, rows: Array) -> pd.DataFrame:
        """Return the table of an array of `scan.ROW`, with each pair's earlier event first."""
        import pandas as pd  # slow to import, and a scan prints its best pairs without it

        table = pd.DataFrame(self.columns(rows))
        table.attrs["log10_prior_odds"] = self._scan.scalars["log10_prior_odds"]
        return table

    def columns(self, rows: Array) -> dict[str, Array]:
        """Return the columns of that table by name."""
        scan, background, values = self._scan, self._background, self._scan.statistics(rows)
        indices = rows["row"], rows["column"]
        first, second = np.where(scan.gps[indices[1]] < scan.gps[indices[0]], indices[::-1], indices)
        chance = {} if background is None else background.columns(self.statistic, values[self.statistic])

        first_of_background = {name: chance[name] for name in _FIRST_OF_BACKGROUND if name in chance}
        columns = own_columns(values, scan.names, scan.p_astro, first, second, first_of_background)
        if self._within_catalog is not None:
            columns["catalog_probability"] = self._within_catalog(first, second, values["log10_odds"])
        # Programs may read a CSV file by position, so any further column must come after these.
        columns |= chance | scan.joint_columns(rows)
        if scan.truth is not None:
            columns["truly_lensed"] = scan.truth.is_lensed(rows)
        columns |= {name: values[name] for name in LAST_COLUMNS}
        if scan.incomplete:
            columns |= {
                name: np.full(len(rows), np.nan, np.float32) for name in _OF_CATALOG if name in columns
            }
        return columns

    def identified(self) -> str | None:
        """Return how many of a simulated catalog's lensed pairs were identified, or None for a real one."""
        scan = self._scan
        if scan.truth is None:
            return None
        if self._background is None or scan.incomplete or not scan.truth.n_pairs:
            return scan.truth.sentence(None)
        ranking, top = Ranking(scan, quiet=True), 2 * scan.truth.n_pairs + DEFAULT_TOP
        while True:  # The list must reach beyond the last significant pair.
            best = self.of(ranking.best(top, self.statistic))
            if len(best) < top or not best["false_alarm_probability"].iloc[-1] <= max(FALSE_ALARM_LEVELS):
                return scan.truth.sentence(best)
            top *= 4


def own_columns(
    values: Mapping[str, Array],
    names: Array,
    p_astro: Array,
    first: Array,
    second: Array,
    before_status: Mapping[str, Array] | None = None,
) -> dict[str, Array]:
    """Return those columns of `rank` that need no other pair, from `values` as `Scan.statistics` gives them.

    `first` and `second` are the indices of each pair's earlier and later event in `names` and `p_astro`.
    """
    columns = {"event_1": names[first], "event_2": names[second]}
    columns |= {name: values[name] for name in SORTABLE_COLUMNS if name != "log10_phase_factor"}
    columns["lensing_probability"] = lensing_probability(values["log10_odds"]).astype(np.float32)
    if not np.isnan(p_astro).all():
        columns |= {"p_astro_1": p_astro[first], "p_astro_2": p_astro[second]}
    columns |= before_status or {}
    columns["status"] = np.array([status.name.lower() for status in sorted(Status)])[values["status"]]
    columns["log10_phase_factor"], morse = values["log10_phase_factor"], values["morse_difference"]
    columns["morse_difference"] = np.where(morse == NO_MORSE, np.float32("nan"), morse)
    columns["morse_probability"] = values["morse_probability"]
    return columns


def ranked_tables(
    scan: Scan, top: int | None, by: str, only: PairFilter, more: Sequence[MoreColumns] = ()
) -> Iterator[pd.DataFrame]:
    """Return the table of `rank` as an iterator over one or more consecutive parts of it.

    Each of `more` adds its columns at the end.
    """
    check_sortable(by)
    top = None if top is None else whole_number("top", top)
    ranking, table = Ranking(scan, only), PairTable(scan, by)
    if scan.background is not None:
        logger.info("Probabilities are those of %s, among %s", table.statistic, scan.background.describe())
    for advice in filter(None, [scan.incomplete, *scan.advice()]):
        logger.warning("%s", advice)
    if (identified := table.identified()) is not None:
        logger.info("%s", identified)
    return (
        table.of(rows).assign(**{name: values for each in more for name, values in each(rows).items()})
        for rows in ranking.batches(top, by)
    )


def ranked_columns(store: ScanStore, *, top: int) -> dict[str, Array]:
    """Return the columns of a store's `top` pairs by odds, without `catalog_probability`."""
    scan = Scan(store)
    for advice in scan.advice():
        logger.warning("%s", advice)
    return PairTable(scan, within_catalog=False).columns(Ranking(scan).best(top, "log10_odds"))


def best_partners(store: ScanStore, indices: Sequence[int], top: int = 0) -> pd.DataFrame:
    """Return the table of the best pair by odds of each of these events, best first and each pair once.

    The `top` best of all their pairs are added.
    """
    scan = Scan(store)
    wanted = scan.mask(indices)
    ranking = Ranking(scan, PairFilter(either=wanted))
    best = ranking.best_of_each(wanted)
    if top:
        best = np.concatenate([best, ranking.best(top, "log10_odds")])
        best = in_order(best[np.unique(best[["row", "column"]], return_index=True)[1]])
    return PairTable(scan, within_catalog=False).of(best)


def check_sortable(by: str) -> None:
    """Raise an InputError unless pairs can be ranked by this column."""
    if by not in RANKING_COLUMNS:
        raise InputError(f"Pairs cannot be ranked by {by!r}. Use one of: {', '.join(RANKING_COLUMNS)}.")


def pair_filter(
    scan: Scan,
    *,
    event: str | Sequence[str] | None = None,
    min_p_astro: float | None = None,
    min_delay: float | None = None,
    max_delay: float | None = None,
    run: str | Sequence[str] | None = None,
    quiet: bool = False,
) -> PairFilter:
    """Return the filter that `rank`'s options of these names ask for.

    One event selects its partners, and several select the pairs among them. `quiet` leaves out the warning
    about events without a p_astro.
    """
    shortest = 0.0 if min_delay is None else _number("The least delay", min_delay, math.inf)
    longest = math.inf if max_delay is None else _number("The greatest delay", max_delay, math.inf)
    if shortest > longest:
        raise InputError(f"No delay is at least {shortest:g} days and at most {longest:g}. Swap the two.")
    conditions, either = [], None
    if len(names := _listed(event)) > 1:
        conditions.append(scan.mask(scan.find_events(names)))
    elif names:
        either = scan.mask(scan.find_events(names))
    if min_p_astro is not None:
        conditions.append(_likely_real(scan, _number("The least p_astro", min_p_astro, 1), quiet))
    if runs := _listed(run):
        conditions.append(_within(scan, runs))
    both = np.all(conditions, axis=0) if conditions else None
    return PairFilter(both, either, shortest, longest, with_screened=len(names) > 1)


def _listed(names: str | Sequence[str] | None) -> list[str]:
    """Return a list of what a user gave as one name, as several, or not at all."""
    return [] if names is None else [names] if np.ndim(names) == 0 else list(names)  # type: ignore[list-item]


def _number(name: str, value: Any, most: float) -> float:
    if not (isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= most):
        span = "of at least 0" if most == math.inf else f"from 0 to {most}"
        raise InputError(f"{name} is {value!r}: give a number {span}.")
    return float(value)


def _likely_real(scan: Scan, least: float, quiet: bool) -> Array:
    """Return which events have a p_astro of at least `least`."""
    p_astro = scan.p_astro
    if (unknown := np.isnan(p_astro)).all():
        raise InputError(
            f"{scan.location}: no event has a p_astro to filter by. State it in a manifest's p_astro "
            "column, and scan again with --update."
        )
    if unknown.any() and not quiet:
        logger.warning("Events that have no p_astro are left out: %d of %d.", unknown.sum(), unknown.size)
    return p_astro >= least


def _within(scan: Scan, runs: Sequence[str]) -> Array:
    """Return which events lie in these observing runs. A run includes its parts, as O3 does O3a and O3b."""
    return np.array(windows_of_runs(scan.windows, runs, scan.location))[window_of(scan.gps, scan.windows)]
