"""`--sampler lhs`: try the points of a Latin hypercube over the prior, and keep those that fit.

A Latin hypercube cuts each coordinate into as many equal strata as it has points, and puts one
point in each (McKay, Beckman and Conover 1979, "A comparison of three methods for selecting values
of input variables in the analysis of output from a computer code", Technometrics). Its points are
then resampled by weight (Smith and Gelfand 1992, "Bayesian statistics without tears: a
sampling-resampling perspective", The American Statistician).
"""

from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from hpvjax.errors import InputError, check_range
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.method import Method, Options, Result

_POINTS = 500_000
_POINTS_IN_TIME = 20_000  # where each needs a solve in time
_DRAWS = 4000
_MOST_COORDINATES = 10**8
_ROUNDS_AT_ONCE = 64


class _State(NamedTuple):
    rng: np.random.Generator
    observed: np.ndarray
    values: np.ndarray  # of all the points
    log_likelihood: np.ndarray  # of those that have been solved
    inside: np.ndarray  # how many rows each of those puts inside their intervals


class Hypercube(Method[_State]):
    """Weighs points by the likelihood, or keeps those with `rows_inside` rows in range."""

    def __init__(self, compiled: CompiledTarget, options: Options) -> None:
        super().__init__(compiled, options)
        target = compiled.target
        # It tries as many points as the chains that were asked for would.
        asked = (options.iterations or 0) * (1 if options.chains is None else options.chains)
        usual = _POINTS_IN_TIME if target.integrates else _POINTS
        self._points = options.budget or (asked if options.iterations else usual)
        check_range("The number of points", self._points, 1, _MOST_COORDINATES // target.dimension)
        self._lower, self._upper = target.likelihood.bounds()
        if options.rows_inside is not None:
            most = int(np.isfinite(self._lower).sum())
            check_range("The number of rows inside", options.rows_inside, 1, most)

    def start(self, rng: np.random.Generator, observed: np.ndarray) -> _State:
        from scipy.stats import qmc  # slow to import

        target = self.compiled.target
        levels = qmc.LatinHypercube(target.dimension, rng=rng).random(self._points)
        values = target.study.from_unit_cube(levels)
        return _State(rng, observed, values, np.empty(0), np.empty(0, int))

    def advance(self, state: _State) -> _State:
        values = state.values[len(state.inside) :][: _ROUNDS_AT_ONCE * self.compiled.evaluate.size]
        solved = self.compiled.evaluations(values, state.observed)
        is_inside = (self._lower <= solved.rows) & (solved.rows <= self._upper)
        return state._replace(
            log_likelihood=np.append(state.log_likelihood, solved.log_likelihood.sum(axis=1)),
            inside=np.append(state.inside, is_inside.sum(axis=1)),
        )

    def has_ended(self, state: _State) -> bool:
        return len(state.inside) == self._points

    def result(self, state: _State) -> Result:
        """Return the resampled points as one chain, which has no R-hat and no tail ESS."""
        rows_inside = self.options.rows_inside
        log_weights = state.log_likelihood
        if rows_inside is not None:
            log_weights = np.where(state.inside >= rows_inside, 0.0, -np.inf)
        if not np.isfinite(log_weights).any():
            raise InputError(
                f"None of the {self._points:,} points fits. The best has {state.inside.max()} rows "
                "inside their intervals. Try more points, or ask for fewer rows inside."
            )
        indices, ess = resample(state.rng, log_weights, _DRAWS)
        diagnostics = pd.DataFrame(
            {"ess_bulk": ess, "ess_tail": np.nan, "r_hat": np.nan}, range(state.values.shape[1])
        )
        record = {
            "chains": 1,
            "iterations": self._points,
            "rows_inside": rows_inside,
            "failed_solves": int(np.isnan(state.log_likelihood).sum()),
            "goal": asdict(replace(self.options.goal, r_hat=None)),
        }
        return Result(state.values[indices][None], diagnostics, {}, record)

    def progress(self, state: _State) -> tuple[str, float]:
        return f"{len(state.inside):,} points", len(state.inside) / self._points

    def cost(self, state: _State) -> tuple[int, int]:
        return len(state.inside), 0


def resample(
    rng: np.random.Generator, log_weights: np.ndarray, draws: int
) -> tuple[np.ndarray, float]:
    """Return the indices of points drawn in proportion to their finite weights, and their ESS.

    That is Kish's (1965, "Survey Sampling"), with the variance of resampling, 1 / draws, added.
    """
    weights = softmax(np.where(np.isfinite(log_weights), log_weights, -np.inf))
    return rng.choice(len(weights), draws, p=weights), 1 / (np.sum(weights**2) + 1 / draws)
