"""Interpret the text around the data: titles, notes, unused columns and the rest of headings.

Text that gives a unit is used, and text that contradicts how the numbers are read is refused.
Whatever else might matter is named in a warning.
"""

import difflib
import re
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal

from hpvjax.errors import InputError, warn
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.tables.ages import apply_standards
from hpvjax.tables.headings import HPV_TYPE, Heading, Measures, read_heading
from hpvjax.tables.hpv_types import parse_types
from hpvjax.tables.layout import SUBHEADING, Layout, Record
from hpvjax.tables.mappings import mapping_to_paste
from hpvjax.tables.numerals import split_estimate
from hpvjax.tables.standards import CRUDE
from hpvjax.tables.words import (
    BOUNDS,
    COLUMNS,
    OF_ALL_TYPES,
    PLACES,
    REMARKS,
    SCALE_WORDS,
    TYPE_COLUMN,
    TYPES,
    denominator_for,
    is_fall,
    is_missing,
    is_of_all_types,
    key,
    parse_unit,
    quoted,
)

_CREDIT = re.compile(r"\W*(?:data )?(?:sources?|references?|from|doi)\b", re.IGNORECASE)
_MAX_NAMED = 12  # items in one message
_MAX_READ = 50  # distinct cells of one unused column
_IN_YEARS = ("time", "age", "age_min", "age_max", "person_years")


def apply_notes(layout: Layout, measures: Measures) -> None:
    """Check the text around the data, and give its units to the records that have none."""
    _check_headings(layout)
    _check_groups(layout)
    _check_mentions_of_types(layout)
    unused_columns = _read_unused_columns(layout, measures)
    notes = [*layout.titles, *layout.footnotes]
    other_texts = list(layout.subheadings)
    for cells in unused_columns.values():
        other_texts += cells
    _check_interval_level(layout, [*notes, *other_texts])
    used_notes = _fill_in_units(layout, measures, notes, other_texts)

    _warn_of_overridden_unit(layout, measures, notes)
    used_standards = apply_standards(layout, measures)
    for text in (*notes, *other_texts):
        if text.text in used_standards:
            text.standard = ""  # so that it is not named as unused
        if _is_type_of_every_row(text.hpv_type, layout):
            text.hpv_type = ""

    ignored = _ignored_text(layout, used_notes)
    ignored += _ignored_columns(layout, measures, unused_columns, used_notes)
    if ignored:
        more = f"; and {len(ignored) - _MAX_NAMED} more" if len(ignored) > _MAX_NAMED else ""
        warn(
            f"{layout.name}: not used, so check that it changes no number's meaning: "
            f"{'; '.join(ignored[:_MAX_NAMED])}{more}."
        )


def _read_unused_columns(layout: Layout, measures: Measures) -> dict[str, list[Heading]]:
    """Return the first distinct cells of each unused column, read as prose, by its heading."""
    columns: dict[str, list[str]] = defaultdict(list)
    for record in layout.records:
        for heading, cell in record.unused.items():
            if heading in (SUBHEADING, "origin") or is_missing(cell):  # we add those two ourselves
                continue
            if cell not in columns[heading] and len(columns[heading]) < _MAX_READ:
                columns[heading].append(cell)
    return {
        heading: [_read_unused_cell(heading, cell, measures) for cell in cells]
        for heading, cells in columns.items()
    }


def _read_unused_cell(heading: str, cell: str, measures: Measures) -> Heading:
    """Return the cell as prose. Under a heading such as "scale", 1000 is a multiplier."""
    text = read_heading(cell, measures, is_prose=True)
    if SCALE_WORDS.intersection(re.findall("[a-z]+", heading.casefold())):
        unit = parse_unit(f"per {cell}")
        if unit and unit[0] > 1:
            return replace(text, text=f"{heading}: {cell}", factor=unit[0])
    return text


def _check_headings(layout: Layout) -> None:
    """Refuse a heading that states another interval level, time span or multiplier than ours."""
    for record in layout.records:
        for column, heading in record.headings.items():
            found = f"{record.origin}: found the heading {quoted(heading.text)}"
            if column in ("value", *BOUNDS):
                if heading.other_level and _has_interval(record):
                    raise InputError(f"{found}; expected 95% intervals.")
                if heading.other_span:
                    raise InputError(f"{found}; expected rates a year.")
                if heading.factor and "unit" not in layout.mapping.set:
                    advice = _unit_advice(layout, None)
                    raise InputError(f"{found}, whose unit is unclear. {advice}")
            elif column in _IN_YEARS and heading.other_span:
                raise InputError(f"{found}; expected {column} in years.")


def _has_interval(record: Record) -> bool:
    has_bounds = any(not is_missing(record.cells.get(name, "")) for name in BOUNDS)
    _, interval = split_estimate(record.cells.get("value", ""))
    return has_bounds or bool(interval)


def _check_interval_level(layout: Layout, texts: list[Heading]) -> None:
    """Refuse text that speaks of another level than 95%, unless a heading says 95."""
    if any("95" in heading.text for heading in layout.records[0].headings.values()):
        return
    for text in texts:
        if "%" in text.other_level and any(map(_has_interval, layout.records)):
            raise InputError(
                f"{layout.name}: {quoted(text.text)} speaks of {text.other_level} intervals; "
                "expected 95% intervals. Widen them to those, or give the counts in their place."
            )


def _check_groups(layout: Layout) -> None:
    """One measure's rows must not differ in an unused HPV type, and should be of one place."""
    found: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for record in layout.records:
        for heading, cell in record.unused.items():
            is_its_type = heading == SUBHEADING and "type" in record.cells
            if not (is_missing(cell) or is_its_type):
                found[heading, key(record.cells.get("measure", ""))][cell] = None
    for (heading, _), cells in found.items():
        if len(cells) < 2 or heading in layout.mapping.where:
            continue
        words = set(re.findall(r"[a-z]+\d?", heading.casefold()))
        advice = mapping_to_paste(layout.mapping, where={heading: next(iter(cells))})
        difference = (
            f"{layout.name}: the rows differ in {quoted(heading)} "
            f"({', '.join(list(cells)[:_MAX_NAMED]):.200})"
        )
        are_hpv_types = all(HPV_TYPE.fullmatch(cell.casefold()) for cell in cells)
        have_digits = all(re.search(r"\d", cell) for cell in cells)
        if are_hpv_types or (words & TYPES and have_digits):
            if layout.types:
                advice = mapping_to_paste(layout.mapping, columns={"type": heading})
                raise InputError(f"{difference}. If those are their types, say so:{advice}")
            raise InputError(
                f"{difference}. One measure is of one HPV type, or one set of them. "
                f"Keep one:{advice}"
            )
        if words & (PLACES - REMARKS):
            warn(f"{difference}, and are all fitted as one population. To keep one:{advice}")


def _check_mentions_of_types(layout: Layout) -> None:
    """In a study with types, refuse to take for all types a table that speaks of some."""
    if not layout.types:
        return
    for record in layout.records:
        if "type" in record.cells or key(record.cells.get("measure", "")) == VACCINATED.name:
            continue
        texts = (*record.headings.values(), *layout.titles, *layout.subheadings)
        mentions = [text.text for text in texts if text.hpv_type]
        mentions += [
            cell for heading, cell in record.unused.items() if HPV_TYPE.fullmatch(cell.casefold())
        ]
        if mentions:
            raise InputError(
                f"{record.origin}: has no type, which means all types, but the table says "
                f"{quoted(mentions[0])}. Add a column 'type', name its heading with `columns`, or "
                "put numbers, a group or all for TYPE:"
                f"{mapping_to_paste(layout.mapping, set={'type': 'TYPE'})}"
            )


def _is_type_of_every_row(mention: str, layout: Layout) -> bool:
    mentioned = parse_types(mention)
    of_rows = (parse_types(record.cells.get("type", "")) for record in layout.records)
    return mentioned is not None and all(types == mentioned for types in of_rows)


def _fill_in_units(
    layout: Layout, measures: Measures, notes: list[Heading], other_texts: list[Heading]
) -> list[Heading]:
    """Give a note's unit to each record that needs one, and return the notes that were used.

    A unit in the other texts is never used, but it can put the default unit in doubt.
    """
    names = {key(record.cells.get("measure", "")) for record in layout.records}
    present = {measures[name] for name in names if name in measures}
    texts = [*notes, *other_texts]
    used = []
    for record in layout.records:
        measure = measures.get(key(record.cells.get("measure", "")))
        if not measure or not _needs_unit(record):
            continue
        relevant = [text for text in texts if text.measure in ("", measure.name)]
        hints = _unit_hints(relevant, measure, present)
        stated = [(text, unit) for text, unit in hints if text in notes]
        denominators = {_denominator(unit, measure) for _, unit in hints}
        is_default = denominators <= {measure.per}
        is_conflicting = None in denominators or len(denominators) > 1
        unclear = [text for text in relevant if _obscures_unit(text, measure, layout)]
        if unclear or is_conflicting or not (is_default or stated):
            causes = unclear + [text for text, _ in hints]
            quotes = list(dict.fromkeys(quoted(text.text) for text in causes))
            is_shown = not (unclear or is_conflicting) and len(present) == 1
            advice = _unit_advice(layout, hints[0][1] if is_shown else None)
            raise InputError(
                f"{record.origin}: {measure.name} has no unit, and the file hints at one other "
                f"than {measure.unit}: {'; '.join(quotes[:_MAX_NAMED])}. {advice}"
            )
        if stated:
            note, unit = stated[0]
            record.units = [unit]
            if note in layout.footnotes and note not in used and not is_default:
                warn(
                    f"{record.origin}: {measure.name} has no unit, but a note says '{unit}', so "
                    "that is used."
                )
            used.append(note)
    return used


def _warn_of_overridden_unit(layout: Layout, measures: Measures, notes: list[Heading]) -> None:
    """Warn where the mapping sets a unit, and the file's titles and notes give only others."""
    unit = layout.mapping.set.get("unit")
    measure = measures.get(key(layout.records[0].cells.get("measure", "")))
    if not unit or not measure or not _suits(unit, measure):
        return
    stated = [other for note in notes for other in note.units if _suits(other, measure)]
    denominators = {denominator_for(other, measure) for other in stated}
    if stated and denominator_for(unit, measure) not in denominators:
        warn(f"{layout.name}: is read as '{unit}', as `set` says, but the file says '{stated[0]}'.")


def _needs_unit(record: Record) -> bool:
    value = " ".join(split_estimate(record.cells.get("value", ""))).strip()  # without "95% CI"
    if not value or re.search(r"%|\d/\d", value):
        return False
    return not record.units and is_missing(record.cells.get("unit", ""))


def _unit_hints(
    texts: list[Heading], measure: Measure, present: set[Measure]
) -> list[tuple[Heading, str]]:
    """Return each text with each of its units, except those that suit only another measure."""
    hints = []
    for text in texts:
        for unit in text.units:
            if _suits(unit, measure) or not any(_suits(unit, other) for other in present):
                hints.append((text, unit))
    return hints


def _obscures_unit(text: Heading, measure: Measure, layout: Layout) -> bool:
    """Return whether the text has a multiplier, or is a title that makes rates not yearly."""
    if text.factor:
        return True
    return bool(text.other_span) and measure.is_rate and text in layout.titles


def _suits(unit: str, measure: Measure) -> bool:
    return denominator_for(unit, measure) is not None


def _denominator(unit: str, measure: Measure) -> Decimal | str | None:
    """Return the unit's denominator, a ratio's name, or None if it does not suit the measure."""
    if is_of_all_types(unit):
        return OF_ALL_TYPES
    return "fall" if is_fall(unit) else denominator_for(unit, measure)


def _unit_advice(layout: Layout, shown: str | None) -> str:
    """Return a mapping to paste, with the unit that the file shows, or else a placeholder."""
    if shown:
        return "If that is it, say so:" + mapping_to_paste(layout.mapping, set={"unit": shown})
    return "State it in place of UNIT:" + mapping_to_paste(layout.mapping, set={"unit": "UNIT"})


def _may_change_meaning(text: Heading, used_notes: list[Heading]) -> bool:
    if text.factor or text.other_span or text.other_level or text.hpv_type:
        return True
    if text.standard not in ("", CRUDE):
        return True
    return bool(text.units) and text not in used_notes


def _ignored_text(layout: Layout, used_notes: list[Heading]) -> list[str]:
    """Describe the titles, subheadings, notes and parts of headings that were not understood."""

    def is_worth_naming(text: Heading) -> bool:
        if _may_change_meaning(text, used_notes):
            return True
        if _CREDIT.match(text.text):
            return False
        if text.year and any(record.cells.get("year") != text.year for record in layout.records):
            return True
        return bool(text.unread)

    ignored = [f"the title {quoted(text.text)}" for text in layout.titles if is_worth_naming(text)]
    if SUBHEADING not in layout.mapping.where:
        for text in layout.subheadings:
            if text.unread or text.standard not in ("", CRUDE):
                ignored.append(f"the line {quoted(text.text)}")
    for text in layout.footnotes:
        if is_worth_naming(text):
            ignored.append(f"the note {quoted(text.text)}")
    headings: dict[str, Heading] = {}
    for record in layout.records:
        headings |= {heading.text: heading for heading in record.headings.values()}
    for heading in headings.values():
        if heading.unread:
            unread = " ".join(heading.unread)
            ignored.append(f"{quoted(unread)} in the heading {quoted(heading.text)}")
    return ignored


def _ignored_columns(
    layout: Layout, measures: Measures, columns: dict[str, list[Heading]], used_notes: list[Heading]
) -> list[str]:
    """Describe the unused columns, except those that the mapping names or that are harmless."""
    present = {column for record in layout.records for column in record.cells}
    absent = sorted(set(COLUMNS.values()) - present)
    replaced = (*layout.mapping.set, "age_min", "age_max")
    ignored = []
    for heading, cells in columns.items():
        if (
            heading in layout.mapping.where
            or (COLUMNS | TYPE_COLUMN).get(key(heading), "") in replaced
        ):
            continue
        # The codes of a column that the mapping keeps by name, as in `sex_id` and `sex_name`.
        if (
            heading.endswith("_id")
            and f"{heading.removesuffix('_id')}_name" in layout.mapping.where
        ):
            continue
        has_hints = any(_may_change_meaning(cell, used_notes) for cell in cells)
        if _is_harmless(heading, cells, measures) and not has_hints:
            continue
        near = difflib.get_close_matches(key(heading), absent, n=1, cutoff=0.8)
        suggestion = f" (Did you mean '{near[0]}'?)" if near else ""
        ignored.append(f"the column {quoted(heading)}{suggestion}")
    return ignored


def _is_harmless(heading: str, cells: list[Heading], measures: Measures) -> bool:
    """Return whether a column holds remarks, an unnamed index, or one stray character."""
    if key(heading) in REMARKS or heading == "column 1":
        return True
    is_one_character = len(cells) == 1 and len(cells[0].text) == 1
    if not is_one_character or len(key(heading)) > 1:
        return False
    return len(read_heading(heading, measures, is_prose=True).unread) <= 1
