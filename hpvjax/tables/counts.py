"""A row's counts, which give its value where it has none, and check it where it has one."""

from collections.abc import Mapping
from decimal import Decimal

from hpvjax.errors import InputError
from hpvjax.model.history import Measure
from hpvjax.tables.headings import Heading
from hpvjax.tables.mappings import TableMapping, mapping_to_paste
from hpvjax.tables.numerals import FRACTION, parse_number, readings, split_estimate
from hpvjax.tables.words import COUNTS

# How many times a value may differ from its counts. Weighted surveys differ a little from theirs.
_MOST_RATIO = Decimal("1.5")

Counts = dict[str, Decimal]


def parse_counts(
    given: dict[str, str], headings: Mapping[str, Heading], measure: Measure, mark: str
) -> Counts:
    """Return the row's counts by column. A fraction such as 36/240 is taken out of `given`."""
    numerator, denominator = _count_columns(measure)
    texts = {name: given[name] for name in COUNTS if name in given}
    if "value" in given and "value" in headings:
        texts = _take_count_from_value(given, headings["value"].count_place) | texts
    if measure.is_rate and "positive" in texts:
        texts.setdefault("cases", texts.pop("positive"))
    for column in ("fraction", "value"):
        # Both `36/240 (15.0)` and `15.0 (36/240)` are written.
        outside, inside = split_estimate(given.get(column, ""))
        for part, other in ((outside, inside), (inside, outside)):
            fraction = FRACTION.fullmatch(part)
            if fraction:
                texts[numerator], texts[denominator] = fraction.groups()
                del given[column]
                if other:
                    given.setdefault("value", other)
        if column == "fraction" and column in given:
            raise InputError(f"the counts are '{given[column]:.60}'; expected such as 36/240.")
    counts = {}
    for name, text in texts.items():
        factor = headings[name].factor if name in headings else None
        count = parse_number(name, text, mark, is_count=not factor)
        if count < 0 or "%" in text:
            raise InputError(
                f"{name} is {text}; expected a count that is not negative. "
                "If it is a code for a missing number, leave the cell empty."
            )
        counts[name] = count * (factor or 1)
    return counts


def _take_count_from_value(given: dict[str, str], count_place: str) -> dict[str, str]:
    """Return the count of `40 (16.0)` under a heading such as "n (%)", and leave the share."""
    first, second = split_estimate(given["value"])
    if not count_place and "tested" in given and "%" not in first and second.endswith("%"):
        count_place = "first" if readings(second) else ""
    if count_place == "second" and readings(second):
        given["value"] = first
        return {"positive": second}
    if count_place == "first" and readings(first) and "%" not in first:
        del given["value"]
        if second:
            given["value"] = second
        return {"positive": first}
    return {}


def value_from_counts(counts: Counts, measure: Measure) -> Decimal:
    """Return the value that the counts give, in the measure's own unit."""
    pair = _count_pair(counts, measure)
    if pair is None:
        columns = " and ".join(_count_columns(measure))
        raise InputError(f"has no value, and no {columns} above 0 to work one out from.")
    numerator, denominator = pair
    if not measure.is_rate and numerator > denominator:
        raise InputError(
            f"{numerator} are positive of {denominator} tested; expected no more than were tested."
        )
    return measure.per * numerator / denominator


def check_against_counts(
    written: Decimal, scale: Decimal, counts: Counts, measure: Measure, mapping: TableMapping
) -> None:
    """Refuse a value that is further from its counts than rounding and weights explain.

    `scale` takes the number as it was `written` to the measure's unit.
    """
    pair = _count_pair(counts, measure)
    if pair is None:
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
            f"leave the count out:{mapping_to_paste(mapping, set={events: 'NA'})}"
        )


def _count_columns(measure: Measure) -> tuple[str, str]:
    return ("cases", "person_years") if measure.is_rate else ("positive", "tested")


def _count_pair(counts: Counts, measure: Measure) -> tuple[Decimal, Decimal] | None:
    """Return the numerator and the denominator, if the row has both and the second is above 0."""
    numerator_column, denominator_column = _count_columns(measure)
    numerator = counts.get(numerator_column, counts.get("cases"))
    denominator = counts.get(denominator_column)
    if numerator is None or not denominator:
        return None
    return numerator, denominator
