"""From labelled draws and their bands to the tables of a forecast."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.ages import ALL_AGES, EVERYONE, STANDARDISED
from hpvjax.forecast.outcomes import YEAR_BELOW, Outcomes, level_names
from hpvjax.inference.bands import Band, band_of
from hpvjax.model.history import Measure
from hpvjax.model.types import ALL_TYPES
from hpvjax.study.description import standard_in_words

_COMPARED = ("fall", "cases_averted", "vaccinated", "reproduction_number")
_DIFFERENCE_COLUMNS = [
    "type", "programme", "against", "quantity", "among", "sex", "age", "mean", "low", "high",
    "unit", "probability_above_zero",
]  # fmt: skip


def by_level(name: str) -> str:
    """Return what a forecast's draws call a quantity in each level of a stratum."""
    return f"{name}_by_level"


def is_shown(labels: pd.DataFrame, headline: Measure, attributes: Mapping) -> np.ndarray:
    """Return which of the labels an outcome with these attributes has a meaning for."""
    shown = np.ones(len(labels), bool)
    if attributes.get("is_count") or not headline.standard:
        shown &= (labels["age"] != STANDARDISED).to_numpy()
    for column, is_all in attributes.get("only", {}).items():
        shown &= (labels[column] == EVERYONE).to_numpy() == is_all
    return shown


def units_of(labels: pd.DataFrame, measure: Measure, unit: str) -> np.ndarray:
    """Return the unit of a measure's level in each row, which names any standard."""
    standardised = f"{unit} ({standard_in_words(measure)})" if measure.standard else unit
    return np.where(labels["age"] == STANDARDISED, standardised, unit)


def _labelled(
    outcome: xr.Variable, rows: pd.DataFrame, headline: Measure
) -> tuple[dict, np.ndarray]:
    """Return the columns that label an outcome's rows, and their draws."""
    attributes = outcome.attrs
    if "view" in outcome.dims:
        whose = {"sex": attributes.get("sex", "both"), "age": attributes.get("age", ALL_AGES)}
        rows = rows[["type", "among"]].drop_duplicates().assign(**whose)
    shown = is_shown(rows, headline, attributes)
    unit = attributes["unit"]
    units = (
        units_of(rows, headline, unit) if attributes.get("is_level") else np.full(len(rows), unit)
    )
    columns = {name: rows[name].to_numpy()[shown] for name in rows}
    return columns | {"unit": units[shown]}, outcome.data[shown]


def impact_table(outcomes: Outcomes, rows: pd.DataFrame, headline: Measure) -> pd.DataFrame:
    tables = {}
    for quantity, outcome in outcomes.items():
        labels, draws = _labelled(outcome, rows, headline)
        mean, low, high = band_of(draws)
        if quantity.startswith("probability"):
            low = high = np.full_like(mean, np.nan)
        if quantity in ("new_equilibrium", "years_to_equilibrium"):
            # The draws that did settle are the quick ones, so they bound nothing.
            low = np.where(np.isnan(mean), np.nan, low)
        unit = labels.pop("unit")
        notes = _notes(quantity, draws, outcome.attrs)
        columns = {"mean": mean, "low": low, "high": high, "unit": unit, "note": notes}
        tables[quantity] = pd.DataFrame(labels | columns)
    return by_type_and("quantity", tables)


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


def differences_table(
    by_programme: Mapping[str, Outcomes], rows: pd.DataFrame, headline: Measure
) -> pd.DataFrame:
    """Return each programme minus each earlier one, on the same draws."""
    parts = []
    for quantity in (level_names(headline)[1], *_COMPARED):
        own = {name: _labelled(x[quantity], rows, headline) for name, x in by_programme.items()}
        for pair, (against, name) in enumerate(itertools.combinations(own, 2)):
            labels, draws = own[name]
            with np.errstate(invalid="ignore"):
                gap = draws - own[against][1]
            is_defined = np.isfinite(gap)
            band = band_of(np.where(is_defined, gap, np.inf))
            above = (is_defined & (gap > 0)).sum(axis=-1) / np.maximum(is_defined.sum(axis=-1), 1)
            part = labels | band._asdict()
            part |= {"programme": name, "against": against, "quantity": quantity, "pair": pair}
            part |= {"unit": "percentage points"} if quantity == "fall" else {}
            part["probability_above_zero"] = np.where(np.isnan(band.mean), np.nan, above)
            parts.append(pd.DataFrame(part))
    if not parts:
        return pd.DataFrame(columns=_DIFFERENCE_COLUMNS)
    table = pd.concat(parts, ignore_index=True).sort_values("pair", kind="stable")
    return _in_order_of_type(table)[_DIFFERENCE_COLUMNS]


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


def by_type_and(column: str, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return `stack`, with each type's rows together and their type first."""
    whole = _in_order_of_type(stack(tables, column))
    return whole[["type", *whole.columns.drop("type")]]


def _in_order_of_type(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[table["type"].factorize()[0].argsort(kind="stable")].reset_index(drop=True)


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
