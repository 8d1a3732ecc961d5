"""One sex's rates and shares, in the layout that the equilibrium and the years compute in.

Every array is [age, status, activity], with a length of 1 for what it does not vary by. Where many
draws are solved together, they are one more axis at the end, so that the innermost loops are long.
A sex has arrays only for the compartments that it can reach. Where people are divided into levels,
the axis of activity runs through the cells of `levels.py`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.balance import Flows, Weight, total, weighted
from hpvjax.model.history import History
from hpvjax.model.levels import CELLS, UNDIVIDED, Levels, over_levels, tiled
from hpvjax.model.mixing import Mixing
from hpvjax.model.population import Population
from hpvjax.model.screening import Chances
from hpvjax.model.structure import SEXES, Structure
from hpvjax.runtime.arrays import Numbers

Shares = list[Float[Array, "age status activity *draw"]]  # by compartment
ByActivity = Float[Array, "age activity *draw"]
State = Float[Array, "compartment status sex activity age"]  # both sexes' shares, as users see them


class Infection(NamedTuple):
    """One type in both sexes, in a year or at an instant. Each field has an item for each sex."""

    mean: list[Shares]
    end: list[Shares]
    force: list[Float[Array, "group 1 activity *draw"]]  # on the unvaccinated


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SexRates:
    """The model of one type, for one sex. Compartments are numbered as in its own history."""

    sex: int = field(metadata={"static": True})
    levels: int = field(metadata={"static": True})  # of the stratum
    history: History = field(metadata={"static": True})
    parts: int = field(metadata={"static": True})  # of a passage
    transmission: Array  # TR, of the sex that acquires the infection
    flows: Flows
    infectious: dict[int, Weight]
    times: tuple[Weight, ...]  # of each measure
    explained: tuple[Weight, ...]
    chances: Chances  # of any screening

    def at_each_age(self, structure: Structure) -> "SexRates":
        """Return the rates at the followed ages, from those of the age groups."""
        return jax.tree.map(lambda x: at_each_age(structure, x), self)

    def in_cells(self, cells: int) -> "SexRates":
        return jax.tree.map(lambda x: tiled(x, cells), self)

    def infectiousness(self, shares: Shares, levels: Levels = UNDIVIDED) -> ByActivity:
        """Return the whole cohort's. Without `levels`, the shares must be of the whole already."""
        by_level = levels.weigh(self.infectiousness_by_status(shares))
        return over_statuses(over_levels(by_level, self.levels))

    def infectiousness_by_status(self, shares: Shares) -> Array:
        terms = [weighted(weight, shares[k]) for k, weight in self.infectious.items()]
        return total(terms or [0 * shares[0]])

    def force(self, mixing: Mixing, partners: ByActivity) -> Array:
        """Return the force on the unvaccinated, from the other sex's infectiousness by group."""
        return self.transmission * jnp.concatenate(
            [mixing.exposure(partners)[:, None]] * self.levels, CELLS
        )


def settled_levels(population: Population) -> list[Levels]:
    """Return each sex's at the equilibrium."""
    in_stratum = population.in_stratum
    return [Levels(None if in_stratum is None else in_stratum[sex]) for sex in range(len(SEXES))]


def history_of(whole: History, sex: int) -> History:
    return whole.without(SEXES[1 - sex])


def over_statuses(x: Array) -> ByActivity:
    return total([x[:, status] for status in range(x.shape[1])])


def at_each_age(structure: Structure, by_group: Numbers) -> Numbers:
    """Return an array whose first axis is the followed ages, unless it is the same at all."""
    is_same = len(by_group) == 1 or not structure.has_cohorts
    return by_group if is_same else by_group[structure.group_of]


def pooled(structure: Structure, by_age: Array) -> Array:
    """Return each age group's plain mean over its followed ages, which are the first axis."""
    if not structure.has_cohorts:
        return by_age
    return jnp.tensordot(structure.pooling.astype(by_age.dtype), by_age, 1, precision="highest")


def for_all_ages(by_age: np.ndarray, like: Numbers) -> np.ndarray:
    """Return a value for each age, shaped to broadcast against an array of this layout."""
    return by_age.reshape(-1, *[1] * (like.ndim - 1)).astype(like.dtype)


def by_sex(history: History, state: State) -> list[Shares]:
    """Return each sex's shares in the compartments that it can reach."""
    return [
        [
            jnp.moveaxis(state[history.place(name), :, sex], 2, 0)
            for name in history_of(history, sex).compartments
        ]
        for sex in range(len(SEXES))
    ]


def as_state(history: History, shares: list[Shares]) -> State:
    """Return the inverse of `by_sex`. What a sex does not reach is 0, statuses included."""
    statuses = max(own[0].shape[1] for own in shares)
    sexes = []
    for sex, own in enumerate(shares):
        reached = dict(zip(history_of(history, sex).compartments, own, strict=True))
        stacked = jnp.stack([reached.get(name, 0 * own[0]) for name in history.compartments])
        padding = [(0, 0), (0, 0), (0, statuses - own[0].shape[1])] + [(0, 0)] * (stacked.ndim - 3)
        sexes.append(jnp.moveaxis(jnp.pad(stacked, padding), 1, 3))
    return jnp.stack(sexes, axis=2)
