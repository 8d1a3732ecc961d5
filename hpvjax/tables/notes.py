"""Interpret the text around the data: titles, notes, unused columns and the rest of headings.

Text that gives a unit is used, and text that contradicts how the numbers are read is refused.
Whatever was not understood is named in a warning.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from hpvjax.errors import InputError, located, warn
from hpvjax.model.history import Measure
from hpvjax.tables import words
from hpvjax.tables.headings import HPV_TYPE, Heading, Measures, read_heading
from hpvjax.tables.hpv_types import parse_types
from hpvjax.tables.layout import SUBHEADING
from hpvjax.tables.numerals import split_estimate
from hpvjax.tables.table import Record, Table
from hpvjax.tables.words import BOUNDS, COLUMNS, denominator_for, is_missing, key, quoted, words_in

_CREDIT = re.compile(r"\W*(?:data )?(?:sources?|references?|from|doi)\b", re.IGNORECASE)
_AMONG = re.compile(r"(?i)(?:un|(?:non|never|not|ever|among|among the|\bin)[ _-])vaccinated")
_MAX_NAMED = 12  # items in one message
_MAX_READ = 50  # distinct cells of one unused column
_IN_YEARS = ("time", "age", "age_min", "age_max", "person_years")


def apply_notes(table: Table) -> None:
    """Check the text around the data, and give its units to the records that have none."""
    unused: dict[str, dict[str, None]] = defaultdict(dict)  # each column's distinct cells
    for record in table.records:
        for heading, cell in record.unused.items():
            if not is_missing(cell) and heading != "origin":  # which we add ourselves
                unused[heading][cell] = None
    columns = {
        heading: [_read_cell(heading, cell, table.measures) for cell in list(cells)[:_MAX_READ]]
        for heading, cells in unused.items()
        if heading != SUBHEADING
    }
    texts = [*table.notes, *table.subheadings, *(x for cells in columns.values() for x in cells)]
    for heading, cells in unused.items():
        _check_one_group(table, heading, list(cells))
    present = list(filter(None, set(map(table.measure_of, table.records))))
    for record in table.records:
        with located(record.origin):
            _check_headings(record, table, texts)
            if measure := table.measure_of(record):
                _check_unstated(record, measure, table, texts)
                _settle_unit(record, measure, table, texts, present)
    if ignored := list(_ignored(table, columns)):
        more = f"; and {len(ignored) - _MAX_NAMED} more" if len(ignored) > _MAX_NAMED else ""
        warn(
            f"{table.name}: not used, so check that it changes no number's meaning: "
            f"{'; '.join(ignored[:_MAX_NAMED])}{more}."
        )


def _read_cell(heading: str, cell: str, measures: Measures) -> Heading:
    """Return an unused cell as prose. Under a heading such as "scale", 1000 is a multiplier."""
    text = read_heading(cell, measures, is_prose=True)
    unit = words.parse_unit(f"per {cell}")
    if unit and unit[0] > 1 and words.SCALE_WORDS & words_in(heading):
        return replace(text, text=f"{heading}: {cell}", factor=int(unit[0]))
    return text


def _check_one_group(table: Table, heading: str, cells: list[str]) -> None:
    """Refuse to pool rows that an unused column or a subheading gives to several groups."""
    is_chosen = table.is_chosen(heading)
    are_types = all(HPV_TYPE.fullmatch(cell.casefold()) for cell in cells) or (
        words.TYPES & words_in(heading) and all(re.search(r"\d", cell) for cell in cells)
    )
    lacks_types = table.types and any("type" not in x.cells for x in table.records)
    if are_types and lacks_types and (not is_chosen or all(map(parse_types, cells))):
        raise InputError(
            f"{table.name}: rows without a type are of all types, which `set` can confirm. If "
            f"{quoted(heading)} holds the types, say so:{table.advice(columns={'type': heading})}"
        )
    if is_chosen:
        return
    found = f"{table.name}: the rows differ in {quoted(heading)} ({', '.join(cells):.200})"
    keep_one = table.advice(where={heading: cells[0]})
    by_measure = defaultdict(set)
    for record in table.records:
        cell = record.unused.get(heading, "")
        if not (is_missing(cell) or (heading == SUBHEADING and "type" in record.cells)):
            by_measure[key(record.cells.get("measure", ""))].add(cell)
    splits_a_measure = any(len(groups) > 1 for groups in by_measure.values())
    if are_types and splits_a_measure:
        raise InputError(f"{found}. One measure is of one HPV type or set. Keep one:{keep_one}")
    are_places = len(cells) > 1 and words.PLACES & words_in(heading)
    are_groups = heading == SUBHEADING and any(text.unread for text in table.subheadings)
    if are_places or (are_groups and splits_a_measure):
        raise InputError(
            f"{found}, and a study is of one population. If they all stand for it, name each with "
            f"`where`. Otherwise keep one:{keep_one}"
        )


def _check_headings(record: Record, table: Table, texts: list[Heading]) -> None:
    """Refuse text that states another interval level, time span or multiplier than ours."""
    has_bounds = not all(is_missing(record.cells.get(name, "")) for name in BOUNDS)
    says_95 = any("95" in heading.text for heading in record.headings.values())
    levels = [] if says_95 else [text for text in texts if "%" in text.other_level]
    for column, heading in record.headings.items():
        found = f"found the heading {quoted(heading.text)}"
        is_estimate = column in ("value", *BOUNDS)
        if heading.other_span and (is_estimate or column in _IN_YEARS):
            raise InputError(f"{found}; expected {'rates a year' if is_estimate else 'years'}.")
        if is_estimate and heading.factor and "unit" not in table.mapping.set:
            advice = table.advice(set={"unit": "UNIT"})
            raise InputError(f"{found}, whose unit is unclear. State it in place of UNIT:{advice}")
        if is_estimate and heading.other_level:
            levels.append(heading)
    if levels and (has_bounds or split_estimate(record.cells.get("value", ""))[1]):
        raise InputError(
            f"{quoted(levels[0].text)} speaks of {levels[0].other_level} intervals; expected 95% "
            "intervals. Convert them, or give the counts in their place."
        )


def _check_unstated(record: Record, measure: Measure, table: Table, texts: list[Heading]) -> None:
    """Refuse a row without a type, year or `among`, if the table speaks of one that matters."""

    def refuse(column: str, default: str, choices: str, speaking: Iterable[Heading]) -> None:
        if column not in record.cells and (text := next(iter(speaking), None)):
            raise InputError(
                f"has no `{column}`, which means {default}, but the table says "
                f"{quoted(text.text)}. Add that column, or put {choices} for "
                f"{column.upper()}:{table.advice(set={column: column.upper()})}"
            )

    said = [*record.headings.values(), *texts] if measure.parts else []
    if table.types:
        refuse("type", "all types", "numbers, a group or all", (x for x in said if x.hpv_type))
    if level := table.stratum:
        of_level = (x for x in said if key(level) in words_in(x.text))
        refuse("among", "everyone", f"{level}, not {level} or all", of_level)
    of_doses = (x for x in said if _AMONG.search(x.text))
    refuse("among", "everyone", "vaccinated, unvaccinated or all", of_doses)
    dated = [x for x in (*table.titles, *table.subheadings) if x.measure and x.year]
    late = [x for x in dated if int(x.year[-4:]) > words.LAST_YEAR_UNVACCINATED]
    if late and not words.is_of_cancer(measure):
        refuse("year", "before vaccination", "when it was observed or NA", late)


def _settle_unit(
    record: Record, measure: Measure, table: Table, texts: list[Heading], present: list[Measure]
) -> None:
    """Give a title's or a note's unit to a record that needs one.

    A unit in the other texts is never used, but it can put the default unit in doubt.
    """
    relevant = [text for text in texts if text.measure in ("", measure.name)]
    hints = [  # without the units that suit only another measure of the table
        (text, unit)
        for text in relevant
        for unit in text.units
        if denominator_for(unit, measure) or not any(denominator_for(unit, x) for x in present)
    ]
    stated = [unit for text, unit in hints if text in table.notes]
    fixed = table.mapping.set.get("unit", "")
    allowed = {denominator_for(unit, measure) for unit in stated} - {None}
    if allowed and denominator_for(fixed, measure) not in (None, *allowed):
        raise InputError(f"`set` gives '{fixed}', but the file says '{stated[0]}'.")
    value = " ".join(split_estimate(record.cells.get("value", ""))).strip()  # without "95% CI"
    own = " ".join([*record.units, record.cells.get("unit", "")]).strip()
    may_not_be_yearly = measure.is_rate and value and not re.search("(?i)y(?:ea)?r|annum|py|%", own)
    for text in relevant if may_not_be_yearly else ():
        if text.other_span and text in table.titles and (text.measure or text.units or not own):
            raise InputError(
                f"{quoted(text.text)} speaks of another time than a year; expected rates a year. "
                "If they are, put such as 'per 1000 person-years' for "
                f"UNIT:{table.advice(set={'unit': 'UNIT'})}"
            )
    if not is_missing(own) or not value or re.search(r"%|\d/\d", value):
        return
    meanings = {words.ratio_named(unit) or denominator_for(unit, measure) for _, unit in hints}
    unclear = [text for text in relevant if text.factor]
    is_unclear = unclear or None in meanings or len(meanings) > 1
    if is_unclear or not (stated or meanings <= {measure.per}):
        quotes = list(dict.fromkeys(quoted(x.text) for x in (*unclear, *(x for x, _ in hints))))
        unit = "UNIT" if is_unclear or len(present) > 1 else hints[0][1]
        raise InputError(
            f"{measure.name} has no unit, and the file hints at one other than {measure.unit}: "
            f"{'; '.join(quotes[:_MAX_NAMED])}. State the unit:{table.advice(set={'unit': unit})}"
        )
    record.units = stated[:1]


def _may_change_meaning(text: Heading) -> bool:
    return bool(text.factor or text.other_span or text.other_level)


def _ignored(table: Table, columns: dict[str, list[Heading]]) -> Iterator[str]:
    """Describe the text that was not understood, and the unused columns that may matter."""
    years = {record.cells.get("year") for record in table.records}
    for text in table.notes:
        is_unread = text.unread or (text.year and years != {text.year})
        is_unread = is_unread or (text.hpv_type and "type" not in table.mapping.set)
        if _may_change_meaning(text) or (is_unread and not _CREDIT.match(text.text)):
            yield f"the text {quoted(text.text)}"
    if not table.is_chosen(SUBHEADING):
        yield from (f"the line {quoted(text.text)}" for text in table.subheadings if text.unread)
    used = {x.text: x.unread for record in table.records for x in record.headings.values()}
    yield from (f"{quoted(' '.join(used[x]))} in the heading {quoted(x)}" for x in used if used[x])
    absent = sorted(set(COLUMNS.values()).difference(*(x.cells for x in table.records)))
    replaced = (*table.mapping.set, "age_min", "age_max")
    for heading, cells in columns.items():
        # `sex_id` goes with `sex_name`.
        is_chosen = table.is_chosen(heading) or table.is_chosen(re.sub("_id$", "_name", heading))
        if is_chosen or (COLUMNS | words.TYPE_COLUMN).get(key(heading)) in replaced:
            continue
        is_stray = len(key(heading)) <= 1 and [len(cell.text) for cell in cells] == [1]
        is_harmless = is_stray or key(heading) in words.REMARKS or heading == "column 1"
        if not is_harmless or any(_may_change_meaning(x) or x.units or x.hpv_type for x in cells):
            near = difflib.get_close_matches(key(heading), absent, n=1, cutoff=0.8)
            suggestion = f" (Did you mean '{near[0]}'?)" if near else ""
            yield f"the column {quoted(heading)}{suggestion}"
