"""The public function `background`, which measures how loud unlensed pairs get."""

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lensscan.catalog.segments import describe_on_times
from lensscan.cluster.client import DEFAULT_DASHBOARD, cluster_keywords
from lensscan.cluster.scheduling import Workers, broadcast_tables, run_tasks
from lensscan.cluster.worker_check import checked_workers
from lensscan.errors import InputError, whole_number
from lensscan.progress import Display
from lensscan.results.background import (
    catalog_pool,
    extend_tails_with_lensed_pairs,
    measure_tails,
    stored_scoring,
)
from lensscan.results.dataset import opened
from lensscan.results.scan import Scan
from lensscan.simulation.pool import Simulator
from lensscan.statistics.tails import EDGES, Mark
from lensscan.store.background import Background, has_outdated_background, write_background
from lensscan.store.lock import write_lock
from lensscan.store.reading import DamagedChunkError, ScanStore
from lensscan.store.tiles import count_pairs

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset

logger = logging.getLogger(__name__)

# The sizes of a background are choices that trade time for depth.
FEWEST_PAIRS, MOST_PAIRS = 1000, 10**10  # the most take days of CPU time, and a gigabyte to plan
DEFAULT_CATALOGS = 1000  # By default it has as many pairs as this many catalogs, within the next two limits.
FEWEST_DEFAULT_PAIRS, MOST_DEFAULT_PAIRS = 100_000, 5_000_000
USES_OF_A_SIMULATED_PAIR = 10  # It is used at so many times, since an event costs as much as many pairs.
LENSED_PER_UNLENSED = 2  # simulated events. By default that makes about 1,000 lensed sources.
USEFUL_FALSE_ALARM = 0.05  # The user is warned of a background that cannot reach this probability.
LEAST_SHOWN = 1e-8  # The table ends at this false-alarm probability, which lies beyond five sigma.


def background(
    store: str | Path | Dataset,
    *,
    simulated: bool = False,
    pairs: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    workers: int | None = None,
    dashboard: str | None = DEFAULT_DASHBOARD,
    client: Client | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Measure how loud unlensed pairs get, so that `rank` and `report` can give false-alarm probabilities.

    Events are moved to random times within their runs, with their skies turned as the Earth turns. Where
    the on-times are known, those are times with the same live detectors. Their pairs are scored as the scan's
    were. Short delays and matching skies are drawn on purpose and weighted, which reaches far smaller
    probabilities than the number of pairs suggests. The result is kept in the store.

    Parameters
    ----------
    store
        A store's path, or the dataset that `scan` or `open_scan` returned.
    simulated
        Use simulated events of the store's model, in place of the store's own. Simulated lensed pairs then
        carry the background beyond five sigma. By default this takes minutes.
    pairs
        About how many pairs to compare, from 1,000 to 1e10. The default depends on the catalog's size.
    seed
        The same seed gives the same background, with any workers.
    overwrite
        Replace a background that was made with other settings.
    workers
        The number of local worker processes. The default is one for each core.
    dashboard
        The address of the Dask dashboard, or None for no dashboard.
    client
        A Dask client to run on, in place of local workers.
    progress
        Show progress bars.

    Returns
    -------
    pandas.DataFrame
        The `log10_odds` that one unlensed pair in 10, in 100 and so on reaches, with the probabilities that
        `rank` would give a pair of those odds.

    Raises
    ------
    InputError
        If there is no store, it has only one event, it is read-only or being written to, or it holds a
        background with other settings and `overwrite` is false.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339: the odds are its Eq. (8), and the arrival times of unrelated
    events follow its Eq. (C3).

    Examples
    --------
    >>> levels = lensscan.background("scan.zarr", pairs=2000, overwrite=True, progress=False)
    >>> best = lensscan.rank("scan.zarr", top=1)
    >>> bool(best["false_alarm_probability"][0] < 0.5)
    True
    """
    scan, display = opened(store), Display(visible=progress)
    settings = _settings(scan, simulated, pairs, seed)
    made = None if overwrite else _kept(scan, settings)
    if made is None:
        with write_lock(scan.location) as lock:
            scan = Scan(ScanStore(scan.location))  # It may have changed before the lock was ours.
            with checked_workers(
                cluster_keywords(workers, dashboard, client=client), display, lock
            ) as running:
                made = _measure(running, scan, *_settings(scan, simulated, pairs, seed), display)
            lock.check()
            write_background(scan.store, made)
    else:
        display.say("The store already holds this background.")
    display.say(f"Background: {made.describe()}")
    _warn_of_weaknesses(made)
    if scan.incomplete:
        logger.warning("%s", scan.incomplete)
    return _thresholds(made)


def _kept(scan: Scan, settings: tuple[str, int, int]) -> Background | None:
    """Return the store's background if it can serve, or None. One with other settings is an InputError."""
    try:
        if has_outdated_background(scan.store):
            logger.warning("%s: its background is outdated, and is made anew.", scan.location)
            return None
        held = scan.background
    except DamagedChunkError:
        logger.warning("%s: its background is damaged, and is made anew.", scan.location)
        return None
    if held is None:
        return None
    if (held.method, held.requested_pairs, held.seed) != settings:
        raise InputError(
            f"{scan.location}: the store holds another background ({held.method}, "
            f"{held.requested_pairs} pairs, seed {held.seed}). To replace it, add --overwrite."
        )
    return None if held.is_plain else held


def _measure(client: Workers, scan: Scan, method: str, pairs: int, seed: int, display: Display) -> Background:
    """Return a new background of about so many pairs, from the "catalog" or from "simulated" events."""
    scoring, lensed = stored_scoring(scan), None
    display.say(describe_on_times(scan.store.attributes))
    if method == "catalog":
        pool = catalog_pool(scan)
        if in_gaps := np.count_nonzero(pool.on_times.at(pool.gps) == 0):
            display.say(
                f"{in_gaps:,} event(s) lie where the lists have no detector on. They are moved to any time "
                "in their runs."
            )
    else:
        events = math.ceil(math.sqrt(2 * pairs / USES_OF_A_SIMULATED_PAIR))
        images = LENSED_PER_UNLENSED * events
        display.say(f"Simulating and fitting {events:,} unlensed events and {images:,} lensed ones.")
        pool, lensed = Simulator(client, scan, seed, display).pools(events, images)
    tails, draws = measure_tails(client, pool, scoring, pairs, seed, display)
    sources, ratio = 0, None
    if lensed is not None:
        with broadcast_tables(client, (lensed, scoring)) as broadcast:
            ((_, (tails, comparison)),) = run_tasks(
                client, extend_tails_with_lensed_pairs, [tails], broadcast
            )
        sources = np.unique(lensed.sources).size
        ratio = None if comparison is None else (comparison.log_ratio, comparison.error)
    return Background(
        method, pairs, seed, len(pool.gps), draws, count_pairs(scan.catalog_size), tails, sources, ratio
    )


def _settings(scan: Scan, simulated: bool, pairs: int | None, seed: int) -> tuple[str, int, int]:
    """Return the method, the number of pairs and the seed, checked and with their defaults."""
    if scan.n_events < 2:
        raise InputError(
            f"{scan.location}: one event makes no pair, and has no background. Scan more events."
        )
    if pairs is None:
        usual = max(DEFAULT_CATALOGS * scan.n_pairs, FEWEST_DEFAULT_PAIRS)
        pairs = MOST_DEFAULT_PAIRS if simulated else min(usual, MOST_DEFAULT_PAIRS)
    method = "simulated" if simulated else "catalog"
    return method, whole_number("pairs", pairs, FEWEST_PAIRS, MOST_PAIRS), whole_number("seed", seed, 0)


def _thresholds(made: Background) -> pd.DataFrame:
    """Return the table of the log10_odds that 0.1, 0.01 and so on of the unlensed pairs reach."""
    levels = 10.0 ** -np.arange(1, math.ceil(math.log10(made.catalog_pairs / LEAST_SHOWN)) + 1)
    bins = np.unique(np.searchsorted(-made.tails["log10_odds"].share, -levels))
    odds = EDGES[bins[(bins > 1) & (bins < EDGES.size)]]  # the first bins hold all screened pairs
    return pd.DataFrame({"log10_odds": odds, **made.columns("log10_odds", odds)})


def _warn_of_weaknesses(made: Background) -> None:
    odds = made.tails["log10_odds"]
    if (limit := odds.limit[-2] * made.catalog_pairs) > USEFUL_FALSE_ALARM:
        logger.warning(
            "This background can put no false-alarm probability under %.2g. A larger --pairs goes deeper.",
            min(limit, 1),
        )
    if made.lensed_sources and not np.any(odds.marks & Mark.LENSED_PAIRS):
        logger.warning(
            "The simulated lensed pairs are too few to be checked, and are not used. Raise --pairs."
        )
    if doubted := [name for name, tail in made.tails.items() if np.any(tail.marks & Mark.METHODS_DISAGREE)]:
        logger.warning(
            "The simulated lensed and unlensed pairs disagree on how often %s is large. The larger "
            "probability is given, with the difference in its error.",
            " or ".join(doubted),
        )
