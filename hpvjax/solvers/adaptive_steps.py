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
from typing import Any, NamedTuple

import diffrax
import equinox
import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array, lax

from hpvjax.model.balance import Balance, Flows
from hpvjax.model.dynamics import (
    Model,
    State,
    arrivals,
    departure_rate,
    force_of_infection,
    vector_field,
)

# Small groups matter as much as large ones, so error control is relative down to this share.
_SMALLEST_SHARE = 1e-5
_FAINT_INFECTION = 1e-3  # as the largest share of a group that carries it
_STAGE_TOLERANCE = 0.1  # as a share of a step's tolerance
_LEAST_STEP = 1e-9  # a solve that has gone NaN shrinks its steps, and ends here
_MOST_STEPS = 100_000
_MOST_STEPS_TO_ANY_ORDER = 16**3  # each power of 16 is one more loop to compile
_MOST_SWEEPS = 60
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


def method(name: str, rtol: float, is_linear: bool = False) -> diffrax.AbstractSolver:
    """Return diffrax's solver for "tsit5" or "kvaerno"."""
    if name == "tsit5":
        return diffrax.Tsit5()
    stage_rtol = _STAGE_TOLERANCE * rtol
    kind = _LinearStageSolver if is_linear else StageSolver
    stages = kind(rtol=stage_rtol, atol=stage_rtol * _SMALLEST_SHARE)
    return diffrax.Kvaerno5(root_finder=stages)


def _scale_of(model: Model, state: State) -> Array:
    """Return what each compartment's absolute tolerance is multiplied by.

    An infection that has nearly gone can return, and when it does depends on how much was left.
    So the tolerance of its carriers shrinks with them.
    """
    carriers = np.array(model.history.carriers)
    largest = lax.stop_gradient(jnp.nan_to_num(jnp.abs(state[carriers]).max()))
    least = np.sqrt(jnp.finfo(state.dtype).tiny)
    scale = jnp.clip(largest / _FAINT_INFECTION, least, 1).astype(state.dtype)
    return jnp.ones(len(state), state.dtype).at[carriers].set(scale).reshape(-1, 1, 1, 1, 1)


def integrate(
    solver: diffrax.AbstractSolver,
    times: np.ndarray | Array,
    rtol: float,
    model: Model,
    start: State,
    first_step: float,
    any_order: bool = False,
) -> Array:
    """Return the states at `times` by any diffrax solver, or NaN if the solve fails."""
    checkpointed = diffrax.RecursiveCheckpointAdjoint(checkpoints=_CHECKPOINTS)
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
            rtol=rtol,
            atol=rtol * _SMALLEST_SHARE * _scale_of(model, start),
            dtmin=_LEAST_STEP,
            force_dtmin=False,
        ),
        adjoint=diffrax.DirectAdjoint() if any_order else checkpointed,
        max_steps=_MOST_STEPS_TO_ANY_ORDER if any_order else _MOST_STEPS,
        throw=False,
    )
    is_solved = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(start).all()
    return jnp.where(is_solved, jnp.asarray(solution.ys), jnp.nan)


class _Linear(NamedTuple):
    """The equation m' = A m + x, whose solution from 0 is, at time 1, a passage's mean."""

    pole: Array  # by which the flows and the force have been multiplied
    flows: Flows
    force: Array
    start: Array


def _linear_field(time: object, mean: Array, problem: _Linear) -> Array:
    gains = problem.flows.net_gains(problem.force, list(mean))
    return jnp.stack(gains) / problem.pole + problem.start


def mean_over_span(
    name: str, rtol: float, pole: float, flows: Flows, force: Array, start: Array
) -> Array:
    """Return the mean of a `Passage` by "tsit5" or "kvaerno", or NaN if the solve fails."""
    problem = _Linear(jnp.asarray(pole, start.dtype), flows, force, start)
    is_finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(problem)]).all()
    solution = _diffeqsolve(
        diffrax.ODETerm(_linear_field),
        method(name, rtol, is_linear=True),
        t0=0.0,
        t1=1.0,
        dt0=0.25,
        y0=jnp.zeros_like(start),
        args=jax.tree.map(lambda x: jnp.where(is_finite, x, 1), problem),
        stepsize_controller=diffrax.PIDController(
            rtol=rtol, atol=rtol * _SMALLEST_SHARE, dtmin=_LEAST_STEP, force_dtmin=False
        ),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    is_solved = (solution.result == diffrax.RESULTS.successful) & is_finite
    return jnp.where(is_solved, jnp.asarray(solution.ys)[0], jnp.nan)


class _Status(NamedTuple):
    finished: Array
    converged: Array


class _Iterate(NamedTuple):
    state: State
    change: Array  # the largest in the last sweep, in units of the tolerance
    sweeps: Array


class StageSolver(optx.AbstractRootFinder):
    """The `root_finder` of `diffrax.Kvaerno5`, for an equation whose `args` is the model.

    A stage solves Y = known + hγ · f(Y), where h is the step and γ is the tableau's diagonal. This
    does so by fixed-point iteration, with no Jacobian. A sweep holds the force of infection and
    the arrivals from other groups at their last values, which leaves each group the linear
    equations of its `Balance`. The sweeps converge at any step size near a stable state and keep
    each group's total exact. One costs about as much as an evaluation of the vector field.

    All sweeps run inside one `step`, as optimistix's checks would cost more than a sweep does.
    """

    rtol: float
    atol: float
    norm: Callable[[State], Array] = optx.max_norm

    def init(
        self, fn: Callable, y: State, args: tuple, options: dict, *_: object, **__: object
    ) -> _Status:
        return options.get("init_state", _Status(jnp.array(False), jnp.array(False)))

    def step(self, fn: Callable, y: State, args: tuple, *_: object) -> tuple[State, _Status, None]:
        # diffrax's unknown is the slope f(Y). It sends the explicit first stage here too.
        _stage, diagonal, _field, _product, time, known, model, step_size = args
        span = diagonal * step_size
        slope, converged = lax.cond(
            span == 0,
            lambda: (self._slope(time, known, model), jnp.array(True)),
            lambda: self._solve(model, known, span, y),
        )
        return slope, _Status(jnp.array(True), converged), None

    def _slope(self, time: Array, state: State, model: Any) -> State:
        return vector_field(time, state, model)

    def _solve(self, model: Any, known: State, span: Array, guess: State) -> tuple[State, Array]:
        """Return the stage's slope, and whether the sweeps converged. `span` is hγ."""
        balance = Balance.prepare(model.rates.flows, departure_rate(model) + 1 / span, len(known))
        carried_over = known / span
        atol = self.atol * _scale_of(model, known)

        def sweep(last: _Iterate) -> _Iterate:
            # A poor first guess may hold negative shares.
            force = jnp.maximum(force_of_infection(model, last.state), 0)
            state = jnp.stack(balance.solve(force, carried_over + arrivals(model, last.state)))
            change = jnp.abs(state - last.state) / (atol + self.rtol * jnp.abs(state))
            return _Iterate(state, jnp.max(change), last.sweeps + 1)

        def is_unfinished(last: _Iterate) -> Array:
            return (last.change > 1) & (last.sweeps < _MOST_SWEEPS)

        first = _Iterate(known + span * guess, jnp.array(jnp.inf, known.dtype), jnp.array(0))
        final = lax.while_loop(is_unfinished, sweep, first)
        return (final.state - known) / span, final.change <= 1

    def terminate(
        self, fn: Callable, y: State, args: tuple, options: dict, state: _Status, tags: frozenset
    ) -> tuple[Array, optx.RESULTS]:
        failed = state.finished & ~state.converged
        return state.finished, optx.RESULTS.where(
            failed, optx.RESULTS.nonlinear_divergence, optx.RESULTS.successful
        )

    def postprocess(
        self, fn: Callable, y: State, aux: None, *_: object
    ) -> tuple[State, None, dict]:
        return y, aux, {}


class _LinearStageSolver(StageSolver):
    """Solves a stage of a `_Linear` equation, which is one `Balance`."""

    def _slope(self, time: Array, state: Array, model: _Linear) -> Array:
        return _linear_field(time, state, model)

    def _solve(
        self, model: _Linear, known: Array, span: Array, guess: Array
    ) -> tuple[Array, Array]:
        rate = model.pole / span
        balance = Balance.prepare(model.flows, rate, len(known))
        state = jnp.stack(balance.solve(model.force, rate * (known + span * model.start)))
        return (state - known) / span, jnp.array(True)
