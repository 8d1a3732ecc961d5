"""Run the model forward at one value of its parameters."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, check_range
from hpvjax.forecast.ages import EVERYONE, reported_views
from hpvjax.forecast.basis import in_groups
from hpvjax.model.history import History
from hpvjax.model.levels import Levels
from hpvjax.model.sexes import Shares, as_state, settled_levels
from hpvjax.model.structure import SEXES
from hpvjax.model.types import TypeBatch, by_number, whole_groups
from hpvjax.model.vaccination import Timeline, Vaccination
from hpvjax.runtime.devices import DeviceMap, computing, take
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.solver import AT_EQUILIBRIUM, Solver
from hpvjax.solvers.years import Means, Year
from hpvjax.study.files.checks import check_possible
from hpvjax.study.files.loading import with_parameters
from hpvjax.study.groups import split_name
from hpvjax.study.programmes import MOST_YEARS
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Horizon, ProgrammeSource, Scenarios, choose_scenarios
from hpvjax.study.settings import Value, shaped_like
from hpvjax.study.study import Study

_NOTHING_FREE = np.zeros(0)  # the values of a study's free parameters, once all are fixed


@dataclass(frozen=True, eq=False)
class Simulation:
    """`observables` is a data table. `states` holds the people in each compartment.

    Under a programme, the states have an axis `status`, of vaccination. With a stratum, both have
    `among`.
    With `[types]`, both have an axis `type`, and `R0` is the largest of `R0_by_type`. States are
    those of one type, and members of a group that a vaccine protects differently come apart.
    """

    study: Study
    observables: pd.DataFrame
    states: xr.Dataset
    R0: float
    R0_by_type: dict[str, float]
    years_used: dict[str, int]  # as a forecast's, under a programme
    notes: tuple[str, ...]  # on the programme's start and vaccine


def simulate(
    study: Study,
    parameters: Mapping[str, float | Sequence[float]] | None = None,
    *,
    years: int | None = None,
    until: int | None = None,
    start: int | None = None,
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
        start: With `until`, as for `vaccinate`.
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
    free = tuple(name for name in study.parameters if study.is_estimated(name))
    study = _fixed(study, parameters or {})
    scenarios = _scenarios(study, programme, Horizon(years, until, start), free)
    scenario, times = None, AT_EQUILIBRIUM
    labels: dict[str, np.ndarray] = {}  # of the results' axis of time, if they have one
    if scenarios:
        scenario = scenarios.reported[0]
        labels[scenarios.clock.column] = scenarios.clock.labels
    elif years is not None:
        study = in_groups(study)  # only they have a course since the introduction
        times = labels["time"] = np.arange(years + 1.0)
    simulator = _Simulator(study, Solver(solver, rtol), times, scenarios)
    with computing():
        states, rates, r0 = take(DeviceMap(simulator.solve, 1, vectorise=False)(np.zeros(1)), 0)
    if np.isnan(states).any():
        raise InputError(
            f"The solver '{solver}' failed at these values. Look for a duration close to 0 or a "
            "huge rate, and try the solver kvaerno, which suits stiff systems."
        )
    return Simulation(
        study,
        _tabulate(study, labels, rates),
        _people(study, labels, scenario, states),
        float(r0.max()),
        {group.name: float(x) for group, x in zip(study.types, r0, strict=False)},
        scenarios.years_used if scenarios else {},
        scenarios.notes if scenarios else (),
    )


def _scenarios(
    study: Study, programme: ProgrammeSource | None, horizon: Horizon, free: tuple[str, ...]
) -> Scenarios | None:
    """Return the one scenario to follow, if there is any."""
    sources = [] if programme is None else [programme]
    if horizon.until is not None:
        return choose_scenarios(study, sources, horizon, _NOTHING_FREE, free=free).only_the_last()
    if horizon.years is not None:
        check_range("The number of years", horizon.years, 0, MOST_YEARS)
    if not sources:
        return None
    if not horizon.years:
        raise InputError("A programme runs over time. Give a number of years, 1 or more.")
    return choose_scenarios(study, sources, horizon, _NOTHING_FREE, free=free, from_zero=True)


def _state(history: History, levels: Sequence[Levels], shares: list[Shares]) -> jax.Array:
    """Return shares of whole cohorts, in which those who never come to screening are not apart."""
    return as_state(
        history, [list(map(x.weigh, own)) for x, own in zip(levels, shares, strict=True)]
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _States(Means):
    """The reader of every measure, and of each batch's state."""

    history: History = field(metadata={"static": True})

    def __call__(self, index: jax.Array, year: Year) -> tuple[Any, None]:
        states = jax.vmap(partial(_state, self.history, year.observer.levels))(year.shares)
        return (super().__call__(index, year)[0], states), None


class _Simulator(Traceable):
    traced = ("_parameter_map", "_timeline", "_vaccination")
    static = ("_solver", "_times", "_views")

    def __init__(
        self, study: Study, solver: Solver, times: np.ndarray, scenarios: Scenarios | None
    ) -> None:
        self._parameter_map = study.parameter_map
        self._solver = solver
        self._times = times
        at_end = bool(scenarios and scenarios.clock.reads_ends(study.structure))
        self._views = tuple(view._replace(at_end=at_end) for view in reported_views(study))
        self._timeline: Timeline | None = None
        self._vaccination: Vaccination | None = None
        if scenarios is None:
            solver.integrates(times)
            return
        solver.check_can_integrate()
        (scenario,) = scenarios
        own = scenario.timeline(study.declaration, scenarios.clock, stratum=study.people.stratum)
        # Every type's states are given by status, so even one that is left alone is solved.
        self._timeline = replace(own, solves=np.full_like(own.solves, len(own.batches)))
        self._vaccination = scenario.vaccination(self._parameter_map, _NOTHING_FREE)

    def solve(self, _: jax.Array) -> tuple[jax.Array, ...]:
        """Return the states by time and batch, the measures, and R0."""
        timeline = self._timeline
        course = self._parameter_map.course(
            _NOTHING_FREE, self._solver, self._views, self._times, has_years=timeline is not None
        )
        history = course.declaration.history
        as_settled = partial(_state, history, settled_levels(course.models[0].population))
        states = jax.vmap(jax.vmap(as_settled), 0, 1)(course.before.end)
        measures = course.measures
        if timeline and self._vaccination:
            reader = _States(self._views, history)
            (yearly, later), _ = course.years(timeline, self._vaccination, reader)
            first = jnp.zeros_like(later[:1]).at[:, :, :, :1]
            groups = np.array([batch.group for batch in timeline.batches])
            states = jnp.concatenate([first.set(states[:, groups]), later])
            measures = jnp.concatenate([measures, yearly])
        return states, measures, self._parameter_map.reproduction_numbers(_NOTHING_FREE)


def _fixed(study: Study, given: Mapping[str, Any]) -> Study:
    settings = {}
    for name, value in given.items():
        shared = study.parameters.get(split_name(name)[0])
        settings[name] = shaped_like(study.parameters.get(name, shared), value, study.structure)
    study = with_parameters(study, settings)
    for name in given:
        if name in study.priors:
            raise InputError(f"{name}: a simulation needs a value, and was given a prior.")
    centres = study.name_values(np.array([prior.centre for _, prior in study.columns]))
    means = {name: Value(centres[name].tolist(), p.by, p.knots) for name, p in study.priors.items()}
    study = replace(study, parameters={**study.parameters, **means})
    check_possible(study)
    return study


def _tabulate(study: Study, times: dict[str, np.ndarray], rates: np.ndarray) -> pd.DataFrame:
    units = {measure.name: measure.unit for measure in study.measures}
    views = reported_views(study)
    axes: dict[str, Any] = {name: x.astype(int) for name, x in times.items()}
    axes |= {"view": range(len(views)), "measure": list(units), "sex": SEXES}
    axes["age"] = study.structure.followed.age_labels
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(False)
    table = table.assign(
        type=np.take([view.types.name for view in views], table["view"]),
        among=np.take([view.among or EVERYONE for view in views], table["view"]),
        value=np.maximum(rates.ravel(), 0),
        unit=table["measure"].map(units),
    )
    stratum = study.structure.stratum
    table = table[(table["measure"] != stratum) | (table["among"] == EVERYONE)]
    columns = ["measure", *["type"] * bool(study.types), *["among"] * bool(stratum)]
    return table[[*columns, "sex", "age", "value", "unit", *times]].reset_index(drop=True)


def _people(
    study: Study, times: dict[str, np.ndarray], scenario: Scenario | None, states: np.ndarray
) -> xr.Dataset:
    """Return the people in each compartment. An axis that would have no labels is left out."""

    def name_of(batch: TypeBatch) -> str:
        group = study.types[batch.group]
        return group.name if batch.members == group.members else by_number(batch.members)

    batches = scenario.batches(study.types) if scenario else whole_groups(study.types)
    axes: dict[str, Sized] = {
        "type": list(map(name_of, batches)),
        **{name: x.astype(float) for name, x in times.items()},
        "compartment": list(study.history.compartments),
        "status": scenario.status_labels[: states.shape[3]] if scenario else [],
        "sex": list(SEXES),
        "among": list(study.people.levels[::-1]),
        "activity": study.structure.activity_labels,
        "age": study.structure.followed.age_labels,
    }
    axes = {name: labels for name, labels in axes.items() if len(labels)}
    shares = np.maximum(states.swapaxes(0, 1), 0).reshape(list(map(len, axes.values())))
    sizes = xr.Variable(("sex", "activity", "age"), study.population.sizes)
    return xr.Dataset({"people": xr.Variable(list(axes), shares) * sizes}, axes)
