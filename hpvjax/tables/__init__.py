"""Read data tables, as people really save them. Nothing here imports JAX, so reading is quick.

A source passes through `grid` (cells), `header`, `columns`, `layout` (one record for each
estimate), `ages`, `notes`, `rows` (numbers in standard units) and `checks`. `reading` runs those
steps on a `Table`. `by_year_and_age`, `hiv_series` and `gbd` read tables with fixed headings.
"""

from hpvjax.tables.reading import clean_table, no_rows, read_table

__all__ = ["clean_table", "no_rows", "read_table"]
