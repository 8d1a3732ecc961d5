"""One parameter's setting: a value, a prior or a formula."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from hpvjax.errors import InputError, located, suggest
from hpvjax.model.formulas import Formula, parse_formula
from hpvjax.model.parameters import AGE_PREFERENCES, Definition, define, stem
from hpvjax.model.structure import Structure
from hpvjax.runtime.arrays import Numbers
from hpvjax.sections import Raw, unquoted
from hpvjax.study.priors import (
    LOG_OF_A_PARAMETER,
    Prior,
    is_numpyro,
    parse_prior,
    prior_from_numpyro,
)

ROUNDING = 1e-6  # allowed in shares that should add up to 1
_MOST_KNOTS = 100
_FORMS = ("value", "prior", "formula")
KEYS = (*_FORMS, "by", "knots")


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
        by = None
        knots: tuple[float, ...] = ()
        if isinstance(setting, Mapping):
            setting = {str(key).lower(): x for key, x in setting.items()}
            form = _form(setting)
            if form == "formula":
                return parse_formula(setting[form])
            by = _grouping(setting, definition)
            if "knots" in setting:
                knots = _knots(setting["knots"])
            setting = setting[form]
        if not isinstance(unquoted(setting), str) and not is_numpyro(setting):
            return _value(definition, setting, by, knots, structure)
        if stem(name) in ("age_rates", "activity_rates") and not knots:
            by = definition.groupings[0]  # they are relative, so one common value would cancel
        return replace(_prior(definition, setting), by=by, knots=knots)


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


def _form(table: Mapping[str, Raw]) -> str:
    """Check a table's keys, and return which of `value`, `prior` and `formula` it gives."""
    for key in table:
        if key not in KEYS:
            raise InputError(f"unknown key '{key}'. {suggest(key, KEYS)}")
    forms = [form for form in _FORMS if form in table]
    if len(forms) != 1:
        raise InputError("expected either 'prior', 'value' or 'formula'.")
    if "formula" in table and len(table) > 1:
        raise InputError("a formula takes neither 'by' nor 'knots'; it may use age.")
    return forms[0]


def _grouping(table: Mapping[str, Raw], definition: Definition) -> str | None:
    """Return what a table says the parameter varies by: age, activity or None."""
    by = table.get("by")
    if isinstance(by, str):
        by = by.lower()
    if "knots" in table:
        if by not in (None, "age"):
            raise InputError(f"found knots with by = {by!r}; knots are ages.")
        _check_varies_by("age", definition, found="knots")
        return None
    if by is not None:
        _check_varies_by(by, definition, found=f"by = {by!r}")
    return by


def _check_varies_by(by: Raw, definition: Definition, found: str) -> None:
    groupings = definition.groupings
    if by not in groupings:
        allowed = f"by {' or '.join(groupings)}" if groupings else "a single number"
        raise InputError(f"found {found}, but this parameter can only be {allowed}.")


def _knots(setting: Raw) -> tuple[float, ...]:
    ages = _numbers(setting)
    is_list = ages.ndim == 1 and 1 <= len(ages) <= _MOST_KNOTS and np.isfinite(ages).all()
    if not is_list or any(a >= b for a, b in itertools.pairwise(ages)):
        raise InputError(f"knots is {setting!r:.80}; expected 1 to {_MOST_KNOTS} rising ages.")
    return tuple(ages.tolist())


def _prior(definition: Definition, setting: Raw) -> Prior:
    """Return a prior, provided that it allows no value that the parameter cannot take."""
    is_text = isinstance(setting, str)
    prior = parse_prior(setting, LOG_OF_A_PARAMETER) if is_text else prior_from_numpyro(setting)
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
