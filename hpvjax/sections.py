"""Check a section of a user's file, or a dictionary in its place, against a schema."""

import re
import typing
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import pydantic

from hpvjax.errors import InputError, suggest

Raw: TypeAlias = Any  # a value as a file or a user gives it, not yet checked


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _any_letter_case(cls, table: Raw) -> Raw:
        if not isinstance(table, Mapping):
            return table
        usual: dict[str, Any] = {}
        for name, value in table.items():
            if (lower := str(name).lower()) in cls.model_fields and lower not in (
                table.keys() - {name}
            ) | usual.keys():
                name = lower
                kinds = typing.get_args(cls.model_fields[name].annotation)
                if isinstance(value, str) and (
                    word := re.sub("[ _]", "-", value.strip().lower())
                ) in (*kinds, *(x for kind in kinds for x in typing.get_args(kind))):
                    value = word
            usual[name] = value
        return usual

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _no_booleans(cls, value: Raw) -> Raw:
        if isinstance(value, bool):  # which would pass for 0 or 1
            raise ValueError("expected a number or text")
        return value


S = TypeVar("S", bound=Section)


def validate(schema: type[S], content: Mapping[str, Raw]) -> S:
    try:
        return schema.model_validate(content)
    except pydantic.ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the cause.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    place = problem["loc"]
    where = " ".join(str(part + 1) if isinstance(part, int) else part for part in place)
    if problem["type"] == "extra_forbidden":
        keys = _keys_beside(schema, place)
        raise InputError(f"unknown key '{where}'. {suggest(place[-1], keys)}")
    if problem["type"] == "missing":
        raise InputError(f"'{where}' is missing.")
    expected = problem["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    raise InputError(f"{where}: found {problem['input']!r:.80}; {expected}.")


def _keys_beside(schema: Any, place: tuple) -> list[str]:
    for part in place[:-1]:
        is_index = isinstance(part, int)
        schema = typing.get_args(schema)[0] if is_index else schema.model_fields[part].annotation
    return list(schema.model_fields)
