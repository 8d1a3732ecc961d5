"""Short spans in steps of one length, which keep a density smooth and quick to differentiate.

The scheme is the implicit-explicit Runge-Kutta pair SSP3(4,3,3) of Pareschi and Russo (2005,
"Implicit-explicit Runge-Kutta schemes and applications to hyperbolic systems with relaxation"), in
the semi-implicit form of Boscarino, Filbet and Russo (2016, "High order semi-implicit schemes for
time dependent partial differential equations"). Each stage takes the force of infection and the
arrivals from an explicit estimate, and solves every group's `Balance` exactly. It is of third
order and L-stable, so no rate is too fast for it, and accuracy alone sets the number of steps.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from hpvjax.model.balance import Balance, total
from hpvjax.model.dynamics import (
    Arrivals,
    Flat,
    Model,
    State,
    departure_rate,
    infectious_partners,
    susceptibility_to_partners,
)
from hpvjax.model.measures import Exposed, exposed_compartments
from hpvjax.runtime import devices

# The two tableaux below their diagonals. That of the implicit one is alpha throughout.
_ALPHA = 0.24169426078821
_BETA = 0.06042356519705
_ETA = 0.12915286960590
_IMPLICIT = ((), (-_ALPHA,), (0, 1 - _ALPHA), (_BETA, _ETA, 0.5 - _BETA - _ETA - _ALPHA))
_EXPLICIT = ((), (0,), (0, 1), (0, 0.25, 0.25))
_WEIGHTS = (0, 1 / 6, 1 / 6, 2 / 3)

_USUAL_RTOL = 1e-4
_USUAL_STEPS_A_YEAR = 4
Shares = list[Flat]  # by compartment


def steps_for(span: float, rtol: float) -> int:
    """The error falls with the cube of the step."""
    return math.ceil(span * _USUAL_STEPS_A_YEAR * (_USUAL_RTOL / rtol) ** (1 / 3) - 1e-9)


class _Progress(NamedTuple):
    state: Shares
    # Each step's means, added up.
    summed_state: Shares
    summed_exposure: Exposed


class Stepper:
    """For spans of one length under one model, whose coverage on entry alone may differ."""

    def __init__(self, model: Model, span: Array | float, steps: int) -> None:
        self._model = model
        self._steps = steps
        # An implicit stage is a balance in which everyone also leaves, and comes back, this fast.
        self._stage_rate = steps / (_ALPHA * span)
        outflow = departure_rate(model) + self._stage_rate
        balance = Balance.prepare(model.rates.flows, outflow, len(model.history.compartments))
        self._balance = jax.tree.map(model.flat, balance)
        self._susceptibility = model.flat(susceptibility_to_partners(model))

    def advance(
        self, start: State, arrivals: Arrivals, traced_true: Array
    ) -> tuple[State, State, Exposed]:
        """The state after the span, and its means over it.

        `traced_true` is true, but must be unknown while tracing: see `_computed_once`.
        """
        zero = jnp.zeros(start[0].size, start.dtype)
        progress = _Progress(
            state=[share.ravel() for share in start],
            summed_state=[zero] * len(start),
            summed_exposure=dict.fromkeys(exposed_compartments(self._model), zero),
        )
        step = partial(self._step, arrivals, partial(_computed_once, traced_true))
        progress, _ = lax.scan(step, progress, length=self._steps)
        progress = jax.tree.map(lambda x: x.reshape(self._model.shape), progress)
        return (
            jnp.stack(progress.state),
            jnp.stack(progress.summed_state) / self._steps,
            {k: x / self._steps for k, x in progress.summed_exposure.items()},
        )

    def _step(
        self, arrivals: Arrivals, once: Callable, progress: _Progress, _: None
    ) -> tuple[_Progress, None]:
        stages = [progress.state]
        exposure = progress.summed_exposure
        forces: dict[bytes, Flat] = {}  # the first two stages have the same estimate
        for implicit, explicit, weight in zip(_IMPLICIT, _EXPLICIT, _WEIGHTS, strict=True):
            known = _in_stages(implicit)
            estimate = _in_stages(explicit)
            if estimate.tobytes() not in forces:
                forces[estimate.tobytes()] = self._force(_combine(estimate, stages), once)
            force = forces[estimate.tobytes()]
            inflow = once(partial(self._inflow, arrivals, known, estimate), stages)
            stage = once(self._balance.solve, force, inflow)
            stages = [*stages, stage]
            if weight:
                exposure = {k: x + weight * force * stage[k] for k, x in exposure.items()}
        summed_state = _combine([1, *_WEIGHTS], [progress.summed_state, *stages[1:]])
        return _Progress(_combine(_in_stages(_WEIGHTS), stages), summed_state, exposure), None

    def _inflow(
        self, arrivals: Arrivals, known: np.ndarray, estimate: np.ndarray, stages: list[Shares]
    ) -> Shares:
        arriving = arrivals.into(_combine(estimate, stages))
        staying = _combine(known, stages)
        return [self._stage_rate * x + more for x, more in zip(staying, arriving, strict=True)]

    def _force(self, shares: Shares, once: Callable) -> Flat:
        model = self._model
        partners = infectious_partners(model, [x.reshape(model.shape) for x in shares], once)
        return once(lambda x: self._susceptibility * model.flat(x), partners)


def _computed_once(traced_true: Array, function: Callable, *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, in a branch that is always taken.

    On a CPU, XLA computes a result again wherever it is used, unless a branch holds it.
    """
    if not devices.on_cpu():
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    result = lax.cond(
        traced_true,
        jaxpr_as_fun(traced),
        lambda *_: [jnp.zeros(x.shape, x.dtype) for x in jax.tree.leaves(shapes)],
        *jax.tree.leaves(arguments),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), result)


def _in_stages(slope_weights: Sequence[float]) -> np.ndarray:
    """A row of a tableau, as weights of the step's start and of the stages themselves.

    So the slopes are never formed: stage k's is (stage k - its known part) / (alpha · step).
    """
    start, *stages = np.eye(1 + len(_WEIGHTS))
    slopes = [(stages[k] - _in_stages(_IMPLICIT[k])) / _ALPHA for k in range(len(slope_weights))]
    return start + sum(weight * slope for weight, slope in zip(slope_weights, slopes, strict=True))


def _combine(weights: Sequence[float] | np.ndarray, stages: Sequence[Shares]) -> Shares:
    """The weighted sum of the stages, without a product by 0 or 1."""
    used = [(float(w), x) for w, x in zip(weights, stages, strict=False) if abs(w) > 1e-12]
    return [total([x[k] if w == 1 else w * x[k] for w, x in used]) for k in range(len(stages[0]))]
