"""Run one scan from end to end: recognise the files, fit the events, write them, and compute the pairs.

Starting, resuming, mending, growing and updating a store all take these same steps, since each step finds
what the store lacks and computes only that. `TableOfEvents` decides which events the store must hold.
"""

import logging
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from lensscan.cache.catalog_model import CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cluster.scheduling import Broadcast, Workers, broadcast_tables, run_tasks
from lensscan.errors import InputError
from lensscan.model.numerics import Array
from lensscan.pipeline.alerts import WITHDRAWN
from lensscan.pipeline.dropped import describe_losses, dropped_location
from lensscan.pipeline.events import NEW, EventRow, FittedEvent, Input, LeftOut, file_signature
from lensscan.pipeline.fits import Journal, fit_inputs, identify_inputs, import_rows
from lensscan.pipeline.kernels import load_kernels, use_pair_kernel
from lensscan.pipeline.listing import (
    CatalogTables,
    CatalogWindows,
    Listing,
    catalog_tables,
    catalog_windows,
    check_same_networks,
    has_stated_windows,
    has_whole_tables,
    reusable_groups,
    whole_groups,
)
from lensscan.pipeline.pairs import CarryJob, TileJob, carry_pairs, compare_pairs, is_finished
from lensscan.pipeline.settings import ScanSettings, differences
from lensscan.pipeline.table_of_events import ScanRequest, TableOfEvents
from lensscan.pipeline.tally import Tally
from lensscan.pipeline.writing import assumptions, describe_scan, has_layout, write_events
from lensscan.progress import Display
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.pairs import has_pair_kernel
from lensscan.store.background import OUTDATED_BACKGROUND, has_outdated_background
from lensscan.store.formats import UPGRADE_NOTICE, is_readable
from lensscan.store.joint import carry_analyses
from lensscan.store.lock import Lock
from lensscan.store.networks import has_own_delays
from lensscan.store.reading import ScanStore, find_root, stored_windows
from lensscan.store.storage import DROPPED, Files
from lensscan.store.tiles import count_pairs, upper_tiles
from lensscan.store.writing import start_store

logger = logging.getLogger(__name__)

Result = TypeVar("Result")


class Outcome(NamedTuple):
    """A finished store, and the indices of the events that the scan added to those it held before."""

    store: ScanStore
    new_events: list[int]
    retracted: Sequence[EventRow] = ()  # the alerts that the scan took out for that reason


class ScanRun:
    """One scan of a listing into a locked store.

    Making it finds out what the store lacks, and `complete` computes that. `own` is the scan that the store
    holds, if that is to be continued. The base is the store whose pairs still hold: `own`, or else a listed
    store that has the same settings.
    """

    def __init__(
        self,
        client: Workers,
        lock: Lock,
        settings: ScanSettings,
        display: Display,
        tally: Tally,
        listing: Listing,
        own: ScanStore | None,
    ) -> None:
        self.client, self.lock, self.settings, self.display = client, lock, settings, display
        self.tally, self.listing, self.own = tally, listing, own
        self.journal = Journal(lock.location, settings.digest())
        base = own or next((store for store in listing.stores if not differences(store, settings)), None)
        others = [store for store in listing.stores if base is None or store.location != base.location]
        self.stores = others if base is None else [base, *others]
        tables = {store.location: TableOfEvents.read(store) for store in self.stores}
        groups = {store.location: whole_groups(store) for store in self.stores}
        if settings.network is None:
            check_same_networks(self.stores, listing.catalog.networks)
        listed_tables = {store.location: tables[store.location] for store in listing.stores}
        for store in listing.stores if listing.runs else ():
            listed_tables[store.location] = tables[store.location].part(listing.chosen_events(store))
        if own is not None and listing.is_partial:
            listed_tables = {**listed_tables, own.location: tables[own.location]}
        self.base = (
            TableOfEvents() if base is None else (listed_tables if own is None else tables)[base.location]
        )
        self.base_groups = {} if base is None else groups[base.location]
        self.groups = reusable_groups(base, groups)
        # The pairs of an earlier release keep their values, and new pairs match them, until an update.
        self.one_network = own is not None and not settings.update and not has_own_delays(own)
        with display.if_slow("Comparing the files with those of the earlier scan."):
            self._recognise(list(listed_tables.values()))

    def complete(
        self, population: LensingModel, tabulated: PairTables, tables: Broadcast[PairTables]
    ) -> Outcome:
        """Fit and write the events that the store lacks, and then compute the pairs that it lacks.

        `tabulated` holds the tables of `population`, and `tables` is their name on the workers.
        """
        table = self._next_table(tables)
        with self.display.if_slow("Computing the selection functions, and writing the events."):
            store, model = self._store_events(population, table)
            comparison = model.comparison(tabulated)
        self.journal.clear()
        carry_analyses(store, self.listing.stores, drop_others=self.settings.overwrite)
        self._compare_pairs(TileJob(store, comparison, self.lock), tables)
        new = np.flatnonzero(table.origins == NEW).tolist()
        retracted = [event.row for event in self.base.events if table.given_way.get(event.key) in WITHDRAWN]
        return Outcome(
            store, new if len(new) < len(table.events) or self.listing.is_partial else [], retracted
        )

    def stored_model(self, population: LensingModel) -> CatalogModel:
        """Return the models of the base's pairs. A table that it has lost is computed again."""
        base = self.base.store
        assert base is not None
        if has_whole_tables(base, self.base_groups):
            return CatalogModel.of_store(base)
        observed, networks = (
            CatalogWindows(stored_windows(base), are_stated=True),
            self.listing.catalog.networks,
        )
        arguments = population, base.n_events, observed, networks, self.settings, self.groups
        return catalog_tables(*arguments, one_network=not has_own_delays(base)).model

    def _recognise(self, listed: list[TableOfEvents]) -> None:
        """Find the inputs that no store holds, and which of those a stopped scan has left in the journal."""
        catalog = self.listing.catalog
        entries = (entry.with_network(self.settings.network) for entry in catalog.entries)
        inputs = [Input(entry, file_signature(entry)) for entry in entries]
        journaled = {event.key: event for event in self.journal.events()}
        known = [event for table in (self.base, *listed) for event in table.events] + [*journaled.values()]
        if known:
            inputs = identify_inputs(self.client, inputs, {event.row.signature: event.key for event in known})
        update, skip_bad = self.settings.update, self.settings.skip_bad
        self.request = self.base.recognised(
            ScanRequest(inputs, listed, update, skip_bad, self.listing.replaceable, catalog.retractions)
        )
        self.missing = self.base.to_fit(self.request)
        self.resumed = {
            index: event
            for index, each in self.missing.items()
            if (event := journaled.get(each.key))
            and event.row.file == each.entry.file
            and event.row.has_context_of(each.entry, strict=True)
            # A scan without --update fits a renamed event anew. Only its stored fit has pairs.
            and not (each.earlier and each.earlier.row.samples_key == event.row.samples_key)
        }
        self.unfitted = {index: each for index, each in self.missing.items() if index not in self.resumed}
        if done := len(inputs) - len(self.unfitted):
            self.display.say(
                f"{done} of {len(inputs)} events are fitted already. Only what is missing is computed."
            )

    def _next_table(self, tables: Broadcast[PairTables]) -> TableOfEvents:
        """Fit and import the missing events, and return the table that the store must hold."""
        base, request = self.base, self.request
        imports = base.to_import(request, self.missing.values())
        # The inputs of a new scan have no keys yet.
        total = len(request.order().keys() - {""}) + sum(not each.key for each in request.inputs)
        self.tally.start_events(total, total - len(self.unfitted) - sum(len(rows) for _, rows in imports))

        fits = fit_inputs(self.client, self.unfitted, tables, self.journal, self.lock)
        results = sorted((self._collect("Fitting events", len(self.unfitted), fits) | self.resumed).items())
        fitted = {index: result for index, result in results if isinstance(result, FittedEvent)}
        skipped = {index: result for index, result in results if isinstance(result, LeftOut)}
        base.check_skipped(list(skipped.values()), skip_bad=self.settings.skip_bad)
        imports = base.to_import(request, fitted.values())  # a store makes up for a file that cannot be read
        imported = [event for store, rows in imports for event in self._import(store, rows, tables)]
        return base.merged(request, fitted, skipped, imported)

    def _import(
        self, store: ScanStore, rows: dict[int, EventRow], tables: Broadcast[PairTables]
    ) -> Iterable[FittedEvent]:
        changed = differences(store, self.settings)
        if "statistics version" in changed:
            raise InputError(f"{store.location}: has another statistics version. Scan its sample files.")
        if changed and len(self.stores) > 1:
            logger.warning(
                "%s has another %s. Its events get the settings of the store that they join: the model %s, "
                "and %s.",
                store.location,
                " and ".join(changed),
                self.settings.model.name,
                f"the network {self.settings.network_name or 'of each observing run'}",
            )
        reweigh = not {"model", "network"}.isdisjoint(changed)
        tasks = import_rows(self.client, store, rows, tables if reweigh else None, self.lock)
        return self._collect("Reusing events", len(rows), tasks).values()

    def _collect(self, title: str, count: int, tasks: Iterable[dict[int, Result]]) -> dict[int, Result]:
        """Return the results of all tasks on `count` events, and show their progress."""
        results: dict[int, Result] = {}
        if count:
            with self.display.bar(title, count) as advance:
                for some in tasks:
                    results |= some
                    skipped = sum(isinstance(result, LeftOut) for result in some.values())
                    self.tally.add_events(len(some) - skipped, skipped)
                    advance(len(some))
        return results

    def _store_events(self, population: LensingModel, table: TableOfEvents) -> tuple[ScanStore, CatalogModel]:
        """Write the table with all that depends on the whole catalog, unless the store is up to date."""
        base, own, settings, location = self.base, self.own, self.settings, self.lock.location
        observed = catalog_windows([event.row.gps for event in table.events], self.listing, settings, own)
        if own is not None and self._is_up_to_date(own, table, observed):
            return own, CatalogModel.of_store(own)
        self._check_catalog_size(len(table.events))
        self.tally.stage = "Writing events"
        tables = self._catalog_tables(population, len(table.events), observed)
        gone = [] if own is None else table.lost_from(base)
        arrived = [event.row for event in table.events if event.origin == NEW]
        losses = describe_losses([event.row for event in gone], arrived, table.given_way)
        attributes = describe_scan(settings, self.stores, table, tables, self.listing.catalog.notices, losses)
        self.lock.check()
        if own is None and not is_readable(find_root(location)):  # an unknown format is being overwritten
            start_store(location)
        # An outdated alert could not be taken back, and must not displace the events that can.
        unwanted = base.damaged.union(table.given_way)
        if recoverable := [event for event in gone if event.key not in unwanted]:
            self._keep_dropped(population, recoverable, table)
        store = write_events(
            location,
            base,
            table,
            self.journal,
            tables,
            base_groups=self.base_groups.keys(),
            tile_size=settings.tile_size_for(len(table.events), base.store.tile_size if base.store else None),
            attributes=attributes,
            carry_pairs=partial(self._carry_pairs, table.origins)
            if self._pairs_hold(table, tables)
            else None,
        )
        if own is None:
            Files(location).remove_tree(DROPPED)
        else:
            _report_changes(own, store, losses, is_recoverable=bool(recoverable))
        return store, tables.model

    def _check_catalog_size(self, count: int) -> None:
        """Refuse a stated size that is less than the `count` of events. A store may outgrow its own."""
        size = self.settings.catalog_size
        if (
            size
            and size < count
            and all(store.attributes.get("catalog_size") != size for store in self.stores)
        ):
            raise InputError(
                f"The catalog size is {size:,}, but {count:,} events are scanned. Give the number of events "
                "that they were chosen from, or leave --catalog-size out."
            )

    def _pairs_hold(self, table: TableOfEvents, tables: CatalogTables) -> bool:
        """Return whether the base's pairs are what a scan of this table under these tables would compute."""
        if (old := self.base.store) is None or old.format.has_doubtful_pairs:
            return False
        gps = np.array([event.row.gps for event in table.events if event.origin != NEW])
        return tables.model.networks.has_same_delays(self.stored_model(tables.model.for_fits).networks, gps)

    def _catalog_tables(
        self, population: LensingModel, count: int, observed: CatalogWindows
    ) -> CatalogTables:
        networks = self.listing.catalog.networks
        return catalog_tables(
            population, count, observed, networks, self.settings, self.groups, one_network=self.one_network
        )

    def _keep_dropped(
        self, population: LensingModel, gone: Sequence[FittedEvent], table: TableOfEvents
    ) -> None:
        """Write the events that are about to leave the store into a store of their own, without pairs."""
        assert self.own is not None
        own, location = self.own, dropped_location(self.lock.location)
        # Events that are being taken back must stay there until they are in the store.
        listed = [each for each in self.request.tables if each.store and each.store.location == location]
        returning = [
            event for event in table.events if event.page and any(event.key in it.by_key for it in listed)
        ]
        dropped = TableOfEvents([*gone, *returning])
        observed = CatalogWindows(stored_windows(own), has_stated_windows(own))
        tables = self._catalog_tables(population, len(dropped.events), observed)
        write_events(
            location,
            self.base,
            dropped,
            self.journal,
            tables,
            base_groups=(),
            tile_size=own.tile_size,
            attributes=assumptions(self.settings, tables)
            | {"dropped_from": own.location, "history": [], "notices": []},
            carry_pairs=None,
        )

    def _is_up_to_date(self, own: ScanStore, table: TableOfEvents, observed: CatalogWindows) -> bool:
        """Return whether the events can stay as they are. A finished store is not upgraded without need."""
        if self.settings.tile_size not in (None, own.tile_size) or own.format.has_doubtful_pairs:
            return False
        if self.settings.catalog_size != own.attributes.get("catalog_size"):
            return False
        if not (self.one_network or has_own_delays(own)):
            return False
        if self.settings.update and "on_times" not in own.attributes:
            return False
        is_stated = own.attributes.get("windows_stated", observed.are_stated)
        if (observed.windows, observed.are_stated) != (stored_windows(own), is_stated):
            return False
        if not (table.is_same_as(self.base) and has_whole_tables(own, self.base_groups)):
            return False
        if self.settings.update and table.columns()["file"] != self.base.columns()["file"]:
            return False
        if has_layout(own, own.tile_size):
            return True
        tiles = upper_tiles(own.n_events, own.tile_size)
        return all(done for _, done in run_tasks(self.client, is_finished, tiles, own))

    def _carry_pairs(self, origins: Array, store: ScanStore) -> None:
        """Copy the base's pairs into the tiles of `store`, whose events have these `origins`."""
        assert self.base.store is not None
        with (
            broadcast_tables(self.client, CarryJob(self.base.store, store, origins, self.lock)) as job,
            self.display.bar("Keeping pairs", count_pairs(store.n_events)) as advance,
        ):
            tiles = upper_tiles(store.n_events, store.tile_size)
            for tile, _ in run_tasks(self.client, carry_pairs, tiles, job):
                advance(tile.n_pairs)
        self.lock.check()

    def _compare_pairs(self, work: TileJob, tables: Broadcast[PairTables]) -> None:
        store = work.store
        tiles = upper_tiles(store.n_events, store.tile_size)
        self.tally.start_pairs(store)
        if not has_pair_kernel():
            load_kernels(self.client, use_pair_kernel, tables, self.display)
        with (
            broadcast_tables(self.client, work) as job,
            self.display.bar("Comparing pairs", self.tally.pairs.total) as advance,
        ):
            for tile, result in run_tasks(self.client, compare_pairs, tiles, tables, job):
                self.tally.add_tile(tile, result)
                advance(tile.n_pairs)


def _report_changes(old: ScanStore, new: ScanStore, losses: Sequence[str], *, is_recoverable: bool) -> None:
    """Log what a revision has done to a store, besides adding events."""
    notices, location = list(losses), new.location
    if is_recoverable:
        notices.append(
            f"Until more events leave the store, the old fits stay in {dropped_location(location)}. "
            "To take a dropped event back, scan the store with that one listed after it."
        )
    if has_stated_windows(old) and not has_stated_windows(new):
        notices.append("No manifest states the store's windows now, so the known runs replace them.")
    elif has_stated_windows(new) and stored_windows(new) != stored_windows(old):
        notices.append("The observing windows have changed, and with them every pair's odds.")
    if not old.format.is_current:
        notices.append(f"{location} {UPGRADE_NOTICE}")
    if old.format.has_doubtful_pairs:
        notices.append(f"{location} may hold an earlier scan's pairs, so all are computed again, this once.")
    if has_outdated_background(new):
        notices.append(OUTDATED_BACKGROUND)
    for notice in notices:
        logger.warning("%s", notice)
