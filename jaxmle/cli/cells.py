"""Read a file's cells as numbers or as labels, and refuse to guess."""

import re
from typing import Any

import pandas as pd

from jaxmle.cli.files import Cells
from jaxmle.frames.columns import as_answers, require_columns
from jaxmle.models.data import DataError

MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)(\{mark}\d*)?([eE][-+]?\d+)?"
    )
    for mark, groups in [(".", ", '\u2019"), (",", ". '\u2019")]
}
_DRESSED = re.compile(
    r"[-+(]?[$€£¥] ?[-\d., ]+\)?|[-+\d., ]+[%$€£¥]|\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?"
)


def to_frame(
    cells: Cells, used: list[str], identifiers: set[str], marked: set[str], decimal: str | None
) -> pd.DataFrame:
    """The `used` columns, indexed by their rows in the file.

    `identifiers` stay as text, and so does any text in a column that is `marked` with C(...).
    """
    require_columns(used, cells.header)
    if not cells.rows:
        raise DataError("the file has a header but no rows")
    numbers = [number for number, _ in cells.rows]
    columns = {}
    for name in used:
        place = cells.header.index(name)
        column = pd.Series([row[place] for _, row in cells.rows], numbers, object, name)
        columns[name] = column[~column.astype(str).str.lower().isin(MISSING)]
    marks = {name: _marks(column) for name, column in columns.items() if name not in identifiers}
    # A column such as 1,234 and 5,678 can borrow its decimal mark from the others.
    settled = {mark for fits in marks.values() if len(fits) == 1 for mark in fits}
    usual = settled if len(settled) == 1 else set()
    for name, column in columns.items():
        if name in identifiers or (
            name in marked and not marks[name] and as_answers(column) is None
        ):
            columns[name] = column.astype(str)
        elif marks[name] or not len(column):
            columns[name] = _numbers(
                column, marks[name], {decimal} if decimal else usual, bool(decimal), cells.delimiter
            )
        else:
            columns[name] = _labels(column)
    return pd.DataFrame(columns, numbers)


def _texts(column: pd.Series) -> list[str]:
    return [cell for cell in column.unique() if isinstance(cell, str)]


def _is_number(text: str, mark: str) -> bool:
    return _NUMBER[mark].fullmatch(text.replace("\u2212", "-")) is not None


def _value(cell: Any, mark: str) -> float:
    if not isinstance(cell, str):
        return float(cell)
    return float(re.sub(rf"[^-+\deE{mark}]", "", cell.replace("\u2212", "-")).replace(",", "."))


def _marks(column: pd.Series) -> set[str]:
    """The decimal marks under which every cell is a number."""
    return {mark for mark in ".," if all(_is_number(text, mark) for text in _texts(column))}


def _place(column: pd.Series, text: str) -> str:
    return f"{text!r} in row {(column == text).idxmax()}"


def _numbers(
    column: pd.Series, marks: set[str], likely: set[str], forced: bool, delimiter: str | None
) -> pd.Series:
    if forced and not marks & likely:
        wrong = next(text for text in _texts(column) if not _is_number(text, *likely))
        raise DataError(f"{column.name} has {_place(column, wrong)}, which does not fit --decimal")
    marks = marks & likely or marks
    if len(marks) == 2:
        unclear = [text for text in _texts(column) if _value(text, ".") != _value(text, ",")]
        if unclear and (delimiter == ";" or any("," in text for text in unclear)):
            raise DataError(
                f"{column.name} has {_place(column, unclear[0])}, where the mark may be decimal or "
                "may group thousands; say which is decimal with --decimal . or --decimal ,"
            )
    mark = "." if "." in marks else ","
    return column.map({cell: _value(cell, mark) for cell in column.unique()}).astype(float)


def _labels(column: pd.Series) -> pd.Series:
    """Text, once it is clear that it is not numbers with a flaw."""
    if (answers := as_answers(column)) is not None:
        return answers.astype(str)
    texts, name = _texts(column), column.name
    words = [text for text in texts if not (_is_number(text, ".") or _is_number(text, ","))]
    if not words:
        point, comma = (next(t for t in texts if not _is_number(t, mark)) for mark in ",.")
        raise DataError(
            f"{name} mixes decimal marks: {_place(column, point)} and {_place(column, comma)}"
        )
    if column.isin(words).mean() <= 0.5:
        raise DataError(
            f"{name} holds numbers, but has {_place(column, words[0])}: "
            f"correct or empty that cell, or write C({name}) if they are labels"
        )
    if all(_DRESSED.fullmatch(word) for word in words):
        raise DataError(
            f"{name} has {_place(column, words[0])}: save plain numbers, or write C({name})"
        )
    spellings: dict[str, str] = {}
    for text in texts:
        if (other := spellings.setdefault(text.casefold(), text)) != text:
            raise DataError(
                f"{name} has {_place(column, other)} and {_place(column, text)}: "
                f"spell them alike, or write C({name}) if they differ"
            )
    return column.astype(str)
