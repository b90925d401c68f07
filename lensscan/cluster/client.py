"""Find or start the Dask cluster that does the work. A local one listens on loopback only."""

from __future__ import annotations

import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any, NamedTuple

from lensscan.cluster import MOST_WORKERS
from lensscan.cluster.own_process import OwnProcess
from lensscan.errors import InputError, whole_number

if TYPE_CHECKING:
    from distributed import Client

    from lensscan.cluster.scheduling import Workers

logger = logging.getLogger(__name__)


class Unstated(str):
    """An option's default, which can be told apart from the same text when a caller states it."""


LOOPBACK = "127.0.0.1"
DEFAULT_DASHBOARD = Unstated(f"{LOOPBACK}:8787")
_START_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"  # Dask reads this when it is imported
LOCAL_SETTINGS = {
    # Dask's own value makes malloc return every large array to the system, which slows the fits.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # The profiler wakes a hundred times a second, and sees nothing inside compiled kernels.
    "distributed.worker.profile.enabled": False,
    # Dask's checks of its event loop and of the machine would wake every process 50 and 2 times a second.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    # After 15 s Dask would give up a worker that is still restarting, and start no other.
    "distributed.deploy.lost-worker-timeout": "1 hour",
}


class Certificates(NamedTuple):
    """The PEM files of a TLS connection. Those that are None come from Dask's configuration."""

    ca_file: str | None = None
    cert: str | None = None
    key: str | None = None


def cluster_keywords(workers: int | None, dashboard: str | None, **others: Any) -> dict[str, Any]:
    """Return the keywords for `dask_client`, given the arguments of a command or a public function."""
    return {"workers": workers, "dashboard": None if dashboard == "off" else dashboard, **others}


def asks_for_cluster(*, workers: int | None = None, dashboard: str | None = None, **others: Any) -> bool:
    """Return whether these keywords of `dask_client` state any cluster, its size or its dashboard."""
    is_stated = dashboard is not None and not isinstance(dashboard, Unstated)
    named = others.get("scheduler"), others.get("cluster"), *(others.get("certificates") or ())
    return is_stated or any(each is not None for each in (workers, *named))


@contextmanager
def dask_workers(**keywords: Any) -> Iterator[Workers]:
    """Yield where tasks should run, given the keywords of `dask_client`.

    That is this process, unless the keywords ask for a cluster or the caller has one. It starts a local
    cluster once there is enough work. `client` may also be another `dask_workers`, or what one has yielded.
    """
    with ExitStack() as stack:
        given = keywords.get("client")
        if not (given is None or isinstance(given, OwnProcess) or hasattr(given, "submit")):
            if keywords.get("dashboard") is not None:
                dashboard_address(keywords["dashboard"])
            keywords["client"] = given = stack.enter_context(given)
        if isinstance(given, OwnProcess):
            yield given
        elif given is not None or asks_for_cluster(**keywords) or _current_client() is not None:
            yield stack.enter_context(dask_client(**keywords))
        else:
            yield OwnProcess(lambda: stack.enter_context(dask_client(**keywords)))


@contextmanager
def dask_client(
    *,
    workers: int | None = None,
    dashboard: str | None = None,
    client: Client | AbstractContextManager[Client] | None = None,
    scheduler: str | None = None,
    cluster: str | None = None,
    certificates: Certificates | None = None,
    most_workers: int | None = None,
) -> Iterator[Client]:
    """Yield a client for the first of these that is given or exists.

    - `scheduler` is the address of a running scheduler, and `certificates` are for its TLS.
    - `cluster` is a TOML file that describes batch jobs to submit.
    - `client` is a client, or a context manager that yields one and is entered only now. So a command can
      pass a `dask_client` of its own options to a public function, which still checks its input first.
    - The caller has a current client.
    - A local cluster is started for the block. It has `workers` processes of one thread, by default one for
      each core and at most `most_workers`.

    `dashboard` is "PORT" or "HOST:PORT", and a free port is used if that one is taken. None serves no
    dashboard.
    """
    _start_fork_server()
    from dask.system import CPU_COUNT
    from distributed import Client

    from lensscan.cluster.submission import dask_failures_named

    workers = None if workers is None else whole_number("workers", workers, most=MOST_WORKERS)
    if scheduler is None and any(certificates or ()):
        raise InputError("The --tls options go with --scheduler. --cluster makes its own certificates.")
    address = None if dashboard is None else dashboard_address(dashboard)
    with ExitStack() as stack:
        if scheduler is not None:
            from lensscan.cluster.remote import connect

            stack.enter_context(_dask_logs_quiet())
            client = stack.enter_context(connect(scheduler, *(certificates or Certificates())))
        elif cluster is not None:
            from lensscan.cluster.remote import batch_client

            stack.enter_context(_dask_logs_quiet())
            with _taken_port_unmentioned():
                client = stack.enter_context(batch_client(cluster, _scheduler_options(address)))
        elif (client := client or _current_client()) is None:
            size = workers or min(CPU_COUNT, most_workers or CPU_COUNT)
            client, workers = _local_client(stack, size, address), None
        elif not isinstance(client, Client):
            client = stack.enter_context(client)
        if workers is not None:
            logger.warning("workers=%d is ignored, since it sets the size of a local cluster only.", workers)
        assert isinstance(client, Client)
        with dask_failures_named():
            yield client


def fork_workers_after(module: str, *, start_now: bool) -> None:
    """Have local workers forked from one process, the fork server, which imports this module only once.

    Unless `start_now`, it starts with the first cluster. It ends by itself once this process has ended.
    """
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload([module])
    os.environ[_START_METHOD] = "forkserver"
    if start_now:
        _start_fork_server()


def _start_fork_server() -> None:
    """Start the fork server if one is wanted, so that its imports run beside those of this process."""
    if os.environ.get(_START_METHOD) == "forkserver":
        from multiprocessing import forkserver

        with interrupt_held_back():
            forkserver.ensure_running()


def _local_client(stack: ExitStack, workers: int, dashboard: str | None) -> Client:
    """Start a local cluster and return its client. Both end when `stack` closes."""
    import dask.config
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(LOCAL_SETTINGS))
    stack.enter_context(_environment_restored())
    stack.enter_context(_main_script_hidden())
    stack.enter_context(_dask_logs_quiet())
    options = _scheduler_options(dashboard)
    with interrupt_held_back(), _taken_port_unmentioned():
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=options.pop("dashboard_address"),
            scheduler_kwargs=options,
            worker_dashboard_address=None,
            memory_limit=0,  # an equal limit for each would kill the one worker that reads a large file
            silence_logs=logging.CRITICAL,  # a task's error reaches the caller as an exception
        )
        stack.enter_context(cluster)
        return stack.enter_context(Client(cluster))


def _scheduler_options(dashboard: str | None) -> dict[str, Any]:
    return {"dashboard": dashboard is not None, "dashboard_address": dashboard or f"{LOOPBACK}:0"}


@contextmanager
def _taken_port_unmentioned() -> Iterator[None]:
    """Hide Dask's warning that the dashboard's port is taken, since its actual address is printed."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"Port \d+ is already in use")
        yield


@contextmanager
def interrupt_held_back() -> Iterator[None]:
    """Delay Ctrl-C until the end of the block, and hide it for good from processes that start within it.

    Ctrl-C reaches every process of the terminal, but the client should stop its workers itself. They inherit
    the blocked signal through Dask's threads.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # if the first worker started it, that would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _current_client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    from distributed import get_client

    try:
        return get_client()
    except ValueError:
        return None


def dashboard_address(text: str) -> str:
    """Return HOST:PORT, with loopback for a missing host. Dask would listen on every interface."""
    host, _, port = str(text).rpartition(":")
    if not port.isdecimal() or int(port) > 65535 or "/" in host:
        raise InputError(f"dashboard address {text!r}: give PORT or HOST:PORT, such as {DEFAULT_DASHBOARD}")
    return f"{host or LOOPBACK}:{port}"


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep new workers from running the caller's script again, so that it needs no __main__ guard.

    multiprocessing imports the parent's main module in a child unless that module is named __main__.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _dask_logs_quiet() -> Iterator[None]:
    """Silence Dask's log. Its own `silence_logs` misses the handlers of a caller who has set up logging."""
    dask_logger = logging.getLogger("distributed")
    level = dask_logger.level
    dask_logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        dask_logger.setLevel(level)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Restore the variables, such as OMP_NUM_THREADS, that Dask sets in this process for its workers."""
    import dask.config

    names = (*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED")
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
