"""`--sampler adaptive` for expensive densities: Hamiltonian proposals on a cheap surrogate.

The global proposal is the end of a short Hamiltonian chain on the surrogate. The true density is
evaluated once, there, and decides whether that is accepted (Rasmussen 2003, "Gaussian processes to
speed up hybrid Monte Carlo for expensive Bayesian integrals"; Liu 2001, "Monte Carlo strategies in
scientific computing", on surrogate transitions). The short chain is reversible whatever the
surrogate is, so a poor one costs acceptances and biases nothing.

Each solve also leaves an example for the surrogate to learn from. So it learns at no further cost,
and just where it leads the chains, which includes wherever it leads them astray.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import DeviceMap, Packed, take
from hpvjax.samplers import adaptive
from hpvjax.samplers.adaptive import PooledAdaptation
from hpvjax.samplers.chains import Chains, Run, Runner, Trace, key_at
from hpvjax.samplers.metropolis import hastings_test, random_numbers
from hpvjax.samplers.transport import Points

# Lengths are in latent coordinates, and so in standard deviations of the draws.
_TRAJECTORY = 2.0  # a little over a quarter of an orbit, so that its end is uncorrelated
_SHORT_EVERY = 8  # iterations
_TRANSITIONS = 2  # on the surrogate, for each solve
_FIRST_STEP_SIZE = 0.1
_LEAST_STEP_SIZE = _TRAJECTORY / 60
_MOST_STEP_SIZE = 0.4
_TARGET_ACCEPTANCE = 0.8  # of the transitions on the surrogate

_FIRST_REFIT = 25  # an iteration
_GROWTH_BETWEEN_REFITS = 1.6  # a factor on the run's length
_GOOD_ENOUGH = 0.8  # a rate of acceptance at which it need learn no more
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

    def solve(self, points: Points, data: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]:
        """Return the true log density at each point, and an example to learn from."""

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
    traced = ("surrogate",)

    def __init__(self, surrogate: SurrogateDensity) -> None:
        self.surrogate = surrogate

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        chain = super().init(position, logdensity, logdensity_fn)
        examples = jnp.full((EXAMPLES_HELD, self.surrogate.example_size), jnp.nan, jnp.float32)
        learnt = jax.tree.map(jnp.asarray, self.surrogate.blank())
        return _State(chain, learnt, examples, jnp.zeros(()), jnp.zeros(()) + _FIRST_STEP_SIZE)

    def propose(self, own: Packed, common: Packed) -> Packed:
        """Return one chain's proposal, and its part of "leaps_smooth", all in float64."""
        key_data, here, log_jacobian, iteration = own.unpack()
        tuning, learnt, step_size = common.unpack()

        def latent_logdensity(latent: Array) -> Array:
            position, log_jacobian = tuning.transport.forward(latent)
            return self.surrogate.logdensity(learnt, position) + log_jacobian

        # Short trajectories free a chain where the surrogate is far below the density. All chains
        # take the same number of steps, so that none waits for another.
        is_short = iteration % _SHORT_EVERY == 0
        steps = jnp.where(is_short, 1, jnp.ceil(_TRAJECTORY / step_size)).astype(int)
        key, for_leap = jax.random.split(key_at(key_data, iteration))
        leap, acceptance = _hamiltonian_chain(for_leap, latent_logdensity, here, step_size, steps)
        proposal = adaptive.propose(key, here, log_jacobian, tuning, leap)
        results = proposal, proposal.is_global * acceptance
        return Packed.of(jax.tree.map(lambda x: x.astype(float), results))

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
        _, solved = self.surrogate.solve(points.reshape(-1, points.shape[2]), run.data)
        examples = state.examples.copy()
        examples[:, :per_chain] = solved.reshape(run.size, per_chain, -1)
        learnt = run.for_each_chain(self.surrogate.learn(None, solved, run.data, rng))
        chain = state.chain._replace(tuning=tuning)
        return state._replace(chain=chain, learnt=learnt, examples=examples)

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
        is_due = run.iteration >= max(_FIRST_REFIT, _GROWTH_BETWEEN_REFITS * state.fitted_at[0])
        if not is_due or counts["leaps_accepted"] > _GOOD_ENOUGH * counts["leaps"]:
            return state

        examples = state.examples.reshape(-1, self.surrogate.example_size)
        learnt = self.surrogate.learn(take(state.learnt, 0), examples, run.data, _generator(run))
        learnt, fitted_at = run.for_each_chain((learnt, np.float64(run.iteration)))
        return state._replace(learnt=learnt, fitted_at=fitted_at)


def _generator(run: Run) -> np.random.Generator:
    """Return one that depends only on the run and its length, so that a resumed run agrees."""
    return np.random.default_rng([*run.chains.key[0], run.iteration])


def _hamiltonian_chain(
    key: Array, logdensity_fn: Callable, start: Array, step_size: Array, steps: Array
) -> tuple[tuple[Array, Array], Array]:
    """Return the end of some transitions with its log correction, and their mean acceptance.

    They are those of Neal (2011, "MCMC using Hamiltonian dynamics").
    """

    def transition(index: Array, carry: tuple) -> tuple:
        position, logdensity, acceptances = carry
        momentum, uniforms = random_numbers(jax.random.fold_in(key, index), position, uniforms=2)
        # A random step size keeps trajectories from resonating with the density.
        own_size = step_size * (0.5 + uniforms[0])

        def leapfrog(_: Array, point: tuple) -> tuple:
            middle = point[0] + own_size / 2 * point[1]
            pushed = point[1] + own_size * jax.grad(logdensity_fn)(middle)
            return middle + own_size / 2 * pushed, pushed

        end, last_momentum = lax.fori_loop(0, steps, leapfrog, (position, momentum))
        reached = logdensity_fn(end)
        energy_lost = reached - logdensity + jnp.sum(momentum**2 - last_momentum**2) / 2
        acceptance, is_accepted, _ = hastings_test(energy_lost, energy_lost, True, uniforms[1])
        choose = partial(jnp.where, is_accepted)
        return choose(end, position), choose(reached, logdensity), acceptances + acceptance

    first = logdensity_fn(start)
    end, last, total = lax.fori_loop(0, _TRANSITIONS, transition, (start, first, jnp.zeros(())))
    # A reversible chain goes there and back with odds in the ratio of the two densities.
    return (end, first - last), total / _TRANSITIONS


class GuidedRunner(Runner):
    """Advances chains of `SurrogateHmc` one step at a time, from the host.

    A solve is long enough to hide the cost of that. In return the chains need no compiled copy of
    the model, whose one program serves the whole calibration.
    """

    sampler: SurrogateHmc

    def __init__(self, sampler: SurrogateHmc, chains: int) -> None:
        super().__init__(sampler, None, chains)
        self.block = DeviceMap(sampler.propose, chains)

    def compile(self, run: Run) -> list[Future]:
        return [self.block.compile(*self.arguments(run)), self.sampler.surrogate.compile()]

    def arguments(self, run: Run) -> tuple[Packed, Packed]:
        """Return the block's arguments: what each chain has of its own, and what they share."""
        state = run.chains.state
        common = take((state.chain.tuning, state.learnt, state.step_size), 0)
        return _own(run.chains.key, state.chain, run.iteration), Packed.of(common)

    def _blocks(self, runs: Sequence[Run], steps: int) -> list[tuple[Chains, Trace]]:
        return [self._block(run, steps) for run in runs]

    def _block(self, run: Run, steps: int) -> tuple[Chains, Trace]:
        state, key, totals = run.chains
        chain, examples = state.chain, state.examples.copy()
        common = self.block.share(self.arguments(run)[1])
        draws = []
        for iteration in range(run.iteration, run.iteration + steps):
            proposal, smooth = self.block(_own(key, chain, iteration), common).unpack()
            logdensity, example = self.sampler.surrogate.solve(proposal.position, run.data)
            with np.errstate(all="ignore"):
                # From the end backwards, so that the first examples are the last to be replaced.
                examples[:, (-1 - iteration) % EXAMPLES_HELD] = example
                chain, counts = adaptive.decide(chain, proposal, logdensity)
            totals = totals + np.column_stack([*counts, smooth])
            if (iteration + 1) % run.thin == 0 or iteration + 1 == run.iteration + steps:
                draws.append((chain.position, chain.logdensity, totals))
        trace = Trace(*(np.stack(x, axis=1) for x in zip(*draws, strict=True)))
        return Chains(state._replace(chain=chain, examples=examples), key, totals), trace


def _own(key: np.ndarray, chain: adaptive.State, iteration: int) -> Packed:
    """Return what each chain's proposal starts from, all in float64, which makes one array."""
    iterations = np.full(len(key), float(iteration))
    own = key.astype(float), chain.latent, chain.log_jacobian, iterations
    return Packed.of(own, batch_axes=1)
