"""Submit many tasks to a cluster with few in flight, and keep on every worker the tables that all need."""

import itertools
import logging
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker, LocalCluster, Status, WorkerPlugin, get_worker
from distributed.comm import CommClosedError

from lensscan.cluster import ClusterError

logger = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")

# These are choices. More tasks in flight keep the workers from waiting, and cost the scheduler more memory.
TASKS_PER_THREAD = 3
MIN_IN_FLIGHT = 8  # this also holds while a batch cluster has no workers yet
MAX_SUBMISSIONS = 3  # of a task whose workers keep dying; Dask itself tries each submission on four workers
_WORKER_WAIT = 86_400  # s for which data waits for a worker to hold it, as a batch queue can take a day
_RECOUNT = 2.0  # s between two counts of the workers


@contextmanager
def dask_failures_named() -> Iterator[None]:
    """Turn Dask's own failures within the block into a ClusterError that says what happened.

    Dask gives a task up after it has killed four workers, and cancels all tasks once the scheduler is gone.
    """
    try:
        yield
    except KilledWorker as error:
        raise _deadly_task(str(error.task)) from error
    except (CancelledError, CommClosedError) as error:
        raise _scheduler_lost() from error


class _Holder(WorkerPlugin):
    """A plugin that holds tables. The scheduler sends it once to each worker, even one that joins later."""

    def __init__(self, tables: Any) -> None:
        self.tables = tables


@contextmanager
def tables_on_workers(client: Client, name: str, tables: Any) -> Iterator[None]:
    """Keep `tables` on every worker under this name, for the length of the block."""
    try:
        with suppress(CommClosedError):  # a worker died meanwhile; the scheduler has kept the plugin
            client.register_plugin(_Holder(tables), name=name)
        yield
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError, KeyError):
                client.unregister_worker_plugin(name)


def worker_tables(name: str) -> Any:
    """Return the tables that the worker of the running task keeps under this name."""
    holder = get_worker().plugins[name]
    assert isinstance(holder, _Holder)
    return holder.tables


def submit_tasks(
    client: Client,
    name: str,
    task: Callable[..., Result],
    items: Iterable[Item],
    arguments: tuple[Any, ...],
    *,
    large_items: bool,
) -> Iterator[tuple[Item, Result]]:
    """Do what `scheduling.run_tasks` describes on a cluster, whose dashboard shows the tasks' `name`."""
    token = uuid.uuid4().hex
    keys = ((f"{name}-{token}", number) for number in itertools.count())
    waiting = iter(items)
    running: dict[Future, tuple[Item, int]] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    capacity = _Capacity(client)

    def submit(item: Item, submissions: int) -> None:
        sent = client.scatter([item], hash=False, timeout=_WORKER_WAIT)[0] if large_items else item
        future = client.submit(task, sent, *arguments, key=next(keys))
        running[future] = item, submissions
        future.add_done_callback(finished.put)

    try:
        while True:
            for item in itertools.islice(waiting, max(capacity.tasks() - len(running), 0)):
                submit(item, 1)
            if not running:
                return
            try:
                future = finished.get(timeout=_RECOUNT)
            except queue.Empty:
                continue
            item, submissions = running.pop(future)
            try:
                result = future.result()
            except (KilledWorker, CancelledError, CommClosedError) as error:
                # A task is also cancelled when the worker that held its large item has died.
                if not (isinstance(error, KilledWorker) or (large_items and client.status == "running")):
                    raise _scheduler_lost() from error
                if submissions == MAX_SUBMISSIONS:
                    raise _deadly_task(f"{name}, {str(item)[:300]}") from error
                submit(item, submissions + 1)
            else:
                yield item, result
    finally:
        if running and client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))


class _Capacity:
    """The number of tasks that should be in flight, which changes as workers come and go."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._threads, self._counted = 0, -float("inf")

    def tasks(self) -> int:
        if self._client.status != "running":
            raise _scheduler_lost()
        if time.monotonic() - self._counted >= _RECOUNT:
            try:
                threads = sum(self._client.nthreads().values())
            except OSError as error:
                raise _scheduler_lost() from error
            if not threads:
                check_workers_can_come(self._client)
            if self._threads and not threads:
                logger.info("No worker is left. Waiting for another.")
            self._threads, self._counted = threads, time.monotonic()
        return max(MIN_IN_FLIGHT, TASKS_PER_THREAD * self._threads)


def check_workers_can_come(client: Client) -> None:
    """Raise a ClusterError if all local workers have died for good. A batch cluster may always get more."""
    cluster = client.cluster
    workers = list(cluster.workers.values()) if isinstance(cluster, LocalCluster) else []
    if workers and all(worker.status in (Status.closed, Status.failed) for worker in workers):
        raise ClusterError("Every local worker has died, and none could be started again.")


def _deadly_task(task: str) -> ClusterError:
    return ClusterError(
        f"Every worker that took one task died ({task}). Give the workers more memory or more time."
    )


def _scheduler_lost() -> ClusterError:
    return ClusterError("The Dask scheduler has gone, or has cancelled the tasks.")
