"""The forward model: from a study's parameters to the model's values for its data rows."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import Bool, Float

from hpvjax.likelihoods.design import Design
from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import Timeline
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.solver import AT_EQUILIBRIUM, Solver
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

Rates = Float[Array, "time view*measure sex age"]


class Forward(Traceable):
    """A study's model, solved at the times of its design, or only at those that a fit keeps."""

    traced = ("parameter_map", "design", "timeline")
    static = ("solver", "scenario", "views", "_only")

    def __init__(
        self, study: Study, solver: Solver, design: Design | None = None, *, for_a_fit: bool = False
    ) -> None:
        self.parameter_map = study.parameter_map
        self.design = design or study.design
        self.solver = solver
        self.views = study.views
        # The years matter only if some row is dated after a programme or a stratum's table began.
        self.scenario: Scenario | None = None
        self.timeline: Timeline | None = None
        years = self.design.times[np.isfinite(self.design.times)]
        if (study.programme or study.people.stratum) and len(years):
            programme = study.programme
            self.scenario = Scenario.of(programme.name, programme) if programme else Scenario("")
            clock = Clock.calendar(int(years[0]), int(years[-1]))
            self.timeline = self.scenario.timeline(
                study.declaration, clock, stratum=study.people.stratum
            )
        self._only: tuple[int, ...] = ()
        if for_a_fit and len(kept := kept_times(study)) < len(self.design.times):
            self._only = tuple(kept[:-1].tolist())
            places = np.searchsorted(kept, self.design.time).astype(np.int32)
            self.design = replace(self.design, times=self.design.times[kept], time=places)
        if not (self.scenario and self.scenario.screens):
            self.parameter_map = self.parameter_map.unscreened()

    def solve(self, values: Array) -> tuple[Bool[Array, ""], Rates]:
        """Return whether the values are possible, and the measures at the design's times."""
        times = AT_EQUILIBRIUM if self.scenario else self.design.times
        course = self.parameter_map.course(
            values, self.solver, self.views, times, has_years=bool(self.scenario)
        )
        rates = course.measures
        if self.scenario and self.timeline:
            vaccination = self.scenario.vaccination(self.parameter_map, values)
            yearly, _ = course.years(self.timeline, vaccination, only=self._only)
            rates = jnp.concatenate([yearly, rates])
        return course.models[0].is_possible, rates.reshape(len(rates), -1, *rates.shape[-2:])

    def predict(self, values: Array) -> tuple[Array, Rates]:
        """Return the design's terms, and the measures that they come from."""
        _, rates = self.solve(values)
        return self.design.terms(rates), rates


def kept_times(study: Study) -> np.ndarray:
    """Return the places of the times that a fit keeps.

    Few years of a stratum's long course have data, and the rest serve only to draw a series.
    """
    design = study.design
    rows = study.data.assign(type=study.types_of_rows)
    has_series = rows.duplicated(["measure", "type", "among", "sex", "age", "unit"]).any()
    has_data = design.periods.any(axis=0) & np.isfinite(design.times)
    if study.people.stratum is None or has_series or not has_data.any():
        return np.arange(len(design.times))
    return np.flatnonzero(has_data | (design.times >= design.times[-2]))


def labelled_rates(
    study: Study, rates: np.ndarray, first_axis: str = "draw", times: np.ndarray | slice = np.s_[:]
) -> xr.DataArray:
    """Name the axes of many draws' rates. That of `type` has each view, and begins with "all"."""
    labels: dict = {
        "time": study.design.times[times],
        "type": [view.name for view in study.views],
        "measure": [measure.name for measure in study.measures],
        "sex": list(SEXES),
        "age": study.structure.followed.age_labels,
    }
    unfolded = rates.reshape(len(rates), *map(len, labels.values()))
    return xr.DataArray(unfolded, labels, (first_axis, *labels))
