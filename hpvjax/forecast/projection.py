"""Push posterior draws through a scenario, on every device."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from hpvjax.errors import check_range, check_seed
from hpvjax.forecast.elimination import elimination_by_group
from hpvjax.forecast.scenarios import Horizon
from hpvjax.forecast.totals import add_up, cases_of
from hpvjax.inference.fit import evenly
from hpvjax.likelihoods.design import periods_of
from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES
from hpvjax.model.vaccination import Doses, Timeline
from hpvjax.runtime.devices import DeviceMap, on_cpu
from hpvjax.runtime.progress import Report
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.course import (
    AT_EQUILIBRIUM,
    NOTABLE_DISAGREEMENT,
    Course,
    Solver,
    course,
    steps_error,
    without_infection,
)
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

YEARS_BEFORE = 10
_CHECKED_DRAWS = 4
_DRAWS_A_CORE = 8
_DRAWS_ON_A_GPU = 1024
# What a projection holds, and the axes of each after `draw`.
_AXES = {
    "value": ("time", "type", "measure", "sex", "age"),  # from before the start to the horizon
    "at_start": ("type", "measure", "sex", "age"),
    "without_infection": ("type", "measure", "sex", "age"),
    "cases": ("year", "type", "counted", "sex", "age"),
    "vaccinated": ("year", "vaccine", "sex", "age"),
    "carriers": ("year", "batch"),  # of each of a batch's types, in people, at the year's end
    "R0": ("group",),
    "reproduction_number": ("group",),
    "least_coverage": ("group",),
}


@dataclass(frozen=True)
class ForecastOptions:
    horizon: Horizon = Horizon()  # noqa: RUF009 (it is frozen)
    draws: int = 1000
    seed: int = 0
    solver: Solver = Solver()  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        check_range("The number of draws", self.draws, 1, 10**6)
        check_seed(self.seed)
        self.solver.check_can_integrate()


class Projection(Traceable):
    """One draw's course under a scenario, and all that a forecast needs of it."""

    traced = ("_parameter_map", "_people")
    static = ("_solver", "_clock", "_counted", "_type_sets", "_since_introduction", "_years_before")

    def __init__(self, study: Study, clock: Clock, solver: Solver) -> None:
        self._parameter_map = study.parameter_map
        self._people = study.people.by_year(study.structure, clock.programme_years)
        self._solver = solver
        self._clock = clock
        self._type_sets = study.type_sets
        self._counted = study.counted_measures
        # A forecast starts where the data end: at the equilibrium, or at their last time.
        last_time = study.data["time"].max()
        self.from_equilibrium = bool(np.isnan(last_time))
        shown = YEARS_BEFORE if self.from_equilibrium else min(YEARS_BEFORE, int(last_time))
        self._since_introduction = (
            AT_EQUILIBRIUM if self.from_equilibrium else last_time + np.arange(-shown, 1)
        )
        earliest = clock.first_year - shown
        if study.in_calendar_time:
            earliest = int(np.nanmin(periods_of(study.data["year"].dropna()), initial=earliest))
        self.times = np.arange(earliest, clock.end + 1)
        self._years_before = len(self.times) - clock.years
        self.takes_fixed_steps = solver.takes_fixed_steps(self._since_introduction)

    def value_of_draw(self, draw: tuple[Array, Doses], timeline: Timeline) -> Array:
        """The measures alone, which is all that a check compares, and is quicker to compile."""
        return self._value(self._course(draw, timeline))

    def _course(self, draw: tuple[Array, Doses], timeline: Timeline) -> Course:
        values, doses = draw
        models_with = self._parameter_map.models_with(values)
        times = self._since_introduction
        return course(models_with, self._solver, times, timeline, doses, self._type_sets)

    def _value(self, solved: Course) -> Array:
        assert solved.years is not None
        before = jnp.broadcast_to(solved.measures, (self._years_before, *solved.measures.shape[1:]))
        yearly = self._clock.read(mean=solved.years.mean, at_end=solved.years.at_end)
        value = jnp.concatenate(
            [solved.model.population.over_activity(x) for x in (before, yearly)]
        )
        # With types it is by far the largest array. The counts keep all their digits.
        return value.astype(jnp.float32) if len(self._type_sets) > 1 else value

    def of_draw(self, draw: tuple[Array, Doses], timeline: Timeline) -> dict[str, Array]:
        _, doses = draw
        solved = self._course(draw, timeline)
        assert solved.years is not None
        population = solved.model.population
        carriers = solved.years.states[:, :, np.array(solved.model.history.carriers)]
        return {
            "value": self._value(solved),
            "at_start": population.over_activity(solved.measures[-1]),
            "without_infection": population.over_activity(
                without_infection(solved, self._type_sets)
            ),
            "carriers": (carriers * population.sizes).sum(axis=(2, 3, 4, 5, 6)),
            **add_up(solved, self._counted, self._people)._asdict(),
            **elimination_by_group(solved, timeline, doses)._asdict(),
        }


class Projector:
    """Projects many draws. Scenarios whose arrays have one shape share a compiled program."""

    def __init__(self, study: Study, clock: Clock, solver: Solver) -> None:
        self._study = study
        self._clock = clock
        self._projection = Projection(study, clock, solver)
        self._adaptive = Projection(study, clock, solver.adaptive())
        self.from_equilibrium = self._projection.from_equilibrium

    def __call__(
        self, scenario: Scenario, values: np.ndarray, levels: np.ndarray, report: Report
    ) -> xr.Dataset:
        """The labelled draws. `levels` are quantiles of the efficacy, one for each draw."""
        report(f"{scenario.name}: starting", 0)

        def on_round(done: int) -> None:
            report(f"{scenario.name}: {done:,} draws", done / len(values))

        arrays, notes = self._solve(scenario, values, levels, on_round)
        labels = {
            "time": self._projection.times,
            "year": self._clock.labels[1:],
            "type": [type_set.name for type_set in self._study.type_sets],
            "group": [group.name for group in self._study.type_groups],
            "measure": [measure.name for measure in self._study.measures],
            "counted": [measure.name for measure in self._study.counted_measures],
            "sex": list(SEXES),
            "age": self._study.structure.age_labels,
        }
        variables = {name: (("draw", *axes), arrays[name]) for name, axes in _AXES.items()}
        return xr.Dataset(variables, labels, {"notes": notes})

    def program(self, draws: int) -> DeviceMap:
        return _program(self._projection, draws)

    def arguments(self, scenario: Scenario, values: np.ndarray, levels: np.ndarray) -> tuple:
        """For a `program`."""
        study = self._study
        numbers = study.parameter_map.numbers_by_group(scenario.named, values)
        doses = scenario.doses(numbers, study.type_groups, levels)
        return (values, doses), scenario.timeline(study.structure, self._clock, study.type_groups)

    def _solve(
        self, scenario: Scenario, values: np.ndarray, levels: np.ndarray, on_round: Callable
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        """By Kvaerno after all, with a note, if on a few draws the fixed steps disagree with it."""
        program = self.program(len(values))
        arguments = self.arguments(scenario, values, levels)
        if not self._projection.takes_fixed_steps:
            return program(*arguments, on_round=on_round), []
        chosen = evenly(len(values), min(len(values), _CHECKED_DRAWS))
        check = DeviceMap(
            self._adaptive.value_of_draw, len(chosen), vectorise=False, compile_quickly=True
        )
        few = self.arguments(scenario, values[chosen], levels[chosen])
        program.compile(*arguments)
        check.compile(*few)  # side by side
        arrays = program(*arguments, on_round=on_round)
        errors = steps_error(arrays["value"][chosen], check(*few))
        if (errors > NOTABLE_DISAGREEMENT).any():
            note = (
                f"{scenario.name}: the fixed time steps were up to {np.nanmax(errors):.1%} from "
                "Kvaerno's solves, so Kvaerno solved all of its draws."
            )
            del arrays  # or all of the draws would be held twice
            by_kvaerno = _program(self._adaptive, len(values))
            return by_kvaerno(*arguments, on_round=on_round), [note]
        return arrays, []


def _program(projection: Projection, draws: int) -> DeviceMap:
    size = _DRAWS_A_CORE * jax.device_count() if on_cpu() else _DRAWS_ON_A_GPU
    return DeviceMap(projection.of_draw, min(draws, size), vectorise=projection.takes_fixed_steps)


def left_at_equilibrium(study: Study, draws: xr.Dataset) -> xr.Dataset:
    """The same draws if nothing is done, which takes no solve."""
    counted = study.counted_measures
    means = draws["at_start"].sel(measure=[measure.name for measure in counted]).to_numpy()
    people = study.people.by_year(study.structure, draws["year"].to_numpy())
    cases = cases_of(counted, means[:, None], people[:, None])
    unchanged = {
        "value": draws["value"].isel(time=0, drop=True).broadcast_like(draws["value"]),
        "cases": (draws["cases"].dims, np.broadcast_to(cases, draws["cases"].shape)),
        "vaccinated": (draws["vaccinated"].dims, np.broadcast_to(0.0, draws["vaccinated"].shape)),
        "carriers": xr.full_like(draws["carriers"], np.nan),  # whatever it is, it is constant
        "reproduction_number": draws["R0"],
        "least_coverage": xr.where(draws["R0"] < 1, 0, np.inf),
    }
    return draws.assign(unchanged).assign_attrs(notes=[])


def of_type(draws: xr.Dataset, name: str) -> xr.Dataset:
    """The draws of one group of types, or of all. All are eliminated when the hardest group is."""
    by_type = draws.sel(type=name, drop=True)
    if name != ALL_TYPES:
        return by_type.sel(group=name, drop=True)
    hardest = {key: x.max("group", skipna=False) for key, x in draws.items() if "group" in x.dims}
    return by_type.drop_dims("group").assign(hardest)
