"""Time courses, by diffrax."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model.dynamics import Model, State

ODE_SOLVERS = ("kvaerno", "tsit5")
FIRST_STEP = 0.05


def time_course(
    model: Model,
    start: State,
    times: Float[np.ndarray | Array, " time"],
    *,
    solver: str = "kvaerno",
    rtol: float = 1e-6,
    first_step: float = FIRST_STEP,
) -> Float[Array, "time compartment status sex activity age"]:
    """The states at increasing `times`, counted from `start`. NaN if the solve fails."""
    if isinstance(times, np.ndarray) and times[-1] == 0:
        return jnp.broadcast_to(start, (len(times), *start.shape))

    def by(name: str) -> Callable:
        return lambda times, model, start: _solve(
            name, lax.stop_gradient(times), rtol, model, start, first_step
        )

    if solver == "tsit5":
        return by(solver)(times, model, start)
    # diffrax differentiates an implicit stage by a dense LU, and raises if that fails.
    return _with_gradient_of(by("tsit5"), by(solver))(times, model, start)


def state_after(model: Model, start: State, years: Array, rtol: float) -> State:
    """Like `time_course`, but for a span that may be traced, and without a gradient."""
    return _solve("kvaerno", years[None], rtol, model, start, FIRST_STEP)[0]


def _solve(
    name: str, times: Array, rtol: float, model: Model, start: State, first_step: float
) -> Array:
    with jax.core.eval_context():  # so that nothing made on import belongs to the caller's trace
        from hpvjax.solvers.adaptive_steps import integrate, method

    return integrate(method(name, rtol), times, rtol, model, start, first_step)


def _with_gradient_of(stand_in: Callable, function: Callable) -> Callable:
    @jax.custom_vjp
    def combined(*arguments: PyTree) -> Array:
        return function(*arguments)

    combined.defvjp(
        lambda *arguments: (function(*arguments), arguments),
        lambda arguments, cotangent: jax.vjp(stand_in, *arguments)[1](cotangent),
    )
    return combined
