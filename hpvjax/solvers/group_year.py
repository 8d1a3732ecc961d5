"""One type's year, where people leave an age group at a constant rate.

Each part of the year begins with its rounds. The equations then run to its end, by diffrax or in
the explicit steps of Merson's method, which has five stages and is of fourth order (Merson 1957,
"An operational method for the study of integration processes"; Hairer, Nørsett and Wanner, "Solving
Ordinary Differential Equations I", section II.4).

A draw's steps are as long as its tolerance and its fastest rate allow. The last of a part is
whatever is left, so no result jumps as a parameter moves. A step whose own estimate of its error is
too large is taken again at half the length. No draw's result depends on another's.

Arrays end in an axis over the draws.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model.balance import total
from hpvjax.model.cohorts import of_sex
from hpvjax.model.dynamics import Model, State, Statuses, force_of_infection
from hpvjax.model.groups import Turn
from hpvjax.model.measures import Exposed, Observer, Reading, not_negative
from hpvjax.model.passage import USUAL_RTOL
from hpvjax.model.sexes import Infection, SexRates, Shares, as_state, by_sex, for_all_ages
from hpvjax.model.structure import Structure
from hpvjax.model.vaccination import Protection, Timeline, after_round, waned
from hpvjax.runtime.batching import repeat_while, stored
from hpvjax.solvers.solver import Solver
from hpvjax.solvers.time_course import time_course

ByDraw = Float[Array, " draw"]

# The tableau, rearranged so that no slope is stored. Each row gives the next stage: the weights of
# the stages so far, and that of the step times the slope at the last of them.
_STAGES = (
    ((1,), 1 / 3),
    ((1 / 2, 1 / 2), 1 / 6),
    ((5 / 8, 3 / 8, 0), 3 / 8),
    ((2, 3, 0, -4), 2),
    ((-1 / 6, -1 / 2, 0, 4 / 3, 1 / 3), 1 / 6),
)
_MEAN = (1 / 6, 0, 0, 2 / 3, 1 / 6)  # the stages' weights in the mean over a step
_USUAL_STEP = 0.5  # in years, at the usual tolerance
_USUAL_RATE = 4.5  # a faster one shortens the steps in proportion, which keeps them stable
_STEP_TOLERANCE = 10  # times rtol, as a share of the highest share who are infectious
_SHORTEST_STEP = 1e-6
_MOST_SHORTENING = 8  # for a gradient, which must keep room for every step

# An adaptive solver's mean over a part is taken by Gauss-Legendre quadrature.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES_AND_END = np.append((_NODES + 1) / 2, 1.0)


class _Span(NamedTuple):
    """Both sexes' shares at the end of a span of time, and their means over it."""

    end: list[Shares]
    mean: list[Shares]
    exposed: list[Exposed]


class _State(NamedTuple):
    shares: list[Shares]


class _Equations:
    """The equations in a part of a year. `on_entry` is what each status gains as people age in."""

    def __init__(
        self, model: Model, protection: Protection, on_entry: list[Array], observer: Observer
    ) -> None:
        self.model = model
        self.sexes = SexRates.of(model)
        self.protection = protection
        self.on_entry = on_entry
        self.observer = observer
        self.ageing = for_all_ages(model.population.ageing, on_entry[0])
        self.statuses = [x.shape[1] for x in on_entry]

    def forces(self, shares: list[Shares]) -> list[Array]:
        partners = [x.infectiousness(own) for x, own in zip(self.sexes, shares, strict=True)]
        return [
            stored(rates.force(self.model.mixing[sex], stored(partners[1 - sex])))
            * self.protection.susceptibility(self.statuses[sex])
            for sex, rates in enumerate(self.sexes)
        ]

    def exposure(self, shares: list[Shares], forces: list[Array]) -> list[Exposed]:
        return list(map(self.observer.exposure, self.sexes, forces, shares))

    def slopes(self, sex: int, shares: Shares, force: Array) -> Shares:
        slopes = self.sexes[sex].flows.net_gains(force, shares)
        for k, x in enumerate(shares):
            entrants = jnp.zeros_like(x[:1]).at[0, 0].set(float(k == 0))
            ageing_in = jnp.concatenate([entrants, x[:-1]])
            if self.statuses[sex] > 1:
                ageing_in = after_round(ageing_in, self.on_entry[sex])
            slopes[k] += self.ageing * (ageing_in - x)
            if self.statuses[sex] > 1 + len(self.protection.waning):
                slopes[k] += waned(x, self.protection.waning)
        return slopes

    def fastest_rate(self, forces: list[Array]) -> ByDraw:
        """Return the rate of each draw's fastest mode, in whichever group that is.

        With A the matrix of a group's flows, the trace of A² is the sum of the squared eigenvalues.
        Its root is exact for one fast flow, and for a cycle of two or three compartments.
        """
        fastest = []
        for sex, force in zip(self.sexes, forces, strict=True):
            rates = sex.flows.at(force[:, :1])
            sources = sorted({source for source, _ in rates})
            leaving = [total([x for edge, x in rates.items() if edge[0] == k]) for k in sources]
            cycles = [rate * rates[j, i] for (i, j), rate in rates.items() if (j, i) in rates]
            trace = total([0 * force[:, :1], *(x**2 for x in leaving), *cycles])
            root = jnp.sqrt(trace + np.finfo(trace.dtype).tiny)  # it has no derivative at 0
            fastest.append(stored(root + self.ageing).max(axis=(0, 1, 2)))
        return jnp.maximum(*fastest) + self.protection.waning.max(axis=0)

    def step(self, start: list[Shares], force: list[Array], length: ByDraw) -> tuple[_Span, ByDraw]:
        """Return one step, and its error as a share of the highest share who are infectious."""
        stages = [start]
        forces = [force]
        for weights, of_slope in _STAGES:
            slopes = list(map(self.slopes, range(len(start)), stages[-1], forces[-1]))
            advance = partial(_advanced, of_slope * length)
            stages.append(stored(jax.tree.map(advance, _combined(weights, stages), slopes)))
            forces.append(self.forces(stages[-1]))
        *stages, end = stages
        exposed = list(map(self.exposure, stages, forces))
        # The last stage is itself a solution of third order.
        estimates = [
            [x.infectiousness(own) for x, own in zip(self.sexes, shares, strict=True)]
            for shares in (end, stages[-1])
        ]
        better, worse = lax.stop_gradient(jnp.array(estimates))
        peak = jnp.maximum(better.max(axis=(0, 1, 2)), np.finfo(better.dtype).tiny ** 0.5)
        error = abs(better - worse).max(axis=(0, 1, 2)) / 5 / peak
        return _Span(end, _combined(_MEAN, stages), _combined(_MEAN, exposed)), error


def _advanced(years: Array, x: Array, slope: Array) -> Array:
    return x + years * slope


def _combined(weights: Sequence[float], stages: Sequence[PyTree]) -> PyTree:
    """Return the weighted sum of the stages, whose weights add up to 1.

    It is taken as the first stage plus differences from it, so that a step of no length changes
    nothing, not even by rounding.
    """

    def combined(first: Array, *later: Array) -> Array:
        pairs = zip(weights[1:], later, strict=True)
        return total([first, *(weight * (x - first) for weight, x in pairs if weight)])

    return jax.tree.map(combined, *stages)


@dataclass(frozen=True)
class GroupYear:
    structure: Structure
    solver: Solver
    is_differentiable: bool = False

    def prepare(self, timeline: Timeline, model: Model) -> Model:
        return model

    def begin(
        self, timeline: Timeline, model: Model, shares: list[Shares], before: Infection
    ) -> _State:
        return _State(shares)

    def advance(
        self,
        model: Model,
        state: _State,
        timeline: Timeline,
        turns: Turn,
        protection: Protection,
        observer: Observer,
    ) -> tuple[_State, Reading, Reading]:
        """Return the state a year later, and the readings of the year's mean and of its end."""

        def one_part(shares: list[Shares], part: tuple[Turn, Any]) -> tuple[list[Shares], tuple]:
            turn, length = part
            entry, uptake = (
                [
                    protection.gains(of_sex(x, sex, self.structure), count)
                    for sex, count in enumerate(timeline.statuses)
                ]
                for x in turn
            )
            start = [
                [after_round(x, gains) for x in own] if gains.shape[1] > 1 else own
                for own, gains in zip(shares, uptake, strict=True)
            ]
            equations = _Equations(model, protection, entry, observer)
            if self.solver.is_adaptive(model.declaration):
                span = self._by_diffrax(equations, start, length)
            else:
                span = self._in_steps(equations, start, length, max(timeline.part_lengths))
            end = jax.tree.map(not_negative, span.end)
            mean = list(map(observer.read, equations.sexes, span.mean, span.exposed))
            exposed = equations.exposure(end, equations.forces(end))
            at_end = list(map(observer.read, equations.sexes, end, exposed))
            return end, (jax.tree.map(lambda x: length * x, mean), at_end)

        lengths = np.array(timeline.part_lengths, protection.takes.dtype)
        end, (means, ends) = lax.scan(one_part, state.shares, (turns, lengths))
        mean = jax.tree.map(lambda x: total(list(x)), means)
        return _State(end), mean, jax.tree.map(lambda x: x[-1], ends)

    def _in_steps(
        self, equations: _Equations, start: list[Shares], years: Array, most_years: float
    ) -> _Span:
        # The error falls with the step's fourth power. Longer steps would not be stable.
        usual = _USUAL_STEP * min(1, self.solver.rtol / USUAL_RTOL) ** (1 / 4)
        tolerance = _STEP_TOLERANCE * self.solver.rtol

        def step(progress: tuple[_Span, ByDraw, ByDraw]) -> tuple[_Span, ByDraw, ByDraw]:
            so_far, years_left, caution = progress
            forces = equations.forces(so_far.end)
            longest = usual / caution / jnp.maximum(1, equations.fastest_rate(forces) / _USUAL_RATE)
            # Draws that have finished wait, in steps of no length. So do those that have failed.
            is_moving = (years_left > 0) & (longest > _SHORTEST_STEP)
            length = jnp.where(is_moving, jnp.where(years_left <= longest, years_left, longest), 0)
            own, error = equations.step(so_far.end, forces, length)
            is_refused = error > tolerance
            length = jnp.where(is_refused, 0, length)
            span = _Span(
                jax.tree.map(partial(jnp.where, is_refused), so_far.end, own.end),
                *jax.tree.map(partial(_advanced, length / years), so_far[1:], own[1:]),
            )
            has_failed = (years_left > 0) & ~is_moving
            years_left = jnp.where(has_failed, jnp.nan, years_left - length)
            return span, years_left, jnp.where(is_refused, 2 * caution, caution)

        nobody = jax.tree.map(jnp.zeros_like, start)
        unexposed = equations.exposure(nobody, [own[0] for own in nobody])
        ones = jnp.ones_like(equations.protection.takes[0])
        most = math.ceil(_MOST_SHORTENING * most_years / usual) if self.is_differentiable else None
        first = _Span(start, nobody, unexposed), years * ones, ones
        span, years_left, _ = repeat_while(lambda x: (x[1] > 0).any(), step, first, most)
        return jax.tree.map(lambda x: x + jnp.where(years_left == 0, 0, jnp.nan), span)

    def _by_diffrax(self, equations: _Equations, start: list[Shares], years: Array) -> _Span:
        history = equations.model.history
        statuses = max(equations.statuses)
        solver = self.solver

        def one_draw(model: Model, protection: Protection, gains: Array, state: State) -> PyTree:
            model = replace(model, statuses=_statuses(protection, gains))
            states = time_course(
                model,
                state,
                years * _NODES_AND_END.astype(years.dtype),
                solver=solver.ode,
                rtol=solver.rtol,
                first_step=1.0,
                any_order=solver.any_order,
            )
            exposed = [force_of_infection(model, x) * x for x in states[:-1]]
            means = (_combined(list(_WEIGHTS / 2), list(x)) for x in (states[:-1], exposed))
            return [by_sex(history, x) for x in (states[-1], *means)]

        padded = [
            jnp.pad(x[:, :, 0], [(0, 0), (0, statuses - x.shape[1]), (0, 0)]) * (x.shape[1] > 1)
            for x in equations.on_entry
        ]
        gains = jnp.stack(padded).transpose(2, 0, 1, 3)
        draws = equations.model, equations.protection, gains, as_state(history, start)
        solved = lax.map(
            lambda x: one_draw(*x), jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), draws)
        )
        end, mean, exposed = (
            [
                [jnp.moveaxis(x, 0, -1)[:, :count] for x in own]
                for own, count in zip(both, equations.statuses, strict=True)
            ]
            for both in solved
        )
        return _Span(end, mean, [dict(enumerate(own)) for own in exposed])


def _statuses(protection: Protection, on_entry: Float[Array, "status sex age"]) -> Statuses:
    """Return one draw's vaccination statuses, as the differential equation takes them."""
    count = len(on_entry)
    protected = np.arange(1, 1 + len(protection.takes))
    susceptibility = jnp.ones(count).at[protected].set(1 - protection.blocks, mode="drop")
    transitions = None
    if count > 1 + len(protected):
        transitions = jnp.zeros((count, count)).at[-1, protected].set(protection.waning)
    return Statuses(susceptibility, on_entry[..., 0].at[0].add(1), transitions, on_entry)
