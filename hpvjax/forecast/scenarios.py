"""Which programmes a forecast or a simulation follows, and over which years."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from hpvjax.errors import InputError, check_range, located, suggest, warn
from hpvjax.model.scope import SUFFIXES, resolve
from hpvjax.study.files.checks import check_changes
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.programmes import MOST_YEARS, Programme
from hpvjax.study.study import Study
from hpvjax.study.timelines import Scenario, Timelines
from hpvjax.tables.words import FIRST_YEAR, LAST_YEAR

ProgrammeSource: TypeAlias = str | Path | Mapping[str, Any]
NONE, CURRENT = "none", "current"
_USUAL_YEARS, _USUAL_END = 80, 2100
_MOST_PROGRAMMES = 20


@dataclass(frozen=True)
class Horizon:
    """As `vaccinate` documents them."""

    years: int | None = None
    until: int | None = None
    start: int | None = None


@dataclass(frozen=True)
class Outlook:
    """Scenarios over so many years. In calendar time, `none` and `current` come first."""

    scenarios: list[Scenario]
    first_year: int  # 0 where years are counted
    years: int
    notes: tuple[str, ...] = ()
    baseline: Scenario = Scenario(NONE)  # noqa: RUF009 (it is frozen)

    @property
    def is_dated(self) -> bool:
        return self.first_year > 0

    @property
    def last_year(self) -> int:
        """As tables name it."""
        return self.first_year + self.years - self.is_dated

    @property
    def axis(self) -> str:
        """The tables' column of time."""
        return "year" if self.is_dated else "time"

    def timelines(self, study: Study) -> Timelines:
        scenarios = {s.name: s for s in (self.baseline, *self.scenarios)}
        return Timelines(list(scenarios.values()), study.structure, self.first_year, self.years)


def plan(
    study: Study, sources: Sequence[ProgrammeSource], horizon: Horizon, values: np.ndarray
) -> Outlook:
    """In calendar time if the study has a programme. `values` are the draws that will be used."""
    if study.programme is None:
        return plan_counted(study, sources, horizon, values)
    current, last_data = study.programme, study.last_year
    if horizon.years is not None:
        if horizon.until is not None:
            raise InputError("--years and --until both say when to end. Give one or the other.")
        check_range("The number of years", horizon.years, 1, LAST_YEAR - last_data)
    until = last_data + horizon.years if horizon.years else horizon.until
    until = _USUAL_END if until is None else until
    _check_year("--until", until, current.first_year)
    start = last_data + 1 if horizon.start is None else horizon.start
    _check_year("--start", start, FIRST_YEAR)

    scenarios, notes = [Scenario(NONE, (), current.changes), Scenario.of(CURRENT, current)], []
    for programme in _load([x for x in sources if x not in (NONE, CURRENT)], study, values):
        if programme.name in (NONE, CURRENT):
            raise InputError(f"The name '{programme.name}' is taken. Give the programme another.")
        if not programme.is_dated:
            programme = programme.starting_in(start)
            notes.append(f"{programme.name} counts its years from 0, which is {start} here.")
        programme = replace(programme, vaccine=programme.vaccine.or_else(current.vaccine))
        programme.check_against(study.structure, until + 1)
        year = programme.first_dose if programme.activities else math.inf
        programme.check_has_efficacy()
        if programme.activities and (
            stopped := sorted(current.sexes_from(year) - programme.sexes_from(year))
        ):
            warn(
                f"{programme.name} replaces the current programme from {year}, and so stops "
                f"vaccinating {stopped[0]}s. To go on with them, add them to it."
            )
        scenarios.append(Scenario.of(programme.name, current, programme))
    if horizon.start is not None and not notes:
        warn("--start is unused: it is for a programme that counts its years from 0.")
    first = min(scenario.own.first_year for scenario in scenarios if scenario.own)
    return Outlook(scenarios, first, until + 1 - first, tuple(notes), scenarios[0])


def plan_counted(
    study: Study, sources: Sequence[ProgrammeSource], horizon: Horizon, values: np.ndarray
) -> Outlook:
    """With years counted from the programmes' start."""
    if horizon.until is not None or horizon.start is not None:
        raise InputError(
            f"--until and --start take calendar years, and the study '{study.name}' has no "
            "programme to set them by. Give --years."
        )
    years = _USUAL_YEARS if horizon.years is None else horizon.years
    check_range("The number of years", years, 1, MOST_YEARS)
    check_range("The number of programmes", len(sources), 1, _MOST_PROGRAMMES)
    programmes = _load(sources, study, values)
    for programme in programmes:
        if programme.is_dated:
            raise InputError(
                f"{programme.name}: found the year {programme.first_year}; expected 0 to "
                f"{MOST_YEARS}, counted from the programme's start. Calendar years need a study "
                "with a programme of its own, and --until."
            )
        programme.check_has_efficacy()
        programme.check_against(study.structure, years)
    return Outlook([Scenario.of(p.name, p) for p in programmes], 0, years)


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
        for name, definition in programme.named.items():
            if not any(resolve(name, sex, study.parameters) for sex in SUFFIXES):
                near = suggest(name, study.parameters)
                raise InputError(f"{programme.name}: the study has no parameter '{name}'. {near}")
            if not study.is_single_number(name):
                raise InputError(
                    f"{programme.name}: {name} varies by group; expected a single number."
                )
            drawn = np.ravel(study.numbers([name], values)[name])
            if len(beyond := drawn[~definition.admits(drawn) & ~np.isnan(drawn)]):
                raise InputError(
                    f"{programme.name}: {name} reaches {beyond[0]:.3g}; expected a value "
                    f"{definition.allowed}."
                )
    return programmes
