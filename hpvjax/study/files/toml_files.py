"""Read a TOML file as people save it."""

import contextlib
import itertools
import re
import tomllib
from pathlib import Path

from hpvjax.errors import InputError
from hpvjax.sections import Raw
from hpvjax.study.groups import of_group
from hpvjax.tables.text_files import decode

LEARNT = "Learnt."  # marks a prior that is not in force, and is no part of what its comment says
_LARGEST_FILE = 1_000_000
_CURLY_QUOTES = "“”‘’"
# In these, a backslash parts folders, where TOML would take it for an escape.
_PATH = re.compile(
    r'(?i)^\s*(?:base|programme)\s*=\s*"[^"\n]*"|"[^"\n]*\.(?:csv|tsv|txt|xlsx|toml)"', re.MULTILINE
)
_COMMENTED = re.compile(r'(\w+)\s*=(?:[^#"]|"[^"]*")*+#(.*)')
_HEADING = re.compile(r"\s*\[+\s*[A-Za-z]")
_PARAMETERS_HEADING = re.compile(r'(?i)\s*\[\s*(?:parameters|types\."?([\w-]+)"?)\s*\]')


def read_toml(path: Path) -> dict[str, Raw]:
    return read_commented(path)[0]


def read_commented(path: Path) -> tuple[dict[str, Raw], dict[str, str]]:
    """Return a file's content, and the comment beside each parameter.

    The comment that opens the file is kept under the key "".
    """
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}).") from None
    if len(raw) > _LARGEST_FILE:
        raise InputError("is larger than 1 MB; expected a short TOML file.")
    text = _PATH.sub(
        lambda name: re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", name[0]),
        decode(raw, path.name),
    )
    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        return tomllib.loads(text), _comments(text)
    text = re.sub("[\u200b\ufeff]", "", re.sub(r"[^\S\n\t]", " ", text))  # as pasted from a page
    try:
        return tomllib.loads(text), _comments(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ' Text, a prior included, goes in straight quotes: DIm = "uniform(1, 10)".'
        if "\\" in text:
            hint = " Write / in place of \\."
        elif any(quote in text for quote in _CURLY_QUOTES):
            hint = " It has curly quotes; TOML needs straight ones."
        raise InputError(f"is not valid TOML: {error}.{hint}") from None


def _comments(text: str) -> dict[str, str]:
    lines = text.splitlines()
    opening = itertools.takewhile(lambda line: line.startswith("#"), lines)
    comments = {"": "\n".join(line.lstrip("# ") for line in opening)}
    group = None  # whose parameters the section holds: "" for the shared ones
    for line in lines:
        if _HEADING.match(line):
            of_parameters = _PARAMETERS_HEADING.match(line)
            group = (of_parameters[1] or "") if of_parameters else None
        match = _COMMENTED.fullmatch(line)
        if match and group is not None:
            comments[of_group(match[1], group)] = match[2].strip().removeprefix(LEARNT).strip()
    return comments
