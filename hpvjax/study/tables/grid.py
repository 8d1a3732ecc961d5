"""Decode a file or a DataFrame into numbered rows of tidy text."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

from hpvjax.errors import InputError
from hpvjax.study.tables.limits import MAX_BYTES, MAX_CELLS, MAX_NOTES, MAX_ROWS, MAX_UNPACKED_BYTES

DELIMITERS = ",;\t|"
_EXPECTED = "Expected a table saved as CSV, TSV or xlsx."
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Not NFKC, which would turn a footnote's superscript into one more digit.
_PLAIN = str.maketrans(
    dict.fromkeys("‐‑‒–—−", "-")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)


class Stored(str):
    """A cell that was stored as a number, so that its point is surely a decimal point."""


@dataclass(frozen=True)
class Row:
    origin: str
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """One way to see a source: a sheet, or a text file split at one delimiter."""

    rows: Iterator[Row]
    delimiter: str = ""
    sheet: str = ""


def frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    """Rows count from 1, whatever the index. A named index counts as columns."""
    if len(frame) > MAX_ROWS + MAX_NOTES or frame.size > MAX_CELLS:
        raise too_long(name)
    if any(level is not None and level not in frame for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [frame.iloc[:, column].to_numpy() for column in range(frame.shape[1])]
    lines = [frame.columns, *zip(*columns, strict=True)]
    return Grid(_rows(name, enumerate(lines)))


def file_grids(path: Path) -> list[Grid]:
    """Every candidate. The content decides the format, since extensions often mislead."""
    content = _read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _sheets(content, path.name)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path.name}: is an old .xls workbook, or one with a password. "
            "Save it as xlsx or CSV, without a password."
        )
    text = _decode(content, path.name)
    return [Grid(_rows(path.name, _records(text, mark, path.name)), mark) for mark in DELIMITERS]


def too_long(name: str) -> InputError:
    return InputError(
        f"{name}: is too large; expected at most {MAX_ROWS:,} rows and {MAX_CELLS:,} cells. "
        "Give one row for each group of people, not for each person."
    )


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder. {_EXPECTED}")
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}).") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path.name}: is larger than the limit of {MAX_BYTES / 1e6:g} MB.")
    return content


def _decode(content: bytes, name: str) -> str:
    encoding = next((_MARKS[mark] for mark in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) / 4:
        # UTF-16 without a mark: every other byte of Latin text is zero.
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Only ASCII, dashes and spaces carry meaning, and Windows code pages agree on those.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{name}: is not a text file. {_EXPECTED}")
    return re.sub(r"\r*\n|\r", "\n", re.sub(r"\r{3,}", "\r\r", text)).lstrip("\ufeff")


def _records(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if record:
                yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, row {line}: cannot be split into cells ({error}). Is a quote left open?"
        ) from None


def _sheets(content: bytes, name: str) -> list[Grid]:
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{name}: unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB."
                )
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise _damaged(name, error) from None
    grids = []
    for sheet in sheets:
        label = name if len(sheets) == 1 else f"{name}, sheet {sheet.title!r}"
        grids.append(Grid(_rows(label, _sheet_lines(sheet, name)), sheet=sheet.title))
    return grids


def _sheet_lines(sheet: Any, name: str) -> Iterator[tuple[int, list[object]]]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    try:
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            yield number, [_shown(cell) for cell in cells]
    except Exception as error:
        raise _damaged(name, error) from None


def _shown(cell: Any) -> object:
    """A spreadsheet stores a typed `13.4%` as 0.134, with a format that shows the sign."""
    if type(cell.value) not in (int, float):
        return cell.value
    # Spreadsheets keep 15 digits; any beyond those are a formula's rounding error.
    number = Decimal(f"{cell.value:.15g}")
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return Stored(f"{number.scaleb(2):f}%")
    return Stored(number)


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(f"{name}: is damaged, or is not an xlsx workbook ({error}). {_EXPECTED}")


def _rows(name: str, lines: Iterable[tuple[int, Any]]) -> Iterator[Row]:
    """The rows that are not empty, lazily, so that a huge table is refused early."""
    rows = size = 0
    for number, line in lines:
        size += len(line) or 1
        if size > MAX_CELLS or rows > MAX_ROWS + MAX_NOTES:
            raise too_long(name)
        cells = [_text(cell) for cell in line]
        if any(cells):
            rows += 1
            yield Row(f"{name}, row {number}" if number else f"{name}, header", cells)


def _text(cell: object) -> str:
    if isinstance(cell, Stored):
        return cell
    if isinstance(cell, str):
        text = re.sub(r"[^\S\n\t]+", " ", cell.translate(_PLAIN)).strip()
        # People write '15-19 or ="15-19" to keep a spreadsheet from seeing a date.
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text.strip("'")
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return ""
    return Stored(cell) if pd.api.types.is_number(cell) else str(cell)
