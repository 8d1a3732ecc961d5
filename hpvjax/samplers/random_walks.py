"""The adaptive Metropolis kernel's forms, for the chain runner."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from hpvjax.samplers import adaptive_metropolis
from hpvjax.samplers.adaptive_metropolis import AdaptiveMetropolisState
from hpvjax.samplers.chains import Run, Sampler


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


class _PooledState(NamedTuple):
    walk: AdaptiveMetropolisState
    # The proposal's factor is `scale` times that of `covariance`.
    covariance: Any
    scale: Any
    # The iteration and the number of acceptances when it was last tuned.
    tuned_at: Any
    accepted_then: Any

    @property
    def position(self) -> Array:
        return self.walk.position

    @property
    def logdensity(self) -> Array:
        return self.walk.logdensity


class PooledAdaptation(Sampler):
    """The default form: all chains share one covariance and a tuned scale.

    Both are refreshed at each milestone, from the later half of the draws so far, so that the
    way in from the starts is forgotten.
    """

    statistics = ("accepted", "failed")
    _ACCEPTANCE = 0.25
    _FIRST_SCALE = 0.5

    def __init__(self) -> None:
        self._kernel = adaptive_metropolis.build_kernel(adapt=False)

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> _PooledState:
        identity, zero = jnp.eye(len(position)), jnp.zeros(())
        walk = adaptive_metropolis.init(position, lambda _: logdensity)
        walk = walk._replace(cholesky=self._FIRST_SCALE * identity)
        return _PooledState(walk, identity, zero + self._FIRST_SCALE, zero, zero)

    def step(self, key: Array, state: Any, iteration: Array, logdensity_fn: Callable) -> tuple:
        walk, info = self._kernel(key, state.walk, logdensity_fn)
        return state._replace(walk=walk), (info.is_accepted, info.is_invalid)

    def tune(self, run: Run) -> _PooledState:
        state = run.chains.state
        accepted = run.chains.totals[:, 0]
        rate = np.mean(accepted - state.accepted_then) / (run.iteration - state.tuned_at[0])
        # On a Gaussian, the acceptance rate is 2 Φ(-constant · scale).
        correction = ndtri(self._ACCEPTANCE / 2) / ndtri(np.clip(rate, 1e-3, 0.9) / 2)
        scale = state.scale[0] * np.clip(correction, 0.4, 2.0)
        covariance = _pooled_covariance(run, state.covariance[0])

        def to_all(x: Any) -> np.ndarray:
            return np.broadcast_to(x, (run.size, *np.shape(x))).astype(float)

        walk = state.walk._replace(cholesky=to_all(scale * np.linalg.cholesky(covariance)))
        return _PooledState(
            walk, to_all(covariance), to_all(scale), to_all(run.iteration), accepted
        )


def _pooled_covariance(run: Run, previous: np.ndarray) -> np.ndarray:
    recent = run.since(run.iteration // 2)
    d = len(previous)
    # A chain that is still far below the others would stretch the proposal towards itself.
    heights = recent.logdensity.mean(axis=1)
    arrived = heights >= np.median(heights) - d
    points = recent.position[arrived].reshape(-1, d)
    centred = points - points.mean(axis=0)
    # einsum without BLAS gives the same bits whatever the number of threads.
    estimate = np.einsum("ni,nj->ij", centred, centred) / len(points)
    # While there have been few moves, lean on the last estimate, which keeps the rank full.
    moves = np.sum((run.chains.totals - run.totals_at(run.iteration // 2))[arrived, 0])
    trust = moves / (moves + 3 * d)
    covariance = trust * estimate + (1 - trust) * previous
    return covariance + 1e-10 * np.diag(np.diag(covariance))
