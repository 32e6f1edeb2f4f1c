"""Read a file's cells as numbers or as labels, and refuse to guess."""

import calendar
import contextlib
import functools
import re
import unicodedata
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmle.cli.sheets import NO_VALUE, TYPED, Sheet, is_made_of
from jaxmle.formula.columns import as_answers
from jaxmle.spec.data import DataError

MISSING = (".", "na", "n/a", "#n/a", "nan", "null", "<na>")
_SIGN = "[-+\u2212]?"
_NUMBER = {
    mark: rf"{_SIGN}((\d+|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
    rf"([eE]{_SIGN}\d+)?"
    for mark, groups in [(".", ", '\u2019"), (",", ". '\u2019")]
}
_MONTH = f"({'|'.join([*calendar.month_name[1:], *calendar.month_abbr[1:], 'sept'])})"
_DRESSED = "|".join(
    [
        r"[-+(]?[$€£¥] ?[-\d., ]+\)?|[-+\d., ]+[%$€£¥]",
        r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?",
        rf"([a-z]+,? )?\d{{1,4}}(st|nd|rd|th)?[-/. ]*{_MONTH}([-/., ]*\d{{1,4}}([ T:].*)?)?",
        rf"([a-z]+,? )?{_MONTH}[-/. ]+(\d\d?(st|nd|rd|th)?[-/, ]+)?\d{{2,4}}([ T:].*)?",
        r"(-?\d+ days?,? )?-?\d+:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?",
    ]
)
_ERRORS = rf"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|##+)|{NO_VALUE}"


class Reading(NamedTuple):
    """What the user says about the cells.

    Attributes:
        identifiers: Columns that stay as text.
        marked: Columns inside C(...), where any text stays text.
        missing: What stands for a missing value, besides an empty cell.
    """

    identifiers: Container[str | None]
    marked: Container[str]
    decimal: str | None
    missing: Sequence[str]


class _Column:
    """A column's cells that are not missing: a workbook's `numbers`, and the rest as `texts`."""

    def __init__(self, sheet: Sheet, name: str, missing: Sequence[str]) -> None:
        cells, self.name, self.letter = sheet.columns[name], name, sheet.places.get(name)
        plain = cells.str.removeprefix(TYPED) if self.letter else cells
        lowered = plain if is_made_of(plain, "0123456789.-") else plain.str.lower()
        present = ~lowered.isin(["", *(mark.lower() for mark in missing)]).to_numpy(bool)
        self.cells = self.texts = plain if present.all() else plain[present]
        self.numbers = pd.Series(dtype=float)
        if self.letter:
            is_typed = cells[present].str.startswith(TYPED).to_numpy(bool)
            self.texts = self.cells[~is_typed]
            self.numbers = _as_floats(self.cells[is_typed])
        self.parsed = _if_plain_numbers(self.texts)
        self.marks = {mark for mark in ".," if self._all_are_numbers(mark)}

    def matching(self, pattern: str) -> np.ndarray:
        """Which texts match. Labels are tried once each."""
        if self.texts[:1000].nunique() > 100:
            return self.texts.str.fullmatch(pattern).to_numpy(bool)
        codes, distinct = self._distinct
        return np.asarray(distinct.str.fullmatch(pattern), bool)[codes]

    @functools.cached_property
    def _distinct(self) -> tuple[np.ndarray, pd.Index]:
        return self.texts.factorize()

    def are_numbers(self, mark: str) -> np.ndarray:
        return self.matching(_NUMBER[mark])

    def _all_are_numbers(self, mark: str) -> bool:
        if self.parsed is not None and (mark == "." or is_made_of(self.texts, "0123456789-")):
            return True
        return bool(
            self.texts[:100].str.fullmatch(_NUMBER[mark]).all() and self.are_numbers(mark).all()
        )

    def place(self, among: np.ndarray | pd.Series) -> str:
        """The first of the marked texts, and where it is."""
        row = self.texts.index[np.argmax(among)]
        place = f"{self.texts[row][:60]!r} in row {row}"
        return f"{place} (cell {self.letter}{row})" if self.letter else place

    def values(self, mark: str) -> pd.Series:
        texts, values = self.texts, self.parsed
        if values is None or mark != ".":
            texts = texts.str.replace("\u2212", "-").str.replace(rf"[^-\deE{mark}]", "", regex=True)
            texts = texts.str.replace(",", ".")
            values = _as_floats(texts)
        return pd.concat([self.numbers, values]) if len(self.numbers) else values


def _if_plain_numbers(texts: pd.Series) -> pd.Series | None:
    """The values, if all are written as programs write them."""
    with contextlib.suppress(ValueError):
        if is_made_of(texts, "0123456789.eE+-"):
            return _as_floats(texts)
    return None


def _as_floats(texts: pd.Series) -> pd.Series:
    return pd.Series(texts.astype("float64[pyarrow]").to_numpy(float), texts.index)


def to_frame(sheet: Sheet, reading: Reading) -> pd.DataFrame:
    """The sheet's columns, indexed by their rows in the file."""
    if not len(sheet.columns):
        raise DataError(sheet.flaw or "the file has a header but no rows")
    columns = [_Column(sheet, str(name), reading.missing) for name in sheet.columns]
    # A column such as 1,234 and 5,678 can borrow its decimal mark from the others.
    read = [column for column in columns if column.name not in reading.identifiers]
    settled = {mark for column in read if len(column.marks) == 1 for mark in column.marks}
    usual, frame = settled if len(settled) == 1 else set(), {}
    for column in columns:
        _refuse_errors(column)
        is_text = (
            column.name in reading.marked and not column.marks and as_answers(column.cells) is None
        )
        if column.name in reading.identifiers:
            _refuse_other_spellings(column, "spell them alike, or rename one if they differ")
        if is_text or column.name in reading.identifiers:
            frame[column.name] = column.cells
        elif column.marks:
            values = column.values(_mark(column, usual, reading.decimal, sheet.delimiter))
            # As labels, 1.1 and 1.10 differ, and so do two long integers that round to one float.
            merges = column.name in reading.marked and values.nunique() < column.cells.nunique()
            frame[column.name] = column.cells if merges else values
        else:
            frame[column.name] = _labels(column)
    return pd.DataFrame(frame, sheet.columns.index)


def _refuse_errors(column: _Column) -> None:
    if not column.marks and (wrong := column.matching(_ERRORS)).any():
        place = column.place(wrong)
        if NO_VALUE in place:
            raise DataError(
                f"{column.name} has a formula with no stored value in {place.split(' in ')[1]}: "
                "open the workbook in a spreadsheet program and save it"
            )
        raise DataError(f"{column.name} has the error {place}: correct or empty that cell")


def _mark(column: _Column, usual: set[str], given: str | None, delimiter: str | None) -> str:
    """The decimal mark of a column of numbers."""
    if given and given not in column.marks:
        wrong = column.place(~column.are_numbers(given))
        raise DataError(f"{column.name} has {wrong}, which does not fit --decimal")
    marks = {given} if given else column.marks & usual or column.marks
    doubts_points = len(marks) == 2 and (delimiter == ";" or _suggests_thousands(column))
    unclear = len(marks) == 2 and column.texts.str.contains("[.,]" if doubts_points else ",")
    if np.any(unclear):
        raise DataError(
            f"{column.name} has {column.place(unclear)}, where the mark may be decimal or may "
            "group thousands; say which is decimal with --decimal . or --decimal ,"
        )
    return "." if "." in marks else ","


def _suggests_thousands(column: _Column) -> bool:
    """Whether the cells with no point, such as 500 and 750, make 1.000 look like a thousand."""
    has_point = column.texts.str.contains(".", regex=False).to_numpy(bool)
    if column.parsed is None or has_point.all() or not has_point.any():
        return False
    pointed, plain = column.parsed[has_point].abs().max(), column.parsed[~has_point].abs().max()
    # A program that writes 500 with no decimals would not pad 1.5 to 1.500.
    is_padded = column.texts[has_point].str.endswith("0").any()
    return bool(plain > pointed if is_padded else plain >= max(100, 10 * pointed))


def _labels(column: _Column) -> pd.Series:
    """Text, once it is clear that it is not numbers with a flaw."""
    name, distinct = column.name, column.cells.drop_duplicates()
    if as_answers(distinct) is not None:
        return column.cells.str.lower()
    point, comma = map(column.are_numbers, ".,")
    if not (words := ~(point | comma)).any():
        raise DataError(
            f"{name} mixes decimal marks: {column.place(~comma)} and {column.place(~point)}"
        )
    if words.sum() <= len(column.cells) / 2:
        raise DataError(
            f"{name} holds numbers, but has {column.place(words)}: "
            f"correct or empty that cell, or write C({name}) if they are labels"
        )
    if all(re.fullmatch(_DRESSED, word, re.IGNORECASE) for word in column.texts[words].unique()):
        raise DataError(
            f"{name} has {column.place(words)}, a date, a time or a number with a sign: save "
            f"plain numbers, or write C({name})"
        )
    _refuse_other_spellings(column, f"spell them alike, or write C({name}) if they differ")
    return column.cells


def _refuse_other_spellings(column: _Column, advice: str) -> None:
    """Refuse labels that differ only in case, in the width of their letters or by a full stop."""
    spellings: dict[str, str] = {}
    for text in column.texts.unique():
        plain = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
        if (other := spellings.setdefault(plain, text)) != text:
            places = (column.place(column.texts == own) for own in (other, text))
            raise DataError(f"{column.name} has {' and '.join(places)}: {advice}")
