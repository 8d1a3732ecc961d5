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
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.cohorts import Cohorts, Turn, aged, of_sex
from hpvjax.model.dynamics import Model
from hpvjax.model.levels import CELLS, UNDIVIDED, Levels, after_joining, tiled
from hpvjax.model.measures import Observer, Reading, exposure, never_and_ever, of_set
from hpvjax.model.passage import USUAL_RTOL, Passage, Scheme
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
from hpvjax.model.vaccination import Protection, Timeline
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.batching import stored
from hpvjax.solvers.fixed_point import contracted
from hpvjax.solvers.solver import ODE_SOLVERS, Solver, adaptive_steps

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


class _State(NamedTuple):
    shares: list[Shares]  # as a year ends
    force: Forces  # in that year
    force_before: Forces
    correction: Forces
    # By sex: in whom any of some tests found the type, at that year's visits.
    detected: list[dict[SomeTests, Array]]


class _YearlyRates(NamedTuple):
    """What stays the same from year to year. Each list has an item for each sex."""

    model: Model
    of_groups: list[Passage]
    by_age: list[SexRates]
    of_cohorts: list[Passage]

    @classmethod
    def of(cls, model: Model, solver: Solver, classes: Sequence[int]) -> "_YearlyRates":
        structure = model.structure
        cells = structure.levels * structure.activities
        by_age = [x.at_each_age(structure).in_cells(classes[x.sex] * cells) for x in model.sexes]
        passage = partial(yearly_passage, solver=solver)
        return cls(model, list(map(passage, model.sexes)), by_age, list(map(passage, by_age)))

    def through_year(
        self,
        last: _State,
        starts: list[Shares],
        susceptibility: list[Array],
        levels: Sequence[Levels],
        rtol: float,
    ) -> tuple[_State, list[Array], list[Shares]]:
        """Return the state at the year's end, with each sex's force of infection and mean."""
        structure = self.model.structure
        faint = jnp.finfo(last.force.dtype).tiny ** 0.9
        trend = (last.force + faint) / (last.force_before + faint)
        guess = last.force * jnp.clip(trend, 1 / _STEEPEST_TREND, _STEEPEST_TREND)
        mean_cohorts = [
            [pooled(structure, own.weigh(x)) for x in shares]
            for shares, own in zip(starts, levels, strict=True)
        ]
        rates = self.model.mixing, self.model.sexes, self.of_groups
        arguments = *rates, mean_cohorts, susceptibility, last.correction
        force = contracted(_sweep, _RESIDUAL * rtol, arguments, guess)

        forces, means, ends = [], [], []
        for sex, (passage, start) in enumerate(zip(self.of_cohorts, starts, strict=True)):
            by_age = tiled(at_each_age(structure, force[sex])[:, None], start[0].shape[CELLS])
            forces.append(stored(by_age * susceptibility[sex]))
            means.append(passage.mean(forces[sex], start, passage.weights_at(force[sex][:, None])))
            ends.append(passage.end(forces[sex], start, means[sex]))
        return last._replace(shares=ends, force=force, force_before=last.force), forces, means


def _sweep(arguments: tuple, forces: Forces) -> Forces:
    """Return the force on males that follows from that on females, and then theirs again."""
    mixing, rates, passages, starts, susceptibility, correction = arguments
    force = forces[1][:, None]
    results = []
    for sex, other in ((1, 0), (0, 1)):
        passage = passages[sex]
        mean = passage.mean(force * susceptibility[sex], starts[sex], passage.weights_at(force))
        force = rates[other].force(mixing[other], rates[sex].infectiousness(mean))
        force = stored(force * correction[other][:, None])
        results.append(force[:, 0])
    return jnp.stack(results)


class CohortYear(NamedTuple):
    timeline: Timeline
    solver: Solver
    is_differentiable: bool  # the same year serves either way

    def prepare(self, model: Model) -> _YearlyRates:
        classes = [self.timeline.classes(x.sex) for x in model.sexes]
        return _YearlyRates.of(model, self.solver, classes)

    def begin(self, model: Model, shares: list[Shares], before: Infection) -> _State:
        structure = model.structure
        levels = settled_levels(model.population)
        infectious = [
            pooled(structure, rates.at_each_age(structure).infectiousness(mean, own))
            for rates, mean, own in zip(model.sexes, before.mean, levels, strict=True)
        ]
        force, implied = (jnp.stack(x)[:, :, 0] for x in (before.force, model.forces(infectious)))
        has_force = implied > jnp.finfo(force.dtype).tiny ** 0.5
        correction = jnp.where(has_force, force / jnp.where(has_force, implied, 1), 1)
        detected: list[dict] = [{} for _ in shares]
        if screening := self.timeline.screening:
            for sex in np.flatnonzero(screening.is_screened):
                nobody = 0 * never_and_ever(shares[sex][0][screening.ages])
                detected[sex] = dict.fromkeys(screening.test_sets, nobody)
        return _State(shares, force, force, correction, detected)

    def advance(
        self,
        prepared: _YearlyRates,
        state: _State,
        turn: Turn,
        protection: Protection,
        observer: Observer,
    ) -> tuple[_State, Reading, Reading]:
        """Return the state a year later, and the year's mean reading, which stands for its end."""
        timeline = self.timeline
        screening = timeline.screening
        starts, treated, detected = [], [], []
        for sex, rates in enumerate(prepared.by_age):
            cohorts = Cohorts(prepared.model.structure, timeline, sex, turn, protection)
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
        state, forces, means = prepared.through_year(
            state, starts, susceptibility, observer.levels, self.solver.rtol
        )
        exposed = map(partial(exposure, observer.measures), prepared.by_age, forces, means)
        readings = list(map(observer.read, prepared.by_age, means, exposed, treated))
        return state._replace(detected=detected), readings, readings

    def workload(
        self, prepared: _YearlyRates, states: _State, turn: Turn, observer: Observer
    ) -> Float[Array, "work level sex followed draw"]:
        """Return the year's tests and treatments, as shares of all people, from all batches."""
        structure = prepared.model.structure
        screening = self.timeline.screening
        assert screening and turn.comes
        counts = [len(batch.members) for batch in self.timeline.batches]

        def of_one_sex(sex: int, comes: list[Array]) -> Array:
            chances, in_stratum = screening.at_visits(
                (prepared.by_age[sex].chances, observer.levels[sex].in_stratum)
            )
            never = of_sex(turn.unvaccinated, sex, structure)[screening.ages]
            people = tiled(jnp.concatenate([never, 1 - never], axis=1), comes[0].shape[CELLS])
            people = people if self.timeline.statuses[sex] > 1 else None

            def detected(tests: SomeTests) -> Array:
                by_status = of_set(False, states.detected[sex][tests], counts, people)
                return over_statuses(by_status)[:, None]

            levels = observer.levels[sex]._replace(in_stratum=in_stratum)
            work = screening.workload(chances, comes, detected)
            zeros = 0 * states.detected[sex][screening.test_sets[0]][0, :, :1]
            by_level = [jnp.split(levels.weigh(x + zeros)[:, 0], structure.levels, 1) for x in work]
            return jnp.array([[observer.over_cells(x, UNDIVIDED) for x in own] for own in by_level])

        by_sex = {sex: of_one_sex(sex, comes) for sex, comes in enumerate(turn.comes) if comes}
        nobody = 0 * next(iter(by_sex.values()))
        by_visit = jnp.stack([by_sex.get(sex, nobody) for sex in range(len(turn.comes))], axis=2)
        return by_visit[:, :, :, screening.visits]


def settled_infectiousness(model: Model, introduced: list[Shares], years: Array) -> Array:
    """Return females' infectiousness by age group, so many years after an introduction."""
    structure = model.structure
    rates = _YearlyRates.of(model, Solver(), classes=(1, 1))
    levels = settled_levels(model.population)
    unprotected = [jnp.ones(())] * len(introduced)

    def older(shares: Shares, own: Levels) -> Shares:
        joined = None if own.in_stratum is None else own.joined[:, None, None]
        return [after_joining(x, joined, structure.activities) for x in aged(shares)]

    def one_year(index: Array, last: _State) -> _State:
        starts = list(map(older, last.shares, levels))
        return rates.through_year(last, starts, unprotected, levels, USUAL_RTOL)[0]

    no_force = jnp.stack([0 * pooled(structure, x[0])[:, 0] for x in introduced])
    first = _State(introduced, no_force, no_force, 1 + no_force, [])
    _, females = lax.fori_loop(0, years.max(), one_year, first).shares
    return pooled(structure, rates.by_age[1].infectiousness(females, levels[1]))
