"""Push posterior draws through vaccination programmes, on every device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hpvjax.inference.forward import Solver, model_at
from hpvjax.model.dynamics import State
from hpvjax.model.observables import observe, over_activity
from hpvjax.model.reproduction import reproduction_number
from hpvjax.model.vaccination import Schedule, Vaccine, settled_protection, with_statuses
from hpvjax.samplers.devices import Spread, on_cpu
from hpvjax.solvers.vaccinated_course import vaccinated_course
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study

YEARS_BEFORE = 10
_LEVELS = np.linspace(0, 1, 129)
_HALVINGS = 7  # of _LEVELS, down to neighbours


class Projection(NamedTuple):
    """Each of these has a leading axis of draws."""

    rates: Any  # [time, measure, sex, age], from the years before the start to the horizon
    cases: Any  # [year, sex, age], per 1000
    vaccinated: Any  # [year, sex, age], as a share of the group
    r0: Any
    reproduction_number: Any  # under the programme
    least_coverage: Any  # infinite where even full coverage does not eliminate


class Projector:
    """One compiled program for all of a forecast's programmes."""

    def __init__(self, study: Study, years: int, statuses: int, solver: Solver, draws: int) -> None:
        self._study, self._years, self._statuses, self._solver = study, years, statuses, solver
        start = study.data["time"].max()
        self.from_equilibrium = bool(np.isnan(start))
        before = YEARS_BEFORE if self.from_equilibrium else min(YEARS_BEFORE, int(start))
        self.times = np.arange(-before, years + 1)
        self._since_introduction = start + np.arange(-before, 1)
        self.spread = Spread(self._project, min(draws, 50 if on_cpu() else 1024), vectorise=False)

    def arguments(self, programme: Programme, values: np.ndarray, levels: np.ndarray) -> tuple:
        """For `spread`. `levels` are quantiles of the efficacy, one for each draw."""
        structure = self._study.structure

        def protection(level: float | None) -> np.ndarray:
            lasting = programme.in_year(structure, np.inf, level)
            return settled_protection(structure, lasting, programme.waning)

        members = (values, programme.vaccine(levels))
        by_level = np.array([protection(level) for level in _LEVELS])
        return members, programme.schedule(structure, self._years), protection(None), by_level

    def _project(
        self, member: tuple[Array, Vaccine], schedule: Schedule, protection: Array, by_level: Array
    ) -> Projection:
        values, vaccine = member
        model, solver = model_at(self._study, values), self._solver

        def rates(state: State) -> Array:
            return over_activity(model.structure, observe(model, state))

        if self.from_equilibrium:
            before = jnp.repeat(
                Solver().states(model, np.array([np.inf])), YEARS_BEFORE + 1, axis=0
            )
        else:
            before = solver.states(model, self._since_introduction)
        start = with_statuses(before[-1], self._statuses)
        after = vaccinated_course(
            model, start, vaccine, schedule, rates, solver=solver.ode, rtol=solver.rtol
        )

        def reproduction(protected: Array) -> Array:
            return reproduction_number(
                model, 1 - vaccine.takes * vaccine.blocks * protected[:, None]
            )

        r0, at_full, under_programme = lax.map(
            reproduction, jnp.stack([by_level[0], by_level[-1], protection])
        )

        def halve(_: Array, bracket: tuple) -> tuple:
            (low, at_low), (high, at_high) = bracket
            middle = (low + high) // 2
            at_middle = reproduction(by_level[middle])
            return lax.cond(
                at_middle < 1,
                lambda: ((low, at_low), (middle, at_middle)),
                lambda: ((middle, at_middle), (high, at_high)),
            )

        ends = ((jnp.array(0), r0), (jnp.array(len(_LEVELS) - 1), at_full))
        (low, at_low), (_, at_high) = lax.fori_loop(0, _HALVINGS, halve, ends)
        least = (low + (at_low - 1) / (at_low - at_high)) * _LEVELS[1]
        least = jnp.where(r0 < 1, 0, jnp.where(at_full < 1, least, jnp.inf))
        all_rates = jnp.concatenate([jax.vmap(rates)(before), after.end])
        return Projection(all_rates, after.cases, after.vaccinated, r0, under_programme, least)
