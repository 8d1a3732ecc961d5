"""`--sampler paper`: adaptive Metropolis, in the form that the paper uses.

Each chain proposes from its own running covariance (Haario, Saksman and Tamminen 2001, "An
adaptive Metropolis algorithm"), mixed with a small fixed proposal (Roberts and Rosenthal 2009,
"Examples of adaptive MCMC").
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from hpvjax.samplers.chains import Sampler
from hpvjax.samplers.metropolis import (
    OPTIMAL_SCALE,
    AdaptiveMetropolisInfo,
    accept_or_reject,
    random_numbers,
)

ADAPTIVE_WEIGHT = 0.95
FIXED_SCALE = 0.1


class AdaptiveMetropolisState(NamedTuple):
    """The chain's position, and the running moments of the `count` points that it has seen."""

    position: PyTree
    logdensity: Float[Array, ""]
    mean: Float[Array, " d"]
    cholesky: Float[Array, "d d"]
    count: Array  # type: ignore[assignment]

    @property
    def covariance(self) -> Float[Array, "d d"]:
        return self.cholesky @ self.cholesky.mT


def init(position: PyTree, logdensity_fn: Callable) -> AdaptiveMetropolisState:
    """Return the state of a chain that has seen only this position, as floating-point numbers."""
    position = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, 1.0)), position)
    flat, unravel = ravel_pytree(position)
    position = unravel(flat)
    logdensity = jnp.asarray(logdensity_fn(position))
    # From -inf, the first proposal that has a density is accepted.
    logdensity = jnp.where(jnp.isfinite(logdensity), logdensity, -jnp.inf)
    cholesky = jnp.zeros((flat.size, flat.size), flat.dtype)
    return AdaptiveMetropolisState(position, logdensity, flat, cholesky, jnp.ones((), int))


def step(
    key: Array,
    state: AdaptiveMetropolisState,
    logdensity_fn: Callable,
    adaptive_weight: float = ADAPTIVE_WEIGHT,
    initial_steps: int | None = None,
    fixed_scale: float = FIXED_SCALE,
) -> tuple[AdaptiveMetropolisState, AdaptiveMetropolisInfo]:
    """Take a step of Roberts and Rosenthal's kernel. From x, in d dimensions, it proposes from

        w · Normal(x, 2.38² Σ / d) + (1 - w) · Normal(x, s² I / d)

    where w is `adaptive_weight`, s is `fixed_scale`, and Σ is the running covariance of the
    chain so far. The first `initial_steps` (2d by default) use the second part alone.
    """
    noise, (for_mixture, for_acceptance) = random_numbers(key, state.mean, uniforms=2)
    is_adaptive = has_covariance(state, initial_steps) & (for_mixture < adaptive_weight)
    adaptive_step = OPTIMAL_SCALE * (state.cholesky * noise).sum(axis=1)
    proposed_step = jnp.where(is_adaptive, adaptive_step, fixed_scale * noise) / len(noise) ** 0.5
    state, info = accept_or_reject(state, proposed_step, logdensity_fn, for_acceptance)
    return update_moments(state), info


def has_covariance(state: PyTree, initial_steps: int | None) -> Array:
    """Return whether the chain has seen enough points to propose from their covariance."""
    return state.count > (2 * len(state.mean) if initial_steps is None else initial_steps)


def update_moments(state: PyTree) -> PyTree:
    """Return the state with its position x added to the running moments of j points.

    With e = x - μ, the recursion is μ += e / (j + 1) and Σ += (e eᵀ - Σ) / (j + 1).
    """
    x = ravel_pytree(state.position)[0]
    weight = 1 / (state.count + 1).astype(x.dtype)
    error = x - state.mean
    cholesky = _add_rank_one(jnp.sqrt(1 - weight) * state.cholesky, jnp.sqrt(weight) * error)
    return state._replace(
        mean=state.mean + weight * error, cholesky=cholesky, count=state.count + 1
    )


def _add_rank_one(cholesky: Float[Array, "d d"], vector: Float[Array, " d"]) -> Array:
    """Return the Cholesky factor of L Lᵀ + v vᵀ.

    Givens rotations (Golub and Van Loan, "Matrix Computations") need no inverse, so L may be
    singular, as it is while a chain has seen few points.
    """
    index = jnp.arange(len(vector))

    def rotate(vector: Array, numbered_column: tuple[Array, Array]) -> tuple[Array, Array]:
        k, column = numbered_column
        length = jnp.hypot(column[k], vector[k])
        cosine = jnp.where(length > 0, column[k] / length, 1)
        sine = jnp.where(length > 0, vector[k] / length, 0)
        remainder = jnp.where(index > k, cosine * vector - sine * column, 0)
        return remainder, cosine * column + sine * vector

    _, columns = lax.scan(rotate, vector, (index, cholesky.T))
    return columns.T


class SeparateAdaptation(Sampler):
    """The kernel with the paper's settings. Each chain updates its own covariance at every step."""

    statistics = ("accepted", "failed")

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        return init(position, lambda _: logdensity)

    def step(self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable) -> tuple:
        state, info = step(key, state, logdensity_fn)
        return state, (info.is_accepted, info.is_invalid)
