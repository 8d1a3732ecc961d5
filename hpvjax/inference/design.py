"""Which of the model's rates each row of a data table is compared with."""

from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int

from hpvjax.model.observables import MEASURES
from hpvjax.model.structure import SEXES, Structure

INCIDENCE_LAG = 1.0


@dataclass(frozen=True)
class Design:
    """A *term* is one model age group that one row overlaps. A row's terms are adjacent."""

    times: Float[np.ndarray, " time"]  # increasing; infinity stands for the equilibrium
    row: Int[np.ndarray, " term"]
    time: Int[np.ndarray, " term"]
    measure: Int[np.ndarray, " term"]
    age: Int[np.ndarray, " term"]
    group_weights: Float[np.ndarray, "term sex activity"]
    share_of_row: Float[np.ndarray, " term"]  # by years of overlap

    @classmethod
    def of(cls, data: pd.DataFrame, structure: Structure) -> "Design":
        measure = np.array([MEASURES.index(name) for name in data["measure"]])
        times, time = np.unique(compared_times(data), return_inverse=True)
        years = np.stack(
            [structure.overlap(*band) for band in data[["age_low", "age_high"]].to_numpy()]
        )
        row, age = np.nonzero(years)

        sexes = np.stack([data["sex"].isin([sex, "both"]) for sex in SEXES], axis=1)
        activity = data["activity"].to_numpy(float)[:, None]
        activities = np.isnan(activity) | (activity == structure.activity_labels)
        weights = sexes[:, :, None] * (activities * structure.activity_shares)[:, None, :]
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        share = years[row, age] / years.sum(axis=1)[row]
        # JAX remembers how it converted an array, whatever the precision is later. So indices are
        # of a type that suits both, and floats are copied whenever they are used.
        rows, at, measures, ages = (x.astype(np.int32) for x in (row, time[row], measure[row], age))
        return cls(times, rows, at, measures, ages, weights[row], share)

    def terms(self, rates: Float[Array, "time measure sex activity age"]) -> Float[Array, " term"]:
        weights = self.group_weights.astype(rates.dtype)
        groups = rates[self.time, self.measure, :, :, self.age] * weights
        # Written out, because XLA hands a reduction of this size to a library that starts slowly.
        return reduce(jnp.add, groups.reshape(len(groups), -1).T)

    def sum_by_row(self, by_term: Float[Array, " term"]) -> Float[Array, " row"]:
        rows = jnp.zeros(self.row[-1] + 1, by_term.dtype)
        return rows.at[self.row].add(by_term, indices_are_sorted=True)

    def rows(self, terms: Float[Array, " term"]) -> Float[Array, " row"]:
        """The model, averaged over each row's ages."""
        return self.sum_by_row(terms * self.share_of_row.astype(terms.dtype))


def compared_times(data: pd.DataFrame) -> Float[np.ndarray, " row"]:
    """When the model is read for each row: incidence a year earlier, as in the paper."""
    lag = INCIDENCE_LAG * (data["measure"] == "incidence").to_numpy()
    return np.maximum(data["time"].fillna(np.inf).to_numpy(float) - lag, 0)
