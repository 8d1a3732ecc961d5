"""The cases and the health lost under further rounds, and their gradients by the rounds' uptake.

One reverse pass through a draw's course gives the gradient by every round (Griewank and Walther
2008, "Evaluating derivatives").
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.allocation.further_rounds import FurtherRounds
from hpvjax.economics.pricing import year_weights
from hpvjax.forecast.basis import Inputs, starts_at_rest, times_before
from hpvjax.model.measures import View
from hpvjax.model.sexes import Infection
from hpvjax.model.vaccination import Vaccination
from hpvjax.runtime.devices import DeviceMap
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.solver import Solver
from hpvjax.solvers.years import Year
from hpvjax.study.economics import Amount, Economics
from hpvjax.study.priors import Prior

_DRAWS_A_ROUND = 32
Uptakes = Float[np.ndarray, "*draw year cell"]  # one for all draws, or each one's own


class DrawsAtStart(NamedTuple):
    """Some draws, each with its infection before any programme, which every plan shares."""

    values: np.ndarray
    vaccination: Vaccination
    before: Infection


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Totals:
    """The reader that adds up some measures over all years and people, once for each weighting."""

    measures: tuple[str, ...] = field(metadata={"static": True})
    workload: tuple[str, ...] = field(metadata={"static": True})  # the scenario's
    weights: Float[np.ndarray, "year measure sex total followed"]
    views = (View(),)

    def __call__(self, index: Array, year: Year) -> tuple[None, Array]:
        totals = 0 * year.coverage.unvaccinated[0, : self.weights.shape[-2]]
        for sex, values in enumerate(year.values[0]):
            if year.workload is not None:
                values = values | dict(
                    zip(self.workload, year.workload[:, :, sex].sum(axis=1), strict=True)
                )
            for name, weights in zip(self.measures, self.weights[index, :, sex], strict=True):
                totals += weights @ values[name] if name in values else 0
        return None, totals


def mean_of(amount: Amount) -> float:
    return amount.centre if isinstance(amount, Prior) else amount


def _totals(rounds: FurtherRounds, economics: Economics | None) -> Totals:
    """Return the reader of the headline's cases and the objective, which may be the same."""
    study = rounds.study
    years = rounds.clock.programme_years
    people = study.people.by_year(study.structure, years)
    headline = study.headline.name
    lost: dict[str, np.ndarray | float] = {} if economics else {headline: 1.0}
    if economics:
        weights = year_weights(economics, rounds.clock, economics.health_discount)[:, None, None]
        for outcome in economics.outcomes:
            each = np.full(people.shape, mean_of(outcome.health_lost))
            if outcome.fatal and study.people.demography:
                ages = study.structure.followed.midpoints
                each += study.people.demography.years_left(years, ages, economics.health_discount)
            lost[outcome.measure] = each * weights
    workload = rounds.scenario.workload
    per = {x.name: x.per for x in study.measures} | dict.fromkeys(workload, 1)
    counted = [x for x in per if x == headline or np.any(lost.get(x, 0))]
    by_measure = [
        np.stack([people * (x == headline), people * lost.get(x, 0)], axis=-2) / per[x]
        for x in counted
    ]
    return Totals(tuple(counted), tuple(workload), np.stack(by_measure, axis=1))


class Cases(Traceable):
    """Follows draws under any uptake, to the headline's cases and then the objective.

    The objective is the discounted health lost or, without economics, the cases again.
    """

    traced = ("_parameter_map", "_timeline", "_places", "_reader")
    static = ("_solver", "_quick_solver", "_times")

    def __init__(
        self, rounds: FurtherRounds, economics: Economics | None, solver: Solver, draws: int
    ) -> None:
        study = rounds.study
        self.counts_health = economics is not None
        self._scenario = rounds.scenario
        every_flow = study.parameter_map
        self._parameter_map = every_flow if rounds.scenario.screens else every_flow.unscreened()
        self._times = times_before(study)[-1:]
        self._timeline = rounds.timeline
        self._places = rounds.places
        self._reader = _totals(rounds, economics)
        in_step = starts_at_rest(study) and not solver.is_adaptive(study.declaration)
        self._solver = solver
        # Unlike a difference of two totals, a gradient loses nothing that matters in float32.
        self._quick_solver = replace(solver, float32=in_step and solver.rtol >= Solver.rtol)
        self._start, self._totals, self._quick_totals, self._gradients = (
            DeviceMap(function, min(draws, _DRAWS_A_ROUND), vectorise=in_step)
            for function in (self._before, self._follow, self._follow_quickly, self._gradient)
        )
        self.rounds_totals = False  # whether they too are taken in any float32, to be quick

    def start(self, inputs: Inputs) -> DrawsAtStart:
        vaccination = self._scenario.vaccination(self._parameter_map, *inputs)
        return DrawsAtStart(inputs.values, vaccination, self._start(inputs.values))

    def compile_totals(self, draws: DrawsAtStart) -> None:
        totals = self._quick_totals if self.rounds_totals else self._totals
        totals.compile(self._under(draws, np.zeros(self._places.shape)))

    def totals(self, draws: DrawsAtStart, uptake: Uptakes) -> Float[np.ndarray, "2 draw"]:
        totals = self._quick_totals if self.rounds_totals else self._totals
        return totals(self._under(draws, uptake)).T.astype(float)

    def gradients(
        self,
        draws: DrawsAtStart,
        uptake: Uptakes,
        of_objective: bool,
        on_round: Callable[[int], None] = lambda done: None,
    ) -> Float[np.ndarray, "draw year cell"]:
        """Return the gradient of each draw's cases, or of its objective."""
        chosen = np.eye(2)[int(of_objective)]
        return self._gradients(self._under(draws, uptake), chosen, on_round=on_round)

    def _under(self, draws: DrawsAtStart, uptake: Uptakes) -> tuple[DrawsAtStart, np.ndarray]:
        return draws, np.broadcast_to(uptake, (len(draws.values), *self._places.shape))

    def _before(self, values: Array) -> Infection:
        course = self._parameter_map.course(values, self._solver, times=self._times, has_years=True)
        return course.before

    def _follow(self, at: tuple[DrawsAtStart, Array], solver: Solver | None = None) -> Array:
        (values, vaccination, before), uptake = at
        vaccination = vaccination._replace(shares=vaccination.shares.at[self._places].set(uptake))
        course = self._parameter_map.course(
            values, solver or self._solver, times=self._times, has_years=True, known=before
        )
        return course.years(self._timeline, vaccination, self._reader)[1]

    def _follow_quickly(self, at: tuple[DrawsAtStart, Array]) -> Array:
        return self._follow(at, self._quick_solver)

    def _gradient(self, at: tuple[DrawsAtStart, Array], chosen: Array) -> Array:
        return jax.grad(lambda uptake: chosen @ self._follow_quickly((at[0], uptake)))(at[1])
