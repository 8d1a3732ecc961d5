"""The record of a run: which format it has, and whether it may be continued."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from hpvjax.errors import InputError
from hpvjax.storage.folders import RECORD, Folder, inside
from hpvjax.study.files.writing import extensions
from hpvjax.study.study import Study

# Format 2 is format 1 with more keys in its study, so format 1 is read as it stands.
FIRST_FORMAT = 1
NEWEST_FORMAT = 2


def format_for(study: Study) -> int:
    """Return the oldest format that can hold the study, so that the most releases can open it."""
    has_dated_rows = study.data["year"].notna().any()
    if extensions(study) or has_dated_rows:
        return NEWEST_FORMAT
    return FIRST_FORMAT


def read_record(path: Path) -> dict[str, Any]:
    """Return the record of the run in a folder, if this release can read its format."""
    file = inside(path, RECORD)
    try:
        record = json.loads(file.read_bytes())
        is_newer = record["format_version"] > NEWEST_FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not a run folder: expected the {RECORD} that `hpvjax calibrate` writes."
        ) from None
    if is_newer:
        raise InputError(
            f"{path} has format {record['format_version']}, and this hpvjax reads up to "
            f"{NEWEST_FORMAT}. Upgrade to open it."
        )
    return record


def record_to_resume(
    folder: Folder | None, request: Mapping[str, Any], may_change: Collection[str] = ()
) -> dict[str, Any] | None:
    """Return the record of the run in the folder, or None if there is none.

    The `request` must lead to the same results as the run's own, in all that it names.
    """
    if folder is None or not (folder.path / RECORD).exists():
        return None
    record = read_record(folder.path)
    before = record.get("request")
    if not before:
        raise InputError(
            "These draws were not made by hpvjax's own chains, so it cannot add to them."
        )
    if request.get("study") != before.get("study"):
        raise InputError(
            f"The study or its data changed since the run in {folder.path} began, so it cannot be "
            "resumed. Give the original (a fit keeps it as study.toml), or --overwrite to start "
            "afresh."
        )
    as_stored = json.loads(json.dumps(request))  # in which a tuple is a list
    for name, value in as_stored.items():
        if name not in may_change and value != before.get(name):
            raise InputError(
                f"{folder.path} began with {name} {before.get(name)}, and cannot resume with "
                f"another {name} ({value}). Repeat that, or give --overwrite to start afresh."
            )
    return record
