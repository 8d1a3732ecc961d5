"""Read a national series of HIV at 15-49: typed, in a table, or as the World Bank has it."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError, located
from hpvjax.tables.grid import PlainHeader, plain_headers
from hpvjax.tables.numerals import NumericCell, decimal_mark, parse_number, parse_year, readings
from hpvjax.tables.words import is_missing, key, quoted, spellings

INDICATOR = "SH.DYN.AIDS.ZS"  # the World Bank's
EXAMPLE = "1995=14,2005=14.5,2023=10"
_FIRST_YEAR, _LAST_YEAR = 1982, 2100
_HIGHEST = 50  # per cent, which is far above any country's
_HEADINGS = spellings(
    year="time, date",
    value="share, prevalence, hiv, hiv prevalence, percent, per cent, obs_value",
    place="country, country name, country code, iso3, code, entity, location, ref_area",
    indicator="indicator code, series code",
    sex="gender",
    age="ages, age group, age band",
)
_YEAR_HEADING = re.compile(r"((?:19|20)\d\d)(?:\.0)?(?: ?\[YR\1\])?")

_Entry = tuple[str, str, str]  # an origin, a year and a value, as they are written


def typed_series(typed: str | Mapping[int, float]) -> pd.Series:
    """Return per cent by year, from a mapping or from text such as `1995=14,2023=10`."""
    if isinstance(typed, str):
        pairs = [re.split(" *= *", x.strip()) for x in re.split("[,;]", typed) if x.strip()]
        if odd := [pair for pair in pairs if len(pair) != 2]:
            raise InputError(
                f"--hiv has {quoted('='.join(odd[0]))}; expected YEAR=PERCENT, with decimal "
                f"points, such as {EXAMPLE}."
            )
        entries = [("--hiv", year, value) for year, value in pairs]
    else:
        entries = [("--hiv", str(year), NumericCell(value)) for year, value in typed.items()]
    return _series(entries, "--hiv", ",", is_per_cent=False)


def read_series(path: Path, country: str, is_country: Callable[[str], bool]) -> pd.Series | None:
    """Return a country's per cent by year, or None if the file is a table by sex or by age."""
    for header in plain_headers(path, _column_of):
        places = header.places
        if places["year"] and (places["sex"] or places["age"]):
            return None
        if (places["year"] and places["value"]) or (places["a year"] and places["place"]):
            break
    else:
        raise InputError(
            f"{path.name}: found no header. Expected the columns year, sex, age and share; or year "
            "and value, for one national series at 15-49; or the World Bank's download of "
            f"{INDICATOR}."
        )
    entries = [x for x in _entries(header, path.name, is_country) if not is_missing(x[-1])]
    if not entries:
        raise InputError(
            f"{path.name}: has no figures for {country}. Type its series instead, as --hiv "
            f"{EXAMPLE}."
        )
    says_per_cent = any(re.search("%|(?i:per ?cent)", header.row.cell(k)) for k in places["value"])
    is_from_bank = bool(places["indicator"]) or "countrycode" in map(key, header.row.cells)
    return _series(entries, path.name, header.grid.delimiter, says_per_cent or is_from_bank)


def _column_of(heading: str) -> str | None:
    """Return which of our columns a heading names, whatever unit or ages follow the name."""
    if _YEAR_HEADING.fullmatch(heading):
        return "a year"
    name = re.sub(r"\(.*\)|15 ?- ?49", "", heading)
    return _HEADINGS.get(key(name)) or ("value" if heading.strip() == "%" else None)


def _entries(header: PlainHeader, name: str, is_country: Callable[[str], bool]) -> list[_Entry]:
    """Return the country's figures, from a row for each year or from a column for each."""
    places, rows = header.places, list(header.grid.rows)
    if places["place"]:
        rows = [row for row in rows if any(is_country(row.cell(k)) for k in places["place"])]
    for k in places["indicator"]:
        found = [row.cell(k) for row in rows]
        if found and INDICATOR not in found:
            raise InputError(
                f"{name}: holds the indicator {quoted(found[0])}; expected {INDICATOR}, which is "
                "the prevalence of HIV at 15-49."
            )
        rows = [row for row in rows if row.cell(k) == INDICATOR]
    if not (places["year"] and places["value"]):
        years = {k: header.row.cell(k)[:4] for k in places["a year"]}
        return [(row.origin, years[k], row.cell(k)) for row in rows for k in years]
    year, value = header.place("year"), header.place("value")
    entries = [(row.origin, row.cell(year), row.cell(value)) for row in rows]
    return [entry for entry in entries if any(map(readings, entry[1:]))]  # the rest are notes


def _series(entries: list[_Entry], name: str, delimiter: str, is_per_cent: bool) -> pd.Series:
    values = [value for *_, value in entries]
    mark = decimal_mark(values, delimiter)
    by_year: dict[int, float] = {}
    for origin, written_year, written_value in entries:
        with located(origin):
            year = parse_year(written_year, _FIRST_YEAR, _LAST_YEAR)
            if year in by_year:
                raise InputError(f"found {year} twice; expected one value for each year.")
            value = float(parse_number(f"the value for {year}", written_value, mark))
            if not 0 <= value <= _HIGHEST:
                raise InputError(
                    f"the value for {year} is {value:g}; expected the per cent of people aged "
                    f"15-49 who have HIV, from 0 to {_HIGHEST}."
                )
            by_year[year] = value
    highest = max(by_year.values(), default=0)
    if not highest:
        raise InputError(f"{name}: found no value above 0; expected such as {EXAMPLE}.")
    if highest <= _HIGHEST / 100 and not is_per_cent and "%" not in "".join(values):
        raise InputError(
            f"{name}: its highest value is {highest:g}, which looks like a proportion; expected "
            f"per cent. Write {100 * highest:g}, or {highest:g}% if that is what is meant."
        )
    return pd.Series(by_year).sort_index()
