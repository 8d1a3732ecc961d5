"""Vaccination, as further copies of the compartments.

The statuses are unvaccinated, protected by each vaccine and, where protection can fail or wane,
vaccinated but unprotected. The last are kept apart so that no later round vaccinates them again.
Protection is leaky, or all or nothing (Smith, Rodrigues and Fine 1984, "Assessment of the
protective efficacy of vaccines against common diseases using case-control and cohort studies").

A *delivery* is one way of reaching people: coverage on reaching an age, a yearly round, or a
campaign.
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
from hpvjax.model.types import TypeBatch
from hpvjax.runtime.arrays import Numbers, namespace

UNVACCINATED = 0


class Doses(NamedTuple):
    """The numbers of a programme, which may differ from draw to draw."""

    takes: Float[Array, "*batch vaccine"]  # the share of the vaccinated who become protected
    blocks: Float[Array, "*batch vaccine"]  # the share of infections that protection prevents
    waning: Float[Array, "*batch vaccine"]  # a year
    shares: Float[Array, " share"]  # every coverage and uptake, after a first 0

    def against(self, batch: int) -> "Doses":
        """The numbers for one batch of types."""
        return Doses(self.takes[batch], self.blocks[batch], self.waning[batch], self.shares)


class Schedule(NamedTuple):
    """Who is vaccinated in one part of a year."""

    entry: Float[Array, "vaccine sex age"]  # of the unvaccinated who enter each group during it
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
    batches: tuple[TypeBatch, ...] = field(metadata={"static": True})
    has_later_entry: bool = field(metadata={"static": True})  # into any group but the first
    changes: tuple[tuple[str, Formula], ...] = field(metadata={"static": True})
    in_force: Bool[np.ndarray, "period change"]  # the last period is that of the far future
    period: Int[np.ndarray, " year"]
    is_calm: Bool[np.ndarray, " year"]  # long after any round, change or new coverage on entry
    share: Int[np.ndarray, "year part delivery"]  # places in `Doses.shares`
    lasting: Int[np.ndarray, " delivery"]  # the same, in the far future
    is_own: Bool[np.ndarray, " delivery"]  # of the programme itself, and not of one before it
    on_entry: Bool[np.ndarray, "delivery vaccine sex age"]
    in_round: Bool[np.ndarray, "delivery vaccine sex year_of_age"]

    def schedule(self, structure: Structure, shares: Float[Numbers, " delivery"]) -> Schedule:
        shares = shares[:, None, None, None]
        return Schedule(
            entry=(shares * self.on_entry).sum(axis=0),
            uptake=self.uptake_by_year_of_age(shares) @ _in_groups(structure),
        )

    def uptake_by_year_of_age(self, shares: Numbers) -> Float[Array, "vaccine sex year_of_age"]:
        """Rounds at one moment reach people independently, and a later vaccine's come first."""
        missed = (1 - shares * self.in_round).prod(axis=0)
        uptakes = [(1 - x) * missed[vaccine + 1 :].prod(axis=0) for vaccine, x in enumerate(missed)]
        return namespace(shares).stack(uptakes)


def _in_groups(structure: Structure) -> Float[np.ndarray, "year_of_age age"]:
    """The share of each age group that has each year of age."""
    ages = np.arange(structure.age_edges[0], structure.age_edges[-1])
    return np.array([structure.share_within(age, age + 1) for age in ages])


def with_statuses(state: State, statuses: int) -> State:
    """An unvaccinated state, with empty room for the other statuses."""
    return jnp.pad(state, [(0, 0), (0, statuses - 1), (0, 0), (0, 0), (0, 0)])


def under_vaccination(model: Model, doses: Doses, entry: Array, timeline: Timeline) -> Model:
    """The model with its vaccination statuses, while those who enter a group have this coverage."""
    statuses = timeline.statuses
    protected = np.arange(1, 1 + len(doses.takes))
    susceptibility = jnp.ones(statuses).at[protected].set(1 - doses.blocks)
    transitions = None
    if statuses > 1 + len(protected):
        transitions = jnp.zeros((statuses, statuses)).at[-1, protected].set(doses.waning)
    gains = status_gains(doses, entry, statuses)
    entering = gains[..., 0].at[UNVACCINATED].add(1)
    on_ageing = gains if timeline.has_later_entry else None
    return replace(model, statuses=Statuses(susceptibility, entering, transitions, on_ageing))


def after_round(state: State, gains: Float[Array, "status sex age"]) -> State:
    """Vaccinate some of the unvaccinated, whatever their compartment. See `status_gains`."""
    return state + gains[:, :, None] * state[:, UNVACCINATED, None]


def status_gains(doses: Doses, shares: Float[Array, "vaccine *any"], statuses: int) -> Array:
    """What each status gains, for each unvaccinated person, when these shares are vaccinated."""
    protected = (shares.T * doses.takes).T
    vaccinated = shares.sum(axis=0, keepdims=True)
    unprotected = vaccinated - protected.sum(axis=0)
    return jnp.concatenate([-vaccinated, protected, unprotected])[:statuses]


def settled_shares(
    population: Population, schedule: Schedule, waning: Float[Numbers, " vaccine"]
) -> Float[Numbers, "vaccine sex age"]:
    """The share that each vaccine protects if it always takes, once a yearly schedule has settled.

    It is the mean over the yearly cycle, and does not depend on infection. Over a cycle nothing
    changes, so in each group those who age in or are vaccinated equal those who age out or wane.
    """
    xp = namespace(*schedule, waning)
    rate = population.ageing
    uptake = schedule.uptake.sum(axis=0)
    # Entry and rounds reach people independently, so the shares that they miss multiply.
    missed_on_entry = xp.cumprod(1 - schedule.entry.sum(axis=0), axis=-1)
    missed_before_round = _missed_before_round(rate, uptake)
    missed_by_rounds = 1 - xp.cumsum(uptake * missed_before_round / rate, axis=-1)
    unvaccinated = missed_on_entry * missed_by_rounds
    unvaccinated_below = xp.pad(unvaccinated[:, :-1], [(0, 0), (1, 0)], constant_values=1)
    vaccinated_a_year = (
        schedule.entry * rate * unvaccinated_below
        + schedule.uptake * missed_on_entry * missed_before_round
    )
    leaving = rate + waning[:, None, None]
    return _solve_lower(
        leaving[..., None] * np.eye(len(rate)) - np.diag(rate[1:], -1), vaccinated_a_year
    )


def _missed_before_round(rate: np.ndarray, uptake: Float[Numbers, "sex age"]) -> Numbers:
    """The share that yearly rounds alone have not reached, just before the next."""
    from scipy.linalg import expm  # slow to import, and needed only while tracing

    year = expm(np.diag(-rate) + np.diag(rate[1:], -1))
    # reached = year @ (reached + uptake · (1 - reached))
    return 1 - _solve_lower(np.eye(len(rate)) - year * (1 - uptake)[:, None], uptake @ year.T)


def _solve_lower(matrix: Float[Numbers, "*any n n"], right: Float[Numbers, "*any n"]) -> Numbers:
    """By forward substitution. A call to LAPACK would keep the program out of the cache."""
    if namespace(matrix, right) is np:
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    matrix = jnp.asarray(matrix)
    right = jnp.asarray(right)

    def substitute(row: Array, known: Array) -> Array:
        rest = right[..., row] - (matrix[..., row, :] * known).sum(axis=-1)
        return known.at[..., row].set(rest / matrix[..., row, row])

    return lax.fori_loop(0, right.shape[-1], substitute, jnp.zeros_like(right))
