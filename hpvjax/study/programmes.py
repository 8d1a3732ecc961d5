"""A vaccination programme: who is vaccinated, when, and with what."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from hpvjax.errors import InputError, located, warn
from hpvjax.model.formulas import Formula
from hpvjax.model.parameters import Definition
from hpvjax.model.structure import SEXES, Structure, age_label
from hpvjax.model.types import TypeGroup, by_number
from hpvjax.study.priors import Prior
from hpvjax.study.vaccines import EVERY_TYPE, ByType, Efficacy, Number, Vaccine, usual_vaccine
from hpvjax.tables.words import FIRST_YEAR

OPTIMUM = "optimum"  # the name of the programme that `optimise` writes
MOST_YEARS = 1000
MOST_VACCINES = 8  # each is one more copy of the compartments
_SHARE = Definition("", 0.0, 1.0, False)
_YEARS = Definition("", may_be_infinite=True)
_WHOSE_SHARE = {
    "entry": "each cohort's unvaccinated",
    "round": "the still unvaccinated, each year",
    "campaign": "the still unvaccinated, once",
}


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
    vaccine: Vaccine = Vaccine()  # noqa: RUF009 (it is frozen); only the keys that it gives itself

    @property
    def label(self) -> str:
        return f"{self.kind} {self.number}"

    @property
    def sexes(self) -> tuple[str, ...]:
        return SEXES if self.sex == "both" else (self.sex,)

    @property
    def is_single_round(self) -> bool:
        return self.ages is not None and self.first_year == self.last_year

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
        return _years_in_words(self.first_year, self.last_year)

    def reached_ages(self, structure: Structure) -> tuple[float, float]:
        """Return its ages. An entry is a round at one age, by default the model's first."""
        age = structure.age_edges[0] if self.entry_age is None else self.entry_age
        return self.ages or (age, age + 1)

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
class Cost:
    """What is spent each year on each person of a sex and some ages, as on screening."""

    sex: str
    ages: tuple[float, float]
    per_person: float | Prior
    first_year: int
    last_year: float


@dataclass(frozen=True)
class Programme:
    name: str
    vaccine: Vaccine
    deliveries: tuple[Delivery, ...]
    month: int = 1
    notes: str = ""  # the comments that its file begins with
    changes: tuple[Change, ...] = ()  # in order of time
    adds: bool = False  # whether it comes on top of the current programme, or replaces that
    inherited: Vaccine = Vaccine()  # noqa: RUF009 (it is frozen); the study's, for want of its own
    costs: tuple[Cost, ...] = ()
    # What a built-in programme gives in a study with types.
    with_types: Vaccine | None = field(default=None, compare=False)

    @property
    def efficacy(self) -> Efficacy | ByType | None:
        return self.vaccine.efficacy

    def vaccine_of(self, delivery: Delivery) -> Vaccine:
        # A prior at the top is one unknown, however many deliveries take it.
        own = self.vaccine.with_unknowns() if self.vaccine.is_stated else self.vaccine
        return delivery.vaccine.within(own).or_else(self.inherited).with_unknowns()

    def for_types(
        self, groups: Sequence[TypeGroup], current: "Programme | None" = None
    ) -> "Programme":
        """Return a built-in programme with a real vaccine, if the study has types.

        One that names no product gives the current programme's, or else the usual one.
        """
        if not groups or self.with_types is None:
            return replace(self, with_types=None)
        vaccine = self.with_types
        if not vaccine.is_stated and not (current and current.deliveries):
            vaccine = usual_vaccine(groups)
        return replace(self, vaccine=vaccine, with_types=None)

    def after(self, current: "Programme") -> "Programme":
        """Return it with the current programme's latest vaccine, wherever it states none."""
        if all(self.vaccine_of(delivery).is_stated for delivery in self.deliveries):
            return self
        latest = current.latest_vaccines
        if len(latest) > 1:
            raise InputError(
                f"{self.name} states no vaccine, and the study's latest deliveries give "
                f"{len(latest)}: {'; '.join(map(str, latest))}. Give vaccine or efficacy in its "
                "file, with any doses and price."
            )
        return replace(self, inherited=latest[0])

    @property
    def vaccines(self) -> list[Vaccine]:
        return list(dict.fromkeys(map(self.vaccine_of, self.deliveries)))

    @property
    def latest_vaccines(self) -> list[Vaccine]:
        """Those of the deliveries that begin last."""
        last = max((delivery.first_year for delivery in self.deliveries), default=0)
        latest = [self.vaccine_of(x) for x in self.deliveries if x.first_year == last]
        return list(dict.fromkeys(latest)) or [self.vaccine]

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
        settings: list[tuple[object, Definition]] = []
        for vaccine in self.vaccines or [self.vaccine]:
            settings.append((vaccine.duration, _YEARS))
            settings += [(efficacy, _SHARE) for efficacy in vaccine.efficacies]
        for delivery in self.deliveries:
            settings += [(share, _SHARE) for share in delivery.shares]
        return {name: kind for name, kind in settings if isinstance(name, str)}

    @property
    def named_shares(self) -> list[str]:
        """The parameters that give its coverage, which is the same whatever the type."""
        shares = (share for delivery in self.deliveries for share in delivery.shares)
        return list(dict.fromkeys(share for share in shares if isinstance(share, str)))

    def starting_in(self, year: int) -> "Programme":
        """With its year 0 as that calendar year."""

        def later(parts: tuple) -> tuple:
            return tuple(
                replace(x, first_year=x.first_year + year, last_year=x.last_year + year)
                for x in parts
            )

        changes = tuple(replace(change, year=change.year + year) for change in self.changes)
        return replace(
            self, deliveries=later(self.deliveries), changes=changes, costs=later(self.costs)
        )

    def check_vaccines(self, groups: Sequence[TypeGroup]) -> None:
        """`groups` are the study's groups of types, if it declares any."""
        vaccines = self.vaccines
        if len(vaccines) > MOST_VACCINES:
            raise InputError(
                f"{self.name}: found {len(vaccines)} vaccines that differ in product, efficacy, "
                f"doses or price; the limit is {MOST_VACCINES}."
            )
        members = [member for group in groups for member in group.members]
        for vaccine in vaccines:
            if not vaccine.is_stated:
                or_product = ", or 'vaccine'" if groups else ""
                raise InputError(f"{self.name}: 'efficacy' is missing{or_product}.")
            if vaccine.by_type.keys() - {EVERY_TYPE} and not groups:
                found = "a table of efficacy by type"
                if vaccine.vaccine:
                    found = f'vaccine = "{vaccine.vaccine}"'
                raise InputError(
                    f"{self.name}: found {found}, and the study has no [types]. Expected one "
                    "efficacy for the types that it pools, such as efficacy = 0.95."
                )
            if vaccine.is_by_type and vaccine.by_type.keys().isdisjoint([*members, EVERY_TYPE]):
                warn(
                    f"{self.name}: its vaccine is against HPV-{by_number(list(vaccine.by_type))}, "
                    f"and the study has only HPV-{by_number(members)}, so it protects nobody."
                )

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
        sentences = [f"{self.name}: {self.vaccines[0]}."]
        if len(self.vaccines) > 1:
            numbered = (f"Vaccine {n}: {x}." for n, x in enumerate(self.vaccines, start=1))
            sentences = [f"{self.name} has {len(self.vaccines)} vaccines.", *numbered]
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
                "of": _WHOSE_SHARE["campaign" if delivery.is_single_round else delivery.kind],
                "years": delivery.years_in_words,
            }
            for delivery in self.deliveries
        ]
        vaccines = self.vaccines
        if len(vaccines) > 1:
            for row, delivery in zip(rows, self.deliveries, strict=True):
                row["vaccine"] = str(1 + vaccines.index(self.vaccine_of(delivery)))
        for change in self.changes:
            rows += [
                {
                    "activity": change.label,
                    "sets": f"{name} to {new}",
                    "years": f"from {change.year}",
                }
                for name, new in change.settings
            ]
        for number, cost in enumerate(self.costs, start=1):
            rows.append(
                {
                    "activity": f"cost {number}",
                    "sex": cost.sex,
                    "ages": age_label(*cost.ages),
                    "costs": f"{cost.per_person} a person, each year",
                    "years": _years_in_words(cost.first_year, cost.last_year),
                }
            )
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
    if (ages[1] <= youngest and not structure.has_cohorts) or ages[0] >= oldest:
        raise InputError(f"{where}: the ages {found} are outside the model's {modelled}. {advice}")


def _check_entry_age(age: int, structure: Structure, where: str) -> None:
    starts = structure.dosed.age_edges[:-1]
    if age in starts:
        return
    if structure.has_cohorts:
        raise InputError(f"{where}: found age = {age}; expected one below {starts[-1] + 1}.")
    advice = "Choose one of them, or add this age to age_edges under [model]."
    if age < starts[0]:
        advice = f"For those vaccinated before age {starts[0]:g}, leave age out."
    raise InputError(
        f"{where}: found age = {age}; expected an age at which one of the model's groups begins: "
        f"{', '.join(f'{start:g}' for start in starts)}. {advice}"
    )


def _as_percentage(share: Number) -> str:
    return share if isinstance(share, str) else f"{100 * share:.3g}%"


def _years_in_words(first: int, last: float) -> str:
    if math.isinf(last):
        return f"from {first}"
    return f"in {first}" if last == first else f"from {first} to {last:g}"
