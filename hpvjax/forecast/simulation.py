"""Run the model forward at one value of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, check_range
from hpvjax.forecast.scenarios import Horizon, Outlook, ProgrammeSource, plan, plan_counted
from hpvjax.inference.forward import Solver, eras_of, measured
from hpvjax.model.dynamics import Model
from hpvjax.model.observables import background, observe, over_activity, people_in
from hpvjax.model.reproduction import reproduction_number
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import Doses, Timeline, with_statuses
from hpvjax.runtime.devices import DeviceMap, computing, take
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.equilibrium import equilibrium
from hpvjax.study.files.checks import check_possible
from hpvjax.study.files.loading import with_parameters
from hpvjax.study.programmes import MOST_YEARS
from hpvjax.study.settings import Value, shaped_like
from hpvjax.study.study import Study


@dataclass(frozen=True, eq=False)
class Simulation:
    """`observables` is a data table. `states` holds the people in each compartment."""

    study: Study
    observables: pd.DataFrame
    states: xr.Dataset
    R0: float


def simulate(
    study: Study,
    parameters: Mapping[str, float | Sequence[float]] | None = None,
    *,
    years: int | None = None,
    until: int | None = None,
    programme: ProgrammeSource | None = None,
    solver: str = "auto",
    rtol: float = 1e-8,
) -> Simulation:
    """Run the model forward at one value of its parameters. By default, give the equilibrium.

    Args:
        study: From `load_study`. It needs no data.
        parameters: Values by name, which may lie outside the priors. Any that is not given takes
            its prior's mean.
        years: Give every whole year up to this one, from the infection's introduction.
        until: Give the mean of each calendar year up to this one, under the study's programme. The
            states are those at each year's end.
        programme: With `years`, they count from its start at the equilibrium. With `until`, it
            replaces the study's own as in `vaccinate`.
        solver: "auto", "kvaerno", "tsit5" or, where no time passes, "equilibrium".
        rtol: The relative tolerance of solves in time.

    Returns:
        A `Simulation`.

    Raises:
        InputError: If a value is impossible, or the solve fails.

    Examples:
        >>> result = hpvjax.simulate(hpvjax.load_study("hpv6-11"), {"TRm": 0.9})
    """
    study = _fixed(study, parameters or {})
    method, outlook = Solver(solver, rtol), _outlook(study, programme, years, until)
    times = np.array([np.inf]) if years is None else np.arange(years + 1.0)
    if outlook:
        times = outlook.last_year + np.arange(-outlook.years, 1.0)
    method.integrates(times)

    with computing():
        solve = DeviceMap(_Simulator(study, method, times, outlook).solve, 1, vectorise=False)
        states, rates, r0 = take(solve(np.zeros(1)), 0)
    if np.isnan(states).any():
        raise InputError(
            f"The solver '{solver}' failed at these values. Look for a duration close to 0 or a "
            "huge rate, and try the solver kvaerno, which suits stiff systems."
        )
    statuses = outlook.timelines(study).status_labels if outlook else []
    observables, people = _tabulate(study, times, rates), _people(study, times, states, statuses)
    if until is not None:
        observables, people = (
            observables.rename(columns={"time": "year"}),
            people.rename(time="year"),
        )
    return Simulation(study, observables, people, float(r0))


def _outlook(
    study: Study, programme: ProgrammeSource | None, years: int | None, until: int | None
) -> Outlook | None:
    """With the one scenario to follow, if there is any vaccination."""
    sources, horizon = [] if programme is None else [programme], Horizon(years, until)
    if until is not None:
        outlook = plan(study, sources, horizon, np.zeros(0))
        return replace(outlook, scenarios=outlook.scenarios[-1:])
    if years is not None:
        check_range("The number of years", years, 0, MOST_YEARS)
    if sources and not years:
        raise InputError("A programme runs over time. Give a number of years, 1 or more.")
    return plan_counted(study, sources, horizon, np.zeros(0)) if sources else None


class _Simulator(Traceable):
    traced = ("_parameter_map", "_timeline", "_doses")
    static = ("_solver", "_times", "_is_dated")

    def __init__(
        self, study: Study, solver: Solver, times: np.ndarray, outlook: Outlook | None
    ) -> None:
        self._parameter_map, self._solver, self._times = study.parameter_map, solver, times
        self._is_dated = bool(outlook and outlook.is_dated)
        self._timeline: Timeline | None = None
        self._doses: Doses | None = None
        if outlook:
            (scenario,), timelines = outlook.scenarios, outlook.timelines(study)
            self._timeline = timelines.timeline(scenario)
            self._doses = timelines.doses(scenario, study.numbers(scenario.named, np.zeros(0)))

    def solve(self, _: jax.Array) -> tuple[jax.Array, ...]:
        """The states, the rates and R0."""
        model = self._parameter_map.model_at(np.zeros(0))
        if self._timeline and self._doses:
            states, rates = self._vaccinated(model, self._timeline, self._doses)
        else:
            states = self._solver.states(model, self._times)
            rates = measured(model, states, ends_at_rest=np.isinf(self._times[-1]))
        return states, over_activity(model.structure, rates), reproduction_number(model)

    def _vaccinated(self, model: Model, timeline: Timeline, doses: Doses) -> tuple[jax.Array, ...]:
        at_rest, eras = equilibrium(model), eras_of(self._parameter_map, np.zeros(0), timeline)
        others = background(model, at_rest)
        years = self._solver.years(
            model, eras, at_rest, timeline, doses, others, may_take_fixed_steps=self._is_dated
        )
        first = (with_statuses(at_rest, timeline.statuses), observe(model, at_rest, others))
        later = (years.state, years.mean if self._is_dated else years.at_end)
        return jax.tree.map(lambda x, rest: jax.numpy.concatenate([x[None], rest]), first, later)


def _fixed(study: Study, given: Mapping[str, Any]) -> Study:
    settings = {
        n: shaped_like(study.parameters.get(n), x, study.structure) for n, x in given.items()
    }
    study = with_parameters(study, settings)
    if priors := [name for name in given if name in study.priors]:
        raise InputError(f"{priors[0]}: a simulation needs a value, and was given a prior.")
    means = {
        name: Value([p.centre] * len(study.groups(p)) or p.centre, p.by, p.knots)
        for name, p in study.priors.items()
    }
    study = replace(study, parameters={**study.parameters, **means})
    check_possible(study)
    return study


def _tabulate(study: Study, times: np.ndarray, rates: np.ndarray) -> pd.DataFrame:
    units = {measure.name: measure.unit for measure in study.measures}
    levels = {
        "time": times,
        "measure": list(units),
        "sex": SEXES,
        "age": study.structure.age_labels,
    }
    table = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)
    table = table.assign(value=np.maximum(rates.ravel(), 0), unit=table["measure"].map(units))
    columns = ["measure", "sex", "age", "value", "unit"]
    return table[columns] if np.isinf(times[0]) else table[[*columns, "time"]].astype({"time": int})


def _people(study: Study, times: np.ndarray, states: np.ndarray, labels: list[str]) -> xr.Dataset:
    structure, history, states = study.structure, study.history, np.maximum(states, 0)
    people, groups = people_in(study.declaration, states), ("sex", "activity", "age")
    arrays = xr.Dataset(
        {"people": (("time", "compartment", *groups), people.sum(axis=2))},
        {
            "time": times,
            "compartment": list(history.reported),
            "sex": list(SEXES),
            "activity": structure.activity_labels,
            "age": structure.age_labels,
        },
    )
    for measure in study.measures:
        if measure.name == "seroprevalence" and not measure.is_rate:
            shares = states[:, list(map(history.place, measure.parts))].sum(axis=(1, 2))
            arrays["seropositive"] = (("time", *groups), shares * structure.sizes)
    if labels:
        arrays["by_status"] = (("time", "compartment", "status", *groups), people)
        arrays.coords["status"] = labels
    return arrays.isel(time=0, drop=True) if np.isinf(times[0]) else arrays
