"""Whom and when a row of a data table is of, as weights on the model's sexes, ages and times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.errors import InputError
from hpvjax.model.history import Measure
from hpvjax.model.population import Population, standard_weights
from hpvjax.model.structure import SEXES, STANDARD_BAND, Structure
from hpvjax.tables.words import parse_period, standard_of

TableRow: TypeAlias = Any  # from `itertuples`, with the standard table's columns
BySexAndAge = Float[np.ndarray, "sex followed"]

_LAG_OF_RATES = 1.0


class Levels(Protocol):
    """What rows need to know of a stratum."""

    @property
    def levels(self) -> tuple[str, str]: ...

    def shares_at(self, years: np.ndarray, ages: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Dating:
    """The times at which the model is read, and each row's shares of the sexes and ages in each."""

    # Increasing: years since the introduction, or calendar years. Infinity is the equilibrium.
    times: Float[np.ndarray, " time"]
    population: Population
    measures: Sequence[Measure]
    vaccinated: Float[np.ndarray, "time sex followed"] | None = None  # in calendar years
    stratum: Levels | None = None

    def shares(self, row: TableRow) -> Float[np.ndarray, "time sex followed"]:
        """Return the weights that give a row's mean. A period is the mean of its years."""
        by_year = [(time, shares) for time, shares in self._years_of(row) if shares.any()]
        if not by_year:
            raise InputError(
                f"{row.origin}: none of the model's people are in this row. Check its among, born, "
                "age and year against the programme and the model's ages."
            )
        weights = np.zeros((len(self.times), *by_year[0][1].shape))
        for time, shares in by_year:
            weights[time] += shares / len(by_year)
        return weights

    def in_baseline(self, row: TableRow) -> Float[np.ndarray, "time sex followed"]:
        """Return the weights of a fall's baseline, which is of the same ages as the row."""
        times = [time for time, _ in self._years_of(row._replace(year=row.baseline))]
        of_times = np.bincount(times, minlength=len(self.times)) / len(times)
        return of_times[:, None, None] * self.shares(row).sum(axis=0)

    def _years_of(self, row: TableRow) -> Iterator[tuple[int, BySexAndAge]]:
        ages = np.array(self.population.structure.followed.age_edges, float)
        first, last = years_in(row.year)
        for year in range(first, last + 1):
            weights, total = row_weights(row, self.population, self.measures, self.stratum, year)
            if self.vaccinated is None:
                time = int(np.searchsorted(self.times, row.compared_time))
                vaccinated = np.zeros_like(weights)
            else:  # a year before the course's first is the equilibrium
                time = int(year - self.times[0]) if year >= self.times[0] else len(self.times) - 1
                vaccinated = self.vaccinated[time]
            yield time, shares_in_year(row, weights / total, ages, year, vaccinated)


def row_weights(
    row: TableRow,
    population: Population,
    measures: Sequence[Measure],
    stratum: Levels | None = None,
    year: float = 0,
) -> tuple[BySexAndAge, float]:
    """Return each age's weight in a row, and the total by which their weighted sum is divided.

    The weights are the people of the row's own sex, or shares of a standard population. The total
    also counts those who are younger than the model's first age, where that is known, and whose
    value is 0. Those who are older than its last age take the last value. A row among a level of
    the stratum counts only those who are in it in that year.
    """
    own = population.by_year_of_age * np.array([[row.sex in (sex, "both")] for sex in SEXES])
    ages = np.arange(own.shape[-1])
    standard = standard_of(row.age, next(x for x in measures if x.name == row.measure))
    if stratum and row.among in stratum.levels:
        inside = stratum.shares_at(np.array(year), ages + 0.5)
        own = own * (1 - inside, inside)[stratum.levels.index(row.among)]
        standard = _without_empty_bands(standard, own, population.structure)
    if any(standard):
        return standard_weights(population.structure.followed, own, standard), 1.0
    population = replace(population, by_year_of_age=own)
    people = population.aged(row.age_low, row.age_high)
    younger, older = population.beyond(row.age_low, row.age_high)
    people[:, -1] += older
    return people, people.sum() + younger.sum() or 1.0


def _without_empty_bands(
    standard: tuple[float, ...], people: np.ndarray, structure: Structure
) -> tuple[float, ...]:
    """Return a standard population without the bands in which these people have no rate.

    Children have the rate 0 whoever they are, so their bands stay.
    """
    youngest, oldest = int(structure.age_edges[0]), int(structure.age_edges[-1])
    ages = np.arange(max(people.shape[-1], STANDARD_BAND * len(standard)))
    has_rate = (people.sum(axis=0)[ages.clip(youngest, oldest - 1)] > 0) | (ages < youngest)
    bands = np.minimum(ages // STANDARD_BAND, len(standard) - 1)
    return tuple(x * has_rate[bands == band].any() for band, x in enumerate(standard))


def shares_in_year(
    row: TableRow, everyone: BySexAndAge, ages: np.ndarray, year: float, vaccinated: BySexAndAge
) -> BySexAndAge:
    """Return each age's share of a row in one year, where `among` or `born` leaves some out.

    `everyone` are the shares without either, `ages` the edges of the followed ages, and
    `vaccinated` that year's share who have had a dose. All are 0 if nobody is left.
    """
    among, born = (x if isinstance(x, str) else "" for x in (row.among, row.born))
    kept = everyone * {"vaccinated": vaccinated > 0, "unvaccinated": vaccinated < 1}.get(among, 1)
    # Children below the model's first age are unvaccinated, and of none of its cohorts.
    children = 0 if born or among == "vaccinated" else 1 - everyone.sum()
    if born:
        first, last = years_in(born)
        years_inside = np.diff(ages.clip(year - last, year - first + 1))
        kept = kept * years_inside / np.diff(ages)
    return kept / (kept.sum() + children) if kept.any() else kept


def compared_times(data: pd.DataFrame, measures: Sequence[Measure]) -> Float[np.ndarray, " row"]:
    """Return when the model is read for each row: a rate a year earlier, as in the paper."""
    is_rate = data["measure"].isin([measure.name for measure in measures if measure.is_rate])
    lag = np.where(is_rate, _LAG_OF_RATES, 0)
    return np.maximum(data["time"].fillna(np.inf).to_numpy(float) - lag, 0)


def years_in(period: object) -> tuple[int, int]:
    """Return a period's first and last year. A row without one is from before any vaccination."""
    return (isinstance(period, str) and parse_period(period)) or (0, 0)


def periods_of(labels: pd.Series) -> Float[np.ndarray, "row 2"]:
    """Return each row's first and last calendar year, or NaN where it has none."""
    years = np.reshape(list(map(years_in, labels)), (-1, 2))
    return np.where(years, years, np.nan)
