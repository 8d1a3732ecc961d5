"""The model's fixed structure: the groups into which people are divided."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

SEXES = ("male", "female")
SEXES_AND_BOTH = (*SEXES, "both")
DEFAULT_AGE_EDGES = (15.0, 20.0, 25.0, 30.0, 35.0, 40.0, 45.0, 50.0, 55.0, 60.0)
STANDARD_BAND = 5  # years of age in each band of a standard population
# The WHO's standard population (Ahmad et al. 2001, "Age standardization of rates: a new WHO
# standard"), in per cent, for the ages 0-4, 5-9, ..., 80-84 and 85+.
WHO_STANDARD = (
    8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59,
    6.04, 5.37, 4.55, 3.72, 2.96, 2.21, 1.52, 0.91, 0.63,
)  # fmt: skip
# Segi's (1960) world standard population, which GLOBOCAN uses, for the same ages.
SEGI_STANDARD = (
    12.0, 10.0, 9.0, 9.0, 8.0, 8.0, 6.0, 6.0, 6.0,
    6.0, 5.0, 4.0, 4.0, 3.0, 2.0, 1.0, 0.5, 0.5,
)  # fmt: skip
STANDARDS = {"who": WHO_STANDARD, "segi": SEGI_STANDARD}


@dataclass(frozen=True)
class Structure:
    """Everything that sets the shape of the model. Hashable, so that it is static under jit.

    How many people are in each group is no part of it: that is the `Population`.
    """

    age_edges: tuple[float, ...] = DEFAULT_AGE_EDGES
    activities: int = 4  # the number of sexual activity groups
    age_gap: int = 2
    seropositivity: str = "while-immune"
    age_mixing: str = "groups"
    ageing: str = "groups"  # or "cohorts", which are a year older at each turn of the year
    stratum: str = ""  # the name of one that is imposed on the cohorts, such as "hiv"

    @property
    def has_cohorts(self) -> bool:
        return self.ageing == "cohorts"

    @property
    def levels(self) -> int:
        """How many the stratum has: those who are not in it, and then those who are."""
        return 2 if self.stratum else 1

    @property
    def followed(self) -> "Structure":
        """The ages that a state keeps apart: each year of age for cohorts, or else the groups."""
        return self._by_years_from(self.age_edges[0])

    @property
    def dosed(self) -> "Structure":
        """The ages at which doses are counted. Cohorts can get one before they enter the model."""
        return self._by_years_from(0)

    def _by_years_from(self, youngest: float) -> "Structure":
        if not self.has_cohorts:
            return self
        return replace(self, age_edges=tuple(range(int(youngest), int(self.age_edges[-1]) + 1)))

    @property
    def group_of(self) -> Int[np.ndarray, " followed"]:
        """The age group that holds each of the followed ages."""
        return np.searchsorted(self.age_edges, self.followed.midpoints).astype(np.int32) - 1

    @property
    def pooling(self) -> Float[np.ndarray, "age followed"]:
        """The weights that take each age group's plain mean over its followed ages."""
        holds = self.group_of == np.arange(self.ages)[:, None]
        return holds / holds.sum(axis=1, keepdims=True)

    @property
    def ages(self) -> int:
        return len(self.age_edges) - 1

    @property
    def shape(self) -> tuple[int, int, int]:
        """The lengths of the axes sex, activity and age."""
        return len(SEXES), self.activities, self.ages

    @property
    def widths(self) -> Float[np.ndarray, " age"]:
        return np.diff(np.asarray(self.age_edges, dtype=float))

    @property
    def midpoints(self) -> Float[np.ndarray, " age"]:
        return self.age_edges[:-1] + self.widths / 2

    @property
    def bands_by_label(self) -> dict[str, tuple[float, float]]:
        """Each age group's first age and the first beyond it."""
        return {age_label(*band): band for band in pairwise(self.age_edges)}

    @property
    def age_labels(self) -> list[str]:
        return list(self.bands_by_label)

    @property
    def age_bands(self) -> dict[str, tuple[float, float]]:
        """Five-year bands over all its ages, by label. A group that holds a band stands for it."""
        youngest = self.age_edges[0]
        oldest = self.age_edges[-1]
        bands = {}
        for start in np.arange(youngest - youngest % STANDARD_BAND, oldest, STANDARD_BAND):
            band = max(start, youngest), min(start + STANDARD_BAND, oldest)
            (groups,) = np.nonzero(self.overlap(*band))
            if len(groups) == 1:
                band = self.age_edges[groups[0]], self.age_edges[groups[0] + 1]
            bands[age_label(*band)] = band
        return bands

    @property
    def activity_labels(self) -> list[int]:
        return list(range(1, self.activities + 1))

    def overlap(self, low: float, high: float) -> Float[np.ndarray, " age"]:
        """Return the years of each age group that lie in [low, high)."""
        edges = np.asarray(self.age_edges, dtype=float)
        return np.maximum(np.minimum(edges[1:], high) - np.maximum(edges[:-1], low), 0.0)

    def share_within(self, low: float, high: float) -> Float[np.ndarray, " age"]:
        """Return the share of each age group that is aged in [low, high)."""
        return self.overlap(low, high) / self.widths


def age_label(low: float, high: float) -> str:
    """Return the interval [15, 20) as people write it: `15-19`."""
    if math.isinf(high):
        return "all" if low == 0 else f"{low:g}+"
    return f"{low:g}" if high == low + 1 else f"{low:g}-{high - 1:g}"
