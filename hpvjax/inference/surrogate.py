"""A polynomial in place of the model's solve, with the prior and the likelihood as they are.

The log of the model's mean in each row is close to quadratic in the logs of the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.likelihoods.design import pad
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.tracing import Traceable
from hpvjax.samplers.chains import StoredState
from hpvjax.samplers.transport import Points

_MOST_PAIRED = 64  # parameters; with more, products of two are left out
_POINTS_A_TERM, _LEAST_POINTS = 2.5, 200
_RIDGE = 1e-5
_SINGLE_TERMS = 4  # of each parameter


class _Learnt(NamedTuple):
    centre: Float[Numbers, "2 column"]  # of the logs, and of the position
    spread: Float[Numbers, "2 column"]
    constant: Float[Numbers, " mean"]
    single: Float[Numbers, "mean term"]
    paired: Float[
        Numbers, "mean column column"
    ]  # symmetric, and in float32, which is quicker to read
    observed: Float[Numbers, " row"]


class Surrogate(Traceable):
    traced = ("_target",)
    static = ("_dimension", "_paired", "_is_positive", "_rows", "_means")

    def __init__(self, compiled: CompiledTarget) -> None:
        self._compiled, self._target, target = compiled, compiled.padded, compiled.target
        d = self._dimension = target.dimension
        self._paired = d if d <= _MOST_PAIRED else 0
        self._is_positive = target.prior.low >= 0
        self._rows, self._means = len(pad(target.observed)), self._target.forward.design.means
        terms = _SINGLE_TERMS * d + self._paired * (d - 1) // 2
        self.points_wanted = max(int(_POINTS_A_TERM * terms), _LEAST_POINTS)

    def blank(self) -> _Learnt:
        d, means = self._dimension, self._means
        return _Learnt(
            jnp.zeros((2, d)),
            jnp.ones((2, d)),
            jnp.zeros(means),
            jnp.zeros((means, _SINGLE_TERMS * d)),
            jnp.zeros((means, self._paired, self._paired), jnp.float32),
            jnp.ones(self._rows),
        )

    def learn(self, points: Points, data: np.ndarray) -> _Learnt:
        """By least squares, from a solve at each point."""
        logs = self._compiled.log_means(points)
        inputs = self._inputs(points)
        centre, spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-12
        scaled, (first, second) = (inputs - centre) / spread, np.triu_indices(self._paired, 1)
        terms = np.hstack([_single_terms(scaled), scaled[:, 0, first] * scaled[:, 0, second]])
        solved = np.isfinite(logs).all(axis=1)
        terms, logs = np.insert(terms[solved], 0, 1, axis=1), logs[solved]
        weights = np.linalg.solve(terms.T @ terms + _RIDGE * np.eye(terms.shape[1]), terms.T @ logs)
        constant, single, products = np.split(weights, [1, 1 + _SINGLE_TERMS * self._dimension])
        paired = np.zeros((self._means, self._paired, self._paired), np.float32)
        paired[:, first, second] = paired[:, second, first] = products.T / 2
        return _Learnt(centre, spread, constant[0], single.T, paired, data)

    def logdensity(self, learnt: _Learnt, position: Array) -> Array:
        scaled = (self._inputs(position) - learnt.centre) / learnt.spread
        logs = scaled[0, : self._paired]
        # Written so that the gradient, twice this product, reads the large array no second time.
        product = lax.stop_gradient(learnt.paired @ logs.astype(jnp.float32))
        quadratic = product @ (2 * logs - lax.stop_gradient(logs))
        means = jnp.exp(learnt.constant + learnt.single @ _single_terms(scaled) + quadratic)
        return self._target.density_given(position, means, learnt.observed)

    def stored(self, learnt: _Learnt) -> StoredState:
        """Return the coefficients under the names that checkpoints give them."""
        return {
            "centre": learnt.centre,
            "spread": learnt.spread,
            "constant": learnt.constant,
            "single": learnt.single,
            "paired": learnt.paired,
            "observed": learnt.observed,
        }

    def _inputs(self, position: Numbers) -> Numbers:
        xp, values = namespace(position), self._target.prior.to_values(position)
        logs = xp.where(self._is_positive, xp.log(xp.where(self._is_positive, values, 1)), values)
        return xp.stack([logs, position], axis=-2)


def _single_terms(scaled: Numbers) -> Numbers:
    logs, position = scaled[..., 0, :], scaled[..., 1, :]
    return namespace(scaled).concatenate([logs, logs**2, logs**3, position], axis=-1)
