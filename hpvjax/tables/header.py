"""Find a table's header, which may take up to three rows."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest

from hpvjax.errors import InputError, warn
from hpvjax.tables.grid import Grid, Row
from hpvjax.tables.headings import Heading, Measures, read_heading
from hpvjax.tables.mappings import TableMapping
from hpvjax.tables.numerals import is_estimate
from hpvjax.tables.words import CALENDAR_YEAR, NUMERIC, REQUIRED, is_same

MAX_COLUMNS = 1_000
MAX_NOTES = 200
_MAX_HEADER_ROWS = 3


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
        known = [h for h in self.headings if h.column]
        facts = sum(
            1
            + (len(h.qualifiers) + bool(h.units or h.factor)) * (h.column in NUMERIC)
            - bool(h.unread)
            for h in known
        )
        return facts, -len(self.rows)


def find_header(grids: list[Grid], name: str, measures: Measures, mapping: TableMapping) -> Header:
    read = functools.cache(lambda text: _with_mapping(read_heading(text, measures), mapping))
    tops = [(grid, list(islice(grid.rows, MAX_NOTES))) for grid in grids]
    if not any(top for _, top in tops):
        raise InputError(f"{name}: is empty. Expected the columns {', '.join(REQUIRED)}.")
    candidates = [header for grid, top in tops for header in _candidates(grid, top, read)]

    def promise(header: Header) -> tuple[bool, int, int]:
        found = provided_columns(header.headings) | mapping.set.keys()
        mapped = sum(
            any(is_same(h.text, x) for h in header.headings) for x in mapping.columns.values()
        )
        width = 0 if "age" in found else sum(map(bool, header.rows[0].cells))
        return "age" in found, len(found & set(REQUIRED)) + mapped, width

    first = max(candidates, key=promise)
    equals = [header for header in candidates if promise(header) == promise(first)]
    last = len(first.above) + len(first.rows)
    header = max(
        (h for h in equals if h.grid is first.grid and len(h.above) < last), key=lambda h: h.detail
    )
    if promise(header)[0]:
        for sheet in sorted({other.grid.sheet for other in equals} - {header.grid.sheet}):
            warn(
                f"{name}: only sheet {header.grid.sheet!r} is read, though {sheet!r} also holds a "
                "table. Choose with `sheet`."
            )
    return header


def provided_columns(headings: list[Heading]) -> set[str]:
    """The columns that these headings give, outright or by what they say of their values."""
    found = {heading.column for heading in headings}
    for heading in headings:
        if heading.column in ("value", "positive", "fraction"):
            found |= {"value", *heading.qualifiers}
    found |= {"age"} if "age_min" in found else set()
    return found | {"value"} if "cases" in found else found


def _with_mapping(heading: Heading, mapping: TableMapping) -> Heading:
    for column, text in mapping.columns.items():
        if is_same(heading.text, text):
            return replace(heading, column=column, unread=[], is_count=False)
    is_replaced = heading.column in mapping.columns or heading.column in mapping.set
    return replace(heading, column="") if is_replaced else heading


def _candidates(grid: Grid, top: list[Row], read: Callable[[str], Heading]) -> Iterator[Header]:
    has_numbers = [
        any(
            is_estimate(cell) and not CALENDAR_YEAR.search(cell) for cell in row.cells[:MAX_COLUMNS]
        )
        for row in top
    ]
    for first, row in enumerate(top):
        # Below a few rows of numbers there is no header, unless one was mapped.
        if (
            first
            and has_numbers[first]
            and not any(re.search("(?i)age", cell) for cell in row.cells)
        ):
            continue
        for end in range(first + 1, min(first + _MAX_HEADER_ROWS, len(top)) + 1):
            rows = top[first:end]
            if len(rows) > 1 and (
                any(has_numbers[first:end]) or not all(any(r.cells[1:]) for r in rows)
            ):
                break
            headings = [read(text) for text in _joined(rows, read)]
            yield Header(grid, top[:first], rows, headings, top[end:])


def _joined(rows: list[Row], read: Callable[[str], Heading]) -> list[str]:
    """A cell of an upper row spans the empty cells after it, where it qualifies what is below."""
    width = min(max(len(row.cells) for row in rows), MAX_COLUMNS)
    lines = [[*row.cells, *[""] * width][:width] for row in rows]
    for line, lower in zip(lines[-2::-1], lines[::-1], strict=False):
        for at in range(1, width):
            spans = (
                read(line[at - 1]).column in ("value", "interval") and lower[at - 1] and lower[at]
            )
            if spans and not line[at] and read(lower[at]).column not in ("age", "sex", "measure"):
                line[at] = line[at - 1]
    return [_join(texts, read) for texts in zip_longest(*lines, fillvalue="")]


def _join(texts: tuple[str, ...], read: Callable[[str], Heading]) -> str:
    upper, *lower = [text for text in texts if text] or [""]
    # "Sex" above "Male" and "Female" names no column of its own.
    if (
        lower
        and read(upper).column in ("sex", "year")
        and read(upper).column in read(lower[0]).qualifiers
    ):
        return " ".join(lower)
    return " ".join([upper, *lower])
