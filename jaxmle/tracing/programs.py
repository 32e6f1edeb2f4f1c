"""The cache of compiled programs.

A program is known by its static argument, with each user's function standing for its trace. Those
functions are traced again at every call, and the numbers that they capture become arguments. So a
result is never stale, and a new lambda with another number compiles nothing.
"""

import collections
import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmle.tracing.batching import varying
from jaxmle.tracing.derivative_fixes import explaining_missing_derivatives
from jaxmle.tracing.host import EvaluatedAtFirst
from jaxmle.tracing.modes import UNOPTIMISED, PyTree, full_precision
from jaxmle.tracing.options import REPEATED, Options, Tier, with_known
from jaxmle.tracing.statics import describe, with_functions
from jaxmle.tracing.traces import Signature, Trace, by_value

T = TypeVar("T")
Call = tuple[int, Signature]
"""Which of the users' functions is called, and on what."""

MOST_PROGRAMS = 200  # each holds about 100 of the 65,530 memory maps that Linux allows a process


class _Untraced(BaseException):
    """A program called a user's function on arguments for which it has no trace yet."""

    def __init__(self, number: int, signature: Signature) -> None:
        self.call = number, signature


_programs: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
_lock = threading.Lock()


def _cached(key: Hashable, build: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
    """The program under this key. The one that has gone unused the longest makes room for it."""
    with _lock:
        program = _programs[key] = _programs.pop(key) if key in _programs else build()
        while len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program


def _program(
    compiled: "Compiled", static: object, traces: dict[Call, Trace], options: Options
) -> Callable[..., Any]:
    """The jitted function. It keeps no user's function or captured value, which may be a tracer."""
    replays = {call: trace.replay for call, trace in traces.items()}
    skeleton = with_functions(static, lambda number: _never_called)

    def run(constants: list[list[Array]], *arguments: PyTree) -> PyTree:
        lifted = dict(zip(replays, constants, strict=True))

        def replay(number: int, /, *given: PyTree, **named: Any) -> PyTree:
            call = number, Signature.of(given, named)
            if call not in lifted:
                raise _Untraced(*call)
            return replays[call](lifted[call], given, named)

        filled = with_functions(skeleton, lambda number: functools.partial(replay, number))
        with UNOPTIMISED(options.get("xla_backend_optimization_level") == 0), full_precision():
            function = functools.partial(compiled.function, filled)
            if compiled.tier is Tier.BATCH:  # which divides its work among the devices itself
                return function(*arguments)
            return _sharded_by_compiler(function, varying(arguments))

    run.__name__ = compiled.function.__name__
    jitted = jax.jit(run, compiler_options=dict(options))
    is_small = bool(options) and compiled.tier in (Tier.QUICK, Tier.INTERACTIVE)
    if not is_small:
        return jitted
    return EvaluatedAtFirst(jitted, jax.jit(run, compiler_options={**options, **REPEATED}))


def _never_called() -> None:
    """Holds the place of a user's function."""


def _prints(traces: dict[Call, Trace]) -> Hashable:
    return tuple((call, trace.key) for call, trace in traces.items())


@functools.lru_cache(maxsize=16 * MOST_PROGRAMS)
def _next_calls(key: Hashable, prints: Hashable) -> list[Call]:
    """The call of a user's function that a program of this kind needed after these, if any did.

    It depends on the earlier ones, as an estimator's data depend on the size that a generator drew.
    """
    return []


def _foreseen_traces(key: Hashable, functions: Sequence[Any]) -> dict[Call, Trace]:
    """Fresh traces of the calls that a program of this kind is known to make."""
    traces: dict[Call, Trace] = {}
    # If one fails and the program needs it, the program raises the error again.
    with contextlib.suppress(Exception):
        while functions and (calls := _next_calls(key, _prints(traces))):
            number, signature = calls[-1]
            traces[number, signature] = Trace(functions[number], signature)
    return traces


@dataclass(frozen=True)
class Compiled:
    """`jit` of a function whose first argument is static."""

    function: Callable[..., Any]
    tier: Tier = Tier.OPTIMISED

    def __call__(self, static: Any, *arguments: PyTree) -> PyTree:
        return self.first_call(static, *arguments)[0]

    def first_call(self, static: object, *arguments: PyTree) -> tuple[Any, Callable[..., Any]]:
        """The result, and the same program for further arguments of the same shapes."""

        def call(jitted: Any, constants: list[object]) -> tuple[Any, Callable[..., Any]]:
            return jitted(constants, *arguments), functools.partial(jitted, constants)

        return self._using(call, static, arguments)

    def digest(self, static: object, *arguments: PyTree) -> tuple[str, Any]:
        """A hash of all that a call computes from, and the shapes of its result. Nothing is run.

        That is the text of the lowered program and the bytes of its arguments. A callback's Python
        is in neither, so a program with one never has the same hash twice.
        """

        def hashed(jitted: Any, constants: list[list[np.ndarray]]) -> tuple[str, Any]:
            lowered = jitted.lower(constants, *arguments)
            text = lowered.as_text()
            found = hashlib.sha256(os.urandom(32) if "callback" in text else text.encode())
            for leaf in jax.tree.leaves((constants, arguments)):
                found.update(b"".join(by_value(leaf)))
            return found.hexdigest(), lowered.out_info

        return self._using(hashed, static, arguments)

    def _using(self, use: Callable[[Any, list[Any]], T], static: object, arguments: object) -> T:
        """`use(jitted, constants)`, which is tried again until every user's function is traced."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        outline, functions = describe(static)
        key = self.function, outline, structure, shapes
        # A direct call and a traced one may differ only in their precision.
        kind = key, jax.enable_x64.value, *(getattr(leaf, "dtype", None) for leaf in leaves)
        traces = _foreseen_traces(kind, functions)

        def attempt(options: Options) -> T:
            jitted = _cached(
                (self.tier, key, _prints(traces), *options.items()),
                lambda: _program(self, static, traces, options),
            )
            return use(jitted, [trace.constants for trace in traces.values()])

        while True:
            try:
                with explaining_missing_derivatives(), jax.disable_jit(False):
                    return with_known(self.tier.options(shapes), attempt)
            except _Untraced as untraced:
                number, signature = call = untraced.call
            trace = Trace(functions[number], signature)
            _next_calls(kind, _prints(traces))[:] = [call]
            traces[call] = trace


def compiled(tier: Tier) -> Callable[[Callable[..., Any]], Compiled]:
    """`Compiled`, as a decorator."""
    return functools.partial(Compiled, tier=tier)


def _sharded_by_compiler(function: Callable[..., Any], arguments: tuple[object, ...]) -> PyTree:
    """Call the function so that XLA places the sums over sharded rows, on any kind of mesh."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        everywhere = jax.sharding.PartitionSpec()
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=everywhere)(
            *arguments
        )
