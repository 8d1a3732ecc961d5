"""The people: how many of each sex and age there are to mix, and to weigh a data row by.

Deaths that do not depend on infection cancel from the compartments' shares, so nothing else needs
their number.
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float

from hpvjax.model.balance import total
from hpvjax.model.structure import STANDARD_BAND, Structure
from hpvjax.runtime.arrays import Numbers, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Population:
    """Its arrays are arguments of compiled programs, so one program serves every population."""

    structure: Structure = field(metadata={"static": True})
    people: Float[Numbers, "sex age"]
    activity_shares: Float[Numbers, " activity"]  # the same in each sex and age, and kept for life
    # In the year that data rows are weighed by. A demography has people beyond the model's ages.
    by_year_of_age: Float[Numbers, "sex year_of_age"]

    @property
    def ageing(self) -> Float[Numbers, " age"]:
        """The rate at which each age group's people are replaced, where people age by groups."""
        return 1 / self.structure.widths

    @property
    def sizes(self) -> Float[Numbers, "sex activity followed"]:
        """The people of the one pyramid that the sexes share, at each of the followed ages."""
        people = in_groups(self.structure.followed, self.by_year_of_age.mean(axis=0))
        return np.stack([people * self.activity_shares[:, None]] * len(self.people))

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
    structure: Structure, people: Float[np.ndarray, "sex age"], standard: tuple[float, ...]
) -> Float[np.ndarray, "sex age"]:
    """Return each sex and age's weight in a directly age-standardised rate.

    `standard` holds a standard population's five-year bands, the last of them open. Ages below
    the model count as 0, and ages above it take the last age's rate.
    """
    youngest = structure.age_edges[0]
    oldest = structure.age_edges[-1]
    weights = np.zeros(people.shape)
    last = people[:, -1] if people[:, -1].any() else people.sum(axis=1)
    for band, weight in enumerate(standard):
        low = STANDARD_BAND * band
        high = float(low + STANDARD_BAND)
        if band == len(standard) - 1:
            high = max(oldest, high)
        below, above = np.clip([youngest - low, high - oldest], 0, high - low) / (high - low)
        inside = people * structure.share_within(low, high)
        if inside.any():
            weights += weight * (1 - below - above) * inside / inside.sum()
        weights[:, -1] += weight * above * last / last.sum()
    return weights / sum(standard)
