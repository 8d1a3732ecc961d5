"""From the rows below a header to one record for each estimate, and the text that is no data."""

import re
from dataclasses import dataclass, field, replace

from hpvjax.errors import InputError, located, suggest, warn
from hpvjax.tables.columns import (
    Columns,
    assign_columns,
    index_of,
    missing_columns_error,
    refuse_individual_data,
)
from hpvjax.tables.grid import DELIMITERS, MAX_ROWS, Row, too_large_error
from hpvjax.tables.header import MAX_NOTES, Header, provided_columns
from hpvjax.tables.headings import Heading, Measures, read_heading
from hpvjax.tables.mappings import TableMapping
from hpvjax.tables.numerals import is_estimate, without_footnote_marks
from hpvjax.tables.words import (
    NUMERIC,
    REQUIRED,
    TOTALS,
    is_missing,
    is_same,
    key,
    parse_age,
    parse_sex,
    quoted,
)
from hpvjax.tables.workbooks import UNSAVED

SUBHEADING = "subheading"  # as `where` names those that are not understood
_NOTE = re.compile(r"[#*†‡§]|(?:foot)?notes?\b|sources?\b", re.IGNORECASE)


@dataclass
class Record:
    origin: str
    cells: dict[str, str]  # by our columns' names
    headings: dict[str, Heading]  # of those that came from a column
    units: list[str]  # that its headings or its subheading give
    unused: dict[str, str]  # the cells that nothing uses, by their headings


@dataclass
class Layout:
    name: str
    delimiter: str
    mapping: TableMapping
    records: list[Record] = field(default_factory=list)
    titles: list[Heading] = field(default_factory=list)
    subheadings: list[Heading] = field(default_factory=list)
    footnotes: list[Heading] = field(default_factory=list)


def lay_out(header: Header, name: str, measures: Measures, mapping: TableMapping) -> Layout:
    layout = Layout(name, header.grid.delimiter, mapping)
    for row in header.above:
        if _resembles_data(row.cells, measures):
            warn(f"{row.origin}: skipped, because it is above the header.")
        else:
            layout.titles.append(_prose(row, measures))
    with located(header.origin):
        rows = _chosen_rows(header, name, mapping)
        full = [row for row in rows if sum(map(bool, row.cells)) > 1]
        refuse_individual_data(header.headings, full)
        columns = assign_columns(header.headings, full, mapping)

    context: dict[str, str] = {}
    pending: list[Heading] = []  # text since the last data: subheadings, if more data follow
    for row in rows:
        _check_quotes(row, measures)
        if _is_text(row, columns, measures):
            pending.append(_prose(row, measures))
            continue
        if layout.delimiter and any(row.cells[len(header.headings) :]):
            raise InputError(
                f"{row.origin}: has {len(row.cells)} cells, but the header has "
                f"{len(header.headings)}. Put quotes round any cell that holds "
                f"{layout.delimiter!r}."
            )
        while pending:
            layout.subheadings.append(subheading := pending.pop(0))
            context = _under(subheading, context)
        wanted = mapping.where.get(SUBHEADING)
        if wanted and not any(is_same(context.get(SUBHEADING, ""), x) for x in wanted):
            continue
        layout.records += [_record(row, columns, series, context) for series in columns.series]
        if len(layout.records) > MAX_ROWS:
            raise too_large_error(name)
    layout.footnotes = pending

    for record in layout.records:
        for column in ("measure", "sex"):
            if len(said := {getattr(title, column) for title in layout.titles} - {""}) == 1:
                record.cells.setdefault(column, said.pop())
        record.cells |= mapping.set
    found = provided_columns(columns.headings) | mapping.set.keys()
    found |= {column for record in layout.records for column in record.cells}
    if missing := [column for column in REQUIRED if column not in found]:
        with located(header.origin):
            raise missing_columns_error(missing, columns, full, measures, mapping)
    if hidden := [str(row.number) for row in full if row.number in header.grid.hidden]:
        warn(
            f"{name}: hidden rows are read like the others ({', '.join(hidden[:10])}). To leave "
            "rows out, use `where`."
        )
    return layout


def _chosen_rows(header: Header, name: str, mapping: TableMapping) -> list[Row]:
    """Without repeats of the header, and without what `where` leaves out."""
    repeats = [list(map(key, row.cells)) for row in header.rows]
    filters = [
        (index_of(text, header.headings), wanted)
        for text, wanted in mapping.where.items()
        if text != SUBHEADING
    ]
    rows: list[Row] = []
    unseen = {(at, x) for at, wanted in filters for x in wanted}
    seen: dict[int, dict[str, None]] = {at: {} for at, _ in filters}
    for row in header.body:
        cells = {at: row.cells[at] if at < len(row.cells) else "" for at in seen}
        matches = {(at, x) for at, wanted in filters for x in wanted if is_same(cells[at], x)}
        unseen -= matches
        for at, cell in cells.items():
            seen[at][cell] = None
        is_kept = len({at for at, _ in matches}) == len(seen) or sum(map(bool, row.cells)) == 1
        if is_kept and list(map(key, row.cells)) not in repeats:
            rows.append(row)
        if len(rows) > MAX_ROWS + MAX_NOTES:
            raise too_large_error("it")
    for at, x in sorted(unseen):
        near = suggest(x, list(filter(None, seen[at]))[:MAX_NOTES])
        raise InputError(
            f"no row has {quoted(x)} under {quoted(header.headings[at].text)}. {near:.400}"
        )
    return rows


def _prose(row: Row, measures: Measures) -> Heading:
    return read_heading(" ".join(dict.fromkeys(filter(None, row.cells))), measures, is_prose=True)


def _under(subheading: Heading, context: dict[str, str]) -> dict[str, str]:
    """What holds for the rows that follow."""
    if _NOTE.match(subheading.text):
        return context
    if subheading.measure:
        context = {name: x for name, x in context.items() if name != "unit"}
    if subheading.units:
        context = context | {"unit": subheading.units[0]}
    if sex := parse_sex(subheading.text):
        return context | {"sex": sex}
    if subheading.unread or subheading.hpv_type or not (subheading.qualifiers or subheading.units):
        # In a sentence, a year may be that of a publication.
        return context | replace(subheading, year="").qualifiers | {SUBHEADING: subheading.text}
    return context | subheading.qualifiers


def _record(row: Row, columns: Columns, series: dict[str, int], context: dict[str, str]) -> Record:
    def cell(at: int) -> str:
        return row.cells[at] if at < len(row.cells) else ""

    headings = {name: columns.headings[at] for name, at in series.items()}
    cells = {name: without_footnote_marks(cell(at), name in NUMERIC) for name, at in series.items()}
    for name, text in cells.items():
        if text == UNSAVED:
            raise InputError(
                f"{row.origin}: {quoted(headings[name].text)} holds a formula without a saved "
                "result. Open the workbook in a spreadsheet program, and save it again."
            )
    leader = next(
        (headings[c] for c in ("value", "fraction", "positive", "cases") if c in headings),
        Heading(""),
    )
    implied = {
        name: x for name, x in context.items() if name not in (SUBHEADING, "unit")
    } | leader.qualifiers
    if "sex" not in cells and (sex := parse_sex(cells.get("age", ""))) in ("male", "female"):
        context["sex"] = implied["sex"] = sex  # a subheading with its own subtotal
        cells["age"] = "all"
    cells |= {name: x for name, x in implied.items() if not cells.get(name)}
    units = [
        unit
        for name in ("value", "lower", "upper", "interval")
        for unit in headings.get(name, Heading("")).units
    ]
    unused = {columns.headings[at].text or f"column {at + 1}": cell(at) for at in columns.unused}
    unused |= {SUBHEADING: context[SUBHEADING]} if SUBHEADING in context else {}
    origin = f"{row.origin}, {quoted(leader.text)}" if len(columns.series) > 1 else row.origin
    return Record(origin, cells, headings, [*units, *filter(None, [context.get("unit")])], unused)


def _signs(measures: Measures, measure: str, sex: str, age: str, value: str) -> list[bool]:
    return [
        key(measure) in measures,
        parse_sex(sex) is not None,
        parse_age(age) is not None,
        is_estimate(value),
    ]


def _resembles_data(cells: list[str], measures: Measures) -> bool:
    """Whether this has most parts of a row of data, in any order and with any delimiter."""
    parts = re.split(f"[{DELIMITERS}]", ",".join(cells)[:1000])
    signs = [_signs(measures, *[part.strip(' "')] * 4) for part in parts]
    return sum(map(any, zip(*signs, strict=True))) >= 3 and sum(map(any, signs)) >= 3


def _check_quotes(row: Row, measures: Measures) -> None:
    """An open quote would swallow the following rows without a trace."""
    if any(
        _resembles_data([line], measures) for cell in row.cells for line in cell.split("\n")[1:20]
    ):
        raise InputError(f"{row.origin}: one cell holds further rows. Is a quote left open?")


def _is_text(row: Row, columns: Columns, measures: Measures) -> bool:
    """Anything doubtful counts as data, to be read or refused."""
    filled = [cell for cell in row.cells if cell]
    places = {name: at for series in columns.series[::-1] for name, at in series.items()}
    cells = {name: row.cells[at] for name, at in places.items() if at < len(row.cells)}
    numbers = [
        row.cells[at]
        for s in columns.series
        for c, at in s.items()
        if c in NUMERIC and at < len(row.cells)
    ]
    age = cells.get("age", cells.get("age_min", ""))
    estimate = next(filter(is_estimate, numbers), "")
    signs = sum(_signs(measures, cells.get("measure", ""), cells.get("sex", ""), age, estimate))
    if len(filled) == 1 and not _resembles_data(row.cells, measures):
        return True
    if signs >= 2 or _resembles_data(row.cells, measures):
        return False
    if {"age", "value"} <= provided_columns([read_heading(cell, measures) for cell in filled]):
        raise InputError(
            f"{row.origin}: is a second header that differs from the first. "
            "Put each table in a file of its own."
        )
    return not signs or bool(_NOTE.match(filled[0]))


def is_skipped(record: Record, measures: Measures) -> bool:
    """Whether it is no observation. If so, the user is told."""
    cells = record.cells
    estimates = [cells.get(name, "") for name in ("value", "fraction", "positive", "cases")]
    if "value" in cells:
        estimates = estimates[:1]
    if any(
        x.startswith("#") and not is_missing(x)
        for x in [*cells.values()][:1] + [*record.unused.values()][:1]
    ):
        warn(f"{record.origin}: skipped, because it begins with '#'.")
    elif key(cells.get("measure", "")) in TOTALS:
        warn(f"{record.origin}: skipped, because it is a total.")
    elif all(map(is_missing, estimates)):
        if (
            key(measure := cells.get("measure", "")) not in measures
            and measure
            and not cells.get("sex")
        ):
            raise InputError(
                f"{record.origin}: found {quoted(measure)} in one cell; expected the same "
                "columns and delimiter as in the header."
            )
        warn(f"{record.origin}: skipped, because its value is {quoted(estimates[0])}.")
    else:
        return False
    return True
