"""Calibration: the table of samplers, and the driver that takes any from a study to a fit."""

from collections.abc import Sequence
from concurrent.futures import wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpvjax.errors import InputError, check_choice
from hpvjax.inference.assembly import assemble_fit, compile_assembly
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.fit import Fit, write_fit
from hpvjax.inference.hypercube import Hypercube
from hpvjax.inference.mcmc import Kernel, Mcmc
from hpvjax.inference.method import Method, Options, Result
from hpvjax.inference.particles import Particles
from hpvjax.inference.surrogate import Surrogate
from hpvjax.inference.target import Target, is_large
from hpvjax.runtime.devices import computing
from hpvjax.runtime.processes import check_processes_agree
from hpvjax.runtime.progress import Report, Stopwatch, progress_bar, time_left
from hpvjax.samplers.adaptive import PooledAdaptation
from hpvjax.samplers.chees import Chees
from hpvjax.samplers.metropolis import OPTIMAL_SCALE, FixedProposal
from hpvjax.samplers.nuts import Nuts
from hpvjax.samplers.paper import SeparateAdaptation
from hpvjax.samplers.surrogate_hmc import SurrogateHmc
from hpvjax.storage import run_folder
from hpvjax.storage.checkpoint import CHECKPOINT, Saver
from hpvjax.storage.folders import Folder, open_folder
from hpvjax.storage.records import check_same_request
from hpvjax.storage.writing import inside
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.study import Study
from hpvjax.warning_log import logged_warnings

_SECONDS_BETWEEN_CHECKPOINTS = 2.0


def _adaptive(compiled: CompiledTarget) -> PooledAdaptation:
    """Let a surrogate guide the chains where a random walk would be slow."""
    is_guided = is_large(compiled.target.study)
    return SurrogateHmc(Surrogate(compiled)) if is_guided else PooledAdaptation()


def _fixed_proposal(compiled: CompiledTarget) -> FixedProposal:
    """Take the steps that would be best if the posterior were a quarter as wide as the prior."""
    target = compiled.target
    low, high = target.study.prior_quantiles(np.outer([0.16, 0.84], np.ones(target.dimension)))
    prior_sd = (high - low) / 2
    return FixedProposal(OPTIMAL_SCALE / np.sqrt(target.dimension) * prior_sd / 4)


# Each is a kernel for Markov chains, or else a method of its own.
SAMPLERS: dict[str, Kernel | type[Method]] = {
    "adaptive": Kernel(_adaptive, chains=64, chains_if_expensive=8),
    "paper": Kernel(lambda _: SeparateAdaptation(), 16, 4, own_scale=True),
    "nuts": Kernel(lambda _: Nuts(), 8, 4),
    "metropolis": Kernel(_fixed_proposal, 16, 4, own_scale=True),
    "lhs": Hypercube,
    "smc": Particles,
    "chees": Kernel(lambda _: Chees(), 32, 8),
}


def read_options(arguments: dict[str, Any]) -> Options:
    """Return the options among a call's or a command's arguments, having checked them."""
    options = Options.among(arguments)
    check_choice("sampler", options.sampler, SAMPLERS)
    return options


def method_for(compiled: CompiledTarget, options: Options, runs_at_once: int = 1) -> Method:
    """Return the sampler that the options name, and refuse any option that is for another."""
    name = options.sampler
    check_choice("sampler", name, SAMPLERS)
    row = SAMPLERS[name]
    if options.rows_inside is not None and row is not Hypercube:
        raise InputError(f"--rows-inside is for the sampler lhs, and this is {name}.")
    if isinstance(row, Kernel):
        return Mcmc(row, compiled, options, runs_at_once)
    if options.float32:
        raise InputError(f"--float32 is for samplers that have chains, and {name} has none.")
    return row(compiled, options)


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
    """Sample the study's posterior.

    The chains run until every parameter has R-hat <= 1.01 and a bulk ESS of `min_ess`, up to a cap.
    A fit that did not converge is returned too, and says so.

    Args:
        study: From `load_study`, with data and at least one prior.
        seed: The same seed gives the same results. By default 0.
        sampler: "adaptive" (the default), "nuts", "chees", "smc", "paper", "metropolis", or "lhs",
            which weighs the points of a Latin hypercube by their likelihood.
        chains: How many to run. The default suits the sampler, the study and the device. For "smc",
            the number of independent runs.
        iterations: Each chain's exact length, warm-up included, in place of running until
            convergence. For "lhs", the number of points; for "smc", of each run's particles.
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
    options = read_options(locals())
    with optional_folder(
        out, "calibrate", run_folder.RUN_FILES, overwrite, resume, study
    ) as folder:
        return calibrate_into(folder, study, options, progress)


def optional_folder(
    out: str | Path | None,
    command: str,
    files: Sequence[str],
    overwrite: bool,
    resume: bool,
    study: Study | None,
) -> AbstractContextManager[Folder | None]:
    """Open the folder of a call that takes `out`, or give None if there is none to write to."""
    if out is not None:
        warnings = study.warnings if study else ()
        return open_folder(
            Path(out), command, files, overwrite=overwrite, resume=resume, warnings=warnings
        )
    if resume:
        raise InputError("resume=True needs `out`, the folder of the run to continue.")
    return nullcontext()


def calibrate_into(
    folder: Folder | None, study: Study, options: Options, progress: bool = True
) -> Fit:
    """Do what `calibrate` does, in a folder that the caller has opened."""
    clock = Stopwatch()
    earlier = run_folder.request_to_resume(folder) if folder else {}
    if folder and earlier:
        asked = options.as_request(only_chosen=True) | {"study": fingerprint(study)}
        check_same_request(folder.path, earlier, asked, ("iterations", "min_ess"))
        options = options.continuing(earlier)
    with (
        logged_warnings(study.warnings) as log,
        computing(),
        progress_bar("Calibrating", progress) as report,
    ):
        method = method_for(CompiledTarget(Target(study, options.solver_for(study))), options)
        request = method.options.as_request() | {"study": fingerprint(method.compiled.target.study)}
        result = _sample(method, {"request": request}, folder, clock, report)
        fit = assemble_fit(method.compiled, method.options, result)
    more = {"request": request, "seconds": clock.lap(), "warnings": log}
    fit = replace(fit, study=replace(fit.study, warnings=tuple(log)), run=fit.run | more)
    if folder:
        write_fit(fit, folder)
    return fit


def _sample(
    method: Method, record: dict[str, Any], folder: Folder | None, clock: Stopwatch, report: Report
) -> Result:
    """Run any sampler to its end, from the folder's checkpoint if it is resumed."""
    target = method.compiled.target
    if folder and not folder.resumed:
        folder.begin(record, run_folder.study_files(target.study))
    report("compiling, and finding starts")
    clock.lap()
    compiling = [*method.compile(), *compile_assembly(method.compiled)]
    state = method.start(method.options.generator(), target.observed)
    wait(compiling)
    clock.lap("compile")
    if folder and folder.resumed:
        if (folder.path / CHECKPOINT).exists():
            state, seconds = method.restore(inside(folder.path, CHECKPOINT), state)
            clock.add(seconds)
        folder.save(run_folder.study_files(target.study), record)
    check_processes_agree("checkpoints", sum(method.cost(state)) % 2**31)

    def write_checkpoint(state: Any) -> None:
        seconds = clock.lap("sampling")
        if folder and (content := method.save(state, seconds)):
            folder.save({CHECKPOINT: content})

    def on_step(state: Any) -> None:
        note, share_done = method.progress(state)
        report(note + time_left(clock.lap("sampling")["sampling"], share_done), share_done)
        saver.save_if_due(state)

    saver = Saver(write_checkpoint, _SECONDS_BETWEEN_CHECKPOINTS)
    clock.lap()
    state = method.run(state, on_step)
    saver.save(state)
    report("finding the mode, predicting and checking", 1)
    try:
        return method.result(state)
    except InputError:
        if folder:
            folder.abandon()
        raise
