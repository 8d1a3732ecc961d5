"""Read a table of people and death rates, by year, sex and age."""

import re
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError, located
from hpvjax.tables.by_year_and_age import OLDEST, Form, Sheet, reached_before, with_band_labels
from hpvjax.tables.multiples import multiple_in
from hpvjax.tables.numerals import parse_number, readings
from hpvjax.tables.words import band_label, key, quoted, spellings

_HIGHEST_DEATH_RATE = 2  # a year; the UN's reach 1.6, at 100+
_UNIT_HEADING = re.compile("^(?:units?|scale)$|^unit(?:of)?m|multiplier|scalar")
_ONLY_THE_UNS = {"varid", "midperiod", "agegrpstart", "agegrpspan", "poptotal"}
_LARGEST_COUNTRY_IN_THOUSANDS = 2e6
_WORLD_IN_THOUSANDS = 1.1e7
_SAY_THE_UNIT = 'Head their column "population (thousands)" or "population (persons)".'


def _is_unit(column: str, unit: str) -> bool:
    if column == "death_rate":
        return unit.startswith("per ") and bool(multiple_in(unit.removeprefix("per")))
    return column == "population" and "%" not in unit and bool(multiple_in(unit, is_unit=True))


_FORM = Form(
    spellings(
        population="people, pop, persons", death_rate="death_rates, mortality, mortality_rate, mx"
    ),
    _is_unit,
    advice='Head the UN\'s people, which are in thousands, "population (thousands)"; or use them '
    'as built in, with country = "NAME".',
)


def read_demography(source: Path | pd.DataFrame, *, is_stored: bool = False) -> pd.DataFrame:
    """Return `year, sex, age_low, age_high, population, death_rate`, once the bands are whole.

    The population is in persons, as that of a table which a run stored always is.
    """
    sheet = Sheet(source, _FORM)
    name = sheet.name
    with located(name):
        multiple = _multiple_of_people(sheet)
    per = multiple_in(sheet.unit("death_rate").removeprefix("per"))
    table = sheet.table(lambda cells: _numbers(cells, sheet.mark, multiple or 1, per or 1))
    _check_whole(table, name)
    is_from_un = not _ONLY_THE_UNS.isdisjoint(map(key, sheet.header.cells))
    if not multiple and not is_stored and _may_be_multiples(table, is_from_un):
        first = table[table["year"] == table["year"].min()]
        raise InputError(
            f"{name}: its people add up to {first['population'].sum():,.3f} in "
            f"{first['year'].min()}, and look like thousands, as the UN's are. {_SAY_THE_UNIT}"
        )
    return table.drop(columns="origin")


def clean_demography(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns to write to a file, from which `read_demography` gets the same table."""
    heading = "population (persons)" if _may_be_multiples(table) else "population"
    return with_band_labels(table, _FORM).rename(columns={"population": heading})


def _multiple_of_people(sheet: Sheet) -> int | None:
    """Return the persons that 1 stands for, if the heading, a note or another column says so."""
    header, rows, places = sheet.header, sheet.rows, sheet.places
    stated = {multiple_in(sheet.unit("population"), is_unit=True): sheet.heading("population")}
    stated |= {multiple_in(note): note for note in sheet.notes}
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


def _numbers(cells: dict[str, str], mark: str, multiple: int, per: int) -> dict[str, float]:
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
    return {"population": people, "death_rate": death_rate}


def _check_whole(table: pd.DataFrame, name: str) -> None:
    """Require bands that run from 0 to an open one, without gaps."""
    table = table.assign(reached=reached_before(table))
    for row in table[table["age_low"] > table["reached"]].itertuples():
        raise InputError(
            f"{name}: has a gap at the ages {band_label(row.reached, row.age_low)} of {row.sex}s "
            f"in {row.year}; expected every age from 0."
        )
    for row in table.groupby(["year", "sex"]).tail(1).itertuples():
        if row.age_high < OLDEST:
            raise InputError(
                f"{name}: has no {row.sex}s aged {row.age_high:g} or over in {row.year}; expected "
                f"the last band to be open, such as {row.age_low:g}+."
            )
        if row.death_rate == 0:
            raise InputError(f"{row.origin}: death_rate is 0 in the last band; expected above 0.")
