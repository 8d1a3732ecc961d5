"""Calibration by independent runs of tempered SMC, which also gives the evidence."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpvjax.errors import InputError, check_range
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import diagnose
from hpvjax.inference.method import SAME_DENSITY, Method, Options, Result
from hpvjax.runtime.devices import join, on_cpu
from hpvjax.samplers.smc import ParticleCloud, Tempering, evidence_of, start_run
from hpvjax.storage import checkpoint

_RUNS = 8
_MOST_RUNS = 256
_PARTICLES = 1024
_PARTICLES_IF_EXPENSIVE = 512
_LEAST_PARTICLES = 16
_MOST_PARTICLES = 2**18  # in all runs
_ROUNDS = 2000  # at most, of half as many draws of the prior as there are particles
_MOST_STAGES = 1000
_EVALUATIONS_A_PARTICLE = 250  # a first guess, by which a budget is shared out


class _State(NamedTuple):
    runs: ParticleCloud
    observed: np.ndarray
    earlier: tuple[np.ndarray, ...] = ()  # positions at the posterior, where a budget allows more


class Particles(Method[_State]):
    """Tempered SMC takes `chains` independent runs, each of `iterations` particles.

    The cost of tempering is not known ahead, and on a hard target it overruns a budget. Whatever
    it leaves is spent on more moves at the posterior, whose particles are kept too.
    """

    def __init__(self, compiled: CompiledTarget, options: Options) -> None:
        target = compiled.target
        if options.max_draws is not None:
            raise InputError("smc keeps every particle, so it has no use for --max-draws.")
        runs = 2 if options.budget else _RUNS if options.chains is None else options.chains
        check_range("The number of runs (--chains)", runs, 2, _MOST_RUNS)
        most = _MOST_PARTICLES // runs
        if options.budget:
            affordable = options.budget // _EVALUATIONS_A_PARTICLE // runs
            count = min(max(affordable, _LEAST_PARTICLES), most)
        else:
            usual = _PARTICLES_IF_EXPENSIVE if target.is_expensive else _PARTICLES
            # A particle is worth about a third of an independent draw.
            count = options.iterations or max(usual, math.ceil(3 * options.min_ess / runs))
        check_range("The number of particles (--iterations)", count, _LEAST_PARTICLES, most)
        super().__init__(compiled, replace(options, chains=runs))
        self._runs, self._count = runs, count

        together = 0
        if on_cpu():
            together = 1 if not target.is_vectorised else 8 if target.is_expensive else 64
        padded = compiled.padded
        self._tempering = Tempering(
            padded.prior.unconstrained_density, padded.log_likelihood, runs, together
        )

    def start(self, rng: np.random.Generator, observed: np.ndarray) -> _State:
        compiled, count = self.compiled, self._count
        each = []
        for own in rng.spawn(self._runs):
            values, loglikelihood, tried = compiled.starts(
                own, count, observed, count // 2, _ROUNDS
            )
            each.append(start_run(own, compiled.from_values(values)[0], loglikelihood, tried))
        runs = join(each, np.stack)
        self._tempering.program.compile(Tempering.batch(runs), compiled.pad(observed)).result()
        return _State(runs, observed)

    def advance(self, state: _State) -> _State:
        runs, observed, earlier = state
        if _is_tempered(runs):
            earlier = (*earlier, runs.position)
            runs = runs._replace(moves=np.minimum(runs.moves, self._moves_left(runs)))
        return _State(self._tempering.advance(runs, self.compiled.pad(observed)), observed, earlier)

    def has_ended(self, state: _State) -> bool:
        return _is_tempered(state.runs) and self._moves_left(state.runs) < 1

    def _moves_left(self, runs: ParticleCloud) -> int:
        return int((self.options.budget or 0) - runs.evaluations.sum()) // runs.weights.size

    def result(self, state: _State) -> Result:
        """Return each run as a chain.

        Resampling keeps relatives side by side, so they show as autocorrelation, as do a particle's
        own draws. Gaps between the runs show in both R-hat and the effective sample size.
        """
        runs = state.runs
        position = np.stack([*state.earlier, runs.position], axis=2)
        sample = self.compiled.to_values(position.reshape(self._runs, -1, position.shape[-1]))
        record: dict[str, Any] = {
            "chains": self._runs,
            "iterations": self._count,
            "warmup": 0,
            "thin": 1,
            "stages": int(runs.stages[0]),
            "evaluations": int(runs.evaluations.sum()),
        }
        if runs.is_finished:
            record["log_evidence"], record["log_evidence_se"] = evidence_of(runs)
        else:
            record["still_tempering"] = True
        return Result(sample, diagnose(sample), {}, record)

    def progress(self, state: _State) -> tuple[str, float]:
        coolest = state.runs.temperature.min()
        return f"stage {state.runs.stages[0]}, temperature {coolest:.2g}", coolest**0.25

    def cost(self, state: _State) -> tuple[int, int]:
        return int(state.runs.evaluations.sum()), 0

    def save(self, state: _State, seconds: dict[str, float]) -> memoryview:
        return checkpoint.pack(state.runs, {"seconds": seconds})

    def restore(self, file: Path, fresh: _State) -> tuple[_State, dict[str, float]]:
        """Return the stored runs, or `fresh` if their number of particles or density differs."""
        runs, progress = checkpoint.unpack(file, fresh.runs)
        if runs.position.shape != fresh.runs.position.shape:
            return fresh, {}
        if checkpoint.is_of_another_release(progress):
            values = self.compiled.to_values(runs.position[:, 0])
            now = self.compiled.evaluations(values, fresh.observed).log_likelihood.sum(axis=1)
            if not np.allclose(now, runs.loglikelihood[:, 0], rtol=0, atol=SAME_DENSITY):
                return fresh, {}
        return fresh._replace(runs=runs), progress["seconds"]


def _is_tempered(runs: ParticleCloud) -> bool:
    return runs.is_finished or runs.stages[0] >= _MOST_STAGES
