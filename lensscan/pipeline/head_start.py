"""Start the command's other processes early, so that their imports run beside its own.

Imports take much of a small scan's time. This module itself must stay quick to import.
"""

import gc
import importlib
import os
import sys

from lensscan.cluster.client import fork_workers_after
from lensscan.isolation import start_helper

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_READERS = "lensscan.catalog.readers"


def head_start(*, has_cluster: bool) -> None:
    """Import what a scan on this machine needs, and prepare its reading helpers and its workers.

    `has_cluster` says that a local cluster will certainly start. Only the command may call this, since the
    process stays changed afterwards.
    """
    if "numpy" in sys.modules:  # a program of its own has called the command
        return
    os.environ.update(_ONE_THREAD)  # Dask sets these for its workers too, but only after their imports
    if sys.platform == "linux":
        fork_workers_after("lensscan.pipeline.worker_imports", start_now=has_cluster)
    start_helper(_READERS)
    gc.disable()  # imports make many objects and no garbage
    try:
        importlib.import_module("lensscan.pipeline.scanner")
    finally:
        gc.freeze()
        gc.enable()
    if not has_cluster:  # This one is for the second thread. Any earlier, it would have slowed the imports.
        start_helper(_READERS)
