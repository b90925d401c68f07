"""Simulate a catalog: sample files, the manifest that a scan reads, and the truth."""

import json
import logging
from itertools import islice
from numbers import Integral, Real
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import lensscan
from lensscan.errors import InputError
from lensscan.model.definition import Model, load_model
from lensscan.model.population import Population
from lensscan.model.runs import Window
from lensscan.progress import Display
from lensscan.scan.caches.delays import pair_population
from lensscan.scan.caches.selection import selection_grids
from lensscan.scan.catalog_tables import DEFAULT_DELAY_NETWORK
from lensscan.scan.cluster.client import dask_client
from lensscan.scan.cluster.scheduling import Shared, run_tasks, share
from lensscan.simulate.sources import Survey
from lensscan.simulate.tasks import EventBatch, SourceBatch, event_batch, source_batch
from lensscan.simulate.truth import detected_images, fill_catalog, truth_table
from lensscan.simulate.windows import simulated_windows

logger = logging.getLogger(__name__)

SOURCES_PER_TASK = {False: 200, True: 20}  # seen once, and lensed; part of what a seed means
EVENTS_PER_TASK = 20
LOWEST_SNR_THRESHOLD = 5.0  # leaves room above the SNR at which the samples' distance prior ends
PRIORS = {"distance_prior": "euclidean", "mass_prior": "flat-detector", "spin_prior": "isotropic"}


def simulate(
    output: str | Path,
    *,
    events: int,
    lensed_fraction: float = 0.1,
    samples: int = 5_000,
    network: str = "O4",
    days: float | None = None,
    model: str | Path | Model = "default",
    seed: int = 0,
    workers: int | None = None,
    client: Client | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Write a mock catalog into a new or empty folder, and return its truth table in order of time.

    `lensed_fraction` is the share of the events that are one of several images of a source. `network` may
    name several runs, as in "O1,O2,O3"; `days` replaces one network's runs by a window of that length.
    The same arguments give the same files, with any number of workers.
    """
    folder, model = Path(output), load_model(model)
    _check_settings(events, lensed_fraction, samples, seed, model)
    windows = simulated_windows(network, days)
    _check_empty(folder)
    lensed_events = 2 * min(int(lensed_fraction * events / 2 + 0.5), events // 2)
    display = Display(visible=progress)

    with dask_client(workers=workers, client=client) as client:
        observed = build_survey(model, windows, client, lensed=lensed_events > 0)
        with share(client, observed) as survey:
            truth = _draw_truth(client, survey, events, lensed_events, seed, display)
            manifest = _manifest(truth, windows)
            try:
                (folder / "samples").mkdir(parents=True)
            except OSError as error:
                raise InputError(f"{folder}: {error.strerror}. Choose a folder that you may write.") from None
            paths = [folder.absolute() / file for file in manifest["file"]]
            truth["observed_snr"] = _write_events(client, survey, truth, paths, seed, samples, display)

    settings = {
        "lensscan_version": lensscan.__version__,
        "events": int(events),
        "lensed_pairs": int((truth["image"] - 1).sum()),
        "samples": int(samples),
        "seed": int(seed),
        "network": network,
        "windows": [window._asdict() for window in windows],
        "model": model.model_dump(mode="json"),
    }
    (folder / "simulation.json").write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
    truth.to_csv(folder / "truth.csv", index=False)
    manifest.to_csv(folder / "catalog.csv", index=False)  # last, so that it marks a finished catalog
    if lensed_events and (delay_network := _delay_network(windows)) != DEFAULT_DELAY_NETWORK:
        logger.warning("Scan with --network %s, so that the lensed delays are that network's.", delay_network)
    return truth


def build_survey(
    model: Model, windows: tuple[Window, ...], client: Client | None = None, *, lensed: bool = True
) -> Survey:
    """Only `lensed` pairs under the power law need p_lens, which takes seconds to compute."""
    grids = selection_grids((window.network for window in windows), client)
    if not lensed or model.magnification.depends_on_delay:
        return Survey(Population(model), grids, windows)
    delay_network = _delay_network(windows)
    delay_grid = selection_grids([delay_network], client)[delay_network]
    return Survey(pair_population(model, delay_grid), grids, windows)


def _delay_network(windows: tuple[Window, ...]) -> str:
    """The only network, or else the one that a scan takes by default."""
    names = {window.network for window in windows}
    return names.pop() if len(names) == 1 else DEFAULT_DELAY_NETWORK


def _manifest(truth: pd.DataFrame, windows: tuple[Window, ...]) -> pd.DataFrame:
    start, end = np.array([(window.start, window.end) for window in windows]).T
    held_by = np.searchsorted(start, truth["gps"], side="right") - 1
    return truth[["name", "gps"]].assign(
        file="samples/" + truth["name"] + ".feather",
        **PRIORS,
        window_start=start[held_by],
        window_end=end[held_by],
        network=truth["network"],
    )


def _check_settings(events: int, lensed_fraction: float, samples: int, seed: int, model: Model) -> None:
    for name, value, least in (("events", events, 1), ("samples", samples, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}: give a whole number of at least {least}.")
    if not isinstance(lensed_fraction, Real) or not 0 <= float(lensed_fraction) <= 1:
        raise InputError(f"The lensed fraction is {lensed_fraction!r}: give a number from 0 to 1.")
    if model.detection.snr_threshold < LOWEST_SNR_THRESHOLD:
        raise InputError(
            f"model {model.name}: events with an SNR of {model.detection.snr_threshold:g} cannot be told "
            f"from noise. To simulate, raise detection.snr_threshold to {LOWEST_SNR_THRESHOLD:g} or more."
        )


def _check_empty(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder. Remove it, or choose another name.")


def _draw_truth(
    client: Client, survey: Shared[Survey], events: int, lensed_events: int, seed: int, display: Display
) -> pd.DataFrame:
    # Enough of each kind, however the lensed events divide into twos, threes and fours.
    totals = {False: events - lensed_events + min(lensed_events, 3), True: lensed_events // 2}
    batches = [
        SourceBatch(paired, number, min(SOURCES_PER_TASK[paired], total - start))
        for paired, total in totals.items()
        for number, start in enumerate(range(0, total, SOURCES_PER_TASK[paired]))
    ]
    drawn = {}
    with display.bar("Drawing sources", sum(totals.values())) as advance:
        for batch, columns in run_tasks(client, source_batch, batches, survey, seed):
            drawn[batch] = columns
            advance(batch.sources)
    images = detected_images([drawn[batch] for batch in batches])
    return truth_table(fill_catalog(images, events, lensed_events))


def _write_events(
    client: Client,
    survey: Shared[Survey],
    truth: pd.DataFrame,
    paths: list[Path],
    seed: int,
    samples: int,
    display: Display,
) -> list[float]:
    """Returns each event's observed SNR."""
    parts = (slice(start, start + EVENTS_PER_TASK) for start in range(0, len(truth), EVENTS_PER_TASK))
    batches = (
        EventBatch(range(len(truth))[part], truth.iloc[part].to_dict("records"), paths[part])
        for part in parts
    )
    snrs = [0.0] * len(truth)
    with display.bar("Drawing samples", len(truth)) as advance:
        # The first batch runs alone, so that one worker compiles the kernels and the others load them.
        for stage in (islice(batches, 1), batches):
            for batch, values in run_tasks(client, event_batch, stage, survey, seed, samples):
                snrs[batch.rows.start : batch.rows.stop] = values
                advance(len(values))
    return snrs
