"""The paper's random walks, for the chain runner."""

from collections.abc import Callable
from typing import Any

from jax import Array

from hpvjax.samplers import adaptive_metropolis
from hpvjax.samplers.chains import Sampler


class SeparateAdaptation(Sampler):
    """The paper's form: each chain updates its own covariance at every step."""

    statistics = ("accepted", "failed")

    def __init__(self) -> None:
        self._kernel = adaptive_metropolis.build_kernel()

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> Any:
        return adaptive_metropolis.init(position, lambda _: logdensity)

    def step(self, key: Array, state: Any, iteration: Array, logdensity_fn: Callable) -> tuple:
        state, info = self._kernel(key, state, logdensity_fn)
        return state, (info.is_accepted, info.is_invalid)
