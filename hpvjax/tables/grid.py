"""Decode a file or a DataFrame into numbered rows of tidy text."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, suggest
from hpvjax.tables.numerals import NumericCell
from hpvjax.tables.text_files import decode

# Each limit is far above real use, and is checked early.
_MAX_BYTES = 5_000_000
_MAX_UNPACKED_BYTES = 25_000_000
_MAX_ARCHIVE_BYTES = 250_000_000  # unpacked, with the empty rows that follow a table
_MAX_CELLS = 2_000_000
MAX_NOTES = 200  # rows above a header

DELIMITERS = ",;\t|"
UNSAVED = "#UNSAVED FORMULA"
_EXPECTED = "Expected a table saved as CSV, TSV or xlsx."
_SAVE_LESS = "Save only the rows and columns that you need, since `where` reads them all."
_TOO_MANY_BYTES = f"is larger than the limit of {_MAX_BYTES / 1e6:g} MB. {_SAVE_LESS}"
_TOO_MANY_CELLS = f"is too large; expected at most {_MAX_CELLS:,} cells. {_SAVE_LESS}"
# What formatting whole columns leaves. openpyxl would build millions of cells for it.
_EMPTY_CELL = re.compile(rb'<(?:c r|mergeCell ref|hyperlink ref)="[^<>]*/>')
_EMPTY_ROW = re.compile(rb'<row r="[^<>]*(?:/>|></row>)')
# In a number format, quoted and escaped characters are text, and those after _ or * are padding.
_LITERAL_TEXT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
# Not NFKC, which would turn a footnote's superscript into one more digit.
_PLAIN = str.maketrans(
    dict.fromkeys("‐‑‒–—−", "-")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
)


class Row(NamedTuple):
    origin: str
    number: int
    cells: list[str]

    def cell(self, index: int) -> str:
        """Return one cell, which is empty beyond the end of a short row."""
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Grid(NamedTuple):
    """One way to see a source: a sheet, or a text file split at one delimiter."""

    rows: Iterator[Row]
    delimiter: str = ""
    sheet: str = ""
    hidden_rows: frozenset[int] = frozenset()


class PlainHeader(NamedTuple):
    """One row, taken for a header in which each heading only names a column."""

    grid: Grid  # whose remaining rows are the body
    above: list[Row]
    row: Row
    places: dict[str | None, list[int]]  # of each column's headings; empty if it has none

    def place(self, column: str) -> int:
        """Return where a column is. Refuse two such columns."""
        if len(self.places[column]) > 1:
            raise InputError(f"{self.row.origin}: two columns hold '{column}'; expected one.")
        return self.places[column][0]


def plain_headers(
    source: Path | pd.DataFrame, column_of: Callable[[str], str | None]
) -> Iterator[PlainHeader]:
    """Yield each of the top rows of each of the source's grids."""
    for grid in grids_of(source, name_of(source)):
        above: list[Row] = []
        for row in islice(grid.rows, MAX_NOTES):
            places = defaultdict(list)
            for place, heading in enumerate(row.cells):
                places[column_of(heading)].append(place)
            yield PlainHeader(grid, above, row, places)
            above.append(row)


def name_of(source: Path | pd.DataFrame) -> str:
    return "DataFrame" if isinstance(source, pd.DataFrame) else source.name


def grids_of(source: Path | pd.DataFrame, name: str, sheet: str | None = None) -> list[Grid]:
    """Return a grid for each sheet of a workbook, or for each delimiter of a text file.

    The content decides the format, since extensions often mislead.
    """
    if isinstance(source, pd.DataFrame):
        return [_frame_grid(source, name)]
    try:
        with source.open("rb") as file:
            content = file.read(_MAX_UNPACKED_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{source}: no such file.") from None
    except (OSError, ValueError) as error:
        cause = "is a folder" if os.path.isdir(source) else f"cannot be read ({error})"
        raise InputError(f"{source}: {cause}. {_EXPECTED}") from None
    if len(content) > _MAX_UNPACKED_BYTES:
        raise InputError(f"{name}: {_TOO_MANY_BYTES}")
    if content.startswith(b"PK\x03\x04"):
        try:
            return _archive_grids(zipfile.ZipFile(io.BytesIO(content)), name, sheet)
        except InputError:
            raise
        except Exception as error:  # a damaged workbook can raise nearly anything
            raise InputError(f"{name}: is damaged ({error}). {_EXPECTED}") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name}: is an old .xls workbook, or one with a password. "
            "Save it as xlsx or CSV, without a password."
        )
    if sheet is not None:
        raise InputError(f"{name}: is no workbook, so it has no sheet '{sheet}'.")
    return _text_grids(content, name)


def _frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    """Return a DataFrame's grid. Rows count from 1, and a named index counts as columns."""
    if any(level is not None and level not in frame for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    filled = np.flatnonzero(frame.notna().any(axis=1))
    if len(filled) * frame.shape[1] > _MAX_CELLS:
        raise InputError(f"{name}: {_TOO_MANY_CELLS}")
    columns = [frame.iloc[filled, column].to_numpy() for column in range(frame.shape[1])]
    header = [(0, frame.columns.get_level_values(n)) for n in range(frame.columns.nlevels)]
    body = zip((filled + 1).tolist(), zip(*columns, strict=True), strict=True)
    return Grid(_rows(name, [*header, *body]))


def _archive_grids(archive: zipfile.ZipFile, name: str, sheet: str | None) -> list[Grid]:
    """Return the grids of a workbook, or of the one table in a zip file."""
    if sum(part.file_size for part in archive.infolist()) > _MAX_ARCHIVE_BYTES:
        raise InputError(f"{name}: unpacks to more than {_MAX_ARCHIVE_BYTES / 1e6:g} MB.")
    if "[Content_Types].xml" in archive.namelist():
        return list(_sheet_grids(archive, name, sheet))
    # The World Bank's downloads have two tables of metadata beside the data.
    is_table = re.compile(r"(?i)(?!__MACOSX|(?:.*/)?Metadata_).*\.[ct]sv").fullmatch
    tables = list(filter(is_table, archive.namelist()))
    if len(tables) != 1:
        found = ", ".join(tables) or "no CSV file"
        raise InputError(f"{name}: holds {found:.200}; expected one table. {_EXPECTED}")
    return _text_grids(archive.read(tables[0]), name)


def _sheet_grids(archive: zipfile.ZipFile, name: str, wanted: str | None) -> Iterator[Grid]:
    """Yield the sheet that is wanted, or else all that are visible."""
    import openpyxl  # slow to import, and most tables are text

    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as trimmed:
        for path in archive.namelist():
            trimmed.writestr(path, _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", archive.read(path))))
    content = file.getvalue()
    if len(content) > _MAX_UNPACKED_BYTES:
        raise InputError(f"{name}: unpacks to more than {_MAX_UNPACKED_BYTES / 1e6:g} MB.")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        results = openpyxl.load_workbook(file, data_only=True)
        has_formulas = re.search(rb"<(?:\w+:)?f[ >/]", content)
        formulas = openpyxl.load_workbook(file) if has_formulas else results
    chosen = [sheet for sheet in results.worksheets if sheet.sheet_state == "visible"]
    if wanted:
        chosen = [x for x in results.worksheets if x.title.casefold() == wanted.casefold()]
    if wanted and not chosen:
        raise InputError(f"{name}: has no sheet '{wanted}'. {suggest(wanted, results.sheetnames)}")
    # Some programs save 0 for every formula, and ask that it be worked out on opening.
    unsaved = (None, 0) if b'fullCalcOnLoad="1"' in content else (None,)

    def shown(cell: Any, as_typed: Any) -> object:
        """Return a cell's value. A typed `13.4%` is stored as 0.134, so its sign is put back."""
        may_be_unsaved = cell.data_type == "n" and cell.value in unsaved
        if may_be_unsaved and as_typed.cell(cell.row, cell.column).data_type == "f":
            return UNSAVED
        if type(cell.value) not in (int, float):
            return cell.value
        # Spreadsheets keep 15 digits; any beyond those are a formula's rounding error.
        number = Decimal(f"{cell.value:.15g}")
        is_percentage = "%" in _LITERAL_TEXT.sub("", cell.number_format)
        return NumericCell(f"{number.scaleb(2):f}%" if is_percentage else number)

    def lines(sheet: Any) -> Iterator[tuple[int, list[object]]]:
        as_typed = formulas[sheet.title]
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            yield number, [shown(cell, as_typed) for cell in cells]

    for sheet in chosen:
        label = f"{name}, sheet {sheet.title!r}" if len(chosen) > 1 else name
        hidden = frozenset(number for number, row in sheet.row_dimensions.items() if row.hidden)
        yield Grid(_rows(label, lines(sheet)), sheet=sheet.title, hidden_rows=hidden)


def _text_grids(content: bytes, name: str) -> list[Grid]:
    if len(content.rstrip(f'{DELIMITERS}\r\n "\0'.encode())) > _MAX_BYTES:
        raise InputError(f"{name}: {_TOO_MANY_BYTES}")
    text = decode(content, name)
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{name}: is not a text file in UTF-8. {_EXPECTED}")
    # Spreadsheets may save a great many empty rows after the table.
    end_of_data = len(text.rstrip(f'{DELIMITERS}\n "'))
    text = text[:end_of_data] + text[end_of_data:].partition("\n")[0]
    delimiters = [x for x in DELIMITERS if x in text] or [","]
    return [Grid(_rows(name, _split_lines(text, x, name)), x) for x in delimiters]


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
        if size > _MAX_CELLS:
            raise InputError(f"{name}: {_TOO_MANY_CELLS}")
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
