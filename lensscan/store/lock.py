"""Allow one writer at a time into a store, on any storage.

A writer leaves a small file in the store, its claim, and then looks for other claims. So of two writers at
least one sees the other. That needs no file locks, which cluster file systems and S3 may lack. A claim is
void once its process has ended or, where that cannot be seen from this machine, once it is no longer renewed.
"""

import errno
import json
import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from lensscan.errors import InputError
from lensscan.store.storage import LOCKS, Files, storage_errors

# These times are choices. A longer expiry bears more delay and more difference between the machines' clocks,
# but blocks the store for longer after a writer has died elsewhere.
RENEWAL = 10.0  # s between two renewals of a claim
EXPIRY = 120.0  # s after its last renewal, when the claim of another machine becomes void
_ATTEMPTS = 3  # two writers that start together both withdraw, and the first to try again wins


class LockLostError(OSError):
    """A task does not see its scan's lock, because the store is gone or has another writer."""


class Lock(NamedTuple):
    """A store's address, and the path of the writer's claim within it.

    Tasks check it before they write, so that those of a killed scan cannot write into a later one.
    """

    location: str
    path: str

    def check(self) -> None:
        """Raise a LockLostError unless this process still sees the claim."""
        if Files(self.location).read(self.path) is None:
            raise LockLostError(
                f"{self.location}: {socket.gethostname()} does not see this scan's lock there. Either that "
                "machine does not share the store, or the store was removed or taken over by another scan."
            )


@contextmanager
def write_lock(location: str) -> Iterator[Lock]:
    """Hold the store at `location` for the block, or raise an InputError if another process does."""
    files, lock = Files(location), Lock(location, f"{LOCKS}/{uuid.uuid4().hex}.json")
    released = threading.Event()
    renewer = threading.Thread(target=_renew, args=(files, lock, released), daemon=True)
    is_new = not Path(location).exists()
    try:
        with storage_errors(location):
            _acquire(files, lock)
        renewer.start()
        yield lock
    finally:
        released.set()
        if renewer.is_alive():
            renewer.join()
        with suppress(Exception):  # a claim that stays behind is void once this process ends
            files.remove(lock.path)
        files.remove_if_empty(LOCKS)
        if is_new:
            files.remove_if_empty()


def is_claim(name: str) -> bool:
    """Return whether a file in the folder of locks has the name of a claim."""
    return re.fullmatch(r"[0-9a-f]{32}\.json", name) is not None


def _acquire(files: Files, lock: Lock) -> None:
    """Write this process's claim, and withdraw it with an InputError if another live one exists."""
    for _ in range(_ATTEMPTS):
        try:
            _write_claim(files, lock)
        except OSError as error:
            if not (isinstance(error, PermissionError) or error.errno == errno.EROFS):
                raise
            raise InputError(
                f"{lock.location}: the store is read-only for you, and this command must write to it. "
                "Work on a copy: `lensscan scan STORE -o COPY` makes one."
            ) from error
        rival = _live_rival(files, lock)
        if rival is None:
            return
        files.remove(lock.path)
        time.sleep(random.uniform(0, 0.2))
    assert rival is not None
    raise InputError(
        f"{lock.location}: another lensscan is writing here (process {rival['pid']} on {rival['host']}). "
        "Wait for it, stop it, or choose another store. "
        f"If it died on another machine, the store is free {EXPIRY:.0f} s later."
    )


def _write_claim(files: Files, lock: Lock) -> None:
    """Write the claim. It takes a second try if the store's writer clears half-written files just then."""
    try:
        files.write(lock.path, _claim(lock))
    except FileNotFoundError:
        files.write(lock.path, _claim(lock))


def _live_rival(files: Files, lock: Lock) -> dict[str, Any] | None:
    """Return another writer's live claim if there is one, and remove the void claims that are met."""
    for path in {f"{LOCKS}/{name}" for name in files.names(LOCKS) if is_claim(name)} - {lock.path}:
        with suppress(ValueError, TypeError, KeyError):  # the claim is damaged, or was just released
            claim = json.loads(files.read(path) or b"")
            if _is_live(claim, lock.location):
                return dict(claim)
        files.remove(path)
    return None


def _is_live(claim: dict[str, Any], location: str) -> bool:
    if claim["machine"] != _machine():
        return bool(time.time() - claim["renewed"] < EXPIRY)
    if claim["location"] != location and not _is_same_folder(claim["location"], location):
        return False  # the claim was copied along with the store
    return bool(_started(claim["pid"]) == claim["started"])


def _is_same_folder(first: str, second: str) -> bool:
    try:
        return Path(first).samefile(second)
    except OSError:
        return False


def _renew(files: Files, lock: Lock, released: threading.Event) -> None:
    while not released.wait(RENEWAL):
        with suppress(Exception):  # the scan's own writes report a storage that fails
            if files.read(lock.path) is not None:
                files.write(lock.path, _claim(lock))


def _claim(lock: Lock) -> bytes:
    """Return the content of this process's claim, dated now."""
    claim = {
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": _started(os.getpid()),
        "location": lock.location,
        "renewed": time.time(),
    }
    return json.dumps(claim).encode()


def _machine() -> str:
    """Return a name that is equal for processes that see each other's process ids.

    The host's name alone would not do, since containers can have one name and separate process ids.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _started(pid: int) -> float | None:
    """Return when a process began in s, or None if it has ended. Process ids are reused."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        # Linux counts from the boot, whose time moves whenever the clock is set.
        return round(process.create_time() - (psutil.boot_time() if psutil.LINUX else 0), 2)
    except psutil.NoSuchProcess:
        return None
