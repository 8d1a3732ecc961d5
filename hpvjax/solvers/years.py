"""The infection year by year, along a timeline of vaccination and changes.

Each part of a year begins with its rounds, which move people at once. The model then runs to the
part's end, in fixed steps or by an adaptive solver.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.balance import total
from hpvjax.model.dynamics import Arrivals, Model, State
from hpvjax.model.measures import Exposed, Reading, exposure_of, read
from hpvjax.model.vaccination import (
    UNVACCINATED,
    Doses,
    Schedule,
    Timeline,
    after_round,
    under_vaccination,
    with_statuses,
)
from hpvjax.solvers.fixed_steps import Stepper, steps_for
from hpvjax.solvers.time_course import time_course

FIXED_STEPS = "steps"
# An adaptive solver's mean over a part is taken by Gauss-Legendre quadrature.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES_AND_END = np.append((_NODES + 1) / 2, 1.0)


class Years(NamedTuple):
    """One type's course. What a caller leaves unused costs nothing."""

    mean: Reading
    at_end: Reading  # before any round that follows
    state: Float[Array, "year compartment status sex activity age"]  # at the end
    vaccinated: Float[Array, "year vaccine sex age"]  # during the year, as a share of the group


class _Part(NamedTuple):
    schedule: Schedule
    length: Array
    period: Array


def follow_timeline(
    model_in: Callable[[Array | int], Model],
    start: State,
    timeline: Timeline,
    doses: Doses,
    *,
    method: str,
    rtol: float,
) -> Years:
    """From an unvaccinated `start`. `model_in` gives the model of each period.

    The timeline may have idle parts only if `start` is an equilibrium. From a failed solve on,
    all is NaN.
    """
    doses = jax.tree.map(jnp.asarray, doses)
    lengths = np.array(timeline.part_lengths)
    steps = steps_for(lengths.max(), rtol)
    nobody = jnp.zeros(timeline.on_entry.shape[1:])

    def vaccinating(period: Array | int, entry: Array) -> Model:
        return under_vaccination(model_in(period), doses, entry, timeline)

    # Where all parts are alike, their stages are prepared once, outside the loop.
    common_stepper = None
    if method == FIXED_STEPS and not timeline.changes and np.ptp(lengths) == 0:
        common_stepper = Stepper(vaccinating(0, nobody), float(lengths[0]), steps)

    def one_part(state: State, part: _Part) -> tuple[State, Years]:
        model = vaccinating(part.period, part.schedule.entry)
        before = state
        state = after_round(state, doses, part.schedule.uptake)
        if method == FIXED_STEPS:
            stepper = common_stepper or Stepper(model, part.length, steps)
            state, mean, exposed = stepper.advance(state, Arrivals.of(model), part.period >= 0)
        else:
            state, mean, exposed = _advance_adaptively(model, state, part.length, method, rtol)
        vaccinated = _newly_vaccinated(model, part, before, mean)
        # Near elimination, an error within the tolerance could leave a share below 0.
        state = _not_negative(state)
        reading = jax.tree.map(_not_negative, read(model, mean, exposed))
        return state, Years(reading, read(model, state), state, vaccinated)

    state = with_statuses(start, timeline.statuses)
    _, by_part = lax.scan(one_part, state, _parts(model_in(0), timeline, doses))
    unchanged = read(vaccinating(0, nobody), state)
    return _by_year(timeline, Years(unchanged, unchanged, state, jnp.zeros(())), by_part)


def _parts(model: Model, timeline: Timeline, doses: Doses) -> _Part:
    """All but the idle ones, in order."""
    years, parts_a_year, _ = timeline.share.shape
    busy = slice(timeline.idle_parts, None)
    shares = doses.shares[timeline.share.reshape(years * parts_a_year, -1)[busy]]
    return _Part(
        schedule=jax.vmap(partial(timeline.schedule, model.structure))(shares),
        length=jnp.tile(jnp.array(timeline.part_lengths), years)[busy],
        period=jnp.repeat(timeline.period, parts_a_year)[busy],
    )


def _by_year(timeline: Timeline, when_idle: Years, by_part: Years) -> Years:
    lengths = timeline.part_lengths

    def by_year_and_part(idle: Array, busy: Array) -> Array:
        idle = jnp.broadcast_to(idle, (timeline.idle_parts, *busy.shape[1:]))
        return jnp.concatenate([idle, busy]).reshape(-1, len(lengths), *busy.shape[1:])

    parts = jax.tree.map(by_year_and_part, when_idle, by_part)
    return Years(
        mean=jax.tree.map(
            lambda x: total([w * x[:, k] for k, w in enumerate(lengths)]), parts.mean
        ),
        at_end=jax.tree.map(lambda x: x[:, -1], parts.at_end),
        state=parts.state[:, -1],
        vaccinated=parts.vaccinated.sum(axis=1),
    )


def _newly_vaccinated(
    model: Model, part: _Part, before_round: State, mean: State
) -> Float[Array, "vaccine sex age"]:
    population = model.population

    def unvaccinated(state: State) -> Array:
        return population.over_activity(state[:, UNVACCINATED].sum(axis=0))

    in_group_below = jnp.pad(unvaccinated(mean)[:, :-1], [(0, 0), (1, 0)], constant_values=1)
    on_entry = part.schedule.entry * in_group_below * population.ageing * part.length
    return on_entry + part.schedule.uptake * unvaccinated(before_round)


def _not_negative(x: Array) -> Array:
    """Unlike `maximum`, it keeps the whole gradient of a share that is exactly 0."""
    return jnp.where(x < 0, 0, x)


def _advance_adaptively(
    model: Model, start: State, span: Array, method: str, rtol: float
) -> tuple[State, State, Exposed]:
    """The state after the span, and its means over it."""
    states = time_course(
        model, start, span * _NODES_AND_END, solver=method, rtol=rtol, first_step=1.0
    )
    at_nodes = states[:-1], jax.vmap(partial(exposure_of, model))(states[:-1])
    mean, exposed = jax.tree.map(lambda x: jnp.tensordot(_WEIGHTS / 2, x, 1), at_nodes)
    return states[-1], mean, exposed
