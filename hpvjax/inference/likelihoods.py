"""The likelihoods. `values` are the observations, one for each row, in the model's units."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from hpvjax.inference.design import Design


class PaperLikelihood:
    """One term for each model age group that a row overlaps, with the row's value repeated."""

    def __init__(self, design: Design, data: pd.DataFrame) -> None:
        self._design = design
        self._is_incidence = design.measure == 0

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


def paper_noise(
    rng: np.random.Generator, model: np.ndarray, is_incidence: np.ndarray, parameters: Mapping
) -> np.ndarray:
    """Add the paper's noise to rates whose first axis runs over the parameters' draws."""

    def by_draw(name: str) -> np.ndarray:
        return np.reshape(parameters.get(name, np.nan), (-1,) + (1,) * (model.ndim - 1))

    incidence = model + np.sqrt(by_draw("sigma")) * rng.standard_normal(model.shape)
    share = np.clip(model / 100, 1e-200, 1 - 1e-12)
    precision = by_draw("A_Y")
    return np.where(is_incidence, incidence, 100 * rng.beta(precision, precision * (1 / share - 1)))


def _normal(observed: Array, mean: Array, variance: Array | np.ndarray) -> Array:
    return -0.5 * (jnp.log(2 * jnp.pi * variance) + (observed - mean) ** 2 / variance)


def _beta(observed: Array, mean: Array, a: Array) -> Array:
    impossible = (mean <= 0) | (mean >= 1)  # not NaN, which must stay NaN to count as a failure
    b = a * (1 / jnp.where(impossible, 0.5, mean) - 1)
    constant = gammaln(a + b) - gammaln(a) - gammaln(b)
    density = constant + (a - 1) * jnp.log(observed) + (b - 1) * jnp.log1p(-observed)
    return jnp.where(impossible, -jnp.inf, density)


LIKELIHOODS = {"paper": PaperLikelihood}
