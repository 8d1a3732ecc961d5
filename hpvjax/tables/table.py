"""One source of data rows while it is being read: its headings, its records and its other text."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from hpvjax.errors import for_shell
from hpvjax.model.history import Measure
from hpvjax.model.types import TypeGroup
from hpvjax.sections import Raw, toml_pair
from hpvjax.tables.headings import Heading, Measures
from hpvjax.tables.mappings import TableMapping
from hpvjax.tables.words import is_missing, is_same, key, stratum_of

Series = dict[str, Heading]  # the columns of one estimate in each row, by our names for them


@dataclass
class Record:
    """The text of one estimate: a row, or one series of a row in a wide table."""

    origin: str
    cells: dict[str, str]  # by our columns' names
    headings: Series  # of those that came from a column
    units: list[str]  # that its headings or its subheading give
    unused: dict[str, str]  # the cells that nothing uses, by their headings

    @property
    def ages(self) -> str:
        """The text of its ages, from one column or from a first and a last age."""
        text = self.cells.get("age", self.cells.get("age_min", ""))
        end = self.cells.get("age_max")
        if end is None or not text[:1].isdigit():
            return text
        is_open = is_missing(end) or re.fullmatch(r"(?i)inf|\+|\d+\+|[2-9]\d\d+(?:\.0)?", end)
        return f"{text.rstrip('+')}+" if is_open else f"{text}-{end}"


class Table:
    """What the user and the study say of a source, and what each step of reading has found."""

    def __init__(
        self, name: str, mapping: TableMapping, measures: Measures, types: Sequence[TypeGroup]
    ) -> None:
        self.name, self.mapping, self.measures, self.types = name, mapping, measures, types
        self.stratum = stratum_of(measures.values())
        self.headings: list[Heading] = []
        self.series: list[Series] = []
        self.unused: list[Heading] = []  # those of no series
        self.records: list[Record] = []
        self.titles: list[Heading] = []
        self.subheadings: list[Heading] = []
        self.footnotes: list[Heading] = []

    @property
    def notes(self) -> list[Heading]:
        return [*self.titles, *self.footnotes]

    def measure_of(self, record: Record) -> Measure | None:
        return self.measures.get(key(record.cells.get("measure", "")))

    def is_chosen(self, heading: str) -> bool:
        """Return whether `where` chooses the rows by this heading."""
        return any(is_same(heading, named) for named in self.mapping.where)

    def advice(self, **additions: dict[str, str]) -> str:
        """Return the mapping with some additions, as a study and the command line would give it."""
        file = self.mapping.file
        name = "FILE" if isinstance(file, pd.DataFrame) else os.path.basename(file)
        entries: dict[str, Raw] = {"file": name, "sheet": self.mapping.sheet}
        flags = []
        for part, flag in (("columns", "--column"), ("where", "--where"), ("set", "--set")):
            added = additions.get(part, {})
            entries[part] = getattr(self.mapping, part) | added
            flags += [f"{flag} {for_shell(f'{name}={value}')}" for name, value in added.items()]
        in_a_study = toml_pair("data", [{part: x for part, x in entries.items() if x}])
        return f"\n  In a study: {in_a_study}\n  For hpvjax data or init: {' '.join(flags)}"
