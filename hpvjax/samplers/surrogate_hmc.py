"""`--sampler adaptive` for expensive densities: Hamiltonian proposals on a cheap surrogate.

The global proposal is a leapfrog trajectory that follows the surrogate's gradient. The true
density is evaluated once, at the trajectory's end, and decides whether that is accepted
(Rasmussen 2003, "Gaussian processes to speed up hybrid Monte Carlo for expensive Bayesian
integrals"). Leapfrog steps are reversible and keep volume whatever force drives them, so a poor
surrogate costs acceptances and biases nothing.

Each solve also leaves an example for the surrogate to learn from. So it learns at no further cost,
and just where it leads the chains, which includes wherever it leads them astray.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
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
from hpvjax.samplers.chains import Run
from hpvjax.samplers.transport import Points

# Lengths are in latent coordinates, and so in standard deviations of the draws.
_LONGEST_TRAJECTORY = 3.2  # half an orbit, so that the average one ends uncorrelated
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly between whole numbers
_FIRST_STEP_SIZE = 0.1
_LEAST_STEP_SIZE = _LONGEST_TRAJECTORY / 96
_MOST_STEP_SIZE = 0.4
_TARGET_ACCEPTANCE = 0.9  # that trajectories would have if the surrogate were the density
_DIVERGENT_ENERGY_ERROR = 30.0

_FIRST_REFIT = 25  # an iteration
_GROWTH_BETWEEN_REFITS = 1.6  # a factor on the run's length
EXAMPLES_HELD = 1024  # by each chain
_FIRST_EXAMPLES = 1024  # in all
_SCATTER = 0.7  # of those, around the chains' starts


class SurrogateDensity(Protocol):
    """A cheap approximation of a log density. What it has learnt is a pytree of arrays."""

    example_size: int

    def blank(self) -> PyTree:
        """Return arrays of the right shapes, for a surrogate that has learnt nothing."""

    def compile(self) -> Future:
        """Start compiling what it needs to learn."""

    def solve(self, learnt: PyTree, position: Array, /) -> tuple[Array, Array]:
        """Return the true log density, and an example to learn from."""

    def examples_at(self, points: Points, /) -> np.ndarray:
        """Return those examples for many points, on the host."""

    def learn(
        self, earlier: PyTree, examples: np.ndarray, data: np.ndarray, rng: np.random.Generator, /
    ) -> PyTree:
        """Return what is learnt from those examples that are finite. `earlier` may be None."""

    def logdensity(self, learnt: PyTree, position: Array, /) -> Array:
        """Return the approximate log density, which JAX can differentiate."""


class _State(NamedTuple):
    chain: adaptive.State
    learnt: PyTree  # by the surrogate
    examples: Float[Numbers, "held example"]  # the latest, and NaN where there is none yet
    fitted_at: Numbers  # the iteration at which it last learnt
    step_size: Numbers


class SurrogateHmc(PooledAdaptation):
    """The random walk stays in the mixture, and carries a chain wherever the surrogate fails."""

    # The last adds up the trajectories' probabilities of acceptance on the surrogate itself.
    statistics = (*PooledAdaptation.statistics, "leaps_smooth")
    share_per_acceptance = 30  # a trajectory that succeeds is worth more than a hundred walks
    most_global_share = 0.95
    traced = ("_surrogate",)

    def __init__(self, surrogate: SurrogateDensity) -> None:
        self._surrogate = surrogate

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        chain = super().init(position, logdensity, logdensity_fn)
        zero = jnp.zeros(())
        return _State(
            chain,
            learnt=jax.tree.map(jnp.asarray, self._surrogate.blank()),
            examples=jnp.full((EXAMPLES_HELD, self._surrogate.example_size), jnp.nan, jnp.float32),
            fitted_at=zero,
            step_size=zero + _FIRST_STEP_SIZE,
        )

    def compile_tuning(self) -> list[Future]:
        return [self._surrogate.compile()]

    def step(self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable) -> tuple:
        def latent_logdensity(latent: Array) -> Array:
            position, log_jacobian = state.chain.tuning.transport.forward(latent)
            return self._surrogate.logdensity(state.learnt, position) + log_jacobian

        def surrogate_proposal(momentum: Array, uniform: Array) -> GlobalProposal:
            # A random step size keeps trajectories from resonating with the density.
            step_size = state.step_size * (0.5 + uniform)
            # Short trajectories free a chain where the surrogate is far below the density. All
            # chains take the same number of steps, so that none waits for another.
            length = _LONGEST_TRAJECTORY * ((iteration + 1) * _GOLDEN_RATIO % 1)
            steps = jnp.ceil(length / state.step_size)
            return _trajectory(latent_logdensity, state.chain.latent, momentum, step_size, steps)

        proposal = adaptive.propose(key, state.chain, surrogate_proposal)
        logdensity, example = self._surrogate.solve(state.learnt, proposal.position)
        chain, statistics = adaptive.decide(state.chain, proposal, lambda _: logdensity)
        # From the end backwards, so that the first examples are the last to be replaced.
        place = (-1 - iteration) % EXAMPLES_HELD
        examples = state.examples.at[place].set(example.astype(jnp.float32))
        return state._replace(chain=chain, examples=examples), statistics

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
            global_share=tuning.global_share + self.most_global_share,
        )

        rng = _generator(run)
        per_chain = min(math.ceil(_FIRST_EXAMPLES / run.size), EXAMPLES_HELD)
        latent = rng.normal(0, _SCATTER, (per_chain, *state.chain.position.shape))
        points = tuning.transport.forward(latent)[0].swapaxes(0, 1)
        solved = self._surrogate.examples_at(points.reshape(-1, points.shape[2]))
        examples = state.examples.copy()
        examples[:, :per_chain] = solved.reshape(run.size, per_chain, -1)
        learnt = self._surrogate.learn(None, solved, run.data, rng)
        return state._replace(
            chain=state.chain._replace(tuning=tuning),
            learnt=run.for_each_chain(learnt),
            examples=examples,
        )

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

        examples = state.examples.reshape(-1, self._surrogate.example_size)
        learnt = self._surrogate.learn(take(state.learnt, 0), examples, run.data, _generator(run))
        return state._replace(
            learnt=run.for_each_chain(learnt),
            fitted_at=run.for_each_chain(np.float64(run.iteration)),
        )


def _generator(run: Run) -> np.random.Generator:
    """Return one that depends only on the run and its length, so that a resumed run agrees."""
    return np.random.default_rng([*run.chains.key[0], run.iteration])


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
