"""What a study file may say, and its translation into a structure and parameters."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pydantic
from numpyro.distributions import Distribution

from hpvjax.errors import InputError, suggest, warn
from hpvjax.model.parameters import AGE_PREFERENCES, NOISE_PARAMETERS, PARAMETERS, default_values
from hpvjax.model.structure import Structure
from hpvjax.study.priors import Prior, parse_prior, prior_from_numpyro
from hpvjax.study.study import Value
from hpvjax.study.toml_files import Section, located

MOST_AGE_GROUPS = 100
MOST_ACTIVITY_GROUPS = 12
MOST_FREE_PARAMETERS = 500
_OLDEST = 120
_ROUNDING = 1e-6


class ModelSection(Section):
    age_edges: list[int] | None = None
    activity_shares: list[float] | None = None
    age_gap: int | None = None
    seropositivity: Literal["while-immune", "persistent"] | None = None


class StudyFile(Section):
    base: str | None = None
    name: str | None = None
    description: str | None = None
    data: list[str] | None = None
    likelihood: Literal["paper", "intervals"] | None = None
    model: ModelSection = ModelSection()
    parameters: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)

    @pydantic.field_validator("data", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


def build_structure(settings: Mapping[str, Any]) -> Structure:
    fields: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()
    }
    structure = Structure(**fields)
    edges, shares = structure.age_edges, structure.activity_shares
    for what, count, most in (
        ("age", structure.ages, MOST_AGE_GROUPS),
        ("activity", structure.activities, MOST_ACTIVITY_GROUPS),
    ):
        if not 1 <= count <= most:
            raise InputError(f"found {max(count, 0)} {what} groups; expected 1 to {most}.")
    if edges[0] < 0 or edges[-1] > _OLDEST or any(a >= b for a, b in itertools.pairwise(edges)):
        raise InputError(f"age_edges is {list(edges)}; expected rising ages from 0 to {_OLDEST}.")
    if min(shares) <= 0 or abs(sum(shares) - 1) > _ROUNDING:
        raise InputError(
            f"activity_shares is {list(shares)}, which adds up to {sum(shares):g}; expected "
            "shares above 0 that add up to 1."
        )
    return structure


def warn_of_widths(structure: Structure) -> None:
    if np.any(structure.widths != 5):
        warn(
            "The age groups are not all five years wide. Same-age mixing (EPSa) and age_gap count "
            "groups, not years, so their meaning changes with the groups' width."
        )


def build_parameters(
    given: Mapping[str, Any], structure: Structure, likelihood: str
) -> dict[str, Value | Prior]:
    """Every parameter that the study uses, in the usual order."""
    settings = default_values(structure) | dict(given)
    for name in given:
        _check_name(name)
    parameters = {}
    for name in (*PARAMETERS, *(name for name in AGE_PREFERENCES if name in given)):
        if name in NOISE_PARAMETERS and likelihood != "paper":
            continue
        if name not in settings:
            why = {
                "age_rates": "The default covers only the ages 15-59",
                "activity_rates": "The default is for four activity groups",
            }.get(name, "It has no default, unless the study names a base")
            raise InputError(f"[parameters] needs {name}. {why}.")
        parameters[name] = build_parameter(name, settings[name], structure)
    return parameters


def build_parameter(name: str, setting: Any, structure: Structure) -> Value | Prior:
    """From a number, a list, a prior, or a table with `by` and either `value` or `prior`."""
    _check_name(name)
    with located(name):
        if name in AGE_PREFERENCES:
            return _preference(setting, structure.ages)
        by = None
        if isinstance(setting, Mapping):
            setting, by = _unpack(setting)
        groupings = PARAMETERS[name].groupings
        if by is not None and by not in groupings:
            allowed = f"by {' or '.join(groupings)}" if groupings else "a single number"
            raise InputError(f"found by = {by!r}, but this parameter can only be {allowed}.")
        if isinstance(setting, str | Distribution):
            return _prior(name, setting, by)
        return _value(name, setting, by, structure)


def _check_name(name: str) -> None:
    if name in ModelSection.model_fields:
        raise InputError(f"'{name}' belongs under [model], not [parameters].")
    if name in StudyFile.model_fields:
        raise InputError(f"'{name}' belongs at the top of the file, above every [section].")
    if name not in (names := (*PARAMETERS, *AGE_PREFERENCES)):
        raise InputError(f"unknown parameter '{name}'. {suggest(name, names)}")


def _unpack(table: Mapping[str, Any]) -> tuple[Any, Any]:
    for key in table:
        if key not in (keys := ("prior", "value", "by")):
            raise InputError(f"unknown key '{key}'. {suggest(key, keys)}")
    if ("prior" in table) == ("value" in table):
        raise InputError("expected either 'prior' or 'value'.")
    return table.get("prior", table.get("value")), table.get("by")


def _prior(name: str, setting: Any, by: str | None) -> Prior:
    definition = PARAMETERS[name]
    if name in ("age_rates", "activity_rates"):
        by = definition.groupings[0]  # they are relative, so one common value would cancel
    prior = (
        parse_prior(setting, by) if isinstance(setting, str) else prior_from_numpyro(setting, by)
    )
    low, high = prior.support
    if low < 0 or high > definition.high:
        raise InputError(
            f"the prior {prior} reaches from {low:g} to {high:g}, but only values "
            f"{definition.allowed} are possible. Try truncnormal(mean, sd, low, high), or "
            f"{'beta(a, b)' if definition.high == 1 else 'lognormal(log_mean, log_sd)'}."
        )
    return prior


def _numbers(setting: Any) -> np.ndarray:
    try:
        numbers = np.asarray(setting)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iuf":
        raise InputError(f"found {setting!r:.80}; expected a number, a list of numbers or a prior.")
    return numbers.astype(float)


def _value(name: str, setting: Any, by: str | None, structure: Structure) -> Value:
    definition, numbers = PARAMETERS[name], _numbers(setting)
    for x in numbers.flat:
        is_possible = (x > 0 or (x == 0 and definition.may_be_zero)) and x <= definition.high
        if not is_possible or (math.isinf(x) and definition.default != math.inf):
            raise InputError(f"found {x:g}; expected a value {definition.allowed}.")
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


def _preference(setting: Any, ages: int) -> Value:
    matrix = _numbers(setting)
    if matrix.shape != (ages, ages):
        raise InputError(f"found the shape {matrix.shape}; expected {ages} rows of {ages} shares.")
    for number, row in enumerate(matrix, start=1):
        if not (row.min() >= 0 and abs(row.sum() - 1) <= _ROUNDING):
            raise InputError(
                f"row {number} adds up to {row.sum():g}, and its least entry is {row.min():g}; "
                "expected shares of 0 or more that add up to 1."
            )
    return Value(matrix.tolist())
