"""The default form of adaptive Metropolis, in which all chains learn one proposal together."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from hpvjax.samplers.adaptive_metropolis import (
    ADAPTIVE_WEIGHT,
    FIXED_SCALE,
    OPTIMAL_SCALE,
    accept_or_reject,
)
from hpvjax.samplers.chains import Run, Sampler

_WALK_ACCEPTANCE = 0.25
_FIRST_SCALE = 0.5
# A leap's coordinates are _LEAP_WIDTH · sinh(_TAILS · normal). That has a variance of 1.1, and
# tails heavier than those of a logit or a log, in which a chain would otherwise stick.
_TAILS = 0.55
_LEAP_WIDTH = math.sqrt(1.1 * 2 / math.expm1(2 * _TAILS**2))
_LEAP_SHARES = (0.05, 0.8)


class _Proposal(NamedTuple):
    mean: Any
    root: Any  # of the covariance
    whitener: Any  # its inverse
    scale: Any
    leap_share: Any


class _State(NamedTuple):
    position: Any
    logdensity: Any
    proposal: _Proposal
    # The iteration and the statistics' totals when the proposal was last tuned.
    tuned_at: Any
    totals_then: Any


class PooledAdaptation(Sampler):
    """Each step is a walk, as in `adaptive_metropolis`, or a leap.

    A leap is an independent proposal with heavy tails, and the learnt mean and covariance. One
    that is accepted is worth dozens of walks, so leaps are tried the more often the more of them
    succeed. The moments, the walk's scale and the share of leaps are refreshed at each milestone,
    from the later half of the draws, so that the way in from the starts is forgotten.
    """

    statistics = ("accepted", "failed", "leaps", "leaps_accepted")

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> _State:
        identity, zero = jnp.eye(len(position)), jnp.zeros(())
        proposal = _Proposal(0 * position, identity, identity, zero + _FIRST_SCALE, zero)
        return _State(position, logdensity, proposal, zero, jnp.zeros(len(self.statistics)))

    def step(self, key: Array, state: _State, iteration: Array, logdensity_fn: Callable) -> tuple:
        x, proposal, d = state.position, state.proposal, len(state.position)
        normals = jax.random.normal(key, (d + 2,), x.dtype)
        noise, (for_mixture, for_acceptance) = normals[:d], jax.scipy.special.ndtr(normals[d:])
        is_leap = for_mixture < proposal.leap_share
        is_fixed = 1 - for_mixture < (1 - proposal.leap_share) * (1 - ADAPTIVE_WEIGHT)

        growth = jnp.exp(_TAILS * noise)
        heavy = _LEAP_WIDTH * (growth - 1 / growth) / 2  # XLA's own sinh is several times slower
        walk = OPTIMAL_SCALE * proposal.scale * noise / d**0.5
        # Both products in one pass, which is quicker than two calls to a matrix library.
        shaped, here = lax.reduce(
            (
                proposal.root * jnp.where(is_leap, heavy, walk),
                proposal.whitener * (x - proposal.mean),
            ),
            (jnp.zeros((), x.dtype),) * 2,
            lambda a, b: (a[0] + b[0], a[1] + b[1]),
            (1,),
        )
        target = jnp.where(is_leap, proposal.mean, x) + jnp.where(
            is_fixed, FIXED_SCALE * noise / d**0.5, shaped
        )

        correction = jnp.where(is_leap, _leap_density(here) - _leap_density(heavy), 0)
        state, info = accept_or_reject(state, target, logdensity_fn, for_acceptance, correction)
        return state, (info.is_accepted, info.is_invalid, is_leap, is_leap & info.is_accepted)

    def tune(self, run: Run) -> _State:
        state, totals = run.chains.state, run.chains.totals
        old = jax.tree.map(lambda x: x[0], state.proposal)
        accepted, _, leaps, leaps_accepted = (totals - state.totals_then).sum(axis=0)
        walks = run.size * (run.iteration - state.tuned_at[0]) - leaps
        # On a Gaussian, a walk's acceptance rate is 2 Φ(-constant · scale).
        rate = np.clip((accepted - leaps_accepted) / max(walks, 1), 1e-3, 0.9)
        correction = np.clip(ndtri(_WALK_ACCEPTANCE / 2) / ndtri(rate / 2), 0.4, 2.0)
        leap_share = np.clip(6 * leaps_accepted / max(leaps, 1), *_LEAP_SHARES)

        mean, covariance = _pooled_moments(run, old.root @ old.root.T)
        # The symmetric root keeps each heavy tail closest to one parameter's own axis.
        sd = np.sqrt(np.diag(covariance))
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        root = sd[:, None] * (vectors * np.sqrt(np.maximum(eigenvalues, 1e-12))) @ vectors.T
        new = _Proposal(mean, root, np.linalg.inv(root), old.scale * correction, leap_share)
        proposal, tuned_at = jax.tree.map(
            lambda x: np.broadcast_to(x, (run.size, *np.shape(x))).astype(float),
            (new, run.iteration),
        )
        return state._replace(proposal=proposal, tuned_at=tuned_at, totals_then=totals)


def _leap_density(whitened: Array) -> Array:
    """Its logarithm, up to a constant."""
    sinh = jnp.abs(whitened) / _LEAP_WIDTH
    cosh = jnp.sqrt(1 + sinh**2)
    return -jnp.sum(0.5 * (jnp.log(sinh + cosh) / _TAILS) ** 2 + jnp.log(cosh))


def _pooled_moments(run: Run, previous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    return points.mean(axis=0), covariance + 1e-10 * np.diag(np.diag(covariance))
