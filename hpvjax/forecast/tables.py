"""From labelled draws to the tables of a forecast."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.aggregates import ALL_AGES, with_means
from hpvjax.forecast.outcomes import YEAR_BELOW, level_names
from hpvjax.inference.fit import BAND
from hpvjax.model.history import Measure
from hpvjax.model.types import ALL_TYPES
from hpvjax.study.study import Study

_ORDER = ("sex", "age", "time")
_COMPARED = ("fall", "cases_averted", "vaccinated", "reproduction_number")
_DIFFERENCE_COLUMNS = [
    "programme", "against", "quantity", "sex", "age", "mean", "low", "high", "unit",
    "probability_above_zero",
]  # fmt: skip


def summarise(draws: xr.DataArray) -> pd.DataFrame:
    """The mean and 95% interval over the draws. What lies among unreached draws is NaN."""
    if "sex" not in draws.dims:
        sex = draws.attrs.get("sex", "both")
        draws = draws.expand_dims(sex=[sex], age=[draws.attrs.get("age", ALL_AGES)])
    levels = {name: draws[name].to_numpy() for name in _ORDER if name in draws.dims}
    table = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)
    # Sorting rows that are whole in memory is several times quicker than np.quantile.
    rows = np.array(draws.transpose(*levels, "draw"), float, order="C").reshape(len(table), -1)
    rows.sort()
    places = np.quantile(np.arange(rows.shape[1]), BAND, method="inverted_cdf").astype(int)
    low, high = rows[:, places].T
    reached = np.isfinite(rows)
    mean = rows.sum(axis=1, where=reached) / np.maximum(reached.sum(axis=1), 1)
    table = table.assign(mean=np.where(np.isfinite(high), mean, np.nan), low=low, high=high)
    return table.replace(np.inf, np.nan)


def measures_table(
    study: Study, values: np.ndarray, draws: xr.Dataset, seeds: Sequence[int] | None
) -> pd.DataFrame:
    """Each measure's true value in one type set; and, given `seeds`, what a survey would observe.

    A measure's survey has the same seed in every year and scenario, so that its bands are smooth.
    """
    tables = []
    for place, measure in enumerate(study.measures):
        true = draws["value"].sel(measure=measure.name, drop=True).astype(float, copy=False)
        table = summarise(with_means(study, true, measure.standard))
        table.insert(0, "measure", measure.name)
        table["unit"] = measure.unit
        if seeds is None:
            table[["survey_low", "survey_high"]] = np.nan
        else:
            likelihood = study.build_likelihood()
            noise = study.noise_parameters(values)
            by_year = [
                likelihood.survey(np.random.default_rng(seeds[place]), measure, year, noise)
                for year in true.to_numpy().swapaxes(0, 1)
            ]
            surveyed = true.copy(data=np.stack(by_year, axis=1))
            survey = summarise(with_means(study, surveyed, measure.standard))
            # Gaussian noise can go below 0. Cutting it before the means would bias them.
            table = table.join(survey[["low", "high"]].clip(lower=0).add_prefix("survey_"))
        tables.append(table)
    return pd.concat(tables)


def yearly_table(yearly: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    tables = {name: summarise(x).assign(unit=x.attrs["unit"]) for name, x in yearly.items()}
    return stack(tables, "quantity")


def impact_table(outcomes: xr.Dataset) -> pd.DataFrame:
    return stack({str(name): _impact(str(name), x) for name, x in outcomes.items()}, "quantity")


def _impact(quantity: str, draws: xr.DataArray) -> pd.DataFrame:
    unreached = np.ravel((abs(draws) == np.inf).mean("draw"))
    notes = [f"{draws.attrs['why_not']} in {x:.1%} of draws" if x else "" for x in unreached]
    if quantity == YEAR_BELOW:
        always = float((draws <= draws.attrs["start"]).mean())
        notes = [f"reached in {1 - unreached[0]:.1%} of draws"]
        if always:
            notes[0] += f"; always below it in {always:.1%}"
    if draws.sizes["draw"] == 1:
        notes = [draws.attrs["why_not"] if x else "" for x in unreached]
    table = summarise(draws).assign(unit=draws.attrs["unit"], note=notes)
    if quantity.startswith("probability"):
        table[["low", "high"]] = np.nan
    if quantity in ("new_equilibrium", "years_to_equilibrium"):
        # The draws that did settle are the quick ones, so they bound nothing.
        table.loc[table["mean"].isna(), "low"] = np.nan
    return table


def differences_table(measure: Measure, outcomes: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """Each programme minus each earlier one, on the same draws."""
    tables = []
    for (against, first), (name, second) in itertools.combinations(outcomes.items(), 2):
        for quantity in (level_names(measure)[1], *_COMPARED):
            unit = "percentage points" if quantity == "fall" else first[quantity].attrs["unit"]
            table = _difference(second[quantity] - first[quantity])
            tables.append(
                table.assign(programme=name, against=against, quantity=quantity, unit=unit)
            )
    if not tables:
        return pd.DataFrame(columns=_DIFFERENCE_COLUMNS)
    return pd.concat(tables, ignore_index=True)[_DIFFERENCE_COLUMNS]


def _difference(gap: xr.DataArray) -> pd.DataFrame:
    is_defined = np.isfinite(gap)
    table = summarise(gap.where(is_defined, np.inf))
    above = np.ravel((gap > 0).where(is_defined).mean("draw"))
    return table.assign(probability_above_zero=np.where(table["mean"].isna(), np.nan, above))


def stack(tables: Mapping[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """One below the other, with their names in a new first column."""
    return pd.concat(tables, names=[column]).reset_index(0).reset_index(drop=True)


def by_type(study: Study, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table for each reported type set, as one. It has the column `type` if the study has."""
    return stack(tables, "type") if study.types else tables[ALL_TYPES]


def of_one_draw(table: pd.DataFrame) -> pd.DataFrame:
    """The table without intervals or chances, which take many draws."""
    is_chance = table["quantity"].str.startswith("probability")
    table = table[~is_chance].drop(
        columns=["low", "high", "probability_above_zero"], errors="ignore"
    )
    return table.rename(columns={"mean": "value"})


def of_all_types(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of all types together, as a study without types would have them."""
    if "type" not in table:
        return table
    return table[table["type"] == ALL_TYPES].drop(columns="type").reset_index(drop=True)
