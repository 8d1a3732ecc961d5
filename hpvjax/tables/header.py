"""Find a table's header, which may take up to three rows."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

from hpvjax.errors import InputError
from hpvjax.tables import words
from hpvjax.tables.grid import MAX_NOTES, Grid, Row
from hpvjax.tables.headings import Heading, read_heading, with_types
from hpvjax.tables.mappings import TableMapping
from hpvjax.tables.numerals import is_estimate
from hpvjax.tables.table import Table
from hpvjax.tables.words import CALENDAR_YEAR, REQUIRED, is_same

_MAX_COLUMNS = 1_000
_MAX_HEADER_ROWS = 3
_ROWS_COMPARED = 5  # with a row without numbers, to tell whether it is data

HeadingReader = Callable[[str], Heading]


class Header(NamedTuple):
    grid: Grid
    above: list[Row]
    rows: list[Row]
    headings: list[Heading]
    body: Iterator[Row]


def find_header(grids: list[Grid], table: Table) -> Header:
    """Return the first header that gives the most required columns, in any of the grids."""
    read = functools.cache(lambda text: _read(text, table))
    candidates = [header for grid in grids for header in _candidates(grid, read)]
    if not candidates:
        raise InputError(f"{table.name}: is empty. Expected the columns {', '.join(REQUIRED)}.")
    scores = [_score(candidate, table.mapping) for candidate in candidates]
    best_score = max(scores)
    best = [one for one, score in zip(candidates, scores, strict=True) if score == best_score]
    sheets = dict.fromkeys(candidate.grid.sheet for candidate in best)
    has_age = best_score[0]
    if has_age and len(sheets) > 1:
        raise InputError(
            f"{table.name}: the sheets {', '.join(map(repr, sheets)):.200} each hold a table. Name "
            "one with `sheet` (for hpvjax data or init, --sheet). A study's `data` may list "
            "several."
        )
    # The first of the best may also be read with a row more or less.
    end = len(best[0].above) + len(best[0].rows)
    return max((x for x in best if x.grid is best[0].grid and len(x.above) < end), key=_detail)


def _read(text: str, table: Table) -> Heading:
    """Return a heading, with the column that the user's mapping gives it or takes from it."""
    if table.types and words.key(text) in words.TYPE_COLUMN:
        heading = Heading(text, "type")
    else:
        heading = with_types(read_heading(text, table.measures), table.types)
    for column, named in table.mapping.columns.items():
        if is_same(text, named):
            return replace(heading, column=column, unread=[], is_count=False)
    is_replaced = heading.column in table.mapping.columns | table.mapping.set
    return replace(heading, column="") if is_replaced else heading


def _score(header: Header, mapping: TableMapping) -> tuple[bool, bool, int, int]:
    """Rank a header by having an age, by being no lone title, by its columns, and by its width."""
    found = provided_columns(header.headings) | mapping.set.keys()
    columns = len(found.intersection(REQUIRED))
    for text in mapping.columns.values():
        columns += any(is_same(heading.text, text) for heading in header.headings)
    width = 0 if "age" in found else len(header.rows[0].filled)
    return "age" in found, any(header.rows[0].cells[1:]), columns, width


def _detail(header: Header) -> tuple[int, int]:
    """Rank a header by how much of it is understood, and then by being short."""
    known = [x for x in header.headings if x.column and not x.unread]
    numeric = [x for x in header.headings if x.column in words.NUMERIC]
    said = sum(len(x.qualifiers) + bool(x.units or x.factor) for x in numeric)
    return len(known) + said, -len(header.rows)


def provided_columns(headings: list[Heading]) -> set[str]:
    """Return the columns that the headings give, outright or by what they say of their values."""
    found = {heading.column for heading in headings}
    for heading in headings:
        if heading.column in ("value", "positive", "fraction"):
            found |= {"value", *heading.qualifiers.keys() - {"age"}}
    # One band among the headings is more likely a cell of data.
    if found & {"age_min", "born"} or len({heading.age for heading in headings} - {""}) > 1:
        found.add("age")
    return found | {"value"} if "cases" in found else found


def _candidates(grid: Grid, read: HeadingReader) -> Iterator[Header]:
    """Yield each run of the top rows that could be a header."""
    top = list(islice(grid.rows, MAX_NOTES))
    is_data = [
        any(is_estimate(x) and not CALENDAR_YEAR.search(x) for x in row.cells[:_MAX_COLUMNS])
        for row in top
    ]
    below: list[Row] = []  # the nearest rows with numbers
    for i in reversed(range(len(top))):
        if is_data[i]:
            below = [top[i], *below][:_ROWS_COMPARED]
        elif i > 0:
            is_data[i] = _is_like(top[i], below)
    for first, row in enumerate(top):
        # What looks like data may yet be a header, if it comes first or alone heads the ages.
        heads_ages = any(
            "age" in cell.casefold()
            and read(cell).column in ("age", "age_min")
            and [other.cell(i) for other in top].count(cell) == 1
            for i, cell in enumerate(row.cells[:_MAX_COLUMNS])
        )
        if first > 0 and is_data[first] and not heads_ages:
            continue
        for end in range(first + 1, min(first + _MAX_HEADER_ROWS, len(top)) + 1):
            rows = top[first:end]
            has_title = not all(any(one.cells[1:]) for one in rows)
            if len(rows) > 1 and (has_title or any(is_data[first:end])):
                break
            headings = [read(text) for text in _join_rows(rows, read)]
            yield Header(grid, top[:first], rows, headings, chain(top[end:], grid.rows))


def _is_like(row: Row, data: list[Row]) -> bool:
    """Return whether a row has, in some column, the kind of label that most rows of data have."""
    return bool(data) and any(
        [_kind_of_label(x.cell(i)) for x in data].count(_kind_of_label(cell)) > len(data) / 2
        for i, cell in enumerate(row.cells[:_MAX_COLUMNS])
        if cell
    )


def _kind_of_label(cell: str) -> tuple[str, ...]:
    """Return what two cells share if both are years, sexes, bands of ages, or the same text."""
    if CALENDAR_YEAR.match(cell) and words.parse_period(cell):
        return ("year",)
    if words.parse_sex(cell):
        return ("sex",)
    if words.is_age(cell) and not is_estimate(cell):
        return ("age",)
    return "text", cell


def _join_rows(rows: list[Row], read: HeadingReader) -> list[str]:
    """Return one heading for each column, from the rows of a header.

    A cell of an upper row spans the empty cells after it, where it qualifies what is below.
    """
    width = min(max(len(row.cells) for row in rows), _MAX_COLUMNS)
    lines = [[row.cell(i) for i in range(width)] for row in rows]
    for level in reversed(range(len(lines) - 1)):
        upper, lower = lines[level : level + 2]
        for i in range(1, width):
            if upper[i] or not (lower[i - 1] and lower[i]):
                continue
            can_span = read(upper[i - 1]).column in ("value", "interval")
            if can_span and read(lower[i]).column not in ("age", "sex", "measure", "type"):
                upper[i] = upper[i - 1]
    return [_join_cells(cells, read) for cells in zip(*lines, strict=True)]


def _join_cells(cells: tuple[str, ...], read: HeadingReader) -> str:
    texts = [cell for cell in cells if cell]
    if len(texts) > 1:
        # "Sex" above "Male" and "Female" names no column of its own.
        column = read(texts[0]).column
        if column in ("type", "sex", "year", "age") and column in read(texts[1]).qualifiers:
            texts = texts[1:]
    return " ".join(texts)
