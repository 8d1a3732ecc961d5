"""A programme: who is vaccinated or screened, when, and with what."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import pandas as pd

from hpvjax.errors import InputError, located, warn
from hpvjax.model.formulas import Formula
from hpvjax.model.parameters import Definition
from hpvjax.model.screening import Pathway
from hpvjax.model.structure import SEXES, Structure, age_label
from hpvjax.model.types import TypeGroup, by_number
from hpvjax.study.priors import Prior
from hpvjax.study.vaccines import EVERY_TYPE, Number, Vaccine, usual_vaccine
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
    "screen": "each cohort",
}


# The checked settings of tests and pathways, by such keys as ("tests", "dna").
ScreeningKeys: TypeAlias = dict[tuple[str, str], dict[str, Any]]


@dataclass(frozen=True)
class Activity(ABC):
    """A way of reaching people. `shares` apply from `first_year`, the last until `last_year`."""

    kind: str  # entry, round, campaign or screen
    number: int  # among its programme's tables of that kind
    sex: str
    shares: tuple[Number, ...]
    first_year: int
    last_year: float
    among: str = field(default="", kw_only=True)  # a level of the stratum, or "" for everyone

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

    def share_in(self, year: int) -> Number:
        if not self.first_year <= year <= self.last_year:
            return 0.0
        return self.shares[min(year - self.first_year, len(self.shares) - 1)]

    @abstractmethod
    def years_of_age(self, structure: Structure) -> Iterable[int]:
        """Return each year of age that it reaches."""

    def people(self, structure: Structure) -> set[tuple[str, bool, int]]:
        """Return whom it is for, by sex, whether they are in any stratum, and year of age."""
        levels = [self.among == structure.stratum] if self.among else [False, True]
        return set(itertools.product(self.sexes, levels, self.years_of_age(structure)))

    def overlap(self, other: "Activity", structure: Structure) -> str:
        """Return words for the youngest people whom both reach in one year, if there are any."""
        first = max(self.first_year, other.first_year)
        for year in range(first, first + max(len(self.shares), len(other.shares))):
            if self.share_in(year) and other.share_in(year):
                both = self.people(structure) & other.people(structure)
                sexes = " and ".join(sorted({sex for sex, _, _ in both}))
                return sexes and f"{sexes}s aged {min(age for *_, age in both)} in year {year}"
        return ""


@dataclass(frozen=True)
class Delivery(Activity):
    """An entry, a round or a campaign of vaccination."""

    ages: tuple[float, float] | None = None  # of a round or a campaign
    entry_age: int | None = None  # by default, the model's first
    vaccine: Vaccine = Vaccine()  # noqa: RUF009 (it is frozen); only the keys that it gives itself

    @property
    def ages_in_words(self) -> str:
        if self.ages:
            return age_label(*self.ages)
        return "on entry" if self.entry_age is None else f"on turning {self.entry_age}"

    def reached_ages(self, structure: Structure) -> tuple[float, float]:
        """Return its ages. An entry is a round at one age, by default the model's first."""
        age = structure.age_edges[0] if self.entry_age is None else self.entry_age
        return self.ages or (age, age + 1)

    def years_of_age(self, structure: Structure) -> range:
        return range(*(int(min(x, structure.age_edges[-1])) for x in self.reached_ages(structure)))


@dataclass(frozen=True)
class Screen(Activity):
    """Visits to a pathway at some ages. Its shares are of each cohort, at each of them."""

    ages: tuple[int, ...]
    pathway: Pathway  # only a name, until the programme meets its study
    ever: float  # the share of people who ever come
    priors: tuple[tuple[str, Prior], ...] = ()  # the unknowns, by their names in the pathway

    @property
    def ages_in_words(self) -> str:
        return ", ".join(map(str, self.ages))

    def years_of_age(self, structure: Structure) -> tuple[int, ...]:
        return self.ages


@dataclass(frozen=True)
class Change:
    """A change sets parameters to formulas in the fitted values, from the start of a year on."""

    label: str
    year: int
    settings: tuple[tuple[str, Formula], ...]


@dataclass(frozen=True)
class Cost:
    """A cost is spent each year on each person of a sex and some ages."""

    label: str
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
    screens: tuple[Screen, ...] = ()
    screening: ScreeningKeys = field(default_factory=dict, hash=False)  # that it declares itself

    @property
    def activities(self) -> tuple[Delivery | Screen, ...]:
        return *self.deliveries, *self.screens

    def vaccine_of(self, delivery: Delivery) -> Vaccine:
        # A prior at the top is one unknown, however many deliveries take it.
        own = self.vaccine.with_unknowns() if self.vaccine.is_stated else self.vaccine
        vaccine = delivery.vaccine.within(own)
        if not vaccine.is_stated:
            vaccine = replace(self.inherited, **vaccine.given())
        return vaccine.with_unknowns()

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
        """These are the vaccines of the deliveries that begin last."""
        last = max((delivery.first_year for delivery in self.deliveries), default=0)
        latest = [self.vaccine_of(x) for x in self.deliveries if x.first_year == last]
        return list(dict.fromkeys(latest)) or [self.vaccine]

    @property
    def beginnings(self) -> list[tuple[int, str]]:
        """The first year and the label of each change and each activity."""
        years = [(change.year, change.label) for change in self.changes]
        return years + [(activity.first_year, activity.label) for activity in self.activities]

    @property
    def first_year(self) -> int:
        return min(self.beginnings)[0]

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
        settings += [(share, _SHARE) for share in self.named_shares]
        return {name: kind for name, kind in settings if isinstance(name, str)}

    @property
    def named_shares(self) -> list[str]:
        """The parameters that give its coverage, which is the same whatever the type."""
        shares = (share for activity in self.activities for share in activity.shares)
        return list(dict.fromkeys(share for share in shares if isinstance(share, str)))

    def starting_in(self, year: int) -> "Programme":
        """Return the programme with this calendar year as its year 0."""

        def later(parts: tuple) -> tuple:
            return tuple(
                replace(x, first_year=x.first_year + year, last_year=x.last_year + year)
                for x in parts
            )

        changes = tuple(replace(change, year=change.year + year) for change in self.changes)
        deliveries, screens, costs = map(later, (self.deliveries, self.screens, self.costs))
        return replace(self, deliveries=deliveries, screens=screens, changes=changes, costs=costs)

    def check_vaccines(self, groups: Sequence[TypeGroup]) -> None:
        """Check its vaccines against the study's groups of types, if that declares any."""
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
        """Check its ages against the model's. `end` is the first year that is not computed."""
        with located(self.name):
            for activity in self.activities:
                with located(activity.label):
                    _check_ages(activity, structure)
            _check_entries_apart(self.deliveries, structure)
        for year, label in self.beginnings:
            if year >= end:
                warn(f"{self.name}: {label} begins in year {year}, beyond this forecast.")

    def in_words(self) -> str:
        if not self.deliveries:
            does = "screens, and gives no doses" if self.screens else "changes only parameters"
            return f"{self.name} {does}."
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
        rows = []
        vaccines = self.vaccines
        for activity in self.activities:
            is_single_round = activity.kind == "round" and activity.first_year == activity.last_year
            row = {
                "activity": activity.label,
                "sex": f"{activity.sex}, {activity.among}" if activity.among else activity.sex,
                "ages": activity.ages_in_words,
                "share": ", ".join(map(_as_percentage, activity.shares)),
                "of": _WHOSE_SHARE["campaign" if is_single_round else activity.kind],
                "years": _years_in_words(activity),
            }
            if isinstance(activity, Screen):
                row["pathway"] = activity.pathway.name
                row["of"] += f"; {_as_percentage(activity.ever)} ever come"
            elif len(vaccines) > 1:
                row["vaccine"] = str(1 + vaccines.index(self.vaccine_of(activity)))
            rows.append(row)
        rows += [
            {"activity": change.label, "sets": f"{name} to {new}", "years": f"from {change.year}"}
            for change in self.changes
            for name, new in change.settings
        ]
        for cost in self.costs:
            row = {"activity": cost.label, "sex": cost.sex, "ages": age_label(*cost.ages)}
            each = f"{cost.per_person} a person, each year"
            rows.append(row | {"costs": each, "years": _years_in_words(cost)})
        return pd.DataFrame(rows).fillna("")


def _check_entries_apart(deliveries: Sequence[Delivery], structure: Structure) -> None:
    """Refuse two entries for one cohort at one age, which it passes only once."""
    entries = [(x, x.people(structure)) for x in deliveries if x.kind == "entry"]
    for (a, people), (b, others) in itertools.combinations(entries, 2):
        year = max(a.first_year, b.first_year)
        if year <= min(a.last_year, b.last_year) and people & others:
            raise InputError(
                f"{a.label} and {b.label} both give the coverage of year {year}'s cohort. "
                "Give the earlier one a last_year."
            )


def _check_ages(activity: Delivery | Screen, structure: Structure) -> None:
    youngest, oldest = structure.age_edges[0], structure.age_edges[-1]
    modelled = age_label(youngest, oldest)
    if isinstance(activity, Screen):
        for age in activity.ages:
            if not youngest <= age < oldest:
                raise InputError(f"the age {age} is outside the model's {modelled}.")
        return
    low, high = activity.reached_ages(structure)
    if activity.among and low < youngest:
        raise InputError(
            f"found among = '{activity.among}' at the age {low:g}, and the stratum begins at the "
            f"model's first age, {youngest:g}. Begin there, or lower age_edges."
        )
    if not activity.ages:
        _check_entry_age(low, structure)
    elif (high <= youngest and not structure.has_cohorts) or low >= oldest:
        raise InputError(
            f"the ages {activity.ages_in_words} are outside the model's {modelled}. For those "
            f"vaccinated before age {youngest:g}, use coverage on [[entry]]."
        )


def _check_entry_age(age: float, structure: Structure) -> None:
    starts = structure.dosed.age_edges[:-1]
    if age in starts:
        return
    if structure.has_cohorts:
        raise InputError(f"found age = {age}; expected one below {starts[-1] + 1}.")
    advice = "Choose one of them, or add this age to age_edges under [model]."
    if age < starts[0]:
        advice = f"For those vaccinated before age {starts[0]:g}, leave age out."
    raise InputError(
        f"found age = {age}; expected an age at which one of the model's groups begins: "
        f"{', '.join(f'{start:g}' for start in starts)}. {advice}"
    )


def _as_percentage(share: Number) -> str:
    return share if isinstance(share, str) else f"{100 * share:.3g}%"


def _years_in_words(part: Activity | Cost) -> str:
    first, last = part.first_year, part.last_year
    if math.isinf(last):
        return f"from {first}"
    return f"in {first}" if last == first else f"from {first} to {last:g}"
