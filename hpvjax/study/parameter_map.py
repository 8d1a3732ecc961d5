"""From a value for each free parameter to the model. Works in NumPy, and while being traced."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpvjax.model.dynamics import Declaration, build_models
from hpvjax.model.formulas import Formula
from hpvjax.model.population import Population
from hpvjax.model.reproduction import reproduction_number
from hpvjax.model.scope import Scope
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.batching import for_each
from hpvjax.runtime.tracing import Traceable
from hpvjax.solvers.course import Course, ModelsWith
from hpvjax.solvers.solver import Solver
from hpvjax.study.groups import as_seen_by
from hpvjax.study.priors import Prior
from hpvjax.study.settings import Parameter, by_group, coordinates


class ParameterMap(Traceable):
    """A study without its data or its priors. `flat` has a last axis over the free parameters."""

    traced = ("_population", "_fixed")
    static = ("declaration", "_noise", "_formulas", "_groupings", "_sizes", "_structural")

    def __init__(
        self,
        declaration: Declaration,
        population: Population,
        parameters: Mapping[str, Parameter],
        noise: Iterable[str],
    ) -> None:
        self.declaration = declaration
        self._population = population
        self._noise = tuple(noise)  # the likelihood's parameters
        self._formulas: dict[str, Formula] = {}
        self._groupings: dict[str, tuple[str | None, tuple[float, ...]]] = {}
        self._sizes: dict[str, int] = {}  # of the free ones; 0 for a single number
        self._fixed: dict[str, np.ndarray] = {}
        # A value of 0 or infinity can take a flow out of the model, so it is part of the program.
        self._structural: dict[str, np.ndarray] = {}
        for name, parameter in parameters.items():
            if isinstance(parameter, Formula):
                self._formulas[name] = parameter
                continue
            self._groupings[name] = (parameter.by, parameter.knots)
            if isinstance(parameter, Prior):
                self._sizes[name] = len(coordinates(parameter, declaration.structure))
                continue
            value = np.array(parameter.value, float)
            if np.isinf(value).any() or not value.any():
                self._structural[name] = value
            else:
                self._fixed[name] = value

    def with_fixed(self, values: Mapping[str, Numbers]) -> "ParameterMap":
        """Return a copy with other values of some fixed parameters, which JAX may be tracing."""
        other = copy.copy(self)
        other._fixed = self._fixed | dict(values)
        return other

    def unscreened(self) -> "ParameterMap":
        """Return a copy that spends nothing on compartments which only treatment leads to."""
        history = self.declaration.history
        flows = tuple(flow for flow in history.flows if flow.constant or flow.slope)
        other = copy.copy(self)
        other.declaration = replace(self.declaration, history=replace(history, flows=flows))
        return other

    def name_values(self, flat: Numbers) -> dict[str, Numbers]:
        named = {}
        first = 0
        for name, size in self._sizes.items():
            named[name] = flat[..., first : first + size] if size else flat[..., first]
            first += size or 1
        return named

    def model_parameters(self, flat: Numbers) -> list[dict[str, Numbers]]:
        """Return each group of types' parameters, as a `Scope` takes them."""
        settings = self._settings(flat)
        for name, (by, knots) in self._groupings.items():
            settings[name] = by_group(settings[name], by, knots, self.declaration.structure)
        return [as_seen_by(group.name, settings) for group in self.declaration.groups]

    def models_with(self, flat: Numbers) -> ModelsWith:
        """Return the function that builds each group's model, under any changes and screening."""
        population = _copied(self._population)
        return partial(build_models, self.declaration, population, self.model_parameters(flat))

    def course(self, flat: Numbers, solver: Solver, *views_and_times: Any, **more: Any) -> Course:
        """Return the course of the infection at these values. The rest is as `Course` takes it."""
        return Course(self.models_with(flat), solver, *views_and_times, **more)

    def reproduction_numbers(self, flat: Numbers) -> Array:
        """Return each group's R0."""
        models = [(model,) for model in self.models_with(flat)(())]
        return jnp.stack(for_each(reproduction_number, models, vectorise=False))

    def numbers(self, names: Iterable[str], flat: Numbers, group: int = 0) -> dict[str, Numbers]:
        """Return those of these single numbers that exist, as that group of types sees them."""
        settings = as_seen_by(self.declaration.groups[group].name, self._settings(flat))
        scope = Scope(self.declaration.structure, settings)
        return {name: scope[name] for name in names if name in scope}

    def numbers_by_group(self, names: Sequence[str], flat: Numbers) -> list[dict[str, Numbers]]:
        return [self.numbers(names, flat, group) for group in range(len(self.declaration.groups))]

    def noise_parameters(self, flat: Numbers) -> dict[str, Numbers]:
        return self.numbers(self._noise, flat)

    def _settings(self, flat: Numbers) -> dict[str, Numbers]:
        return self._formulas | _copied(self._structural | self._fixed) | self.name_values(flat)


def _copied(arrays: Numbers) -> Numbers:
    """JAX remembers how it converted an array, whatever the precision is later: hence copies."""
    return jax.tree.map(lambda x: x.copy(), arrays)
