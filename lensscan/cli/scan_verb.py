"""`lensscan.scan`, which the command shares. It stands above `simulate` because it can make the demo."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lensscan.catalog.sources import list_events
from lensscan.errors import InputError
from lensscan.model.definition import Model, load_model
from lensscan.scan.cluster import DEFAULT_DASHBOARD, dask_client
from lensscan.scan.dataset import open_scan
from lensscan.scan.destination import earlier_scan
from lensscan.scan.pipeline import run_scan
from lensscan.scan.progress import Display
from lensscan.scan.settings import ScanSettings
from lensscan.scan.store import ScanStore, locate
from lensscan.simulate.demo import demo_catalog

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset

DEMO = "demo"  # as a string; Path("demo") and "./demo" mean a folder of that name


class Outcome(NamedTuple):
    store: ScanStore
    demo_folder: Path | None


def scan(
    catalog: str | Path | Iterable[str | Path],
    *,
    output: str | Path | None = None,
    model: str | Path | Model = "default",
    network: str | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
    tile_size: int | None = None,
    workers: int | None = None,
    dashboard: str | None = DEFAULT_DASHBOARD,
    client: Client | None = None,
    progress: bool = True,
) -> Dataset:
    """Compute every pair of a catalog into the Zarr store `output`, and return it as `open_scan` does.

    `catalog` is a folder, a manifest, a sample file, "demo", or a list of these. The work runs on `client`,
    else on the caller's current Dask client, else on a local cluster of `workers` processes.
    A store that holds the same scan is finished; one that holds another needs `overwrite`.
    """
    sources = [catalog] if isinstance(catalog, str | Path) else catalog
    if not isinstance(sources, Iterable):
        sources = [sources]
    settings = ScanSettings(
        model=load_model(model), network=network, tile_size=tile_size, skip_bad=skip_bad, overwrite=overwrite
    )
    outcome = scan_sources(
        list(sources),
        output,
        settings,
        workers=workers,
        dashboard=dashboard,
        client=client,
        progress=progress,
    )
    return open_scan(outcome.store.location)


def scan_sources(
    sources: Sequence[str | Path],
    output: str | Path | None,
    settings: ScanSettings,
    *,
    workers: int | None,
    dashboard: str | None,
    client: Client | None = None,
    progress: bool = True,
) -> Outcome:
    if not all(isinstance(source, str | Path) for source in sources):
        raise InputError('A catalog is the path of a folder, a manifest or a sample file, or "demo".')
    # Whatever can be refused without a cluster is refused before one starts.
    catalog = None if DEMO in sources else list_events(sources)
    location = locate(default_store(sources, settings) if output is None else output)
    earlier_scan(location, settings)

    display, demo_folder = Display(visible=progress), None
    with dask_client(workers=workers, dashboard=dashboard, client=client) as client:
        if dashboard is not None:
            display.say(f"Dashboard: {client.dashboard_link}")
        if catalog is None:
            demo_folder = demo_catalog(client)
            catalog = list_events([demo_folder if source == DEMO else source for source in sources])
        store = run_scan(client, catalog, location, settings, display)
    runs = ", ".join(f"{window['run']} ({window['network']})" for window in store.attributes["windows"])
    display.say(f"Model: {settings.model.name}. Observing runs (networks): {runs}.")
    display.say(f"Store: {store.location}")
    return Outcome(store, demo_folder)


def default_store(sources: Sequence[str | Path], settings: ScanSettings) -> str:
    """A name in the working folder that differs between catalogs, models and networks."""
    path = Path(os.path.commonpath([Path(source).expanduser().resolve() for source in sources]))
    if path.name == "catalog.csv":
        path = path.parent
    parts = [(path.stem if path.is_file() else path.name) or "scan"]
    if settings.model.name != "default":
        parts.append(settings.model.name)
    if settings.network is not None:
        parts.append(settings.network)
    return re.sub(r"[^\w.-]", "_", ".".join(parts)) + ".zarr"  # a model's name must not lead elsewhere
