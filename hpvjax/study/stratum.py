"""A stratum, such as the people with HIV, whose share a table imposes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES, STANDARD_BAND, Structure


@dataclass(frozen=True, eq=False)
class Stratum:
    """Its share follows straight lines between the bands' midpoints and between the table's years.

    Beyond them it stays level.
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
        shares = self._in_own_years(np.arange(self.table["age_low"].max() + STANDARD_BAND) + 0.5)
        return bool(np.ptp(shares, axis=0).any())

    def shares_in(self, years: np.ndarray, ages: Structure) -> Float[np.ndarray, "year sex age"]:
        """Return the share who are in it, from 0 to 1, at the middle of each of these ages."""
        return self.shares_at(years, ages.midpoints)

    def shares_at(self, years: np.ndarray, ages: np.ndarray) -> Float[np.ndarray, "year sex age"]:
        """Return the share who are in it at these exact ages."""
        own_years = np.unique(self.table["year"])
        place = np.interp(years, own_years, np.arange(len(own_years)))
        shares = self._in_own_years(ages)
        before, after = shares[np.floor(place).astype(int)], shares[np.ceil(place).astype(int)]
        return before + np.asarray(place % 1)[..., None, None] * (after - before)

    def _in_own_years(self, ages: np.ndarray) -> Float[np.ndarray, "year sex age"]:
        years, year_of = np.unique(self.table["year"], return_inverse=True)
        sexes = self.table["sex"].to_numpy()
        low, high, per_cent = self.table[["age_low", "age_high", "share"]].to_numpy().T
        # An open band counts as five years wide.
        midpoints = (low + np.where(np.isinf(high), low + STANDARD_BAND, high)) / 2
        shares = np.empty((len(years), len(SEXES), len(ages)))
        for year, sex in np.ndindex(shares.shape[:2]):
            rows = (year_of == year) & (sexes == SEXES[sex])
            shares[year, sex] = np.interp(ages, midpoints[rows], per_cent[rows] / 100)
        return shares
