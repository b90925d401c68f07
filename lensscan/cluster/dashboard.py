"""Show the lensscan page within the Dask dashboard.

The scheduler's web server shows the page, so it is where the rest of the dashboard is, also on a cluster that
was started without lensscan in mind. The scheduler may not see the store, and has other work, so it passes
the page's questions on to the client. The client also sends it the scan's progress.
"""

import asyncio
import itertools
import json
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

from distributed import Client, Scheduler

from lensscan.cluster.page_server import PAGE, Query, Site

# These times are choices, which trade a page that is up to date against the time of the scan.
_INTERVAL = 0.25  # s between two updates of the progress
_SILENCE = 10.0  # s for which a finished scan waits for an open page that asks nothing
_FINAL_WAIT = 120.0  # s for which it waits, at most, until an open page has shown its end
_ANSWER_TIMEOUT = 120.0  # s for which the scheduler waits for the client's answer to a question
_ENDED = json.dumps({"error": "The scan no longer answers.", "unreachable": True})


@contextmanager
def serve_page(
    client: Client, files: Mapping[str, bytes], answer: Callable[[str, Query], str]
) -> Iterator[str]:
    """Add the page to the dashboard, and yield its address. It answers for as long as the client lasts.

    `files` holds the page's HTML, scripts and styles by name. `answer` takes a question's topic and query,
    and returns JSON.
    """
    address = f"{client.dashboard_link.removesuffix('status').rstrip('/')}/{PAGE}"
    threads = ThreadPoolExecutor(3, "lensscan-page")

    def reply(number: int, topic: str, query: Query) -> None:
        client.run_on_scheduler(_take_answer, number, answer(topic, query))

    with suppress(Exception):  # `check_workers` tells what is wrong with such a scheduler
        client.set_metadata(PAGE, None)
        client.subscribe_topic(_topic(client.id), lambda event: threads.submit(reply, *event[1]))
        client.run_on_scheduler(_add_page, files, urlsplit(address).hostname or "", client.id)
    yield address
    with suppress(Exception):
        client.run_on_scheduler(_wait_for_viewers)


@contextmanager
def live_page(client: Client, state: Callable[[], dict[str, Any]]) -> Iterator[None]:
    """Show the progress that `state()` returns during the block, and leave its last value there."""
    ended = threading.Event()

    def publish(running: bool) -> None:
        with suppress(Exception):  # a page that stands still is no reason to stop a scan
            if client.status == "running":
                client.set_metadata(PAGE, state() | {"running": running, "client": client.id})

    def keep_publishing() -> None:
        while not ended.wait(_INTERVAL):
            publish(True)

    publish(True)
    publisher = threading.Thread(target=keep_publishing, daemon=True)
    publisher.start()
    try:
        yield
    finally:
        ended.set()
        publisher.join(timeout=2)
        publish(False)


def _topic(client_id: str | None) -> str:
    return f"{PAGE}-{client_id}"


# The rest runs on the scheduler.


class _Relay:
    """The page's side on the scheduler, which passes each question to the client and waits for its answer."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.site, self.client_id = Site({}, "", self._state, self._ask), ""
        self.waiting: dict[int, asyncio.Future[str]] = {}
        self._scheduler, self._numbers = scheduler, itertools.count()

    async def _state(self) -> dict[str, Any] | None:
        state = self._scheduler.get_metadata([PAGE], default=None)
        if state is not None and state["client"] not in self._scheduler.clients:  # the scan has ended or died
            state = state | {"running": False}
        return state

    async def _ask(self, topic: str, query: Query) -> str:
        if self.client_id not in self._scheduler.clients:
            return _ENDED
        number = next(self._numbers)
        self.waiting[number] = asyncio.get_running_loop().create_future()
        self._scheduler.log_event(_topic(self.client_id), [number, topic, query])
        try:
            return await asyncio.wait_for(self.waiting[number], _ANSWER_TIMEOUT)
        except TimeoutError:
            return _ENDED
        finally:
            del self.waiting[number]


def _add_page(files: Mapping[str, bytes], host: str, client_id: str, dask_scheduler: Scheduler) -> None:
    """Add the page to the scheduler's web server, or take it over from an earlier scan."""
    application = dask_scheduler.http_application
    if PAGE not in application.settings:
        application.settings[PAGE] = _Relay(dask_scheduler)
        application.add_handlers(".*$", application.settings[PAGE].site.routes())
        with suppress(KeyError, AttributeError):  # Dask's menu may be absent, and has no public interface
            menu = sys.modules["distributed.dashboard.scheduler"].template_variables(dask_scheduler)
            menu["pages"].append(PAGE)
    relay = application.settings[PAGE]
    relay.site.files, relay.site.host, relay.client_id = files, host, client_id


def _take_answer(number: int, answer: str, dask_scheduler: Scheduler) -> None:
    waiting = dask_scheduler.http_application.settings[PAGE].waiting.get(number)
    if waiting is not None and not waiting.done():
        waiting.set_result(answer)


async def _wait_for_viewers(dask_scheduler: Scheduler) -> None:
    await dask_scheduler.http_application.settings[PAGE].site.wait_for_viewers(_SILENCE, _FINAL_WAIT)
