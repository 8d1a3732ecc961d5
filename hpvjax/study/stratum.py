"""A stratum, such as the people with HIV, whose share a table imposes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES, STANDARD_BAND, Structure
from hpvjax.tables.words import MAX_AGE

_HALF_YEARS = np.arange(0, MAX_AGE, 0.5)  # of age, among which is every band's midpoint


@dataclass(frozen=True, eq=False)
class Stratum:
    """A stratum is a name, and a table of the share of people who are in it.

    The share follows straight lines between the bands' midpoints and between the table's years,
    and stays level beyond them.
    """

    name: str
    table: pd.DataFrame  # year, sex, age_low, age_high, and the share in per cent
    label: str = ""  # its name in figures and sentences
    stand_in: bool = False  # whether the table was derived, for want of measured shares

    @property
    def levels(self) -> tuple[str, str]:
        """What `among` calls those outside it, and those in it."""
        return f"not {self.name}", self.name

    @property
    def measure(self) -> Measure:
        """The share of people who are in it."""
        return Measure(self.name, is_rate=False, parts=(), label=self.label)

    @property
    def first_year(self) -> int:
        return int(self.table["year"].min())

    @property
    def last_year(self) -> int:
        return int(self.table["year"].max())

    @property
    def changes(self) -> bool:
        """Whether the share at any age differs between years."""
        return bool(np.ptp(self._in_own_years, axis=0).any())

    def shares_in(self, years: np.ndarray, ages: Structure) -> Float[np.ndarray, "year sex age"]:
        """Return the share who are in it, from 0 to 1, at the middle of each of these ages."""
        return self.shares_at(years, ages.midpoints)

    def shares_at(self, years: np.ndarray, ages: np.ndarray) -> Float[np.ndarray, "year sex age"]:
        """Return the share who are in it at these exact ages."""
        by_year = _interpolated(self._in_own_years, np.unique(self.table["year"]), years, axis=0)
        return _interpolated(by_year, _HALF_YEARS, ages, axis=-1)

    @cached_property
    def _in_own_years(self) -> Float[np.ndarray, "year sex half_year"]:
        years, year_of = np.unique(self.table["year"], return_inverse=True)
        sexes = self.table["sex"].to_numpy()
        low, high, per_cent = self.table[["age_low", "age_high", "share"]].to_numpy().T
        # An open band counts as five years wide.
        midpoints = (low + np.where(np.isinf(high), low + STANDARD_BAND, high)) / 2
        shares = np.empty((len(years), len(SEXES), len(_HALF_YEARS)))
        for year, sex in np.ndindex(shares.shape[:2]):
            rows = (year_of == year) & (sexes == SEXES[sex])
            shares[year, sex] = np.interp(_HALF_YEARS, midpoints[rows], per_cent[rows] / 100)
        return shares


def _interpolated(values: np.ndarray, knots: np.ndarray, at: np.ndarray, axis: int) -> np.ndarray:
    """Return straight lines between the knots along one axis, which stay level beyond them."""
    place = np.interp(at, knots, np.arange(len(knots)))
    by_knot = np.moveaxis(values, axis, -1)
    before, after = (by_knot[..., rounded(place).astype(int)] for rounded in (np.floor, np.ceil))
    between = before + place % 1 * (after - before)
    return np.moveaxis(between, -1, axis) if np.ndim(at) else between
