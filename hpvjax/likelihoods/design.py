"""Which of the model's values each row of a data table is compared with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int

from hpvjax.likelihoods.rows import Dating, compared_times
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.tracing import Traceable
from hpvjax.tables.words import COMPARING, FALL, RATIO

_GENEROUS_SIZE = 40  # room for cancers and deaths in five-year bands
_NONE = -1  # in a table of the items that are added up


@dataclass(frozen=True)
class Design(Traceable):
    """A *term* is the model's value in a row, or in one of its age groups if they count apart.

    A *part* is what one of the times adds to a term. A *ratio* is a row that divides its mean by
    another: a fall by that in its baseline, a share of all types by that of all types, and one
    level's by the other's. Each such denominator has the row's own weights of ages, and counts as
    one more row, after those of the data. Sums are taken from tables of their items, and not by
    scattering, whose order on a GPU differs from run to run.
    """

    _BY_ROW = ("denominators", "is_fall", "is_percentage")
    _BY_TERM_OR_PART = ("time", "series", "weights", "parts", "row")
    traced = (*_BY_ROW, *_BY_TERM_OR_PART, "share_of_row", "terms_of_rows")
    static = ("times", "means", "has_ratios")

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
    denominators: Int[np.ndarray, " row"]  # among the means; _NONE for a row that is no ratio
    is_fall: Bool[np.ndarray, " row"]
    is_percentage: Bool[np.ndarray, " row"]  # if it is a ratio
    has_ratios: bool
    means: int  # how many rows there are, with the denominators
    least_rows: int | None = None  # to which it is padded; None if it is not

    @classmethod
    def of(
        cls, data: pd.DataFrame, dating: Dating, views: Int[np.ndarray, "row 2"], by_age_group: bool
    ) -> "Design":
        """Lay out the rows. `views` place each one's own, and the one that it is divided by."""
        rows = list(data.assign(compared_time=compared_times(data, dating.measures)).itertuples())
        ratios = np.flatnonzero(data["unit"].isin(COMPARING))
        is_fall = (data["unit"] == FALL).to_numpy()
        shares = list(map(dating.shares, rows))
        shares += [dating.in_baseline(rows[i]) if is_fall[i] else shares[i] for i in ratios]
        denominators = np.full(len(data), _NONE, np.int32)
        denominators[ratios] = range(len(data), len(shares))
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
            denominators=denominators,
            is_fall=is_fall,
            is_percentage=(data["unit"] != RATIO).to_numpy(),
            has_ratios=bool(len(ratios)),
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
        arrays: dict[str, Any] = {
            name: pad(getattr(self, name), least) for name in self._BY_ROW + self._BY_TERM_OR_PART
        }
        arrays["share_of_row"] = pad(self.share_of_row, least, "constant")
        no_terms = np.full((means - self.means, self.terms_of_rows.shape[1]), _NONE, np.int32)
        arrays["terms_of_rows"] = np.vstack([self.terms_of_rows, no_terms])
        return replace(self, **arrays, means=means, least_rows=least)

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
        if not self.has_ratios:
            return means
        own, is_ratio = means[..., : len(self.denominators)], self.denominators != _NONE
        wholes = xp.where(is_ratio, means[..., self.denominators], 1)
        ratios = as_percentage(own, wholes, self.is_fall)
        return xp.where(is_ratio, xp.where(self.is_percentage, ratios, ratios / 100), own)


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
        of_kinds = [np.flatnonzero(kinds == kind).astype(np.int32) for kind in range(count)]
        self.members = list(map(design.pad_rows, of_kinds))
        merged = np.concatenate(self.members)
        self._places = np.full(len(design.pad_rows(kinds)), len(merged), np.int32)
        self._places[: len(kinds)] = np.unique(merged, return_index=True)[1]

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
