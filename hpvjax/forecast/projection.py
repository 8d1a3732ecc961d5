"""Push posterior draws through a scenario, on every device."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.errors import check_range, check_seed
from hpvjax.forecast.elimination import Elimination, elimination_by_group
from hpvjax.forecast.scenarios import Horizon
from hpvjax.forecast.totals import (
    Ledger,
    add_up,
    burden_of,
    cases_of,
    ledger_of,
    years_left_at_points,
)
from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.balance import total
from hpvjax.model.clock import Clock
from hpvjax.model.dynamics import Model, State, force_of_infection
from hpvjax.model.vaccination import Doses, Timeline
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.devices import DeviceMap, on_cpu
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.batching import for_each
from hpvjax.solvers.course import AT_EQUILIBRIUM, Course, Solver, course, without_infection
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws

YEARS_BEFORE = 10
CHECKED_DRAWS = 4
_DRAWS_A_CORE = 16
_DRAWS_ON_A_GPU = 1024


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


class Draw(NamedTuple):
    """What a scenario's program takes of each draw."""

    values: Numbers
    states: Numbers  # before any programme, from `states_before`
    doses: Doses


class Start(NamedTuple):
    """Where the draws stand before a scenario."""

    value: Float[Numbers, "*draw type measure sex age"]
    without_infection: Float[Numbers, "*draw type measure sex age"]  # after any changes
    R0: Float[Numbers, "*draw group"]


class Projected(NamedTuple):
    """All that a forecast needs of a course."""

    start: Start
    value: Float[Numbers, "*draw time type measure sex age"]  # from some years before the start
    cases: Float[Numbers, "*draw year type sex age"]  # of the headline
    other_cases: Float[Numbers, "*draw type counted sex age"]  # over all the years
    vaccinated: Float[Numbers, "*draw year vaccine sex age"]
    carriers: Float[Numbers, "*draw year batch"]  # of each of a batch's types, at the year's end
    elimination: Elimination  # by group
    ledger: Ledger
    fastest_rate: Float[Numbers, "*draw"]  # a year, at the start but after any changes


class Projection(Traceable):
    """One draw's course under a scenario."""

    traced = ("_parameter_map", "people", "years_left")
    static = ("_solver", "_clock", "_counted", "_type_sets", "_since_introduction", "_years_before")

    def __init__(self, study: Study, clock: Clock, solver: Solver) -> None:
        self._parameter_map = study.parameter_map
        self.people = study.people.by_year(study.structure, clock.programme_years)
        self.years_left = years_left_at_points(study, clock.programme_years)
        self._solver = solver
        self._clock = clock
        self._type_sets = study.type_sets
        self._counted = study.counted_measures
        self._since_introduction = times_before(study)
        self.from_equilibrium = bool(np.isinf(self._since_introduction[-1]))
        shown = YEARS_BEFORE if self.from_equilibrium else len(self._since_introduction) - 1
        earliest = clock.first_year - shown
        if study.in_calendar_time:
            earliest = int(np.nanmin(periods_of(study.data["year"].dropna()), initial=earliest))
        self.times = np.arange(earliest, clock.end + 1)
        self._years_before = len(self.times) - clock.years
        self.takes_fixed_steps = solver.takes_fixed_steps(self._since_introduction)
        # One draw's, with which to compile before any has been solved.
        leading = (1, len(self._since_introduction), len(study.type_groups))
        state = (len(study.history.compartments), 1, *study.structure.shape)
        self.blank_states = np.zeros((*leading, *state))

    @property
    def precision(self) -> type:
        """That of the measures, which are by far the largest array. Counts are in float64."""
        return np.float32 if self._solver.float32 or len(self._type_sets) > 1 else np.float64

    def value_of_draw(self, draw: Draw, timeline: Timeline) -> Array:
        """The measures alone, which is all that a check compares, and is quicker to compile."""
        return self._value(self._course(draw, timeline))

    def _course(self, draw: Draw, timeline: Timeline) -> Course:
        return course(
            self._parameter_map.models_with(draw.values),
            self._solver,
            self._since_introduction,
            timeline,
            draw.doses,
            self._type_sets,
            draw.states,
        )

    def _value(self, solved: Course) -> Array:
        assert solved.years is not None
        yearly = self._clock.read(
            mean=solved.years.overall_mean, at_end=solved.years.overall_at_end
        )
        before = solved.model.population.over_activity(solved.measures)
        before = jnp.broadcast_to(before, (self._years_before, *before.shape[1:]))
        return jnp.concatenate([before, yearly], dtype=self.precision)

    def of_draw(self, draw: Draw, timeline: Timeline) -> Projected:
        solved = self._course(draw, timeline)
        assert solved.years is not None
        population = solved.model.population
        cases, vaccinated = add_up(solved, self._counted, self.people)
        elimination = elimination_by_group(solved, timeline, draw.doses)
        by_group = list(zip(solved.final_models, solved.states[-1], strict=True))
        return Projected(
            start=Start(
                population.over_activity(solved.measures[-1]),
                population.over_activity(without_infection(solved, self._type_sets)),
                elimination.R0,
            ),
            value=self._value(solved),
            cases=cases[:, :, 0],
            other_cases=cases[:, :, 1:].sum(axis=0),
            vaccinated=vaccinated,
            carriers=solved.years.carriers,
            elimination=elimination,
            ledger=ledger_of(solved, self.people, self.years_left),
            fastest_rate=jnp.stack(for_each(_fastest_rate, by_group, vectorise=True)).max(),
        )


def times_before(study: Study) -> np.ndarray:
    """A forecast starts where the data end: at the equilibrium, or at their last time."""
    last_time = study.data["time"].max()
    if np.isnan(last_time):
        return AT_EQUILIBRIUM
    return last_time + np.arange(-min(YEARS_BEFORE, int(last_time)), 1)


class _Beginning(Traceable):
    """A draw's states before any programme, which all scenarios share."""

    traced = ("_parameter_map",)
    static = ("_solver", "_times")

    def __init__(self, study: Study, solver: Solver) -> None:
        self._parameter_map = study.parameter_map
        self._times = times_before(study)
        # A programme begins at the exact equilibrium, whichever solver then follows it.
        self._solver = Solver() if np.isinf(self._times[-1]) else solver

    def states(self, values: Array) -> Array:
        return course(self._parameter_map.models_with(values), self._solver, self._times).states


def states_before(study: Study, solver: Solver, draws: int) -> DeviceMap:
    """Return a program from draws' values to their states before any programme."""
    is_direct = bool(np.isinf(times_before(study)[-1]))
    size = min(draws, draws_a_round(study))
    return DeviceMap(_Beginning(study, solver).states, size, vectorise=is_direct)


def _fastest_rate(model: Model, state: State) -> Array:
    rates = model.rates.flows.at(force_of_infection(model, state))
    sources = {source for source, _ in rates}
    leaving = [total([x for edge, x in rates.items() if edge[0] == k]) for k in sources]
    return jnp.stack([x.max() for x in leaving]).max()


def draws_a_round(study: Study) -> int:
    """With types a draw is large, and a CPU's memory is slow to hand out a large workspace."""
    on_each_core = _DRAWS_A_CORE // 2 if study.types else _DRAWS_A_CORE
    return on_each_core * jax.device_count() if on_cpu() else _DRAWS_ON_A_GPU


class Projector:
    """Projects many draws. Scenarios whose arrays have one shape share a compiled program."""

    def __init__(self, study: Study, clock: Clock, solver: Solver, draws: int) -> None:
        self._study = study
        self._clock = clock
        self._size = min(draws, draws_a_round(study))
        self.solver = solver
        self.projection = Projection(study, clock, solver)

    def program(self) -> DeviceMap:
        projection = self.projection
        return DeviceMap(projection.of_draw, self._size, vectorise=projection.takes_fixed_steps)

    def program_of_values(self) -> DeviceMap:
        """For a check on a few draws."""
        size = min(self._size, CHECKED_DRAWS)
        return DeviceMap(self.projection.value_of_draw, size, vectorise=False, compile_quickly=True)

    def arguments(
        self, scenario: Scenario, values: np.ndarray, states: np.ndarray, unknowns: UnknownDraws
    ) -> tuple[Draw, Timeline]:
        """Return what either program takes."""
        study = self._study
        numbers = study.parameter_map.numbers_by_group(scenario.named, values)
        doses = scenario.doses(numbers, study.type_groups, unknowns)
        timeline = scenario.timeline(study.structure, self._clock, study.type_groups)
        return Draw(values, states, doses), timeline

    def left_at_equilibrium(self, start: Start) -> Projected:
        """The same draws if nothing is done, which takes no solve."""
        study = self._study
        people = self.projection.people
        draws = len(start.value)
        years = len(people)
        counted = study.counted_measures
        means = start.value[:, :, [study.measures.index(measure) for measure in counted]]
        value = start.value[:, None].astype(self.projection.precision)
        burden = burden_of(
            study.measures, start.value[:, None, 0], people, self.projection.years_left
        )
        nobody = np.zeros((draws, years, 1))
        return Projected(
            start=start,
            value=np.broadcast_to(value, (draws, len(self.projection.times), *value.shape[2:])),
            cases=cases_of(counted[:1], means[:, None, :, :1], people[:, None])[:, :, :, 0],
            other_cases=cases_of(counted, means, people.sum(axis=0))[:, :, 1:],
            vaccinated=np.zeros((draws, years, 1, *people.shape[1:])),
            carriers=np.full_like(nobody, np.nan),  # whatever it is, it is constant
            elimination=Elimination(start.R0, start.R0, np.where(start.R0 < 1, 0, np.inf)),
            ledger=Ledger(*burden, nobody, nobody),
            fastest_rate=np.zeros(draws),
        )
