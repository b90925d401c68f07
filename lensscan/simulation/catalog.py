"""Simulate a catalog, and write its sample files, the manifest that a scan reads, and the true values."""

import json
import logging
from collections.abc import Mapping
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import lensscan
from lensscan.cache.catalog_model import CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids
from lensscan.catalog.limits import MOST_EVENTS, MOST_SAMPLES
from lensscan.catalog.runs import network_runs
from lensscan.catalog.segments import load_on_times, on_time_sources
from lensscan.cluster.scheduling import broadcast_tables
from lensscan.cluster.worker_check import checked_workers
from lensscan.errors import InputError, whole_number
from lensscan.files import PARTIAL, replacing_file
from lensscan.model.detectors.networks import NETWORK_NAMES, Network
from lensscan.model.detectors.times import Window, window_of, window_spans
from lensscan.model.numerics import DAY
from lensscan.model.population.definition import Model
from lensscan.model.population.sources import Population
from lensscan.model_files.loading import ModelLike, load_model
from lensscan.model_files.networks import NetworkLike, load_network, network_toml
from lensscan.progress import Display
from lensscan.simulation import REVISION
from lensscan.simulation.drawing import (
    check_threshold,
    draw_run,
    draw_truth,
    expected_mergers,
    for_each_event,
)
from lensscan.simulation.measurement import REFERENCE_FREQUENCY, WAVEFORM
from lensscan.simulation.sources import Survey
from lensscan.simulation.tasks import Sampling, write_events

logger = logging.getLogger(__name__)

SHORTEST, LONGEST = 0.01, 10_000.0  # days: the allowed lengths of a simulated window

# The prior of the simulated samples, as the manifest states it.
PRIORS = {"distance_prior": "euclidean", "mass_prior": "flat-detector", "spin_prior": "isotropic"}
NETWORK_FILE = "network.toml"


def simulated_networks(network: NetworkLike) -> tuple[Network, ...]:
    """Return the networks that the argument names: one, or several separated by commas."""
    if isinstance(network, str) and "," in network and not Path(network).expanduser().is_file():
        return tuple(dict.fromkeys(load_network(name.strip()) for name in network.split(",")))
    return (load_network(network.strip() if isinstance(network, str) else network),)


def simulated_windows(network: NetworkLike, days: float | None = None) -> tuple[Window, ...]:
    """Return the observing windows of these networks' runs.

    A network without runs gets the span of its own segments, or else O4's dates. With `days` there is one
    window of that length, from the start of the network's first run.
    """
    networks = simulated_networks(network)
    names = [each.name for each in networks]
    runs = tuple(sorted((run for name in names for run in network_runs(name)), key=lambda run: run.start))
    if undated := [name for name in names if not network_runs(name)]:
        if len(names) > 1:
            raise InputError(
                f"{undated[0]} has no dates, so it cannot join other networks. Simulate it alone."
            )
        runs = tuple(run._replace(network=names[0]) for run in network_runs("O4"))
        if (span := networks[0].listed_span) is not None:
            runs = (Window(names[0], *span, names[0]),)
    for first, second in pairwise(runs):
        if second.start < first.end:
            raise InputError(
                f"{first.network} and {second.network} share the run {first.run}. Give one of them."
            )
    if days is None:
        return runs
    if len(names) > 1:
        raise InputError("Several networks keep the dates of their runs. Give days with one network only.")
    if isinstance(days, bool) or not isinstance(days, Real) or not SHORTEST <= float(days) <= LONGEST:
        raise InputError(f"days is {days!r}: give a number from {SHORTEST:g} to {LONGEST:,.0f}.")
    return (Window(names[0], runs[0].start, runs[0].start + round(days * DAY), names[0]),)


class Request(NamedTuple):
    """The settings that define a simulated catalog, as `lensscan.simulate` takes them."""

    events: int | None  # if None, the model's rate decides the numbers of events and of lensed ones
    lensed_fraction: float
    samples: int
    network: NetworkLike
    days: float | None
    model: ModelLike
    seed: int


def write_catalog(
    output: str | Path, request: Request, cluster: Mapping[str, Any], *, progress: bool = True
) -> pd.DataFrame:
    """Simulate a catalog into the folder `output`, and return its true values with one row for each event.

    `cluster` holds the keywords for `dask_client`. An unfinished run of the same request is continued.
    """
    folder, model = Path(output).expanduser(), load_model(request.model)
    events = None if request.events is None else whole_number("events", request.events, most=MOST_EVENTS)
    samples = whole_number("samples", request.samples, most=MOST_SAMPLES)
    seed = whole_number("seed", request.seed, 0)
    lensed_events = 0 if events is None else _lensed_events(events, request.lensed_fraction)
    check_threshold(model)
    networks = simulated_networks(request.network)
    windows = simulated_windows(request.network, request.days)
    own_network = networks[0].name not in NETWORK_NAMES
    settings = {
        "lensscan_version": lensscan.__version__,
        "revision": REVISION,
        "events": events,
        "lensed_fraction": float(request.lensed_fraction),
        "samples": samples,
        "seed": seed,
        "network": NETWORK_FILE if own_network else ",".join(network.name for network in networks),
        "windows": [window._asdict() for window in windows],
        "model": model.model_dump(mode="json"),
    }
    if events is None:
        settings |= {"lensed_fraction": None, "local_merger_rate": model.merger_rate.local}
    network_text = network_toml(networks[0]) if own_network else None
    if _is_unfinished(folder, settings, network_text):
        logger.info("Continuing the unfinished catalog in %s.", folder)

    display = Display(visible=progress)
    with checked_workers(cluster, display) as client:
        observed = build_survey(model, networks, windows, lensed=events is None or lensed_events > 0)
        with broadcast_tables(client, observed) as survey:
            if events is None:
                truth = draw_run(client, survey, expected_mergers(observed), seed, display)
            else:
                truth = draw_truth(client, survey, events, lensed_events, seed, display)
            manifest = _manifest(truth, windows, NETWORK_FILE if own_network else truth["network"])
            _begin(folder, settings | {"lensed_pairs": int((truth["image"] - 1).sum())}, network_text)
            paths = [str(folder.absolute() / file) for file in manifest["file"]]
            for_each_event(
                client, write_events, truth.assign(path=paths), Sampling(survey, seed, samples), display
            )

    truth = truth.drop(columns=["trigger", "trials"], errors="ignore")
    truth.to_csv(folder / "truth.csv", index=False)
    with replacing_file(folder / "catalog.csv") as draft:  # written last, so that it marks a finished catalog
        manifest.to_csv(draft, index=False)
    return truth


def build_survey(
    model: Model, networks: tuple[Network, ...], windows: tuple[Window, ...], *, lensed: bool = True
) -> Survey:
    """Return the model's population, with the networks' grids and the windows in which they observe.

    p_lens takes seconds to compute, so it is included only for `lensed` pairs under the power law. It is that
    of the most sensitive network, which sees most of the pairs.
    """
    grids = selection_grids(networks)
    on_times = load_on_times(windows, grids, on_time_sources(windows, grids, model, are_stated=True))
    if not lensed or model.magnification.depends_on_delay:
        return Survey(Population(model), grids, windows, on_times)
    models = CatalogModel(LensingModel(model, next(iter(grids.values()))), windows, grids)
    name = models.networks.names[-1] if len(grids) > 1 else networks[0].name
    return Survey(models.seen_by(name).finished(), grids, windows, on_times)


def _manifest(truth: pd.DataFrame, windows: tuple[Window, ...], network: str | pd.Series) -> pd.DataFrame:
    """Return the table that tells a scan each event's file, prior, waveform, window and network."""
    start, end = window_spans(windows)[window_of(truth["gps"], windows)].T
    return truth[["name", "gps"]].assign(
        file="samples/" + truth["name"] + ".feather",
        **PRIORS,
        mass_frame="detector",
        waveform=WAVEFORM,
        reference_frequency=REFERENCE_FREQUENCY,
        window_start=start,
        window_end=end,
        network=network,
    )


def _lensed_events(events: int, fraction: float) -> int:
    """Return the even number of lensed events that is nearest to this fraction of all."""
    if not isinstance(fraction, Real) or not 0 <= float(fraction) <= 1:
        raise InputError(f"The lensed fraction is {fraction!r}: give a number from 0 to 1.")
    return 2 * min(int(fraction * events / 2 + 0.5), events // 2)


def _is_unfinished(folder: Path, settings: dict[str, Any], network_text: str | None) -> bool:
    """Return whether the folder holds a part of this very catalog. Any other content is refused."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return False
    remedy = "Remove it, or choose another name."
    try:
        begun = dict(json.loads((folder / "simulation.json").read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        begun = {}
    if not begun or (folder / "catalog.csv").exists():
        raise InputError(f"{folder}: exists and is not an empty folder. {remedy}")
    changed = [name for name, value in json.loads(json.dumps(settings)).items() if begun.get(name) != value]
    kept = folder / NETWORK_FILE
    if network_text and kept.is_file() and kept.read_text(encoding="utf-8", errors="replace") != network_text:
        changed.append("network")
    if changed:
        raise InputError(
            f"{folder}: holds an unfinished catalog that differs in {', '.join(changed)}. {remedy}"
        )
    return True


def _begin(folder: Path, settings: dict[str, Any], network_text: str | None) -> None:
    """Write the settings into the folder, and remove the drafts that an interrupted run left there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "simulation.json").write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
        if network_text:
            (folder / NETWORK_FILE).write_text(network_text, encoding="utf-8")
        (folder / "samples").mkdir(exist_ok=True)
        for draft in folder.rglob(f"*{PARTIAL}"):
            draft.unlink()
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose a folder that you may write.") from None
