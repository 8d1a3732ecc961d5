"""Read data tables, as people really save them. Nothing here imports JAX, so reading is quick.

A source passes through `grid` (cells), `header`, `columns`, `layout` (one record for each
estimate), `ages`, `notes`, `rows` (numbers in standard units, with `counts` and `hpv_types`) and
`checks`. `reading` runs those steps.
"""

from hpvjax.tables.reading import clean_table, no_rows, read_table

__all__ = ["clean_table", "no_rows", "read_table"]
