"""Vaccination, as further copies of the compartments.

The statuses are unvaccinated, protected by each vaccine and, where protection can fail or wane,
vaccinated but unprotected. The last are kept apart so that no later round vaccinates them again.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from hpvjax.model.dynamics import Model, State, Statuses
from hpvjax.model.formulas import Formula
from hpvjax.model.structure import Structure

UNVACCINATED = 0


class Doses(NamedTuple):
    """The numbers of a programme, which may differ from draw to draw."""

    takes: Float[Array, " vaccine"]  # the share of the vaccinated who become protected
    blocks: Float[Array, " vaccine"]  # the share of infections that protection prevents
    waning: Float[Array, " vaccine"]  # a year
    shares: Float[Array, " share"]  # every coverage and uptake, after a first 0


class Schedule(NamedTuple):
    """Who is vaccinated in one part of a year."""

    entry: Float[Array, "vaccine sex"]  # of those who enter during it
    uptake: Float[Array, "vaccine sex age"]  # of the still unvaccinated, at its start


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Timeline:
    """What happens when. Every year is cut into the same `parts`, where something happens."""

    parts: tuple[float, ...] = field(metadata={"static": True})  # their lengths
    statuses: int = field(metadata={"static": True})
    idle: int = field(metadata={"static": True})  # parts before the first dose or change
    # Parameters' new values. An era is a span of years in which the same of them hold.
    settings: tuple[tuple[str, Formula], ...] = field(metadata={"static": True})
    holding: Bool[np.ndarray, "era setting"]  # the last era is that of the far future
    era: Int[np.ndarray, " year"]
    share: Int[np.ndarray, "year part activity"]  # places in `Doses.shares`
    lasting: Int[np.ndarray, " activity"]  # the same, in the far future
    last_vaccine: Int[np.ndarray, ""]
    entering: Bool[np.ndarray, "activity vaccine sex"]
    reached: Bool[np.ndarray, "activity vaccine sex year_of_age"]

    def schedule(self, structure: Structure, shares: Float[Array, " activity"]) -> Schedule:
        # By single years of age, so that two rounds on two parts of one group add up.
        missed = jnp.prod(1 - shares[:, None, None, None] * self.reached, axis=0)
        ages = np.arange(structure.age_edges[0], structure.age_edges[-1])
        in_group = np.array([structure.overlap(age, age + 1) for age in ages]) / structure.widths
        entry = (shares[:, None, None] * self.entering).sum(axis=0)
        return Schedule(entry, (1 - missed) @ in_group)


def with_statuses(state: State, statuses: int) -> State:
    return jnp.pad(state, [(0, 0), (0, statuses - 1), (0, 0), (0, 0), (0, 0)])


def under_vaccination(model: Model, doses: Doses, entry: Array, statuses: int) -> Model:
    protected = np.arange(1, 1 + len(doses.takes))
    susceptibility = jnp.ones(statuses).at[protected].set(1 - doses.blocks)
    transitions = None
    if statuses > protected[-1] + 1:
        transitions = jnp.zeros((statuses, statuses)).at[-1, protected].set(doses.waning)
    entering = _moved(doses, entry, statuses).at[UNVACCINATED].add(1)
    return replace(model, statuses=Statuses(susceptibility, entering, transitions))


def pulse(state: State, doses: Doses, uptake: Float[Array, "vaccine sex age"]) -> State:
    """Vaccinate that share of the unvaccinated, whatever their compartment."""
    return state + _moved(doses, uptake, state.shape[1])[:, :, None] * state[:, UNVACCINATED, None]


def _moved(doses: Doses, shares: Float[Array, "vaccine *any"], statuses: int) -> Array:
    """What each status gains when these shares are vaccinated."""
    protected = (shares.T * doses.takes).T
    in_all = shares.sum(axis=0, keepdims=True)
    return jnp.concatenate([-in_all, protected, in_all - protected.sum(axis=0)])[:statuses]


def settled_protection(
    structure: Structure,
    entry: Float[Array, " sex"],
    uptake: Float[Array, "sex age"],
    waning: Array,
) -> Float[Array, "sex age"]:
    """The share protected by a vaccine that always takes, averaged over the final yearly cycle.

    It does not depend on infection. Between rounds, a share relaxes towards the one that entry
    alone would keep up, and each round closes the gap that a year has opened.
    """
    from scipy.linalg import expm  # slow to import, and needed only while tracing

    rate, identity = 1 / structure.widths, np.eye(structure.ages)
    ageing = np.diag(-rate) + np.diag(rate[1:], -1)
    year = expm(ageing)
    faded = jnp.exp(-waning) * year

    def solve(matrix: Array, x: Array) -> Array:
        """A lower triangle, without LAPACK, which would keep the program out of the cache."""

        matrix, x = jnp.asarray(matrix), jnp.asarray(x)

        def substitute(age: Array, known: Array) -> Array:
            return known.at[age].set((x[age] - (matrix[age] * known).sum()) / matrix[age, age])

        return lax.fori_loop(0, len(x), substitute, jnp.zeros_like(x))

    def one_sex(entry: Array, uptake: Array) -> Array:
        by_rounds = solve(identity - (1 - uptake)[:, None] * year, uptake * (1 - entry))
        reached = uptake * (1 - entry - year @ by_rounds)
        excess = solve(identity - faded, reached)
        averaged = solve(ageing - waning * identity, faded @ excess - excess)
        return entry * jnp.cumprod(rate / (rate + waning)) + averaged

    return jnp.stack([one_sex(entry[sex], uptake[sex]) for sex in range(2)])
