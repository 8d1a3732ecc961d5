"""Read `[types]`: each group's members, and its own parameters."""

import re
from collections.abc import Iterable, Mapping, Sequence

from hpvjax.errors import InputError, located, suggest
from hpvjax.model.formulas import NAME
from hpvjax.model.types import ALL_TYPES, TypeGroup, by_number
from hpvjax.sections import Raw
from hpvjax.study.groups import of_group, split_name
from hpvjax.tables.hpv_types import HIGHEST_TYPE, parse_types, type_set_name

_MOST_GROUPS = 20
KEYS = ("members", "label")  # any other key of a group is a parameter
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")
_NUMBER_OR_DATE = re.compile(r"[0-9_-]+|[0-9]+[eE]-?[0-9]+")


def build_groups(tables: Mapping[str, Raw]) -> tuple[tuple[TypeGroup, ...], dict[str, Raw]]:
    """Return the groups, and their own settings under such names as `duration[hpv16]`."""
    if len(tables) > _MOST_GROUPS:
        raise InputError(f"[types] has {len(tables)} groups; the limit is {_MOST_GROUPS}.")
    groups: list[TypeGroup] = []
    settings: dict[str, Raw] = {}
    for name, table in tables.items():
        with located(f"types.{name}"):
            group, own = _group(str(name), table)
            _check_name(group)
            for other in groups:
                _check_apart(group, other)
        groups.append(group)
        settings |= {of_group(key, name): x for key, x in own.items()}
    return tuple(groups), settings


def check_groups_exist(names: Iterable[str], groups: Sequence[TypeGroup]) -> None:
    """Refuse such a parameter as `duration[hpv16]` if the study has no group `hpv16`."""
    known = [group.name for group in groups]
    for name in names:
        bare, owner = split_name(name)
        if not owner or owner in known:
            continue
        if not groups:
            raise InputError(
                f"unknown parameter '{name}': brackets name a group of [types], and the study has "
                f"none. Expected {bare}, with a list if it differs by age or activity."
            )
        raise InputError(f"{name}: [types] has no group '{owner}'. {suggest(owner, known)}")


def _check_name(group: TypeGroup) -> None:
    """Refuse a name or a label that would mean other types in a data row, in any letter case."""
    for kind, text in (("name", group.name), ("label", group.label)):
        as_numbers = parse_types(text)
        if as_numbers not in (None, group.members):
            raise InputError(
                f"in a data row this {kind} would mean HPV-{by_number(as_numbers)}, but its "
                f"members are {by_number(group.members)}. Change it."
            )
        if text and _means_all_types(text):
            raise InputError(f"in a data row the {kind} '{text}' would mean all types. Change it.")
    if parse_types(group.name) is None and _NUMBER_OR_DATE.fullmatch(group.name):
        raise InputError(
            "a spreadsheet would read this name as a number or a date. Expected a name that begins "
            f"with a letter, such as hpv{group.members[0]}."
        )


def _check_apart(group: TypeGroup, other: TypeGroup) -> None:
    if other.name.lower() == group.name.lower():
        raise InputError(f"only letter case tells it from types.{other.name}. Rename one.")
    if both := set(group.members) & set(other.members):
        raise InputError(
            f"HPV-{min(both)} is in both types.{other.name} and types.{group.name}; expected each "
            "type in one group only."
        )


def _means_all_types(text: str) -> bool:
    try:
        return type_set_name(text.strip(), ()) == ALL_TYPES
    except InputError:
        return False


def _group(name: str, table: Raw) -> tuple[TypeGroup, dict[str, Raw]]:
    if not _NAME.fullmatch(name):
        raise InputError("expected a name of up to 40 letters, digits, hyphens and underscores.")
    if not isinstance(table, Mapping):
        raise InputError(f"found {table!r:.80}; expected a table with members = [16], or the like.")
    own = {key.lower() if str(key).lower() in KEYS else str(key): x for key, x in table.items()}
    if "members" not in own:
        raise InputError("'members' is missing. Expected its HPV types, such as members = [16].")
    for key in own:
        if not NAME.fullmatch(key):
            raise InputError(f"found the key '{key}'; expected members, label or a parameter.")
    with located("members"):
        members = _members(own.pop("members"))
    label = own.pop("label", "")
    if not isinstance(label, str):
        raise InputError(f"label: found {label!r:.80}; expected text in quotes.")
    return TypeGroup(name, members, label), own


def _members(setting: Raw) -> tuple[int, ...]:
    items = setting if isinstance(setting, list) else [setting]
    parsed = [parse_types(str(item)) for item in items]
    members = sorted(member for types in parsed for member in types or ())
    if not members or None in parsed:
        raise InputError(f"found {setting!r:.80}; expected HPV types, such as [16, 18].")
    if members[-1] > HIGHEST_TYPE:
        raise InputError(f"found the unknown type {members[-1]}; expected 1 to {HIGHEST_TYPE}.")
    if twice := [member for member in members if members.count(member) > 1]:
        raise InputError(f"found {twice[0]} twice; expected each type once.")
    return tuple(members)
