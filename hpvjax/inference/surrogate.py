"""A cheap surrogate of the posterior, in which a polynomial replaces the model's solve.

The log of the model's mean in each row is close to quadratic in the logs of the parameters, so it
is fitted by ridge regression. The prior and the likelihood are kept as they are. The surrogate only
guides proposals, which the true density accepts or rejects.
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
_POINTS_PER_TERM = 2.5
_LEAST_POINTS = 200
_RIDGE = 1e-5
_CLIFF = 8.0  # in the log of a mean, below its median
_SINGLE_TERMS = 4  # of each parameter


class _Polynomial(NamedTuple):
    """The fitted coefficients, and the data."""

    centre: Float[Numbers, "2 column"]  # of the logs, and of the position
    spread: Float[Numbers, "2 column"]
    constant: Float[Numbers, " mean"]
    single: Float[Numbers, "mean term"]  # for the terms in one parameter
    # For products of two logs. It is symmetric, and in float32, which is quicker to read.
    paired: Float[Numbers, "mean column column"]
    observed: Float[Numbers, " row"]


class Surrogate(Traceable):
    """Fits the polynomial, and gives the log density that follows from it."""

    traced = ("_target",)
    static = ("_dimension", "_paired", "_is_positive", "_rows", "_means")

    def __init__(self, compiled: CompiledTarget) -> None:
        target = compiled.target
        d = target.dimension
        self._compiled = compiled
        self._target = compiled.padded
        self._dimension = d
        self._paired = d if d <= _MOST_PAIRED else 0  # how many parameters enter products
        self._is_positive = target.prior.low >= 0
        self._rows = len(pad(target.observed))
        self._means = self._target.forward.design.means
        terms = _SINGLE_TERMS * d + self._paired * (d - 1) // 2
        self.points_wanted = max(int(_POINTS_PER_TERM * terms), _LEAST_POINTS)

    def blank(self) -> _Polynomial:
        """Return a polynomial of the right shapes, to hold the place until one is fitted."""
        d = self._dimension
        return _Polynomial(
            centre=jnp.zeros((2, d)),
            spread=jnp.ones((2, d)),
            constant=jnp.zeros(self._means),
            single=jnp.zeros((self._means, _SINGLE_TERMS * d)),
            paired=jnp.zeros((self._means, self._paired, self._paired), jnp.float32),
            observed=jnp.ones(self._rows),
        )

    def learn(self, points: Points, data: np.ndarray) -> _Polynomial:
        """Solve the model at each point, and return the polynomial that fits the results."""
        log_means = self._compiled.log_means(points)
        inputs = self._inputs(points)
        centre = inputs.mean(axis=0)
        spread = inputs.std(axis=0) + 1e-12
        scaled = (inputs - centre) / spread
        first, second = np.triu_indices(self._paired, 1)
        terms = np.hstack([_single_terms(scaled), scaled[:, 0, first] * scaled[:, 0, second]])

        regressors = np.insert(terms, 0, 1, axis=1)  # with an intercept
        weights = _robust_regression(regressors, log_means)

        constant, single, products = np.split(weights, [1, 1 + _SINGLE_TERMS * self._dimension])
        paired = np.zeros((self._means, self._paired, self._paired), np.float32)
        paired[:, first, second] = paired[:, second, first] = products.T / 2
        return _Polynomial(centre, spread, constant[0], single.T, paired, data)

    def logdensity(self, polynomial: _Polynomial, position: Array) -> Array:
        """Return the log density at a position, with the polynomial's means for the model's."""
        scaled = (self._inputs(position) - polynomial.centre) / polynomial.spread
        logs = scaled[0, : self._paired]
        # This is x'Ax, written so that its gradient, 2Ax, does not read the large A a second time.
        product = lax.stop_gradient(polynomial.paired @ logs.astype(jnp.float32))
        quadratic = product @ (2 * logs - lax.stop_gradient(logs))
        log_means = polynomial.constant + polynomial.single @ _single_terms(scaled) + quadratic
        return self._target.density_given(position, jnp.exp(log_means), polynomial.observed)

    def stored(self, polynomial: _Polynomial) -> StoredState:
        """Return the coefficients under the names that checkpoints give them."""
        return {
            "centre": polynomial.centre,
            "spread": polynomial.spread,
            "constant": polynomial.constant,
            "single": polynomial.single,
            "paired": polynomial.paired,
            "observed": polynomial.observed,
        }

    def _inputs(self, position: Numbers) -> Numbers:
        """Stack the parameters' logs on the position. One that may be negative is not logged."""
        xp = namespace(position)
        values = self._target.prior.to_values(position)
        safe_values = xp.where(self._is_positive, values, 1)
        logs = xp.where(self._is_positive, xp.log(safe_values), values)
        return xp.stack([logs, position], axis=-2)


def _robust_regression(regressors: np.ndarray, log_means: np.ndarray) -> np.ndarray:
    """Return least-squares coefficients that a few wild points cannot spoil.

    Where a type dies out, the logs of its means fall off a cliff that no polynomial follows. So
    those points are left out, and a second fit gives less weight to any that the first missed by
    far (Holland and Welsch 1977, "Robust regression using iteratively reweighted least-squares").
    """
    is_solved = np.isfinite(log_means).all(axis=1)
    regressors = regressors[is_solved]
    log_means = log_means[is_solved]

    def fit(weights: np.ndarray) -> np.ndarray:
        weighted = regressors * np.sqrt(weights)[:, None]
        gram = weighted.T @ weighted + _RIDGE * np.eye(regressors.shape[1])
        return np.linalg.solve(gram, regressors.T @ (weights[:, None] * log_means))

    is_usual = (log_means > np.median(log_means, axis=0) - _CLIFF).all(axis=1)
    errors = np.sqrt(((regressors @ fit(is_usual.astype(float)) - log_means) ** 2).mean(axis=1))
    return fit(is_usual / (1 + (errors / (2 * np.median(errors) + 1e-12)) ** 2))


def _single_terms(scaled: Numbers) -> Numbers:
    logs = scaled[..., 0, :]
    position = scaled[..., 1, :]
    return namespace(scaled).concatenate([logs, logs**2, logs**3, position], axis=-1)
