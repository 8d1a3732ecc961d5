"""Run every sampler on one study, with the same budget."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_choice, check_range, check_seed
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Sample
from hpvjax.inference.forward import Solver
from hpvjax.inference.hypercube import latin_hypercube
from hpvjax.inference.plan import HYPERCUBE, SAMPLERS, Plan
from hpvjax.inference.sampling import Sampling
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import Report, progress_bar
from hpvjax.study.study import Study

GRADIENT_COST = 3  # in evaluations of the density, about what it takes at the equilibrium
_MOST_DRAWS = 2**17  # more than a calibration holds, since thinning caps the ESS


def compare_samplers(
    study: Study,
    samplers: Sequence[str] = SAMPLERS,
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
    rows, samples = [], {}
    with computing(), progress_bar("Comparing samplers", progress) as report:
        target = Target(study, Solver(solver, rtol))
        budget = (40_000 if target.integrates else 1_000_000) if budget is None else budget
        check_range("The budget", budget, 1000, 10**8 // target.dimension)
        check_seed(seed)
        programs = CompiledTarget(target)
        for name in dict.fromkeys(samplers):
            report(name, 0)
            run = _hypercube if name == HYPERCUBE else _chains
            samples[name], diagnostics, costs = run(programs, name, budget, seed, report)
            worst = {
                "least_ess": diagnostics["ess_bulk"].min(),
                "r_hat": diagnostics["r_hat"].max(skipna=False),
            }
            rows.append({"sampler": name, **worst, **costs})

    table = pd.DataFrame(rows).eval("ess_per_second = least_ess / seconds")
    table["ess_per_evaluation"] = table["least_ess"] / (table["evaluations"] + table["gradients"])
    sd = samples[table["sampler"][table["least_ess"].fillna(0).argmax()]].std(axis=(0, 1))
    means = np.array([sample.mean(axis=(0, 1)) for sample in samples.values()])
    first = ["sampler", "least_ess", "seconds", "ess_per_second", "evaluations", "gradients"]
    table = table[[*first, "ess_per_evaluation", "r_hat", "compile_seconds"]]
    distances = {
        f"distance_to_{name}": np.abs((means - mean) / sd).max(axis=1)
        for name, mean in zip(samples, means, strict=True)
    }
    return table.assign(**distances)


_Result = tuple[Sample, pd.DataFrame, dict[str, Any]]


def _chains(programs: CompiledTarget, name: str, budget: int, seed: int, report: Report) -> _Result:
    began = time.perf_counter()
    sampling = Sampling(programs, Plan.of(programs.target, name, None, seed, _MOST_DRAWS))
    run = sampling.start(np.random.default_rng([seed, 0]), programs.target.observed)
    sampling.runner.compile([run]).result()
    compiled = time.perf_counter()
    evaluations = gradients = 0
    while (left := budget - evaluations - GRADIENT_COST * gradients) >= run.size:
        if not sampling.sampler.has_constant_cost:
            # The cost of a step is not known ahead, so the last few may overrun a little.
            sampling.runner.advance([run], 4)
            gradients = int(sampling.sampler.total(run, "n_steps"))
        else:
            sampling.advance([run], budget // run.size)
            evaluations = run.iteration * run.size
        report(name, 1 - left / budget)
    costs = _costs(began, compiled, evaluations, gradients)
    return sampling.sample(run), sampling.diagnose(run), costs


def _hypercube(
    programs: CompiledTarget, name: str, budget: int, seed: int, report: Report
) -> _Result:
    began = time.perf_counter()
    programs.compile_evaluations().result()
    compiled = time.perf_counter()
    result = latin_hypercube(
        programs, budget, seed, on_round=lambda done: report(name, done / budget)
    )
    return result.sample, result.diagnostics, _costs(began, compiled, budget, 0)


def _costs(began: float, compiled: float, evaluations: int, gradients: int) -> dict[str, Any]:
    seconds = {"seconds": time.perf_counter() - compiled, "compile_seconds": compiled - began}
    return seconds | {"evaluations": evaluations, "gradients": gradients}
