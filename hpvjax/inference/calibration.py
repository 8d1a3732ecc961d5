"""From a study to a fit."""

from concurrent.futures import wait
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpvjax.errors import InputError
from hpvjax.inference.assembly import assemble_fit
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal
from hpvjax.inference.fit import Fit, write_fit
from hpvjax.inference.hypercube import hypercube_fit
from hpvjax.inference.options import MAY_CHANGE, Options
from hpvjax.inference.plan import HYPERCUBE, MOST_ITERATIONS, Plan
from hpvjax.inference.sampling import Sampling
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import computing
from hpvjax.runtime.processes import check_processes_agree
from hpvjax.runtime.progress import Report, Stopwatch, progress_bar, time_left
from hpvjax.samplers.chains import Run
from hpvjax.storage import checkpoint, run_folder
from hpvjax.storage.checkpoint import CHECKPOINT, Saver
from hpvjax.storage.folders import Folder, inside, open_folder
from hpvjax.storage.formats import record_to_resume
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.study import Study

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
    """Sample the study's posterior, in float64.

    The chains run until every parameter has R-hat <= 1.01 and a bulk ESS of `min_ess`, up to a cap.
    A fit that did not converge is returned too, and says so.

    Args:
        study: From `load_study`, with data and at least one prior.
        seed: The same seed gives the same results. By default 0.
        sampler: "adaptive" (the default), "nuts", "paper", "metropolis", or "lhs", which weighs the
            points of a Latin hypercube by their likelihood.
        chains: How many to run. The default suits the sampler, the study and the device.
        iterations: Each chain's exact length, warm-up included, in place of running until
            convergence. For "lhs", the number of points.
        solver: "auto", "kvaerno", "tsit5" or, where no time passes, "equilibrium".
        rtol: The relative tolerance of solves in time. By default 1e-4.
        min_ess: The effective sample size to reach. By default 1,000.
        max_draws: The most draws to hold over all chains. More are thinned.
        rows_inside: For "lhs": keep the points that put this many rows inside their intervals.
        float32: Run the chains alone in single precision. Only at the equilibrium.
        out: A run folder, for checkpoints and the results.
        resume: Continue the run in `out`. An option that is left out is then the run's own.
        overwrite: Whether results that are already there may be replaced.
        progress: Whether to show progress on standard error.

    Returns:
        A `Fit`.

    Raises:
        InputError: If an option is out of range, the infection cannot persist under the priors, or
            `out` holds another run.
        StorageError: If a file cannot be written.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> fit.converged
        True
    """
    options = Options.among(locals())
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
    options: Options,
    *,
    resume: bool = False,
    progress: bool = True,
) -> Fit:
    """`calibrate`, into a folder that the caller holds."""
    clock = Stopwatch()
    asked = _request(study, options, only_chosen=True)
    if earlier := record_to_resume(folder if resume else None, asked, MAY_CHANGE):
        options = options.continuing(earlier["request"])
    with computing(), progress_bar("Calibrating", progress) as report:
        target = Target(study, options.method)
        if options.sampler == HYPERCUBE:
            fit = hypercube_fit(target, options, clock, report)
        else:
            plan = Plan.of(target, options.sampler, options.chains, options.seed, options.max_draws)
            options = replace(options, chains=plan.chains, max_draws=plan.chains * plan.capacity)
            fit = _chain_fit(target, plan, options, folder, earlier, clock, report)
    fit = fit.recording(
        request=_request(study, options), converged=fit.converged, seconds=clock.seconds
    )
    if folder:
        write_fit(fit, folder, afresh=options.sampler == HYPERCUBE)
    return fit


def _chain_fit(
    target: Target,
    plan: Plan,
    options: Options,
    folder: Folder | None,
    earlier: dict[str, Any] | None,
    clock: Stopwatch,
    report: Report,
) -> Fit:
    if options.rows_inside is not None:
        raise InputError(f"--rows-inside is for the sampler lhs, and this is {options.sampler}.")
    request = _request(target.study, options)
    sampling = Sampling(CompiledTarget(target), plan, float32=options.float32)
    if folder and not earlier:
        run_folder.begin_run(folder, target.study, request)

    report("compiling, and finding starts")
    with clock.timing("compile"):
        compiling = [*sampling.compile(), *sampling.compiled.compile_for_assembly()]
        run = sampling.start(np.random.default_rng([plan.seed, 0]), target.observed)
        wait(compiling)
    if folder and earlier:
        run = _continue(folder, run, options.iterations, clock)
        folder.replace(
            run_folder.study_files(target.study) | folder.record(earlier | {"request": request})
        )
    check_processes_agree("checkpoints", run.iteration)

    goal = Goal(ess=options.min_ess)
    with clock.timing("sampling"):
        _sample(sampling, run, options.iterations, goal, folder, clock, report)
    report("finding the mode, predicting and checking", 1)
    record, sample = sampling.record(run) | {"goal": asdict(goal)}, sampling.sample(run)
    return assemble_fit(
        sampling.compiled, sample, sampling.diagnose(run), sampling.statistics(run), record
    )


def _request(study: Study, options: Options, *, only_chosen: bool = False) -> dict[str, Any]:
    return options.as_request(only_chosen=only_chosen) | {"study": fingerprint(study)}


def _continue(folder: Folder, fresh: Run, iterations: int | None, clock: Stopwatch) -> Run:
    if not (folder.path / CHECKPOINT).exists():
        return fresh
    run, seconds = checkpoint.unpack(inside(folder.path, CHECKPOINT), fresh)
    if (iterations or MOST_ITERATIONS) < run.iteration:
        raise InputError(
            f"This run already has {run.iteration:,} iterations, and {iterations:,} "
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
        done = run.iteration / (iterations or sampling.expected_length)
        left = time_left(clock.seconds["sampling"], done)
        report(f"{run.size} chains, {run.iteration:,} iterations{left}", done)
        saver.save_if_due()
    saver.save()
