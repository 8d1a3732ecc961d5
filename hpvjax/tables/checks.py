"""Checks that compare the rows of a table: their units, duplicates, totals and age bands."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from math import inf, isnan

import numpy as np

from hpvjax.errors import InputError, warn
from hpvjax.model.types import ALL_TYPES
from hpvjax.tables import words
from hpvjax.tables.rows import Observation
from hpvjax.tables.table import Table
from hpvjax.tables.words import STANDARDISED_AGES, covers, is_missing, key, quoted

_MAX_TIMES = 200
_OWN_FILE = "If it is from another survey, put it in a file of its own."


def checked_rows(rows: list[Observation], table: Table) -> list[Observation]:
    """Return one source's rows without their totals, or refuse rows that are likely misread."""
    _check_splits(rows, table)
    for name in dict.fromkeys(row.measure for row in rows):
        own = [row for row in rows if row.measure == name]
        for above, row in pairwise(own):
            _check_merged_cells(above, row)
        if assumed := [row for row in own if not (row.unit_given or row.simulated)]:
            _check_default_unit(assumed, table)
        if "age_max" not in table.mapping.set:
            _check_band_starts(own, table)
    rows = _without_totals(rows)
    _check_overlaps(rows)
    return rows


def _check_default_unit(rows: list[Observation], table: Table) -> None:
    """Refuse to assume a measure's own unit where its numbers or their labels speak against it."""
    row = max(rows, key=lambda row: row.value)
    measure = table.measures[key(row.measure)]
    heading = row.record.headings["value"].text if "value" in row.record.headings else ""
    labels = {*map(key, row.record.unused.values()), *words.words_in(heading)}
    are_whole = all(x.value % 1 == 0 and isnan(x.lower) for x in rows)
    # The counts of a rare disease are of the same size as its rates.
    may_be_counts = are_whole and (measure.per > 1000 or row.value > measure.per / 50)
    if not measure.is_rate and row.value <= 1:
        doubt = "are all at most 1, so they may be proportions"
    elif measure.is_rate and row.value > min(measure.per / 10, 1000):
        doubt = f"reach {row.value:g}, which is very high for a rate {measure.unit}"
    elif (measure.is_rate and may_be_counts) or (labels & words.COUNT_WORDS and isnan(row.tested)):
        doubt = "may be counts"
    else:
        return
    counts = "cases and person_years" if measure.is_rate else "positive and tested"
    raise InputError(
        f"{row.origin}: the values of {row.measure} have no unit, and {doubt}. Counts need the "
        f"columns {counts}. Otherwise put their unit, such as '{measure.unit}', for UNIT:"
        f"{table.advice(set={'unit': 'UNIT'})}"
    )


def _check_splits(rows: list[Observation], table: Table) -> None:
    """Refuse rows that only an unused column tells apart, and say how to keep one group."""
    for first, row in _repeats(rows):
        cells = first.record.unused
        if differing := [x for x in cells if cells[x] != row.record.unused.get(x)]:
            # A column of numbers, such as a standard error, differs too but splits nothing.
            grouping = min(differing, key=lambda x: len({r.unused.get(x) for r in table.records}))
            raise InputError(
                f"{row.origin}: is a duplicate of {first.origin}, but for "
                f"{', '.join(map(quoted, differing))}. Keep one group:"
                f"{table.advice(where={grouping: cells[grouping]})}"
            )


def _check_merged_cells(above: Observation, row: Observation) -> None:
    """Refuse an empty cell in a row that goes on from the one above, as merged cells leave."""
    labels = ("age", "sex", "year", "among", "born")
    changes = [x for x in labels if getattr(row, x) != getattr(above, x)]
    is_same_survey = row.sex == above.sex and row.type == above.type and row.unit == above.unit
    suspects = {  # whether it goes on, and what to write if it does not
        "type": (len(changes) == 1 and row.unit == above.unit and above.type != ALL_TYPES, "all"),
        "year": (is_same_survey and "age" in changes, "NA"),
        "among": (is_same_survey and changes in (["age", "among"], ["year", "among"]), "all"),
        "born": (is_same_survey and changes == ["year", "born"], "NA"),
        "unit": (not row.unit_given, "its own unit"),
    }
    for column, (goes_on, otherwise) in suspects.items():
        text = above.record.cells.get(column, "")
        if goes_on and row.record.cells.get(column) == "" and not is_missing(text):
            raise InputError(
                f"{row.origin}: the {column} is empty, as merged cells leave it. If it is "
                f"{quoted(text)}, as above, fill it in on every row. If not, write {otherwise}."
            )


def _check_band_starts(rows: list[Observation], table: Table) -> None:
    """Refuse single ages with gaps, such as 15, 24 and 34, which probably stand for bands."""
    single = [row for row in rows if row.age_high - row.age_low == 1]
    ages = sorted({row.age_low for row in single})
    gaps = [(age, following) for age, following in pairwise(ages) if following > age + 1]
    if gaps and not any(0 < row.age_low < row.age_high - 1 < inf for row in rows):
        start, following = gaps[0]
        raise InputError(
            f"{single[0].origin}: the ages {', '.join(f'{age:g}' for age in ages[:4])} may be the "
            f"starts of bands, such as {start:g}-{following - 1:g}. For ENDS, put 'next' if they "
            "are and the last is open, 'next or 59' if it ends at 59, or 'same' for single years:"
            f"{table.advice(set={'age_max': 'ENDS'})}"
        )


def _without_totals(rows: list[Observation]) -> list[Observation]:
    """Return the rows without their totals, since a total counts the same people twice."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.measure, row.type, row.unit, repr(row.time), row.baseline].append(row)
    totals = [row for group in groups.values() for row in _totals(group)]
    if totals:
        more = f", as are {len(totals) - 1} more" if len(totals) > 1 else ""
        warn(f"{totals[0].origin}: skipped, because it is a total of other rows{more}. {_OWN_FILE}")
    skipped = set(map(id, totals))
    return [row for row in rows if id(row) not in skipped]


def _totals(rows: list[Observation]) -> Iterator[Observation]:
    """Yield each row that contains two or more rows, which cover its sexes, ages and years."""
    ages = np.array([(row.age_low, row.age_high) for row in rows])
    years = _spans([row.year for row in rows])
    born = _spans([row.born for row in rows])
    # Each of these is empty in a row that is of everyone.
    sex = np.array([row.sex.replace("both", "") for row in rows])
    among = np.array([row.among or "" for row in rows])
    activity = np.nan_to_num([row.activity for row in rows])
    extents = np.column_stack([ages, years, born, sex == "", among == "", activity])
    for i, row in enumerate(rows):
        inside = (extents != extents[i]).any(axis=1)
        for spans in (ages, years, born):
            inside &= (spans[:, 0] >= spans[i, 0]) & (spans[:, 1] <= spans[i, 1])
        for labels in (sex, among, activity):
            if labels[i]:
                inside &= labels == labels[i]
        if inside.sum() < 2:
            continue
        has_sexes = row.sex != "both" or set(sex[inside]) not in ({"male"}, {"female"})
        has_ages = row.age in ("all", *STANDARDISED_AGES) or covers(ages[inside].tolist(), *ages[i])
        people = set(among[inside])
        has_people = among[i] in people or any({f"un{x}", f"not {x}"} & people for x in people)
        has_years = all(covers(spans[inside].tolist(), *spans[i]) for spans in (years, born))
        if has_sexes and has_ages and has_people and has_years:
            yield row


def _spans(periods: list[str | None]) -> np.ndarray:
    """Return periods as half-open intervals of years. Those that are not given are all alike."""
    return np.add([words.parse_period(period or "") or (0, 0) for period in periods], (0, 1))


def _check_overlaps(rows: list[Observation]) -> None:
    """Refuse bands that share an end, and a rate that is given both crude and standardised."""
    by_start: dict[tuple[object, ...], Observation] = {}
    for row in rows:
        first = by_start.setdefault((*_series(row), row.age_low), row)
        if first.age != row.age and first.age_high == row.age_high:
            raise InputError(
                f"{row.origin}: the ages {first.age} and {row.age} count the same people twice. "
                f"Keep one with `where`. {_OWN_FILE}"
            )
    for row in rows:
        following = by_start.get((*_series(row), row.age_high - 1), row)
        if row.age_low < following.age_low < following.age_high - 1:
            raise InputError(
                f"{row.origin}: the ages {row.age} and {following.age} overlap, since a band "
                f"includes its last year. If it ends at the birthday, write {row.age_low:g}-"
                f"{row.age_high - 2:g}, and likewise in the other rows. {_OWN_FILE}"
            )


def check_together(rows: list[Observation]) -> None:
    """Check the rows of all the sources for duplicates and too many times."""
    for first, row in _repeats(rows):
        of_type = "" if row.type == ALL_TYPES else f" of type {row.type}"
        raise InputError(
            f"{row.origin}: is a duplicate of {first.origin} ({row.measure}{of_type}, {row.sex}, "
            f"{row.age}). Expected one row for each measure, sex, age, year or time, activity, "
            "among and born."
        )
    timed = {row.time: row for row in rows if not isnan(row.time)}
    for row in list(timed.values())[_MAX_TIMES:]:
        raise InputError(f"{row.origin}: exceeds the limit of {_MAX_TIMES} distinct times.")


def _repeats(rows: list[Observation]) -> Iterator[tuple[Observation, Observation]]:
    """Yield each row that is of the same people and time as an earlier one, after that one."""
    seen: dict[tuple[str, ...], Observation] = {}
    for row in rows:
        if (first := seen.setdefault((*_series(row), row.age), row)) is not row:
            yield first, row


def _series(row: Observation) -> tuple[str, ...]:
    # As text, because NaN does not equal itself.
    numbers = repr((row.time, row.year, row.baseline, row.activity, row.among, row.born))
    return row.measure, row.type, row.sex, row.unit, numbers
