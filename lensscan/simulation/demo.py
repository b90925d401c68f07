"""The demo catalog, which is simulated on first use and kept in the cache folder."""

from __future__ import annotations

import logging
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import lensscan
from lensscan.errors import InputError
from lensscan.files import cache_folder, json_digest
from lensscan.model.detectors.networks import get_network
from lensscan.model_files.loading import load_model
from lensscan.simulation import REVISION

if TYPE_CHECKING:
    from lensscan.cluster.scheduling import Workers

logger = logging.getLogger(__name__)

EVENTS = 200
LENSED_PAIRS = 10  # far more than nature gives, so that there is something to find
SAMPLES = 5000
NETWORK = "O4"


def demo_catalog(client: Workers | None = None, *, progress: bool = True) -> Path:
    """Return the folder with the demo's catalog.csv, truth.csv and samples, simulating them if need be."""
    model = load_model("default")
    definition = [REVISION, lensscan.__version__, model.model_dump(mode="json"), asdict(get_network(NETWORK))]
    folder = cache_folder() / "demo" / json_digest(definition)[:20]
    if (folder / "catalog.csv").is_file():
        return folder

    from lensscan.simulation.catalog import Request, write_catalog

    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        staging = tempfile.TemporaryDirectory(dir=folder.parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(
            f"{folder.parent}: the demo cannot be written ({error.strerror}). "
            "Set LENSSCAN_CACHE to a writable folder."
        ) from None
    logger.info("Simulating the demo: %d %s events with %d lensed pairs.", EVENTS, NETWORK, LENSED_PAIRS)
    # One rename publishes the whole catalog, so an interrupted or simultaneous run leaves no half of one.
    with staging:
        made = Path(staging.name) / "demo"
        fraction = 2 * LENSED_PAIRS / EVENTS
        cluster = {"client": client, "dashboard": None}
        write_catalog(
            made, Request(EVENTS, fraction, SAMPLES, NETWORK, None, model, 0), cluster, progress=progress
        )
        try:
            made.rename(folder)
        except OSError:
            if not (folder / "catalog.csv").is_file():  # otherwise another process was first
                raise InputError(f"{folder}: holds a damaged demo. Remove it and run again.") from None
    return folder
