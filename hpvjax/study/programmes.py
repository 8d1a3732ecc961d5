"""A vaccination programme: who is vaccinated, when, and with what."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.model.formulas import Formula
from hpvjax.model.parameters import Definition
from hpvjax.model.structure import SEXES, Structure, age_label
from hpvjax.study.priors import Prior
from hpvjax.tables.words import FIRST_YEAR

MOST_YEARS = 1000
Number: TypeAlias = float | str  # or the name of one of the study's parameters
_SHARE = Definition("", 0.0, 1.0, False)
_YEARS = Definition("", may_be_infinite=True)


@dataclass(frozen=True)
class Vaccine:
    """None stands for what was not given."""

    efficacy: Number | Prior | None = None
    protection: str | None = None
    duration: Number | None = None  # of protection, in years; else for life

    @property
    def is_leaky(self) -> bool:
        return self.protection != "all-or-nothing"

    @property
    def can_fail(self) -> bool:
        """Whether some of the vaccinated are, or become, unprotected."""
        return not self.is_leaky or self.duration is not None

    def or_else(self, other: "Vaccine") -> "Vaccine":
        """Without an efficacy it is the other vaccine, but for what it does give."""
        given = {name: x for name, x in vars(self).items() if x is not None}
        return self if "efficacy" in given else replace(other, **given)

    def __str__(self) -> str:
        lasts = "life" if self.duration is None else f"a mean of {_written(self.duration)} years"
        kind = "leaky" if self.is_leaky else "all-or-nothing"
        return f"efficacy {self.efficacy}, {kind}, for {lasts}"


@dataclass(frozen=True)
class Delivery:
    """`shares` apply from `first_year` on, the last of them until `last_year`."""

    label: str
    sex: str
    ages: tuple[float, float] | None  # None: on entry
    shares: tuple[Number, ...]
    first_year: int
    last_year: float

    @property
    def sexes(self) -> tuple[str, ...]:
        return SEXES if self.sex == "both" else (self.sex,)

    @property
    def last_change(self) -> float:
        lasts = math.isinf(self.last_year)
        return self.first_year + len(self.shares) - 1 if lasts else self.last_year + 1


@dataclass(frozen=True)
class Change:
    """From the start of `year` on, these parameters are these formulas in the fitted values."""

    label: str
    year: int
    settings: tuple[tuple[str, Formula], ...]


@dataclass(frozen=True)
class Programme:
    name: str
    vaccine: Vaccine
    deliveries: tuple[Delivery, ...]
    month: int = 1
    notes: str = ""  # the comments that its file begins with
    changes: tuple[Change, ...] = ()  # in order of time

    @property
    def efficacy(self) -> Number | Prior | None:
        return self.vaccine.efficacy

    @property
    def first_year(self) -> int:
        return min([*(a.first_year for a in self.deliveries), *(c.year for c in self.changes)])

    @property
    def first_dose(self) -> int:
        return min(delivery.first_year for delivery in self.deliveries)

    @property
    def in_calendar_years(self) -> bool:
        """Whether its years are calendar years, and not counted from 0."""
        return self.first_year >= FIRST_YEAR

    @property
    def named(self) -> dict[str, Definition]:
        """The parameters that it names, and the values that each may take."""
        shares = [self.vaccine.efficacy, *(x for a in self.deliveries for x in a.shares)]
        named = [(self.vaccine.duration, _YEARS), *((x, _SHARE) for x in shares)]
        return {name: kind for name, kind in named if isinstance(name, str)}

    def sexes_from(self, year: float) -> set[str]:
        """Those that it vaccinates in that year or later."""
        going_on = (a for a in self.deliveries if a.last_year >= year and any(a.shares))
        return {sex for delivery in going_on for sex in delivery.sexes}

    def starting_in(self, year: int) -> "Programme":
        """With its year 0 as that calendar year."""
        moved = (
            replace(a, first_year=a.first_year + year, last_year=a.last_year + year)
            for a in self.deliveries
        )
        changes = (replace(change, year=change.year + year) for change in self.changes)
        return replace(self, deliveries=tuple(moved), changes=tuple(changes))

    def check_has_efficacy(self) -> None:
        if self.deliveries and self.vaccine.efficacy is None:
            raise InputError(f"{self.name}: 'efficacy' is missing.")

    def check_against(self, structure: Structure, end: float = math.inf) -> None:
        """`end` is the first year that is not computed."""
        youngest, oldest = structure.age_edges[0], structure.age_edges[-1]
        for change in self.changes:
            if change.year >= end:
                warn(f"{self.name}: {change.label} is in year {change.year}, beyond this forecast.")
        for delivery in self.deliveries:
            where = f"{self.name}: {delivery.label}"
            if delivery.first_year >= end:
                warn(f"{where} begins in year {delivery.first_year}, beyond this forecast.")
            if delivery.ages is None:
                continue
            found, modelled = age_label(*delivery.ages), age_label(youngest, oldest)
            advice = f"For those vaccinated before age {youngest:g}, use coverage on [[entry]]."
            if delivery.ages[1] <= youngest or delivery.ages[0] >= oldest:
                raise InputError(
                    f"{where}: the ages {found} are outside the model's {modelled}. {advice}"
                )
            if 0 < delivery.ages[0] < youngest:
                warn(f"{where}: only the part of {found} inside {modelled} is reached. {advice}")

    def in_words(self) -> str:
        if not self.deliveries:
            return f"{self.name} changes only parameters."
        month = f" Its years begin in month {self.month}." if self.month > 1 else ""
        return f"{self.name}: {self.vaccine}.{month}"

    def table(self) -> pd.DataFrame:
        rows = [
            {
                "activity": delivery.label,
                "sex": delivery.sex,
                "ages": age_label(*delivery.ages) if delivery.ages else "on entry",
                "share": ", ".join(
                    x if isinstance(x, str) else f"{100 * x:.3g}%" for x in delivery.shares
                ),
                "of": "the still unvaccinated, each year" if delivery.ages else "each cohort",
                "years": f"from {delivery.first_year}"
                + ("" if math.isinf(delivery.last_year) else f" to {delivery.last_year:g}"),
            }
            for delivery in self.deliveries
        ]
        rows += [
            {
                "activity": change.label,
                "sets": f"{name} to {formula}",
                "years": f"from {change.year}",
            }
            for change in self.changes
            for name, formula in change.settings
        ]
        return pd.DataFrame(rows).fillna("")


def _written(number: Number) -> str:
    return number if isinstance(number, str) else f"{number:g}"
