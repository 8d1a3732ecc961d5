"""One type's year, for birth cohorts.

Through a year nobody ages, and the force of infection is that of the year's own mean. So each year
is a fixed point. A passage is linear, and an age group's cohorts share their rates, so the force is
found from each group's mean cohort alone. Then all cohorts pass through the year once.

Arrays end in an axis over the draws.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.cohorts import Turn, aged, turn_of_year
from hpvjax.model.dynamics import Model
from hpvjax.model.measures import Observer, Reading
from hpvjax.model.mixing import Mixing
from hpvjax.model.passage import Passage, Scheme
from hpvjax.model.sexes import Infection, SexRates, Shares, at_each_age, pooled
from hpvjax.model.structure import Structure
from hpvjax.model.vaccination import Protection, Timeline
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

    def mean(self, force: Array, start: Shares) -> Shares:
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


class _Prepared(NamedTuple):
    by_group: list[_Sex]
    by_age: list[tuple[SexRates, Passage]]


class _State(NamedTuple):
    shares: list[Shares]  # as a year ends
    force: Forces  # in that year
    force_before: Forces


@dataclass(frozen=True)
class CohortYear:
    structure: Structure
    solver: Solver
    is_differentiable: bool = False  # the same year serves either way

    def prepare(self, model: Model) -> _Prepared:
        """Return what stays the same from year to year."""
        sexes = SexRates.of(model)
        by_group = [
            _Sex(mixing, rates, yearly_passage(rates, self.solver))
            for mixing, rates in zip(model.mixing, sexes, strict=True)
        ]
        by_age = [rates.at_each_age(self.structure) for rates in sexes]
        return _Prepared(by_group, [(x, yearly_passage(x, self.solver)) for x in by_age])

    def begin(self, shares: list[Shares], before: Infection) -> _State:
        force = jnp.stack(before.force)[:, :, 0]
        return _State(shares, force, force)

    def advance(
        self,
        prepared: _Prepared,
        state: _State,
        timeline: Timeline,
        turn: Turn,
        protection: Protection,
        observer: Observer,
    ) -> tuple[_State, Reading, Reading]:
        """Return the state a year later, and the year's mean reading, which stands for its end."""
        starts = [
            turn_of_year(timeline, sex, shares, turn, protection)
            for sex, shares in enumerate(state.shares)
        ]
        susceptibility = [protection.susceptibility(count) for count in timeline.statuses]
        force, ends, readings = self.through_year(prepared, state, starts, susceptibility, observer)
        return _State(ends, force, state.force), readings, readings

    def through_year(
        self,
        prepared: _Prepared,
        last: _State,
        starts: list[Shares],
        susceptibility: list[Array],
        observer: Observer,
    ) -> tuple[Forces, list[Shares], Reading]:
        """Return the year's force, the shares at its end, and its mean reading."""
        faint = jnp.finfo(last.force.dtype).tiny ** 0.9
        trend = (last.force + faint) / (last.force_before + faint)
        guess = last.force * jnp.clip(trend, 1 / _STEEPEST_TREND, _STEEPEST_TREND)
        mean_cohorts = [[pooled(self.structure, x) for x in shares] for shares in starts]
        arguments = prepared.by_group, mean_cohorts, susceptibility
        forces = contracted(_sweep, _RESIDUAL * self.solver.rtol, arguments, guess)

        ends = []
        readings = []
        for sex, (rates, passage) in enumerate(prepared.by_age):
            force = stored(at_each_age(self.structure, forces[sex])[:, None] * susceptibility[sex])
            mean = passage.mean(force, starts[sex])
            ends.append(passage.end(force, starts[sex], mean))
            readings.append(observer.read(rates, mean, observer.exposure(rates, force, mean)))
        return forces, ends, readings


def _sweep(arguments: tuple[list[_Sex], list[Shares], list[Array]], forces: Forces) -> Forces:
    """Return the force on males that follows from that on females, and then theirs again."""
    sexes, starts, susceptibility = arguments
    force = forces[1][:, None]
    results = []
    for sex, other in ((1, 0), (0, 1)):
        mean = sexes[sex].passage.mean(force * susceptibility[sex], starts[sex])
        infectiousness = sexes[sex].rates.infectiousness(mean)
        force = sexes[other].rates.force(sexes[other].mixing, infectiousness)
        results.append(force[:, 0])
    return jnp.stack(results)


def settled_infectiousness(model: Model, introduced: list[Shares], years: Array) -> Array:
    """Return females' infectiousness by age group, so many years after an introduction."""
    year = CohortYear(model.structure, Solver())
    prepared = year.prepare(model)
    nothing = Observer([], [], [], model.population.activity_shares)
    whole = [jnp.ones(())] * len(introduced)

    def one_year(_: Array, last: _State) -> _State:
        starts = [aged(shares) for shares in last.shares]
        force, ends, _ = year.through_year(prepared, last, starts, whole, nothing)
        return _State(ends, force, last.force)

    no_force = jnp.stack([0 * pooled(model.structure, x[0])[:, 0] for x in introduced])
    end = lax.fori_loop(0, years.max(), one_year, _State(introduced, no_force, no_force))
    return pooled(model.structure, prepared.by_age[1][0].infectiousness(end.shares[1]))
