"""Read delimited text as people, spreadsheets and R save it."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterator

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxmle.cli.files import MOST_BYTES
from jaxmle.cli.sheets import (
    HEADER_WITHIN,
    LAST_ROWS,
    Header,
    Row,
    Sheet,
    find_header,
    gather,
    require_found,
    tidy_frame,
)
from jaxmle.formula.columns import require_columns
from jaxmle.spec.data import DataError

DELIMITERS = ",;\t|"
_END = "\x1a"


def read_delimited(
    content: bytes, wanted: list[str], choose: Callable[[list[str]], list[str]], notes: list[str]
) -> Sheet:
    """The table under the first row that names the `wanted` columns, which settles the delimiter.

    `choose` picks the columns to keep from the header's names.
    """
    headers = {mark: find_header(_rows(content, mark), wanted) for mark in DELIMITERS}
    delimiter = max(headers, key=lambda mark: headers[mark].merit)
    # Any title is words with spaces between, so a space must do better than the others.
    if (
        (spaced := find_header(_rows(content, " "), wanted)).merit[0]
        > headers[delimiter].merit[0]
        <= 1
    ):
        delimiter, headers[" "] = " ", spaced
    header = headers[delimiter]
    require_found(header, wanted, notes)

    def body() -> Iterator[Row]:
        return itertools.dropwhile(lambda row: row[0] <= header.number, _rows(content, delimiter))

    if _has_row_names(content, header, list(itertools.islice(body(), HEADER_WITHIN)), delimiter):
        header = header._replace(names=["", *header.names])
    require_columns(used := choose(header.names), header.names)
    first = next(body(), None)
    sheet = first and _read_if_regular(content, first[0], header, used, delimiter)
    return dataclasses.replace(sheet or gather(body(), header, used, False), delimiter=delimiter)


def _read_if_regular(
    content: bytes, first: int, header: Header, used: list[str], delimiter: str
) -> Sheet | None:
    """What `gather` would give, if each line from the `first` is one full row of data.

    Arrow reads ten times faster, but cannot say where in the file a row came from.
    """
    has_lone_returns = b"\r" in content and content.count(b"\r") > content.count(b"\r\n")
    if delimiter == " " or has_lone_returns or (b'"' in content and b' "' in content):
        return None
    start, end = 0, len(content)
    for _ in range(first - 1):
        start = content.index(b"\n", start) + 1
    if max(content.find(word, start) for word in (b"otal", b"OTAL")) >= 0:
        return None  # perhaps a subtotal, whose label may be in a column that is not used
    while end > start and content[end - 1] in b"\r\n":
        end -= 1
    lines, places = content.count(b"\n", start, end) + 1, [str(header.names.index(n)) for n in used]
    tail = end
    for _ in range(min(LAST_ROWS, lines)):
        tail = content.rfind(b"\n", 0, tail)
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:end]),
            arrow_csv.ReadOptions(column_names=[str(i) for i in range(len(header.names))]),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                include_columns=places, column_types=dict.fromkeys(places, pa.large_string())
            ),
        )
        last = [cells for _, cells in _rows(content[tail + 1 : end], delimiter)]
    except (pa.ArrowException, DataError):
        return None
    if len(table) != lines:
        return None
    index = pd.RangeIndex(first, first + lines)
    frame = tidy_frame(dict(zip(used, table.columns, strict=True)), index)
    if (frame == "").all(axis=1).any() or (frame[used[0]].str.lower() == used[0].lower()).any():
        return None  # perhaps a blank row, or the header again
    return Sheet(frame, dict(zip(index[-len(last) :], last, strict=True)))


def _rows(content: bytes, delimiter: str) -> Iterator[Row]:
    csv.field_size_limit(MOST_BYTES)
    # A quote that is left open would silently swallow the rows after it, and this last one.
    lines = itertools.chain(io.TextIOWrapper(io.BytesIO(content), "utf-8"), [_END])
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for cells in reader:
        if reader.line_num > number and _holds_rows(cells, delimiter):
            raise DataError(f"a quote in row {number} is not closed")
        if cells == [_END]:
            return
        yield number, cells
        number = reader.line_num + 1


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a record of several lines is rows that stray quotes have joined.

    Then each line by itself has the cells of a row, with numbers in the same places.
    """

    def shape(line: str) -> list[bool]:
        return [bool(re.fullmatch(r"[-+\d.,eE ]*\d[ .]*", cell)) for cell in line.split(delimiter)]

    if cells[-1].endswith(_END):
        return True
    whole = delimiter.join(cell if "\n" in cell else cell.replace(delimiter, "") for cell in cells)
    first, *others = (shape(line) for line in whole.split("\n") if line.strip())
    alike = sum(other == first for other in others)
    return len(first) > 1 and alike > 0 and 2 * alike >= len(others)


def _has_row_names(content: bytes, header: Header, rows: list[Row], delimiter: str) -> bool:
    """R's `write.table` gives the rows names, quoted or numbered, and their column none."""
    names = [cells[0] for _, cells in rows if len(cells) == len(header.names) + 1 and cells[-1]]
    if not names or len(set(names)) < sum(any(cells) for _, cells in rows):
        return False
    lines = content[: 2**20].splitlines()[header.number - 1 : header.number + 1]
    # Sorted rows keep their numbers. Between commas, those could be the whole parts of decimals.
    is_numbered = names == [str(i + 1) for i in range(len(names))] or (
        delimiter != "," and all(map(str.isdigit, names))
    )
    return is_numbered or all(line.startswith(b'"') for line in lines)
