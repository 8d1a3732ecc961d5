"""Calibration by independent runs of tempered SMC, which also gives the evidence."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import asdict, replace

import jax
import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_range
from hpvjax.inference.assembly import assemble_fit, compile_assembly
from hpvjax.inference.compiled_target import CompiledTarget, without_rates
from hpvjax.inference.diagnostics import Goal, Sample, diagnose
from hpvjax.inference.fit import Fit
from hpvjax.inference.method import Job, Method, Trial
from hpvjax.inference.plan import Options
from hpvjax.inference.sampling import SAME_DENSITY
from hpvjax.inference.target import Target
from hpvjax.runtime.devices import join, on_cpu, take
from hpvjax.runtime.processes import check_processes_agree
from hpvjax.runtime.progress import Report
from hpvjax.samplers.smc import Population, Tempering, evidence_of, start_run
from hpvjax.storage import checkpoint
from hpvjax.storage.checkpoint import CHECKPOINT, Saver

_RUNS = 8
_MOST_RUNS = 256
_PARTICLES = 1024
_PARTICLES_IF_EXPENSIVE = 512
_LEAST_PARTICLES = 16
_MOST_PARTICLES = 2**18  # in all runs
_MOST_TRIES = 1000  # draws of the prior, for each particle
_MOST_STAGES = 1000
_EVALUATIONS_A_PARTICLE = 250  # a first guess, by which a budget is shared out


class Particles(Method):
    """`chains` is the number of runs, and `iterations` that of each one's particles."""

    def with_defaults(self, target: Target, options: Options) -> Options:
        runs = _RUNS if options.chains is None else options.chains
        check_range("The number of runs (--chains)", runs, 2, _MOST_RUNS)
        if options.max_draws is not None:
            raise InputError("smc keeps every particle, so it has no use for --max-draws.")
        options = replace(options, chains=runs)
        count = _particle_count(target, options)
        most = _MOST_PARTICLES // runs
        check_range("The number of particles (--iterations)", count, _LEAST_PARTICLES, most)
        return options

    def calibrate(self, job: Job) -> Fit:
        compiled = job.compiled
        options = job.options
        target = compiled.target
        count = _particle_count(target, options)
        job.begin_folder()
        job.report("compiling, and drawing from the prior")
        with job.clock.timing("compile"):
            rng = np.random.default_rng([options.seed, 0])
            sampling = _Sampling(compiled, target.observed, options.chains or _RUNS)
            runs = sampling.start(rng, count)
            wait([sampling.compile(runs), *compile_assembly(compiled)])
        saved = job.checkpoint_to_resume()
        if saved:
            resumed, progress = checkpoint.unpack(saved, runs)
            # With more particles, or under another release's density, the runs begin again.
            is_stale = checkpoint.is_of_another_release(progress) and not sampling.agrees(resumed)
            if resumed.position.shape == runs.position.shape and not is_stale:
                runs = resumed
                job.clock.add(progress["seconds"])
        job.record_resumption()
        check_processes_agree("checkpoints", int(runs.stages[0]))

        def write_checkpoint() -> None:
            if job.folder:
                progress = {"seconds": job.clock.seconds}
                job.folder.save({CHECKPOINT: checkpoint.pack(runs, progress)})

        saver = Saver(write_checkpoint, 2.0)
        with job.clock.timing("sampling"):
            while not _has_ended(runs):
                runs = sampling.advance(runs)
                coolest = runs.temperature.min()
                job.report(f"stage {runs.stages[0]}, temperature {coolest:.2g}", coolest**0.25)
                saver.save_if_due()
            saver.save()

        job.report("finding the mode, predicting and checking", 1)
        record = {
            "sampler": self.name,
            "seed": options.seed,
            "chains": len(runs.key),
            "iterations": count,
            "warmup": 0,
            "thin": 1,
            "stages": int(runs.stages[0]),
            "evaluations": int(runs.evaluations.sum()),
            "goal": asdict(Goal(ess=options.min_ess)),
        }
        if runs.is_finished:
            record["log_evidence"], record["log_evidence_se"] = evidence_of(runs)
        else:
            record["still_tempering"] = True
        return assemble_fit(compiled, *sampling.result(runs), {}, record)

    def trial(self, compiled: CompiledTarget, budget: int, seed: int, report: Report) -> Trial:
        """The cost of tempering is not known ahead, and on a hard target it overruns the budget.

        Whatever it leaves is spent on more moves at the posterior, whose particles are kept too.
        """
        began = time.perf_counter()
        count = max(budget // _EVALUATIONS_A_PARTICLE // 2, _LEAST_PARTICLES)
        sampling = _Sampling(compiled, compiled.target.observed, 2)
        runs = sampling.start(np.random.default_rng([seed, 0]), min(count, _MOST_PARTICLES // 2))
        sampling.compile(runs).result()
        ready = time.perf_counter()
        runs = sampling.finish(runs, lambda now: report(self.name, now.evaluations.sum() / budget))
        kept = [runs.position]
        while runs.evaluations.sum() + runs.weights.size <= budget:
            moves_left = (budget - runs.evaluations.sum()) // runs.weights.size
            runs = sampling.advance(runs._replace(moves=np.minimum(runs.moves, moves_left)))
            kept.append(runs.position)
        # A particle's draws stay side by side, so that their correlation shows.
        position = np.stack(kept, axis=2).reshape(len(runs.key), -1, compiled.target.dimension)
        return Trial(
            *sampling.result(runs._replace(position=position)),
            evaluations=int(runs.evaluations.sum()),
            gradients=0,
            seconds=time.perf_counter() - ready,
            compile_seconds=ready - began,
        )

    def sample_for(
        self,
        compiled: CompiledTarget,
        observed: np.ndarray,
        rng: np.random.Generator,
        options: Options,
    ) -> tuple[Sample, pd.DataFrame, bool]:
        """Return the draws for other observations, their diagnostics, and whether they ended."""
        sampling = _Sampling(compiled, observed, options.chains or _RUNS)
        runs = sampling.finish(sampling.start(rng, _particle_count(compiled.target, options)))
        return *sampling.result(runs), runs.is_finished


def _particle_count(target: Target, options: Options) -> int:
    if options.iterations is not None:
        return options.iterations
    usual = _PARTICLES_IF_EXPENSIVE if target.is_expensive else _PARTICLES
    # A particle is worth about a third of an independent draw.
    return max(usual, math.ceil(3 * options.min_ess / (options.chains or _RUNS)))


def _has_ended(runs: Population) -> bool:
    return runs.is_finished or runs.stages[0] >= _MOST_STAGES


class _Sampling:
    def __init__(self, compiled: CompiledTarget, observed: np.ndarray, runs: int) -> None:
        target = compiled.target
        self._compiled = compiled
        self._observed = observed
        self._data = compiled.pad(observed)
        self._runs = runs
        together = 0
        if on_cpu():
            together = 1 if not target.is_vectorised else 8 if target.is_expensive else 64
        padded = compiled.padded
        self._tempering = Tempering(
            padded.prior.unconstrained_density, padded.log_likelihood, runs, together
        )

    def start(self, rng: np.random.Generator, count: int) -> Population:
        runs = [self._start_one(own, count) for own in rng.spawn(self._runs)]
        return join([take(jax.tree.map(np.asarray, run), np.newaxis) for run in runs])

    def _start_one(self, rng: np.random.Generator, count: int) -> Population:
        """Draw from the prior until so many draws give the data any probability."""
        target = self._compiled.target
        values = np.empty((0, target.dimension))
        loglikelihood = np.empty(0)
        while np.isfinite(loglikelihood).sum() < count:
            if len(values) > _MOST_TRIES * count:
                raise InputError(
                    f"Under one in {_MOST_TRIES:,} draws from the priors gives the data any "
                    "probability. Usually the infection dies out: narrow the priors."
                )
            more = target.study.draw_from_prior(rng, count // 2)
            by_row = self._compiled.evaluations(more, self._observed, without_rates).log_likelihood
            values = np.vstack([values, more])
            loglikelihood = np.append(loglikelihood, by_row.sum(axis=1))
        kept = np.flatnonzero(np.isfinite(loglikelihood))[:count]
        positions = target.prior.to_position(values[kept])
        return start_run(rng, positions, loglikelihood[kept], tried=int(kept[-1]) + 1)

    def agrees(self, runs: Population) -> bool:
        """Return whether the likelihoods that stored particles carry are those of this release."""
        values = self._compiled.to_values(runs.position[:, 0])
        now = self._compiled.evaluations(values, self._observed).log_likelihood.sum(axis=1)
        return np.allclose(now, runs.loglikelihood[:, 0], rtol=0, atol=SAME_DENSITY)

    def compile(self, runs: Population) -> Future:
        return self._tempering.program.compile(self._tempering.members(runs), self._data)

    def advance(self, runs: Population) -> Population:
        return self._tempering.advance(runs, self._data)

    def finish(
        self, runs: Population, on_stage: Callable[[Population], None] = lambda _: None
    ) -> Population:
        while not _has_ended(runs):
            runs = self.advance(runs)
            on_stage(runs)
        return runs

    def result(self, runs: Population) -> tuple[Sample, pd.DataFrame]:
        """Each run counts as a chain.

        Resampling keeps relatives side by side, so they show as autocorrelation. Gaps between the
        runs show in both R-hat and the effective sample size.
        """
        sample = self._compiled.to_values(runs.position)
        return sample, diagnose(sample)
