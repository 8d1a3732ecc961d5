"""`--sampler metropolis`: random-walk Metropolis with a fixed proposal (Metropolis et al. 1953).

The other samplers of the Metropolis family take their random numbers and their acceptance test
(Hastings 1970) from here.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.samplers.chains import Sampler

# On a Gaussian in d dimensions, the best random walk has steps of this many standard deviations
# over √d (Gelman, Roberts and Gilks 1996, "Efficient Metropolis jumping rules").
OPTIMAL_SCALE = 2.38


class AdaptiveMetropolisInfo(NamedTuple):
    """`is_invalid` marks a proposal that was rejected because its density was NaN or +inf."""

    acceptance_rate: Array
    is_accepted: Array
    is_invalid: Array


def random_numbers(
    key: Array, position: Float[Array, " d"], uniforms: int
) -> tuple[Float[Array, " d"], Float[Array, " uniforms"]]:
    """Return a standard normal number for each coordinate, and so many uniform ones.

    All come from one call of the generator, because on a CPU a call costs more than its numbers.
    """
    d = len(position)
    normals = jax.random.normal(key, (d + uniforms,), position.dtype)
    return normals[:d], jax.scipy.special.ndtr(normals[d:])


def hastings_test(
    log_ratio: Numbers, proposed: Numbers, is_move: Numbers, uniform: Numbers
) -> AdaptiveMetropolisInfo:
    """Return the outcome for a proposal whose log density is `proposed`, in NumPy or JAX.

    One that is no move counts as rejected, so that a chain that is stuck does not look healthy.
    """
    xp = namespace(log_ratio)
    probability = xp.where(xp.isfinite(proposed) & is_move, xp.exp(xp.minimum(log_ratio, 0)), 0)
    return AdaptiveMetropolisInfo(probability, uniform < probability, ~xp.less(proposed, np.inf))


def accept_or_reject(
    state: PyTree, step: Float[Array, " d"], logdensity_fn: Callable, uniform: Array
) -> tuple[PyTree, AdaptiveMetropolisInfo]:
    """Return the state after a random walk's step is tested, and the test's outcome."""
    x, unravel = ravel_pytree(state.position)
    proposal = unravel(x + step)
    proposed = logdensity_fn(proposal)
    is_move = jnp.any(ravel_pytree(proposal)[0] != x)
    info = hastings_test(proposed - state.logdensity, proposed, is_move, uniform)
    choose = partial(jnp.where, info.is_accepted)
    position = jax.tree.map(choose, proposal, state.position)
    return state._replace(position=position, logdensity=choose(proposed, state.logdensity)), info


class _State(NamedTuple):
    position: Array
    logdensity: Array


class FixedProposal(Sampler):
    """Proposes independent Gaussian steps, whose standard deviations are `step_sizes`."""

    statistics = ("accepted", "failed")
    traced = ("_step_sizes",)

    def __init__(self, step_sizes: np.ndarray) -> None:
        self._step_sizes = step_sizes

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> _State:
        return _State(position, logdensity)

    def step(self, key: Array, state: _State, iteration: Array, logdensity_fn: Callable) -> tuple:
        noise, (for_acceptance,) = random_numbers(key, state.position, uniforms=1)
        state, info = accept_or_reject(
            state, self._step_sizes * noise, logdensity_fn, for_acceptance
        )
        return state, (info.is_accepted, info.is_invalid)
