"""Find a table's header, which may take up to three rows."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

from hpvjax.errors import InputError
from hpvjax.model.types import TypeGroup
from hpvjax.tables.grid import Grid, Row
from hpvjax.tables.headings import Heading, Measures, read_heading, with_types
from hpvjax.tables.mappings import TableMapping
from hpvjax.tables.numerals import is_estimate
from hpvjax.tables.words import (
    CALENDAR_YEAR,
    NUMERIC,
    REQUIRED,
    TYPE_COLUMN,
    is_age,
    is_same,
    key,
    parse_period,
    parse_sex,
)

MAX_COLUMNS = 1_000
MAX_NOTES = 200
_MAX_HEADER_ROWS = 3
_ROWS_COMPARED = 5  # with a row without numbers, to tell whether it is data

HeadingReader = Callable[[str], Heading]


@dataclass(frozen=True)
class Header:
    grid: Grid
    above: list[Row]
    rows: list[Row]
    headings: list[Heading]
    below: list[Row]  # as far as the search went

    @property
    def origin(self) -> str:
        return self.rows[0].origin

    @property
    def body(self) -> Iterator[Row]:
        return chain(self.below, self.grid.rows)

    @property
    def detail(self) -> tuple[int, int]:
        """How much of it is understood. Of two that are alike in that, the shorter is better."""
        score = 0
        for heading in self.headings:
            if heading.column and not heading.unread:
                score += 1
            if heading.column in NUMERIC:
                score += len(heading.qualifiers)
                if heading.units or heading.factor:
                    score += 1
        return score, -len(self.rows)


def find_header(
    grids: list[Grid],
    name: str,
    measures: Measures,
    mapping: TableMapping,
    types: Sequence[TypeGroup],
) -> Header:
    """Return the first header that gives the most required columns, in any of the grids."""

    @functools.cache
    def read(text: str) -> Heading:
        if types and key(text) in TYPE_COLUMN:
            return _with_mapping(Heading(text, "type"), mapping)
        return _with_mapping(with_types(read_heading(text, measures), types), mapping)

    candidates: list[Header] = []
    for grid in grids:
        top_rows = list(islice(grid.rows, MAX_NOTES))
        candidates += _candidates(grid, top_rows, read)
    if not candidates:
        raise InputError(f"{name}: is empty. Expected the columns {', '.join(REQUIRED)}.")

    scores = [_score(candidate, mapping) for candidate in candidates]
    best_score = max(scores)
    best = [one for one, score in zip(candidates, scores, strict=True) if score == best_score]
    # The first of the best may also be read with a row more or less.
    first = best[0]
    end = len(first.above) + len(first.rows)
    variants = [one for one in best if one.grid is first.grid and len(one.above) < end]
    header = max(variants, key=lambda variant: variant.detail)
    sheets = list(dict.fromkeys(candidate.grid.sheet for candidate in best))
    has_age = best_score[0]
    if has_age and len(sheets) > 1:
        raise InputError(
            f"{name}: the sheets {', '.join(map(repr, sheets)):.200} each hold a table. Name one "
            "with `sheet` (for hpvjax data or init, --sheet). A study's `data` may list several."
        )
    return header


def _score(header: Header, mapping: TableMapping) -> tuple[bool, bool, int, int]:
    """Rank a header by having an age, by being no lone title, by its columns, and by its width."""
    found = provided_columns(header.headings) | mapping.set.keys()
    columns = len(found.intersection(REQUIRED))
    for text in mapping.columns.values():
        if any(is_same(heading.text, text) for heading in header.headings):
            columns += 1
    has_age = "age" in found
    width = 0 if has_age else len(header.rows[0].filled)
    return has_age, any(header.rows[0].cells[1:]), columns, width


def provided_columns(headings: list[Heading]) -> set[str]:
    """Return the columns that the headings give, outright or by what they say of their values."""
    found = {heading.column for heading in headings}
    for heading in headings:
        if heading.column in ("value", "positive", "fraction"):
            found |= {"value", *heading.qualifiers.keys() - {"age"}}
    # One band among the headings is more likely a cell of data.
    if found & {"age_min", "born"} or len({heading.age for heading in headings} - {""}) > 1:
        found.add("age")
    if "cases" in found:
        found.add("value")
    return found


def _with_mapping(heading: Heading, mapping: TableMapping) -> Heading:
    """Return the heading with the column that the user's mapping gives it, or takes from it."""
    for column, text in mapping.columns.items():
        if is_same(heading.text, text):
            return replace(heading, column=column, unread=[], is_count=False)
    is_replaced = heading.column in mapping.columns or heading.column in mapping.set
    return replace(heading, column="") if is_replaced else heading


def _candidates(grid: Grid, top: list[Row], read: HeadingReader) -> Iterator[Header]:
    """Yield each run of the top rows that could be a header."""
    has_numbers = [_has_numbers(row) for row in top]
    is_data = list(has_numbers)
    below: list[Row] = []  # the nearest rows with numbers
    for i in reversed(range(len(top))):
        if has_numbers[i]:
            below = [top[i], *below][:_ROWS_COMPARED]
        elif i > 0:
            is_data[i] = _is_like(top[i], below)
    for first, row in enumerate(top):
        # What looks like data may yet be a header, if it comes first or alone heads the ages.
        heads_ages = any(
            "age" in cell.casefold()
            and read(cell).column in ("age", "age_min")
            and [other.cell(i) for other in top].count(cell) == 1
            for i, cell in enumerate(row.cells[:MAX_COLUMNS])
        )
        if first > 0 and is_data[first] and not heads_ages:
            continue
        for end in range(first + 1, min(first + _MAX_HEADER_ROWS, len(top)) + 1):
            rows = top[first:end]
            has_title = not all(any(one.cells[1:]) for one in rows)
            if len(rows) > 1 and (has_title or any(is_data[first:end])):
                break
            headings = [read(text) for text in _join_rows(rows, read)]
            yield Header(grid, top[:first], rows, headings, top[end:])


def _has_numbers(row: Row) -> bool:
    cells = row.cells[:MAX_COLUMNS]
    return any(is_estimate(cell) and not CALENDAR_YEAR.search(cell) for cell in cells)


def _is_like(row: Row, data: list[Row]) -> bool:
    """Return whether a row has, in some column, the kind of label that most rows of data have."""
    for i, cell in enumerate(row.cells[:MAX_COLUMNS]):
        if cell and data:
            kinds = [_kind_of_label(other.cell(i)) for other in data]
            if kinds.count(_kind_of_label(cell)) > len(data) / 2:
                return True
    return False


def _kind_of_label(cell: str) -> tuple[str, ...]:
    """Return what two cells share if both are years, sexes, bands of ages, or the same text."""
    if CALENDAR_YEAR.match(cell) and parse_period(cell):
        return ("year",)
    if parse_sex(cell):
        return ("sex",)
    if is_age(cell) and not is_estimate(cell):
        return ("age",)
    return "text", cell


def _join_rows(rows: list[Row], read: HeadingReader) -> list[str]:
    """Return one heading for each column, from the rows of a header.

    A cell of an upper row spans the empty cells after it, where it qualifies what is below.
    """
    width = min(max(len(row.cells) for row in rows), MAX_COLUMNS)
    lines = [[row.cell(i) for i in range(width)] for row in rows]
    for level in reversed(range(len(lines) - 1)):
        upper = lines[level]
        lower = lines[level + 1]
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
