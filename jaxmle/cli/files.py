"""Find the table in a CSV, TSV or xlsx file, as people save them."""

import codecs
import contextlib
import csv
import functools
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxmle.models.data import DataError

MOST_BYTES = 250_000_000
MOST_UNPACKED_BYTES = 1_000_000_000
HEADER_WITHIN = 100
DELIMITERS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

Row = tuple[int, list[Any]]
"""A row's number in its file, and its cells."""


class Cells(NamedTuple):
    """A table as it was written: text, or a spreadsheet's own values."""

    header: list[str]
    rows: list[Row]
    delimiter: str | None
    notes: list[str]


def read_cells(
    path: Path, wanted: list[str], encoding: str | None = None, sheet: str | None = None
) -> Cells:
    """The table under the first row that names the `wanted` columns.

    Looking for those names settles the delimiter, the sheet, and where any title ends.
    """
    with path.open("rb") as file:
        content = b"" if (size := path.stat().st_size) > MOST_BYTES else file.read(MOST_BYTES + 1)
    if max(size, len(content)) > MOST_BYTES:
        raise DataError(f"{path} is larger than {MOST_BYTES // 10**6} MB; use jaxmle.regress")
    notes: list[str] = []
    is_workbook = content.startswith(b"PK\x03\x04")
    readers = (
        _sheets(content, sheet) if is_workbook else _splits(_decoded(content, encoding, notes))
    )
    headers = {key: _best_header(read(), wanted) for key, read in readers.items()}
    key = max(headers, key=lambda key: headers[key][0])
    (found, _), number, header = headers[key]
    if not header:
        raise DataError(f"{path} is empty")
    header = _as_wanted(header, wanted)
    rivals = [other for other in headers if headers[other][0][0] == found]
    if is_workbook and found and len(rivals) > 1:
        raise DataError(f"the sheets {rivals} all have these columns; choose one with --sheet")
    if not found:
        raise DataError(
            f"no row of {path} names any of {wanted}; its widest first row is {header[:30]}"
            + "".join(f"; {note}" for note in notes)
        )
    rows = [row for row in readers[key]() if row[0] > number and any(cell != "" for cell in row[1])]
    return Cells(
        header, list(_fitted(rows, header, is_workbook)), None if is_workbook else key, notes
    )


def _decoded(content: bytes, encoding: str | None, notes: list[str]) -> str:
    if content.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"\x1f\x8b", b"PAR1")):
        raise DataError("this is not a text file or an xlsx workbook; save it as one")
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) // 4:
        encoding = (
            "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"there is no encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise DataError(f"the file is not valid {encoding}: {error}") from None
        # Another code page changes how labels look, but keeps them apart, so the fit is the same.
        text = content.decode("cp1252", "backslashreplace")
        notes.append(
            "the file is not UTF-8 and was read as Windows-1252; if labels look wrong, "
            "give --encoding"
        )
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise DataError("the file holds binary data; save it as CSV or xlsx, or give --encoding")
    return text.replace("\ufeff", "")


def _splits(text: str) -> dict[str, Callable[[], Iterator[Row]]]:
    def rows(delimiter: str) -> Iterator[Row]:
        # A quote that is left open would silently swallow the rows after it, and this last one.
        lines = io.StringIO(text + "\n\x1a", newline=None)
        reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
        with contextlib.suppress(csv.Error):
            for cells in reader:
                if cells == ["\x1a"]:
                    return
                if reader.line_num > number and any(
                    _holds_rows(c, delimiter, len(cells)) for c in cells
                ):
                    break
                yield number, [_tidy(cell) for cell in cells]
                number = reader.line_num + 1
        raise DataError(f"a quote in row {number} is not closed")

    return {delimiter: functools.partial(rows, delimiter) for delimiter in DELIMITERS}


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    return "\x1a" in cell or 0 < max(width - 1, 1) * cell.count("\n") <= cell.count(delimiter)


@contextlib.contextmanager
def _reading_workbook() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise DataError(f"the file is not a readable xlsx workbook: {error}") from None


def _sheets(content: bytes, chosen: str | None) -> dict[str, Callable[[], Iterator[Row]]]:
    import openpyxl

    with _reading_workbook(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
    if unpacked > MOST_UNPACKED_BYTES:
        raise DataError(f"the workbook unpacks to more than {MOST_UNPACKED_BYTES // 10**9} GB")
    with _reading_workbook(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    names = [sheet.title for sheet in book.worksheets]
    if chosen is not None and chosen not in names:
        raise DataError(f"there is no sheet {chosen!r}; the sheets are {names}")

    def rows(name: str) -> Iterator[Row]:
        book[name].reset_dimensions()  # some programs record them wrongly
        with _reading_workbook():
            for number, cells in enumerate(book[name].iter_rows(values_only=True), 1):
                yield (
                    number,
                    [
                        c if type(c) in (int, float) else _tidy("" if c is None else str(c))
                        for c in cells
                    ],
                )

    return {name: functools.partial(rows, name) for name in ([chosen] if chosen else names)}


def _tidy(cell: str) -> str:
    if cell.isascii():
        return " ".join(cell.split())
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f]", "", cell)).split())


def _best_header(rows: Iterable[Row], wanted: list[str]) -> tuple[tuple[int, int], int, list[str]]:
    """The first row with the most wanted names and then the most cells; and those two counts."""
    folded = {_tidy(name).casefold() for name in wanted}
    best: tuple[tuple[int, int], int, list[str]] = (0, 0), 0, []
    with contextlib.suppress(DataError):  # a wrong delimiter misplaces the quotes
        for number, cells in itertools.islice(rows, HEADER_WITHIN):
            names = [str(cell) for cell in cells]
            found = len(folded & {name.casefold() for name in names})
            if (merit := (found, sum(map(bool, names)))) > best[0]:
                best = merit, number, names
                if found == len(folded) > 1:
                    break
    return best


def _as_wanted(header: list[str], wanted: list[str]) -> list[str]:
    """The header, spelt as in the formula where only letter case or spacing differs."""
    spelling = {_tidy(name).casefold(): name for name in wanted if name not in header}
    return [name if name in wanted else spelling.get(name.casefold(), name) for name in header]


def _fitted(rows: list[Row], header: list[str], is_workbook: bool) -> Iterator[Row]:
    """The rows at the header's width. One that does not fit it may be misaligned, so is refused."""
    width = max(i for i, name in enumerate(header, 1) if name)
    folded = [name.casefold() for name in header[:width]]
    for number, cells in rows:
        if not is_workbook and (len(cells) < width or any(cells[width:])):
            raise DataError(
                f"row {number} has {len(cells)} cells, but the header has {width}: {cells[:8]}. "
                "Remove any notes, and quote a cell that holds the delimiter"
            )
        words = [str(cell).casefold().rstrip(":") for cell in cells[:width]]
        if number == rows[-1][0] and {"total", "totals", "sum", "grand total"} & set(words):
            raise DataError(f"row {number} looks like a total, not an observation; remove it")
        if words != folded:  # files joined end to end repeat their header
            yield number, cells + [""] * (len(header) - len(cells))
