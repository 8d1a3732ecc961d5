"""How to read an export of the Global Burden of Disease study, as it is downloaded."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.tables.grid import file_grids
from hpvjax.tables.header import MAX_NOTES
from hpvjax.tables.words import parse_age

_FIELDS = ("measure", "location", "sex", "age", "cause", "metric", "year")
_MEASURES = {"Incidence": "cancer", "Deaths": "deaths"}
_BAND = 5  # years of age
_FIRST_AGE = 15  # its estimates of cervical cancer begin here


def gbd_mappings(path: Path, is_the_place: Callable[[str], bool]) -> list[dict] | None:
    """Return a mapping for each of cancer and deaths, or None if the file is no such export.

    They keep the latest year's rates in women, by five years of age, and so leave out all totals.
    """
    export = _read(path)
    if export is None:
        return None
    table, headings = export
    where: dict[str, str] = {}
    wanted: dict[str, tuple[Callable[[str], bool], str]] = {
        "location": (is_the_place, "the country"),
        "cause": (lambda x: x.lower() == "cervical cancer", "Cervical cancer"),
        "sex": (lambda x: x.lower() in ("female", "females"), "Female"),
        "metric": (lambda x: x.lower() == "rate", "Rate"),
    }
    for field, (is_wanted, expected) in wanted.items():
        found = list(dict.fromkeys(table[field]))
        chosen = next(filter(is_wanted, found), None)
        if chosen is None:
            raise InputError(
                f"{path.name}: its {field} is {', '.join(found[:5]):.200}; expected {expected} "
                "among them. Download it again with that chosen."
            )
        where[headings[field]] = chosen
        table = table[table[field] == chosen]
    year = table["year"].max()
    if table["year"].nunique() > 1:
        warn(f"{path.name}: has several years, and only the last, {year}, is used.")
    table = table[table["year"] == year]

    mappings = []
    for theirs, ours in _MEASURES.items():
        ages = _bands(table["age"][table["measure"] == theirs])
        if ages:
            own = {headings["measure"]: theirs, headings["year"]: year, headings["age"]: ages}
            columns = {"sex": headings["sex"], "age": headings["age"], "value": headings["val"]}
            mappings.append(
                {
                    "columns": columns,
                    "where": where | own,
                    "set": {"measure": ours, "unit": "per 100000"},
                }
            )
    if not mappings:
        raise InputError(
            f"{path.name}: has no Incidence or Deaths by five years of age, such as 25-29 years. "
            "Download it again with those ages. Its age-standardised rate has a standard of its "
            "own, so it cannot stand in for them."
        )
    return mappings


def _read(path: Path) -> tuple[pd.DataFrame, dict[str, str]] | None:
    """Return its cells by field, and each field's heading, which may end in `_name`."""
    for grid in file_grids(path, None):
        for header in itertools.islice(grid.rows, MAX_NOTES):
            cells = header.cells
            headings = {re.sub("[ _]name$", "", cell.lower()): cell for cell in cells}
            if headings.keys() >= {*_FIELDS, "val"}:
                places = [cells.index(headings[field]) for field in _FIELDS]
                rows = [list(map(row.cell, places)) for row in grid.rows]
                return pd.DataFrame(rows, columns=list(_FIELDS)), headings
    return None


def _bands(labels: pd.Series) -> list[str]:
    """Return the five-year bands, and the open one that follows the last of them."""
    bands = {label: parse_age(label) or (0, 0) for label in labels}
    kept = {
        x: high for x, (low, high) in bands.items() if high - low == _BAND and low >= _FIRST_AGE
    }
    last = max(kept.values(), default=None)
    open_band = [x for x, band in bands.items() if band == (last, float("inf"))]
    return sorted(kept, key=kept.__getitem__) + open_band
