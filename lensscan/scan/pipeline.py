"""A scan from end to end: files, event summaries, the store, and then its tiles of pairs."""

import logging
import tempfile

from distributed import Client

from lensscan.catalog.entry import Catalog
from lensscan.errors import InputError
from lensscan.model.delays import DelayDistribution
from lensscan.model.population import Population
from lensscan.scan.catalog_tables import catalog_tables
from lensscan.scan.destination import check_same_inputs, earlier_scan
from lensscan.scan.event_task import Refused
from lensscan.scan.fitting import FittedCatalog, fit_catalog, identify_catalog, report_bad_files
from lensscan.scan.layout import create_store
from lensscan.scan.pair_task import TileJob, compare_pairs
from lensscan.scan.progress import Display
from lensscan.scan.scheduling import Shared, run_tasks, share
from lensscan.scan.settings import DEFAULT_TILE_SIZE, ScanSettings
from lensscan.scan.store import ScanStore
from lensscan.scan.tiles import count_pairs, upper_tiles
from lensscan.statistics.tables import PairTables, build_pair_tables

logger = logging.getLogger(__name__)


def run_scan(
    client: Client, catalog: Catalog, location: str, settings: ScanSettings, display: Display
) -> ScanStore:
    """Fill the store at `location`. If it holds this same scan, only what it lacks is computed."""
    store = earlier_scan(location, settings)
    if store is not None:
        check_same_inputs(store, catalog.entries, identify_catalog(client, catalog.entries))
        skipped = [Refused(**event) for event in store.attributes["skipped"]]
        report_bad_files(skipped, skip_bad=settings.skip_bad)
        display.say("The store already holds this scan's events. Only missing pairs are computed.")
    population = Population(settings.model)
    with share(client, build_pair_tables(population)) as tables:
        if store is None:
            with tempfile.TemporaryFile(prefix="lensscan-") as spool:
                fitted = fit_catalog(client, catalog.entries, tables, spool, display)
                report_bad_files(fitted.refused, skip_bad=settings.skip_bad)
                store = _store_events(client, population, catalog, fitted, location, settings)
        _compare_all_pairs(client, store, tables, display)
    return store


def _store_events(
    client: Client,
    population: Population,
    catalog: Catalog,
    fitted: FittedCatalog,
    location: str,
    settings: ScanSettings,
) -> ScanStore:
    if not fitted:
        raise InputError("No event is left to scan. Mend the files that were skipped, or give others.")
    columns = fitted.columns()
    tables = catalog_tables(client, population, columns["gps"], settings.network)
    notices = [*fitted.notices(), *tables.notices]
    if len(fitted) == 1:
        notices.append("One event makes no pair: only its single-image statistics are computed.")
    for notice in notices:
        logger.warning("%s", notice)
    attributes = settings.attributes() | {
        "windows": [window._asdict() for window in tables.windows],
        "delay_network": tables.delay_network,
        "notices": [*catalog.notices, *notices],
        "skipped": [event._asdict() for event in fitted.refused],
    }
    return create_store(
        location,
        tile_size=int(settings.tile_size or DEFAULT_TILE_SIZE),
        attributes=attributes,
        values=columns | tables.scalars,
        read_summaries=fitted.read_summaries,
        tables=tables.groups,
    )


def _compare_all_pairs(
    client: Client, store: ScanStore, tables: Shared[PairTables], display: Display
) -> None:
    job = TileJob(store, DelayDistribution.from_arrays(store.read_group("delays")))
    tiles = upper_tiles(store.n_events, store.tile_size)
    with share(client, job) as shared, display.bar("Comparing pairs", count_pairs(store.n_events)) as advance:
        for tile, _ in run_tasks(client, compare_pairs, tiles, tables, shared):
            advance(tile.n_pairs)
