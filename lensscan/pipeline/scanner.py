"""Keep a cluster ready for scans into one store.

Before the first scan, the workers are checked, get the model's tables, and compile the kernels. The later
scans of a watch then start at once.
"""

import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from distributed import Client

from lensscan.cache.lensing_model import LensingModel
from lensscan.cluster.dashboard import live_page
from lensscan.cluster.scheduling import Broadcast, broadcast_tables, run_tasks
from lensscan.cluster.worker_check import check_workers
from lensscan.errors import InputError
from lensscan.model.posterior import Posterior
from lensscan.pipeline.fits import Journal
from lensscan.pipeline.listing import Listing, scan_population
from lensscan.pipeline.pairs import TileJob, reproduces_stored_pairs
from lensscan.pipeline.run import Outcome, ScanRun
from lensscan.pipeline.settings import REMEDY, ScanSettings, check_same_scan, held_scan
from lensscan.pipeline.tally import Tally
from lensscan.progress import Display
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.pairs import compare_tile
from lensscan.statistics.record import RECORD_LENGTH
from lensscan.statistics.summary import summarise_event
from lensscan.store.lock import Lock
from lensscan.store.reading import find_root
from lensscan.store.revision import finish_revision
from lensscan.store.storage import METADATA, Files
from lensscan.store.writing import start_store

# A new scan that is refused keeps its fits only if it has this many events. It is a choice: fewer are fitted
# again in seconds, and their folder would only be litter.
_WORTH_KEEPING = 500


def _fit(tables: PairTables) -> None:
    spread = np.random.default_rng(0).uniform(0.9, 1.1, (8, 200))
    summarise_event(Posterior(*(spread * np.c_[[40, 30, 2000, 1, 0.5, 1, 0.1, 0.5]])), tables)


def _compare(tables: PairTables) -> None:
    records, gps = np.empty((0, RECORD_LENGTH), np.float32), np.empty(0)
    compare_tile(records, records, tables, row_gps=gps, column_gps=gps)


KERNELS = (_fit, _compare)  # each calls compiled code once, on made-up input


def load_kernel(use: Callable[[PairTables], None], tables: Broadcast[PairTables]) -> None:
    """Call one of the KERNELS on a worker, so that the other workers find it compiled in Numba's cache."""
    use(tables.get())


def load_for_alerts(tables: Broadcast[PairTables] | None) -> None:
    """Load on a worker the libraries and kernels that its first alert would otherwise wait for."""
    for library in ("astropy.io.fits", "astropy_healpix", "lalsimulation"):
        importlib.import_module(library)
    for use in KERNELS:
        if tables is not None:
            use(tables.get())


class Scanner:
    """A cluster and a locked store, into which any number of scans under one model can be run."""

    def __init__(self, client: Client, lock: Lock, model: str, display: Display, stack: ExitStack) -> None:
        self.lock, self.display = lock, display
        self.tally = Tally(lock.location, model)
        self._client, self._stack = client, stack
        self._model: tuple[LensingModel, PairTables, Broadcast[PairTables]] | None = None

    def scan(self, listing: Listing, settings: ScanSettings) -> Outcome:
        """Compute whatever the store lacks of what is listed. Every call must have the same model."""
        location, files, entries = self.lock.location, Files(self.lock.location), listing.catalog.entries
        own = held_scan(location, overwrite=settings.overwrite)
        if own is not None:
            check_same_scan(own, settings, listing.catalog.networks)
        if self._model is None:
            readable = (entry.file for entry in entries if os.access(entry.file, os.R_OK))
            check_workers(self._client, self.lock, next(readable, None))
            files.remove_half_written()
            finish_revision(location)
        if is_new := find_root(location) is None:
            start_store(location)
        self.tally = Tally(location, settings.model.name)
        try:
            run = ScanRun(self._client, self.lock, settings, self.display, self.tally, listing, own)
            self._model = self._model or self._broadcast_model(run)
            outcome = run.complete(*self._model)
        except InputError:
            if is_new and len(entries) < _WORTH_KEEPING and self.tally.stage != "Comparing pairs":
                Journal(location, "").clear()
                start_store(location)
                files.remove(METADATA)
            raise
        self.tally.stage = "Finished"
        return outcome

    def warm_up(self) -> None:
        """Prepare every worker to answer an arrival at once. A scan reports any failure again."""
        client, tables = self._client, self._model and self._model[2]
        options = {"pure": False, "allow_other_workers": True}  # a worker may go meanwhile
        tasks = [client.submit(load_for_alerts, tables, workers=[at], **options) for at in client.nthreads()]
        client.gather(tasks, errors="skip")

    def _broadcast_model(self, run: ScanRun) -> tuple[LensingModel, PairTables, Broadcast[PairTables]]:
        """Prepare the workers, and return the lensing model, its tables, and their name on the workers."""
        with self.display.if_slow("Tabulating the model; this is done once for each."):
            population = scan_population(run.settings, run.groups)
            tabulated = population.pair_tables(phase=bool(run.settings.phase))
        tables = self._stack.enter_context(broadcast_tables(self._client, tabulated))
        with self.display.if_slow("Compiling the kernels; this is done once."):
            list(run_tasks(self._client, load_kernel, KERNELS if run.unfitted else [_compare], tables))
        self._check_same_statistics(run, population, tabulated, tables)
        return population, tabulated, tables

    def _check_same_statistics(
        self, run: ScanRun, population: LensingModel, tabulated: PairTables, tables: Broadcast[PairTables]
    ) -> None:
        """Refuse to continue a store whose pairs this code does not reproduce."""
        base = run.base
        if (store := base.store) is not None and not store.format.has_doubtful_pairs:
            is_current = np.zeros(store.n_events, bool)
            is_current[[event.origin for event in base.events if event.key not in base.outdated]] = True
            work = TileJob(store, run.stored_model(population).comparison(tabulated), self.lock)
            with broadcast_tables(self._client, work) as job:
                [(_, same)] = run_tasks(self._client, reproduces_stored_pairs, [is_current], tables, job)
            if not same:
                raise InputError(
                    f"{store.location}: this lensscan does not reproduce the pairs that version "
                    f"{store.attributes['lensscan_version']} stored, so it adds none. {REMEDY}"
                )


@contextmanager
def open_scanner(client: Client, lock: Lock, model: str, display: Display) -> Iterator[Scanner]:
    """Yield a scanner whose progress the dashboard shows during the block, under the model's name `model`."""
    with ExitStack() as stack:
        scanner = Scanner(client, lock, model, display, stack)
        stack.enter_context(live_page(client, lambda: scanner.tally.state()))
        yield scanner
