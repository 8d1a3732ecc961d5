"""From labelled draws to the tables of a forecast."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.outcomes import CROSSING, level_names, with_totals
from hpvjax.inference.fit import BAND
from hpvjax.model.history import Measure
from hpvjax.study.study import Study

_ORDER = ("sex", "age", "time")
_ESTIMATE = ["mean", "low", "high", "unit"]
_COMPARED = ("fall", "cases_averted", "vaccinated", "reproduction_number")


def summarise(draws: xr.DataArray) -> pd.DataFrame:
    """The mean and 95% interval over the draws. What lies among unreached draws is NaN."""
    if "sex" not in draws.dims:
        draws = draws.expand_dims(
            sex=[draws.attrs.get("sex", "both")], age=[draws.attrs.get("age", "all")]
        )
    levels = {name: draws[name].to_numpy() for name in _ORDER if name in draws.dims}
    table = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)
    # Sorting rows that are whole in memory is several times quicker than np.quantile.
    x = np.array(draws.transpose(*levels, "draw"), float, order="C").reshape(len(table), -1)
    x.sort()
    low, high = x[:, np.quantile(np.arange(x.shape[1]), BAND, method="inverted_cdf").astype(int)].T
    reached = np.isfinite(x)
    mean = x.sum(axis=1, where=reached) / np.maximum(reached.sum(axis=1), 1)
    table = table.assign(mean=np.where(np.isfinite(high), mean, np.nan), low=low, high=high)
    return table.replace(np.inf, np.nan)


def measures_table(
    rng: np.random.Generator, study: Study, values: np.ndarray, draws: xr.Dataset
) -> pd.DataFrame:
    """Each measure's true value, and what a survey would observe."""
    likelihood, noise, tables = study.build_likelihood(), study.noise_parameters(values), []
    for measure in study.measures:
        true = draws["value"].sel(measure=measure.name, drop=True)
        seed = rng.integers(2**63)  # the same luck in every year, for smooth bands
        by_year = [
            likelihood.survey(np.random.default_rng(seed), measure, year, noise)
            for year in true.to_numpy().swapaxes(0, 1)
        ]
        table, survey = (
            summarise(with_totals(study.structure, x, measure.standard))
            for x in (true, true.copy(data=np.stack(by_year, axis=1)))
        )
        # Gaussian noise can go below 0. Cutting it before the totals would bias them.
        bands = survey[["low", "high"]].clip(lower=0).add_prefix("survey_")
        table.insert(0, "measure", measure.name)
        tables.append(table.assign(unit=measure.unit).join(bands))
    return pd.concat(tables)


def yearly_table(yearly: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    return stack(
        {n: summarise(x).assign(unit=x.attrs["unit"]) for n, x in yearly.items()}, "quantity"
    )


def impact_table(overall: xr.Dataset) -> pd.DataFrame:
    tables = {}
    for quantity, draws in overall.items():
        unreached = np.ravel((abs(draws) == np.inf).mean("draw"))
        notes = [f"{draws.attrs['why_not']} in {x:.1%} of draws" if x else "" for x in unreached]
        table = tables[str(quantity)] = summarise(draws).assign(
            unit=draws.attrs["unit"], note=notes
        )
        if quantity == CROSSING[0]:
            table["note"] = f"reached in {1 - unreached[0]:.1%} of draws"
        if str(quantity).startswith("probability"):
            table[["low", "high"]] = np.nan
        if quantity in ("new_equilibrium", "years_to_equilibrium"):
            # The draws that did settle are the quick ones, so they bound nothing.
            table.loc[table["mean"].isna(), "low"] = np.nan
    return stack(tables, "quantity")


def differences_table(headline: Measure, overall: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """Each programme minus each earlier one, on the same draws."""
    tables = []
    for (against, first), (name, second) in itertools.combinations(overall.items(), 2):
        for quantity in (level_names(headline)[1], *_COMPARED):
            gap = second[quantity] - first[quantity]
            is_defined = np.isfinite(gap)
            gap = gap.where(is_defined, np.inf)
            labels = {"programme": name, "against": against, "quantity": quantity}
            unit = "percentage points" if quantity == "fall" else first[quantity].attrs["unit"]
            above = np.ravel((gap > 0).where(is_defined).mean("draw"))
            table = summarise(gap).assign(**labels, unit=unit)
            tables.append(
                table.assign(probability_above_zero=np.where(table["mean"].isna(), np.nan, above))
            )
    columns = ["programme", "against", "quantity", "sex", "age", *_ESTIMATE]
    columns.append("probability_above_zero")
    return (
        pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
    )


def stack(tables: Mapping[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """One below the other, with their names in a new first column."""
    return pd.concat(tables, names=[column]).reset_index(0).reset_index(drop=True)
