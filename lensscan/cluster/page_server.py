"""Serve the lensscan page, from Dask's web server or from a server of its own. The routes only read.

lensscan            the page
lensscan.js, .css   its main script and style
lensscan.json       how far the scan has come
lensscan/updates    the same through a WebSocket, whenever it changes
lensscan/NAME.EXT   its other scripts and styles
lensscan/TOPIC?...  the answer to one of the page's questions, as JSON
"""

import asyncio
import errno
import ipaddress
import json
import socket
import threading
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from tornado import web
from tornado.httpserver import HTTPServer
from tornado.ioloop import PeriodicCallback
from tornado.netutil import bind_sockets
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from lensscan.cluster.client import dashboard_address
from lensscan.errors import InputError

PAGE = "lensscan"
Query = dict[str, list[str]]

_INTERVAL = 200  # ms between two checks for new progress; a choice that looks smooth and costs little
_MEDIA_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_OTHER_HOST = json.dumps(
    {
        "error": "Open this page at the address that lensscan printed, or at localhost. Behind a proxy, "
        "give its address in Dask's setting distributed.dashboard.link."
    }
)


@dataclass
class Site:
    """What the page's routes serve, and the browsers that have the page open."""

    files: Mapping[str, bytes]  # by name; the page is live.html, with live.js and live.css
    host: str  # the name by which the user was told to reach it
    state: Callable[[], Awaitable[dict[str, Any] | None]]  # gives the scan's progress
    ask: Callable[[str, Query], Awaitable[str]]  # gives the JSON that answers a topic and its query
    viewers: set["_Updates"] = field(default_factory=set)
    open_questions: int = 0

    def routes(self) -> list[Any]:
        """Return the routes for Tornado. They match after any prefix, as Dask's dashboard may have one."""
        handlers = {
            "": _File,
            r"(\.js|\.css)": _File,
            r"\.json": _State,
            "/updates": _Updates,
            r"/(\w+\.\w+)": _File,
            r"/(\w+)": _Answer,
        }
        return [(f".*/{PAGE}{path}", handler, {"site": self}) for path, handler in handlers.items()]

    async def wait_for_viewers(self, silence: float, longest: float) -> None:
        """Wait until each open page has drawn the present state, but for at most `longest` seconds.

        The time that the answers take is not the pages' fault. They are given up only when they have asked
        nothing for `silence` seconds, as a tab does that its browser has put to sleep.
        """
        start = heard = time.monotonic()
        for viewer in list(self.viewers):
            await viewer.send_state()
        while any(viewer.is_behind for viewer in self.viewers):
            now = time.monotonic()
            heard = now if self.open_questions else heard
            if now > min(heard + silence, start + longest):
                return
            await asyncio.sleep(0.02)


def is_own_host(requested: str, announced: str, reached_at: str) -> bool:
    """Return whether a request for the host name `requested` may read the store.

    `announced` is the name that the user was given, and `reached_at` is the IP address at which the request
    arrived. A foreign name that leads to loopback is refused, since another site's scripts could read the
    store through it (DNS rebinding). Any name will do where the user has opened the page to the network, or
    has announced a proxy's relative link.
    """
    name = requested.strip("[]").lower()
    return not (announced and _is_loopback(reached_at)) or _is_loopback(name) or name == announced.lower()


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class _Handler(web.RequestHandler):
    SUPPORTED_METHODS = ("GET",)

    def initialize(self, site: Site) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def reply(self, content: str | bytes, media_type: str = "application/json") -> None:
        self.set_header("Content-Type", f"{media_type}; charset=utf-8")
        self.finish(content)


class _File(_Handler):
    def get(self, name: str = ".html") -> None:
        name = f"live{name}" if name.startswith(".") else name
        if name not in self.site.files:
            raise web.HTTPError(404)
        self.reply(self.site.files[name], _MEDIA_TYPES[name.rpartition(".")[2]])


class _State(_Handler):
    async def get(self) -> None:
        self.reply(json.dumps(await self.site.state()))


class _Answer(_Handler):
    async def get(self, topic: str) -> None:
        connection: Any = self.request.connection
        if not is_own_host(self.request.host_name, self.site.host, connection.stream.socket.getsockname()[0]):
            self.set_status(403)
            self.reply(_OTHER_HOST)
            return
        query = {
            name: [self.decode_argument(each) for each in values]
            for name, values in self.request.query_arguments.items()
        }
        self.site.open_questions += 1
        try:
            self.reply(await self.site.ask(topic, query))
        finally:
            self.site.open_questions -= 1


class _Updates(_Handler, WebSocketHandler):
    """The WebSocket that sends the scan's progress to one open page.

    Browsers slow the timers of a tab that is not in view, so a page that polled would miss a scan's end. Each
    message is numbered, and the page sends that number back once it has drawn it.
    """

    def open(self, *args: str, **kwargs: str) -> None:
        self._state: dict[str, Any] | None = None
        self._sent, self._drawn = 0, "0"
        self._timer = PeriodicCallback(self.send_state, _INTERVAL)
        self._timer.start()
        self.site.viewers.add(self)
        self._first = asyncio.ensure_future(self.send_state())

    @property
    def is_behind(self) -> bool:
        return self._drawn != str(self._sent)

    async def send_state(self) -> None:
        if (state := await self.site.state()) not in (None, self._state):
            self._state, self._sent = state, self._sent + 1
            with suppress(WebSocketClosedError):
                await self.write_message(json.dumps({"number": self._sent, "state": state}))

    def on_message(self, message: str | bytes) -> None:
        self._drawn = str(message)

    def on_close(self) -> None:
        if self in self.site.viewers:
            self._timer.stop()
            self.site.viewers.remove(self)


class PageServer:
    """A web server that shows the page at `url` in the background, until it is closed or Python exits."""

    def __init__(
        self,
        address: str,
        files: Mapping[str, bytes],
        state: Callable[[], dict[str, Any]],
        answer: Callable[[str, Query], str],
    ) -> None:
        host, _, port = dashboard_address(address).rpartition(":")
        sockets = _bind(host.strip("[]"), int(port))
        self.url = f"http://{host}:{sockets[0].getsockname()[1]}/{PAGE}"
        site = Site(
            files,
            host,
            lambda: asyncio.to_thread(state),
            lambda topic, query: asyncio.to_thread(answer, topic, query),
        )
        self._closing = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(site, sockets)], daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop the server, and wait until its connections are closed."""
        self._closing.set()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<lensscan page at {self.url}>"

    async def _serve(self, site: Site, sockets: list[socket.socket]) -> None:
        routes = [*site.routes(), ("/", web.RedirectHandler, {"url": PAGE, "permanent": False})]
        server = HTTPServer(web.Application(routes, log_function=lambda _: None))
        server.add_sockets(sockets)
        while not self._closing.is_set():
            await asyncio.sleep(0.1)
        server.stop()
        for viewer in list(site.viewers):
            viewer.close()
        await server.close_all_connections()


def _bind(host: str, port: int) -> list[socket.socket]:
    """Return sockets that listen on this port, or on a free one if it is taken."""
    try:
        return bind_sockets(port, host)
    except OSError as error:
        if error.errno == errno.EADDRINUSE and port:
            return _bind(host, 0)
        raise InputError(
            f"Cannot listen on {host}:{port} ({error.strerror}). Give --dashboard another address."
        ) from None
