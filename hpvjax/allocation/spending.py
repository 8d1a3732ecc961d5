"""How many doses further rounds take. That does not depend on infection, so it costs little.

The unvaccinated share U of each sex and age group falls at once in each round, and otherwise obeys

    U[a]' = ageing[a] · ((1 - entry[a]) · U[a - 1] - U[a])

with U[-1] = 1. Doses are counted net over all years, since whoever is reached now is not vaccinated
later.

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
from hpvjax.model.vaccination import Timeline
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import DeviceMap, take
from hpvjax.runtime.tracing import Traceable

Effort = Float[np.ndarray, "year cell"]
_STEPS_A_PART = 4  # of the classical Runge-Kutta method; no age group is under a year wide


class Plan(NamedTuple):
    """What some efforts come to. All are means over the draws."""

    spent: Numbers  # beyond the base
    uptake: Numbers
    room: Numbers  # the people whom a full effort would reach in each round


class Slopes(NamedTuple):
    """Derivatives by each round's effort."""

    spent: Numbers
    gain: Numbers
    by_uptake: Float[Numbers, "draw year cell"]  # of what is spent, by the uptake itself


class _Schedules(NamedTuple):
    """The base's, in each part of each year."""

    entry: Float[Numbers, "part draw vaccine sex age"]
    uptake: Float[Numbers, "part draw vaccine sex age"]


class Spending(Traceable):
    """`shares` are each draw's, as in `Doses`. `each` is what one person takes of each vaccine."""

    traced = (
        "_schedules",
        "_people",
        "_lengths",
        "_is_round",
        "_in_cell",
        "_reached",
        "_most",
        "_gives",
    )
    static = ("_ageing",)

    def __init__(self, rounds: FurtherRounds, shares: np.ndarray, most: float) -> None:
        study = rounds.study
        structure = study.structure
        scenario = rounds.scenario
        timeline = scenario.timeline(structure, rounds.clock, study.type_groups)
        years, parts, _ = timeline.share.shape
        are_alike = (shares == shares[0]).all()
        self._schedules = _schedules(rounds, timeline, shares[:1] if are_alike else shares)
        self._people = study.people.by_year(structure, rounds.clock.programme_years).repeat(
            parts, 0
        )
        self._lengths = np.tile(timeline.part_lengths, years)
        first_places = rounds.places[:, 0]
        is_round = (timeline.share[..., None] == first_places).any(axis=2)
        self._is_round = is_round.reshape(years * parts, -1).astype(float)  # [part, year]
        self._in_cell = np.zeros((len(rounds.cells), len(SEXES), structure.ages))
        for place, cell in enumerate(rounds.cells):
            self._in_cell[place, SEXES.index(cell.sex), cell.group] = 1
        self._reached = np.array([structure.share_within(*x.ages)[x.group] for x in rounds.cells])
        self._most = np.array(most, float)
        self._ageing = study.population.ageing
        vaccines = scenario.vaccines
        self._gives = np.zeros((len(rounds.years), len(vaccines), len(SEXES), 1))
        for sex, year in rounds.given:
            vaccine = vaccines.index(rounds.vaccine_for(sex, year))
            self._gives[rounds.years.index(year), vaccine, SEXES.index(sex)] = 1

        self._plan = DeviceMap(self._plan_of, 1, vectorise=False, compile_quickly=True)
        self._slopes = DeviceMap(self._slopes_of, 1, vectorise=False, compile_quickly=True)
        self._no_effort = np.zeros(rounds.shape)
        self._of_base: dict[bytes, float] = {}

    def plan(self, effort: Effort, each: np.ndarray) -> Plan:
        if each.tobytes() not in self._of_base:
            self._of_base[each.tobytes()] = self._plan(self._no_effort[None], each).spent[0]
        plan = take(self._plan(effort[None], each), 0)
        return plan._replace(spent=plan.spent - self._of_base[each.tobytes()])

    def slopes(self, effort: Effort, each: np.ndarray, gain_by_uptake: Uptake) -> Slopes:
        return take(self._slopes(effort[None], each, gain_by_uptake), 0)

    def _plan_of(self, effort: Array, each: Array) -> Plan:
        return self._follow(effort, jnp.zeros((1, *effort.shape)), each)

    def _slopes_of(self, effort: Array, each: Array, gain_by_uptake: Array) -> Slopes:
        draws = self._schedules.entry.shape[1]
        nudges = jnp.zeros((draws, *effort.shape))
        plan, pull_back = jax.vjp(partial(self._follow, each=each), effort, nudges)
        zero = jax.tree.map(jnp.zeros_like, plan)
        spent, by_uptake = pull_back(zero._replace(spent=zero.spent + 1))
        gain, _ = pull_back(zero._replace(uptake=gain_by_uptake))
        return Slopes(spent, gain, draws * by_uptake)

    def _follow(self, effort: Array, nudges: Float[Array, "draw year cell"], each: Array) -> Plan:
        """`nudges` are added to each draw's uptake, for derivatives by it."""

        def one_part(unvaccinated: Array, part: tuple) -> tuple[Array, Plan]:
            schedule, people, length, is_round = part
            left = unvaccinated * (1 - schedule.uptake.sum(axis=1))
            in_cells = jnp.tensordot(self._in_cell, left.mean(axis=0))
            room = jnp.maximum(in_cells - (1 - self._most), 0) * is_round.sum()
            uptake = is_round @ effort * room / jnp.maximum(in_cells, 1e-12)
            further = jnp.tensordot((uptake + is_round @ nudges) * self._reached, self._in_cell, 1)

            # The further round comes first, as the latest vaccine's does in a course.
            in_rounds = schedule.uptake * (unvaccinated * (1 - further))[:, None]
            in_rounds += jnp.tensordot(is_round, self._gives, 1) * (unvaccinated * further)[:, None]
            unvaccinated, ageing_in = self._age(left * (1 - further), schedule.entry, length)
            vaccinated = (in_rounds + schedule.entry * ageing_in[:, None]).mean(axis=0)
            spent = each @ (vaccinated * people).sum(axis=(1, 2))
            room = room * self._reached * jnp.tensordot(self._in_cell, people)
            return unvaccinated, Plan(spent, uptake, room)

        nobody = jnp.ones_like(self._schedules.entry[0, :, 0])
        parts = (self._schedules, self._people, self._lengths, self._is_round)
        _, by_part = lax.scan(one_part, nobody, parts)
        by_year = self._is_round.T
        return Plan(by_part.spent.sum(), by_year @ by_part.uptake, by_year @ by_part.room)

    def _age(self, unvaccinated: Array, entry: Array, length: Array) -> tuple[Array, Array]:
        """Return the shares after so long, and the unvaccinated who aged into each group."""
        missed = 1 - entry.sum(axis=1)
        step = length / _STEPS_A_PART

        def one_step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, ageing_in = carry

            def stage(k: Array, earlier: tuple[Array, Array]) -> tuple[Array, Array]:
                """On a linear equation, the method is its Taylor series, here by Horner's rule."""
                shares, _ = earlier
                younger = jnp.pad(shares[..., :-1], [(0, 0), (0, 0), (1, 0)], constant_values=1)
                span = step / (4 - k) * self._ageing
                return start + span * (missed * younger - shares), ageing_in + span * younger

            return lax.fori_loop(0, 4, stage, carry)

        return lax.fori_loop(0, _STEPS_A_PART, one_step, (unvaccinated, 0 * unvaccinated))


def _schedules(rounds: FurtherRounds, timeline: Timeline, shares: np.ndarray) -> _Schedules:
    """Most parts are like others, so each kind is computed once."""
    places = timeline.share.reshape(-1, timeline.share.shape[-1])
    places = np.where(np.isin(places, rounds.places), 0, places)
    kinds, kind_of_part = np.unique(places, axis=0, return_inverse=True)
    structure = rounds.study.structure
    by_kind = np.array([[timeline.schedule(structure, x[kind]) for x in shares] for kind in kinds])
    return _Schedules(*np.moveaxis(by_kind[kind_of_part], 2, 0))
