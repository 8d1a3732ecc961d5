"""Decode text files and resolve paths, as people really save and type them."""

import codecs
import os
import re
from pathlib import Path

from hpvjax.errors import warn

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western European words hardly ever have two such letters running; other scripts nearly always do.
_OTHER_SCRIPT = re.compile(r"[À-ÖØ-öø-ÿ\ufffd¡-¿]{2}")
_LETTER = re.compile(r"[À-ÖØ-öø-ÿŠšŽžŒœ£¥³¹\ufffd]")


def decode(content: bytes, name: str, *, shows_text: bool = False) -> str:
    """Return the text, with one kind of line end. `shows_text` says that a report may show it."""
    try:
        text = content.decode(_guess_encoding(content))
    except UnicodeDecodeError:
        # Code pages agree on ASCII, dashes and spaces, and a few words cannot tell them apart.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        doubtful_letters = _LETTER if shows_text else _OTHER_SCRIPT
        if doubtful_letters.search(text) and "\0" not in text:
            warn(
                f"{name}: is not UTF-8, and is read as Windows-1252 (Western European), which "
                "garbles other letters. If words look wrong, save it as UTF-8."
            )
    text = re.sub(r"\r*\n|\r", "\n", re.sub(r"\r{3,}", "\r\r", text))
    return text.lstrip("\ufeff").rstrip("\x1a")


def _guess_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if content.count(0) > len(content) / 4:
        # UTF-16 without a mark: every other byte of Latin text is zero.
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    return "utf-8"


def path_from(name: str | os.PathLike, folder: Path = Path()) -> Path:
    """Return the path that a user means by a name, relative to the folder.

    `~` is the home folder, and a backslash separates folders, unless a file is really so named.
    """
    path = folder / os.path.expanduser(name)
    if os.path.lexists(path):
        return path
    return folder / os.path.expanduser(os.fspath(name).replace("\\", "/"))
