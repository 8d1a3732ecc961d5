"""Which programmes a forecast or a simulation follows, and over which years."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from hpvjax.errors import InputError, check_range, located, suggest, warn
from hpvjax.model.clock import Clock
from hpvjax.model.scope import SUFFIXES, resolve
from hpvjax.model.screening import workload_names
from hpvjax.model.types import TypeGroup
from hpvjax.study.economics import Economics
from hpvjax.study.files.checks import check_changes
from hpvjax.study.files.economics_checks import (
    PRICED_YEARS,
    check_begins_in_time,
    check_is_priced,
    check_priced_years,
    last_priced_year,
)
from hpvjax.study.files.economics_files import check_economics
from hpvjax.study.files.programme_checks import check_can_follow, programme_for, warn_of_what_stops
from hpvjax.study.programmes import MOST_YEARS, Programme
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.study.unknowns import Unknown, unknowns_among
from hpvjax.tables.words import FIRST_YEAR, LAST_YEAR

ProgrammeSource: TypeAlias = str | Path | Mapping[str, Any]
NONE = "none"
CURRENT = "current"
STOP = "stop"
USUAL_YEARS = 80
_USUAL_END = 2100
_MOST_PROGRAMMES = 20


def this_year() -> int:
    return date.today().year


@dataclass(frozen=True)
class Horizon:
    """The years that a user asks for, as `vaccinate` documents them."""

    years: int | None = None
    until: int | None = None
    start: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, Real) and value % 1 == 0:
                vars(self)[name] = math.floor(value)
            elif value is not None:
                raise InputError(f"--{name} is {value!r:.80}; expected a whole number.")


@dataclass(frozen=True)
class Scenarios:
    """The reported scenarios, on one clock. In calendar time, `none` and `current` come first."""

    reported: tuple[Scenario, ...]
    clock: Clock
    baseline: Scenario = Scenario(NONE)  # noqa: RUF009 (it is frozen)
    notes: tuple[str, ...] = ()
    usual_first_year: int = 0  # the first year, unless a programme begins before it
    economics: Economics | None = None  # with its first year filled in
    stop: Scenario | None = None  # what costs are measured from, unless that is the baseline
    start: int | None = None  # the calendar year of year 0, if a programme counts from that
    against: str | None = None  # the comparator that the user named
    types: tuple[TypeGroup, ...] = ()  # the study's

    def __iter__(self) -> Iterator[Scenario]:
        return iter(self.reported)

    @property
    def solved(self) -> list[Scenario]:
        """The baseline, and then every other that is reported or priced."""
        others = [x for x in (*self.reported, self.stop) if x and x is not self.baseline]
        return [self.baseline, *others]

    @property
    def choices(self) -> tuple[Scenario, ...]:
        """The scenarios that can still be chosen, from the one that gives no more doses."""
        return self.stop or self.baseline, *(x for x in self if x is not self.baseline)

    @property
    def comparator(self) -> Scenario:
        """The choice that the user named, or else what goes on if nothing is decided."""
        choices = {scenario.name: scenario for scenario in self.choices}
        if self.against is None:
            return choices.get(CURRENT, self.choices[0])
        if self.against == NONE and self.stop:
            raise InputError(
                f"--against is '{NONE}', but people were vaccinated before costs are counted, and "
                f"the past cannot be chosen. Give '{STOP}', which has no further doses."
            )
        name = self.against if self.against in choices else Path(self.against).stem
        if name not in choices:
            raise InputError(
                f"--against is '{self.against}'; expected one of the choices: {', '.join(choices)}."
            )
        return choices[name]

    def compared_with(self, against: str | None) -> "Scenarios":
        """Return them with this comparator, or else their own, having checked that it is there."""
        named = self if against is None else replace(self, against=str(against))
        name = named.comparator.name
        return named if named.against is None else replace(named, against=name)

    @property
    def years_used(self) -> dict[str, int]:
        """The years that results depend on, for a run's record. Some follow from today's date."""
        years = {
            "first_year": self.clock.first_year,
            "last_year": int(self.clock.programme_years[-1]),
            "start": self.start,
            "discounted_to": self.economics.first_year if self.economics else None,
        }
        return {name: year for name, year in years.items() if year is not None}

    @property
    def unknowns(self) -> list[Unknown]:
        """The priors that the programmes and any economics state."""
        own = [unknown for scenario in self for unknown in self._unknowns_of(scenario)]
        return unknowns_among([*own, *(self.economics.unknowns if self.economics else ())])

    def _unknowns_of(self, scenario: Scenario) -> list[Unknown]:
        """Leave out any efficacy against types that the study lacks."""
        members = [member for group in self.types for member in group.members]
        used = {x.efficacy_against(member) for x in scenario.vaccines for member in members}
        idle = {efficacy for x in scenario.vaccines for efficacy in x.efficacies} - used
        return [x for x in scenario.unknowns if not (members and x in idle)]

    @property
    def workload(self) -> list[str]:
        """The names of the counts of tests and treatments, where any scenario screens."""
        return workload_names([x.pathway for scenario in self.solved for x in scenario.screens])

    def shared_in_words(self, study: Study) -> list[str]:
        """Return a sentence on each unknown, or named parameter, that several programmes have."""
        holders: dict[str, list[str]] = {}
        for scenario in self:
            named = [f"the parameter {x}" for x in scenario.named if study.is_estimated(x)]
            for name in dict.fromkeys([*(x.name for x in self._unknowns_of(scenario)), *named]):
                holders.setdefault(name, []).append(scenario.name)
        shared: dict[str, list[str]] = {}
        for name, scenarios in holders.items():
            if len(scenarios) > 1:
                shared.setdefault(_listed(scenarios), []).append(name)
        if self.economics and self.economics.unknowns:
            shared["all programmes"] = [unknown.name for unknown in self.economics.unknowns]
        return [
            f"In each draw, {who} share one value of: {'; '.join(x)}." for who, x in shared.items()
        ]

    def clock_of(self, scenario: Scenario) -> Clock:
        """Return the clock as it would be were the scenario the only one asked for."""
        if not self.clock.is_calendar:
            return self.clock
        first_year = self.usual_first_year
        if scenario.own:
            first_year = min(first_year, scenario.own.first_year)
        return Clock.calendar(first_year, self.clock.end)

    def leaves_alone(self, scenario: Scenario, group: TypeGroup) -> bool:
        """Return whether a scenario does nothing about these types that the baseline does not."""
        efficacies = [x.efficacy_against(y) for x in scenario.vaccines for y in group.members]
        is_alike = scenario.changes == self.baseline.changes
        is_alike &= scenario.screens == self.baseline.screens
        return is_alike and all(x == 0 for x in efficacies)

    def years_left_alone(self, scenario: Scenario) -> int:
        """Return how many years pass before it does anything that the baseline does not."""
        years = [stage.first_dose for stage in scenario.stages]
        years += [x.year for x in scenario.changes if x not in self.baseline.changes]
        if scenario.own and scenario.screens != self.baseline.screens:
            years += [screen.first_year for screen in scenario.own.screens]
        return int((self.clock.programme_years < min(years, default=np.inf)).sum())

    def only_the_last(self) -> "Scenarios":
        return replace(self, reported=self.reported[-1:])


def choose_scenarios(
    study: Study,
    sources: Sequence[ProgrammeSource],
    horizon: Horizon,
    values: np.ndarray,
    economics: Economics | None = None,
    free: tuple[str, ...] = (),
    *,
    from_zero: bool = False,
) -> Scenarios:
    """Return the scenarios, on the study's own clock, or else with years counted `from_zero`.

    `values` are the draws that will be used. `free` are parameters that count as estimated, though
    this study holds them at one value. If it has no programme, `none` stands for `current`.
    """
    economics = with_first_year(study, economics) if economics else None
    if study.in_calendar_time and not from_zero:
        usual, taken = _in_calendar_years(study, horizon, economics), [NONE, CURRENT]
        sources = [x for x in sources if x not in taken]
    else:
        usual, taken = _in_counted_years(study, horizon, economics), [NONE]
    clock, past = usual.clock, [x.own for x in usual if x.own]
    check_range(
        "The number of programmes", len(sources), 0 if usual.reported else 1, _MOST_PROGRAMMES
    )
    programmes = [programme_for(study, source) for source in sources]
    _check_names(programmes, taken)
    counted = [x.name for x in programmes if clock.is_calendar and not x.in_calendar_years]
    if horizon.start is not None and not counted:
        warn("--start is unused: it is for a programme that counts its years from 0.")
    programmes = [_checked(study, x, usual, values, free) for x in programmes]
    reported = *usual, *(Scenario.of(x.name, *past, x) for x in programmes)
    for measure in study.measures:
        if any(measure.name in scenario.workload for scenario in reported):
            raise InputError(
                f"Screening counts its own '{measure.name}', and the study has a measure of that "
                "name. Give the measure another."
            )

    if clock.is_calendar:
        first_year = min([clock.first_year, *(x.first_year for x in programmes)])
        clock = Clock.calendar(first_year, clock.end)
    notes = [f"{name} counts its years from 0, which is {usual.start} here." for name in counted]
    scenarios = replace(
        usual,
        reported=reported,
        clock=clock,
        notes=(*notes, *_vaccines_in_words(study, programmes)),
        start=usual.start if counted else None,
        types=study.types,
    )
    return with_economics(study, scenarios, economics) if economics else scenarios


def _in_calendar_years(study: Study, horizon: Horizon, economics: Economics | None) -> Scenarios:
    """Return `none` and `current`, over the years that they would have alone."""
    first, last = study.first_year or study.last_year + 1, _USUAL_END
    if economics and economics.first_year:
        first, last = min(first, economics.first_year), last_priced_year(economics)
    if horizon.years is not None:
        if horizon.until is not None:
            raise InputError("--years and --until both say when to end. Give one or the other.")
        check_range("The number of years", horizon.years, 1, LAST_YEAR - study.last_year)
        last = study.last_year + horizon.years
    last = last if horizon.until is None else horizon.until
    start = this_year() + 1 if horizon.start is None else horizon.start
    _check_year("--until", last, first)
    _check_year("--start", start, FIRST_YEAR)
    past = [study.programme] if study.programme else []
    baseline = replace(Scenario.of(NONE, *past), stages=(), own=None)
    reported = baseline, *(Scenario.of(CURRENT, programme) for programme in past)
    clock = Clock.calendar(first, last)
    return Scenarios(reported, clock, baseline, usual_first_year=first, start=start)


def _in_counted_years(study: Study, horizon: Horizon, economics: Economics | None) -> Scenarios:
    """Return no scenario yet, over years that are counted from 0."""
    if horizon.until is not None or horizon.start is not None:
        raise InputError(
            f"--until and --start take calendar years, and the study '{study.name}' has no "
            "programme or demography to set them by. Give --years."
        )
    usual_years = PRICED_YEARS if economics else USUAL_YEARS
    years = usual_years if horizon.years is None else horizon.years
    check_range("The number of years", years, 1, MOST_YEARS)
    return Scenarios((), Clock.counted(years))


def _checked(
    study: Study, programme: Programme, usual: Scenarios, values: np.ndarray, free: tuple[str, ...]
) -> Programme:
    """Return a programme with the vaccines and the years that it has beside the usual scenarios."""
    current = study.programme if usual.clock.is_calendar else None
    with located(programme.name):
        check_changes(study, programme, values)
        _check_named(study, programme, values)
    programme = programme.after(current) if current else programme
    programme.check_vaccines(study.types)
    if usual.start and not programme.in_calendar_years:
        programme = programme.starting_in(usual.start)
    if programme.in_calendar_years and not usual.clock.is_calendar:
        raise InputError(
            f"{programme.name}: found the year {programme.first_year}; expected 0 to "
            f"{MOST_YEARS}, counted from the programme's start. Calendar years need a study "
            "with a programme of its own, and --until."
        )
    last_year = int(usual.clock.programme_years[-1])
    programme.check_against(study.structure, last_year + 1)
    check_can_follow(study, programme, free)
    if current:
        warn_of_what_stops(current, programme, study.structure, last_year)
    if study.people.demography and FIRST_YEAR <= programme.first_year < this_year():
        warn(
            f"{programme.name} would start in {programme.first_year}, a year that has passed. Give "
            "it a later first_year, or --start if it counts from 0. What has happened already "
            "belongs in the study's own programme."
        )
    return programme


def _vaccines_in_words(study: Study, programmes: Sequence[Programme]) -> list[str]:
    """Name each programme's vaccine. With types, results depend on that above all."""
    givers: dict[str, list[str]] = {}
    for programme in programmes if study.types else ():
        for vaccine in programme.vaccines:
            givers.setdefault(str(vaccine), []).append(programme.name)
    return [f"In {_listed(names)}, people get: {vaccine}." for vaccine, names in givers.items()]


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def with_first_year(study: Study, economics: Economics) -> Economics:
    """Return economics that suit the study, with a first year that no programme has a say in."""
    economics = check_economics(economics, study)
    if not study.in_calendar_time:
        return replace(economics, first_year=economics.first_year or 0)
    first_year = this_year() if economics.first_year is None else economics.first_year
    _check_year("economics: first_year", first_year, FIRST_YEAR)
    return replace(economics, first_year=first_year)


def with_economics(study: Study, scenarios: Scenarios, economics: Economics) -> Scenarios:
    """Return the scenarios with these economics, having checked that they can be priced."""
    economics = with_first_year(study, economics)
    check_priced_years(economics, scenarios.clock)
    first_year = economics.first_year or 0
    current = study.programme
    programmes = [x.own for x in scenarios if x.own and x.own is not current]
    for programme in programmes:
        check_begins_in_time(programme, current, first_year)

    stop = None
    if current and current.deliveries and current.first_dose < first_year:
        stop = replace(Scenario.of(STOP, current), own=None, stops_in=first_year)
        _check_names(programmes, taken=[STOP])
    scenarios = replace(scenarios, economics=economics, stop=stop)
    for scenario in scenarios.choices:
        check_is_priced(scenario, economics, current)
    known = scenarios.workload + [f"tests[{x}]" for kind, x in study.screening if kind == "tests"]
    for name in (x.measure for x in economics.outcomes if scenarios.workload):
        if name.startswith("tests[") and name not in known:
            warn(f"The economics price {name}, and there is no such test. {suggest(name, known)}")
    return scenarios


def _check_year(what: str, year: int, earliest: int) -> None:
    if not earliest <= year <= LAST_YEAR:
        raise InputError(f"{what} is {year}; expected a year from {earliest} to {LAST_YEAR}.")


def _check_names(programmes: Sequence[Programme], taken: list[str]) -> None:
    for name, count in Counter(programme.name for programme in programmes).items():
        if count > 1:
            raise InputError(f"Two programmes have the name '{name}'. Give each its own.")
        if name in taken:
            raise InputError(f"The name '{name}' is taken. Give the programme another.")


def _check_named(study: Study, programme: Programme, values: np.ndarray) -> None:
    """Check that each parameter that it names is one number, in its range in every draw."""
    for name, definition in programme.named.items():
        for parameters in map(study.parameters_of, study.type_groups):
            if not any(resolve(name, sex, parameters) for sex in SUFFIXES):
                raise InputError(
                    f"the study has no parameter '{name}'. {suggest(name, parameters)}"
                )
        if not study.is_single_number(name):
            raise InputError(f"{name} varies by group; expected a single number.")
        by_group = study.parameter_map.numbers_by_group([name], values)
        drawn = np.hstack([numbers[name] for numbers in by_group])
        beyond = drawn[~definition.admits(drawn) & ~np.isnan(drawn)]
        if len(beyond):
            raise InputError(
                f"{name} reaches {beyond[0]:.3g}; expected a value {definition.allowed}."
            )
