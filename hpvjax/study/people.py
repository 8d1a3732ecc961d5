"""The people of a study, as its file states them."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from hpvjax.model.population import Population, in_groups
from hpvjax.model.structure import SEXES, Structure
from hpvjax.study.demography import Demography
from hpvjax.study.stratum import Stratum

USUAL_SIZE = 10_000
USUAL_YEAR = 2020


@dataclass(frozen=True)
class People:
    """The fields are keys of `[model]`, but the stratum and the demography.

    A demography replaces the two fields before it.
    """

    activity_shares: tuple[float, ...] = (0.60, 0.27, 0.11, 0.02)
    population: tuple[float, ...] | None = None  # the age groups' relative sizes; else their widths
    population_size: float = USUAL_SIZE  # of the modelled ages
    demography: Demography | None = None
    population_year: int = USUAL_YEAR  # whose pyramid the mixing and the data rows use
    stratum: Stratum | None = None

    def in_groups(self, structure: Structure) -> Population:
        """Return the people of `population_year`, of whom the mixing takes one pyramid."""
        by_year_of_age = self._by_year_of_age(structure, np.array(self.population_year))
        of_one_sex = in_groups(structure, by_year_of_age).mean(axis=0)
        people = np.stack([of_one_sex] * len(SEXES))
        everyone = Population(structure, people, np.array(self.activity_shares), by_year_of_age)
        if self.stratum is None:
            return everyone
        at_first = self.stratum.shares_in(np.array(self.stratum.first_year), structure.followed)
        return replace(everyone, in_stratum=at_first)

    def by_year(
        self, structure: Structure, years: np.ndarray, ages: Structure | None = None
    ) -> Float[np.ndarray, "year sex age"]:
        """Return the people whom a forecast counts, at the followed ages or at these.

        Without a demography, each cohort below the model's first age is as large as it will enter.
        """
        people = self._by_year_of_age(structure, years)
        if not self.demography:
            first = int(structure.age_edges[0])
            people[..., :first] = people[..., first, None]
        return in_groups(ages or structure.followed, people)

    def _by_year_of_age(self, structure: Structure, years: np.ndarray) -> np.ndarray:
        if self.demography:
            return self.demography.people_in(years)
        by_group = structure.widths if self.population is None else np.array(self.population)
        of_one_sex = self.population_size / len(SEXES) * (by_group / by_group.sum())
        inside = np.repeat(of_one_sex / structure.widths, structure.widths.astype(int))
        people = np.pad(inside, (int(structure.age_edges[0]), 0))
        return np.tile(people, (*years.shape, len(SEXES), 1))

    def aged(
        self, structure: Structure, years: np.ndarray, low: float, high: float, among: str = ""
    ) -> Float[np.ndarray, "year sex"]:
        """Return those aged in [low, high). Without a demography, only the model's ages are."""
        people = self._by_year_of_age(structure, years)
        ages = np.arange(people.shape[-1])
        people = people * self.share_among(among, years, ages + 0.5)
        return people @ ((low <= ages) & (ages < high))

    @property
    def levels(self) -> tuple[str, ...]:
        """What results call those in any stratum, and then the rest."""
        return self.stratum.levels[::-1] if self.stratum else ()

    def share_among(
        self, among: str, years: np.ndarray, ages: np.ndarray
    ) -> Float[np.ndarray, "year sex age"]:
        """Return the share who are in a level of the stratum at these exact ages, or else 1."""
        if self.stratum is None or among not in self.levels:
            return np.ones((len(years), len(SEXES), len(ages)))
        shares = self.stratum.shares_at(years, ages)
        return shares if among == self.stratum.name else 1 - shares

    @property
    def in_words(self) -> str:
        """These words say whom counts are of."""
        if self.demography is None:
            return f"{self.population_size:,.0f} people"
        return self.demography.country or "the whole population"
