"""The lensing model: a population of sources, its lenses, and what a network of detectors sees of them.

Its tables take seconds to compute. Each is computed when it is first needed, and is then kept on disk.

An event's fit is the set of Gaussian mixtures that summarises its posterior samples. alpha and beta are the
fractions of the unlensed and of the lensed sources that are detected. A store is a scan's saved output.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar, get_type_hints

import numpy as np
import scipy

from lensscan.cache.arrays import (
    cache_path,
    grid_key,
    population_key,
    read_cached,
    read_shipped_or_cached,
    write_cached,
)
from lensscan.cache.selection import SelectionValues, selection_grids, selection_values
from lensscan.files import code_digest, module_sources
from lensscan.model.detectors.networks import Network
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.lensing.magnifications import MultipletClasses, PairClasses
from lensscan.model.numerics import Array
from lensscan.model.population.definition import Model
from lensscan.model.population.sources import Population
from lensscan.model.selection.detected_images import DetectedImages
from lensscan.model.selection.grid import SelectionGrid
from lensscan.statistics.pair_tables import PairTables, build_pair_tables

logger = logging.getLogger(__name__)

Table = TypeVar("Table")
Arrays = dict[str, Array]

# The digest of the code behind the pair tables is taken on import, as MODEL_CODE is.
_PAIR_CODE = code_digest(module_sources(build_pair_tables.__module__))
_KEPT = 24  # a choice: the most files of pair tables that the cache keeps, at about 20 MB each


class LensingModel(Population):
    """A population that computes the tables of its lensed images when they are first needed.

    `grid` belongs to the network whose detected images the delays, magnifications and types describe.
    `delays` replaces the computed ones, as those of a store must. Send `finished()` to workers.
    """

    def __init__(self, model: Model, grid: SelectionGrid, delays: DelayDistribution | None = None) -> None:
        super().__init__(model, delays)
        self.grid = grid
        self._sources = Population(model)
        self._images = DetectedImages(self._sources, grid)

    @classmethod
    def for_network(cls, model: Model, network: str | Network) -> Self:
        """Return the model for a network, or for the name of a built-in one."""
        (grid,) = selection_grids([network]).values()
        return cls(model, grid)

    @cached_property
    def delays(self) -> DelayDistribution:
        """The distribution of the delay between two detected images."""
        return self._delays or self._cached(
            "delays", lambda: self._images.delays().to_arrays(), DelayDistribution.from_arrays
        )

    @cached_property
    def pair_classes(self) -> PairClasses:
        """The magnifications of two detected images, given their delay."""
        return self._cached(
            "classes", lambda: self._images.pair_classes().to_arrays(), PairClasses.from_arrays
        )

    @cached_property
    def pair_types(self) -> Array:
        """The probabilities [delay, earlier type, later type] of a detected pair's image types."""
        if not self.model.has_lens_types:
            return super().pair_types
        return self._cached("types", lambda: {"types": self._images.pair_types()}, lambda held: held["types"])

    @cached_property
    def multiplets(self) -> Mapping[int, MultipletClasses]:
        """The delays, magnifications and types of three and of four detected images, by their number."""
        return {images: self._multiplet_classes(images) for images in self.multiplet_sizes}

    def finished(self, sources: Model | None = None) -> Population:
        """Return a plain population with all that pairs need, so that a worker computes no table.

        `sources` is a model with the same lenses, which then takes the place of this one's.
        """
        classes = self.pair_classes if self.model.magnification.depends_on_delay else None
        return Population(
            sources or self.model, self.delays, pair_classes=classes, pair_types=self.pair_types
        )

    def selection(self, grids: Mapping[str, SelectionGrid]) -> SelectionValues:
        """Return the detected fractions alpha and beta for these networks and their pairs."""
        return selection_values(self, grids)

    def pair_tables(self, *, phase: bool = True) -> PairTables:
        """Return the finished tables that workers need to fit events and to compare pairs."""
        population = self.finished()
        definition = [population_key(population), _PAIR_CODE, np.__version__, scipy.__version__]
        path = cache_path("pair-tables", "model", definition)
        tables = read_cached(path, lambda arrays: _assemble(PairTables, "", arrays, population))
        if tables is None:
            tables = build_pair_tables(population)
            write_cached(path, dict(_flatten(tables, "")))  # quick to compute, so a failure gets no notice
            _remove_oldest(path.parent)
        return tables._replace(phase=phase)

    def _multiplet_classes(self, images: int) -> MultipletClasses:
        return self._cached(
            f"{images}-images",
            lambda: self._images.multiplets(images).to_arrays(),
            MultipletClasses.from_arrays,
        )

    def _cached(self, label: str, compute: Callable[[], Arrays], restore: Callable[[Arrays], Table]) -> Table:
        """Return a table of detected images. A missing or damaged file is computed again."""
        path = cache_path("delays", label, [population_key(self._sources), grid_key(self.grid)])
        if (table := read_shipped_or_cached(path, restore)) is not None:
            return table
        arrays = compute()
        if failure := write_cached(path, arrays):
            logger.warning(
                "The lensed delays cannot be kept (%s). Set LENSSCAN_CACHE to a writable folder.", failure
            )
        return restore(arrays)


def _flatten(value: Any, path: str) -> Iterator[tuple[str, Array]]:
    """Yield every array in nested named tuples under its dotted path, leaving out the population."""
    if hasattr(value, "_fields"):
        for name in value._fields:
            yield from _flatten(getattr(value, name), f"{path}{name}.")
    elif not isinstance(value, Population):
        yield path, np.asarray(value)


def _assemble(kind: Any, path: str, arrays: Mapping[str, Array], population: Population) -> Any:
    """Return the nested named tuple of type `kind` that `_flatten` wrote, with the population put back."""
    if kind is Population:
        return population
    if hasattr(kind, "_fields"):
        fields = get_type_hints(kind).items()
        return kind(*(_assemble(field, f"{path}{name}.", arrays, population) for name, field in fields))
    return arrays[path].item() if kind in (int, float, bool, str) else arrays[path]


def _remove_oldest(folder: Path) -> None:
    """Remove all but the newest _KEPT tables from the folder."""
    with suppress(OSError):
        for path in sorted(folder.glob("*.npz"), key=lambda path: path.stat().st_mtime)[:-_KEPT]:
            path.unlink()
