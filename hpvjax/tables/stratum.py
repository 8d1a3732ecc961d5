"""Read a table of the share of people who are in a stratum, by year, sex and age."""

import re
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError
from hpvjax.tables.by_year_and_age import Form, Sheet, with_band_labels
from hpvjax.tables.numerals import parse_number
from hpvjax.tables.words import parse_unit, quoted, spellings


def _denominator(unit: str) -> int | None:
    """Return 100 for per cent, and 1 for a proportion."""
    parsed = parse_unit(re.sub("^(?:in|as a) ", "", unit))
    return int(parsed[0]) if parsed and parsed[1] == "share" else None


_FORM = Form(
    spellings(share="shares, prevalence, value, estimate"),
    is_unit=lambda column, unit: column == "share" and _denominator(unit),
    advice="The share is in per cent.",
)


def read_stratum(source: Path | pd.DataFrame) -> pd.DataFrame:
    """Return `year, sex, age_low, age_high, share`, with the share in per cent."""
    sheet = Sheet(source, _FORM)
    stated = _denominator(sheet.unit("share"))
    whole = stated or 100

    def in_per_cent(cells: dict[str, str]) -> dict[str, float]:
        share = parse_number("share", cells["share"], sheet.mark)
        if not 0 <= share <= whole or (whole == 1 and "%" in cells["share"]):
            unit = "a proportion" if whole == 1 else "per cent"
            raise InputError(f"share is {quoted(cells['share'])}; expected {unit}, 0 to {whole}.")
        return {"share": float(share * 100 / whole) + 0.0}

    table = sheet.table(in_per_cent).drop(columns="origin")
    has_signs = any("%" in row.cell(sheet.places["share"]) for row in sheet.rows)
    if not (stated or has_signs) and 0 < table["share"].max() <= 1:
        raise InputError(
            f"{sheet.name}: its highest share is {table['share'].max():g}, so these may be "
            'proportions; expected per cent. Head the column "share (proportion)" if they are, and '
            '"share (%)" if they are not.'
        )
    return table


def clean_stratum(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns to write to a file, from which `read_stratum` gets the same table."""
    return with_band_labels(table, _FORM).rename(columns={"share": "share (%)"})
