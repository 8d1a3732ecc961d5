"""A country's people and death rates, year by year."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hpvjax.model.structure import SEXES, Structure
from hpvjax.tables.by_year_and_age import OLDEST

_LEAST_RATE = 1e-12
ByYearOfAge = Float[np.ndarray, "*year sex year_of_age"]


@dataclass(frozen=True, eq=False)
class Demography:
    """People and death rates in every year from a table's first to its last, and level beyond.

    The years of age run from 0 to `OLDEST`, which holds everyone older too.
    """

    years: Int[np.ndarray, " year"]
    people: ByYearOfAge
    death_rates: ByYearOfAge
    table: pd.DataFrame  # as it was read, so that a run can store it
    country: str | None = None  # if it is one of the built-in ones

    @classmethod
    def of(cls, table: pd.DataFrame, country: str | None = None) -> "Demography":
        """Fill in single years of age and of time, from whole bands for each year and sex."""
        given = np.unique(table["year"])
        years = np.arange(given[0], given[-1] + 1)
        people = np.zeros((len(years), len(SEXES), OLDEST + 1))
        death_rates = np.zeros_like(people)
        for row in table.itertuples():
            ages = np.arange(int(row.age_low), int(min(row.age_high, OLDEST + 1)))
            # A closed band is spread evenly, and an open one thins out by its death rate.
            thinning = row.death_rate if np.isinf(row.age_high) else 0
            shares = np.exp(-thinning * (ages - ages[0]))
            place = row.year - given[0], SEXES.index(row.sex), ages
            people[place] = row.population * shares / shares.sum()
            death_rates[place] = row.death_rate
        for first, last in itertools.pairwise(given - given[0]):
            span = slice(first, last + 1)
            death_rates[span] = np.linspace(death_rates[first], death_rates[last], last - first + 1)
            between = _along_cohorts(people[first], people[last], death_rates[span])
            people[first + 1 : last] = between[1:-1]
        return cls(years, people, death_rates, table, country)

    def people_in(self, years: np.ndarray | int) -> ByYearOfAge:
        """Return the people of any calendar years, in [year, sex, year of age]."""
        return self._in(self.people, years)

    def death_rates_in(self, years: np.ndarray | int) -> ByYearOfAge:
        """Return the deaths for each person a year, in [year, sex, year of age]."""
        return self._in(self.death_rates, years)

    def years_left(self, years: np.ndarray, ages: np.ndarray, discount: float) -> np.ndarray:
        """Return the discounted life expectancy in [year, sex, age], at each year's death rates.

        It is ∫ exp(-∫ (m + ln(1 + discount))), where the death rate m is constant in each year of
        age, and that of the oldest holds for ever.
        """
        rate = self.death_rates_in(years) + np.log1p(discount)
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

    def survival(self, years: np.ndarray, ages: Structure) -> tuple[np.ndarray, np.ndarray]:
        """Return each cohort's mean chance of being alive, if it was at the first of these ages.

        The first array is [year, sex, age]. The second is [sex, age, earlier age], for the cohorts
        of the first year, and is 0 from their present age on.
        """
        count = ages.ages
        first = int(ages.age_edges[0])
        rates = self.death_rates_in(np.arange(years[0] - count, years[-1] + 1))
        rates = np.maximum(rates.take(first + np.arange(count), axis=-1, mode="clip"), _LEAST_RATE)
        at_birthday = np.ones_like(rates)
        for age in range(1, count):
            at_birthday[1:, :, age] = at_birthday[:-1, :, age - 1] * np.exp(-rates[:-1, :, age - 1])
        alive = at_birthday * -np.expm1(-rates) / rates
        now, earlier = np.ogrid[:count, :count]
        years_ago = np.maximum(now - earlier, 0)
        of_first_year = np.moveaxis(alive[count - years_ago, :, earlier], -1, 0)
        return alive[count:], of_first_year * (earlier < now)

    def _in(self, by_year: ByYearOfAge, years: np.ndarray | int) -> ByYearOfAge:
        return by_year.take(np.asarray(years, int) - self.years[0], axis=0, mode="clip")


def _along_cohorts(first: ByYearOfAge, last: ByYearOfAge, death_rates: ByYearOfAge) -> ByYearOfAge:
    """Return the people in each year of `death_rates`, from those of its first and last year.

    Each birth cohort is carried forwards from the first year and backwards from the last, by its
    death rates. Their weighted geometric mean spreads its migration evenly over the years. A
    cohort that is in only one of the two years, being unborn or too old in the other, follows that.
    """
    count = len(death_rates)
    younger, older = slice(OLDEST - 1), slice(1, OLDEST)
    survival = np.exp(-(death_rates[:-1, :, younger] + death_rates[1:, :, older]) / 2)
    forwards, backwards = np.zeros((2, *death_rates.shape))
    forwards[0], backwards[-1] = first, last
    for year in range(1, count):
        forwards[year, :, older] = forwards[year - 1, :, younger] * survival[year - 1]
        backwards[-year - 1, :, younger] = backwards[-year, :, older] / survival[-year]
    weight = np.linspace(0, 1, count)[:, None, None]
    in_both = forwards ** (1 - weight) * backwards**weight
    in_one = forwards + backwards
    # The open age holds many cohorts, so it follows a straight line.
    straight = np.linspace(first, last, count)
    return np.select([forwards * backwards > 0, in_one > 0], [in_both, in_one], straight)
