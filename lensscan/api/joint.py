"""The joint analysis from end to end, for a store's best pairs or for the events of a config file."""

from __future__ import annotations

import json
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lensscan.cache.catalog_model import CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids
from lensscan.cluster.client import DEFAULT_DASHBOARD, cluster_keywords
from lensscan.cluster.scheduling import run_tasks
from lensscan.cluster.worker_check import checked_client
from lensscan.errors import InputError, whole_number
from lensscan.files import check_writable
from lensscan.model.population.definition import Model
from lensscan.model_files.loading import BUILTIN_MODELS, ModelLike, load_model
from lensscan.progress import Display
from lensscan.reporting.export import JOINT_FILES, RESULT, write_joint
from lensscan.results.dataset import opened
from lensscan.results.ranking import PairTable, Ranking, check_sortable
from lensscan.results.scan import NO_ROWS, Scan
from lensscan.store.joint import JointValue, model_key
from lensscan.store.lock import write_lock
from lensscan.store.reading import ScanStore, stored_model
from lensscan.store.storage import METADATA, is_remote
from lensscan.strain.config import load_config
from lensscan.strain.runs import RUNS_FOLDER, STORE_MODEL, FirstStep
from lensscan.strain.weighing import JointResult, coherence_of, selection_of, weigh

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset

    from lensscan.strain.analysis import Analysis

logger = logging.getLogger(__name__)

DEFAULT_TOP = 10  # pairs; they take a minute or two on a laptop


def joint(
    config: str | Path | Dataset,
    *,
    output: str | Path | None = None,
    top: int | None = None,
    by: str = "log10_odds",
    pair: Sequence[str] | Sequence[Sequence[str]] | None = None,
    strain: str | Path | None = None,
    model: ModelLike | None = None,
    interferometers: Sequence[Sequence[Any]] | Mapping[str, Sequence[Any]] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    dashboard: str | None = DEFAULT_DASHBOARD,
    client: Client | AbstractContextManager[Client] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Analyse events as images of one source, with every source parameter in common.

    This is the paper's full analysis. The images have the same masses, spins, orientation, phase and sky
    position, and each has its own time, apparent distance and type. The same call resumes where it stopped.

    Given a scan's store, it analyses the best pairs and writes the results into the store, where `rank`
    shows them. Each event's likelihood is rebuilt from the SNRs in its sample file, so no strain is needed.
    Given a config file, it analyses the strain of one to four events.

    Parameters
    ----------
    config
        A store, or the dataset that `scan` or `open_scan` returned. Or a TOML file, as `configure` writes.
        Or the folder of a finished analysis, whose runs are then weighed under `model` without new sampling.
    output
        The folder for result.json, the samples, the sky map, a report and the runs. A config needs it. For a
        store it is optional, and has a folder for each pair unless a single `pair` is all that is asked for.
    top
        How many of a store's best pairs to analyse. The default is 10, or none if `pair` is given.
    by
        The column of `rank` by which pairs are best.
    pair
        The names of two of the store's events, or a list of such pairs.
    strain
        A folder of strain files, for the store's events whose likelihood cannot be rebuilt.
    model
        A model as `scan` takes it, or a store for the model of its scan. By default it is that of the store
        or of the config. `rank` shows only the results under the store's own.
    interferometers
        bilby Interferometers to use in place of any other data. For a config, give a list for each image.
        For a store, give a dictionary of such lists by the events' names.
    overwrite
        Whether to replace the results of other data, settings or another model in `output`.
    workers
        The number of local processes to start if there is no Dask client. By default there is one for each
        core, and 1 uses no Dask.
    dashboard
        The address of the local cluster's dashboard, or None for no dashboard.
    client
        The Dask client to use. By default it is the current one, if there is one.
    progress
        Whether to show the progress.

    Returns
    -------
    pandas.DataFrame
        For a store, one row for each pair, with the scan's `log10_coherence` and the joint columns of `rank`.
        They are empty for a pair with an event that was refused, and ``attrs["refused"]`` gives the reasons.
        Otherwise, 10,000 samples of the source and its images under the model. ``attrs`` then holds all of
        result.json: ``log10_coherence`` and ``log10_bayes_factor`` with their errors, ``image_types``,
        ``notices``, and every setting. A Bayes factor holds neither the time delay nor the prior odds.

    Raises
    ------
    InputError
        If the config or its data cannot be used, none of a store's pairs can be analysed, or `output` holds
        another analysis and `overwrite` is not set.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339, Eqs. (17) and (35), and Eq. (43) for a single image.

    Examples
    --------
    >>> best = lensscan.joint("scan.zarr", top=20)  # doctest: +SKIP
    >>> samples = lensscan.joint("examples/paper-example-2.toml", output="example-2")  # doctest: +SKIP
    >>> samples.attrs["image_types"][0]["types"]  # doctest: +SKIP
    ['I', 'II']

    The same runs under another model:

    >>> lensscan.joint("example-2", model="paper-log-uniform", output="log-uniform")  # doctest: +SKIP
    """
    display, folder = Display(visible=progress), None if output is None else Path(output).expanduser()
    with ExitStack() as stack:

        @cache
        def connect() -> Client | None:
            """Return the Dask client, which starts only once there is work, or None for this process."""
            if workers == 1 and client is None:
                return None
            return stack.enter_context(
                checked_client(cluster_keywords(workers, dashboard, client=client), display)
            )

        if _is_store(config):
            scan = opened(config)
            named = _named_pairs(scan, pair)
            wanted = list(dict.fromkeys([*named, *_best_pairs(scan, top, by, is_default=not named)]))
            folders = _pair_folders(scan, wanted, folder, is_single=top is None and len(named) == 1)
            data = _checked_strain(scan, strain, interferometers)
            stack.enter_context(write_lock(scan.location))
            return _analyse_store(scan, wanted, folders, data, model, overwrite, connect, display)

        if (top, pair, strain) != (None, None, None) or isinstance(interferometers, Mapping):
            raise InputError(
                f"{config}: this is no store, and only a store takes --top, --pair and --strain."
            )
        source = Path(config).expanduser()
        if folder is None and source.exists():
            raise InputError(f"{source}: give a folder for the results with -o.")
        result = _analyse_config(
            source, folder or Path(), model, interferometers, overwrite, connect, display
        )
    for notice in result.record["notices"]:
        logger.warning("%s", notice)
    samples = pd.DataFrame(result.samples)
    samples.attrs = dict(result.record.items())
    return samples


def _analyse_config(
    source: Path,
    folder: Path,
    model: ModelLike | None,
    interferometers: Sequence[Sequence[Any]] | None,
    overwrite: bool,
    connect: Callable[[], Client | None],
    display: Display,
) -> JointResult:
    """Run or weigh again the analysis of a config or a finished folder, and write its files."""
    if source.is_dir():
        if interferometers is not None:
            raise InputError(f"{source}: a finished analysis takes no new data. Give its config file.")
        step = FirstStep.load(source)
        chosen = _held_model(source, step.config["model"]) if model is None else _model(model)
        _check_folder(folder, step, chosen, overwrite)
        grids = selection_grids(step.networks)
    else:
        from lensscan.strain.analysis import Analysis

        settings = load_config(source)
        if model is None and not overwrite:
            chosen = _held_model(folder, settings.model)
        else:
            chosen = _model(settings.model if model is None else model)
        try:
            analysis = Analysis(settings, interferometers)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        _check_folder(folder, analysis, chosen, overwrite)
        grids, client = selection_grids(analysis.networks), connect()
        with display.status() as report:
            step = analysis.run(folder, report, client)
    step.save(folder)
    with display.if_slow("Weighing the runs by the model, and writing the results."):
        # The model's images are those that the earliest event's network detects.
        result = weigh(step, LensingModel(chosen, grids[step.networks[np.argmin(step.gps)].name]), grids)
        write_joint(folder, result)
    return result


def _analyse_store(
    scan: Scan,
    wanted: list[tuple[int, int]],
    folders: Mapping[tuple[int, int], Path],
    data: tuple[Path | None, dict[int, Sequence[Any]]],
    model: ModelLike | None,
    overwrite: bool,
    connect: Callable[[], Client | None],
    display: Display,
) -> pd.DataFrame:
    """Analyse these pairs of a locked store, keep their results there, and return their table."""
    from lensscan.strain.store_analysis import StoreAnalysis

    def map_tasks(task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        client = connect()
        return ((item, task(item)) for item in items) if client is None else run_tasks(client, task, items)

    if scan.store.current() is not scan.store:
        raise InputError(f"{scan.location}: a scan changed the store while it was being read. Try again.")
    chosen = scan.model.model if model is None else _model(model)
    is_own = chosen == scan.model.model
    models = scan.models if is_own else CatalogModel.of_store(scan.store, chosen)
    lensing = {pair: models.of_events(scan.gps[list(pair)]) for pair in wanted}
    definition = scan.store.attributes["model"] if is_own else chosen.model_dump(mode="json")
    for folder in folders.values():  # whether it holds the same analysis is known only later
        check_writable(folder / RUNS_FOLDER / "setup.json", overwrite=True)

    analysis = StoreAnalysis(scan, map_tasks, display, *data)
    if dropped := analysis.folder.keep_only(analysis.keys):
        logger.warning(
            "The joint analyses of %d pair(s) are dropped, since their events have changed.", dropped
        )
    values, results, notices = analysis.folder.values(), {}, {}
    for (first, second), step in analysis.first_steps(wanted):
        log10, *errors, notices[first, second] = coherence_of(step, lensing[first, second])[:4]
        error = math.hypot(*errors)
        value = JointValue(
            log10, error, step.config["data"], step.config["waveform"]["approximant"], notices[first, second]
        )
        key = model_key(definition, lensing[first, second].grid.network.name)
        values[analysis.keys[first], analysis.keys[second], key] = value
        analysis.folder.write_values(values)
        results[first, second] = value, step
    for index, reason in sorted(analysis.refusals.items()):
        logger.warning("%s is left out. %s", scan.names[index], reason)
    for notice in dict.fromkeys(notice for pair in wanted for notice in notices.get(pair, ())):
        logger.warning("%s", notice)
    if wanted and not results:
        raise InputError(f"{scan.location}: none of these pairs can be analysed, for the reasons above.")

    for pair in filter(results.__contains__, folders):
        step, folder = results[pair][1], folders[pair]
        _check_folder(folder, step, chosen, overwrite)
        step.save(folder)
        write_joint(folder, weigh(step, lensing[pair], scan.grids))

    rows = np.concatenate([NO_ROWS, *map(scan.pair, wanted)])
    table = PairTable(scan, within_catalog=False).of(rows)[
        ["event_1", "event_2", "delay_days", "log10_coherence"]
    ]
    found = {(min(pair), max(pair)): value for pair, (value, _) in results.items()}
    table = table.assign(**scan.joint_columns(rows, found))
    if not is_own:  # the store's selection and prior odds belong to its own model
        selections = [
            selection_of(results[pair][1], lensing[pair], scan.grids) if pair in results else None
            for pair in wanted
        ]
        terms = [
            np.nan if one is None else sum(alpha.log10 for alpha in one[0]) - one[1].log10
            for one in selections
        ]
        table["log10_joint_bayes_factor"] = table["log10_joint_coherence"] + terms
        table = table.drop(columns=["log10_coherence", "log10_joint_odds"])
    refused = {scan.names[index]: reason for index, reason in analysis.refusals.items()}
    table.attrs = {"model": chosen.name, "refused": refused}
    return table


def _is_store(source: Any) -> bool:
    if not isinstance(source, str | Path):
        return True
    path = Path(source).expanduser()
    return is_remote(str(source)) or (path / METADATA).is_file() or path.suffix == ".zarr"


def _named_pairs(scan: Scan, pair: Any) -> list[tuple[int, int]]:
    """Return the indices of the pairs that the user named, each with its earlier event first."""
    listed = [] if pair is None else [pair] if all(isinstance(name, str) for name in pair) else list(pair)
    if any(isinstance(names, str) or len(names) != 2 for names in listed):
        raise InputError(f"pair is {pair!r}: give the names of two events, or a list of such pairs.")
    found = [(first, second) for first, second in map(scan.find_events, listed)]
    for indices in found:
        scan.pair(indices)  # it refuses a pair that the scan has not reached
    return found


def _best_pairs(scan: Scan, top: int | None, by: str, *, is_default: bool) -> list[tuple[int, int]]:
    check_sortable(by)
    if top is None and not is_default:
        return []
    best = Ranking(scan).best(DEFAULT_TOP if top is None else whole_number("top", top), by)
    pairs = zip(best["row"].tolist(), best["column"].tolist(), strict=True)
    return [(one, two) if scan.gps[one] <= scan.gps[two] else (two, one) for one, two in pairs]


def _pair_folders(
    scan: Scan, pairs: list[tuple[int, int]], folder: Path | None, *, is_single: bool
) -> dict[tuple[int, int], Path]:
    """Return where each pair's files go. A name's characters that a path may not hold become underscores."""
    if folder is None or is_single:
        return {pair: folder for pair in pairs if folder is not None}
    names = ["+".join(re.sub(r"^\.|[^\w.-]", "_", scan.names[k])[:100] for k in pair) for pair in pairs]
    return {
        pair: folder / (name if names.count(name) == 1 else f"{name}-{pair[0]}-{pair[1]}")
        for pair, name in zip(pairs, names, strict=True)
    }


def _checked_strain(
    scan: Scan, strain: str | Path | None, interferometers: Any
) -> tuple[Path | None, dict[int, Sequence[Any]]]:
    """Return the folder of strain files, and the interferometers by the event's index."""
    folder = None if strain is None else Path(strain).expanduser().absolute()
    if folder is not None and not folder.is_dir():
        raise InputError(f"{strain}: no such folder. Give the one that holds the strain files.")
    if interferometers is not None and not isinstance(interferometers, Mapping):
        raise InputError("For a store, give interferometers as a dictionary of lists, by the events' names.")
    return folder, {scan.find_events([name])[0]: one for name, one in (interferometers or {}).items()}


def _model(model: ModelLike) -> Model:
    """Return the model that the user named. A store stands for the model of its scan."""
    if isinstance(model, str | Path) and model not in BUILTIN_MODELS and Path(model).is_dir():
        return stored_model(ScanStore(model))
    return load_model(model)


def _written_model(folder: Path) -> Model | None:
    try:
        return Model.model_validate(json.loads((folder / RESULT).read_text(encoding="utf-8"))["model"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _held_model(folder: Path, named: str) -> Model:
    """Return the config's model. A built-in one stays as it was when the folder's results were written."""
    written = _written_model(folder)
    if written is not None and named == STORE_MODEL:
        return written
    current = _model(named)
    if named not in BUILTIN_MODELS or written is None or written.name != named or written == current:
        return current
    logger.warning("%s keeps the model %s as it was. For today's, give --model %s.", folder, named, named)
    return written


def _check_folder(folder: Path, work: FirstStep | Analysis, model: Model, overwrite: bool) -> None:
    """Refuse to replace another analysis. The same one may be repeated, since it writes the same numbers."""
    try:
        earlier = FirstStep.load(folder)
        same = (earlier.fingerprint, earlier.networks) == (work.fingerprint, work.networks)
    except InputError:
        same = False
    same = same and _written_model(folder) == model
    for name in reversed(JOINT_FILES):
        check_writable(folder / name, overwrite=overwrite or same)
    check_writable(folder / RUNS_FOLDER / "setup.json", overwrite=True)
