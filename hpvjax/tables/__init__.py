"""Data tables, as people really save them. Nothing here imports JAX, so reading is quick."""

from hpvjax.tables.reading import clean_table, no_rows, read_table

__all__ = ["clean_table", "no_rows", "read_table"]
