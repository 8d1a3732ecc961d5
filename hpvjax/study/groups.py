"""The parameters of groups of types. A group's own `duration` is named `duration[hpv16]`."""

from collections.abc import Collection, Mapping
from typing import TypeVar

from hpvjax.model.scope import SUFFIXES, spellings

Setting = TypeVar("Setting")


def of_group(name: str, group: str) -> str:
    return f"{name}[{group}]"


def split_name(name: str) -> tuple[str, str]:
    """The parameter's own name, and its group's. That of a shared parameter is ""."""
    bare, _, group = name.partition("[")
    return bare, group.removesuffix("]")


def replaced_by(names: Collection[str]) -> set[str]:
    """`X` replaces `Xm`, `Xf`, `X_m` and `X_f`; and `Xm` replaces `X_m`."""
    replaced = {x for name in names for sex in SUFFIXES for x in spellings(name, sex)}
    for name in names:
        if name[-1:] in SUFFIXES:
            replaced.update(spellings(name[:-1].removesuffix("_"), name[-1]))
    return replaced


def names_in(group: str, names: Collection[str]) -> dict[str, str]:
    """Each name that the group's formulas can use, with the study's parameter that it means."""
    split = {name: split_name(name) for name in names}
    own = {bare: name for name, (bare, owner) in split.items() if owner == group}
    replaced = replaced_by(own)
    shared = [name for name, (_, owner) in split.items() if not owner and name not in replaced]
    return {name: name for name in shared} | own


def as_seen_by(group: str, settings: Mapping[str, Setting]) -> dict[str, Setting]:
    """The shared settings, with the group's own in their place."""
    return {bare: settings[name] for bare, name in names_in(group, settings).items()}
