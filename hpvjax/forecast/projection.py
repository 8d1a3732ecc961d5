"""Push draws through a scenario on every device, and label what comes back."""

import math
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import PyTree

from hpvjax.economics.ledger import DISCOUNTS
from hpvjax.errors import check_range, check_seed
from hpvjax.forecast.ages import ReportedRows
from hpvjax.forecast.elimination import elimination_by_group
from hpvjax.forecast.predictions import Series
from hpvjax.forecast.sums import Sums
from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.clock import Clock
from hpvjax.model.sexes import Infection, history_of
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import Timeline, Vaccination
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.batching import draws_in_a_block
from hpvjax.runtime.devices import DeviceMap, take
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.solver import AT_EQUILIBRIUM, Solver
from hpvjax.study.parameter_map import ParameterMap
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Horizon, Scenarios
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws

YEARS_BEFORE = 10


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


class Start(NamedTuple):
    """Where some draws stand before any scenario. All scenarios share it."""

    before: Infection
    R0: Numbers  # by group of types


def times_before(study: Study) -> np.ndarray:
    """Return when a forecast starts: at the equilibrium, or in the years up to the last data."""
    last_time = study.data["time"].max()
    if np.isnan(last_time):
        return AT_EQUILIBRIUM
    return last_time + np.arange(-min(YEARS_BEFORE, int(last_time)), 1)


def shown_clock(study: Study, clock: Clock) -> Clock:
    """Return the clock with the years before it that tables show, back to the earliest data."""
    times = times_before(study)
    shown = YEARS_BEFORE if np.isinf(times[-1]) else len(times) - 1
    earliest = clock.first_year - shown - (not clock.is_calendar)
    if clock.is_calendar:
        earliest = int(np.nanmin(periods_of(study.data["year"].dropna()), initial=earliest))
    return Clock(earliest, clock.years + clock.first_year - earliest)


class _Programs(Traceable):
    """Each takes a block of draws as a last axis, which is how the years are solved."""

    traced = ("_parameter_map",)
    static = ("_solver", "_times")

    def __init__(self, study: Study, parameter_map: ParameterMap, solver: Solver) -> None:
        self._parameter_map = parameter_map
        self._solver = solver
        self._times = times_before(study)

    def start(self, values: Array) -> Start:
        def of_draw(values: Array) -> Start:
            course = self._parameter_map.course(
                values, self._solver, times=self._times, has_years=True
            )
            before = course.before
            if self._solver.float32:
                before = jax.tree.map(jnp.float32, before)
            return Start(before, self._parameter_map.reproduction_numbers(values))

        return jax.vmap(of_draw, -1, -1)(values)

    def years(self, block: tuple, timeline: Timeline, sums: Sums) -> dict[str, PyTree]:
        return jax.vmap(partial(self._years_of_draw, timeline, sums), -1, -1)(*block)

    def _years_of_draw(
        self, timeline: Timeline, sums: Sums, values: Array, start: Start, vaccination: Vaccination
    ) -> dict[str, PyTree]:
        course = self._parameter_map.course(
            values, self._solver, sums.views, self._times, has_years=True, known=start.before
        )
        yearly, risks = course.years(timeline, vaccination, sums)
        like = start.before.mean[0][0][0, 0, :, 0, 0]
        if np.isfinite(self._times[-1]):  # the years before are those since the introduction

            def at_time(infection: Infection) -> Array:
                return sums.of_values(jnp.array(0), course.values_in(infection), like)["end"]

            earlier = jax.vmap(at_time, in_axes=1)(start.before)
            yearly["end"] = yearly["end"].at[: len(earlier)].set(earlier)
        result = {
            "yearly": yearly,
            "without_infection": sums.of_values(
                timeline.years - 1, course.values_without_infection(timeline, vaccination), like
            )["mean"],
            "elimination": elimination_by_group(course, timeline, vaccination, start.R0),
        }
        if sums.risks:
            at_rest = course.values_in(take(start.before, np.s_[:, -1]))[0]
            earlier = sums.risks_before(at_rest, like).astype(risks.dtype)
            result["risk"] = risks.at[..., -len(like) :].add(earlier)
        return result


class Projection:
    """Follows any of some scenarios on any draws.

    No compiled program depends on the horizon, on the ages and years of doses, or on which types a
    vaccine protects against.
    """

    def __init__(
        self, study: Study, scenarios: Scenarios, options: ForecastOptions, draws: int
    ) -> None:
        solver = options.solver
        self.clock = shown_clock(study, scenarios.clock)
        self.rows = ReportedRows(study, self.clock.programme_years, options.by_age)
        self.series = Series(study, self.clock.programme_years)
        self._study = study
        dtype = np.float32 if solver.float32 else np.float64
        self._sums = Sums.of(study, self.clock, self.rows, self.series, dtype)

        is_at_rest = bool(np.isinf(times_before(study)[-1]))
        stratum = study.people.stratum
        timelines = {
            x.name: x.timeline(study.declaration, self.clock, is_at_rest, stratum).padded()
            for x in scenarios.solved
        }
        # A scenario that does nothing borrows another's shapes, and so its compiled program.
        active = [x for x in scenarios.solved if not x.does_nothing]
        lender = min(active, key=lambda x: len(x.screens), default=None)
        self._followed: dict[str, tuple[Scenario, Timeline]] = {
            x.name: (lender, timelines[lender.name].idle())
            if lender and x.does_nothing and is_at_rest and not (stratum and stratum.changes)
            else (x, timelines[x.name])
            for x in scenarios.solved
        }

        is_adaptive = solver.is_adaptive(study.declaration) or not is_at_rest
        one_compartment = 2 * study.population.sizes[0].size * np.dtype(dtype).itemsize
        self._block = 1 if is_adaptive else draws_in_a_block(draws, one_compartment)
        blocks = min(math.ceil(draws / self._block), jax.device_count())
        self.draws_a_round = self._block * blocks
        is_screened = any(x.screens for x in scenarios.solved)
        parameter_map = study.parameter_map if is_screened else study.parameter_map.unscreened()
        self._history = parameter_map.declaration.history
        programs = _Programs(study, parameter_map, solver)
        # A programme begins at the exact equilibrium, whichever solver then follows it.
        is_direct = is_at_rest and not study.structure.has_cohorts
        starts = (
            _Programs(study, parameter_map, replace(solver, name="auto")) if is_direct else programs
        )
        self._start = DeviceMap(starts.start, blocks, vectorise=False)
        self._years = {x: DeviceMap(programs.years, blocks, vectorise=False) for x in timelines}
        self._shared_sums = next(iter(self._years.values())).share(self._sums)

    def _in_blocks(self, by_draw: PyTree) -> PyTree:
        """Return arrays whose first axis was the draw as [block, ..., draw in the block]."""

        def split(x: np.ndarray) -> np.ndarray:
            x = np.pad(x, [(0, -len(x) % self._block)] + [(0, 0)] * (x.ndim - 1), "edge")
            return np.moveaxis(x.reshape(len(x) // self._block, self._block, *x.shape[1:]), 1, -1)

        return jax.tree.map(split, by_draw)

    def _arguments(self, name: str, inputs: Inputs, start: Start) -> tuple:
        scenario, timeline = self._followed[name]
        vaccination = scenario.vaccination(self._study.parameter_map, *inputs)
        values, vaccination = self._in_blocks((inputs.values, vaccination))
        return (values, start, vaccination), timeline, self._shared_sums

    def compile(self, inputs: Inputs) -> list[Future]:
        """Start compiling every program, side by side."""
        first = inputs.only(slice(1))
        values = self._in_blocks(first.values)
        programs = [self._start.compile(values)]
        start = self._blank_start()
        return programs + [
            x.compile(*self._arguments(k, first, start)) for k, x in self._years.items()
        ]

    def _blank_start(self) -> Start:
        """Return arrays of the shapes that `start` gives for one block, without tracing it."""
        study = self._study
        structure = study.structure
        leading = 1, len(study.type_groups), len(times_before(study))
        dtype = self._sums.people.dtype

        def zeros(ages: int) -> Numbers:
            cells = structure.levels * structure.activities
            return np.zeros((*leading, ages, 1, cells, self._block), dtype)

        shares = [
            [zeros(structure.followed.ages) for _ in history_of(self._history, sex).compartments]
            for sex in range(len(SEXES))
        ]
        before = Infection(shares, shares, [zeros(structure.ages)] * len(SEXES))
        return Start(before, np.zeros((*leading[:2], self._block)))

    def start(self, inputs: Inputs) -> Start:
        return self._start(self._in_blocks(inputs.values))

    def __call__(self, name: str, inputs: Inputs, start: Start) -> xr.Dataset:
        """Return the draws under the scenario of this name. `row` runs over `rows.labels`."""
        years = self.clock.years
        count = len(inputs.values)

        def of_its_years(result: dict) -> dict:
            return result | {"yearly": take(result["yearly"], np.s_[:, :years])}

        def joined(x: np.ndarray) -> np.ndarray:
            return np.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count]

        blocks = self._years[name](*self._arguments(name, inputs, start), keep=of_its_years)
        result, r0 = jax.tree.map(joined, (blocks, start.R0))
        yearly = result["yearly"]
        measures = len(self._study.measures)
        variables = {
            "mean": (
                ("year", "measure", "row", "draw"),
                yearly["mean"].reshape(years, measures, -1, count),
            ),
            "vaccinated": (("year", "vaccine", "dosed_row", "draw"), yearly["vaccinated"]),
            "by_own": (("year", "vaccine", "draw"), yearly["by_own"]),
            "carriers": (("year", "batch", "draw"), yearly["carriers"]),
            "without_infection": (
                ("measure", "row", "draw"),
                result["without_infection"].reshape(measures, -1, count),
            ),
            "R0": (("group", "draw"), r0),
            **{x: (("group", "draw"), y) for x, y in result["elimination"]._asdict().items()},
        }
        level = yearly.get("end", yearly["mean"])
        variables["level"] = variables["mean"][0], level.reshape(years, measures, -1, count)
        if "in_stratum" in yearly:
            variables["vaccinated_in_stratum"] = variables["vaccinated"][0], yearly["in_stratum"]
        if "workload" in yearly and self._followed[name][0].name == name:
            variables["workload"] = ("year", "work", "among", "draw"), yearly["workload"]
        if "years_lost" in yearly:
            lost = yearly["years_lost"].reshape(years, -1, DISCOUNTS, count)
            variables["years_lost"] = ("year", "rate", "discount", "draw"), lost
        if "series" in yearly:
            variables["series"] = ("year", "sum", "draw"), yearly["series"]
        if "risk" in result:
            born = years + self._study.structure.followed.ages - 1
            variables["risk"] = (
                ("rate", "sex", "born", "draw"),
                result["risk"][:, :, : -born - 1 : -1],
            )
        return xr.Dataset(variables)
