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
from hpvjax.tables.grid import MAX_ROWS, file_grids, frame_grid, too_large_error
from hpvjax.tables.header import find_header
from hpvjax.tables.layout import Layout, is_skipped, lay_out
from hpvjax.tables.mappings import TableMapping, mapping_for
from hpvjax.tables.notes import apply_notes
from hpvjax.tables.numerals import decimal_mark
from hpvjax.tables.rows import Observation, parse_row
from hpvjax.tables.text_files import path_from
from hpvjax.tables.words import NUMERIC, REQUIRED, measure_words

Source: TypeAlias = str | Path | pd.DataFrame | Mapping[str, Any] | TableMapping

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
        if isinstance(mapping.file, pd.DataFrame):
            name = f"DataFrame {number}" if len(sources) > 1 else "DataFrame"
            grids = [frame_grid(mapping.file, name)]
        else:
            path = path_from(mapping.file)
            name = path.name
            grids = file_grids(path, mapping.sheet)
        if not types and "type" in mapping.columns | mapping.set:
            raise InputError(
                f"{name}: 'type' is a column only in a study with [types] (for hpvjax data, give "
                "one with --study). To keep the rows of one type, use `where`."
            )
        header = find_header(grids, name, known, mapping, types)
        layout = lay_out(header, name, known, mapping, types)
        if len(rows) + len(layout.records) > MAX_ROWS:
            raise too_large_error(f"{name}, with the tables before it")
        rows += _observations(layout, known, is_stored)
    if not is_stored:
        checks.check_together(rows)
    table = pd.DataFrame(map(vars, rows)).drop(columns="unit_given")
    return table if types else table.drop(columns="type")


def no_rows() -> pd.DataFrame:
    """Return a standard table that has no rows, and every column but `type`."""
    columns = {
        field.name: pd.Series(dtype=field.type if field.type in (float, bool) else object)
        for field in fields(Observation)
    }
    return pd.DataFrame(columns).drop(columns=["unit_given", "type"])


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


def _observations(
    layout: Layout, measures: dict[str, Measure], is_stored: bool
) -> list[Observation]:
    end_bands(layout)  # first, since a row without a value still ends the band before it
    layout.records = [record for record in layout.records if not is_skipped(record, measures)]
    if not layout.records:
        raise InputError(f"{layout.name}: has no usable rows; expected at least one with a value.")
    apply_notes(layout, measures)
    apply_standards(layout, measures)
    numerals = []
    for record in layout.records:
        numerals += [text for column, text in record.cells.items() if column in NUMERIC]
    mark = decimal_mark(numerals, layout.delimiter)
    rows = []
    for record in layout.records:
        with located(record.origin):
            rows.append(parse_row(record, mark, measures, layout, checks_counts=not is_stored))
    return rows if is_stored else checks.checked_rows(rows, layout, measures)
