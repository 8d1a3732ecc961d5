"""The course of the infection along a timeline of vaccination, year by year."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hpvjax.model.dynamics import Model, State
from hpvjax.model.observables import Exposed, exposure_of, observe, over_activity
from hpvjax.model.vaccination import (
    UNVACCINATED,
    Doses,
    Schedule,
    Timeline,
    pulse,
    under_vaccination,
    with_statuses,
)
from hpvjax.runtime.arrays import Numbers
from hpvjax.solvers import fixed_steps
from hpvjax.solvers.time_course import time_course

FIXED_STEPS = "steps"
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_WITHIN_PART = np.append((_NODES + 1) / 2, 1.0)


class Years(NamedTuple):
    """Each of these has a leading axis of years. What a caller leaves unused costs nothing."""

    mean: Numbers  # [measure, sex, activity, age]
    at_end: Numbers  # the same measures at the year's end, before any round that follows
    state: Numbers  # at the year's end
    vaccinated: Numbers  # [sex, age]: during the year, as a share of the group


def trajectory(
    model: Model,
    eras: Model | None,
    start: State,
    timeline: Timeline,
    doses: Doses,
    others: list[Array | None],
    *,
    solver: str,
    rtol: float,
) -> Years:
    """From an unvaccinated `start`. `others` is the measures' background.

    `eras` holds a model for each of the timeline's, if it changes any parameter.

    The timeline may begin idle only if `start` is an equilibrium. From a failed solve on, all is
    NaN.
    """
    structure, parts = model.structure, np.array(timeline.parts)
    years, doses = len(timeline.share), jax.tree.map(jnp.asarray, doses)

    def vaccinating(era: Array | int, entry: Array) -> Model:
        return under_vaccination(in_era(model, eras, era), doses, entry, timeline.statuses)

    steps, for_all = fixed_steps.steps_for(parts.max(), rtol), None
    if solver == FIXED_STEPS and eras is None and np.ptp(parts) == 0:
        nobody = jnp.zeros((len(doses.takes), 2))
        for_all = fixed_steps.Stepper(vaccinating(0, nobody), float(parts[0]), steps)

    def one_part(state: State, part: tuple[Schedule, Numbers, Numbers]) -> tuple[State, Years]:
        (entry, uptake), span, era = part
        unvaccinated = over_activity(structure, state[:, UNVACCINATED].sum(axis=0))
        entered = entry.sum(axis=0) * span / structure.widths[0]
        vaccinated = (uptake.sum(axis=0) * unvaccinated).at[:, 0].add(entered)
        now, state = vaccinating(era, entry), pulse(state, doses, uptake)
        if solver == FIXED_STEPS:
            stepper = for_all or fixed_steps.Stepper(now, span, steps)
            state, mean, exposed = stepper.advance(state, now.statuses.entry, era >= 0)
        else:
            state, mean, exposed = _advance_adaptively(now, state, span, solver, rtol)
        # Near elimination, an error within the tolerance could leave a share below 0.
        state, mean = _not_negative(state), _not_negative(observe(now, mean, others, exposed))
        return state, Years(mean, observe(now, state, others), state, vaccinated)

    places = timeline.share.reshape(years * len(parts), -1)[timeline.idle :]
    spans = np.tile(parts, years)[timeline.idle :]
    era = timeline.era.repeat(len(parts))[timeline.idle :]
    begin, at_rest = with_statuses(start, timeline.statuses), observe(model, start, others)
    schedules = jax.vmap(partial(timeline.schedule, structure))(doses.shares[places])
    busy = lax.scan(one_part, begin, (schedules, spans, era))[1]

    def by_year(idle: Array, x: Array) -> Array:
        x = jnp.concatenate([jnp.broadcast_to(idle, (timeline.idle, *x.shape[1:])), x])
        return x.reshape(years, len(parts), *x.shape[1:])

    mean, at_end, state, vaccinated = map(by_year, (at_rest, at_rest, begin, jnp.zeros(())), busy)
    mean = (mean * parts.reshape(-1, 1, 1, 1, 1)).sum(axis=1)
    return Years(mean, at_end[:, -1], state[:, -1], vaccinated.sum(axis=1))


def in_era(model: Model, eras: Model | None, era: Array | int) -> Model:
    return model if eras is None else jax.tree.map(lambda x: x[era], eras)


def _not_negative(x: Array) -> Array:
    """Unlike `maximum`, it keeps the whole gradient of a share that is exactly 0."""
    return jnp.where(x < 0, 0, x)


def _advance_adaptively(
    model: Model, start: State, span: Array, solver: str, rtol: float
) -> tuple[State, State, Exposed]:
    states = time_course(
        model, start, span * _WITHIN_PART, solver=solver, rtol=rtol, first_step=1.0
    )
    within = states[:-1], jax.vmap(partial(exposure_of, model))(states[:-1])
    mean, exposed = jax.tree.map(lambda x: jnp.tensordot(_WEIGHTS / 2, x, 1), within)
    return states[-1], mean, exposed
