"""The people of a study, as its file states them."""

from dataclasses import dataclass

import numpy as np

from hpvjax.model.population import Population
from hpvjax.model.structure import SEXES, Structure

USUAL_SIZE = 10_000


@dataclass(frozen=True)
class People:
    """The fields are keys of `[model]`."""

    activity_shares: tuple[float, ...] = (0.60, 0.27, 0.11, 0.02)
    population: tuple[float, ...] | None = None  # the age groups' relative sizes; else their widths
    population_size: float = USUAL_SIZE  # of the modelled ages

    def in_groups(self, structure: Structure) -> Population:
        """A file gives one age structure, which the sexes share equally."""
        by_age = structure.widths if self.population is None else np.array(self.population)
        of_one_sex = self.population_size / len(SEXES) * (by_age / by_age.sum())
        people = np.stack([of_one_sex] * len(SEXES))
        return Population(structure, people, np.array(self.activity_shares))
