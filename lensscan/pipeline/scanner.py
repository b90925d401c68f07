"""Keep workers ready for scans into one store.

Before the first scan, the workers are checked, get the model's tables, and load the kernels. The later
scans of a watch then start at once.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import numpy as np

from lensscan.cache.lensing_model import LensingModel
from lensscan.cluster.own_process import OwnProcess
from lensscan.cluster.scheduling import Broadcast, Workers, broadcast_tables, run_tasks, with_cluster
from lensscan.cluster.worker_check import check_workers
from lensscan.errors import InputError
from lensscan.pipeline.fits import Journal
from lensscan.pipeline.head_start import start_compiling
from lensscan.pipeline.kernels import load_for_alerts, load_kernels, use_fit_kernels
from lensscan.pipeline.listing import Listing, scan_population
from lensscan.pipeline.pairs import TileJob, reproduces_stored_pairs
from lensscan.pipeline.run import Outcome, ScanRun
from lensscan.pipeline.settings import REMEDY, ScanSettings, check_same_scan, held_scan
from lensscan.pipeline.tally import Tally
from lensscan.progress import Display
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.pairs import has_pair_kernel
from lensscan.store.lock import Lock
from lensscan.store.reading import find_root
from lensscan.store.revision import finish_revision
from lensscan.store.storage import METADATA, Files
from lensscan.store.writing import start_store

# A new scan that is refused keeps its fits only if it has this many events. It is a choice: fewer are fitted
# again in seconds, and their folder would only be litter.
_WORTH_KEEPING = 500


class Scanner:
    """Workers and a locked store, into which any number of scans under one model can be run."""

    def __init__(self, client: Workers, lock: Lock, model: str, display: Display, stack: ExitStack) -> None:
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
        client = client.cluster() if isinstance(client, OwnProcess) else client
        options = {"pure": False, "allow_other_workers": True}  # a worker may go meanwhile
        tasks = [client.submit(load_for_alerts, tables, workers=[at], **options) for at in client.nthreads()]
        client.gather(tasks, errors="skip")

    def _broadcast_model(self, run: ScanRun) -> tuple[LensingModel, PairTables, Broadcast[PairTables]]:
        """Prepare the workers, and return the lensing model, its tables, and their name on the workers."""
        with self.display.if_slow("Tabulating the model; this is done once for each."):
            population = scan_population(run.settings, run.groups)
            tabulated = population.pair_tables(phase=bool(run.settings.phase))
        tables = self._stack.enter_context(broadcast_tables(self._client, tabulated))
        if run.unfitted:
            load_kernels(self._client, use_fit_kernels, tables, self.display)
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
def open_scanner(client: Workers, lock: Lock, model: str, display: Display) -> Iterator[Scanner]:
    """Yield a scanner whose progress the dashboard shows during the block, under the model's name `model`."""

    def show_progress(cluster: Any) -> AbstractContextManager[None]:
        from lensscan.cluster.dashboard import live_page

        return live_page(cluster, lambda: scanner.tally.state())

    if not has_pair_kernel():
        start_compiling()
    with ExitStack() as stack:
        scanner = Scanner(client, lock, model, display, stack)
        stack.enter_context(with_cluster(client, show_progress))
        yield scanner
