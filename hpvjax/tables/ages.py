"""Complete the ages of records from what is said elsewhere: in the mapping, a heading or a note."""

import re
from collections import defaultdict

from hpvjax.errors import InputError, located
from hpvjax.model.structure import STANDARD_BAND
from hpvjax.tables import words
from hpvjax.tables.headings import Heading, read_heading
from hpvjax.tables.standards import CRUDE, MIXED, OTHER_STANDARD, standard_in
from hpvjax.tables.table import Table
from hpvjax.tables.words import STANDARDISED, key, parse_age, parse_sex, quoted

_LAST_STANDARD_BAND = 85  # the age at which a standard population's open band begins


def end_bands(table: Table) -> None:
    """Where the mapping sets age_max to `next`, end each band where its series' next one begins.

    The last band is open, or ends at 64 under `next or 64`. Under `same`, ages are single years.
    """
    setting = table.mapping.set.get("age_max", "").strip().casefold()
    match = re.fullmatch(r"same|next(?: or (\d+))?", setting)
    if not match:
        if not re.fullmatch(r"\d*\+?|inf", setting):
            raise InputError(f"age_max is set to {quoted(setting.upper())}; expected next or same.")
        return
    all_series = defaultdict(list)
    for record in table.records:
        cells = record.cells
        del cells["age_max"]
        band = parse_age(record.ages)
        if band and setting != "same":
            columns = ("measure", "type", "year", "time", "activity", "among", "born")
            labels = [key(cells.get(name, "")) for name in columns]
            all_series[parse_sex(cells.get("sex", "")), *labels].append((record, band))
    for series in all_series.values():
        starts = {low for _, (low, _) in series}
        for record, (low, high) in series:
            if high == low + 1:
                later = [start for start in starts if start > low]
                record.cells["age_max"] = f"{min(later) - 1:g}" if later else match[1] or ""


def apply_standards(table: Table) -> None:
    """Give a standardised age to each record that is said to have one, or refuse the record."""
    records = table.records
    notes = [note for note in table.notes if note.standard]
    own_ages = [words.parse_standardised_age(x.cells.get("age", "")) for x in records]
    bands = [parse_age(re.sub(r"^0 ?- ?\d+\+$", "all", x.ages)) for x in records]  # as in 0-85+
    cells = filter(standard_in, {cell for record in records for cell in record.unused.values()})
    prose = {cell: read_heading(cell, table.measures, is_prose=True) for cell in cells}
    # Where some rows' own ages say that they are standardised, the notes are about those rows.
    ages_say = any(own_ages)
    has_all_ages = any(map(_spans_all_ages, bands))
    for record, written, band in zip(records, own_ages, bands, strict=True):
        own = [record.headings.get("value"), *map(prose.get, record.unused.values())]
        texts = [text for text in own if text and text.standard]  # the nearest first
        if written and texts and texts[0].standard == CRUDE:
            raise InputError(
                f"{record.origin}: the age is {written}, but {quoted(texts[0].text)} says that the "
                "value is not standardised. Expected them to agree."
            )
        if written or not ages_say:
            texts += notes
        if written or (_spans_all_ages(band) and texts and texts[0].standard != CRUDE):
            with located(record.origin):
                cell = record.cells.get("age", "")
                record.cells["age"] = _standardised_age(cell, written, texts, table)
        elif band and texts and texts[0].is_standardised:
            low, high = band
            is_of_that_row = has_all_ages and texts[0] in table.footnotes
            end_of_band = (low // STANDARD_BAND + 1) * STANDARD_BAND
            if low < _LAST_STANDARD_BAND and high > end_of_band and not is_of_that_row:
                raise InputError(
                    f"{record.origin}: {quoted(texts[0].text)} says that the value is "
                    f"age-standardised, but its ages are {words.band_label(low, high)}. Expected a "
                    "value that is standardised over all ages, or one that is not standardised."
                )


def _spans_all_ages(band: tuple[float, float] | None) -> bool:
    return band is not None and band[0] == 0 and band[1] >= _LAST_STANDARD_BAND


def _standardised_age(cell: str, written: str | None, texts: list[Heading], table: Table) -> str:
    """Return the age with the standard that the row's `written` age or the nearest text names."""
    is_mixed = not written and texts[0].standard == MIXED
    if is_mixed and "age" in table.mapping.set:
        return cell
    naming = next((x for x in texts if x.standard not in (STANDARDISED, CRUDE, MIXED)), None)
    if written and written != STANDARDISED:
        if naming and naming.standard != written:
            raise InputError(
                f"the age is {written}, but {quoted(naming.text)} names another standard "
                "population. Expected them to agree."
            )
        return written
    if naming and naming.standard != OTHER_STANDARD and not is_mixed:
        return naming.standard
    # Only our own word asks for the measure's standard. "ASR" may be by any.
    if key(cell) in (STANDARDISED, "standardized") and (not naming or "age" in table.mapping.set):
        return STANDARDISED
    source = naming.text if naming else cell if written else texts[0].text
    raise InputError(
        f"{quoted(source)} names no standard population, or one other than the WHO's or Segi's. "
        "Write as the age, or put for AGE: segi-standardised (GLOBOCAN's), "
        f"who-standardised, {'all (crude), ' if is_mixed else ''}or standardised (by the measure's "
        f"own `standard`, which may be any 18 weights):{table.advice(set={'age': 'AGE'})}"
    )
