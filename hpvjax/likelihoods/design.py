"""Which of the model's values each row of a data table is compared with."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int

from hpvjax.errors import InputError
from hpvjax.likelihoods.rows import (
    BySexAndAge,
    Levels,
    TableRow,
    compared_times,
    periods_of,
    row_weights,
    shares_in_year,
)
from hpvjax.model.history import Measure
from hpvjax.model.population import Population
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.tracing import Traceable
from hpvjax.tables.words import COMPARING, FALL, RATIO

_GENEROUS_SIZE = 40  # room for cancers and deaths in five-year bands
_NONE = -1  # in a table of the items that are added up


@dataclass(frozen=True)
class Dating:
    """The times at which the model is read, and each row's shares of the sexes and ages in each."""

    # Increasing: years since the introduction, or calendar years. Infinity is the equilibrium.
    times: Float[np.ndarray, " time"]
    population: Population
    measures: Sequence[Measure]
    vaccinated: Float[np.ndarray, "time sex followed"] | None = None  # in calendar years
    stratum: Levels | None = None

    def shares(self, row: TableRow) -> Float[np.ndarray, "time sex followed"]:
        """Return the weights that give a row's mean. A period is the mean of its years."""
        by_year = [(time, shares) for time, shares in self._years_of(row) if shares.any()]
        if not by_year:
            raise InputError(
                f"{row.origin}: none of the model's people are in this row. Check its among, born, "
                "age and year against the programme and the model's ages."
            )
        weights = np.zeros((len(self.times), *by_year[0][1].shape))
        for time, shares in by_year:
            weights[time] += shares / len(by_year)
        return weights

    def in_baseline(self, row: TableRow) -> Float[np.ndarray, "time sex followed"]:
        """Return the weights of a fall's baseline, which is of the same ages as the row."""
        times = [time for time, _ in self._years_of(row._replace(year=row.baseline))]
        of_times = np.bincount(times, minlength=len(self.times)) / len(times)
        return of_times[:, None, None] * self.shares(row).sum(axis=0)

    def _years_of(self, row: TableRow) -> Iterator[tuple[int, BySexAndAge]]:
        ages = np.array(self.population.structure.followed.age_edges, float)
        first, last = np.nan_to_num(periods_of(pd.Series([row.year]))[0])
        for year in np.arange(first, last + 1):
            weights, total = row_weights(row, self.population, self.measures, self.stratum, year)
            if self.vaccinated is None:
                time = int(np.searchsorted(self.times, row.compared_time))
                vaccinated = np.zeros_like(weights)
            else:  # a year before the course's first is the equilibrium
                time = int(year - self.times[0]) if year >= self.times[0] else len(self.times) - 1
                vaccinated = self.vaccinated[time]
            yield time, shares_in_year(row, weights / total, ages, year, vaccinated)


@dataclass(frozen=True)
class Design(Traceable):
    """A *term* is the model's value in a row, or in one of its age groups if they count apart.

    A *part* is what one of the times adds to a term. A *ratio* is a row that divides its mean by
    another: a fall by that in its baseline, a share of all types by that of all types, and one
    level's by the other's. Each such denominator has the row's own weights of ages, and counts as
    one more row, after those of the data. Sums are taken from tables of their items, and not by
    scattering, whose order on a GPU differs from run to run.
    """

    traced = (
        "time", "series", "weights", "parts", "row", "share_of_row", "terms_of_rows", "ratios",
        "denominators", "is_fall", "is_percentage", "places",
    )  # fmt: skip
    static = ("times", "means")

    times: Float[np.ndarray, " time"]
    periods: Float[np.ndarray, "row time"]  # each time's share of each row
    time: Int[np.ndarray, " part"]
    series: Int[np.ndarray, " part"]  # on an axis that runs through the measures for each view
    weights: Float[np.ndarray, "part sex followed"]
    parts: Int[np.ndarray, "term most"]
    row: Int[np.ndarray, " term"]  # a row's terms are adjacent
    age: Int[np.ndarray, " term"]  # its age group, where they count apart
    share_of_row: Float[np.ndarray, " term"]  # by people; each row's add up to 1
    terms_of_rows: Int[np.ndarray, "mean most"]
    ratios: Int[np.ndarray, " ratio"]  # their rows
    denominators: Int[np.ndarray, " ratio"]
    is_fall: Bool[np.ndarray, " ratio"]
    is_percentage: Bool[np.ndarray, " ratio"]
    places: Int[np.ndarray, " row"]  # of the data's rows, among the means and then the ratios
    means: int  # how many rows there are, with the denominators
    least_rows: int | None = None  # to which it is padded; None if it is not

    @classmethod
    def of(
        cls,
        data: pd.DataFrame,
        dating: Dating,
        views: Int[np.ndarray, "row 2"],
        by_age_group: bool,
    ) -> "Design":
        """Lay out the rows. `views` place each one's own, and the one that it is divided by."""
        rows = list(data.assign(compared_time=compared_times(data, dating.measures)).itertuples())
        ratios = np.flatnonzero(data["unit"].isin(COMPARING))
        is_fall = (data["unit"] == FALL).to_numpy()[ratios]
        shares = list(map(dating.shares, rows))
        for place, has_baseline in zip(ratios, is_fall, strict=True):
            shares.append(dating.in_baseline(rows[place]) if has_baseline else shares[place])
        names = [measure.name for measure in dating.measures]
        measure = np.array([names.index(row.measure) for row in rows], int)
        view = np.append(views[:, 0], views[ratios, 1])
        series = len(names) * view + np.append(measure, measure[ratios])

        structure = dating.population.structure
        holds = structure.pooling > 0 if by_age_group else np.ones((1, structure.followed.ages))
        weights = np.stack(shares)
        by_group = weights.sum(axis=2) @ holds.T  # [row, time, group]
        row, age = np.nonzero(by_group.sum(axis=1))
        share_of_row = by_group.sum(axis=1)[row, age] / by_group.sum(axis=(1, 2))[row]
        term, time = np.nonzero(by_group[row, :, age])
        places = np.arange(len(data))
        places[ratios] = len(shares) + np.arange(len(ratios))
        # JAX remembers how it converted an array, whatever the precision is later. So indices are
        # of a type that suits both, and floats are copied whenever they are used.
        return cls(
            times=dating.times,
            periods=by_group.sum(axis=2) / by_group.sum(axis=(1, 2))[:, None],
            time=time.astype(np.int32),
            series=series[row[term]].astype(np.int32),
            weights=weights[row[term], time] * (holds[age] / share_of_row[:, None])[term, None],
            parts=_items_of(term),
            row=row.astype(np.int32),
            age=age,
            share_of_row=share_of_row,
            terms_of_rows=_items_of(row),
            ratios=ratios.astype(np.int32),
            denominators=(len(data) + np.arange(len(ratios))).astype(np.int32),
            is_fall=is_fall,
            is_percentage=(data["unit"] != RATIO).to_numpy()[ratios],
            places=places.astype(np.int32),
            means=len(shares),
        )

    @property
    def modelled(self) -> Float[np.ndarray, " term"]:
        """The share of each term's people who are old enough for the model."""
        return _sum_of(self.parts, self.weights.sum(axis=(1, 2)))

    def padded(self, *, generously: bool = False) -> "Design":
        """Return it with items that count for nothing, so that like tables share a program."""
        least = _GENEROUS_SIZE if generously else 0
        means = _rounded(self.means, least)
        arrays: dict[str, Any] = {}
        for name in ("time", "series", "weights", "parts", "row"):
            arrays[name] = pad(getattr(self, name), least)
        for name in ("ratios", "denominators", "is_fall", "is_percentage"):
            arrays[name] = pad(getattr(self, name))
        no_terms = np.full((means - self.means, self.terms_of_rows.shape[1]), _NONE, np.int32)
        is_ratio = self.places >= self.means
        places = np.where(is_ratio, self.places + np.int32(means - self.means), self.places)
        return replace(
            self,
            **arrays,
            share_of_row=pad(self.share_of_row, least, "constant"),
            terms_of_rows=np.vstack([self.terms_of_rows, no_terms]),
            places=pad(places, least),
            means=means,
            least_rows=least,
        )

    def pad_rows(self, by_row: np.ndarray) -> np.ndarray:
        """Return an array with as many rows as this design has."""
        return by_row if self.least_rows is None else pad(by_row, self.least_rows)

    def terms(self, rates: Float[Array, "time series sex followed"]) -> Float[Array, " term"]:
        weighted = rates[self.time, self.series] * self.weights.astype(rates.dtype)
        return _sum_of(self.parts, weighted.sum(axis=(1, 2)))

    def sum_by_row(self, by_term: Numbers) -> Numbers:
        """Return the sums along the last axis, in JAX or in NumPy."""
        return _sum_of(self.terms_of_rows, by_term)

    def rows(self, terms: Numbers) -> Numbers:
        """Return the model's value for each row: the mean over its ages, or a ratio of two."""
        xp = namespace(terms)
        means = self.sum_by_row(terms * self.share_of_row.astype(terms.dtype))
        if not len(self.ratios):
            return means
        ratios = as_percentage(means[..., self.ratios], means[..., self.denominators], self.is_fall)
        ratios = xp.where(self.is_percentage, ratios, ratios / 100)
        return xp.concatenate([means, ratios], axis=-1)[..., self.places]


def as_percentage(value: Numbers, whole: Numbers, is_fall: Numbers) -> Numbers:
    """Return the value as a percentage of the whole, or the percentage by which it is below it."""
    xp = namespace(value)
    is_empty = whole == 0  # then nothing falls, and no type has a share
    ratio = value / xp.where(is_empty, 1, whole)
    return xp.where(is_empty, 0, 100 * xp.where(is_fall, 1 - ratio, ratio))


def _items_of(owner: Int[np.ndarray, " item"]) -> Int[np.ndarray, "owner most"]:
    """Return each owner's items, which are adjacent."""
    counts = np.bincount(owner)
    slots = np.arange(counts.max())
    first = counts.cumsum() - counts
    return np.where(slots < counts[:, None], first[:, None] + slots, _NONE).astype(np.int32)


def _sum_of(items: Int[np.ndarray, "owner most"], by_item: Numbers) -> Numbers:
    xp = namespace(by_item, items)
    return xp.where(items == _NONE, 0, by_item[..., items]).sum(axis=-1)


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
        """Return each item's own kind of density, in the items' order. Padding gets 0."""
        pairs = zip(densities, self.members, strict=True)
        parts = [density(members) for density, members in pairs if len(members)]
        return jnp.concatenate([*parts, jnp.zeros(1, parts[0].dtype)])[self._places]


def pad(x: np.ndarray, least: int = 0, mode: Numbers = "edge") -> np.ndarray:
    """Pad a first axis to the next of a few sizes from `least` up, unless it is empty."""
    return np.pad(x, [(0, _rounded(len(x), least) - len(x))] + [(0, 0)] * (x.ndim - 1), mode)


def _rounded(count: int, least: int) -> int:
    step = max(4, 2 ** count.bit_length() // 16)
    return max(-(-count // step) * step, least) if count else 0
