"""Load the local workers' libraries into the fork server that `head_start` starts.

The server can only be given a module to import, so importing this one does the work. Nothing else should
import it.
"""

import atexit
import gc
import importlib
import os
from contextlib import suppress

_MODULES = (
    "lensscan.cluster.submission",
    "scipy.ndimage",
    "lensscan.pipeline.scanner",
    "lensscan.pipeline.fits",
    "lensscan.pipeline.pairs",
)


def _preload() -> None:
    """Import the modules, but stop if the command has ended, since the server holds its output open."""
    command = os.getppid()
    for name in _MODULES:
        if os.getppid() != command:
            return
        importlib.import_module(name)


gc.disable()
with suppress(Exception):  # a library that fails here fails again in the worker, which reports it
    _preload()
gc.freeze()
gc.enable()
atexit.register(os._exit, 0)  # the server has nothing to save, and unloading these libraries takes a while
