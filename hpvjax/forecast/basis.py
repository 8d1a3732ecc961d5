"""What a forecast rests on, a fit or a study: its draws, its start, and the checks before it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpvjax.economics.ledger import DISCOUNTS
from hpvjax.errors import InputError, check_range, check_seed, located
from hpvjax.forecast.ages import ReportedRows, reported_views
from hpvjax.inference.fit import Fit
from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.clock import Clock
from hpvjax.model.vaccination import Timeline
from hpvjax.solvers.solver import AT_EQUILIBRIUM, Solver
from hpvjax.study.economics import Economics
from hpvjax.study.files.economics_files import EconomicsSource, load_economics
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Horizon, ProgrammeSource, Scenarios, choose_scenarios
from hpvjax.study.study import Study
from hpvjax.study.unknowns import Unknown, UnknownDraws, unknowns_among

# Float32 is twice as quick. Fewer draws would gain little, and not average its rounding out.
FEWEST_DRAWS_IN_FLOAT32 = 100
_YEARS_BEFORE = 10  # that tables show, before a forecast's first
_MOST_GIGABYTES = 4
_MOST_FAILED = 0.01  # of the draws; leaving out so few moves no chance by more than a point
_CHECKED_PRIOR_DRAWS = 1000  # against which a programme is checked


@dataclass(frozen=True)
class ForecastOptions:
    horizon: Horizon = Horizon()  # noqa: RUF009 (it is frozen)
    draws: int = 1000
    seed: int = 0
    solver: Solver = Solver()  # noqa: RUF009 (it is frozen)
    by_age: bool = False

    def __post_init__(self) -> None:
        check_range("The number of draws", self.draws, 1, 10**6)
        check_seed(self.seed)
        self.solver.check_can_integrate()


class Inputs(NamedTuple):
    """The draws that every scenario of a forecast rests on."""

    values: np.ndarray  # of the study's parameters
    unknowns: UnknownDraws  # of the priors that programmes and economics state

    def only(self, chosen: np.ndarray | slice) -> "Inputs":
        return Inputs(self.values[chosen], self.unknowns.only(chosen))


def check_forecast(
    basis: Fit | Study,
    sources: ProgrammeSource | Sequence[ProgrammeSource] | None,
    options: ForecastOptions,
    economics: Economics | None = None,
) -> Scenarios:
    """Refuse what cannot be done before any work starts."""
    study = study_of(basis)
    if sources is None:
        sources = [] if study.in_calendar_time else "paper"
    listed = [sources] if isinstance(sources, str | Path | Mapping) else list(sources)
    values = values_to_check(basis, options.seed)
    scenarios = choose_scenarios(study, listed, options.horizon, values, economics)
    rates = sum(measure.is_rate for measure in study.measures)
    in_ledgers = (1 + len(study.people.levels)) * (8 + len(scenarios.workload))
    a_year = len(reported_views(study)) * (rates + 1) + (8 + DISCOUNTS // 2) * rates + in_ledgers
    # Of each draw, its ledgers are kept, and the tails of its tables.
    kept = 8 * scenarios.clock.years * a_year + bytes_of_a_draw(study, scenarios, options) / 10
    gigabytes = 1e-9 * kept * len(scenarios.solved) * draw_count(basis, scenarios, options)
    if gigabytes > _MOST_GIGABYTES:
        raise InputError(
            f"This forecast would take {gigabytes:.1f} GB, and the limit is {_MOST_GIGABYTES} GB. "
            "Ask for fewer draws, years or programmes."
        )
    return scenarios


def bytes_of_a_draw(study: Study, scenarios: Scenarios, options: ForecastOptions) -> int:
    """Return about how large one draw's yearly values are, under one scenario."""
    years = shown_clock(study, scenarios.clock_of(scenarios.baseline)).years
    rows = ReportedRows(study, np.zeros(1), options.by_age).labels
    return 4 * years * len(rows) * (len(study.measures) + 1)


def values_to_check(basis: Fit | Study, seed: int) -> np.ndarray:
    """Return the draws against which a programme is checked."""
    if isinstance(basis, Fit):
        return basis.values()
    return drawn_values(basis, _CHECKED_PRIOR_DRAWS if basis.priors else 1, seed)


def study_of(basis: Fit | Study) -> Study:
    if not isinstance(basis, Fit | Study):
        raise InputError(
            f"Found a {type(basis).__name__}; expected a Fit, from calibrate or load_fit, or a "
            "Study, from load_study."
        )
    return basis.study if isinstance(basis, Fit) else basis


def draw_count(basis: Fit | Study, scenarios: Scenarios, options: ForecastOptions) -> int:
    """Return as many as were asked for, or one where all would be alike."""
    varies = isinstance(basis, Fit) or basis.priors or any(x.unknowns for x in scenarios)
    return options.draws if varies else 1


def uncertain_effects(scenario: Scenario) -> list[Unknown]:
    """Return the unknowns that change its course: protection and tests, but no price or cost."""
    protection = [x for y in scenario.vaccines for x in (*y.efficacies, y.duration)]
    return unknowns_among([*protection, *(x for y in scenario.screens for _, x in y.priors)])


def check_enough_solved(solved: int, draws: int) -> None:
    """Refuse to leave out many draws, since those that fail are the extreme ones."""
    if draws - solved > _MOST_FAILED * draws:
        raise InputError(
            f"{draws - solved:,} of {draws:,} draws could not be solved, and the rest would give a "
            f"biased result: at most {_MOST_FAILED:.0%} may be left out. Try a smaller --rtol or "
            "another solver, or narrow any prior that allows a duration near 0 or a huge rate."
        )


def drawn_values(basis: Fit | Study, count: int, seed: int) -> np.ndarray:
    """Return draws of the free parameters: from a fit's posterior, or from a study's priors."""
    if isinstance(basis, Fit):
        return basis.values(count)
    return basis.draw_from_prior(np.random.default_rng([seed, 5]), count)


def starts_at_rest(study: Study) -> bool:
    """Return whether its forecasts start at the equilibrium, since no data are of a time course."""
    return bool(study.data["time"].isna().all())


def times_before(study: Study) -> np.ndarray:
    """Return when a forecast starts: at the equilibrium, or in the years up to the last data."""
    if starts_at_rest(study):
        return AT_EQUILIBRIUM
    last_time = study.data["time"].max()
    return last_time + np.arange(-min(_YEARS_BEFORE, int(last_time)), 1)


def shown_clock(study: Study, clock: Clock) -> Clock:
    """Return the clock with the years before it that tables show, back to the earliest data."""
    shown = _YEARS_BEFORE if starts_at_rest(study) else len(times_before(study)) - 1
    earliest = clock.first_year - shown - (not clock.is_calendar)
    if clock.is_calendar:
        earliest = int(np.nanmin(periods_of(study.data["year"].dropna()), initial=earliest))
    return Clock(earliest, clock.years + clock.first_year - earliest)


def timeline_of(study: Study, scenario: Scenario, clock: Clock) -> Timeline:
    """Return a scenario's tables, for a course that starts where the study's forecasts do."""
    return scenario.timeline(study.declaration, clock, starts_at_rest(study), study.people.stratum)


def in_groups(study: Study) -> Study:
    """Return the study with people who age by groups, as its differential equation has them."""
    if study.structure.stratum:
        raise InputError(
            f"The stratum '{study.structure.stratum}' is imposed on birth cohorts, which have no "
            "differential equation, and no course from the infection's introduction. Load the "
            'study with stratum = "none", or simulate it with --equilibrium or --until.'
        )
    return study.ageing_by("groups")


def economics_for(study: Study, source: EconomicsSource | None) -> Economics | None:
    if source is None:
        return study.economics
    with located(None if isinstance(source, str | Path) else "economics"):
        return load_economics(source)
