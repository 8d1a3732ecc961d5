"""`--sampler nuts`: blackjax's No-U-Turn sampler (Hoffman and Gelman 2014).

Warm-up is Stan's window adaptation: dual averaging tunes the step size throughout, and a diagonal
mass matrix is estimated in windows that double in length. blackjax runs all of that in one call.
Here it goes one step at a time, so that a run can be stopped and resumed anywhere.

blackjax is slow to import and the other samplers need none of it, so each method imports its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from hpvjax.samplers.chains import Sampler

WARMUP = 500
_TARGET_ACCEPTANCE = 0.8
_FIRST_STEP_SIZE = 0.1


class _State(NamedTuple):
    """blackjax's states of the chain and of its two adaptations."""

    chain: PyTree
    dual_averaging: PyTree
    mass_matrix: PyTree


class Nuts(Sampler):
    """A density that is NaN makes the energy NaN, which ends the trajectory as a divergence."""

    statistics = ("accepted", "diverging", "tree_depth", "n_steps")
    adapts_for = WARMUP
    follows_gradients = True

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> _State:
        from blackjax import nuts
        from blackjax.adaptation import mass_matrix, step_size

        init_averaging, _, _ = step_size.dual_averaging_adaptation(_TARGET_ACCEPTANCE)
        init_mass, _, _ = mass_matrix.mass_matrix_adaptation()
        chain = nuts.init(position, logdensity_fn)
        return _State(chain, init_averaging(_FIRST_STEP_SIZE), init_mass(len(position)))

    def step(self, key: Array, state: _State, iteration: Array, logdensity_fn: Callable) -> tuple:
        from blackjax import nuts

        is_warmup = iteration < WARMUP
        averaging = state.dual_averaging
        log_step_size = jnp.where(is_warmup, averaging.log_step_size, averaging.log_step_size_avg)
        step_size, inverse_mass = jnp.exp(log_step_size), state.mass_matrix.inverse_mass_matrix
        chain, info = nuts.build_kernel()(
            key, state.chain, logdensity_fn, step_size, inverse_mass, max_num_doublings=10
        )
        adaptations = lax.cond(
            is_warmup,
            lambda: _adapt(state, iteration, chain.position, info.acceptance_rate),
            lambda: (state.dual_averaging, state.mass_matrix),
        )
        lengths = info.num_trajectory_expansions, info.num_integration_steps
        return _State(chain, *adaptations), (info.acceptance_rate, info.is_divergent, *lengths)

    def point(self, state: _State) -> PyTree:
        return state.chain


def _adapt(
    state: _State, iteration: Array, position: Array, acceptance_rate: Array
) -> tuple[PyTree, PyTree]:
    """Return the states of dual averaging and of the mass matrix after one step of warm-up."""
    from blackjax.adaptation import mass_matrix, staged_adaptation, step_size

    init_averaging, update_averaging, _ = step_size.dual_averaging_adaptation(_TARGET_ACCEPTANCE)
    _, update_mass, estimate_mass = mass_matrix.mass_matrix_adaptation()
    schedule = staged_adaptation.build_schedule(WARMUP)
    is_in_window, ends_window = schedule[jnp.minimum(iteration, WARMUP - 1)]

    averaging = update_averaging(state.dual_averaging, jnp.nan_to_num(acceptance_rate))
    mass = lax.cond(is_in_window, update_mass, lambda same, _: same, state.mass_matrix, position)
    # A new mass matrix needs another step size, so dual averaging begins again.
    return lax.cond(
        ends_window,
        lambda: (init_averaging(jnp.exp(averaging.log_step_size_avg)), estimate_mass(mass)),
        lambda: (averaging, mass),
    )
