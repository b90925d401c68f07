"""The joint analysis from end to end: data, runs, second step and files."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console
from rich.text import Text

from lensscan.errors import InputError
from lensscan.joint.config import load_config
from lensscan.joint.runs import RUNS_FOLDER, FirstStep
from lensscan.joint.weighing import weigh
from lensscan.model.definition import Model, load_model
from lensscan.model.population import Population
from lensscan.report.destination import check_writable
from lensscan.report.joint_page import FILES, RESULT, write_joint
from lensscan.scan.cluster import dask_client
from lensscan.scan.selection_cache import selection_grids

logger = logging.getLogger(__name__)

_LOG_INTERVAL = 20.0  # s between lines of progress, where there is no terminal


def joint(
    config: str | Path,
    *,
    output: str | Path,
    model: str | Path | Model | None = None,
    interferometers: Sequence[Sequence[Any]] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Analyse the strain of one to four events as images of one source, and write the folder `output`.

    `config` is a TOML file, or the folder of a finished analysis to weigh under another `model`.
    `interferometers`, one list of bilby's for each image, replace the data that the config names.
    Returns the source's samples; their `attrs` hold all that is in result.json.
    """
    source, folder = Path(config).expanduser(), Path(output).expanduser()
    if source.is_dir():
        if interferometers is not None:
            raise InputError(f"{source}: a finished analysis takes no new data. Give its config file.")
        step = FirstStep.load(source)
        chosen = load_model(model or step.config["model"])
        _check_folder(folder, step.fingerprint, chosen, overwrite)
        grids = selection_grids(step.networks)
    else:
        from lensscan.joint.analysis import Analysis

        settings = load_config(source)
        chosen = load_model(model or settings.model)
        try:
            analysis = Analysis(settings, interferometers)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        _check_folder(folder, analysis.fingerprint, chosen, overwrite)
        with _client(workers) as client, _progress() as report:
            grids = selection_grids(analysis.networks, client)
            step = analysis.run(folder, report, client)
    step.save(folder)
    result = weigh(step, Population(chosen), grids)
    write_joint(folder, result)
    for notice in result.record["notices"]:
        logger.warning("%s", notice)
    samples = pd.DataFrame(result.samples)
    samples.attrs = dict(result.record.items())
    return samples


def _check_folder(folder: Path, fingerprint: str, model: Model, overwrite: bool) -> None:
    """The same analysis may be repeated: it writes the same numbers."""
    try:
        earlier = json.loads((folder / RESULT).read_text(encoding="utf-8"))
        same = (earlier["fingerprint"], earlier["model"]) == (fingerprint, model.model_dump(mode="json"))
    except (OSError, ValueError, KeyError, TypeError):
        same = False
    for name in reversed(FILES):
        check_writable(folder / name, overwrite=overwrite or same)
    check_writable(folder / RUNS_FOLDER / "setup.json", overwrite=True)


def _client(workers: int | None) -> AbstractContextManager[Any]:
    """One worker is this process."""
    return nullcontext() if workers == 1 else dask_client(workers=workers)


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
