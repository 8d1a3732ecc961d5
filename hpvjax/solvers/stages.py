"""A root finder for Kvaerno's implicit stages that needs no Jacobian.

A stage of a singly diagonally implicit Runge-Kutta method solves Y = known + hγ · f(Y), where h is
the step and γ is the tableau's diagonal (Kværnø 2004, "Singly diagonally implicit Runge-Kutta
methods with an explicit first stage", BIT Numerical Mathematics 44, 489-502).

This module solves it by fixed-point iteration. A sweep holds the force of infection and the
arrivals from other groups at their last values, which leaves each group the linear equations of
its `Balance`. The sweeps converge at any step size near a stable state and keep each group's total
exact. One costs about as much as an evaluation of the vector field.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax

from hpvjax.model.balance import Balance
from hpvjax.model.dynamics import (
    Model,
    State,
    arrivals,
    departure_rate,
    force_of_infection,
    vector_field,
)

_MOST_SWEEPS = 60


class _Status(NamedTuple):
    finished: Array
    converged: Array


class _Iterate(NamedTuple):
    state: State
    change: Array  # the largest in the last sweep, in units of the tolerance
    sweeps: Array


class StageSolver(optx.AbstractRootFinder):
    """The `root_finder` of `diffrax.Kvaerno5`, for an equation whose `args` is the model.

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
            lambda: (vector_field(time, known, model), jnp.array(True)),
            lambda: self._solve(model, known, span, y),
        )
        return slope, _Status(jnp.array(True), converged), None

    def _solve(self, model: Model, known: State, span: Array, guess: State) -> tuple[State, Array]:
        """Return the stage's slope, and whether the sweeps converged. `span` is hγ."""
        balance = Balance.prepare(model.rates.flows, departure_rate(model) + 1 / span, len(known))
        carried_over = known / span

        def sweep(last: _Iterate) -> _Iterate:
            # A poor first guess may hold negative shares.
            force = jnp.maximum(force_of_infection(model, last.state), 0)
            state = jnp.stack(balance.solve(force, carried_over + arrivals(model, last.state)))
            change = jnp.abs(state - last.state) / (self.atol + self.rtol * jnp.abs(state))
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
