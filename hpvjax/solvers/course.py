"""The course of the infection: from parameters and a programme to yearly values.

The target, simulations, forecasts and hindcasts all go through `course`, which alone chooses among
the solvers. With the solver `auto`:

| To reach | It takes |
|---|---|
| The equilibrium | The direct solve of `equilibrium.py` |
| A time since the infection's introduction | Kvaerno, from `time_course.py` |
| The years of a programme that begins at the equilibrium | The steps of `fixed_steps.py` |
| The years of a programme that begins at such a time | Kvaerno |

Each group of types is solved once before a programme, and each batch that it touches once through
its years. A type that it leaves alone stays at its equilibrium, with no solve, and is taken to be
as common in the vaccinated as in the rest. That is not quite so, because the two have spent
different times in an age group. It changes no rate and no single type's share, but can move the
share with any of a dozen types by a hundredth of itself. So at a tolerance below the usual one,
such a type is solved after all.

Fixed steps do not control their own error, so fits and forecasts check them against Kvaerno.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from hpvjax.errors import InputError, check_choice, check_range
from hpvjax.model.dynamics import Model, State, initial_state
from hpvjax.model.history import VACCINATED
from hpvjax.model.measures import (
    Measured,
    Reading,
    background_of,
    carrying_in,
    combine,
    has_background,
    observe,
    unchanged_beside,
)
from hpvjax.model.population import Population
from hpvjax.model.reproduction import infection_free_state
from hpvjax.model.scope import NewValue
from hpvjax.model.types import EVERY_TYPE, TypeBatch, TypeSet, counts_in, whole_groups
from hpvjax.model.vaccination import Doses, Timeline
from hpvjax.runtime.arrays import Numbers
from hpvjax.solvers.batching import computed_once, for_each, in_float32
from hpvjax.solvers.equilibrium import equilibrium
from hpvjax.solvers.time_course import ODE_SOLVERS, time_course
from hpvjax.solvers.years import FIXED_STEPS, Years, follow_timeline

SOLVERS = ("auto", "equilibrium", *ODE_SOLVERS)
YEARS_TO_SETTLE = 120.0  # the paper's stand-in for the equilibrium
CHECK_RTOL = 1e-6  # of the Kvaerno solves against which a fit's quicker ones are held
NOTABLE_DISAGREEMENT = 0.01
# Times count the years since the introduction, and infinity is the equilibrium.
AT_EQUILIBRIUM = np.array([np.inf])
_EMPTIED = 0.1  # of a measure's peak
_NEXT_TO_NONE = 1e-3  # in a measure's unit

# From some changes of the parameters to the model of each group of types.
ModelsWith = Callable[[Sequence[NewValue]], list[Model]]
ByTypeSet = Float[Array, "*time type measure sex activity age"]


@dataclass(frozen=True)
class Solver:
    """The user's choice."""

    name: str = "auto"
    rtol: float = 1e-4
    asked_rtol: float | None = None  # where `rtol` is tighter than what the user asked for
    any_order: bool = False  # a slower form, which has derivatives beyond the gradient
    float32: bool = False  # for the years of a programme

    def __post_init__(self) -> None:
        check_choice("solver", self.name, SOLVERS)
        check_range("rtol", self.rtol, 1e-12, 0.1)

    @property
    def ode(self) -> str:
        """The adaptive method that it takes, where it takes one."""
        return "tsit5" if self.name == "tsit5" else "kvaerno"

    def integrates(self, times: np.ndarray) -> bool:
        """Whether these times take a solve in time."""
        if np.isfinite(times).any():
            self.check_can_integrate()
            return True
        return self.name in ODE_SOLVERS

    def check_can_integrate(self) -> None:
        if self.name == "equilibrium":
            raise InputError(
                "The equilibrium solver cannot give a time course, and one is needed here. "
                "Choose the solver auto, kvaerno or tsit5."
            )

    def takes_fixed_steps(self, times: np.ndarray) -> bool:
        """Whether it does so for a programme that begins at the last of these times."""
        return self.name == "auto" and bool(np.isinf(times[-1]))

    def in_float32(self, times: np.ndarray) -> "Solver":
        """The same at twice the speed, if it takes fixed steps at the usual tolerance or above."""
        return replace(self, float32=self.takes_fixed_steps(times) and self.rtol >= Solver.rtol)

    def tightened(self, rtol: float, name: str | None = None) -> "Solver":
        """A more exact solver of the same equations, to check this one or to stand in for it."""
        return Solver(name or self.name, min(self.rtol, rtol), self.asked_rtol or self.rtol)


class ProgrammeYears(NamedTuple):
    mean: ByTypeSet
    at_end: ByTypeSet  # before any round that follows
    # The same over all activity groups, which is far quicker than averaging them afterwards.
    overall_mean: Float[Array, "year type measure sex age"]
    overall_at_end: Float[Array, "year type measure sex age"]
    states: Float[Array, "year batch compartment status sex activity age"]  # at the end
    carriers: Float[Array, "year batch"]  # likewise, the people who carry one of a batch's types
    vaccinated: Float[Array, "year vaccine sex age"]  # during the year, as a share of the group
    by_own: Float[Array, "year vaccine sex age"]  # those of them whom its own deliveries reached


class Course(NamedTuple):
    """All is NaN from a failed solve on. What a caller leaves unused costs nothing."""

    models: list[Model]  # by group of types, before any change
    final_models: list[Model]  # after all changes
    final_background: Measured | None
    # At each of the times, before any programme.
    states: Float[Array, "time group compartment 1 sex activity age"]
    measures: ByTypeSet
    years: ProgrammeYears | None

    @property
    def model(self) -> Model:
        """For what all types share, such as the population."""
        return self.models[0]


def course(
    models_with: ModelsWith,
    solver: Solver,
    times: np.ndarray = AT_EQUILIBRIUM,
    timeline: Timeline | None = None,
    doses: Doses | None = None,
    type_sets: Sequence[TypeSet] = (EVERY_TYPE,),
    known_states: Array | None = None,
) -> Course:
    """The infection at increasing `times`, and then through the years of any programme.

    It is pure JAX, so it works under jit, vmap and grad. `known_states` are the `states` of an
    earlier course at these times, which are then not solved again.
    """
    models = models_with(())
    groups = whole_groups(models[0].declaration.groups)
    reaches_equilibrium = bool(np.isinf(times[-1]))
    if timeline is None and solver.name in ODE_SOLVERS:
        times = np.where(np.isinf(times), YEARS_TO_SETTLE, times)

    def before_programme(model: Model, known: State | None) -> tuple[State, Reading, State | None]:
        states = _states_at(model, times, solver) if known is None else known
        settled = None
        if has_background(model):
            settled = states[-1] if reaches_equilibrium else equilibrium(model, solver.any_order)
        return states, Reading(jax.vmap(partial(observe, model))(states)), settled

    is_direct = not np.isfinite(times).any()
    known = [None] * len(models) if known_states is None else list(known_states.swapaxes(0, 1))
    solved = for_each(before_programme, list(zip(models, known, strict=True)), vectorise=is_direct)
    states, readings, settled = zip(*solved, strict=True)
    background = _background(models, models, settled)
    measures = _by_type_set(models[0], readings, groups, type_sets, background)
    result = Course(models, models, background, jnp.stack(states, axis=1), measures, None)
    if timeline is None or doses is None:
        return result

    if not reaches_equilibrium:
        timeline = replace(timeline, idle_parts=0)  # the infection moves even before the first dose
    if not reaches_equilibrium or _needs_types_by_status(models[0], solver):
        batches = tuple(batch._replace(is_touched=True) for batch in timeline.batches)
        timeline = replace(timeline, batches=batches)
    by_period = _by_period(models, models_with, timeline)
    yearly_background = background
    if timeline.changes:
        backgrounds = jax.vmap(lambda changed: _background(models, changed, settled))(by_period)
        yearly_background = _in_period(backgrounds, timeline.period)
        final = _in_period((by_period, backgrounds), -1)
        result = result._replace(final_models=final[0], final_background=final[1])

    years_from: Callable = partial(_programme_years, solver, times, type_sets)
    if solver.float32:
        years_from = in_float32(years_from)
    years = years_from(by_period, states, readings, yearly_background, timeline, doses)
    return result._replace(years=years)


def _programme_years(
    solver: Solver,
    times: np.ndarray,
    type_sets: Sequence[TypeSet],
    by_period: list[Model],
    states: Sequence[State],
    readings: Sequence[Reading],
    background: Measured | None,
    timeline: Timeline,
    doses: Doses,
) -> ProgrammeYears:
    followed = _follow_batches(by_period, states, readings, timeline, doses, solver, times)
    model = _in_period(by_period[0], 0) if timeline.changes else by_period[0]
    by_type_set = partial(
        _by_type_set, model, batches=timeline.batches, type_sets=type_sets, background=background
    )
    # XLA does not vectorise sums that it has fused with the stacking of their results.
    overall = partial(
        by_type_set, overall=True, once=partial(computed_once, timeline.period[0] >= 0)
    )
    means = [x.mean for x in followed]
    ends = [x.at_end for x in followed]
    carriers = [_people_among(model.population, x.carrying) for x in followed]
    return ProgrammeYears(
        mean=by_type_set(means),
        at_end=by_type_set(ends),
        overall_mean=overall(means),
        overall_at_end=overall(ends),
        carriers=jnp.stack(carriers, axis=1),
        states=jnp.stack([x.state for x in followed], axis=1),
        vaccinated=followed[0].vaccinated,
        by_own=followed[0].by_own,
    )


def measures_in(models: list[Model], states: Sequence[State]) -> Measured:
    """The measures of all types together, from a state of each group before any vaccination."""
    settled = [equilibrium(model) if has_background(model) else None for model in models]
    readings = [Reading(observe(*pair)) for pair in zip(models, states, strict=True)]
    groups = whole_groups(models[0].declaration.groups)
    background = _background(models, models, settled)
    return _by_type_set(models[0], readings, groups, (EVERY_TYPE,), background)[0]


def without_infection(solved: Course, type_sets: Sequence[TypeSet]) -> ByTypeSet:
    """The measures that are left once every type is eliminated."""
    readings = for_each(
        lambda model: Reading(observe(model, infection_free_state(model))),
        [(model,) for model in solved.final_models],
        vectorise=True,
    )
    groups = whole_groups(solved.model.declaration.groups)
    return _by_type_set(solved.model, readings, groups, type_sets, solved.final_background)


def _needs_types_by_status(model: Model, solver: Solver) -> bool:
    measures = model.declaration.measures
    has_share = any(not measure.is_rate and measure != VACCINATED for measure in measures)
    return has_share and (solver.asked_rtol or solver.rtol) < Solver.rtol


def _follow_batches(
    by_period: list[Model],
    states: Sequence[State],
    readings: Sequence[Reading],
    timeline: Timeline,
    doses: Doses,
    solver: Solver,
    times: np.ndarray,
) -> list[Years]:
    """Each batch's years. `states` and `readings` are each group's, at the `times`."""
    method = FIXED_STEPS if solver.takes_fixed_steps(times) else solver.ode

    def follow(periods: Model, start: State, doses: Doses) -> Years:
        return follow_timeline(
            periods,
            start,
            timeline,
            doses,
            method=method,
            rtol=solver.rtol,
            any_order=solver.any_order,
        )

    batches = timeline.batches
    # One is solved in any case, since that also gives the shares who are vaccinated.
    touched = [place for place, batch in enumerate(batches) if batch.is_touched] or [0]
    items = [
        (by_period[batches[k].group], states[batches[k].group][-1], doses.against(k))
        for k in touched
    ]
    solved = for_each(follow, items, vectorise=method == FIXED_STEPS)
    followed = dict(zip(touched, solved, strict=True))

    def left_alone(batch: TypeBatch) -> Years:
        other = followed[touched[0]]
        measures = by_period[0].declaration.measures
        unchanged = partial(unchanged_beside, measures, readings[batch.group].measures[-1])
        state = states[batch.group][-1] * other.state.sum(axis=1, keepdims=True)
        carrying = carrying_in(by_period[0], states[batch.group][-1])
        return other._replace(
            mean=unchanged(other.mean),
            at_end=unchanged(other.at_end),
            state=state,
            carrying=jnp.broadcast_to(carrying, other.carrying.shape),
        )

    return [followed[k] if k in followed else left_alone(x) for k, x in enumerate(batches)]


def _by_type_set(
    model: Model,
    readings: Sequence[Reading],
    batches: Sequence[TypeBatch],
    type_sets: Sequence[TypeSet],
    background: Measured | None,
    overall: bool = False,
    once: Callable = operator.call,
) -> Array:
    """With `overall`, it is the mean over the activity groups, and has no axis for them."""
    reduced = model.population.over_activity if overall else lambda x: x
    axis = -3 if overall else -4  # of the measures

    combined = partial(combine, model.declaration.measures, readings)
    by_measure = once(lambda: [combined(counts_in(x, batches)) for x in type_sets])
    by_measure = once(lambda: jax.tree.map(reduced, by_measure))
    values = []
    for type_set, parts in zip(type_sets, by_measure, strict=True):
        value = jnp.stack(parts, axis)
        if type_set == EVERY_TYPE and background is not None:
            value += reduced(background)
        values.append(value)
    return jnp.stack(values, axis - 1)


def _people_among(population: Population, shares: Array) -> Array:
    return jnp.tensordot(population.over_activity(shares), population.people)


def _background(
    models: list[Model], changed: list[Model], settled: Sequence[State | None]
) -> Measured | None:
    """It never changes, but the `times` by which it is observed are those of `changed`."""
    if not has_background(models[0]):
        return None
    readings = []
    for model, now, state in zip(models, changed, settled, strict=True):
        assert state is not None
        as_observed = replace(model, rates=model.rates._replace(times=now.rates.times))
        readings.append(Reading(observe(as_observed, state)))
    declaration = models[0].declaration
    counts = counts_in(EVERY_TYPE, whole_groups(declaration.groups))
    return background_of(models[0], jnp.stack(combine(declaration.measures, readings, counts)))


def _states_at(model: Model, times: np.ndarray, solver: Solver) -> State:
    states = []
    finite = times[np.isfinite(times)]
    if len(finite):
        ordered, place = np.unique(finite, return_inverse=True)
        solve = partial(
            time_course, solver=solver.ode, rtol=solver.rtol, any_order=solver.any_order
        )
        states.append(solve(model, initial_state(model), ordered)[place])
    if np.isinf(times[-1]):
        states.append(equilibrium(model, solver.any_order)[None])
    return jnp.concatenate(states)


def _by_period(models: list[Model], models_with: ModelsWith, timeline: Timeline) -> list[Model]:
    """If the timeline has changes, the models with a leading axis over its periods."""
    if not timeline.changes:
        return models

    def under(in_force: Array) -> list[Model]:
        pairs = zip(timeline.changes, in_force, strict=True)
        return models_with([NewValue(name, formula, is_on) for (name, formula), is_on in pairs])

    return jax.vmap(under)(jnp.asarray(timeline.in_force))


def _in_period(by_period: PyTree, period: Numbers) -> PyTree:
    return jax.tree.map(lambda x: x[period], by_period)


def relative_errors(
    own: np.ndarray, checked: np.ndarray, floor: np.ndarray | float = 0
) -> np.ndarray:
    """Of measures in [draw, time, ..., sex, age]. Values below `floor` count against that."""
    return np.abs(checked - own) / np.maximum(np.maximum(own, checked), floor + _NEXT_TO_NONE)


def steps_error(own: np.ndarray, checked: np.ndarray) -> np.ndarray:
    """The same under vaccination, where a group that it empties counts against the peak."""
    return relative_errors(own, checked, _EMPTIED * own.max(axis=(1, -2, -1), keepdims=True))


def error_against_baseline(own: np.ndarray, checked: np.ndarray) -> np.ndarray:
    """The same in a forecast, whose first time is the baseline, which errors count against too."""
    peak = own.max(axis=(1, -2, -1), keepdims=True)
    return relative_errors(own, checked, np.maximum(own[:, :1], _EMPTIED * peak))
