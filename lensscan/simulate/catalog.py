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
from lensscan.catalog.names import name_from_gps
from lensscan.errors import InputError
from lensscan.model.definition import Model, load_model
from lensscan.model.networks import Network, get_network
from lensscan.model.population import Population
from lensscan.model.runs import Window, known_runs
from lensscan.scan.cluster import dask_client
from lensscan.scan.delay_cache import delay_distribution
from lensscan.scan.progress import Display
from lensscan.scan.scheduling import Shared, run_tasks, share
from lensscan.scan.selection_cache import selection_grids
from lensscan.simulate.sources import Columns, Survey
from lensscan.simulate.tasks import EventBatch, SourceBatch, event_batch, source_batch

logger = logging.getLogger(__name__)

SOURCES_PER_TASK = 200  # part of what a seed means
EVENTS_PER_TASK = 20
LOWEST_SNR_THRESHOLD = 5.0  # leaves room above the SNR at which the samples' distance prior ends
PRIORS = {"distance_prior": "euclidean", "mass_prior": "flat-detector", "spin_prior": "isotropic"}


def simulate(
    folder: str | Path,
    *,
    events: int,
    lensed_fraction: float = 0.1,
    samples: int = 5_000,
    network: str = "O4",
    model: str | Path | Model = "default",
    seed: int = 0,
    workers: int | None = None,
    client: Client | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Write a mock catalog into a new or empty folder, and return its truth table in order of time.

    `lensed_fraction` is the share of the events that belong to lensed pairs. The same arguments give the
    same files, with any number of workers.
    """
    folder, model = Path(folder), load_model(model)
    _check_settings(events, lensed_fraction, samples, seed, model)
    windows = simulated_windows(get_network(network))
    _check_empty(folder)
    pairs = min(int(lensed_fraction * events / 2 + 0.5), events // 2)
    display = Display(visible=progress)

    with dask_client(workers=workers, client=client) as client:
        population, grid = Population(model), selection_grids([network], client)[network]
        delays = delay_distribution(population, grid) if pairs else None
        with share(client, Survey(population, grid, windows, delays)) as survey:
            truth = _draw_truth(client, survey, grid.network, events - 2 * pairs, pairs, seed, display)
            manifest = truth[["name", "gps"]].assign(file="samples/" + truth["name"] + ".feather", **PRIORS)
            try:
                (folder / "samples").mkdir(parents=True)
            except OSError as error:
                raise InputError(f"{folder}: {error.strerror}. Choose a folder that you may write.") from None
            paths = [folder.absolute() / file for file in manifest["file"]]
            truth["observed_snr"] = _write_events(client, survey, truth, paths, seed, samples, display)

    settings = {
        "lensscan_version": lensscan.__version__,
        "events": int(events),
        "lensed_pairs": int(pairs),
        "samples": int(samples),
        "seed": int(seed),
        "network": network,
        "windows": [window._asdict() for window in windows],
        "model": model.model_dump(mode="json"),
    }
    (folder / "simulation.json").write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
    truth.to_csv(folder / "truth.csv", index=False)
    manifest.to_csv(folder / "catalog.csv", index=False)  # last, so that it marks a finished catalog
    return truth


def simulated_windows(network: Network) -> tuple[Window, ...]:
    """The network's own runs. One that has not observed borrows the dates of O4."""
    runs = known_runs()
    if own := tuple(run for run in runs if run.network == network.name):
        return own
    logger.warning(
        "%s has no observing run, so its events get the dates of O4. Scan them with --network %s.",
        network.name,
        network.name,
    )
    return tuple(run._replace(network=network.name) for run in runs if run.network == "O4")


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
    client: Client,
    survey: Shared[Survey],
    network: Network,
    singles: int,
    pairs: int,
    seed: int,
    display: Display,
) -> pd.DataFrame:
    batches = [
        SourceBatch(paired, number, min(SOURCES_PER_TASK, total - start))
        for paired, total in ((False, singles), (True, pairs))
        for number, start in enumerate(range(0, total, SOURCES_PER_TASK))
    ]
    drawn = {}
    with display.bar("Drawing sources", singles + pairs) as advance:
        for batch, columns in run_tasks(client, source_batch, batches, survey, seed):
            drawn[batch] = columns
            advance(batch.sources)
    return truth_table([drawn[batch] for batch in batches], network)


def truth_table(batches: list[Columns], network: Network) -> pd.DataFrame:
    """One row for each image, in order of time. Sources are numbered as they first appear."""
    names = np.array([detector.name for detector in network.detectors])
    tables, first = [], 0
    for columns in batches:
        sources, images = columns["gps"].shape
        source, image = np.indices((sources, images)).reshape(2, -1)
        values = {name: column.ravel() for name, column in columns.items() if name != "live"}
        detectors = [" ".join(names[live]) for live in columns["live"].reshape(-1, names.size)]
        labels = {"source": first + source, "image": image + 1, "images": images}
        tables.append(pd.DataFrame(labels | values | {"detectors": detectors}))
        first += sources
    truth = pd.concat(tables).sort_values("gps", kind="stable", ignore_index=True)
    truth["source"] = pd.factorize(truth["source"])[0]
    stems = truth["gps"].map(name_from_gps)
    repeat = stems.groupby(stems).cumcount() + 1  # events can share a second
    truth.insert(0, "name", stems.where(repeat == 1, stems + "_" + repeat.astype(str)))
    return truth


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
