"""Which programmes a forecast or a simulation follows, and over which years."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from hpvjax.errors import InputError, check_range, located, suggest, warn
from hpvjax.model.clock import Clock
from hpvjax.model.scope import SUFFIXES, resolve
from hpvjax.model.types import TypeGroup
from hpvjax.study.economics import Economics
from hpvjax.study.files.checks import check_changes
from hpvjax.study.files.economics_files import check_economics
from hpvjax.study.files.programme_checks import warn_of_programme
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.overrides import warn_of_what_stops
from hpvjax.study.programmes import MOST_YEARS, Programme
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.tables.words import FIRST_YEAR, LAST_YEAR

ProgrammeSource: TypeAlias = str | Path | Mapping[str, Any]
NONE = "none"
CURRENT = "current"
STOP = "stop"
USUAL_YEARS = 80
_USUAL_END = 2100
PRICED_YEARS = 100
_FEW_PRICED_YEARS = 50
_MOST_PROGRAMMES = 20


@dataclass(frozen=True)
class Horizon:
    """As `vaccinate` documents them."""

    years: int | None = None
    until: int | None = None
    start: int | None = None


@dataclass(frozen=True)
class Scenarios:
    """Those that are reported, on one clock. In calendar time, `none` and `current` come first."""

    reported: tuple[Scenario, ...]
    clock: Clock
    baseline: Scenario = Scenario(NONE)  # noqa: RUF009 (it is frozen)
    notes: tuple[str, ...] = ()
    usual_first_year: int = 0  # that of `current`, or else the one after the last data
    economics: Economics | None = None  # with its first year filled in
    stop: Scenario | None = None  # what costs are measured from, unless that is the baseline

    def __iter__(self) -> Iterator[Scenario]:
        return iter(self.reported)

    @property
    def followed(self) -> tuple[Scenario, ...]:
        return (*self.reported, self.stop) if self.stop else self.reported

    @property
    def choices(self) -> tuple[Scenario, ...]:
        """Those that can still be chosen, from the one that gives no more doses."""
        return self.stop or self.baseline, *(x for x in self if x is not self.baseline)

    def clock_of(self, scenario: Scenario) -> Clock:
        """As it would be were the scenario the only one asked for."""
        if not self.clock.is_calendar:
            return self.clock
        first_year = self.usual_first_year
        if scenario.own:
            first_year = min(first_year, scenario.own.first_year)
        return Clock.calendar(first_year, self.clock.end)

    def leaves_alone(self, scenario: Scenario, group: TypeGroup) -> bool:
        """Whether the scenario does nothing about these types that the baseline does not."""
        efficacies = [x.efficacy_against(y) for x in scenario.vaccines for y in group.members]
        return scenario.changes == self.baseline.changes and all(x == 0 for x in efficacies)

    def years_left_alone(self, scenario: Scenario) -> int:
        """How many years pass before it does anything that the baseline does not."""
        years = [stage.first_dose for stage in scenario.stages]
        years += [x.year for x in scenario.changes if x not in self.baseline.changes]
        return int((self.clock.programme_years < min(years, default=np.inf)).sum())

    def only_the_last(self) -> "Scenarios":
        return replace(self, reported=self.reported[-1:])


def choose_scenarios(
    study: Study,
    sources: Sequence[ProgrammeSource],
    horizon: Horizon,
    values: np.ndarray,
    economics: Economics | None = None,
) -> Scenarios:
    """On the study's own clock. `values` are the draws that will be used."""
    choose = in_calendar_years if study.in_calendar_time else in_counted_years
    scenarios = choose(study, sources, horizon, values, economics)
    return with_economics(study, scenarios, economics) if economics else scenarios


def in_calendar_years(
    study: Study,
    sources: Sequence[ProgrammeSource],
    horizon: Horizon,
    values: np.ndarray,
    economics: Economics | None = None,
) -> Scenarios:
    """If the study has no programme, `current` is `none`, and only that name is reported."""
    if not study.in_calendar_time:
        raise _needs_calendar_time(study)
    current = study.programme
    past = [current] if current else []
    usual_first_year = current.first_year if current else study.last_year + 1
    start = study.last_year + 1 if horizon.start is None else horizon.start
    _check_year("--start", start, FIRST_YEAR)
    loaded = _load([x for x in sources if x not in (NONE, CURRENT)], study, values)
    programmes = [x if x.in_calendar_years else x.starting_in(start) for x in loaded]
    notes = [
        f"{x.name} counts its years from 0, which is {start} here."
        for x in loaded
        if not x.in_calendar_years
    ]
    if horizon.start is not None and not notes:
        warn("--start is unused: it is for a programme that counts its years from 0.")
    usual_end = _USUAL_END
    if economics:
        first_priced = max(_first_priced_year(economics, programmes), usual_first_year)
        usual_end = min(first_priced + PRICED_YEARS - 1, LAST_YEAR)
    until = _last_year(study, horizon, usual_first_year, usual_end)

    baseline = Scenario(NONE)
    if current:
        baseline = Scenario(NONE, changes=current.changes, costs=current.costs)
    scenarios = [baseline, *(Scenario.of(CURRENT, programme) for programme in past)]
    for programme in programmes:
        if programme.name in (NONE, CURRENT):
            raise InputError(f"The name '{programme.name}' is taken. Give the programme another.")
        if current:
            programme = replace(programme, inherited=current.latest_vaccine)
        programme.check_against(study.structure, until + 1)
        programme.check_vaccines(study.types)
        if current:
            warn_of_what_stops(current, programme, study.structure, until)
        if study.people.demography:
            _warn_of_past_start(programme)
        # With nothing before it, adding and replacing are one.
        warn_of_programme(study, replace(programme, adds=False), current)
        scenarios.append(Scenario.of(programme.name, *past, programme))
    first = min([usual_first_year, *(x.own.first_year for x in scenarios if x.own)])
    clock = Clock.calendar(first, until)
    return Scenarios(tuple(scenarios), clock, baseline, tuple(notes), usual_first_year)


def _first_priced_year(economics: Economics, programmes: Sequence[Programme]) -> int:
    """By default, the first in which a programme differs from `current`, or else next year."""
    if economics.first_year is not None:
        return economics.first_year
    years = [x.first_year for x in programmes]
    years += [cost.first_year for x in programmes for cost in x.costs]
    return min(years, default=date.today().year + 1)


def with_economics(study: Study, scenarios: Scenarios, economics: Economics) -> Scenarios:
    """Return the scenarios with these economics, having checked that they can be priced."""
    check_economics(economics, study)
    clock = scenarios.clock
    programmes = [x.own for x in scenarios if x.own and x.own is not study.programme]
    first_year = _first_priced_year(economics, programmes)
    if economics.first_year is None:
        first_year = max(first_year, clock.first_year)
    last_year = int(clock.programme_years[-1])
    if not clock.first_year <= first_year <= last_year:
        raise InputError(
            f"economics: first_year is {first_year}; expected a year of the forecast, from "
            f"{clock.first_year} to {last_year}. For no costs, give --economics none."
        )
    if last_year + 1 - first_year < _FEW_PRICED_YEARS:
        warn(
            f"Costs and health are counted only from {first_year} to {last_year}. Later benefits "
            f"of doses that were paid for are then not seen: {PRICED_YEARS} years is usual."
        )
    for programme in programmes:
        _check_can_be_priced(programme, first_year)

    stop = None
    current = study.programme
    if current and current.deliveries and current.first_dose < first_year:
        stop = replace(Scenario.of(STOP, current), own=None, stops_in=first_year)
        if any(programme.name == STOP for programme in programmes):
            raise InputError(f"The name '{STOP}' is taken. Give the programme another.")
    scenarios = replace(scenarios, economics=replace(economics, first_year=first_year), stop=stop)
    if not clock.is_calendar and any(programme.name == NONE for programme in programmes):
        raise InputError(f"The name '{NONE}' is taken. Give the programme another.")
    for scenario in scenarios.choices:
        if economics.price is None and any(
            x.price is None for x in scenario.vaccines_from(first_year)
        ):
            raise InputError(
                f"{scenario.name} gives doses that have no price. Give price in its file, or in "
                "the economics."
            )
    return scenarios


def _check_can_be_priced(programme: Programme, first_year: int) -> None:
    if programme.first_year < first_year:
        warn(
            f"{programme.name} begins in {programme.first_year}, and costs are counted from "
            f"{first_year}. So its first years are free, which flatters it."
        )
    if programme.changes and not programme.costs:
        warn(
            f"{programme.name} has a [[change]] and no [[cost]], so that change is priced as free."
        )


def _warn_of_past_start(programme: Programme) -> None:
    if programme.first_year < date.today().year:
        warn(
            f"{programme.name} would start in {programme.first_year}, a year that has passed. Give "
            "it a later first_year, or --start if it counts from 0. What has happened already "
            "belongs in the study's own programme."
        )


def in_counted_years(
    study: Study,
    sources: Sequence[ProgrammeSource],
    horizon: Horizon,
    values: np.ndarray,
    economics: Economics | None = None,
) -> Scenarios:
    if horizon.until is not None or horizon.start is not None:
        raise _needs_calendar_time(study)
    usual_years = PRICED_YEARS if economics else USUAL_YEARS
    years = usual_years if horizon.years is None else horizon.years
    check_range("The number of years", years, 1, MOST_YEARS)
    check_range("The number of programmes", len(sources), 1, _MOST_PROGRAMMES)
    programmes = _load(sources, study, values)
    for programme in programmes:
        if programme.in_calendar_years:
            raise InputError(
                f"{programme.name}: found the year {programme.first_year}; expected 0 to "
                f"{MOST_YEARS}, counted from the programme's start. Calendar years need a study "
                "with a programme of its own, and --until."
            )
        programme.check_vaccines(study.types)
        programme.check_against(study.structure, years)
        warn_of_programme(study, programme)
    return Scenarios(tuple(Scenario.of(x.name, x) for x in programmes), Clock.counted(years))


def _needs_calendar_time(study: Study) -> InputError:
    return InputError(
        f"--until and --start take calendar years, and the study '{study.name}' has no "
        "programme or demography to set them by. Give --years."
    )


def _last_year(study: Study, horizon: Horizon, earliest: int, usual: int) -> int:
    until = usual if horizon.until is None else horizon.until
    if horizon.years is not None:
        if horizon.until is not None:
            raise InputError("--years and --until both say when to end. Give one or the other.")
        check_range("The number of years", horizon.years, 1, LAST_YEAR - study.last_year)
        until = study.last_year + horizon.years
    _check_year("--until", until, earliest)
    return until


def _check_year(what: str, year: int, earliest: int) -> None:
    if not earliest <= year <= LAST_YEAR:
        raise InputError(f"{what} is {year}; expected a year from {earliest} to {LAST_YEAR}.")


def _load(sources: Sequence[ProgrammeSource], study: Study, values: np.ndarray) -> list[Programme]:
    check_range("The number of programmes", len(sources), 0, _MOST_PROGRAMMES)
    programmes = [load_programme(source) for source in sources]
    names = [programme.name for programme in programmes]
    for programme in programmes:
        if names.count(programme.name) > 1:
            raise InputError(f"Two programmes have the name '{programme.name}'. Give each its own.")
        with located(programme.name):
            check_changes(study, programme, values)
            _check_named(study, programme, values)
    return programmes


def _check_named(study: Study, programme: Programme, values: np.ndarray) -> None:
    """Each parameter that the programme names must be one number, in its range in every draw."""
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
