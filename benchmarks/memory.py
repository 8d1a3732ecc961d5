"""Does memory grow over 1,000 calls of a user's own `jit`, or of the programs behind a fit?"""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import hpvjax
from benchmarks.harness import Row, configure
from benchmarks.scaling import study_with

CALLS, MOST_MEGABYTES = 1000, 50


def megabytes() -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def report(measure: str, call: Callable[[], object]) -> None:
    for _ in range(20):
        jax.block_until_ready(call())
    before, calls = megabytes(), 0
    while calls < CALLS and megabytes() - before < 2000:
        jax.block_until_ready(call())
        calls += 1
    grown = megabytes() - before
    result, goal = f"{grown:+.0f} MB in {calls:,} calls", f"{MOST_MEGABYTES} MB"
    Row(measure, f"{before / 1000:.2f} GB", "", result, goal, grown <= MOST_MEGABYTES).emit()


def main() -> None:
    configure()
    from hpvjax.inference.compiled_target import CompiledTarget

    warnings.simplefilter("ignore", hpvjax.HpvjaxWarning)
    # Sums must be large for XLA to hand them to the library that leaks.
    target = hpvjax.target(study_with(ages=90), solver="kvaerno", rtol=0.01)
    position, own = (
        np.full(target.dimension, 0.7),
        jax.jit(jax.value_and_grad(target.logdensity_fn)),
    )
    report("Memory under your own `jit` of a gradient through the ODE", lambda: own(position))
    programs = CompiledTarget(target)
    report("The same in `fit_from_draws`", lambda: programs.value_and_gradient(position))


if __name__ == "__main__":
    main()
