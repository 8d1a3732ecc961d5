"""Write the files of a new study, for its user to edit."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from hpvjax.errors import InputError
from hpvjax.storage.folders import check_may_replace
from hpvjax.storage.records import read_record
from hpvjax.storage.writing import Content, replace_files
from hpvjax.study.files.writing import STUDY_FILE

# The study file's last line is the record of what was written.
_LIST = "# --overwrite may replace what init wrote: "


def write_template(
    folder: Path,
    contents: Mapping[str, Content],
    *,
    overwrite: bool,
    inputs: Iterable[str | Path | None] = (),
) -> list[Path]:
    """Write the files, and return their paths. `overwrite` replaces only those written here."""
    if read_record(folder):
        raise InputError(f"{folder} holds results. Choose another folder.")
    listed = f"{contents[STUDY_FILE]!s}\n{_LIST}{json.dumps(list(contents))}\n"
    contents = {**contents, STUDY_FILE: listed}
    check_may_replace(folder, contents, _written_before(folder), inputs)
    files = {folder / name: content for name, content in contents.items()}
    existing = [path for path in files if os.path.lexists(path)]
    if existing and not overwrite:
        raise InputError(f"{existing[0]} exists. Choose another folder, or give --overwrite.")
    replace_files(files)
    return list(files)


def _written_before(folder: Path) -> list[str]:
    file = folder / STUDY_FILE
    text = file.read_text("utf-8", "replace") if file.is_file() else ""
    return re.findall(r'"([^"]+)"', text.partition(_LIST)[2].partition("\n")[0])
