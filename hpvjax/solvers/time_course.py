"""The model's state over time, by Kvaerno's implicit method or Tsitouras's explicit one.

`adaptive_steps` cites the methods, and holds the calls to diffrax.
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model.dynamics import Model, State
from hpvjax.runtime.arrays import Numbers

FIRST_STEP = 0.05


def time_course(
    model: Model,
    start: State,
    times: Float[np.ndarray | Array, " time"],
    *,
    solver: str = "kvaerno",
    rtol: float = 1e-6,
    first_step: float = FIRST_STEP,
    any_order: bool = False,
) -> Float[Array, "time compartment status sex activity age"]:
    """Return the states at increasing `times`, counted from `start`, or NaN if the solve fails."""
    if isinstance(times, np.ndarray) and times[-1] == 0:
        return jnp.broadcast_to(start, (len(times), *start.shape))

    def solve(name: str, times: Numbers, model: Model, start: State) -> Array:
        return _solve(name, lax.stop_gradient(times), rtol, model, start, first_step, any_order)

    explicit = partial(solve, "tsit5")
    if solver == "tsit5" or any_order:
        return explicit(times, model, start)
    # diffrax differentiates an implicit stage by a dense LU, and raises if that fails.
    implicit = _with_gradient_of(explicit, partial(solve, solver))
    return implicit(times, model, start)


def state_after(model: Model, start: State, years: Array, rtol: float) -> State:
    """Return the state after `years`, which may be traced. It has no gradient."""
    return _solve("kvaerno", years[None], rtol, model, start, FIRST_STEP)[0]


def _solve(
    name: str,
    times: Array,
    rtol: float,
    model: Model,
    start: State,
    first_step: float,
    any_order: bool = False,
) -> Array:
    steps = adaptive_steps()
    method = steps.method(name, rtol)
    return steps.integrate(method, times, rtol, model, start, first_step, any_order)


def adaptive_steps() -> ModuleType:
    """Import the module that calls diffrax, which is slow to import and seldom needed."""
    with jax.core.eval_context():  # so that nothing made on import belongs to the caller's trace
        return import_module("hpvjax.solvers.adaptive_steps")


def _with_gradient_of(stand_in: Callable, function: Callable) -> Callable:
    """Return a function that has the value of `function` and the gradient of `stand_in`."""

    @jax.custom_vjp
    def combined(*arguments: PyTree) -> Array:
        return function(*arguments)

    def forward(*arguments: PyTree) -> tuple[Array, tuple]:
        return function(*arguments), arguments

    def backward(arguments: tuple, cotangent: Array) -> tuple:
        _, pull_back = jax.vjp(stand_in, *arguments)
        return pull_back(cotangent)

    combined.defvjp(forward, backward)
    return combined
