"""Scans within one process, for the benchmarks of the statistics."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from lensscan.catalog.event import read_event
from lensscan.catalog.sources import list_events
from lensscan.model.definition import load_model
from lensscan.model.population import Population
from lensscan.model.posterior import Posterior
from lensscan.statistics.pairs import PairValues, compare_tile
from lensscan.statistics.summary import summarise_event
from lensscan.statistics.tables import PairTables, build_pair_tables


@cache
def tables_of(model: str) -> PairTables:
    return build_pair_tables(Population(load_model(model)))


def read_all(catalog: Path) -> list:
    return [read_event(entry) for entry in list_events([catalog]).entries]


def scan_posteriors(posteriors: Sequence[Posterior], model: str) -> tuple[np.ndarray, PairValues]:
    tables, gps = tables_of(model), np.arange(len(posteriors))
    records = np.array([summarise_event(posterior, tables).record for posterior in posteriors])
    return records, compare_tile(records, records, tables, row_gps=gps, column_gps=gps, upper_triangle=True)
