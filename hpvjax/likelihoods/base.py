"""What every likelihood provides: a log density for each row, and simulated observations.

Observations and the model are in each measure's own unit, so a share is a percentage. A *term* is
the model's value in a row, or in one of its age groups (see `Design`).

Counts are given the exact intervals of:

- Garwood (1936), "Fiducial limits for the Poisson distribution", Biometrika 28, 437-442.
- Clopper and Pearson (1934), "The use of confidence or fiducial limits illustrated in the case of
  the binomial", Biometrika 26, 404-413.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from scipy.special import betaincinv, gammaincinv

from hpvjax.likelihoods.design import Design
from hpvjax.likelihoods.rows import TableRow
from hpvjax.model.history import Measure
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.tracing import Traceable
from hpvjax.tables.words import FALL, as_observed

Noise = Mapping[str, Numbers]  # the likelihood's own parameters; in NumPy, one value for each draw
Terms = Float[np.ndarray, "draw term"]

_TINY_COUNT = 1e-12  # in place of a count of 0, whose interval begins at 0


class Likelihood(Traceable, ABC):
    """A model of how the rows of one data table scatter around the model's values."""

    explanation: ClassVar[str]  # for reports
    # Each of its parameters, and whether rates (True), shares (False) or no rows (None) need it.
    parameters: ClassVar[Mapping[str, bool | None]] = {}
    takes_years: ClassVar[bool] = True  # whether rows may be dated by calendar year
    counts_age_groups: ClassVar[bool] = False  # so that its value depends on the model's groups

    def __init__(
        self, data: pd.DataFrame, design: Design, structure: Structure, measures: Sequence[Measure]
    ):
        self.data, self.design, self.structure = data, design, structure
        by_name = {measure.name: measure for measure in measures}
        of_rows = [as_observed(by_name[row.measure], row.unit) for row in data.itertuples()]
        self.is_rate = np.array([measure.is_rate for measure in of_rows])
        self.per = np.array([float(measure.per) for measure in of_rows])
        self.observed = data["value"].to_numpy(float)
        self._prepare(data, design)

    @abstractmethod
    def _prepare(self, data: pd.DataFrame, design: Design) -> None:
        """Work out, from the rows, the arrays that the densities need."""

    @staticmethod
    @abstractmethod
    def problem(row: TableRow, measure: Measure, given: Sequence[str]) -> str | None:
        """Return why the row cannot be used, or None. `given` are the parameters that are not 0."""

    @abstractmethod
    def by_row(
        self, terms: Float[Array, " term"], observed: Float[Array, " row"], noise: Noise
    ) -> Float[Array, " row"]:
        """Return the log likelihood of each row."""

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, terms: Terms, noise: Noise
    ) -> Float[np.ndarray, "draw row"]:
        """Return observations from surveys like the data's own."""

    @abstractmethod
    def survey(
        self,
        rng: np.random.Generator,
        measure: Measure,
        true: Float[np.ndarray, "year sex age draw"],
        years: Float[np.ndarray, " age"],
        noise: Noise,
    ) -> Float[np.ndarray, "year sex age draw"]:
        """Return what a typical survey would see of `true`, in bands of so many `years` of age.

        A draw's survey has the same luck in every year, so that a forecast's bands are smooth.
        """

    @abstractmethod
    def for_simulation(self) -> pd.DataFrame:
        """Return the rows, changed so that simulated data follow this likelihood exactly."""

    def dataset(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray | None:
        """Return observations from one draw that can be fitted, or None if it gives none."""
        return self.simulate(rng, terms, noise)[0] if np.isfinite(terms).all() else None

    def with_values(self, values: np.ndarray) -> pd.DataFrame:
        """Return the rows with these observations, each as precise as the one that it replaces."""
        data = self.data
        cases = (values * data["person_years"] / self.per).round().clip(lower=0)
        return data.assign(
            value=values,
            cases=cases.where(data["cases"].notna()),
            lower=data["lower"] + values - data["value"],
            upper=data["upper"] + values - data["value"],
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's reported 95% interval, or else that of its counts, or else NaN."""
        data = self.data
        cases = data["cases"].to_numpy(float)
        exposure = data["person_years"].to_numpy(float) / self.per
        tested = data["tested"].to_numpy(float)
        positive = tested * data["value"].to_numpy() / 100
        # Garwood's, and Clopper and Pearson's. The first axis is the lower and the upper end.
        levels, added = np.array([[0.025], [0.975]]), np.array([[_TINY_COUNT], [1]])
        with np.errstate(all="ignore"):  # for the rows without counts
            of_rate = gammaincinv(cases + added, levels) / exposure
            of_share = 100 * betaincinv(positive + added, tested - positive + added[::-1], levels)
        of_counts = np.where(self.is_rate, of_rate, of_share)
        reported = data[["lower", "upper"]].to_numpy(float).T
        needs_interval = data["lower"].isna() & (data["unit"] != FALL)
        has_counts = np.isfinite(of_counts).all(axis=0)
        lower, upper = np.where(needs_interval & has_counts, of_counts, reported)
        return lower, upper


def normal_log_density(observed: Array, mean: Array, variance: Numbers) -> Array:
    return -0.5 * (jnp.log(2 * jnp.pi * variance) + (observed - mean) ** 2 / variance)


def along_draws(parameter: Numbers, like: np.ndarray) -> np.ndarray:
    """Return a parameter, shaped to broadcast with an array whose first axis is the draw."""
    return np.reshape(parameter, (-1,) + (1,) * (like.ndim - 1))
