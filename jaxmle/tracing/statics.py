"""Recognise a static argument again, and find the users' functions in it."""

import copy
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

_PLAIN = frozenset({type(None), str, int, float, bool, type})
_BY_VALUE = (jax.tree_util.PyTreeDef, jax.sharding.Mesh, np.generic)
_USERS_FUNCTION = object()


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def is_ours(value: Any) -> bool:
    """Whether the library defines this class or function."""
    return str(getattr(value, "__module__", "")).startswith("jaxmle.")


@functools.cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(each.name for each in dataclasses.fields(kind))


def _parts(value: Any) -> Mapping[Any, Any] | None:
    """What a container holds. A class that users subclass says so itself, by `_static_parts`."""
    kind = type(value)
    if kind is tuple or (isinstance(value, tuple) and is_ours(kind)):
        return dict(enumerate(value))
    if hasattr(kind, "_static_parts"):
        return dict(value._static_parts())
    if dataclasses.is_dataclass(kind) and is_ours(kind):
        return {name: getattr(value, name) for name in _field_names(kind)}
    return None


def _is_users_function(value: Any) -> bool:
    if isinstance(value, jax.sharding.Mesh):  # callable, as a decorator
        return False
    return callable(value) and (inspect.ismethod(value) or not is_ours(value))


def describe(static: Any) -> tuple[Hashable, list[Callable[..., Any]]]:
    """All that a program depends on but the users' functions; and those, in a fixed order."""
    functions = []

    def outline(value: Any) -> Hashable:
        kind: Any = type(value)
        if kind in _PLAIN:
            return kind, value
        if kind is tuple:
            return kind, *map(outline, value)
        if isinstance(value, _BY_VALUE):
            return value
        if (parts := _parts(value)) is not None:
            return kind, *map(outline, parts.values())
        if _is_users_function(value):
            functions.append(value)
            return _USERS_FUNCTION
        return _Identity(value)

    return outline(static), functions


def with_functions(static: Any, replacement: Callable[[int], Any]) -> Any:
    """A copy in which the function that `describe` lists at place i is `replacement(i)`."""
    numbers = itertools.count()

    def rebuilt(value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if (parts := _parts(value)) is None:
            return replacement(next(numbers)) if _is_users_function(value) else value
        changes = {name: new for name, old in parts.items() if (new := rebuilt(old)) is not old}
        if not changes:
            return value
        if isinstance(value, tuple):
            return tuple.__new__(type(value), {**parts, **changes}.values())
        value = copy.copy(value)
        vars(value).update(changes)
        return value

    return rebuilt(static)
