"""Solve a study's model, with the solver that the user chose."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.errors import InputError, check_choice, check_range
from hpvjax.likelihoods.design import Design
from hpvjax.model.dynamics import Model, State, initial_state
from hpvjax.model.observables import background, has_background, observe, over_activity
from hpvjax.model.scope import NewValue
from hpvjax.model.vaccination import Doses, Timeline
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.equilibrium import equilibrium
from hpvjax.solvers.time_course import ODE_SOLVERS, time_course
from hpvjax.solvers.trajectory import FIXED_STEPS, Years, trajectory
from hpvjax.study.parameter_map import ParameterMap
from hpvjax.study.study import Study
from hpvjax.study.timelines import Scenario, Timelines

SOLVERS = ("auto", "equilibrium", *ODE_SOLVERS)
YEARS_TO_SETTLE = 120.0  # the paper's stand-in for the equilibrium
CHECK_RTOL = 1e-6  # of the Kvaerno solves against which quicker ones are held
NOTABLE_DISAGREEMENT = 0.01
_EMPTIED = 0.1
_NEXT_TO_NONE = 1e-3  # in a measure's unit
Rates = Float[Array, "time measure sex activity age"]


@dataclass(frozen=True)
class Solver:
    """`auto` solves for an equilibrium directly, and takes Kvaerno for a time course.

    Under vaccination it takes fixed steps, as many as `rtol` calls for.
    """

    name: str = "auto"
    rtol: float = 1e-4

    def __post_init__(self) -> None:
        check_choice("solver", self.name, SOLVERS)
        check_range("rtol", self.rtol, 1e-12, 0.1)

    @property
    def ode(self) -> str:
        return "tsit5" if self.name == "tsit5" else "kvaerno"

    def integrates(self, times: np.ndarray) -> bool:
        """Whether these times, of which infinity is the equilibrium, take an ODE solve."""
        if self.name == "equilibrium" and np.isfinite(times).any():
            raise InputError(
                "The equilibrium solver cannot give a time course, and one is needed here. "
                "Choose the solver auto, kvaerno or tsit5."
            )
        return self.name in ODE_SOLVERS or bool(np.isfinite(times).any())

    def states(self, model: Model, times: np.ndarray) -> Array:
        """The states at increasing times since the introduction."""
        if self.name in ODE_SOLVERS:
            times = np.where(np.isinf(times), YEARS_TO_SETTLE, times)
        parts = []
        if len(finite := times[np.isfinite(times)]):
            ordered, place = np.unique(finite, return_inverse=True)
            start = initial_state(model)
            parts.append(time_course(model, start, ordered, solver=self.ode, rtol=self.rtol)[place])
        if np.isinf(times[-1]):
            parts.append(equilibrium(model)[None])
        return jnp.concatenate(parts)

    def rates(self, model: Model, times: np.ndarray) -> Rates:
        return measured(model, self.states(model, times), ends_at_rest=np.isinf(times[-1]))

    def years(
        self,
        model: Model,
        eras: Model | None,
        start: State,
        timeline: Timeline,
        doses: Doses,
        others: list[Array | None],
        *,
        may_take_fixed_steps: bool,
    ) -> Years:
        solver = FIXED_STEPS if may_take_fixed_steps and self.name == "auto" else self.ode
        return trajectory(
            model, eras, start, timeline, doses, others, solver=solver, rtol=self.rtol
        )


def relative_errors(own: np.ndarray, checked: np.ndarray, *, is_vaccinated: bool) -> np.ndarray:
    """In [draw, time, measure, sex, age]. What vaccination empties counts against the peak."""
    least = _EMPTIED * own.max(axis=(1, 3, 4), keepdims=True) * is_vaccinated + _NEXT_TO_NONE
    return np.abs(checked - own) / np.maximum(np.maximum(own, checked), least)


def eras_of(
    parameter_map: ParameterMap, values: Array | np.ndarray, timeline: Timeline
) -> Model | None:
    """The study's model in each of the timeline's eras, or None if no parameter changes."""

    def in_era(holding: Array | np.ndarray) -> Model:
        settings = zip(timeline.settings, holding, strict=True)
        return parameter_map.model_at(
            values, [NewValue(*setting, is_on) for setting, is_on in settings]
        )

    return jax.vmap(in_era)(timeline.holding) if timeline.settings else None


def measured(model: Model, states: Array, *, ends_at_rest: bool) -> Rates:
    """Each state's measures. The last state may be the equilibrium, which then needs no solve."""
    others = None
    if has_background(model):
        others = background(model, states[-1] if ends_at_rest else equilibrium(model))
    return jax.vmap(lambda state: observe(model, state, others))(states)


class Forward(Traceable):
    """A study's model, solved at the times of its rows."""

    traced = ("parameter_map", "design")
    static = ("solver", "programme")

    def __init__(self, study: Study, solver: Solver, design: Design | None = None) -> None:
        self.parameter_map, self.design = study.parameter_map, design or study.design
        self.solver, self.programme = solver, study.programme

    def rates(self, model: Model, values: Array) -> Rates:
        """`model` is the study's at these `values`."""
        times, programme, parameter_map = self.design.times, self.programme, self.parameter_map
        if programme is None or len(times) == 1:
            return self.solver.rates(model, times)
        scenario = Scenario.of(programme.name, programme)
        timelines = Timelines([scenario], model.structure, programme.first_year, len(times) - 1)
        doses = timelines.doses(scenario, parameter_map.numbers(scenario.named, values))
        at_rest, timeline = equilibrium(model), timelines.timeline(scenario)
        others, eras = background(model, at_rest), eras_of(parameter_map, values, timeline)
        years = self.solver.years(
            model, eras, at_rest, timeline, doses, others, may_take_fixed_steps=True
        )
        return jnp.concatenate([years.mean, observe(model, at_rest, others)[None]])

    def predict(self, values: Array) -> tuple[Array, Float[Array, "time measure sex age"]]:
        """The design's terms, and the rates."""
        rates = self.rates(model := self.parameter_map.model_at(values), values)
        return self.design.terms(rates), over_activity(model.structure, rates)
