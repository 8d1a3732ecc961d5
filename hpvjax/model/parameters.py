"""The model's real-valued parameters: what each means, and the values that it may take."""

import math
from dataclasses import dataclass

import numpy as np

from hpvjax.model.structure import Structure

_AGE_RATES = (5.28, 6.06, 4.37, 2.57, 1.61, 1.43, 1.0, 1.0, 1.0)
_ACTIVITY_RATES = (1.0, 4.76, 24.83, 105.67)
_ANY_GROUP = ("age", "activity")


@dataclass(frozen=True)
class Definition:
    meaning: str
    high: float = math.inf
    may_be_zero: bool = False
    groupings: tuple[str, ...] = ()  # what it may vary by
    default: float | None = None

    @property
    def allowed(self) -> str:
        return "from 0 to 1" if self.high == 1 else "above 0"


def _share(
    meaning: str, default: float | None = None, groupings: tuple[str, ...] = ()
) -> Definition:
    return Definition(meaning, 1.0, True, groupings, default)


def _years(meaning: str, default: float | None = None) -> Definition:
    return Definition(meaning, groupings=_ANY_GROUP, default=default)


_SEXES = (("m", "males"), ("f", "females"))

PARAMETERS: dict[str, Definition] = {
    **{
        f"TR{s}": _share(f"Transmission probability a partnership, to {sex}", None, _ANY_GROUP)
        for s, sex in _SEXES
    },
    **{f"WIP{s}": _years(f"Years from infection to warts, {sex}") for s, sex in _SEXES},
    **{f"DWT{s}": _years(f"Years of treatment for warts, {sex}") for s, sex in _SEXES},
    **{f"DAI{s}": _years(f"Years of symptomless infection, {sex}") for s, sex in _SEXES},
    **{
        f"PSC{s}": _share(f"Probability of seroconversion, {sex}", None, _ANY_GROUP)
        for s, sex in _SEXES
    },
    "sigma": Definition("Variance of the noise in incidence"),
    "A_Y": Definition("Precision of seroprevalence"),
    "EPSa": _share("Mixing by age (0 like with like, 1 proportionate)"),
    "EPSr": _share("Mixing by activity (0 like with like, 1 proportionate)"),
    **{f"DI{s}": _years(f"Years of immunity, {sex}", math.inf) for s, sex in _SEXES},
    "Gamma": _share("Share of same-age partnerships moved across the age gap", 0.3),
    "theta": _share("How far males' rates give way when the sexes' offers differ", 0.5),
    "unlike_age": _share("Preference for other age groups", 0.0),
    "unlike_activity": _share("Preference for other activity groups", 0.0),
    "mean_partner_rate": Definition("New partners a person a year", default=0.437),
    "activity_rates": Definition("Relative partner rate by activity", groupings=("activity",)),
    "age_rates": Definition("Relative partner rate by age", groupings=("age",)),
    **{
        f"age_factor_{s}": Definition(
            f"Multiplier of the partner rate by age, {sex}", groupings=("age",), default=1.0
        )
        for s, sex in _SEXES
    },
    "initial_infected": _share("Share infected when a time course starts", 0.01),
}
NOISE_PARAMETERS = ("sigma", "A_Y")
AGE_PREFERENCES = ("age_preference_m", "age_preference_f")


def default_values(structure: Structure) -> dict[str, float | list[float]]:
    """Every default that exists for this structure."""
    values: dict[str, float | list[float]] = {
        name: definition.default
        for name, definition in PARAMETERS.items()
        if definition.default is not None
    }
    if structure.activities == len(_ACTIVITY_RATES):
        values["activity_rates"] = list(_ACTIVITY_RATES)
    edges, usual = structure.age_edges, Structure()
    if edges[0] >= usual.age_edges[0] and edges[-1] <= usual.age_edges[-1]:
        years = np.stack([usual.overlap(edges[a], edges[a + 1]) for a in range(structure.ages)])
        values["age_rates"] = (years / years.sum(axis=1, keepdims=True) @ _AGE_RATES).tolist()
    return values
