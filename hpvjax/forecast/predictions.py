"""What posterior draws say of data rows, and of the series that they follow over the years."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from hpvjax.forecast.scenarios import Scenarios
from hpvjax.inference.fit import BAND
from hpvjax.inference.forward import Forward, labelled_rates
from hpvjax.likelihoods.design import as_percentage
from hpvjax.likelihoods.rows import periods_of, row_weights
from hpvjax.model.types import ALL_TYPES
from hpvjax.runtime.devices import DeviceMap, computing
from hpvjax.solvers.course import Solver
from hpvjax.study.files.programme_files import BUILT_IN, load_programme
from hpvjax.study.files.toml_files import read_toml
from hpvjax.study.study import Study
from hpvjax.tables import read_table
from hpvjax.tables.words import FALL, OF_ALL_TYPES

KEYS = ["measure", "type", "sex", "age", "unit", "baseline"]  # the rows of one series share these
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
        programme = load_programme(file.stem).for_types(study.types)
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


class Series:
    """The series that the data's rows follow, in some calendar years from before any dose."""

    def __init__(self, study: Study, years: np.ndarray) -> None:
        self._study = study
        self._years = years
        self._rows = list(followed_rows(study).drop_duplicates(KEYS).itertuples())
        self._weights = [row_weights(x, study.population, study.measures) for x in self._rows]

    def of(self, rates: Float[np.ndarray, "draw time type measure sex age"]) -> np.ndarray:
        """Return them in [draw, series, time]."""
        types = [type_set.name for type_set in self._study.type_sets]
        measures = [measure.name for measure in self._study.measures]
        series = np.empty((len(rates), len(self._rows), len(self._years)), rates.dtype)
        for place, row in enumerate(self._rows):
            weights, total = self._weights[place]
            sexes, ages = np.nonzero(weights)
            of_measure = rates[:, :, :, measures.index(row.measure)]
            own, of_all_types = (
                of_measure[:, :, types.index(name), sexes, ages] @ weights[sexes, ages] / total
                for name in (row.type, ALL_TYPES)
            )
            if row.unit == FALL:
                own = as_percentage(own, _mean_in(row.baseline, own, self._years), is_fall=True)
            elif row.unit == OF_ALL_TYPES:
                own = as_percentage(own, of_all_types, is_fall=False)
            series[:, place] = own
        return series

    def table(self, series: Float[np.ndarray, "draw series time"]) -> pd.DataFrame:
        is_solved = np.isfinite(series).all(axis=(1, 2))
        by_draw = np.moveaxis(series[is_solved], 0, -1).astype(float, order="C")
        by_draw.sort()  # which makes quantiles several times quicker
        low, high = np.quantile(by_draw, BAND, axis=-1)
        labels = pd.DataFrame([[getattr(x, key) for key in KEYS] for x in self._rows], columns=KEYS)
        table = labels.iloc[np.arange(len(labels)).repeat(len(self._years))].assign(
            time=np.tile(self._years, len(labels)),
            mean=by_draw.mean(axis=-1).ravel(),
            low=low.ravel(),
            high=high.ravel(),
        )
        return table.reset_index(drop=True).drop(columns=[] if self._study.types else "type")


def series_table(study: Study, rates: xr.DataArray) -> pd.DataFrame:
    """`rates` are [draw, time, type, measure, sex, age] in calendar years, from before any dose."""
    series = Series(study, rates["time"].to_numpy())
    return series.table(series.of(rates.to_numpy().astype(float)))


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
