"""What every likelihood provides. Observations and the model are in each measure's own unit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from scipy.special import betaincinv, gammaincinv

from hpvjax.likelihoods.design import Design
from hpvjax.model.history import Measure
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.tracing import Traceable
from hpvjax.tables.words import FALL

TableRow: TypeAlias = Any  # from `itertuples`, with the standard table's columns
_TINY = 1e-12  # in place of a count of 0, whose interval begins at 0
Noise = Mapping[str, Numbers]  # the likelihood's own parameters; in NumPy, one value for each draw
Terms = Float[np.ndarray, "draw term"]


class Likelihood(Traceable, ABC):
    explanation: ClassVar[str]
    # Each of its parameters, and whether rates (True), shares (False) or no rows need it.
    parameters: ClassVar[Mapping[str, bool | None]] = {}
    takes_years: ClassVar[bool] = True
    counts_age_groups: ClassVar[bool] = False  # so that its value depends on the model's groups

    def __init__(
        self, data: pd.DataFrame, design: Design, structure: Structure, measures: Sequence[Measure]
    ):
        self.data, self.design, self.structure = data, design, structure
        by_name = {measure.name: measure for measure in measures}
        self.is_rate = np.array([by_name[name].is_rate for name in data["measure"]])
        self.per = np.array([float(by_name[name].per) for name in data["measure"]])
        self.observed = data["value"].to_numpy(float)

    @staticmethod
    @abstractmethod
    def problem(row: TableRow, measure: Measure, given: Sequence[str]) -> str | None:
        """Why this row cannot be used, if it cannot. `given` are the parameters that are not 0."""

    @abstractmethod
    def by_row(
        self, terms: Float[Array, " term"], observed: Float[Array, " row"], noise: Noise
    ) -> Float[Array, " row"]:
        """The log likelihood of each row."""

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, terms: Terms, noise: Noise
    ) -> Float[np.ndarray, "draw row"]:
        """Observations from surveys like the data's own."""

    @abstractmethod
    def survey(
        self, rng: np.random.Generator, measure: Measure, true: np.ndarray, noise: Noise
    ) -> Float[np.ndarray, "draw sex age"]:
        """What a typical survey would observe in each group, given the `true` values."""

    @abstractmethod
    def for_simulation(self) -> pd.DataFrame:
        """The rows, changed so that simulated data follow this likelihood exactly."""

    def with_values(self, values: np.ndarray) -> pd.DataFrame:
        """The rows with these observations, each as precise as the one that it replaces."""
        data = self.data
        moved = {end: data[end] + values - data["value"] for end in ("lower", "upper")}
        cases = (values * data["person_years"] / self.per).round().clip(lower=0)
        return data.assign(value=values, cases=cases.where(data["cases"].notna()), **moved)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's reported 95% interval, or else that of its counts, or else NaN."""
        data = self.data
        cases, tested = data["cases"].to_numpy(float), data["tested"].to_numpy(float)
        yes, exposure = tested * data["value"].to_numpy() / 100, data["person_years"] / self.per
        with np.errstate(all="ignore"):  # Garwood's interval, and Clopper and Pearson's
            rate = [
                gammaincinv(cases + _TINY, 0.025) / exposure,
                gammaincinv(cases + 1, 0.975) / exposure,
            ]
            share = [
                betaincinv(yes + _TINY, tested - yes + 1, 0.025),
                betaincinv(yes + 1, tested - yes + _TINY, 0.975),
            ]
        counted = np.where(self.is_rate, rate, 100 * np.array(share))
        is_usable = data["lower"].isna() & (data["unit"] != FALL) & np.isfinite(counted).all(axis=0)
        lower, upper = np.where(is_usable, counted, data[["lower", "upper"]].to_numpy(float).T)
        return lower, upper

    def dataset(self, rng: np.random.Generator, terms: Terms, noise: Noise) -> np.ndarray | None:
        """From one draw, observations that can be fitted; None if it can give none."""
        return self.simulate(rng, terms, noise)[0] if np.isfinite(terms).all() else None


def by_draw(value: Numbers, like: np.ndarray) -> np.ndarray:
    """A parameter, shaped for an array whose first axis runs over its draws."""
    return np.reshape(value, (-1,) + (1,) * (like.ndim - 1))
