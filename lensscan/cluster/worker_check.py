"""Check that every worker can take part, before any work starts."""

from __future__ import annotations

import logging
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from lensscan.cluster.client import dask_client, dask_workers
from lensscan.cluster.own_process import OwnProcess
from lensscan.cluster.scheduling import Workers, own_version, with_cluster
from lensscan.errors import InputError
from lensscan.progress import Display
from lensscan.store.lock import Lock

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

# These times are choices, and decide only when a message is printed.
_FIRST_NOTICE = 5.0  # s without a worker before the wait is mentioned
_REMINDER = 300.0  # s between later notices


def wait_for_a_worker(client: Client) -> None:
    """Return once the cluster has a worker, and say now and then that it is still awaited."""
    from lensscan.cluster.submission import check_workers_can_come

    if client.nthreads():
        return
    # An adaptive cluster starts no worker until it has a task.
    trivial = client.submit(int, key=f"wake-up-{uuid.uuid4().hex}")
    reminder = time.monotonic() + _FIRST_NOTICE
    while not client.nthreads():
        check_workers_can_come(client)
        if time.monotonic() > reminder:
            logger.info("Waiting for a worker. If none comes, look at the queue and at the jobs' logs.")
            reminder += _REMINDER
        time.sleep(0.2)
    trivial.release()


@contextmanager
def checked_client(
    cluster: Mapping[str, Any], display: Display, lock: Lock | None = None
) -> Iterator[Client]:
    """Yield `dask_client(**cluster)`, after printing its dashboard's address and checking its workers."""
    with dask_client(**cluster) as client:
        if cluster["dashboard"] is not None:
            display.say(f"Dashboard: {client.dashboard_link}")
        check_workers(client, lock, None)
        yield client


@contextmanager
def checked_workers(
    cluster: Mapping[str, Any], display: Display, lock: Lock | None = None
) -> Iterator[Workers]:
    """Yield `dask_workers(**cluster)`. If they are or become a cluster, do what `checked_client` does."""
    with (
        dask_workers(**cluster) as workers,
        with_cluster(
            workers,
            lambda client: checked_client({**cluster, "workers": None, "client": client}, display, lock),
        ),
    ):
        yield workers


def check_workers(client: Workers, lock: Lock | None, sample_file: str | None) -> None:
    """Raise an InputError unless each worker has this lensscan, can write the store and can read the file."""
    if isinstance(client, OwnProcess):  # its cluster, if any, has this process's code and files
        return
    examine = _examiner()
    # The scheduler unpacks tasks, so it needs the code too.
    answers = {"the scheduler": client.run_on_scheduler(examine, own_version(), None, None)}
    if not answers["the scheduler"]:
        wait_for_a_worker(client)
        answers |= client.run(examine, own_version(), lock and tuple(lock), sample_file, on_error="return")
    workers = defaultdict(list)
    for worker, fault in sorted(answers.items()):
        if fault and not isinstance(fault, OSError):  # an OSError means that the worker has just died
            workers[str(fault)].append(worker)
    if workers:
        faults = "".join(
            f"\n  {names[0]}{f' and {len(names) - 1} more' if len(names) > 1 else ''}: {fault}"
            for fault, names in workers.items()
        )
        raise InputError(
            f"The cluster cannot do this work:{faults}\nEvery machine needs the same lensscan, "
            "and the samples and the store at the same paths (or the same S3 credentials)."
        )


def _examiner() -> Callable[..., str]:
    """Return the function that says what is wrong with a worker, or "" if nothing is.

    An inner function is sent as code, so it also runs where lensscan is absent or has another version.
    """

    def examine(version: str, lock: tuple[str, str] | None, sample_file: str | None) -> str:
        import os

        try:
            import lensscan
        except ImportError:
            return "has no lensscan"
        if lensscan.__version__ != version:
            return f"has lensscan {lensscan.__version__}, not {version}"
        if lock is None:
            return ""
        location, claim = lock
        try:
            from lensscan.store.storage import Files

            files, probe = Files(location), f"{claim}.{uuid.uuid4().hex}.partial"
            if files.read(claim) is None:
                return f"does not see the store {location}"
            files.write(probe, b"")
            files.remove(probe)
        except Exception as error:
            return f"cannot use the store {location} ({getattr(error, 'strerror', None) or error})"
        if sample_file is not None and not os.access(sample_file, os.R_OK):
            return f"cannot read {sample_file}"
        return ""

    return examine
