"""The paper's likelihood."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln

from hpvjax.likelihoods.base import Likelihood, Noise, TableRow, Terms, by_draw
from hpvjax.likelihoods.densities import normal
from hpvjax.likelihoods.design import Design, Kinds
from hpvjax.model.history import Measure
from hpvjax.model.structure import Structure


class PaperLikelihood(Likelihood):
    """One term for each model age group that a row overlaps, with the row's value repeated."""

    explanation = (
        "The likelihood is the paper's. It ignores the reported intervals, estimates the noise "
        "(sigma, A_Y) from the data, and counts a wide age band once for each model age group "
        "in it."
    )
    parameters = {"sigma": True, "A_Y": False}  # noqa: RUF012 (a ClassVar of the base)
    takes_years = False
    counts_age_groups = True
    traced = ("design", "_kinds")

    def __init__(
        self, data: pd.DataFrame, design: Design, structure: Structure, measures: Sequence[Measure]
    ):
        super().__init__(data, design, structure, measures)
        is_share = ~self.is_rate[design.row[design.share_of_row > 0]]
        self._kinds = Kinds(is_share, 2, is_padded=design.is_padded)

    @staticmethod
    def problem(row: TableRow, measure: Measure, given: Sequence[str]) -> str | None:
        if measure.is_rate or row.value not in (0, 100):
            return None
        return (
            f"the likelihood 'paper' cannot take a {row.measure} of {row.value:g}%. "
            'Set likelihood = "intervals" in the study, which can.'
        )

    def by_row(self, terms: Array, observed: Array, noise: Noise) -> Array:
        observed = observed[self.design.row]
        densities = (
            lambda rates: normal(observed[rates], terms[rates], noise["sigma"]),
            lambda shares: _beta(observed[shares] / 100, terms[shares] / 100, noise["A_Y"]),
        )
        return self.design.sum_by_row(self._kinds.merge(densities))

    def simulate(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray:
        """A wide row stands for one of its age groups, picked by its share of the row."""
        rows = np.arange(len(self.data))
        picks = rows + rng.uniform(1e-9, 1 - 1e-9, (len(terms), len(rows)))
        term = np.searchsorted(np.cumsum(self.design.share_of_row), picks)
        return _with_noise(rng, np.take_along_axis(terms, term, axis=1), self.is_rate, noise)

    def survey(
        self, rng: np.random.Generator, measure: Measure, true: np.ndarray, noise: Noise
    ) -> np.ndarray:
        """With the fitted noise."""
        return _with_noise(rng, true, np.array(measure.is_rate), noise)

    def for_simulation(self) -> pd.DataFrame:
        """One independent value for each age group. Repeating one would understate the noise."""
        age, edges = self.design.age, np.array(self.structure.age_edges, float)
        data = self.data.iloc[self.design.row].assign(
            age=np.array(self.structure.age_labels)[age],
            age_low=edges[age],
            age_high=edges[age + 1],
            lower=np.nan,
            upper=np.nan,
        )
        return data.drop_duplicates(["measure", "sex", "age", "time", "year", "activity"])

    def dataset(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray | None:
        """A share must lie strictly between 0 and 100."""
        if not np.all(terms[0, ~self.is_rate[self.design.row]] > 0):
            return None
        if (observed := super().dataset(rng, terms, noise)) is None:
            return None
        return np.where(self.is_rate, observed, np.clip(observed, 1e-300, 100 - 1e-12))


def _with_noise(
    rng: np.random.Generator, model: np.ndarray, is_rate: np.ndarray, noise: Noise
) -> np.ndarray:
    """NaN for a kind of measure whose noise the study does not give."""
    variance, precision = (by_draw(noise.get(name, np.nan), model) for name in ("sigma", "A_Y"))
    rate = share = model
    if is_rate.any():
        rate = model + np.sqrt(variance) * rng.standard_normal(model.shape)
    if not is_rate.all():
        mean = np.clip(model / 100, 1e-200, 1 - 1e-12)
        share = 100 * rng.beta(precision, precision * (1 / mean - 1))
    return np.where(is_rate, rate, share)


def _beta(observed: Array, mean: Array, a: Array) -> Array:
    impossible = (mean <= 0) | (mean >= 1)  # not NaN, which must stay NaN to count as a failure
    b = a * (1 / jnp.where(impossible, 0.5, mean) - 1)
    constant = gammaln(a + b) - gammaln(a) - gammaln(b)
    density = constant + (a - 1) * jnp.log(observed) + (b - 1) * jnp.log1p(-observed)
    return jnp.where(impossible, -jnp.inf, density)
