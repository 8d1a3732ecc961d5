"""From a study to a fit."""

from dataclasses import asdict

import jax
import numpy as np

from hpvjax.errors import check_range
from hpvjax.inference.assembly import assemble_fit
from hpvjax.inference.diagnostics import Goal
from hpvjax.inference.fit import Fit
from hpvjax.inference.forward import Solver
from hpvjax.inference.programs import Programs
from hpvjax.inference.progress import Stopwatch, progress_bar
from hpvjax.inference.sampling import MOST_ITERATIONS, Plan, Sampling
from hpvjax.inference.target import Target
from hpvjax.study.study import Study


def calibrate(
    study: Study,
    *,
    seed: int = 0,
    sampler: str = "adaptive",
    chains: int | None = None,
    iterations: int | None = None,
    solver: str = "auto",
    rtol: float = 1e-4,
    min_ess: float = 1000,
    max_draws: int | None = None,
    progress: bool = True,
) -> Fit:
    """Sample the study's posterior, in float64."""
    clock, goal = Stopwatch(), Goal(ess=min_ess)
    if iterations is not None:
        check_range("The number of iterations", iterations, 1, MOST_ITERATIONS)
    with jax.enable_x64(True), progress_bar("Calibrating", progress) as report:
        target = Target(study, Solver(solver, rtol))
        plan = Plan.of(target, sampler, chains, seed, max_draws)
        report("compiling")
        with clock.timing("compile"):
            sampling = Sampling(Programs(target), plan)
            run = sampling.start(np.random.default_rng([seed, 0]), target.observed)
            sampling.runner.compile([run])
        length = iterations or sampling.cap
        with clock.timing("sampling"):
            while run.iteration < length and (iterations or not sampling.has_converged(run, goal)):
                sampling.advance([run], length)
                report(f"{run.iteration:,} iterations", run.iteration / length)
        statistics = sampling.statistics(run)
        statistics["acceptance_rate"] = statistics.pop("accepted") / run.thin
        record = asdict(plan) | {
            "iterations": run.iteration,
            "warmup": sampling.sampler.warmup(run.iteration),
            "thin": run.thin,
            "failed_solves": int(run.chains.totals[:, 1].sum()),
            "goal": asdict(goal),
        }
        sample, diagnostics = sampling.sample(run), sampling.diagnose(run)
        fit = assemble_fit(sampling.programs, sample, diagnostics, statistics, record)
    fit.run.update(converged=fit.converged, seconds=clock.seconds)
    return fit
