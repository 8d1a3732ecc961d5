"""Whom and when a row of a data table is of, as weights on the model's sexes, ages and times."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.model.history import Measure
from hpvjax.model.population import Population, standard_weights
from hpvjax.model.structure import SEXES
from hpvjax.tables.words import parse_period, standard_of

TableRow: TypeAlias = Any  # from `itertuples`, with the standard table's columns
BySexAndAge = Float[np.ndarray, "sex followed"]

_LAG_OF_RATES = 1.0


def row_weights(
    row: TableRow, population: Population, measures: Sequence[Measure]
) -> tuple[BySexAndAge, float]:
    """Return each age's weight in a row, and the total by which their weighted sum is divided.

    The weights are the people of the row's own sex, or shares of a standard population. The total
    also counts those who are younger than the model's first age, where that is known, and whose
    value is 0. Those who are older than its last age take the last value.
    """
    is_its_sex = np.array([row.sex in (sex, "both") for sex in SEXES])
    people = population.aged(row.age_low, row.age_high) * is_its_sex[:, None]
    measure = next(measure for measure in measures if measure.name == row.measure)
    standard = standard_of(row.age, measure)
    if standard:
        own = population.by_year_of_age * is_its_sex[:, None]
        return standard_weights(population.structure.followed, own, standard), 1.0
    younger, older = population.beyond(row.age_low, row.age_high)
    people[:, -1] += older * is_its_sex
    return people, people.sum() + younger @ is_its_sex


def shares_in_year(
    row: TableRow, everyone: BySexAndAge, ages: np.ndarray, year: float, vaccinated: BySexAndAge
) -> BySexAndAge:
    """Return each age's share of a row in one year, where `among` or `born` leaves some out.

    `everyone` are the shares without either, `ages` the edges of the followed ages, and
    `vaccinated` that year's share who have had a dose. All are 0 if nobody is left.
    """
    among, born = (x if isinstance(x, str) else "" for x in (row.among, row.born))
    kept = everyone * {"": 1, "vaccinated": vaccinated > 0, "unvaccinated": vaccinated < 1}[among]
    # Children below the model's first age are unvaccinated, and of none of its cohorts.
    children = 0 if born or among == "vaccinated" else 1 - everyone.sum()
    if born:
        first, last = periods_of(pd.Series([born]))[0]
        years_inside = np.diff(ages.clip(year - last, year - first + 1))
        kept = kept * years_inside / np.diff(ages)
    return kept / (kept.sum() + children) if kept.any() else kept


def compared_times(data: pd.DataFrame, measures: Sequence[Measure]) -> Float[np.ndarray, " row"]:
    """Return when the model is read for each row: a rate a year earlier, as in the paper."""
    is_rate = data["measure"].isin([measure.name for measure in measures if measure.is_rate])
    lag = np.where(is_rate, _LAG_OF_RATES, 0)
    return np.maximum(data["time"].fillna(np.inf).to_numpy(float) - lag, 0)


def periods_of(labels: pd.Series) -> Float[np.ndarray, "row 2"]:
    """Return each row's first and last calendar year, or NaN where it has none."""
    found = [parse_period(x) if isinstance(x, str) else None for x in labels]
    return np.array([period or (np.nan, np.nan) for period in found], float).reshape(-1, 2)
