"""The cases and the health lost under further rounds, and their gradients by the rounds' uptake.

One reverse pass through a draw's course gives the gradient by every round (Griewank and Walther
2008, "Evaluating derivatives").
"""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.allocation.further_rounds import FurtherRounds, Uptake
from hpvjax.economics.pricing import year_weights
from hpvjax.forecast.projection import times_before
from hpvjax.model.vaccination import Vaccination
from hpvjax.runtime.devices import DeviceMap
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.solver import Solver
from hpvjax.study.economics import Amount, Economics
from hpvjax.study.priors import Prior
from hpvjax.study.unknowns import UnknownDraws

# What each case counts for.
Weights = Float[np.ndarray, "year measure sex age"]


class Members(NamedTuple):
    """Some draws, as the programs take them."""

    values: np.ndarray
    doses: Vaccination


def mean_of(amount: Amount) -> float:
    return amount.centre if isinstance(amount, Prior) else amount


class Burden(Traceable):
    """Solves only the measures that count.

    Attributes:
        cases: The weights that add up the headline's cases.
        objective: Those that add up the discounted health lost; or without economics, the same.
    """

    traced = ("_parameter_map", "_people", "_timeline", "_places")
    static = ("_solver", "_times", "_measures")

    def __init__(
        self, rounds: FurtherRounds, economics: Economics | None, solver: Solver, draws: int
    ) -> None:
        study = rounds.study
        years = rounds.clock.programme_years
        outcomes = economics.outcomes if economics else ()
        names = {study.headline.name, *(x.measure for x in outcomes if x.fatal or x.health_lost)}
        self._measures = tuple(measure for measure in study.measures if measure.name in names)
        self._parameter_map = replace(study, measures=self._measures).parameter_map
        self._people = study.people.by_year(study.structure, years)
        self._timeline = rounds.scenario.timeline(study.structure, rounds.clock, study.type_groups)
        self._places = rounds.places
        self._solver = solver
        self._times = times_before(study)
        self._rounds = rounds

        self.cases = np.zeros((len(years), len(self._measures), *self._people.shape[1:]))
        self.cases[:, 0] = 1
        self.objective = self._health_lost(economics) if economics else self.cases
        size = min(draws, 32)  # a gradient keeps every year's state
        vectorise = solver.takes_fixed_steps(self._times)
        self._totals = DeviceMap(self._totals_of_draw, size, vectorise=vectorise)
        self._gradients = DeviceMap(self._gradient_of_draw, size, vectorise=vectorise)

    def _health_lost(self, economics: Economics) -> Weights:
        study = self._rounds.study
        clock = self._rounds.clock
        discount = economics.health_discount
        weights = np.zeros_like(self.cases)
        for place, measure in enumerate(self._measures):
            for outcome in economics.outcomes:
                if outcome.measure != measure.name:
                    continue
                weights[:, place] = mean_of(outcome.health_lost)
                if outcome.fatal and study.people.demography:
                    weights[:, place] += study.people.demography.years_left(
                        clock.programme_years, study.structure.midpoints, discount
                    )
        return weights * year_weights(economics, clock, discount)[:, None, None, None]

    def members(self, values: np.ndarray, unknowns: UnknownDraws) -> Members:
        study = self._rounds.study
        scenario = self._rounds.scenario
        numbers = study.parameter_map.numbers_by_group(scenario.named, values)
        return Members(values, scenario.doses(numbers, study.type_groups, unknowns))

    def compile_totals(self, draws: Members) -> Future:
        weights = np.stack([self.cases, self.objective])
        return self._totals.compile(draws, np.zeros(self._places.shape), weights)

    def totals(self, draws: Members, uptake: Uptake) -> Float[np.ndarray, "2 draw"]:
        """Return each draw's cases, and its objective."""
        return self._totals(draws, uptake, np.stack([self.cases, self.objective])).T

    def gradients(
        self,
        draws: Members,
        uptake: Uptake,
        weights: Weights,
        on_round: Callable[[int], None] = lambda done: None,
    ) -> tuple[Float[np.ndarray, " draw"], Float[np.ndarray, "draw year cell"]]:
        """Return each draw's weighted cases, and their gradient by the uptake."""
        return self._gradients(draws, uptake, weights, on_round=on_round)

    def _totals_of_draw(self, draw: Members, uptake: Array, weights: Array) -> Array:
        return self._weighted_cases(self._solver, draw, uptake, weights)

    def _weighted_cases(
        self, solver: Solver, draw: Members, uptake: Array, weights: Array
    ) -> Array:
        doses = draw.doses._replace(shares=draw.doses.shares.at[self._places].set(uptake))
        course = self._parameter_map.course(draw.values, solver, times=self._times, has_years=True)
        cases = course.years(self._timeline, doses)[0][:, 0] * self._people[:, None]
        return (weights * cases).sum(axis=(-4, -3, -2, -1))

    def _gradient_of_draw(
        self, draw: Members, uptake: Array, weights: Array
    ) -> tuple[Array, Array]:
        # Unlike a difference of two totals, a gradient loses nothing that matters in float32.
        solver = self._solver.in_float32(self._times)
        return jax.value_and_grad(self._weighted_cases, 2)(solver, draw, uptake, weights)
