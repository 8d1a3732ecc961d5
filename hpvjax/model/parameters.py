"""The parameters that hpvjax knows by name: what each means, and the values that it may take."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpvjax.model.scope import SUFFIXES, spellings
from hpvjax.model.structure import SEXES, Structure
from hpvjax.runtime.arrays import Numbers

# The default relative rates of new partners, in the default age and activity groups.
_AGE_RATES = (5.28, 6.06, 4.37, 2.57, 1.61, 1.43, 1.0, 1.0, 1.0)
_ACTIVITY_RATES = (1.0, 4.76, 24.83, 105.67)
_ANY_GROUP = ("sex", "age", "activity")
_NEEDS_GAPS = 'age_mixing = "gaps", under [model]'


@dataclass(frozen=True)
class Definition:
    """What a parameter means, its range, the groups that it may vary by, and its default."""

    meaning: str
    low: float = 0.0
    high: float = math.inf
    excludes_low: bool = True
    varies_by: tuple[str, ...] = ()
    default: float | None = None
    may_be_infinite: bool = False
    needs: str = ""  # what a study must say for it to be used; the paper's own have none

    @property
    def groupings(self) -> tuple[str, ...]:
        """What it may have a list of values by. The sexes have a name each instead."""
        return tuple(by for by in self.varies_by if by != "sex")

    @property
    def allowed(self) -> str:
        """The parameter's range in words, for messages."""
        if self.low < 0:
            return "on the number line"
        if self.high == 1:
            return "from 0 to 1"
        return "above 0" if self.excludes_low else "from 0 up"

    def admits(self, x: Numbers) -> Numbers:
        """Return where `x` is in range. The lower end passes: a computed value may round to it."""
        in_range = (x >= self.low) & (x <= self.high)
        return in_range & (self.may_be_infinite | (abs(x) < math.inf))


def _share(
    meaning: str, default: float | None = None, varies_by: tuple[str, ...] = ()
) -> Definition:
    return Definition(meaning, high=1.0, excludes_low=False, varies_by=varies_by, default=default)


def _years(meaning: str, default: float | None = None) -> Definition:
    return Definition(
        meaning, varies_by=_ANY_GROUP, default=default, may_be_infinite=default == math.inf
    )


# In the order of a study's parameters, which is that of a position's coordinates.
PARAMETERS: dict[str, Definition] = {
    "TR": _share("Probability of acquiring infection in a partnership", varies_by=_ANY_GROUP),
    "WIP": _years("Years from infection to symptoms"),
    "DWT": _years("Years of treatment"),
    "DAI": _years("Years of symptomless infection"),
    "PSC": _share("Probability of seroconversion", varies_by=_ANY_GROUP),
    "sigma": Definition("Variance of the noise in rates"),
    "A_Y": Definition("Precision of shares"),
    "discrepancy": Definition(
        "Relative error of the model in each row",
        excludes_low=False,
        needs='likelihood = "intervals"',
    ),
    "fall_discrepancy": Definition(
        "Further error of an observed fall, as a share of its log ratio",
        excludes_low=False,
        default=0.25,
        needs='likelihood = "intervals"',
    ),
    "fall_trend": Definition(
        "Yearly change in the log of observed falls' series that no vaccine caused",
        low=-math.inf,
        needs='likelihood = "intervals"',
    ),
    "EPSa": _share("Mixing by age (0 as preferred, 1 proportionate)"),
    "EPSr": _share("Mixing by activity (0 like with like, 1 proportionate)"),
    "DI": _years("Years of immunity", math.inf),
    "Gamma": _share("Share of same-age partnerships moved across the age gap", 0.3),
    "theta": _share("How far males' rates give way when the sexes' offers differ", 0.5),
    "unlike_age": _share("Preference for other age groups", 0.0),
    "unlike_activity": _share("Preference for other activity groups", 0.0),
    "mean_partner_rate": Definition("New partners a person a year", default=0.437),
    "activity_rates": Definition("Relative partner rate by activity", varies_by=("activity",)),
    "age_rates": Definition("Relative partner rate by age", varies_by=("sex", "age")),
    "age_factor": Definition(
        "Multiplier of the partner rate by age", varies_by=("sex", "age"), default=1.0
    ),
    "initial_infected": _share("Share infected when a time course starts", 0.01),
    "age_preference_m": Definition("Age preference, males"),
    "age_preference_f": Definition("Age preference, females"),
    "gap_mean": Definition(
        "Years by which the man is older", low=-math.inf, default=2.0, needs=_NEEDS_GAPS
    ),
    "gap_spread": Definition(
        "Spread of partners' age gaps at age 15, in years", default=2.5, needs=_NEEDS_GAPS
    ),
    "gap_growth": Definition(
        "Growth of that spread a year", excludes_low=False, default=0.22, needs=_NEEDS_GAPS
    ),
}
AGE_PREFERENCES = ("age_preference_m", "age_preference_f")
_BY_GAPS = ("gap_mean", "gap_spread", "gap_growth")
_BY_GROUPS = ("Gamma", "unlike_age")
_ALWAYS = (
    "TR", "EPSa", "EPSr", "theta", "unlike_activity", "mean_partner_rate", "activity_rates",
    "age_rates", "age_factor", "initial_infected",
)  # fmt: skip
OF_THE_PAPER = tuple(name for name, definition in PARAMETERS.items() if not definition.needs)
_USERS_OWN = Definition("", low=-math.inf, varies_by=_ANY_GROUP, may_be_infinite=True)
# Each name with a suffix for sex, such as "TRm": ("TR", "male").
_FOR_ONE_SEX = {
    spelling: (name, sex)
    for name, definition in PARAMETERS.items()
    if "sex" in definition.varies_by
    for suffix, sex in zip(SUFFIXES, SEXES, strict=True)
    for spelling in spellings(name, suffix)
}


def _split(name: str) -> tuple[str, str]:
    """Return a name's stem, and any sex. A group of types' own means what the shared one does."""
    name = name.partition("[")[0]
    return _FOR_ONE_SEX.get(name, (name, ""))


def stem(name: str) -> str:
    """Return a known parameter's name without its sex or its group: `TR` for `TRm[hpv16]`."""
    return _split(name)[0]


def define(name: str) -> Definition:
    """Return a parameter's definition. One that the user has named may take any value."""
    name, sex = _split(name)
    definition = PARAMETERS.get(name, _USERS_OWN)
    return replace(definition, meaning=f"{definition.meaning}, {sex}s") if sex else definition


def place(name: str) -> tuple[int, bool]:
    """Return a key that sorts known parameters in order, males first, then the user's own."""
    if stem(name) not in PARAMETERS:
        return len(PARAMETERS), False
    is_for_females = name in _FOR_ONE_SEX and name.endswith("f")
    return list(PARAMETERS).index(stem(name)), is_for_females


def always_used(structure: Structure) -> tuple[str, ...]:
    """Return the parameters that the model uses whatever its natural history."""
    return _ALWAYS + (_BY_GAPS if structure.age_mixing == "gaps" else _BY_GROUPS)


def default_values(structure: Structure) -> dict[str, float | list[float]]:
    """Return the default of every parameter that has one for this structure."""
    values: dict[str, float | list[float]] = {
        name: definition.default
        for name, definition in PARAMETERS.items()
        if definition.default is not None
    }
    # These two have a default for each sex, so that a study can set one sex alone.
    values |= dict.fromkeys(("DIm", "DIf"), values.pop("DI"))
    values |= dict.fromkeys(("age_factor_m", "age_factor_f"), values.pop("age_factor"))
    if structure.activities == len(_ACTIVITY_RATES):
        values["activity_rates"] = list(_ACTIVITY_RATES)

    # Each age group takes the mean of the default rates over the years that it spans.
    edges = structure.age_edges
    usual = Structure()
    if edges[0] >= usual.age_edges[0] and edges[-1] <= usual.age_edges[-1]:
        years = np.stack([usual.overlap(edges[a], edges[a + 1]) for a in range(structure.ages)])
        values["age_rates"] = (years / years.sum(axis=1, keepdims=True) @ _AGE_RATES).tolist()
    return values
