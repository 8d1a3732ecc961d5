"""Run the model forward at one value of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, check_range
from hpvjax.inference.forward import Solver, model_at
from hpvjax.model.dynamics import Model
from hpvjax.model.infection import COMPARTMENTS, SEROPOSITIVE
from hpvjax.model.observables import MEASURES, UNITS, observe, over_activity
from hpvjax.model.reproduction import reproduction_number
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.vaccination import with_statuses
from hpvjax.samplers.compiling import compile_program
from hpvjax.solvers.equilibrium import equilibrium
from hpvjax.solvers.vaccinated_course import vaccinated_course
from hpvjax.study.programme_files import load_programme
from hpvjax.study.programmes import MOST_YEARS, Programme
from hpvjax.study.schema import build_parameter
from hpvjax.study.study import Study, Value

_STATUSES = ("unvaccinated", "protected", "vaccinated but unprotected")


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
    programme: str | Path | Mapping[str, Any] | None = None,
    solver: str = "auto",
    rtol: float = 1e-8,
) -> Simulation:
    """The equilibrium or, with `years`, every whole year from the infection's introduction.

    With a `programme`, the years count from its start at the equilibrium instead.
    `parameters` may lie outside the priors. Any that is not given takes its prior's mean.
    """
    study = _fixed(study, parameters or {})
    if years is not None:
        check_range("The number of years", years, 0, MOST_YEARS)
    times = np.array([np.inf]) if years is None else np.arange(years + 1.0)
    method = Solver(solver, rtol)
    method.integrates(times)
    plan = None if programme is None else load_programme(programme)
    if plan:
        if not years:
            raise InputError("A programme runs over time. Give a number of years, 1 or more.")
        plan.check_against(study.structure, years)

    def run() -> tuple[jax.Array, ...]:
        model = model_at(study, jax.numpy.zeros(0))
        states = (
            _vaccinated(model, plan, len(times) - 1, method)
            if plan
            else method.states(model, times)
        )
        rates = jax.vmap(lambda state: observe(model, state))(states)
        return states, over_activity(study.structure, rates), reproduction_number(model)

    with jax.enable_x64(True):
        states, rates, r0 = map(np.asarray, compile_program(jax.jit(run).lower())())
    if np.isnan(states).any():
        raise InputError(
            f"The solver '{solver}' failed at these values. Look for a duration close to 0 or a "
            "huge rate, and try the solver kvaerno, which suits stiff systems."
        )
    structure = study.structure
    return Simulation(
        study, _tabulate(structure, times, rates), _people(structure, times, states), float(r0)
    )


def _vaccinated(model: Model, programme: Programme, years: int, solver: Solver) -> jax.Array:
    start = with_statuses(equilibrium(model), programme.statuses)
    schedule = programme.schedule(model.structure, years)
    course = vaccinated_course(
        model,
        start,
        programme.vaccine(),
        schedule,
        lambda state: state,
        solver=solver.ode,
        rtol=solver.rtol,
    )
    return jax.numpy.concatenate([start[None], course.end])


def _fixed(study: Study, given: Mapping[str, Any]) -> Study:
    parameters = dict(study.parameters)
    for name, prior in study.priors.items():
        groups = study.groups(prior.by)
        parameters[name] = Value([prior.centre] * len(groups) or prior.centre, prior.by)
    for name, value in given.items():
        if name in study.parameters and study.parameters[name].by and np.ndim(value) == 1:
            by = study.parameters[name].by
            value = {"value": value, "by": by} if len(value) == len(study.groups(by)) else value
        parameters[name] = build_parameter(name, value, study.structure)
        if not isinstance(parameters[name], Value):
            raise InputError(f"{name}: a simulation needs a value, and was given a prior.")
    return replace(study, parameters=parameters)


def _tabulate(structure: Structure, times: np.ndarray, rates: np.ndarray) -> pd.DataFrame:
    levels = {"time": times, "measure": MEASURES, "sex": SEXES, "age": structure.age_labels}
    table = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)
    table = table.assign(value=np.maximum(rates.ravel(), 0), unit=table["measure"].map(UNITS))
    columns = ["measure", "sex", "age", "value", "unit"]
    return table[columns] if np.isinf(times[0]) else table[[*columns, "time"]].astype({"time": int})


def _people(structure: Structure, times: np.ndarray, states: np.ndarray) -> xr.Dataset:
    people = np.maximum(states, 0) * structure.sizes
    groups = ("sex", "activity", "age")
    arrays = xr.Dataset(
        {
            "people": (("time", "compartment", *groups), people[:, :, 0].sum(axis=2)),
            "seropositive": (("time", *groups), people[:, SEROPOSITIVE, -1].sum(axis=1)),
        },
        {
            "time": times,
            "compartment": list(COMPARTMENTS),
            "sex": list(SEXES),
            "activity": structure.activity_labels,
            "age": structure.age_labels,
        },
    )
    if (statuses := states.shape[3]) > 1:
        arrays["by_status"] = (("time", "compartment", "status", *groups), people[:, :, 0])
        arrays.coords["status"] = list(_STATUSES[:statuses])
    return arrays.isel(time=0, drop=True) if np.isinf(times[0]) else arrays
