"""A forecast's draws as one labelled array, from which its budget, sentences and overview come."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from hpvjax.economics.appraisal import Appraisal
from hpvjax.economics.ledger import unit_of_count
from hpvjax.economics.pricing import COSTS
from hpvjax.forecast.ages import EVERYONE
from hpvjax.forecast.outcomes import SHARE_OF_CASES, Outcomes
from hpvjax.forecast.summaries import ScenarioResults
from hpvjax.forecast.tables import by_level
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.study import Study

_AXES = ("draw", "programme", "year", "type", "among")
_PACKING = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
_DRAWS_IN_A_CHUNK = 250
_LAST_KEPT_BIT = np.uint32(2**7)  # so rounding moves a value by 8 parts in a million at most


def budget_quantities(study: Study, scenarios: Scenarios) -> list[str]:
    rates = [measure.budget_name for measure in study.measures if measure.is_rate]
    return ["vaccinated", "doses", *rates, *scenarios.workload, *COSTS * bool(scenarios.economics)]


def labelled_draws(
    study: Study,
    scenarios: Scenarios,
    results: Mapping[str, ScenarioResults],
    unknowns: Mapping[str, np.ndarray],
    appraisal: Appraisal | None,
) -> xr.Dataset:
    """Return each scenario's yearly values, and its outcomes in both sexes and all ages.

    If one draw was solved, it is repeated for all draws of the unknowns.
    """
    count = max([len(x) for x in unknowns.values()], default=1)
    by_scenario = [_of_scenario(study, scenarios, own, appraisal) for own in results.values()]
    variables = {}
    for name, first in by_scenario[0].items():
        joined = xr.Variable.concat([own[name] for own in by_scenario], "programme")
        joined.attrs = {"unit": first.attrs["unit"]}
        if joined.sizes["draw"] < count:
            joined = joined[{"draw": np.zeros(count, int)}]
        variables[name] = joined.transpose(*_AXES, missing_dims="ignore")
    values = np.reshape([np.broadcast_to(x, count) for x in unknowns.values()], (-1, count))
    variables["unknowns"] = xr.Variable(("draw", "unknown"), values.T)
    labels = {
        "programme": list(results),
        "year": scenarios.clock.programme_years,
        "type": [type_set.name for type_set in study.reported_types],
        "unknown": np.array(list(unknowns), str),
    }
    among = {"among": list(study.people.levels)} if study.people.levels else {}
    return xr.Dataset(variables, labels | among)


def _of_scenario(
    study: Study, scenarios: Scenarios, own: ScenarioResults, appraisal: Appraisal | None
) -> Outcomes:
    """Return each quantity by type or as a total, and beside it that in any stratum's levels."""
    by_view = own.take_draws()
    dtype = by_view["headline"].dtype
    types = len(study.reported_types)
    variables = {}
    for name, x in by_view.items():
        if name not in ("vaccinated", "doses", "cost_of_doses"):  # which the budget has by year
            axes = [axis for axis in x.dims if axis != "view"]
            by_type, by_among = np.split(x.transpose("view", ...).data, [types])
            variables[name] = xr.Variable(("type", *axes), by_type, x.attrs)
            if len(by_among) and not x.attrs.get("only", {}).get("among"):
                variables[by_level(name)] = xr.Variable(("among", *axes), by_among, x.attrs)
    budgets = []  # of everyone and then of each level, with all but the cases
    for among, ledger in own.ledgers.items():
        doses = ledger.doses(own.scenario.vaccines)
        budget = {"vaccinated": ledger.vaccinated.sum(axis=2), "doses": doses}
        budget |= {name: ledger.events[name] for name in scenarios.workload}
        if appraisal:
            account = appraisal.accounts[own.scenario.name]
            if among != EVERYONE:
                account = replace(account, ledger=ledger, among=among)
            budget |= account.budget
        budgets.append(budget)
    units = {"vaccinated": "people"}
    if scenarios.economics:
        units |= dict.fromkeys(COSTS, scenarios.economics.currency)
    for name in budgets[0]:
        unit = {"unit": units.get(name, unit_of_count(name))}
        total, *levels = np.array([budget[name] for budget in budgets], dtype)
        variables[name] = xr.Variable(("draw", "year"), total, unit)
        if levels:
            variables[by_level(name)] = xr.Variable(("among", "draw", "year"), levels, unit)
    if study.people.levels:
        cases = [x.events[study.headline.name] for x in own.ledgers.values()]
        with np.errstate(invalid="ignore"):
            share = (100 * cases[1] / cases[0]).astype(dtype)
        variables[SHARE_OF_CASES] = xr.Variable(("draw", "year"), share, {"unit": "%"})
    return variables


def for_a_file(draws: xr.Dataset) -> xr.Dataset:
    """Return the draws as they compress best.

    Yearly values in float32 lose their last bits, which lie far below the solver's tolerance. Each
    chunk holds one type, so that programmes that leave it alone repeat each other.
    """
    variables = {}
    for name, x in draws.data_vars.variables.items():
        if x.dtype == np.float32 and "year" in x.dims:
            bits = (x.data.view(np.uint32) + _LAST_KEPT_BIT // 2) & ~(_LAST_KEPT_BIT - 1)
            x = x.copy(data=bits.view(np.float32))
        chunk = x.sizes | {"type": 1, "draw": min(x.sizes["draw"], _DRAWS_IN_A_CHUNK)}
        encoding = _PACKING | {"chunksizes": tuple(map(chunk.get, x.dims))} if x.size else {}
        variables[name] = xr.Variable(x.dims, x.data, x.attrs, encoding)
    return draws.assign(variables)
