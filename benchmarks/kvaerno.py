"""A 120-year solve on one core, each solver at the loosest tolerance that is accurate enough."""

from collections.abc import Callable
from functools import partial

import diffrax
import jax
import numpy as np

import hpvjax
from benchmarks.harness import Row, configure, race
from benchmarks.peers import compiled_model, scipy_solvers
from hpvjax.model.dynamics import Equations, Model, introduction
from hpvjax.model.sexes import Infection
from hpvjax.runtime.batching import stack
from hpvjax.solvers.adaptive_steps import time_course
from hpvjax.solvers.course import Course
from hpvjax.solvers.solver import Solver
from hpvjax.validation.synthetic import PAPER_TRUTH

YEARS = np.arange(1.0, 121)
ACCURACY = 1e-3
TOLERANCES = (3e-2, 1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 5e-4, 3e-4, 2e-4, 1e-4, 5e-5, 3e-5, 1e-5, 1e-6)
TRUTH = np.array(list(PAPER_TRUTH.values()))
DAY, MONTH = 1 / 365, 1 / 12
Rates = Callable[[float], np.ndarray]  # every year's observables, at a tolerance


def in_jax(solver: str | diffrax.AbstractSolver, model: Model) -> Rates:
    @jax.jit
    def rates(model: Model, rtol: float) -> jax.Array:
        equations = Equations(model)
        shares = time_course(equations, introduction(model), YEARS, solver, rtol)
        infection = Infection(shares, shares, jax.vmap(equations.forces)(shares))
        course = Course(lambda _: [model], Solver())
        return jax.vmap(lambda x: course.measures_in(stack([x]))[0, :3])(infection)

    return partial(rates, model)


def in_scipy(solve: Callable, values: np.ndarray, waning: float) -> Rates:
    model = compiled_model.prepare(values, waning)
    return lambda rtol: np.array(
        [compiled_model.observe(y.copy(), values) for y in solve(model, YEARS, rtol)]
    )


def time_to_accuracy(solvers: dict[str, Rates], exact: np.ndarray) -> dict[str, tuple[float, str]]:
    def loosest(name: str) -> tuple[Callable, float]:
        for rtol in TOLERANCES:
            if (error := np.abs(solvers[name](rtol) / exact - 1).max()) <= ACCURACY:
                return partial(solvers[name], rtol), error
        raise SystemExit(f"{name} never came within the accuracy wanted")

    solves, errors = zip(*map(loosest, solvers), strict=True)
    return {
        name: (seconds, f"{1000 * seconds:.3g} ms (error {error:.0e})")
        for name, seconds, error in zip(solvers, race(*solves), errors, strict=True)
    }


def main() -> None:
    configure()
    model = jax.jit(hpvjax.load_study("hpv6").model_at)(TRUTH)
    stock = {s.__name__: in_jax(s(), model) for s in (diffrax.Kvaerno3, diffrax.Kvaerno5)}
    exact = in_scipy(scipy_solvers.lsoda, TRUTH, 0.0)(1e-10)
    times = time_to_accuracy({"ours": in_jax("kvaerno", model), **stock}, exact)
    ours, text = times.pop("ours")
    name = min(times, key=times.get)
    against = f"diffrax's stock {name}: {times[name][1]}"
    Row.at_least("120-year Kvaerno solve", text, against, times[name][0] / ours, 30).emit()

    ours, explicit = race(*(partial(in_jax(name, model), 1e-4) for name in ("kvaerno", "tsit5")))
    against = f"our Tsit5: {1000 * explicit:.3g} ms"
    Row(
        "The same at the default rtol",
        f"{1000 * ours:.3g} ms",
        against,
        f"{explicit / ours:.2f}× as fast",
    ).emit()

    stiff = np.concatenate([TRUTH[:4], [DAY, DAY], TRUTH[6:]])
    study = hpvjax.load_study("hpv6", parameters={"DIm": MONTH, "DIf": MONTH})
    model = jax.jit(study.model_at)(stiff)
    solvers = {
        "ours": in_jax("kvaerno", model),
        "Tsit5": in_jax("tsit5", model),
        "SciPy LSODA": in_scipy(scipy_solvers.lsoda, stiff, 1 / MONTH),
        "SciPy BDF": in_scipy(scipy_solvers.bdf, stiff, 1 / MONTH),
    }
    times = time_to_accuracy(solvers, solvers["SciPy LSODA"](1e-10))
    ours, text = times.pop("ours")
    for name, (seconds, against) in times.items():
        Row.at_least("A stiff 120-year solve", text, f"{name}: {against}", seconds / ours, 1).emit()


if __name__ == "__main__":
    main()
