"""pandas' objects as arrays and lists, so that a stored result opens under any pandas."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


class Plain:
    """It pickles as the parts of a pandas object, and opens as that object."""

    def __init__(self, kind: str, *parts: object) -> None:
        self.state = {"kind": kind, "parts": with_plain_frames(parts)}


def with_plain_frames(value: Any) -> Any:
    """The value, with each frame, series and index in it ready to be stored."""
    if type(value) in (list, tuple):
        return type(value)(map(with_plain_frames, value))
    if type(value) is dict:
        return {key: with_plain_frames(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return Plain(
            "frame", [_values(column) for _, column in value.items()], value.index, value.columns
        )
    if isinstance(value, pd.Series):
        return Plain("series", _values(value), value.index, value.name)
    if isinstance(value, pd.RangeIndex):
        return Plain("range", range(value.start, value.stop, value.step), value.name)
    if isinstance(value, pd.MultiIndex):
        return Plain(
            "levels", list(value.levels), list(map(np.asarray, value.codes)), list(value.names)
        )
    if isinstance(value, pd.Index):
        return Plain("index", _values(value), value.name)
    if isinstance(value, pd.Interval):
        return Plain("interval", value.left, value.right, value.closed)
    return _values(value) if isinstance(value, pd.api.extensions.ExtensionArray) else value


def _values(column: pd.Index | pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = pd.Categorical(column)
        return Plain("categorical", np.asarray(values.codes), values.categories, values.ordered)
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return np.asarray(column)
    cells = zip(np.asarray(column, object), pd.isna(column), strict=True)
    return [None if is_missing else with_plain_frames(cell) for cell, is_missing in cells]


def rebuilt(kind: str, parts: tuple[Any, ...]) -> Any:
    """The object whose parts were stored."""
    if kind == "frame":
        columns, index, names = parts
        return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)
    builders: dict[str, Callable[..., Any]] = {
        "series": lambda values, index, name: pd.Series(values, index, name=name),
        "range": lambda places, name: pd.RangeIndex.from_range(places, name),
        "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
        "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
        "interval": pd.Interval,
        "categorical": pd.Categorical.from_codes,
    }
    return builders[kind](*parts)
