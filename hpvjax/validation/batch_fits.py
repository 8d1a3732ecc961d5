"""Fit many simulated data sets with one compiled program, in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal
from hpvjax.inference.fit import FLAWS
from hpvjax.inference.plan import Plan
from hpvjax.inference.sampling import Sampling
from hpvjax.runtime.compiling import in_background
from hpvjax.runtime.devices import on_cpu
from hpvjax.runtime.processes import is_distributed
from hpvjax.samplers.chains import Run
from hpvjax.validation.recovery_scores import score_fit

GOAL = Goal(ess=400)
_CAP = (200_000, 30_000)  # iterations for each data set, at the equilibrium and through the ODE


class _Fitting(NamedTuple):
    dataset: int
    truth: np.ndarray
    run: Run


def fit_many(
    compiled: CompiledTarget,
    plan: Plan,
    dataset: Callable,
    iterations: int | None,
    waiting: list[int],
) -> Iterator[pd.DataFrame]:
    """A few data sets share each compiled block. One that is done gives its place to the next."""
    target = compiled.target
    # Near R0 = 1, solves and fits take longest. So those go together, and first, to leave no tail.
    waiting = sorted(waiting, key=lambda index: -target.study.r0_on_host(dataset(index)[1]))
    chains_a_device = (1 if target.integrates else 32) if on_cpu() else 1024
    places = jax.device_count() * max(1, chains_a_device // plan.chains)
    sampling, length = Sampling(compiled, plan, places), iterations or _CAP[target.integrates]
    # One team runs while the host tunes and checks another. Processes must keep one order.
    most_teams = 1 if is_distributed() else 2
    ready, running = list[_Fitting](), deque[tuple[list[_Fitting], Future]]()
    while waiting or ready or running:
        while waiting and len(ready) < places * (most_teams - len(running)):
            rng, truth, observed = dataset(index := waiting.pop())
            ready.append(_Fitting(index, truth, sampling.start(rng, observed)))
        if len(running) < most_teams and len(ready) >= (places if running else 1):
            team, ready = ready[:places], ready[places:]
            block = partial(sampling.advance, [fit.run for fit in team], length)
            running.append((team, in_background(block)))
            continue
        team, done = running.popleft()
        done.result()
        for fit in team:
            run = fit.run
            if run.iteration == length or (not iterations and sampling.has_converged(run, GOAL)):
                yield _score(sampling, fit)
            else:
                ready.append(fit)


def _score(sampling: Sampling, fit: _Fitting) -> pd.DataFrame:
    target, diagnostics = sampling.compiled.target, sampling.diagnose(fit.run)
    values = sampling.sample(fit.run).reshape(-1, target.dimension)
    is_sound = GOAL.is_met(diagnostics) and not FLAWS.keys() & sampling.record(fit.run)
    score = score_fit(target.study, fit.truth, values, diagnostics)
    return score.assign(dataset=fit.dataset, converged=is_sound)
