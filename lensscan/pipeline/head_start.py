"""Start a scan's other processes early, so that their imports and compiling run beside its own.

Imports take much of a small scan's time. This module itself must stay quick to import.
"""

import atexit
import gc
import importlib
import os
import subprocess
import sys
from functools import cache
from typing import Any

from lensscan.cluster.client import fork_workers_after
from lensscan.cluster.own_process import THREADS
from lensscan.files import cache_folder
from lensscan.isolation import fork_helpers, python_command

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_READERS = "lensscan.catalog.readers"


@cache
def start_compiling() -> None:
    """Have another process compile the pair kernels, while this one computes the tables and the fits.

    Whoever needs a kernel waits for that process, or compiles it if that has failed. It ends with this one.
    """
    silence: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    process = subprocess.Popen(**python_command("lensscan.pipeline.kernels"), **silence)
    atexit.register(process.wait)
    atexit.register(process.kill)


def head_start(module: str, *, has_cluster: bool) -> None:
    """Import the module that scans, and meanwhile prepare a local scan's reading helpers and its workers.

    `has_cluster` says that a local cluster will certainly start. Only the command may call this, since the
    process stays changed afterwards.
    """
    if "numpy" in sys.modules:  # a program of its own has called the command
        return
    os.environ.update(_ONE_THREAD)  # Dask sets these for its workers too, but only after their imports
    if sys.platform == "linux":
        fork_workers_after("lensscan.pipeline.worker_imports", start_now=has_cluster)
    if not os.access(cache_folder(), os.F_OK):  # This is a first scan. To ask Numba would take a second.
        start_compiling()
    gc.disable()  # imports make many objects and no garbage
    try:
        importlib.import_module(_READERS)
        gc.freeze()
        fork_helpers(1 if has_cluster else THREADS)  # beside a cluster, they only list the files
        importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)  # or Python would search all objects for garbage just before it ends
