"""A mapping says how to read someone else's export, so that nobody has to edit the file."""

import os
from collections.abc import Mapping
from typing import Annotated

import pandas as pd
import pydantic

from hpvjax.errors import InputError, suggest
from hpvjax.sections import ONE_OR_MANY, Raw, Section, validate
from hpvjax.tables.words import COLUMNS, TYPE_COLUMN, key

_Wanted = Annotated[list[str], pydantic.Field(min_length=1), ONE_OR_MANY]


class TableMapping(Section):
    """`columns` maps our names to headings, `where` keeps rows, and `set` fills a column."""

    file: Raw
    sheet: str | None = None
    columns: dict[str, str] = {}  # noqa: RUF012 (pydantic copies them)
    where: dict[str, _Wanted] = {}  # noqa: RUF012
    set: dict[str, str] = {}  # noqa: RUF012

    @pydantic.field_validator("file")
    @classmethod
    def _check_source(cls, source: Raw) -> Raw:
        if not isinstance(source, str | os.PathLike | pd.DataFrame):
            raise ValueError("expected a path or a DataFrame")
        return source

    @pydantic.field_validator("columns", "set", mode="before")
    @classmethod
    def _standard_column_names(cls, table: Raw) -> Raw:
        if not isinstance(table, Mapping):
            return table
        ours = COLUMNS | TYPE_COLUMN
        for name in table:
            if key(str(name)) not in ours:
                advice = suggest(name, dict.fromkeys(ours.values()))
                raise InputError(f"'{name}' is no column of ours. {advice}")
        return {ours[key(name)]: str(value) for name, value in table.items()}


def mapping_for(source: Raw) -> TableMapping:
    """Return the mapping for a path, a DataFrame, or a dictionary as a study gives it."""
    is_whole = isinstance(source, Mapping | TableMapping)
    return validate(TableMapping, source if is_whole else {"file": source})
