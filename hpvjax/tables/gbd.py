"""How to read an export of the Global Burden of Disease study, as it is downloaded."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from hpvjax.errors import InputError, located, warn
from hpvjax.tables.grid import plain_headers
from hpvjax.tables.words import covers, key, parse_age, parse_standardised_age

_FIELDS = {"measure", "location", "sex", "age", "cause", "metric", "year", "val"}
_MEASURES = {"incidence": "cancer", "deaths": "deaths"}
_CHOSEN = {"cause": "Cervical cancer", "sex": "Female", "metric": "Rate"}
_LAST_COUNTRY = 522  # states and provinces, such as the US state of Georgia, have higher IDs
_NAMESAKES = ("georgia", "méxico", "niger")  # of countries, among those states
_FIRST_AGE = 15  # its rates of cervical cancer are 0 before this
_MOST_CASES = (25, 85)  # bands that cover these ages hold all that their total says


def gbd_mappings(path: Path, is_the_place: Callable[[str], bool]) -> list[dict] | None:
    """Return a mapping for each of cancer and deaths, or None if the file is no such export.

    They keep the latest year's rates in the country's women, and leave out only totals.
    """
    headers = plain_headers(path, lambda x: re.sub("[ .]", "_", x.lower()).removesuffix("_name"))
    header = next((x for x in headers if _FIELDS.issubset(x.places)), None)
    if header is None:
        return None
    places = {field: found[-1] for field, found in header.places.items()}
    headings = {field: header.row.cell(place) for field, place in places.items()}
    cells = [list(map(row.cell, places.values())) for row in header.grid.rows]
    table = pd.DataFrame(cells, columns=list(places), dtype=object)
    with located(path.name):
        table = _choose(_of_country(table, is_the_place), "cause")
        is_ours = table["measure"].map(key).isin(_MEASURES)
        if not is_ours.any():
            raise InputError("has no Incidence or Deaths. Download it again with those chosen.")
    if not is_ours.all():
        others = ", ".join(table["measure"][~is_ours].unique())
        warn(f"{path.name}: only Incidence and Deaths are read, and not {others:.200}.")
    mappings = []
    for measure in sorted(table["measure"][is_ours].unique(), reverse=True):
        with located(f"{path.name}, {measure}"):
            rows = _choose(_choose(table[table["measure"] == measure], "sex"), "metric")
            year = rows["year"].max()
            if rows["year"].nunique() > 1:
                warn(f"{path.name}: has {measure} in several years, and only {year} is used.")
            rows = rows[rows["year"] == year]
            ages = _ages_without_totals(rows)
        fields = ["location", "location_id", *_CHOSEN, "measure", "year"]
        where = {headings[field]: rows[field].iloc[0] for field in fields if field in rows}
        where[headings["age"]] = ages
        columns = {"sex": headings["sex"], "age": headings["age"], "value": headings["val"]}
        fixed = {"measure": _MEASURES[key(measure)], "unit": "per 100000"}
        mappings.append({"columns": columns, "where": where, "set": fixed})
    return mappings


def _of_country(table: pd.DataFrame, is_the_place: Callable[[str], bool]) -> pd.DataFrame:
    """Return the country's rows, and none of a state that shares its name."""
    rows = _choose(table, "location", is_the_place)
    named = " and ".join(rows["location"].unique())
    if "location_id" in rows:
        rows = rows[pd.to_numeric(rows["location_id"], errors="coerce") <= _LAST_COUNTRY]
        is_certain = rows["location_id"].nunique() == 1
    else:
        is_certain = rows["location"].nunique() == 1 and named.lower() not in _NAMESAKES
    if not is_certain:
        raise InputError(
            f"its location {named} may be a state of the same name. Download it again for the "
            "country itself, with both IDs and names."
        )
    return rows


def _choose(table: pd.DataFrame, field: str, fits: Callable | None = None) -> pd.DataFrame:
    """Return the rows whose field is the one that we read, or else one that `fits`."""
    wanted = _CHOSEN.get(field, "the country")
    found = table[field].unique()
    chosen = filter(fits or (lambda x: key(x).removesuffix("s") == key(wanted)), found)
    rows = table[table[field].isin(list(chosen))]
    if rows.empty:
        raise InputError(
            f"its {field} is {', '.join(found[:5]) or 'empty':.200}; expected {wanted} among them. "
            "Download it again with that chosen."
        )
    return rows


def _ages_without_totals(rows: pd.DataFrame) -> list[str]:
    """Return the narrowest bands that do not overlap. Refuse another that is not their total."""
    bands = {}
    for label, rate in zip(rows["age"], pd.to_numeric(rows["val"], errors="coerce"), strict=True):
        band = parse_age(label)  # None for such as "0-6 days"
        is_childhood = rate == 0 and (band is None or band[1] <= _FIRST_AGE)
        if not (is_childhood or parse_standardised_age(label)):
            if band is None:
                raise InputError(f"its age is '{label:.60}'; expected such as 25-29 years.")
            bands[label] = band
    if not bands:
        raise InputError(
            "has no rates by age, such as 25-29 years. Download it again with those ages. Its "
            "age-standardised rate has a standard of its own, so it cannot stand in for them."
        )
    kept: dict[str, tuple[float, float]] = {}
    for label, (low, high) in sorted(bands.items(), key=lambda x: (x[1][1] - x[1][0], -x[1][0])):
        if all(high <= start or end <= low for start, end in kept.values()):
            kept[label] = low, high
    youngest = min(_MOST_CASES[0], min(kept.values())[0])
    for label, (low, high) in bands.items():
        end = _MOST_CASES[1] if (low, high) == (0, math.inf) else high
        if not covers(kept.values(), max(low, youngest), end):
            raise InputError(
                f"the ages '{label}' overlap narrower bands, but are not their total. Download "
                "it again without them, or with five-year bands for all their ages."
            )
    return sorted(kept, key=kept.__getitem__)
