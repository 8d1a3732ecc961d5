"""`--sampler chees`: Hamiltonian Monte Carlo whose trajectory length is tuned across many chains.

Hoffman, Radul and Sountsov (2021), "An adaptive MCMC scheme for setting trajectory lengths in
Hamiltonian Monte Carlo". All chains take the same number of leapfrog steps, so none waits for
another, which suits a GPU. The length is a Halton number times the longest, and that climbs the
gradient of the criterion ChEES = E[(|z'|² - |z|²)²] / 4, where z is the whitened position.

The paper tunes after every iteration. Here chains meet only at the ends of windows, so that they
can be on different devices. The pooled draws then give a dense metric, and the window's mean
gradient moves the length. In between, each chain tunes its own step size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpvjax.runtime.arrays import Numbers
from hpvjax.samplers.chains import Run, Sampler, next_window_end

WARMUP = next_window_end(400)
_TARGET_ACCEPTANCE = 0.85
_STEP_SIZE_GAIN = 0.3  # on its log, for each unit by which an acceptance misses that
_FIRST_STEP_SIZE = 0.1
_FIRST_LENGTH = 1.5
_LENGTH_GAIN = 0.3  # the most by which a window changes its log
_MOST_STEPS = 256


class _Tuning(NamedTuple):
    """What all chains share. A position is `centre + root @ z`."""

    centre: Numbers
    root: Numbers
    inverse_root: Numbers
    longest: Numbers
    usual_step_size: Numbers
    iteration: Numbers  # at which these were set


class _State(NamedTuple):
    position: Numbers
    logdensity: Numbers
    gradient: Numbers
    step_size: Numbers
    slope: Numbers  # of the criterion by the log of the length, summed over the window
    tuning: _Tuning


class Chees(Sampler):
    statistics = ("accepted", "diverging", "n_steps")
    adapts_for = WARMUP
    follows_gradients = True

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> _State:
        """Return a state whose gradient is 0 until a first move, to save compiling it twice."""
        zero = jnp.zeros(())
        identity = jnp.eye(len(position))
        step_size = zero + _FIRST_STEP_SIZE
        tuning = _Tuning(position, identity, identity, zero + _FIRST_LENGTH, step_size, zero)
        return _State(position, logdensity, 0 * position, step_size, zero, tuning)

    def step(self, key: Array, state: _State, iteration: Array, logdensity_fn: Callable) -> tuple:
        from blackjax.mcmc import hmc  # slow to import

        tuning = state.tuning
        here = tuning.inverse_root @ (state.position - tuning.centre)
        steps = jnp.ceil(_halton(iteration) * tuning.longest / tuning.usual_step_size)
        steps = jnp.clip(steps, 1, _MOST_STEPS).astype(int)
        # A shorter step now and then frees a chain from where the density curves sharply.
        step_size = state.step_size * jnp.where(iteration % 5 == 0, 0.3, 1)
        (there, logdensity, gradient), info = hmc.build_kernel()(
            key,
            hmc.HMCState(here, state.logdensity, state.gradient @ tuning.root),
            lambda z: logdensity_fn(tuning.centre + tuning.root @ z),
            step_size,
            jnp.ones_like(here),
            steps,
        )
        acceptance = jnp.nan_to_num(info.acceptance_rate)
        end, reversed_momentum, *_ = info.proposal
        slope = (end @ end - here @ here) * (end @ -reversed_momentum) * steps * step_size
        gain = jnp.where(iteration < WARMUP, _STEP_SIZE_GAIN, 0)
        reached = tuning.centre + tuning.root @ there
        moved = state._replace(
            position=jnp.where(info.is_accepted, reached, state.position),
            logdensity=logdensity,
            gradient=gradient @ tuning.inverse_root,
            step_size=state.step_size * jnp.exp(gain * (acceptance - _TARGET_ACCEPTANCE)),
            slope=state.slope + jnp.where(acceptance > 1e-3, acceptance * slope, 0),
        )
        return moved, (acceptance, info.is_divergent, steps)

    def tune(self, run: Run) -> _State:
        state = run.chains.state
        if run.iteration > WARMUP:
            return state
        old = jax.tree.map(lambda x: x[0].astype(float), state.tuning)
        d = len(old.centre)
        slope = state.slope.mean() / (run.iteration - old.iteration)
        longest = old.longest * np.exp(_LENGTH_GAIN * slope / np.hypot(slope, 0.3 * d))
        # The harmonic mean heeds the chains that are where steps must be short.
        step_size = 1 / np.mean(1 / np.maximum(state.step_size, np.median(state.step_size) / 4))
        longest = np.clip(longest, 1, _MOST_STEPS * step_size)
        tuning = old._replace(
            longest=longest, usual_step_size=step_size, iteration=np.float64(run.iteration)
        )
        own_step_size = run.for_each_chain(step_size)
        # The last window keeps the metric, so that the step size suits it.
        if run.iteration < WARMUP:
            tuning = _with_metric(tuning, *_pooled_moments(run, old.root @ old.root.T))
            own_step_size = state.step_size
        return state._replace(
            step_size=own_step_size, slope=0 * state.slope, tuning=run.for_each_chain(tuning)
        )

    def tune_to_covariance(self, run: Run, covariance: np.ndarray) -> _State:
        state = run.chains.state
        first = jax.tree.map(lambda x: x[0], state.tuning)
        tuning = _with_metric(first, state.position.mean(axis=0), covariance)
        return state._replace(tuning=run.for_each_chain(tuning))


def _halton(iteration: Array) -> Array:
    """Return the digits of the count, mirrored about the binary point."""
    places = jnp.arange(10)
    return (((iteration + 1) >> places) % 2 * 0.5 ** (places + 1)).sum()


def _pooled_moments(run: Run, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the recent draws' mean, and their covariance shrunk towards the old one."""
    points = run.later_half()[0].reshape(-1, len(old))
    centred = points - points.mean(axis=0)
    weight = len(points) / (len(points) + 3 * len(old))
    return points.mean(axis=0), weight * centred.T @ centred / len(points) + (1 - weight) * old


def _with_metric(tuning: _Tuning, centre: np.ndarray, covariance: np.ndarray) -> _Tuning:
    root = np.linalg.cholesky(covariance)
    return tuning._replace(centre=centre, root=root, inverse_root=np.linalg.inv(root))
