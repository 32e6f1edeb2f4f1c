"""Read a sheet of an xlsx workbook."""

import collections
import contextlib
import dataclasses
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any
from xml.etree import ElementTree

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import get_column_letter, range_boundaries

from jaxmle.cli.files import MOST_UNPACKED_BYTES
from jaxmle.cli.sheets import (
    NO_VALUE,
    TYPED,
    Header,
    Row,
    Sheet,
    find_header,
    gather,
    require_found,
)
from jaxmle.spec.data import DataError

Merges = dict[int, list[tuple[int, int]]]
Cells = dict[int, list[int]]


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            yield
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise DataError(f"the file is not a readable xlsx workbook: {error}") from None


def read_workbook(
    content: bytes, wanted: list[str], choose: Callable[[list[str]], list[str]], chosen: str | None
) -> Sheet:
    """The table under the first row that names the `wanted` columns, which settles the sheet."""
    with _reading(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
        has_workbook = "xl/workbook.xml" in archive.namelist()
        with archive.open("xl/workbook.xml") if has_workbook else io.BytesIO() as part:
            settings = part.read(2**22)
    if unpacked > MOST_UNPACKED_BYTES:
        raise DataError(f"the workbook unpacks to more than {MOST_UNPACKED_BYTES // 10**9} GB")
    if b"purl.oclc.org/ooxml" in settings:
        raise DataError("the workbook is Strict Open XML, which is not read; save it as plain xlsx")
    with _reading():
        reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
        reader.read()
        book, parts = reader.wb, {s.name: part.target for s, part in reader.parser.find_sheets()}
    names = [sheet.title for sheet in book.worksheets]
    if chosen is not None and chosen not in names:
        raise DataError(f"there is no sheet {chosen!r}; the sheets are {names}")
    headers = {
        name: find_header(_rows(book[name]), wanted) for name in ([chosen] if chosen else names)
    }
    best = max(headers.values(), key=lambda header: header.merit)
    require_found(best, wanted)
    rivals = [name for name, header in headers.items() if header.merit[0] == best.merit[0]]
    shown = [name for name in rivals if chosen or book[name].sheet_state == "visible"]
    if not shown:
        raise DataError(f"only the hidden sheet {rivals[0]!r} has these columns; --sheet reads it")
    if len(shown) > 1:
        raise DataError(f"the sheets {shown} all have these columns; choose one with --sheet")
    sheet, header = book[shown[0]], headers[shown[0]]
    used = choose(header.names)
    is_uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    with _reading(), reader.archive.open(parts[shown[0]]) as source:
        merges, valueless = _marks(source, is_uncalculated)
    table = gather(_filled(sheet, header, merges, valueless), header, used, True)
    return dataclasses.replace(
        table, places={n: get_column_letter(header.names.index(n) + 1) for n in used}
    )


def _rows(sheet: Any, width: int | None = None, mark: str = "") -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record them wrongly
    with _reading():
        for number, cells in enumerate(sheet.iter_rows(max_col=width, values_only=True), 1):
            marked = (f"{mark}{c}" if type(c) in (int, float) else c for c in cells)
            yield number, ["" if cell is None else str(cell) for cell in marked]


def _filled(sheet: object, header: Header, merges: Merges, valueless: Cells) -> Iterator[Row]:
    """The rows under the header, with a merged cell's value in each row that it spans."""
    spanning: dict[int, tuple[int, str]] = {}
    for number, cells in _rows(sheet, len(header.names), TYPED):
        if number <= header.number:
            continue
        for column in valueless.get(number, ()):
            if column < len(cells):
                cells[column] = NO_VALUE
        is_blank = not any(cells)
        for column, last in merges.get(number, ()):
            spanning[column] = last, "".join(cells[column : column + 1])
        for column, (last, value) in spanning.items():
            if number <= last and column < len(cells) and not is_blank:
                cells[column] = value
        yield number, cells


def _marks(source: IO[bytes], is_uncalculated: bool) -> tuple[Merges, Cells]:
    """By row: the column and last row of each merge from there, and any valueless formulas.

    openpyxl shows neither while it streams a sheet's values. A workbook that `is_uncalculated` may
    store 0 for every formula, as XlsxWriter's do.
    """
    merges, valueless = collections.defaultdict(list), collections.defaultdict(list)
    zeros, has_values = collections.defaultdict(list), set()
    for _, element in ElementTree.iterparse(source):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            column, first, _, last = range_boundaries(element.get("ref"))
            merges[first].append((column - 1, last))
        elif tag == "c" and len(element) and element[0].tag.endswith("}f"):
            is_stored = len(element) > 1 and (element[1].text or element.get("t") == "str")
            column, row, _, _ = range_boundaries(element.get("r"))
            if not is_stored:
                valueless[row].append(column - 1)
            elif is_uncalculated and element[1].text == "0":
                zeros[column].append(row)
            else:
                has_values.add(column)
        elif tag == "row":
            element.clear()
    for column in zeros.keys() - has_values:
        for row in zeros[column]:
            valueless[row].append(column - 1)
    return merges, valueless
