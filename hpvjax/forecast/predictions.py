"""What posterior draws say of data rows, and of the series that they follow over the years."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.scenarios import Scenarios
from hpvjax.inference.fit import BAND
from hpvjax.inference.forward import Forward, labelled_rates
from hpvjax.likelihoods.design import as_percentage, periods_of, row_weights
from hpvjax.model.types import ALL_TYPES
from hpvjax.runtime.devices import DeviceMap, computing
from hpvjax.solvers.course import Solver
from hpvjax.study.files.programme_files import BUILT_IN, load_programme
from hpvjax.study.files.toml_files import read_toml
from hpvjax.study.study import Study
from hpvjax.tables import read_table
from hpvjax.tables.words import FALL, OF_ALL_TYPES

KEYS = ["measure", "type", "sex", "age", "unit", "baseline"]  # the rows of one series share these
_SERIES_COLUMNS = [*KEYS, "time", "mean", "low", "high"]
_YEARS_BEFORE = 3
_DRAWS_A_ROUND = 50
_OBSERVED = BUILT_IN / "observed"


def predict(study: Study, solver: Solver, values: np.ndarray) -> tuple[np.ndarray, xr.DataArray]:
    """Each draw's terms for the study's rows, and its rates at the times of their design."""
    with computing():
        size = min(len(values), _DRAWS_A_ROUND)
        terms, rates = DeviceMap(Forward(study, solver).predict, size, vectorise=False)(values)
    return terms, labelled_rates(study, rates)


def model_columns(study: Study, terms: np.ndarray) -> pd.DataFrame:
    rows = study.design.rows(terms)
    low, high = np.nanquantile(rows, BAND, axis=0)
    return pd.DataFrame({"model": np.nanmean(rows, axis=0), "model_low": low, "model_high": high})


def against_observed(
    study: Study, scenarios: Scenarios, solver: Solver, values: np.ndarray
) -> pd.DataFrame | None:
    """The falls that followed a built-in programme which really took place, beside the forecast.

    None unless the forecast has such a programme, and the falls' measure, ages and years.
    """
    for file in sorted(_OBSERVED.glob("*.toml")):
        programme = load_programme(file.stem)
        if not any(scenario.own == programme for scenario in scenarios):
            continue
        record = read_toml(file)
        falls = file.parent / record["falls"]
        published = pd.read_csv(falls)
        if (published["measure"] != study.headline.name).any():
            continue
        rows = read_table(falls, study.measures, study.types)
        first, last = periods_of(rows["year"]).astype(int).T
        bands = rows[["age_low", "age_high"]].to_numpy()
        has_ages = all(study.structure.overlap(*band).any() for band in bands)
        if not has_ages or scenarios.clock.years < last.max() - record["first_year"]:
            continue
        as_it_happened = replace(programme.starting_in(record["first_year"]), month=record["month"])
        dated = replace(study, data=rows, programme=as_it_happened)
        terms, _ = predict(dated, solver, values)
        observed = rows[["sex", "age"]].assign(
            first_year=first, last_year=last, decline_percent=rows["value"]
        )
        return observed.join([published[["setting", "source"]], model_columns(dated, terms)])
    return None


def followed_rows(study: Study) -> pd.DataFrame:
    """The rows of each series that reaches vaccination, with their `first` and `last` years."""
    data = study.data.assign(type=study.types_of_rows)
    data = data[data["activity"].isna()]
    first, last = periods_of(data["year"]).T
    data = data.assign(first=first, last=last, baseline=data["baseline"].fillna(""))
    first_year = study.programme.first_year if study.programme else np.inf
    return data[data.groupby(KEYS)["last"].transform("max") >= first_year]


def series_table(study: Study, rates: xr.DataArray) -> pd.DataFrame:
    """`rates` are [draw, time, type, measure, sex, age] in calendar years, from before any dose."""
    years = rates["time"].to_numpy()
    tables = []
    for row in followed_rows(study).drop_duplicates(KEYS).itertuples():
        weights, total = row_weights(row, study.population, study.measures)
        sexes, ages = np.nonzero(weights)
        of_measure = rates.sel(measure=row.measure)
        own, of_all_types = (
            of_measure.sel(type=name).to_numpy()[..., sexes, ages] @ weights[sexes, ages] / total
            for name in (row.type, ALL_TYPES)
        )
        if row.unit == FALL:
            series = as_percentage(own, _mean_in(row.baseline, own, years), is_fall=True)
        elif row.unit == OF_ALL_TYPES:
            series = as_percentage(own, of_all_types, is_fall=False)
        else:
            series = own
        low, high = np.nanquantile(series, BAND, axis=0)
        labels = {key: getattr(row, key) for key in KEYS}
        estimates = {"time": years, "mean": np.nanmean(series, axis=0), "low": low, "high": high}
        tables.append(pd.DataFrame(labels | estimates))
    table = (
        pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_SERIES_COLUMNS)
    )
    return table if study.types else table.drop(columns="type")


def _mean_in(period: str, series: np.ndarray, years: np.ndarray) -> np.ndarray:
    first, last = periods_of(pd.Series([period]))[0]
    places = np.searchsorted(years, np.arange(first, last + 1)).clip(max=len(years) - 1)
    return series[:, places].mean(axis=1, keepdims=True)


def with_years_before(study: Study, rates: xr.DataArray) -> xr.DataArray:
    """From a design's times, of which the last is the equilibrium, to calendar years alone."""
    first = int(rates["time"][0])
    last = int(rates["time"][-2])
    earliest = periods_of(study.data["year"].dropna()).min(initial=first - _YEARS_BEFORE)
    years = np.arange(int(earliest), last + 1)
    return rates.isel(time=np.maximum(years - first, -1)).assign_coords(time=years)
