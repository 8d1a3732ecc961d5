"""Counts: the values that they give, and their check on a value that is given."""

import math
from collections.abc import Mapping
from decimal import Decimal

from hpvjax.errors import InputError, warn
from hpvjax.model.history import Measure
from hpvjax.tables.headings import Heading
from hpvjax.tables.numerals import FRACTION, parse_number, split_estimate
from hpvjax.tables.vocabulary import COUNTS

# Weighted surveys differ a little from their raw counts.
_WARN_FROM, _REFUSE_FROM = 1.5, 5
Counts = dict[str, Decimal]


def parse_counts(
    given: dict[str, str], headings: Mapping[str, Heading], measure: Measure, mark: str
) -> Counts:
    """A fraction such as 36/240 is taken out of the `given` value, wherever in it it stands."""
    events, among = _names(measure)
    texts = {name: given[name] for name in COUNTS if name in given}
    if measure.is_rate and "positive" in texts:
        texts.setdefault("cases", texts.pop("positive"))
    for column in ("fraction", "value"):
        parts = split_estimate(given.get(column, ""))
        for part, other in (parts, parts[::-1]):
            if match := FRACTION.fullmatch(part):
                texts |= {events: match[1], among: match[2]}
                del given[column]
                given |= {"value": other} if other and "value" not in given else {}
        if column == "fraction" and column in given:
            raise InputError(f"the counts are '{given[column]:.60}'; expected such as 36/240.")
    counts = {}
    for name, text in texts.items():
        factor = headings[name].factor if name in headings else None
        count = parse_number(name, text, mark, count=not factor)
        if count < 0 or "%" in text:
            raise InputError(
                f"{name} is {text}; expected a count that is not negative. "
                "If it is a code for a missing number, leave the cell empty."
            )
        counts[name] = count * (factor or 1)
    return counts


def value_of(counts: Counts, measure: Measure) -> Decimal:
    """In the measure's own unit."""
    events, among = _names(measure)
    if (pair := _pair(counts, measure)) is None:
        raise InputError(f"has no value, and no {events} and {among} above 0 to work one out from.")
    if not measure.is_rate and pair[0] > pair[1]:
        raise InputError(
            f"{pair[0]} are positive of {pair[1]} tested; expected no more than were tested."
        )
    return measure.per * pair[0] / pair[1]


def check_against_counts(
    origin: str, written: Decimal, scale: Decimal, counts: Counts, measure: Measure
) -> None:
    """`scale` takes the number as it was `written` to the measure's unit."""
    if (pair := _pair(counts, measure)) is None:
        return
    counted, value = measure.per * pair[0] / pair[1], written * scale
    rounding = scale * Decimal(10) ** int(written.as_tuple().exponent) / 2
    nearest = min(max(counted, value - rounding), value + rounding)
    low, high = sorted((nearest, counted))
    ratio = high / low if low > 0 else math.inf if high > 0 else 1
    events, among = (name.replace("_", "-") for name in _names(measure))
    message = (
        f"the value, {float(value):g} {measure.unit}, disagrees with {float(pair[0]):g} {events} "
        f"in {float(pair[1]):g} {among}, which give {float(counted):.3g} {measure.unit}. Check "
        "its unit and the columns."
    )
    if ratio >= _REFUSE_FROM:
        raise InputError(message)
    if ratio >= _WARN_FROM:
        warn(f"{origin}: {message}")


def _names(measure: Measure) -> tuple[str, str]:
    return ("cases", "person_years") if measure.is_rate else ("positive", "tested")


def _pair(counts: Counts, measure: Measure) -> tuple[Decimal, Decimal] | None:
    events, among = _names(measure)
    found = counts.get(events, counts.get("cases"))
    return (found, counts[among]) if found is not None and counts.get(among) else None
