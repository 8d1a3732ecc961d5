"""A vaccination programme, and the schedule that it gives in a model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.model.structure import SEXES, Structure, age_label
from hpvjax.model.vaccination import Schedule, Vaccine
from hpvjax.study.priors import Prior

MOST_YEARS = 1000


@dataclass(frozen=True)
class Activity:
    """`shares` apply from `first_year` on, the last of them until `last_year`."""

    label: str
    sex: str
    ages: tuple[float, float] | None  # None: on entry
    shares: tuple[float, ...]
    first_year: int
    last_year: float

    def share_in(self, year: float) -> float:
        if not self.first_year <= year <= self.last_year:
            return 0.0
        return self.shares[int(min(year - self.first_year, len(self.shares) - 1))]

    @property
    def last_change(self) -> float:
        lasts = math.isinf(self.last_year)
        return self.first_year + len(self.shares) - 1 if lasts else self.last_year + 1


@dataclass(frozen=True)
class Programme:
    name: str
    efficacy: float | Prior
    is_leaky: bool
    waning: float
    activities: tuple[Activity, ...]

    @property
    def statuses(self) -> int:
        return 2 if self.is_leaky and not self.waning else 3

    @property
    def last_change(self) -> float:
        return max((activity.last_change for activity in self.activities), default=0)

    def vaccine(self, levels: np.ndarray | None = None) -> Vaccine:
        """At these quantiles of the efficacy, or else at its mean."""
        efficacy: Any = self.efficacy
        if isinstance(efficacy, Prior):
            efficacy = efficacy.centre if levels is None else efficacy.scipy.ppf(levels)
        ones = np.ones(() if levels is None else levels.shape)
        efficacy = efficacy * ones
        takes, blocks = (ones, efficacy) if self.is_leaky else (efficacy, ones)
        return Vaccine(takes, blocks, self.waning * ones)

    def schedule(self, structure: Structure, years: int) -> Schedule:
        by_year = [self.in_year(structure, year) for year in range(years)]
        return Schedule(*(np.array(part) for part in zip(*by_year, strict=True)))

    def in_year(self, structure: Structure, year: float, level: float | None = None) -> Schedule:
        """Infinity gives the lasting part. A `level` replaces every share that is above 0."""
        edges = np.array(structure.age_edges, dtype=int)
        # By single years of age, so that two rounds on two parts of one group add up.
        ages = np.arange(edges[0], edges[-1])
        entry, missed = np.zeros(2), np.ones((2, len(ages)))
        for activity in self.activities:
            share = activity.share_in(year)
            shares = (share if level is None or not share else level) * np.isin(
                SEXES, SEXES if activity.sex == "both" else activity.sex
            )
            if activity.ages is None:
                entry += shares
            else:
                missed *= 1 - np.outer(
                    shares, (activity.ages[0] <= ages) & (ages < activity.ages[1])
                )
        uptake = np.add.reduceat(1 - missed, edges[:-1] - edges[0], axis=1) / structure.widths
        return Schedule(entry, uptake)

    def check_against(self, structure: Structure, years: int) -> None:
        youngest, oldest = structure.age_edges[0], structure.age_edges[-1]
        for activity in self.activities:
            where = f"{self.name}: {activity.label}"
            if activity.first_year >= years:
                warn(f"{where} begins in year {activity.first_year}, beyond this forecast.")
            if activity.ages is None:
                continue
            found, modelled = age_label(*activity.ages), age_label(youngest, oldest)
            advice = f"For those vaccinated before age {youngest:g}, use coverage on [[entry]]."
            if activity.ages[1] <= youngest or activity.ages[0] >= oldest:
                raise InputError(
                    f"{where}: the ages {found} are outside the model's {modelled}. {advice}"
                )
            if 0 < activity.ages[0] < youngest:
                warn(f"{where}: only the part of {found} inside {modelled} is reached. {advice}")

    def table(self) -> pd.DataFrame:
        rows = [
            {
                "activity": activity.label,
                "sex": activity.sex,
                "ages": age_label(*activity.ages) if activity.ages else "on entry",
                "share": ", ".join(f"{100 * share:.3g}%" for share in activity.shares),
                "of": "the still unvaccinated, each year" if activity.ages else "each cohort",
                "years": f"from {activity.first_year}"
                + ("" if math.isinf(activity.last_year) else f" to {activity.last_year:g}"),
            }
            for activity in self.activities
        ]
        return pd.DataFrame(rows)


NO_VACCINATION = Programme("no vaccination", 0.0, True, 0.0, ())
