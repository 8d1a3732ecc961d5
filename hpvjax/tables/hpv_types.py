"""HPV types as people write them, and the one name that a study's rows give each set of types."""

import re
from collections.abc import Sequence

from hpvjax.errors import InputError
from hpvjax.model.types import ALL_TYPES, TypeGroup, by_number
from hpvjax.tables.words import is_date, is_same, quoted

HIGHEST_TYPE = 230  # about as many as have been numbered
_PREFIX = re.compile(r"(?:hpv|(?:geno)?types?)[\-‐‑–_]?")
_BETWEEN = re.compile(r"(?:[\s/,;&+]|and|or)+")
# Not every word for a missing number, since "none" or "missing" would be a result of the typing.
_BLANK = ("", "-", "na", "n/a", "#n/a", "nan", "<na>", "null")
_EVERY_TYPE = ("all types", "all hpv types")
_RETYPE = "Format the column as text and type the list again, or write such as 'HPV-6/11'."


def parse_types(text: str) -> tuple[int, ...] | None:
    """Return the types in such as `HPV16`, `hpv-16/18` or `16, 18`, or None if it is no list."""
    numbers = _BETWEEN.split(_PREFIX.sub(" ", text.lower()).strip())
    if not all(re.fullmatch(r"[1-9][0-9]{0,2}", number) for number in numbers):
        return None
    return tuple(sorted(set(map(int, numbers))))


def type_set_name(text: str, groups: Sequence[TypeGroup]) -> str:
    """Return "all", a group's name, or sorted numbers such as "16/18"; or refuse the text."""
    if named := _group_called(text, groups):
        return named.name
    if text.casefold() in (*_BLANK, ALL_TYPES, *_EVERY_TYPE):
        return ALL_TYPES
    found = f"type is {quoted(text)}"
    members = parse_types(re.sub(r"^(\d+)[.,]0+$", r"\1", text))
    if not members and (is_date(text) or re.fullmatch(r"\d+\.\d+", text)):
        raise InputError(
            f"{found}, which looks like a list that a spreadsheet turned into a "
            f"{'date' if is_date(text) else 'decimal'}. {_RETYPE}"
        )
    if not members:
        expected = "expected all, numbers such as 16/18, or a group"
        raise InputError(f"{found}; {expected}. The study has {_listed(groups)}.")
    if lacking := set(members).difference(*(group.members for group in groups)):
        # 6/11/26 is a list of three types, but also what a spreadsheet makes of 6/11.
        may_be_date = is_date(text) and text.count("/") == 2
        hint = f" If a spreadsheet turned a list into this date: {_RETYPE}" if may_be_date else ""
        raise InputError(
            f"{found}, but the study has no HPV-{by_number(list(lacking))}. It has "
            f"{_listed(groups)}. Add to [types], or leave the row out with `where`.{hint}"
        )
    for group in groups:
        if group.members == members:
            return group.name
    name = by_number(members)
    if any(group.name == name for group in groups):
        raise InputError(f"{found}, but the group named {name} has other members. Rename it.")
    return name


def names_types(text: str, groups: Sequence[TypeGroup]) -> bool:
    """Return whether the text is a group's name or label, or says "all types"."""
    return text.casefold() in _EVERY_TYPE or _group_called(text, groups) is not None


def _group_called(text: str, groups: Sequence[TypeGroup]) -> TypeGroup | None:
    """Return the group with exactly this name, or else with this name or label in any case."""
    matching = [group for group in groups if group.name == text]
    if text and not matching:
        matching = [x for x in groups if is_same(text, x.name) or is_same(text, x.label)]
    if len(matching) > 1:
        raise InputError(
            f"type is {quoted(text)}, which may mean {_listed(matching)}. Expected one's name."
        )
    return matching[0] if matching else None


def _listed(groups: Sequence[TypeGroup]) -> str:
    return ", ".join(f"{group.name} ({by_number(group.members)})" for group in groups)
