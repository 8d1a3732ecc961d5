"""ODE solves with adaptive steps, by diffrax.

diffrax is slow to import and a program from the cache needs none of it, so `time_course` imports
this module only when it traces a solve. The methods are:

- Kvaerno5, a stiffly accurate ESDIRK method of order 5, with an error estimate of order 4. Kværnø
  (2004), "Singly diagonally implicit Runge-Kutta methods with an explicit first stage", BIT
  Numerical Mathematics 44, 489-502.
- Tsit5, an explicit Runge-Kutta pair of the same orders. Tsitouras (2011), "Runge-Kutta pairs of
  order 5 (4) satisfying only the first column simplifying assumption", Computers & Mathematics
  with Applications 62, 770-775.
- Gradients by online checkpointing. Stumm and Walther (2010), "New algorithms for optimal online
  checkpointing", SIAM Journal on Scientific Computing 32, 836-854.
"""

import inspect
import os
from collections.abc import Callable
from functools import partial
from types import FunctionType, SimpleNamespace

import diffrax
import equinox
import equinox.internal
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpvjax.model.dynamics import Model, State, vector_field
from hpvjax.solvers.stages import StageSolver

# Small groups matter as much as large ones, so error control is relative down to this share.
_SMALLEST_SHARE = 1e-5
_STAGE_TOLERANCE = 0.1  # as a share of a step's tolerance
_LEAST_STEP = 1e-9  # a solve that has gone NaN shrinks its steps, and ends here
_MOST_STEPS = 100_000
_CHECKPOINTS = 128


def _diffeqsolve_without_callbacks() -> Callable[..., diffrax.Solution]:
    """Return a copy of `diffrax.diffeqsolve` whose checks of the times give NaN and do not raise.

    Even with `throw=False`, diffrax checks the times with equinox's `error_if`, which raises from
    a callback to the host. A program with a callback can be neither cached nor exported. The only
    switch, EQX_ON_ERROR, holds for the whole process and would silence the user's own checks. So
    the copy runs diffrax's code with its own `error_if`, and neither library is changed. Someone
    who has set that variable, as for debugging, still gets what it asks for.
    """
    error_if = partial(equinox.error_if, on_error=os.environ.get("EQX_ON_ERROR", "nan"))
    internals = SimpleNamespace(**vars(equinox.internal) | {"error_if": error_if})
    original = inspect.unwrap(diffrax.diffeqsolve)
    names = original.__globals__ | {"eqxi": internals}  # diffrax's name for equinox.internal
    copy = FunctionType(original.__code__, names, argdefs=original.__defaults__)
    copy.__kwdefaults__ = original.__kwdefaults__
    return equinox.filter_jit(copy)


_diffeqsolve = _diffeqsolve_without_callbacks()


def method(name: str, rtol: float) -> diffrax.AbstractSolver:
    """Return diffrax's solver for "tsit5" or "kvaerno"."""
    if name == "tsit5":
        return diffrax.Tsit5()
    stage_rtol = _STAGE_TOLERANCE * rtol
    stages = StageSolver(rtol=stage_rtol, atol=stage_rtol * _SMALLEST_SHARE)
    return diffrax.Kvaerno5(root_finder=stages)


def integrate(
    solver: diffrax.AbstractSolver,
    times: np.ndarray | Array,
    rtol: float,
    model: Model,
    start: State,
    first_step: float,
) -> Array:
    """Return the states at `times` by any diffrax solver, or NaN if the solve fails."""
    solution = _diffeqsolve(
        diffrax.ODETerm(vector_field),
        solver,
        t0=0.0,
        t1=jnp.asarray(times[-1], start.dtype),
        dt0=first_step,
        y0=jnp.nan_to_num(start),  # from NaN, the step size would be NaN too, and never too small
        args=model,
        saveat=diffrax.SaveAt(ts=jnp.asarray(times, start.dtype)),
        stepsize_controller=diffrax.PIDController(
            rtol=rtol, atol=rtol * _SMALLEST_SHARE, dtmin=_LEAST_STEP, force_dtmin=False
        ),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=_CHECKPOINTS),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    is_solved = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(start).all()
    return jnp.where(is_solved, solution.ys, jnp.nan)
