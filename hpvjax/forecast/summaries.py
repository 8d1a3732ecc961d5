"""Follow each scenario on the same draws, and reduce those draws to tables and outcomes."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError
from hpvjax.forecast import caveats, tables
from hpvjax.forecast.outcomes import doses_given, outcomes_of
from hpvjax.forecast.predictions import series_table
from hpvjax.forecast.projection import Projector, left_at_equilibrium, of_type
from hpvjax.forecast.scenarios import Scenarios
from hpvjax.model.types import ALL_TYPES
from hpvjax.runtime.progress import Report
from hpvjax.solvers.course import Solver
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

_MOST_BYTES_SIDE_BY_SIDE = 100_000_000  # of draws; with more, memory matters more than time


class Draws(NamedTuple):
    """What every scenario of a forecast rests on."""

    values: np.ndarray  # of the study's parameters
    levels: np.ndarray  # quantiles of an efficacy that has a prior of its own
    price_levels: np.ndarray  # likewise, of a price
    survey_seeds: list[int] | None  # for each measure; None where no noise was fitted


class Summary(NamedTuple):
    """Of one scenario."""

    table: pd.DataFrame
    yearly: pd.DataFrame
    series: pd.DataFrame
    outcomes: dict[str, xr.Dataset]  # by type set
    notes: list[str]


class _FailedDrawsError(Exception):
    def __init__(self, is_solved: np.ndarray) -> None:
        self.is_solved = is_solved


def on_solvable_draws(
    study: Study, scenarios: Scenarios, solver: Solver, draws: Draws, report: Report
) -> tuple[Draws, dict[str, Summary]]:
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
    study: Study, scenarios: Scenarios, projector: Projector, draws: Draws, report: Report
) -> dict[str, Summary]:
    """One scenario's draws are held at a time, beside the baseline's."""

    def project(scenario: Scenario) -> xr.Dataset:
        projected = projector(scenario, draws.values, draws.levels, report)
        is_solved = np.isfinite(projected["value"].to_numpy()).reshape(len(draws.values), -1)
        if not is_solved.all():
            raise _FailedDrawsError(is_solved.all(axis=1))
        return projected

    def summarise(scenario: Scenario, projected: xr.Dataset, baseline: xr.Dataset) -> Summary:
        report(f"{scenario.name}: summing up", 1)
        by_type = {
            type_set.name: _summarise_type(
                study, scenarios, scenario, draws, type_set.name, projected, baseline
            )
            for type_set in study.reported_types
        }
        return Summary(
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
    draws: Draws,
    name: str,
    projected: xr.Dataset,
    baseline: xr.Dataset,
) -> tuple[pd.DataFrame, pd.DataFrame, xr.Dataset]:
    """The table of measures, the yearly table and the outcomes, of one group of types or of all."""
    own = of_type(projected, name)
    groups = {group.name: group for group in study.types}
    is_all = name == ALL_TYPES
    seeds = draws.survey_seeds if is_all else None
    # A group that is left alone is its own baseline, so that no rounding error counts as averted.
    is_left_alone = not is_all and scenarios.leaves_alone(scenario, groups[name])
    with ThreadPoolExecutor(1) as pool:  # NumPy's sorting and drawing leave Python free
        table = pool.submit(tables.measures_table, study, draws.values, own, seeds)
        if projected.nbytes > _MOST_BYTES_SIDE_BY_SIDE:
            table.result()
        without = own if is_left_alone else of_type(baseline, name)
        outcomes = outcomes_of(
            study, study.headline, scenarios, scenario, own, without, is_all_types=is_all
        )
        yearly = tables.yearly_table(outcomes.yearly)
    overall = outcomes.overall
    if is_all:
        overall = overall.assign(doses_given(study, scenario, own, draws.price_levels))
    return table.result(), yearly, overall
