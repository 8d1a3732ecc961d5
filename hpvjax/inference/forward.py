"""The forward model: from a study's parameters to the model's values for its data rows."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import Float

from hpvjax.likelihoods.design import Design
from hpvjax.model.clock import Clock
from hpvjax.model.dynamics import Model
from hpvjax.model.structure import SEXES
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.course import AT_EQUILIBRIUM, Solver, course
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

Rates = Float[Array, "time type*measure sex activity age"]


class Forward(Traceable):
    """A study's model, solved at the times of its design."""

    traced = ("parameter_map", "design")
    static = ("solver", "scenario", "clock", "type_sets")

    def __init__(self, study: Study, solver: Solver, design: Design | None = None) -> None:
        self.parameter_map = study.parameter_map
        self.design = design or study.design
        self.solver = solver
        self.type_sets = study.type_sets
        # A programme matters only if some row is dated after it began.
        self.scenario: Scenario | None = None
        self.clock: Clock | None = None
        years = self.design.times[np.isfinite(self.design.times)]
        if study.programme and len(years):
            self.scenario = Scenario.of(study.programme.name, study.programme)
            self.clock = Clock.calendar(int(years[0]), int(years[-1]))

    @property
    def takes_fixed_steps(self) -> bool:
        return self.scenario is not None and self.solver.takes_fixed_steps(AT_EQUILIBRIUM)

    def solve(self, values: Array) -> tuple[Model, Rates]:
        """The model, and its measures at the design's times."""
        solve = partial(
            course, self.parameter_map.models_with(values), self.solver, type_sets=self.type_sets
        )
        if self.scenario is None or self.clock is None:
            solved = solve(self.design.times)
            rates = solved.measures
        else:
            declaration = self.parameter_map.declaration
            timeline = self.scenario.timeline(declaration.structure, self.clock, declaration.groups)
            numbers = self.parameter_map.numbers_by_group(self.scenario.named, values)
            solved = solve(
                AT_EQUILIBRIUM, timeline, self.scenario.doses(numbers, declaration.groups)
            )
            assert solved.years is not None
            rates = jnp.concatenate([solved.years.mean, solved.measures])
        return solved.model, rates.reshape(len(rates), -1, *rates.shape[-3:])

    def predict(self, values: Array) -> tuple[Array, Float[Array, "time type*measure sex age"]]:
        """The design's terms, and the measures by sex and age."""
        model, rates = self.solve(values)
        return self.design.terms(rates), model.population.over_activity(rates)


def labelled_rates(study: Study, rates: np.ndarray, first_axis: str = "draw") -> xr.DataArray:
    """Name the axes of many draws' rates. There is one for `type`, which includes "all"."""
    labels: dict = {
        "time": study.design.times,
        "type": [type_set.name for type_set in study.type_sets],
        "measure": [measure.name for measure in study.measures],
        "sex": list(SEXES),
        "age": study.structure.age_labels,
    }
    unfolded = rates.reshape(len(rates), *map(len, labels.values()))
    return xr.DataArray(unfolded, labels, (first_axis, *labels))
