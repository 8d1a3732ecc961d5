"""Decide which column holds what. A wide table has several series of estimates side by side."""

import re
from dataclasses import dataclass, replace

from hpvjax.errors import InputError, suggest
from hpvjax.tables.grid import Row
from hpvjax.tables.headings import Heading, Measures
from hpvjax.tables.mappings import TableMapping, mapping_to_paste
from hpvjax.tables.numerals import is_estimate, readings
from hpvjax.tables.words import (
    AMBIGUOUS_COLUMNS,
    BOUNDS,
    COLUMNS,
    COUNTS,
    ESTIMATE_WORDS,
    INTERVAL_WORDS,
    YES_OR_NO,
    is_age,
    is_missing,
    is_same,
    key,
    parse_age,
    parse_sex,
    parse_unit,
    quoted,
    words_in,
)

_SERIES_COLUMNS = (*BOUNDS, "interval_end", "fraction", *COUNTS)
# The first of these that a table has is the main column of each series.
MAIN_COLUMNS = ("value", "fraction", "positive", "cases")
_MAX_LISTED = 40


@dataclass(frozen=True)
class Columns:
    headings: list[Heading]
    series: list[dict[str, int]]  # for each series, the index of each of its columns

    @property
    def unused(self) -> list[int]:
        used = {i for series in self.series for i in series.values()}
        return [i for i in range(len(self.headings)) if i not in used]


def assign_columns(headings: list[Heading], rows: list[Row], mapping: TableMapping) -> Columns:
    """Return the table's series, each with its own columns and those that all of them share."""
    _refuse_individual_data(headings, rows)
    for text in mapping.columns.values():
        index_of(text, headings)  # refuses a heading that the table lacks
    headings = _resolve_by_cells(headings, rows)
    headings = _resolve_ambiguous(headings, rows)
    shared = _shared_columns(headings, rows, mapping)

    main = next((column for column in MAIN_COLUMNS if _has(headings, column)), "value")
    indices = _indices(main, headings)
    # Beside a column of sexes, one headed "Males" is an extra one; and so is `rate` beside `value`.
    indices = [i for i in indices if shared.keys().isdisjoint(headings[i].qualifiers)] or indices
    indices = [i for i in indices if key(headings[i].text) == main] or indices
    standardised = [headings[i] for i in indices if headings[i].is_standardised]
    if len(standardised) < len(indices) and any(not one.measure for one in standardised):
        indices = [_one_of(main, indices, headings, mapping)]  # one rate, crude and standardised
    by_qualifiers: dict[tuple[tuple[str, str], ...], list[int]] = {}
    for i in indices:
        by_qualifiers.setdefault(tuple(headings[i].qualifiers.items()), []).append(i)
    all_series = [
        shared | {main: _one_of(main, alike, headings, mapping)} for alike in by_qualifiers.values()
    ]
    for column in _SERIES_COLUMNS:
        if column != main:
            _attach(column, all_series, main, headings, mapping)
    for series in all_series:
        for column, i in series.items():
            if column in BOUNDS and headings[i].other_level:
                raise InputError(f"found {quoted(headings[i].text)}; expected 95% intervals.")
    return Columns(headings, all_series or [shared])


def _shared_columns(
    headings: list[Heading], rows: list[Row], mapping: TableMapping
) -> dict[str, int]:
    """Return the index of each column, such as age, that belongs to every series."""
    shared: dict[str, int] = {}
    for column in dict.fromkeys(heading.column for heading in headings):
        if column not in ("", "value", *_SERIES_COLUMNS):
            shared[column] = _one_of(column, _indices(column, headings), headings, mapping)
    if "age" in shared and (
        "age_min" in shared or not _are_single_ages(cells_at(rows, shared["age"]))
    ):  # the ages are no starts of bands, for age_max to end
        shared.pop("age_min", None)
        shared.pop("age_max", None)
    return shared


def index_of(text: str, headings: list[Heading]) -> int:
    for i, heading in enumerate(headings):
        if is_same(heading.text, text):
            return i
    near = suggest(text, [heading.text for heading in headings if heading.text])
    raise InputError(f"there is no heading {quoted(text)}. {near} Found {list_headings(headings)}.")


def list_headings(headings: list[Heading]) -> str:
    return ", ".join([quoted(heading.text) for heading in headings if heading.text][:_MAX_LISTED])


def cells_at(rows: list[Row], index: int) -> list[str]:
    """Return the cells of one column that are not missing."""
    cells = [row.cell(index) for row in rows]
    return [cell for cell in cells if not is_missing(cell)]


def _refuse_individual_data(headings: list[Heading], rows: list[Row]) -> None:
    """Refuse a table with a row for each person: single ages, and a yes or no for an estimate."""
    ages = _indices("age", headings)
    if len(rows) < 2 or not ages or not _are_single_ages(cells_at(rows, ages[0])):
        return
    has_units = any(heading.units for heading in headings)
    if has_units or _has(headings, "unit", "tested", "person_years", *BOUNDS):
        return
    results = [
        i for i, heading in enumerate(headings) if heading.column in ("value", "positive", "cases")
    ]
    for i in results or _indices("", headings):
        cells = cells_at(rows, i)
        if len(set(cells)) > 1 and all(key(cell) in YES_OR_NO for cell in cells):
            raise InputError(
                f"it seems to have one row for each person, as {quoted(headings[i].text)} holds "
                "only yes or no. Count them by sex and age group, and give the columns measure, "
                "sex, age, positive and tested."
            )


def missing_columns_error(
    missing: list[str], columns: Columns, rows: list[Row], measures: Measures, mapping: TableMapping
) -> InputError:
    """Return an error with a mapping to paste. What the file does not show is a placeholder."""
    mapped: dict[str, str] = {}
    fixed = {}
    for column in missing:
        suitable = [
            columns.headings[i].text
            for i in columns.unused
            if _shows_column(column, columns.headings[i], cells_at(rows, i), measures)
        ]
        if len(suitable) == 1 and suitable[0] not in mapped.values():
            mapped[column] = suitable[0]
        elif suitable or column == "value":
            mapped[column] = "HEADING"
        else:
            fixed[column] = column.upper()
    names = dict.fromkeys(measure.name for measure in measures.values())
    meanings = {
        "HEADING": "one of the headings",
        "MEASURE": f"one of {', '.join(names)}",
        "SEX": "male, female or both",
        "AGE": "the ages, such as 15-19",
    }
    to_fill_in = [
        f" For {placeholder}, put {meaning}."
        for placeholder, meaning in meanings.items()
        if placeholder in (*mapped.values(), *fixed.values())
    ]
    advice = mapping_to_paste(mapping, columns=mapped, set=fixed)
    return InputError(
        f"the header has no column for {', '.join(missing)}; found "
        f"{list_headings(columns.headings)}.{''.join(to_fill_in)} Say how to read it:{advice}"
    )


def columns_suited(cell: str, measures: Measures) -> set[str]:
    """Return the required columns in which this cell could be read."""
    can_be_read = {
        "measure": key(cell) in measures,
        "sex": parse_sex(cell),
        "age": is_age(cell),
        "value": is_estimate(cell),
    }
    return {column for column, reading in can_be_read.items() if reading}


def _shows_column(column: str, heading: Heading, cells: list[str], measures: Measures) -> bool:
    """Return whether an unused column's heading and cells show it to be a required one."""
    matching = [cell for cell in cells if column in columns_suited(cell, measures)]
    if not heading.text or len(matching) <= len(cells) / 2:
        return False
    words = words_in(heading.text)
    is_bound = bool(words & INTERVAL_WORDS) or any(COLUMNS.get(word) in BOUNDS for word in words)
    names_estimates = bool(words & ESTIMATE_WORDS or heading.units or heading.is_standardised)
    if column == "sex":  # "all" and "total" may be said of anything
        return "sex" in words or any(parse_sex(cell) != "both" for cell in matching)
    if column == "age":  # and so may a plain number
        has_bands = any(re.search(r"\d", cell) and not is_estimate(cell) for cell in matching)
        names_ages = bool(words & {"age", "ages"}) and not re.search(r"(?i)\d|id$", heading.text)
        return not is_bound and (has_bands or (names_ages and not names_estimates))
    if column == "value":
        return names_estimates and not (is_bound or heading.other_level)
    return True


def _resolve_by_cells(headings: list[Heading], rows: list[Row]) -> list[Heading]:
    """Return the headings, with totals unused, and units and intervals' upper ends recognised."""
    headings = list(headings)
    names_a_sex = any(heading.sex in ("male", "female") for heading in headings)
    is_wide_by_sex = names_a_sex and not _has(headings, "sex")
    for i, heading in enumerate(headings):
        cells = cells_at(rows, i)
        is_total = heading.sex == "both" and heading.column == "value" and not heading.measure
        follows_interval = i > 0 and headings[i - 1].column == "interval"
        may_be_unit = not heading.column and not _has(headings, "unit")
        if is_total and not is_wide_by_sex and not heading.age:
            headings[i] = replace(heading, column="", sex="")
        elif follows_interval and cells and all(map(readings, cells)):
            # As Stata and SAS print it, one heading spans both ends.
            if heading.column == "interval" or not heading.text:
                headings[i] = replace(heading, column="interval_end")
        elif may_be_unit and cells and all(map(parse_unit, cells)):
            headings[i] = replace(heading, column="unit", unread=[])
    return headings


def _resolve_ambiguous(headings: list[Heading], rows: list[Row]) -> list[Heading]:
    """Return the headings, with those such as "N" or "seropositive" decided by their context."""
    headings = list(headings)
    has_denominator = _has(headings, "tested", "person_years") or _ambiguous("tested", headings)
    if has_denominator and not _has(headings, "unit"):
        for i, heading in enumerate(headings):
            may_be_count = heading.column == "value" and heading.is_count and not heading.units
            if may_be_count and _are_whole(cells_at(rows, i)):
                headings[i] = replace(heading, column="positive")

    has_only_cases = _has(headings, "cases") and not _has(headings, "value", "person_years")
    wanted = []
    has_count_in_value = any(
        heading.column == "value" and heading.count_place for heading in headings
    )
    if _has(headings, "positive") or has_only_cases or has_count_in_value:
        wanted.append("tested")
    if _has(headings, "person_years") and not _has(headings, "value"):
        wanted.append("cases")
    for column in wanted:
        for i in _ambiguous(column, headings):
            headings[i] = replace(headings[i], column=column, unread=[])
    for i in _ambiguous("year", headings):
        if all(cell.startswith(("19", "20")) for cell in cells_at(rows, i)):
            headings[i] = replace(headings[i], column="year", unread=[])
    return headings


def _ambiguous(column: str, headings: list[Heading]) -> list[int]:
    """Return the indices of the unknown headings that may mean a column which the table lacks."""
    if _has(headings, column):
        return []
    indices = []
    for i in _indices("", headings):
        text = " ".join(headings[i].unread) or headings[i].text
        if AMBIGUOUS_COLUMNS.get(key(text)) == column:
            indices.append(i)
    return indices


def _has(headings: list[Heading], *columns: str) -> bool:
    return any(heading.column in columns for heading in headings)


def _indices(column: str, headings: list[Heading]) -> list[int]:
    return [i for i, heading in enumerate(headings) if heading.column == column]


def _one_of(column: str, indices: list[int], headings: list[Heading], mapping: TableMapping) -> int:
    """Return the one index that holds the column, preferring a heading of its exact name."""
    indices = [i for i in indices if key(headings[i].text) == key(column)] or indices
    if len(indices) > 1:
        texts = [headings[i].text for i in indices]
        raise InputError(
            f"{' and '.join(map(quoted, texts[:5]))} each look like the column '{column}'. "
            "Expected one such column. To choose one, put it for "
            f"HEADING:{mapping_to_paste(mapping, columns={column: 'HEADING'})}"
        )
    return indices[0]


def _attach(
    column: str,
    all_series: list[dict[str, int]],
    main: str,
    headings: list[Heading],
    mapping: TableMapping,
) -> None:
    """Give each series its column of this kind: the one so qualified, or the next in turn."""
    indices = _indices(column, headings)
    unqualified = [i for i in indices if not headings[i].qualifiers]
    if len(all_series) > 1 and unqualified:
        if len(unqualified) != len(all_series):
            example = quoted(headings[unqualified[0]].text)
            advice = mapping_to_paste(mapping, columns={main: "HEADING", column: "HEADING"})
            raise InputError(
                f"found {len(unqualified)} column(s) such as {example} for {len(all_series)} "
                "columns of values, and cannot tell whose they are. "
                f"Read each series apart, with its own heading for each HEADING:{advice}"
            )
        for series, i in zip(all_series, unqualified, strict=True):
            series[column] = i
        return
    for series in all_series:
        matching = [i for i in indices if _belongs_to(headings[i], headings[series[main]])]
        qualified = [i for i in matching if headings[i].qualifiers]
        if matching:
            series[column] = _one_of(column, qualified or matching, headings, mapping)


def _belongs_to(heading: Heading, main: Heading) -> bool:
    """Return whether the main heading shares its qualifiers. It may leave the measure unsaid."""
    expected = {"measure": heading.measure} | main.qualifiers
    if heading.standard and heading.is_standardised != main.is_standardised:
        return False
    return heading.qualifiers.items() <= expected.items()


def _are_whole(cells: list[str]) -> bool:
    def is_whole(cell: str) -> bool:
        return any(number % 1 == 0 for number in readings(cell).values()) and "%" not in cell

    return bool(cells) and all(map(is_whole, cells))


def _are_single_ages(cells: list[str]) -> bool:
    bands = [band for band in map(parse_age, cells) if band]
    return bool(bands) and all(high - low == 1 for low, high in bands)
