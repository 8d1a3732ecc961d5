"""How to read someone else's export, so that nobody has to edit it."""

import json
import os
from collections.abc import Mapping

import pandas as pd
import pydantic

from hpvjax.errors import InputError, suggest
from hpvjax.sections import Raw, Section, validate
from hpvjax.tables.words import COLUMNS, key


class TableMapping(Section):
    """`columns` maps our names to headings, `where` keeps rows, and `set` fills a column."""

    file: Raw
    sheet: str | None = None
    columns: dict[str, str] = {}  # noqa: RUF012 (pydantic copies them)
    where: dict[str, list[str]] = {}  # noqa: RUF012
    set: dict[str, str] = {}  # noqa: RUF012

    @pydantic.field_validator("file")
    @classmethod
    def _a_source(cls, source: Raw) -> Raw:
        if not isinstance(source, str | os.PathLike | pd.DataFrame):
            raise ValueError("expected a path or a DataFrame")
        return source

    @pydantic.field_validator("sheet", mode="before")
    @classmethod
    def _named_by_a_year(cls, name: Raw) -> Raw:
        return str(name) if type(name) is int else name

    @pydantic.field_validator("columns", "set", mode="before")
    @classmethod
    def _our_names(cls, table: Raw) -> Raw:
        if not isinstance(table, Mapping):
            return table
        for name in table:
            if key(str(name)) not in COLUMNS:
                raise ValueError(
                    f"'{name}' is no column of ours. "
                    f"{suggest(name, dict.fromkeys(COLUMNS.values()))}".rstrip(".")
                )
        return {COLUMNS[key(name)]: _as_text(x) for name, x in table.items()}

    @pydantic.field_validator("where", mode="before")
    @classmethod
    def _one_or_many(cls, table: Raw) -> Raw:
        if not isinstance(table, Mapping):
            return table
        return {
            str(heading): [*map(_as_text, x if isinstance(x, list | tuple) else [x])]
            for heading, x in table.items()
        }


def mapping_for(source: Raw) -> TableMapping:
    if isinstance(source, TableMapping):
        return source
    if isinstance(source, Mapping):
        return validate(TableMapping, source)
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"Found {type(source).__name__} as data; expected a path or a DataFrame.")
    return TableMapping(file=source)


def mapping_to_paste(mapping: TableMapping, **more: Mapping[str, str]) -> str:
    """The mapping with more in its tables, as a study and the command line would give it."""
    name = "FILE" if isinstance(mapping.file, pd.DataFrame) else os.path.basename(mapping.file)
    parts, flags = [f"file = {_quote(name)}"], []
    if mapping.sheet:
        parts.append(f"sheet = {_quote(mapping.sheet)}")
    for part, flag in (("columns", "--column"), ("where", "--where"), ("set", "--set")):
        if table := {**getattr(mapping, part), **more.get(part, {})}:
            pairs = (
                f"{k if k.isascii() and k.isidentifier() else _quote(k)} = {_quote(x)}"
                for k, x in table.items()
            )
            parts.append(f"{part} = {{ {', '.join(pairs)} }}")
        flags += [f"{flag} {_quote(f'{k}={x}')}" for k, x in more.get(part, {}).items()]
    return (
        f"\n  In a study: data = [{{ {', '.join(parts)} }}]\n  For hpvjax data: {' '.join(flags)}"
    )


def _quote(text: object) -> str:
    return json.dumps(text, ensure_ascii=False)


def _as_text(value: Raw) -> Raw:
    return str(value) if isinstance(value, int | float) else value
