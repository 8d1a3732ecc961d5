"""Latin-hypercube calibration: try points from the prior, and keep those that fit."""

from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, check_range
from hpvjax.inference.assembly import assemble_fit
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Goal, Sample
from hpvjax.inference.fit import Fit
from hpvjax.inference.options import Options
from hpvjax.inference.target import Evaluation, Target
from hpvjax.runtime.progress import Report, Stopwatch

_USUAL_POINTS = (500_000, 20_000)  # at the equilibrium, and through the ODE
_DRAWS = 4000
_MOST_COORDINATES = 10**8


class Hypercube(NamedTuple):
    sample: Sample  # one chain, resampled by weight
    diagnostics: pd.DataFrame
    failed: int


def hypercube_fit(target: Target, options: Options, clock: Stopwatch, report: Report) -> Fit:
    """It tries as many points as the chains that were asked for would have."""
    if options.float32:
        raise InputError("--float32 is for samplers that have chains, and lhs has none.")
    points = _USUAL_POINTS[target.integrates]
    if options.iterations:
        points = options.iterations * (1 if options.chains is None else options.chains)
    compiled, seed, rows_inside = CompiledTarget(target), options.seed, options.rows_inside
    with clock.timing("compile"):
        wait([compiled.compile_evaluations(), *compiled.compile_for_assembly()])
    with clock.timing("sampling"):
        result = latin_hypercube(
            compiled,
            points,
            seed,
            rows_inside,
            lambda done: report(f"{done:,} points", done / points),
        )
    record = {"sampler": options.sampler, "seed": seed, "chains": 1, "iterations": points}
    record |= {"rows_inside": rows_inside, "failed_solves": result.failed}
    record["goal"] = asdict(Goal(ess=options.min_ess, r_hat=None))
    return assemble_fit(compiled, result.sample, result.diagnostics, {}, record)


def latin_hypercube(
    compiled: CompiledTarget,
    points: int,
    seed: int,
    rows_inside: int | None = None,
    on_round: Callable[[int], None] = lambda done: None,
) -> Hypercube:
    """Weigh by the likelihood, or keep the points with at least `rows_inside` rows in range."""
    from scipy.stats import qmc  # slow to import

    target = compiled.target
    check_range("The number of points", points, 1, _MOST_COORDINATES // target.dimension)
    lower, upper = target.likelihood.bounds()
    if rows_inside is not None:
        check_range("The number of rows inside", rows_inside, 1, int(np.isfinite(lower).sum()))

    def scores(result: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        inside = (lower <= result.rows) & (result.rows <= upper)
        return result.log_likelihood.sum(axis=1), inside.sum(axis=1)

    rng = np.random.default_rng([seed, 0])
    values = target.study.prior_quantiles(
        qmc.LatinHypercube(target.dimension, rng=rng).random(points)
    )
    log_likelihood, inside = compiled.evaluations(
        values, target.observed, keep=scores, on_round=on_round
    )[:2]
    log_weights = (
        log_likelihood if rows_inside is None else np.where(inside >= rows_inside, 0.0, -np.inf)
    )
    if not (usable := np.isfinite(log_weights)).any():
        raise InputError(
            f"None of the {points:,} points fits. The best has {inside.max()} rows inside their "
            "intervals. Try more points, or ask for fewer rows inside."
        )
    weights = np.where(usable, np.exp(log_weights - log_weights[usable].max()), 0)
    weights /= weights.sum()
    # Kish's effective size, less what resampling adds in noise. There are no chains for R-hat.
    ess = 1 / (np.sum(weights**2) + 1 / _DRAWS)
    diagnostics = pd.DataFrame(
        {"ess_bulk": ess, "ess_tail": np.nan, "r_hat": np.nan}, range(target.dimension)
    )
    sample = values[rng.choice(points, _DRAWS, p=weights)][None]
    return Hypercube(sample, diagnostics, int(np.isnan(log_likelihood).sum()))
