"""Forecast vaccination from a fit."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, warn
from hpvjax.forecast import australia
from hpvjax.forecast import outcomes as impact
from hpvjax.forecast import tables as forecast_tables
from hpvjax.forecast.projection import ForecastOptions, Projector, at_rest
from hpvjax.forecast.scenarios import Horizon, Outlook, ProgrammeSource, plan
from hpvjax.forecast.series import series_table
from hpvjax.forecast.tables import stack
from hpvjax.forecast.words import in_words
from hpvjax.inference.fit import Fit, as_paragraphs
from hpvjax.inference.forward import Solver
from hpvjax.inference.plan import MOST_GIGABYTES
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import Report, progress_bar
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study
from hpvjax.study.timelines import Scenario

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
    outlook: Outlook
    table: pd.DataFrame
    impact: pd.DataFrame
    yearly: pd.DataFrame
    differences: pd.DataFrame
    series: pd.DataFrame
    observed: pd.DataFrame | None
    draws: int
    failed_draws: int
    # Draw by draw: the inputs, and each scenario's outcomes.
    _inputs: pd.DataFrame
    _outcomes: dict[str, xr.Dataset]

    @property
    def programmes(self) -> list[Programme]:
        return [replace(s.own, name=s.name) for s in self.outlook.scenarios if s.own]

    @property
    def years(self) -> int:
        return self.outlook.years

    def summary(self) -> pd.DataFrame:
        """The impact on both sexes and all ages together, and the year of any threshold."""
        is_overall = (self.impact["sex"] == "both") & (self.impact["age"] == "all")
        overall = self.impact[is_overall | self.impact["quantity"].isin(impact.CROSSING)]
        return overall.drop(columns=["sex", "age"]).reset_index(drop=True)

    def verdict(self) -> list[str]:
        """The results in plain words, a line each."""
        lines = self.fit.doubts()
        if self.failed_draws:
            lines.append(
                f"{self.failed_draws} of {self.draws + self.failed_draws} draws could not be "
                "solved. They are left out of every figure."
            )
        return lines + in_words(
            self.fit.study, self.outlook, self.summary(), self.differences, self._outcomes
        )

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
    result = forecast(fit, check_forecast(fit, programmes, options), options, progress)
    return replace(result, observed=australia.against_observed(fit, result.outlook, options))


def check_forecast(
    fit: Fit, sources: ProgrammeSource | Sequence[ProgrammeSource] | None, options: ForecastOptions
) -> Outlook:
    """Refuse what cannot be done before any work starts."""
    study = fit.study
    if sources is None:
        sources = [] if study.programme else "paper"
    listed = [sources] if isinstance(sources, str | Path | Mapping) else list(sources)
    outlook = plan(study, listed, options.horizon, fit.values())
    arrays = 2 * len(study.measures) + len(outlook.scenarios) / 2 + 18
    gigabytes = 8e-9 * options.draws * (outlook.years + 11) * 2 * study.structure.ages * arrays
    if gigabytes > MOST_GIGABYTES:
        raise InputError(
            f"This forecast would take {gigabytes:.1f} GB, and the limit is {MOST_GIGABYTES} GB. "
            "Ask for fewer draws, years or programmes."
        )
    return outlook


def forecast(fit: Fit, outlook: Outlook, options: ForecastOptions, progress: bool) -> Forecast:
    """`vaccinate`, once its input is checked."""
    study, rng = fit.study, np.random.default_rng([options.seed, 2])
    values, levels = fit.values(options.draws), rng.random(options.draws)
    with computing(), progress_bar("Forecasting", progress) as report:
        projector = Projector(study, outlook, options)
        # Every scenario must rest on the same draws.
        while isinstance(
            results := _project(rng, study, outlook, projector, values, levels, report), np.ndarray
        ):
            values, levels = values[results], levels[results]
            if not len(values):
                raise InputError(
                    f"The solver '{options.solver.name}' failed on every draw. Try kvaerno, or a "
                    "larger rtol."
                )
    if failed := options.draws - len(values):
        warn(f"{failed} of {options.draws} draws could not be solved, and are left out.")

    inputs = pd.DataFrame(values, columns=study.labels)
    for vaccine in (vaccine for scenario in outlook.scenarios for vaccine in scenario.vaccines):
        if isinstance(vaccine.efficacy, Prior):
            label = "new efficacy" if "efficacy" in study.labels else "efficacy"
            inputs[label] = vaccine.efficacy.quantile(levels)
    table, yearly, series, overall = (
        {scenario.name: results[scenario.name][part] for scenario in outlook.scenarios}
        for part in range(len(_Result._fields))
    )

    def together(tables: Mapping[str, Any]) -> pd.DataFrame:
        return stack(tables, "programme").rename(columns={"time": outlook.axis})

    return Forecast(
        fit,
        outlook,
        together(table),
        together({name: forecast_tables.impact_table(x) for name, x in overall.items()}),
        together(yearly),
        forecast_tables.differences_table(study.measures[0], overall),
        together(series),
        None,
        len(values),
        failed,
        inputs,
        overall,
    )


class _Result(NamedTuple):
    table: pd.DataFrame
    yearly: pd.DataFrame
    series: pd.DataFrame
    overall: xr.Dataset


def _project(
    rng: np.random.Generator,
    study: Study,
    outlook: Outlook,
    projector: Projector,
    values: np.ndarray,
    levels: np.ndarray,
    report: Report,
) -> dict[str, _Result] | np.ndarray:
    """Each scenario's results; or, as soon as a draw fails, which ones did not.

    One scenario's draws are held at a time.
    """

    def sum_up(scenario: Scenario, draws: xr.Dataset, baseline: xr.Dataset) -> _Result:
        report(f"{scenario.name}: summing up", 1)
        with ThreadPoolExecutor(1) as pool:  # NumPy's sorting and drawing leave Python free
            table = pool.submit(forecast_tables.measures_table, rng, study, values, draws)
            if draws.nbytes > _MOST_BYTES_SIDE_BY_SIDE:
                table.result()
            outcomes = impact.outcomes(study, outlook, scenario, draws, baseline)
            yearly = forecast_tables.yearly_table(outcomes.yearly)
        return _Result(
            table.result(), yearly, series_table(study, draws["value"]), outcomes.overall
        )

    results, baseline = {}, None
    if not projector.from_equilibrium or outlook.baseline.changes:
        baseline = projector(outlook.baseline, values, levels, report)
    for scenario in sorted(outlook.scenarios, key=lambda scenario: not scenario.own):
        if not scenario.own and baseline:
            results[scenario.name] = sum_up(scenario, baseline, baseline)
            continue
        draws = projector(scenario, values, levels, report)
        baseline = baseline or at_rest(draws)
        if not (solved := _solved(draws) & _solved(baseline)).all():
            return solved
        results[scenario.name] = sum_up(scenario, draws, baseline)
        del draws
    return results


def _solved(draws: xr.Dataset) -> np.ndarray:
    return np.isfinite(draws["value"].to_numpy()).all(axis=(1, 2, 3, 4))
