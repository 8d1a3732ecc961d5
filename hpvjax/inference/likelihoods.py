"""The likelihoods. `values` are the observations, one for each row, in the model's units."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy
from jaxtyping import Float

from hpvjax.inference.design import Design

_INTERVAL_IN_SDS = 3.92
_NONE_SEEN = 3.689  # the upper 95% limit of a Poisson mean when the count is 0


class PaperLikelihood:
    """One term for each model age group that a row overlaps, with the row's value repeated."""

    def __init__(self, design: Design, data: pd.DataFrame) -> None:
        self._design = design
        self._is_incidence = design.measure == 0
        self.observed = data["value"].to_numpy(float)

    def by_row(
        self, terms: Float[Array, " term"], values: Float[Array, " row"], parameters: Mapping
    ) -> Float[Array, " row"]:
        observed = values[self._design.row]
        result = jnp.zeros_like(terms)
        if len(rates := np.flatnonzero(self._is_incidence)):
            density = _normal(observed[rates], terms[rates], parameters["sigma"])
            result = result.at[rates].set(density)
        if len(shares := np.flatnonzero(~self._is_incidence)):
            density = _beta(observed[shares] / 100, terms[shares] / 100, parameters["A_Y"])
            result = result.at[shares].set(density)
        return self._design.sum_by_row(result)

    def simulate(
        self, rng: np.random.Generator, terms: Float[np.ndarray, "draw term"], parameters: Mapping
    ) -> Float[np.ndarray, "draw row"]:
        """Observations. A wide row stands for one of its age groups, picked by overlap."""
        design = self._design
        rows = np.arange(design.row[-1] + 1)
        picks = rows + rng.uniform(1e-9, 1 - 1e-9, (len(terms), len(rows)))
        term = np.searchsorted(np.cumsum(design.share_of_row), picks)
        model = np.take_along_axis(terms, term, axis=1)
        return paper_noise(rng, model, self._is_incidence[term], parameters)


class IntervalsLikelihood:
    """One term for each row, weighed by its reported interval or else by its counts."""

    def __init__(self, design: Design, data: pd.DataFrame) -> None:
        self._design = design
        value, lower, upper = (data[name].to_numpy(float) for name in ("value", "lower", "upper"))
        has_interval, is_incidence = lower < upper, (data["measure"] == "incidence").to_numpy()
        self.sd = (upper - lower) / _INTERVAL_IN_SDS
        with np.errstate(all="ignore"):
            trials = np.select(
                [value == 0, value == 100],
                [100 * _NONE_SEEN / upper, 100 * _NONE_SEEN / (100 - lower)],
                value * (100 - value) / self.sd**2,
            )
        self.trials = np.where(has_interval, trials, data["tested"])
        self.thousand_years = data["person_years"].to_numpy(float) / 1000
        self._normal = np.flatnonzero(is_incidence & has_interval)
        self._poisson = np.flatnonzero(is_incidence & ~has_interval)
        self._binomial = np.flatnonzero(~is_incidence)
        # The count is exact, where the rate beside it may be rounded.
        self.observed = np.where(
            is_incidence & ~has_interval, data["cases"] / self.thousand_years, value
        )

    def by_row(
        self, terms: Float[Array, " term"], values: Float[Array, " row"], parameters: Mapping
    ) -> Float[Array, " row"]:
        model = self._design.rows(terms)
        result = jnp.zeros_like(model)
        for rows, density, weight in (
            (self._normal, _normal, self.sd**2),
            (self._poisson, _poisson, self.thousand_years),
            (self._binomial, _binomial, self.trials),
        ):
            if len(rows):
                result = result.at[rows].set(density(values[rows], model[rows], weight[rows]))
        return result

    def simulate(
        self, rng: np.random.Generator, terms: Float[np.ndarray, "draw term"], parameters: Mapping
    ) -> Float[np.ndarray, "draw row"]:
        """Observations from surveys as precise as the data's own."""
        first_terms = np.flatnonzero(np.diff(self._design.row, prepend=-1))
        model = np.add.reduceat(terms * self._design.share_of_row, first_terms, axis=1)
        result, model = np.empty_like(model), np.maximum(np.nan_to_num(model), 0)
        result[:, self._normal] = rng.normal(model[:, self._normal], self.sd[self._normal])
        years = self.thousand_years[self._poisson]
        result[:, self._poisson] = rng.poisson(model[:, self._poisson] * years) / years
        result[:, self._binomial] = tested_share(
            rng, model[:, self._binomial], self.trials[self._binomial]
        )
        return result


def tested_share(rng: np.random.Generator, percent: np.ndarray, trials: np.ndarray) -> np.ndarray:
    trials = np.clip(np.round(trials), 1, 1e15).astype(np.int64)
    return 100 * rng.binomial(trials, np.clip(percent / 100, 0, 1)) / trials


def paper_noise(
    rng: np.random.Generator, model: np.ndarray, is_incidence: np.ndarray, parameters: Mapping
) -> np.ndarray:
    """Add the paper's noise to rates whose first axis runs over the parameters' draws."""

    def by_draw(name: str) -> np.ndarray:
        return np.reshape(parameters[name], (-1,) + (1,) * (model.ndim - 1))

    incidence = model + np.sqrt(by_draw("sigma")) * rng.standard_normal(model.shape)
    share = np.clip(model / 100, 1e-200, 1 - 1e-12)
    precision = by_draw("A_Y")
    return np.where(is_incidence, incidence, 100 * rng.beta(precision, precision * (1 / share - 1)))


def _normal(observed: Array, mean: Array, variance: Any) -> Array:
    return -0.5 * (jnp.log(2 * jnp.pi * variance) + (observed - mean) ** 2 / variance)


def _beta(observed: Array, mean: Array, a: Array) -> Array:
    impossible = (mean <= 0) | (mean >= 1)  # not NaN, which must stay NaN to count as a failure
    b = a * (1 / jnp.where(impossible, 0.5, mean) - 1)
    constant = gammaln(a + b) - gammaln(a) - gammaln(b)
    density = constant + (a - 1) * jnp.log(observed) + (b - 1) * jnp.log1p(-observed)
    return jnp.where(impossible, -jnp.inf, density)


def _poisson(observed: Array, rate: Array, exposure: np.ndarray) -> Array:
    count, mean = observed * exposure, jnp.maximum(rate, 0) * exposure
    return xlogy(count, mean) - mean - gammaln(count + 1)


def _binomial(observed: Array, percent: Array, trials: np.ndarray) -> Array:
    """With gamma functions, since an effective sample size is no whole number."""
    yes, chance = trials * observed / 100, jnp.maximum(percent, 0) / 100
    ways = gammaln(trials + 1) - gammaln(yes + 1) - gammaln(trials - yes + 1)
    return ways + xlogy(yes, chance) + xlog1py(trials - yes, -chance)


LIKELIHOODS: dict[str, type[PaperLikelihood | IntervalsLikelihood]] = {
    "paper": PaperLikelihood,
    "intervals": IntervalsLikelihood,
}
