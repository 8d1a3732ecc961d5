"""How many doses further rounds take. That does not depend on infection, so it costs little.

Doses are counted net over all years, since whoever is reached now is not vaccinated later.

A round's *effort*, from 0 to 1, is how far it takes its people towards the highest vaccinated share
that is allowed. So any efforts between those bounds keep that limit.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.allocation.further_rounds import FurtherRounds, Uptake
from hpvjax.model.structure import SEXES
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import DeviceMap, take
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.years import ageing_of

Effort = Float[np.ndarray, "year cell"]


class Rollout(NamedTuple):
    """What some efforts come to. All are means over the draws."""

    vaccinated: Float[Numbers, " vaccine"]  # the people, beyond those of the base
    uptake: Numbers
    room: Numbers  # the people whom a full effort would reach in each round


class Spending(Traceable):
    """Follows the vaccinated alone. `shares` are each draw's, as in `Vaccination`."""

    traced = ("_timeline", "_shares", "_people", "_places", "_cells", "_covered", "_least_left")
    static = ("_structure", "_years_before")

    def __init__(self, rounds: FurtherRounds, shares: Numbers, most: float) -> None:
        self.rounds, self.most = rounds, most
        study = rounds.study
        self._structure = study.structure
        dosed = study.structure.dosed
        self._timeline = rounds.timeline
        self._shares = (shares[:1] if (shares == shares[0]).all() else shares).T
        self._people = study.people.by_year(study.structure, rounds.clock.programme_years, dosed)
        self._places = rounds.places
        self._years_before = rounds.years[0] - rounds.clock.first_year
        self._cells = np.array([(SEXES.index(x.sex), x.group) for x in rounds.cells], np.int32).T
        self._covered = np.array([dosed.share_within(*x.ages)[x.group] for x in rounds.cells])
        self._least_left = np.where(np.isnan(rounds.by_entry), 1.0, 1 - most)
        self._rollout = DeviceMap(self._follow, 1, vectorise=False, compile_quickly=True)
        self._slopes = DeviceMap(self._pull_back, 1, vectorise=False, compile_quickly=True)
        self._nothing = np.zeros(rounds.shape)
        self._of_base = self._rollout(self._nothing[None], self._nothing).vaccinated[0]

    def rollout(self, effort: Effort, uptake: Uptake | float = 0.0) -> Rollout:
        """Return what these efforts come to, with any uptake on top of theirs."""
        rollout = take(self._rollout(effort[None], self._nothing + uptake), 0)
        return rollout._replace(vaccinated=rollout.vaccinated - self._of_base)

    def slopes(
        self, effort: Effort, by_vaccinated: np.ndarray, by_uptake: Uptake
    ) -> tuple[Effort, Float[np.ndarray, "draw year cell"]]:
        """Return the gradient of a sum that has these slopes by the vaccinated and the uptake.

        It is taken by the efforts, and then for each draw by the uptake itself.
        """
        slopes = Rollout(by_vaccinated.astype(float), by_uptake, self._nothing)
        return take(self._slopes(effort[None], slopes), 0)

    def _pull_back(self, effort: Array, slopes: Rollout) -> tuple[Array, Array]:
        draws = self._shares.shape[-1]
        _, pull_back = jax.vjp(self._follow, effort, jnp.zeros((draws, *effort.shape)))
        by_effort, by_uptake = pull_back(slopes)
        return by_effort, draws * by_uptake

    def _follow(self, effort: Array, on_top: Float[Array, "*draw year cell"]) -> Rollout:
        timeline = self._timeline
        ageing = ageing_of(self._structure)
        sex, age = self._cells
        on_top = jnp.moveaxis(on_top.reshape(-1, *effort.shape), 0, -1)

        def one_year(register: tuple, index: Array) -> tuple[tuple, Rollout]:
            people = self._people[index]
            vaccinate = partial(ageing.vaccinate, self._structure, timeline, register, index)
            # In a year with no round, no offer refers to the rounds' shares.
            year = jnp.clip(index - self._years_before, 0, len(effort) - 1)
            shares = jnp.asarray(self._shares).at[self._places]
            left = vaccinate(shares.set(1))[2].by_own.sum(axis=0).mean(axis=-1)[sex, age]
            room = jnp.maximum(left - self._least_left[year] * self._covered, 0)
            uptake = effort[year] * room / jnp.maximum(left, 1e-12)
            register, _, coverage = vaccinate(shares.set(uptake[:, None] + on_top[year]))
            vaccinated = (coverage.vaccinated.mean(axis=-1) * people).sum(axis=(1, 2))
            return register, Rollout(vaccinated, uptake, room * people[sex, age])

        nobody = ageing.empty_register(self._structure, timeline, self._shares.shape[-1])
        _, by_year = lax.scan(one_year, nobody, jnp.arange(len(self._people)))
        in_rounds = take(by_year, np.s_[self._years_before : self._years_before + len(effort)])
        return in_rounds._replace(vaccinated=by_year.vaccinated.sum(axis=0))
