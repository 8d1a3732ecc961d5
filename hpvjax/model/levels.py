"""The levels into which a cohort is divided: by a stratum, and by who ever comes to be screened.

Shares are those within each level, so a level that changes no rate changes no share. A *cell* is
one activity group in one level. The axis of the activity groups runs through all cells: first the
activity groups, then the stratum's levels, and last the classes of attendance.

The stratum, such as HIV, is imposed by a table. Where a cohort's share in it rises from p to q, the
share (q - p) / q of its people have just joined, and are like the rest. Where it falls, they have
died, which changes nothing within either level.
"""

import operator
from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float

from hpvjax.model.balance import total, weighted
from hpvjax.runtime.arrays import Numbers, namespace

CELLS = 2  # the axis


class Imposed(NamedTuple):
    """A stratum in some years, at each year of age from 0."""

    share: Float[Numbers, "*year sex age"]
    joined: Float[Numbers, "*year sex age"]  # the share of its people who have just joined

    @classmethod
    def after(cls, last_year: Numbers, share: Numbers, ages: int = -1) -> "Imposed":
        """Return the stratum, given last year's shares. Entrants to the model were not in it."""
        xp = namespace(last_year, share)
        by_age = xp.moveaxis(last_year, ages, 0)
        before = xp.moveaxis(xp.concatenate([0 * by_age[:1], by_age[:-1]]), 0, ages)
        return cls(share, xp.maximum(share - before, 0) / xp.where(share > 0, share, 1))


class Levels(NamedTuple):
    """How one sex's people are shared among the levels. None stands for no such division."""

    in_stratum: Float[Numbers, "age *draw"] = None
    attendance: Float[Numbers, " class"] | None = None

    @property
    def weights(self) -> list[Numbers]:
        """Each level's share of each age."""
        by_stratum = [None] if self.in_stratum is None else [1 - self.in_stratum, self.in_stratum]
        if self.attendance is None:
            return by_stratum
        return [weighted(own, share) for share in self.attendance for own in by_stratum]

    @property
    def joined(self) -> Numbers:
        """The share of the stratum who have just joined, were it the same in every year."""
        if self.in_stratum is None:
            return None
        return Imposed.after(self.in_stratum, self.in_stratum, ages=0).joined

    def only(self, is_in_stratum: bool) -> "Levels":
        return self._replace(in_stratum=0 * self.in_stratum + is_in_stratum)

    def weigh(self, x: Float[Numbers, "age status cell *draw"]) -> Numbers:
        """Return shares of the whole cohort, with the classes of attendance added up."""
        if self.attendance is not None:
            by_class = namespace(x).split(x, len(self.attendance), CELLS)
            x = total(list(map(operator.mul, self.attendance, by_class)))
        if self.in_stratum is None:
            return x
        weights = namespace(x, *self).stack([1 - self.in_stratum, self.in_stratum], axis=1)
        by_level = x.reshape(*x.shape[:CELLS], 2, -1, *x.shape[3:])
        return (by_level * weights[:, None, :, None]).reshape(x.shape)


UNDIVIDED = Levels()


def over_levels(x: Numbers, levels: int, axis: int = CELLS) -> Numbers:
    """Return the sum over so many levels, for each activity group."""
    return total(namespace(x).split(x, levels, axis)) if levels > 1 else x


def tiled(x: Numbers, cells: int, axis: int = CELLS) -> Numbers:
    """Return what is alike in further levels for all cells, unless it is the same in every one."""
    if x.shape[axis] in (1, cells):
        return x
    return namespace(x).concatenate([x] * (cells // x.shape[axis]), axis)


def in_cells(by_level: Sequence[Numbers], activities: int) -> Numbers:
    """Return each level's array, whose axis of cells has a length of 1, for its activity groups."""
    if len(by_level) == 1:
        return by_level[0]
    xp = namespace(*by_level)
    return xp.repeat(xp.concatenate(by_level, CELLS), activities, CELLS)


def after_joining(x: Numbers, joined: Numbers, within: int, axis: int = CELLS) -> Numbers:
    """Return shares once some have joined the stratum, whose levels take `within` places each."""
    if joined is None:
        return x
    axis %= x.ndim
    xp = namespace(x, joined)
    joined = xp.expand_dims(
        xp.reshape(joined, (1,) * (x.ndim - joined.ndim) + joined.shape), (axis, axis + 1)
    )
    classes = x.shape[axis] // (2 * within)
    by_level = x.reshape(*x.shape[:axis], classes, 2, within, *x.shape[axis + 1 :])
    outside = by_level[(slice(None),) * (axis + 1) + (slice(1),)]
    return (by_level + joined * (outside - by_level)).reshape(x.shape)


def before_joining(worth: Float[Numbers, "cell *any"], joined: Numbers, within: int) -> Numbers:
    """Return what a share of each cell is worth before some join. It is the transpose."""
    if joined is None:
        return worth
    parts = namespace(worth, joined).split(worth, len(worth) // within)
    for k in range(1, len(parts), 2):
        parts[k - 1 : k + 1] = parts[k - 1] + joined * parts[k], (1 - joined) * parts[k]
    return namespace(*parts).concatenate(parts)
