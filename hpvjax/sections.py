"""Check a section of a user's file against a schema, and write its values back as TOML."""

import contextlib
import re
import typing
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import pydantic
import tomli_w

from hpvjax.errors import InputError, located, suggest

Raw: TypeAlias = Any  # a value as a file or a user gives it, not yet checked
NONE = "none"  # removes what a base has


class Section(pydantic.BaseModel):
    """The base of every schema. It refuses unknown keys, stray booleans, infinities and NaN.

    A key that is None counts as left out. A key's type may parse it, and an `InputError` from there
    is passed on, behind the key's place.
    """

    model_config = pydantic.ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,  # as in ages = 14
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _in_any_letter_case(cls, table: Raw) -> Raw:
        """Accept keys, and values that are one of a few fixed words, in any letter case."""
        if isinstance(table, cls | list):  # `validate` has advice for a list
            return table
        types = {field.alias or name: field.annotation for name, field in cls.model_fields.items()}
        if not isinstance(table, Mapping):
            raise InputError(f"found {table!r:.80}; expected a table with {', '.join(types)}.")
        given = {}
        for name, value in table.items():
            key = str(name).lower()
            if key not in types:
                raise InputError(f"unknown key '{name}'. {suggest(name, types)}")
            if key in given:
                raise InputError(f"found '{key}' twice, in two spellings; expected it once.")
            if isinstance(value, bool) and types[key] is not bool:  # it would pass for 0 or 1
                raise InputError(f"{key}: found {value}; expected a number or text.")
            given[key] = _as_choice(value, types[key])
        return {key: value for key, value in given.items() if value is not None}


# Marks a list whose one item may be given without brackets.
ONE_OR_MANY = pydantic.BeforeValidator(lambda x: x if isinstance(x, list) else [x])


def _as_choice(value: Raw, annotation: Any) -> Raw:
    """Return the word of a `Literal` annotation that the value spells, or else the value."""
    if not isinstance(value, str):
        return value
    choices = []
    for argument in typing.get_args(annotation):
        choices += [argument, *typing.get_args(argument)]  # the `Literal` may be in a union
    word = re.sub("[ _]", "-", value.strip().lower())
    return word if word in choices else value


def says(value: Raw, word: str) -> bool:
    """Return whether a value is this word, in any letter case."""
    return isinstance(value, str) and value.strip().lower() == word


def unquoted(value: Raw) -> Raw:
    """Return the value with each number in quotes as a number, in lists too."""
    if isinstance(value, list | tuple):
        return [unquoted(item) for item in value]
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value.replace("−", "-"))
    return value


def as_plain(value: Raw) -> Raw:
    """Return the value with NumPy's numbers as Python's, and with arrays and tuples as lists."""
    if hasattr(type(value), "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return dict(zip(value, map(as_plain, value.values()), strict=True))
    return list(map(as_plain, value)) if isinstance(value, list | tuple | range) else value


S = TypeVar("S", bound=Section)


def validate(schema: type[S], content: Raw) -> S:
    """Return the checked section, or raise an `InputError` about its first problem."""
    try:
        return schema.model_validate(as_plain(content))
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
    parts = (f" {x + 1}" if isinstance(x, int) else f": {x}" for x in problem["loc"])
    outer, _, key = (where := "".join(parts).removeprefix(": ")).rpartition(": ")
    found, kind = problem["input"], problem["type"]
    expected = problem["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if kind == "tuple_type":
        expected = "expected a valid list"
    message = f"found {found!r:.80}; {expected}."
    if isinstance(problem.get("ctx", {}).get("error"), InputError):
        message = expected
    elif kind == "missing":
        where, message = outer, f"'{key}' is missing."
    elif kind in ("list_type", "tuple_type") and isinstance(found, Mapping):
        message = (
            f"found one table; expected a list of them. Write [[{key}]] for [{key}], or put square "
            f"brackets round it: {key} = [{{ ... }}]."
        )
    elif kind in ("model_type", "dict_type") and isinstance(found, list):
        name = key or "NAME"
        message = f"found a list; expected one table, as [{name}] begins and [[{name}]] does not."
    with located(where):
        raise InputError(message)


def inline_toml(value: Raw) -> str:
    """Return a value as TOML on one line. tomli_w would spread tables and lists over several."""
    if isinstance(value, dict):
        return "{ " + ", ".join(toml_pair(key, x) for key, x in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(inline_toml, value)) + "]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip().removesuffix(".0")


def toml_pair(key: str, value: Raw) -> str:
    """Return `key = value` on one line, with the key in quotes if it needs them."""
    return tomli_w.dumps({key: 0}).removesuffix("0\n") + inline_toml(value)
