"""Run chains on a target until they converge."""

import math
import time
from concurrent.futures import Future
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.errors import InputError
from hpvjax.inference.climbing import Climber, Mode
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import MANY_CHAINS, Goal, Sample, diagnose, superchains
from hpvjax.inference.plan import MOST_ITERATIONS, Plan
from hpvjax.likelihoods.design import pad
from hpvjax.runtime.processes import leaders
from hpvjax.samplers.chains import Draws, Run, Runner, next_window_end
from hpvjax.samplers.modes import has_separate_modes

_SECONDS_A_BLOCK = 1.0
_APART = 1.1  # an R-hat


class Sampling:
    """A plan at work on a target."""

    def __init__(
        self, compiled: CompiledTarget, plan: Plan, runs_at_once: int = 1, *, float32: bool = False
    ) -> None:
        self.compiled, self.plan, target = compiled, plan, compiled.target
        self.sampler = plan.method.build(compiled)
        self.cap = plan.method.cap[target.integrates]
        if float32 and target.is_expensive:
            raise InputError(
                "--float32 is for the equilibrium solver, in a study without a programme."
            )
        padded = compiled.padded
        self.runner = Runner(
            self.sampler,
            padded.own_scale_density if plan.method.own_scale else padded.unconstrained_density,
            plan.chains * runs_at_once,
            vectorise=target.is_vectorised
            and (self.sampler.has_constant_cost or not target.integrates),
            float32=float32,
        )
        self._climber = Climber(compiled) if plan.method.climbs else None
        self.expected_length = math.inf  # to the goal, as of the last check
        self._block_steps = 4
        self._checked: tuple[Draws, pd.DataFrame] | None = None

    def compile(self) -> list[Future]:
        """Begin to compile all that the chains need, so that it is done side by side."""
        target = self.compiled.target
        anywhere, data = np.zeros((1, target.dimension)), pad(target.observed)
        run = self.runner.start(np.random.default_rng(0), anywhere, np.zeros(1), data, 2)
        # The longest first.
        return [self.runner.compile([run]), self.compiled.compile_evaluations()]

    def start(self, rng: np.random.Generator, observed: np.ndarray) -> Run:
        plan = self.plan
        origins = superchains(plan.chains)
        count = origins.max() + 1
        modes: list[Mode] = []
        if self._climber:
            points, heights, modes = self._climber.starts(rng, count, observed)
        else:
            points, heights = self.compiled.starts(rng, count, observed, plan.method.own_scale)
        data = pad(observed)
        run = self.runner.start(rng, points[origins], heights[origins], data, plan.capacity)
        if modes:
            run.chains = run.chains._replace(
                state=self.sampler.tune_to_covariance(run, modes[0].covariance)
            )
            # As high as a draw from each would be, were it as wide as the best.
            level = modes[0].logdensity - modes[0].log_mass - points.shape[1] / 2
            run.known_modes = (
                np.array([mode.position for mode in modes]),
                np.array([level + mode.log_mass for mode in modes]),
            )
        return run

    def advance(self, runs: list[Run], length: int) -> None:
        """One block, short enough for progress, checkpoints and Ctrl-C to be timely."""
        started = time.perf_counter()
        left = min(length - run.iteration for run in runs)
        steps = self.runner.advance(runs, min(self._block_steps, left))
        pace = steps / (time.perf_counter() - started)
        longest = min(4 * self._block_steps, MOST_ITERATIONS)
        self._block_steps = leaders(int(np.clip(pace * _SECONDS_A_BLOCK, 1, longest)))

    def sample(self, run: Run) -> Sample:
        """The draws after warm-up, on the parameters' own scale."""
        points = run.since(self._warmup(run)).position
        return (
            points if self.plan.method.own_scale else self.compiled.to_values(points.astype(float))
        )

    def diagnose(self, run: Run) -> pd.DataFrame:
        """The last result is kept, because a run ends with the check that it has just passed."""
        if not (self._checked and self._checked[0] is run.draws):
            self._checked = run.draws, diagnose(self.sample(run), nested=run.size >= MANY_CHAINS)
        return self._checked[1]

    def has_converged(self, run: Run, goal: Goal) -> bool:
        """Asked only at the ends of windows, so that where a run stops does not depend on its blocks."""
        if not run.at_window_end or run.iteration <= self.sampler.adapts_for:
            return False
        closeness = goal.closeness(run.since(self._warmup(run)).position)
        # If the full check fails, at least the next window is needed.
        needed = run.iteration / closeness if closeness else math.inf
        self.expected_length = min(max(needed, next_window_end(run.iteration)), self.cap)
        return closeness >= 1 and goal.is_met(self.diagnose(run))

    def has_separate_modes(self, run: Run) -> bool:
        compiled = self.compiled

        def density(points: np.ndarray) -> np.ndarray:
            if not self.plan.method.own_scale:
                return compiled.densities(points, run.data)
            log_likelihood = compiled.evaluations(points, run.data).log_likelihood
            return compiled.target.prior.log_density(points) + log_likelihood.sum(axis=1)

        has_mixed = not self.diagnose(run)["r_hat"].max() > _APART
        return has_separate_modes(run, density, has_mixed=has_mixed)

    def _warmup(self, run: Run) -> int:
        """Up to a draw that is held, so that no statistic counts a step of it."""
        held = math.ceil(self.sampler.warmup(run.iteration) / run.thin)
        return min(held, max(run.iteration // run.thin - 1, 0)) * run.thin

    def statistics(self, run: Run) -> dict[str, np.ndarray]:
        """For each draw, over the steps since the one before."""
        warmup = self._warmup(run)
        sums = np.diff(run.since(warmup).totals, axis=1, prepend=run.totals_at(warmup)[:, None])
        named = dict(zip(self.sampler.statistics, np.moveaxis(sums, -1, 0), strict=True))
        named["acceptance_rate"] = named.pop("accepted") / run.thin
        return self.sampler.by_draw(named, run.thin)

    def record(self, run: Run) -> dict[str, Any]:
        warmup = self._warmup(run)
        flaws = {
            "still_adapting": run.iteration <= self.sampler.adapts_for,
            "separate_modes": self.has_separate_modes(run),
        }
        return {
            "sampler": self.plan.sampler,
            "seed": self.plan.seed,
            "chains": run.size,
            "iterations": run.iteration,
            "warmup": warmup,
            "thin": run.thin,
            "r_hat": "nested" if run.size >= MANY_CHAINS else "split",
            **{flaw: True for flaw, is_found in flaws.items() if is_found},
            **self.sampler.record(run, warmup),
        }
