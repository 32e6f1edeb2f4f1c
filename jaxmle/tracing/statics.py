"""Recognise a program's static argument again, and find the users' functions in it.

A static argument is made of dataclasses, tuples and plain values. A dataclass marks each field
that may hold a user's function as `TRACED`, and each that no program reads as `HOST_ONLY`.
"""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxmle.tracing.traces import Pure

_PLAIN = frozenset({type(None), str, int, float, bool, type})
_BY_VALUE = (jax.tree_util.PyTreeDef, jax.sharding.Mesh, np.generic)
_USERS_FUNCTION = object()

TRACED = {"role": "traced"}
"""Metadata for a field whose functions are known by their traces, and not by their identity."""

HOST_ONLY = {"role": "host"}
"""Metadata for a field that is None inside a program, so that no cache keeps its value alive."""


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


@functools.lru_cache(maxsize=1024)
def _roles(kind: object) -> dict[str, str | None] | None:
    """The role of each field of a dataclass, or None for any other class."""
    if not dataclasses.is_dataclass(kind):
        return None
    return {each.name: each.metadata.get("role") for each in dataclasses.fields(kind)}


def _needs_tracing(value: object, role: str | None) -> bool:
    return role == "traced" and callable(value) and not isinstance(value, Pure)


def describe(static: Any) -> tuple[Hashable, list[Callable[..., Any]]]:
    """All that a program depends on but the users' functions; and those, in a fixed order."""
    functions: list[Any] = []

    def outline(value: object, role: str | None) -> Hashable:
        kind: Any = type(value)
        if kind in _PLAIN:
            return kind, value
        if isinstance(value, tuple):
            return kind, *[outline(item, role) for item in value]
        if _needs_tracing(value, role):
            functions.append(value)
            return _USERS_FUNCTION
        if (roles := _roles(kind)) is not None:
            return kind, *[outline(getattr(value, n), r) for n, r in roles.items() if r != "host"]
        return value if isinstance(value, _BY_VALUE) else _Identity(value)

    return outline(static, None), functions


def with_functions(static: object, replacement: Callable[[int], Any]) -> Any:
    """A copy in which the function that `describe` lists at place i is `replacement(i)`."""
    numbers = itertools.count()

    def rebuilt(value: Any, role: str | None) -> Any:
        kind: Any = type(value)
        if role == "host":
            return None
        if kind in _PLAIN:
            return value
        if isinstance(value, tuple):
            return tuple.__new__(kind, [rebuilt(item, role) for item in value])
        if _needs_tracing(value, role):
            return replacement(next(numbers))
        if (roles := _roles(kind)) is None:
            return value
        changed = copy.copy(value)
        vars(changed).update({n: rebuilt(getattr(value, n), r) for n, r in roles.items()})
        return changed

    return rebuilt(static, None)
