"""Compile functions with Numba, and keep the machine code until anything that went into it changes.

Numba would optimise every routine and turn it into machine code, and then do both again within each of its
callers. Here that is done once, for the whole kernel. The classes below use Numba's internals for this, so
pyproject.toml bounds its version.
"""

import fcntl
import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from numbers import Number
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from lensscan.files import code_digest, digest, module_sources

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function, **options: Any) -> Function:
    """Compile an entry point from Python, which is cached on disk and runs without the GIL.

    Numba checks only the function's own file for changes, though it compiles in its callees and their
    constants. Its cache files are named after the function, so a digest of those goes into that name.
    Define a kernel after the routines that it calls.
    """
    constants = repr(sorted(set(compiled_constants(function))))
    function.__qualname__ += f"_{digest(constants, _compiled_code(function.__module__))[:12]}"
    compiled: Any = numba.njit(nogil=True, **options, **_OPTIONS)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is
        compiled._cache = _KernelCache(function)
        compiled.compile = compiled._cache.exclusive(compiled.compile)
    return cast(Function, compiled)


def fast_kernel(function: Function) -> Function:
    """Compile a `kernel` whose arithmetic may be reordered. It must meet no infinity and no NaN."""
    return kernel(function, fastmath=True)


def borrowing_kernel(function: Function) -> Function:
    """Compile a `kernel` that makes no array, and so need not count references to those that it gets."""
    return kernel(function, _nrt=False)


def routine(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels call. `njit` would compile it for each constant argument."""
    return cast(Function, register_jitable(pipeline_class=_RoutineCompiler, **options, **_OPTIONS)(function))


def fast_routine(function: Function) -> Function:
    """Compile a `routine` whose arithmetic may be reordered.

    A `fast_kernel` must not call another. There would be two copies of the callee that round differently, and
    a freshly compiled caller would use another one than a cached caller.
    """
    return routine(function, fastmath=True)


def inlined(function: Function) -> Function:
    """Compile a small routine into each of its callers, so that its vectors stay in registers."""
    return cast(Function, register_jitable(pipeline_class=_InlinedCompiler, **_OPTIONS)(function))


def is_compiled(function: Any) -> bool:
    """Return whether the cache on disk holds a kernel, for any arguments and any processor."""
    return isinstance(held := getattr(function, "_cache", None), _KernelCache) and held.has_entries()


class _KernelCache(FunctionCache):
    """A kernel's cache on disk, which is quick to load and which one process at a time fills."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached kernel or None. Numba's own method first imports all that compiling needs."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def has_entries(self) -> bool:
        return Path(self._cache_file._index_path).exists()

    def exclusive(self, compile_kernel: Function) -> Function:
        """Return `compile_kernel`, made to wait for another process that is compiling the same kernel."""

        def compile_or_load(signature: Any) -> Any:
            with global_compiler_lock, ExitStack() as stack, _collection_paused():
                with suppress(OSError):  # without a lock, the kernel is merely compiled twice
                    lock = stack.enter_context(Path(f"{self._cache_file._index_path}.lock").open("a"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
                return compile_kernel(signature)

        return cast(Function, compile_or_load)


@contextmanager
def _collection_paused() -> Iterator[None]:
    """Pause the garbage collector, which would walk the compiler's many objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _RoutineLibrary(JITCodeLibrary):
    """The LLVM code of a routine, which is only ever linked into its callers."""

    is_inlined = False
    codegen = SimpleNamespace(set_env=lambda *_: None)  # Numba would write into the absent machine code

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions if self.is_inlined else ():
            if (
                function.blocks
                and function.linkage != "linkonce_odr"
                and "noinline" not in function.attributes
            ):
                function.attributes.add("alwaysinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        """Leave the optimisation across functions to the kernel."""

    def _finalize_final_module(self) -> None:
        """Make no machine code."""
        self._finalized = True


class _RoutineCompiler(Compiler):
    """Numba's compiler, with a `_RoutineLibrary` for its result."""

    is_inlined = False

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _RoutineLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.is_inlined = self.is_inlined
        return super().compile_extra(function)


class _InlinedCompiler(_RoutineCompiler):
    """With Numba's own option `forceinline`, whatever such a routine calls would be compiled once more."""

    is_inlined = True


def compiled_constants(function: Callable[..., Any]) -> Iterator[tuple[str, str]]:
    """Yield the name and value of each global constant that a function or its callees use."""
    for name in function.__code__.co_names:
        value: Any = function.__globals__.get(name)
        if isinstance(value, FunctionType):
            yield from compiled_constants(value)
        elif isinstance(value, Number | tuple):
            yield name, repr(value)


@cache
def _compiled_code(module: str) -> str:
    """Return the digest of the modules with compiled code that this one is, or imports."""
    marks = ("import numba", "from numba", f"from {__name__} import")
    return code_digest(text for text in module_sources(module) if any(mark in text for mark in marks))
