"""The course of the infection: from parameters and a programme to yearly values.

The target, simulations, forecasts and hindcasts all go through `course`, which alone chooses among
the solvers. With the solver `auto`:

| To reach | It takes |
|---|---|
| The equilibrium | The direct solve of `equilibrium.py` |
| A time since the infection's introduction | Kvaerno, from `time_course.py` |
| The years of a programme that begins at the equilibrium | The steps of `fixed_steps.py` |
| The years of a programme that begins at such a time | Kvaerno |

Fixed steps do not control their own error, so fits and forecasts check them with `steps_error`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.errors import InputError, check_choice, check_range
from hpvjax.model.dynamics import Model, State, initial_state
from hpvjax.model.measures import Background, background_of, has_background, observe
from hpvjax.model.scope import NewValue
from hpvjax.model.vaccination import Doses, Timeline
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

ModelWith = Callable[[Sequence[NewValue]], Model]  # the model under some changes of its parameters


@dataclass(frozen=True)
class Solver:
    """The user's choice."""

    name: str = "auto"
    rtol: float = 1e-4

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

    def adaptive(self) -> "Solver":
        """The same tolerance, with no fixed steps."""
        return replace(self, name=self.ode)


class Course(NamedTuple):
    """All is NaN from a failed solve on. What a caller leaves unused costs nothing."""

    model: Model  # before any change
    final_model: Model  # after all of them
    background: Background | None
    # At each of the times, before any programme.
    states: Float[Array, "time compartment 1 sex activity age"]
    measures: Float[Array, "time measure sex activity age"]
    years: Years | None  # those of the programme


def course(
    model_with: ModelWith,
    solver: Solver,
    times: np.ndarray = AT_EQUILIBRIUM,
    timeline: Timeline | None = None,
    doses: Doses | None = None,
) -> Course:
    """The infection at increasing `times`, and then through the years of any programme.

    It is pure JAX, so it works under jit, vmap and grad.
    """
    model = model_with(())
    reaches_equilibrium = bool(np.isinf(times[-1]))
    if timeline is None and solver.name in ODE_SOLVERS:
        times = np.where(np.isinf(times), YEARS_TO_SETTLE, times)
    states = _states_at(model, times, solver)
    background = None
    if has_background(model):
        settled = states[-1] if reaches_equilibrium else equilibrium(model)
        background = background_of(model, settled)
    measures = jax.vmap(lambda state: observe(model, state, background))(states)
    if timeline is None or doses is None:
        return Course(model, model, background, states, measures, None)

    if not reaches_equilibrium:
        timeline = replace(timeline, idle_parts=0)  # the infection moves even before the first dose
    model_in = _by_period(model, model_with, timeline)
    method = FIXED_STEPS if solver.takes_fixed_steps(times) else solver.ode
    years = follow_timeline(
        model_in, states[-1], timeline, doses, background, method=method, rtol=solver.rtol
    )
    return Course(model, model_in(-1), background, states, measures, years)


def _states_at(model: Model, times: np.ndarray, solver: Solver) -> State:
    states = []
    finite = times[np.isfinite(times)]
    if len(finite):
        ordered, place = np.unique(finite, return_inverse=True)
        solve = partial(time_course, solver=solver.ode, rtol=solver.rtol)
        states.append(solve(model, initial_state(model), ordered)[place])
    if np.isinf(times[-1]):
        states.append(equilibrium(model)[None])
    return jnp.concatenate(states)


def _by_period(
    model: Model, model_with: ModelWith, timeline: Timeline
) -> Callable[[Array | int], Model]:
    """A function that gives the model in each of the timeline's periods."""
    if not timeline.changes:
        return lambda period: model

    def under(in_force: Array) -> Model:
        pairs = zip(timeline.changes, in_force, strict=True)
        return model_with([NewValue(name, formula, is_on) for (name, formula), is_on in pairs])

    models = jax.vmap(under)(jnp.asarray(timeline.in_force))
    return lambda period: jax.tree.map(lambda x: x[period], models)


def relative_errors(
    own: np.ndarray, checked: np.ndarray, floor: np.ndarray | float = 0
) -> np.ndarray:
    """Of measures in [draw, time, measure, sex, age]. Values below `floor` count against that."""
    return np.abs(checked - own) / np.maximum(np.maximum(own, checked), floor + _NEXT_TO_NONE)


def steps_error(own: np.ndarray, checked: np.ndarray) -> np.ndarray:
    """The same under vaccination, where a group that it empties counts against the peak."""
    return relative_errors(own, checked, _EMPTIED * own.max(axis=(1, 3, 4), keepdims=True))
