"""The forward model: from a study's parameters to the model's values for its data rows."""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import Bool, Float

from hpvjax.likelihoods.design import Design
from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.solver import AT_EQUILIBRIUM, Solver
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

Rates = Float[Array, "time view*measure sex age"]


class Forward(Traceable):
    """A study's model, solved at the times of its design."""

    traced = ("parameter_map", "design")
    static = ("solver", "scenario", "clock", "views")
    takes_fixed_steps = False

    def __init__(self, study: Study, solver: Solver, design: Design | None = None) -> None:
        self.parameter_map = study.parameter_map
        self.design = design or study.design
        self.solver = solver
        self.views = study.views
        # A programme matters only if some row is dated after it began.
        self.scenario: Scenario | None = None
        self.clock: Clock | None = None
        years = self.design.times[np.isfinite(self.design.times)]
        if study.programme and len(years):
            self.scenario = Scenario.of(study.programme.name, study.programme)
            self.clock = Clock.calendar(int(years[0]), int(years[-1]))

    def solve(self, values: Array) -> tuple[Bool[Array, ""], Rates]:
        """Return whether the values are possible, and the measures at the design's times."""
        times = AT_EQUILIBRIUM if self.scenario else self.design.times
        course = self.parameter_map.course(
            values, self.solver, self.views, times, has_years=bool(self.scenario)
        )
        rates = course.measures
        if self.scenario and self.clock:
            timeline = self.scenario.timeline(course.declaration, self.clock)
            yearly, _ = course.years(
                timeline, self.scenario.vaccination(self.parameter_map, values)
            )
            rates = jnp.concatenate([yearly, rates])
        return course.models[0].is_possible, rates.reshape(len(rates), -1, *rates.shape[-2:])

    def predict(self, values: Array) -> tuple[Array, Rates]:
        """Return the design's terms, and the measures that they come from."""
        _, rates = self.solve(values)
        return self.design.terms(rates), rates


def labelled_rates(study: Study, rates: np.ndarray, first_axis: str = "draw") -> xr.DataArray:
    """Name the axes of many draws' rates. That of `type` has each view, and begins with "all"."""
    labels: dict = {
        "time": study.design.times,
        "type": [view.name for view in study.views],
        "measure": [measure.name for measure in study.measures],
        "sex": list(SEXES),
        "age": study.structure.followed.age_labels,
    }
    unfolded = rates.reshape(len(rates), *map(len, labels.values()))
    return xr.DataArray(unfolded, labels, (first_axis, *labels))
