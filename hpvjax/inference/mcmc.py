"""Markov chains on a target: where they start, when they have converged, and what they give."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_range, warn
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import MANY_CHAINS, Sample, diagnose, superchains
from hpvjax.inference.method import GRADIENT_COST, SAME_DENSITY, Method, Options, Result
from hpvjax.inference.mode import find_modes, starts_at
from hpvjax.inference.target import Target, is_large
from hpvjax.runtime.devices import on_cpu
from hpvjax.runtime.processes import from_leader
from hpvjax.samplers.chains import Run, Runner, Sampler, next_window_end
from hpvjax.samplers.modes import has_separate_modes
from hpvjax.samplers.surrogate_hmc import EXAMPLES_HELD, GuidedRunner, SurrogateHmc
from hpvjax.storage import checkpoint

_CHAINS_ON_A_GPU = 1024
_GUIDED_CHAINS_ON_A_GPU = 64
_MOST_CHAINS = 16_384
_MOST_GIGABYTES = 4
_MOST_DRAWS_ON_A_BUDGET = 2**17  # more than a calibration holds, since thinning caps the ESS
_MOST_DRAWS_FOR_A_GOAL = 2**18
_SECONDS_PER_BLOCK = 1.0
_FIRST_BLOCK = 4  # steps
_UNMIXED_R_HAT = 1.1
_NEGLIGIBLE_SHIFT = 0.1  # of a posterior, in its own standard deviations
_PROGRESS = ("iteration", "thin", "stale_until")  # the fields of a run that a checkpoint keeps
_AVERAGED = {"tree_depth": "mean_tree_depth", "n_steps": "mean_leapfrog_steps"}  # in the record
# Where chains that have not converged give up: at the equilibrium, and with solves in time.
_MOST_ITERATIONS = (500_000, 100_000)
_MOST_ITERATIONS_BY_GRADIENTS = (20_000, 3000)


class Kernel(NamedTuple):
    """A Markov kernel, with its default numbers of chains on a CPU."""

    build: Callable[[CompiledTarget], Sampler]
    chains: int
    chains_if_expensive: int
    own_scale: bool = False  # whether it moves on the parameters' own scale, not unconstrained


class Mcmc(Method[Run]):
    """Chains of one kernel. A compiled block advances `runs_at_once` runs of them."""

    def __init__(
        self, kernel: Kernel, compiled: CompiledTarget, options: Options, runs_at_once: int = 1
    ) -> None:
        target, padded = compiled.target, compiled.padded
        if options.float32 and target.is_expensive:
            raise InputError(
                "--float32 is for the equilibrium solver, in a study without a programme."
            )
        self.sampler = sampler = kernel.build(compiled)
        is_guided = isinstance(sampler, SurrogateHmc)
        chains = kernel.chains_if_expensive if target.is_expensive else kernel.chains
        if not on_cpu():
            chains = _GUIDED_CHAINS_ON_A_GPU if is_guided else _CHAINS_ON_A_GPU
        chains = chains if options.chains is None else options.chains
        check_range("The number of chains", chains, 1, _MOST_CHAINS)
        self._capacity = _capacity(target, options, chains, EXAMPLES_HELD if is_guided else 0)
        options = replace(options, chains=chains, max_draws=chains * self._capacity)
        super().__init__(compiled, options)

        self._own_scale = kernel.own_scale
        self.starts_at_modes = is_large(target.study) and not kernel.own_scale
        limits = _MOST_ITERATIONS_BY_GRADIENTS if sampler.follows_gradients else _MOST_ITERATIONS
        self.iteration_limit = limits[target.integrates]
        self._groups = superchains(chains)  # the chains of a group share their start
        self._expected_length = math.inf  # to the goal, as of the last check
        self._block_steps = _FIRST_BLOCK
        self._diagnosed: tuple = ()  # a run, its length when it was diagnosed, and the result

        density = padded.own_scale_density if kernel.own_scale else padded.unconstrained_density
        # In a batch, every chain would wait for the one whose step takes the most solves.
        together = target.is_vectorised and not (target.integrates and sampler.follows_gradients)
        self.runner: Runner
        if isinstance(sampler, SurrogateHmc):
            self.runner = GuidedRunner(sampler, chains)
        else:
            size, float32 = chains * runs_at_once, options.float32
            self.runner = Runner(sampler, density, size, vectorise=together, float32=float32)

    def compile(self) -> list[Future]:
        """Start compiling the longest first, but after what a long search for modes needs."""
        target = self.compiled.target
        if self.starts_at_modes:
            self.compiled.compile_evaluations()
        anywhere = np.zeros((len(self._groups), target.dimension))
        data = self.compiled.pad(target.observed)
        run = self.runner.start(np.random.default_rng(0), anywhere, anywhere[:, 0], data, 2)
        return [*self.runner.compile(run), self.compiled.compile_evaluations()]

    def start(self, rng: np.random.Generator, observed: np.ndarray) -> Run:
        """Return a new run on these observations, with its chains in the prior or at the modes."""
        compiled, groups = self.compiled, self._groups
        modes = find_modes(compiled, rng, observed) if self.starts_at_modes else []
        if modes:
            points, logdensities = starts_at(modes, compiled, rng, groups.max() + 1, observed)
        else:
            points, log_likelihood, _ = compiled.starts(rng, groups.max() + 1, observed)
            if self._own_scale:
                log_prior = compiled.target.prior.log_density(points)
            else:
                points, log_prior = compiled.from_values(points)
            logdensities = log_prior + log_likelihood
        data = compiled.pad(observed)
        run = self.runner.start(rng, points[groups], logdensities[groups], data, self._capacity)
        if modes:
            best = modes[0]
            state = self.sampler.tune_to_covariance(run, best.covariance)
            run.chains = run.chains._replace(state=state)
            # Each gets the log density of a typical draw from it, were it as wide as the best.
            offset = best.logdensity - best.log_mass - len(best.position) / 2
            heights = np.array([offset + mode.log_mass for mode in modes])
            run.known_modes = np.array([mode.position for mode in modes]), heights
        return run

    def advance(self, state: Run) -> Run:
        self.advance_together([state])
        return state

    def advance_together(self, runs: list[Run]) -> None:
        """Take one block of steps in each of these runs, which lasts about a second."""
        length = self.options.iterations or self.iteration_limit
        if self.options.budget:
            length = self.options.budget // runs[0].size
            if self.sampler.follows_gradients:
                # The cost of a step is not known ahead, so the last few may overrun a little.
                length = runs[0].iteration + _FIRST_BLOCK
                self._block_steps = _FIRST_BLOCK
        started = time.perf_counter()
        left = min(length - run.iteration for run in runs)
        steps = self.runner.advance(runs, min(self._block_steps, left))
        steps_per_second = steps / (time.perf_counter() - started)
        next_steps = np.clip(steps_per_second * _SECONDS_PER_BLOCK, 1, 4 * self._block_steps)
        self._block_steps = from_leader(int(next_steps))

    def has_ended(self, state: Run) -> bool:
        if self.options.budget:
            evaluations, gradients = self.cost(state)
            return evaluations + GRADIENT_COST * gradients + state.size > self.options.budget
        if self.options.iterations:
            return state.iteration >= self.options.iterations
        if state.iteration >= self.iteration_limit:
            return True
        # Convergence is checked only at the ends of windows, which depend on no timing.
        if not state.at_window_end or state.iteration <= self.sampler.adapts_for:
            return False
        goal = self.options.goal
        closeness = goal.closeness(state.since(self._warmup(state)).position)
        needed = state.iteration / closeness if closeness else math.inf
        # If the full check fails, at least the next window is needed.
        needed = max(needed, next_window_end(state.iteration))
        self._expected_length = min(needed, self.iteration_limit)
        return closeness >= 1 and goal.is_met(self._diagnose(state))

    def result(self, state: Run) -> Result:
        warmup = self._warmup(state)
        diagnostics = self._diagnose(state)
        record: dict[str, Any] = {
            "chains": state.size,
            "iterations": state.iteration,
            "warmup": warmup,
            "thin": state.thin,
            "r_hat": "nested" if state.size >= MANY_CHAINS else "split",
        }
        if state.iteration <= self.sampler.adapts_for:
            record["still_adapting"] = True
        if warmup < state.stale_until:
            record["stale_draws"] = True
        has_mixed = not diagnostics["r_hat"].max() > _UNMIXED_R_HAT
        if has_separate_modes(state, lambda x: self._densities(x, state), has_mixed=has_mixed):
            record["separate_modes"] = True

        # Each draw's statistics are over the steps since the draw before, under ArviZ's names.
        before = state.totals_at(warmup)
        by_draw = self._named(np.diff(state.since(warmup).totals, axis=1, prepend=before[:, None]))
        by_draw["acceptance_rate"] = by_draw.pop("accepted") / state.thin
        if self.sampler.follows_gradients:
            sums = self._named((state.chains.totals - before).sum(axis=0))
            record["divergences"] = int(sums["diverging"])
            by_draw["diverging"] = by_draw["diverging"] > 0
            steps = state.size * max(state.iteration - warmup, 1)
            for name in sorted(sums.keys() & _AVERAGED):
                by_draw[name] /= state.thin
                record[_AVERAGED[name]] = round(float(sums[name]) / steps, 2)
        else:
            record["failed_solves"] = int(self._named(state.chains.totals)["failed"].sum())
        return Result(self._sample(state), diagnostics, by_draw, record)

    def progress(self, state: Run) -> tuple[str, float]:
        share = state.iteration / (self.options.iterations or self._expected_length)
        return f"{state.size} chains, {state.iteration:,} iterations", share

    def cost(self, state: Run) -> tuple[int, int]:
        if self.sampler.follows_gradients:
            return 0, int(self._named(state.chains.totals)["n_steps"].sum())
        return state.iteration * state.size, 0

    def save(self, state: Run, seconds: dict[str, float]) -> memoryview:
        progress = {name: getattr(state, name) for name in _PROGRESS} | {"seconds": seconds}
        return checkpoint.pack({"chains": state.chains, "draws": state.draws}, progress)

    def restore(self, file: Path, fresh: Run) -> tuple[Run, dict[str, float]]:
        arrays, progress = checkpoint.unpack(file, {"chains": fresh.chains, "draws": fresh.draws})
        stored = {name: progress[name] for name in _PROGRESS if name in progress}
        run = replace(fresh, chains=arrays["chains"], **stored)
        for room, draws in zip(run.draws, arrays["draws"], strict=True):
            if room.shape != draws.shape:
                raise InputError(
                    f"{file} is of another run: its draws have the shape {draws.shape}; expected "
                    f"{room.shape}. Remove it, and --resume will make this run's draws again."
                )
            room[:] = draws
        iterations = self.options.iterations
        if iterations and iterations < run.iteration:
            raise InputError(
                f"This run already has {run.iteration:,} iterations, and {iterations:,} "
                "were asked for. The number is each chain's total length."
            )
        if checkpoint.is_of_another_release(progress):
            self._restate_densities(run)
        return run, progress["seconds"]

    def _named(self, statistics: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.sampler.statistics, np.moveaxis(statistics, -1, 0), strict=True))

    def _warmup(self, run: Run) -> int:
        """Return the iterations to discard: those of adaptation, or else the first quarter.

        They end at a draw that is held, so that no statistic counts a step of the warm-up.
        """
        discarded = run.iteration // 4
        if adapting := self.sampler.adapts_for:
            discarded = adapting if run.iteration > adapting else run.iteration // 2
        all_but_one = max(run.iteration // run.thin - 1, 0)
        return min(math.ceil(discarded / run.thin), all_but_one) * run.thin

    def _sample(self, run: Run) -> Sample:
        """Return the draws after warm-up, on the parameters' own scale."""
        points = run.since(self._warmup(run)).position
        return points if self._own_scale else self.compiled.to_values(points)

    def _diagnose(self, run: Run) -> pd.DataFrame:
        """Return the ESS and R-hat, which are kept, as a run ends with the check that it passed."""
        if self._diagnosed[:2] != (run, run.iteration):
            diagnostics = diagnose(self._sample(run), nested=run.size >= MANY_CHAINS)
            self._diagnosed = run, run.iteration, diagnostics
        return self._diagnosed[2]

    def _densities(self, points: np.ndarray, run: Run) -> np.ndarray:
        """Return the log density that the run samples, at these points."""
        if not self._own_scale:
            return self.compiled.densities(points, run.data)
        log_likelihood = self.compiled.evaluations(points, run.data).log_likelihood
        return self.compiled.target.prior.log_density(points) + log_likelihood.sum(axis=1)

    def _restate_densities(self, run: Run) -> None:
        """Compute a stored run's log densities again, if this release gives others."""
        point = self.sampler.point(run.chains.state)
        now = self._densities(point.position.astype(float), run)
        if np.allclose(now, point.logdensity, rtol=0, atol=SAME_DENSITY):
            return
        state = jax.tree.map(
            lambda x: now.astype(x.dtype) if x is point.logdensity else x, run.chains.state
        )
        run.chains = run.chains._replace(state=state)
        position, before = run.draws.position, run.draws.logdensity.copy()
        after = self._densities(position.reshape(-1, position.shape[2]), run).reshape(before.shape)
        run.draws.logdensity[:] = after
        # The spread of the change is about how far the posterior has moved, in its own sds.
        shift = np.std((after - before)[:, before.shape[1] // 2 :]) if before.size else 0.0
        if not shift < _NEGLIGIBLE_SHIFT:
            run.stale_until = run.iteration
        warn(
            "This release computes another density for this study than the one that began the run. "
            f"The posterior moves by about {shift:.2g} sd, and the chains go on under the new one."
        )


def _capacity(target: Target, options: Options, chains: int, examples_held: int) -> int:
    """Return how many draws each chain may hold, and check that they fit in memory.

    The number is even, because thinning drops every other draw.
    """
    terms = len(target.design.row)
    max_draws = _MOST_DRAWS_ON_A_BUDGET if options.budget else options.max_draws
    if max_draws is None:
        # Each draw that is kept costs a solve, and a few numbers for each term.
        is_cheap = not target.is_expensive and terms <= 500
        max_draws = max(32_768 if is_cheap else 8192, 64 * chains)
        # After thinning and warm-up, only 3 in 8 may be left.
        max_draws = max(max_draws, min(math.ceil(4 * options.min_ess), _MOST_DRAWS_FOR_A_GOAL))
    check_range("The most draws to keep", max_draws, 16 * chains, 10**8)

    numbers_per_draw = 4 * target.dimension + 4 * terms
    example = target.dimension + target.design.means
    numbers_per_chain = 3 * target.dimension**2 + 2 * examples_held * example
    gigabytes = 8e-9 * (max_draws * numbers_per_draw + chains * numbers_per_chain)
    if gigabytes > _MOST_GIGABYTES:
        raise InputError(
            f"{max_draws:,} draws from {chains:,} chains would take {gigabytes:.1f} GB, and "
            f"the limit is {_MOST_GIGABYTES} GB. Ask for fewer with --chains and --max-draws."
        )
    return 2 * math.ceil(max_draws / chains / 2)
