"""Which of the model's values each row of a data table is compared with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int

from hpvjax.model.history import Measure
from hpvjax.model.population import Population, standard_weights
from hpvjax.model.structure import SEXES
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.tracing import Traceable
from hpvjax.tables.words import FALL, OF_ALL_TYPES, parse_period, standard_of

TableRow: TypeAlias = Any  # from `itertuples`, with the standard table's columns

_LAG_OF_RATES = 1.0
_ALL_TYPES = 0  # its place among a study's type sets
_GENEROUS_SIZES = (32, 384)  # rows and terms: room for cancers and deaths in five-year bands


@dataclass(frozen=True)
class Design(Traceable):
    """A *term* is one model age group that one row overlaps. A row's terms are adjacent.

    A *ratio* is a row that divides its mean by another: a fall by that in its baseline, and a
    share of all types by that of all types. Each such denominator counts as one more row, after
    those of the data.
    """

    traced = (
        "periods", "row", "time", "measure", "age", "group_weights", "share_of_row", "ratios",
        "denominators", "is_fall", "places",
    )  # fmt: skip
    static = ("times", "means")

    # Increasing: years since the introduction, or calendar years. Infinity is the equilibrium.
    times: Float[np.ndarray, " time"]
    periods: Float[np.ndarray, "period time"] | None  # in calendar time, each one's weights
    row: Int[np.ndarray, " term"]
    time: Int[np.ndarray, " term"]  # or its period
    measure: Int[np.ndarray, " term"]  # on an axis that runs through the measures for each type set
    age: Int[np.ndarray, " term"]
    # A term's weights add up to the share of its row's people who are in the model.
    group_weights: Float[np.ndarray, "term sex activity"]
    share_of_row: Float[np.ndarray, " term"]  # by people; each row's add up to 1
    ratios: Int[np.ndarray, " ratio"]  # their rows
    denominators: Int[np.ndarray, " ratio"]
    is_fall: Bool[np.ndarray, " ratio"]
    places: Int[np.ndarray, " row"]  # of the data's rows, among the means and then the ratios
    means: int  # how many rows there are, with the denominators
    least_rows: int | None = None  # to which it is padded; None if it is not

    @classmethod
    def of(
        cls,
        data: pd.DataFrame,
        population: Population,
        measures: Sequence[Measure],
        first_year: int | None,
        type_set: Int[np.ndarray, " row"],
    ) -> "Design":
        """`first_year` is any programme's. `type_set` is each row's, by its place in the study."""
        ratios = np.flatnonzero(data["unit"].isin([FALL, OF_ALL_TYPES]))
        divisors = data.iloc[ratios]
        is_fall = (divisors["unit"] == FALL).to_numpy()
        divisors = divisors.assign(year=np.where(is_fall, divisors["baseline"], divisors["year"]))
        type_set = np.append(type_set, np.where(is_fall, type_set[ratios], _ALL_TYPES))
        places = np.arange(len(data))
        denominators = len(data) + np.arange(len(ratios))
        data = pd.concat([data, divisors])
        places[ratios] = len(data) + np.arange(len(ratios))
        if first_year is None:
            times, time = np.unique(compared_times(data, measures), return_inverse=True)
            periods = None
        else:
            times, weights = year_weights(data["year"], first_year)
            periods, time = np.unique(weights, axis=0, return_inverse=True)
        names = [measure.name for measure in measures]
        measure = np.array([names.index(name) for name in data["measure"]])
        measure += len(measures) * type_set

        people, modelled = _people_of_rows(data, population, measures)
        by_age = people.sum(axis=(1, 2))
        row, age = np.nonzero(by_age)
        within_term = people[row, :, :, age] / by_age[row, age, None, None]
        # JAX remembers how it converted an array, whatever the precision is later. So indices are
        # of a type that suits both, and floats are copied whenever they are used.
        return cls(
            times=times,
            periods=periods,
            row=row.astype(np.int32),
            time=time[row].astype(np.int32),
            measure=measure[row].astype(np.int32),
            age=age.astype(np.int32),
            group_weights=within_term * modelled[row, None, None],
            share_of_row=by_age[row, age] / by_age.sum(axis=1)[row],
            ratios=ratios.astype(np.int32),
            denominators=denominators.astype(np.int32),
            is_fall=is_fall,
            places=places.astype(np.int32),
            means=len(data),
        )

    def padded(self, *, generously: bool = False) -> "Design":
        """With terms and rows that count for nothing, so that like tables share one program."""
        least_rows, least_terms = _GENEROUS_SIZES if generously else (0, 0)
        means = _rounded(self.means, least_rows)
        arrays: dict[str, Any] = {}
        for name in ("row", "time", "measure", "age", "group_weights"):
            arrays[name] = pad(getattr(self, name), least_terms)
        for name in ("ratios", "denominators", "is_fall"):
            arrays[name] = pad(getattr(self, name))
        is_ratio = self.places >= self.means
        places = np.where(is_ratio, self.places + np.int32(means - self.means), self.places)
        return replace(
            self,
            **arrays,
            share_of_row=pad(self.share_of_row, least_terms, "constant"),
            places=pad(places, least_rows),
            means=means,
            least_rows=least_rows,
        )

    def pad_rows(self, by_row: np.ndarray) -> np.ndarray:
        """Return an array with as many rows as this design has."""
        return by_row if self.least_rows is None else pad(by_row, self.least_rows)

    def terms(self, rates: Float[Array, "time measure sex activity age"]) -> Float[Array, " term"]:
        if self.periods is None:
            groups = rates[self.time, self.measure, :, :, self.age]
        else:
            by_year = rates[:, self.measure, :, :, self.age].swapaxes(0, 1)
            in_period = self.periods.astype(rates.dtype)[self.time].T
            groups = reduce(jnp.add, in_period[:, :, None, None] * by_year)
        groups *= self.group_weights.astype(rates.dtype)
        # Written out, because XLA hands a reduction of this size to a library that starts slowly.
        return reduce(jnp.add, groups.reshape(len(groups), -1).T)

    def sum_by_row(self, by_term: Numbers) -> Numbers:
        """In JAX; or in NumPy, where there may be leading axes."""
        if namespace(by_term) is np:
            return np.add.reduceat(by_term, np.flatnonzero(np.diff(self.row, prepend=-1)), axis=-1)
        rows = jnp.zeros(self.means, by_term.dtype)
        return rows.at[self.row].add(by_term, indices_are_sorted=True)

    def rows(self, terms: Numbers) -> Numbers:
        """The model's value for each row: the mean over its ages, or a ratio of two means."""
        xp = namespace(terms)
        means = self.sum_by_row(terms * self.share_of_row.astype(terms.dtype))
        if not len(self.ratios):
            return means
        ratios = as_percentage(means[..., self.ratios], means[..., self.denominators], self.is_fall)
        return xp.concatenate([means, ratios], axis=-1)[..., self.places]


def as_percentage(value: Numbers, whole: Numbers, is_fall: Numbers) -> Numbers:
    """Return the value as a percentage of the whole, or the percentage by which it is below it."""
    xp = namespace(value)
    is_empty = whole == 0  # then nothing falls, and no type has a share
    ratio = value / xp.where(is_empty, 1, whole)
    return xp.where(is_empty, 0, 100 * xp.where(is_fall, 1 - ratio, ratio))


def row_weights(
    row: TableRow, population: Population, measures: Sequence[Measure]
) -> tuple[Float[np.ndarray, "sex age"], float]:
    """Return each group's weight in a row, and the total by which their weighted sum is divided.

    The weights are people, or shares of a standard population. The total also counts those who are
    younger than the model's first age, where that is known, and whose value is 0. Those who are
    older than its last age take the last group's value.
    """
    is_its_sex = np.array([[row.sex in (sex, "both")] for sex in SEXES])
    people = np.where(is_its_sex, population.aged(row.age_low, row.age_high), 0)
    measure = next(measure for measure in measures if measure.name == row.measure)
    standard = standard_of(row.age, measure)
    if not standard:
        younger, older = population.beyond(row.age_low, row.age_high)
        people[:, -1:] += np.where(is_its_sex, older, 0)
        return people, people.sum() + younger * is_its_sex.sum()
    by_age = people.sum(axis=0)
    return people / by_age * standard_weights(population.structure, by_age, standard), 1.0


def _people_of_rows(
    data: pd.DataFrame, population: Population, measures: Sequence[Measure]
) -> tuple[Float[np.ndarray, "row sex activity age"], Float[np.ndarray, " row"]]:
    """Return each group's weight in each row, and the share of each row that the model holds."""
    weighed = [row_weights(row, population, measures) for row in data.itertuples()]
    by_sex_and_age = np.stack([weights for weights, _ in weighed])
    modelled = np.array([weights.sum() / total for weights, total in weighed])
    activity = data["activity"].to_numpy(float)[:, None]
    is_its_activity = np.isnan(activity) | (activity == population.structure.activity_labels)
    activity_shares = np.where(is_its_activity, population.activity_shares, 0)
    return by_sex_and_age[:, :, None, :] * activity_shares[:, None, :, None], modelled


class Kinds(Traceable):
    """Rows or terms, sorted by the density that each has."""

    traced = ("members", "_places")

    def __init__(self, kinds: Int[np.ndarray, " item"], count: int, design: Design) -> None:
        self.members = []
        first = 0
        places = np.full(len(design.pad_rows(kinds)), -1, np.int32)
        for kind in range(count):
            members = np.flatnonzero(kinds == kind).astype(np.int32)
            places[members] = first + np.arange(len(members))
            self.members.append(design.pad_rows(members))
            first += len(self.members[-1])
        self._places = np.where(places < 0, np.int32(first), places)

    def merge(self, densities: Sequence[Callable[[Numbers], Array]]) -> Float[Array, " item"]:
        """Each density of its own kind's members, in the items' order. Padding gets 0."""
        pairs = zip(densities, self.members, strict=True)
        parts = [density(members) for density, members in pairs if len(members)]
        return jnp.concatenate([*parts, jnp.zeros(1, parts[0].dtype)])[self._places]


def pad(x: np.ndarray, least: int = 0, mode: Numbers = "edge") -> np.ndarray:
    """Along its first axis, to the next of a few sizes from `least` up. An empty one stays so."""
    return np.pad(x, [(0, _rounded(len(x), least) - len(x))] + [(0, 0)] * (x.ndim - 1), mode)


def _rounded(count: int, least: int) -> int:
    step = max(4, 2 ** count.bit_length() // 16)
    return max(-(-count // step) * step, least) if count else 0


def compared_times(data: pd.DataFrame, measures: Sequence[Measure]) -> Float[np.ndarray, " row"]:
    """When the model is read for each row: a rate a year earlier, as in the paper."""
    is_rate = data["measure"].isin([measure.name for measure in measures if measure.is_rate])
    lag = np.where(is_rate, _LAG_OF_RATES, 0)
    return np.maximum(data["time"].fillna(np.inf).to_numpy(float) - lag, 0)


def periods_of(labels: pd.Series) -> Float[np.ndarray, "row 2"]:
    """Each row's first and last calendar year. NaN where it has none."""
    found = [parse_period(x) if isinstance(x, str) else None for x in labels]
    return np.array([period or (np.nan, np.nan) for period in found], float).reshape(-1, 2)


def year_weights(
    labels: pd.Series, first_year: int
) -> tuple[np.ndarray, Float[np.ndarray, "row time"]]:
    """The years from `first_year` and then the equilibrium, and each one's share of each period."""
    first, last = np.nan_to_num(periods_of(labels)).T[:, :, None]
    years = np.arange(first_year, last.max() + 1)
    is_in_period = (first <= years) & (years <= last)
    years_before = (np.minimum(first_year, last + 1) - first).clip(0)
    return np.append(years, np.inf), np.hstack([is_in_period, years_before]) / (last + 1 - first)
