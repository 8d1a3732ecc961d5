"""Complete the ages of records from what is said elsewhere: in the mapping, a heading or a note."""

import re
from collections import defaultdict

from hpvjax.errors import InputError, warn
from hpvjax.model.structure import STANDARD_BAND
from hpvjax.tables.headings import Heading, Measures, read_heading
from hpvjax.tables.layout import Layout, Record
from hpvjax.tables.mappings import mapping_to_paste
from hpvjax.tables.standards import CRUDE, OTHER_STANDARD, standard_in
from hpvjax.tables.words import (
    STANDARDISED,
    is_missing,
    key,
    parse_age,
    parse_sex,
    parse_standardised_age,
    quoted,
)

_MAX_LENGTH = 500
_LAST_STANDARD_BAND = 85  # the age at which a standard population's open band begins


def end_bands(layout: Layout) -> None:
    """Where the mapping sets age_max to `next`, end each band where its series' next one begins.

    The last band is open, or ends at 64 under `next or 64`. Under `same`, ages are single years.
    """
    setting = layout.mapping.set.get("age_max", "").strip().casefold()
    match = re.fullmatch(r"same|next(?: or (\d+))?", setting)
    if not match:
        return
    all_series = defaultdict(list)
    for record in layout.records:
        cells = record.cells
        del cells["age_max"]
        band = parse_age(cells.get("age", cells.get("age_min", "")))
        if band and setting != "same":
            columns = ("measure", "type", "year", "time", "activity")
            labels = [key(cells.get(name, "")) for name in columns]
            all_series[parse_sex(cells.get("sex", "")), *labels].append((record, band))
    for series in all_series.values():
        starts = {low for _, (low, _) in series}
        for record, (low, high) in series:
            if high == low + 1:
                later = [start for start in starts if start > low]
                record.cells["age_max"] = f"{min(later) - 1:g}" if later else match[1] or ""


def apply_standards(layout: Layout, measures: Measures) -> set[str]:
    """Give a standardised age to each record that is said to have one, or refuse the record.

    Return the texts that were used.
    """
    notes = [note for note in (*layout.titles, *layout.footnotes) if note.standard]
    # Where some rows' own ages say that they are standardised, the notes are about those rows.
    ages_say = any(parse_standardised_age(record.cells.get("age", "")) for record in layout.records)
    cells = {cell for record in layout.records for cell in record.unused.values()}
    prose = {
        cell: read_heading(cell, measures, is_prose=True)
        for cell in cells
        if standard_in(cell[:_MAX_LENGTH])
    }
    used: set[str] = set()
    assumed = []
    for record in layout.records:
        own = [record.headings["value"]] if "value" in record.headings else []
        own += [prose[cell] for cell in record.unused.values() if cell in prose]
        own = [text for text in own if text.standard]
        written = parse_standardised_age(record.cells.get("age", ""))
        if written and own and own[0].standard == CRUDE:
            raise InputError(
                f"{record.origin}: the age is {written}, but {quoted(own[0].text)} says that the "
                "value is not standardised. Expected them to agree."
            )
        texts = own if ages_say and not written else [*own, *notes]  # the nearest first
        if not texts or not (written or texts[0].is_standardised):
            continue
        if not written and not _has_all_ages(record, texts[0], layout):
            continue
        texts = [text for text in texts if text.is_standardised]
        age = _standardised_age(record, written, texts, layout)
        record.cells["age"] = age
        used.update(text.text for text in texts)
        measure = measures.get(key(record.cells.get("measure", "")))
        if age == STANDARDISED and not written and measure and measure.standard:
            assumed.append((record, texts[0]))
    if assumed:
        record, text = assumed[0]
        warn(
            f"{record.origin}: {quoted(text.text)} names no standard population, so the measure's "
            "own is used. To name one, set the age to who-standardised or segi-standardised."
        )
    return used


def _has_all_ages(record: Record, text: Heading, layout: Layout) -> bool:
    """Return whether a standardised record is of all ages. Refuse one of only some wide band."""
    ages = record.cells.get("age", record.cells.get("age_min", ""))
    end = record.cells.get("age_max")
    if end is not None:
        ages = f"{ages}+" if is_missing(end) else f"{ages}-{end}"
    band = parse_age(re.sub(r"^0 ?- ?\d+\+$", "all", ages))  # registries write 0-85+
    if not band:
        return False
    low, high = band
    if low == 0 and high >= _LAST_STANDARD_BAND:
        return True
    # Within one of the standard's bands, standardising changes nothing.
    is_wide = low < _LAST_STANDARD_BAND and high > (low // STANDARD_BAND + 1) * STANDARD_BAND
    if is_wide and text not in layout.footnotes:  # a footnote may be about one row only
        raise InputError(
            f"{record.origin}: {quoted(text.text)} says that the value is age-standardised, but "
            f"its ages are {ages}. Expected a value that is standardised over all ages, or one "
            "that is not standardised."
        )
    return False


def _standardised_age(
    record: Record, written: str | None, texts: list[Heading], layout: Layout
) -> str:
    """Return the age with the standard that the row's `written` age or the nearest text names."""
    naming = [text for text in texts if text.standard != STANDARDISED]
    if not naming:
        return written or STANDARDISED
    text = naming[0]
    if written == STANDARDISED and "age" in layout.mapping.set:
        return written
    if text.standard == OTHER_STANDARD:
        advice = mapping_to_paste(layout.mapping, set={"age": STANDARDISED})
        raise InputError(
            f"{record.origin}: {quoted(text.text)} names a standard population other than the "
            "WHO's or Segi's. Give its weights as the measure's `standard`, and only then set the "
            f"age:{advice}"
        )
    if written and written not in (STANDARDISED, text.standard):
        warn(f"{record.origin}: is read as {written}, but {quoted(text.text)} is {text.standard}.")
        return written
    return text.standard
