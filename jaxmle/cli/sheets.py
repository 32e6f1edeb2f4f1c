"""Find a table among the rows of a text file or a workbook, and keep the columns that are used."""

import collections
import contextlib
import itertools
import operator
import re
import string
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmle.formula.columns import require_columns
from jaxmle.spec.data import DataError

HEADER_WITHIN = 100
ROWS_AT_ONCE = 20_000
LAST_ROWS = 6

NO_VALUE = "#FORMULA!"
"""Stands for a workbook's formula whose value was never stored."""

TYPED = "~number~"
"""Begins a workbook's cell that holds a number, whose decimal mark is then not in doubt."""

Row = tuple[int, list[str]]
"""A row's number in its file, and its cells."""


class Header(NamedTuple):
    """How many wanted names and how many cells a row has, its number, and its names."""

    merit: tuple[int, int]
    number: int
    names: list[str]


@dataclass
class Sheet:
    """A table's cells, as text.

    Attributes:
        columns: The columns that are used, indexed by their rows in the file.
        last_rows: The whole of the last few rows, by number.
        places: For a workbook, each column's letter.
        flaw: What is wrong with the first row that does not fit the header.
        labelled_rows: The rows in which some cell has the word "total".
    """

    columns: pd.DataFrame
    last_rows: dict[int, list[str]]
    delimiter: str | None = None
    places: dict[str, str] = field(default_factory=dict)
    flaw: str | None = None
    labelled_rows: list[int] = field(default_factory=list)


def tidy(cell: str) -> str:
    """A cell with plain, single spaces inside it and none around it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f\ufeff]", "", cell))
    return " ".join(cell.split())


def find_header(rows: Iterable[Row], wanted: list[str]) -> Header:
    """The first row with the most wanted names and then the most cells."""
    folded, best = {tidy(name).casefold() for name in wanted}, Header((0, 0), 0, [])
    with contextlib.suppress(DataError):  # a wrong delimiter misplaces the quotes
        for number, cells in itertools.islice(rows, HEADER_WITHIN):
            names = [tidy(cell) for cell in cells]
            found = len(folded & {name.casefold() for name in names})
            if (merit := (found, sum(map(bool, names)))) > best.merit:
                width = max(i for i, name in enumerate(names, 1) if name)
                best = Header(merit, number, as_wanted(names[:width], wanted))
                if found == len(folded) > 1:
                    break
    return best


def as_wanted(names: list[str], wanted: list[str]) -> list[str]:
    """The names, spelt as in the formula where only letter case or spacing differs."""
    spelling = {tidy(name).casefold(): name for name in wanted if name not in names}
    return [name if name in wanted else spelling.get(name.casefold(), name) for name in names]


def require_found(header: Header, wanted: list[str], notes: Iterable[str] = ()) -> None:
    """Raise unless the header names something that is wanted."""
    if not header.names:
        raise DataError("the file is empty")
    if not header.merit[0]:
        cause = f"no row names any of {wanted}; the widest first row is {header.names[:30]}"
        raise DataError("; ".join([cause, *notes]))


def gather(rows: Iterable[Row], header: Header, used: list[str], is_ragged: bool) -> Sheet:
    """The rows under the header. Unless `is_ragged`, one of another width may be misaligned."""
    require_columns(used, header.names)
    places, width = [header.names.index(name) for name in used], len(header.names)
    folded, first = [name.casefold() for name in header.names], places[0]
    suspect, pick = ("", folded[first]), operator.itemgetter(*places, first)
    parts: list[tuple[np.ndarray, list[pa.Array]]] = []
    numbers: list[int] = []
    # Row after row. Each has one spare cell, so that `pick` gives a tuple even of one column.
    picked: list[str] = []
    flaw, labelled = None, []
    last: collections.deque[Row] = collections.deque(maxlen=LAST_ROWS)

    def store() -> None:
        columns = [
            pa.array(picked[i :: len(used) + 1], pa.large_string()) for i in range(len(used))
        ]
        parts.append((np.array(numbers, np.int64), columns))
        numbers.clear()
        picked.clear()

    for row in rows:
        number, cells = row
        if len(cells) != width or cells[first].strip().casefold() in suspect:
            words = [tidy(cell).casefold() for cell in cells]
            if not any(words) or words[:width] == folded:  # files joined end to end repeat it
                continue
            if not is_ragged and (len(cells) < width or any(words[width:])):
                flaw = flaw or (
                    f"row {number} has {len(cells)} cells, but the header has {width}: "
                    f"{cells[:8]}. Remove any notes or row names, and quote a cell that holds the "
                    "delimiter"
                )
                continue
            cells = cells + [""] * (width - len(cells))
        numbers.append(number)
        picked.extend(pick(cells))
        last.append(row)
        if "total" in "".join(cells).lower():
            labelled.append(number)
        if len(numbers) == ROWS_AT_ONCE:
            store()
    store()
    index = pd.Index(np.concatenate([part[0] for part in parts]))
    columns = {name: pa.chunked_array([p[1][i] for p in parts]) for i, name in enumerate(used)}
    return Sheet(tidy_frame(columns, index), dict(last), flaw=flaw, labelled_rows=labelled)


def tidy_frame(columns: dict[str, pa.ChunkedArray], index: pd.Index) -> pd.DataFrame:
    """Columns of text as a frame, with each cell `tidy`."""
    texts = {name: pd.Series(pd.arrays.ArrowStringArray(c), index) for name, c in columns.items()}
    return pd.DataFrame({name: _tidied(column) for name, column in texts.items()})


def is_made_of(column: pd.Series, characters: str) -> bool:
    """Whether the text surely has no other characters. This is far quicker than a pattern."""
    stores = (chunk.buffers()[-1] for chunk in pa.table({"": column})[0].chunks)
    return not any(bytes(store or b"").translate(None, characters.encode()) for store in stores)


def _tidied(column: pd.Series) -> pd.Series:
    if is_made_of(column, string.digits + string.ascii_letters + string.punctuation):
        return column
    column = column.str.strip()
    odd = column.str.contains("[^ -~]|  ").to_numpy(bool)
    if odd.any():
        column[odd] = column[odd].map({cell: tidy(cell) for cell in column[odd].unique()}).array
    return column
