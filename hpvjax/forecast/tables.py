"""From labelled draws and their bands to the tables of a forecast."""

from collections.abc import Mapping
from itertools import combinations, product

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.ages import EVERYONE, STANDARDISED, ReportedRows
from hpvjax.forecast.outcomes import YEAR_BELOW, Outcomes, level_names
from hpvjax.inference.bands import Band, band_of, over_time
from hpvjax.model.history import Measure
from hpvjax.model.types import ALL_TYPES
from hpvjax.study.description import standard_in_words

_COMPARED = ("fall", "cases_averted", "vaccinated", "reproduction_number")
_COLUMNS = [
    "type", "programme", "against", "measure", "quantity", "among", "sex", "age", "time", "mean",
    "low", "high", "unit", "note", "survey_low", "survey_high", "probability_above_zero",
]  # fmt: skip


def by_level(name: str) -> str:
    """Return what a forecast's draws call a quantity in each level of a stratum."""
    return f"{name}_by_level"


def shown_rows(labels: pd.DataFrame, measure: Measure, attributes: Mapping) -> pd.DataFrame:
    """Return the labels that an outcome has a meaning for, with its unit, by their places."""
    is_standard = np.asarray(labels["age"]) == STANDARDISED
    is_shown = ~is_standard | bool(measure.standard and not attributes.get("is_count"))
    for column, is_all in attributes.get("only", {}).items():
        is_shown &= (np.asarray(labels[column]) == EVERYONE) == is_all
    unit = attributes["unit"]
    if attributes.get("is_level") and measure.standard:
        unit = np.where(is_standard, f"{unit} ({standard_in_words(measure)})", unit)
    return labels.assign(unit=unit)[is_shown]


def by_time(shown: pd.DataFrame, times: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """Return a row for each shown row and each time, from columns that are [time, row]."""
    return over_time(shown, times, **{name: x[:, shown.index] for name, x in columns.items()})


def _labelled(outcome: xr.Variable, rows: ReportedRows) -> tuple[dict, np.ndarray]:
    """Return the columns that label an outcome's rows, and their draws."""
    labels = rows.labels
    if "view" in outcome.dims:
        labels = labels.take(rows.place(**outcome.attrs.get("whose", {}))).reset_index(drop=True)
    shown = shown_rows(labels, rows.study.headline, outcome.attrs)
    return {name: shown[name].array for name in shown}, outcome.data[shown.index]


def impact_table(outcomes: Outcomes, rows: ReportedRows) -> pd.DataFrame:
    tables = {}
    for quantity, outcome in outcomes.items():
        labels, draws = _labelled(outcome, rows)
        mean, low, high = band_of(draws)
        if quantity.startswith("probability"):
            low = high = np.full_like(mean, np.nan)
        if quantity in ("new_equilibrium", "years_to_equilibrium"):
            # The draws that did settle are the quick ones, so they bound nothing.
            low = np.where(np.isnan(mean), np.nan, low)
        notes = _notes(quantity, draws, outcome.attrs)
        tables[quantity] = pd.DataFrame(labels | Band(mean, low, high)._asdict() | {"note": notes})
    return in_order(stack(tables, "quantity"))


def _notes(quantity: str, draws: np.ndarray, attributes: Mapping) -> list[str]:
    unreached = np.isinf(draws).mean(axis=-1)
    why_not = attributes["why_not"]
    if draws.shape[-1] == 1:
        return [why_not if x else "" for x in unreached]
    if quantity != YEAR_BELOW:
        return [f"{why_not} in {x:.1%} of draws" if x else "" for x in unreached]
    always = (draws <= attributes["start"]).mean()
    of_always = f"; always below it in {always:.1%}" if always else ""
    return [f"reached in {1 - unreached[0]:.1%} of draws{of_always}"]


def differences_table(by_programme: Mapping[str, Outcomes], rows: ReportedRows) -> pd.DataFrame:
    """Return each programme minus each earlier one, on the same draws."""
    quantities = level_names(rows.study.headline)[1], *_COMPARED
    own = {(k, x): _labelled(y[x], rows) for k, y in by_programme.items() for x in quantities}
    parts = []
    for (against, name), quantity in product(combinations(by_programme, 2), quantities):
        labels, draws = own[name, quantity]
        with np.errstate(invalid="ignore"):
            gap = draws - own[against, quantity][1]
        is_defined = np.isfinite(gap)
        band = band_of(np.where(is_defined, gap, np.inf))
        above = (is_defined & (gap > 0)).sum(axis=-1) / np.maximum(is_defined.sum(axis=-1), 1)
        part = {"programme": name, "against": against, "quantity": quantity, **labels}
        part |= {"unit": "percentage points"} if quantity == "fall" else {}
        part["probability_above_zero"] = np.where(np.isnan(band.mean), np.nan, above)
        parts.append(pd.DataFrame(part | band._asdict()))
    columns = ["programme", "against", "quantity", *Band._fields, "unit", "probability_above_zero"]
    return in_order(pd.concat(parts or [pd.DataFrame(columns=[*rows.labels, *columns])]))


def budget_table(draws: xr.Dataset, quantities: list[str], programmes: list[str]) -> pd.DataFrame:
    """Return each year's mean and interval of these quantities, for all types together."""
    chosen = draws.sel(type=ALL_TYPES, drop=True)
    parts = {EVERYONE: chosen[quantities]}
    for level in chosen["among"].data if "among" in chosen.dims else ():
        parts[level] = chosen[list(map(by_level, quantities))].sel(among=level, drop=True)
    by_among = [x.sel(programme=programmes).to_dataarray("quantity") for x in parts.values()]
    order = "programme", "year", "quantity", "draw"
    bands = np.stack([band_of(x.transpose(*order).data) for x in by_among], axis=-1)
    axes = {"programme": programmes, "year": draws["year"].data, "quantity": quantities}
    axes["among"] = list(parts)
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    units = {name: draws[name].attrs["unit"] for name in quantities}
    estimates = dict(zip(Band._fields, bands.reshape(len(bands), -1), strict=True))
    table = table.assign(**estimates, unit=table["quantity"].map(units))
    return table if len(parts) > 1 else table.drop(columns="among")


def stack(tables: Mapping[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """Return one below the other, with their names in a new first column."""
    whole = pd.concat(tables.values(), ignore_index=True)
    whole.insert(0, column, pd.array(list(tables), str).repeat(list(map(len, tables.values()))))
    return whole


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Return it with each type's rows together, and its columns as every table has them."""
    by_type = table["type"].factorize()[0].argsort(kind="stable")
    return table[[x for x in _COLUMNS if x in table]].take(by_type).reset_index(drop=True)


def rows_where(table: pd.DataFrame, **wanted: str) -> pd.DataFrame:
    """Return the rows with these labels. They are of everyone, unless `among` names a level."""
    if "among" in table and len(table) and table["among"].iloc[0] == EVERYONE:
        wanted.setdefault("among", EVERYONE)
    places = np.arange(len(table))
    for name, label in wanted.items():  # each test is made only on the rows that are left
        places = places[np.asarray(table[name].array)[places] == label]
    return table.iloc[places]


def of_all_types(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of all types and everyone, as a study with no groups or levels has them."""
    rows = rows_where(table, **({"type": ALL_TYPES} if "type" in table else {}))
    return rows.drop(columns=["type", "among"], errors="ignore").reset_index(drop=True)
