"""The parameters of groups of types. A group's own `duration` is named `duration[hpv16]`."""

from collections.abc import Collection, Mapping
from typing import TypeVar

from hpvjax.model.scope import SUFFIXES, spellings

Setting = TypeVar("Setting")


def of_group(name: str, group: str) -> str:
    """The inverse of `split_name`."""
    return f"{name}[{group}]" if group else name


def split_name(name: str) -> tuple[str, str]:
    """The parameter's own name, and its group's. That of a shared parameter is ""."""
    bare, _, rest = name.partition("[")
    group = rest.removesuffix("]")
    return (bare, group) if group and group != rest else (name, "")


def replaced_by(names: Collection[str]) -> set[str]:
    """`X` replaces `Xm`, `Xf`, `X_m` and `X_f`; and `Xm` replaces `X_m`, all in the same group."""
    replaced = set()
    for name in names:
        bare, group = split_name(name)
        replaced.update(of_group(x, group) for sex in SUFFIXES for x in spellings(bare, sex))
        replaced.update(other_spellings(name))
    return replaced


def other_spellings(name: str) -> set[str]:
    """`X_m` for `Xm`, and the reverse."""
    bare, group = split_name(name)
    if bare[-1:] not in SUFFIXES:
        return set()
    both = spellings(bare[:-1].removesuffix("_"), bare[-1])
    return {of_group(x, group) for x in both if x != bare}


def own_settings(group: str, settings: Mapping[str, Setting]) -> dict[str, Setting]:
    """A group's own settings, under the names that formulas use. With "", the shared ones."""
    split = {name: split_name(name) for name in settings}
    return {bare: settings[name] for name, (bare, owner) in split.items() if owner == group}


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
