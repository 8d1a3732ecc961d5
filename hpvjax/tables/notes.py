"""Interpret the text around the data: titles, notes, unused columns and the rest of headings.

Text that gives a unit is used, and text that contradicts how the numbers are read is refused.
Whatever was not understood is named in a warning.
"""

import difflib
import re
from collections import defaultdict
from dataclasses import replace

from hpvjax.errors import InputError, warn
from hpvjax.model.history import Measure
from hpvjax.tables import words
from hpvjax.tables.headings import HPV_TYPE, Heading, Measures, read_heading
from hpvjax.tables.layout import SUBHEADING, Layout, Record
from hpvjax.tables.numerals import split_estimate
from hpvjax.tables.words import BOUNDS, COLUMNS, denominator_for, is_missing, key, quoted, words_in

_CREDIT = re.compile(r"\W*(?:data )?(?:sources?|references?|from|doi)\b", re.IGNORECASE)
_AMONG = re.compile(r"(?i)(?:un|(?:non|never|not|ever|among|among the|\bin)[ _-])vaccinated")
_MAX_NAMED = 12  # items in one message
_MAX_READ = 50  # distinct cells of one unused column
_IN_YEARS = ("time", "age", "age_min", "age_max", "person_years")


def apply_notes(layout: Layout, measures: Measures) -> None:
    """Check the text around the data, and give its units to the records that have none."""
    unused: dict[str, dict[str, None]] = defaultdict(dict)  # each column's distinct cells
    for record in layout.records:
        for heading, cell in record.unused.items():
            if not is_missing(cell) and heading != "origin":  # which we add ourselves
                unused[heading][cell] = None
    columns = {
        heading: [_read_cell(heading, cell, measures) for cell in list(cells)[:_MAX_READ]]
        for heading, cells in unused.items()
        if heading != SUBHEADING
    }
    texts = [*layout.notes, *layout.subheadings, *(x for cells in columns.values() for x in cells)]
    for heading, cells in unused.items():
        if heading not in layout.mapping.where:
            _check_one_group(layout, heading, list(cells))
    present = {measures.get(key(record.cells.get("measure", ""))) for record in layout.records}
    stratum = words.stratum_of(measures.values())
    for record in layout.records:
        _check_headings(record, layout, texts)
        measure = measures.get(key(record.cells.get("measure", "")))
        if measure:
            _check_unstated(record, measure, layout, texts, stratum)
            _settle_unit(record, measure, layout, texts, list(filter(None, present)))
    ignored = [*_ignored_text(layout), *_ignored_columns(layout, columns)]
    if ignored:
        more = f"; and {len(ignored) - _MAX_NAMED} more" if len(ignored) > _MAX_NAMED else ""
        warn(
            f"{layout.name}: not used, so check that it changes no number's meaning: "
            f"{'; '.join(ignored[:_MAX_NAMED])}{more}."
        )


def _read_cell(heading: str, cell: str, measures: Measures) -> Heading:
    """Return an unused cell as prose. Under a heading such as "scale", 1000 is a multiplier."""
    text = read_heading(cell, measures, is_prose=True)
    unit = words.parse_unit(f"per {cell}")
    if unit and unit[0] > 1 and words.SCALE_WORDS & words_in(heading):
        return replace(text, text=f"{heading}: {cell}", factor=unit[0])
    return text


def _check_one_group(layout: Layout, heading: str, cells: list[str]) -> None:
    """Refuse to pool rows that an unused column or a subheading gives to several groups."""
    found = f"{layout.name}: the rows differ in {quoted(heading)} ({', '.join(cells):.200})"
    keep_one = layout.advice(where={heading: cells[0]})
    by_measure = defaultdict(set)
    for record in layout.records:
        cell = record.unused.get(heading, "")
        if not (is_missing(cell) or (heading == SUBHEADING and "type" in record.cells)):
            by_measure[key(record.cells.get("measure", ""))].add(cell)
    splits_a_measure = any(len(groups) > 1 for groups in by_measure.values())
    are_types = all(HPV_TYPE.fullmatch(cell.casefold()) for cell in cells) or (
        words.TYPES & words_in(heading) and all(re.search(r"\d", cell) for cell in cells)
    )
    if are_types and layout.types and any("type" not in x.cells for x in layout.records):
        advice = layout.advice(columns={"type": heading})
        raise InputError(f"{layout.name}: if {quoted(heading)} holds the types, say so:{advice}")
    if are_types and splits_a_measure:
        raise InputError(f"{found}. One measure is of one HPV type or set. Keep one:{keep_one}")
    are_places = len(cells) > 1 and words.PLACES & words_in(heading)
    are_groups = heading == SUBHEADING and any(text.unread for text in layout.subheadings)
    if are_places or (are_groups and splits_a_measure):
        raise InputError(
            f"{found}, and a study is of one population. If they all stand for it, name each with "
            f"`where`. Otherwise keep one:{keep_one}"
        )


def _check_headings(record: Record, layout: Layout, texts: list[Heading]) -> None:
    """Refuse text that states another interval level, time span or multiplier than ours."""
    has_interval = split_estimate(record.cells.get("value", ""))[1] or any(
        not is_missing(record.cells.get(name, "")) for name in BOUNDS
    )
    says_95 = any("95" in heading.text for heading in record.headings.values())
    levels = [] if says_95 else [text for text in texts if "%" in text.other_level]
    for column, heading in record.headings.items():
        found = f"{record.origin}: found the heading {quoted(heading.text)}"
        is_estimate = column in ("value", *BOUNDS)
        if heading.other_span and (is_estimate or column in _IN_YEARS):
            raise InputError(f"{found}; expected {'rates a year' if is_estimate else 'years'}.")
        if is_estimate and heading.factor and "unit" not in layout.mapping.set:
            advice = layout.advice(set={"unit": "UNIT"})
            raise InputError(f"{found}, whose unit is unclear. State it in place of UNIT:{advice}")
        if is_estimate and heading.other_level:
            levels.append(heading)
    if levels and has_interval:
        raise InputError(
            f"{record.origin}: {quoted(levels[0].text)} speaks of {levels[0].other_level} "
            "intervals; expected 95% intervals. Convert them, or give the counts in their place."
        )


def _check_unstated(
    record: Record, measure: Measure, layout: Layout, texts: list[Heading], stratum: str
) -> None:
    """Refuse a row without a type, year or `among`, if the table speaks of one that matters."""
    if layout.types and "type" not in record.cells and measure.parts:
        for text in (*record.headings.values(), *texts):
            if text.hpv_type:
                raise InputError(
                    f"{record.origin}: has no type, which means all types, but the table says "
                    f"{quoted(text.text)}. Add a column 'type', or put numbers, a group or all "
                    f"for TYPE:{layout.advice(set={'type': 'TYPE'})}"
                )
    if "among" not in record.cells and measure.parts:
        for text in (*record.headings.values(), *texts):
            is_of_level = stratum and key(stratum) in words_in(text.text)
            if is_of_level or _AMONG.search(text.text):
                choices = f"{stratum}, not {stratum}" if is_of_level else "vaccinated, unvaccinated"
                raise InputError(
                    f"{record.origin}: has no `among`, which means everyone, but the table says "
                    f"{quoted(text.text)}. Add that column, or put {choices} or all "
                    f"for AMONG:{layout.advice(set={'among': 'AMONG'})}"
                )
    if "year" not in record.cells and not words.is_of_cancer(measure):
        for text in (*layout.titles, *layout.subheadings):
            if text.measure and text.year and int(text.year[-4:]) > words.LAST_YEAR_UNVACCINATED:
                raise InputError(
                    f"{record.origin}: has no year, which means before vaccination, but the table "
                    f"says {quoted(text.text)}. For YEAR, put when it was observed, or NA:"
                    f"{layout.advice(set={'year': 'YEAR'})}"
                )


def _settle_unit(
    record: Record, measure: Measure, layout: Layout, texts: list[Heading], present: list[Measure]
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
    stated = [unit for text, unit in hints if text in layout.notes]
    fixed = layout.mapping.set.get("unit", "")
    allowed = {denominator_for(unit, measure) for unit in stated} - {None}
    if allowed and denominator_for(fixed, measure) not in (None, *allowed):
        raise InputError(f"{layout.name}: `set` gives '{fixed}', but the file says '{stated[0]}'.")
    value = " ".join(split_estimate(record.cells.get("value", ""))).strip()  # without "95% CI"
    own = " ".join([*record.units, record.cells.get("unit", "")]).strip()
    if measure.is_rate and value and not re.search("(?i)y(?:ea)?r|annum|py|%", own):
        for text in relevant:
            if (
                text.other_span
                and text in layout.titles
                and (text.measure or text.units or not own)
            ):
                raise InputError(
                    f"{layout.name}: {quoted(text.text)} speaks of another time than a year; "
                    "expected rates a year. If they are, put such as 'per 1000 person-years' for "
                    f"UNIT:{layout.advice(set={'unit': 'UNIT'})}"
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
            f"{record.origin}: {measure.name} has no unit, and the file hints at one other than "
            f"{measure.unit}: {'; '.join(quotes[:_MAX_NAMED])}. State the unit:"
            f"{layout.advice(set={'unit': unit})}"
        )
    record.units = stated[:1]


def _may_change_meaning(text: Heading) -> bool:
    return bool(text.factor or text.other_span or text.other_level)


def _ignored_text(layout: Layout) -> list[str]:
    """Describe the titles, subheadings, notes and parts of headings that were not understood."""
    years = {record.cells.get("year") for record in layout.records}
    ignored = []
    for text in layout.notes:
        is_unread = text.unread or (text.year and years != {text.year})
        is_unread = is_unread or (text.hpv_type and "type" not in layout.mapping.set)
        if _may_change_meaning(text) or (is_unread and not _CREDIT.match(text.text)):
            ignored.append(f"the text {quoted(text.text)}")
    if SUBHEADING not in layout.mapping.where:
        ignored += [f"the line {quoted(text.text)}" for text in layout.subheadings if text.unread]
    headings = {x.text: x.unread for record in layout.records for x in record.headings.values()}
    for heading, unread in headings.items():
        if unread:
            ignored.append(f"{quoted(' '.join(unread))} in the heading {quoted(heading)}")
    return ignored


def _ignored_columns(layout: Layout, columns: dict[str, list[Heading]]) -> list[str]:
    """Describe the unused columns, except those that the mapping names or that are harmless."""
    absent = sorted(set(COLUMNS.values()).difference(*(x.cells for x in layout.records)))
    replaced = (*layout.mapping.set, "age_min", "age_max")
    ignored = []
    for heading, cells in columns.items():
        # `sex_id` goes with `sex_name`.
        is_chosen = layout.mapping.where.keys() & {heading, re.sub("_id$", "_name", heading)}
        if is_chosen or (COLUMNS | words.TYPE_COLUMN).get(key(heading)) in replaced:
            continue
        is_stray = len(key(heading)) <= 1 and [len(cell.text) for cell in cells] == [1]
        is_harmless = is_stray or key(heading) in words.REMARKS or heading == "column 1"
        if not is_harmless or any(_may_change_meaning(x) or x.units or x.hpv_type for x in cells):
            near = difflib.get_close_matches(key(heading), absent, n=1, cutoff=0.8)
            suggestion = f" (Did you mean '{near[0]}'?)" if near else ""
            ignored.append(f"the column {quoted(heading)}{suggestion}")
    return ignored
