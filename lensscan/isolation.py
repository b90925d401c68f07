"""Read a file in a helper process, so that no file can hang or crash the process that asks for it.

A damaged file can send the HDF5 library into an endless loop, in which Python handles no signal and runs
no other thread. So the limits are ones that the kernel enforces, through signals that end the helper:

- a timer on its CPU time, which a busy machine does not shorten, and a much longer one on the clock;
- SIGIO, when the pipe that only its parent holds open is closed, even by kill -9. macOS ignores that
  signal, so there an orphan lasts until its timer ends.

A helper serves one request at a time and is used again, since starting it takes a quarter of a second.
It is started with `subprocess`, which, unlike `multiprocessing`, works in Dask's daemonic workers. A process
that has no other thread yet can fork its helpers instead, which spares them the imports.
"""

import atexit
import fcntl
import importlib
import multiprocessing
import os
import pickle
import resource
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from lensscan.errors import InputError

Result = TypeVar("Result")

_CLOCK_PER_CPU = 30  # This is a choice: a slow file system may take so many times longer than the work.
_PIPE_BYTES = 2**19  # holds a typical reply whole, so that the two processes need not take turns
_STOPPED_FROM_OUTSIDE = (-signal.SIGKILL, -signal.SIGTERM, -signal.SIGHUP)

_SERVING = "LENSSCAN_READING_HELPER"  # A helper sets this variable to its own process id.


class ReadingStoppedError(InputError):
    """A file overran its limits, or crashed its reader. The message leaves out the path."""


def reading_seconds(size: int, *, is_hdf5: bool) -> float:
    """Return the CPU seconds that reading a file of `size` bytes may take.

    The rates are choices with a wide margin. Gzipped text with decimal commas takes about 5 s for each MB.
    """
    return 5 + size / 1e6 * (1 if is_hdf5 else 20)


def reading_memory(size: int) -> int:
    """Return the bytes of memory that reading a file of `size` bytes may take, with a wide margin."""
    return 4 * 10**9 + 20 * size


def python_command(module: str, *arguments: str) -> dict[str, Any]:
    """Return the keywords of `subprocess.Popen` that run a module with this process's code, on one thread."""
    search_path = os.pathsep.join(os.fspath(folder) or os.curdir for folder in sys.path)
    return {
        "args": [sys.executable, "-P", "-m", module, *arguments],
        "env": os.environ | {"PYTHONPATH": search_path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        "start_new_session": True,  # Ctrl-C is for the parent to act on
    }


class _Fork:
    """A helper that is a fork of this process, with as much of a `subprocess.Popen` as `_Helper` uses."""

    def __init__(self, lifeline: int, own_end: int) -> None:
        (their_input, requests), (replies, their_output) = os.pipe(), os.pipe()

        def serve() -> None:
            os.setsid()
            os.dup2(their_input, 0)
            os.dup2(their_output, 1)
            for pipe in (own_end, requests, replies, their_input, their_output):
                os.close(pipe)
            with suppress(ImportError):  # a reader that needs it reports that
                importlib.import_module("h5py")  # Most files need it, and the parent is still importing.
            _serve(lifeline)

        self._process = multiprocessing.get_context("fork").Process(target=serve, daemon=True)
        self._process.start()
        os.close(their_input)
        os.close(their_output)
        self.stdin, self.stdout, self.kill = (
            os.fdopen(requests, "wb"),
            os.fdopen(replies, "rb"),
            self._process.kill,
        )

    def wait(self, timeout: float | None = None) -> Any:
        self._process.join(timeout)
        return self._process.exitcode


class _Helper:
    """A helper process, with pipes for its requests and replies, and a third whose closing ends it."""

    def __init__(self, *, forked: bool = False) -> None:
        self.is_abandoned = False
        theirs, lifeline = os.pipe()
        self._lifeline = os.fdopen(lifeline, "wb")
        try:
            if forked:
                self.process: _Fork | subprocess.Popen[bytes] = _Fork(theirs, lifeline)
            else:
                command = python_command(__name__, str(theirs))
                self.process = subprocess.Popen(
                    **command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=[theirs]
                )
        finally:
            os.close(theirs)
        assert self.process.stdout
        with suppress(AttributeError, OSError):  # only Linux can, and only up to a limit for each user
            fcntl.fcntl(self.process.stdout, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def ask(self, request: tuple[Any, ...]) -> tuple[Any, BaseException | None] | None:
        """Return the helper's result and exception, one of which is None. Return None if it has ended.

        The pipes carry pickles, but they lead only to our own code.
        """
        assert self.process.stdin and self.process.stdout
        try:
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(timeout=5)
            return None

    def release(self) -> None:
        """Close this process's ends of the pipes."""
        for pipe in (self.process.stdin, self.process.stdout, self._lifeline):
            with suppress(OSError):
                pipe.close()  # type: ignore[union-attr]

    def stop(self) -> int:
        """Kill the helper, and return its exit status."""
        self.process.kill()
        self.release()
        return self.process.wait()


_idle: list[_Helper] = []  # append and pop are atomic, so threads need no lock
_busy: dict[int, _Helper] = {}  # by the thread that waits for each


def fork_helpers(count: int) -> None:
    """Fork so many helpers for later reading, unless that is unsafe: on macOS, or beside other threads."""
    if sys.platform == "linux" and threading.active_count() == 1:
        for _ in range(count):
            _idle.append(_Helper(forked=True))


def abandon_reading(threads: Iterable[int]) -> None:
    """End any reading for which these threads wait, with an InterruptedError. Ctrl-C does not reach them."""
    for helper in filter(None, map(_busy.get, list(threads))):
        helper.is_abandoned = True
        helper.process.kill()


def read_isolated(function: Callable[..., Result], path: Path, *arguments: Any) -> Result:
    """Return `function(path, *arguments)`, computed in a helper process.

    Its limits on time and memory grow with the file's size, and a ReadingStoppedError says that it overran
    them.
    """
    if os.environ.get(_SERVING) == str(os.getpid()):
        return function(path, *arguments)
    with path.open("rb") as stream:
        size, is_hdf5 = os.fstat(stream.fileno()).st_size, b"\x89HDF" in stream.read(4096)
    seconds = reading_seconds(size, is_hdf5=is_hdf5)
    request = (seconds, reading_memory(size), function, path.absolute(), *arguments)
    for _ in range(2):  # a helper that someone else stopped says nothing about the file
        try:
            helper = _idle.pop()
        except IndexError:
            helper = _Helper()
        try:
            _busy[threading.get_ident()] = helper
            reply = helper.ask(request)
            if helper.is_abandoned:
                raise InterruptedError(f"The reading of {path} was abandoned.")
        except BaseException:
            helper.stop()
            raise
        finally:
            _busy.pop(threading.get_ident(), None)
        if reply is not None:
            _idle.append(helper)
            if reply[1] is not None:
                raise reply[1]
            return reply[0]
        if (status := helper.stop()) not in _STOPPED_FROM_OUTSIDE:
            break
    raise _failure(status, seconds)


def read_named(function: Callable[..., Result], path: Path, *arguments: Any) -> Result:
    """Return what `read_isolated` does, for a function whose own errors name the file.

    If the file cannot be opened, the function is called in this process, so that it gives its own message.
    """
    if not (path.is_file() and os.access(path, os.R_OK)):
        return function(path, *arguments)
    try:
        return read_isolated(function, path, *arguments)
    except ReadingStoppedError as error:
        raise InputError(f"{path}: {error}") from None


def _failure(status: int, seconds: float) -> Exception:
    """Return the exception that explains why a helper ended with this exit status."""
    if status >= 0:
        return OSError(f"The process that reads files, {sys.executable}, ended with status {status}.")
    if -status in (signal.SIGPROF, signal.SIGALRM):
        waited = seconds * (_CLOCK_PER_CPU if -status == signal.SIGALRM else 1)
        cause = f"was not read within {waited:.0f} s, the limit for its size"
    else:
        cause = f"ended the process that read it ({signal.strsignal(-status)})"
    return ReadingStoppedError(f"{cause}, and is probably damaged. Write or download it again.")


@atexit.register
def stop_helpers() -> None:
    """Stop the helper processes that are idle. Later reading starts new ones."""
    while _idle:
        _idle.pop().stop()


def _disown_helpers() -> None:
    """Close a forked process's pipes to its parent's helpers, which it must neither use nor keep alive."""
    while _idle:
        _idle.pop().release()


os.register_at_fork(after_in_child=_disown_helpers)


def _serve(lifeline: int) -> None:
    """Answer requests from standard input until the parent closes it, or closes the pipe `lifeline`."""
    os.environ[_SERVING] = str(os.getpid())
    fatal = (signal.SIGIO, signal.SIGPROF, signal.SIGALRM, signal.SIGPIPE, signal.SIGTERM)
    for number in fatal:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, fatal)
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
    with suppress(BlockingIOError):
        os.read(lifeline, 1)  # returns only if the parent has ended already
        return
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise each file's arrays
    # would fault in new pages, which doubles the time of reading a binary table.
    bytes(1 << 23)
    replies, silence = os.fdopen(os.dup(1), "wb"), os.open(os.devnull, os.O_WRONLY)
    os.dup2(silence, 1)
    requests = os.fdopen(0, "rb")
    while requests.peek(1):
        seconds, memory, function, *arguments = pickle.load(requests)
        os.dup2(silence, 2)  # from here on, only libraries' complaints about the file would appear
        _set_limits(seconds, memory)
        reply = _reply(function, arguments)
        _set_limits(0, memory)
        replies.write(reply)
        replies.flush()
        del reply


def _set_limits(seconds: float, memory: int) -> None:
    """Limit this process's CPU seconds, its time on the clock and its bytes. Zero seconds stop the timers."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.setitimer(signal.ITIMER_REAL, seconds * _CLOCK_PER_CPU)
    with suppress(ValueError):  # a batch system's own limit is lower
        resource.setrlimit(resource.RLIMIT_DATA, (memory, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def _reply(function: Callable[..., Any], arguments: list[Any]) -> bytes:
    """Return the pickle of a function's result and exception, one of which is None."""
    try:
        return pickle.dumps((function(*arguments), None), pickle.HIGHEST_PROTOCOL)
    except InputError as error:
        return pickle.dumps((None, InputError(str(error))))
    except MemoryError:
        cause = "needs far more memory than its size explains, and is probably damaged"
        return pickle.dumps((None, ReadingStoppedError(f"{cause}. Write or download it again.")))
    except Exception:
        return pickle.dumps((None, RuntimeError(f"while reading {arguments[0]}:\n{traceback.format_exc()}")))


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
