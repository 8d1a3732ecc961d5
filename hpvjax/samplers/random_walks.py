"""The paper's random walks, for the chain runner."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from hpvjax.samplers import adaptive_metropolis
from hpvjax.samplers.chains import Sampler


class SeparateAdaptation(Sampler):
    """The paper's form: each chain updates its own covariance at every step."""

    statistics = ("accepted", "failed")

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        return adaptive_metropolis.init(position, lambda _: logdensity)

    def step(self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable) -> tuple:
        state, info = adaptive_metropolis.build_kernel()(key, state, logdensity_fn)
        return state, (info.is_accepted, info.is_invalid)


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
        state, info = adaptive_metropolis.accept_or_reject(state, proposal, logdensity_fn, uniform)
        return state, (info.is_accepted, info.is_invalid)
