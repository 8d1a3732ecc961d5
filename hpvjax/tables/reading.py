"""Read users' sources into one standard table, and give the form in which that is written."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from hpvjax.errors import InputError, located
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.types import TypeGroup
from hpvjax.tables import checks
from hpvjax.tables.ages import apply_standards, end_bands
from hpvjax.tables.grid import grids_of, name_of
from hpvjax.tables.header import find_header
from hpvjax.tables.layout import MAX_ROWS, TOO_MANY_ROWS, is_skipped, lay_out
from hpvjax.tables.mappings import TableMapping, mapping_for
from hpvjax.tables.notes import apply_notes
from hpvjax.tables.numerals import decimal_mark
from hpvjax.tables.rows import Observation, parse_row
from hpvjax.tables.table import Table
from hpvjax.tables.text_files import path_from
from hpvjax.tables.words import NUMERIC, REQUIRED, measure_words

Source: TypeAlias = str | Path | pd.DataFrame | Mapping[str, Any] | TableMapping

_DTYPES = {x.name: x.type if x.type in (float, bool) else object for x in fields(Observation)[:-2]}
_LABELS = ("measure", "type", "among", "sex", "age", "born", "year", "baseline")
_ESTIMATE = ("value", "lower", "upper", "unit", "time", "activity")
_COUNTS = ("tested", "cases", "person_years")


def read_table(
    source: Source | Sequence[Source],
    measures: Sequence[Measure],
    types: Sequence[TypeGroup] = (),
    *,
    is_stored: bool = False,
) -> pd.DataFrame:
    """Read CSV, TSV or xlsx files, or DataFrames, as one table in the measures' units.

    Every column of a data table is present, with NaN where nothing was given. `age_low` and
    `age_high` bound each band as a half-open interval, and `origin` names its file and row.
    A standardised row spans all ages. A table that a run stored is taken as it was fitted.
    Only with `types`, which are the study's groups, is there a column `type`.
    """
    several = isinstance(source, Sequence) and not isinstance(source, str | bytes)
    sources = list(source) if several else [source]  # type: ignore[arg-type]
    if not sources:
        raise InputError("The list of data tables is empty; expected at least one.")
    rows: list[Observation] = []
    known = measure_words([*measures, VACCINATED])
    for number, one in enumerate(sources, start=1):
        mapping = mapping_for(one)
        is_frame = isinstance(mapping.file, pd.DataFrame)
        file = mapping.file if is_frame else path_from(mapping.file)
        name = f"DataFrame {number}" if is_frame and len(sources) > 1 else name_of(file)
        if not types and "type" in mapping.columns | mapping.set:
            raise InputError(
                f"{name}: 'type' is a column only in a study with [types] (for hpvjax data, give "
                "one with --study). To keep the rows of one type, use `where`."
            )
        table = Table(name, mapping, known, types)
        header = find_header(grids_of(file, name, mapping.sheet), table)
        lay_out(header, table)
        if len(rows) + len(table.records) > MAX_ROWS:
            raise InputError(f"{name}, with the tables before it: {TOO_MANY_ROWS}")
        rows += _observations(table, header.grid.delimiter, is_stored)
    if not is_stored:
        checks.check_together(rows)
    return pd.DataFrame(map(vars, rows))[[x for x in _DTYPES if types or x != "type"]]


def _observations(table: Table, delimiter: str, is_stored: bool) -> list[Observation]:
    end_bands(table)  # first, since a row without a value still ends the band before it
    table.records = [record for record in table.records if not is_skipped(record, table.measures)]
    if not table.records:
        raise InputError(f"{table.name}: has no usable rows; expected at least one with a value.")
    apply_notes(table)
    apply_standards(table)
    numerals = [record.cells[x] for record in table.records for x in NUMERIC if x in record.cells]
    mark = decimal_mark(numerals, delimiter)
    rows = []
    for record in table.records:
        with located(record.origin):
            rows.append(parse_row(record, table, mark, is_stored))
    return rows if is_stored else checks.checked_rows(rows, table)


def no_rows() -> pd.DataFrame:
    """Return a standard table that has no rows, and every column but `type`."""
    return pd.DataFrame({x: pd.Series(dtype=dtype) for x, dtype in _DTYPES.items() if x != "type"})


def clean_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns to write to a file, from which `read_table` gets the same table."""
    columns = [
        column
        for column in (*_LABELS, *_ESTIMATE, *_COUNTS)
        if column in (*REQUIRED, "unit") or (column in table and table[column].notna().any())
    ]
    if table["simulated"].any():
        columns.append("simulated")
    clean = table[columns].copy()
    return clean.astype({"activity": "Int64"}) if "activity" in clean else clean
