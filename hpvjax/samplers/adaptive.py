"""The default form of adaptive Metropolis, in which all chains learn one proposal together."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from hpvjax.runtime.arrays import Numbers
from hpvjax.samplers.chains import Run, Sampler
from hpvjax.samplers.metropolis import OPTIMAL_SCALE, accept_or_reject
from hpvjax.samplers.transport import Points, Transport

_WALK_ACCEPTANCE = 0.25
_FIRST_SCALE = 0.5
LEAP_SHARES = (0.05, 0.9)
_LEAST_WALKS = 10  # for each dimension, before a chain may leap
_FARTHEST = 1e12  # on an improper density, chains would run on until the map overflowed
_POINTS_A_DIMENSION = 128  # more would improve the map by less than they cost


class _Tuning(NamedTuple):
    transport: Transport
    scale: Numbers
    leap_share: Numbers
    iteration: Numbers  # at which it was made


class State(NamedTuple):
    position: Numbers
    logdensity: Numbers
    # What the transport takes to the position, and its log Jacobian there.
    latent: Numbers
    log_jacobian: Numbers
    tuning: _Tuning
    totals_when_tuned: Numbers


class PooledAdaptation(Sampler):
    """Each step is a walk or a leap, in coordinates where the draws look standard normal.

    A walk is a Gaussian step, and a leap is a fresh standard normal point. A leap that is accepted
    is worth dozens of walks, so leaps are tried the more often the more of them succeed. The
    coordinates, the walk's scale and the share of leaps are refreshed at each milestone, from the
    later half of the draws, so that the way in from the starts is forgotten. A chain leaps only
    once it has stopped climbing, so that each start first finds its own mode.
    """

    statistics: tuple[str, ...] = ("accepted", "failed", "leaps", "leaps_accepted")

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> State:
        zero = jnp.zeros(())
        tuning = _Tuning(Transport.around(position), zero + _FIRST_SCALE, zero, zero)
        totals = jnp.zeros(len(self.statistics))
        return State(position, logdensity, 0 * position, zero, tuning, totals)

    def step(self, key: Array, state: State, iteration: Array, logdensity_fn: Callable) -> tuple:
        def leap(noise: Array, _: Array) -> tuple[Array, Array, tuple]:
            return noise, jnp.sum(noise**2 - state.latent**2) / 2, ()

        return self.move(key, state, logdensity_fn, leap)

    def move(self, key: Array, state: State, logdensity_fn: Callable, leap: Callable) -> tuple:
        """`leap(normals, uniform)` gives a point, its Hastings term and any further statistics."""
        here, tuning, d = state.latent, state.tuning, len(state.latent)
        normals = jax.random.normal(key, (d + 2,), here.dtype)
        noise, (for_mixture, for_acceptance) = normals[:d], jax.scipy.special.ndtr(normals[d:])
        is_leap = for_mixture < tuning.leap_share
        landing, hastings, counts = leap(noise, jnp.minimum(for_mixture / tuning.leap_share, 1))
        there = jnp.where(is_leap, landing, here + OPTIMAL_SCALE * tuning.scale * noise / d**0.5)
        proposal, log_jacobian = tuning.transport.forward(there)

        correction = log_jacobian - state.log_jacobian
        correction += jnp.where(is_leap, hastings, 0)
        correction = jnp.where(jnp.abs(proposal).max() < _FARTHEST, correction, -jnp.inf)
        state, info = accept_or_reject(state, proposal, logdensity_fn, for_acceptance, correction)
        state = state._replace(
            latent=jnp.where(info.is_accepted, there, here),
            log_jacobian=jnp.where(info.is_accepted, log_jacobian, state.log_jacobian),
        )
        of_leaps = (is_leap * count for count in (True, info.is_accepted, *counts))
        return state, (info.is_accepted, info.is_invalid, *of_leaps)

    def tune(self, run: Run) -> State:
        state, totals = run.chains.state, run.chains.totals
        old = jax.tree.map(lambda x: x[0].astype(float), state.tuning)
        accepted, _, leaps, leaps_accepted, *_ = (totals - state.totals_when_tuned).sum(axis=0)
        walks = run.size * (run.iteration - old.iteration) - leaps
        # On a Gaussian, a walk's acceptance rate is 2 Φ(-constant · scale).
        rate = np.clip((accepted - leaps_accepted) / max(walks, 1), 1e-3, 0.9)
        correction = np.clip(ndtri(_WALK_ACCEPTANCE / 2) / ndtri(rate / 2), 0.4, 2.0)
        leap_share = np.clip(6 * leaps_accepted / max(leaps, 1), *LEAP_SHARES)
        may_leap = (state.tuning.leap_share > 0) | _has_settled(run)

        transport = old.transport.refit(*_recent_points(run))
        latent = transport.inverse(state.position)
        scale, iteration = old.scale * correction, np.float64(run.iteration)
        tuning = run.for_each_chain(_Tuning(transport, scale, leap_share, iteration))
        tuning = tuning._replace(leap_share=leap_share * may_leap)
        return State(
            state.position, state.logdensity, latent, transport.forward(latent)[1], tuning, totals
        )


def _has_settled(run: Run) -> np.ndarray:
    """Which chains have stopped climbing. Until then a leap would take one from its own mode."""
    heights, d = run.draws.logdensity, run.draws.position.shape[2]
    quarter = heights.shape[1] // 4
    if run.iteration < _LEAST_WALKS * d or not quarter:
        return np.zeros(run.size, bool)
    rise = heights[:, -quarter:].mean(axis=1) - heights[:, -2 * quarter : -quarter].mean(axis=1)
    return rise < np.sqrt(d / 2)  # the spread of a normal density's logarithm


def _recent_points(run: Run) -> tuple[Points, float]:
    """Draws to learn from, and how far to trust them, which is little after few moves."""
    recent = run.since(run.iteration // 2)
    _, length, d = recent.position.shape
    # A chain that is still far below the others would stretch the proposal towards itself.
    heights = recent.logdensity.mean(axis=1)
    arrived = heights >= np.median(heights) - d
    wanted = max(_POINTS_A_DIMENSION * d, run.iteration // 2)  # a long run can afford more
    stride = math.ceil(arrived.sum() * length / wanted)
    points = recent.position[:, ::-stride][arrived].reshape(-1, d).astype(float)
    moves = np.sum((run.chains.totals - run.totals_at(run.iteration // 2))[arrived, 0])
    return points, moves / (moves + 3 * d)
