"""The people of a study, as its file states them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hpvjax.model.population import Population
from hpvjax.model.structure import SEXES, Structure
from hpvjax.study.demography import Demography

USUAL_SIZE = 10_000
USUAL_YEAR = 2020


@dataclass(frozen=True)
class People:
    """The fields are keys of `[model]`, but the demography, which replaces the two before it."""

    activity_shares: tuple[float, ...] = (0.60, 0.27, 0.11, 0.02)
    population: tuple[float, ...] | None = None  # the age groups' relative sizes; else their widths
    population_size: float = USUAL_SIZE  # of the modelled ages
    demography: Demography | None = None
    population_year: int = USUAL_YEAR  # whose pyramid the mixing and the data rows use

    def in_groups(self, structure: Structure) -> Population:
        """There is one age structure, which the sexes share equally."""
        by_year_of_age = None
        if self.demography:
            year = self.population_year
            by_year_of_age = self.demography.people_in(year).mean(axis=0)
            of_one_sex = self.demography.people_by_group(structure, year).mean(axis=0)
        else:
            by_age = structure.widths if self.population is None else np.array(self.population)
            of_one_sex = self.population_size / len(SEXES) * (by_age / by_age.sum())
        people = np.stack([of_one_sex] * len(SEXES))
        return Population(structure, people, np.array(self.activity_shares), by_year_of_age)

    def by_year(self, structure: Structure, years: np.ndarray) -> Float[np.ndarray, "year sex age"]:
        """The people whom a forecast counts."""
        if self.demography:
            return self.demography.people_by_group(structure, years)
        return np.tile(self.in_groups(structure).people, (len(years), 1, 1))

    def aged(
        self, structure: Structure, years: np.ndarray, low: float, high: float
    ) -> Float[np.ndarray, "year sex"]:
        """Those aged in [low, high). Without a demography, only the modelled ages are known."""
        if self.demography is None:
            return self.by_year(structure, years) @ structure.share_within(low, high)
        people = self.demography.people_in(years)
        ages = np.arange(people.shape[-1])
        return people @ ((low <= ages) & (ages < high))

    @property
    def in_words(self) -> str:
        """Whom counts are of."""
        if self.demography is None:
            return f"{self.population_size:,.0f} people"
        return self.demography.country or "the whole population"
