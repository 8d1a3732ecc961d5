"""A study: the model, the data and the likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.model.parameters import NOISE_PARAMETERS, PARAMETERS
from hpvjax.model.structure import Structure
from hpvjax.study.priors import Prior


@dataclass(frozen=True)
class Value:
    """A parameter that is held fixed: one number, one for each group `by`, or a matrix."""

    value: Any
    by: str | None = None

    def __str__(self) -> str:
        flat = np.ravel(self.value)
        return ", ".join(f"{x:.4g}" for x in flat) if np.ndim(self.value) < 2 else "a matrix"


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Made by `load_study`. Every real-valued parameter is either a value or a prior."""

    name: str
    description: str
    structure: Structure
    parameters: Mapping[str, Value | Prior]
    likelihood: str
    data: pd.DataFrame

    @property
    def priors(self) -> dict[str, Prior]:
        return {name: p for name, p in self.parameters.items() if isinstance(p, Prior)}

    def groups(self, by: str | None) -> list:
        """The labels of the age or the activity groups."""
        labels: dict[str | None, list] = {
            "age": self.structure.age_labels,
            "activity": self.structure.activity_labels,
            None: [],
        }
        return labels[by]

    @property
    def columns(self) -> list[tuple[str, Prior]]:
        """The label and the prior of each coordinate of a position, such as `DIm[15-19]`."""
        return [
            (f"{name}[{group}]" if prior.by else name, prior)
            for name, prior in self.priors.items()
            for group in self.groups(prior.by) or [None]
        ]

    @property
    def labels(self) -> list[str]:
        return [label for label, _ in self.columns]

    def name_values(self, flat: Any) -> dict[str, Any]:
        """Split a last axis that runs over `columns` into the named parameters."""
        named, first = {}, 0
        for name, prior in self.priors.items():
            size = len(self.groups(prior.by))
            named[name] = flat[..., first : first + size] if size else flat[..., first]
            first += size or 1
        return named

    def model_parameters(self, flat: Any) -> dict[str, Any]:
        """All that the model needs, given one value for each of `columns`."""
        free, values = self.name_values(flat), {}
        for name, parameter in self.parameters.items():
            value = free[name] if isinstance(parameter, Prior) else np.array(parameter.value)
            if name in ("DIm", "DIf") and name not in free and np.isinf(value).all():
                continue
            if name == "activity_rates":
                value = value * np.ones(self.structure.activities)
            elif parameter.by == "activity":
                value = value[:, None]
            values[name] = value
        return values

    def noise_parameters(self, flat: np.ndarray) -> dict[str, Any]:
        """sigma and A_Y, if the likelihood has them, for each row of `flat`."""
        known = {name: p.value for name, p in self.parameters.items() if isinstance(p, Value)}
        known |= self.name_values(flat)
        return {name: known[name] for name in NOISE_PARAMETERS if name in known}

    def prior_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Turn points in the unit cube, a column for each of `columns`, into parameter values."""
        values = np.empty_like(levels)
        for column, (_, prior) in enumerate(self.columns):
            inside = np.nextafter(prior.support, prior.support[::-1])
            values[..., column] = np.clip(prior.scipy.ppf(levels[..., column]), *inside)
        return values

    def draw_from_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.prior_quantiles(rng.random((count, len(self.columns))))

    def parameter_table(self) -> pd.DataFrame:
        rows = [
            {
                "parameter": name,
                "meaning": PARAMETERS[name].meaning if name in PARAMETERS else "Age preference",
                "kind": "prior" if isinstance(parameter, Prior) else "fixed",
                "setting": f"{parameter}, by {parameter.by}" if parameter.by else str(parameter),
            }
            for name, parameter in self.parameters.items()
        ]
        return pd.DataFrame(rows)

    def __repr__(self) -> str:
        return (
            f"Study({self.name!r}: {len(self.data)} rows, {len(self.columns)} parameters, "
            f"likelihood {self.likelihood!r})"
        )

    def _repr_html_(self) -> str:
        heading = f"<p><b>{escape(repr(self))}</b></p><p>{escape(self.description)}</p>"
        return heading + self.parameter_table().to_html(index=False)
