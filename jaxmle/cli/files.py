"""Open a table file: its size, its kind and its encoding."""

import contextlib
import gzip
import io
import re
import sys
import zlib
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np

from jaxmle.spec.data import DataError

MOST_BYTES = 250_000_000
MOST_UNPACKED_BYTES = 1_000_000_000
STANDARD_INPUT = "-"
ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "latin_1", "utf_16_le", "utf_16_be"]
"""By preference. A table has too few words for the library's own ranking, which is by language."""

_TABLE = r"([^\x00\n\r,]*+[\n\r,][^\x00]*+)?\x00*\x1a*"
_KINDS = {
    rb"PK\x03\x04": "xlsx",
    rb"PAR1.*PAR1\Z": "Parquet",
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": "SAS",
    rb"\xd0\xcf\x11\xe0": "xls or an encrypted workbook",
    rb"%PDF": "PDF",
    rb"ARROW1\x00\x00|FEA1.*FEA1\Z": "Feather",
    rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]": "R data",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not by gzip",
}


def read_bytes(path: Path) -> bytes:
    """A file's content, unzipped if it is gzip. No more than the limit is ever held."""
    too_large = DataError(f"{path} is larger than {MOST_BYTES // 10**6} MB; use jaxmle.regress")
    is_piped = str(path) == STANDARD_INPUT
    if not is_piped and path.stat().st_size > MOST_BYTES:
        raise too_large
    with contextlib.nullcontext(sys.stdin.buffer) if is_piped else path.open("rb") as file:
        content = _up_to_limit(file)
    if content.startswith(b"\x1f\x8b") and len(content) <= MOST_BYTES:
        try:
            content = _up_to_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"{path} is not a complete gzip file: {error}") from None
    if len(content) > MOST_BYTES:
        raise too_large
    return content


def _up_to_limit(file: Any) -> bytes:
    content = io.BytesIO()
    while content.tell() <= MOST_BYTES and (piece := file.read(2**20)):
        content.write(piece)
    return content.getvalue()


def kind_of(content: bytes) -> str:
    """The format that a file's first bytes announce: "text", or one of those that are read."""
    ends = content[:64] + content[-4:]
    kind = next((kind for mark, kind in _KINDS.items() if re.match(mark, ends, re.DOTALL)), "text")
    if kind not in ("text", "xlsx", "Parquet", "Stata"):
        raise DataError(f"this file is {kind}, which is not read; save it as CSV, xlsx or Parquet")
    return kind


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Text in any of the `ENCODINGS`, or in the one that is given, as UTF-8."""
    allowed = [encoding] if encoding else ENCODINGS
    readings = charset_normalizer.from_bytes(content, cp_isolation=allowed, threshold=np.inf)
    tables = [text for text in readings if re.fullmatch(_TABLE, str(text))]
    if not tables and encoding:
        raise DataError(f"the file is not valid {encoding}, or there is no encoding of that name")
    if not tables:
        raise DataError("the file holds binary data; save it as CSV or xlsx, or give --encoding")
    found = min(tables, key=lambda text: 0 if encoding else ENCODINGS.index(text.encoding))
    if not (encoding or found.encoding.startswith("utf")):
        notes.append(
            "the file is not UTF-8 and was read as Windows-1252; if labels look wrong, "
            "give --encoding"
        )
    return found.output().rstrip(b"\x00\x1a")
