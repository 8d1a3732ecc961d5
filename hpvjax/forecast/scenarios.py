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
from hpvjax.study.files.checks import check_changes
from hpvjax.study.files.programme_checks import warn_of_programme
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.overrides import (
    warn_of_what_stops,
)
from hpvjax.study.programmes import MOST_YEARS, Programme
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.tables.words import FIRST_YEAR, LAST_YEAR

ProgrammeSource: TypeAlias = str | Path | Mapping[str, Any]
NONE = "none"
CURRENT = "current"
_USUAL_YEARS = 80
_USUAL_END = 2100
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

    def __iter__(self) -> Iterator[Scenario]:
        return iter(self.reported)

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

    def only_the_last(self) -> "Scenarios":
        return replace(self, reported=self.reported[-1:])


def choose_scenarios(
    study: Study, sources: Sequence[ProgrammeSource], horizon: Horizon, values: np.ndarray
) -> Scenarios:
    """On the study's own clock. `values` are the draws that will be used."""
    choose = in_calendar_years if study.in_calendar_time else in_counted_years
    return choose(study, sources, horizon, values)


def in_calendar_years(
    study: Study, sources: Sequence[ProgrammeSource], horizon: Horizon, values: np.ndarray
) -> Scenarios:
    """If the study has no programme, `current` is `none`, and only that name is reported."""
    if not study.in_calendar_time:
        raise _needs_calendar_time(study)
    current = study.programme
    past = [current] if current else []
    usual_first_year = current.first_year if current else study.last_year + 1
    until = _last_year(study, horizon, usual_first_year)
    start = study.last_year + 1 if horizon.start is None else horizon.start
    _check_year("--start", start, FIRST_YEAR)

    baseline = Scenario(NONE, (), current.changes if current else ())
    scenarios = [baseline, *(Scenario.of(CURRENT, programme) for programme in past)]
    notes = []
    for programme in _load([x for x in sources if x not in (NONE, CURRENT)], study, values):
        if programme.name in (NONE, CURRENT):
            raise InputError(f"The name '{programme.name}' is taken. Give the programme another.")
        if not programme.in_calendar_years:
            programme = programme.starting_in(start)
            notes.append(f"{programme.name} counts its years from 0, which is {start} here.")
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
    if horizon.start is not None and not notes:
        warn("--start is unused: it is for a programme that counts its years from 0.")
    first = min([usual_first_year, *(x.own.first_year for x in scenarios if x.own)])
    clock = Clock.calendar(first, until)
    return Scenarios(tuple(scenarios), clock, baseline, tuple(notes), usual_first_year)


def _warn_of_past_start(programme: Programme) -> None:
    if programme.first_year < date.today().year:
        warn(
            f"{programme.name} would start in {programme.first_year}, a year that has passed. Give "
            "it a later first_year, or --start if it counts from 0. What has happened already "
            "belongs in the study's own programme."
        )


def in_counted_years(
    study: Study, sources: Sequence[ProgrammeSource], horizon: Horizon, values: np.ndarray
) -> Scenarios:
    if horizon.until is not None or horizon.start is not None:
        raise _needs_calendar_time(study)
    years = _USUAL_YEARS if horizon.years is None else horizon.years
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


def _last_year(study: Study, horizon: Horizon, earliest: int) -> int:
    until = _USUAL_END if horizon.until is None else horizon.until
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
