"""The cache of compiled programs.

A program is known by its static argument, with each user's function standing for its trace. Those
functions are traced again at every call, and the numbers that they capture become arguments. So a
result is never stale, and a new lambda with another number compiles nothing.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxmle.tracing.batching import varying
from jaxmle.tracing.derivative_fixes import explaining_missing_derivatives
from jaxmle.tracing.modes import HASTY, is_direct
from jaxmle.tracing.options import ONE_CORE, QUICK, Options, with_known
from jaxmle.tracing.statics import describe, with_functions
from jaxmle.tracing.traces import Signature, Trace

SMALL_ELEMENTS = 20_000
TINY_ROWS = 256
MOST_PROGRAMS = 200  # each holds about 100 of the 65,530 memory maps that Linux allows a process


class _Untraced(BaseException):
    """A program called a user's function on arguments for which it has no trace yet."""

    def __init__(self, number: int, signature: Signature) -> None:
        self.call = number, signature


@dataclass(frozen=True)
class _Recipe:
    """Equal for programs that are the same, whichever functions they were made from."""

    compiled: "Compiled"
    key: Hashable
    static: Any = field(compare=False)
    traces: dict[tuple[int, Signature], Trace] = field(compare=False)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(recipe: _Recipe, options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    def run(constants: list[Any], *arguments: Any) -> Any:
        lifted = dict(zip(recipe.traces, constants, strict=True))

        def replay(number: int, /, *given: Any, **named: Any) -> Any:
            call = number, Signature.of(given, named)
            if call not in lifted:
                raise _Untraced(*call)
            return recipe.traces[call].replay(lifted[call], given, named)

        static = with_functions(recipe.static, lambda number: functools.partial(replay, number))
        with HASTY(dict(options).get("xla_backend_optimization_level") == 0):
            function = functools.partial(recipe.compiled.function, static)
            if recipe.compiled.places_itself:
                return function(*arguments)
            return _sharded_by_compiler(function, varying(arguments))

    run.__name__ = recipe.compiled.function.__name__
    return jax.jit(run, compiler_options=dict(options))


@functools.lru_cache(maxsize=4 * MOST_PROGRAMS)
def _known_calls(key: Hashable) -> list[tuple[int, Signature]]:
    """The arguments on which programs of this kind have called their users' functions."""
    return []


@dataclass(frozen=True)
class Compiled:
    """`jit` of a function whose first argument is static.

    Attributes:
        quick: Whether a direct call on small arrays is compiled with little optimisation.
        patience: How many times larger than usual those arrays may be, for a program that
            a person calls a few times rather than a loop many.
        one_core: Whether a direct call on a CPU suits callers that keep the other cores busy.
        places_itself: Whether the function, and not XLA, divides its work among devices.
    """

    function: Callable[..., Any]
    quick: bool = False
    one_core: bool = False
    patience: int = 1
    places_itself: bool = False

    def __call__(self, static: Any, *arguments: Any) -> Any:
        return self.first_call(static, *arguments)[0]

    def first_call(self, static: Any, *arguments: Any) -> tuple[Any, Callable[..., Any]]:
        """The result, and the same program for further arguments of the same shapes."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        outline, functions = describe(static)
        key = self.function, outline, structure, shapes
        calls = _known_calls(key) if functions else []
        traces = {}
        for number, signature in tuple(calls):
            # If this fails and the program needs it, the attempt below raises the error again.
            with contextlib.suppress(Exception):
                traces[number, signature] = Trace(functions[number], signature)

        def attempt(options: Options) -> Any:
            prints = tuple((call, trace.key) for call, trace in traces.items())
            recipe = _Recipe(self, (key, prints), static, dict(traces))
            constants = [trace.constants for trace in traces.values()]
            program = functools.partial(_program(recipe, tuple(options.items())), constants)
            return program(*arguments), program

        while True:
            try:
                with explaining_missing_derivatives(), jax.disable_jit(False):
                    return with_known(self._options(shapes), attempt)
            except _Untraced as untraced:
                number, signature = call = untraced.call
            traces[call] = Trace(functions[number], signature)
            if call not in calls:
                calls.append(call)

    def _options(self, shapes: tuple[tuple[int, ...], ...]) -> Options:
        if not (is_direct() and jax.default_backend() == "cpu"):
            return {}
        if self.one_core:
            return ONE_CORE
        if not self.quick or sum(map(math.prod, shapes)) > SMALL_ELEMENTS * self.patience:
            return {}
        # Such a program takes far longer to compile than to run.
        level = int(any(shape[0] > TINY_ROWS * self.patience for shape in shapes if shape))
        return {"xla_backend_optimization_level": level, **QUICK}


def quickly_compiled(function: Callable[..., Any]) -> Compiled:
    """`Compiled` for a step of an analysis, as a decorator."""
    return Compiled(function, quick=True, patience=16)


def _sharded_by_compiler(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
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
