"""The model and its forecasts as pure JAX functions, for researchers' own code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from hpvjax.errors import InputError, check_choice
from hpvjax.forecast.ages import reported_views
from hpvjax.forecast.basis import in_groups, study_of, timeline_of, times_before, values_to_check
from hpvjax.inference.fit import Fit
from hpvjax.model.dynamics import Model, initial_state, vector_field
from hpvjax.model.history import VACCINATED
from hpvjax.model.structure import SEXES
from hpvjax.runtime.batching import stack
from hpvjax.solvers.course import Course, infection_in
from hpvjax.solvers.solver import Solver
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.groups import of_group
from hpvjax.study.parameter_map import ParameterMap
from hpvjax.study.scenarios import CURRENT, NONE, Horizon, ProgrammeSource, choose_scenarios
from hpvjax.study.settings import Value
from hpvjax.study.study import Study

Values: TypeAlias = Mapping[str, Any] | pd.Series | np.ndarray | Array


@dataclass(frozen=True, eq=False)
class Ode:
    """The equation from `ode`. A state is each compartment's share of its sex, activity and age.

    Attributes:
        vector_field: Of `(t, y, args)`, with time in years.
        y0: The state when the infection is introduced.
        args: The model's rates, as a pytree.
        axes: The labels along each axis of a state, by the axis's name. With `[types]`, the first
            axis has one type of each group.
    """

    vector_field: Callable[[Any, Array, list[Model]], Array]
    y0: Array
    args: list[Model]
    axes: dict[str, list]

    def observe(self, y: Array) -> dict[str, Array]:
        """Return each measure of all types, by sex and age, and by any leading axes of `y`."""
        leading = jnp.shape(y)[: jnp.ndim(y) - self.y0.ndim]
        if jnp.shape(y) != (*leading, *self.y0.shape):
            raise InputError(f"The state has the shape {jnp.shape(y)}; expected {self.y0.shape}.")
        model = self.args[0]

        def of_state(state: Array) -> Array:
            pairs = zip(self.args, _by_group(state, self.args), strict=True)
            infection = stack([infection_in(*pair) for pair in pairs])
            return Course(lambda _: self.args, Solver()).measures_in(infection)[0]

        values = jax.vmap(of_state)(jnp.reshape(y, (-1, *self.y0.shape)))
        return {
            measure.name: values[:, k].reshape(*leading, *values.shape[2:])
            for k, measure in enumerate(model.declaration.measures)
            if measure != VACCINATED
        }


def _by_group(y: Array, models: list[Model]) -> list[Array]:
    """Return each group's state, with the axis of vaccination statuses that the model expects."""
    return list(y.reshape(len(models), -1, 1, *y.shape[-3:]))


def _vector_field(t: Any, y: Array, models: list[Model]) -> Array:
    pairs = zip(_by_group(y, models), models, strict=True)
    return jnp.stack([vector_field(t, state, model) for state, model in pairs]).reshape(y.shape)


def ode(study: Study, values: Values | None = None) -> Ode:
    """Return the study's differential equation without vaccination, for `diffrax.diffeqsolve`.

    People age by groups in it, whatever the study says. It computes in the caller's precision, and
    works under jit, vmap and any derivative.

    Args:
        study: From `load_study`.
        values: A row of `Fit.values()`; or a column of `Fit.summary()`; or free and fixed
            parameters by name, as one draw of the posterior or `Target.constrain` has them. A free
            one that is left out takes its prior's mean.

    Returns:
        An `Ode`.

    Raises:
        InputError: If a name is unknown, a value has the wrong shape, or the study has a stratum.

    Examples:
        >>> model = hpvjax.ode(hpvjax.load_study("hpv6-11"), {"TRm": 0.9})
        >>> model.vector_field(0, model.y0, model.args).size
        360
    """
    study = in_groups(study)
    parameter_map, flat = _with_values(study, _by_name(study, {} if values is None else values))
    models = parameter_map.models_with(flat)(())
    axes: dict[str, list] = {"type": [group.name for group in study.types]} if study.types else {}
    axes |= {
        "compartment": list(study.history.compartments),
        "sex": list(SEXES),
        "activity": study.structure.activity_labels,
        "age": study.structure.age_labels,
    }
    y0 = jnp.stack([initial_state(model) for model in models])
    return Ode(_vector_field, y0.reshape([len(labels) for labels in axes.values()]), models, axes)


def forecast_fn(
    study: Study | Fit,
    programme: ProgrammeSource | None = None,
    *,
    until: int | None = None,
    years: int | None = None,
    start: int | None = None,
    rtol: float = 1e-4,
) -> Callable[[Values], dict[str, Array]]:
    """Return a forecast as a pure function of the parameters' values, for jit, vmap and grad.

    It computes in the caller's precision, so switch on `jax_enable_x64` first.

    Args:
        study: From `load_study`, or a fit of it.
        programme: As for `vaccinate`. Its shares and efficacies may name parameters, new ones too.
            Any prior in it takes its mean. By default, the study's own, or else "paper".
        until: The last calendar year. By default 2100.
        years: Or how far to go, as for `vaccinate`.
        start: As for `vaccinate`.
        rtol: The relative tolerance of solves in time.

    Returns:
        A function that takes `values` as `ode` does. It gives each measure's yearly means by year,
        sex and age (each year of it, for cohorts): as `cancer` for all types, as `cancer[hpv16]`
        for a group, and as `cancer[hiv]` for a level of a stratum. Its attribute `years` holds the
        years, and `years_used` is a forecast's. Given several rows of `Fit.values()`, each result
        has a first axis over them.

    Raises:
        InputError: If the programme or the years do not suit the study.

    Examples:
        >>> girls = {"efficacy": 0.9, "entry": [{"sex": "female", "coverage": "reached"}]}
        >>> forecast = hpvjax.forecast_fn(hpvjax.load_study("hpv6-11"), girls, years=20)
        >>> forecast({"reached": 0.8})["incidence"].shape
        (20, 2, 9)
    """
    study = study_of(study)
    if programme is None:
        programme = CURRENT if study.in_calendar_time else "paper"
    named = {} if programme in (CURRENT, NONE) else load_programme(programme).named
    new = [x for x in named if not any(x in study.parameters_of(y) for y in study.type_groups)]
    # Any value that suits both a share and a duration stands in, while the programme is checked.
    study = replace(study, parameters={**study.parameters, **dict.fromkeys(new, Value(0.5))})
    scenarios = choose_scenarios(
        study, [programme], Horizon(years, until, start), values_to_check(study, 0), free=tuple(new)
    )
    scenario = scenarios.reported[0 if programme == NONE else -1]
    times = times_before(study)
    timeline = timeline_of(study, scenario, scenarios.clock)
    solver = Solver("auto", rtol)
    views = reported_views(study)
    names = ["", *(view.among or view.types.name for view in views[1:])]

    def yearly_means(values: Values) -> dict[str, Array]:
        if isinstance(values, np.ndarray | Array) and values.ndim > 1:
            return jax.vmap(yearly_means)(values)
        values = _by_name(study, values)
        parameter_map, flat = _with_values(study, values)
        for name in new:
            if name not in values:
                raise InputError(
                    f"'{name}' is missing. The programme names it, and the study has none."
                )
        course = parameter_map.course(flat, solver, views, times, has_years=True)
        means, _ = course.years(timeline, scenario.vaccination(parameter_map, flat))
        return {
            of_group(measure.name, name): means[:, place, k]
            for place, name in enumerate(names)
            for k, measure in enumerate(study.measures)
        }

    vars(yearly_means).update(
        years=scenarios.clock.programme_years, years_used=scenarios.years_used
    )
    return yearly_means


def _by_name(study: Study, values: Values) -> Mapping[Any, Any]:
    """Return values by their names or labels, having checked that a row of them is no position."""
    if isinstance(values, Mapping | pd.Series):
        return dict(values)
    advice = "Target.constrain gives the values of a position."
    if not isinstance(values, np.ndarray | Array) or values.shape != (len(study.labels),):
        raise InputError(
            f"Found a {type(values).__name__} that is no row of Fit.values(), which has "
            f"{len(study.labels)} numbers; expected that, or the values by name. {advice}"
        )
    if not isinstance(values, jax.core.Tracer):
        for (label, prior), x in zip(study.columns, np.asarray(values), strict=True):
            if not prior.support[0] <= x <= prior.support[1]:
                raise InputError(f"{label} is {x:.3g}, which is outside its {prior}. {advice}")
    return study.name_values(values)


def _with_values(study: Study, values: Mapping[str, Any]) -> tuple[ParameterMap, Array]:
    """Return the study's map with any given fixed values, and the free ones as a vector."""
    centres = study.name_values(np.array([prior.centre for _, prior in study.columns]))
    fixed = {name: x.value for name, x in study.parameters.items() if isinstance(x, Value)}
    usual = fixed | centres
    by_label = {x: k for k, x in enumerate(study.labels) if x not in usual}  # such as shape[17]
    unstored = {stored: name for name, stored in study.stored_names.items()}
    given = {}
    for key, value in values.items():
        name = unstored.get(key, key)
        if name not in by_label:
            check_choice("free or fixed parameter", name, usual)
        value = jnp.asarray(value.data if isinstance(value, xr.DataArray) else value, float)
        shape = np.shape(usual.get(name, 0))
        if value.shape not in ((), shape):
            raise InputError(f"{name} has the shape {value.shape}; expected {shape}.")
        given[name] = jnp.broadcast_to(value, shape)
    flat = jnp.concatenate([jnp.zeros(0), *(jnp.ravel((centres | given)[x]) for x in centres)])
    for label in sorted(given.keys() & by_label):
        flat = flat.at[by_label[label]].set(given[label])
    return study.parameter_map.with_fixed({x: given[x] for x in given.keys() & fixed}), flat
