"""What the names in formulas mean, for each sex.

A parameter may be given for one sex by a suffix: for males, `TR` means `TRm` or `TR_m` if the
study has one, and otherwise `TR`. Throughout, a sex is "m", "f", or "" for neither.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpvjax.model.formulas import Formula
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers, namespace

SUFFIXES = ("m", "f")
GROUP_NAMES = ("age", "male", "female")


def spellings(name: str, sex: str) -> tuple[str, str]:
    """Return the two ways to name a parameter for one sex, such as `TRm` and `TR_m`."""
    return name + sex, f"{name}_{sex}"


def resolve(name: str, sex: str, given: Collection[str]) -> str | None:
    """Return the given parameter that `name` means for this sex, or None if there is none."""
    candidates = [*spellings(name, sex), name] if sex else [name]
    return next((candidate for candidate in candidates if candidate in given), None)


def own_sex(name: str, given: Collection[str]) -> str:
    """Return the sex that a parameter is for, or "".

    A last m or f is a suffix only after an underscore, or if the name is also given without it or
    for the other sex. So `sperm` is not the males' `sper`.
    """
    base, suffix = name[:-1], name[-1]
    relatives = [base, *(base + sex for sex in SUFFIXES if sex != suffix)]
    is_suffix = base.endswith("_") or any(relative in given for relative in relatives)
    return suffix if suffix in SUFFIXES and is_suffix else ""


def _affects(changed: str, name: str, sex: str) -> bool:
    """Return whether a change applies to `name`. `TR` changes `TRm`, and `TRm` males' `TR`."""
    is_of_that_sex = changed in spellings(name, sex) or name in spellings(changed, sex)
    return changed == name or (bool(sex) and is_of_that_sex)


class NewValue(NamedTuple):
    """A new value for a parameter, as a formula in the fitted ones. It holds while `is_on`."""

    name: str
    formula: Formula
    is_on: Numbers


class Scope:
    """The value of every name, at one value of the parameters. Each formula is computed once.

    Parameters are formulas, numbers, or arrays by age (age,) or by activity (activity, 1). The
    stratum's name is 0 and 1, along a further first axis.
    """

    def __init__(
        self,
        structure: Structure,
        parameters: Mapping[str, Numbers],
        changes: Sequence[NewValue] = (),
    ) -> None:
        self._structure = structure
        self._ages = structure.midpoints
        self._parameters = parameters
        self._changes = changes
        # The formula of a change reads the values from before any change.
        self._unchanged = Scope(structure, parameters) if changes else self
        self.computed: dict[tuple[str, str], Numbers] = {}  # by name and sex
        self.differs_by_activity = False  # whether anything that `by_group` has given does
        self._stacked: dict[str, Numbers] = {}
        self._by_group: dict[Formula, Numbers] = {}

    def get(self, name: str) -> Numbers:
        return self[name] if name in self else None  # noqa: SIM401 (this is that method)

    def __contains__(self, name: str) -> bool:
        return name in self._parameters

    def __getitem__(self, name: str) -> Numbers:
        return self.of_sex(name, "")

    def of_sex(self, name: str, sex: str) -> Numbers:
        """Return the value of `name` for one sex, after any changes that are on."""
        if name == "age":
            return self._ages
        if name in ("male", "female"):
            return np.float64(name[0] == sex)
        if name == self._structure.stratum:
            return np.array([0.0, 1.0]).reshape(2, 1, 1)

        parameter = resolve(name, sex, self._parameters) or name
        if parameter == name:
            sex = own_sex(name, self._parameters) or sex
        value = self._parameters[parameter]
        changes = [change for change in self._changes if _affects(change.name, name, sex)]
        if not isinstance(value, Formula) and not changes:
            return value

        if (parameter, sex) not in self.computed:
            if isinstance(value, Formula):
                value = self.evaluate(value, sex)
            for change in changes:
                new = self._unchanged.evaluate(change.formula, sex)
                value = namespace(change.is_on, new, value).where(change.is_on, new, value)
            self.computed[parameter, sex] = value
        return self.computed[parameter, sex]

    def evaluate(self, formula: Formula, sex: str) -> Numbers:
        """Return a formula's value for one sex."""
        # The names come first, so that a chain of formulas does not nest their trees' recursion.
        values = {name: self.of_sex(name, sex) for name in formula.names}
        return formula.evaluate(values.__getitem__)

    def by_group(self, formula: Formula) -> Numbers:
        """Return a formula's value for both sexes, to broadcast against [sex, activity, age].

        With a stratum, the middle axis runs through the activity groups for each level.
        """
        if formula in self._by_group:
            return self._by_group[formula]
        value = formula.evaluate(self._both_sexes)
        if not np.ndim(value):
            return np.full((2, 1, 1), value)
        sexes, levels, activities, ages = value.shape
        self.differs_by_activity |= activities > 1
        if levels * activities > 1:
            shape = sexes, self._structure.levels, self._structure.activities, ages
            value = namespace(value).broadcast_to(value, shape)
        return self._by_group.setdefault(formula, value.reshape(sexes, -1, ages))

    def _both_sexes(self, name: str) -> Numbers:
        """Return the males' and the females' value of a name, as [sex, level, activity, age]."""
        if name not in self._stacked:
            values = [self.of_sex(name, sex) for sex in SUFFIXES]
            xp = namespace(*values)
            both = xp.stack(xp.broadcast_arrays(*map(xp.asarray, values)))
            self._stacked[name] = both.reshape(len(both), *[1] * (4 - both.ndim), *both.shape[1:])
        return self._stacked[name]
