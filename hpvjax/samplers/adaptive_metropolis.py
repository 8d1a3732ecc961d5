"""`hpvjax.adaptive_metropolis`: a blackjax algorithm for one chain on any density.

It is the adaptive Metropolis of `paper` (Haario, Saksman and Tamminen 2001), but for the fixed
proposal, which fails where the density's scales are far from its own. In its place is adaptive
Metropolis-within-Gibbs (Roberts and Rosenthal 2009): one coordinate moves at a time, and its scale
is tuned by stochastic approximation, with a gain that falls only when the corrections change
sign (Kesten 1958, "Accelerated stochastic approximation").
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from hpvjax.samplers import paper
from hpvjax.samplers.metropolis import (
    OPTIMAL_SCALE,
    AdaptiveMetropolisInfo,
    accept_or_reject,
    random_numbers,
)

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

_TARGET_ACCEPTANCE = 0.3  # below a half, so that steps lengthen on a slope
_FIRST_GAIN = 3.0
_GAIN_DECAY = 0.6
_TURNS_TO_SETTLE = 10  # after which a coordinate's scale counts as found
_LARGEST_LOG_SCALE = 40.0
_RISE_TO_RESTART = 10.0  # in log density, and two more for each dimension


class ScaleSearchState(NamedTuple):
    """The position, the moments of the last `count` points, and the search for each scale."""

    position: PyTree
    logdensity: Float[Array, ""]
    mean: Float[Array, " d"]
    cholesky: Float[Array, "d d"]
    count: Array  # type: ignore[assignment]
    log_scale: Float[Array, " d"]
    turns: Float[Array, " d"]  # how often a scale has gone from growing to shrinking, or back
    last_change: Float[Array, " d"]  # the last correction of each scale, before the gain
    coordinate: Array  # the next to move by itself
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
        kernel = _step if fixed_scale is None else partial(paper.step, fixed_scale=fixed_scale)
        return kernel(rng_key, state, logdensity_fn, adaptive_weight, initial_steps)

    return SamplingAlgorithm(init_fn, step_fn)


def _step(
    key: Array,
    state: ScaleSearchState,
    logdensity_fn: Callable,
    adaptive_weight: float,
    initial_steps: int | None,
) -> tuple[ScaleSearchState, AdaptiveMetropolisInfo]:
    """Propose a move of all coordinates or of one, and return the next state and the outcome."""
    x, _ = ravel_pytree(state.position)
    d = x.size
    noise, (for_mixture, for_acceptance) = random_numbers(key, x, uniforms=2)

    has_scales = state.turns.min() >= _TURNS_TO_SETTLE
    is_ready = paper.has_covariance(state, initial_steps) & has_scales
    moves_all = is_ready & (for_mixture < adaptive_weight)
    moves_alone = (jnp.arange(d) == state.coordinate) & ~moves_all
    joint_step = OPTIMAL_SCALE / d**0.5 * (state.cholesky * noise).sum(axis=1)
    single_step = jnp.where(moves_alone, jnp.exp(state.log_scale), 0) * noise
    step = jnp.where(moves_all, joint_step, single_step)
    state, info = accept_or_reject(state, step, logdensity_fn, for_acceptance)

    # Kesten's rule corrects the scale of a coordinate that moved alone. A step that is lost in
    # rounding was too short, like one that is always accepted.
    change = jnp.where(x + step == x, 1, info.acceptance_rate).astype(x.dtype) - _TARGET_ACCEPTANCE
    gain = _FIRST_GAIN / (1 + state.turns) ** _GAIN_DECAY
    log_scale = state.log_scale + jnp.where(moves_alone, gain, 0) * change
    state = paper.update_moments(state)._replace(
        log_scale=jnp.clip(log_scale, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE),
        turns=state.turns + (moves_alone & (change * state.last_change < 0)),
        last_change=jnp.where(moves_alone, change, state.last_change),
        coordinate=jnp.where(moves_all, state.coordinate, (state.coordinate + 1) % d),
    )
    return _restart_after_climb(state), info


def _restart_after_climb(state: ScaleSearchState) -> ScaleSearchState:
    """Return the state, with its moments and gains begun afresh if its density has risen far."""
    restarted = state._replace(
        mean=ravel_pytree(state.position)[0],
        cholesky=jnp.zeros_like(state.cholesky),
        count=jnp.ones_like(state.count),
        turns=jnp.zeros_like(state.turns),
        base_height=state.logdensity,
    )
    has_climbed = state.logdensity > state.base_height + _RISE_TO_RESTART + 2 * len(state.mean)
    return jax.tree.map(partial(jnp.where, has_climbed), restarted, state)
