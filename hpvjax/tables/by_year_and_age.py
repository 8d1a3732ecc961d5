"""What demographies and strata have in common: a row for each year, sex and band of ages."""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError, located
from hpvjax.model.structure import SEXES
from hpvjax.tables.grid import Grid, Row, file_grids, frame_grid
from hpvjax.tables.header import MAX_NOTES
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

OLDEST = 100  # the age of everyone in the open band 100+
_MOST_ROWS = 50_000  # single years of age, in each of 200 years
_LABELS = spellings(year="time", sex="gender", age="ages, age_group, age_band, agegrp")


@dataclass(frozen=True)
class Form:
    """The columns of numbers that one kind of table has, beside the year, sex and age."""

    headings: Mapping[str, str]  # each column's name, by the `key` of its spellings
    is_unit: Callable[[str, str], object]  # whether a column's heading may end in these words
    advice: str  # for a table that lacks a column

    @property
    def numeric(self) -> list[str]:
        return list(dict.fromkeys(self.headings.values()))

    @property
    def columns(self) -> list[str]:
        return ["year", "sex", "age", *self.numeric]

    def split(self, heading: str) -> tuple[str | None, str]:
        """Return which column a heading names, if any, and the unit that follows the name."""
        words = re.findall(r"[^\W_]+(?:[,.^]\d+)*|%", heading[:200].casefold().replace("³", "^3"))
        for count in range(len(words), 0, -1):
            name, unit = " ".join(words[:count]), " ".join(words[count:])
            column = (_LABELS | dict(self.headings)).get(key(name))
            if column and "%" not in name:
                is_years = column == "age" and unit in ("years", "in years")
                if not unit or is_years or self.is_unit(column, unit):
                    return column, unit
        return None, ""


class Sheet:
    """The rows of such a table, as they are written."""

    def __init__(self, source: Path | pd.DataFrame, form: Form) -> None:
        is_frame = isinstance(source, pd.DataFrame)
        self.name = "DataFrame" if is_frame else source.name
        self._form = form
        self.rows: list[Row] = []
        grids = [frame_grid(source, self.name)] if is_frame else file_grids(source, None)
        grid, notes, self.header, self.places = self._find_columns(grids)
        for row in itertools.islice(grid.rows, _MOST_ROWS + 1):
            cells = self._cells(row)
            is_data = any(readings(cells[x]) for x in form.numeric)
            (self.rows if is_data or parse_sex(cells["sex"]) in SEXES else notes).append(row)
        if not self.rows or len(self.rows) + len(notes) > _MOST_ROWS:
            found = "too many" if self.rows else "no"
            raise InputError(f"{self.name}: has {found} rows; expected 1 to {_MOST_ROWS:,}.")
        self.notes = [self.name, grid.sheet, *(grid.delimiter.join(row.filled) for row in notes)]
        numerals = [row.cell(self.places[x]) for row in self.rows for x in form.numeric]
        self.mark = decimal_mark(numerals, grid.delimiter)

    def heading(self, column: str) -> str:
        return self.header.cell(self.places[column])

    def unit(self, column: str) -> str:
        return self._form.split(self.heading(column))[1]

    def table(self, numbers: Callable[[dict[str, str]], dict[str, float]]) -> pd.DataFrame:
        """Return the rows in order, with what `numbers` reads from each one's cells.

        Every year has both sexes, and no bands overlap.
        """
        records = []
        for row in self.rows:
            with located(row.origin):
                cells = self._cells(row)
                records.append({"origin": row.origin, **_labels(cells), **numbers(cells)})
        table = pd.DataFrame(records)
        table = table.sort_values(["year", "sex", "age_low", "age_high"], ignore_index=True)
        present = set(zip(table["year"], table["sex"], strict=True))
        for year, sex in itertools.product(table["year"].unique(), SEXES):
            if (year, sex) not in present:
                raise InputError(
                    f"{self.name}: has no {sex}s in {year}; expected both sexes in every year."
                )
        for row in table[table["age_low"] < reached_before(table)].itertuples():
            raise InputError(
                f"{row.origin}: the ages {band_label(row.age_low, row.age_high)} of {row.sex}s in "
                f"{row.year} overlap another row's; expected each age once."
            )
        return table

    def _cells(self, row: Row) -> dict[str, str]:
        return {column: row.cell(place) for column, place in self.places.items()}

    def _find_columns(self, grids: list[Grid]) -> tuple[Grid, list[Row], Row, dict[str, int]]:
        """Return the grid, read up to its header; the rows above; the header; and our columns."""
        columns = self._form.columns
        most: set[str] = set()
        for grid in grids:
            above: list[Row] = []
            for row in itertools.islice(grid.rows, MAX_NOTES):
                meanings = [self._form.split(cell)[0] for cell in row.cells]
                found = set(columns).intersection(meanings)
                most = max(most, found, key=len)
                if len(found) < len(columns):
                    above.append(row)
                    continue
                for column in columns:
                    if meanings.count(column) > 1:
                        raise InputError(
                            f"{row.origin}: two columns hold '{column}'; expected one."
                        )
                return grid, above, row, {column: meanings.index(column) for column in columns}
        missing = [column for column in columns if column not in most]
        raise InputError(
            f"{self.name}: found no column for {' or '.join(missing)}. Expected the columns "
            f"{', '.join(columns)}, with a row for each sex. {self._form.advice}"
        )


def reached_before(table: pd.DataFrame) -> pd.Series:
    """Return the age at which the band before each row's ends, in its year and sex; or else 0."""
    return table.groupby(["year", "sex"])["age_high"].shift(fill_value=0)


def with_band_labels(table: pd.DataFrame, form: Form) -> pd.DataFrame:
    """Return the columns that a file has."""
    ages = [band_label(*band) for band in zip(table["age_low"], table["age_high"], strict=True)]
    return table.assign(age=ages)[form.columns]


def _labels(cells: Mapping[str, str]) -> dict[str, object]:
    year = parse_number("year", cells["year"], ".")
    if year != int(year) or not FIRST_YEAR <= year <= LAST_YEAR:
        raise InputError(f"year is {year}; expected a whole year from {FIRST_YEAR} to {LAST_YEAR}.")
    sex = parse_sex(cells["sex"])
    if sex not in SEXES:
        raise InputError(f"sex is {quoted(cells['sex'])}; expected male or female, and no totals.")
    band = parse_age(cells["age"])
    if not band or band[0] > OLDEST:
        raise InputError(
            f"age is {quoted(cells['age'])}; expected such as 0-4, 17 or 85+, beginning at "
            f"{OLDEST} or below."
        )
    return {"year": int(year), "sex": sex, "age_low": float(band[0]), "age_high": float(band[1])}
