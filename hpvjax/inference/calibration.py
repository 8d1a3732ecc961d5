"""From a study to a fit."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hpvjax.errors import InputError, check_choice, check_range, check_seed
from hpvjax.inference import checkpoint, run_folder
from hpvjax.inference.assembly import assemble_fit
from hpvjax.inference.checkpoint import CHECKPOINT, Saver
from hpvjax.inference.diagnostics import Goal
from hpvjax.inference.fit import Fit
from hpvjax.inference.folders import RECORD, Folder, open_folder
from hpvjax.inference.forward import Solver
from hpvjax.inference.hypercube import hypercube_fit
from hpvjax.inference.programs import Programs
from hpvjax.inference.progress import Report, Stopwatch, progress_bar
from hpvjax.inference.sampling import HYPERCUBE, MOST_ITERATIONS, SAMPLERS, Plan, Sampling
from hpvjax.inference.target import Target
from hpvjax.samplers.chains import Run
from hpvjax.samplers.processes import check_in_step
from hpvjax.study.study import Study
from hpvjax.study.writing import fingerprint

_DEFAULTS = {"seed": 0, "sampler": "adaptive", "solver": "auto", "rtol": 1e-4, "min_ess": 1000}
OPTIONS = (*_DEFAULTS, "chains", "iterations", "max_draws", "rows_inside", "float32")
_MAY_CHANGE = ("iterations", "min_ess")
_SECONDS_BETWEEN_CHECKPOINTS = 2.0


def calibrate(
    study: Study,
    *,
    seed: int | None = None,
    sampler: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    solver: str | None = None,
    rtol: float | None = None,
    min_ess: float | None = None,
    max_draws: int | None = None,
    rows_inside: int | None = None,
    float32: bool = False,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """Sample the study's posterior, in float64. With `float32`, the chains alone use that.

    The chains run until R-hat <= 1.01 and the bulk ESS reaches `min_ess` (1,000) for every
    parameter, up to a cap, or else for exactly `iterations`, warm-up included. The defaults are
    seed 0, the sampler "adaptive", the solver "auto" and an `rtol` of 1e-4.

    The sampler "lhs" tries `iterations` points of a Latin hypercube. It weighs them by the
    likelihood, or keeps those that put at least `rows_inside` rows inside their intervals.

    With `out`, checkpoints and the results go into that run folder. `resume` continues the run
    there, and an option that is left out is then the run's own.
    """
    arguments = locals()
    options = {name: arguments[name] for name in OPTIONS}
    if out is None:
        if resume:
            raise InputError("resume=True needs `out`, the folder of the run to continue.")
        return calibrate_into(None, study, options, progress=progress)
    with open_folder(
        Path(out), "calibrate", run_folder.RUN_FILES, overwrite=overwrite, resume=resume
    ) as folder:
        return calibrate_into(folder, study, options, resume=resume, progress=progress)


def calibrate_into(
    folder: Folder | None,
    study: Study,
    options: dict[str, Any],
    *,
    resume: bool = False,
    progress: bool = True,
) -> Fit:
    """`calibrate`, into a folder that the caller holds."""
    clock, earlier = Stopwatch(), None
    if folder and resume and (folder.path / RECORD).exists():
        earlier = run_folder.read_record(folder.path)
    request = _request(study, options, earlier)
    with jax.enable_x64(True), progress_bar("Calibrating", progress) as report:
        target = Target(study, Solver(request["solver"], request["rtol"]))
        if request["sampler"] == HYPERCUBE:
            fit = hypercube_fit(target, request, clock, report)
            if folder:
                run_folder.begin_run(folder, study, request)
        else:
            fit = _chain_fit(target, request, folder, earlier, clock, report)
    fit.run.update(request=request, converged=fit.converged, seconds=clock.seconds)
    if folder:
        run_folder.write_fit(fit, folder)
    return fit


def _chain_fit(
    target: Target,
    request: dict[str, Any],
    folder: Folder | None,
    earlier: dict[str, Any] | None,
    clock: Stopwatch,
    report: Report,
) -> Fit:
    if "rows_inside" in request:
        raise InputError(f"--rows-inside is for the sampler lhs, and this is {request['sampler']}.")
    plan = Plan.of(
        target, request["sampler"], request.get("chains"), request["seed"], request.get("max_draws")
    )
    request |= {"chains": plan.chains, "max_draws": plan.chains * plan.capacity}
    sampling = Sampling(Programs(target), plan, float32="float32" in request)
    if folder and not earlier:
        run_folder.begin_run(folder, target.study, request)

    report("compiling")
    with clock.timing("compile"), sampling.programs.compiling_for_assembly():
        run = sampling.start(np.random.default_rng([plan.seed, 0]), target.observed)
        sampling.runner.compile([run])
    if folder and earlier:
        run = _continue(folder, run, request, clock)
        folder.write_record(earlier | {"request": request})
        run_folder.write_study(folder, target.study)
    check_in_step("checkpoints", run.iteration)

    goal = Goal(ess=request["min_ess"])
    with clock.timing("sampling"):
        _sample(sampling, run, request.get("iterations"), goal, folder, clock, report)
    report("finding the mode, predicting and checking", 1)
    record, sample = sampling.record(run) | {"goal": asdict(goal)}, sampling.sample(run)
    return assemble_fit(
        sampling.programs, sample, sampling.diagnose(run), sampling.statistics(run), record
    )


def _request(
    study: Study, options: dict[str, Any], earlier: dict[str, Any] | None
) -> dict[str, Any]:
    """The options in force. When resuming, they must lead to the same draws as before."""
    given = {
        name: np.asarray(x).item()
        for name, x in options.items()
        if x is not None and x is not False
    }
    check_range("The number of iterations", given.get("iterations", 1), 1, MOST_ITERATIONS)
    check_range("The ESS wanted", given.get("min_ess", 1), 1, 10**8)
    check_seed(given.get("seed", 0))
    check_choice("sampler", given.get("sampler", "adaptive"), SAMPLERS)
    given["study"] = fingerprint(study)
    if earlier is None:
        return _DEFAULTS | given
    if not (before := earlier.get("request")):
        raise InputError(
            "These draws were not made by hpvjax's own chains, so it cannot add to them."
        )
    if given["study"] != before["study"]:
        raise InputError(
            "The study or its data changed since this run began, so it cannot be resumed. The "
            "folder's own study.toml is the original. To start afresh, give --overwrite."
        )
    for name, value in given.items():
        if name not in _MAY_CHANGE and value != before.get(name):
            raise InputError(
                f"This run began with {name} {before.get(name)}, and cannot resume with {value}."
            )
    if "min_ess" in given and given["min_ess"] != before["min_ess"]:
        before = before | {"iterations": None}  # a new goal replaces a fixed length
    return before | given


def _continue(folder: Folder, fresh: Run, request: dict[str, Any], clock: Stopwatch) -> Run:
    if not (folder.path / CHECKPOINT).exists():
        return fresh
    run, seconds = checkpoint.unpack(folder.path / CHECKPOINT, fresh)
    if (request.get("iterations") or MOST_ITERATIONS) < run.iteration:
        raise InputError(
            f"This run already has {run.iteration:,} iterations, and {request['iterations']:,} "
            "were asked for. The number is each chain's total length."
        )
    clock.add(seconds)
    return run


def _sample(
    sampling: Sampling,
    run: Run,
    iterations: int | None,
    goal: Goal,
    folder: Folder | None,
    clock: Stopwatch,
    report: Report,
) -> None:
    def write() -> None:
        if folder:
            folder.write(CHECKPOINT, checkpoint.pack(run, clock.seconds))

    length, saver = iterations or sampling.cap, Saver(write, _SECONDS_BETWEEN_CHECKPOINTS)
    while run.iteration < length and (iterations or not sampling.has_converged(run, goal)):
        sampling.advance([run], length)
        done = run.iteration / length if iterations else sampling.closeness
        report(f"{run.size} chains, {run.iteration:,} iterations", done)
        saver.save_if_due()
    saver.save()
