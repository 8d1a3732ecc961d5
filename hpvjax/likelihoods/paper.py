"""The likelihood of the paper, which estimates the noise from the data.

    rate   ~ Normal(mean = model, variance = sigma)
    share  ~ Beta(A_Y, A_Y (1 / model - 1)), as a proportion, whose mean is the model's value

Korostil, Peters, Cornebise and Regan, "Adaptive Markov Chain Monte Carlo Forward Simulation for
Statistical Analysis in Epidemic Modelling of Human Papillomavirus".
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln

from hpvjax.likelihoods.base import Likelihood, Noise, Terms, along_draws, normal_log_density
from hpvjax.likelihoods.design import Design, Kinds
from hpvjax.likelihoods.rows import TableRow
from hpvjax.model.history import Measure
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.tables.words import OF_ALL_TYPES, RATIO, STANDARDISED_AGES


class PaperLikelihood(Likelihood):
    """One density for each model age group that a row overlaps, with the row's value repeated.

    A value that is standardised, or that counts children too young for the model, is that of no age
    group. So its row is *pooled*: it has one density, about the row's mean.
    """

    explanation = (
        "The likelihood is the paper's. It ignores the reported intervals, estimates the noise "
        "(sigma, A_Y) from the data, and counts a wide age band once for each model age group "
        "in it."
    )
    parameters = {"sigma": True, "A_Y": False}  # noqa: RUF012 (a ClassVar of the base)
    takes_years = False
    counts_age_groups = True
    traced = ("design", "_kinds", "_is_pooled")

    def _prepare(self, data: pd.DataFrame, design: Design) -> None:
        row_of_term = design.row[design.share_of_row > 0]  # without the padding
        kinds = np.where(self.is_rate[row_of_term], 0, 1)  # rates, then shares
        self._kinds = Kinds(kinds, 2, design)
        counts_children = design.modelled < 1 - 1e-9
        of_terms = data["age"].isin(STANDARDISED_AGES).to_numpy()[design.row] | counts_children
        self._is_pooled = of_terms if of_terms.any() else None

    def _compared(self, terms: Numbers) -> Numbers:
        """Return the terms, with the mean of a pooled row in place of each of its own."""
        if self._is_pooled is None:
            return terms
        means = self.design.rows(terms)[..., self.design.row]
        return namespace(means).where(self._is_pooled, means, terms)

    @staticmethod
    def problem(row: TableRow, measure: Measure, given: Sequence[str]) -> str | None:
        if row.unit in (OF_ALL_TYPES, RATIO):
            found = f"the unit '{row.unit}'"
        elif not measure.is_rate and row.value in (0, 100):
            found = f"a {row.measure} of {row.value:g}%"
        else:
            return None
        return (
            f"the likelihood 'paper' cannot take {found}. "
            'Set likelihood = "intervals" in the study, which can.'
        )

    def by_row(self, terms: Array, observed: Array, noise: Noise) -> Array:
        repeated = observed[self.design.row]
        terms = self._compared(terms)

        def of_rates(indices: np.ndarray) -> Array:
            return normal_log_density(repeated[indices], terms[indices], noise["sigma"])

        def of_shares(indices: np.ndarray) -> Array:
            return _beta_log_density(repeated[indices] / 100, terms[indices] / 100, noise["A_Y"])

        densities = self._kinds.merge((of_rates, of_shares))
        if self._is_pooled is not None:
            shares = self.design.share_of_row.astype(densities.dtype)
            densities = densities * jnp.where(self._is_pooled, shares, 1)
        return self.design.sum_by_row(densities)

    def simulate(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray:
        """Observe each row in one of its age groups, picked by that group's share of the row."""
        rows = np.arange(len(self.data))
        # Each row's shares add up to 1, so in their running sum, row i spans i to i + 1.
        points = rows + rng.uniform(1e-9, 1 - 1e-9, (len(terms), len(rows)))
        picked = np.searchsorted(np.cumsum(self.design.share_of_row), points)
        model = np.take_along_axis(self._compared(terms), picked, axis=1)
        return _with_noise(rng, model, self.is_rate, noise)

    def survey(
        self,
        rng: np.random.Generator,
        measure: Measure,
        true: np.ndarray,
        years: np.ndarray,
        noise: Noise,
    ) -> np.ndarray:
        """Return the true values with the fitted noise."""
        seed, is_rate = rng.integers(2**63), np.array(measure.is_rate)
        seen = [
            _with_noise(np.random.default_rng(seed), x.T.astype(float), is_rate, noise).T
            for x in true
        ]
        return np.array(seen, true.dtype)

    def for_simulation(self) -> pd.DataFrame:
        """Return a row for each age group, since repeating one value would understate the noise."""
        age = self.design.age
        edges = np.array(self.structure.age_edges, float)
        rows = self.data.iloc[self.design.row]
        stays_whole = rows["age"].isin(STANDARDISED_AGES)
        data = rows.assign(
            age=np.where(stays_whole, rows["age"], np.array(self.structure.age_labels)[age]),
            age_low=np.where(stays_whole, rows["age_low"], edges[age]),
            age_high=np.where(stays_whole, rows["age_high"], edges[age + 1]),
            lower=np.nan,
            upper=np.nan,
        )
        labels = ("measure", "type", "sex", "age", "time", "year", "activity", "among", "born")
        return data.drop_duplicates([column for column in labels if column in data])

    def dataset(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray | None:
        """Keep every share strictly between 0 and 100, where the beta density is defined."""
        is_share = ~self.is_rate[self.design.row]
        if not np.all(self._compared(terms)[0, is_share] > 0):
            return None
        if (observed := super().dataset(rng, terms, noise)) is None:
            return None
        return np.where(self.is_rate, observed, np.clip(observed, 1e-300, 100 - 1e-12))


def _with_noise(
    rng: np.random.Generator, model: np.ndarray, is_rate: np.ndarray, noise: Noise
) -> np.ndarray:
    """Return noisy observations, with NaN for a kind of measure whose noise is not given."""
    rate = share = model
    if is_rate.any():
        variance = along_draws(noise.get("sigma", np.nan), model)
        rate = model + np.sqrt(variance) * rng.standard_normal(model.shape)
    if not is_rate.all():
        a = along_draws(noise.get("A_Y", np.nan), model)
        mean = np.clip(model / 100, 1e-200, 1 - 1e-12)
        share = 100 * rng.beta(a, a * (1 / mean - 1))
    return np.where(is_rate, rate, share)


def _beta_log_density(observed: Array, mean: Array, a: Array) -> Array:
    """Return the log density of Beta(a, b), with the b that gives it this mean."""
    impossible = (mean <= 0) | (mean >= 1)  # not NaN, which must stay NaN to count as a failure
    b = a * (1 / jnp.where(impossible, 0.5, mean) - 1)
    constant = gammaln(a + b) - gammaln(a) - gammaln(b)
    density = constant + (a - 1) * jnp.log(observed) + (b - 1) * jnp.log1p(-observed)
    return jnp.where(impossible, -jnp.inf, density)
