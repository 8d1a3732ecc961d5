"""Adaptive Metropolis that first finds each coordinate's scale, wherever that lies."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from hpvjax.samplers import paper
from hpvjax.samplers.metropolis import OPTIMAL_SCALE, AdaptiveMetropolisInfo, accept_or_reject

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_ACCEPTANCE = 0.3  # below a half, so that steps lengthen on a slope
_FIRST_GAIN, _GAIN_DECAY = 3.0, 0.6
_TURNS_TO_SETTLE = 10
_WIDEST_LOG_SCALE = 40.0
_CLIMB = 10.0  # nats, and two more for each dimension


class ScaleSearchState(NamedTuple):
    """The position, the moments of the last `count` points, and each coordinate's search."""

    position: PyTree
    logdensity: Float[Array, ""]
    mean: Float[Array, " d"]
    cholesky: Float[Array, "d d"]
    count: Array  # type: ignore[assignment]
    log_scale: Float[Array, " d"]
    turns: Float[Array, " d"]  # how often its scale has gone from growing to shrinking, or back
    last_change: Float[Array, " d"]
    coordinate: Array  # whose turn it is
    base_height: Float[Array, ""]  # the log density when the moments were begun

    @property
    def covariance(self) -> Float[Array, "d d"]:
        return self.cholesky @ self.cholesky.mT


def adaptive_metropolis(
    logdensity_fn: Callable,
    *,
    adaptive_weight: float = paper.ADAPTIVE_WEIGHT,
    fixed_scale: float | None = None,
    initial_steps: int | None = None,
) -> "SamplingAlgorithm":
    """Adaptive Metropolis for any log density, in blackjax's conventions.

    From x, in d dimensions, it proposes from Normal(x, 2.38² Σ / d) with probability
    `adaptive_weight`, where Σ is the chain's running covariance. Otherwise, and until every
    coordinate's scale is found, it moves one coordinate and tunes that one's step. Σ begins afresh
    whenever the chain has climbed far, so that the way in is forgotten.

    Args:
        logdensity_fn: Takes a position, which may be any pytree. Where it is not finite, a
            proposal is rejected.
        adaptive_weight: The share of proposals that use Σ.
        fixed_scale: If given, s, the algorithm is Roberts and Rosenthal's own: the other proposals
            are from Normal(x, s² I / d), and Σ never begins afresh.
        initial_steps: How many steps pass before Σ is used; 2d by default.

    Returns:
        A blackjax `SamplingAlgorithm`, with `init(position)` and `step(key, state)`.

    Examples:
        >>> import jax
        >>> sampler = hpvjax.adaptive_metropolis(lambda x: -(x @ x) / 2)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jax.numpy.zeros(3)))
    """
    from blackjax.base import SamplingAlgorithm  # slow to import, and calibration needs none of it

    def init_fn(position: PyTree, rng_key: Array | None = None) -> PyTree:
        state = paper.init(position, logdensity_fn)
        if fixed_scale is not None:
            return state
        zeros = jnp.zeros_like(state.mean)
        log_scale = zeros + jnp.log(paper.FIXED_SCALE).astype(zeros.dtype)
        return ScaleSearchState(*state, log_scale, zeros, zeros, 0 * state.count, state.logdensity)

    def step_fn(rng_key: Array, state: PyTree) -> PyTree:
        if fixed_scale is None:
            return _step(rng_key, state, logdensity_fn, adaptive_weight, initial_steps)
        return paper.build_kernel(adaptive_weight, fixed_scale, initial_steps)(
            rng_key, state, logdensity_fn
        )

    return SamplingAlgorithm(init_fn, step_fn)


def _step(
    key: Array,
    state: ScaleSearchState,
    logdensity_fn: Callable,
    weight: float,
    initial_steps: int | None,
) -> tuple[ScaleSearchState, AdaptiveMetropolisInfo]:
    x, unravel = ravel_pytree(state.position)
    d = x.size
    normals = jax.random.normal(key, (d + 2,), x.dtype)
    noise, (for_mixture, for_acceptance) = normals[:d], jax.scipy.special.ndtr(normals[d:])
    has_begun = state.count > (2 * d if initial_steps is None else initial_steps)
    is_learnt = has_begun & (state.turns.min() >= _TURNS_TO_SETTLE) & (for_mixture < weight)
    is_moved = (jnp.arange(d) == state.coordinate) & ~is_learnt
    learnt = OPTIMAL_SCALE / d**0.5 * (state.cholesky * noise).sum(axis=1)
    proposal = x + jnp.where(is_learnt, learnt, is_moved * jnp.exp(state.log_scale) * noise)
    state, info = accept_or_reject(state, unravel(proposal), logdensity_fn, for_acceptance)

    # A step that is lost in rounding was too short. Kesten's rule: the gain falls with each turn.
    change = jnp.where(proposal == x, 1, info.acceptance_rate).astype(x.dtype) - _ACCEPTANCE
    gain = _FIRST_GAIN / (1 + state.turns) ** _GAIN_DECAY
    state = paper.update_moments(state)._replace(
        log_scale=jnp.clip(
            state.log_scale + is_moved * gain * change, -_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE
        ),
        turns=state.turns + (is_moved & (change * state.last_change < 0)),
        last_change=jnp.where(is_moved, change, state.last_change),
        coordinate=(state.coordinate + ~is_learnt) % d,
    )
    afresh = state._replace(
        mean=ravel_pytree(state.position)[0],
        cholesky=jnp.zeros_like(state.cholesky),
        count=jnp.ones_like(state.count),
        turns=jnp.zeros_like(state.turns),
        base_height=state.logdensity,
    )
    has_climbed = state.logdensity > state.base_height + _CLIMB + 2 * d
    return jax.tree.map(lambda new, old: jnp.where(has_climbed, new, old), afresh, state), info
