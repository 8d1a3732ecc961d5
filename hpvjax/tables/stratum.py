"""The readers of strata, which are in `by_year_and_age`."""

from hpvjax.tables.by_year_and_age import clean_stratum, read_stratum

__all__ = ["clean_stratum", "read_stratum"]
