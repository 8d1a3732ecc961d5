"""Decode text files and resolve paths, as people really save and type them."""

import os
import re
from pathlib import Path

from bs4.dammit import UnicodeDammit

from hpvjax.errors import warn


def decode(content: bytes, name: str) -> str:
    """Return the text of a file in Unicode or Windows-1252, with one kind of line end."""
    if not content:  # of which UnicodeDammit would log that it cannot be decoded
        return ""
    decoded = UnicodeDammit(content, user_encodings=["utf-8", "cp1252"])
    text = decoded.unicode_markup or ""
    if decoded.original_encoding == "cp1252" and re.search("[À-ÿ]", text) and "\0" not in text:
        warn(f"{name}: is read as Windows-1252. If its words look wrong, save it as UTF-8.")
    return re.sub(r"\r{1,2}\n|\r", "\n", text).strip("\ufeff\x1a")


def path_from(name: str | os.PathLike, folder: Path = Path()) -> Path:
    """Return the path that a user means by a name, relative to the folder.

    `~` is the home folder, and a backslash separates folders, unless a file is really so named.
    """
    path = folder / os.path.expanduser(name)
    if os.path.lexists(path):
        return path
    return folder / os.path.expanduser(os.fspath(name).replace("\\", "/"))
