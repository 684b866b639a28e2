"""The decorator for compiled kernels: cached on disk, GIL released, compiled on first use.

A kernel that Python calls returns one array, or numbers, and fills arguments with the rest. To
return a `NamedTuple` or arrays in a tuple, Numba runs Python code whose errors it does not check:
an exception from a signal handler there crashes the process or turns into a `SystemError`.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted, register_jitable

from tdma_gym.support.cache import COMPILED_AS_WRITTEN, cache_folder, keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba compiles a kernel again for each literal number that another kernel passes to it.
# Passing `as_variable(0)` spares that.
as_variable = cast(Callable[[int], int], np.int64)


def kernel(function: Function) -> Function:
    """Make a function a Numba kernel, with the strict IEEE arithmetic that the bounds rely on."""
    return _compile(function)


def inline_kernel(function: Function) -> Function:
    """Make a kernel that is pasted into its callers, where a call would cost more than the work."""
    return _compile(function, forceinline=True)


def shared(function: Function) -> Function:
    """Decorate a function so that kernels can call it, while it stays plain Python for Python.

    So, unlike a kernel, it may return anything to Python.
    """
    COMPILED_AS_WRITTEN.add(function)
    return cast(Function, register_jitable(function))


def seconds_compiling() -> float:
    """Return the seconds that this process has spent compiling, which time limits leave out."""
    return _watcher.seconds


def _compile(function: Function, **options: Any) -> Function:
    """Wrap a function for Numba to compile on first use, with these options and the disk cache."""
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if is_jitted(compiled):  # not so under NUMBA_DISABLE_JIT
        keep_on_disk(compiled)
    return cast(Function, compiled)


class _Watcher(event.Listener):
    """A listener to Numba that announces our first compilation, and times them all."""

    def __init__(self) -> None:
        """Start with no seconds counted, and no compilation under way."""
        self.seconds = 0.0
        self._depth = 0
        self._started: float | None = None

    def on_start(self, happening: event.Event) -> None:
        """Start the clock as one of our kernels begins to compile, and announce the first."""
        if not self._is_ours(happening):
            return
        if self._started is None and multiprocessing.parent_process() is None:
            kept = "kept for next time" if cache_folder() else "no cache folder is writable"
            print(f"tdma-gym: compiling on first use ({kept})...", file=sys.stderr, flush=True)
        if self._depth == 0:
            self._started = time.monotonic()
        self._depth += 1

    def on_end(self, happening: event.Event) -> None:
        """Add the time taken to `seconds`, once the outermost of nested compilations has ended."""
        if self._is_ours(happening) and self._started is not None:
            self._depth -= 1
            if self._depth == 0:
                self.seconds += time.monotonic() - self._started

    @staticmethod
    def _is_ours(happening: event.Event) -> bool:
        """Return whether a compilation event is for a function of this project."""
        return str(happening.data["dispatcher"].py_func.__module__).startswith("tdma_")


_watcher = _Watcher()
event.register("numba:compile", _watcher)
