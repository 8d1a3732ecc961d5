"""Markov chains on a target: where they start, when they have converged, and what they give."""

import math
import time
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import MANY_CHAINS, Goal, Sample, diagnose, superchains
from hpvjax.inference.mode import Mode, ModeSearch
from hpvjax.inference.plan import MOST_ITERATIONS, Plan
from hpvjax.runtime.processes import from_leader
from hpvjax.samplers.chains import Draws, Run, Runner, next_window_end
from hpvjax.samplers.modes import has_separate_modes

_SECONDS_PER_BLOCK = 1.0
_UNMIXED_R_HAT = 1.1
SAME_DENSITY = 0.01  # log densities that differ by less are the same but for the solver's error
_NEGLIGIBLE_SHIFT = 0.1


class Sampling:
    """Starts, advances and checks runs of a plan's chains, `runs_at_once` to a compiled block."""

    def __init__(
        self, compiled: CompiledTarget, plan: Plan, runs_at_once: int = 1, *, float32: bool = False
    ) -> None:
        target = compiled.target
        kernel = plan.kernel
        if float32 and target.is_expensive:
            raise InputError(
                "--float32 is for the equilibrium solver, in a study without a programme."
            )
        self.compiled = compiled
        self.plan = plan
        self.sampler = kernel.build(compiled)
        self.iteration_limit = kernel.iteration_limit(target)
        self.expected_length = math.inf  # to the goal, as of the last check

        padded = compiled.padded
        # In a batch, every chain would wait for the one whose step takes the most solves.
        would_wait = target.integrates and not self.sampler.has_constant_cost
        self.runner = Runner(
            self.sampler,
            padded.own_scale_density if kernel.own_scale else padded.unconstrained_density,
            plan.chains * runs_at_once,
            vectorise=target.is_vectorised and not would_wait,
            float32=float32,
        )
        self._mode_search = ModeSearch(compiled) if kernel.starts_at_modes else None
        self._block_steps = 4
        self._last_diagnosed: Draws | None = None
        self._last_diagnostics = pd.DataFrame()

    def compile(self) -> list[Future]:
        """Start compiling all that the chains need, side by side and the longest first.

        A search for modes is long too, so what it needs comes before that.
        """
        target = self.compiled.target
        if self._mode_search:
            self.compiled.compile_evaluations()
        anywhere = np.zeros((1, target.dimension))
        data = self.compiled.pad(target.observed)
        run = self.runner.start(np.random.default_rng(0), anywhere, np.zeros(1), data, 2)
        return [
            self.runner.compile([run]),
            self.compiled.compile_evaluations(),
            *self.sampler.compile_tuning(),
        ]

    def start(self, rng: np.random.Generator, observed: np.ndarray) -> Run:
        """Return a new run on these observations, with its chains in the prior or at the modes."""
        plan = self.plan
        groups = superchains(plan.chains)  # the chains of a group share their start
        count = groups.max() + 1
        modes: list[Mode] = []
        if self._mode_search:
            modes = self._mode_search.find_modes(rng, observed)
            points, logdensities = self._mode_search.starts(rng, modes, count, observed)
        else:
            points, logdensities = self.compiled.starts(rng, count, observed, plan.kernel.own_scale)
        data = self.compiled.pad(observed)
        run = self.runner.start(rng, points[groups], logdensities[groups], data, plan.capacity)
        if modes:
            self._tell_of_modes(run, modes)
        return run

    def _tell_of_modes(self, run: Run, modes: list[Mode]) -> None:
        """Tune the kernel to the best mode, and note all of them for the check of modes."""
        best = modes[0]
        state = self.sampler.tune_to_covariance(run, best.covariance)
        run.chains = run.chains._replace(state=state)
        # Each gets the log density of a typical draw from it, were it as wide as the best.
        offset = best.logdensity - best.log_mass - len(best.position) / 2
        run.known_modes = (
            np.array([mode.position for mode in modes]),
            np.array([offset + mode.log_mass for mode in modes]),
        )

    def advance(self, runs: list[Run], length: int) -> None:
        """Take one block of steps, few enough for progress, checkpoints and Ctrl-C to be timely."""
        started = time.perf_counter()
        left = min(length - run.iteration for run in runs)
        steps = self.runner.advance(runs, min(self._block_steps, left))
        steps_per_second = steps / (time.perf_counter() - started)
        longest = min(4 * self._block_steps, MOST_ITERATIONS)
        next_steps = int(np.clip(steps_per_second * _SECONDS_PER_BLOCK, 1, longest))
        self._block_steps = from_leader(next_steps)

    def sample(self, run: Run) -> Sample:
        """Return the draws after warm-up, on the parameters' own scale."""
        points = run.since(self._warmup(run)).position
        if self.plan.kernel.own_scale:
            return points
        return self.compiled.to_values(points.astype(float))

    def diagnose(self, run: Run) -> pd.DataFrame:
        """Return each parameter's ESS and R-hat.

        The last result is kept, because a run ends with the check that it has just passed.
        """
        if run.draws is not self._last_diagnosed:
            self._last_diagnostics = diagnose(self.sample(run), nested=run.size >= MANY_CHAINS)
            self._last_diagnosed = run.draws
        return self._last_diagnostics

    def has_converged(self, run: Run, goal: Goal) -> bool:
        """Check only at the ends of windows, so that where a run stops depends on no timing."""
        if not run.at_window_end or run.iteration <= self.sampler.adapts_for:
            return False
        closeness = goal.closeness(run.since(self._warmup(run)).position)
        needed = run.iteration / closeness if closeness else math.inf
        # If the full check fails, at least the next window is needed.
        needed = max(needed, next_window_end(run.iteration))
        self.expected_length = min(needed, self.iteration_limit)
        return closeness >= 1 and goal.is_met(self.diagnose(run))

    def densities(self, points: np.ndarray, run: Run) -> np.ndarray:
        """Return the log density that the run samples, at these points."""
        compiled = self.compiled
        if not self.plan.kernel.own_scale:
            return compiled.densities(points, run.data)
        log_likelihood = compiled.evaluations(points, run.data).log_likelihood
        return compiled.target.prior.log_density(points) + log_likelihood.sum(axis=1)

    def restate_densities(self, run: Run) -> None:
        """Compute a stored run's log densities again, if this release gives others."""
        point = self.sampler.point(run.chains.state)
        now = self.densities(point.position.astype(float), run)
        if np.allclose(now, point.logdensity, rtol=0, atol=SAME_DENSITY):
            return
        state = jax.tree.map(
            lambda x: now.astype(x.dtype) if x is point.logdensity else x, run.chains.state
        )
        run.chains = run.chains._replace(state=state)
        position, before, _ = run.draws
        after = self.densities(position.reshape(-1, position.shape[2]), run).reshape(before.shape)
        run.draws = run.draws._replace(logdensity=after)
        # The spread of the change is about how far the posterior has moved, in its own sds.
        shift = np.std((after - before)[:, before.shape[1] // 2 :]) if before.size else 0.0
        if not shift < _NEGLIGIBLE_SHIFT:
            run.stale_until = run.iteration
        warn(
            "This release computes another density for this study than the one that began the run. "
            f"The posterior moves by about {shift:.2g} sd, and the chains go on under the new one."
        )

    def has_separate_modes(self, run: Run) -> bool:
        has_mixed = not self.diagnose(run)["r_hat"].max() > _UNMIXED_R_HAT
        return has_separate_modes(run, lambda x: self.densities(x, run), has_mixed=has_mixed)

    def _warmup(self, run: Run) -> int:
        """Return the iterations to discard.

        They end at a draw that is held, so that no statistic counts a step of the warm-up.
        """
        discarded = math.ceil(self.sampler.warmup(run.iteration) / run.thin)
        all_but_one = max(run.iteration // run.thin - 1, 0)
        return min(discarded, all_but_one) * run.thin

    def statistics(self, run: Run) -> dict[str, np.ndarray]:
        """Return the sampler's statistics for each draw, over the steps since the draw before."""
        warmup = self._warmup(run)
        sums = np.diff(run.since(warmup).totals, axis=1, prepend=run.totals_at(warmup)[:, None])
        named = dict(zip(self.sampler.statistics, np.moveaxis(sums, -1, 0), strict=True))
        named["acceptance_rate"] = named.pop("accepted") / run.thin
        return self.sampler.by_draw(named, run.thin)

    def record(self, run: Run) -> dict[str, Any]:
        """Return what `run.json` says of the chains, with any of the `FLAWS` of a fit."""
        warmup = self._warmup(run)
        record = {
            "sampler": self.plan.sampler,
            "seed": self.plan.seed,
            "chains": run.size,
            "iterations": run.iteration,
            "warmup": warmup,
            "thin": run.thin,
            "r_hat": "nested" if run.size >= MANY_CHAINS else "split",
        }
        if run.iteration <= self.sampler.adapts_for:
            record["still_adapting"] = True
        if warmup < run.stale_until:
            record["stale_draws"] = True
        if self.has_separate_modes(run):
            record["separate_modes"] = True
        return record | self.sampler.record(run, warmup)
