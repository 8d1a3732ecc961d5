"""Run every sampler on one study, with the same budget."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_choice, check_range, check_seed
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.method import Trial
from hpvjax.inference.sampler_table import SAMPLERS
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import progress_bar
from hpvjax.solvers.course import Solver
from hpvjax.study.study import Study

_BUDGET = 1_000_000
_BUDGET_IN_TIME = 40_000  # where each evaluation needs a solve in time


def compare_samplers(
    study: Study,
    samplers: Sequence[str] = tuple(SAMPLERS),
    *,
    budget: int | None = None,
    seed: int = 0,
    solver: str = "auto",
    rtol: float = 1e-4,
    progress: bool = True,
) -> pd.DataFrame:
    """Run samplers on one study, each with the same budget.

    Args:
        study: From `load_study`.
        samplers: Their names. By default, all.
        budget: Evaluations of the density, warm-up included; a gradient counts as three. By default
            a million, or 40,000 where each needs a solve in time.
        seed: The same seed gives the same results.
        solver: "auto", "kvaerno", "tsit5" or, where no time passes, "equilibrium".
        rtol: The relative tolerance of solves in time.
        progress: Whether to show progress on standard error.

    Returns:
        A table with a row for each. `distance_to_X` is the largest gap between its posterior means
        and those of X, in the standard deviations of the sampler with the most effective draws.

    Raises:
        InputError: If a name or the budget is wrong.

    Examples:
        >>> study = hpvjax.load_study("hpv6-11")
        >>> table = hpvjax.compare_samplers(study, ["adaptive", "lhs"], budget=20_000)
    """
    for name in samplers:
        check_choice("sampler", name, SAMPLERS)
    if not samplers:
        raise InputError("Expected at least one sampler.")
    trials = {}
    with computing(), progress_bar("Comparing samplers", progress) as report:
        target = Target(study, Solver(solver, rtol))
        if budget is None:
            budget = _BUDGET_IN_TIME if target.integrates else _BUDGET
        check_range("The budget", budget, 1000, 10**8 // target.dimension)
        check_seed(seed)
        compiled = CompiledTarget(target)
        for name in dict.fromkeys(samplers):
            report(name, 0)
            trials[name] = SAMPLERS[name].trial(compiled, budget, seed, report)

    table = pd.DataFrame([_efficiency(name, trial) for name, trial in trials.items()])
    best = table["sampler"][table["least_ess"].fillna(0).argmax()]
    sd = trials[best].sample.std(axis=(0, 1))
    means = np.array([trial.sample.mean(axis=(0, 1)) for trial in trials.values()])
    for name, mean in zip(trials, means, strict=True):
        table[f"distance_to_{name}"] = np.abs((means - mean) / sd).max(axis=1)
    return table


def _efficiency(name: str, trial: Trial) -> dict[str, object]:
    """Return a sampler's row of the table, in which its worst parameter counts."""
    least_ess = trial.diagnostics["ess_bulk"].min()
    return {
        "sampler": name,
        "least_ess": least_ess,
        "seconds": trial.seconds,
        "ess_per_second": least_ess / trial.seconds,
        "evaluations": trial.evaluations,
        "gradients": trial.gradients,
        "ess_per_evaluation": least_ess / (trial.evaluations + trial.gradients),
        "r_hat": trial.diagnostics["r_hat"].max(skipna=False),
        "compile_seconds": trial.compile_seconds,
    }
