"""Read `[types]`: each group's members, and its own parameters."""

import re
from collections.abc import Mapping

from hpvjax.errors import InputError, located
from hpvjax.model.types import ALL_TYPES, TypeGroup
from hpvjax.sections import Raw
from hpvjax.study.files.names import Given, override
from hpvjax.study.groups import of_group
from hpvjax.tables.hpv_types import HIGHEST_TYPE, parse_types

MOST_GROUPS = 20
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")


def build_groups(types: Given) -> tuple[tuple[TypeGroup, ...], dict[str, Given]]:
    """Return the groups, and their own settings under such names as `duration[hpv16]`."""
    tables: Mapping[str, Raw] = types.setting
    if len(tables) > MOST_GROUPS:
        raise InputError(f"[types] has {len(tables)} groups; the limit is {MOST_GROUPS}.")
    groups = []
    given: dict[str, Given] = {}
    group_of: dict[int, str] = {}
    for name, table in tables.items():
        with located(f"types.{name}"):
            group, own = _group(name, table)
        for member in group.members:
            if group_of.setdefault(member, name) != name:
                raise InputError(
                    f"HPV-{member} is in both types.{group_of[member]} and types.{name}; "
                    "expected each type in one group only."
                )
        groups.append(group)
        origin = f"{types.origin}: types.{name}" if types.origin else f"types.{name}"
        settings = override({}, {key: Given(x, origin) for key, x in own.items()})
        given |= {of_group(key, name): x for key, x in settings.items()}
    return tuple(groups), given


def _group(name: str, table: Raw) -> tuple[TypeGroup, dict[str, Raw]]:
    if not _NAME.fullmatch(name) or name.lower() == ALL_TYPES:
        raise InputError(
            "expected a name of up to 40 letters, digits, hyphens and underscores, but not 'all'."
        )
    if not isinstance(table, Mapping):
        raise InputError(f"found {table!r:.80}; expected a table with members = [16], or the like.")
    own = {
        key.lower() if key.lower() in ("members", "label") else key: x for key, x in table.items()
    }
    if "members" not in own:
        raise InputError("'members' is missing. Expected its HPV types, such as members = [16].")
    members = _members(own.pop("members"))
    label = own.pop("label", "")
    if not isinstance(label, str):
        raise InputError(f"label: found {label!r:.80}; expected text in quotes.")
    return TypeGroup(name, members, label), own


def _members(setting: Raw) -> tuple[int, ...]:
    items = setting if isinstance(setting, list | tuple) else [setting]
    parsed = [parse_types(str(item)) for item in items]
    members = [member for types in parsed for member in types or ()]
    if not members or None in parsed:
        raise InputError(f"members: found {setting!r:.80}; expected HPV types, such as [16, 18].")
    for member in members:
        if member > HIGHEST_TYPE:
            raise InputError(
                f"members: found the unknown type {member}; expected 1 to {HIGHEST_TYPE}."
            )
        if members.count(member) > 1:
            raise InputError(f"members: found {member} twice; expected each type once.")
    return tuple(sorted(members))
