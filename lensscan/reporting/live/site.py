"""Serve the interactive page, within a scan's dashboard or on a server of its own.

A store is a scan's saved output.
"""

import logging
import shlex
import threading
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lensscan.cluster.page_server import PageServer, Query
from lensscan.errors import InputError
from lensscan.reporting.tables import strict_json
from lensscan.store.reading import find_root, listed_nodes

if TYPE_CHECKING:
    from distributed import Client

    from lensscan.reporting.live.answers import Answers

logger = logging.getLogger(__name__)

_STATIC = Path(__file__).parent / "static"
# The page no longer uses sorting.js, but its route was released.
_FROM_REPORT = [Path(__file__).parents[1] / "templates" / name for name in ("page.css", "sorting.js")]


def scan_page(client: "Client", location: str) -> AbstractContextManager[str]:
    """Return a context that adds the page to the client's dashboard, and yields the page's address."""
    from lensscan.cluster.dashboard import serve_page

    return serve_page(client, _files(), _LazyAnswers(location).answer)


def store_page(location: str, address: str) -> PageServer:
    """Start a server at HOST:PORT for the page of the store at `location`, and return it."""
    from lensscan.reporting.live.answers import Answers, load_libraries

    answers = Answers(location)
    load_libraries()
    return PageServer(address, _files(), answers.progress, _LazyAnswers(location, answers).answer)


def _files() -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in (*_STATIC.iterdir(), *_FROM_REPORT)}


class _LazyAnswers:
    """The page's answers as JSON. Without `answers`, the store is one that a scan is writing.

    They are then set up at the first question, so a scan that nobody watches never imports them.
    """

    def __init__(self, location: str, answers: "Answers | None" = None) -> None:
        self._location, self._answers, self._lock = location, answers, threading.Lock()

    def answer(self, topic: str, query: Query) -> str:
        """Return the answer as JSON. An error is an answer too, which the page shows instead of a result."""
        try:
            answer = self._to(topic, query)
        except (InputError, OSError) as error:
            answer = {"error": str(error)}
        except Exception as error:
            logger.warning("The page's question %r failed: %r", topic, error)
            answer = {"error": f"lensscan failed to answer: {error!r}"}
        if topic == "catalog":  # The page offers this when its server has gone.
            answer = answer | {"command": shlex.join(["lensscan", "explore", self._location])}
        return strict_json(answer)

    def _to(self, topic: str, query: Query) -> dict[str, Any]:
        with self._lock:
            from lensscan.reporting.live.answers import Answers

            if self._answers is None:
                if not listed_nodes(find_root(self._location)):
                    return {"error": "Candidates appear as the pairs are compared.", "waiting": True}
                self._answers = Answers(self._location)
        return self._answers.to(topic, query)
