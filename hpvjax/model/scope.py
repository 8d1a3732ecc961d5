"""What the names in formulas mean, for each sex."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpvjax.model.formulas import Formula
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers, namespace

SUFFIXES = ("m", "f")
GROUP_NAMES = ("age", "male", "female")


def spellings(name: str, sex: str) -> tuple[str, str]:
    return name + sex, f"{name}_{sex}"


def resolve(name: str, sex: str, given: Collection[str]) -> str | None:
    """The parameter that `name` means for this sex, which may be "" for neither."""
    return next((x for x in (*(spellings(name, sex) if sex else ()), name) if x in given), None)


def own_sex(name: str, given: Collection[str]) -> str:
    """The sex that a parameter is for, if any. `sperm` is not the males' `sper`."""
    if name[-1] not in SUFFIXES:
        return ""
    relatives = (name[:-1], *(name[:-1] + sex for sex in SUFFIXES if sex != name[-1]))
    return name[-1] if name[-2:-1] == "_" or any(x in given for x in relatives) else ""


def _concerns(changed: str, name: str, sex: str) -> bool:
    """`TR` changes `TRm`, and `TRm` changes `TR` for males."""
    return changed == name or (
        bool(sex) and (changed in spellings(name, sex) or name in spellings(changed, sex))
    )


class NewValue(NamedTuple):
    """A new value for a parameter, as a formula in the fitted ones. It holds while `is_on`."""

    name: str
    formula: Formula
    is_on: Numbers


class Scope:
    """Parameters are formulas, numbers, or arrays by age (age,) or by activity (activity, 1)."""

    def __init__(
        self,
        structure: Structure,
        parameters: Mapping[str, Numbers],
        changes: Sequence[NewValue] = (),
    ) -> None:
        self._ages, self._parameters = structure.midpoints, parameters
        self._changes, self._fitted = changes, Scope(structure, parameters) if changes else self
        self.computed: dict[tuple[str, str], Numbers] = {}  # by name and sex
        self._stacked: dict[str, Any] = {}

    def get(self, name: str) -> Numbers:
        return self[name] if name in self else None  # noqa: SIM401 (this is that method)

    def __contains__(self, name: str) -> bool:
        return name in self._parameters

    def __getitem__(self, name: str) -> Numbers:
        return self.of_sex(name, "")

    def of_sex(self, name: str, sex: str) -> Numbers:
        if name in GROUP_NAMES:
            return self._ages if name == "age" else np.float64(name[0] == sex)
        found = resolve(name, sex, self._parameters) or name
        if found == name:
            sex = own_sex(name, self._parameters) or sex
        changes = [change for change in self._changes if _concerns(change.name, name, sex)]
        if not isinstance(value := self._parameters[found], Formula) and not changes:
            return value
        if (found, sex) not in self.computed:
            if isinstance(value, Formula):
                value = value.evaluate({x: self.of_sex(x, sex) for x in value.names}.__getitem__)
            for _, formula, is_on in changes:
                new = formula.evaluate(
                    {x: self._fitted.of_sex(x, sex) for x in formula.names}.__getitem__
                )
                value = namespace(is_on, new, value).where(is_on, new, value)
            self.computed[found, sex] = value
        return self.computed[found, sex]

    def by_group(self, formula: Formula) -> Numbers:
        """An array that broadcasts against [sex, activity, age], with both sexes."""
        value = formula.evaluate(self._both_sexes)
        return value if np.ndim(value) else np.full((2, 1, 1), value)

    def _both_sexes(self, name: str) -> Numbers:
        if name not in self._stacked:
            values = [self.of_sex(name, sex) for sex in SUFFIXES]
            xp = namespace(*values)
            self._stacked[name] = xp.stack(xp.broadcast_arrays(*map(xp.atleast_2d, values)))
        return self._stacked[name]
