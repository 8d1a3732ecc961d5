"""Turn the cells of one row into an observation in the standard units, or refuse them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NoReturn

from hpvjax.errors import InputError, suggest
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.structure import SEXES_AND_BOTH
from hpvjax.model.types import ALL_TYPES, TypeGroup
from hpvjax.tables import words
from hpvjax.tables.counts import Counts, check_against_counts, parse_counts, value_from_counts
from hpvjax.tables.hpv_types import type_set_name
from hpvjax.tables.layout import Layout, Record
from hpvjax.tables.numerals import parse_number, split_estimate, split_interval
from hpvjax.tables.words import (
    CALENDAR_YEAR,
    FALL,
    MAX_AGE,
    OF_ALL_TYPES,
    RATIO,
    is_missing,
    quoted,
)

_TIME_MEANS = "Time counts years since the infection's introduction"
MAX_TIME = 1_000
_MAX_ACTIVITY = 1000


@dataclass(frozen=True)
class Observation:
    measure: str
    type: str
    sex: str
    age: str
    value: float
    lower: float
    upper: float
    unit: str
    time: float
    year: str | None
    baseline: str | None
    among: str | None
    born: str | None
    activity: float
    tested: float
    cases: float
    person_years: float
    simulated: bool
    age_low: float
    age_high: float
    origin: str
    unit_given: bool


def parse_row(
    record: Record, mark: str, measures: dict[str, Measure], layout: Layout, *, checks_counts: bool
) -> Observation:
    """Return the record's observation. `mark` is the table's decimal mark."""
    cells = dict.fromkeys(("measure", "sex"), "") | record.cells
    given = {column: text for column, text in cells.items() if not is_missing(text)}
    measure = measures.get(words.key(cells["measure"]))
    if measure is None:
        _refuse("measure", cells["measure"], [known.name for known in measures.values()])
    sex = words.parse_sex(cells["sex"])
    if sex is None:
        _refuse("sex", cells["sex"], SEXES_AND_BOTH)
    standardised_age = words.parse_standardised_age(cells.get("age", ""))
    age_low, age_high = (0.0, math.inf) if standardised_age else _age(record.ages)
    if "born" in given and (standardised_age or "year" not in given):
        raise InputError("a row with `born` needs a year, and ages that are not standardised.")
    simulated = _is_simulated(given.get("simulated", "false"))

    type_set = _type_set(cells.get("type", ""), measure, layout.types)

    units = list(record.units)
    if "unit" in given:
        units.append(given["unit"])
    unit = next(filter(None, map(words.ratio_named, units)), measure.unit)
    measure = words.as_observed(measure, unit)
    counts = parse_counts(given, record.headings, measure, mark)
    if unit == OF_ALL_TYPES:
        _check_share_of_types(type_set, layout.types, counts)
    is_counted = "value" not in given
    among = _among(given.get("among", "all"), measure, words.stratum_of(measures.values()))
    if standardised_age:
        _check_standardised(standardised_age, measure, is_counted)
        counts = {"tested": counts["tested"]} if "tested" in counts else {}  # the rest are crude
    texts = _estimate({"value": "0"} | given)  # the counts replace that 0 below
    units += ["%" for text in texts.values() if "%" in text]
    is_fall = unit == FALL
    scale = _scale(measure, units) if unit == measure.unit else _scale_of_ratio(unit, units)
    _check_baseline(given, unit, bool(units), layout)
    written = {what: parse_number(what, text, mark) for what, text in texts.items()}
    numbers = {what: _float(what, number * scale) for what, number in written.items()}
    if unit == RATIO:
        _check_ratio(numbers, among, counts)
    if is_counted:
        numbers["value"] = _float("value", value_from_counts(counts, measure))
        texts["value"] = f"{numbers['value']:g}"
    elif checks_counts and not (is_fall or simulated) and numbers["value"] >= 0:
        check_against_counts(written["value"], scale, counts, measure, layout.mapping)
    kept = {name: _float(name, count) for name, count in counts.items()}
    if is_fall:
        _check_fall(numbers, texts)
    elif not (simulated and measure.is_rate):
        _check_range(measure, numbers, texts)
    _check_interval(numbers, texts)
    return Observation(
        measure=measure.name,
        type=type_set,
        sex=sex,
        age=standardised_age or words.band_label(age_low, age_high),
        value=numbers["value"],
        lower=numbers.get("lower", math.nan),
        upper=numbers.get("upper", math.nan),
        unit=unit,
        time=_time(given.get("time", ""), mark),
        year=_period("year", given),
        baseline=_period("baseline", given) if is_fall else None,
        among=among,
        born=_period("born", given),
        activity=_activity(given.get("activity", ""), mark),
        tested=kept.get("tested", math.nan),
        cases=kept.get("cases", math.nan),
        person_years=kept.get("person_years", math.nan),
        simulated=simulated,
        age_low=age_low,
        age_high=age_high,
        origin=record.origin,
        unit_given=bool(units) or is_counted,
    )


def _float(what: str, number: Decimal) -> float:
    if not math.isfinite(number):
        raise InputError(f"{what} is too large; expected a finite number.")
    return float(number) + 0.0  # no negative zero


def _refuse(what: str, text: str, choices: Iterable[str]) -> NoReturn:
    hint = "" if text else " Fill it in on every row, without merged cells."
    advice = suggest(text[:60], dict.fromkeys(choices))
    raise InputError(f"{what} is {quoted(text)}. {advice}{hint}")


def _type_set(text: str, measure: Measure, types: Sequence[TypeGroup]) -> str:
    name = type_set_name(text, types)
    if not measure.parts and name != ALL_TYPES:
        raise InputError(
            f"type is {quoted(text)}, but {measure.name} counts people, and has no type. Leave it "
            "empty."
        )
    return name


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


def _check_share_of_types(type_set: str, types: Sequence[TypeGroup], counts: Counts) -> None:
    found = f"the unit is '{OF_ALL_TYPES}'"
    if not types:
        raise InputError(
            f"{found}, which needs a study with [types] (for hpvjax data, give one with --study)."
        )
    if type_set == ALL_TYPES:
        raise InputError(
            f"{found}, but the row is of all types, which always make 100%. Expected a group or "
            "numbers in the column 'type'."
        )
    if "person_years" in counts:
        raise InputError(
            f"{found}, which has no person_years. Expected as counts the cases with these types "
            "(positive), and all the cases that were typed (tested)."
        )


def _check_ratio(numbers: dict[str, float], among: str | None, counts: Counts) -> None:
    if among is None or among in words.AMONG.values():
        raise InputError(
            f"the unit is '{RATIO}', which compares one level of a [stratum] with the other. "
            "Expected that level under `among`, such as hiv."
        )
    if counts or min(numbers.values()) <= 0:
        raise InputError(
            f"the unit is '{RATIO}', which is weighed by its logarithm. Expected a value and any "
            "interval above 0, and no counts."
        )


def _is_simulated(text: str) -> bool:
    text = text.removesuffix(".0")
    flag = words.FLAGS.get(words.key(text))
    if flag is None:
        _refuse("simulated", text, ("true", "false"))
    return flag == "true"


def _age(text: str) -> tuple[float, float]:
    """Return the half-open band of ages, or refuse the text."""
    band = words.parse_age(text)
    if band:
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


def _check_standardised(age: str, measure: Measure, is_counted: bool) -> None:
    if not words.standard_of(age, measure):
        raise InputError(
            f"the value is age-standardised, but {measure.name} has no standard population. Give "
            "the age as who-standardised or segi-standardised, or give the measure a `standard`."
        )
    if is_counted:
        raise InputError(f"the age is {age}, but counts give a crude value. Expected a value.")


def _estimate(given: dict[str, str]) -> dict[str, str]:
    """Return the texts of the value and, wherever the row has them, of its interval's ends."""
    value, beside = split_estimate(given["value"])
    ends: dict[str, str] = {end: given[end] for end in ("lower", "upper") if end in given}
    joined = given.get("interval", beside)
    if "interval_end" in given:
        joined = f"{joined} to {given['interval_end']}"
    if len(ends) == 1:
        (only_end,) = ends.values()
        if split_interval(only_end):  # one column holds both ends
            joined = only_end
            ends = {}
    if joined and not ends:
        pair = split_interval(joined)
        if not pair:
            raise InputError(f"the interval is {quoted(joined)}; expected one such as 9.1-18.8.")
        ends = {"lower": pair[0], "upper": pair[1]}
    if len(ends) == 1:
        raise InputError(f"only {next(iter(ends))} is given; expected lower and upper, or neither.")
    return {"value": value, **ends}


def _scale(measure: Measure, units: list[str]) -> Decimal:
    """Return the factor that takes a number in these units to the measure's own unit."""
    expected = "per 1000, per 100,000 or per person-year" if measure.is_rate else "% or proportion"
    scales: dict[Decimal, str] = {}
    for unit in units:
        denominator = words.denominator_for(unit, measure)
        if denominator is None:
            raise InputError(f"the unit of {measure.name} is {quoted(unit)}; expected {expected}.")
        scales[measure.per / denominator] = quoted(unit)
    if len(scales) > 1:
        raise InputError(f"the units {' and '.join(scales.values())} disagree; expected one.")
    return next(iter(scales), Decimal(1))


def _scale_of_ratio(ratio: str, units: list[str]) -> Decimal:
    for unit in units:
        if words.ratio_named(unit) != ratio and (unit != "%" or ratio == RATIO):
            raise InputError(f"the units {quoted(unit)} and '{ratio}' disagree; expected one.")
    return Decimal(1)


def _check_baseline(given: dict[str, str], unit: str, has_unit: bool, layout: Layout) -> None:
    """Refuse a fall without its years, and a baseline in a row that may be meant as a fall."""
    if unit == FALL and not given.keys() >= {"year", "baseline"}:
        raise InputError("a fall needs a year and a baseline, such as 2011 and 2004-2006.")
    if "baseline" in given and unit != FALL and (unit == "%" or not has_unit):
        raise InputError(
            f"has a baseline, but not the unit '{FALL}'. If it is no fall, leave the baseline "
            f"empty. If it is one, say so:{layout.advice(set={'unit': FALL})}"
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


def _check_fall(numbers: dict[str, float], texts: dict[str, str]) -> None:
    for what, number in numbers.items():
        if number >= 100:
            raise InputError(
                f"{what} is a fall of {texts[what].rstrip('%')}%; expected less than 100%, since a "
                "fall is weighed by the logarithm of what is left."
            )


def _check_range(measure: Measure, numbers: dict[str, float], texts: dict[str, str]) -> None:
    for what, number in numbers.items():
        if number < 0:
            hint = "If it is a code for a missing number, leave the cell empty."
            if what == "lower":
                hint += " If the interval reaches below zero, write 0."
            raise InputError(f"{what} is negative ({texts[what]}); expected 0 or more. {hint}")
        if number > 100 and not measure.is_rate:
            raise InputError(
                f"{what} is {texts[what]}, a {measure.name} of {number:g}%; expected at most 100%. "
                "Check the unit."
            )


def _check_interval(numbers: dict[str, float], texts: dict[str, str]) -> None:
    if "lower" not in numbers:
        return
    interval = f"{texts['lower']} to {texts['upper']}"
    if numbers["lower"] > numbers["upper"]:
        raise InputError(f"the interval is {interval}; expected the lower end first.")
    if not numbers["lower"] <= numbers["value"] <= numbers["upper"]:
        raise InputError(
            f"the value {texts['value']} lies outside its own interval, {interval}. "
            "Expected all three in the same unit, with the value between the ends."
        )


def _time(text: str, mark: str) -> float:
    if not text:
        return math.nan
    if CALENDAR_YEAR.search(text) or words.is_date(text):
        raise InputError(
            f"time is {quoted(text)}, which looks like a calendar year or a date. {_TIME_MEANS}; "
            "leave it empty for a survey of an endemic infection."
        )
    time = parse_number("time", text, mark)
    if not 0 <= time <= MAX_TIME:
        raise InputError(f"time is {text}; expected 0 to {MAX_TIME:,}. {_TIME_MEANS}.")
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
