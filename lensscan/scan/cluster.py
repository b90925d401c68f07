"""Find the caller's Dask client, or start a local cluster on the loopback interface."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING

from lensscan.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
DEFAULT_DASHBOARD = f"{LOOPBACK}:8787"
LOCAL_SETTINGS = {
    # Dask's own value makes malloc return every large array to the system, which slows the fits.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # The profiler wakes a hundred times a second, and sees nothing inside compiled kernels.
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def dask_client(
    *, workers: int | None = None, dashboard: str | None = None, client: Client | None = None
) -> Iterator[Client]:
    """Yield `client`, else the caller's current client, else one for a cluster that lasts for the block.

    The local cluster has `workers` processes of one thread (default: one for each core). `dashboard` is
    "PORT" or "HOST:PORT", and a taken port gives way to a free one. None serves no dashboard.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}: give at least 1")
    address = None if dashboard is None else _dashboard_address(dashboard)
    client = client or _current_client()
    if client is not None:
        if workers is not None:
            logger.warning("workers=%d is ignored: the Dask client that is already open is used", workers)
        yield client
        return

    import dask.config
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(LOCAL_SETTINGS))
        stack.enter_context(_environment_restored())
        stack.enter_context(_main_script_hidden())
        stack.enter_context(_dask_logs_quiet())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=r"Port \d+ is already in use")
            cluster = LocalCluster(
                n_workers=workers or CPU_COUNT,
                threads_per_worker=1,
                host=LOOPBACK,
                dashboard_address=address or f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": address is not None},
                worker_dashboard_address=None,
                memory_limit=0,  # an equal share would kill the one worker that reads a large file
                silence_logs=logging.CRITICAL,  # a task's error reaches the caller as an exception
            )
        stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster))


def _current_client() -> Client | None:
    from distributed import get_client

    try:
        return get_client()
    except ValueError:
        return None


def _dashboard_address(text: str) -> str:
    """Dask would listen on every interface where the host is left out."""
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
    """`silence_logs` reaches only Dask's own handlers, not those of a caller who has set up logging."""
    dask_logger = logging.getLogger("distributed")
    level = dask_logger.level
    dask_logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        dask_logger.setLevel(level)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' variables (OMP_NUM_THREADS=1 and others) in the parent, and leaves them."""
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
