"""Mark the forecasts that were made from a fit which has since been replaced."""

import contextlib
import hashlib
import re
from pathlib import Path

from hpvjax.errors import InputError, warn
from hpvjax.storage.migrations import RECORD, UNKNOWN_FIT
from hpvjax.storage.records import read_record, record_as_text
from hpvjax.storage.writing import replace_files

POSTERIOR = "posterior.nc"
REPORT = "report.html"
_BANNER = (
    '<section class="verdict doubtful"><p>These results are stale: the fit that they were made '
    "from has since been replaced. Make them again.</p></section>\n"
)


def identity_of_fit(folder: Path) -> str | None:
    """Return what a forecast's record calls the fit in this folder, or None if there is none."""
    file = folder / POSTERIOR
    return hashlib.sha256(file.read_bytes()).hexdigest()[:16] if file.is_file() else None


def mark_stale(folder: Path, replaced: str) -> None:
    """Mark the record and the page of each forecast of a fit, in its folder or beside it."""
    within = {file.parent for file in folder.rglob(RECORD)}
    beside = {file.parent for file in folder.resolve().parent.glob(f"*/{RECORD}")}
    for path in sorted(within | beside):
        with contextlib.suppress(InputError):  # another person's, or of a later release
            record = read_record(path)
            fits = (replaced, UNKNOWN_FIT) if path in within else (replaced,)
            if record.get("fit") not in fits or record.get("stale"):
                continue
            warn(f"The results in {path.name} are stale, as their fit has been replaced.")
            files = {path / RECORD: record_as_text(record | {"stale": True})}
            if REPORT in record["files"] and (path / REPORT).is_file():
                page = (path / REPORT).read_text("utf-8", "replace")
                files[path / REPORT] = re.sub("(?=<h1>)", _BANNER, page, count=1)
            replace_files(files)
