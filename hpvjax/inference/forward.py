"""The forward model: from a study's parameters to the model's values for its data rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.likelihoods.design import Design
from hpvjax.model.clock import Clock
from hpvjax.model.dynamics import Model
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.course import AT_EQUILIBRIUM, Solver, course
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

Rates = Float[Array, "time measure sex activity age"]


class Forward(Traceable):
    """A study's model, solved at the times of its design."""

    traced = ("parameter_map", "design")
    static = ("solver", "scenario", "clock")

    def __init__(self, study: Study, solver: Solver, design: Design | None = None) -> None:
        self.parameter_map = study.parameter_map
        self.design = design or study.design
        self.solver = solver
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
        model_with = self.parameter_map.model_with(values)
        if self.scenario is None or self.clock is None:
            solved = course(model_with, self.solver, self.design.times)
            return solved.model, solved.measures
        timeline = self.scenario.timeline(self.parameter_map.declaration.structure, self.clock)
        doses = self.scenario.doses(self.parameter_map.numbers(self.scenario.named, values))
        solved = course(model_with, self.solver, AT_EQUILIBRIUM, timeline, doses)
        assert solved.years is not None
        return solved.model, jnp.concatenate([solved.years.mean, solved.measures])

    def predict(self, values: Array) -> tuple[Array, Float[Array, "time measure sex age"]]:
        """The design's terms, and the measures by sex and age."""
        model, rates = self.solve(values)
        return self.design.terms(rates), model.population.over_activity(rates)
