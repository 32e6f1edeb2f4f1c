"""From a table file and the command's options to a frame."""

import argparse
import re
import warnings

import pandas as pd

from jaxmle.cli.delimited import read_delimited
from jaxmle.cli.files import as_utf8, kind_of
from jaxmle.cli.sheets import Sheet
from jaxmle.cli.totals import refuse_totals
from jaxmle.cli.typed import as_labels, read_typed
from jaxmle.cli.values import MISSING, Reading, to_frame
from jaxmle.cli.workbooks import read_workbook
from jaxmle.formula.parsing import Formula, names_in, parse
from jaxmle.spec.data import DataError

TAKE_LABELS = ("binomial", "multinomial", "ordinal", "donner", "palmgren")
"""The models whose response may be labels."""


def read_frame(
    content: bytes, options: argparse.Namespace, further: dict[str, str], named: list[str]
) -> pd.DataFrame:
    """The columns that the formulas and the options use, indexed by their rows in the file."""
    formula = parse(options.formula, (), further)
    wanted = [*formula.left_names, *formula.names, *formula.grouping_columns, *named]
    kind, notes = kind_of(content), list[str]()

    def choose(names: list[str]) -> list[str]:
        nonlocal formula
        formula = parse(options.formula, [n for n in names if n and n not in named], further)
        return list(dict.fromkeys([*formula.columns(names), *named]))

    if kind in ("Parquet", "Stata"):
        marks = [] if options.missing is None else _listed(options.missing)
        frame = read_typed(content, kind, wanted, choose, marks, lambda: _numbers(formula, options))
    else:
        if kind == "xlsx":
            sheet = read_workbook(content, wanted, choose, options.sheet)
        else:
            sheet = read_delimited(as_utf8(content, options.encoding, notes), wanted, choose, notes)
        identifiers = {options.subject, options.cluster, options.by, *formula.grouping_columns}
        identifiers -= {*formula.left_names, *formula.names}
        missing = MISSING if options.missing is None else _listed(options.missing)
        reading = Reading(identifiers, formula.categorical, options.decimal, missing)
        frame = _checked(sheet, reading, options.all_rows)
    for note in notes:
        warnings.warn(note, stacklevel=1)
    for choice in options.reference:
        _put_first(frame, choice, formula.left_names[0] if options.model == "ordinal" else None)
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
        refuse_totals(frame, sheet.last_rows, sheet.labelled_rows)
    if sheet.flaw:
        raise DataError(sheet.flaw)
    return frame


def _listed(texts: list[str]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",")]


def _numbers(formula: Formula, options: argparse.Namespace) -> set[str]:
    """The columns whose role needs numbers, whatever labels a file gives them."""
    roles = "trials", "weights", "offset", "event", "lower", "upper"
    names = {getattr(options, role) for role in roles}
    if options.model not in TAKE_LABELS or len(formula.responses) > 1 or options.trials:
        names |= set(formula.left_names)
    for factor in formula.factors:
        if factor.eval_method.value == "python" and not re.search(r"\bC\(|['\"]", factor.expr):
            names |= set(names_in(factor))
    return names


def _put_first(frame: pd.DataFrame, choice: str, ordinal: str | None) -> None:
    """Move one level to the front, and leave the others in their order."""
    name, _, level = choice.partition("=")
    if name not in frame:
        raise DataError(f"--reference needs COLUMN=LEVEL with one of {list(frame)}, not {choice!r}")
    column = frame[name]
    levels = list(as_labels(column.dropna().drop_duplicates().sort_values()))
    if level not in levels:
        raise DataError(f"{name} has no level {level!r}; its levels are {levels[:20]}")
    has_order = pd.api.types.is_numeric_dtype(column) or getattr(column.dtype, "ordered", False)
    if name == ordinal and has_order and len(levels) > 2 and level != levels[0]:
        raise DataError(
            f"--reference would change the order of the classes of {name}; give --order"
        )
    levels.sort(key=lambda other: other != level)
    frame[name] = pd.Categorical(as_labels(column), levels, has_order or len(levels) == 2)


def _put_in_order(frame: pd.DataFrame, name: str, order: list[str]) -> None:
    labels = as_labels(frame[name])
    if len(set(order)) < len(order) or not labels.dropna().isin(order).all():
        levels = sorted(labels.dropna().unique())
        raise DataError(f"--order must list each label of {name} once: {levels[:20]}")
    frame[name] = pd.Categorical(labels, order, ordered=True)
