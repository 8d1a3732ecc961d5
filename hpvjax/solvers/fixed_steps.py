"""Short spans in steps of one length, which keep a density smooth and quick to differentiate.

Each stage takes the force of infection and ageing from an explicit estimate, and solves every
group's `Balance` exactly (Boscarino, Filbet and Russo's semi-implicit form of Pareschi and Russo's
SSP3(4,3,3)). It is of third order and L-stable, so no rate is too fast for it, and accuracy alone
sets the number of steps.

Here each compartment is one flat array over [status, sex, activity, age], which vectorises best.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from hpvjax.model.balance import Balance, infectiousness, total
from hpvjax.model.dynamics import FEW_AGES, Model, State, departure_rate
from hpvjax.model.observables import Exposed, exposed_compartments
from hpvjax.runtime import devices

_ALPHA, _BETA, _ETA = 0.24169426078821, 0.06042356519705, 0.12915286960590
_IMPLICIT = ((), (-_ALPHA,), (0, 1 - _ALPHA), (_BETA, _ETA, 0.5 - _BETA - _ETA - _ALPHA))
_EXPLICIT = ((), (0,), (0, 1), (0, 0.25, 0.25))
_WEIGHTS = (0, 1 / 6, 1 / 6, 2 / 3)
_STEPS_A_YEAR, _AT_RTOL = 4, 1e-4
Shares = list[Array]  # of each compartment


def steps_for(span: float, rtol: float) -> int:
    """The error falls with the cube of the step."""
    return math.ceil(span * _STEPS_A_YEAR * (_AT_RTOL / rtol) ** (1 / 3) - 1e-9)


class Stepper:
    """For spans of one length under one model, whose statuses may differ only in their entry."""

    def __init__(self, model: Model, span: Array | float, steps: int) -> None:
        structure, statuses = model.structure, model.statuses
        self._model, self._steps, self._pace = model, steps, steps / (_ALPHA * span)
        self._shape = (len(statuses.susceptibility), *structure.sizes.shape)
        self._is_first = np.arange(structure.ages) == 0
        self._by_partner = model.age_mixing.mT
        outflow, count = departure_rate(model) + self._pace, len(model.history.compartments)
        self._balance, self._from_younger, self._acquiring = jax.tree.map(
            self._flat,
            (
                Balance.prepare(model.rates.flows, outflow, count),
                ~self._is_first / structure.widths,
                statuses.susceptibility[:, None, None, None] * model.rates.transmission,
            ),
        )

    def advance(self, start: State, entry: Array, true: Array) -> tuple[State, State, Exposed]:
        """The state after the span, and its means over it. `true` must be unknown while tracing."""
        apart = partial(_apart, true)
        entering = self._flat(
            entry[..., None, None] * self._is_first / self._model.structure.widths
        )
        exposed = exposed_compartments(self._model)

        def step(carry: tuple, _: None) -> tuple[tuple, None]:
            state, mean, exposure = carry
            stages, forces = [state], dict[bytes, Array]()
            for known, guess, weight in zip(*_tableau(), _WEIGHTS, strict=True):
                if (key := guess.tobytes()) not in forces:
                    forces[key] = self._force(_combine(guess, stages), apart)
                inflow = apart(partial(self._inflow, known, guess, entering), stages)
                stages = [*stages, apart(self._balance.solve, forces[key], inflow)]
                if weight:
                    exposure = {
                        k: x + weight * forces[key] * stages[-1][k] for k, x in exposure.items()
                    }
            mean = _combine([1, *_WEIGHTS], [mean, *stages[1:]])
            return (_combine(_onward(_WEIGHTS), stages), mean, exposure), None

        zero = jnp.zeros(math.prod(self._shape), start.dtype)
        begin = [x.ravel() for x in start], [zero] * len(start), dict.fromkeys(exposed, zero)
        end, mean, exposure = jax.tree.map(
            lambda x: x.reshape(self._shape), lax.scan(step, begin, length=self._steps)[0]
        )
        exposure = {k: x / self._steps for k, x in exposure.items()}
        return jnp.stack(end), jnp.stack(mean) / self._steps, exposure

    def _inflow(
        self, known: np.ndarray, guess: np.ndarray, entering: Array, stages: list[Shares]
    ) -> Shares:
        inflow, transitions = [], self._model.statuses.transitions
        for kept, share in zip(_combine(known, stages), _combine(guess, stages), strict=True):
            arriving = self._pace * kept + self._from_younger * jnp.pad(share[:-1], (1, 0))
            if transitions is not None:
                by_status = share.reshape(len(transitions), -1)
                arriving += total(
                    [to[:, None] * x for to, x in zip(transitions.T, by_status, strict=True)]
                ).ravel()
            inflow.append(arriving)
        return [inflow[0] + entering, *inflow[1:]]

    def _force(self, shares: Shares, apart: Callable) -> Array:
        model, by_group = self._model, [x.reshape(self._shape) for x in shares]
        partners = total(list(infectiousness(model.rates.infectious, by_group)))[::-1]

        def mix(matrix: Array, x: Array) -> Array:
            return total([matrix[:, :, k, None] * x[:, None, k] for k in range(x.shape[1])])

        mixed = apart(mix, model.activity_mixing, partners)
        if model.structure.ages > FEW_AGES:
            exposure = mixed @ self._by_partner
        else:
            exposure = apart(mix, mixed, self._by_partner)
        return apart(lambda x: self._acquiring * self._flat(x), exposure)

    def _flat(self, x: Array) -> Array:
        return jnp.broadcast_to(x, self._shape).ravel()


def _apart(true: Array, function: Callable, *arguments: PyTree) -> PyTree:
    """On a CPU, XLA computes a result again wherever it is used, unless a branch holds it."""
    if not devices.on_cpu():
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    result = lax.cond(
        true,
        jaxpr_as_fun(traced),
        lambda *_: [jnp.zeros(x.shape, x.dtype) for x in jax.tree.leaves(shapes)],
        *jax.tree.leaves(arguments),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), result)


def _onward(weights: Sequence[float]) -> np.ndarray:
    """A step's start, moved on by the stages' slopes so weighted, as a sum of it and the stages."""
    terms = np.eye(1 + len(_WEIGHTS))
    slopes = [(terms[1 + k] - _onward(_IMPLICIT[k])) / _ALPHA for k in range(len(weights))]
    return terms[0] + sum(weight * slope for weight, slope in zip(weights, slopes, strict=True))


def _tableau() -> tuple[list[np.ndarray], list[np.ndarray]]:
    return list(map(_onward, _IMPLICIT)), list(map(_onward, _EXPLICIT))


def _combine(weights: Sequence[float] | np.ndarray, stages: Sequence[Shares]) -> Shares:
    used = [(float(w), x) for w, x in zip(weights, stages, strict=False) if abs(w) > 1e-12]
    return [total([x[k] if w == 1 else w * x[k] for w, x in used]) for k in range(len(stages[0]))]
