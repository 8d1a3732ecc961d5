"""Turn the cells of one row into an observation in the standard units, or refuse them."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import NoReturn

from hpvjax.errors import InputError, suggest
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.structure import SEXES_AND_BOTH
from hpvjax.model.types import ALL_TYPES
from hpvjax.tables import words
from hpvjax.tables.hpv_types import type_set_name
from hpvjax.tables.numerals import FRACTION, parse_number, readings, split_estimate, split_interval
from hpvjax.tables.table import Record, Series, Table
from hpvjax.tables.words import CALENDAR_YEAR, FALL, MAX_AGE, OF_ALL_TYPES, RATIO, quoted

_TIME_MEANS = "Time counts years since the infection's introduction"
_MAY_BE_A_CODE = "If it is a code for a missing number, leave the cell empty."
_MAX_TIME = 1_000
_MAX_ACTIVITY = 1000
# How many times a value may differ from its counts. Weighted surveys differ a little from theirs.
_MOST_RATIO = Decimal("1.5")

Counts = dict[str, Decimal]


@dataclass(kw_only=True)
class Observation:
    """A row of the standard table, whose columns are all of these fields but the last two."""

    measure: str
    type: str
    sex: str
    age: str
    value: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    unit: str
    time: float
    year: str | None
    baseline: str | None
    among: str | None
    born: str | None
    activity: float
    tested: float = math.nan
    cases: float = math.nan
    person_years: float = math.nan
    simulated: bool
    age_low: float
    age_high: float
    origin: str
    record: Record
    unit_given: bool = False


def parse_row(record: Record, table: Table, mark: str, is_stored: bool) -> Observation:
    """Return the record's observation. `mark` is the table's decimal mark."""
    cells = defaultdict(str, record.cells)
    given = {column: text for column, text in cells.items() if not words.is_missing(text)}
    names = (measure.name for measure in table.measures.values())
    measure = table.measure_of(record) or _refuse("measure", cells["measure"], names)
    sex = words.parse_sex(cells["sex"]) or _refuse("sex", cells["sex"], SEXES_AND_BOTH)
    standardised_age = words.parse_standardised_age(cells["age"])
    age_low, age_high = (0.0, math.inf) if standardised_age else _age(record.ages)
    flag = given.get("simulated", "false").removesuffix(".0")
    flag = words.FLAGS.get(words.key(flag)) or _refuse("simulated", flag, ("true", "false"))
    if "unit" in given:
        record.units.append(given["unit"])
    unit = next(filter(None, map(words.ratio_named, record.units)), measure.unit)
    measure = words.as_observed(measure, unit)
    row = Observation(
        measure=measure.name,
        type=type_set_name(cells["type"], table.types),
        sex=sex,
        age=standardised_age or words.band_label(age_low, age_high),
        unit=unit,
        time=_time(given.get("time", ""), mark),
        year=_period("year", given),
        baseline=_period("baseline", given) if unit == FALL else None,
        among=_among(given.get("among", "all"), measure, table.stratum),
        born=_period("born", given),
        activity=_activity(given.get("activity", ""), mark),
        simulated=flag == "true",
        age_low=age_low,
        age_high=age_high,
        origin=record.origin,
        record=record,
    )
    counts = _counts(given, record.headings, measure, mark)
    is_counted = "value" not in given
    if problem := _conflict(row, measure, counts, is_counted, table):
        raise InputError(problem)
    if standardised_age:
        counts = {"tested": counts["tested"]} if "tested" in counts else {}  # the rest are crude

    texts = _estimate({"value": "0"} | given)  # the counts replace that 0 below
    units = record.units + ["%" for text in texts.values() if "%" in text]
    scale = _scale(measure, unit, units)
    row.unit_given = bool(units) or is_counted
    if "baseline" in given and unit != FALL and (unit == "%" or not units):
        raise InputError(
            f"has a baseline, but not the unit '{FALL}'. If it is no fall, leave the baseline "
            f"empty. If it is one, say so:{table.advice(set={'unit': FALL})}"
        )
    written = {what: parse_number(what, text, mark) for what, text in texts.items()}
    numbers = {what: _float(what, number * scale) for what, number in written.items()}
    if unit == RATIO and (counts or min(numbers.values()) <= 0):
        raise InputError(
            f"the unit is '{RATIO}', which is weighed by its logarithm. Expected a value and any "
            "interval above 0, and no counts."
        )
    if is_counted:
        numbers["value"] = _float("value", _value_from_counts(counts, measure))
        texts["value"] = f"{numbers['value']:g}"
    elif not (is_stored or unit == FALL or row.simulated) and numbers["value"] >= 0:
        _check_against_counts(written["value"], scale, counts, measure, table)
    vars(row).update(numbers, **{x: _float(x, counts[x]) for x in counts if x != "positive"})
    _check_numbers(row, measure, texts)
    return row


def _float(what: str, number: Decimal) -> float:
    if not math.isfinite(number):
        raise InputError(f"{what} is too large; expected a finite number.")
    return float(number) + 0.0  # no negative zero


def _refuse(what: str, text: str, choices: Iterable[str]) -> NoReturn:
    hint = "" if text else " Fill it in on every row, without merged cells."
    advice = suggest(text[:60], dict.fromkeys(choices))
    raise InputError(f"{what} is {quoted(text)}. {advice}{hint}")


def _among(text: str, measure: Measure, stratum: str) -> str | None:
    """Return the people whom a row is among, or None for everyone."""
    choices = words.among_words(stratum)
    among = choices.get(words.among_key(text))
    if among is None:
        names = ", ".join(dict.fromkeys(choices.values()))
        hint = "" if stratum else " Any other needs a [stratum] in the study."
        raise InputError(f"among is {quoted(text)}; expected one of {names}.{hint}")
    is_a_level = among not in words.AMONG.values()
    if among != "all" and not measure.parts and is_a_level == (measure != VACCINATED):
        raise InputError(f"among is {quoted(text)}, but {measure.name} is a share of everyone.")
    return None if among == "all" else among


def _age(text: str) -> tuple[float, float]:
    """Return the half-open band of ages, or refuse the text."""
    if band := words.parse_age(text):
        return band
    if words.is_date(text):
        raise InputError(
            f"age is {quoted(text)}, which looks like a band that a spreadsheet turned into a "
            "date. Format the column as text and type the band again, or write '10 to 14'."
        )
    raise InputError(
        f"age is {quoted(text)}; expected whole years up to {MAX_AGE}, the younger first, "
        "such as 15-19, 45+, <20, 17 or all; or who-standardised or segi-standardised."
    )


def _period(column: str, given: dict[str, str]) -> str | None:
    """Return the year or period in a column, in its one spelling."""
    if column not in given:
        return None
    first, last = words.parse_period(given[column]) or (0, 0)
    if not words.FIRST_YEAR <= first <= last <= words.LAST_YEAR:
        cause = ", which runs backwards" if first > last else ""
        may_be_time = column == "year" and not CALENDAR_YEAR.search(given[column])
        hint = f" {_TIME_MEANS}, under 'time'." if may_be_time else ""
        raise InputError(
            f"{column} is {quoted(given[column])}{cause}; expected a year or a period, such as "
            f"2003-2006, from {words.FIRST_YEAR} to {words.LAST_YEAR}.{hint}"
        )
    return words.period_label(first, last)


def _time(text: str, mark: str) -> float:
    if not text:
        return math.nan
    if CALENDAR_YEAR.search(text) or words.is_date(text):
        raise InputError(
            f"time is {quoted(text)}, which looks like a calendar year or a date. {_TIME_MEANS}; "
            "leave it empty for a survey of an endemic infection."
        )
    time = parse_number("time", text, mark)
    if not 0 <= time <= _MAX_TIME:
        raise InputError(f"time is {text}; expected 0 to {_MAX_TIME:,}. {_TIME_MEANS}.")
    return _float("time", time)


def _activity(text: str, mark: str) -> float:
    if words.key(text) in ("", "all", "total"):
        return math.nan
    group = parse_number("activity", text, mark)
    if not 1 <= group <= _MAX_ACTIVITY or group % 1:
        raise InputError(
            f"activity is {text}; expected a group's whole number, from 1 for the least active."
        )
    return float(group)


def _conflict(
    row: Observation, measure: Measure, counts: Counts, is_counted: bool, table: Table
) -> str | None:
    """Return how a row's labels, unit and counts fail to suit each other, or None if they do."""
    found = f"the unit is '{row.unit}'"
    is_standardised = row.age in words.STANDARDISED_AGES
    if row.born and (is_standardised or not row.year):
        return "a row with `born` needs a year, and ages that are not standardised."
    if row.type != ALL_TYPES and not measure.parts:
        text = quoted(row.record.cells["type"])
        return f"type is {text}, but {row.measure} counts people, and has no type. Leave it empty."
    if row.unit == OF_ALL_TYPES and not table.types:
        return (
            f"{found}, which needs a study with [types] (for hpvjax data, give one with --study)."
        )
    if row.unit == OF_ALL_TYPES and row.type == ALL_TYPES:
        return (
            f"{found}, but the row is of all types, which always make 100%. Expected a group or "
            "numbers in the column 'type'."
        )
    if row.unit == OF_ALL_TYPES and "person_years" in counts:
        return (
            f"{found}, which has no person_years. Expected as counts the cases with these types "
            "(positive), and all the cases that were typed (tested)."
        )
    if is_standardised and not words.standard_of(row.age, measure):
        return (
            f"the value is age-standardised, but {row.measure} has no standard population. Give "
            "the age as who-standardised or segi-standardised, or give the measure a `standard`."
        )
    if is_standardised and is_counted:
        return f"the age is {row.age}, but counts give a crude value. Expected a value."
    if row.unit == FALL and not (row.year and row.baseline):
        return "a fall needs a year and a baseline, such as 2011 and 2004-2006."
    if row.unit == FALL and is_counted:
        return f"{found}, but counts give no fall. Expected a value."
    if row.unit == RATIO and row.among in (None, *words.AMONG.values()):
        return (
            f"{found}, which compares one level of a [stratum] with the other. Expected that level "
            "under `among`, such as hiv."
        )
    return None


def _estimate(given: dict[str, str]) -> dict[str, str]:
    """Return the texts of the value and, wherever the row has them, of its interval's ends."""
    value, beside = split_estimate(given["value"])
    ends: dict[str, str] = {end: given[end] for end in ("lower", "upper") if end in given}
    joined = given.get("interval", beside)
    if "interval_end" in given:
        joined = f"{joined} to {given['interval_end']}"
    if len(ends) == 1:
        end, joined = ends.popitem()  # one column may hold both ends
        if not split_interval(joined):
            raise InputError(f"only {end} is given; expected lower and upper, or neither.")
    if joined and not ends:
        if not (pair := split_interval(joined)):
            raise InputError(f"the interval is {quoted(joined)}; expected one such as 9.1-18.8.")
        ends["lower"], ends["upper"] = pair
    return {"value": value, **ends}


def _scale(measure: Measure, ours: str, units: list[str]) -> Decimal:
    """Return the factor that takes a number in all of these units to the row's own."""
    expected = "per 1000, per 100,000 or per person-year" if measure.is_rate else "% or proportion"
    scales: dict[Decimal, str] = {}
    for unit in units:
        if ours in words.COMPARING:
            if words.ratio_named(unit) != ours and (unit != "%" or ours == RATIO):
                raise InputError(f"the units {quoted(unit)} and '{ours}' disagree; expected one.")
        elif denominator := words.denominator_for(unit, measure):
            scales[measure.per / denominator] = quoted(unit)
        else:
            raise InputError(f"the unit of {measure.name} is {quoted(unit)}; expected {expected}.")
    if len(scales) > 1:
        raise InputError(f"the units {' and '.join(scales.values())} disagree; expected one.")
    return next(iter(scales), Decimal(1))


def _check_numbers(row: Observation, measure: Measure, texts: dict[str, str]) -> None:
    """Refuse a value or an interval that cannot be. `texts` are as they were written."""
    for what, text in texts.items():
        number = getattr(row, what)
        if row.unit == FALL and number >= 100:
            raise InputError(
                f"{what} is a fall of {text.rstrip('%')}%; expected less than 100%, since a fall "
                "is weighed by the logarithm of what is left."
            )
        if number < 0 and row.unit != FALL and not (row.simulated and measure.is_rate):
            hint = " If the interval reaches below zero, write 0." if what == "lower" else ""
            raise InputError(
                f"{what} is negative ({text}); expected 0 or more. {_MAY_BE_A_CODE}{hint}"
            )
        if number > 100 and not measure.is_rate:
            raise InputError(
                f"{what} is {text}, a {measure.name} of {number:g}%; expected at most 100%. "
                "Check the unit."
            )
    interval = f"{texts.get('lower')} to {texts.get('upper')}"
    if row.lower > row.upper:
        raise InputError(f"the interval is {interval}; expected the lower end first.")
    if row.value < row.lower or row.value > row.upper:
        raise InputError(
            f"the value {texts['value']} lies outside its own interval, {interval}. "
            "Expected all three in the same unit, with the value between the ends."
        )


def _counts(given: dict[str, str], headings: Series, measure: Measure, mark: str) -> Counts:
    """Return the row's counts by column. Those that a value's cell holds are taken out of it."""
    texts = {name: given[name] for name in words.COUNTS if name in given}
    if "value" in given and "value" in headings:
        # Under a heading such as "n (%)", a cell is such as `40 (16.0)`.
        first, second = split_estimate(given["value"])
        place = headings["value"].count_place
        if not place and "tested" in given and second.endswith("%") and readings(second):
            place = "first"
        count, share = (first, second) if place == "first" else (second, first)
        if place and readings(count) and (place == "second" or "%" not in count):
            texts = {"positive": count} | texts
            given["value"] = share
            if not share:
                del given["value"]
    if measure.is_rate and "positive" in texts:
        texts.setdefault("cases", texts.pop("positive"))
    for column in ("fraction", "value"):
        # Both `36/240 (15.0)` and `15.0 (36/240)` are written.
        outside, inside = split_estimate(given.get(column, ""))
        for part, other in ((outside, inside), (inside, outside)):
            if column in given and (fraction := FRACTION.fullmatch(part)):
                texts.update(zip(_count_columns(measure), fraction.groups(), strict=True))
                del given[column]
                if other:
                    given.setdefault("value", other)
    if "fraction" in given:
        raise InputError(f"the counts are '{given['fraction']:.60}'; expected such as 36/240.")
    counts = {}
    for name, text in texts.items():
        factor = headings[name].factor if name in headings else None
        counts[name] = parse_number(name, text, mark, is_count=not factor) * (factor or 1)
        if counts[name] < 0 or "%" in text:
            raise InputError(
                f"{name} is {text}; expected a count that is not negative. {_MAY_BE_A_CODE}"
            )
    return counts


def _count_columns(measure: Measure) -> tuple[str, str]:
    return ("cases", "person_years") if measure.is_rate else ("positive", "tested")


def _count_pair(counts: Counts, measure: Measure) -> tuple[Decimal, Decimal] | None:
    """Return the numerator and the denominator, if the row has both and the second is above 0."""
    events, among = _count_columns(measure)
    numerator = counts.get(events, counts.get("cases"))
    return (numerator, counts[among]) if numerator is not None and counts.get(among) else None


def _value_from_counts(counts: Counts, measure: Measure) -> Decimal:
    """Return the value that the counts give, in the measure's own unit."""
    if not (pair := _count_pair(counts, measure)):
        columns = " and ".join(_count_columns(measure))
        raise InputError(f"has no value, and no {columns} above 0 to work one out from.")
    numerator, denominator = pair
    if not measure.is_rate and numerator > denominator:
        raise InputError(
            f"{numerator} are positive of {denominator} tested; expected no more than were tested."
        )
    return measure.per * numerator / denominator


def _check_against_counts(
    written: Decimal, scale: Decimal, counts: Counts, measure: Measure, table: Table
) -> None:
    """Refuse a value that is further from its counts than rounding and weights explain.

    `scale` takes the number as it was `written` to the measure's unit.
    """
    if not (pair := _count_pair(counts, measure)):
        return
    numerator, denominator = pair
    counted = measure.per * numerator / denominator
    value = written * scale
    rounding = scale * Decimal(10) ** int(written.as_tuple().exponent) / 2
    nearest = min(max(counted, value - rounding), value + rounding)
    low, high = sorted((nearest, counted))
    if high > low * _MOST_RATIO:
        events = "positive" if "positive" in counts else "cases"
        among = _count_columns(measure)[1].replace("_", "-")
        raise InputError(
            f"the value, {float(value):g} {measure.unit}, disagrees with {float(numerator):g} "
            f"{events} in {float(denominator):g} {among}, which give {float(counted):.3g} "
            f"{measure.unit}. Check its unit and the columns. If a survey's weights explain it, "
            f"leave the count out:{table.advice(set={events: 'NA'})}"
        )
