"""Read a TOML file as people save it, and check it against a schema."""

import contextlib
import itertools
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import pydantic

from hpvjax.errors import InputError, suggest
from hpvjax.study.text_files import decode

_LARGEST_FILE = 1_000_000
_CURLY_QUOTES = "“”‘’"
# In these, a backslash parts folders, where TOML would take it for an escape.
_PATH = re.compile(
    r'(?i)^\s*(?:base|programme)\s*=\s*"[^"\n]*"|"[^"\n]*\.(?:csv|tsv|txt|xlsx|toml)"', re.MULTILINE
)
_COMMENTED = re.compile(r'(\w+)\s*=(?:[^#"]|"[^"]*")*+#(.*)')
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


@contextlib.contextmanager
def located(where: object) -> Iterator[None]:
    """Put the place, if there is one, in front of any `InputError` from inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}" if where else str(error)) from None


def read_toml(path: Path) -> dict[str, Raw]:
    return read_commented(path)[0]


def read_commented(path: Path) -> tuple[dict[str, Raw], dict[str, str]]:
    """Its content, and the comment beside each key. That of the key "" is the one it opens with."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}).") from None
    if len(raw) > _LARGEST_FILE:
        raise InputError("is larger than 1 MB; expected a short TOML file.")
    text = _PATH.sub(
        lambda name: re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", name[0]),
        decode(raw, path.name, shows_text=True),
    )
    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        return tomllib.loads(text), _comments(text)
    text = re.sub("[\u200b\ufeff]", "", re.sub(r"[^\S\n\t]", " ", text))  # as pasted from a page
    try:
        return tomllib.loads(text), _comments(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ' Text, a prior included, goes in straight quotes: DIm = "uniform(1, 10)".'
        if "\\" in text:
            hint = " Write / in place of \\."
        elif any(quote in text for quote in _CURLY_QUOTES):
            hint = " It has curly quotes; TOML needs straight ones."
        raise InputError(f"is not valid TOML: {error}.{hint}") from None


def _comments(text: str) -> dict[str, str]:
    lines = text.splitlines()
    opening = [line.lstrip("# ") for line in itertools.takewhile(lambda x: x[:1] == "#", lines)]
    beside = filter(None, map(_COMMENTED.fullmatch, lines))
    return {"": "\n".join(opening)} | {match[1]: match[2].strip() for match in beside}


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
