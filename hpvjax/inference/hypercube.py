"""Calibration by a Latin hypercube: try points from the prior, and keep those that fit."""

import time
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_range
from hpvjax.inference.assembly import assemble_fit, compile_assembly
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal, Sample
from hpvjax.inference.fit import Fit
from hpvjax.inference.method import Job, Method, Trial
from hpvjax.inference.plan import Options
from hpvjax.inference.target import Evaluation, Target
from hpvjax.runtime.progress import Report
from hpvjax.samplers.lhs import latin_hypercube, resample

_POINTS = 500_000
_POINTS_IN_TIME = 20_000  # where each needs a solve in time
_DRAWS = 4000
_MOST_COORDINATES = 10**8


class Hypercube(Method):
    """Weighs points by the likelihood, or keeps those with `rows_inside` rows in range."""

    own_options = ("rows_inside",)

    def calibrate(self, job: Job) -> Fit:
        compiled = job.compiled
        options = job.options
        points = _number_of_points(compiled.target, options)

        def report(done: int) -> None:
            job.report(f"{done:,} points", done / points)

        with job.clock.timing("compile"):
            wait([compiled.compile_evaluations(), *compile_assembly(compiled)])
        with job.clock.timing("sampling"):
            result = _sample(compiled, points, options.seed, options.rows_inside, report)
        record = {
            "sampler": self.name,
            "seed": options.seed,
            "chains": 1,
            "iterations": points,
            "rows_inside": options.rows_inside,
            "failed_solves": result.failed_solves,
            "goal": asdict(Goal(ess=options.min_ess, r_hat=None)),
        }
        return assemble_fit(compiled, result.sample, result.diagnostics, {}, record)

    def trial(self, compiled: CompiledTarget, budget: int, seed: int, report: Report) -> Trial:
        began = time.perf_counter()
        compiled.compile_evaluations().result()
        ready = time.perf_counter()
        result = _sample(compiled, budget, seed, None, lambda x: report(self.name, x / budget))
        return Trial(
            result.sample,
            result.diagnostics,
            evaluations=budget,
            gradients=0,
            seconds=time.perf_counter() - ready,
            compile_seconds=ready - began,
        )


def _number_of_points(target: Target, options: Options) -> int:
    """Return as many points as the chains that were asked for would try, or else the default."""
    if options.iterations is None:
        return _POINTS_IN_TIME if target.integrates else _POINTS
    if options.chains is None:
        return options.iterations
    return options.iterations * options.chains


class _Result(NamedTuple):
    sample: Sample  # as one chain
    diagnostics: pd.DataFrame
    failed_solves: int


def _sample(
    compiled: CompiledTarget,
    points: int,
    seed: int,
    rows_inside: int | None,
    on_round: Callable[[int], None],
) -> _Result:
    """Solve the model at each point of a hypercube over the prior, and resample the points."""
    target = compiled.target
    check_range("The number of points", points, 1, _MOST_COORDINATES // target.dimension)
    lower, upper = target.likelihood.bounds()
    if rows_inside is not None:
        check_range("The number of rows inside", rows_inside, 1, int(np.isfinite(lower).sum()))

    def scores(result: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        is_inside = (lower <= result.rows) & (result.rows <= upper)
        return result.log_likelihood.sum(axis=1), is_inside.sum(axis=1)

    rng = np.random.default_rng([seed, 0])
    values = target.study.prior_quantiles(latin_hypercube(rng, points, target.dimension))
    scored = compiled.evaluations(values, target.observed, keep=scores, on_round=on_round)
    log_likelihood, inside = scored[:2]
    if rows_inside is None:
        log_weights = log_likelihood
    else:
        log_weights = np.where(inside >= rows_inside, 0.0, -np.inf)
    if not np.isfinite(log_weights).any():
        raise InputError(
            f"None of the {points:,} points fits. The best has {inside.max()} rows inside their "
            "intervals. Try more points, or ask for fewer rows inside."
        )

    indices, ess = resample(rng, log_weights, _DRAWS)
    # There are no chains to give an R-hat or a tail ESS.
    diagnostics = pd.DataFrame(
        {"ess_bulk": ess, "ess_tail": np.nan, "r_hat": np.nan}, range(target.dimension)
    )
    return _Result(values[indices][None], diagnostics, int(np.isnan(log_likelihood).sum()))
