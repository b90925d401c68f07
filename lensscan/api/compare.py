"""Compare two events without a store or a cluster (`lensscan.compare`)."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lensscan.cache.catalog_model import FIT_NETWORK, CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids
from lensscan.catalog.manifest.duplicates import find_duplicates
from lensscan.catalog.manifest.entry import Catalog
from lensscan.catalog.manifest.sources import MANIFEST_NAME, list_events
from lensscan.catalog.manifest.spellings import assign_names
from lensscan.catalog.manifest.table import distinct_networks, is_manifest, ordered_windows, read_manifest
from lensscan.catalog.runs import observing_windows
from lensscan.catalog.samples.event import Event, read_event
from lensscan.catalog.segments import on_time_sources
from lensscan.errors import InputError, whole_number
from lensscan.model.detectors.networks import Network
from lensscan.model.detectors.times import Window
from lensscan.model.numerics import Array
from lensscan.model_files.loading import ModelLike, load_model
from lensscan.model_files.networks import NetworkLike, load_network
from lensscan.pipeline.pairs import as_stored
from lensscan.results.ranking import LAST_COLUMNS, own_columns
from lensscan.results.scan import model_advice
from lensscan.statistics.odds import pair_columns
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.summary import summarise_event

logger = logging.getLogger(__name__)


def compare(
    a: Any,
    b: Any,
    *,
    model: ModelLike = "default",
    network: NetworkLike | None = None,
    phase: bool = True,
    catalog_size: int | None = None,
) -> pd.Series:
    """Compute the coherence ratio, the Bayes factor and the odds of two events, as a scan would.

    It starts no cluster and writes no store. A pair that a scan would screen out is computed in full.

    Parameters
    ----------
    a, b
        Each event's samples, in either order: a file, a DataFrame or a bilby result. A DataFrame's `attrs`
        may state what a manifest's row would, such as `gps`. A file takes its row from a ``catalog.csv`` that
        lists it, in its own folder or the one above.
    model
        The sources and lenses, as for `scan`.
    network
        The detectors, by name or as a TOML file. By default each event has those of its observing run.
    phase
        Whether the phase and the polarisation are common to the pair, if both events have them.
    catalog_size
        The number of events from which these two were chosen. It changes only the odds, which fall as one
        over that number less one. Without it the two count as the whole catalog, with a warning.

    Returns
    -------
    pandas.Series
        The pair's columns of `rank`, without those that need a whole catalog. `event_1` is the earlier event.
        Selection and the live time are those of the runs that hold the two events, or of their manifest's
        windows. `attrs` has the `model`, those `windows`, the `catalog_size` and each event's `flags`.

    Raises
    ------
    InputError
        If an event cannot be read, both are the same event, or an option has a value that is not allowed.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339. The Bayes factor is its Eq. (17), and the odds its Eq. (8).

    Examples
    --------
    >>> best = lensscan.rank("scan.zarr", top=1).iloc[0]
    >>> files = [f"samples/samples/{name}.feather" for name in best[["event_1", "event_2"]]]
    >>> pair = lensscan.compare(*files, catalog_size=8)
    >>> bool(abs(pair["log10_odds"] - best["log10_odds"]) < 0.01)
    True
    """
    definition, given = load_model(model), None if network is None else load_network(network)
    size = 2 if catalog_size is None else whole_number("catalog_size", catalog_size, 2)
    catalogs = [_listed(source, position) for position, source in enumerate((a, b), 1)]
    events = sorted((read_event(each.entries[0]) for each in catalogs), key=lambda event: event.info.gps)
    infos = [event.info for event in events]
    copies, notices = find_duplicates(infos)
    if copies or infos[0].checksum == infos[1].checksum:
        raise InputError(f"{infos[0].file} and {infos[1].file} are the same event. Give two different ones.")
    names, gps = assign_names(infos), np.array([info.gps for info in infos])
    windows, networks = _observing(catalogs, gps, given)
    lensing = LensingModel.for_network(definition, given or FIT_NETWORK)
    tables = lensing.pair_tables(phase=phase)
    records, flags = zip(*(_fitted(event, tables) for event in events), strict=True)

    grids, are_stated = selection_grids(networks), all(each.windows for each in catalogs)
    listed = on_time_sources(windows, grids, definition, are_stated=are_stated)
    catalog = CatalogModel(lensing, windows, grids, listed=listed)
    values = as_stored(catalog.comparison(tables).in_full(np.array(records), tables, gps))
    selection = catalog.networks.selection(*catalog.networks.at(gps)[:, None])
    values |= pair_columns(values, gps[0], gps[1:], catalog.scalars(size), selection)
    p_astro = np.array([info.p_astro for info in infos], float)
    columns = own_columns(values, np.array(names, object), p_astro, np.array([0]), np.array([1]))
    columns |= {name: values[name] for name in LAST_COLUMNS}

    notices += model_advice(definition.name, names, flags, "Compare them with model={!r}".format)
    if catalog_size is None and definition.prior_odds is None:
        notices.append(
            "The odds take these two events as the whole catalog. If they were chosen from more, give that "
            "number as catalog_size. C and the Bayes factor do not depend on it."
        )
    for notice in notices:
        logger.warning("%s", notice)
    pair = pd.Series({name: column.tolist()[0] for name, column in columns.items()}, name="compare")
    pair.attrs = {
        "model": definition.name,
        "windows": [window._asdict() for window in windows],
        "catalog_size": size,
        "flags": dict(zip(names, flags, strict=True)),
    }
    return pair


def _listed(source: Any, position: int) -> Catalog:
    """Return the catalog of one event. A file takes its row and its windows from a manifest nearby."""
    catalog = list_events([source])
    if len(catalog.entries) != 1:
        raise InputError(
            f"Argument {position} holds {len(catalog.entries)} events. Give one each, or use `scan` for more."
        )
    (entry,) = catalog.entries
    if entry.samples is not None and entry.name is None:  # Its caption counts it within the list above.
        return replace(catalog, entries=[entry._replace(file=entry.file.replace(" 1>", f" {position}>"))])
    if isinstance(source, str | os.PathLike) and entry == type(entry)(entry.file):
        for path in (folder / MANIFEST_NAME for folder in Path(entry.file).parents[:2]):
            if path.is_file() and is_manifest(path):
                whole = read_manifest(path)
                rows = [row for row in whole.entries if os.path.normpath(row.file) == entry.file]
                if len(rows) == 1:
                    logger.info("%s: its row in %s is used.", entry.file, path)
                    return replace(whole, entries=rows)
    return catalog


def _observing(
    catalogs: list[Catalog], gps: Array, network: Network | None
) -> tuple[tuple[Window, ...], list[str | Network]]:
    """Return the windows that both events' manifests state, or else their runs, and the windows' networks."""
    if all(catalog.windows for catalog in catalogs):
        windows = ordered_windows(window[1:] for catalog in catalogs for window in catalog.windows)
    else:
        windows, notices = observing_windows(gps, network=network.name if network else None)
        for notice in notices:
            logger.warning("%s", notice)
    if network is not None:
        return tuple(window._replace(network=network.name) for window in windows), [network]
    own = {each.name: each for each in distinct_networks(x for one in catalogs for x in one.networks)}
    return windows, [own.get(window.network, window.network) for window in windows]


def _fitted(event: Event, tables: PairTables) -> tuple[Array, list[str]]:
    """Return an event's record and its flags, and log what was assumed about it."""
    try:
        summary = summarise_event(event.posterior, tables)
    except InputError as error:
        raise InputError(f"{event.info.file}: {error}") from error
    for notice in (*event.info.notices, *summary.notices):
        logger.warning("%s: %s", Path(event.info.file).name, notice)
    return summary.record, list(dict.fromkeys((*event.info.flags, *summary.flags)))
