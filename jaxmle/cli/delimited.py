"""Read delimited text as people, spreadsheets and R save it."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterator

from jaxmle.cli.files import MOST_BYTES
from jaxmle.cli.sheets import HEADER_WITHIN, Header, Row, Sheet, find_header, gather, require_found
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
    spaced = find_header(_rows(content, " "), wanted)
    if spaced.merit[0] > headers[delimiter].merit[0] <= 1:
        delimiter, headers[" "] = " ", spaced
    header = headers[delimiter]
    require_found(header, wanted, notes)

    def body() -> Iterator[Row]:
        return itertools.dropwhile(lambda row: row[0] <= header.number, _rows(content, delimiter))

    if _has_row_names(content, header, list(itertools.islice(body(), HEADER_WITHIN)), delimiter):
        header = header._replace(names=["", *header.names])
    require_columns(used := choose(header.names), header.names)
    return dataclasses.replace(gather(body(), header, used, False), delimiter=delimiter)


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
