"""Read tables with a row for each year, sex and band of ages: demographies, and strata's shares."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError, located
from hpvjax.model.structure import SEXES
from hpvjax.tables import words
from hpvjax.tables.grid import Row, name_of, plain_headers
from hpvjax.tables.numerals import decimal_mark, multiple_in, parse_number, parse_year, readings
from hpvjax.tables.words import band_label, key, parse_sex, quoted

OLDEST = 100  # the age of everyone in the open band 100+
_MOST_ROWS = 50_000  # single years of age, in each of 200 years
_HEADINGS = words.spellings(
    year="time",
    sex="gender",
    age="ages, age_group, age_band, agegrp",
    population="people, pop, persons",
    death_rate="death_rates, mortality, mortality_rate, mx",
    share="shares, prevalence, value, estimate",
)
_HIGHEST_DEATH_RATE = 2  # a year; the UN's reach 1.6, at 100+
_UNIT_HEADING = re.compile("^(?:units?|scale)$|^unit(?:of)?m|multiplier|scalar")
_ONLY_THE_UNS = {"varid", "midperiod", "agegrpstart", "agegrpspan", "poptotal"}
_LARGEST_COUNTRY_IN_THOUSANDS = 2e6
_WORLD_IN_THOUSANDS = 1.1e7
_SAY_THE_UNIT = 'Head their column "population (thousands)" or "population (persons)".'
_HOW_TO_USE_THE_UNS = (
    'Head the UN\'s people, which are in thousands, "population (thousands)"; or use them as '
    'built in, with country = "NAME".'
)


def read_demography(source: Path | pd.DataFrame, *, is_stored: bool = False) -> pd.DataFrame:
    """Return `year, sex, age_low, age_high, population, death_rate`, once the bands are whole.

    The population is in persons, as that of a table which a run stored always is.
    """
    sheet = _Sheet(source, ["population", "death_rate"], _HOW_TO_USE_THE_UNS)
    multiple = _multiple_of_people(sheet)
    persons, per = multiple or 1, sheet.units["death_rate"] or 1

    def numbers(population: str, death_rate: str) -> tuple[float, float]:
        people = parse_number("population", population, sheet.mark, is_count=persons == 1)
        if "%" in population or people < 0:
            raise InputError(f"population is {population}; expected a number of people, from 0 up.")
        rate = float(parse_number("death_rate", death_rate, sheet.mark) / per)
        if "%" in death_rate or not 0 <= rate <= _HIGHEST_DEATH_RATE:
            raise InputError(
                f"death_rate is {quoted(death_rate)}; expected deaths for each person a year, from "
                f"0 to {_HIGHEST_DEATH_RATE}. So 7 per 1000 is 0.007, unless the column is headed "
                '"death_rate per 1000".'
            )
        return float(people * persons), rate

    table = sheet.table(numbers)
    for row in table[table["age_low"] > table["reached"]].itertuples():
        raise InputError(
            f"{sheet.name}: has a gap at the ages {band_label(row.reached, row.age_low)} of "
            f"{row.sex}s in {row.year}; expected every age from 0."
        )
    for row in table.groupby(["year", "sex"]).tail(1).itertuples():
        if row.age_high < OLDEST:
            raise InputError(
                f"{sheet.name}: has no {row.sex}s aged {row.age_high:g} or over in {row.year}; "
                f"expected the last band to be open, such as {row.age_low:g}+."
            )
        if row.death_rate == 0:
            raise InputError(f"{row.origin}: death_rate is 0 in the last band; expected above 0.")
    is_from_un = not _ONLY_THE_UNS.isdisjoint(map(key, sheet.header.cells))
    if not multiple and not is_stored and _may_be_multiples(table, is_from_un):
        first = table[table["year"] == table["year"].min()]
        raise InputError(
            f"{sheet.name}: its people add up to {first['population'].sum():,.3f} in "
            f"{first['year'].min()}, and look like thousands, as the UN's are. {_SAY_THE_UNIT}"
        )
    return table.drop(columns=["origin", "reached"])


def read_stratum(source: Path | pd.DataFrame) -> pd.DataFrame:
    """Return `year, sex, age_low, age_high, share`, with the share in per cent."""
    sheet = _Sheet(source, ["share"], "The share is in per cent.")
    whole = sheet.units["share"] or 100

    def in_per_cent(text: str) -> tuple[float]:
        share = parse_number("share", text, sheet.mark)
        if not 0 <= share <= whole or (whole == 1 and "%" in text):
            unit = "a proportion" if whole == 1 else "per cent"
            raise InputError(f"share is {quoted(text)}; expected {unit}, 0 to {whole}.")
        return (float(share * 100 / whole) + 0.0,)

    table = sheet.table(in_per_cent)
    has_signs = any("%" in row.cell(sheet.places["share"]) for row in sheet.rows)
    if not (sheet.units["share"] or has_signs) and 0 < table["share"].max() <= 1:
        raise InputError(
            f"{sheet.name}: its highest share is {table['share'].max():g}, so these may be "
            'proportions; expected per cent. Head the column "share (proportion)" if they are, and '
            '"share (%)" if they are not.'
        )
    return table.drop(columns=["origin", "reached"])


def clean_demography(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns to write to a file, from which `read_demography` gets the same table."""
    heading = "population (persons)" if _may_be_multiples(table) else "population"
    return _labelled(table, "population", "death_rate").rename(columns={"population": heading})


def clean_stratum(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns to write to a file, from which `read_stratum` gets the same table."""
    return _labelled(table, "share").rename(columns={"share": "share (%)"})


def _labelled(table: pd.DataFrame, *numeric: str) -> pd.DataFrame:
    ages = list(map(band_label, table["age_low"], table["age_high"]))
    return table.assign(age=ages)[["year", "sex", "age", *numeric]]


class _Sheet:
    """The rows of such a table as they are written, with its `numeric` columns' units."""

    def __init__(self, source: Path | pd.DataFrame, numeric: list[str], advice: str) -> None:
        self.name, self._numeric = name_of(source), numeric
        columns = missing = ["year", "sex", "age", *numeric]
        for header in plain_headers(source, lambda heading: _split(heading)[0]):
            missing = min(missing, [x for x in columns if not header.places[x]], key=len)
            if not missing:
                break
        else:
            raise InputError(
                f"{self.name}: found no column for {' or '.join(missing)}. Expected the columns "
                f"{', '.join(columns)}, with a row for each sex. {advice}"
            )
        self.header, grid, notes = header.row, header.grid, header.above
        self.places = {column: header.place(column) for column in columns}
        self.units = {x: _split(self.header.cell(self.places[x]))[1] for x in numeric}
        self.rows: list[Row] = []
        for row in itertools.islice(grid.rows, _MOST_ROWS + 1):
            is_data = any(readings(row.cell(self.places[x])) for x in numeric)
            is_data = is_data or parse_sex(row.cell(self.places["sex"])) in SEXES
            (self.rows if is_data else notes).append(row)
        if not self.rows or len(self.rows) + len(notes) > _MOST_ROWS:
            found = "too many" if self.rows else "no"
            raise InputError(f"{self.name}: has {found} rows; expected 1 to {_MOST_ROWS:,}.")
        self.notes = [self.name, grid.sheet, *(grid.delimiter.join(row.filled) for row in notes)]
        numerals = [row.cell(self.places[x]) for row in self.rows for x in numeric]
        self.mark = decimal_mark(numerals, grid.delimiter)

    def table(self, numbers: Callable[..., tuple[float, ...]]) -> pd.DataFrame:
        """Return the rows in order, with what `numbers` reads from each one's numeric cells.

        Every year has both sexes, and no bands overlap. `reached` is where the band before ends.
        """
        records = []
        for row in self.rows:
            year, sex, age, *cells = map(row.cell, self.places.values())
            with located(row.origin):
                records.append((row.origin, *_labels(year, sex, age), *numbers(*cells)))
        labels = ["year", "sex", "age_low", "age_high"]
        table = pd.DataFrame(records, columns=["origin", *labels, *self._numeric])
        table = table.sort_values(labels, ignore_index=True)
        present = set(zip(table["year"], table["sex"], strict=True))
        for year, sex in itertools.product(table["year"].unique(), SEXES):
            if (year, sex) not in present:
                raise InputError(
                    f"{self.name}: has no {sex}s in {year}; expected both sexes in every year."
                )
        table["reached"] = table.groupby(["year", "sex"])["age_high"].shift(fill_value=0)
        for row in table[table["age_low"] < table["reached"]].itertuples():
            raise InputError(
                f"{row.origin}: the ages {band_label(row.age_low, row.age_high)} of {row.sex}s in "
                f"{row.year} overlap another row's; expected each age once."
            )
        return table


def _split(heading: str) -> tuple[str | None, int | None]:
    """Return which column a heading names, if any, and the `_unit` that follows the name."""
    parts = re.findall(r"[^\W_]+(?:[,.^]\d+)*|%", heading[:200].casefold().replace("³", "^3"))
    for count in range(len(parts), 0, -1):
        name, rest = " ".join(parts[:count]), " ".join(parts[count:])
        column = _HEADINGS.get(key(name))
        if column and "%" not in name and (not rest or _unit(column, rest)):
            return column, _unit(column, rest)
    return None, None


def _unit(column: str, text: str) -> int | None:
    """Return a population's multiple, or a rate's or share's denominator, if the text gives it."""
    if column == "population" and "%" not in text:
        return multiple_in(text, is_unit=True)
    if column == "death_rate" and text.startswith("per "):
        return multiple_in(text.removeprefix("per"))
    if column == "share" and (unit := words.parse_unit(re.sub("^(?:in|as a) ", "", text))):
        return int(unit[0]) if unit[1] == "share" else None
    return 1 if column == "age" and text in ("years", "in years") else None


def _labels(written_year: str, written_sex: str, age: str) -> tuple[int, str, float, float]:
    year = parse_year(written_year, words.FIRST_YEAR)
    sex, band = parse_sex(written_sex), words.parse_age(age)
    if sex not in SEXES:
        raise InputError(f"sex is {quoted(written_sex)}; expected male or female, and no totals.")
    if not band or band[0] > OLDEST:
        raise InputError(
            f"age is {quoted(age)}; expected such as 0-4, 17 or 85+, beginning at {OLDEST} or "
            "below."
        )
    return year, sex, *band


def _multiple_of_people(sheet: _Sheet) -> int | None:
    """Return the persons that 1 stands for, if the heading, a note or another column says so."""
    header, rows, places = sheet.header, sheet.rows, sheet.places
    stated = {sheet.units["population"]: header.cell(places["population"])}
    stated |= {multiple_in(note): note for note in sheet.notes}
    for place in set(range(max(len(row.cells) for row in [header, *rows]))) - {*places.values()}:
        is_unit = bool(_UNIT_HEADING.search(key(header.cell(place))))
        for text in dict.fromkeys(row.cell(place) for row in rows if row.cell(place)):
            multiple = multiple_in(text, is_unit=is_unit) if is_unit or not readings(text) else None
            if is_unit and not multiple:
                raise InputError(
                    f"{sheet.name}: {quoted(header.cell(place))} is {quoted(text)}, which is no "
                    f"unit of people that is known. Delete that column. {_SAY_THE_UNIT}"
                )
            stated[multiple] = text
    stated.pop(None, None)
    if len(stated) > 1:
        raise InputError(
            f"{sheet.name}: {' and '.join(map(quoted, stated.values()))} give the people different "
            "units; expected one. Delete whichever is not the population's."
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
