"""The years of a course, and how they are named and read.

A programme's years are calendar years, or are counted from its start. This is the one place that
knows the difference:

| | Calendar years | Counted years |
|---|---|---|
| A year's value is | its mean | its mean; with ageing by groups, the value as it ends |
| and is labelled | with the year, 2030 | with the years that have passed, 1, 2, ... |
| The state at the start is labelled | with the year before | 0 |
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from hpvjax.model.structure import Structure


@dataclass(frozen=True)
class Clock:
    first_year: int  # as programmes name it, so 0 where years are counted
    years: int

    @classmethod
    def counted(cls, years: int) -> "Clock":
        return cls(0, years)

    @classmethod
    def calendar(cls, first_year: int, last_year: int) -> "Clock":
        return cls(first_year, last_year + 1 - first_year)

    @property
    def is_calendar(self) -> bool:
        return self.first_year > 0

    @property
    def programme_years(self) -> Int[np.ndarray, " year"]:
        """The years as programmes name them."""
        return self.first_year + np.arange(self.years)

    @property
    def start(self) -> int:
        """The label of the state before the first year."""
        return self.first_year - 1 if self.is_calendar else self.first_year

    @property
    def end(self) -> int:
        """The label of the last year."""
        return self.start + self.years

    @property
    def labels(self) -> Int[np.ndarray, " time"]:
        """The labels of the start, and then of each year."""
        return np.arange(self.start, self.end + 1)

    @property
    def column(self) -> str:
        """What tables call their column of labels."""
        return "year" if self.is_calendar else "time"

    @property
    def axis_title(self) -> str:
        return "Year" if self.is_calendar else "Years since the start"

    def in_words(self, label: float) -> str:
        """Such as "2030", or "year 12"."""
        return f"{label:g}" if self.is_calendar else f"year {label:g}"

    @property
    def span_in_words(self) -> str:
        """Such as "from 2027 to 2100", or "in 80 years"."""
        if not self.is_calendar:
            return "in 1 year" if self.years == 1 else f"in {self.years} years"
        return f"in {self.end}" if self.years == 1 else f"from {self.first_year} to {self.end}"

    def reads_ends(self, structure: Structure) -> bool:
        """Return whether a year's value is that as it ends, before the next round."""
        return not (self.is_calendar or structure.has_cohorts)
