"""Calibration by Markov chains: the kind of row that most samplers in the table are."""

import time
from concurrent.futures import wait
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from hpvjax.errors import InputError, check_range, check_seed
from hpvjax.inference.assembly import assemble_fit, compile_assembly
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal
from hpvjax.inference.fit import Fit
from hpvjax.inference.method import GRADIENT_COST, Job, Method, Trial
from hpvjax.inference.plan import MOST_CHAINS, Kernel, Options, Plan, chain_capacity
from hpvjax.inference.sampling import Sampling
from hpvjax.inference.target import Target, is_large
from hpvjax.runtime.processes import check_processes_agree
from hpvjax.runtime.progress import Report, time_left
from hpvjax.samplers.chains import Run
from hpvjax.storage import checkpoint
from hpvjax.storage.checkpoint import CHECKPOINT, Saver

_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_PROGRESS = ("iteration", "thin", "stale_until")
_MOST_DRAWS_IN_A_TRIAL = 2**17  # more than a calibration holds, since thinning caps the ESS


def needs_guidance(target: Target) -> bool:
    """Whether the target has many parameters and an expensive density.

    Chains would then spend minutes on their way in from the prior, and a random walk would be slow.
    """
    return is_large(target.study)


@dataclass(frozen=True)
class Mcmc(Method):
    """Markov chains that run until they converge, or for a given length."""

    kernel: Kernel
    guided: Kernel | None = None  # replaces `kernel` for a target that `needs_guidance`

    def plan(
        self, target: Target, chains: int | None, seed: int, max_draws: int | None = None
    ) -> Plan:
        """Choose the kernel for this target, and the numbers of chains and draws if not given."""
        kernel = self.guided if self.guided and needs_guidance(target) else self.kernel
        if chains is None:
            chains = kernel.default_chains(target)
        check_range("The number of chains", chains, 1, MOST_CHAINS)
        check_seed(seed)
        capacity = chain_capacity(target, kernel, chains, max_draws)
        return Plan(self.name, kernel, chains, seed, capacity)

    def with_defaults(self, target: Target, options: Options) -> Options:
        plan = self.plan(target, options.chains, options.seed, options.max_draws)
        return replace(options, chains=plan.chains, max_draws=plan.chains * plan.capacity)

    def calibrate(self, job: Job) -> Fit:
        options = job.options
        target = job.compiled.target
        plan = self.plan(target, options.chains, options.seed, options.max_draws)
        sampling = Sampling(job.compiled, plan, float32=options.float32)
        job.begin_folder()

        job.report("compiling, and finding starts")
        with job.clock.timing("compile"):
            compiling = [*sampling.compile(), *compile_assembly(job.compiled)]
            run = sampling.start(np.random.default_rng([plan.seed, 0]), target.observed)
            wait(compiling)
        saved = job.checkpoint_to_resume()
        if saved:
            run = _resume(job, saved, sampling, run)
        job.record_resumption()
        check_processes_agree("checkpoints", run.iteration)

        goal = Goal(ess=options.min_ess)
        with job.clock.timing("sampling"):
            _run_chains(job, sampling, run, goal)

        job.report("finding the mode, predicting and checking", 1)
        record = sampling.record(run) | {"goal": asdict(goal)}
        sample = sampling.sample(run)
        diagnostics = sampling.diagnose(run)
        return assemble_fit(job.compiled, sample, diagnostics, sampling.statistics(run), record)

    def trial(self, compiled: CompiledTarget, budget: int, seed: int, report: Report) -> Trial:
        began = time.perf_counter()
        target = compiled.target
        sampling = Sampling(compiled, self.plan(target, None, seed, _MOST_DRAWS_IN_A_TRIAL))
        run = sampling.start(np.random.default_rng([seed, 0]), target.observed)
        sampling.runner.compile([run]).result()
        ready = time.perf_counter()

        evaluations = gradients = spent = 0
        while spent + run.size <= budget:
            if sampling.sampler.has_constant_cost:
                sampling.advance([run], budget // run.size)
                evaluations = run.iteration * run.size
            else:
                # The cost of a step is not known ahead, so the last few may overrun a little.
                sampling.runner.advance([run], 4)
                gradients = int(sampling.sampler.total(run, "n_steps"))
            spent = evaluations + GRADIENT_COST * gradients
            report(self.name, spent / budget)
        seconds = time.perf_counter() - ready

        return Trial(
            sampling.sample(run),
            sampling.diagnose(run),
            evaluations=evaluations,
            gradients=gradients,
            seconds=seconds,
            compile_seconds=ready - began,
        )


def _resume(job: Job, saved: Path, sampling: Sampling, fresh: Run) -> Run:
    """Return the run in a checkpoint, and add the time that it took to the job's clock."""
    arrays, progress = checkpoint.unpack(saved, {"chains": fresh.chains, "draws": fresh.draws})
    run = replace(fresh, **arrays, **{x: progress[x] for x in _PROGRESS if x in progress})
    iterations = job.options.iterations
    if iterations and iterations < run.iteration:
        raise InputError(
            f"This run already has {run.iteration:,} iterations, and {iterations:,} "
            "were asked for. The number is each chain's total length."
        )
    if checkpoint.is_of_another_release(progress):
        sampling.restate_densities(run)
    job.clock.add(progress["seconds"])
    return run


def _run_chains(job: Job, sampling: Sampling, run: Run, goal: Goal) -> None:
    """Advance to the length that was asked for, or else to the goal, saving checkpoints."""

    def write_checkpoint() -> None:
        if job.folder:
            progress = {x: getattr(run, x) for x in _PROGRESS} | {"seconds": job.clock.seconds}
            arrays = {"chains": run.chains, "draws": run.draws}
            job.folder.save({CHECKPOINT: checkpoint.pack(arrays, progress)})

    saver = Saver(write_checkpoint, _SECONDS_BETWEEN_CHECKPOINTS)
    fixed_length = job.options.iterations
    length = fixed_length or sampling.iteration_limit
    while run.iteration < length:
        if not fixed_length and sampling.has_converged(run, goal):
            break
        sampling.advance([run], length)
        share_done = run.iteration / (fixed_length or sampling.expected_length)
        left = time_left(job.clock.seconds["sampling"], share_done)
        job.report(f"{run.size} chains, {run.iteration:,} iterations{left}", share_done)
        saver.save_if_due()
    saver.save()
