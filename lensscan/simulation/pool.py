"""Simulated events for a background, drawn from a store's model and divided among the runs as its events are.

No file is written: the workers draw each event's samples and fit them. The same fraction of them as of the
catalog's events lose their phases, because phases change how large C gets for lensed and unrelated pairs.

An event's fit is the set of Gaussian mixtures that summarises its posterior samples. A store is a scan's
saved output.
"""

import numpy as np
import pandas as pd
from distributed import Client

from lensscan.cache.selection import selection_values
from lensscan.cluster.scheduling import broadcast_tables
from lensscan.model.detectors.times import Window, window_of, window_spans
from lensscan.model.numerics import Array
from lensscan.progress import Display
from lensscan.results.background import LensedPool, Pool
from lensscan.results.scan import Scan
from lensscan.simulation.drawing import check_threshold, draw_truth, for_each_event
from lensscan.simulation.sources import Survey
from lensscan.simulation.tasks import Sampling, summarise_events
from lensscan.statistics.pair_tables import PairTables
from lensscan.statistics.record import PHASE
from lensscan.store.tiles import event_blocks

# Each event gets as many samples as the catalog's median event has, within this range. The range is a choice
# that trades the fits' noise for time.
SAMPLES = (1000, 5000)


class Simulator:
    """The source of simulated events that resemble a store's, already fitted as a scan would fit them."""

    def __init__(self, client: Client, scan: Scan, tables: PairTables, seed: int, display: Display) -> None:
        check_threshold(tables.population.model)
        self._client, self._tables, self._display = client, tables, display
        store, self._windows, self._grids = scan.store, tuple(scan.windows), scan.grids
        self._population = scan.model.finished()
        self._held = np.sort(window_of(store.read("gps"), self._windows))
        self._samples = int(np.clip(np.median(store.read("effective_samples")), *SAMPLES))
        blocks = event_blocks(store.n_events, store.tile_size)
        self._with_phases = np.hstack([store.read("summary", block)[:, PHASE] > 0 for block in blocks]).mean()
        self._rng = np.random.default_rng(seed)

    def unlensed(self, events: int) -> Pool:
        """Return this many unrelated events, divided among the observing windows as the store's are."""
        indices = self._held[((np.arange(events) + 0.5) * self._held.size / events).astype(int)]
        networks, parts = np.array([window.network for window in self._windows])[indices], []
        for network in np.unique(networks).tolist():
            spans = window_spans(self._windows)[indices[networks == network]]
            windows = tuple(window for window in self._windows if window.network == network)
            truth, records = self._observe(windows, len(spans), 0)
            parts.append((records, truth["gps"], spans))
        records, gps, spans = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return Pool(records.__getitem__, gps, spans)

    def lensed(self, events: int) -> LensedPool:
        """Return this many images of lensed sources, with weights.

        The images are divided among the runs as the model expects, which is also what the odds assume. The
        weights turn that division into the catalog's own.
        """
        truth, records = self._observe(self._windows, events, events)
        alpha = selection_values(self._population, self._grids).alpha_mixed
        expected = np.array(
            [(each.end - each.start) * 10 ** alpha[each.network].log10 for each in self._windows]
        )
        found = np.bincount(self._held, minlength=expected.size) / self._held.size
        gps = truth["gps"].to_numpy()
        weights = (found / expected * expected.sum())[window_of(gps, self._windows)]
        return LensedPool(records, gps, truth["source"].to_numpy(), weights)

    def _observe(self, windows: tuple[Window, ...], events: int, lensed: int) -> tuple[pd.DataFrame, Array]:
        """Simulate `events` events, `lensed` of them lensed, and return their truth table and records."""
        client, display, seed = self._client, self._display, int(self._rng.integers(2**62))
        grids = {window.network: self._grids[window.network] for window in windows}
        observed = Survey(self._population, grids, windows)
        with broadcast_tables(client, observed) as survey, broadcast_tables(client, self._tables) as tables:
            truth = draw_truth(client, survey, events, lensed, seed, display)
            sampling = Sampling(survey, seed, self._samples)
            records = np.array(for_each_event(client, summarise_events, truth, sampling, display, tables))
        records[self._rng.random(len(records)) >= self._with_phases, PHASE:] = 0
        return truth, records
