"""One parameter's setting: a value, a prior or a formula."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from hpvjax.errors import InputError, located
from hpvjax.model.formulas import Formula, parse_formula
from hpvjax.model.parameters import AGE_PREFERENCES, Definition, define, stem
from hpvjax.model.scope import own_sex, resolve
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers
from hpvjax.sections import Raw, Section, unquoted, validate
from hpvjax.study.priors import Prior, is_prior, prior_of_parameter

ROUNDING = 1e-6  # allowed in shares that should add up to 1
_MOST_KNOTS = 100


class _Table(Section):
    value: Raw = None
    prior: Raw = None
    formula: Raw = None
    by: Literal["age", "activity"] | None = None
    knots: Raw = None


KEYS = tuple(_Table.model_fields)


@dataclass(frozen=True)
class Value:
    """A parameter that is held fixed: one number, one for each group or knot, or a matrix."""

    value: Numbers
    by: str | None = None
    knots: tuple[float, ...] = ()

    def __str__(self) -> str:
        if np.ndim(self.value) >= 2:
            return "a matrix"
        return ", ".join(f"{x:.4g}" for x in np.ravel(self.value))


Parameter: TypeAlias = Value | Prior | Formula


def build_parameter(name: str, setting: Raw, structure: Structure) -> Parameter:
    """Return the parameter that a setting states, checked against its definition.

    A setting is a number, a list, a prior, or a table with one of `value`, `prior` and `formula`.
    """
    if isinstance(setting, Parameter):
        return setting
    with located(name):
        if name in AGE_PREFERENCES:
            return _age_preference(setting, structure.ages)
        definition = define(name)
        table = _Table()
        if isinstance(setting, Mapping):
            table = validate(_Table, setting)
            forms = table.model_fields_set - {"by", "knots"}
            if len(forms) != 1:
                raise InputError("expected either 'prior', 'value' or 'formula'.")
            if forms == {"formula"}:
                if table.model_fields_set != forms:
                    raise InputError("a formula takes neither 'by' nor 'knots'; it may use age.")
                return parse_formula(table.formula)
            setting = getattr(table, forms.pop())
        by, knots = _grouping(definition, table.by, table.knots)
        if not is_prior(unquoted(setting)):
            return _value(definition, setting, by, knots, structure)
        if stem(name) in ("age_rates", "activity_rates") and not knots:
            by = definition.groupings[0]  # they are relative, so one common value would cancel
        return replace(_prior(definition, setting), by=by, knots=knots)


def inputs_of(
    names: Iterable[str], parameters: Mapping[str, Parameter], sexes: Iterable[str] = ("",)
) -> list[str]:
    """Return what these names mean for some sexes, and every name that their formulas lead to."""
    steps = list(itertools.product(names, sexes))
    found = []
    for name, sex in steps:  # which grows as formulas are met
        found.append(resolve(name, sex, parameters) or name)
        if isinstance(formula := parameters.get(found[-1]), Formula):
            sex = (found[-1] == name and own_sex(name, parameters)) or sex
            steps += [(x, sex) for x in formula.names if (x, sex) not in steps]
    return found


def shaped_like(parameter: Parameter | None, value: Raw, structure: Structure) -> Raw:
    """Return a setting for a value that replaces this parameter, with its groups or knots."""
    if not isinstance(parameter, Value | Prior) or np.ndim(value) != 1:
        return value
    if parameter.knots:
        return {"value": value, "knots": parameter.knots}
    fits = len(value) == len(coordinates(parameter, structure))
    return {"value": value, "by": parameter.by} if fits else value


def coordinates(parameter: Value | Prior, structure: Structure) -> list:
    """Return the labels of a parameter's groups or knots. A single number has none."""
    if parameter.by:
        return structure.age_labels if parameter.by == "age" else structure.activity_labels
    return [f"{knot:g}" for knot in parameter.knots]


def by_group(
    value: Numbers, by: str | None, knots: tuple[float, ...], structure: Structure
) -> Numbers:
    """Return a value as the model takes it: by age (age,), or by activity (activity, 1)."""
    if knots:
        # Linear interpolation is a weighted sum of the knots' values, which JAX can trace.
        weights = [np.interp(structure.midpoints, knots, unit) for unit in np.eye(len(knots))]
        return (value[:, None] * np.array(weights)).sum(axis=0)
    return value[:, None] if by == "activity" else value


def _grouping(definition: Definition, by: Raw, knots: Raw) -> tuple[str | None, tuple[float, ...]]:
    """Return what a parameter varies by and its knots, of which it has one at the most."""
    found = f"by = {by!r}" if knots is None else "knots"
    if knots is not None and by == "activity":
        raise InputError(f"found knots with by = {by!r}; knots are ages.")
    groupings = definition.groupings
    if (by if knots is None else "age") not in (None, *groupings):
        allowed = f"by {' or '.join(groupings)}" if groupings else "a single number"
        raise InputError(f"found {found}, but this parameter can only be {allowed}.")
    if knots is None:
        return by, ()
    ages = _numbers(knots)
    is_list = ages.ndim == 1 and 1 <= len(ages) <= _MOST_KNOTS and np.isfinite(ages).all()
    if not is_list or any(a >= b for a, b in itertools.pairwise(ages)):
        raise InputError(f"knots is {knots!r:.80}; expected 1 to {_MOST_KNOTS} rising ages.")
    return None, tuple(ages.tolist())


def _prior(definition: Definition, setting: Raw) -> Prior:
    """Return a prior, provided that it allows no value that the parameter cannot take."""
    prior = prior_of_parameter(setting)
    low, high = prior.support
    if low < definition.low or high > definition.high:
        suggestion = "beta(a, b)" if definition.high == 1 else "lognormal(log_mean, log_sd)"
        raise InputError(
            f"the prior {prior} reaches from {low:g} to {high:g}, but only values "
            f"{definition.allowed} are possible. Try truncnormal(mean, sd, low, high), or "
            f"{suggestion}."
        )
    return prior


def _numbers(setting: Raw) -> np.ndarray:
    try:
        numbers = np.asarray(unquoted(setting))
    except ValueError:
        numbers = np.asarray(None)  # rows of unequal lengths, which are refused below
    if numbers.dtype.kind not in "iuf":
        raise InputError(f"found {setting!r:.80}; expected a number, a list of numbers or a prior.")
    return numbers.astype(float)


def _value(
    definition: Definition, setting: Raw, by: str | None, knots: tuple, structure: Structure
) -> Value:
    """Return a fixed value. Without `by`, a list's length says which groups it is for."""
    numbers = _numbers(setting)
    for x in numbers.flat:
        if not definition.admits(x) or (definition.excludes_low and x == definition.low):
            raise InputError(f"found {x:g}; expected a value {definition.allowed}.")
    if knots:
        if numbers.shape != (len(knots),) or not np.isfinite(numbers).all():
            raise InputError(
                f"found {setting!r:.80}; expected {len(knots)} finite values, one for each knot."
            )
        return Value(numbers.tolist(), knots=knots)
    if numbers.ndim == 0:
        return Value(float(numbers))
    sizes = {"age": structure.ages, "activity": structure.activities}
    options = [by] if by else definition.groupings
    fitting = [option for option in options if numbers.shape == (sizes[option],)]
    if len(fitting) > 1:
        raise InputError(
            "there are as many age groups as activity groups, so say which this list is for: "
            '{ value = [...], by = "age" }.'
        )
    if not fitting:
        lists = "".join(f", or {sizes[option]} (by {option})" for option in options)
        raise InputError(f"found {numbers.size} values; expected one{lists}.")
    return Value(numbers.tolist(), fitting[0])


def _age_preference(setting: Raw, ages: int) -> Value:
    """Return a matrix with a row of shares, over partners' age groups, for each age group."""
    matrix = _numbers(setting)
    if matrix.shape != (ages, ages):
        raise InputError(f"found the shape {matrix.shape}; expected {ages} rows of {ages} shares.")
    for number, row in enumerate(matrix, start=1):
        if not (row.min() >= 0 and abs(row.sum() - 1) <= ROUNDING):
            raise InputError(
                f"row {number} adds up to {row.sum():g}, and its least entry is {row.min():g}; "
                "expected shares of 0 or more that add up to 1."
            )
    return Value(matrix.tolist())
