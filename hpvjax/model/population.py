"""The people, and how they age.

The population is stable: every group keeps its size, since those who leave the last age group are
replaced in the first. As shares of its group, a compartment then ages by

    x[a]' = ageing[a] · (x[a - 1] - x[a])

where x[-1] is the entrants. Deaths that do not depend on infection cancel from the shares.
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
    # Where a demography gives them: each sex's people by year of age, outside the model's too.
    by_year_of_age: Float[Numbers, " year_of_age"] | None = None

    @property
    def ageing(self) -> Float[Numbers, " age"]:
        """The rate at which each age group's people are replaced by those of the one below."""
        return 1 / self.structure.widths

    @property
    def sizes(self) -> Float[Numbers, "sex activity age"]:
        return self.people[:, None] * self.activity_shares[:, None]

    @property
    def age_shares(self) -> Float[Numbers, "sex age"]:
        """Within each sex."""
        return self.people / self.people.sum(axis=1, keepdims=True)

    def over_activity(self, by_group: Float[Numbers, "*any activity age"]) -> Numbers:
        """The mean over the activity groups. Written out, so that XLA fuses it with its terms."""
        by_group = namespace(by_group).broadcast_to(
            by_group, (*by_group.shape[:-2], self.structure.activities, by_group.shape[-1])
        )
        return total([x * by_group[..., k, :] for k, x in enumerate(self.activity_shares)])

    def aged(self, low: float, high: float) -> Float[Numbers, "sex age"]:
        """The people of each group who are aged in [low, high)."""
        return self.people * self.structure.share_within(low, high)

    def beyond(self, low: float, high: float) -> tuple[float, float]:
        """Those of one sex, aged in [low, high), who are too young for the model, and too old."""
        if self.by_year_of_age is None:
            return 0, 0
        ages = np.arange(len(self.by_year_of_age))
        people = np.where((low <= ages) & (ages < high), self.by_year_of_age, 0)
        edges = self.structure.age_edges
        return people[ages < edges[0]].sum(), people[ages >= edges[-1]].sum()


def standard_weights(
    structure: Structure, people: Float[np.ndarray, " age"], standard: tuple[float, ...]
) -> Float[np.ndarray, " age"]:
    """Each age group's weight in a directly age-standardised rate.

    `standard` holds a standard population's five-year bands, the last of them open. Ages below
    the model count as 0, and ages above it take the last group's rate.
    """
    youngest = structure.age_edges[0]
    oldest = structure.age_edges[-1]
    weights = np.zeros(structure.ages)
    for band, weight in enumerate(standard):
        low = STANDARD_BAND * band
        high = float(low + STANDARD_BAND)
        if band == len(standard) - 1:
            high = max(oldest, high)
        below, above = np.clip([youngest - low, high - oldest], 0, high - low) / (high - low)
        inside = people * structure.share_within(low, high)
        if inside.any():
            weights += weight * (1 - below - above) * inside / inside.sum()
        weights[-1] += weight * above
    return weights / sum(standard)
