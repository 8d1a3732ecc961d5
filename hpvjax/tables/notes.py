"""Titles, notes, unused columns and the rest of each heading: understood, refused, or named."""

import difflib
import re
from collections import defaultdict

from hpvjax.errors import InputError, warn
from hpvjax.model.history import Measure
from hpvjax.tables.headings import HPV_TYPE, Heading, Measures, read_heading
from hpvjax.tables.layout import SUBHEADING, Layout, Record
from hpvjax.tables.mappings import mapping_to_paste
from hpvjax.tables.numerals import split_estimate
from hpvjax.tables.words import (
    BOUNDS,
    COLUMNS,
    PLACES,
    REMARKS,
    TYPES,
    is_fall,
    is_missing,
    key,
    parse_unit,
    quoted,
)

_CREDIT = re.compile(r"\W*(?:data )?(?:sources?|references?|from|doi)\b", re.IGNORECASE)
_MAX_NAMED, _MAX_READ = 12, 50


def apply_notes(layout: Layout, measures: Measures) -> None:
    """Give units to the records that have none, where the text settles them."""
    _check_headings(layout)
    _check_groups(layout, measures)
    unused: dict[str, list[str]] = defaultdict(list)
    for record in layout.records:
        for heading, cell in record.unused.items():
            if not is_missing(cell) and cell not in unused[heading][:_MAX_READ]:
                unused[heading].append(cell)
    columns = {
        heading: [
            read_heading(text, measures, is_prose=True) for text in (heading, *cells[:_MAX_READ])
        ]
        for heading, cells in unused.items()
        if cells and heading not in (SUBHEADING, "origin")  # which our own tables have
    }
    notes = [*layout.titles, *layout.footnotes]
    in_cells = [cell for texts in columns.values() for cell in texts[1:]]
    _check_level(layout, [*notes, *layout.subheadings, *in_cells])
    used = _settle_units(layout, measures, notes, [*layout.subheadings, *in_cells])
    _name_the_rest(layout, columns, used)


def _check_headings(layout: Layout) -> None:
    for record in layout.records:
        for column, heading in record.headings.items():
            found = f"{record.origin}: found the heading {quoted(heading.text)}"
            is_estimate = column in ("value", *BOUNDS)
            if heading.other_level and is_estimate and _has_interval(record):
                raise InputError(f"{found}; expected 95% intervals.")
            if heading.other_span and (
                is_estimate or column in ("time", "age", "age_min", "age_max", "person_years")
            ):
                raise InputError(
                    f"{found}; expected {'rates a year' if is_estimate else f'{column} in years'}."
                )
            if heading.factor and is_estimate and "unit" not in layout.mapping.set:
                raise InputError(f"{found}, whose unit is unclear. State it:{_set_unit(layout)}")


def _has_interval(record: Record) -> bool:
    ends = (record.cells.get(name, "") for name in BOUNDS)
    return not all(map(is_missing, ends)) or bool(split_estimate(record.cells.get("value", ""))[1])


def _check_level(layout: Layout, texts: list[Heading]) -> None:
    for text in texts:
        is_stated = any(
            "95" in h.text for record in layout.records[:1] for h in record.headings.values()
        )
        is_level = "%" in text.other_level
        if is_level and not is_stated and any(map(_has_interval, layout.records)):
            raise InputError(
                f"{layout.name}: {quoted(text.text)} speaks of {text.other_level} intervals; "
                "expected 95% intervals. Widen them to those, or give the counts in their place."
            )


def _check_groups(layout: Layout, measures: Measures) -> None:
    """One measure's rows must be of one HPV type, and should be of one place."""
    found: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for record in layout.records:
        for heading, cell in record.unused.items():
            if not is_missing(cell):
                found[heading, key(record.cells.get("measure", ""))][cell] = None
    for (heading, _), cells in found.items():
        if len(cells) < 2 or heading in layout.mapping.where:
            continue
        words = set(re.findall(r"[a-z]+\d?", heading.casefold()))
        advice = mapping_to_paste(layout.mapping, where={heading: next(iter(cells))})
        mixes = (
            f"{layout.name}: the rows differ in {quoted(heading)} "
            f"({', '.join(list(cells)[:_MAX_NAMED]):.200})"
        )
        is_typed = all(HPV_TYPE.fullmatch(cell.casefold()) for cell in cells)
        if is_typed or (words & TYPES and all(re.search(r"\d", cell) for cell in cells)):
            raise InputError(
                f"{mixes}. One measure is of one HPV type, or one set of them. Keep one:{advice}"
            )
        if words & PLACES - REMARKS:
            warn(f"{mixes}, and are all fitted as one population. To keep one:{advice}")


def _settle_units(
    layout: Layout, measures: Measures, notes: list[Heading], others: list[Heading]
) -> list[Heading]:
    """The notes whose units were used. A unit in other text is only a hint."""
    used = []
    present = {
        measures[word]
        for r in layout.records
        if (word := key(r.cells.get("measure", ""))) in measures
    }

    def concerns(unit: str, measure: Measure) -> bool:
        return _suits(unit, measure) or not any(_suits(unit, other) for other in present)

    for record in layout.records:
        measure, value = (
            measures.get(key(record.cells.get("measure", ""))),
            record.cells.get("value"),
        )
        if (
            not measure
            or not value
            or re.search(r"%|\d/\d", value)
            or record.units
            or not is_missing(record.cells.get("unit", ""))
        ):
            continue
        about = [text for text in (*notes, *others) if text.measure in ("", measure.name)]
        hints = [(text, unit) for text in about for unit in text.units if concerns(unit, measure)]
        meant = {_meaning(unit, measure) for _, unit in hints}
        unclear = [
            t
            for t in about
            if t.factor or (t.other_span and measure.is_rate and t in layout.titles)
        ]
        is_usual = meant <= {measure.per}
        stated = [(text, unit) for text, unit in hints if text in notes]
        if unclear or None in meant or len(meant) > 1 or not (is_usual or stated):
            texts = dict.fromkeys(
                quoted(text.text) for text in [*unclear, *(text for text, _ in hints)]
            )
            raise InputError(
                f"{record.origin}: {measure.name} has no unit, and the file hints at one other "
                f"than {measure.unit}: {'; '.join(list(texts)[:_MAX_NAMED])}. "
                f"State it:{_set_unit(layout)}"
            )
        for text, unit in stated[:1]:
            record.units = [unit]
            if text in layout.footnotes and text not in used and not is_usual:
                warn(
                    f"{record.origin}: {measure.name} has no unit, but a note says '{unit}', so "
                    "that is used."
                )
            used.append(text)
    return used


def _suits(unit: str, measure: Measure) -> bool:
    parsed = parse_unit(unit)
    return parsed is not None and parsed[1] != ("share" if measure.is_rate else "rate")


def _meaning(unit: str, measure: Measure) -> object:
    """Its denominator; None if it is no unit of this measure."""
    if is_fall(unit):
        return "fall"
    parsed = parse_unit(unit)
    return parsed[0] if parsed and _suits(unit, measure) else None


def _set_unit(layout: Layout) -> str:
    return mapping_to_paste(layout.mapping, set={"unit": "per 100000"})


def _name_the_rest(layout: Layout, columns: dict[str, list[Heading]], used: list[Heading]) -> None:
    def hints(text: Heading) -> bool:
        facts = (text.factor, text.other_span, text.other_level, text.hpv_type)
        return any(facts) or (bool(text.units) and text not in used)

    def says_more(text: Heading) -> bool:
        differs = (
            any(r.cells.get("year") != text.year for r in layout.records) if text.year else False
        )
        return hints(text) or (not _CREDIT.match(text.text) and bool(text.unread or differs))

    named = [f"the title {quoted(text.text)}" for text in layout.titles if says_more(text)]
    named += [
        f"the line {quoted(text.text)}"
        for text in layout.subheadings
        if text.unread and SUBHEADING not in layout.mapping.where
    ]
    named += [f"the note {quoted(text.text)}" for text in layout.footnotes if says_more(text)]
    headings = {h.text: h for record in layout.records for h in record.headings.values()}
    named += [
        f"{quoted(' '.join(h.unread))} in the heading {quoted(text)}"
        for text, h in headings.items()
        if h.unread
    ]
    present = {column for record in layout.records for column in record.cells}
    for heading, (own, *cells) in columns.items():
        column = COLUMNS.get(key(heading), "")
        is_stated = heading in layout.mapping.where or column in (
            *layout.mapping.set,
            "age_min",
            "age_max",
        )
        is_harmless = (
            key(heading) in REMARKS
            or heading == "column 1"
            or (
                len(cells) == 1
                and len(cells[0].text) == 1
                and not own.unread[1:]
                and len(key(heading)) < 2
            )
        )
        if not is_stated and (not is_harmless or any(map(hints, cells))):
            near = difflib.get_close_matches(
                key(heading), sorted(set(COLUMNS.values()) - present), 1, 0.8
            )
            named.append(
                f"the column {quoted(heading)}" + "".join(f" (Did you mean '{x}'?)" for x in near)
            )
    if named:
        more = f"; and {len(named) - _MAX_NAMED} more" if len(named) > _MAX_NAMED else ""
        warn(
            f"{layout.name}: not used, so check that it changes no number's meaning: "
            f"{'; '.join(named[:_MAX_NAMED])}{more}."
        )
