"""The course of the infection: from parameters and a programme to yearly values.

The target, simulations, forecasts and the optimiser all go through a `Course`. Each group of types
is solved once before a programme, and each batch that the programme touches once through its years.
It is pure JAX, so it works under jit, vmap and grad. All is NaN from a failed solve on.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from hpvjax.model.dynamics import Equations, Model, introduction
from hpvjax.model.formulas import ONE
from hpvjax.model.measures import Observer, Reading, Values, View, exposure, of_set
from hpvjax.model.scope import NewValue
from hpvjax.model.sexes import Infection, SexRates, State, at_each_age, by_sex, settled_levels
from hpvjax.model.types import EVERY_TYPE, counts_in, whole_groups
from hpvjax.model.vaccination import Timeline, Vaccination
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.batching import for_each, in_float32, stack
from hpvjax.runtime.devices import take
from hpvjax.solvers.equilibrium import equilibrium, infection_free
from hpvjax.solvers.solver import AT_EQUILIBRIUM, ODE_SOLVERS, Solver, adaptive_steps
from hpvjax.solvers.years import Means, Origin, Reader, follow_years

YEARS_TO_SETTLE = 120.0  # the paper's stand-in for the equilibrium

# It gives each group's model, from changes, pathways and unknowns as `build_models` takes them.
ModelsWith = Callable[..., list[Model]]
Measured = Float[Array, "*time view measure sex age"]


class Course:
    """One draw's infection at increasing `times`, and then through the years of any timeline.

    What a caller leaves unused costs nothing. `known` is the `before` of an earlier course at these
    times, which is then not solved again. If `years` will follow, `has_years` must say so, as they
    need the true equilibrium, and not the paper's stand-in for it.
    """

    def __init__(
        self,
        models_with: ModelsWith,
        solver: Solver,
        views: Sequence[View] = (View(),),
        times: np.ndarray = AT_EQUILIBRIUM,
        *,
        has_years: bool = False,
        known: Infection | None = None,
    ) -> None:
        self.models = models_with(())
        self.declaration = self.models[0].declaration
        self._models_with = models_with
        self._solver = solver
        self._views = tuple(views)
        self._times = times
        if solver.name in ODE_SOLVERS and not (has_years or self.declaration.structure.has_cohorts):
            self._times = np.where(np.isinf(times), YEARS_TO_SETTLE, times)
        if known is not None:
            self.before = known

    @cached_property
    def before(self) -> Infection:
        """Each group of types at each of the times, which are the first two axes."""
        is_direct = not np.isfinite(self._times).any()
        return _for_each_group(self._at_times, self.models, vectorise=is_direct)

    def _at_times(self, model: Model) -> Infection:
        solver = self._solver
        parts = []
        finite = self._times[np.isfinite(self._times)]
        if len(finite):
            ordered, place = np.unique(finite, return_inverse=True)
            problem = Equations(model), introduction(model), ordered, solver.ode, solver.rtol
            shares = adaptive_steps().time_course(*problem, any_order=solver.any_order)
            shares = take(shares, place)
            parts.append(Infection(shares, shares, jax.vmap(Equations(model).forces)(shares)))
        if np.isinf(self._times[-1]):
            settle: Callable = partial(equilibrium, solver=solver)
            if solver.float32 and model.structure.has_cohorts:  # whose years keep it exactly
                settle = in_float32(settle)
            parts.append(take(settle(model), np.newaxis))
        return jax.tree.map(lambda *by_time: jnp.concatenate(by_time), *parts)

    @property
    def measures(self) -> Measured:
        """The measures at each of the times."""
        return jax.vmap(self.measures_in, in_axes=1)(self.before)

    def measures_in(self, infection: Infection) -> Measured:
        """Return the measures before any vaccination, given the infection by group of types."""
        values = self.values_in(infection)
        return self._observer.stacked(values, infection.mean[0][0][0, :, 0, 0])

    def values_in(self, infection: Infection, models: list[Model] | None = None) -> list[Values]:
        """Return each view's values in an infection by group, under these models or its own."""
        models = models or self.models
        observer = replace(self._observer, levels=settled_levels(models[0].population))
        readings = _readings(observer, [model.sexes for model in models], infection)
        background = self._background(models)
        return [observer.values(view, readings, background) for view in self._views]

    def values_without_infection(
        self, timeline: Timeline, vaccination: Vaccination
    ) -> list[Values]:
        """Return the values that are left once all changes are made, and every type has gone."""
        models = self.final_models(timeline, vaccination)
        left = _for_each_group(partial(infection_free, solver=self._solver), models)
        return self.values_in(left, models)

    def years(
        self,
        timeline: Timeline,
        vaccination: Vaccination,
        reader: Reader | None = None,
        only: tuple[int, ...] = (),
    ) -> tuple[PyTree, PyTree]:
        """Return what the reader takes of each year from the last of the times, and of them all.

        By default that is the yearly means of every measure. `only` picks some of the years.
        """
        infection = take(self.before, np.s_[:, -1])
        observer = replace(self._observer, batches=timeline.batches)
        at_rest = _readings(observer, [model.sexes for model in self.models], infection)

        def in_period(in_force: Array) -> tuple[Model, Reading]:
            models = self._changed(timeline, vaccination, in_force)
            return stack(models), self._background(models)

        if timeline.changes:
            periods = jax.vmap(in_period)(jnp.asarray(timeline.in_force))
        else:
            periods = take(in_period(timeline.in_force[0]), np.newaxis)
        follow: Callable = partial(follow_years, self._solver, only)
        if self._solver.float32:
            follow = in_float32(follow)
        origin = Origin(*periods, infection, at_rest, vaccination)
        return follow(timeline, reader or Means(self._views), origin)

    def final_models(self, timeline: Timeline, vaccination: Vaccination) -> list[Model]:
        """Return each group's model once all changes are made, in a stratum's last year."""
        models = self._changed(timeline, vaccination, timeline.in_force[-1])
        if timeline.lasting_stratum is None:
            return models
        first_age = int(self.declaration.structure.age_edges[0])
        in_stratum = timeline.lasting_stratum.share[:, first_age:]
        population = replace(models[0].population, in_stratum=in_stratum)
        return [replace(model, population=population) for model in models]

    def _changed(
        self, timeline: Timeline, vaccination: Vaccination, in_force: Numbers
    ) -> list[Model]:
        if not timeline.changes and not timeline.screening:
            return self.models
        pairs = zip(timeline.changes, in_force, strict=True)
        changes = [NewValue(*change, is_on) for change, is_on in pairs]
        pathways = timeline.screening.pathways if timeline.screening else ()
        return self._models_with(changes, pathways, vaccination.unknowns)

    @cached_property
    def _observer(self) -> Observer:
        population = self.models[0].population
        batches = whole_groups(self.declaration.groups)
        levels = settled_levels(population)
        return Observer(self.declaration, self._views, batches, population.activity_shares, levels)

    def _background(self, changed: list[Model]) -> Reading:
        """Return what has other causes. Only the `times` by which it is observed can change."""
        measures = self.declaration.measures
        if all(measure.explained == ONE for measure in measures):
            return [{}, {}]
        if np.isinf(self._times[-1]):
            settled = take(self.before, np.s_[:, -1])
        else:
            settled = _for_each_group(partial(equilibrium, solver=self._solver), self.models)
        observer = replace(self._observer, views=[View(activity=1)])  # which keeps cells apart
        as_observed = [
            [replace(x, times=now.sexes[x.sex].times) for x in own.sexes]
            for own, now in zip(self.models, changed, strict=True)
        ]
        counts = counts_in(EVERY_TYPE, observer.batches)
        readings = _readings(observer, as_observed, settled)
        return [
            {
                x.name: of_set(x.is_rate, reading[x.name], counts, None, x.per)
                * (1 / at_each_age(self.declaration.structure, share) - 1)
                for x, share in zip(measures, rates.explained, strict=True)
                if share is not None and x.name in reading
            }
            for rates, reading in zip(self.models[0].sexes, readings, strict=True)
        ]


def infection_in(model: Model, state: State) -> Infection:
    """Return a state of the differential equation, from before any vaccination."""
    shares = by_sex(model.history, state)
    return Infection(shares, shares, Equations(model).forces(shares))


def _for_each_group(solve: Callable, models: list[Model], vectorise: bool = True) -> Infection:
    return stack(for_each(solve, [(model,) for model in models], vectorise=vectorise))


def _readings(observer: Observer, by_group: list[list[SexRates]], infection: Infection) -> Reading:
    """Return each group's reading, as a first axis."""
    structure = observer.declaration.structure

    def of_sex(rates: SexRates, own: Infection) -> dict[str, Array]:
        rates = rates.at_each_age(structure)
        mean, force = own.mean[rates.sex], at_each_age(structure, own.force[rates.sex])
        return observer.read(rates, mean, exposure(observer.measures, rates, force, mean))

    return stack([[of_sex(x, take(infection, k)) for x in own] for k, own in enumerate(by_group)])
