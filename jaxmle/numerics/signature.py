"""Recognise a static argument again, down to the values that its functions capture."""

import dataclasses
import dis
import functools
import types
from typing import Any

import jax
import numpy as np

_PLAIN = frozenset({type(None), str, int, float, bool})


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


@functools.cache
def _is_ours(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) and kind.__module__.startswith("jaxmle.")


def _signature(value: Any, module: str | None = None, depth: int = 0) -> Any:
    """What a compiled program depends on, down to the values that a user's functions capture."""
    kind: Any = type(value)
    if kind in _PLAIN:
        return kind, value
    if _is_ours(kind):
        return kind, *[_signature(item, module, depth) for item in vars(value).values()]
    if isinstance(value, np.generic):
        return kind, value
    if isinstance(value, jax.tree_util.PyTreeDef | jax.sharding.Mesh):
        return value
    if isinstance(value, np.ndarray) and value.size <= 100_000:
        return value.shape, value.dtype, hash(value.tobytes())
    if isinstance(value, tuple):
        return kind, *[_signature(item, module, depth) for item in value]
    if isinstance(value, types.MethodType):
        return _signature((value.__func__, value.__self__), module, depth)
    # Follow a function into its own module's helpers, but not into libraries.
    if isinstance(value, types.FunctionType) and module in (None, value.__module__) and depth < 4:
        own = str(value.__module__).startswith("jaxmle.")
        inner = () if own else tuple(_captured(value))
        return value, _signature(inner, value.__module__, depth + 1)
    return _Identity(value)


class Static:
    """A static argument of `jit`, compared by its signature."""

    def __init__(self, value: Any) -> None:
        self.value, self.key = value, _signature(value)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key
