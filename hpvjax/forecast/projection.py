"""Push draws through a scenario on every device, and label what comes back."""

import math
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import PyTree

from hpvjax.forecast.ages import ReportedRows
from hpvjax.forecast.basis import (
    ForecastOptions,
    Inputs,
    shown_clock,
    starts_at_rest,
    timeline_of,
    times_before,
)
from hpvjax.forecast.elimination import elimination_by_group
from hpvjax.forecast.predictions import Series
from hpvjax.forecast.sums import Sums
from hpvjax.model.sexes import Infection, history_of
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import Timeline, Vaccination
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.batching import draws_in_a_block
from hpvjax.runtime.devices import DeviceMap, take
from hpvjax.runtime.tracing import Traceable
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.study import Study

# All that a projection may hold, and its axes before that of the draws.
_AXES = {
    "mean": ("year", "measure", "row"),
    "end": ("year", "measure", "row"),
    "without_infection": ("measure", "row"),
    "vaccinated": ("year", "vaccine", "dosed_row"),
    "in_stratum": ("year", "vaccine", "dosed_row"),  # of the vaccinated
    "by_own": ("year", "vaccine"),
    "workload": ("year", "work", "among"),
    "carriers": ("year", "batch"),
    "years_lost": ("year", "rate", "discount"),
    "series": ("year", "sum"),
    "risk": ("rate", "sex", "born"),
    "R0": ("group",),
    "reproduction_number": ("group",),
    "least_coverage": ("group",),
}


class Start(NamedTuple):
    """Where some draws stand before any scenario. All scenarios share it."""

    before: Infection
    R0: Numbers  # by group of types


class Projection(Traceable):
    """Follows any of some scenarios on any draws, which its programs take as a last axis.

    No compiled program depends on the horizon, on the ages and years of doses, or on which types a
    vaccine protects against.
    """

    traced = ("_parameter_map",)
    static = ("_solver", "_first_solver", "_times")

    def __init__(
        self, study: Study, scenarios: Scenarios, options: ForecastOptions, draws: int
    ) -> None:
        solved = scenarios.solved
        is_at_rest = starts_at_rest(study)
        self._study = study
        self._times = times_before(study)
        self._solver = solver = options.solver
        # A programme begins at the exact equilibrium, whichever solver then follows it.
        is_direct = is_at_rest and not study.structure.has_cohorts
        self._first_solver = replace(solver, name="auto") if is_direct else solver
        every_flow = study.parameter_map
        self._parameter_map = every_flow if scenarios.workload else every_flow.unscreened()

        self.clock = shown_clock(study, scenarios.clock)
        self.rows = ReportedRows(study, self.clock.programme_years, options.by_age)
        self.series = Series(study, self.clock.programme_years)
        self._followed = {x.name: (x, timeline_of(study, x, self.clock).padded()) for x in solved}
        # A scenario that does nothing borrows another's shapes, and so its compiled program.
        active = [x for x in solved if not x.does_nothing]
        if active and is_at_rest and not (study.people.stratum and study.people.stratum.changes):
            lender, timeline = self._followed[min(active, key=lambda x: len(x.screens)).name]
            self._followed |= {x.name: (lender, timeline.idle()) for x in solved if x.does_nothing}

        self._dtype = np.float32 if solver.float32 else np.float64
        is_adaptive = solver.is_adaptive(study.declaration) or not is_at_rest
        one_compartment = 2 * study.population.sizes[0].size * np.dtype(self._dtype).itemsize
        self._block = 1 if is_adaptive else draws_in_a_block(draws, one_compartment)
        blocks = min(math.ceil(draws / self._block), jax.device_count())
        self.draws_a_round = self._block * blocks
        self._start = DeviceMap(self._start_of_block, blocks, vectorise=False)
        self._years = {
            x.name: DeviceMap(self._years_of_block, blocks, vectorise=False) for x in solved
        }
        self._sums = self._start.share(Sums.of(self.clock, self.rows, self.series, self._dtype))

    def _start_of_block(self, values: Array) -> Start:
        def of_draw(values: Array) -> Start:
            before = self._parameter_map.course(
                values, self._first_solver, times=self._times, has_years=True
            ).before
            if self._solver.float32:
                before = jax.tree.map(jnp.float32, before)
            return Start(before, self._parameter_map.reproduction_numbers(values))

        return jax.vmap(of_draw, -1, -1)(values)

    def _years_of_block(self, block: tuple, timeline: Timeline, sums: Sums) -> dict[str, PyTree]:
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
        return (values, start, vaccination), timeline, self._sums

    def compile(self, inputs: Inputs) -> list[Future]:
        """Start compiling every program, side by side."""
        first = inputs.only(slice(1))
        start = self._blank_start()
        return [
            self._start.compile(self._in_blocks(first.values)),
            *(x.compile(*self._arguments(k, first, start)) for k, x in self._years.items()),
        ]

    def _blank_start(self) -> Start:
        """Return arrays of the shapes that `start` gives for one block, without tracing it."""
        structure = self._study.structure
        history = self._parameter_map.declaration.history
        leading = 1, len(self._study.type_groups), len(self._times)

        def zeros(ages: int) -> Numbers:
            cells = structure.levels * structure.activities
            return np.zeros((*leading, ages, 1, cells, self._block), self._dtype)

        shares = [
            [zeros(structure.followed.ages) for _ in history_of(history, sex).compartments]
            for sex in range(len(SEXES))
        ]
        before = Infection(shares, shares, [zeros(structure.ages)] * len(SEXES))
        return Start(before, np.zeros((*leading[:2], self._block)))

    def start(self, inputs: Inputs) -> Start:
        return self._start(self._in_blocks(inputs.values))

    def __call__(self, name: str, inputs: Inputs, start: Start) -> xr.Dataset:
        """Return the draws under the scenario of this name. `row` runs over `rows.labels`."""
        years = self.clock.years
        measures = self._study.measures
        sizes = {"measure": len(measures), "rate": sum(x.is_rate for x in measures)}

        def flattened(result: dict) -> dict[str, np.ndarray]:
            yearly = take(result.pop("yearly"), np.s_[:, :years])
            return yearly | result.pop("elimination")._asdict() | result

        def labelled(axes: tuple[str, ...], x: np.ndarray) -> xr.Variable:
            if x.ndim == 1 + len(axes):  # `Sums` puts the measures end to end
                x = x.reshape(*x.shape[:-2], sizes[axes[-2]], -1, self._block)
            x = np.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)
            return xr.Variable((*axes, "draw"), x[..., : len(inputs.values)])

        blocks = self._years[name](*self._arguments(name, inputs, start), keep=flattened)
        own = {k: labelled(_AXES[k], x) for k, x in (blocks | {"R0": start.R0}).items()}
        level = own.pop("end", own["mean"])  # whichever the clock reads
        own["level"] = xr.Variable(("time", *level.dims[1:]), level.data)
        cohorts = years + self._study.structure.followed.ages - 1  # which came from the youngest
        return xr.Dataset(own).isel(born=slice(None, -cohorts - 1, -1), missing_dims="ignore")
