"""The Bayes factors and odds of a scan's pairs under other models, from the store alone.

The events' fits hold for any model. So only their evidences, the listed pairs and the catalog's selection
terms are computed again, as a scan of the store under that model would compute them.

An event's fit is the set of Gaussian mixtures that summarises its posterior samples. A store is a scan's
saved output.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lensscan.cache.catalog_model import CatalogModel
from lensscan.errors import InputError
from lensscan.model.numerics import Array
from lensscan.model.population.definition import Model
from lensscan.results.scan import Scan
from lensscan.statistics.evidence import reweigh_summary
from lensscan.statistics.odds import pair_columns
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.pairs import Comparison
from lensscan.statistics.status import Status
from lensscan.store.reading import stored_phase
from lensscan.store.variables import STORED_PAIR_NAMES

# `rank` has columns that end in these words, so a model of such a name would overwrite one.
_TAKEN = ("marginal", "lower", "upper", "error")


class OtherModel:
    """A scan as it would be under another model, with the same events, windows and networks."""

    def __init__(self, scan: Scan, model: Model) -> None:
        self._scan, self._is_own = scan, model == scan.model.model
        self.models = scan.models if self._is_own else CatalogModel.of_store(scan.store, model)
        self.model = model
        self.suffix = model.name.replace("-", "_")  # of its columns
        self._records: dict[int, Array] = {}

    @cached_property
    def _tables(self) -> PairTables:
        return self.models.for_fits.pair_tables(phase=stored_phase(self._scan.store))

    @cached_property
    def _comparison(self) -> Comparison:
        return self.models.comparison(self._tables)

    @cached_property
    def _scalars(self) -> dict[str, float]:
        return self.models.scalars(self._scan.catalog_size)

    def columns(self, pairs: Array) -> dict[str, Array]:
        """Return the model's columns of `rank` for an array of `scan.ROW`."""
        scan = self._scan
        if self._is_own:
            values = scan.statistics(pairs)
        else:
            new = sorted({*pairs["row"].tolist(), *pairs["column"].tolist()} - self._records.keys())
            for index, record in zip(new, scan.records(new), strict=True):
                self._records[index] = reweigh_summary(record, self._tables).record
            stored = compare_listed(pairs, self._records, scan.gps, self._tables, self._comparison)
            gps, networks = (scan.gps[pairs["row"]], scan.gps[pairs["column"]]), self.models.networks
            values = pair_columns(stored, *gps, self._scalars, networks.selection(*map(networks.at, gps)))
        names = "log10_bayes_factor", "log10_odds"
        return {f"{name}_{self.suffix}": values[name].astype(np.float32) for name in names}


def other_models(scan: Scan, models: Sequence[Model]) -> list[OtherModel]:
    """Return the scan under each of these models. Their names must differ, since they name the columns."""
    by_suffix: dict[str, OtherModel] = {}
    for other in (OtherModel(scan, model) for model in models):
        model = other.model
        if other.suffix in _TAKEN or by_suffix.setdefault(other.suffix, other).model != model:
            raise InputError(
                f"The column log10_bayes_factor_{other.suffix} would have two meanings. "
                f"Give the model {model.name} another `name`."
            )
    return list(by_suffix.values())


def compare_listed(
    pairs: Array, records: dict[int, Array], gps: Array, tables: PairTables, comparison: Comparison
) -> dict[str, Array]:
    """Return the stored variables of an array of `scan.ROW`, from its events' `records` by index.

    A pair is computed in full if these tables screen it out and the scan's own did not.
    """
    found = pairs.copy()
    for row in np.unique(pairs["row"]).tolist():
        at = np.flatnonzero(pairs["row"] == row)
        columns = pairs["column"][at]
        partners = np.array([records[column] for column in columns.tolist()])
        values = comparison.compare(
            records[row][None], partners, tables, row_gps=gps[[row]], column_gps=gps[columns]
        )
        for name, array in values.items():
            found[name][at] = array[0]
    for index in np.flatnonzero(
        (found["status"] == Status.BELOW_FLOOR) & (pairs["status"] != Status.BELOW_FLOOR)
    ):
        both = list(pairs[["row", "column"]][index].item())
        for name, array in comparison.in_full(
            np.array([records[i] for i in both]), tables, gps[both]
        ).items():
            found[name][index] = array.item()
    return {name: found[name] for name in STORED_PAIR_NAMES}
