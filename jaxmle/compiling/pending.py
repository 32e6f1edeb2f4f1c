"""Compile a program in a thread, while the caller traces the one that will take its result."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

from jax.stages import Lowered, Traced


class Pending:
    """The result of a program that is being compiled. Its `shapes` are known at once.

    The thread only fills JAX's cache. `call` is an ordinary call in the caller's own thread, so it
    has the caller's settings, and raises any error that matters.
    """

    def __init__(self, traced: Traced, call: Callable[[], Any]) -> None:
        self.shapes, self._call = traced.out_info, call
        self._compiling: threading.Thread | None = None
        try:
            lowered = traced.lower()
        except ValueError:  # shapes on a mesh do not name its devices
            return
        self._compiling = threading.Thread(target=_compile_quietly, args=[lowered])
        self._compiling.start()

    def wait(self) -> None:
        """Return when the thread is done."""
        if self._compiling is not None:
            self._compiling.join()

    @functools.cached_property
    def result(self) -> Any:
        """Wait for the program, and run it."""
        self.wait()
        return self._call()


def _compile_quietly(lowered: Lowered) -> None:
    with contextlib.suppress(Exception):
        lowered.compile()


def shapes_of(argument: Any) -> Any:
    """What a program can be traced on."""
    return argument.shapes if isinstance(argument, Pending) else argument


def result_of(argument: Any) -> Any:
    """What a program can be run on."""
    return argument.result if isinstance(argument, Pending) else argument
