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
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model.balance import leaving_rates, total
from hpvjax.model.cohorts import of_sex
from hpvjax.model.dynamics import Equations, Model
from hpvjax.model.groups import Turn
from hpvjax.model.measures import Exposed, Observer, Reading, exposure, not_negative
from hpvjax.model.passage import USUAL_RTOL
from hpvjax.model.sexes import Infection, Shares, for_all_ages
from hpvjax.model.vaccination import Protection, Timeline, after_round
from hpvjax.runtime.batching import repeat_while, stored
from hpvjax.runtime.devices import take
from hpvjax.solvers.solver import Solver, adaptive_steps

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


class GroupYear(NamedTuple):
    timeline: Timeline
    solver: Solver
    is_differentiable: bool

    def prepare(self, model: Model) -> Model:
        return model

    def begin(self, model: Model, shares: list[Shares], before: Infection) -> _State:
        return _State(shares)

    def advance(
        self, model: Model, state: _State, turns: Turn, protection: Protection, observer: Observer
    ) -> tuple[_State, Reading, Reading]:
        """Return the state a year later, and the readings of the year's mean and of its end."""

        def gains(doses: Array) -> list[Array]:
            by_sex = enumerate(self.timeline.statuses)
            return [protection.gains(of_sex(doses, k, model.structure), x) for k, x in by_sex]

        def one_part(shares: list[Shares], part: tuple) -> tuple[list[Shares], tuple]:
            turn, years = part
            start = [
                [after_round(x, uptake) for x in own] if uptake.shape[1] > 1 else own
                for own, uptake in zip(shares, gains(turn.uptake), strict=True)
            ]
            equations = Equations(model, protection, gains(turn.entry))
            if self.solver.is_adaptive(model.declaration):
                span = self._by_diffrax(equations, start, years)
            else:
                span = self._in_steps(equations, start, years, protection.waning.max(axis=0))
            end = jax.tree.map(not_negative, span.end)
            mean = list(map(observer.read, model.sexes, span.mean, span.exposed))
            exposed = _exposed(model, end, equations.forces(end))
            at_end = list(map(observer.read, model.sexes, end, exposed))
            return end, (jax.tree.map(lambda x: years * x, mean), at_end)

        lengths = np.array(self.timeline.part_lengths, protection.takes.dtype)
        end, (means, ends) = lax.scan(one_part, state.shares, (turns, lengths))
        return _State(end), jax.tree.map(lambda x: total(list(x)), means), take(ends, -1)

    def _by_diffrax(self, equations: Equations, start: list[Shares], years: Array) -> _Span:
        solve = partial(
            adaptive_steps().time_course,
            times=years * _NODES_AND_END.astype(years.dtype),
            solver=self.solver.ode,
            rtol=self.solver.rtol,
            first_step=1.0,
            any_order=self.solver.any_order,
        )
        by_draw = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (equations, start))
        solved = jax.tree.map(
            lambda x: jnp.moveaxis(x, 0, -1), lax.map(lambda x: solve(*x), by_draw)
        )
        *nodes, end = (take(solved, k) for k in range(len(_NODES_AND_END)))
        exposed = [_exposed(equations.model, x, equations.forces(x)) for x in nodes]
        return _Span(end, *(_combined((_WEIGHTS / 2).tolist(), x) for x in (nodes, exposed)))

    def _in_steps(
        self, equations: Equations, start: list[Shares], years: Array, waning: ByDraw
    ) -> _Span:
        # The error falls with the step's fourth power. Longer steps would not be stable.
        usual = _USUAL_STEP * min(1, self.solver.rtol / USUAL_RTOL) ** (1 / 4)
        tolerance = _STEP_TOLERANCE * self.solver.rtol

        def step(progress: tuple[_Span, ByDraw, ByDraw]) -> tuple[_Span, ByDraw, ByDraw]:
            so_far, years_left, caution = progress
            forces = equations.forces(so_far.end)
            fastest = _fastest_rate(equations.model, forces) + waning
            longest = usual / caution / jnp.maximum(1, fastest / _USUAL_RATE)
            # Draws that have finished wait, in steps of no length. So do those that have failed.
            is_moving = (years_left > 0) & (longest > _SHORTEST_STEP)
            length = jnp.where(is_moving, jnp.where(years_left <= longest, years_left, longest), 0)
            own, error = _merson_step(equations, so_far.end, forces, length)
            is_refused = error > tolerance
            length = jnp.where(is_refused, 0, length)
            span = _Span(
                jax.tree.map(partial(jnp.where, is_refused), so_far.end, own.end),
                *_advanced(so_far[1:], own[1:], length / years),
            )
            has_failed = (years_left > 0) & ~is_moving
            years_left = jnp.where(has_failed, jnp.nan, years_left - length)
            return span, years_left, jnp.where(is_refused, 2 * caution, caution)

        nobody = jax.tree.map(jnp.zeros_like, start)
        unexposed = _exposed(equations.model, nobody, [own[0] for own in nobody])
        ones = jnp.ones_like(waning)
        first = _Span(start, nobody, unexposed), years * ones, ones
        most = math.ceil(_MOST_SHORTENING * max(self.timeline.part_lengths) / usual)
        span, years_left, _ = repeat_while(
            lambda x: (x[1] > 0).any(), step, first, most if self.is_differentiable else None
        )
        return jax.tree.map(lambda x: x + jnp.where(years_left == 0, 0, jnp.nan), span)


def _exposed(model: Model, shares: list[Shares], forces: list[Array]) -> list[Exposed]:
    return list(map(partial(exposure, model.declaration.measures), model.sexes, forces, shares))


def _fastest_rate(model: Model, forces: list[Array]) -> ByDraw:
    """Return the rate of each draw's fastest mode, in whichever group that is.

    With A the matrix of a group's flows, the trace of A² is the sum of the squared eigenvalues.
    Its root is exact for one fast flow, and for a cycle of two or three compartments.
    """
    fastest = []
    for sex, force in zip(model.sexes, forces, strict=True):
        rates = sex.flows.at(force[:, :1])
        cycles = [rate * rates[j, i] for (i, j), rate in rates.items() if (j, i) in rates]
        trace = total([0 * force[:, :1], *(x**2 for x in leaving_rates(rates)), *cycles])
        root = jnp.sqrt(trace + np.finfo(trace.dtype).tiny)  # it has no derivative at 0
        ageing = for_all_ages(model.population.ageing, root)
        fastest.append(stored(root + ageing).max(axis=(0, 1, 2)))
    return jnp.maximum(*fastest)


def _merson_step(
    equations: Equations, start: list[Shares], force: list[Array], length: ByDraw
) -> tuple[_Span, ByDraw]:
    """Return one step, and its error as a share of the highest share who are infectious."""
    stages = [start]
    forces = [force]
    for weights, of_slope in _STAGES:
        slopes = equations.slopes(stages[-1], forces[-1])
        stages.append(stored(_advanced(_combined(weights, stages), slopes, of_slope * length)))
        forces.append(equations.forces(stages[-1]))
    *stages, end = stages
    exposed = list(map(partial(_exposed, equations.model), stages, forces))
    # The last stage is itself a solution of third order.
    sexes = equations.model.sexes
    estimates = [[x.infectiousness(shares[x.sex]) for x in sexes] for shares in (end, stages[-1])]
    better, worse = lax.stop_gradient(jnp.array(estimates))
    peak = jnp.maximum(better.max(axis=(0, 1, 2)), np.finfo(better.dtype).tiny ** 0.5)
    error = abs(better - worse).max(axis=(0, 1, 2)) / 5 / peak
    return _Span(end, _combined(_MEAN, stages), _combined(_MEAN, exposed)), error


def _advanced(values: PyTree, slopes: PyTree, years: ByDraw) -> PyTree:
    return jax.tree.map(lambda x, slope: x + years * slope, values, slopes)


def _combined(weights: Sequence[float], stages: Sequence[PyTree]) -> PyTree:
    """Return the weighted sum of the stages, whose weights add up to 1.

    It is taken as the first stage plus differences from it, so that a step of no length changes
    nothing, not even by rounding.
    """

    def combined(first: Array, *later: Array) -> Array:
        pairs = zip(weights[1:], later, strict=True)
        return total([first, *(weight * (x - first) for weight, x in pairs if weight)])

    return jax.tree.map(combined, *stages)
