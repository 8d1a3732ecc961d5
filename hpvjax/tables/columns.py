"""Decide which column holds what. A wide table has several series of estimates side by side."""

import re
from collections import defaultdict
from itertools import pairwise
from typing import NoReturn

from hpvjax.errors import InputError
from hpvjax.tables import words
from hpvjax.tables.headings import Heading, Measures, list_headings
from hpvjax.tables.numerals import is_estimate, readings
from hpvjax.tables.table import Series, Table
from hpvjax.tables.words import BOUNDS, key, parse_sex, quoted

_SERIES_COLUMNS = (*BOUNDS, "interval_end", "fraction", *words.COUNTS)
# The first of these that a table has is the main column of each series.
MAIN_COLUMNS = ("value", "fraction", "positive", "cases")


def find_series(table: Table) -> list[Series]:
    """Return the table's series, each with its own columns and those that all of them share."""
    headings = table.headings
    _refuse_individual_data(headings)
    _resolve_by_cells(headings)
    shared = {
        column: _one_of(column, _of(headings, column), table)
        for column in dict.fromkeys(heading.column for heading in headings)
        if column not in ("", "value", *_SERIES_COLUMNS)
    }
    if "age" in shared and ("age_min" in shared or not _has_single_ages(shared["age"])):
        shared.pop("age_min", None)
        shared.pop("age_max", None)  # the ages are no starts of bands, for it to end

    main = next((column for column in MAIN_COLUMNS if _of(headings, column)), "value")
    found = _of(headings, main)
    # Beside a column of sexes, one headed "Males" is an extra one; and so is `rate` beside `value`.
    found = [x for x in found if shared.keys().isdisjoint(x.qualifiers)] or found
    found = [x for x in found if key(x.text) == main] or found
    standardised = [x for x in found if x.is_standardised]
    if len(standardised) < len(found) and not all(x.measure for x in standardised):
        found = [_one_of(main, found, table)]  # one rate, crude and standardised
    alike = defaultdict(list)
    for heading in found:
        alike[*heading.qualifiers.items()].append(heading)
    all_series = [shared | {main: _one_of(main, group, table)} for group in alike.values()]
    for column in _SERIES_COLUMNS:
        if column != main:
            _attach(column, all_series, main, table)
    for heading in _of([x for series in all_series for x in series.values()], *BOUNDS):
        if heading.other_level:
            raise InputError(f"found {quoted(heading.text)}; expected 95% intervals.")
    return all_series or [shared]


def _of(headings: list[Heading], *columns: str) -> list[Heading]:
    return [heading for heading in headings if heading.column in columns]


def _one_of(column: str, headings: list[Heading], table: Table) -> Heading:
    """Return the one heading that holds the column, preferring that of its exact name."""
    headings = [x for x in headings if key(x.text) == key(column)] or headings
    if len(headings) > 1:
        raise InputError(
            f"{' and '.join(quoted(x.text) for x in headings[:5])} each look like the column "
            f"'{column}'. Expected one such column. To choose one, put it for "
            f"HEADING:{table.advice(columns={column: 'HEADING'})}"
        )
    return headings[0]


def _has_single_ages(heading: Heading) -> bool:
    bands = list(filter(None, map(words.parse_age, heading.cells)))
    return bool(bands) and all(high - low == 1 for low, high in bands)


def _refuse_individual_data(headings: list[Heading]) -> None:
    """Refuse a table with a row for each person: single ages, and a yes or no for an estimate."""
    ages = _of(headings, "age")
    is_of_groups = _of(headings, "unit", "tested", "person_years", *BOUNDS)
    if is_of_groups or any(x.units for x in headings) or not (ages and _has_single_ages(ages[0])):
        return
    for heading in _of(headings, "value", "positive", "cases") or _of(headings, ""):
        if len(set(heading.cells)) > 1 and words.YES_OR_NO.issuperset(map(key, heading.cells)):
            raise InputError(
                f"it seems to have one row for each person, as {quoted(heading.text)} holds only "
                "yes or no. Count them by sex and age group, and give the columns measure, sex, "
                "age, positive and tested."
            )


def _resolve_by_cells(headings: list[Heading]) -> None:
    """Settle what the headings alone leave open, by their cells and by the other columns."""

    def has(*columns: str) -> bool:
        return bool(_of(headings, *columns))

    def may_be(column: str) -> list[Heading]:
        """Return the unknown headings, such as "N", that may mean a column which is lacking."""
        unknown = [] if has(column) else _of(headings, "")
        meanings = words.AMBIGUOUS_COLUMNS
        return [x for x in unknown if meanings.get(key("".join(x.unread) or x.text)) == column]

    is_wide_by_sex = any(x.sex in ("male", "female") for x in headings) and not has("sex")
    for before, heading in pairwise([Heading(""), *headings]):
        cells = heading.cells
        is_total = heading.sex == "both" and heading.column == "value" and not heading.measure
        if is_total and not is_wide_by_sex and not heading.age:
            heading.column = heading.sex = ""
        elif before.column == "interval" and cells and all(map(readings, cells)):
            # As Stata and SAS print it, one heading spans both ends.
            if heading.column == "interval" or not heading.text:
                heading.column = "interval_end"
        elif not heading.column and not has("unit") and cells and all(map(words.parse_unit, cells)):
            heading.column, heading.unread = "unit", []
    if (has("tested", "person_years") or may_be("tested")) and not has("unit"):
        for heading in _of(headings, "value"):
            if heading.is_count and not heading.units and _are_whole(heading.cells):
                heading.column = "positive"

    has_count = has("positive") or any(x.count_place for x in _of(headings, "value"))
    called_for = {
        "tested": has_count or (has("cases") and not has("value", "person_years")),
        "cases": has("person_years") and not has("value"),
        "year": True,
    }
    for column in filter(called_for.get, called_for):
        for heading in may_be(column):
            if column != "year" or all(cell.startswith(("19", "20")) for cell in heading.cells):
                heading.column, heading.unread = column, []


def _are_whole(cells: list[str]) -> bool:
    are_whole = [any(x % 1 == 0 for x in readings(cell).values()) for cell in cells]
    return bool(cells) and all(are_whole) and "%" not in "".join(cells)


def _attach(column: str, all_series: list[Series], main: str, table: Table) -> None:
    """Give each series its column of this kind: the one so qualified, or the next in turn."""
    headings = _of(table.headings, column)
    unqualified = [x for x in headings if not x.qualifiers]
    is_in_turn = len(all_series) > 1 and unqualified
    if is_in_turn and len(unqualified) != len(all_series):
        raise InputError(
            f"found {len(unqualified)} column(s) such as {quoted(unqualified[0].text)} for "
            f"{len(all_series)} columns of values, and cannot tell whose they are. Read each "
            "series apart, with its own heading for each "
            f"HEADING:{table.advice(columns={main: 'HEADING', column: 'HEADING'})}"
        )
    for turn, series in enumerate(all_series):
        if is_in_turn:
            series[column] = unqualified[turn]
        elif matching := [x for x in headings if _belongs_to(x, series[main])]:
            qualified = [x for x in matching if x.qualifiers]
            series[column] = _one_of(column, qualified or matching, table)


def _belongs_to(heading: Heading, main: Heading) -> bool:
    """Return whether the main heading shares its qualifiers. It may leave the measure unsaid."""
    expected = {"measure": heading.measure} | main.qualifiers
    is_alike = not heading.standard or heading.is_standardised == main.is_standardised
    return is_alike and heading.qualifiers.items() <= expected.items()


def refuse_missing(missing: list[str], table: Table) -> NoReturn:
    """Raise an error with a mapping to paste. What the file does not show is a placeholder."""
    mapped: dict[str, str] = {}
    fixed = {}
    for column in missing:
        suitable = [x.text for x in table.unused if _shows_column(column, x, table.measures)]
        if len(suitable) == 1 and suitable[0] not in mapped.values():
            mapped[column] = suitable[0]
        elif suitable or column == "value":
            mapped[column] = "HEADING"
        else:
            fixed[column] = column.upper()
    meanings = {
        "HEADING": "one of the headings",
        "MEASURE": f"one of {', '.join(dict.fromkeys(x.name for x in table.measures.values()))}",
        "SEX": "male, female or both",
        "AGE": "the ages, such as 15-19",
    }
    placed = (mapped | fixed).values()
    to_fill_in = "".join(f" For {x}, put {meanings[x]}." for x in meanings if x in placed)
    raise InputError(
        f"the header has no column for {', '.join(missing)}; found {list_headings(table.headings)}."
        f"{to_fill_in} Say how to read it:{table.advice(columns=mapped, set=fixed)}"
    )


def columns_suited(cell: str, measures: Measures) -> set[str]:
    """Return the required columns in which this cell could be read."""
    can_be_read = key(cell) in measures, parse_sex(cell), words.is_age(cell), is_estimate(cell)
    return {column for column, can in zip(words.REQUIRED, can_be_read, strict=True) if can}


def _shows_column(column: str, heading: Heading, measures: Measures) -> bool:
    """Return whether an unused column's heading and cells show it to be a required one."""
    matching = [cell for cell in heading.cells if column in columns_suited(cell, measures)]
    if not heading.text or len(matching) <= len(heading.cells) / 2:
        return False
    said = words.words_in(heading.text)
    is_bound = any(x in words.INTERVAL_WORDS or words.COLUMNS.get(x) in BOUNDS for x in said)
    names_estimates = bool(said & words.ESTIMATE_WORDS or heading.units or heading.is_standardised)
    if column == "sex":  # "all" and "total" may be said of anything
        return "sex" in said or any(parse_sex(cell) != "both" for cell in matching)
    if column == "age":  # and so may a plain number
        has_bands = any(re.search(r"\d", cell) and not is_estimate(cell) for cell in matching)
        names_ages = bool(said & {"age", "ages"}) and not re.search(r"(?i)\d|id$", heading.text)
        return not is_bound and (has_bands or (names_ages and not names_estimates))
    return column == "measure" or (names_estimates and not (is_bound or heading.other_level))
