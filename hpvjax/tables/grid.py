"""Decode a file or a DataFrame into numbered rows of tidy text."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hpvjax.errors import InputError
from hpvjax.tables.numerals import NumericCell
from hpvjax.tables.text_files import decode
from hpvjax.tables.workbooks import MAX_UNPACKED_BYTES, read_sheets

# Each limit is far above real use, and is checked early.
MAX_BYTES = 5_000_000
_MAX_ARCHIVE_BYTES = 250_000_000  # unpacked, with the empty rows that follow a table
MAX_CELLS = 2_000_000
MAX_ROWS = 5_000

DELIMITERS = ",;\t|"
_EXPECTED = "Expected a table saved as CSV, TSV or xlsx."
_SAVE_LESS = "Save only the rows and columns that you need, since `where` reads them all."
# Not NFKC, which would turn a footnote's superscript into one more digit.
_PLAIN = str.maketrans(
    dict.fromkeys("‐‑‒–—−", "-")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)


@dataclass(frozen=True)
class Row:
    origin: str
    number: int
    cells: list[str]

    def cell(self, index: int) -> str:
        """Return one cell, which is empty beyond the end of a short row."""
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Grid:
    """One way to see a source: a sheet, or a text file split at one delimiter."""

    rows: Iterator[Row]
    delimiter: str = ""
    sheet: str = ""
    hidden_rows: frozenset[int] = frozenset()


def frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    """Return a DataFrame's grid. Rows count from 1, and a named index counts as columns."""
    if any(level is not None and level not in frame for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    filled = np.flatnonzero(frame.notna().any(axis=1))
    if len(filled) * frame.shape[1] > MAX_CELLS:
        raise _too_many_cells_error(name)
    columns = [frame.iloc[filled, column].to_numpy() for column in range(frame.shape[1])]
    header = [(0, frame.columns.get_level_values(n)) for n in range(frame.columns.nlevels)]
    numbers = (filled + 1).tolist()
    body = zip(numbers, zip(*columns, strict=True), strict=True)
    return Grid(_rows(name, [*header, *body]))


def file_grids(path: Path, sheet: str | None) -> list[Grid]:
    """Return a grid for each sheet of a workbook, or for each delimiter of a text file.

    The content decides the format, since extensions often mislead.
    """
    content = _read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        try:
            return _archive_grids(zipfile.ZipFile(io.BytesIO(content)), path.name, sheet)
        except InputError:
            raise
        except Exception as error:  # a damaged workbook can raise nearly anything
            raise InputError(f"{path.name}: is damaged ({error}). {_EXPECTED}") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path.name}: is an old .xls workbook, or one with a password. "
            "Save it as xlsx or CSV, without a password."
        )
    if sheet is not None:
        raise InputError(f"{path.name}: is no workbook, so it has no sheet '{sheet}'.")
    return _text_grids(content, path.name)


def _archive_grids(archive: zipfile.ZipFile, name: str, wanted: str | None) -> list[Grid]:
    """Return the grids of a workbook, or of the one table in a zip file."""
    if sum(part.file_size for part in archive.infolist()) > _MAX_ARCHIVE_BYTES:
        raise InputError(f"{name}: unpacks to more than {_MAX_ARCHIVE_BYTES / 1e6:g} MB.")
    if "[Content_Types].xml" not in archive.namelist():
        # The World Bank's downloads have two tables of metadata beside the data.
        is_table = re.compile(r"(?i)(?!__MACOSX|(?:.*/)?Metadata_).*\.[ct]sv").fullmatch
        tables = list(filter(is_table, archive.namelist()))
        if len(tables) != 1:
            found = ", ".join(tables) or "no CSV file"
            raise InputError(f"{name}: holds {found:.200}; expected one table. {_EXPECTED}")
        return _text_grids(archive.read(tables[0]), name)
    sheets = read_sheets(archive, name, wanted)
    grids = []
    for sheet in sheets:
        label = f"{name}, sheet {sheet.title!r}" if len(sheets) > 1 else name
        rows = _rows(label, sheet.lines)
        grids.append(Grid(rows, sheet=sheet.title, hidden_rows=sheet.hidden_rows))
    return grids


def _text_grids(content: bytes, name: str) -> list[Grid]:
    if len(content.rstrip(f'{DELIMITERS}\r\n "\0'.encode())) > MAX_BYTES:
        raise _too_many_bytes_error(name)
    text = decode(content, name)
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{name}: is not a text file in UTF-8. {_EXPECTED}")
    # Spreadsheets may save a great many empty rows after the table.
    end_of_data = len(text.rstrip(f'{DELIMITERS}\n "'))
    end_of_line = text.find("\n", end_of_data)
    if end_of_line >= 0:
        text = text[:end_of_line]
    delimiters = [x for x in DELIMITERS if x in text] or [","]
    return [Grid(_rows(name, _split_lines(text, x, name)), x) for x in delimiters]


def too_large_error(name: str) -> InputError:
    return InputError(
        f"{name}: is too large; expected at most {MAX_ROWS:,} rows. Of a long export, keep the "
        "rows that you need with `where` (for hpvjax data, --where HEADING=VALUE). Give one row "
        "for each group of people, not for each person."
    )


def _too_many_cells_error(name: str) -> InputError:
    return InputError(f"{name}: is too large; expected at most {MAX_CELLS:,} cells. {_SAVE_LESS}")


def _too_many_bytes_error(name: str) -> InputError:
    return InputError(f"{name}: is larger than the limit of {MAX_BYTES / 1e6:g} MB. {_SAVE_LESS}")


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_UNPACKED_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except (OSError, ValueError) as error:
        cause = "is a folder" if os.path.isdir(path) else f"cannot be read ({error})"
        raise InputError(f"{path}: {cause}. {_EXPECTED}") from None
    if len(content) > MAX_UNPACKED_BYTES:
        raise _too_many_bytes_error(path.name)
    return content


def _split_lines(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if any(record):
                yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, row {line}: cannot be split into cells ({error}). Is a quote left open?"
        ) from None


def _rows(name: str, lines: Iterable[tuple[int, Iterable[object]]]) -> Iterator[Row]:
    """Yield the rows that are not empty, lazily, so that a huge table is refused early."""
    size = 0
    for number, line in lines:
        cells = [_text(cell) for cell in line]
        size += len(cells)
        if size > MAX_CELLS:
            raise _too_many_cells_error(name)
        if any(cells):
            yield Row(f"{name}, row {number}" if number else f"{name}, header", number, cells)


def _text(cell: object) -> str:
    if isinstance(cell, NumericCell):
        return cell
    if isinstance(cell, str):
        text = re.sub(r"[^\S\n\t]+", " ", cell.translate(_PLAIN)).strip()
        # People write '15-19 or ="15-19" to keep a spreadsheet from seeing a date.
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text.strip("'")
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return ""
    return NumericCell(cell) if pd.api.types.is_number(cell) else str(cell)
