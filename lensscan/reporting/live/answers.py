"""Answer the interactive page's questions. Its tables and figures are the report's own, sent as HTML.

catalog                      what the page can offer for this store, and the store's revision
candidates?search=&by=&...   the rows that `rank` gives with these options; `search` is its --event
matrix                       the odds of the best pairs
pair?event=&event=&part=     one part of what is shown of a pair

An answer with `more` holds what has been read so far, and the same question then gets a fuller one.
A store is a scan's saved output.
"""

import shlex
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from lensscan.cluster.page_server import Query
from lensscan.errors import InputError
from lensscan.model.detectors.times import utc_from_gps
from lensscan.model.numerics import Array
from lensscan.reporting.markup import render
from lensscan.reporting.pair_view import FIGURES, PairView, described_pairs
from lensscan.reporting.plots.catalog import odds_colours
from lensscan.reporting.wording import STATISTICS
from lensscan.results.ordering import in_order
from lensscan.results.ranking import PairTable, Ranking, check_sortable, pair_filter
from lensscan.results.scan import NO_ROWS, PairFilter, Scan
from lensscan.statistics.sky_map import sky_map_of_samples
from lensscan.store.background import OUTDATED_BACKGROUND, has_outdated_background
from lensscan.store.joint import JointFolder
from lensscan.store.reading import ScanStore
from lensscan.store.variables import JOINT_STATISTICS

# These are choices that trade the page's completeness for how soon it answers.
MOST_KEPT = 20_000  # pairs. That is all the candidates of about 300 events, and few enough for a browser.
_READING_TIME = 0.3  # s for which tiles are read before a question is answered with what is known so far
_FIRST_READING = 2 / 3  # of that time for the first answer, which the best pair waits for
_TABLE_ROWS = 200
_SAMPLES = 2000  # of a pair's source
_PROGRESS_LIFE = 2.0  # s for which the count of finished pairs is reused, at the least

_FILTERS = ("min_p_astro", "min_delay", "max_delay", "run")  # as `rank` names them
Options = tuple[tuple[str, Any], ...]  # keywords of `pair_filter`, with their values
# The page offers these orders. Its address may name any other of `rank`.
_RANKINGS = ("log10_odds", "log10_bayes_factor", "log10_coherence", *reversed(JOINT_STATISTICS))
_RANKINGS += ("log10_overlap", "log10_sky_overlap", "delay_days")


def load_libraries() -> None:
    """Load the kernels of a pair's sky map, which the first pair would otherwise wait for."""
    sky_map_of_samples(*np.random.default_rng(0).uniform(0, 1, (2, 100)))


class BestPairs:
    """The best pairs that pass a filter, gathered a little at a time so that the page has rows at once.

    Each tile is read only once, even while a scan adds more.
    """

    def __init__(self, scan: Scan, by: str, only: PairFilter) -> None:
        self._scan, self._by, self._only = scan, by, only
        self._searched: set[tuple[int, int]] = set()
        self._ranking: Ranking | None = None
        self._is_read = True  # whether all tiles of `_ranking` have been read
        self.rows: Array = NO_ROWS  # best first
        self.is_current = False  # false while finished tiles remain to be read

    @property
    def is_cut(self) -> bool:
        """Whether there may be more pairs than the MOST_KEPT in `rows`."""
        return len(self.rows) == MOST_KEPT

    @property
    def has_pending(self) -> bool:
        """Whether the scan has yet to compare some pairs that could pass the filter."""
        return self._ranking is not None and self._ranking.pending > 0

    def advance(self) -> "BestPairs":
        """Read further tiles for a short while, if any are left, and return this object."""
        if self.is_current and not self.has_pending:
            return self
        is_fresh = self._is_read
        if self._ranking is None or is_fresh:
            self._ranking = Ranking(self._scan, self._only, quiet=True)
        seconds = _READING_TIME if self._searched else _READING_TIME * _FIRST_READING
        deadline, self._is_read = time.monotonic() + seconds, False
        for tile, rows in self._ranking.search(MOST_KEPT, self._by, self.rows, self._searched):
            self.rows = rows
            self._searched.add(tile)
            if time.monotonic() > deadline:
                break
        else:
            self._is_read = True
        # A scan may have finished further tiles since an older list of them was made.
        self.is_current = self._is_read and (is_fresh or not self.has_pending)
        self.rows = in_order(self.rows)
        return self

    def none_unread_beats(self, row: Array) -> bool:
        """Return whether the tiles that remain to be read can hold no better pair than this one ROW."""
        assert self._ranking is not None
        return self.is_current or next(self._ranking.search(1, self._by, row, self._searched), None) is None


class Answers:
    """The answers for one store, which follow it as a scan changes it. Any thread may ask."""

    def __init__(self, location: str) -> None:
        self._snapshot = _Snapshot(ScanStore(location), revision=0)
        self._progress: tuple[float, dict[str, Any]] = (-np.inf, {})
        self._reading, self._drawing, self._opening = threading.Lock(), threading.Lock(), threading.Lock()

    def to(self, topic: str, query: Query) -> dict[str, Any]:
        """Return the answer on one of the four topics, as a dict that is sent as JSON."""
        snapshot = self._current()
        try:
            return self._from(snapshot, topic, query)
        except InputError:
            if self._current() is snapshot:
                raise
            return self.to(topic, query)  # A scan changed the store while it was being read.

    def _from(self, snapshot: "_Snapshot", topic: str, query: Query) -> dict[str, Any]:
        if topic == "catalog":
            return snapshot.catalog()
        if topic == "pair":
            with self._drawing:
                return snapshot.pair(query.get("event", []), _text(query, "part"), _order(query))
        if topic not in ("candidates", "matrix"):
            raise InputError(f"The page has nothing on {topic!r}.")
        with self._reading:
            return snapshot.matrix() if topic == "matrix" else snapshot.candidates(query)

    def progress(self) -> dict[str, Any]:
        """Return the counts of events and finished pairs, in the form in which a running scan gives them."""
        if time.monotonic() > self._progress[0]:
            start = time.monotonic()
            try:
                state = self._current().progress()
            except (InputError, OSError):  # the page's next question will tell the cause
                state = self._progress[1] | {"stage": "Unreadable"}
            self._progress = (start + max(_PROGRESS_LIFE, 10 * (time.monotonic() - start)), state)
        return self._progress[1]

    def _current(self) -> "_Snapshot":
        with self._opening:
            last = self._snapshot
            store = last.scan.store.current()
            if store is not last.scan.store or _joint_results(store) != last.joint_results:
                self._snapshot = _Snapshot(store, last.revision + 1)
            return self._snapshot


class _Snapshot:
    """All that is kept of a store for as long as its events, background and joint analyses stay the same."""

    def __init__(self, store: ScanStore, revision: int) -> None:
        self.scan = scan = Scan(store)
        self.revision, self.joint_results = revision, _joint_results(store)
        self._names, self._gps, self._pending = scan.names.tolist(), scan.gps, scan.n_pairs
        self._best = lru_cache(16)(self._new_best)
        self._table = cache(lambda by: PairTable(scan, by, within_catalog=False))
        self._view = lru_cache(8)(self._new_view)

    def progress(self) -> dict[str, Any]:
        self._pending = self._pending and self.scan.finished_tiles(quiet=True)[1]
        events, pairs = self.scan.n_events, self.scan.n_pairs
        return {
            "stage": "Unfinished" if self._pending else "Finished",
            "running": False,
            "revision": self.revision,
            "store": self.scan.location.rpartition("/")[2],
            "model": self.scan.store.attributes["model"]["name"],
            "events": {"done": events, "total": events},
            "pairs": {"done": pairs - self._pending, "total": pairs},
        }

    def catalog(self) -> dict[str, Any]:
        """Return the orders and filters that make sense for this store."""
        rankings = (by for by in _RANKINGS if self.scan.joint or by not in JOINT_STATISTICS)
        return {
            "revision": self.revision,
            "rankings": {by: "longest delay" if by == "delay_days" else STATISTICS[by] for by in rankings},
            "runs": list(dict.fromkeys(window.run for window in self.scan.windows)),
            "with_p_astro": not np.isnan(self.scan.p_astro).all(),
        }

    def matrix(self) -> dict[str, Any]:
        """Return the best pairs for the page's matrix, best first. Events are numbered by arrival."""
        best, order = self._best("log10_odds", ()).advance(), np.argsort(self._gps, kind="stable")
        odds = self.scan.statistics(best.rows)["log10_odds"]
        rows, odds, arrival = best.rows[odds > -np.inf], odds[odds > -np.inf], np.argsort(order)
        return self.catalog() | {
            "names": [self._names[index] for index in order],
            "gps": self._gps[order].tolist(),
            "first": arrival[rows["row"]].tolist(),
            "second": arrival[rows["column"]].tolist(),
            "odds": odds.astype(float).round(2).tolist(),
            "scale": odds_colours(odds),
            "cut": best.is_cut and MOST_KEPT,
            "more": not best.is_current,
        }

    def candidates(self, query: Query) -> dict[str, Any]:
        """Return the table of the first rows that `rank` gives with the query's options.

        The best pairs of the whole catalog answer most queries at once. If too few of those pass the filters,
        the store is searched again with them. Named events always get their own search, which is quick.
        """
        by, events = _order(query), self._find(self._names_in(_text(query, "search")))
        options = tuple((name, value) for name in _FILTERS if (value := _option(query, name)) is not None)
        found = tuple(self._names[index] for index in events)
        options += (("event", found),) if found else ()
        only, general, special = self._filter(options), self._best(by, ()), self._best(by, options)

        def passing(rows: Array) -> Array:
            return rows[only.keeps(rows["row"], rows["column"], self._gps)]

        def chosen() -> BestPairs:
            is_short = general.is_cut and len(passing(general.rows)) < _TABLE_ROWS
            return special if found or is_short else general

        best = chosen().advance()
        more = not best.is_current or chosen() is not best
        rows = passing(np.concatenate([best.rows, general.rows]))
        rows = in_order(rows[np.unique(rows[["row", "column"]], return_index=True)[1]])
        table = self._table(by)
        pairs = described_pairs(self.scan, table.of(rows[:_TABLE_ROWS]))
        has_leader = pairs and best.none_unread_beats(rows[:1])
        values = {"pairs": pairs, "matches": len(rows), "by": by, "best": best, "reading": more}
        values |= {"statistic": table.statistic, "with_screened": only.with_screened}
        return {
            "html": render("live_candidates.html", **values, **self._notices),
            "found": list(found),
            "leader": [pairs[0]["event_1"], pairs[0]["event_2"]] if has_leader else None,
            "more": more,
        }

    def pair(self, names: Sequence[str], part: str, by: str) -> dict[str, Any]:
        """Return a part of a pair's panel. Its significance is that of its row in the table ranked `by`."""
        if len(names) != 2:
            raise InputError("A pair is two events.")
        view, table = self._view(indices := self._find(names)), self._table(by)
        if part in FIGURES:
            return {"html": view.figure(part)}
        values = {
            "pair": described_pairs(self.scan, table.of(self.scan.pair(indices)))[0],
            "arrivals": [f"{utc_from_gps(gps):%Y-%m-%d %H:%M} UTC" for gps in view.candidate.gps],
        }
        html = render("live_pair.html", **values, view=view, part=part, statistic=table.statistic)
        return {"html": html, "names": view.candidate.names}

    @cached_property
    def _notices(self) -> dict[str, Any]:
        """What stands under every table: the warnings of `rank`, and how to get a significance."""
        scan = self.scan
        outdated = OUTDATED_BACKGROUND if has_outdated_background(scan.store) else None
        skipped = len(scan.store.attributes.get("skipped") or ())
        left_out = skipped and f"{skipped:,} file(s) could not be used, and were skipped."
        return {
            "notices": list(filter(None, [scan.incomplete, outdated, *scan.advice(), left_out])),
            "location": shlex.quote(scan.location),
        }

    def _names_in(self, text: str) -> list[str]:
        """Return the names in a search. Commas part them, and so do spaces unless they are within a name."""

        def starts_a_name(part: str) -> bool:
            return any(name.casefold().startswith(part.casefold()) for name in self._names)

        parts = [text] if starts_a_name(text) else map(str.strip, text.split(","))
        return [name for part in parts if part for name in ([part] if starts_a_name(part) else part.split())]

    def _find(self, names: Sequence[str]) -> tuple[int, ...]:
        try:
            return tuple(self.scan.find_events(names)) if names else ()
        except InputError as error:  # The page's heading names the store.
            cause = str(error).removeprefix(f"{self.scan.location}: ")
            raise InputError(cause[0].upper() + cause[1:]) from None

    def _filter(self, options: Options) -> PairFilter:
        return pair_filter(self.scan, quiet=True, **dict(options))

    def _new_best(self, by: str, options: Options) -> BestPairs:
        return BestPairs(self.scan, by, self._filter(options))

    def _new_view(self, indices: tuple[int, ...]) -> PairView:
        table = self._table("log10_odds").of(self.scan.pair(indices))
        return PairView(self.scan, described_pairs(self.scan, table)[0], _SAMPLES)


def _joint_results(store: ScanStore) -> bytes | None:
    return JointFolder(store.location).table()


def _text(query: Query, name: str) -> str:
    return query.get(name, [""])[-1].strip()


def _order(query: Query) -> str:
    check_sortable(by := _text(query, "by") or "log10_odds")
    return by


def _option(query: Query, name: str) -> Any:
    """Return a filter's value. Text that is no number is returned too, for the filter to refuse it."""
    with suppress(ValueError):
        if name != "run":
            return float(_text(query, name))
    return _text(query, name) or None
