"""`--sampler metropolis`, and the acceptance step that the other random walks share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from hpvjax.samplers.chains import Sampler

OPTIMAL_SCALE = 2.38


class AdaptiveMetropolisInfo(NamedTuple):
    """`is_invalid` marks a proposal that was rejected because its density was NaN or +inf."""

    acceptance_rate: Array
    is_accepted: Array
    is_invalid: Array


def accept_or_reject(
    state: PyTree,
    proposal: PyTree,
    logdensity_fn: Callable,
    uniform: Array,
    log_correction: Array | float = 0,
) -> tuple[PyTree, AdaptiveMetropolisInfo]:
    """The Metropolis-Hastings decision. `log_correction` is log q(back) - log q(forth)."""
    proposed = logdensity_fn(proposal)
    log_ratio = proposed - state.logdensity + log_correction
    is_move = jnp.any(ravel_pytree(proposal)[0] != ravel_pytree(state.position)[0])
    probability = jnp.where(jnp.isfinite(proposed) & is_move, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    is_accepted = uniform < probability
    position, logdensity = jax.tree.map(
        lambda new, old: jnp.where(is_accepted, new, old),
        (proposal, proposed),
        (state.position, state.logdensity),
    )
    info = AdaptiveMetropolisInfo(probability, is_accepted, ~(proposed < jnp.inf))
    return state._replace(position=position, logdensity=logdensity), info


class _Point(NamedTuple):
    position: Array
    logdensity: Array


class FixedProposal(Sampler):
    """Plain Metropolis, with independent Gaussian steps of these sizes."""

    statistics = ("accepted", "failed")

    traced = ("_step_sizes",)

    def __init__(self, step_sizes: np.ndarray) -> None:
        self._step_sizes = step_sizes

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> _Point:
        return _Point(position, logdensity)

    def step(self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable) -> tuple:
        normals = jax.random.normal(key, (len(state.position) + 1,))
        proposal = state.position + self._step_sizes * normals[:-1]
        uniform = jax.scipy.special.ndtr(normals[-1])
        state, info = accept_or_reject(state, proposal, logdensity_fn, uniform)
        return state, (info.is_accepted, info.is_invalid)
