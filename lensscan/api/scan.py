"""Scan a catalog into a store (`lensscan.scan`), and open a store as a dataset (`lensscan.open_scan`)."""

from __future__ import annotations

import errno
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from lensscan.catalog.manifest.entry import Catalog
from lensscan.catalog.manifest.sources import as_sources
from lensscan.catalog.segments import describe_on_times
from lensscan.cluster.client import DEFAULT_DASHBOARD, Unstated, cluster_keywords, dask_client, dask_workers
from lensscan.cluster.scheduling import with_cluster
from lensscan.errors import InputError
from lensscan.model_files.loading import ModelLike, load_model
from lensscan.model_files.networks import NetworkLike, load_network
from lensscan.pipeline.listing import Listing, listed_files, listed_stores
from lensscan.pipeline.run import Outcome
from lensscan.pipeline.scanner import open_scanner
from lensscan.pipeline.settings import (
    ScanSettings,
    check_same_scan,
    continued,
    differences,
    held_scan,
    with_earlier_model,
)
from lensscan.pipeline.writing import why_no_phase
from lensscan.progress import Display
from lensscan.results.dataset import lazy_dataset, store_behind
from lensscan.results.ranking import best_partners
from lensscan.simulation.demo import demo_catalog
from lensscan.store.lock import write_lock
from lensscan.store.reading import ScanStore
from lensscan.store.storage import locate
from lensscan.store.variables import BRIEF_COLUMNS, split_flags

if TYPE_CHECKING:
    from distributed import Client
    from pandas import DataFrame
    from xarray import Dataset

logger = logging.getLogger(__name__)

DEMO = "demo"  # only this string means the demo; Path("demo") and "./demo" mean a folder of that name
_MOST_PARTNERS = 10  # the most pairs that are shown after events were added
_PARTNERS_OF_EACH = 5  # the most that a new event's line of JSON lists


_DEFAULT_MODEL = Unstated("default")


@runtime_checkable
class Presenter(Protocol):
    """The way in which a scan's results reach its caller. The command passes its own as `progress`."""

    command: str  # the call, for the store's history

    def show(self, outcome: Outcome, demo_folder: Path | None) -> None:
        """Show a finished scan, of which a watch has many. `demo_folder` holds the demo's truth, if any."""

    def result(self, location: str) -> Any:
        """Return what `scan` returns for the store at this address."""


class _InPython:
    """The presenter for Python, which returns a dataset and prints new partners with the progress."""

    command = "lensscan.scan"

    def __init__(self, display: Display) -> None:
        self._display = display

    def show(self, outcome: Outcome, demo_folder: Path | None) -> None:
        if self._display.is_visible and outcome.new_events:
            heading, best = new_partners(outcome)
            table = "" if best.empty else f"\n{best.to_string(index=False, float_format='%.2f')}"
            self._display.say(heading + table)

    def result(self, location: str) -> Dataset:
        return open_scan(location)


def open_scan(store: str | Path) -> Dataset:
    """Open a scan's store as a lazy xarray dataset.

    Parameters
    ----------
    store : str or Path
        The folder or ``s3://`` URL that `scan` wrote.

    Returns
    -------
    xarray.Dataset
        The pairs over (``event_1``, ``event_2``), the events over ``event``, and the values of the whole
        catalog. Beside what is stored, it has the delay, the Bayes factors, the time-delay factor and the
        odds. Each pair stands once, above the diagonal: ``event_1`` is the event that was listed first.
        docs/store.md describes every variable. Its method ``partners(name)`` gives one event's pairs
        from both sides of the diagonal, and its ``where`` masks only the variables that have the
        condition's dimensions.

    Raises
    ------
    InputError
        If there is no store, if a newer lensscan wrote it, or if its events are not all written yet.
        Also later, when values are read, if a chunk is missing or damaged.

    See Also
    --------
    rank : The best pairs as a table.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339. The Bayes factor is its Eq. (17), and the odds its Eq. (8).

    Examples
    --------
    >>> scan = lensscan.open_scan("scan.zarr")
    >>> scan["log10_bayes_factor"].shape
    (8, 8)
    >>> int(scan["log10_sky_overlap"].count())
    28
    >>> scan.partners(scan["event"].item(3))["log10_odds"].shape
    (7,)
    """
    from lensscan.results.notebook import displayed  # it imports xarray, which the command never needs

    return displayed(lazy_dataset(ScanStore(store)))


def scan(
    catalog: Any,
    *,
    output: str | Path | None = None,
    model: ModelLike = _DEFAULT_MODEL,
    network: NetworkLike | None = None,
    phase: bool = True,
    run: str | Sequence[str] | None = None,
    catalog_size: int | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
    update: bool = False,
    watch: bool = False,
    tile_size: int | None = None,
    workers: int | None = None,
    dashboard: str | None = DEFAULT_DASHBOARD,
    client: Client | AbstractContextManager[Client] | None = None,
    progress: bool | Presenter = True,
) -> Dataset:
    """Fit every event of a catalog, and compute every pair into a Zarr store.

    A store that holds some or all of the catalog is finished or grown: only what it lacks is computed.

    Parameters
    ----------
    catalog : str, Path, DataFrame, bilby Result, dict or list
        A folder of sample files, a manifest, a sample file, a release's name, or ``"demo"``; one event's
        samples as a DataFrame or a bilby result; a dict of files or samples by name; or a list of these.
        Public alerts and triggers are events too: notices, sky maps, and folders or tables of them.
        A store, or the dataset of one, stands for its events, and needs no sample file and no fit.
    output : str or Path, optional
        The store: a folder or an ``s3://`` URL. By default it is named after the catalog, the model and
        the network, in the working folder; a store that is listed under its own model is itself grown.
    model : str, Path or dict, default "default"
        The sources and lenses: ``"default"``, ``"galaxy"``, ``"paper-model-a"``,
        ``"paper-log-uniform"``, a TOML file, or a dict shaped like one. If this is left out, a store that
        is continued or listed keeps the model that it holds.
    network : str or Path, optional
        One detector network for all events, by name or as a TOML file. By default a store keeps its own,
        and otherwise each event has that of its observing run.
    phase : bool, default True
        Whether the phase and the polarisation are common to a pair, where both events have them.
    run : str or list of str, optional
        Take from the listed stores only the events of these observing runs, such as ``"O3b"``. The new
        store has only their windows, so its odds, background and rate refer to that part.
    catalog_size : int, optional
        The number of events from which these were chosen. The prior odds, the significance and the rate then
        refer to that catalog, and the store keeps the number. Without it, a store that seems to hold only
        part of a catalog gets no significance.
    skip_bad : bool, default False
        Go on without the files that cannot be used, and list them in the attribute ``skipped``. A stored
        event whose file is among them stays as it is.
    overwrite : bool, default False
        Replace the scan that the store holds.
    update : bool, default False
        Bring the store into line with the catalog: fit again the events whose samples have changed or
        that the first release fitted without phases, and drop those that are no longer listed. What
        leaves the store is kept in its folder ``dropped``, which can be listed as a store.
    watch : bool, default False
        Stay, and take in each file that lands in the catalog's folders or manifests, until interrupted.
        Bad files are skipped.
    tile_size : int, optional
        Events along the side of one task's tile of pairs, up to 4096. It changes no value. By default
        it is 128 to 1024, after the size of the catalog.
    workers : int, optional
        Processes of the local cluster. By default little work is done in this process, and a cluster with
        one for each core starts only for more.
    dashboard : str or None, default "127.0.0.1:8787"
        ``"PORT"`` or ``"HOST:PORT"`` of the local cluster's dashboard. None or ``"off"`` serves none.
        Stating an address starts the cluster in any case.
    client : distributed.Client, optional
        Where the work runs. The default is the caller's current client, or else this machine.
        A context manager that yields a client is entered once the input has been checked.
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    xarray.Dataset
        The store, as `open_scan` gives it.

    Raises
    ------
    InputError
        If a file or an option cannot be used, if the store holds another scan, or if another process is
        writing it. The message gives the cause and the remedy.
    OSError
        If the storage or the cluster fails. Finished work is kept, and the same call resumes it.

    See Also
    --------
    rank : The best pairs as a table.
    events : What was assumed about each event.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339. The coherence ratio and the Bayes factor are its Eq. (17).

    Examples
    --------
    >>> scan = lensscan.scan("samples", output="scan.zarr", progress=False)
    >>> scan.sizes["event"]
    8
    >>> len(lensscan.rank(scan, top=None))
    28
    """
    display = Display(visible=bool(progress))
    presenter = progress if isinstance(progress, Presenter) else _InPython(display)
    settings = ScanSettings(
        model=load_model(model),
        model_is_stated=model is not _DEFAULT_MODEL,
        network=None if network is None else load_network(network),
        phase=phase,
        catalog_size=catalog_size,
        tile_size=tile_size,
        skip_bad=skip_bad,
        overwrite=overwrite,
        update=update,
        command=presenter.command,
    )
    sources = [catalog] if _is_dataset(catalog) else as_sources(catalog)
    sources = [store_behind(source).location if _is_dataset(source) else source for source in sources]
    cluster = cluster_keywords(workers, dashboard, client=client)

    # Whatever can be refused without a cluster is refused before one starts.
    stores, demo_folder = listed_stores(sources), None
    catalog = None if watch or any(map(_is_demo, sources)) else listed_files(sources)
    if watch:
        from lensscan.pipeline.watch import check_watchable, watch_sources

        check_watchable(sources)
    runs = [] if run is None else [run] if isinstance(run, str) else list(run)
    if runs and not stores:
        raise InputError("--run chooses among the events of a store. List one, or leave that option out.")
    if runs:
        Listing(Catalog([]), stores, runs).chosen_windows(stores[0])
    of_listed = continued(settings, stores[0] if stores else None)
    if runs:  # The size of the listed store's catalog counts all its runs.
        of_listed = replace(of_listed, catalog_size=settings.catalog_size)
    location = locate(default_store(sources, of_listed, runs) if output is None else output)
    own = held_scan(location, overwrite=settings.overwrite)
    settings = of_listed if own is None else with_earlier_model(continued(settings, own), own)
    if own is not None:
        check_same_scan(own, settings, catalog.networks if catalog else ())
        if settings.model != of_listed.model and model is not _DEFAULT_MODEL:
            logger.warning(
                "%s goes on under its own model, which has no images magnified less than %g times. To allow "
                "them, scan it into another store with -o and --model.",
                location,
                settings.model.magnification.minimum,
            )

    with (
        write_lock(location) as lock,
        _advice_to_resume(settings),
        (dask_client if watch else dask_workers)(**cluster) as running,
        nullcontext()
        if cluster["dashboard"] is None
        else with_cluster(running, partial(_page, location, display)),
    ):
        if any(map(_is_demo, sources)):
            demo_folder = demo_catalog(running, progress=display.is_visible)
            sources = [demo_folder if _is_demo(source) else source for source in sources]
        with open_scanner(running, lock, settings.model.name, display) as scanner:
            if watch:
                outcomes = watch_sources(scanner, sources, settings, runs)
            else:
                stores = [store.current() for store in stores]
                listing = Listing(catalog or listed_files(sources), stores, runs)
                outcomes = iter([scanner.scan(listing, settings)])
            for number, outcome in enumerate(outcomes):
                if number == 0:
                    _describe(outcome.store, settings, display)
                presenter.show(outcome, demo_folder)
    return presenter.result(location)


@contextmanager
def _page(location: str, display: Display, client: Client) -> Iterator[None]:
    """Add the store's page to the client's dashboard for the block, and print its address."""
    from lensscan.reporting.live.site import scan_page

    with scan_page(client, location) as address:
        display.say(f"Dashboard: {address}")
        yield


def new_partners(outcome: Outcome) -> tuple[str, DataFrame]:
    """Return a heading that names the added events, and a table of their best pairs, ten at most."""
    best = best_partners(outcome.store, outcome.new_events)[BRIEF_COLUMNS]
    names = outcome.store.read("name")[outcome.new_events].tolist()
    added = f"{len(names):,} new events" if len(names) > _MOST_PARTNERS else ", ".join(names)
    return f"Best partners of {added}:{' none is a candidate.' if best.empty else ''}", best[:_MOST_PARTNERS]


def event_news(outcome: Outcome) -> list[dict[str, Any]]:
    """Return what a watch tells a script of each retracted event, and of each new one with its partners."""
    store, new = outcome.store, outcome.new_events
    partners = defaultdict(list)
    for pair in best_partners(store, new, _PARTNERS_OF_EACH * len(new)).to_dict("records") if new else ():
        for own, other in (("event_1", "event_2"), ("event_2", "event_1")):
            partners[pair[own]].append({"partner": pair[other]} | pair)
    columns = (store.read(name)[new].tolist() for name in ("name", "gps", "flags", "p_astro"))
    gone = [(row.name, row.gps, row.flags, row.p_astro) for row in outcome.retracted]
    return [
        {"event": name, "gps": gps, "flags": list(split_flags(flags)), "p_astro": p_astro}
        | {"retracted": index < len(gone), "partners": partners[name][:_PARTNERS_OF_EACH]}
        for index, (name, gps, flags, p_astro) in enumerate([*gone, *zip(*columns, strict=True)])
    ]


def _describe(store: ScanStore, settings: ScanSettings, display: Display) -> None:
    """Print what the scan assumed, and where its store is."""
    runs = ", ".join(f"{window['run']} ({window['network']})" for window in store.attributes["windows"])
    display.say(f"Model: {settings.model.name}. Observing runs (networks): {runs}.")
    display.say(describe_on_times(store.attributes))
    if settings.phase:
        used = why_no_phase(store).count("")
        display.say(f"Phases are used for {used:,} of {store.n_events:,} events.")
    display.say(f"Store: {store.location}")


def _is_dataset(source: Any) -> bool:
    return hasattr(source, "data_vars") and hasattr(source, "encoding")


def _is_demo(source: Any) -> bool:
    return isinstance(source, str) and source == DEMO


@contextmanager
def _advice_to_resume(settings: ScanSettings) -> Iterator[None]:
    """Log how to resume if the block is interrupted or its storage or cluster fails."""
    advice = "Finished work is kept. To resume, run the same command again"
    if settings.overwrite:
        advice += "; once it has begun to compare pairs, leave out --overwrite"
    try:
        yield
    except KeyboardInterrupt:
        logger.warning("%s.", advice)
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            logger.warning("There is no room left for the store. Make some. %s.", advice)
        else:
            logger.warning("%s.", advice)
        raise


def default_store(sources: Sequence[Any], settings: ScanSettings, runs: Sequence[str] = ()) -> str:
    """Return a listed store that these settings continue, or else a name for one in the working folder.

    The name differs between catalogs, their chosen `runs`, models, networks and the choice of phases.
    """
    if stores := listed_stores(sources):
        if not (runs or differences(stores[0], with_earlier_model(settings, stores[0]))):
            return stores[0].location
        sources = [stores[0].location.rpartition("/")[2].removesuffix(".zarr")]
    paths = [Path(source).expanduser().resolve() for source in sources if isinstance(source, str | Path)]
    path = Path(os.path.commonpath(paths) if paths else "scan")
    if path.name == "catalog.csv":
        path = path.parent
    parts = [(path.stem if path.is_file() else path.name) or "scan", *map(str, runs)]
    if settings.model.name != "default" or (stores and differences(stores[0], settings)):
        parts.append(settings.model.name)
    if settings.network is not None:
        parts.append(settings.network.name)
    if not settings.phase:
        parts.append("no-phase")
    return re.sub(r"[^\w.-]", "_", ".".join(parts)) + ".zarr"  # a model's name must not lead elsewhere
