"""Forecast vaccination from a fit, or from a study's priors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, warn
from hpvjax.forecast import caveats, tables
from hpvjax.forecast.outcomes import PROBABILITY_BELOW, YEAR_BELOW
from hpvjax.forecast.predictions import against_observed
from hpvjax.forecast.projection import YEARS_BEFORE, ForecastOptions
from hpvjax.forecast.scenarios import Horizon, ProgrammeSource, Scenarios, choose_scenarios
from hpvjax.forecast.summaries import Draws, Summary, on_solvable_draws
from hpvjax.forecast.words import in_words
from hpvjax.inference.fit import Fit, as_paragraphs
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import progress_bar
from hpvjax.solvers.course import Solver
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study

_MOST_GIGABYTES = 4
_CHECKED_PRIOR_DRAWS = 1000  # against which a programme is checked


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Made by `vaccinate`. In calendar time, its tables have `year` in place of `time`.

    With `[types]` they have the column `type`, which holds "all" and each group's name.

    Attributes:
        study: What was forecast.
        fit: Its fit, or None if the draws are from its priors.
        table: Each measure by programme, sex, age and time, as in `forecast.csv`.
        impact: As in `impact.csv`.
        yearly: As in `yearly.csv`.
        differences: As in `differences.csv`.
        series: In calendar time, the course in the data's own sexes and ages.
        observed: The comparison that comes with the programme `australia`, or None.
        draws: How many draws it rests on.
        failed_draws: How many could not be solved, and are left out.
    """

    study: Study
    fit: Fit | None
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
    _outcomes: dict[str, dict[str, xr.Dataset]]  # by type set, and then by scenario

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

    def doubts(self) -> list[str]:
        """The warnings about its fit and its solves."""
        lines = self.fit.doubts() if self.fit else []
        if self.failed_draws:
            lines.append(
                f"{self.failed_draws} of {self.draws + self.failed_draws} draws could not be "
                "solved. They are left out of every figure."
            )
        return lines

    def for_reading(self, table: pd.DataFrame) -> pd.DataFrame:
        """One of its tables, without the intervals and chances that a single draw cannot give."""
        return tables.of_one_draw(table) if self.draws == 1 else table

    def verdict(self) -> list[str]:
        """The results in plain words, a line each."""
        study = self.study
        if self.fit:
            values = self.fit.values()
            opening = []
            closing = caveats.untested(study, self.scenarios, values)
        else:
            values = self._inputs[study.labels].to_numpy()
            opening = [caveats.not_fitted(self.draws + self.failed_draws)]
            closing = [caveats.assumed_without_fit(study, self.scenarios)]
        results = in_words(
            study,
            self.scenarios,
            values,
            self.for_reading(self.summary()),
            self.for_reading(tables.of_all_types(self.differences)),
            self._outcomes,
        )
        return [*opening, *self.doubts(), *results, *self.notes, *closing]

    def __repr__(self) -> str:
        return "\n".join([f"Forecast from {self.study.name!r}", *self.verdict()])

    def _repr_html_(self) -> str:
        return as_paragraphs(repr(self)) + self.for_reading(self.summary()).to_html(
            index=False, float_format="{:.4g}".format, na_rep=""
        )


def vaccinate(
    fit: Fit | Study,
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
    """Forecast one programme or several, on the same draws, in float64.

    If the study has a programme of its own, the forecast is in calendar years and always holds
    "none" and "current". If not, years are counted from the programme's start.

    Args:
        fit: From `calibrate` or `load_fit`. Or a study, which is forecast from its priors with no
            fit, and needs no data.
        programmes: Built-in names, TOML files, or dictionaries with such a file's keys. Where years
            are counted, the default is "paper".
        years: How far to go: 80 by default where years are counted, or so many after the last data.
        until: The last calendar year. By default 2100.
        start: The calendar year in which a programme that counts from 0 begins. By default, the one
            after the last data.
        draws: How many draws to follow. A study takes one if neither it nor a programme has a
            prior.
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
        >>> unfitted = hpvjax.vaccinate(fit.study, "girls", draws=100)
    """
    options = ForecastOptions(Horizon(years, until, start), draws, seed, Solver(solver, rtol))
    scenarios = check_forecast(fit, programmes, options)
    result = forecast(fit, scenarios, options, progress)
    values = _values(fit, _draw_count(fit, scenarios, options), seed)
    observed = against_observed(result.study, scenarios, options.solver, values)
    return replace(result, observed=observed)


def check_forecast(
    basis: Fit | Study,
    sources: ProgrammeSource | Sequence[ProgrammeSource] | None,
    options: ForecastOptions,
) -> Scenarios:
    """Refuse what cannot be done before any work starts."""
    study = _study_of(basis)
    if sources is None:
        sources = [] if study.in_calendar_time else "paper"
    listed = [sources] if isinstance(sources, str | Path | Mapping) else list(sources)
    if isinstance(basis, Fit):
        values = basis.values()
    else:
        values = _values(study, _CHECKED_PRIOR_DRAWS if study.priors else 1, options.seed)
    scenarios = choose_scenarios(study, listed, options.horizon, values)
    # How many arrays by draw, year, sex and age are held at once.
    arrays = 2 * len(study.measures) + len(scenarios.reported) / 2 + 18
    arrays += (len(study.type_sets) - 1) * (len(study.measures) / 2 + 1)
    years = scenarios.clock.years + YEARS_BEFORE + 1
    draws = _draw_count(basis, scenarios, options)
    gigabytes = 8e-9 * draws * years * study.population.people.size * arrays
    if gigabytes > _MOST_GIGABYTES:
        raise InputError(
            f"This forecast would take {gigabytes:.1f} GB, and the limit is {_MOST_GIGABYTES} GB. "
            "Ask for fewer draws, years or programmes."
        )
    return scenarios


def _study_of(basis: Fit | Study) -> Study:
    if not isinstance(basis, Fit | Study):
        raise InputError(
            f"Found a {type(basis).__name__}; expected a Fit, from calibrate or load_fit, or a "
            "Study, from load_study."
        )
    return basis.study if isinstance(basis, Fit) else basis


def _draw_count(basis: Fit | Study, scenarios: Scenarios, options: ForecastOptions) -> int:
    """As many as were asked for, or one where all would be alike."""
    if isinstance(basis, Fit) or basis.priors:
        return options.draws
    vaccines = [vaccine for scenario in scenarios for vaccine in scenario.vaccines]
    settings = [x for vaccine in vaccines for x in (*vaccine.efficacies, vaccine.price)]
    return options.draws if any(isinstance(x, Prior) for x in settings) else 1


def _values(basis: Fit | Study, count: int, seed: int) -> np.ndarray:
    """Draws of the free parameters: from a fit's posterior, or from a study's priors."""
    if isinstance(basis, Fit):
        return basis.values(count)
    return basis.draw_from_prior(np.random.default_rng([seed, 5]), count)


def forecast(
    basis: Fit | Study, scenarios: Scenarios, options: ForecastOptions, progress: bool
) -> Forecast:
    """`vaccinate`, once its input is checked."""
    study = _study_of(basis)
    fit = basis if isinstance(basis, Fit) else None
    count = _draw_count(basis, scenarios, options)
    rng = np.random.default_rng([options.seed, 2])
    draws = Draws(
        values=_values(basis, count, options.seed),
        levels=rng.random(count),
        survey_seeds=[int(rng.integers(2**63)) for _ in study.measures] if fit else None,
        price_levels=rng.random(count),
    )
    with computing(), progress_bar("Forecasting", progress) as report:
        draws, summaries = on_solvable_draws(study, scenarios, options.solver, draws, report)
    failed = count - len(draws.values)
    if failed:
        warn(f"{failed} of {count} draws could not be solved, and are left out.")

    def together(table_of: Callable[[Summary], pd.DataFrame]) -> pd.DataFrame:
        by_name = {scenario.name: table_of(summaries[scenario.name]) for scenario in scenarios}
        return tables.stack(by_name, "programme").rename(columns={"time": scenarios.clock.column})

    def impact(summary: Summary) -> pd.DataFrame:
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
        study=study,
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
        _outcomes=outcomes,
    )


def _inputs(study: Study, scenarios: Scenarios, draws: Draws) -> pd.DataFrame:
    inputs = pd.DataFrame(draws.values, columns=study.labels)
    label = "new efficacy" if "efficacy" in study.labels else "efficacy"
    for scenario in scenarios:
        for vaccine in scenario.vaccines:
            for efficacy in vaccine.efficacies:
                if isinstance(efficacy, Prior):
                    inputs[label] = efficacy.quantile(draws.levels)
    return inputs
