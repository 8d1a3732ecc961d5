"""The sheets of an xlsx workbook, with each cell as its owner sees it."""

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
MAX_PADDED_BYTES = 250_000_000  # with the empty rows that follow a table
UNSAVED = "#UNSAVED FORMULA"
_EMPTY_CELL = re.compile(rb'<c r="[^<>]*/>')
_EMPTY_ROW = re.compile(rb'<row r="[^<>]*(?:/>|></row>)')
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row(?=[^<>]* hidden="(?:1|true)")[^<>]* r="(\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^<>]*)>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[\w:]+>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)
# In a number format, quoted and escaped characters are text, and those after _ or * are padding.
_NO_CODE = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


class Sheet(NamedTuple):
    title: str
    lines: Iterator[tuple[int, list[object]]]
    hidden: frozenset[int]  # rows


def read_sheets(content: bytes, name: str, wanted: str | None) -> list[Sheet]:
    """The one that is wanted, or else all that are visible."""
    import openpyxl  # slow to import, and most tables are text

    try:
        parts = _unpack(content, name)
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for path, part in parts.items():
                archive.writestr(path, part)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        chosen = [
            s
            for s in sheets
            if (s.title.casefold() == wanted.casefold() if wanted else s.sheet_state == "visible")
        ]
        if wanted and not chosen:
            raise InputError(
                f"{name}: has no sheet '{wanted}'. {suggest(wanted, [s.title for s in sheets])}"
            )
        # Some programs save 0 for every formula, and ask that it be worked out on opening.
        zero_is_unsaved = b'fullCalcOnLoad="1"' in parts.get("xl/workbook.xml", b"")
        return [
            _sheet(sheet, parts[sheet._worksheet_path], zero_is_unsaved, name) for sheet in chosen
        ]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise _damaged(name, error) from None


def _unpack(content: bytes, name: str) -> dict[str, bytes]:
    """Without the empty cells that formatting whole columns leaves behind."""
    too_large = InputError(
        f"{name}: unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB."
    )
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_PADDED_BYTES:
            raise too_large
        parts = {
            path: _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", archive.read(path)))
            for path in archive.namelist()
        }
    if sum(map(len, parts.values())) > MAX_UNPACKED_BYTES:
        raise too_large
    return parts


def _sheet(sheet: Any, xml: bytes, zero_is_unsaved: bool, name: str) -> Sheet:
    unsaved = {
        place[1].decode()
        for attributes, result in _FORMULA.findall(xml)
        if (not result and b't="str"' not in attributes) or (result == b"0" and zero_is_unsaved)
        if (place := re.search(rb'\br="(\w+)"', attributes))
    }

    def lines() -> Iterator[tuple[int, list[object]]]:
        sheet.reset_dimensions()  # some programs declare a wrong size
        try:
            for number, cells in enumerate(sheet.iter_rows(), start=1):
                yield (
                    number,
                    [
                        UNSAVED
                        if unsaved and getattr(c, "coordinate", "") in unsaved
                        else _shown(c)
                        for c in cells
                    ],
                )
        except Exception as error:
            raise _damaged(name, error) from None

    return Sheet(sheet.title, lines(), frozenset(map(int, _HIDDEN_ROW.findall(xml))))


def _shown(cell: Any) -> object:
    """A spreadsheet stores a typed `13.4%` as 0.134, with a format that shows the sign."""
    if type(cell.value) not in (int, float):
        return cell.value
    # Spreadsheets keep 15 digits; any beyond those are a formula's rounding error.
    number = Decimal(f"{cell.value:.15g}")
    if "%" in _NO_CODE.sub("", cell.number_format):
        return NumericCell(f"{number.scaleb(2):f}%")
    return NumericCell(number)


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name}: is damaged, or is not an xlsx workbook ({error}). Expected a table saved as "
        "CSV, TSV or xlsx."
    )
