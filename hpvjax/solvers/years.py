"""The infection year by year, along a timeline of vaccination and changes.

Each part of a year begins with its rounds, which move people at once. The model then runs to the
part's end, in fixed steps or by an adaptive solver.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.balance import total
from hpvjax.model.dynamics import Model, State
from hpvjax.model.measures import Exposed, Reading, carrying_in, exposure_of, read
from hpvjax.model.population import Population
from hpvjax.model.vaccination import (
    Doses,
    Schedule,
    Timeline,
    after_round,
    status_gains,
    under_vaccination,
    with_statuses,
)
from hpvjax.solvers.fixed_steps import Followed, Part, follow_in_steps, not_negative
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
    carrying: Float[Array, "year sex activity age"]  # likewise
    vaccinated: Float[Array, "year vaccine sex age"]  # during the year, as a share of the group
    by_own: Float[Array, "year vaccine sex age"]  # those of them whom its own deliveries reached


def follow_timeline(
    periods: Model,
    start: State,
    timeline: Timeline,
    doses: Doses,
    *,
    method: str,
    rtol: float,
    any_order: bool = False,
) -> Years:
    """Return the years from an unvaccinated `start`. From a failed solve on, all is NaN.

    If the timeline has changes, the arrays of `periods` have a first axis over its periods. It may
    have idle parts only if `start` is an equilibrium.
    """
    doses = jax.tree.map(jnp.asarray, doses)

    def model_in(period: Array | int) -> Model:
        return jax.tree.map(lambda x: x[period], periods) if timeline.changes else periods

    solve = partial(time_course, solver=method, rtol=rtol, first_step=1.0, any_order=any_order)

    def adaptive_part(state: State, part: Part) -> tuple[State, Followed]:
        model = replace(model_in(part.period), statuses=part.statuses)
        state = after_round(state, part.gains)
        state, mean, exposed = _advance_adaptively(model, state, part.length, solve)
        state = not_negative(state)
        reading = jax.tree.map(not_negative, read(model, mean, exposed))
        return state, Followed(reading, read(model, state), state, carrying_in(model, state))

    first_model = model_in(0)
    start = with_statuses(start, timeline.statuses)
    schedules, own_schedules, parts = _parts(first_model, timeline, doses)
    if method == FIXED_STEPS:
        followed = follow_in_steps(periods, start, parts, timeline, rtol, any_order)
    else:
        _, followed = lax.scan(adaptive_part, start, parts)
    vaccinated, by_own = (
        _newly_vaccinated(first_model.population, x, parts.length, followed)
        for x in (schedules, own_schedules)
    )

    nobody = jnp.zeros(timeline.on_entry.shape[1:])
    unchanged = read(under_vaccination(first_model, doses, nobody, timeline), start)
    when_idle = Years(
        unchanged, unchanged, start, carrying_in(first_model, start), jnp.zeros(()), jnp.zeros(())
    )
    return _by_year(timeline, when_idle, Years(*followed, vaccinated, by_own))


def _parts(model: Model, timeline: Timeline, doses: Doses) -> tuple[Schedule, Schedule, Part]:
    """Return who is vaccinated, in all and by own deliveries, in each part that is not idle."""
    years, parts_a_year, _ = timeline.share.shape
    busy = slice(timeline.idle_parts, None)

    def one(
        shares: Array, length: Array, period: Array, is_calm: Array
    ) -> tuple[Schedule, Schedule, Part]:
        schedule = timeline.schedule(model.structure, shares)
        statuses = under_vaccination(model, doses, schedule.entry, timeline).statuses
        gains = status_gains(doses, schedule.uptake, timeline.statuses)
        own = timeline.schedule(model.structure, shares * timeline.is_own)
        return schedule, own, Part(length, period, is_calm, statuses, gains)

    return jax.vmap(one)(
        doses.shares[timeline.share.reshape(years * parts_a_year, -1)[busy]],
        jnp.tile(jnp.array(timeline.part_lengths), years)[busy],
        jnp.repeat(timeline.period, parts_a_year)[busy],
        jnp.repeat(timeline.is_calm, parts_a_year)[busy],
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
        carrying=parts.carrying[:, -1],
        vaccinated=parts.vaccinated.sum(axis=1),
        by_own=parts.by_own.sum(axis=1),
    )


def _newly_vaccinated(
    population: Population, schedules: Schedule, lengths: Array, followed: Followed
) -> Float[Array, "part vaccine sex age"]:
    def unvaccinated(reading: Reading) -> Float[Array, "part 1 sex age"]:
        assert reading.vaccinated is not None
        return not_negative(1 - population.over_activity(reading.vaccinated))[:, None]

    def previous(x: Array, axis: int) -> Array:
        """Nobody is vaccinated before the first part, or below the first age group."""
        everyone = jnp.ones_like(lax.slice_in_dim(x, 0, 1, axis=axis))
        return lax.slice_in_dim(jnp.concatenate([everyone, x], axis), 0, -1, axis=axis)

    ageing_in = previous(unvaccinated(followed.mean), axis=3) * population.ageing
    on_entry = schedules.entry * ageing_in * lengths[:, None, None, None]
    return on_entry + schedules.uptake * previous(unvaccinated(followed.at_end), axis=0)


def _advance_adaptively(
    model: Model, start: State, span: Array, solve: Callable
) -> tuple[State, State, Exposed]:
    """The state after the span, and its means over it."""
    states = solve(model, start, span * _NODES_AND_END)
    at_nodes = states[:-1], jax.vmap(partial(exposure_of, model))(states[:-1])
    mean, exposed = jax.tree.map(lambda x: jnp.tensordot(_WEIGHTS / 2, x, 1), at_nodes)
    return states[-1], mean, exposed
