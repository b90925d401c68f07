"""Simulated events for a background, drawn from a store's model and divided among the runs as its events are.

No file is written: the workers draw each event's samples and fit them. The same fraction of them as of the
catalog's events lose their phases, because phases change how large C gets for lensed and unrelated pairs.

The simulator detects on noisy SNRs, so its detected fractions are not quite the alpha and beta that the odds
hold. Lensed pairs imply the tail of the simulated unlensed ones only if they are weighted by the simulator's
own fractions, which are counted here as the sources are drawn.

An event's fit is the set of Gaussian mixtures that summarises its posterior samples. A store is a scan's
saved output.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from lensscan.cluster.scheduling import Workers, broadcast_tables
from lensscan.model.detectors.times import Window, window_of, window_spans
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.numerics import Array
from lensscan.model.selection.timing import live_time
from lensscan.progress import Display
from lensscan.results.background import LensedPool, Pool
from lensscan.results.scan import Scan
from lensscan.simulation.drawing import check_threshold, draw_truth, for_each_event
from lensscan.simulation.sources import Survey
from lensscan.simulation.tasks import Sampling, summarise_events
from lensscan.statistics.record import PHASE
from lensscan.store.tiles import event_blocks

# Each event gets as many samples as the catalog's median event has, within this range. The range is a choice
# that trades the fits' noise for time.
SAMPLES = (1000, 5000)
# The loudest pairs have short delays. So this fraction of p_lens, at its short end, is drawn about so many
# times as often. These are choices, and affect only the noise.
SHORT_DELAYS, SHORT_DELAY_BOOST = 0.05, 12.0


class Simulator:
    """The source of simulated events that resemble a store's, already fitted as a scan would fit them."""

    def __init__(self, client: Workers, scan: Scan, seed: int, display: Display) -> None:
        check_threshold(scan.model.model)
        self._client, self._scan, self._display, store = client, scan, display, scan.store
        self._samples = int(np.clip(np.median(store.read("effective_samples")), *SAMPLES))
        blocks = event_blocks(store.n_events, store.tile_size)
        self._with_phases = np.hstack([store.read("summary", block)[:, PHASE] > 0 for block in blocks]).mean()
        self._rng = np.random.default_rng(seed)

    def pools(self, unlensed: int, lensed: int) -> tuple[Pool, LensedPool]:
        """Return so many unrelated events, and about so many images of lensed sources.

        The unrelated events are divided among the observing windows as the store's are. The images are
        divided as the model expects, and their weights turn that into the same division.
        """
        scan, windows = self._scan, self._scan.windows
        held = np.sort(window_of(scan.gps, windows))
        indices = held[((np.arange(unlensed) + 0.5) * held.size / unlensed).astype(int)]
        parts, found_over_expected = [], np.zeros(len(windows))
        for group in self._alike_windows():
            if (own := indices[np.isin(indices, group)]).size:
                truth, records = self._observe(tuple(windows[index] for index in group), own.size)
                parts.append((records, truth["gps"], window_spans(windows)[own]))
                alpha = 1 / truth["trials"].mean()
                for index in group:
                    expected = alpha * np.ptp(windows[index].span) / live_time(windows)
                    found_over_expected[index] = np.mean(indices == index) / expected
        records, gps, spans = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        pool = Pool(records.__getitem__, gps, spans, on_times=scan.models.on_times)
        # The detected fraction of the unlensed sources is known to 1 / sqrt(count), and enters twice.
        return pool, self._lensed(lensed, found_over_expected, 2 / np.sqrt(unlensed))

    def _lensed(self, events: int, found_over_expected: Array, scale_error: float) -> LensedPool:
        """Return about this many images with their weights.

        `found_over_expected` is each window's fraction of the unrelated events, over the number that it
        detects for each source that the simulator tries.
        """
        scan, scalars, population = self._scan, self._scan.scalars, self._scan.model
        delays = None if population.model.magnification.depends_on_delay else _shortened(scan.model.delays)
        truth, records = self._observe(tuple(scan.windows), events, lensed=True, delays=delays)
        is_image = truth["images"].to_numpy() > 1  # Single events fill up what whole sources leave.
        truth, records = truth[is_image], records[is_image]
        # A user's table of lenses may hold more or less than one of its systems for each lensed source.
        systems = population.lens_systems.weight.sum() if population.follows_lenses(2) else 1.0
        detected = (truth["image"] - 1).sum() * systems / truth["trials"][truth["image"] == 1].sum()
        # This takes the model's alpha^2 / (beta F) out of the pairs' odds, and puts the simulator's in.
        assumed = 10 ** scalars["log10_beta"] * scalars["pair_fraction"]
        factor = 10 ** scalars["log10_alpha"] * np.sqrt(detected / assumed)
        gps = truth["gps"].to_numpy()
        weights = factor * found_over_expected[window_of(gps, scan.windows)]
        return LensedPool(records, gps, truth["source"].to_numpy(), weights, delays, scale_error)

    def _alike_windows(self) -> list[list[int]]:
        """Return the indices of the windows, in groups within which an event could as well lie in any."""
        groups = defaultdict(list)
        for index, window in enumerate(self._scan.windows):
            groups[window.network, self._scan.models.on_times.is_known_in(window.span) and window.run].append(
                index
            )
        return list(groups.values())

    def _observe(
        self,
        windows: tuple[Window, ...],
        events: int,
        *,
        lensed: bool = False,
        delays: DelayDistribution | None = None,
    ) -> tuple[pd.DataFrame, Array]:
        """Simulate so many events, and return their truth table and records."""
        client, display, scan, seed = self._client, self._display, self._scan, int(self._rng.integers(2**62))
        grids = {window.network: scan.grids[window.network] for window in windows}
        observed = Survey(scan.model.finished(), grids, windows, scan.models.on_times, delays)
        with (
            broadcast_tables(client, observed) as survey,
            broadcast_tables(client, scan.pair_tables) as tables,
        ):
            truth = draw_truth(client, survey, events, events * lensed, seed, display)
            sampling = Sampling(survey, seed, self._samples)
            records = np.array(for_each_event(client, summarise_events, truth, sampling, display, tables))
        records[self._rng.random(len(records)) >= self._with_phases, PHASE:] = 0
        return truth, records


def _shortened(delays: DelayDistribution) -> DelayDistribution:
    """Return the distribution from which lensed delays are drawn, in which short ones are more common."""
    table = delays.to_arrays()
    boost = 1 + SHORT_DELAY_BOOST / (1 + delays.knots / delays.quantile(np.array(SHORT_DELAYS)))
    return DelayDistribution.from_shape(
        table["log10_delay"], table["log10_density"] + np.log10(boost), table["log10_error"]
    )
