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

from hpvjax.runtime.arrays import Numbers
from hpvjax.samplers.chains import Run, Sampler
from hpvjax.samplers.metropolis import OPTIMAL_SCALE, accept_or_reject, random_numbers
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


class GlobalProposal(NamedTuple):
    latent: Array
    log_correction: Array  # log q(here | there) - log q(there | here), in latent coordinates
    statistics: tuple[Array, ...] = ()  # any that a subclass adds


class Proposal(NamedTuple):
    position: Array
    latent: Array
    log_jacobian: Array
    log_correction: Array  # as above, but of the positions
    is_global: Array
    statistics: tuple[Array, ...]
    for_acceptance: Array  # a uniform number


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
        tuning = Tuning(
            Transport.around(position),
            walk_scale=zero + _FIRST_WALK_SCALE,
            global_share=zero,
            iteration=zero,
        )
        return State(
            position,
            logdensity,
            latent=0 * position,
            log_jacobian=zero,
            tuning=tuning,
            totals_when_tuned=jnp.zeros(len(self.statistics)),
        )

    def step(self, key: Array, state: State, iteration: Array, logdensity_fn: Callable) -> tuple:
        def independence_proposal(noise: Array) -> GlobalProposal:
            return GlobalProposal(noise, jnp.sum(noise**2 - state.latent**2) / 2)

        return decide(state, propose(key, state, independence_proposal), logdensity_fn)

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
    key: Array, state: State, propose_globally: Callable[[Array], GlobalProposal]
) -> Proposal:
    """Return a random walk's proposal, or a global one, which is given standard normal noise."""
    here = state.latent
    tuning = state.tuning
    noise, (for_mixture, for_acceptance) = random_numbers(key, here, uniforms=2)

    is_global = for_mixture < tuning.global_share
    global_proposal = propose_globally(noise)
    walk = here + OPTIMAL_SCALE * tuning.walk_scale * noise / len(here) ** 0.5
    there = jnp.where(is_global, global_proposal.latent, walk)
    position, log_jacobian = tuning.transport.forward(there)

    correction = log_jacobian - state.log_jacobian
    correction += jnp.where(is_global, global_proposal.log_correction, 0)
    correction = jnp.where(jnp.abs(position).max() < _FARTHEST, correction, -jnp.inf)
    statistics = tuple(jnp.where(is_global, x, 0) for x in global_proposal.statistics)
    return Proposal(
        position, there, log_jacobian, correction, is_global, statistics, for_acceptance
    )


def decide(state: State, proposal: Proposal, logdensity_fn: Callable) -> tuple[State, tuple]:
    """Return the state and the statistics after the proposal is accepted or rejected."""
    state, info = accept_or_reject(
        state, proposal.position, logdensity_fn, proposal.for_acceptance, proposal.log_correction
    )
    state = state._replace(
        latent=jnp.where(info.is_accepted, proposal.latent, state.latent),
        log_jacobian=jnp.where(info.is_accepted, proposal.log_jacobian, state.log_jacobian),
    )
    is_global_accepted = proposal.is_global & info.is_accepted
    counts = (info.is_accepted, info.is_invalid, proposal.is_global, is_global_accepted)
    return state, (*counts, *proposal.statistics)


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

    They are from the later half of the run, so that the way in from the starts is forgotten.
    The weight is small if the chains have made few moves.
    """
    halfway = run.iteration // 2
    recent = run.since(halfway)
    _, length, d = recent.position.shape
    # A chain that is still far below the others would stretch the proposal towards itself.
    mean_logdensity = recent.logdensity.mean(axis=1)
    has_arrived = mean_logdensity >= np.median(mean_logdensity) - d

    wanted = max(_POINTS_PER_DIMENSION * d, halfway)  # a long run can afford more
    stride = math.ceil(has_arrived.sum() * length / wanted)
    points = recent.position[:, ::-stride][has_arrived].reshape(-1, d).astype(float)

    recent_totals = run.chains.totals - run.totals_at(halfway)
    moves = recent_totals[has_arrived, PooledAdaptation.statistics.index("accepted")].sum()
    return points, moves / (moves + 3 * d)
