import itertools
import os
import socket
import sys
import threading
import time
from concurrent.futures import CancelledError
from contextlib import ExitStack, nullcontext

import psutil
import pytest
from distributed import KilledWorker

from harness.samples import threaded_client
from lensscan.cluster import ClusterError, own_process
from lensscan.cluster.client import DEFAULT_DASHBOARD, dask_client, dask_workers
from lensscan.cluster.scheduling import broadcast_tables, run_tasks, with_cluster
from lensscan.cluster.submission import MIN_IN_FLIGHT
from lensscan.errors import InputError


def test_tables_reach_each_worker_once_and_few_tasks_are_in_flight(tmp_path):
    log = tmp_path / "arrivals"

    def arrive():
        with log.open("a") as file:
            file.write("x")
        return 100

    class Tables:
        def __reduce__(self):
            return arrive, ()

    drawn = []
    items = (drawn.append(number) or number for number in range(40))
    with threaded_client(workers=2) as client, broadcast_tables(client, Tables()) as shared:
        results = {}
        for item, result in run_tasks(client, lambda number, tables: number + tables.get(), items, shared):
            assert len(drawn) - len(results) <= MIN_IN_FLIGHT
            results[item] = result
    assert results == {number: number + 100 for number in range(40)}
    assert log.read_text() == "xx"


def test_a_failing_task_stops_the_run_and_the_callers_client_is_used_and_kept():
    with threaded_client(default=True) as own:
        with pytest.raises(ZeroDivisionError), dask_client() as client:
            assert client is own
            list(run_tasks(client, lambda number: 1 / (number - 3), itertools.count()))
        assert own.submit(abs, -1).result() == 1


def test_a_local_cluster_stays_on_loopback_avoids_a_taken_port_and_leaves_nothing(recwarn, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    spec = sys.modules["__main__"].__spec__
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with dask_client(workers=1, dashboard=str(port)) as client:
            worker = psutil.Process(client.submit(os.getpid).result())
            sockets = [*psutil.Process().net_connections(), *worker.net_connections()]
            assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
            assert f":{port}/" not in client.dashboard_link
    assert not worker.is_running()
    assert os.environ.get("OMP_NUM_THREADS") is None
    assert sys.modules["__main__"].__spec__ is spec
    assert not [warning for warning in recwarn if "Port" in str(warning.message)]


@pytest.mark.parametrize("options", [{"workers": 0}, {"dashboard": "nowhere"}, {"dashboard": ":70000"}])
def test_bad_cluster_options_are_refused(options):
    with pytest.raises(InputError), dask_client(**options):
        pass


@pytest.mark.parametrize(
    ("failure", "cause"),
    [(KilledWorker("likelihood", None, 3), "likelihood"), (CancelledError(), "has gone")],
)
def test_dasks_own_failures_are_named_whoever_submitted_the_task(failure, cause):
    with threaded_client() as own, pytest.raises(ClusterError, match=cause), dask_client(client=own):
        raise failure


def where(number, tables):
    """The task's result, and whether a cluster's worker computed it."""
    time.sleep(0.01)
    return number + tables.get(), "lensscan" not in threading.current_thread().name


@pytest.mark.parametrize(
    ("count", "longest_wait", "places"),
    [(20, 60, {False}), (20, 0, {False, True}), (own_process.MOST_TASKS + 1, 60, {True})],
)
def test_a_cluster_takes_over_only_if_much_work_waits(count, longest_wait, places, monkeypatch):
    monkeypatch.setattr(own_process, "LONGEST_WAIT", longest_wait)
    with ExitStack() as stack:
        workers, seen = own_process.OwnProcess(lambda: stack.enter_context(threaded_client())), []
        with (
            with_cluster(workers, lambda client: nullcontext(seen.append(client))),
            broadcast_tables(workers, 100) as tables,
        ):
            results = sorted(run_tasks(workers, where, range(count), tables))
    assert [(item, value) for item, (value, _) in results] == [(n, n + 100) for n in range(count)]
    assert {on_cluster for _, (_, on_cluster) in results} == places
    assert seen == [workers.client] * (True in places)


def test_no_task_in_this_process_outlasts_a_failure():
    started, ended = [], []

    def task(number):
        started.append(number)
        if len(started) == 4:
            raise ZeroDivisionError
        time.sleep(0.05)
        ended.append(number)

    with dask_workers(dashboard=DEFAULT_DASHBOARD) as workers, pytest.raises(ZeroDivisionError):
        list(run_tasks(workers, task, range(40)))
    assert workers.client is None
    assert len(ended) == len(started) - 1 < 10
