"""Run many tasks, and broadcast the tables that all of them need, on a cluster or in this process.

`distributed` is slow to import, so the module `submission` is imported only once there is a cluster.
"""

from __future__ import annotations

import socket
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import lensscan
from lensscan.cluster import ClusterError
from lensscan.cluster.own_process import OwnProcess

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")
Tables = TypeVar("Tables")
Workers: TypeAlias = "Client | OwnProcess"  # where tasks run

_own_tables: dict[str, Any] = {}  # those that were broadcast to this process's own tasks, by name


@cache
def own_version() -> str:
    """Return the version of lensscan in this process. It is looked up only once."""
    return str(lensscan.__version__)


@dataclass(frozen=True)
class Broadcast(Generic[Tables]):
    """The name of tables that were broadcast to the workers. A task carries it in place of the tables."""

    name: str
    version: str

    def get(self) -> Tables:
        """Return the tables. This works only within a task."""
        if self.version != own_version():  # this worker may have joined after `check_workers`
            raise ClusterError(
                f"A worker on {socket.gethostname()} has lensscan {own_version()}, not {self.version}. "
                "Install the same version everywhere."
            )
        if self.name in _own_tables:
            return _own_tables[self.name]
        from lensscan.cluster.submission import worker_tables

        return worker_tables(self.name)


@contextmanager
def with_cluster(
    workers: Workers, context: Callable[[Client], AbstractContextManager[Any]]
) -> Iterator[None]:
    """Enter `context(client)` as soon as the workers are a cluster, and stay in it until the block ends."""
    with ExitStack() as stack:

        def enter(client: Client) -> None:
            stack.enter_context(context(client))

        if not isinstance(workers, OwnProcess):
            enter(workers)
        elif workers.client is not None:
            enter(workers.client)
        else:
            workers.awaiting_cluster.append(enter)
            stack.callback(workers.awaiting_cluster.remove, enter)
        yield


@contextmanager
def broadcast_tables(workers: Workers, tables: Tables) -> Iterator[Broadcast[Tables]]:
    """Broadcast `tables` to every worker for the length of the block, and yield their name for tasks."""
    name = f"lensscan-tables-{uuid.uuid4().hex}"

    def on_workers(client: Client) -> AbstractContextManager[None]:
        from lensscan.cluster.submission import tables_on_workers

        return tables_on_workers(client, name, tables)

    if isinstance(workers, OwnProcess):
        _own_tables[name] = tables
    try:
        with with_cluster(workers, on_workers):
            yield Broadcast(name, own_version())
    finally:
        _own_tables.pop(name, None)


def run_tasks(
    workers: Workers,
    task: Callable[..., Result],
    items: Iterable[Item],
    *arguments: Any,
    large_items: bool = False,
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with the result of `task(item, *arguments)`, in the order in which they finish.

    Items are drawn only as they are needed. With `large_items` they go to the workers as data, since the
    scheduler would keep and copy a task that held them.
    """
    name = getattr(task, "__name__", "task").strip("_<>").replace("_", "-")  # as the dashboard shows it
    if isinstance(workers, OwnProcess):
        if workers.client is None:
            left = yield from workers.run(name, task, items, arguments)
            if left is None:
                return
            items = left
        workers = workers.cluster()
    from lensscan.cluster.submission import submit_tasks

    yield from submit_tasks(workers, name, task, items, arguments, large_items=large_items)
