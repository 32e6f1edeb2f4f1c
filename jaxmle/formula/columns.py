"""Take the columns of any frame, and decide which are numbers and which are labels."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

from jaxmle.spec.data import DataError

ANSWERS = (("no", "yes"), ("false", "true"), ("n", "y"), ("f", "t"))
MOST_UNMARKED_CODES = 10


class HasColumns(Protocol):
    """A frame of pandas, polars or Arrow."""

    @property
    def columns(self) -> Iterable[object]: ...


Frame: TypeAlias = HasColumns | Mapping[str, npt.ArrayLike]


def as_frame(frame: Any) -> Any:
    """A lazy frame collected, an Arrow table as a pandas frame, and a dict's Series aligned."""
    if isinstance(frame, Mapping):
        return _aligned(frame)
    if type(frame).__name__ == "LazyFrame":
        return frame.collect()
    return frame.to_pandas() if type(frame).__module__.startswith("pyarrow") else frame


def _aligned(columns: Mapping[str, object]) -> Any:
    """Series are matched by their labels, as `pd.DataFrame` matches them."""
    series = [values for values in columns.values() if isinstance(values, pd.Series)]
    if all(own.index.equals(series[0].index) for own in series):
        return columns
    try:
        return pd.DataFrame(dict(columns))
    except ValueError as error:
        raise DataError(
            f"the Series have different row labels, which cannot be matched ({error}); to join "
            "them by position, give their .to_numpy()"
        ) from None


def row_labels(frame: object) -> pd.Index:
    """A frame's own labels for its rows."""
    return frame.index if isinstance(frame, pd.DataFrame) else pd.RangeIndex(_length(frame))


def column_names(frame: object) -> list[str]:
    """The names in a pandas or polars frame, or a dict."""
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise TypeError(
            f"the data must be a pandas or polars frame or a dict, not {type(frame).__name__}"
        )
    return list(frame if isinstance(frame, Mapping) else frame.columns)


def require_columns(names: Iterable[str], available: list[str], role: str = "") -> None:
    """Raise unless each name is exactly one column."""
    for name in names:
        if available.count(name) > 1:
            raise DataError(f"{available.count(name)} columns are named {name!r}")
        if name not in available:
            near = difflib.get_close_matches(name, [str(column) for column in available], 1)
            hint = f"did you mean {near[0]!r}?" if near else f"the columns are {available[:30]}"
            raise DataError(f"the data need a column {name!r}{role}; {hint}")


def take_columns(frame: Any, names: Iterable[str], rows: pd.Index | None = None) -> pd.DataFrame:
    """Some columns, matched by position and indexed by the row numbers that messages cite."""
    columns = {name: _as_series(frame[name]) for name in names}
    if len({len(column) for column in columns.values()}) > 1:
        raise DataError(
            f"the columns differ in length: { {k: len(v) for k, v in columns.items()} }"
        )
    table = pd.DataFrame(columns, index=None if columns else range(_length(frame)))
    return table if rows is None else table.set_axis(rows)


def _length(frame: Any) -> int:
    return len(next(iter(frame.values()), ())) if isinstance(frame, Mapping) else len(frame)


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if type(values).__module__.startswith("polars"):
        if type(values.dtype).__name__ == "Enum":
            return pd.Series(
                pd.Categorical(values.to_list(), values.dtype.categories.to_list(), True)
            )
        return _as_series(values.to_list()) if values.null_count() else pd.Series(values.to_numpy())
    if isinstance(values, list | tuple) and any(value is None for value in values):
        return pd.Series(values, dtype=object)  # or long integers would pass through floats
    if np.ndim(values) != 1:
        raise DataError(f"a column must be one-dimensional, but one has shape {np.shape(values)}")
    return pd.Series(np.asarray(values) if hasattr(values, "devices") else values)


def typed(column: pd.Series, categorical: bool = False) -> pd.Series:
    """A column with no missing values, as float64, bool, or a category with sorted levels.

    Integers stay integers where the formula marks the column as `categorical`.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return column.astype(bool)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        numbers = column.astype(float)
        if categorical and kind == "integer" and numbers.abs().max() >= 2**63:
            return column.astype(str).astype("category")
        whole = categorical and np.all((numbers == np.round(numbers)) & (numbers.abs() < 2**63))
        return column.astype(np.int64) if whole else numbers
    if not categorical:
        _refuse_times(column)
    labels = column.astype(str).astype("category")
    if not categorical:
        _refuse_disguised_numbers(labels)
    return labels


def _refuse_times(column: pd.Series) -> None:
    """As numbers they would be ticks, whose unit would silently decide the estimates."""
    kind = pd.api.types.infer_dtype(column)
    if kind.startswith(("date", "time", "period", "complex")):
        example = "x" if kind.startswith("timedelta") else "(x - x.min())"
        raise DataError(
            f"{column.name} holds {kind} values: turn them into numbers first, in a unit of your "
            f"choice, as in {example} / pd.Timedelta(days=1)"
        )


def _refuse_disguised_numbers(labels: pd.Series) -> None:
    """A dummy for each value of what should be a number is never what was meant."""
    name, levels = labels.name, labels.cat.categories
    values = np.asarray(pd.to_numeric(levels, errors="coerce"), float)
    is_number = np.isfinite(values)[labels.cat.codes]
    advice = f"write C({name}) if they are labels"
    # Values beyond a limit of detection, such as <0.5, may well be the majority.
    is_limit = np.asarray(levels.str.fullmatch(r"([<>]=?|[\u2264\u2265])\s*-?[\d.,]+"), bool)
    has_limits = is_number.any() and (is_number | is_limit[labels.cat.codes]).all()
    if (is_number.mean() >= 0.5 or has_limits) and not is_number.all():
        row = int(np.argmin(is_number))
        raise DataError(
            f"{name} holds numbers, but has {labels.iloc[row]!r} in row {labels.index[row]}: "
            f"correct that cell or mark it as missing, or {advice}"
        )
    if is_number.all() and (len(levels) > MOST_UNMARKED_CODES or np.any(values % 1)):
        raise DataError(
            f"{name} holds numbers as text, such as {levels[0]!r}: convert them, or {advice}"
        )
    are_many_and_unique = len(labels) == len(levels) > MOST_UNMARKED_CODES
    if are_many_and_unique and labels.str.contains(r"\d").all():
        raise DataError(
            f"{name} holds text that differs in every row, such as {levels[0]!r}: convert it to "
            f"numbers, or {advice}"
        )


def as_answers(column: pd.Series) -> pd.Series | None:
    """A column of yes and no, or the like, in any letter case, as its two levels in order."""
    folded = column.astype(str).str.strip().str.lower()
    for levels in ANSWERS:
        if folded.isin(levels).all():
            return folded.astype(pd.CategoricalDtype(levels))
    return None


def as_floats(column: pd.Series) -> np.ndarray:
    """A column that must hold numbers."""
    _refuse_times(column)
    plain = column.astype(object) if column.dtype == "category" else column
    numbers = np.asarray(pd.to_numeric(plain, errors="coerce"), float)
    if np.isnan(numbers).any():
        row = int(np.argmax(np.isnan(numbers)))
        raise DataError(
            f"{column.name} must hold numbers, but has {column.iloc[row]!r} in row "
            f"{column.index[row]}"
        )
    return numbers
