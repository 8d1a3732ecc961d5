"""Read the sheets of an xlsx workbook, with each cell as its owner sees it.

openpyxl gives the values. In its read-only mode it does not tell which rows are hidden or which
formulas have no saved result, so those are found in each sheet's XML.
"""

import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple
from xml.etree import ElementTree

from hpvjax.errors import InputError, suggest
from hpvjax.tables.numerals import NumericCell

MAX_UNPACKED_BYTES = 25_000_000
MAX_PADDED_BYTES = 250_000_000  # with the empty rows that follow a table
UNSAVED = "#UNSAVED FORMULA"
_RELATIONSHIP_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
_EMPTY_CELL = re.compile(rb'<c r="[^<>]*/>')
_EMPTY_ROW = re.compile(rb'<row r="[^<>]*(?:/>|></row>)')
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row(?=[^<>]* hidden="(?:1|true)")[^<>]* r="(\d+)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^<>]*)>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[\w:]+>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)
# In a number format, quoted and escaped characters are text, and those after _ or * are padding.
_LITERAL_TEXT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


class Sheet(NamedTuple):
    title: str
    lines: Iterator[tuple[int, list[object]]]
    hidden_rows: frozenset[int]


def read_sheets(content: bytes, name: str, wanted: str | None) -> list[Sheet]:
    """Return the sheet that is wanted, or else all that are visible."""
    import openpyxl  # slow to import, and most tables are text

    try:
        parts = _unpack(content, name)
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as archive:
            for path, part in parts.items():
                archive.writestr(path, part)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        if wanted:
            chosen = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
            if not chosen:
                advice = suggest(wanted, [sheet.title for sheet in sheets])
                raise InputError(f"{name}: has no sheet '{wanted}'. {advice}")
        else:
            chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        # Some programs save 0 for every formula, and ask that it be worked out on opening.
        zero_is_unsaved = b'fullCalcOnLoad="1"' in parts.get("xl/workbook.xml", b"")
        paths = _sheet_paths(parts)
        return [_sheet(sheet, parts[paths[sheet.title]], zero_is_unsaved, name) for sheet in chosen]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise _damaged(name, error) from None


def _workbook_path(parts: dict[str, bytes]) -> str:
    for entry in ElementTree.fromstring(parts["[Content_Types].xml"]):
        if "PartName" in entry.attrib and entry.get("ContentType", "").endswith(".main+xml"):
            return entry.attrib["PartName"].lstrip("/")
    return "xl/workbook.xml"


def _sheet_paths(parts: dict[str, bytes]) -> dict[str, str]:
    """Return the path of each sheet's XML in the archive, by the sheet's title.

    A file's name says nothing of which sheet it holds. The workbook gives each sheet the id of a
    relationship, whose target is the path (ECMA-376, Part 2: Open Packaging Conventions).
    """
    workbook = _workbook_path(parts)
    folder, file = posixpath.split(workbook)
    relationships = parts[posixpath.join(folder, "_rels", f"{file}.rels")]
    targets = {}
    for relationship in ElementTree.fromstring(relationships):
        # A target is relative to the workbook's folder, unless it begins with a slash.
        target = posixpath.join(folder, relationship.get("Target", ""))
        targets[relationship.get("Id", "")] = posixpath.normpath(target).lstrip("/")
    paths = {}
    for sheet in ElementTree.fromstring(parts[workbook]).iterfind("{*}sheets/{*}sheet"):
        relationship_id = sheet.get(_RELATIONSHIP_ID)
        if relationship_id:
            paths[sheet.attrib["name"]] = targets[relationship_id]
    return paths


def _unpack(content: bytes, name: str) -> dict[str, bytes]:
    """Return the archive's files, without the empty cells that formatting whole columns leaves."""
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


def _unsaved_formulas(xml: bytes, zero_is_unsaved: bool) -> set[str]:
    """Return the coordinates, such as "D2", of the formulas that have no saved result."""
    coordinates = set()
    for attributes, result in _FORMULA.findall(xml):
        is_text = b't="str"' in attributes  # whose result may well be empty
        is_unsaved = (not result and not is_text) or (result == b"0" and zero_is_unsaved)
        coordinate = re.search(rb'\br="(\w+)"', attributes)
        if is_unsaved and coordinate:
            coordinates.add(coordinate[1].decode())
    return coordinates


def _sheet(sheet: Any, xml: bytes, zero_is_unsaved: bool, name: str) -> Sheet:
    unsaved = _unsaved_formulas(xml, zero_is_unsaved)

    def value(cell: Any) -> object:
        if unsaved and getattr(cell, "coordinate", "") in unsaved:
            return UNSAVED
        return _displayed_value(cell)

    def lines() -> Iterator[tuple[int, list[object]]]:
        sheet.reset_dimensions()  # some programs declare a wrong size
        try:
            for number, cells in enumerate(sheet.iter_rows(), start=1):
                yield number, [value(cell) for cell in cells]
        except Exception as error:
            raise _damaged(name, error) from None

    hidden_rows = frozenset(map(int, _HIDDEN_ROW.findall(xml)))
    return Sheet(sheet.title, lines(), hidden_rows)


def _displayed_value(cell: Any) -> object:
    """Return a cell's value. A typed `13.4%` is stored as 0.134, so its sign is put back."""
    if type(cell.value) not in (int, float):
        return cell.value
    # Spreadsheets keep 15 digits; any beyond those are a formula's rounding error.
    number = Decimal(f"{cell.value:.15g}")
    if "%" in _LITERAL_TEXT.sub("", cell.number_format):
        return NumericCell(f"{number.scaleb(2):f}%")
    return NumericCell(number)


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name}: is damaged, or is not an xlsx workbook ({error}). Expected a table saved as "
        "CSV, TSV or xlsx."
    )
