"""A folder's record: what was asked, which files were written, and whether the run is finished."""

import hashlib
import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

from hpvjax.errors import InputError
from hpvjax.sections import as_plain
from hpvjax.storage.migrations import FORMAT, RECORD, migrate_record
from hpvjax.storage.writing import Content, inside

Record: TypeAlias = dict[str, Any]
# What people edit where it lies. Once they have, it is theirs.
_EDITABLE = ("study.toml", "data.csv", "demography.csv", "stratum.csv", "programme.toml")


def read_record(folder: Path) -> Record:
    """Return the folder's record, which is empty if it has none that hpvjax can have written."""
    file = inside(folder, RECORD)
    try:
        record = json.loads(file.read_bytes())
        record = record if isinstance(record["command"], str) else {}
        is_newer = record.get("format_version", 0) > FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return {} if os.path.lexists(file) else migrate_record({}, folder)
    if is_newer:
        raise InputError(
            f"{folder} has format {record['format_version']}, and this hpvjax reads up to "
            f"{FORMAT}. Upgrade to open it."
        )
    return migrate_record(record, folder)


def record_as_text(record: Record) -> str:
    return json.dumps(as_plain(record), indent=2) + "\n"


def signature(name: str, content: Content) -> str:
    """Return what a record keeps of a file, to tell whether it has been edited since."""
    if name not in _EDITABLE:
        return ""
    data = content.encode() if isinstance(content, str) else bytes(content)
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()[:16]


def own_files(folder: Path) -> list[str]:
    """Return the files that the folder's run wrote, with those of the runs that it made inside."""
    record = read_record(folder)
    names = [RECORD] if record else []
    for name, signed in record.get("files", {}).items():
        inner = PurePosixPath(name).parent
        path = inside(folder, inner) / PurePosixPath(name).name
        if path.name == RECORD and path.parent.resolve() != folder.resolve():
            names += [f"{inner}/{x}" for x in own_files(path.parent)]
        elif not (signed and path.is_file() and signed != signature(name, path.read_bytes())):
            names.append(name)
    return names


def check_same_request(
    folder: Path,
    before: Mapping[str, Any],
    request: Mapping[str, Any],
    may_change: Collection[str] = (),
) -> None:
    """Refuse to resume a run with a request that would lead to other results than its own."""
    if request.get("study") != before.get("study"):
        raise InputError(
            f"The study or its data changed since the run in {folder} began, so it cannot be "
            "resumed. Give the original (a fit keeps it as study.toml), or --overwrite to start "
            "afresh."
        )
    as_stored = json.loads(record_as_text(dict(request)))  # in which a tuple is a list
    for name, value in as_stored.items():
        if name not in may_change and value != before.get(name):
            raise InputError(
                f"{folder} began with {name} {before.get(name)}, and cannot resume with "
                f"another {name} ({value}). Repeat that, or give --overwrite to start afresh."
            )
