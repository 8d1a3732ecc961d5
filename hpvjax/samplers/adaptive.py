"""`--sampler adaptive`, the default: adaptive Metropolis in which all chains learn together.

Adaptive Metropolis (Haario, Saksman and Tamminen 2001) learns a covariance from a chain's draws.
This form pools the draws of all chains (Craiu, Rosenthal and Yang 2009), and learns a transport
map, in whose latent coordinates they look standard normal (Parno and Marzouk 2018, "Transport map
accelerated Markov chain Monte Carlo"). There, each step makes one of two proposals:

- a random walk, which is a Gaussian step from where the chain is;
- a global proposal, which can land anywhere. Here it is an independence proposal (Tierney 1994),
  a fresh standard normal point. `surrogate_hmc` has another.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.samplers.chains import Run, Sampler
from hpvjax.samplers.metropolis import OPTIMAL_SCALE, hastings_test, random_numbers
from hpvjax.samplers.transport import Points, Transport

_TARGET_ACCEPTANCE = 0.25  # of the random walk
_FIRST_WALK_SCALE = 0.5
_LEAST_GLOBAL_SHARE = 0.05
_LEAST_WALKS = 10  # for each dimension, before a chain makes global proposals
_FARTHEST = 1e12  # on an improper density, chains would run on until the map overflowed
_POINTS_PER_DIMENSION = 128  # more would improve the map by less than they cost


class Tuning(NamedTuple):
    """The proposals' settings, which hold for one adaptation window."""

    transport: Transport
    walk_scale: Numbers  # as a multiple of the optimal scale
    global_share: Numbers  # the probability that a step's proposal is global
    iteration: Numbers  # at which these were set


class State(NamedTuple):
    position: Numbers
    logdensity: Numbers
    latent: Numbers  # the point that the transport map takes to the position
    log_jacobian: Numbers  # of the map, at that point
    tuning: Tuning
    totals_when_tuned: Numbers  # of the sampler's statistics


class Proposal(NamedTuple):
    position: Numbers
    latent: Numbers
    log_jacobian: Numbers
    log_correction: Numbers  # log q(here | there) - log q(there | here)
    is_global: Numbers
    for_acceptance: Numbers  # a uniform number


class PooledAdaptation(Sampler):
    """A mixture of a random walk and an independence proposal, tuned after each window.

    An accepted independence proposal is worth dozens of random-walk steps, so the more of them
    succeed, the more are made. A chain makes none until it has stopped climbing, so that each
    start first finds its own mode.
    """

    # A stored posterior has these names. "Leaps" are the global proposals.
    statistics: tuple[str, ...] = ("accepted", "failed", "leaps", "leaps_accepted")
    share_per_acceptance = 6  # the share of global proposals, over their acceptance rate
    most_global_share = 0.9

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> State:
        zero = jnp.zeros(())
        tuning = Tuning(Transport.around(position), zero + _FIRST_WALK_SCALE, zero, zero)
        totals = jnp.zeros(len(self.statistics))
        return State(position, logdensity, 0 * position, zero, tuning, totals)

    def step(self, key: Array, state: State, iteration: Array, logdensity_fn: Callable) -> tuple:
        proposal = propose(key, state.latent, state.log_jacobian, state.tuning)
        return decide(state, proposal, logdensity_fn(proposal.position))

    def tune(self, run: Run) -> State:
        """Return states with a new map, random-walk scale and share of global proposals."""
        state = run.chains.state
        old = jax.tree.map(lambda x: x[0].astype(float), state.tuning)
        counts = self.counts_since_tuning(run, state)

        walks = run.size * (run.iteration - old.iteration) - counts["leaps"]
        walks_accepted = counts["accepted"] - counts["leaps_accepted"]
        walk_scale = old.walk_scale * _scale_correction(walks_accepted / max(walks, 1))

        share = self.share_per_acceptance * counts["leaps_accepted"] / max(counts["leaps"], 1)
        share = np.clip(share, _LEAST_GLOBAL_SHARE, self.most_global_share)
        is_ready = (state.tuning.global_share > 0) | _has_stopped_climbing(run)

        transport = old.transport.refit(*_recent_points(run))
        latent = transport.inverse(state.position)
        _, log_jacobian = transport.forward(latent)

        tuning = run.for_each_chain(Tuning(transport, walk_scale, share, np.float64(run.iteration)))
        return state._replace(
            latent=latent,
            log_jacobian=log_jacobian,
            tuning=tuning._replace(global_share=np.where(is_ready, share, 0)),
            totals_when_tuned=run.chains.totals,
        )

    def counts_since_tuning(self, run: Run, state: State) -> dict[str, Numbers]:
        """Return each statistic's sum over all chains, in the window that has just ended."""
        sums = (run.chains.totals - state.totals_when_tuned).sum(axis=0)
        return dict(zip(self.statistics, sums, strict=True))


def propose(
    key: Array, here: Array, log_jacobian: Array, tuning: Tuning, leap: tuple | None = None
) -> Proposal:
    """Return a random walk's proposal from a latent point, or a global one.

    `leap` is the global proposal's latent point and log correction. By default it is independent.
    """
    noise, (for_mixture, for_acceptance) = random_numbers(key, here, uniforms=2)
    landing, leap_correction = leap or (noise, jnp.sum(noise**2 - here**2) / 2)
    is_global = for_mixture < tuning.global_share
    walk = here + OPTIMAL_SCALE * tuning.walk_scale * noise / len(here) ** 0.5
    there = jnp.where(is_global, landing, walk)
    position, log_jacobian_there = tuning.transport.forward(there)
    correction = log_jacobian_there - log_jacobian + jnp.where(is_global, leap_correction, 0)
    correction = jnp.where(jnp.abs(position).max() < _FARTHEST, correction, -jnp.inf)
    return Proposal(position, there, log_jacobian_there, correction, is_global, for_acceptance)


def decide(state: State, proposal: Proposal, logdensity: Numbers) -> tuple[State, tuple]:
    """Return the state and the statistics after the test of a proposal with this log density.

    It takes one chain in JAX, or all of them in NumPy.
    """
    is_move = (proposal.latent != state.latent).any(-1)
    is_move &= (proposal.position != state.position).any(-1)
    log_ratio = logdensity - state.logdensity + proposal.log_correction
    _, accepted, failed = hastings_test(log_ratio, logdensity, is_move, proposal.for_acceptance)
    there = proposal.position, logdensity, proposal.latent, proposal.log_jacobian
    here = state.position, state.logdensity, state.latent, state.log_jacobian
    where = namespace(logdensity).where
    moved = (where(accepted, new.T, old.T).T for new, old in zip(there, here, strict=True))
    counts = accepted, failed, proposal.is_global, proposal.is_global * accepted
    return State._make([*moved, state.tuning, state.totals_when_tuned]), counts


def _scale_correction(acceptance_rate: float) -> float:
    """Return the factor on a random walk's scale that should give it the target acceptance rate.

    On a Gaussian the rate is 2 Φ(-constant · scale) (Roberts, Gelman and Gilks 1997).
    """
    rate = np.clip(acceptance_rate, 1e-3, 0.9)
    return np.clip(ndtri(_TARGET_ACCEPTANCE / 2) / ndtri(rate / 2), 0.4, 2.0)


def _has_stopped_climbing(run: Run) -> np.ndarray:
    """Return, for each chain, whether its log density has levelled off in the last quarter."""
    logdensity = run.draws.logdensity
    _, length, d = run.draws.position.shape
    quarter = length // 4
    if run.iteration < _LEAST_WALKS * d or quarter == 0:
        return np.zeros(run.size, bool)
    last_quarter = logdensity[:, -quarter:].mean(axis=1)
    third_quarter = logdensity[:, -2 * quarter : -quarter].mean(axis=1)
    # √(d / 2) is the standard deviation of a Gaussian's log density over its own draws.
    return last_quarter - third_quarter < np.sqrt(d / 2)


def _recent_points(run: Run) -> tuple[Points, float]:
    """Return draws to fit the map to, and their weight against the old map.

    The weight is small if the chains have made few moves.
    """
    halfway = run.iteration // 2
    recent, has_arrived = run.later_half()
    chains, length, d = recent.shape
    wanted = max(_POINTS_PER_DIMENSION * d, halfway)  # a long run can afford more
    points = recent[:, :: -math.ceil(chains * length / wanted)].reshape(-1, d)
    recent_totals = run.chains.totals - run.totals_at(halfway)
    moves = recent_totals[has_arrived, PooledAdaptation.statistics.index("accepted")].sum()
    return points, moves / (moves + 3 * d)
