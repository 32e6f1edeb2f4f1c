"""The stored form of results and models, which no private class or module is part of.

Each pickles as `restore(version, kind, state)`. The kind is a public name, and the state is a dict
of plain values, arrays and other stored things. Only a user's own classes and functions are
pickled by reference. To change a state, raise `VERSION` and convert the older ones in `restore`.
"""

import copyreg
import enum
import importlib
import sys
from typing import Any

VERSION = 2
"""Version 1 held pandas' own objects, which open only under some of its releases."""

_HOMES = {
    "History": "fitting.result",
    "Interval": "inference.intervals",
    "LassoPath": "studies.lasso_path",
    "ManyFits": "studies.many",
    "Regression": "regression.result",
    "Regressions": "regression.by_group",
    "SampleSize": "studies.sweeps",
    "Sweep": "studies.sweeps",
    "Statistic": "inference.hypothesis",
    "Tests": "inference.hypothesis",
}
"""Where the kinds that `jaxmle` does not export are today."""


def register(*classes: Any) -> None:
    """Give these classes the stored form. One may write `_stored` and `_restored` for its state."""
    for kind in classes:
        copyreg.pickle(kind, _reduce)


def _reduce(value: object) -> tuple[Any, ...]:
    if isinstance(value, enum.Enum):
        state = {"name": value.name}
    elif hasattr(value, "_stored"):
        state = value._stored()
    else:
        state = value._asdict() if hasattr(value, "_asdict") else dict(vars(value))
    if "pandas" in sys.modules:
        from jaxmle.storage.frames import Plain, with_plain_frames

        copyreg.pickle(Plain, lambda plain: (restore, (VERSION, "pandas", plain.state)))
        state = with_plain_frames(state)
    return restore, (VERSION, type(value).__name__, state)


def restore(version: int, kind: str, state: dict[str, Any]) -> Any:
    """The object that was stored."""
    if version > VERSION:
        raise ValueError(
            f"this {kind} was stored in format {version} by a later jaxmle, and this one reads "
            f"formats up to {VERSION}; upgrade jaxmle"
        )
    if kind == "pandas":
        from jaxmle.storage.frames import rebuilt

        return rebuilt(**state)
    home = f"jaxmle.{_HOMES[kind]}" if kind in _HOMES else "jaxmle"
    cls = getattr(importlib.import_module(home), kind)
    if issubclass(cls, enum.Enum):
        return cls[state["name"]]
    if issubclass(cls, tuple):
        return cls(**state)
    value = cls.__new__(cls)
    if hasattr(cls, "_restored"):
        value._restored(state)
    else:
        vars(value).update(state)
    return value
