"""A vaccination programme: who is vaccinated, when, and with what."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import pandas as pd

from hpvjax.errors import InputError, located, warn
from hpvjax.model.formulas import Formula
from hpvjax.model.parameters import Definition
from hpvjax.model.structure import SEXES, Structure, age_label
from hpvjax.study.priors import Prior
from hpvjax.tables.words import FIRST_YEAR

MOST_YEARS = 1000
Number: TypeAlias = float | str  # or the name of one of the study's parameters
_SHARE = Definition("", 0.0, 1.0, False)
_YEARS = Definition("", may_be_infinite=True)
_WHOSE_SHARE = {
    "entry": "each cohort's unvaccinated",
    "round": "the still unvaccinated, each year",
    "campaign": "the still unvaccinated, once",
}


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
    """One way of reaching people. `shares` apply from `first_year`, the last until `last_year`."""

    kind: str  # entry, round or campaign
    number: int  # among its programme's tables of that kind
    sex: str
    shares: tuple[Number, ...]
    first_year: int
    last_year: float
    ages: tuple[float, float] | None = None  # of a round or a campaign
    entry_age: int | None = None  # by default, the model's first

    @property
    def label(self) -> str:
        return f"{self.kind} {self.number}"

    @property
    def sexes(self) -> tuple[str, ...]:
        return SEXES if self.sex == "both" else (self.sex,)

    @property
    def last_change(self) -> float:
        if math.isinf(self.last_year):
            return self.first_year + len(self.shares) - 1
        return self.last_year + 1

    @property
    def ages_in_words(self) -> str:
        if self.ages:
            return age_label(*self.ages)
        return "on entry" if self.entry_age is None else f"on turning {self.entry_age}"

    @property
    def years_in_words(self) -> str:
        if math.isinf(self.last_year):
            return f"from {self.first_year}"
        if self.last_year == self.first_year:
            return f"in {self.first_year}"
        return f"from {self.first_year} to {self.last_year:g}"

    def entry_group(self, structure: Structure) -> int:
        """The age group whose entrants it reaches."""
        return 0 if self.entry_age is None else structure.age_edges.index(self.entry_age)

    def share_in(self, year: int) -> Number:
        if not self.first_year <= year <= self.last_year:
            return 0.0
        return self.shares[min(year - self.first_year, len(self.shares) - 1)]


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
    adds: bool = False  # whether it comes on top of the current programme, or replaces that

    @property
    def efficacy(self) -> Number | Prior | None:
        return self.vaccine.efficacy

    @property
    def first_year(self) -> int:
        years = [delivery.first_year for delivery in self.deliveries]
        return min(years + [change.year for change in self.changes])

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
        settings = [(self.vaccine.duration, _YEARS), (self.vaccine.efficacy, _SHARE)]
        for delivery in self.deliveries:
            settings += [(share, _SHARE) for share in delivery.shares]
        return {name: kind for name, kind in settings if isinstance(name, str)}

    def starting_in(self, year: int) -> "Programme":
        """With its year 0 as that calendar year."""
        deliveries = (
            replace(x, first_year=x.first_year + year, last_year=x.last_year + year)
            for x in self.deliveries
        )
        changes = (replace(change, year=change.year + year) for change in self.changes)
        return replace(self, deliveries=tuple(deliveries), changes=tuple(changes))

    def check_has_efficacy(self) -> None:
        if self.deliveries and self.vaccine.efficacy is None:
            raise InputError(f"{self.name}: 'efficacy' is missing.")

    def check_against(self, structure: Structure, end: float = math.inf) -> None:
        """`end` is the first year that is not computed."""
        for change in self.changes:
            if change.year >= end:
                warn(f"{self.name}: {change.label} is in year {change.year}, beyond this forecast.")
        for delivery in self.deliveries:
            where = f"{self.name}: {delivery.label}"
            if delivery.first_year >= end:
                warn(f"{where} begins in year {delivery.first_year}, beyond this forecast.")
            if delivery.ages:
                _check_ages(delivery.ages, structure, where)
            elif delivery.entry_age is not None:
                _check_entry_age(delivery.entry_age, structure, where)
        with located(self.name):
            check_entries_apart(self.deliveries, structure.age_edges[0])

    def in_words(self) -> str:
        if not self.deliveries:
            return f"{self.name} changes only parameters."
        sentences = [f"{self.name}: {self.vaccine}."]
        if self.month > 1:
            sentences.append(f"Its years begin in month {self.month}.")
        if self.adds:
            sentences.append("It comes on top of the current programme.")
        return " ".join(sentences)

    def table(self) -> pd.DataFrame:
        rows = [
            {
                "activity": delivery.label,
                "sex": delivery.sex,
                "ages": delivery.ages_in_words,
                "share": ", ".join(map(_as_percentage, delivery.shares)),
                "of": _WHOSE_SHARE[delivery.kind],
                "years": delivery.years_in_words,
            }
            for delivery in self.deliveries
        ]
        for change in self.changes:
            rows += [
                {
                    "activity": change.label,
                    "sets": f"{name} to {new}",
                    "years": f"from {change.year}",
                }
                for name, new in change.settings
            ]
        return pd.DataFrame(rows).fillna("")


def check_entries_apart(deliveries: Sequence[Delivery], first_age: float | None = None) -> None:
    """A cohort passes an age once, so only one entry may give its coverage there."""
    by_age: dict[float | None, list[Delivery]] = {}
    for delivery in deliveries:
        if delivery.kind == "entry":
            age = first_age if delivery.entry_age is None else delivery.entry_age
            by_age.setdefault(age, []).append(delivery)
    for entries in by_age.values():
        for a, b in itertools.combinations(entries, 2):
            year = max(a.first_year, b.first_year)
            if {*a.sexes} & {*b.sexes} and year <= min(a.last_year, b.last_year):
                raise InputError(
                    f"{a.label} and {b.label} both give the coverage of year {year}'s cohort. "
                    "Give the earlier one a last_year."
                )


def _check_ages(ages: tuple[float, float], structure: Structure, where: str) -> None:
    youngest = structure.age_edges[0]
    oldest = structure.age_edges[-1]
    found = age_label(*ages)
    modelled = age_label(youngest, oldest)
    advice = f"For those vaccinated before age {youngest:g}, use coverage on [[entry]]."
    if ages[1] <= youngest or ages[0] >= oldest:
        raise InputError(f"{where}: the ages {found} are outside the model's {modelled}. {advice}")
    if 0 < ages[0] < youngest:
        warn(f"{where}: only the part of {found} inside {modelled} is reached. {advice}")


def _check_entry_age(age: int, structure: Structure, where: str) -> None:
    starts = structure.age_edges[:-1]
    if age in starts:
        return
    advice = "Choose one of them, or add this age to age_edges under [model]."
    if age < starts[0]:
        advice = f"For those vaccinated before age {starts[0]:g}, leave age out."
    raise InputError(
        f"{where}: found age = {age}; expected an age at which one of the model's groups begins: "
        f"{', '.join(f'{start:g}' for start in starts)}. {advice}"
    )


def _as_percentage(share: Number) -> str:
    return share if isinstance(share, str) else f"{100 * share:.3g}%"


def _written(number: Number) -> str:
    return number if isinstance(number, str) else f"{number:g}"
