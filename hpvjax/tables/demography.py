"""Read a table of people and death rates, by year, sex and age."""

import itertools
import math
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError, located, warn
from hpvjax.model.structure import SEXES
from hpvjax.tables.grid import Grid, Row, file_grids, frame_grid
from hpvjax.tables.header import MAX_NOTES
from hpvjax.tables.numerals import decimal_mark, parse_number
from hpvjax.tables.words import (
    FIRST_YEAR,
    LAST_YEAR,
    band_label,
    key,
    parse_age,
    parse_sex,
    quoted,
    spellings,
)

COLUMNS = ("year", "sex", "age", "population", "death_rate")
_HEADINGS = spellings(
    year="time",
    sex="gender",
    age="ages, age_group, age_band, agegrp",
    population="people, pop, persons",
    death_rate="death_rates, mortality, mortality_rate, mx",
)
_MOST_ROWS = 50_000  # single years of age, in each of 200 years
_OLDEST = 100
_HIGHEST_DEATH_RATE = 2  # a year; the UN's reach 1.6, at 100+


def read_demography(source: Path | pd.DataFrame) -> pd.DataFrame:
    """Return `year, sex, age_low, age_high, population, death_rate`, once the bands are whole."""
    if isinstance(source, pd.DataFrame):
        name = "DataFrame"
        grids = [frame_grid(source, name)]
    else:
        name = source.name
        grids = file_grids(source, None)
    grid, places = _find_columns(grids, name)
    rows = list(itertools.islice(grid.rows, _MOST_ROWS + 1))
    if not 0 < len(rows) <= _MOST_ROWS:
        found = "too many" if rows else "no"
        raise InputError(f"{name}: has {found} rows; expected 1 to {_MOST_ROWS:,}.")
    numerals = [row.cell(places[column]) for row in rows for column in COLUMNS[-2:]]
    mark = decimal_mark(numerals, grid.delimiter)
    records = []
    for row in rows:
        with located(row.origin):
            records.append(_parse(row, places, mark))
    table = pd.DataFrame(records)
    table = table.sort_values(["year", "sex", "age_low", "age_high"], ignore_index=True)
    _check_whole(table, name)
    return table.drop(columns="origin")


def clean_demography(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns to write to a file, from which `read_demography` gets the same table."""
    ages = [band_label(*band) for band in zip(table["age_low"], table["age_high"], strict=True)]
    return table.assign(age=ages)[list(COLUMNS)]


def _find_columns(grids: list[Grid], name: str) -> tuple[Grid, dict[str, int]]:
    """Return the grid, read up to its header, and the place of each of our columns."""
    most: set[str] = set()
    for grid in grids:
        for row in itertools.islice(grid.rows, MAX_NOTES):
            meanings = [_HEADINGS.get(key(cell)) for cell in row.cells]
            found = set(COLUMNS).intersection(meanings)
            most = max(most, found, key=len)
            if len(found) < len(COLUMNS):
                continue
            for column in COLUMNS:
                if meanings.count(column) > 1:
                    raise InputError(f"{row.origin}: two columns hold '{column}'; expected one.")
            unused = [
                x for x, meaning in zip(row.cells, meanings, strict=True) if x and not meaning
            ]
            if unused:
                named = ", ".join(map(quoted, unused))
                warn(f"{name}: a demography has no use for the columns {named}.")
            return grid, {column: meanings.index(column) for column in COLUMNS}
    missing = [column for column in COLUMNS if column not in most]
    raise InputError(
        f"{name}: found no column for {' or '.join(missing)}. A demography needs the columns "
        f"{', '.join(COLUMNS)}."
    )


def _parse(row: Row, places: dict[str, int], mark: str) -> dict[str, object]:
    cells = {column: row.cell(place) for column, place in places.items()}
    year = parse_number("year", cells["year"], ".")
    if year != int(year) or not FIRST_YEAR <= year <= LAST_YEAR:
        raise InputError(f"year is {year}; expected a whole year from {FIRST_YEAR} to {LAST_YEAR}.")
    sex = parse_sex(cells["sex"])
    if sex not in SEXES:
        raise InputError(f"sex is {quoted(cells['sex'])}; expected male or female, and no totals.")
    band = parse_age(cells["age"])
    if not band or band[0] > _OLDEST:
        raise InputError(
            f"age is {quoted(cells['age'])}; expected such as 0-4, 17 or 85+, beginning at "
            f"{_OLDEST} or below."
        )
    people = float(parse_number("population", cells["population"], mark, is_count=True))
    if people < 0:
        raise InputError(f"population is {people:g}; expected a number of people, from 0 up.")
    death_rate = float(parse_number("death_rate", cells["death_rate"], mark))
    if "%" in cells["death_rate"] or not 0 <= death_rate <= _HIGHEST_DEATH_RATE:
        raise InputError(
            f"death_rate is {quoted(cells['death_rate'])}; expected deaths for each person a "
            f"year, from 0 to {_HIGHEST_DEATH_RATE}. So 7 per 1000 is 0.007."
        )
    return {
        "origin": row.origin,
        "year": int(year),
        "sex": sex,
        "age_low": float(band[0]),
        "age_high": float(band[1]),
        "population": people,
        "death_rate": death_rate,
    }


def _check_whole(table: pd.DataFrame, name: str) -> None:
    """Each year needs both sexes, in bands that run from 0 to an open one, without gaps."""
    by_year_and_sex = dict(list(table.groupby(["year", "sex"])))
    for year, sex in itertools.product(table["year"].unique(), SEXES):
        if (year, sex) not in by_year_and_sex:
            raise InputError(f"{name}: has no {sex}s in {year}; expected both sexes in every year.")
        reached = 0.0
        for row in by_year_and_sex[year, sex].itertuples():
            band = band_label(row.age_low, row.age_high)
            if row.age_low < reached:
                raise InputError(
                    f"{row.origin}: the ages {band} of {sex}s in {year} overlap another row's; "
                    "expected each age once."
                )
            if row.age_low > reached:
                raise InputError(
                    f"{name}: has a gap at the ages {band_label(reached, row.age_low)} of {sex}s "
                    f"in {year}; expected every age from 0."
                )
            reached = row.age_high
        if reached < _OLDEST and not math.isinf(reached):
            raise InputError(
                f"{name}: has no {sex}s aged {reached:g} or over in {year}; expected the last band "
                f"to be open, such as {band.partition('-')[0]}+."
            )
        if row.death_rate == 0:
            raise InputError(f"{row.origin}: death_rate is 0 in the last band; expected above 0.")
