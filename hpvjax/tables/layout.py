"""Turn the rows below a header into one record for each estimate, and set the other text apart."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import islice

from hpvjax.errors import InputError, located, suggest, warn
from hpvjax.tables import words
from hpvjax.tables.columns import MAIN_COLUMNS, columns_suited, find_series, refuse_missing
from hpvjax.tables.grid import DELIMITERS, MAX_NOTES, UNSAVED, Row
from hpvjax.tables.header import Header, provided_columns
from hpvjax.tables.headings import Heading, Measures, list_headings, read_heading, with_types
from hpvjax.tables.numerals import without_footnote_marks
from hpvjax.tables.table import Record, Series, Table
from hpvjax.tables.words import BOUNDS, NUMERIC, is_missing, is_same, key, parse_sex, quoted

MAX_ROWS = 5_000
TOO_MANY_ROWS = (
    f"is too large; expected at most {MAX_ROWS:,} rows. Of a long export, keep the rows that you "
    "need with `where` (for hpvjax data, --where HEADING=VALUE). Give one row for each group of "
    "people, not for each person."
)
SUBHEADING = "subheading"  # as `where` names those that are not understood
_NOTE = re.compile(r"[#*†‡§]|(?:foot)?notes?\b|sources?\b", re.IGNORECASE)


def lay_out(header: Header, table: Table) -> None:
    """Give the table its records and text, or refuse one that lacks a required column."""
    mapping = table.mapping
    for row in header.above:
        if _resembles_data(row.cells, table.measures):
            warn(f"{row.origin}: skipped, because it is above the header.")
        else:
            table.titles.append(_prose(row, table.measures))
    with located(header.rows[0].origin):
        rows = _chosen_rows(header, mapping.where)
        data_rows = [row for row in rows if len(row.filled) > 1]
        for place, heading in enumerate(header.headings):
            cells = [row.cell(place) for row in data_rows if not is_missing(row.cell(place))]
            table.headings.append(replace(heading, place=place, cells=cells))
        for text in mapping.columns.values():
            _place_of(text, table.headings)  # refuses a heading that the table lacks
        table.series = find_series(table)
    used = {heading.place for series in table.series for heading in series.values()}
    table.unused = [heading for heading in table.headings if heading.place not in used]
    _read_body(table, rows, header.grid.delimiter)
    for record in table.records:
        _fill_in(record, table)
    found = provided_columns(table.headings).union(mapping.set, *(x.cells for x in table.records))
    if missing := [column for column in words.REQUIRED if column not in found]:
        with located(header.rows[0].origin):
            refuse_missing(missing, table)
    hidden = [str(row.number) for row in data_rows if row.number in header.grid.hidden_rows]
    if hidden and not mapping.where:
        raise InputError(
            f"{table.name}: has hidden rows ({', '.join(hidden[:10])}), which may or may not be "
            "meant. Show or delete them, or choose the rows with `where`."
        )


def _place_of(text: str, headings: list[Heading]) -> int:
    for place, heading in enumerate(headings):
        if is_same(heading.text, text):
            return place
    near = suggest(text, [heading.text for heading in headings if heading.text])
    raise InputError(f"there is no heading {quoted(text)}. {near} Found {list_headings(headings)}.")


def _chosen_rows(header: Header, where: dict[str, list[str]]) -> list[Row]:
    """Return the body, without repeats of the header and without what `where` leaves out."""
    body = list(header.body) if where else header.body
    kept = defaultdict(set)  # the cells, by their place
    for heading in [heading for heading in where if heading != SUBHEADING]:
        place = _place_of(heading, header.headings)
        cells = dict.fromkeys(row.cell(place) for row in body)
        for text in where[heading]:
            if not (matching := [cell for cell in cells if is_same(cell, text)]):
                near = suggest(text, islice(filter(None, cells), MAX_NOTES))
                raise InputError(f"no row has {quoted(text)} under {quoted(heading)}. {near:.400}")
            kept[place].update(matching)
    repeats = [list(map(key, row.cells)) for row in header.rows]
    rows = []
    for row in body:
        # A lone cell is a subheading or a note, which `where` does not concern.
        is_wanted = all(row.cell(place) in kept[place] for place in kept) or len(row.filled) == 1
        if is_wanted and list(map(key, row.cells)) not in repeats:
            rows.append(row)
        if len(rows) > MAX_ROWS + MAX_NOTES:
            raise InputError(f"it {TOO_MANY_ROWS} Found {list_headings(header.headings)}.")
    return rows


def _read_body(table: Table, rows: list[Row], delimiter: str) -> None:
    """Add the rows to the table, as records, subheadings and footnotes."""
    width = len(table.headings)
    wanted = table.mapping.where.get(SUBHEADING)
    context: dict[str, str] = {}  # what the subheadings so far say of the rows below them
    for row in rows:
        later_lines = [line for cell in row.cells for line in cell.split("\n")[1:20]]
        if any(_resembles_data([line], table.measures) for line in later_lines):
            raise InputError(f"{row.origin}: one cell holds further rows. Is a quote left open?")
        if _is_text(row, table):
            table.footnotes.append(_prose(row, table.measures))
            continue
        if delimiter and any(row.cells[width:]):
            raise InputError(
                f"{row.origin}: has {len(row.cells)} cells, but the header has {width}. "
                f"Put quotes round any cell that holds {delimiter!r}."
            )
        while table.footnotes:  # which are subheadings, since more data follow
            table.subheadings.append(with_types(table.footnotes.pop(0), table.types))
            context = _context_below(table.subheadings[-1], context)
        if not wanted or any(is_same(context.get(SUBHEADING, ""), text) for text in wanted):
            table.records += [_record(row, series, context, table) for series in table.series]
        if len(table.records) > MAX_ROWS:
            raise InputError(f"{table.name}: {TOO_MANY_ROWS}")


def _fill_in(record: Record, table: Table) -> None:
    """Give a record what the titles and the mapping say, and all ages if it needs no others."""
    cells = record.cells
    for column in ("measure", "sex"):
        named = {getattr(title, column) for title in table.titles} - {""}
        if len(named) == 1:
            cells.setdefault(column, *named)
    heading = record.headings.get("value")
    texts = [heading] if heading and heading.standard else table.titles
    if "age_min" not in cells and any(text.is_standardised for text in texts):
        cells.setdefault("age", "all")
    cells |= table.mapping.set
    if not (cells.get("age") or cells.get("age_min") or is_missing(cells.get("born", ""))):
        cells["age"] = "all"


def _prose(row: Row, measures: Measures) -> Heading:
    return read_heading(" ".join(dict.fromkeys(row.filled)), measures, is_prose=True)


def _context_below(subheading: Heading, context: dict[str, str]) -> dict[str, str]:
    """Return the measure, type, sex, year, unit and group that hold below a subheading."""
    if _NOTE.match(subheading.text):
        return context
    context = dict(context)
    if subheading.measure:
        context.pop("unit", None)
    if subheading.units:
        context["unit"] = subheading.units[0]
    if sex := parse_sex(subheading.text):
        return context | {"sex": sex}
    names_a_group = subheading.unread or subheading.hpv_type or subheading.standard
    if subheading.type:  # `where` may choose by it
        context[SUBHEADING] = subheading.text
    elif names_a_group and "type" in context:
        context["type"] = subheading.text  # it may end the type above, so it is refused as one
    if names_a_group or not (subheading.qualifiers or subheading.units):
        # In a sentence, a year may be that of a publication.
        return context | replace(subheading, year="").qualifiers | {SUBHEADING: subheading.text}
    return context | subheading.qualifiers


def _record(row: Row, series: Series, context: dict[str, str], table: Table) -> Record:
    """Return one series of a row. A sex in the column of ages goes into the `context` too."""
    cells = {}
    for name, heading in series.items():
        cells[name] = without_footnote_marks(row.cell(heading.place), is_number=name in NUMERIC)
        if cells[name] == UNSAVED:
            raise InputError(
                f"{row.origin}: {quoted(heading.text)} holds a formula without a saved result. "
                "Open the workbook in a spreadsheet program, and save it again."
            )
    if cells.get("unit", "")[:1].isdigit() and "unit" not in key(series["unit"].text):
        cells["unit"] = f"per {cells['unit']}"  # as under the heading "per"
    main = next((series[name] for name in MAIN_COLUMNS if name in series), Heading(""))
    implied = context | main.qualifiers
    sex = parse_sex(cells.get("age", ""))
    if "sex" not in cells and sex in ("male", "female"):  # a subheading with its own subtotal
        context["sex"] = implied["sex"] = sex
        cells["age"] = "all"
    estimates = [series[name] for name in ("value", *BOUNDS) if name in series]
    units = [unit for heading in estimates for unit in heading.units]
    if "unit" in implied:
        units.append(implied.pop("unit"))
    unused = {x.text or f"column {x.place + 1}": row.cell(x.place) for x in table.unused}
    if SUBHEADING in implied:
        unused[SUBHEADING] = implied.pop(SUBHEADING)
    cells |= {name: text for name, text in implied.items() if not cells.get(name)}
    origin = f"{row.origin}, {quoted(main.text)}" if len(table.series) > 1 else row.origin
    return Record(origin, cells, series, units, unused)


def _resembles_data(cells: list[str], measures: Measures) -> bool:
    """Return whether this has most parts of a row of data, in any order and with any delimiter."""
    parts = re.split(f"[{DELIMITERS}]", ",".join(cells)[:1000])
    suited = [columns_suited(part.strip(' "'), measures) for part in parts]
    return len(set().union(*suited)) >= 3 and sum(map(bool, suited)) >= 3


def _is_text(row: Row, table: Table) -> bool:
    """Return whether a row is a subheading or a note. A doubtful one is data, to read or refuse."""
    measures = table.measures
    if len(row.filled) == 1:
        return not _resembles_data(row.cells, measures)
    recognised = set()
    for series in table.series:
        for name, heading in series.items():
            column = "value" if name in NUMERIC else name.removesuffix("_min")
            recognised |= {column} & columns_suited(row.cell(heading.place), measures)
    if len(recognised) >= 2 or _resembles_data(row.cells, measures):
        return False
    if {"age", "value"} <= provided_columns([read_heading(cell, measures) for cell in row.filled]):
        raise InputError(
            f"{row.origin}: is a second header that differs from the first. "
            "Put each table in a file of its own."
        )
    return not recognised or bool(_NOTE.match(row.filled[0]))


def is_skipped(record: Record, measures: Measures) -> bool:
    """Return whether a record is a comment, a total or without a value. If so, tell the user."""
    cells = record.cells
    measure = cells.get("measure", "")
    estimates = [cells["value"]] if "value" in cells else [cells.get(c, "") for c in MAIN_COLUMNS]
    first_cells = list(cells.values())[:1] + list(record.unused.values())[:1]
    if any(cell.startswith("#") and not is_missing(cell) for cell in first_cells):
        reason = "it begins with '#'"
    elif key(measure) in words.TOTALS:
        reason = "it is a total"
    elif all(map(is_missing, estimates)):
        if measure and key(measure) not in measures and not cells.get("sex"):
            raise InputError(
                f"{record.origin}: found {quoted(measure)} in one cell; expected the same "
                "columns and delimiter as in the header."
            )
        reason = f"its value is {quoted(estimates[0])}"
    else:
        return False
    warn(f"{record.origin}: skipped, because {reason}.")
    return True
