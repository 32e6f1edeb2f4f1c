"""From a table file and the command's options to a frame."""

import argparse
import io
import warnings
from collections.abc import Callable

import pandas as pd

from jaxmle.cli.delimited import read_delimited
from jaxmle.cli.files import MOST_UNPACKED_BYTES, as_utf8, kind_of
from jaxmle.cli.sheets import Sheet, as_wanted
from jaxmle.cli.totals import refuse_totals
from jaxmle.cli.values import MISSING, Reading, to_frame
from jaxmle.cli.workbooks import read_workbook
from jaxmle.frames.columns import require_columns
from jaxmle.frames.formula import parse
from jaxmle.models.data import DataError


def read_frame(
    content: bytes, options: argparse.Namespace, further: dict[str, str], named: list[str]
) -> pd.DataFrame:
    """The columns that the formulas and the options use, indexed by their rows in the file."""
    formula = parse(options.formula, (), further)
    wanted = [*formula.left_names, *formula.names, *filter(None, [formula.group]), *named]
    kind, notes = kind_of(content), list[str]()

    def choose(names: list[str]) -> list[str]:
        nonlocal formula
        formula = parse(options.formula, [n for n in names if n and n not in named], further)
        return list(dict.fromkeys([*formula.columns(names), *named]))

    if kind in ("Parquet", "Stata"):
        frame = _typed_frame(content, kind, wanted, choose)
        if options.missing is not None:
            frame = frame.mask(frame.apply(_labels).isin(_listed(options.missing)))
    else:
        if kind == "xlsx":
            sheet = read_workbook(content, wanted, choose, options.sheet)
        else:
            sheet = read_delimited(as_utf8(content, options.encoding, notes), wanted, choose, notes)
        identifiers = {options.subject, options.cluster, options.by, formula.group}
        identifiers -= {*formula.left_names, *formula.names}
        missing = MISSING if options.missing is None else _listed(options.missing)
        frame = _checked(
            sheet,
            Reading(identifiers, formula.categorical, options.decimal, missing),
            options.all_rows,
        )
    for note in notes:
        warnings.warn(note, stacklevel=1)
    for choice in options.reference:
        _put_first(frame, choice)
    if options.order is not None:
        _put_in_order(frame, formula.left_names[0], _listed([options.order]))
    return frame


def _checked(sheet: Sheet, reading: Reading, all_rows: bool) -> pd.DataFrame:
    """The frame. A total says more than the note below it, and a broken row more than its cells."""
    try:
        frame = to_frame(sheet, reading)
    except DataError as error:
        raise (DataError(sheet.flaw) if sheet.flaw else error) from None
    if not all_rows:
        refuse_totals(frame, sheet.last_rows)
    if sheet.flaw:
        raise DataError(sheet.flaw)
    return frame


def _listed(texts: list[str]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",")]


def _typed_frame(
    content: bytes, kind: str, wanted: list[str], choose: Callable[[list[str]], list[str]]
) -> pd.DataFrame:
    """A format that records its columns' types."""
    from pyarrow import parquet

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
        if kind == "Parquet":
            frame = file.read(columns).to_pandas(ignore_metadata=True)
        else:
            frame = pd.read_stata(io.BytesIO(content), columns=columns)
            frame = frame.mask(frame.astype(object) == "")  # Stata's missing text
    except DataError:
        raise
    except Exception as error:  # the readers pass on whatever their parsers raise
        raise DataError(f"the file is not a readable {kind} file: {error}") from None
    return frame[columns].set_axis(used, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))


def _labels(column: pd.Series) -> pd.Series:
    return column.astype(object).map(
        lambda v: f"{v:.15g}" if isinstance(v, float) else str(v), na_action="ignore"
    )


def _put_first(frame: pd.DataFrame, choice: str) -> None:
    name, _, level = choice.partition("=")
    if name not in frame:
        raise DataError(f"--reference needs COLUMN=LEVEL with one of {list(frame)}, not {choice!r}")
    labels = _labels(frame[name])
    levels = sorted(labels.dropna().unique())
    if level not in levels:
        raise DataError(f"{name} has no level {level!r}; its levels are {levels[:20]}")
    frame[name] = pd.Categorical(labels, sorted(levels, key=lambda other: other != level))


def _put_in_order(frame: pd.DataFrame, name: str, order: list[str]) -> None:
    labels = _labels(frame[name])
    if len(set(order)) < len(order) or not labels.dropna().isin(order).all():
        levels = sorted(labels.dropna().unique())
        raise DataError(f"--order must list each label of {name} once: {levels[:20]}")
    frame[name] = pd.Categorical(labels, order)
