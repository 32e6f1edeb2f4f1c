"""The two ways to be called: directly, or inside a JAX transformation."""

import dataclasses
import dis
import functools
import types
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.extend.core
import numpy as np

SMALL_ELEMENTS = 20_000
_QUICK_COMPILATION = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def is_direct() -> bool:
    """Whether no `jit`, `vmap` or `grad` encloses the caller."""
    return bool(jax.extend.core.get_opaque_trace_state() == _TOP_LEVEL)


def precision() -> AbstractContextManager[Any]:
    """Float64 in a direct call; the caller's setting inside a transformation."""
    return jax.enable_x64(True) if is_direct() else nullcontext()


def to_host(tree: Any) -> Any:
    """NumPy arrays and scalars in place of JAX arrays."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def deliver(tree: Any) -> Any:
    """A result as the caller expects it: NumPy if direct, JAX otherwise."""
    return to_host(tree) if is_direct() else tree


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that code reads, and the outer variables that it assigns."""
    operations = list(dis.get_instructions(code))
    read = {op.argval for op in operations if op.opname == "LOAD_GLOBAL"}
    assigned = {op.argval for op in operations if op.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= _names(inner)[0]
    return frozenset(read), frozenset(assigned)


def _captured(function: types.FunctionType) -> list[Any]:
    read, assigned = _names(function.__code__)
    values = {name: function.__globals__.get(name) for name in read}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:  # a variable that has no value yet
            continue
    return [value for name, value in values.items() if name not in assigned]


def _signature(value: Any, module: str | None = None, depth: int = 0) -> Any:
    """What a compiled program depends on, down to the values that a user's functions capture."""
    if value is None or isinstance(value, str | int | float | np.generic):
        return type(value), value
    if isinstance(value, jax.tree_util.PyTreeDef | jax.sharding.Mesh):
        return value
    if isinstance(value, np.ndarray) and value.size <= 100_000:
        return value.shape, value.dtype, hash(value.tobytes())
    if isinstance(value, tuple):
        return type(value), *(_signature(item, module, depth) for item in value)
    if isinstance(value, types.MethodType):
        return _signature((value.__func__, value.__self__), module, depth)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxmle."):
        return type(value), *(_signature(item, module, depth) for item in vars(value).values())
    # Follow a function into its own module's helpers, but not into libraries.
    if isinstance(value, types.FunctionType) and module in (None, value.__module__) and depth < 4:
        own = str(value.__module__).startswith("jaxmle.")
        inner = () if own else tuple(_captured(value))
        return value, _signature(inner, value.__module__, depth + 1)
    return _Identity(value)


class _Static:
    """A static argument of `jit`, compared by its signature."""

    def __init__(self, value: Any) -> None:
        self.value, self.key = value, _signature(value)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


def is_small(arguments: Any) -> bool:
    """Whether a program on these arrays takes much longer to compile than to run."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(arguments)) <= SMALL_ELEMENTS


def compiled(
    function: Callable[..., Any], quick: Callable[[Any], bool] | None = None
) -> Callable[..., Any]:
    """`jit` with the first argument static.

    A plain `jit` goes on using the values that a user's function captured when it was first
    traced. This one traces again when such a number, array or function is replaced. In a direct
    call for which `quick(arguments)` holds, a CPU compiles with little optimisation.
    """

    def run(static: _Static, *arguments: Any) -> Any:
        return function(static.value, *arguments)

    run.__name__ = function.__name__
    optimised = jax.jit(run, static_argnums=0)
    hasty = jax.jit(run, static_argnums=0, compiler_options=_QUICK_COMPILATION)

    @functools.wraps(function)
    def call(static: Any, *arguments: Any) -> Any:
        nonlocal quick
        if quick and is_direct() and quick(arguments) and jax.default_backend() == "cpu":
            try:
                return hasty(_Static(static), *arguments)
            except jax.errors.JaxRuntimeError as error:
                if "compile option" not in str(error):
                    raise
                quick = None  # XLA's options change between releases
        return optimised(_Static(static), *arguments)

    return call
