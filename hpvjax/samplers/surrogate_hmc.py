"""`--sampler adaptive` for expensive densities: Hamiltonian proposals on a cheap surrogate.

The global proposal is a leapfrog trajectory that follows the surrogate's gradient. The true
density is evaluated once, at the trajectory's end, and decides whether that is accepted
(Rasmussen 2003, "Gaussian processes to speed up hybrid Monte Carlo for expensive Bayesian
integrals"). Leapfrog steps are reversible and keep volume whatever force drives them, so a poor
surrogate costs acceptances and biases nothing.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import take
from hpvjax.samplers import adaptive
from hpvjax.samplers.adaptive import GlobalProposal, PooledAdaptation
from hpvjax.samplers.chains import Run, StoredState
from hpvjax.samplers.transport import Points

# Lengths are in latent coordinates, and so in standard deviations of the draws.
_TRAJECTORY_LENGTH = 1.6  # about a quarter of an orbit
_FIRST_STEP_SIZE = 0.1
_LEAST_STEP_SIZE = _TRAJECTORY_LENGTH / 48
_MOST_STEP_SIZE = 0.4
_TARGET_ACCEPTANCE = 0.85  # that trajectories would have if the surrogate were the density
_DIVERGENT_ENERGY_ERROR = 30.0

_FIRST_REFIT = 75  # an iteration
_GROWTH_BETWEEN_REFITS = 3  # a factor on the run's length
_TRAINING_SHARE = 0.3  # training points, over the evaluations of the density so far
_MOST_TRAINING = 4  # as a multiple of the points that the surrogate wants
# Training points are scattered around the draws, and the more widely the less is known.
_SCATTER_AT_START = 0.7
_SCATTER_OF_FEW_DRAWS = 0.3
_SCATTER_OF_MANY_DRAWS = 0.1


class SurrogateDensity(Protocol):
    """A cheap approximation of a log density. Its coefficients are a pytree of arrays."""

    points_wanted: int  # the fewest to learn from

    def blank(self) -> PyTree:
        """Return coefficients of the right shapes, for a surrogate that has learnt nothing."""

    def learn(self, points: Points, data: np.ndarray) -> PyTree:
        """Return coefficients fitted to the true density at these points."""

    def logdensity(self, coefficients: PyTree, position: Array, /) -> Array:
        """Return the approximate log density, which JAX can differentiate."""

    def stored(self, coefficients: PyTree, /) -> StoredState:
        """Return the coefficients under the names that checkpoints give them."""


class _State(NamedTuple):
    chain: adaptive.State
    coefficients: PyTree  # of the surrogate
    fitted_at: Numbers  # the iteration at which those were fitted
    step_size: Numbers


class SurrogateHmc(PooledAdaptation):
    """The random walk stays in the mixture, and carries a chain wherever the surrogate fails."""

    # The last adds up the trajectories' probabilities of acceptance on the surrogate itself.
    statistics = (*PooledAdaptation.statistics, "leaps_smooth")
    traced = ("_surrogate",)

    def __init__(self, surrogate: SurrogateDensity) -> None:
        self._surrogate = surrogate

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        chain = super().init(position, logdensity, logdensity_fn)
        zero = jnp.zeros(())
        coefficients = self._surrogate.blank()
        return _State(chain, coefficients, fitted_at=zero, step_size=zero + _FIRST_STEP_SIZE)

    def step(self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable) -> tuple:
        def latent_logdensity(latent: Array) -> Array:
            position, log_jacobian = state.chain.tuning.transport.forward(latent)
            return self._surrogate.logdensity(state.coefficients, position) + log_jacobian

        def surrogate_proposal(momentum: Array, uniform: Array) -> GlobalProposal:
            # A random step size keeps trajectories from resonating with the density.
            step_size = state.step_size * (0.5 + uniform)
            steps = jnp.ceil(_TRAJECTORY_LENGTH / state.step_size)
            return _trajectory(latent_logdensity, state.chain.latent, momentum, step_size, steps)

        chain, statistics = adaptive.mixture_step(
            key, state.chain, logdensity_fn, surrogate_proposal
        )
        return state._replace(chain=chain), statistics

    def stored(self, state: PyTree) -> StoredState:
        return {
            "chain": super().stored(state.chain),
            "learnt": self._surrogate.stored(state.coefficients),
            "learnt_at": state.fitted_at,
            "step_size": state.step_size,
        }

    def point(self, state: _State) -> adaptive.State:
        return state.chain

    def tune_to_covariance(self, run: Run, covariance: np.ndarray) -> PyTree:
        """Return states with a map of this covariance, and a surrogate fitted around the starts."""
        state = run.chains.state
        tuning = state.chain.tuning
        root = run.for_each_chain(np.linalg.cholesky(covariance))
        tuning = tuning._replace(
            transport=tuning.transport._replace(root=root),
            # These chains begin in their modes, so they need not wait to stop climbing.
            global_share=tuning.global_share + adaptive.MOST_GLOBAL_SHARE,
        )
        state = state._replace(chain=state.chain._replace(tuning=tuning))
        latent_starts = np.zeros_like(state.chain.position)[None]
        return self._refit_surrogate(run, state, latent_starts, _SCATTER_AT_START)

    def tune(self, run: Run) -> PyTree:
        """Return states with a new map and step size, and a new surrogate if one is due."""
        state = run.chains.state
        counts = self.counts_since_tuning(run, state.chain)
        acceptance = counts["leaps_smooth"] / max(counts["leaps"], 1)
        # The error in the energy grows with the square of the step size.
        correction = np.clip(np.sqrt((1 - _TARGET_ACCEPTANCE) / (1.001 - acceptance)), 0.5, 1.3)
        step_size = np.clip(state.step_size * correction, _LEAST_STEP_SIZE, _MOST_STEP_SIZE)
        chain = super().tune(replace(run, chains=run.chains._replace(state=state.chain)))
        state = state._replace(chain=chain, step_size=step_size)
        if run.iteration < max(_FIRST_REFIT, _GROWTH_BETWEEN_REFITS * state.fitted_at[0]):
            return state

        recent = run.since(run.iteration // 3).position.swapaxes(0, 1)
        transport = take(chain.tuning.transport, 0)
        latent = transport.inverse(recent.reshape(-1, recent.shape[2])).reshape(recent.shape)
        has_many_draws = len(latent) * run.size > self._surrogate.points_wanted
        scatter = _SCATTER_OF_MANY_DRAWS if has_many_draws else _SCATTER_OF_FEW_DRAWS
        return self._refit_surrogate(run, state, latent, scatter)

    def _refit_surrogate(
        self, run: Run, state: _State, latent: Float[np.ndarray, "draw chain d"], scatter: float
    ) -> _State:
        """Return the state with a surrogate fitted to points scattered around these latent ones."""
        rng = np.random.default_rng([*run.chains.key[0], run.iteration])
        least = self._surrogate.points_wanted / run.size
        affordable = _TRAINING_SHARE * run.iteration
        per_chain = math.ceil(np.clip(affordable, least, _MOST_TRAINING * least))
        centres = latent[np.arange(per_chain) * len(latent) // per_chain]
        points, _ = state.chain.tuning.transport.forward(rng.normal(centres, scatter))
        coefficients = self._surrogate.learn(points.reshape(-1, points.shape[2]), run.data)
        return state._replace(
            coefficients=run.for_each_chain(coefficients),
            fitted_at=run.for_each_chain(np.float64(run.iteration)),
        )


def _trajectory(
    logdensity_fn: Callable, start: Array, momentum: Array, step_size: Array, steps: Array
) -> GlobalProposal:
    """Return the end of a leapfrog trajectory (Neal 2011, "MCMC using Hamiltonian dynamics").

    Its statistic is the probability that it would be accepted on this density. The loop also takes
    the half steps at both ends, so that the gradient is compiled only once.
    """
    value_and_gradient = jax.value_and_grad(logdensity_fn)

    def leapfrog(index: Array, carry: tuple) -> tuple:
        position, momentum, first_logdensity, _ = carry
        logdensity, gradient = value_and_gradient(position)
        is_half_step = (index == 0) | (index == steps)
        momentum += gradient * step_size * jnp.where(is_half_step, 0.5, 1)
        position += jnp.where(index < steps, step_size * momentum, 0)
        return position, momentum, jnp.where(index == 0, logdensity, first_logdensity), logdensity

    initial = (start, momentum, jnp.zeros(()), jnp.zeros(()))
    final = lax.fori_loop(0, steps.astype(int) + 1, leapfrog, initial)
    end, last_momentum, first_logdensity, last_logdensity = final

    log_correction = jnp.sum(momentum**2 - last_momentum**2) / 2
    energy_lost = last_logdensity - first_logdensity + log_correction
    # The reverse trajectory gets the same verdict, so rejecting divergent ones keeps the balance.
    is_stable = jnp.abs(energy_lost) < _DIVERGENT_ENERGY_ERROR
    acceptance = jnp.where(is_stable, jnp.exp(jnp.minimum(energy_lost, 0)), 0)
    return GlobalProposal(
        latent=jnp.where(is_stable, end, start),
        log_correction=jnp.where(is_stable, log_correction, -jnp.inf),
        statistics=(acceptance,),
    )
