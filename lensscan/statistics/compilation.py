"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# All that kernels are built from: their code, and the constants that it names.
_MODULES = ("*_kernel", "compilation", "coordinates", "lanes", "record", "small_matrices", "status", "tables")
_SOURCES = sorted(path for module in _MODULES for path in Path(__file__).parent.glob(f"{module}.py"))
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]
_compile: Callable[..., Any] = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """An entry point from Python: cached on disk, and run without the GIL.

    Numba checks only the function's own file for changes. Its cache files are named after the
    function, so a digest in that name keeps a change to any callee from leaving stale code in use.
    """
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    return cast(Function, _compile(cache=True, nogil=True)(function))


def routine(function: Function) -> Function:
    """A compiled function that only kernels call."""
    return cast(Function, _compile(no_cpython_wrapper=True)(function))


def inlined(function: Function) -> Function:
    """A small routine that is always merged into its caller, so that its vectors stay in registers."""
    return cast(Function, _compile(no_cpython_wrapper=True, forceinline=True)(function))
