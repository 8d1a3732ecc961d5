"""The record of a run: which format it has, and whether it may be continued."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from hpvjax.errors import InputError
from hpvjax.model.structure import STANDARDS
from hpvjax.storage.folders import RECORD, Folder, inside
from hpvjax.study.files.writing import extensions
from hpvjax.study.study import Study
from hpvjax.tables.words import STANDARDISED_AGES

# Each format adds keys to the study of the one before, so older ones are read as they stand.
FIRST_FORMAT = 1
NEWEST_FORMAT = 3


def format_for(study: Study) -> int:
    """Return the oldest format that can hold the study, so that the most releases can open it."""
    if any(_new_in_format_3(study).values()):
        return 3
    has_dated_rows = study.data["year"].notna().any()
    if extensions(study) or has_dated_rows:
        return 2
    return FIRST_FORMAT


def _new_in_format_3(study: Study) -> dict[str, bool]:
    """Return each thing that a reader of format 2 would refuse, and whether the study has it."""
    found = {
        "demography": study.people.demography is not None,
        "types": bool(study.types),
        "economics": study.economics is not None,
        "standardised rows": study.data["age"].isin(STANDARDISED_AGES).any(),
        "Segi's standard": any(x.standard == STANDARDS["segi"] for x in study.measures),
    }
    programme = study.programme
    if programme:
        deliveries = programme.deliveries
        found |= {
            "adds": programme.adds,
            "costs": bool(programme.costs),
            "a product": bool(programme.vaccine.given().keys() & {"vaccine", "doses", "price"}),
            "efficacy by type": programme.vaccine.is_by_type,
            "an entry's age": any(x.entry_age is not None for x in deliveries),
            "a delivery's own vaccine": any(x.vaccine.given() for x in deliveries),
        }
    return found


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
