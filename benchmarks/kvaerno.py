"""A 120-year solve on one core, each solver at the loosest tolerance that is accurate enough."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.harness import Row, best_seconds, configure

configure()

import diffrax  # noqa: E402
import jax  # noqa: E402

import hpvjax  # noqa: E402
from hpvjax.inference.forward import model_at  # noqa: E402
from hpvjax.model.dynamics import Model, initial_state  # noqa: E402
from hpvjax.model.observables import observe, over_activity  # noqa: E402
from hpvjax.solvers.time_course import integrate, time_course  # noqa: E402

YEARS = np.arange(1.0, 121)
ACCURACY = 1e-3
TOLERANCES = (3e-2, 1e-2, 3e-3, 1e-3, 5e-4, 3e-4, 2e-4, 1e-4, 5e-5, 3e-5, 1e-5, 1e-6)
TRUTH = np.array([0.9, 0.9, 0.95, 0.85, 0.15, 0.3, 3.2, 3.4, 0.5, 0.6, 5, 2, 0.5, 0.5])


def yearly_rates(solve: Callable, model: Model) -> Callable[[float], jax.Array]:
    @jax.jit
    def rates(model: Model, rtol: float) -> jax.Array:
        states = solve(rtol=rtol, model=model, start=initial_state(model))
        return over_activity(model.structure, jax.vmap(partial(observe, model))(states))

    return partial(rates, model)


def time_to_accuracy(rates: Callable[[float], np.ndarray], exact: np.ndarray) -> tuple[float, str]:
    for rtol in TOLERANCES:
        error = np.abs(rates(rtol) / exact - 1).max()
        if error <= ACCURACY:
            seconds = best_seconds(partial(rates, rtol), 3)
            return seconds, f"{1000 * seconds:.3g} ms (error {error:.0e})"
    raise SystemExit("A solver never came within the accuracy wanted")


def ours(model: Model, solver: str) -> Callable[[float], jax.Array]:
    return yearly_rates(partial(time_course, times=YEARS, solver=solver), model)


def main() -> None:
    model = jax.jit(partial(model_at, hpvjax.load_study("hpv6")))(TRUTH)
    exact = ours(model, "tsit5")(1e-10)
    seconds, text = time_to_accuracy(ours(model, "kvaerno"), exact)
    stock, stock_text, name = min(
        (*time_to_accuracy(yearly_rates(partial(integrate, solver(), YEARS), model), exact), name)
        for name, solver in (("Kvaerno3", diffrax.Kvaerno3), ("Kvaerno5", diffrax.Kvaerno5))
    )
    ratio = stock / seconds
    against = f"diffrax's stock {name}: {stock_text}"
    Row("120-year Kvaerno solve", text, against, f"{ratio:.0f}×", "10×", ratio >= 10).emit()


if __name__ == "__main__":
    main()
