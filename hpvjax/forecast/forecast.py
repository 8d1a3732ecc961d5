"""Forecast vaccination from a fit, or from a study's priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import pandas as pd
import xarray as xr

from hpvjax.economics.appraisal import Appraisal, appraisal_of
from hpvjax.errors import InputError, warn
from hpvjax.forecast import caveats, tables, words
from hpvjax.forecast.ages import ALL_AGES, EVERYONE
from hpvjax.forecast.basis import (
    FEWEST_DRAWS_IN_FLOAT32,
    ForecastOptions,
    Inputs,
    check_enough_solved,
    check_forecast,
    draw_count,
    drawn_values,
    economics_for,
    starts_at_rest,
    study_of,
)
from hpvjax.forecast.draws import budget_quantities, labelled_draws
from hpvjax.forecast.outcomes import (
    PROBABILITY_BELOW,
    TREATMENTS_PER_DEATH,
    YEAR_BELOW,
    treatments_per_death,
)
from hpvjax.forecast.overview import Overview
from hpvjax.forecast.predictions import against_observed
from hpvjax.forecast.summaries import ScenarioResults, summarise
from hpvjax.inference.fit import Fit, as_paragraphs
from hpvjax.model.passage import USUAL_RTOL
from hpvjax.runtime.compiling import release_freed_memory
from hpvjax.runtime.devices import computing
from hpvjax.runtime.progress import progress_bar
from hpvjax.solvers.solver import Solver
from hpvjax.study.files.economics_files import EconomicsSource
from hpvjax.study.programmes import Programme
from hpvjax.study.scenarios import Horizon, ProgrammeSource, Scenarios, with_economics
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws

_NEAR_ROUNDING = 5e-5  # of a programme's cases, which float32 moves by a few parts in ten million


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What some programmes do, as `vaccinate` finds it. In calendar time, `time` is `year`.

    With `[types]` they have the column `type`, which holds "all" and each group's name. With a
    stratum they have the column `among`, which holds "all" and each level.

    Attributes:
        study: What was forecast.
        fit: Its fit, or None if the draws are from its priors.
        draws: An xarray Dataset by `draw`, `programme`, `year` and `type`, as in `draws.nc`. It has
            the `headline`, all that the budget sums up, what each programme comes to in both sexes
            and all ages, and each draw's `unknowns`.
        observed: The comparison that comes with the programme `australia`, or None.
        failed_draws: How many draws could not be solved, and are left out.
        appraisal: Its costs and health, or None if it has no economics.
    """

    study: Study
    fit: Fit | None
    scenarios: Scenarios
    draws: xr.Dataset
    failed_draws: int
    _options: ForecastOptions
    _inputs: Inputs
    _results: dict[str, ScenarioResults]
    appraisal: Appraisal | None
    observed: pd.DataFrame | None = None

    # Each table is made when it is first read.

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each measure by programme, sex, age and time, as in `forecast.csv`."""
        return self._together(ScenarioResults.measures_table)

    @cached_property
    def impact(self) -> pd.DataFrame:
        """What each programme comes to over the whole horizon, as in `impact.csv`."""
        return self._together(lambda x: tables.impact_table(x.outcomes, x.rows))

    @cached_property
    def yearly(self) -> pd.DataFrame:
        """Each year's fall, cases averted so far and people vaccinated, as in `yearly.csv`."""
        return self._together(ScenarioResults.yearly_table)

    @cached_property
    def cohorts(self) -> pd.DataFrame:
        """Each birth cohort's risk, as in `cohorts.csv`."""
        return self._together(ScenarioResults.cohorts_table)

    @cached_property
    def series(self) -> pd.DataFrame:
        """The course in the data's own sexes and ages, in calendar time."""
        return self._together(ScenarioResults.series_table)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Each programme minus each earlier one, as in `differences.csv`."""
        outcomes = {x.name: self._results[x.name].outcomes for x in self.scenarios}
        rows = self._results[self.scenarios.baseline.name].rows
        return self._for_users(tables.differences_table(outcomes, rows))

    def _together(self, table_of: Callable[[ScenarioResults], pd.DataFrame]) -> pd.DataFrame:
        by_programme = {x.name: table_of(self._results[x.name]) for x in self.scenarios}
        return self._for_users(tables.stack(by_programme, "programme"))

    def _for_users(self, table: pd.DataFrame) -> pd.DataFrame:
        unused = ["type"] * (not self.study.types)
        if not self.study.structure.stratum and "baseline" not in table:  # a series has its own
            unused.append("among")
        table = table.drop(columns=unused, errors="ignore")
        return table.rename(columns={"time": self.scenarios.clock.column})

    @property
    def notes(self) -> tuple[str, ...]:
        """What needs saying of single scenarios."""
        return tuple(note for x in self.scenarios for note in self._results[x.name].notes)

    @property
    def solved_draws(self) -> int:
        """How many draws of the model it rests on. Where only costs are unknown, that is one."""
        return len(self._inputs.values)

    @cached_property
    def _overview(self) -> Overview:
        solved = self.draws.isel(draw=slice(self.solved_draws))
        return Overview(self.study, self.scenarios, solved, self.appraisal)

    @property
    def unknowns(self) -> pd.DataFrame:
        """Each draw's values by name: the parameters', and those of each stated prior."""
        unknowns = self.draws["unknowns"]
        return pd.DataFrame(unknowns.data, columns=unknowns["unknown"].data)

    @cached_property
    def budget(self) -> pd.DataFrame:
        """Each year's people vaccinated, doses, cases and any costs, as in `budget.csv`."""
        names = [scenario.name for scenario in self.scenarios]
        return tables.budget_table(self.draws, budget_quantities(self.study, self.scenarios), names)

    @property
    def years_used(self) -> dict[str, int]:
        """The `first_year` and `last_year`, any `start`, and any year it is `discounted_to`."""
        return self.scenarios.years_used

    @property
    def programmes(self) -> list[Programme]:
        return [replace(s.own, name=s.name) for s in self.scenarios if s.own]

    @property
    def years(self) -> int:
        return self.scenarios.clock.years

    def summary(self) -> pd.DataFrame:
        """Return the impact on everyone together, and the year of any threshold."""
        impact = tables.rows_where(self.impact)
        is_overall = (impact["sex"] == "both") & (impact["age"] == ALL_AGES)
        overall = impact[is_overall | impact["quantity"].isin([YEAR_BELOW, PROBABILITY_BELOW])]
        return overall.drop(columns=["among", "sex", "age"], errors="ignore").reset_index(drop=True)

    def overview(self) -> pd.DataFrame:
        """Return the main results as text, a column for each programme, as in `summary.csv`."""
        return self._overview.summary()

    def doubts(self) -> list[str]:
        """Return the warnings about its fit and its solves."""
        lines = self.fit.doubts() if self.fit else []
        if self.failed_draws:
            lines.append(
                f"{self.failed_draws} of {self.solved_draws + self.failed_draws} draws could not "
                "be solved. They are left out of every figure."
            )
        return lines

    def _findings(self) -> list[str]:
        """Return the lines with which its brief opens."""
        opening = [] if self.fit else [caveats.not_fitted(self.solved_draws + self.failed_draws)]
        return [*opening, *self.doubts(), *words.findings(self._overview), *self.notes]

    def verdict(self) -> list[str]:
        """Return the results in plain words, and then what they rest on, a line each."""
        lines = self._findings()
        if worth := self.appraisal:
            lines += [*worth.findings()[1:], *worth.research(), worth.basis()]
        shared = self.scenarios.shared_in_words(self.study)
        return [*lines, *self.scenarios.notes, *shared, *self.assumptions()]

    def assumptions(self) -> list[str]:
        """Return what it rests on that no data tested."""
        if self.fit:
            return caveats.untested(self.study, self.scenarios, self.fit.values())
        return [caveats.assumed_without_fit(self.study, self.scenarios)]

    def __repr__(self) -> str:
        return "\n".join([f"Forecast from {self.study.name!r}", *self.verdict()])

    def _repr_html_(self) -> str:
        table = self._overview.table().to_html(index=False)
        lines = [words.basis_in_words(self._overview), *self._findings()]
        return table + as_paragraphs("\n".join(lines))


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
    against: str | None = None,
    by_age: bool = False,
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
        against: The name of the programme that the brief and the threshold prices are measured
            from. By default "current", or "none" if the study has no programme.
        by_age: Whether tables also have each year of age, or each of the model's groups, and every
            age for each group of types.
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
    horizon = Horizon(years, until, start)
    options = ForecastOptions(horizon, draws, seed, Solver(solver, rtol), by_age)
    scenarios = check_forecast(fit, programmes, options, economics_for(study_of(fit), economics))
    scenarios = scenarios.compared_with(against)
    result = forecast(fit, scenarios, options, progress, with_surveys=isinstance(fit, Fit))
    observed = against_observed(result.study, scenarios, options.solver, result._inputs.values)
    return replace(result, observed=observed)


def appraise(
    forecast: Forecast, economics: EconomicsSource | None = None, *, against: str | None = None
) -> Appraisal:
    """Price a forecast's programmes again, over its own years and draws.

    That takes no solve, unless people were vaccinated before the economics' first year and the
    forecast was not priced from that year. Then it solves `stop`, from which costs are measured.

    Args:
        forecast: From `vaccinate`.
        economics: A TOML file, or a dictionary with its keys. By default, the study's own.
        against: As for `vaccinate`. By default, the forecast's own comparator.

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
    scenarios = with_economics(study, forecast.scenarios, loaded).compared_with(against)
    results = forecast._results
    if scenarios.stop and scenarios.stop != forecast.scenarios.stop:
        stop_alone = replace(scenarios, reported=())
        with computing():
            inputs, solved = summarise(
                study, stop_alone, forecast._options, forecast._inputs, lambda *_: None
            )
        if len(inputs.values) < forecast.solved_draws:
            raise InputError("Some draws could not be solved. Give these economics to vaccinate.")
        results = results | {scenarios.stop.name: solved[scenarios.stop.name]}
    return _appraisal(replace(forecast, scenarios=scenarios, _results=results))


def _unknown_draws(result: Forecast) -> UnknownDraws:
    """Return the unknowns' draws. If only the economics have priors, one solve serves them all."""
    if result.solved_draws == 1 and result.scenarios.unknowns:
        return UnknownDraws.first(result._options.draws, result._options.seed)
    return result._inputs.unknowns


def _appraisal(result: Forecast) -> Appraisal:
    ledgers = {name: x.ledgers[EVERYONE] for name, x in result._results.items()}
    unknowns = _unknown_draws(result)
    return appraisal_of(
        result.study, result.scenarios, ledgers, unknowns, result._inputs.values, result.doubts()
    )


def forecast(
    basis: Fit | Study,
    scenarios: Scenarios,
    options: ForecastOptions,
    progress: bool,
    with_surveys: bool = False,
) -> Forecast:
    """Do what `vaccinate` does, once its input is checked."""
    study = study_of(basis)
    count = draw_count(basis, scenarios, options)
    values = drawn_values(basis, count, options.seed)
    inputs = Inputs(values, UnknownDraws.first(count, options.seed))
    solver = options.solver
    may_round = count >= FEWEST_DRAWS_IN_FLOAT32 and solver.rtol >= USUAL_RTOL
    may_round &= starts_at_rest(study) and not solver.is_adaptive(study.declaration)
    with computing(), progress_bar("Forecasting", progress) as report:
        for in_float32 in (True, False) if may_round else (False,):
            options = replace(options, solver=replace(solver, float32=in_float32))
            inputs, results = summarise(study, scenarios, options, inputs, report, with_surveys)
            check_enough_solved(len(inputs.values), count)
            # It is done again if two scenarios differ by so little that rounding would show.
            ledgers = {name: x.ledgers[EVERYONE] for name, x in results.items()}
            cases = [x.events[study.headline.name].sum() for x in ledgers.values()]
            if not any(0 < abs(a - b) < _NEAR_ROUNDING * a for a, b in combinations(cases, 2)):
                break
    failed = count - len(inputs.values)
    if failed:
        warn(f"{failed} of {count} draws could not be solved, and are left out.")
    rows = results[scenarios.baseline.name].rows
    for name, ratio in treatments_per_death(rows, scenarios, ledgers).items():
        results[name].outcomes[TREATMENTS_PER_DEATH] = ratio
    fit = basis if isinstance(basis, Fit) else None
    result = Forecast(study, fit, scenarios, xr.Dataset(), failed, options, inputs, results, None)
    appraisal = _appraisal(result) if scenarios.economics else None
    unknowns = dict(zip(study.labels, inputs.values.T, strict=True))
    unknowns |= _unknown_draws(result).by_name(scenarios.unknowns)
    draws = labelled_draws(study, scenarios, results, unknowns, appraisal)
    release_freed_memory()
    return replace(result, draws=draws, appraisal=appraisal)
