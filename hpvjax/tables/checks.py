"""Checks that compare the rows of a table: their units, duplicates, totals and age bands."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hpvjax.errors import InputError, warn
from hpvjax.model.history import Measure
from hpvjax.model.types import ALL_TYPES
from hpvjax.tables.layout import Layout, Record
from hpvjax.tables.mappings import TableMapping, mapping_to_paste
from hpvjax.tables.rows import TIME_MEANS, Observation
from hpvjax.tables.words import (
    CALENDAR_YEAR,
    STANDARDISED_AGES,
    is_missing,
    key,
    parse_period,
    quoted,
)

MAX_TIMES = 200


def check_default_units(rows: list[Observation], measures: dict[str, Measure]) -> None:
    """Refuse to assume a unit where the numbers of one file speak against it."""
    for name in dict.fromkeys(row.measure for row in rows):
        measure = measures[key(name)]
        assumed = [row for row in rows if row.measure == name and not row.unit_given]
        if assumed and not measure.is_rate and all(row.value <= 1 for row in assumed):
            raise InputError(
                f"{assumed[0].origin}: every {name} without a unit is at most 1, so these may "
                "be proportions. Give the column 'unit' as 'proportion' or '%'."
            )
        rates = [row for row in assumed if measure.is_rate and not row.simulated]
        for row in rates:
            if row.value > measure.per / 10:
                raise InputError(
                    f"{row.origin}: the {name} of {row.value:g} has no unit, and is very high for "
                    f"one {measure.unit}. Say what it is per, in the column 'unit' or with `set`."
                )


def check_year_column(layout: Layout) -> None:
    """Refuse a `year` that is no calendar year, since it may be meant as the time."""
    years = [
        (record.origin, record.cells["year"])
        for record in layout.records
        if "time" not in record.cells and not is_missing(record.cells.get("year", ""))
    ]
    for origin, year in years:
        if not (CALENDAR_YEAR.search(year) or parse_period(year)):
            raise InputError(
                f"{origin}: year is {quoted(year)}. {TIME_MEANS}: if that is meant, name the "
                "column 'time'. Otherwise remove it."
            )


def check_splits(rows: list[Observation], records: list[Record], mapping: TableMapping) -> None:
    """Refuse rows that only an unused column tells apart, and say how to keep one group."""

    def distinct_cells(heading: str) -> int:
        return len({record.unused.get(heading) for record in records})

    seen: dict[tuple[object, ...], Record] = {}
    for row, record in zip(rows, records, strict=True):
        first = seen.setdefault((*_series(row), row.age), record)
        differing = [
            heading for heading, cell in first.unused.items() if cell != record.unused.get(heading)
        ]
        if differing:
            # A column of numbers, such as a standard error, differs too but splits nothing.
            grouping = min(differing, key=distinct_cells)
            advice = mapping_to_paste(mapping, where={grouping: first.unused[grouping]})
            raise InputError(
                f"{row.origin}: is a duplicate of {first.origin}, but for "
                f"{', '.join(map(quoted, differing))}. Keep one group:{advice}"
            )


def without_totals(rows: list[Observation]) -> list[Observation]:
    """Return the rows without their totals, since a total counts the same people twice."""
    groups = defaultdict(list)
    for row in rows:
        standard = row.age if row.age in STANDARDISED_AGES else ""
        groups[row.measure, row.type, row.unit, repr(row.time), row.baseline, standard].append(row)
    totals = [row for group in groups.values() for row in _totals(group)]
    if totals:
        more = f", as are {len(totals) - 1} more" if len(totals) > 1 else ""
        warn(
            f"{totals[0].origin}: skipped, because it is a total of other rows{more}. "
            "If it is from another survey, put it in a file of its own."
        )
    skipped = set(map(id, totals))
    return [row for row in rows if id(row) not in skipped]


def _totals(rows: list[Observation]) -> list[Observation]:
    """Return each row that contains two or more rows, which cover its sexes, ages and years."""
    no_period = (0, 0)
    periods = [parse_period(row.year or "") or no_period for row in rows]
    first, last = np.array(periods).T
    low = np.array([row.age_low for row in rows])
    high = np.array([row.age_high for row in rows])
    sex = np.array([row.sex for row in rows])
    activity = np.array([row.activity for row in rows])
    # A year that cannot be read as a period matches only the same text.
    year_text = np.array([str(row.year) for row in rows])
    year_text[[period != no_period for period in periods]] = ""

    totals = []
    for i, row in enumerate(rows):
        inside = (low >= low[i]) & (high <= high[i])
        inside &= (first >= first[i]) & (last <= last[i]) & (year_text == year_text[i])
        if row.sex != "both":
            inside &= sex == row.sex
        if not math.isnan(row.activity):
            inside &= activity == row.activity
        inside[i] = False
        if inside.sum() < 2:
            continue
        has_sexes = row.sex != "both" or set(sex[inside]) not in ({"male"}, {"female"})
        has_ages = row.age == "all" or _cover_range(low[inside], high[inside], low[i], high[i])
        has_years = _cover_range(first[inside], last[inside] + 1, first[i], last[i] + 1)
        if has_sexes and has_ages and has_years:
            totals.append(row)
    return totals


def _cover_range(starts: np.ndarray, ends: np.ndarray, start: float, end: float) -> bool:
    """Return whether the half-open intervals reach from `start` to `end` without a gap."""
    order = np.argsort(starts)
    reached = np.maximum.accumulate(ends[order])
    return (
        starts.min() == start
        and reached[-1] == end
        and bool(np.all(starts[order][1:] <= reached[:-1]))
    )


def warn_of_standardised_totals(rows: list[Observation]) -> None:
    """Warn of a standardised row beside others of its series, which count the same people."""
    counts = Counter(map(_series, rows))
    for row in rows:
        if row.age in STANDARDISED_AGES and counts[_series(row)] > 1:
            warn(
                f"{row.origin}: is fitted beside other rows of the same measure, sex and time. If "
                "they are of the same people, those count twice: keep one kind with `where`."
            )
            return


def warn_of_merged_types(rows: list[Observation], records: list[Record]) -> None:
    """Warn of an empty type in a row that goes on from the one above, as merged cells leave."""
    for (above, row), record in zip(pairwise(rows), records[1:], strict=True):
        is_empty = record.cells.get("type") == ""
        goes_on = _series(replace(row, type=above.type)) == _series(above) and row.age != above.age
        if is_empty and goes_on and above.type != ALL_TYPES:
            warn(
                f"{row.origin}: the type is empty, which means all types. If it is {above.type}, "
                "as in the row above, fill it in on every row. Otherwise write 'all'."
            )
            return


def warn_of_band_starts(rows: list[Observation], mapping: TableMapping) -> None:
    """Warn of single ages with gaps, such as 15, 24 and 34, which probably stand for bands."""
    if "age_max" in mapping.set:
        return
    for name in dict.fromkeys(row.measure for row in rows):
        closed = [row for row in rows if row.measure == name and row.age_high < math.inf]
        single = [row for row in closed if row.age_high - row.age_low == 1]
        has_bands = any(row.age_low > 0 and row.age_high - row.age_low > 1 for row in closed)
        ages = sorted({row.age_low for row in single})
        gaps = [(age, following) for age, following in pairwise(ages) if following > age + 1]
        if gaps and not has_bands:
            start, following = gaps[0]
            warn(
                f"{single[0].origin}: the ages {', '.join(f'{age:g}' for age in ages[:4])} are "
                f"read as single years. If they are the starts of bands, write {start:g}-"
                f"{following - 1:g}, or set age_max to 'next', which leaves the last band open "
                "('next or 64' ends it at 64, and 'same' confirms single years):"
                f"{mapping_to_paste(mapping, set={'age_max': 'next'})}"
            )
            return


def check_together(rows: list[Observation]) -> None:
    """Check the rows of all the sources for duplicates, overlaps and too many times."""
    seen: dict[tuple[object, ...], Observation] = {}
    times: set[float] = set()
    for row in rows:
        first = seen.setdefault((*_series(row), row.age), row)
        if first is not row:
            of_type = "" if row.type == ALL_TYPES else f" of type {row.type}"
            raise InputError(
                f"{row.origin}: is a duplicate of {first.origin} ({row.measure}{of_type}, "
                f"{row.sex}, {row.age}). Expected one row for each measure, sex, age, year or "
                "time, and activity."
            )
        if not math.isnan(row.time):
            times.add(row.time)
        if len(times) > MAX_TIMES:
            raise InputError(f"{row.origin}: exceeds the limit of {MAX_TIMES} distinct times.")
    _warn_of_shared_ends(rows)


def _series(row: Observation) -> tuple[str, ...]:
    # As text, because NaN does not equal itself.
    numbers = repr((row.time, row.year, row.baseline, row.activity))
    return row.measure, row.type, row.sex, row.unit, numbers


def _warn_of_shared_ends(rows: list[Observation]) -> None:
    bands = [row for row in rows if row.age_high - row.age_low > 1]
    by_start = {(*_series(row), row.age_low): row for row in bands}
    for row in bands:
        following = by_start.get((*_series(row), row.age_high - 1))
        if following:
            warn(
                f"{row.origin}: the ages {row.age} and {following.age} overlap, since a band "
                f"includes its last year. If it ends at the birthday, write "
                f"{row.age_low:g}-{row.age_high - 2:g}, and likewise in the other rows."
            )
            return
