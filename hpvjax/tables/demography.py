"""The readers of demographies, which are in `by_year_and_age`."""

from hpvjax.tables.by_year_and_age import clean_demography, read_demography

__all__ = ["clean_demography", "read_demography"]
