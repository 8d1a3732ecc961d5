"""The former interface of `adaptive_steps.time_course`."""

from functools import partial
from typing import Any

import jax

from hpvjax.model.dynamics import Equations, Model
from hpvjax.model.sexes import State, as_state, by_sex
from hpvjax.solvers.solver import adaptive_steps


def time_course(model: Model, start: State, times: Any, **options: Any) -> State:
    shares = by_sex(model.history, start)
    solved = adaptive_steps().time_course(Equations(model), shares, times, **options)
    return jax.vmap(partial(as_state, model.history))(solved)
