"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable, Iterator
from numbers import Number
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """An entry point from Python: cached on disk, and run without the GIL.

    Numba checks only the function's own file for changes, though it compiles in its callees and their
    constants. Its cache files are named after the function, so a digest of those goes into that name.
    Define a kernel after the routines that it calls.
    """
    digest = hashlib.sha256(repr(sorted(set(compiled_constants(function)))).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def routine(function: Function) -> Function:
    """A compiled function that only kernels call. `njit` would compile it for each constant argument."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A small routine that is always merged into its caller, so that its vectors stay in registers."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def compiled_constants(function: Callable[..., Any]) -> Iterator[tuple[str, str]]:
    """The name and value of each global constant in a function and its callees, wherever it was defined."""
    for name in function.__code__.co_names:
        value: Any = function.__globals__.get(name)
        if isinstance(value, FunctionType):
            yield from compiled_constants(value)
        elif isinstance(value, Number | tuple):
            yield name, repr(value)
