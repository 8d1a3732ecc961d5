"""Vaccination, as further copies of the compartments.

The statuses are unvaccinated, protected by each vaccine and, where protection can fail or wane,
vaccinated but unprotected. The last are kept apart so that no later round vaccinates them again.
Protection is leaky, or all or nothing (Smith, Rodrigues and Fine 1984, "Assessment of the
protective efficacy of vaccines against common diseases using case-control and cohort studies").

A *delivery* is one way of reaching people: coverage on entry, a yearly round, or a campaign.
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
from hpvjax.model.population import Population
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
    """What happens when.

    Every year is cut into the same *parts*, at the months in which something happens. A *period*
    is a span of years in which the same changes of parameters are in force.
    """

    part_lengths: tuple[float, ...] = field(metadata={"static": True})  # in years
    statuses: int = field(metadata={"static": True})
    idle_parts: int = field(metadata={"static": True})  # before the first dose or change
    changes: tuple[tuple[str, Formula], ...] = field(metadata={"static": True})
    in_force: Bool[np.ndarray, "period change"]  # the last period is that of the far future
    period: Int[np.ndarray, " year"]
    share: Int[np.ndarray, "year part delivery"]  # places in `Doses.shares`
    lasting: Int[np.ndarray, " delivery"]  # the same, in the far future
    last_vaccine: Int[np.ndarray, ""]
    on_entry: Bool[np.ndarray, "delivery vaccine sex"]
    in_round: Bool[np.ndarray, "delivery vaccine sex year_of_age"]

    def schedule(self, structure: Structure, shares: Float[Array, " delivery"]) -> Schedule:
        # By single years of age, so that two rounds on two parts of one group add up.
        missed = jnp.prod(1 - shares[:, None, None, None] * self.in_round, axis=0)
        ages = np.arange(structure.age_edges[0], structure.age_edges[-1])
        in_group = np.array([structure.share_within(age, age + 1) for age in ages])
        entry = (shares[:, None, None] * self.on_entry).sum(axis=0)
        return Schedule(entry, (1 - missed) @ in_group)


def with_statuses(state: State, statuses: int) -> State:
    """An unvaccinated state, with empty room for the other statuses."""
    return jnp.pad(state, [(0, 0), (0, statuses - 1), (0, 0), (0, 0), (0, 0)])


def under_vaccination(model: Model, doses: Doses, entry: Array, statuses: int) -> Model:
    """The model with its vaccination statuses, while entrants have this coverage."""
    protected = np.arange(1, 1 + len(doses.takes))
    susceptibility = jnp.ones(statuses).at[protected].set(1 - doses.blocks)
    transitions = None
    if statuses > 1 + len(protected):
        transitions = jnp.zeros((statuses, statuses)).at[-1, protected].set(doses.waning)
    entering = _gains(doses, entry, statuses).at[UNVACCINATED].add(1)
    return replace(model, statuses=Statuses(susceptibility, entering, transitions))


def after_round(state: State, doses: Doses, uptake: Float[Array, "vaccine sex age"]) -> State:
    """Vaccinate that share of the unvaccinated, whatever their compartment."""
    gains = _gains(doses, uptake, state.shape[1])
    return state + gains[:, :, None] * state[:, UNVACCINATED, None]


def _gains(doses: Doses, shares: Float[Array, "vaccine *any"], statuses: int) -> Array:
    """What each status gains when these shares are vaccinated."""
    protected = (shares.T * doses.takes).T
    vaccinated = shares.sum(axis=0, keepdims=True)
    unprotected = vaccinated - protected.sum(axis=0)
    return jnp.concatenate([-vaccinated, protected, unprotected])[:statuses]


def settled_protection(
    population: Population,
    entry: Float[Array, " sex"],
    uptake: Float[Array, "sex age"],
    waning: Array,
) -> Float[Array, "sex age"]:
    """The share protected by a vaccine that always takes, averaged over the final yearly cycle.

    It does not depend on infection. Between rounds, a share relaxes towards the one that entry
    alone would keep up, and each round closes the gap that a year has opened.
    """
    from scipy.linalg import expm  # slow to import, and needed only while tracing

    rate = population.ageing
    identity = np.eye(len(rate))
    ageing = np.diag(-rate) + np.diag(rate[1:], -1)
    year = expm(ageing)
    faded = jnp.exp(-waning) * year

    def one_sex(entry: Array, uptake: Array) -> Array:
        by_rounds = _solve_lower(identity - (1 - uptake)[:, None] * year, uptake * (1 - entry))
        reached = uptake * (1 - entry - year @ by_rounds)
        excess = _solve_lower(identity - faded, reached)
        averaged = _solve_lower(ageing - waning * identity, faded @ excess - excess)
        return entry * jnp.cumprod(rate / (rate + waning)) + averaged

    return jnp.stack([one_sex(entry[sex], uptake[sex]) for sex in range(2)])


def _solve_lower(matrix: Array, right: Array) -> Array:
    """By forward substitution. A call to LAPACK would keep the program out of the cache."""
    matrix = jnp.asarray(matrix)
    right = jnp.asarray(right)

    def substitute(row: Array, known: Array) -> Array:
        return known.at[row].set((right[row] - (matrix[row] * known).sum()) / matrix[row, row])

    return lax.fori_loop(0, len(right), substitute, jnp.zeros_like(right))
