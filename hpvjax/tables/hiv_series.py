"""Read a national series of HIV at 15-49: typed, in a table, or as the World Bank has it."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from hpvjax.errors import InputError, located
from hpvjax.tables.grid import Grid, Row, file_grids
from hpvjax.tables.header import MAX_NOTES
from hpvjax.tables.numerals import NumericCell, decimal_mark, parse_number, readings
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


class _Entry(NamedTuple):
    origin: str
    year: str
    value: str


def typed_series(typed: str | Mapping[int, float]) -> pd.Series:
    """Return per cent by year, from a mapping or from text such as `1995=14,2023=10`."""
    if isinstance(typed, str):
        pairs = [re.split(" *= *", x.strip()) for x in re.split("[,;]", typed) if x.strip()]
        if odd := [pair for pair in pairs if len(pair) != 2]:
            raise InputError(
                f"--hiv has {quoted('='.join(odd[0]))}; expected YEAR=PERCENT, with decimal "
                f"points, such as {EXAMPLE}."
            )
        entries = [_Entry("--hiv", *pair) for pair in pairs]
    else:
        entries = [_Entry("--hiv", str(year), NumericCell(x)) for year, x in typed.items()]
    return _series(entries, "--hiv", ",", is_per_cent=False)


def read_series(path: Path, country: str, is_country: Callable[[str], bool]) -> pd.Series | None:
    """Return a country's per cent by year, or None if the file is a table by sex or by age."""
    for grid in file_grids(path, None):
        for header in itertools.islice(grid.rows, MAX_NOTES):
            meanings = [_meaning(cell) for cell in header.cells]
            if "year" in meanings and {"sex", "age"} & {*meanings}:
                return None
            years_across = sum(bool(_YEAR_HEADING.fullmatch(cell)) for cell in header.cells)
            if {"year", "value"} <= {*meanings} or (years_across and "place" in meanings):
                return _from_grid(grid, header, path.name, country, is_country)
    raise InputError(
        f"{path.name}: found no header. Expected the columns year, sex, age and share; or year and "
        f"value, for one national series at 15-49; or the World Bank's download of {INDICATOR}."
    )


def _meaning(heading: str) -> str | None:
    """Return which of our columns a heading names, whatever unit or ages follow the name."""
    name = re.sub(r"\(.*\)|15 ?- ?49", "", heading)
    return _HEADINGS.get(key(name)) or ("value" if heading.strip() == "%" else None)


def _from_grid(
    grid: Grid, header: Row, name: str, country: str, is_country: Callable[[str], bool]
) -> pd.Series:
    def columns(meaning: str) -> list[int]:
        return [k for k, cell in enumerate(header.cells) if _meaning(cell) == meaning]

    rows = list(grid.rows)
    if places := columns("place"):
        rows = [row for row in rows if any(is_country(row.cell(k)) for k in places)]
    for k in columns("indicator"):
        found = [row.cell(k) for row in rows]
        if found and INDICATOR not in found:
            raise InputError(
                f"{name}: holds the indicator {quoted(found[0])}; expected {INDICATOR}, which is "
                "the prevalence of HIV at 15-49."
            )
        rows = [row for row in rows if row.cell(k) == INDICATOR]
    if max(len(columns("year")), len(columns("value"))) > 1:
        raise InputError(f"{header.origin}: two columns hold the year or the value; expected one.")
    entries = [x for row in rows for x in _entries(row, header, columns("year"), columns("value"))]
    entries = [entry for entry in entries if not is_missing(entry.value)]
    if not entries:
        raise InputError(
            f"{name}: has no figures for {country}. Type its series instead, as --hiv {EXAMPLE}."
        )
    says_per_cent = any(re.search("%|(?i:per ?cent)", header.cell(k)) for k in columns("value"))
    is_from_bank = bool(columns("indicator")) or "countrycode" in map(key, header.cells)
    return _series(entries, name, grid.delimiter, is_per_cent=says_per_cent or is_from_bank)


def _entries(row: Row, header: Row, years: list[int], values: list[int]) -> Iterator[_Entry]:
    if years and values:
        year, value = row.cell(years[0]), row.cell(values[0])
        if readings(year) or readings(value):  # or else it is a note
            yield _Entry(row.origin, year, value)
        return
    for k, heading in enumerate(header.cells):
        if match := _YEAR_HEADING.fullmatch(heading):
            yield _Entry(row.origin, match[1], row.cell(k))


def _series(entries: list[_Entry], name: str, delimiter: str, *, is_per_cent: bool) -> pd.Series:
    mark = decimal_mark([entry.value for entry in entries], delimiter)
    by_year: dict[int, float] = {}
    for entry in entries:
        with located(entry.origin):
            year = parse_number("a year", entry.year, ".")
            if year % 1 or not _FIRST_YEAR <= year <= _LAST_YEAR:
                raise InputError(
                    f"found the year {quoted(entry.year)}; expected a whole year from "
                    f"{_FIRST_YEAR} to {_LAST_YEAR}."
                )
            if year in by_year:
                raise InputError(f"found {year} twice; expected one value for each year.")
            value = float(parse_number(f"the value for {year}", entry.value, mark))
            if not 0 <= value <= _HIGHEST:
                raise InputError(
                    f"the value for {year} is {value:g}; expected the per cent of people aged "
                    f"15-49 who have HIV, from 0 to {_HIGHEST}."
                )
            by_year[int(year)] = value
    highest = max(by_year.values(), default=0)
    if not highest:
        raise InputError(f"{name}: found no value above 0; expected such as {EXAMPLE}.")
    if highest <= _HIGHEST / 100 and not is_per_cent and all("%" not in x.value for x in entries):
        raise InputError(
            f"{name}: its highest value is {highest:g}, which looks like a proportion; expected "
            f"per cent. Write {100 * highest:g}, or {highest:g}% if that is what is meant."
        )
    return pd.Series(by_year).sort_index()
