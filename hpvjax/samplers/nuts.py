"""blackjax's NUTS with its window adaptation, one step at a time so that it can be resumed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from hpvjax.samplers.chains import Run, Sampler

WARMUP = 500
MOST_DOUBLINGS = 10
_ACCEPTANCE = 0.8


class _State(NamedTuple):
    chain: PyTree
    step_size: PyTree
    mass: PyTree


class Nuts(Sampler):
    """A failed solve makes the energy NaN, which ends the trajectory as a divergence."""

    statistics = ("accepted", "diverging", "tree_depth", "n_steps")
    adapts_for, has_constant_cost = WARMUP, False

    def point(self, state: _State) -> PyTree:
        return state.chain

    def by_draw(self, sums: dict[str, np.ndarray], steps: int) -> dict[str, np.ndarray]:
        means = {name: sums[name] / steps for name in ("tree_depth", "n_steps")}
        return sums | means | {"diverging": sums["diverging"] > 0}

    def record(self, run: Run, warmup: int) -> dict[str, float]:
        steps = run.size * max(run.iteration - warmup, 1)
        return {
            "divergences": int(self.total(run, "diverging", warmup)),
            "mean_tree_depth": round(self.total(run, "tree_depth", warmup) / steps, 2),
        }

    def warmup(self, iterations: int) -> int:
        return WARMUP if iterations > WARMUP else iterations // 2

    def init(self, position: Array, logdensity: Array, logdensity_fn: Callable) -> _State:
        # blackjax is slow to import, and the other samplers need none of it.
        from blackjax import nuts
        from blackjax.adaptation import mass_matrix, step_size

        init_step = step_size.dual_averaging_adaptation(_ACCEPTANCE)[0]
        mass = mass_matrix.mass_matrix_adaptation()[0](len(position))
        return _State(nuts.init(position, logdensity_fn), init_step(0.1), mass)

    def step(self, key: Array, state: _State, iteration: Array, logdensity_fn: Callable) -> tuple:
        from blackjax import nuts
        from blackjax.adaptation import mass_matrix, staged_adaptation, step_size

        init_step, update_step, _ = step_size.dual_averaging_adaptation(_ACCEPTANCE)
        _, update_mass, close_window = mass_matrix.mass_matrix_adaptation()
        windows = staged_adaptation.build_schedule(WARMUP)
        is_warming = iteration < WARMUP
        averaging = state.step_size
        log_step = jnp.where(is_warming, averaging.log_step_size, averaging.log_step_size_avg)
        chain, info = nuts.build_kernel()(
            key,
            state.chain,
            logdensity_fn,
            jnp.exp(log_step),
            state.mass.inverse_mass_matrix,
            MOST_DOUBLINGS,
        )
        is_slow, ends_window = windows[jnp.minimum(iteration, WARMUP - 1)]

        def adapt() -> tuple[PyTree, PyTree]:
            step = update_step(averaging, jnp.nan_to_num(info.acceptance_rate))
            mass = lax.cond(is_slow, update_mass, lambda mass, _: mass, state.mass, chain.position)
            return lax.cond(
                ends_window,
                lambda: (
                    init_step(jnp.exp(step.log_step_size_avg)),
                    close_window(mass),
                ),
                lambda: (step, mass),
            )

        adapted = lax.cond(is_warming, adapt, lambda: (averaging, state.mass))
        counts = (
            info.acceptance_rate,
            info.is_divergent,
            info.num_trajectory_expansions,
            info.num_integration_steps,
        )
        return _State(chain, *adapted), counts
