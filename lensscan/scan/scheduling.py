"""Run many tasks with few in flight, and give every worker the tables that they share."""

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from distributed import Client, Future, WorkerPlugin, as_completed, get_worker

Item = TypeVar("Item")
Result = TypeVar("Result")
Tables = TypeVar("Tables")

TASKS_PER_THREAD = 3  # enough that no worker waits for the client
MIN_IN_FLIGHT = 8  # also while a batch cluster has no workers yet


class _Holder(WorkerPlugin):
    """The scheduler sends a plugin to each worker once, also to one that joins or restarts later."""

    def __init__(self, tables: Any) -> None:
        self.tables = tables


@dataclass(frozen=True)
class Shared(Generic[Tables]):
    """What a task carries in place of the tables: only their name."""

    name: str

    def get(self) -> Tables:
        holder = get_worker().plugins[self.name]
        assert isinstance(holder, _Holder)
        return holder.tables


@contextmanager
def share(client: Client, tables: Tables) -> Iterator[Shared[Tables]]:
    name = f"lensscan-tables-{uuid.uuid4().hex}"
    try:
        client.register_plugin(_Holder(tables), name=name)
        yield Shared(name)
    finally:
        if client.status == "running":
            client.unregister_worker_plugin(name)


def run_tasks(
    client: Client, task: Callable[..., Result], items: Iterable[Item], *arguments: Any
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with `task(item, *arguments)`, as they finish. Items are drawn only as needed."""
    waiting = iter(items)
    running: dict[Future, Item] = {}
    finished = as_completed(loop=client.loop)
    try:
        while True:
            limit = max(MIN_IN_FLIGHT, TASKS_PER_THREAD * sum(client.nthreads().values()))
            for item in itertools.islice(waiting, max(limit - len(running), 0)):
                future = client.submit(task, item, *arguments, pure=False)
                running[future] = item
                finished.add(future)
            if not running:
                return
            for future in finished.next_batch():
                yield running.pop(future), future.result()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
