"""Several HPV types at once.

Each type spreads by itself, through the same population, history and mixing, and types neither
help nor hinder each other. Three kinds of collection of types have a name:

- A *group* is declared by a study. Its members have the same parameters.
- A *batch* is those members of a group that every vaccine also treats alike. It is solved once.
- A *type set* is what a measure is reported for: a group, some types by number, or all.

A study that declares no types has one group of one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

ALL_TYPES = "all"


@dataclass(frozen=True)
class TypeGroup:
    name: str
    members: tuple[int, ...]
    label: str = ""

    @property
    def title(self) -> str:
        return self.label or f"HPV-{by_number(self.members)}"


POOLED = TypeGroup(ALL_TYPES, (0,))


class TypeSet(NamedTuple):
    name: str
    members: tuple[int, ...] | None  # None for all, which alone has the background of other causes


EVERY_TYPE = TypeSet(ALL_TYPES, None)


class TypeBatch(NamedTuple):
    group: int  # its place among the study's
    members: tuple[int, ...]


def whole_groups(groups: Sequence[TypeGroup]) -> tuple[TypeBatch, ...]:
    return tuple(TypeBatch(place, group.members) for place, group in enumerate(groups))


def counts_in(type_set: TypeSet, batches: Sequence[TypeBatch]) -> list[int]:
    """Return how many members of each batch the set holds."""
    if type_set.members is None:
        return [len(batch.members) for batch in batches]
    return [len(set(batch.members) & set(type_set.members)) for batch in batches]


def by_number(members: Sequence[int]) -> str:
    """Return the types as people write them, such as 16/18."""
    return "/".join(map(str, sorted(members)))
