"""Read Parquet and Stata files, which record their columns' types."""

import collections
import contextlib
import io
import warnings
from collections.abc import Callable, Container, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from jaxmle.cli.files import MOST_UNPACKED_BYTES
from jaxmle.cli.sheets import as_wanted
from jaxmle.formula.columns import require_columns
from jaxmle.spec.data import DataError

ValueLabels = Mapping[float, str]


def read_typed(
    content: bytes,
    kind: str,
    wanted: list[str],
    choose: Callable[[list[str]], list[str]],
    missing: list[str],
    numbers: Callable[[], Container[str]],
) -> pd.DataFrame:
    """The columns that `choose` picks from the file's names.

    A column is a factor only if every value in use has a label, and it is not among `numbers()`.
    A mark in `missing` may be a stored value or its label.
    """
    try:
        if kind == "Parquet":
            file = parquet.ParquetFile(io.BytesIO(content))
            stored, rows = file.schema_arrow.names, file.metadata.num_rows
        else:
            with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
                stored, rows = list(reader.variable_labels()), 0
        names = as_wanted(stored, wanted)
        require_columns(used := choose(names), names)
        if 8 * rows * len(used) > MOST_UNPACKED_BYTES:
            raise DataError(f"the columns unpack to more than {MOST_UNPACKED_BYTES // 10**9} GB")
        columns = [stored[names.index(name)] for name in used]
        frame, labels = _parquet(file, columns) if kind == "Parquet" else _stata(content, columns)
    except DataError:
        raise
    except Exception as error:  # the readers pass on whatever their parsers raise
        raise DataError(f"the file is not a readable {kind} file: {error}") from None
    result, plain = {}, numbers()
    for name, source in zip(used, columns, strict=True):
        own = labels.get(source, {})
        column = frame[source]
        if missing:
            column = column.mask(_is_marked(column, own, missing))
        is_factor = own and name not in plain and column.dropna().isin(list(own)).all()
        result[name] = _as_factor(column, own) if is_factor else column
    return pd.DataFrame(result).set_axis(pd.RangeIndex(1, len(frame) + 1))


def _parquet(
    file: parquet.ParquetFile, columns: list[str]
) -> tuple[pd.DataFrame, dict[str, ValueLabels]]:
    # Beside a null, pandas would pass 64-bit integers through floats.
    whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = file.read(columns).to_pandas(ignore_metadata=True, types_mapper=whole.get)
    for i in range(file.metadata.num_columns if file.metadata.num_row_groups else 0):
        chunk = file.metadata.row_group(0).column(i)
        name = chunk.path_in_schema
        # With no dictionary, the file keeps no order, and Arrow makes one up from the rows.
        if name in frame and frame[name].dtype == "category" and not chunk.has_dictionary_page:
            frame[name] = frame[name].astype(object)
    for name in (field.name for field in file.schema_arrow if pa.types.is_decimal(field.type)):
        if name in frame and file.schema_arrow.field(name).type.scale > 0:
            frame[name] = frame[name].astype(float)
    return frame, {}


def _stata(content: bytes, columns: list[str]) -> tuple[pd.DataFrame, dict[str, ValueLabels]]:
    options = {"columns": columns, "convert_categoricals": False}
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        # pandas refuses labels that repeat, so each takes its code with it.
        for texts in reader.value_labels().values():
            texts.update({code: f"{code} {text}" for code, text in texts.items()})
        shown = reader.read(columns=columns, convert_dates=False).select_dtypes("category")
    labels: dict[str, ValueLabels] = {}
    for name in shown:
        pairs = (text.split(" ", 1) for text in shown[name].cat.categories if isinstance(text, str))
        labels[name] = {int(code): text for code, text in pairs}
    with warnings.catch_warnings(action="ignore"):  # about kinds of date, which are refused later
        frame = pd.read_stata(io.BytesIO(content), **options)
    for name in frame.select_dtypes("datetime"):
        stored = pd.read_stata(io.BytesIO(content), convert_dates=False, **options)[name]
        if (frame[name].dt.year == stored)[stored.notna()].all():  # a year is a plain number
            frame[name] = stored
    for name in frame.select_dtypes(exclude=["number", "datetime"]):
        frame[name] = frame[name].mask(frame[name] == "")  # Stata's missing text
    return frame, labels


def _is_marked(column: pd.Series, labels: ValueLabels, marks: list[str]) -> pd.Series:
    """The cells that a mark names. A number is compared in the column's own precision."""
    values = [code for code, label in labels.items() if label in marks]
    if pd.api.types.is_float_dtype(column):
        for mark in marks:
            with contextlib.suppress(ValueError):
                values.append(np.dtype(column.dtype).type(mark))
    return as_labels(column).isin(marks) | column.isin(values)


def _as_factor(column: pd.Series, labels: ValueLabels) -> pd.Series:
    """The labels in the order of their codes. One that several codes share shows its code too."""
    codes = np.sort(column.dropna().unique())
    uses = collections.Counter(labels[code] for code in codes)
    names = {c: labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({c:g})" for c in codes}
    return column.map(names).astype(pd.CategoricalDtype(list(names.values()), ordered=True))


def as_labels(column: pd.Series) -> pd.Series:
    """Each value as a user would type it."""
    return column.astype(object).map(
        lambda v: f"{v:.15g}" if isinstance(v, float) else str(v), na_action="ignore"
    )
