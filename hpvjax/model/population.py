"""The people: how many of each sex and age there are to mix, and to weigh a data row by.

Deaths that do not depend on infection cancel from the compartments' shares, so nothing else needs
their number.
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float

from hpvjax.model.structure import STANDARD_BAND, Structure
from hpvjax.runtime.arrays import Numbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Population:
    """A population's arrays are arguments of compiled programs, so one program serves them all."""

    structure: Structure = field(metadata={"static": True})
    people: Float[Numbers, "sex age"]
    activity_shares: Float[Numbers, " activity"]  # the same in each sex and age, and kept for life
    # In the year that data rows are weighed by. A demography has people beyond the model's ages.
    by_year_of_age: Float[Numbers, "sex year_of_age"]
    in_stratum: Float[Numbers, "sex followed"] | None = None  # as a share, at the equilibrium

    @property
    def ageing(self) -> Float[Numbers, " age"]:
        """The rate at which each age group's people are replaced, where people age by groups."""
        return 1 / self.structure.widths

    @property
    def sizes(self) -> Float[Numbers, "sex activity followed"]:
        """The people of the one pyramid that the sexes share, at each of the followed ages."""
        within = self.structure.pooling.sum(axis=0)
        return (self.people[:, self.structure.group_of] * within)[:, None] * self.activity_shares[
            :, None
        ]

    @property
    def age_shares(self) -> Float[Numbers, "sex age"]:
        """Within each sex."""
        return self.people / self.people.sum(axis=1, keepdims=True)

    def aged(self, low: float, high: float) -> Float[np.ndarray, "sex followed"]:
        """Return each sex's own people at each followed age, who are aged in [low, high)."""
        followed = self.structure.followed
        return in_groups(followed, self.by_year_of_age) * followed.share_within(low, high)

    def beyond(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Return those of each sex in [low, high) who are too young for the model, and too old."""
        ages = np.arange(self.by_year_of_age.shape[-1])
        people = np.where((low <= ages) & (ages < high), self.by_year_of_age, 0)
        edges = self.structure.age_edges
        return people @ (ages < edges[0]), people @ (ages >= edges[-1])


def in_groups(structure: Structure, by_year_of_age: np.ndarray) -> Float[np.ndarray, "*any age"]:
    """Return the sum in each age group, of a last axis that runs over the years of age from 0."""
    ages = np.arange(by_year_of_age.shape[-1])[:, None]
    edges = np.array(structure.age_edges)
    return by_year_of_age @ ((edges[:-1] <= ages) & (ages < edges[1:]))


def standard_weights(
    structure: Structure, by_year_of_age: Float[np.ndarray, "sex year"], standard: tuple[float, ...]
) -> Float[np.ndarray, "sex age"]:
    """Return each sex and age's weight in the directly age-standardised rate of these people.

    `standard` holds a standard population's five-year bands, the last of them open. Ages below the
    model count as 0, and ages above it take the last age's rate. Where no people are known, a year
    of age counts as much as the model's nearest.
    """
    youngest, oldest = int(structure.age_edges[0]), int(structure.age_edges[-1])
    ages = np.arange(max(by_year_of_age.shape[-1], oldest, STANDARD_BAND * len(standard)))
    people = by_year_of_age.take(ages, axis=-1, mode="clip")
    nearest = by_year_of_age.take(ages.clip(youngest, oldest - 1), axis=-1, mode="clip")
    people = np.where(people.any(axis=0), people, nearest)
    band = np.minimum(ages // STANDARD_BAND, len(standard) - 1)
    in_band = np.bincount(band, people.sum(axis=0))[band]
    weights = np.array(standard)[band] / sum(standard) * people / np.where(in_band > 0, in_band, 1)
    by_age = in_groups(structure, weights)
    by_age[:, -1] += weights[:, oldest:].sum(axis=1)
    return by_age
