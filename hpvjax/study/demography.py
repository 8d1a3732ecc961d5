"""A country's people and death rates, year by year."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.model.structure import SEXES, Structure

OLDEST = 100  # the age of everyone in the open band 100+
_LEAST_RATE = 1e-12
ByYearOfAge = Float[np.ndarray, "*year sex year_of_age"]


@dataclass(frozen=True, eq=False)
class Demography:
    """Between its years, both quantities follow straight lines. Beyond them they stay level."""

    years: Float[np.ndarray, " year"]
    people: ByYearOfAge
    death_rates: ByYearOfAge
    table: pd.DataFrame  # as it was read, so that a run can store it
    country: str | None = None  # if it is one of the built-in ones

    @classmethod
    def of(cls, table: pd.DataFrame, country: str | None = None) -> "Demography":
        """From whole bands for each year and sex. A band's people are spread evenly over it."""
        years = np.unique(table["year"])
        people = np.zeros((len(years), len(SEXES), OLDEST + 1))
        death_rates = np.zeros_like(people)
        for row in table.itertuples():
            ages = slice(int(row.age_low), int(min(row.age_high, OLDEST + 1)))
            place = np.searchsorted(years, row.year), SEXES.index(row.sex), ages
            people[place] = row.population / (ages.stop - ages.start)
            death_rates[place] = row.death_rate
        return cls(years, people, death_rates, table, country)

    def people_in(self, years: np.ndarray | int) -> ByYearOfAge:
        return self._interpolated(self.people, years)

    def people_by_group(self, structure: Structure, years: np.ndarray | int) -> np.ndarray:
        """In [year, sex, age group]."""
        in_group = np.array([structure.overlap(age, age + 1) for age in range(OLDEST + 1)])
        return self.people_in(years) @ in_group

    def years_left(self, years: np.ndarray, ages: np.ndarray, discount: float) -> np.ndarray:
        """Return the discounted life expectancy in [year, sex, age], at each year's death rates.

        It is ∫ exp(-∫ (m + ln(1 + discount))), where the death rate m is constant in each year of
        age, and that of the oldest holds for ever.
        """
        rate = self._interpolated(self.death_rates, years) + np.log1p(discount)
        rate = np.maximum(rate, _LEAST_RATE)

        def before(later: np.ndarray, rate: np.ndarray, span: np.ndarray | float) -> np.ndarray:
            return -np.expm1(-rate * span) / rate + np.exp(-rate * span) * later

        at_next_birthday = np.empty_like(rate)
        left = 1 / rate[..., OLDEST]
        for age in range(OLDEST, -1, -1):
            at_next_birthday[..., age] = left
            left = before(left, rate[..., age], 1)
        whole = np.minimum(ages, OLDEST).astype(int)
        return before(at_next_birthday[..., whole], rate[..., whole], 1 - ages % 1)

    def _interpolated(self, by_year: ByYearOfAge, years: np.ndarray | int) -> ByYearOfAge:
        weights = [np.interp(years, self.years, unit) for unit in np.eye(len(self.years))]
        return np.tensordot(weights, by_year, axes=(0, 0))
