"""One type's year, for birth cohorts.

Through a year nobody ages, and the force of infection is that of the year's own mean. So each year
is a fixed point. A passage is linear, and an age group's cohorts share their rates, so the force is
found from each group's mean cohort alone. Then all cohorts pass through the year once.

The equilibrium's force is found only to within the tolerance. So every year's force is multiplied
by the little that makes that equilibrium exact, and nothing is averted by drift.

Arrays end in an axis over the draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.cohorts import Cohorts, Turn, aged, of_sex
from hpvjax.model.dynamics import Model
from hpvjax.model.levels import CELLS, UNDIVIDED, Levels, after_joining, tiled
from hpvjax.model.measures import Observer, Reading, never_and_ever, of_set
from hpvjax.model.mixing import Mixing
from hpvjax.model.passage import Passage, Scheme
from hpvjax.model.screening import Moves, SomeTests, after_moves
from hpvjax.model.sexes import (
    Infection,
    SexRates,
    Shares,
    at_each_age,
    over_statuses,
    pooled,
    settled_levels,
)
from hpvjax.model.structure import Structure
from hpvjax.model.vaccination import Protection, Timeline
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.batching import stored
from hpvjax.solvers.fixed_point import contracted
from hpvjax.solvers.solver import ODE_SOLVERS, Solver
from hpvjax.solvers.time_course import adaptive_steps

Forces = Float[Array, "sex group activity draw"]
_RESIDUAL = 1.5  # times rtol; the force after the last sweep errs by a small part of that
_STEEPEST_TREND = 2.0  # as the yearly factor that a first guess of the force may continue


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class AdaptivePassage(Passage):
    """A passage whose mean diffrax solves, as a check. Its derivatives are still the scheme's."""

    solver: Solver = field(metadata={"static": True})

    def mean(self, force: Array, start: Shares, weights: Numbers = None) -> Shares:
        by_scheme = jnp.stack(super().mean(force, start))
        problem = lax.stop_gradient((self.flows, self.scale * force, jnp.stack(start)))
        pole = self.scheme.pole / self.scheme.parts
        solved = adaptive_steps().mean_over_span(self.solver.ode, self.solver.rtol, pole, *problem)
        return list(by_scheme + lax.stop_gradient(solved - by_scheme))


def yearly_passage(rates: SexRates, solver: Solver) -> Passage:
    """Return the passage through one year, at the ages that the rates are for."""
    passage = Passage.of(rates, np.ones(1), Scheme.at(solver.rtol))
    return (
        AdaptivePassage(**vars(passage), solver=solver) if solver.name in ODE_SOLVERS else passage
    )


class _Sex(NamedTuple):
    mixing: Mixing
    rates: SexRates  # by age group
    passage: Passage


class _YearlyRates(NamedTuple):
    by_group: list[_Sex]
    by_age: list[tuple[SexRates, Passage]]


class _State(NamedTuple):
    shares: list[Shares]  # as a year ends
    force: Forces  # in that year
    force_before: Forces
    correction: Forces
    # By sex: in whom any of some tests found the type, at that year's visits.
    detected: list[dict[SomeTests, Array]]


@dataclass(frozen=True)
class CohortYear:
    structure: Structure
    solver: Solver
    is_differentiable: bool = False  # the same year serves either way

    def prepare(self, timeline: Timeline | None, model: Model) -> _YearlyRates:
        """Return what stays the same from year to year."""
        structure = self.structure
        by_group = []
        by_age = []
        for mixing, rates in zip(model.mixing, SexRates.of(model), strict=True):
            by_group.append(_Sex(mixing, rates, yearly_passage(rates, self.solver)))
            classes = (
                timeline.screening.classes(rates.sex) if timeline and timeline.screening else 1
            )
            own = rates.at_each_age(structure).in_cells(
                classes * structure.levels * structure.activities
            )
            by_age.append((own, yearly_passage(own, self.solver)))
        return _YearlyRates(by_group, by_age)

    def begin(
        self, timeline: Timeline, model: Model, shares: list[Shares], before: Infection
    ) -> _State:
        sexes = SexRates.of(model)
        levels = settled_levels(model.population)
        infectious = [
            pooled(self.structure, rates.at_each_age(self.structure).infectiousness(mean, own))
            for rates, mean, own in zip(sexes, before.mean, levels, strict=True)
        ]
        by_sex = [x.force(model.mixing[x.sex], infectious[1 - x.sex]) for x in sexes]
        force, implied = (jnp.stack(x)[:, :, 0] for x in (before.force, by_sex))
        has_force = implied > jnp.finfo(force.dtype).tiny ** 0.5
        correction = jnp.where(has_force, force / jnp.where(has_force, implied, 1), 1)
        detected: list[dict] = [{} for _ in shares]
        if screening := timeline.screening:
            for sex in np.flatnonzero(screening.is_screened):
                nobody = 0 * never_and_ever(shares[sex][0][screening.ages])
                detected[sex] = dict.fromkeys(screening.test_sets, nobody)
        return _State(shares, force, force, correction, detected)

    def advance(
        self,
        prepared: _YearlyRates,
        state: _State,
        timeline: Timeline,
        turn: Turn,
        protection: Protection,
        observer: Observer,
    ) -> tuple[_State, Reading, Reading]:
        """Return the state a year later, and the year's mean reading, which stands for its end."""
        screening = timeline.screening
        starts = []
        treated = []
        detected = []
        for sex, (rates, _) in enumerate(prepared.by_age):
            cohorts = Cohorts(self.structure, timeline, sex, turn, protection)
            shares = cohorts.a_year_older(state.shares[sex])
            moved: Moves = {}
            found = {}
            if screening and turn.comes and turn.comes[sex]:
                moving = rates.chances.moving([x[screening.visits] for x in turn.comes[sex]])
                moved = {edge: share * shares[edge[0]] for edge, share in moving.items()}
                chances, visitors = screening.at_visits((rates.chances, shares))
                for tests in screening.test_sets:
                    found[tests] = never_and_ever(chances.detected(tests, visitors))
            starts.append(cohorts.vaccinated(after_moves(shares, moved)))
            treated.append(dict(zip(moved, cohorts.vaccinated(list(moved.values())), strict=True)))
            detected.append(found)
        susceptibility = [protection.susceptibility(count) for count in timeline.statuses]
        force = self.force_in_year(prepared, state, starts, susceptibility, observer.levels)

        ends = []
        readings = []
        for sex, (rates, passage) in enumerate(prepared.by_age):
            own = stored(self.force_on(starts[sex], force[sex]) * susceptibility[sex])
            mean = passage.mean(own, starts[sex], passage.weights_at(force[sex][:, None]))
            ends.append(passage.end(own, starts[sex], mean))
            exposed = observer.exposure(rates, own, mean)
            readings.append(observer.read(rates, mean, exposed, treated[sex]))
        return _State(ends, force, state.force, state.correction, detected), readings, readings

    def force_on(self, shares: Shares, by_group: Array) -> Array:
        return tiled(at_each_age(self.structure, by_group)[:, None], shares[0].shape[CELLS])

    def force_in_year(
        self,
        prepared: _YearlyRates,
        last: _State,
        starts: list[Shares],
        susceptibility: list[Array],
        levels: Sequence[Levels],
    ) -> Forces:
        faint = jnp.finfo(last.force.dtype).tiny ** 0.9
        trend = (last.force + faint) / (last.force_before + faint)
        guess = last.force * jnp.clip(trend, 1 / _STEEPEST_TREND, _STEEPEST_TREND)
        mean_cohorts = [
            [pooled(self.structure, own.weigh(x)) for x in shares]
            for shares, own in zip(starts, levels, strict=True)
        ]
        arguments = prepared.by_group, mean_cohorts, susceptibility, last.correction
        return contracted(_sweep, _RESIDUAL * self.solver.rtol, arguments, guess)

    def workload(
        self,
        prepared: _YearlyRates,
        states: _State,
        timeline: Timeline,
        turn: Turn,
        observer: Observer,
    ) -> Float[Array, "work level sex followed draw"]:
        """Return the year's tests and treatments, as shares of all people, from all batches."""
        screening = timeline.screening
        assert screening and turn.comes
        counts = [len(batch.members) for batch in timeline.batches]

        def of_one_sex(sex: int, comes: list[Array]) -> Array:
            chances, in_stratum = screening.at_visits(
                (prepared.by_age[sex][0].chances, observer.levels[sex].in_stratum)
            )
            never = of_sex(turn.unvaccinated, sex, self.structure)[screening.ages]
            people = tiled(jnp.concatenate([never, 1 - never], axis=1), comes[0].shape[CELLS])
            people = people if timeline.statuses[sex] > 1 else None

            def detected(tests: SomeTests) -> Array:
                by_status = of_set(False, states.detected[sex][tests], counts, people)
                return over_statuses(by_status)[:, None]

            levels = observer.levels[sex]._replace(in_stratum=in_stratum)
            work = screening.workload(chances, comes, detected)
            zeros = 0 * states.detected[sex][screening.test_sets[0]][0, :, :1]
            by_level = [
                jnp.split(levels.weigh(x + zeros)[:, 0], self.structure.levels, 1) for x in work
            ]
            return jnp.array([[observer.over_cells(x, UNDIVIDED) for x in own] for own in by_level])

        by_sex = {sex: of_one_sex(sex, comes) for sex, comes in enumerate(turn.comes) if comes}
        nobody = 0 * next(iter(by_sex.values()))
        by_visit = jnp.stack([by_sex.get(sex, nobody) for sex in range(len(turn.comes))], axis=2)
        return by_visit[:, :, :, screening.visits]


def _sweep(
    arguments: tuple[list[_Sex], list[Shares], list[Array], Forces], forces: Forces
) -> Forces:
    """Return the force on males that follows from that on females, and then theirs again."""
    sexes, starts, susceptibility, correction = arguments
    force = forces[1][:, None]
    results = []
    for sex, other in ((1, 0), (0, 1)):
        passage = sexes[sex].passage
        mean = passage.mean(force * susceptibility[sex], starts[sex], passage.weights_at(force))
        infectiousness = sexes[sex].rates.infectiousness(mean)
        force = sexes[other].rates.force(sexes[other].mixing, infectiousness)
        force = stored(force * correction[other][:, None])
        results.append(force[:, 0])
    return jnp.stack(results)


def settled_infectiousness(model: Model, introduced: list[Shares], years: Array) -> Array:
    """Return females' infectiousness by age group, so many years after an introduction."""
    year = CohortYear(model.structure, Solver())
    prepared = year.prepare(None, model)
    levels = settled_levels(model.population)
    whole = [jnp.ones(())] * len(introduced)

    def older(shares: Shares, own: Levels) -> Shares:
        joined = None if own.in_stratum is None else own.joined[:, None, None]
        return [after_joining(x, joined, model.structure.activities) for x in aged(shares)]

    def one_year(index: Array, last: _State) -> _State:
        starts = list(map(older, last.shares, levels))
        force = year.force_in_year(prepared, last, starts, whole, levels)
        ends = []
        for (_, passage), start, by_group in zip(prepared.by_age, starts, force, strict=True):
            own = year.force_on(start, by_group)
            ends.append(passage.end(own, start, passage.mean(own, start)))
        return last._replace(shares=ends, force=force, force_before=last.force)

    no_force = jnp.stack([0 * pooled(model.structure, x[0])[:, 0] for x in introduced])
    end = lax.fori_loop(
        0, years.max(), one_year, _State(introduced, no_force, no_force, 1 + no_force, [])
    )
    return pooled(model.structure, prepared.by_age[1][0].infectiousness(end.shares[1], levels[1]))
