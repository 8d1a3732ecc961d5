"""Forecast vaccination from a fit."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, warn
from hpvjax.forecast import caveats, tables
from hpvjax.forecast.outcomes import PROBABILITY_BELOW, YEAR_BELOW, doses_given, outcomes_of
from hpvjax.forecast.predictions import against_observed, series_table
from hpvjax.forecast.projection import (
    YEARS_BEFORE,
    ForecastOptions,
    Projector,
    left_at_equilibrium,
    of_type,
)
from hpvjax.forecast.scenarios import Horizon, ProgrammeSource, Scenarios, choose_scenarios
from hpvjax.forecast.words import in_words
from hpvjax.inference.fit import Fit, as_paragraphs
from hpvjax.model.types import ALL_TYPES
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import Report, progress_bar
from hpvjax.solvers.course import Solver
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Programme
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

_MOST_GIGABYTES = 4
_MOST_BYTES_SIDE_BY_SIDE = 100_000_000  # of draws; with more, memory matters more than time


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Made by `vaccinate`. In calendar time, its tables have `year` in place of `time`.

    Attributes:
        table: Each measure by programme, sex, age and time, as in `forecast.csv`.
        impact: As in `impact.csv`.
        yearly: As in `yearly.csv`.
        differences: As in `differences.csv`.
        series: In calendar time, the course in the data's own sexes and ages.
        observed: The comparison that comes with the programme `australia`, or None.
        draws: How many draws it rests on.
        failed_draws: How many could not be solved, and are left out.
    """

    fit: Fit
    scenarios: Scenarios
    table: pd.DataFrame
    impact: pd.DataFrame
    yearly: pd.DataFrame
    differences: pd.DataFrame
    series: pd.DataFrame
    observed: pd.DataFrame | None
    draws: int
    failed_draws: int
    notes: tuple[str, ...]  # on how single scenarios were solved
    # Draw by draw: the inputs, and each scenario's outcomes.
    _inputs: pd.DataFrame
    _outcomes: dict[str, xr.Dataset]  # of all types
    _outcomes_by_type: dict[str, dict[str, xr.Dataset]]

    @property
    def programmes(self) -> list[Programme]:
        return [replace(s.own, name=s.name) for s in self.scenarios if s.own]

    @property
    def years(self) -> int:
        return self.scenarios.clock.years

    def summary(self) -> pd.DataFrame:
        """The impact on both sexes and all ages together, and the year of any threshold."""
        is_overall = (self.impact["sex"] == "both") & (self.impact["age"] == "all")
        of_threshold = self.impact["quantity"].isin([YEAR_BELOW, PROBABILITY_BELOW])
        overall = self.impact[is_overall | of_threshold]
        return overall.drop(columns=["sex", "age"]).reset_index(drop=True)

    def verdict(self) -> list[str]:
        """The results in plain words, a line each."""
        lines = self.fit.doubts()
        if self.failed_draws:
            lines.append(
                f"{self.failed_draws} of {self.draws + self.failed_draws} draws could not be "
                "solved. They are left out of every figure."
            )
        study = self.fit.study
        values = self.fit.values()
        lines += in_words(
            study,
            self.scenarios,
            values,
            tables.of_all_types(self.summary()),
            tables.of_all_types(self.differences),
            self._outcomes,
        )
        return [*lines, *self.notes, *caveats.untested(study, self.scenarios, values)]

    def __repr__(self) -> str:
        return "\n".join([f"Forecast from {self.fit.study.name!r}", *self.verdict()])

    def _repr_html_(self) -> str:
        return as_paragraphs(repr(self)) + self.summary().to_html(
            index=False, float_format="{:.4g}".format, na_rep=""
        )


def vaccinate(
    fit: Fit,
    programmes: ProgrammeSource | Sequence[ProgrammeSource] | None = None,
    *,
    years: int | None = None,
    until: int | None = None,
    start: int | None = None,
    draws: int = 1000,
    seed: int = 0,
    solver: str = "auto",
    rtol: float = 1e-4,
    progress: bool = True,
) -> Forecast:
    """Forecast one programme or several, on the same posterior draws, in float64.

    If the study has a programme of its own, the forecast is in calendar years and always holds
    "none" and "current". If not, years are counted from the programme's start.

    Args:
        fit: From `calibrate` or `load_fit`.
        programmes: Built-in names, TOML files, or dictionaries with such a file's keys. Where years
            are counted, the default is "paper".
        years: How far to go: 80 by default where years are counted, or so many after the last data.
        until: The last calendar year. By default 2100.
        start: The calendar year in which a programme that counts from 0 begins. By default, the one
            after the last data.
        draws: How many posterior draws to follow.
        seed: The same seed gives the same results.
        solver: "auto", "kvaerno" or "tsit5".
        rtol: The relative tolerance of solves in time.
        progress: Whether to show progress on standard error.

    Returns:
        A `Forecast`.

    Raises:
        InputError: If a programme or the years do not suit the study, or every solve fails.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> forecast = hpvjax.vaccinate(fit, ["girls", "girls-and-boys"], draws=100)
        >>> impact = forecast.summary()
    """
    options = ForecastOptions(Horizon(years, until, start), draws, seed, Solver(solver, rtol))
    scenarios = check_forecast(fit, programmes, options)
    result = forecast(fit, scenarios, options, progress)
    observed = against_observed(fit.study, scenarios, options.solver, fit.values(options.draws))
    return replace(result, observed=observed)


def check_forecast(
    fit: Fit, sources: ProgrammeSource | Sequence[ProgrammeSource] | None, options: ForecastOptions
) -> Scenarios:
    """Refuse what cannot be done before any work starts."""
    study = fit.study
    if sources is None:
        sources = [] if study.in_calendar_time else "paper"
    listed = [sources] if isinstance(sources, str | Path | Mapping) else list(sources)
    scenarios = choose_scenarios(study, listed, options.horizon, fit.values())
    # How many arrays by draw, year, sex and age are held at once.
    arrays = 2 * len(study.measures) + len(scenarios.reported) / 2 + 18
    arrays += (len(study.type_sets) - 1) * (len(study.measures) / 2 + 1)
    years = scenarios.clock.years + YEARS_BEFORE + 1
    gigabytes = 8e-9 * options.draws * years * study.population.people.size * arrays
    if gigabytes > _MOST_GIGABYTES:
        raise InputError(
            f"This forecast would take {gigabytes:.1f} GB, and the limit is {_MOST_GIGABYTES} GB. "
            "Ask for fewer draws, years or programmes."
        )
    return scenarios


class _Draws(NamedTuple):
    """What every scenario of a forecast rests on."""

    values: np.ndarray  # of the study's parameters
    levels: np.ndarray  # quantiles of an efficacy that has a prior of its own
    survey_seeds: list[int]  # for each measure
    price_levels: np.ndarray  # likewise, of a price


class _Summary(NamedTuple):
    """Of one scenario."""

    table: pd.DataFrame
    yearly: pd.DataFrame
    series: pd.DataFrame
    outcomes: dict[str, xr.Dataset]  # by type set
    notes: list[str]


class _FailedDrawsError(Exception):
    def __init__(self, is_solved: np.ndarray) -> None:
        self.is_solved = is_solved


def forecast(fit: Fit, scenarios: Scenarios, options: ForecastOptions, progress: bool) -> Forecast:
    """`vaccinate`, once its input is checked."""
    study = fit.study
    rng = np.random.default_rng([options.seed, 2])
    draws = _Draws(
        values=fit.values(options.draws),
        levels=rng.random(options.draws),
        survey_seeds=[int(rng.integers(2**63)) for _ in study.measures],
        price_levels=rng.random(options.draws),
    )
    with computing(), progress_bar("Forecasting", progress) as report:
        draws, summaries = _on_solvable_draws(study, scenarios, options.solver, draws, report)
    failed = options.draws - len(draws.values)
    if failed:
        warn(f"{failed} of {options.draws} draws could not be solved, and are left out.")

    def together(table_of: Callable[[_Summary], pd.DataFrame]) -> pd.DataFrame:
        by_name = {scenario.name: table_of(summaries[scenario.name]) for scenario in scenarios}
        return tables.stack(by_name, "programme").rename(columns={"time": scenarios.clock.column})

    def impact(summary: _Summary) -> pd.DataFrame:
        return tables.by_type(
            study, {x: tables.impact_table(y) for x, y in summary.outcomes.items()}
        )

    outcomes = {
        type_set.name: {x.name: summaries[x.name].outcomes[type_set.name] for x in scenarios}
        for type_set in study.reported_types
    }
    differences = {
        name: tables.differences_table(study.headline, x) for name, x in outcomes.items()
    }
    return Forecast(
        fit=fit,
        scenarios=scenarios,
        table=together(lambda summary: summary.table),
        impact=together(impact),
        yearly=together(lambda summary: summary.yearly),
        differences=tables.by_type(study, differences),
        series=together(lambda summary: summary.series),
        observed=None,
        draws=len(draws.values),
        failed_draws=failed,
        notes=tuple(note for scenario in scenarios for note in summaries[scenario.name].notes),
        _inputs=_inputs(study, scenarios, draws),
        _outcomes=outcomes[ALL_TYPES],
        _outcomes_by_type=outcomes,
    )


def _inputs(study: Study, scenarios: Scenarios, draws: _Draws) -> pd.DataFrame:
    inputs = pd.DataFrame(draws.values, columns=study.labels)
    label = "new efficacy" if "efficacy" in study.labels else "efficacy"
    for scenario in scenarios:
        for vaccine in scenario.vaccines:
            for efficacy in vaccine.efficacies:
                if isinstance(efficacy, Prior):
                    inputs[label] = efficacy.quantile(draws.levels)
    return inputs


def _on_solvable_draws(
    study: Study, scenarios: Scenarios, solver: Solver, draws: _Draws, report: Report
) -> tuple[_Draws, dict[str, _Summary]]:
    """Every scenario must rest on the same draws. So when some fail, begin again without them."""
    projector = Projector(study, scenarios.clock, solver)
    while len(draws.values):
        try:
            return draws, _summarise_all(study, scenarios, projector, draws, report)
        except _FailedDrawsError as failure:
            solved = failure.is_solved
            draws = draws._replace(
                values=draws.values[solved],
                levels=draws.levels[solved],
                price_levels=draws.price_levels[solved],
            )
    raise InputError(
        f"The solver '{solver.name}' failed on every draw. Try kvaerno, or a larger rtol."
    )


def _summarise_all(
    study: Study, scenarios: Scenarios, projector: Projector, draws: _Draws, report: Report
) -> dict[str, _Summary]:
    """One scenario's draws are held at a time, beside the baseline's."""

    def project(scenario: Scenario) -> xr.Dataset:
        projected = projector(scenario, draws.values, draws.levels, report)
        is_solved = np.isfinite(projected["value"].to_numpy()).reshape(len(draws.values), -1)
        if not is_solved.all():
            raise _FailedDrawsError(is_solved.all(axis=1))
        return projected

    def summarise(scenario: Scenario, projected: xr.Dataset, baseline: xr.Dataset) -> _Summary:
        report(f"{scenario.name}: summing up", 1)
        by_type = {
            type_set.name: _summarise_type(
                study, scenarios, scenario, draws, type_set.name, projected, baseline
            )
            for type_set in study.reported_types
        }
        return _Summary(
            table=tables.by_type(study, {name: x[0] for name, x in by_type.items()}),
            yearly=tables.by_type(study, {name: x[1] for name, x in by_type.items()}),
            series=series_table(study, projected["value"]),
            outcomes={name: x[2] for name, x in by_type.items()},
            notes=projected.attrs["notes"] + caveats.of_rebounds(study, scenario, projected),
        )

    baseline = None
    if not (projector.from_equilibrium and scenarios.baseline.does_nothing):
        baseline = project(scenarios.baseline)
    summaries = {}
    # The baseline comes last, since another scenario's draws may give it with no solve.
    for scenario in sorted(scenarios, key=lambda scenario: scenario is scenarios.baseline):
        if scenario is scenarios.baseline and baseline is not None:
            projected = baseline
        else:
            projected = project(scenario)
        if baseline is None:
            baseline = left_at_equilibrium(study, projected)
        summaries[scenario.name] = summarise(scenario, projected, baseline)
        del projected
    return summaries


def _summarise_type(
    study: Study,
    scenarios: Scenarios,
    scenario: Scenario,
    draws: _Draws,
    name: str,
    projected: xr.Dataset,
    baseline: xr.Dataset,
) -> tuple[pd.DataFrame, pd.DataFrame, xr.Dataset]:
    """The table of measures, the yearly table and the outcomes, of one group of types or of all."""
    own = of_type(projected, name)
    is_all = name == ALL_TYPES
    seeds = draws.survey_seeds if is_all else None
    with ThreadPoolExecutor(1) as pool:  # NumPy's sorting and drawing leave Python free
        table = pool.submit(tables.measures_table, study, draws.values, own, seeds)
        if projected.nbytes > _MOST_BYTES_SIDE_BY_SIDE:
            table.result()
        without = of_type(baseline, name)
        outcomes = outcomes_of(
            study, study.headline, scenarios, scenario, own, without, is_all_types=is_all
        )
        yearly = tables.yearly_table(outcomes.yearly)
    overall = outcomes.overall
    if is_all:
        overall = overall.assign(doses_given(study, scenario, own, draws.price_levels))
    return table.result(), yearly, overall
