"""The model year by year, for the sexes and ages that the data follow through vaccination."""

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.inference.fit import BAND
from hpvjax.likelihoods.design import periods_of
from hpvjax.model.structure import SEXES
from hpvjax.study.study import Study
from hpvjax.tables.words import FALL

KEYS = ["measure", "sex", "age", "unit", "baseline"]
_COLUMNS = [*KEYS, "time", "mean", "low", "high"]
_YEARS_BEFORE = 3


def followed_rows(study: Study) -> pd.DataFrame:
    """The rows of each series that reaches vaccination, with their `first` and `last` years."""
    data = study.data[study.data["activity"].isna() & (study.programme is not None)]
    first, last = periods_of(data["year"]).T
    data = data.assign(first=first, last=last, baseline=data["baseline"].fillna(""))
    reaches = data.groupby(KEYS)["last"].transform("max")
    return data[reaches >= (study.programme.first_year if study.programme else np.inf)]


def series_table(study: Study, rates: xr.DataArray) -> pd.DataFrame:
    """`rates` are [draw, time, measure, sex, age] in calendar years, from before any dose."""
    tables, years = [], rates["time"].to_numpy()
    for row in followed_rows(study).drop_duplicates(KEYS).itertuples():
        people = study.structure.covered(row.age_low, row.age_high)
        sexes = [row.sex in (sex, "both") for sex in SEXES]
        ages = np.flatnonzero(people)
        x = rates.sel(measure=row.measure).to_numpy()[..., ages] @ people[ages] @ sexes
        x = x / people.sum() / sum(sexes)
        if row.unit == FALL:
            first, last = periods_of(pd.Series([row.baseline]))[0]
            places = np.searchsorted(years, np.arange(first, last + 1)).clip(max=len(years) - 1)
            with np.errstate(all="ignore"):
                x = 100 * (1 - x / x[:, places].mean(axis=1, keepdims=True))
        low, high = np.nanquantile(x, BAND, axis=0)
        labels = {key: getattr(row, key) for key in KEYS}
        tables.append(
            pd.DataFrame(
                {**labels, "time": years, "mean": np.nanmean(x, axis=0), "low": low, "high": high}
            )
        )
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS)


def with_years_before(study: Study, rates: xr.DataArray) -> xr.DataArray:
    """From a design's times, of which the last is the equilibrium, to calendar years alone."""
    first, last = (int(rates["time"][at]) for at in (0, -2))
    earliest = periods_of(study.data["year"].dropna()).min(initial=first - _YEARS_BEFORE)
    years = np.arange(int(earliest), last + 1)
    return rates.isel(time=np.maximum(years - first, -1)).assign_coords(time=years)
