"""What posterior draws say of data rows, and of the series that they follow over the years."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from hpvjax.inference.bands import Band, band_of, over_time
from hpvjax.inference.fit import BAND
from hpvjax.inference.forward import Forward, labelled_rates
from hpvjax.likelihoods.design import as_percentage
from hpvjax.likelihoods.rows import TableRow, periods_of, row_weights, shares_in_year
from hpvjax.model.history import Measure
from hpvjax.model.measures import View
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import DeviceMap, computing
from hpvjax.solvers.solver import Solver
from hpvjax.study.files.programme_files import BUILT_IN, load_programme
from hpvjax.study.files.toml_files import read_toml
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.study import Study
from hpvjax.tables import read_table
from hpvjax.tables.words import FALL, OF_ALL_TYPES, RATIO

KEYS = ["measure", "type", "among", "sex", "age", "unit", "baseline"]  # that a series' rows share
_YEARS_BEFORE = 3
_DRAWS_A_ROUND = 50
_OBSERVED = BUILT_IN / "observed"


def predict(study: Study, solver: Solver, values: np.ndarray) -> tuple[np.ndarray, xr.DataArray]:
    """Return each draw's terms for the study's rows, and its rates at the times of their design."""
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
    """Return the falls that followed a built-in programme which took place, beside the forecast.

    It is None unless the forecast has such a programme, and the falls' measure, ages and years.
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
    """Return the rows of series that outlast the equilibrium, with `first` and `last` years."""
    data = study.data.assign(type=study.types_of_rows)
    data = data.reset_index(drop=True)[(data["activity"].isna() & data["born"].isna()).to_numpy()]
    first, last = periods_of(data["year"]).T
    data = data.assign(
        first=first, last=last, **data[["baseline", "among"]].astype(object).fillna("")
    )
    first_year = study.first_year or np.inf
    return data[data.groupby(KEYS)["last"].transform("max") >= first_year]


class Series:
    """The series that the data's rows follow, in some calendar years from before any dose.

    Attributes:
        weights: For each view and measure, the weights [year, sum, sex, age] of the sums that the
            series take of it.
    """

    def __init__(self, study: Study, years: np.ndarray) -> None:
        self._study = study
        self._years = years
        self._rows = followed_rows(study).drop_duplicates(KEYS)
        ages = np.array(study.structure.followed.age_edges, float)
        stratum = study.people.stratum
        reached: Numbers = np.zeros(len(years))
        if study.programme and study.programme.deliveries:
            reached = Scenario.of("", study.programme).reached(study.structure, years)

        def weights_of(row: TableRow) -> list[np.ndarray]:
            weigh = partial(row_weights, row, study.population, study.measures, stratum)
            by_year = map(weigh, years) if row.among in study.people.levels else repeat(weigh())
            return [
                shares_in_year(row, weights / total, ages, year, vaccinated)
                for (weights, total), year, vaccinated in zip(by_year, years, reached, strict=False)
            ]

        sums: dict[tuple[View, Measure], list] = defaultdict(list)
        places = []  # of each series' sum, and of what it is a share of
        for row in self._rows.itertuples():
            for view in study.views_of_rows[row.Index]:
                key = view, study.measure_named(row.measure)
                places.append((key, len(sums[key])))
                sums[key].append(weights_of(row._replace(among=view.among)))
        self.weights = {key: np.stack(own, axis=1) for key, own in sums.items()}
        firsts = dict(zip(sums, np.cumsum([0, *map(len, sums.values())]), strict=False))
        self._places = np.reshape([firsts[key] + k for key, k in places], (-1, 2))

    def of_sums(
        self, sums: Float[np.ndarray, "year sum draw"]
    ) -> Float[np.ndarray, "year series draw"]:
        """Return the series. One is NaN in a year when it has none of its people."""
        has_people = np.hstack([x.any(axis=(2, 3)) for x in self.weights.values()])
        sums = np.where(has_people[..., None], sums, np.nan)
        series = sums[:, self._places[:, 0]]
        for place, row in enumerate(self._rows.itertuples()):
            own = series[:, place]
            if row.unit == FALL:
                own[:] = as_percentage(own, _mean_in(row.baseline, own, self._years), is_fall=True)
            elif row.unit in (OF_ALL_TYPES, RATIO):
                own[:] = as_percentage(own, sums[:, self._places[place, 1]], is_fall=False)
                own /= 100 if row.unit == RATIO else 1
        return series

    def table(self, band: Band | None) -> pd.DataFrame:
        labels = pd.DataFrame(self._rows[KEYS].to_numpy().tolist(), columns=KEYS)
        table = over_time(labels, self._years, **(band or Band(*np.zeros((3, 0))))._asdict())
        unused = ["type"] * (not self._study.types) + ["among"] * (not labels["among"].any())
        return table.drop(columns=unused)


def series_table(study: Study, rates: xr.DataArray) -> pd.DataFrame:
    """Return the series of rates [draw, time, type, measure, sex, age], from before any dose."""
    series = Series(study, rates["time"].to_numpy())
    rates = rates[np.isfinite(rates.to_numpy()).all(axis=(1, 2, 3, 4, 5))]
    sums = [
        np.einsum("dysa,yksa->ykd", rates.sel(type=view.name, measure=measure.name), weights)
        for (view, measure), weights in series.weights.items()
    ]
    return series.table(band_of(series.of_sums(np.hstack(sums))) if sums else None)


def _mean_in(period: str, series: np.ndarray, years: np.ndarray) -> np.ndarray:
    first, last = periods_of(pd.Series([period]))[0]
    places = np.searchsorted(years, np.arange(first, last + 1)).clip(max=len(years) - 1)
    return series[places].mean(axis=0)


def with_years_before(study: Study, rates: xr.DataArray) -> xr.DataArray:
    """Return rates by calendar years alone, from a design's times that end with the equilibrium."""
    first = int(rates["time"][0])
    last = int(rates["time"][-2])
    earliest = periods_of(study.data["year"].dropna()).min(initial=first - _YEARS_BEFORE)
    years = np.arange(int(earliest), last + 1)
    return rates.isel(time=np.maximum(years - first, -1)).assign_coords(time=years)
