"""`--sampler paper`: adaptive Metropolis as Roberts and Rosenthal give it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from hpvjax.samplers.chains import Sampler
from hpvjax.samplers.metropolis import OPTIMAL_SCALE, AdaptiveMetropolisInfo, accept_or_reject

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
    position = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, 1.0)), position)
    flat, unravel = ravel_pytree(position)
    position = unravel(flat)
    logdensity = jnp.asarray(logdensity_fn(position))
    # From -inf, the first proposal that has a density is accepted.
    logdensity = jnp.where(jnp.isfinite(logdensity), logdensity, -jnp.inf)
    cholesky = jnp.zeros((flat.size, flat.size), flat.dtype)
    return AdaptiveMetropolisState(position, logdensity, flat, cholesky, jnp.ones((), int))


def build_kernel(
    adaptive_weight: float = ADAPTIVE_WEIGHT,
    fixed_scale: float = FIXED_SCALE,
    initial_steps: int | None = None,
) -> Callable[..., tuple[AdaptiveMetropolisState, AdaptiveMetropolisInfo]]:
    """The paper's algorithm. From x, in d dimensions, it proposes from

        w · Normal(x, 2.38² Σ / d) + (1 - w) · Normal(x, s² I / d)

    where w is `adaptive_weight`, s is `fixed_scale`, and Σ is the running covariance of the
    chain so far. The first `initial_steps` (2d by default) use the second part alone.
    """

    def kernel(
        rng_key: Array, state: AdaptiveMetropolisState, logdensity_fn: Callable
    ) -> tuple[AdaptiveMetropolisState, AdaptiveMetropolisInfo]:
        x, unravel = ravel_pytree(state.position)
        d = x.size
        # One call for all of a step's random numbers: on a CPU, calls cost more than numbers.
        normals = jax.random.normal(rng_key, (d + 2,), x.dtype)
        noise, (for_mixture, for_acceptance) = normals[:d], jax.scipy.special.ndtr(normals[d:])

        has_begun = state.count > (2 * d if initial_steps is None else initial_steps)
        is_learnt = has_begun & (for_mixture < adaptive_weight)
        learnt = OPTIMAL_SCALE * (state.cholesky * noise).sum(axis=1)
        proposal = x + jnp.where(is_learnt, learnt, fixed_scale * noise) / d**0.5

        state, info = accept_or_reject(state, unravel(proposal), logdensity_fn, for_acceptance)
        return update_moments(state), info

    return kernel


def update_moments(state: PyTree) -> PyTree:
    """With e = x - μ: μ += e / (j + 1), and Σ += (e eᵀ - Σ) / (j + 1)."""
    x = ravel_pytree(state.position)[0]
    weight = 1 / (state.count + 1).astype(x.dtype)
    error = x - state.mean
    cholesky = _add_rank_one(jnp.sqrt(1 - weight) * state.cholesky, jnp.sqrt(weight) * error)
    return state._replace(
        mean=state.mean + weight * error, cholesky=cholesky, count=state.count + 1
    )


def _add_rank_one(cholesky: Float[Array, "d d"], vector: Float[Array, " d"]) -> Array:
    """The factor of L Lᵀ + v vᵀ. Givens rotations need no inverse, so any rank will do."""

    def rotate(vector: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        k, column = item
        length = jnp.hypot(column[k], vector[k])
        cosine = jnp.where(length > 0, column[k] / length, 1)
        sine = jnp.where(length > 0, vector[k] / length, 0)
        remainder = jnp.where(index > k, cosine * vector - sine * column, 0)
        return remainder, cosine * column + sine * vector

    index = jnp.arange(len(vector))
    return lax.scan(rotate, vector, (index, cholesky.T))[1].T


class SeparateAdaptation(Sampler):
    """The paper's form: each chain updates its own covariance at every step."""

    statistics = ("accepted", "failed")

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        return init(position, lambda _: logdensity)

    def step(self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable) -> tuple:
        state, info = build_kernel()(key, state, logdensity_fn)
        return state, (info.is_accepted, info.is_invalid)
