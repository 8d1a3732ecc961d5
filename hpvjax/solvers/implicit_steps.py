"""Implicit steps for one member, which serve where a rate is too fast for explicit ones.

The scheme is the implicit-explicit Runge-Kutta pair SSP3(4,3,3) of Pareschi and Russo (2005,
"Implicit-explicit Runge-Kutta schemes and applications to hyperbolic systems with relaxation"), in
the semi-implicit form of Boscarino, Filbet and Russo (2016, "High order semi-implicit schemes for
time dependent partial differential equations"). Each stage takes the force of infection and the
arrivals from an explicit estimate, and solves every group's `Balance` exactly. It is of third
order and L-stable, so no rate is too fast for it, and accuracy alone sets the number of steps.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hpvjax.model.balance import Balance, total
from hpvjax.model.dynamics import (
    Arrivals,
    Model,
    State,
    departure_rate,
    infectious_partners,
    susceptibility_to_partners,
)
from hpvjax.model.measures import Exposed, exposed_compartments
from hpvjax.solvers.batching import computed_once

# The two tableaux below their diagonals. That of the implicit one is alpha throughout.
_ALPHA = 0.24169426078821
_BETA = 0.06042356519705
_ETA = 0.12915286960590
_IMPLICIT = ((), (-_ALPHA,), (0, 1 - _ALPHA), (_BETA, _ETA, 0.5 - _BETA - _ETA - _ALPHA))
_EXPLICIT = ((), (0,), (0, 1), (0, 0.25, 0.25))
_WEIGHTS = (0, 1 / 6, 1 / 6, 2 / 3)


def implicit_span(
    model: Model, start: State, span: Array, steps: int
) -> tuple[State, State, Exposed]:
    """Return the state after a span of so many equal steps, and its means over the span."""
    once = partial(computed_once, start.ravel()[0] != -1)
    # An implicit stage is a balance in which everyone also leaves, and comes back, this fast.
    stage_rate = steps / (_ALPHA * span)
    balance = Balance.prepare(model.rates.flows, departure_rate(model) + stage_rate, len(start))
    balance = jax.tree.map(model.flat, balance)
    susceptibility = susceptibility_to_partners(model)
    arrivals = Arrivals.of(model)

    # The stages are a loop, so that they are compiled once. `stages` begins with the step's start.
    def stage(carried: tuple[Array, Exposed], row: tuple) -> tuple[tuple[Array, Exposed], None]:
        stages, exposed = carried
        place, of_known, of_estimate, weight = row
        estimate = once(_combine, of_estimate, stages[:-1])
        partners = infectious_partners(model, estimate.reshape(start.shape), once)
        force = once(lambda: model.flat(susceptibility * partners))
        staying = stage_rate * _combine(of_known, stages[:-1])
        inflow = once(lambda: staying + jnp.stack(arrivals.into(list(estimate))))
        shares = once(balance.solve, force, inflow)
        exposed = {k: x + weight / steps * force * shares[k] for k, x in exposed.items()}
        return (stages.at[place].set(jnp.stack(shares)), exposed), None

    rows = (
        np.arange(1, 1 + len(_WEIGHTS)),
        np.array([_in_stages(row)[:-1] for row in _IMPLICIT]),
        np.array([_in_stages(row)[:-1] for row in _EXPLICIT]),
        np.array(_WEIGHTS),
    )

    def step(carried: tuple[Array, Array, Exposed], _: None) -> tuple[tuple, None]:
        state, mean, exposed = carried
        stages = jnp.broadcast_to(state, (1 + len(_WEIGHTS), *state.shape))
        (stages, exposed), _ = lax.scan(stage, (stages, exposed), rows)
        mean += _combine(np.array(_WEIGHTS) / steps, stages[1:])
        return (_combine(_in_stages(_WEIGHTS), stages), mean, exposed), None

    state = start.reshape(len(start), -1)
    no_exposure = dict.fromkeys(exposed_compartments(model), jnp.zeros_like(state[0]))
    carried, _ = lax.scan(step, (state, jnp.zeros_like(state), no_exposure), length=steps)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *model.shape), carried)


def _in_stages(slope_weights: Sequence[float]) -> np.ndarray:
    """A row of a tableau, as weights of the step's start and of the stages themselves.

    So the slopes are never formed: stage k's is (stage k - its known part) / (alpha · step).
    """
    start, *stages = np.eye(1 + len(_WEIGHTS))
    slopes = [(stages[k] - _in_stages(_IMPLICIT[k])) / _ALPHA for k in range(len(slope_weights))]
    return start + sum(weight * slope for weight, slope in zip(slope_weights, slopes, strict=True))


def _combine(weights: Array | np.ndarray, stages: Array) -> Array:
    """Return the weighted sum of the stages."""
    return total([weight * stage for weight, stage in zip(weights, stages, strict=True)])
