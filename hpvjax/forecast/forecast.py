"""Forecast vaccination from a fit, or from a study's priors."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.forecast import caveats, tables
from hpvjax.forecast.aggregates import Aggregates
from hpvjax.forecast.appraisal import Appraisal, appraisal_of
from hpvjax.forecast.basis import (
    check_enough_solved,
    check_forecast,
    draw_count,
    drawn_values,
    economics_for,
    study_of,
)
from hpvjax.forecast.following import on_solvable_draws
from hpvjax.forecast.outcomes import PROBABILITY_BELOW, YEAR_BELOW, Outcomes
from hpvjax.forecast.overview import overview_table
from hpvjax.forecast.predictions import against_observed
from hpvjax.forecast.pricing import Pricing
from hpvjax.forecast.projection import ForecastOptions
from hpvjax.forecast.scenarios import (
    Horizon,
    ProgrammeSource,
    Scenarios,
    with_economics,
)
from hpvjax.forecast.summaries import Draws, Summary
from hpvjax.forecast.totals import Ledger
from hpvjax.forecast.words import by_group_in_words, in_words
from hpvjax.inference.fit import Fit, as_paragraphs
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import progress_bar
from hpvjax.solvers.course import Solver
from hpvjax.study.files.economics_files import EconomicsSource
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws

_NEAR_ROUNDING = 1e-5  # of a programme's cases, which float32 moves by up to a millionth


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
        appraisal: Its costs and health, or None if it has no economics.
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
    _options: ForecastOptions
    # Draw by draw: the inputs, and each scenario's outcomes and ledger.
    _draws: Draws
    _outcomes: dict[str, dict[str, Outcomes]]  # by type set, and then by scenario
    _ledgers: dict[str, Ledger]
    appraisal: Appraisal | None = None

    @property
    def unknowns(self) -> pd.DataFrame:
        """Each draw's values by name: the parameters', and those of each stated prior."""
        stated = self._unknown_draws(self.scenarios)
        values = np.broadcast_to(self._draws.values, (len(stated), len(self.study.labels)))
        parameters = pd.DataFrame(values, columns=self.study.labels)
        return parameters.assign(**stated.by_name(self.scenarios.unknowns))

    def _unknown_draws(self, scenarios: Scenarios) -> UnknownDraws:
        """Where only the economics have priors, the one draw that was solved serves all theirs."""
        if self.draws == 1 and scenarios.unknowns:
            return UnknownDraws.first(self._options.draws, self._options.seed)
        return self._draws.unknowns

    @property
    def years_used(self) -> dict[str, int]:
        """Its `first_year` and `last_year`, any `start`, and any year it is `discounted_to`."""
        return self.scenarios.years_used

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

    def overview(self) -> pd.DataFrame:
        """The main results as text, with a column for each programme, as in `summary.csv`."""
        return overview_table(
            self.study, self.scenarios, self.table, self._outcomes, self.appraisal
        )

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

    def verdict(self, *, by_group: bool = True) -> list[str]:
        """The results in plain words, a line each. `by_group` adds what each does to each type."""
        study = self.study
        values = self.fit.values() if self.fit else self._draws.values
        opening = [] if self.fit else [caveats.not_fitted(self.draws + self.failed_draws)]
        results = in_words(
            study,
            self.scenarios,
            values,
            self.for_reading(self.summary()),
            self.for_reading(tables.of_all_types(self.differences)),
            self._outcomes,
        )
        if by_group:
            results += self.by_group_in_words()
        if self.appraisal:
            results = [*self.appraisal.findings(), *results, self.appraisal.basis()]
        results += self.scenarios.shared_in_words(study)
        return [*opening, *self.doubts(), *results, *self.notes, *self.assumptions()]

    def assumptions(self) -> list[str]:
        """What it rests on that no data tested."""
        if self.fit:
            return caveats.untested(self.study, self.scenarios, self.fit.values())
        return [caveats.assumed_without_fit(self.study, self.scenarios)]

    def by_group_in_words(self) -> list[str]:
        """What each programme does to each group of types."""
        summary = self.for_reading(self.summary())
        return by_group_in_words(self.study, self.scenarios, summary, self._outcomes)

    def __repr__(self) -> str:
        return "\n".join([f"Forecast from {self.study.name!r}", *self.verdict()])

    def _repr_html_(self) -> str:
        words = as_paragraphs("\n".join(self.verdict(by_group=False)))
        return self.overview().to_html(index=False) + words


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
    economics: EconomicsSource | None = None,
    progress: bool = True,
) -> Forecast:
    """Forecast one programme or several, on the same draws.

    If the study has a programme of its own, the forecast is in calendar years and always holds
    "none" and "current". If not, years are counted from the programme's start.

    Args:
        fit: From `calibrate` or `load_fit`. Or a study, which is forecast from its priors with no
            fit, and needs no data.
        programmes: Built-in names, TOML files, or dictionaries with such a file's keys. Where years
            are counted, the default is "paper".
        years: How far to go: 80 by default where years are counted, or so many after the last data.
        until: The last calendar year. By default 2100. With economics, the default of either is
            100 years from their first.
        start: The calendar year in which a programme that counts from 0 begins. By default, next
            year.
        draws: How many draws to follow. A study takes one if neither it nor a programme has a
            prior.
        seed: The same seed gives the same results.
        solver: "auto", "kvaerno" or "tsit5".
        rtol: The relative tolerance of solves in time.
        economics: Costs and health: a TOML file, or a dictionary with its keys. By default the
            study's own, which "none" leaves out.
        progress: Whether to show progress on standard error.

    Returns:
        A `Forecast`.

    Raises:
        InputError: If a programme or the years do not suit the study, or over 1% of the draws
            cannot be solved.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> forecast = hpvjax.vaccinate(fit, ["girls", "girls-and-boys"], draws=100)
        >>> impact = forecast.summary()
        >>> unfitted = hpvjax.vaccinate(fit.study, "girls", draws=100)
    """
    options = ForecastOptions(Horizon(years, until, start), draws, seed, Solver(solver, rtol))
    scenarios = check_forecast(fit, programmes, options, economics_for(study_of(fit), economics))
    result = forecast(fit, scenarios, options, progress)
    observed = against_observed(result.study, scenarios, options.solver, result._draws.values)
    return replace(result, observed=observed)


def appraise(forecast: Forecast, economics: EconomicsSource | None = None) -> Appraisal:
    """Price a forecast's programmes again, over its own years and draws.

    That takes no solve, unless people were vaccinated before the economics' first year and the
    forecast was not priced from that year. Then it solves `stop`, from which costs are measured.

    Args:
        forecast: From `vaccinate`.
        economics: A TOML file, or a dictionary with its keys. By default, the study's own.

    Returns:
        An `Appraisal`.

    Raises:
        InputError: If the economics do not suit the study, the programmes or the years.

    Examples:
        >>> forecast = hpvjax.vaccinate(hpvjax.load_study("hpv6-11"), "girls", draws=100)
        >>> warts = {"incidence": {"cost": 300, "health_lost": 0.02}}
        >>> appraisal = hpvjax.appraise(forecast, {"price": 20, "outcomes": warts})
    """
    if not isinstance(forecast, Forecast):
        raise InputError(f"Found a {type(forecast).__name__}; expected a Forecast, from vaccinate.")
    study = forecast.study
    loaded = economics_for(study, economics)
    if loaded is None:
        raise InputError(f"Expected economics, and the study '{study.name}' has none of its own.")
    scenarios = with_economics(study, forecast.scenarios, loaded)
    ledgers = forecast._ledgers
    if scenarios.stop and scenarios.stop != forecast.scenarios.stop:
        stop_alone = replace(scenarios, reported=())
        with computing():
            draws, _, solved = on_solvable_draws(
                study, stop_alone, forecast._options.solver, forecast._draws, lambda *_: None
            )
        if len(draws.values) < forecast.draws:
            raise InputError("Some draws could not be solved. Give these economics to vaccinate.")
        ledgers = ledgers | solved
    return _appraisal(forecast, scenarios, ledgers)


def _appraisal(result: Forecast, scenarios: Scenarios, ledgers: dict[str, Ledger]) -> Appraisal:
    assert scenarios.economics is not None
    pricing = Pricing(
        result.study, scenarios.economics, scenarios.clock, result._unknown_draws(scenarios)
    )
    return appraisal_of(result.study, scenarios, ledgers, pricing, result.doubts())


def _is_blurred(study: Study, summaries: dict[str, Summary], ledgers: dict[str, Ledger]) -> bool:
    """Whether two programmes differ by so little that float32's rounding would show."""
    headline = study.measures.index(study.headline)
    cases = {name: ledgers[name].events[..., headline].sum() for name in summaries}
    return any(
        (summaries[a].in_float32 or summaries[b].in_float32)
        and 0 < abs(cases[a] - cases[b]) < _NEAR_ROUNDING * cases[a]
        for a, b in itertools.combinations(cases, 2)
    )


def forecast(
    basis: Fit | Study, scenarios: Scenarios, options: ForecastOptions, progress: bool
) -> Forecast:
    """`vaccinate`, once its input is checked."""
    study = study_of(basis)
    fit = basis if isinstance(basis, Fit) else None
    count = draw_count(basis, scenarios, options)
    rng = np.random.default_rng([options.seed, 2])
    draws = Draws(
        values=drawn_values(basis, count, options.seed),
        unknowns=UnknownDraws.first(count, options.seed),
        survey_seeds=[int(rng.integers(2**63)) for _ in study.measures] if fit else None,
    )
    with computing(), progress_bar("Forecasting", progress) as report:
        draws, summaries, ledgers = on_solvable_draws(
            study, scenarios, options.solver, draws, report
        )
        check_enough_solved(len(draws.values), count)
        if _is_blurred(study, summaries, ledgers):
            draws, summaries, ledgers = on_solvable_draws(
                study, scenarios, options.solver, draws, report, may_round=False
            )
            check_enough_solved(len(draws.values), count)
    failed = count - len(draws.values)
    if failed:
        warn(f"{failed} of {count} draws could not be solved, and are left out.")

    def together(table_of: Callable[[Summary], tables.Columns]) -> pd.DataFrame:
        by_name = {scenario.name: table_of(summaries[scenario.name]) for scenario in scenarios}
        table = pd.DataFrame(tables.stacked(by_name, "programme"), copy=False)
        return table.rename(columns={"time": scenarios.clock.column})

    outcomes = {
        type_set.name: {x.name: summaries[x.name].outcomes[type_set.name] for x in scenarios}
        for type_set in study.reported_types
    }
    ages = Aggregates(study).ages
    differences = {
        name: tables.differences_table(study.headline, x, ages) for name, x in outcomes.items()
    }
    series = tables.stack({x.name: summaries[x.name].series for x in scenarios}, "programme")
    notes = [note for scenario in scenarios for note in summaries[scenario.name].notes]
    result = Forecast(
        study=study,
        fit=fit,
        scenarios=scenarios,
        table=together(lambda summary: summary.table),
        impact=together(lambda summary: summary.impact),
        yearly=together(lambda summary: summary.yearly),
        differences=pd.DataFrame(tables.by_type(study, differences)),
        series=series.rename(columns={"time": scenarios.clock.column}),
        observed=None,
        draws=len(draws.values),
        failed_draws=failed,
        notes=tuple(notes),
        _options=options,
        _draws=draws,
        _outcomes=outcomes,
        _ledgers=ledgers,
    )
    if scenarios.economics is None:
        return result
    return replace(result, appraisal=_appraisal(result, scenarios, ledgers))
