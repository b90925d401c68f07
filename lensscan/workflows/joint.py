"""The joint analysis from end to end: data, runs, second step and files."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from rich.console import Console
from rich.text import Text

from lensscan.errors import InputError
from lensscan.joint.config import load_config
from lensscan.joint.runs import RUNS_FOLDER, FirstStep
from lensscan.joint.weighing import JointResult, weigh
from lensscan.model.definition import BUILTIN_MODELS, Model, load_model
from lensscan.model.population import Population
from lensscan.report.destination import check_writable
from lensscan.report.joint_page import FILES, RESULT, write_joint
from lensscan.scan.caches.delays import pair_population
from lensscan.scan.caches.selection import selection_grids
from lensscan.scan.cluster.client import dask_client

if TYPE_CHECKING:
    from lensscan.joint.analysis import Analysis

logger = logging.getLogger(__name__)

_LOG_INTERVAL = 20.0  # s between lines of progress, where there is no terminal


def joint(
    config: str | Path,
    *,
    output: str | Path,
    model: str | Path | Model | None = None,
    interferometers: Sequence[Sequence[Any]] | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Analyse the strain of one to four events as images of one source, and write the folder `output`.

    `config` is a TOML file, or the folder of a finished analysis to weigh under another `model`.
    `interferometers`, one list of bilby's for each image, replace the data that the config names.
    The work runs on the Dask `client`, else on the current one, else on `workers` local processes.
    Returns the source's samples; their `attrs` hold all that is in result.json.
    """
    cluster = {"workers": workers, "client": client}
    result = run_joint(config, output, model, cluster, interferometers=interferometers, overwrite=overwrite)
    samples = pd.DataFrame(result.samples)
    samples.attrs = dict(result.record.items())
    return samples


def run_joint(
    config: str | Path,
    output: str | Path,
    model: str | Path | Model | None,
    cluster: Mapping[str, Any],
    *,
    interferometers: Sequence[Sequence[Any]] | None = None,
    overwrite: bool = False,
) -> JointResult:
    """`cluster` holds the keywords for `dask_client`."""
    source, folder = Path(config).expanduser(), Path(output).expanduser()
    if source.is_dir():
        if interferometers is not None:
            raise InputError(f"{source}: a finished analysis takes no new data. Give its config file.")
        step = FirstStep.load(source)
        chosen = _model(model or step.config["model"])
        _check_folder(folder, step, chosen, overwrite)
        grids = selection_grids(step.networks)
    else:
        from lensscan.joint.analysis import Analysis

        settings = load_config(source)
        chosen = _model(model or settings.model)
        try:
            analysis = Analysis(settings, interferometers)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        _check_folder(folder, analysis, chosen, overwrite)
        with _client(cluster) as client, _progress() as report:
            if client is not None:
                from lensscan.scan.cluster.worker_check import wait_for_a_worker

                wait_for_a_worker(client)
            grids = selection_grids(analysis.networks, client)
            step = analysis.run(folder, report, client)
    step.save(folder)
    follows_delays = chosen.magnification.depends_on_delay or chosen.detection.earth_turns
    population = pair_population(chosen, grids[step.networks[0]]) if follows_delays else Population(chosen)
    result = weigh(step, population, grids)
    write_joint(folder, result)
    for notice in result.record["notices"]:
        logger.warning("%s", notice)
    return result


def _model(model: str | Path | Model) -> Model:
    """A store stands for the model of its scan."""
    if isinstance(model, Model) or model in BUILTIN_MODELS or not Path(model).is_dir():
        return load_model(model)
    from lensscan.scan.store.reading import ScanStore

    return Model.model_validate(ScanStore(model).attributes["model"])


def _check_folder(folder: Path, work: FirstStep | Analysis, model: Model, overwrite: bool) -> None:
    """The same analysis may be repeated: it writes the same numbers."""
    try:
        earlier = json.loads((folder / RESULT).read_text(encoding="utf-8"))
        before = (earlier["fingerprint"], earlier["model"], [one["network"] for one in earlier["images"]])
        same = before == (work.fingerprint, model.model_dump(mode="json"), work.networks)
    except (OSError, ValueError, KeyError, TypeError):
        same = False
    for name in reversed(FILES):
        check_writable(folder / name, overwrite=overwrite or same)
    check_writable(folder / RUNS_FOLDER / "setup.json", overwrite=True)


def _client(cluster: Mapping[str, Any]) -> AbstractContextManager[Any]:
    """One worker is this process."""
    alone = cluster["workers"] == 1 and cluster.get("client") is None
    return nullcontext() if alone else dask_client(**cluster)


@contextmanager
def _progress() -> Iterator[Callable[[str], None]]:
    console = Console(stderr=True, force_jupyter=False)
    if console.is_terminal:
        with console.status("") as status:
            yield lambda text: status.update(Text(text))
        return
    shown = time.monotonic()

    def report(text: str) -> None:
        nonlocal shown
        if time.monotonic() - shown > _LOG_INTERVAL:
            logger.info("%s", text)
            shown = time.monotonic()

    yield report
