"""Leaps along a cheap stand-in for the density, for densities that take milliseconds.

A leap is a Hamiltonian trajectory on the stand-in, and the true density at its end alone decides
whether it is accepted (Rasmussen 2003). Leapfrog steps are reversible and keep volume whatever
force drives them, so a poor stand-in costs acceptances and biases nothing.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import take
from hpvjax.samplers import adaptive
from hpvjax.samplers.chains import Run
from hpvjax.samplers.transport import Points

_LENGTH = 1.6  # of a trajectory, in standard deviations: about a quarter of an orbit
_FIRST_STEP, _STEPS = 0.1, (_LENGTH / 48, 0.4)
_SMOOTH = 0.85  # the share of leaps that the stand-in itself should accept
_DIVERGENT = 30.0  # an error in its energy
_FIRST_REFIT, _REFIT_EVERY = 75, 3  # iterations, and a factor
_SCATTERS = (0.7, 0.3, 0.1)  # of the points to learn from: around the starts, few draws, and many
_LEARNING_SHARE, _MOST_POINTS = 0.3, 4  # of the densities so far, and as a multiple of the least


class Guide(Protocol):
    """The stand-in. What it has `learnt` is a pytree of arrays."""

    points_wanted: int

    def blank(self) -> PyTree: ...

    def learn(self, points: Points, data: np.ndarray) -> PyTree: ...

    def logdensity(self, learnt: PyTree, position: Array) -> Array: ...


class _State(NamedTuple):
    chain: adaptive.State
    learnt: PyTree
    learnt_at: Numbers  # an iteration
    step_size: Numbers


class SurrogateHmc(adaptive.PooledAdaptation):
    """Walks stay in the mix, and carry a chain wherever the stand-in fails."""

    statistics = (*adaptive.PooledAdaptation.statistics, "leaps_smooth")
    traced = ("_guide",)

    def __init__(self, guide: Guide) -> None:
        self._guide = guide

    def point(self, state: _State) -> adaptive.State:
        return state.chain

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> PyTree:
        chain = super().init(position, logdensity, logdensity_fn)
        return _State(chain, self._guide.blank(), jnp.zeros(()), jnp.zeros(()) + _FIRST_STEP)

    def step(self, key: Array, state: PyTree, iteration: Array, logdensity_fn: Callable) -> tuple:
        here, transport = state.chain.latent, state.chain.tuning.transport

        @jax.value_and_grad
        def height(latent: Array) -> Array:
            position, log_jacobian = transport.forward(latent)
            return self._guide.logdensity(state.learnt, position) + log_jacobian

        def leap(momentum: Array, uniform: Array) -> tuple[Array, Array, tuple]:
            size, steps = state.step_size * (0.5 + uniform), jnp.ceil(_LENGTH / state.step_size)

            def leapfrog(index: Array, carry: tuple) -> tuple:
                latent, moving, first, _ = carry
                value, force = height(latent)
                moving += force * size * jnp.where((index == 0) | (index == steps), 0.5, 1)
                onward = latent + size * moving * (index < steps)
                return onward, moving, jnp.where(index == 0, value, first), value

            start = (here, momentum, jnp.zeros(()), jnp.zeros(()))
            there, moving, first, last = lax.fori_loop(0, steps.astype(int) + 1, leapfrog, start)
            hastings = jnp.sum(momentum**2 - moving**2) / 2
            error = last - first + hastings
            is_tame = jnp.abs(error) < _DIVERGENT  # the same on the way back
            smooth = jnp.where(is_tame, jnp.exp(jnp.minimum(error, 0)), 0)
            return (
                jnp.where(is_tame, there, here),
                jnp.where(is_tame, hastings, -jnp.inf),
                (smooth,),
            )

        chain, counts = self.move(key, state.chain, logdensity_fn, leap)
        return state._replace(chain=chain), counts

    def tune_to_covariance(self, run: Run, covariance: np.ndarray) -> PyTree:
        state = run.chains.state
        tuning, root = state.chain.tuning, np.linalg.cholesky(covariance)
        tuning = tuning._replace(
            transport=tuning.transport._replace(root=run.for_each_chain(root)),
            leap_share=tuning.leap_share + adaptive.LEAP_SHARES[1],  # they begin in their modes
        )
        state = state._replace(chain=state.chain._replace(tuning=tuning))
        return self._learn(run, state, np.zeros_like(state.chain.position)[None], _SCATTERS[0])

    def tune(self, run: Run) -> PyTree:
        state = run.chains.state
        _, _, leaps, _, smooth = (run.chains.totals - state.chain.totals_when_tuned).sum(axis=0)
        # The energy's error grows with the square of the step.
        factor = np.clip(np.sqrt((1 - _SMOOTH) / (1.001 - smooth / max(leaps, 1))), 0.5, 1.3)
        chain = super().tune(replace(run, chains=run.chains._replace(state=state.chain)))
        state = state._replace(chain=chain, step_size=np.clip(state.step_size * factor, *_STEPS))
        if run.iteration < max(_FIRST_REFIT, _REFIT_EVERY * state.learnt_at[0]):
            return state
        recent = run.since(run.iteration // 3).position.swapaxes(0, 1)
        transport = take(chain.tuning.transport, 0)
        latent = transport.inverse(recent.reshape(-1, recent.shape[2])).reshape(recent.shape)
        has_many = len(latent) * run.size > self._guide.points_wanted
        return self._learn(run, state, latent, _SCATTERS[1 + has_many])

    def _learn(self, run: Run, state: _State, latent: np.ndarray, scatter: float) -> _State:
        """From points scattered around these, in [draw, chain, coordinate]."""
        rng = np.random.default_rng([*run.chains.key[0], run.iteration])
        least = self._guide.points_wanted / run.size
        count = math.ceil(np.clip(_LEARNING_SHARE * run.iteration, least, _MOST_POINTS * least))
        around = latent[np.arange(count) * len(latent) // count]
        points, _ = state.chain.tuning.transport.forward(rng.normal(around, scatter))
        learnt = self._guide.learn(points.reshape(-1, points.shape[2]), run.data)
        learnt, iteration = run.for_each_chain((learnt, np.float64(run.iteration)))
        return state._replace(learnt=learnt, learnt_at=iteration)
