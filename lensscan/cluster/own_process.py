"""Run Dask tasks in this process, until so much work waits that a local cluster is worth starting.

A cluster takes seconds to start, which is longer than all the work of a small catalog. Threads start at once,
but only compiled kernels and the helpers that read files let them work side by side.
"""

from __future__ import annotations

import itertools
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

# These are choices. A cluster takes over if there are more than MOST_TASKS tasks, or if those that still wait
# would take longer than LONGEST_WAIT, which is about twice the time that a cluster takes to start.
MOST_TASKS = 63
LONGEST_WAIT = 6.0  # s
THREADS = 2  # while one waits for a file or a kernel, the other runs Python


class OwnProcess:
    """This process as the place where tasks run, with the means to start a cluster that takes over."""

    def __init__(self, start_cluster: Callable[[], Client]) -> None:
        self._start_cluster = start_cluster
        self.client: Client | None = None  # of the cluster, once that has started
        self.awaiting_cluster: list[Callable[[Client], None]] = []  # each is called when it starts

    def cluster(self) -> Client:
        """Return the client of the local cluster, which starts at the first call."""
        if self.client is None:
            self.client = self._start_cluster()
            for prepare in self.awaiting_cluster:
                prepare(self.client)
        return self.client

    def run(
        self, name: str, task: Callable[..., Result], items: Iterable[Item], arguments: tuple[Any, ...]
    ) -> Generator[tuple[Item, Result], None, Iterable[Item] | None]:
        """Yield items with the results of their tasks, and return any that are left for a cluster."""
        from threadpoolctl import threadpool_limits

        items = iter(items)
        waiting = dict(enumerate(itertools.islice(items, MOST_TASKS + 1)))
        if len(waiting) > MOST_TASKS:
            return itertools.chain(waiting.values(), items)
        calls = {(name, index): partial(task, item, *arguments) for index, item in waiting.items()}
        with threadpool_limits(1):  # as on a worker, since BLAS rounds differently on several threads
            for (_, index), result in _run_on_threads(calls) if len(calls) > 1 else _run_here(calls):
                yield waiting.pop(index), result
        return list(waiting.values()) or None


Key = tuple[str, int]


def _run_here(calls: Mapping[Key, Callable[[], Result]]) -> Generator[tuple[Key, Result]]:
    """Yield each call's key and result from the caller's thread, where Ctrl-C can stop even a long one."""
    from dask.local import get_sync

    for key, call in calls.items():
        yield key, get_sync({key: (call,)}, key)


def _run_on_threads(calls: Mapping[Key, Callable[[], Result]]) -> Generator[tuple[Key, Result]]:
    """Yield keys and results as the calls finish. The rest are left out once they would take too long.

    No call outlasts this function, so none can write to a store whose lock has been released.
    """
    import dask.threaded

    from lensscan.isolation import abandon_reading

    finished: queue.SimpleQueue[tuple[Key, Result, float] | None] = queue.SimpleQueue()
    ending, threads = threading.Event(), set[int]()

    def timed(key: Key) -> None:
        threads.add(threading.get_ident())
        if not ending.is_set():
            start = time.monotonic()
            finished.put((key, calls[key](), time.monotonic() - start))

    # Each thread's first task also imports and compiles. So the quickest of the latest tasks sets the pace.
    latest: deque[float] = deque(maxlen=THREADS + 1)
    graph, left = {key: (partial(timed, key),) for key in calls}, len(calls)
    with ThreadPoolExecutor(THREADS, "lensscan-task") as pool, ThreadPoolExecutor(1) as scheduler:
        try:
            outcome = scheduler.submit(dask.threaded.get, graph, list(graph), pool=pool)
            outcome.add_done_callback(lambda _: finished.put(None))
            for key, result, seconds in iter(finished.get, None):
                latest.append(seconds)
                left -= 1
                if len(latest) > THREADS and min(latest) * (left / THREADS - 1) > LONGEST_WAIT:
                    ending.set()
                yield key, result
            outcome.result()
        finally:
            ending.set()
            abandon_reading(threads)
