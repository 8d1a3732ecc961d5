"""Push posterior draws through vaccination programmes, on every device."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from hpvjax.errors import check_range, check_seed
from hpvjax.forecast.elimination import thresholds_of
from hpvjax.forecast.scenarios import Horizon, Outlook
from hpvjax.inference.fit import evenly
from hpvjax.inference.forward import (
    NOTABLE_DISAGREEMENT,
    Solver,
    eras_of,
    relative_errors,
)
from hpvjax.likelihoods.design import periods_of
from hpvjax.model.observables import background, observe, over_activity
from hpvjax.model.reproduction import infection_free_state, reproduction_number
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import Doses, Timeline
from hpvjax.runtime.devices import DeviceMap, on_cpu
from hpvjax.runtime.progress import Report
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.equilibrium import equilibrium
from hpvjax.solvers.trajectory import in_era
from hpvjax.study.study import Study
from hpvjax.study.timelines import Scenario

YEARS_BEFORE = 10
_CHECKED_DRAWS = 4
# What a projection holds, and the axes of each after `draw`. In calendar time, a `value` is a
# year's mean; where years are counted, it is the value at that moment.
_AXES = {
    "value": ("time", "measure", "sex", "age"),  # from the years before the start to the horizon
    "mean": ("year", "sex", "age"),  # of the headline measure
    "vaccinated": ("year", "sex", "age"),  # during the year, as a share of the group
    "without_infection": ("sex", "age"),  # the headline measure, once the infection is gone
    "R0": (),
    "reproduction_number": (),  # under the programme
    "least_coverage": (),  # infinite where even full coverage does not eliminate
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
        self.solver.integrates(np.array([1.0]))


class Projector(Traceable):
    """One compiled program for all of a forecast's scenarios."""

    traced = ("_parameter_map",)
    static = ("_solver", "_is_dated", "from_equilibrium", "_since_introduction", "_years_before")

    def __init__(self, study: Study, outlook: Outlook, options: ForecastOptions) -> None:
        self._study, self._outlook, self._solver = study, outlook, options.solver
        self._timelines = outlook.timelines(study)
        start = study.data["time"].max()
        self.from_equilibrium = bool(np.isnan(start))
        before = YEARS_BEFORE if self.from_equilibrium else min(YEARS_BEFORE, int(start))
        earliest = outlook.first_year - before
        if outlook.is_dated:
            earliest = int(periods_of(study.data["year"].dropna()).min(initial=earliest))
        self._times = np.arange(earliest, outlook.last_year + 1)
        self._since_introduction = start + np.arange(-before, 1)
        self._parameter_map, self._is_dated = study.parameter_map, outlook.is_dated
        self._years_before = len(self._times) - outlook.years
        is_vectorised = options.solver.name == "auto" and self.from_equilibrium
        size = min(options.draws, 8 * jax.device_count() if on_cpu() else 1024)
        self.spread = DeviceMap(self._project, size, vectorise=is_vectorised)
        # In calendar time the fit has checked the fixed steps, but not after a change.
        is_checked = outlook.is_dated and not any(x.changes for x in outlook.scenarios)
        self._exact: Projector | None = None
        if is_vectorised and not is_checked:
            kvaerno = Solver("kvaerno", options.solver.rtol)
            exact = replace(options, solver=kvaerno, draws=min(options.draws, _CHECKED_DRAWS))
            self._exact = Projector(study, outlook, exact)

    def __call__(
        self, scenario: Scenario, values: np.ndarray, levels: np.ndarray, report: Report
    ) -> xr.Dataset:
        """The labelled draws. `levels` are quantiles of the efficacy, one for each draw."""
        report(f"{scenario.name}: starting", 0)
        arrays = self._solve(
            scenario,
            values,
            levels,
            lambda done: report(f"{scenario.name}: {done:,} draws", done / len(values)),
        )
        labels = {
            "time": self._times,
            "year": self._outlook.first_year + np.arange(self._outlook.years),
            "measure": [measure.name for measure in self._study.measures],
            "sex": list(SEXES),
            "age": self._study.structure.age_labels,
        }
        return xr.Dataset({n: (("draw", *axes), arrays[n]) for n, axes in _AXES.items()}, labels)

    def _solve(
        self, scenario: Scenario, values: np.ndarray, levels: np.ndarray, on_round: Callable
    ) -> dict[str, np.ndarray]:
        """By Kvaerno after all, if on a few draws it disagrees with the fixed steps."""
        arguments = self.arguments(scenario, values, levels)
        if self._exact is None:
            return self.spread(*arguments, on_round=on_round)
        chosen, exact = evenly(len(values), _CHECKED_DRAWS), self._exact.spread
        few = self.arguments(scenario, values[chosen], levels[chosen])
        self.spread.compile(*arguments)
        exact.compile(*few)
        arrays = self.spread(*arguments, on_round=on_round)
        errors = relative_errors(arrays["value"][chosen], exact(*few)["value"], is_vaccinated=True)
        return (
            exact(*arguments, on_round=on_round)
            if (errors > NOTABLE_DISAGREEMENT).any()
            else arrays
        )

    def arguments(self, scenario: Scenario, values: np.ndarray, levels: np.ndarray) -> tuple:
        """For `spread`."""
        doses = self._timelines.doses(scenario, self._study.numbers(scenario.named, values), levels)
        return (values, doses), self._timelines.timeline(scenario)

    def _project(self, member: tuple[Array, Doses], timeline: Timeline) -> dict[str, Array]:
        values, doses = member
        model, is_dated = self._parameter_map.model_at(values), self._is_dated
        at_rest, structure = equilibrium(model), model.structure
        others = background(model, at_rest)
        states = (
            at_rest[None]
            if self.from_equilibrium
            else self._solver.states(model, self._since_introduction)
        )
        eras = eras_of(self._parameter_map, values, timeline)
        years = self._solver.years(
            model,
            eras,
            states[-1],
            timeline,
            doses,
            others,
            may_take_fixed_steps=self.from_equilibrium,
        )
        before = over_activity(structure, jax.vmap(lambda x: observe(model, x, others))(states))
        before = jnp.broadcast_to(before, (self._years_before, *before.shape[1:]))
        mean = over_activity(structure, years.mean)
        final = in_era(model, eras, -1)
        gone = observe(final, infection_free_state(final), others)
        thresholds = thresholds_of(final, timeline, doses)
        if eras is not None:
            thresholds["R0"] = reproduction_number(model)
        return {
            "value": jnp.concatenate(
                [before, mean if is_dated else over_activity(structure, years.at_end)]
            ),
            "mean": mean[:, 0],
            "vaccinated": years.vaccinated,
            "without_infection": over_activity(structure, gone[0]),
            **thresholds,
        }


def at_rest(draws: xr.Dataset) -> xr.Dataset:
    """The same draws without vaccination, under which an equilibrium stays as it is."""
    first = draws["value"].isel(time=0, drop=True)
    still = {
        "value": first,
        "mean": first.isel(measure=0, drop=True),
        "vaccinated": 0 * draws["R0"],
    }
    thresholds = {
        "reproduction_number": draws["R0"],
        "least_coverage": xr.where(draws["R0"] < 1, 0, np.inf),
    }
    return draws.assign(
        {name: x.broadcast_like(draws[name]) for name, x in still.items()} | thresholds
    )
