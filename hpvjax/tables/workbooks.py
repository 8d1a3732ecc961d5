"""Read the sheets of an xlsx workbook, with each cell as its owner sees it."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from hpvjax.errors import InputError, suggest
from hpvjax.tables.numerals import NumericCell

MAX_UNPACKED_BYTES = 25_000_000
UNSAVED = "#UNSAVED FORMULA"
# What formatting whole columns leaves. openpyxl would build millions of cells for it.
_EMPTY_CELL = re.compile(rb'<(?:c r|mergeCell ref|hyperlink ref)="[^<>]*/>')
_EMPTY_ROW = re.compile(rb'<row r="[^<>]*(?:/>|></row>)')
# In a number format, quoted and escaped characters are text, and those after _ or * are padding.
_LITERAL_TEXT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


class Sheet(NamedTuple):
    title: str
    lines: Iterator[tuple[int, list[object]]]
    hidden_rows: frozenset[int]


def read_sheets(archive: zipfile.ZipFile, name: str, wanted: str | None) -> list[Sheet]:
    """Return the sheet that is wanted, or else all that are visible."""
    import openpyxl  # slow to import, and most tables are text

    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as trimmed:
        for path in archive.namelist():
            trimmed.writestr(path, _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", archive.read(path))))
    content = file.getvalue()
    if len(content) > MAX_UNPACKED_BYTES:
        raise InputError(f"{name}: unpacks to more than {MAX_UNPACKED_BYTES / 1e6:g} MB.")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        results = openpyxl.load_workbook(file, data_only=True)
        has_formulas = re.search(rb"<(?:\w+:)?f[ >/]", content)
        formulas = openpyxl.load_workbook(file) if has_formulas else results
    if wanted:
        chosen = [x for x in results.worksheets if x.title.casefold() == wanted.casefold()]
        if not chosen:
            advice = suggest(wanted, results.sheetnames)
            raise InputError(f"{name}: has no sheet '{wanted}'. {advice}")
    else:
        chosen = [sheet for sheet in results.worksheets if sheet.sheet_state == "visible"]
    # Some programs save 0 for every formula, and ask that it be worked out on opening.
    unsaved = (None, 0) if b'fullCalcOnLoad="1"' in content else (None,)
    return [
        Sheet(
            sheet.title,
            _lines(sheet, formulas[sheet.title], unsaved),
            frozenset(number for number, row in sheet.row_dimensions.items() if row.hidden),
        )
        for sheet in chosen
    ]


def _lines(results: Any, formulas: Any, unsaved: tuple) -> Iterator[tuple[int, list[object]]]:
    """Yield each row's number and values. `unsaved` are the results that no formula really has."""

    def value(cell: Any) -> object:
        may_be_unsaved = cell.data_type == "n" and cell.value in unsaved
        if may_be_unsaved and formulas.cell(cell.row, cell.column).data_type == "f":
            return UNSAVED
        return _displayed_value(cell)

    for number, cells in enumerate(results.iter_rows(), start=1):
        yield number, [value(cell) for cell in cells]


def _displayed_value(cell: Any) -> object:
    """Return a cell's value. A typed `13.4%` is stored as 0.134, so its sign is put back."""
    if type(cell.value) not in (int, float):
        return cell.value
    # Spreadsheets keep 15 digits; any beyond those are a formula's rounding error.
    number = Decimal(f"{cell.value:.15g}")
    if "%" in _LITERAL_TEXT.sub("", cell.number_format):
        return NumericCell(f"{number.scaleb(2):f}%")
    return NumericCell(number)
