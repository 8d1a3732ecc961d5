"""Turn the rows below a header into one record for each estimate, and set the other text apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from hpvjax.errors import InputError, located, suggest, warn
from hpvjax.model.types import TypeGroup
from hpvjax.tables.columns import (
    MAIN_COLUMNS,
    Columns,
    assign_columns,
    columns_suited,
    index_of,
    list_headings,
    missing_columns_error,
)
from hpvjax.tables.grid import DELIMITERS, MAX_ROWS, Row, too_large_error
from hpvjax.tables.header import MAX_NOTES, Header, provided_columns
from hpvjax.tables.headings import Heading, Measures, read_heading, with_types
from hpvjax.tables.mappings import TableMapping, mapping_to_paste
from hpvjax.tables.numerals import without_footnote_marks
from hpvjax.tables.words import (
    NUMERIC,
    REQUIRED,
    TOTALS,
    is_missing,
    is_same,
    key,
    parse_sex,
    quoted,
)
from hpvjax.tables.workbooks import UNSAVED

SUBHEADING = "subheading"  # as `where` names those that are not understood
_NOTE = re.compile(r"[#*†‡§]|(?:foot)?notes?\b|sources?\b", re.IGNORECASE)


@dataclass
class Record:
    """The text of one estimate: a row, or one series of a row in a wide table."""

    origin: str
    cells: dict[str, str]  # by our columns' names
    headings: dict[str, Heading]  # of those that came from a column
    units: list[str]  # that its headings or its subheading give
    unused: dict[str, str]  # the cells that nothing uses, by their headings

    @property
    def ages(self) -> str:
        """The text of its ages, from one column or from a first and a last age."""
        text = self.cells.get("age", self.cells.get("age_min", ""))
        end = self.cells.get("age_max")
        if end is None or not text[:1].isdigit():
            return text
        is_open = is_missing(end) or re.fullmatch(r"(?i)inf|\+|\d+\+|[2-9]\d\d+(?:\.0)?", end)
        return f"{text.rstrip('+')}+" if is_open else f"{text}-{end}"


@dataclass
class Layout:
    """One source's records, and the text above, among and below them."""

    name: str
    delimiter: str
    mapping: TableMapping
    types: Sequence[TypeGroup]  # the study's
    records: list[Record] = field(default_factory=list)
    titles: list[Heading] = field(default_factory=list)
    subheadings: list[Heading] = field(default_factory=list)
    footnotes: list[Heading] = field(default_factory=list)

    @property
    def notes(self) -> list[Heading]:
        return [*self.titles, *self.footnotes]

    def advice(self, **additions: dict[str, str]) -> str:
        return mapping_to_paste(self.mapping, **additions)


def lay_out(
    header: Header, name: str, measures: Measures, mapping: TableMapping, types: Sequence[TypeGroup]
) -> Layout:
    """Return the table's records and text, or refuse a table that lacks a required column."""
    layout = Layout(name, header.grid.delimiter, mapping, types)
    for row in header.above:
        if _resembles_data(row.cells, measures):
            warn(f"{row.origin}: skipped, because it is above the header.")
        else:
            layout.titles.append(_prose(row, measures))
    with located(header.origin):
        rows = _chosen_rows(header, mapping)
        data_rows = [row for row in rows if len(row.filled) > 1]
        columns = assign_columns(header.headings, data_rows, mapping)
    _read_body(layout, rows, columns, measures)

    from_titles = _said_by_titles(layout.titles)
    found = provided_columns(columns.headings) | mapping.set.keys()
    for record in layout.records:
        for column, text in from_titles.items():
            record.cells.setdefault(column, text)
        if "age_min" not in record.cells and _has_standardised_values(record, layout.titles):
            record.cells.setdefault("age", "all")
        record.cells |= mapping.set
        has_age = record.cells.get("age") or record.cells.get("age_min")
        if not (has_age or is_missing(record.cells.get("born", ""))):
            record.cells["age"] = "all"
        found.update(record.cells)
    missing = [column for column in REQUIRED if column not in found]
    if missing:
        with located(header.origin):
            raise missing_columns_error(missing, columns, data_rows, measures, mapping)
    hidden = [str(row.number) for row in data_rows if row.number in header.grid.hidden_rows]
    if hidden and not mapping.where:
        raise InputError(
            f"{name}: has hidden rows ({', '.join(hidden[:10])}), which may or may not be meant. "
            "Show or delete them, or choose the rows with `where`."
        )
    return layout


def _read_body(layout: Layout, rows: list[Row], columns: Columns, measures: Measures) -> None:
    """Add the rows to the layout, as records, subheadings and footnotes."""
    width = len(columns.headings)
    wanted = layout.mapping.where.get(SUBHEADING)
    context: dict[str, str] = {}  # what the subheadings so far say of the rows below them
    pending: list[Heading] = []  # text since the last data: subheadings, if more data follow
    for row in rows:
        _check_quotes(row, measures)
        if _is_text(row, columns, measures):
            pending.append(_prose(row, measures))
            continue
        if layout.delimiter and any(row.cells[width:]):
            raise InputError(
                f"{row.origin}: has {len(row.cells)} cells, but the header has {width}. "
                f"Put quotes round any cell that holds {layout.delimiter!r}."
            )
        for text in pending:
            subheading = with_types(text, layout.types)
            layout.subheadings.append(subheading)
            context = _context_below(subheading, context)
        pending = []
        if wanted and not any(is_same(context.get(SUBHEADING, ""), text) for text in wanted):
            continue
        layout.records += [_record(row, columns, series, context) for series in columns.series]
        if len(layout.records) > MAX_ROWS:
            raise too_large_error(layout.name)
    layout.footnotes = pending


def _has_standardised_values(record: Record, titles: list[Heading]) -> bool:
    heading = record.headings.get("value", Heading(""))
    if heading.standard:
        return heading.is_standardised
    return any(title.is_standardised for title in titles)


def _said_by_titles(titles: list[Heading]) -> dict[str, str]:
    """Return the measure and the sex, each only if the titles name exactly one."""
    said = {}
    for column in ("measure", "sex"):
        named = {getattr(title, column) for title in titles} - {""}
        if len(named) == 1:
            said[column] = named.pop()
    return said


def _chosen_rows(header: Header, mapping: TableMapping) -> list[Row]:
    """Return the body, without repeats of the header and without what `where` leaves out."""
    header_keys = [list(map(key, row.cells)) for row in header.rows]
    wanted: dict[int, list[str]] = {}
    for heading, texts in mapping.where.items():
        if heading != SUBHEADING:
            wanted.setdefault(index_of(heading, header.headings), []).extend(texts)
    seen: dict[int, dict[str, None]] = {i: {} for i in wanted}  # distinct cells, in their order
    rows: list[Row] = []
    for row in header.body:
        is_wanted = True
        for i, texts in wanted.items():
            seen[i][row.cell(i)] = None
            if not any(is_same(row.cell(i), text) for text in texts):
                is_wanted = False
        # A lone cell is a subheading or a note, which `where` does not concern.
        if (is_wanted or len(row.filled) == 1) and list(map(key, row.cells)) not in header_keys:
            rows.append(row)
        if len(rows) > MAX_ROWS + MAX_NOTES:
            raise InputError(f"{too_large_error('it')} Found {list_headings(header.headings)}.")
    for i in sorted(wanted):
        _check_found(wanted[i], list(seen[i]), header.headings[i])
    return rows


def _check_found(wanted: list[str], cells: list[str], heading: Heading) -> None:
    """Refuse a value of `where` that no cell of its column has."""
    for text in sorted(wanted):
        if not any(is_same(cell, text) for cell in cells):
            choices = [cell for cell in cells if cell]
            near = suggest(text, choices[:MAX_NOTES])
            raise InputError(f"no row has {quoted(text)} under {quoted(heading.text)}. {near:.400}")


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
    sex = parse_sex(subheading.text)
    if sex:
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


def _record(row: Row, columns: Columns, series: dict[str, int], context: dict[str, str]) -> Record:
    """Return one series of a row. A sex in the column of ages goes into the `context` too."""
    headings = {name: columns.headings[i] for name, i in series.items()}
    cells = {
        name: without_footnote_marks(row.cell(i), is_number=name in NUMERIC)
        for name, i in series.items()
    }
    for name, text in cells.items():
        if text == UNSAVED:
            raise InputError(
                f"{row.origin}: {quoted(headings[name].text)} holds a formula without a saved "
                "result. Open the workbook in a spreadsheet program, and save it again."
            )
    if cells.get("unit", "")[:1].isdigit() and "unit" not in key(headings["unit"].text):
        cells["unit"] = f"per {cells['unit']}"  # as under the heading "per"
    main = next((headings[name] for name in MAIN_COLUMNS if name in headings), Heading(""))
    implied = {name: text for name, text in context.items() if name not in (SUBHEADING, "unit")}
    implied |= main.qualifiers
    sex = parse_sex(cells.get("age", ""))
    if "sex" not in cells and sex in ("male", "female"):  # a subheading with its own subtotal
        context["sex"] = sex
        implied["sex"] = sex
        cells["age"] = "all"
    for name, text in implied.items():
        if not cells.get(name):
            cells[name] = text

    units = []
    for name in ("value", "lower", "upper", "interval"):
        if name in headings:
            units += headings[name].units
    if context.get("unit"):
        units.append(context["unit"])
    unused = {columns.headings[i].text or f"column {i + 1}": row.cell(i) for i in columns.unused}
    if SUBHEADING in context:
        unused[SUBHEADING] = context[SUBHEADING]
    origin = f"{row.origin}, {quoted(main.text)}" if len(columns.series) > 1 else row.origin
    return Record(origin, cells, headings, units, unused)


def _resembles_data(cells: list[str], measures: Measures) -> bool:
    """Return whether this has most parts of a row of data, in any order and with any delimiter."""
    parts = re.split(f"[{DELIMITERS}]", ",".join(cells)[:1000])
    suited = [columns_suited(part.strip(' "'), measures) for part in parts]
    return len(set().union(*suited)) >= 3 and sum(map(bool, suited)) >= 3


def _check_quotes(row: Row, measures: Measures) -> None:
    """Refuse an open quote, which would swallow the following rows without a trace."""
    for cell in row.cells:
        later_lines = cell.split("\n")[1:20]
        if any(_resembles_data([line], measures) for line in later_lines):
            raise InputError(f"{row.origin}: one cell holds further rows. Is a quote left open?")


def _is_text(row: Row, columns: Columns, measures: Measures) -> bool:
    """Return whether a row is a subheading or a note. A doubtful one is data, to read or refuse."""
    if len(row.filled) == 1:
        return not _resembles_data(row.cells, measures)
    recognised = set()
    for series in columns.series:
        for name, i in series.items():
            column = "value" if name in NUMERIC else name.removesuffix("_min")
            recognised |= {column} & columns_suited(row.cell(i), measures)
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
    elif key(measure) in TOTALS:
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
