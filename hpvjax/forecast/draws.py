"""A forecast's draws as one labelled array, from which its budget, sentences and overview come."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from hpvjax.economics.appraisal import Appraisal
from hpvjax.forecast.ages import ReportedRows
from hpvjax.forecast.summaries import Summary
from hpvjax.model.clock import Clock
from hpvjax.study.study import Study

_AXES = ("draw", "programme", "year", "type")
_COSTS = ("cost_of_doses", "cost_of_screening", "cost_of_care", "cost")
_TOTALS_OF_THE_BUDGET = ("vaccinated", "doses", "cost_of_doses")  # which it has year by year


def labelled_draws(
    study: Study, clock: Clock, summaries: Sequence[Summary], rows: ReportedRows
) -> xr.Dataset:
    """Return each scenario's yearly values, and its outcomes in both sexes and all ages."""
    overall = {"row": xr.Variable("type", rows.place())}

    def of(summary: Summary) -> dict[str, xr.Variable]:
        vaccinated = summary.ledger.vaccinated
        each = [vaccine.doses_each for vaccine in summary.scenario.vaccines] or [0]
        outcomes = {
            name: x[overall] if "row" in x.dims else x
            for name, x in summary.outcomes.items()
            if name not in _TOTALS_OF_THE_BUDGET
        }
        return (
            outcomes
            | summary.by_year
            | {
                "vaccinated": xr.Variable(
                    ("draw", "year"), vaccinated.sum(axis=2), {"unit": "people"}
                ),
                "doses": xr.Variable(("draw", "year"), vaccinated @ each, {"unit": "doses"}),
            }
        )

    by_scenario = list(map(of, summaries))
    variables = {}
    for name, first in by_scenario[0].items():
        joined = xr.Variable.concat([own[name] for own in by_scenario], "programme")
        joined.attrs = {"unit": first.attrs["unit"]}
        variables[name] = joined.transpose(*_AXES, missing_dims="ignore")
    labels = {
        "programme": [summary.scenario.name for summary in summaries],
        "year": clock.programme_years,
        "type": [type_set.name for type_set in study.reported_types],
    }
    return xr.Dataset(variables, labels)


def with_unknowns(draws: xr.Dataset, unknowns: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Return the draws with each one's unknowns. A single one is repeated for all their values."""
    count = max([draws.sizes["draw"], *map(len, unknowns.values())])
    if count > draws.sizes["draw"]:
        draws = draws.isel(draw=np.zeros(count, int))
    values = np.reshape([np.broadcast_to(x, count) for x in unknowns.values()], (-1, count))
    names = np.array(list(unknowns), str)
    return draws.assign(unknowns=(("draw", "unknown"), values.T)).assign_coords(unknown=names)


def with_costs(draws: xr.Dataset, appraisal: Appraisal) -> xr.Dataset:
    """Return the draws with each year's costs, undiscounted."""
    budgets = [appraisal.budgets[name] for name in draws["programme"].data]
    unit = {"unit": appraisal.economics.currency}
    costs = {name: np.stack([own[name] for own in budgets], axis=1) for name in _COSTS}
    return draws.assign({name: (_AXES[:3], x, unit) for name, x in costs.items()})


def budget_quantities(study: Study, draws: xr.Dataset) -> list[str]:
    rates = [measure.budget_name for measure in study.measures if measure.is_rate]
    return ["vaccinated", "doses", *rates, *(name for name in _COSTS if name in draws)]
