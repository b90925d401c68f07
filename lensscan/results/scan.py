"""An opened scan: its store, its lensing model, its events, and the walk over its tiles of pairs.

A store holds the pairs in square tiles above the diagonal. Whatever reads pairs does so through `Scan.walk`,
one tile at a time, so that the memory needed does not grow with the number of pairs.

alpha and beta are the fractions of the unlensed and of the lensed sources that are detected.
"""

from __future__ import annotations

import logging
import math
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lensscan.catalog.truth import Truth, read_truth
from lensscan.errors import InputError
from lensscan.model.detectors.times import window_of
from lensscan.model.numerics import DAY, Array
from lensscan.model.selection.fractions import Estimate, images_beta
from lensscan.results.event_lookup import find_events
from lensscan.statistics.groups import Arrivals
from lensscan.statistics.odds import pair_columns
from lensscan.statistics.status import Status
from lensscan.store.background import Background, read_background
from lensscan.store.formats import DOUBTFUL_NOTICE
from lensscan.store.joint import JointValue, read_joint_values
from lensscan.store.networks import stored_networks
from lensscan.store.reading import ScanStore, observing_grids, stored_phase, stored_windows
from lensscan.store.tiles import Tile, count_pairs, event_blocks, is_candidate, read_maxima, read_tile
from lensscan.store.variables import (
    BY_NAME,
    EVENT_COLUMNS,
    STORED_EVENT_NAMES,
    STORED_PAIR_NAMES,
    split_flags,
)

if TYPE_CHECKING:
    import pandas as pd

    from lensscan.cache.catalog_model import CatalogModel
    from lensscan.cache.lensing_model import LensingModel
    from lensscan.model.detectors.networks import Network
    from lensscan.model.detectors.times import Window
    from lensscan.model.selection.grid import SelectionGrid
    from lensscan.statistics.networks import CatalogNetworks
    from lensscan.statistics.pair_tables import PairTables
    from lensscan.statistics.pairs import Comparison

logger = logging.getLogger(__name__)

# One pair as a row of a structured array. A ranking fills in the two keys that it sorts by. `row` and
# `column` are the indices of the two events, and the stored values follow.
ROW = np.dtype(
    [("key", "f8"), ("tie_key", "f8"), ("row", "i4"), ("column", "i4")]
    + [(name, BY_NAME[name].dtype) for name in STORED_PAIR_NAMES]
)
NO_ROWS = np.empty(0, ROW)
SLAB_PAIRS = 2**19  # So many pairs of a tile are turned into rows at a time, which takes up to 30 MB.
_EVERY_EVENT = slice(None)
_MOST_NAMES_SHOWN = 5


class PendingPairError(InputError):
    """The scan has not yet compared a pair that was asked for."""


def model_advice(
    model: str, names: Sequence[str], flags: Sequence[Sequence[str]], remedy: Callable[[str], str]
) -> list[str]:
    """Return advice on the events that are of another kind than the sources of the model of this name.

    `flags` are those of each event, and `remedy` gives the words that tell how to use a built-in model.
    """
    kinds: dict[bool, list[str]] = {True: [], False: []}
    for name, own in zip(names, flags, strict=True):
        if (
            model in ("bns", "nsbh")
            and "neutron_star" not in own
            and {"outside_model", "only_if_lensed"} & {*own}
        ):
            kinds[False].append(name)
        elif "neutron_star" in own and "outside_model" in own:
            kinds[True].append(name)
    advice = []
    for has_neutron_star, found in kinds.items():
        if found:
            first, *second = (
                [each for each in ("bns", "nsbh") if each != model] if has_neutron_star else ["default"]
            )
            listed = ", ".join(found[:_MOST_NAMES_SHOWN]) + ", ..." * (len(found) > _MOST_NAMES_SHOWN)
            advice.append(
                f"The model {model} does not describe {len(found):,} event(s) that seem to hold "
                f"{'a' if has_neutron_star else 'no'} neutron star: {listed}. {remedy(first)}"
                f"{''.join(f', or the same with {each}' for each in second)}."
            )
    return advice


class PairFilter(NamedTuple):
    """The conditions that a pair must meet. Each array has a truth value for each event of the store."""

    both: Array | None = None  # Both events must be among these.
    either: Array | None = None  # At least one must be among these.
    min_delay: float = 0.0  # days
    max_delay: float = math.inf
    with_screened: bool = False  # Pairs that the user named are computed in full if they were screened out.

    def part_of(self, tile: Tile) -> Tile | None:
        """Return the part of a tile that holds all its pairs that can pass, or None if none can."""
        if self.both is not None and not (self.both[tile.rows].any() and self.both[tile.columns].any()):
            return None
        if self.either is None:
            return tile
        rows, columns = (span.start + np.flatnonzero(self.either[span]) for span in (tile.rows, tile.columns))
        if not columns.size:
            return tile._replace(rows=slice(int(rows[0]), int(rows[-1]) + 1)) if rows.size else None
        return tile if rows.size else tile._replace(columns=slice(int(columns[0]), int(columns[-1]) + 1))

    def keeps(self, row: Array, column: Array, gps: Array) -> Array:
        """Return whether each pair passes. `row` and `column` are indices into `gps`, and broadcast."""
        kept = np.ones(np.broadcast_shapes(row.shape, column.shape), bool)
        if self.both is not None:
            kept &= self.both[row] & self.both[column]
        if self.either is not None:
            kept &= self.either[row] | self.either[column]
        if (self.min_delay, self.max_delay) != (0, math.inf):
            days = abs(gps[column] - gps[row]) / DAY
            kept &= (self.min_delay <= days) & (days <= self.max_delay)
        return kept


EVERY_PAIR = PairFilter()


class TileReader:
    """One step of the walk over a scan's tiles. It reads nothing until it is asked, and keeps no pair.

    `part` spans the rows and columns of `tile` that the walk asked for.
    """

    def __init__(self, scan: Scan, tile: Tile, part: Tile, only: PairFilter) -> None:
        self.tile, self.part, self._scan, self._only = tile, part, scan, only

    @cached_property
    def maxima(self) -> dict[str, float]:
        """The largest value of each sortable term in the whole tile. It is empty while pairs are pending."""
        return read_maxima(self._scan.store, self.tile) or {}

    def read(self, name: str) -> Array:
        """Return one stored variable as an array [row, column] over `part`."""
        return self._scan.store.read(name, self.part.rows, self.part.columns)

    def pairs(self, *, with_screened: bool = False) -> Iterator[Array]:
        """Yield the pairs that pass the walk's filter, in one or more arrays of ROW."""
        stored = read_tile(self._scan.store, self.part)
        rows, columns = np.r_[self.part.rows], np.r_[self.part.columns]
        height = max(SLAB_PAIRS // columns.size, 1)
        for start in range(0, rows.size, height):
            slab = slice(start, start + height)
            status = stored["status"][slab]
            kept = status != Status.PENDING if with_screened else is_candidate(status)
            cells = np.flatnonzero(kept & self._only.keeps(rows[slab, None], columns, self._scan.gps))
            pairs = np.empty(cells.size, ROW)
            down, across = np.divmod(cells, columns.size)
            pairs["row"], pairs["column"] = rows[slab][down], columns[across]
            for name in STORED_PAIR_NAMES:
                pairs[name] = stored[name][slab].take(cells)
            yield pairs


class Scan:
    """A store with all that is needed to interpret it. Each part is read or built when it is first used.

    Events are known by their indices in the store.
    """

    def __init__(self, store: ScanStore) -> None:
        self.store, self.location, self.n_events = store, store.location, store.n_events
        self.n_pairs = count_pairs(store.n_events)
        self._records: dict[int, Array] = {}
        self._pairs: dict[tuple[int, int], Array] = {}
        self._arrivals: dict[int, Arrivals] = {}
        self._betas: dict[tuple[int, ...], Estimate] = {}
        if store.format.has_doubtful_pairs:
            logger.warning("%s %s", store.location, DOUBTFUL_NOTICE)

    @property
    def catalog_size(self) -> int:
        """The number of events that the store's were chosen from, which by default is their own number."""
        return max(self.store.attributes.get("catalog_size") or 0, self.n_events)

    @property
    def incomplete(self) -> str | None:
        """The notice that the store seems to hold only part of a catalog of unknown size, or else None."""
        return self.store.attributes.get("incomplete")

    @cached_property
    def networks(self) -> CatalogNetworks:
        """The networks from which each pair takes its selection terms and its lensed delays."""
        return stored_networks(self.store)

    @cached_property
    def models(self) -> CatalogModel:
        """The lensing model that the pairs were computed under, as each network sees it."""
        from lensscan.cache.catalog_model import CatalogModel  # A ranking does without these imports.

        return CatalogModel.of_store(self.store)

    @property
    def model(self) -> LensingModel:
        """The lensing model with the images that the most sensitive network detects."""
        return self.models.seen_by(self.networks.delay_networks[-1])

    @cached_property
    def pair_tables(self) -> PairTables:
        """The tables that the events were fitted with."""
        return self.models.for_fits.pair_tables(phase=stored_phase(self.store))

    @cached_property
    def comparison(self) -> Comparison:
        """That which gives this scan's values of any pair, from two records and the `pair_tables`."""
        return self.models.comparison(self.pair_tables)

    @cached_property
    def windows(self) -> Sequence[Window]:
        """The catalog's observing windows."""
        return stored_windows(self.store)

    @cached_property
    def grids(self) -> dict[str, SelectionGrid]:
        """The selection grid of each network, in the order of the observing runs."""
        return observing_grids(self.store)

    @cached_property
    def background(self) -> Background | None:
        """The store's background, or None if it has none that belongs to its present events."""
        return read_background(self.store)

    @cached_property
    def joint(self) -> dict[tuple[int, int], JointValue]:
        """The results of `joint` under the scan's model, by the indices of the two events in rising order."""
        return read_joint_values(self.store)

    def network_at(self, gps: float) -> Network:
        """Return the network that was observing at the time of one of the events."""
        return self.grids[self.windows[int(window_of(gps, self.windows))].network].network

    @property
    def scalars(self) -> dict[str, float]:
        """The values of the whole catalog, such as `log10_alpha` and `log10_prior_odds`."""
        return self.store.scalars

    @property
    def model_settings(self) -> dict[str, Any]:
        """The model's settings for display, without a user's table of image pairs, which can be huge."""
        model = self.store.attributes["model"]
        magnification = {key: value for key, value in model["magnification"].items() if value is not None}
        if "pairs" in magnification:
            magnification["pairs"] = "a table, kept in the store"
        return {**model, "magnification": magnification}

    def arrivals(self, images: int) -> Arrivals:
        """Return how this many images of one source arrive within the observing windows."""
        if images not in self._arrivals:
            self._arrivals[images] = Arrivals(self.model, self.windows, images)
        return self._arrivals[images]

    def detected_fraction(self, indices: Sequence[int]) -> Estimate:
        """Return alpha for one event, or beta(N) for two to four images, in these events' own networks."""
        networks, gps = self.networks, np.sort(self.gps[list(indices)])
        seen_by = tuple(networks.at(gps).tolist())
        if gps.size <= 2:
            return Estimate(*(networks.alpha if gps.size == 1 else networks.beta)[seen_by].tolist())
        if len(networks.names) == 1:
            return self.mean_detected_fraction(gps.size)
        if seen_by not in self._betas:
            grids = [self.grids[networks.names[index]] for index in seen_by]
            self._betas[seen_by] = images_beta(self.models.of_events(gps), grids)
        return self._betas[seen_by]

    def mean_detected_fraction(self, images: int) -> Estimate:
        """Return alpha for one event, or beta(N) for two to four images, averaged over the windows."""
        if images <= 2:
            name = "log10_alpha" if images == 1 else "log10_beta"
            return Estimate(self.scalars[name], self.scalars[f"{name}_error"])
        if (images,) not in self._betas:
            self._betas[images,] = self.arrivals(images).beta(self.grids)
        return self._betas[images,]

    @cached_property
    def seen_by(self) -> Array:
        """The index among `networks` of the one that saw each event."""
        return self.networks.at(self.gps)

    @cached_property
    def names(self) -> Array:
        """The name of each event."""
        return self.store.read("name")

    @cached_property
    def gps(self) -> Array:
        """The GPS time of each event, in seconds."""
        return self.store.read("gps")

    @cached_property
    def p_astro(self) -> Array:
        """The probability that each event is astrophysical, or NaN where none was given."""
        return self.store.read("p_astro")

    @cached_property
    def flags(self) -> list[tuple[str, ...]]:
        """The flags of each event."""
        return [split_flags(text) for text in self.store.read("flags").tolist()]

    @cached_property
    def truth(self) -> Truth | None:
        """The true sources of the events, if they were simulated and their folder is still there."""
        return read_truth(self.store.read("file"), self.gps)

    def advice(self) -> list[str]:
        """Return the `model_advice` for the scan's events."""
        start = f"For their pairs, run `lensscan scan {shlex.quote(self.location)} --model"
        model = self.model_settings["name"]
        return model_advice(model, self.names.tolist(), self.flags, lambda other: f"{start} {other}`")

    def event_table(self) -> pd.DataFrame:
        """Return a table with one row for each event: its stored values and its single-image Bayes factor."""
        columns = {name: self.store.read(name) for name in EVENT_COLUMNS if name in STORED_EVENT_NAMES}
        selection = self.networks.single_image_selection(self.gps)
        columns["log10_single_image_bayes_factor"] = columns["log10_single_image_coherence"] + selection
        import pandas as pd

        return pd.DataFrame({name: columns[name] for name in EVENT_COLUMNS})

    def find_events(self, names: Sequence[str]) -> list[int]:
        """Return the indices of the events that a user named, earliest first."""
        return find_events(self.store, names)

    def mask(self, indices: Iterable[int]) -> Array:
        """Return a truth value for each event, which is true at these indices."""
        return np.isin(np.arange(self.n_events), list(indices))

    def records(self, indices: Sequence[int]) -> Array:
        """Return the summaries [event, record] of these events. Each is read only once."""
        if new := sorted(set(indices) - set(self._records)):
            self._records |= dict(zip(new, self.store.read_records(np.array(new)), strict=True))
        return np.array([self._records[index] for index in indices])

    def walk(
        self, only: PairFilter = EVERY_PAIR, rows: slice = _EVERY_EVENT, columns: slice = _EVERY_EVENT
    ) -> Iterator[TileReader]:
        """Yield a reader for each tile, finished or not, that may hold a pair which passes the filter.

        `rows` and `columns` limit the walk to a rectangle of the pair matrix.
        """
        down, across = self._blocks(rows), self._blocks(columns)
        for column, whole_columns, some_columns in across:
            for row, whole_rows, some_rows in down:
                index = (row, column)
                if row <= column and (part := only.part_of(Tile(index, some_rows, some_columns))):
                    yield TileReader(self, Tile(index, whole_rows, whole_columns), part, only)

    def finished_tiles(
        self, only: PairFilter = EVERY_PAIR, *, quiet: bool = False
    ) -> tuple[list[TileReader], int]:
        """Return the finished tiles of a walk, and the number of pairs in its unfinished ones.

        Unless `quiet`, a warning tells the user of those pending pairs.
        """
        readers = list(self.walk(only))
        pending = sum(reader.tile.n_pairs for reader in readers if not reader.maxima)
        if pending and not quiet:
            logger.warning(
                "%s: %s of %s pairs (%.3g%%) are still pending, and are left out. "
                "Run the scan again to finish them.",
                self.location,
                f"{pending:,}" if only.both is only.either is None else f"at least {pending:,}",
                f"{self.n_pairs:,}",
                100 * pending / self.n_pairs,
            )
        return [reader for reader in readers if reader.maxima], pending

    def pair(self, indices: Sequence[int]) -> Array:
        """Return the pair of two events as an array of one ROW. If it was screened out, it is computed."""
        row, column = sorted(indices)
        if (row, column) not in self._pairs:
            (reader,) = self.walk(rows=slice(row, row + 1), columns=slice(column, column + 1))
            if not reader.maxima:
                first, second = self.names[[row, column]]
                raise PendingPairError(
                    f"{first} and {second} have not been compared yet. Let the scan finish."
                )
            self._pairs[row, column] = self.in_full(*reader.pairs(with_screened=True))
        return self._pairs[row, column]

    def in_full(self, pairs: Array) -> Array:
        """Compute those of an array of ROW that were screened out, in place, and return the array."""
        for at in np.flatnonzero(pairs["status"] == Status.BELOW_FLOOR):
            for name, value in self.computed([pairs["row"][at], pairs["column"][at]]).items():
                pairs[name][at] = value.item()
        return pairs

    def computed(self, indices: Sequence[int]) -> dict[str, Array]:
        """Compute the stored variables [1] of the pair of two events from their summaries, in full."""
        from lensscan.pipeline.pairs import as_stored  # A ranking does without the kernels.

        indices = list(map(int, indices))
        return as_stored(self.comparison.in_full(self.records(indices), self.pair_tables, self.gps[indices]))

    def statistics(self, pairs: Array) -> dict[str, Array]:
        """Return the stored values of an array of ROW, with the delays, Bayes factors and odds added."""
        stored = {name: pairs[name] for name in STORED_PAIR_NAMES}
        row, column = pairs["row"], pairs["column"]
        selection = self.networks.selection(self.seen_by[row], self.seen_by[column])
        return stored | pair_columns(stored, self.gps[row], self.gps[column], self.scalars, selection)

    def joint_columns(
        self, pairs: Array, results: Mapping[tuple[int, int], JointValue] | None = None
    ) -> dict[str, Array]:
        """Return the joint analyses' columns for an array of ROW. They are empty for a pair without one.

        B and the odds follow from the joint C as they do from the scan's. `results` replace the stored ones.
        """
        results = self.joint if results is None else results
        values, data = np.full((2, len(pairs)), np.nan, np.float32), np.full(len(pairs), "", object)
        numbers = pairs["row"].astype(np.int64) * self.n_events + pairs["column"]
        for at in np.flatnonzero(np.isin(numbers, [row * self.n_events + column for row, column in results])):
            found = results[int(pairs["row"][at]), int(pairs["column"][at])]
            values[:, at], data[at] = found[:2], found.data
        replaced = pairs.copy()
        replaced["log10_coherence"], replaced["log10_coherence_error"] = values
        derived = self.statistics(replaced)
        return {
            "log10_joint_coherence": values[0],
            "log10_joint_coherence_error": values[1],
            "log10_joint_bayes_factor": derived["log10_bayes_factor"],
            "log10_joint_odds": derived["log10_odds"],
            "joint_data": data,
        }

    def _blocks(self, span: slice) -> list[tuple[int, slice, slice]]:
        """Return the number, the events and the wanted events of each row of tiles that `span` reaches."""
        start, stop, _ = span.indices(self.n_events)
        return [
            (number, block, slice(max(start, block.start), min(stop, block.stop)))
            for number, block in enumerate(event_blocks(self.n_events, self.store.tile_size))
            if max(start, block.start) < min(stop, block.stop)
        ]
