"""Read a table of people and death rates, by year, sex and age."""

import itertools
import math
import re
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError, located
from hpvjax.model.structure import SEXES
from hpvjax.tables.grid import Grid, Row, file_grids, frame_grid
from hpvjax.tables.header import MAX_NOTES
from hpvjax.tables.multiples import multiple_in
from hpvjax.tables.numerals import decimal_mark, parse_number, readings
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
_UNIT_HEADING = re.compile("^(?:units?|scale)$|^unit(?:of)?m|multiplier|scalar")
_ONLY_THE_UNS = {"varid", "midperiod", "agegrpstart", "agegrpspan", "poptotal"}
_LARGEST_COUNTRY_IN_THOUSANDS = 2e6
_WORLD_IN_THOUSANDS = 1.1e7
_SAY_THE_UNIT = 'Head their column "population (thousands)" or "population (persons)".'


def read_demography(source: Path | pd.DataFrame, *, is_stored: bool = False) -> pd.DataFrame:
    """Return `year, sex, age_low, age_high, population, death_rate`, once the bands are whole.

    The population is in persons, as that of a table which a run stored always is.
    """
    if isinstance(source, pd.DataFrame):
        name = "DataFrame"
        grids = [frame_grid(source, name)]
    else:
        name = source.name
        grids = file_grids(source, None)
    grid, notes, header, places = _find_columns(grids, name)
    rows: list[Row] = []
    for row in itertools.islice(grid.rows, _MOST_ROWS + 1):
        has_numbers = any(readings(row.cell(places[x])) for x in ("population", "death_rate"))
        is_data = has_numbers or parse_sex(row.cell(places["sex"])) in SEXES
        (rows if is_data else notes).append(row)
    if not rows or len(rows) + len(notes) > _MOST_ROWS:
        found = "too many" if rows else "no"
        raise InputError(f"{name}: has {found} rows; expected 1 to {_MOST_ROWS:,}.")
    numerals = [row.cell(places[column]) for row in rows for column in COLUMNS[-2:]]
    mark = decimal_mark(numerals, grid.delimiter)
    with located(name):
        texts = [name, grid.sheet, *(grid.delimiter.join(row.filled) for row in notes)]
        multiple = _multiple_of_people(header, places, rows, texts)
    per = multiple_in(_split_heading(header.cell(places["death_rate"]))[1].removeprefix("per"))
    records = []
    for row in rows:
        with located(row.origin):
            records.append(_parse(row, places, mark, multiple or 1, per or 1))
    table = pd.DataFrame(records)
    table = table.sort_values(["year", "sex", "age_low", "age_high"], ignore_index=True)
    _check_whole(table, name)
    is_from_un = not _ONLY_THE_UNS.isdisjoint(map(key, header.cells))
    if not multiple and not is_stored and _may_be_multiples(table, is_from_un):
        first = table[table["year"] == table["year"].min()]
        raise InputError(
            f"{name}: its people add up to {first['population'].sum():,.3f} in "
            f"{first['year'].min()}, and look like thousands, as the UN's are. {_SAY_THE_UNIT}"
        )
    return table.drop(columns="origin")


def clean_demography(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns to write to a file, from which `read_demography` gets the same table."""
    ages = [band_label(*band) for band in zip(table["age_low"], table["age_high"], strict=True)]
    heading = "population (persons)" if _may_be_multiples(table) else "population"
    return table.assign(age=ages)[list(COLUMNS)].rename(columns={"population": heading})


def _find_columns(grids: list[Grid], name: str) -> tuple[Grid, list[Row], Row, dict[str, int]]:
    """Return the grid, read up to its header; the rows above; the header; and our columns."""
    most: set[str] = set()
    for grid in grids:
        above: list[Row] = []
        for row in itertools.islice(grid.rows, MAX_NOTES):
            meanings = [_split_heading(cell)[0] for cell in row.cells]
            found = set(COLUMNS).intersection(meanings)
            most = max(most, found, key=len)
            if len(found) < len(COLUMNS):
                above.append(row)
                continue
            for column in COLUMNS:
                if meanings.count(column) > 1:
                    raise InputError(f"{row.origin}: two columns hold '{column}'; expected one.")
            return grid, above, row, {column: meanings.index(column) for column in COLUMNS}
    missing = [column for column in COLUMNS if column not in most]
    raise InputError(
        f"{name}: found no column for {' or '.join(missing)}. A demography needs the columns "
        f"{', '.join(COLUMNS)}, with a row for each sex. Head the UN's people, which are in "
        'thousands, "population (thousands)"; or use them as built in, with country = "NAME".'
    )


def _split_heading(heading: str) -> tuple[str | None, str]:
    """Return which of our columns a heading names, if any, and the unit that follows the name."""
    words = re.findall(r"[^\W_]+(?:[,.^]\d+)*|%", heading[:200].casefold().replace("³", "^3"))
    for count in range(len(words), 0, -1):
        column = _HEADINGS.get(key(" ".join(words[:count])))
        unit = " ".join(words[count:])
        is_understood = {
            "age": unit in ("years", "in years"),
            "population": multiple_in(unit, is_unit=True),
            "death_rate": unit.startswith("per ") and multiple_in(unit.removeprefix("per")),
        }
        if column and "%" not in words and (not unit or is_understood.get(column)):
            return column, unit
    return None, ""


def _multiple_of_people(
    header: Row, places: dict[str, int], rows: list[Row], notes: list[str]
) -> int | None:
    """Return the persons that 1 stands for, if the heading, a note or another column says so."""
    heading = header.cell(places["population"])
    stated = {multiple_in(_split_heading(heading)[1], is_unit=True): heading}
    stated |= {multiple_in(note): note for note in notes}
    for place in set(range(max(len(row.cells) for row in [header, *rows]))) - {*places.values()}:
        is_unit = bool(_UNIT_HEADING.search(key(header.cell(place))))
        for text in {row.cell(place) for row in rows} - {""}:
            multiple = multiple_in(text, is_unit=is_unit) if is_unit or not readings(text) else None
            if is_unit and not multiple:
                raise InputError(
                    f"{quoted(header.cell(place))} is {quoted(text)}, which is no unit of people "
                    f"that is known. Delete that column. {_SAY_THE_UNIT}"
                )
            stated[multiple] = text
    stated.pop(None, None)
    if len(stated) > 1:
        raise InputError(
            f"{' and '.join(map(quoted, stated.values()))} give the people different units; "
            "expected one. Delete whichever is not the population's."
        )
    return next(iter(stated), None)


def _may_be_multiples(table: pd.DataFrame, is_from_un: bool = False) -> bool:
    """Return whether people are few enough to be thousands, and have the decimals of such."""
    people = table["population"]
    total = people.groupby(table["year"]).sum().min()
    if is_from_un and total < _WORLD_IN_THOUSANDS:
        return True
    # A projection's fractions of a person run to more places.
    places = 6 if total < _WORLD_IN_THOUSANDS / 1000 else 3
    has_decimals = people.round(places).equals(people) and not people.round().equals(people)
    return has_decimals and total < _LARGEST_COUNTRY_IN_THOUSANDS


def _parse(
    row: Row, places: dict[str, int], mark: str, multiple: int, per: int
) -> dict[str, object]:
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
    count = parse_number("population", cells["population"], mark, is_count=multiple == 1)
    people = float(count * multiple)
    if "%" in cells["population"] or people < 0:
        raise InputError(
            f"population is {cells['population']}; expected a number of people, from 0 up."
        )
    death_rate = float(parse_number("death_rate", cells["death_rate"], mark) / per)
    if "%" in cells["death_rate"] or not 0 <= death_rate <= _HIGHEST_DEATH_RATE:
        raise InputError(
            f"death_rate is {quoted(cells['death_rate'])}; expected deaths for each person a "
            f"year, from 0 to {_HIGHEST_DEATH_RATE}. So 7 per 1000 is 0.007, unless the column is "
            'headed "death_rate per 1000".'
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
    """Require both sexes in each year, in bands that run from 0 to an open one, without gaps."""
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
