"""From a value for each free parameter to the model. Works in NumPy, and while being traced."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jax import Array

from hpvjax.model.dynamics import Declaration, Model, build_model
from hpvjax.model.formulas import Formula
from hpvjax.model.reproduction import reproduction_number
from hpvjax.model.scope import NewValue, Scope
from hpvjax.runtime.arrays import Numbers
from hpvjax.runtime.tracing import Traceable
from hpvjax.study.priors import Prior
from hpvjax.study.settings import Parameter, Value, by_group, coordinates


class ParameterMap(Traceable):
    """A study without its data or its priors. `flat` has a last axis over the free parameters."""

    traced = ("_fixed",)
    static = ("declaration", "_noise", "_formulas", "_groupings", "_sizes", "_shaping")

    def __init__(
        self, declaration: Declaration, parameters: Mapping[str, Parameter], noise: Iterable[str]
    ) -> None:
        self.declaration, self._noise = declaration, tuple(noise)
        self._formulas = {n: p for n, p in parameters.items() if isinstance(p, Formula)}
        self._groupings = {
            n: (p.by, p.knots) for n, p in parameters.items() if not isinstance(p, Formula)
        }
        self._sizes = {
            name: len(coordinates(p, declaration.structure))
            for name, p in parameters.items()
            if isinstance(p, Prior)
        }
        values = {
            n: np.array(p.value, float) for n, p in parameters.items() if isinstance(p, Value)
        }
        # A value of 0 or infinity can take a flow out of the model, so it is part of the program.
        self._shaping = {n: x for n, x in values.items() if np.isinf(x).any() or not x.any()}
        self._fixed = {n: x for n, x in values.items() if n not in self._shaping}

    def name_values(self, flat: Numbers) -> dict[str, Numbers]:
        named, first = {}, 0
        for name, size in self._sizes.items():
            named[name] = flat[..., first : first + size] if size else flat[..., first]
            first += size or 1
        return named

    def model_parameters(self, flat: Numbers) -> dict[str, Numbers]:
        settings, structure = self._settings(flat), self.declaration.structure
        return settings | {
            name: by_group(settings[name], by, knots, structure)
            for name, (by, knots) in self._groupings.items()
        }

    def model_at(self, flat: Numbers, changes: Sequence[NewValue] = ()) -> Model:
        return build_model(self.declaration, self.model_parameters(flat), changes)

    def reproduction_number(self, flat: Array) -> Array:
        return reproduction_number(self.model_at(flat))

    def numbers(self, names: Iterable[str], flat: Numbers) -> dict[str, Numbers]:
        scope = Scope(self.declaration.structure, self._settings(flat))
        return {name: scope[name] for name in names if name in scope}

    def noise_parameters(self, flat: Numbers) -> dict[str, Numbers]:
        return self.numbers(self._noise, flat)

    def _settings(self, flat: Numbers) -> dict[str, Numbers]:
        # JAX remembers how it converted an array, whatever the precision is later: hence copies.
        fixed = {name: x.copy() for name, x in (self._shaping | self._fixed).items()}
        return {**self._formulas, **fixed, **self.name_values(flat)}
