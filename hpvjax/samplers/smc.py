"""`--sampler smc`: blackjax's adaptive tempered sequential Monte Carlo.

Particles pass from the prior to the posterior through the densities prior · likelihood^λ (Del
Moral, Doucet and Jasra 2006, "Sequential Monte Carlo samplers"). Each stage resamples them, moves
them, and raises λ as far as keeps their weights' effective size. The product of the stages' mean
weights estimates the evidence.

A move is the Crank-Nicolson proposal z' = √(1 - β²) z + β ξ (Cotter et al. 2013, "MCMC methods for
functions"), in the latent coordinates of a transport map. The map is fitted to the particles of the
stage before, since one that was fitted to those it moves would bias the evidence. Runs share
nothing, so their spread gives honest errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import logsumexp

from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import DeviceMap, join, take
from hpvjax.runtime.tracing import Traceable
from hpvjax.samplers.chains import key_at
from hpvjax.samplers.metropolis import random_numbers
from hpvjax.samplers.transport import Transport

_KEPT_ESS = 0.6  # as a share of the particles
_TARGET_ACCEPTANCE = 0.3
_RENEWAL = 2.0  # a stage's moves leave particles correlated with their starts by about exp(-this)
_LEAST_MOVES = 3
_MOST_MOVES = 200


class ParticleCloud(NamedTuple):
    """One run's particles. The runs are a first axis of every array."""

    position: Float[Numbers, "particle d"]
    loglikelihood: Float[Numbers, " particle"]
    weights: Float[Numbers, " particle"]
    temperature: Numbers  # λ
    log_evidence: Numbers  # so far
    transport: Transport
    boldness: Numbers  # β
    moves: Numbers  # in the next stage
    evaluations: Numbers  # so far
    stages: Numbers
    final_stages: Numbers  # at λ = 1, after one of which the weights are equal
    key: Numbers

    @property
    def is_finished(self) -> bool:
        return bool(self.final_stages.all())


class _Particle(NamedTuple):
    """A particle carries its densities, so that only a move needs a solve."""

    position: Array
    logprior: Array
    loglikelihood: Array
    latent: Array
    log_jacobian: Array
    accepted: Array  # in this stage
    travel: Array  # likewise: the sum of its squared jumps


class _MoveState(NamedTuple):
    position: _Particle  # blackjax's name


def start_run(
    rng: np.random.Generator, position: np.ndarray, loglikelihood: np.ndarray, tried: int
) -> ParticleCloud:
    """Return a run from those of so many `tried` draws of the prior that have any likelihood.

    The others add nothing to the evidence, so it starts at the share that were kept. The last draw
    ended the search, and without it that share is unbiased (Haldane 1945).
    """
    count, d = position.shape
    return ParticleCloud(
        position=position,
        loglikelihood=loglikelihood,
        weights=np.full(count, 1 / count),
        temperature=np.zeros(()),
        log_evidence=np.log((count - 1) / (tried - 1)),
        transport=Transport.around(position.mean(axis=0)).refit(position, count / (count + d)),
        boldness=np.array(0.5),
        moves=np.array(_LEAST_MOVES),
        evaluations=np.array(tried),
        stages=np.array(0),
        final_stages=np.array(0),
        key=rng.integers(2**32, size=2, dtype=np.uint32),
    )


def evidence_of(runs: ParticleCloud) -> tuple[float, float]:
    """Return the log of the runs' mean evidence, and its standard error."""
    count = len(runs.log_evidence)
    log_mean = float(logsumexp(runs.log_evidence) - np.log(count))
    ratios = np.exp(runs.log_evidence - log_mean)
    return log_mean, float(ratios.std(ddof=1) / np.sqrt(count))


class Tempering(Traceable):
    """Advances runs on `logprior_fn(position)` and `loglikelihood_fn(position, data)`.

    A CPU moves `together` particles at a time, and 0 means all.
    """

    traced = ("_logprior_fn", "_loglikelihood_fn")
    static = ("_together",)

    def __init__(
        self, logprior_fn: Callable, loglikelihood_fn: Callable, runs: int, together: int
    ) -> None:
        self._logprior_fn = logprior_fn
        self._loglikelihood_fn = loglikelihood_fn
        self._together = together
        self.program = DeviceMap(self._stage, runs, vectorise=False)

    @staticmethod
    def batch(runs: ParticleCloud) -> tuple[ParticleCloud, np.ndarray]:
        """Return the program's argument: the runs, and their particles' latent coordinates."""
        each = (take(runs, k) for k in range(len(runs.key)))
        return runs, np.stack([run.transport.inverse(run.position) for run in each])

    def advance(self, runs: ParticleCloud, data: np.ndarray) -> ParticleCloud:
        """Take one stage in every run. One that has reached the posterior only moves."""
        moved, acceptance, renewal = self.program(self.batch(runs), data)
        maps = [_next_map(take(runs, k), hotter) for k, hotter in enumerate(moved.temperature)]
        rate = np.clip(acceptance, 0.02, 0.9)
        moves = np.ceil(_RENEWAL / np.maximum(renewal, 1e-6))
        return moved._replace(
            transport=join(maps, np.stack),
            boldness=np.minimum(moved.boldness * np.sqrt(rate / _TARGET_ACCEPTANCE), 1),
            moves=np.clip(moves, _LEAST_MOVES, _MOST_MOVES).astype(int),
        )

    def _stage(
        self, item: tuple[ParticleCloud, Array], data: Array
    ) -> tuple[ParticleCloud, Array, Array]:
        from blackjax.smc import adaptive_tempered, resampling  # slow to import

        run, latent = item
        count, d = latent.shape

        def move(key: Array, state: _MoveState, logdensity_fn: Callable) -> tuple[_MoveState, None]:
            def once(index: Array, here: _Particle) -> _Particle:
                return self._move(jax.random.fold_in(key, index), here, run, logdensity_fn, data)

            return _MoveState(lax.fori_loop(0, run.moves, once, state.position)), None

        smc = adaptive_tempered.as_top_level_api(
            logprior_fn=lambda particle: particle.logprior,
            loglikelihood_fn=lambda particle: particle.loglikelihood,
            mcmc_step_fn=move,
            mcmc_init_fn=lambda particle, _: _MoveState(particle),
            mcmc_parameters={},
            resampling_fn=resampling.systematic,
            target_ess=_KEPT_ESS,
            root_solver=_bisect_in_logs,
            num_mcmc_steps=1,
            batch_size=self._together,
        )
        logprior = jax.vmap(self._logprior_fn)(run.position)
        log_jacobian = run.transport.forward(latent)[1]
        zeros = jnp.zeros(count)
        before = _Particle(
            run.position, logprior, run.loglikelihood, latent, log_jacobian, zeros, zeros
        )
        state = smc.init(before)._replace(weights=run.weights, tempering_param=run.temperature)
        state, info = smc.step(key_at(run.key, run.stages), state)
        after = state.particles
        moved = run._replace(
            position=after.position,
            loglikelihood=after.loglikelihood,
            weights=state.weights,
            temperature=jnp.where(state.tempering_param > 1 - 1e-12, 1, state.tempering_param),
            log_evidence=run.log_evidence + info.log_likelihood_increment,
            evaluations=run.evaluations + count * run.moves,
            stages=run.stages + 1,
            final_stages=run.final_stages + (run.temperature == 1),
        )
        return moved, after.accepted.mean() / run.moves, after.travel.mean() / run.moves / (2 * d)

    def _move(
        self, key: Array, here: _Particle, run: ParticleCloud, logdensity_fn: Callable, data: Array
    ) -> _Particle:
        noise, (for_boldness, for_acceptance) = random_numbers(key, here.latent, uniforms=2)
        # Some moves are timid, for particles in parts that the map fits badly.
        boldness = run.boldness * jnp.minimum(0.2 + 3 * for_boldness, 1)
        latent = jnp.sqrt(1 - boldness**2) * here.latent + boldness * noise
        position, log_jacobian = run.transport.forward(latent)
        there = _Particle(
            position,
            self._logprior_fn(position),
            self._loglikelihood_fn(position, data),
            latent,
            log_jacobian,
            accepted=here.accepted + 1,
            travel=here.travel + jnp.sum((latent - here.latent) ** 2),
        )

        def against_proposal(particle: _Particle) -> Array:
            return logdensity_fn(particle) + particle.log_jacobian + jnp.sum(particle.latent**2) / 2

        is_accepted = jnp.log(for_acceptance) < against_proposal(there) - against_proposal(here)
        is_accepted &= jnp.isfinite(there.loglikelihood)
        return jax.tree.map(lambda new, old: jnp.where(is_accepted, new, old), there, here)


def _next_map(earlier: ParticleCloud, temperature: np.ndarray) -> Transport:
    """Return a map fitted to the earlier particles, as they would be at this temperature."""
    count, d = earlier.position.shape
    with np.errstate(divide="ignore"):
        log_weights = np.log(earlier.weights)
    log_weights += (temperature - earlier.temperature) * earlier.loglikelihood
    weights = np.exp(log_weights - logsumexp(log_weights))
    chosen = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count).clip(max=count - 1)
    effective_size = 1 / np.sum(weights**2)
    return earlier.transport.refit(earlier.position[chosen], effective_size / (effective_size + d))


def _bisect_in_logs(function: Callable[[Array], Array], _: Array, most: Array, /) -> Array:
    """Return the step in λ at which a falling function is 0, or `most` if it is still above there.

    Log likelihoods under the prior can be so low that the first step is far below what blackjax's
    own bisection reaches.
    """

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        is_short = function(most * jnp.exp(middle)) > 0
        return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

    low, _ = lax.fori_loop(0, 24, halve, (0 * most - 300, 0 * most))
    return jnp.where(function(most) > 0, most, most * jnp.exp(low))
