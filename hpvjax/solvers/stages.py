"""A root finder for Kvaerno's implicit stages that needs no Jacobian.

A stage asks for Y = known + hγ · f(Y). With the force of infection and the arrivals from other
groups held at their last values, every group's equations are its `Balance`. Repeating
that converges at any step size near a stable state, keeps each group's total exact, and costs
about as much as one evaluation of the vector field.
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


class StageSolver(optx.AbstractRootFinder):
    """For `diffrax.Kvaerno5(root_finder=...)`, with the model as the equation's `args`.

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
        balance = Balance.prepare(model.rates.flows, departure_rate(model) + 1 / span, len(known))
        carried_over = known / span

        def sweep(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, _, sweeps = carry
            # A poor first guess may hold negative shares.
            force = jnp.maximum(force_of_infection(model, state), 0)
            swept = jnp.stack(balance.solve(force, carried_over + arrivals(model, state)))
            change = jnp.max(jnp.abs(swept - state) / (self.atol + self.rtol * jnp.abs(swept)))
            return swept, change, sweeps + 1

        state, change, _ = lax.while_loop(
            lambda carry: (carry[1] > 1) & (carry[2] < _MOST_SWEEPS),
            sweep,
            (known + span * guess, jnp.array(jnp.inf, known.dtype), jnp.array(0)),
        )
        return (state - known) / span, change <= 1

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
