"""The parameters of groups of types. A group's own `duration` is named `duration[hpv16]`."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeVar

from hpvjax.errors import InputError
from hpvjax.model.scope import SUFFIXES, spellings
from hpvjax.model.types import TypeGroup

Setting = TypeVar("Setting")
Result = TypeVar("Result")


def of_group(name: str, group: str) -> str:
    """Return the name of a group's own parameter, or of the shared one if the group is empty."""
    return f"{name}[{group}]" if group else name


def split_name(name: str) -> tuple[str, str]:
    """Return a parameter's own name and its group's, which is empty for a shared parameter."""
    bare, _, rest = name.partition("[")
    group = rest.removesuffix("]")
    return (bare, group) if group and group != rest else (name, "")


def replaced_by(names: Collection[str]) -> set[str]:
    """Return the names that these replace: `X` replaces `Xm`, `X_f` and the like in its group."""
    replaced: set[str] = set()
    for name in names:
        bare, group = split_name(name)
        replaced.update(of_group(x, group) for sex in SUFFIXES for x in spellings(bare, sex))
        replaced.update(other_spellings(name))
    return replaced


def overlap(a: str, b: str) -> bool:
    """Return whether two names set one value for some sex, as `TR`, `TRf` and `TR_f` do."""
    return a == b or a in replaced_by([b]) or b in replaced_by([a])


def other_spellings(name: str) -> set[str]:
    """Return the other spelling of one sex's parameter: `X_m` for `Xm`, and the reverse."""
    bare, group = split_name(name)
    if bare[-1:] not in SUFFIXES:
        return set()
    both = spellings(bare[:-1].removesuffix("_"), bare[-1])
    return {of_group(x, group) for x in both if x != bare}


def own_settings(group: str, settings: Mapping[str, Setting]) -> dict[str, Setting]:
    """Return a group's own settings by the names that formulas use; for "", the shared ones."""
    split = {name: split_name(name) for name in settings}
    return {bare: settings[name] for name, (bare, owner) in split.items() if owner == group}


def names_in(group: str, names: Collection[str]) -> dict[str, str]:
    """Map each name that the group's formulas can use to the study's parameter that it means."""
    split = {name: split_name(name) for name in names}
    own = {bare: name for name, (bare, owner) in split.items() if owner == group}
    replaced = replaced_by(own)
    shared = [name for name, (_, owner) in split.items() if not owner and name not in replaced]
    return {name: name for name in shared} | own


def as_seen_by(group: str, settings: Mapping[str, Setting]) -> dict[str, Setting]:
    """Return the shared settings, with the group's own in their place."""
    return {bare: settings[name] for bare, name in names_in(group, settings).items()}


def naming_groups(groups: Sequence[TypeGroup], messages: Iterable[Iterable[str]]) -> list[str]:
    """Return each of the groups' messages once. Unless all groups have it, it says which do."""
    groups_with = defaultdict(list)
    for group, own in zip(groups, messages, strict=True):
        for message in dict.fromkeys(own):
            groups_with[message].append(group.name)
    return [in_groups(names, len(groups)) + message for message, names in groups_with.items()]


def in_groups(groups: Collection[str], total: int) -> str:
    """Return the words that open a message about these groups. There are none if that is all."""
    if len(groups) == total:
        return ""
    noun = "group" if len(groups) == 1 else "groups"
    return f"in the {noun} {', '.join(groups)}: "


def for_each_group(
    groups: Sequence[TypeGroup], function: Callable[[TypeGroup], Result]
) -> list[Result]:
    """Return the result for each group, or raise the first error with the groups that have it."""
    results = []
    errors: dict[TypeGroup, list[str]] = {group: [] for group in groups}
    for group in groups:
        try:
            results.append(function(group))
        except InputError as error:
            errors[group].append(str(error))
    if messages := naming_groups(groups, errors.values()):
        raise InputError(messages[0])
    return results
