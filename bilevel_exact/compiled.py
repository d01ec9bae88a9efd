"""How the numba kernels are compiled and cached.

A cached kernel goes stale when a callee in another file changes, so each stays with its callees.
"""

import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from bilevel_exact.clock import Clock

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting, a third of their time, is switched off.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy"}
_INLINED: dict[str, Any] = _OPTIONS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
}


def kernel(function: Function) -> Function:
    """An entry point, which runs without the GIL and is cached on disk."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package nor the home directory can be written
        numba.config.CACHE_DIR = _scratch().name  # type: ignore[attr-defined]
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))


def part(function: Function) -> Function:
    """A function that only kernels call."""
    return cast(Function, numba.njit(**_INLINED)(function))


def summation(function: Function) -> Function:
    """A `part` whose sums may be taken in any order, which vectorises them.

    Error bounds on sums hold for every order. Such a function makes no comparison.
    """
    return cast(Function, numba.njit(fastmath={"reassoc", "contract"}, **_INLINED)(function))


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="bilevel-exact-")


@contextmanager
def announcing_compilation(clock: Clock) -> Iterator[None]:
    """Say so if a kernel has to be compiled in this block, and keep that time off the clock."""

    class Listener(event.Listener):
        depth = 0
        announced = False
        pause = ExitStack()

        def on_start(self, _: event.Event) -> None:
            if not self.announced:
                self.announced = True
                logging.getLogger("bilevel_exact").warning(
                    "Compiling kernels. This happens once, and the time limit waits for it."
                )
            if self.depth == 0:
                self.pause.enter_context(clock.paused())
            self.depth += 1

        def on_end(self, _: event.Event) -> None:
            self.depth -= 1
            if self.depth == 0:
                self.pause.close()

    with event.install_listener("numba:compile", Listener()):
        yield
