"""What the commands print, and where they write by default."""

import re
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

if TYPE_CHECKING:
    import pandas as pd

    from hpvjax.report.page import Page
    from hpvjax.storage.folders import Folder
    from hpvjax.study.study import Study

# The exit statuses.
LOST_PROCESS = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
FAULT = 70


def report_fault() -> int:
    """Show the exception that is being handled, and return the exit status for it."""
    traceback.print_exc()
    print(
        "This is a fault in hpvjax, not in your input. Please report it with the lines above.",
        file=sys.stderr,
        flush=True,
    )
    return FAULT


def default_folder(*words: str, under: Path | None = None) -> Path:
    """Return a folder named by the words, directly in `runs` or in `under`, whatever they hold."""
    from hpvjax.storage.folders import inside

    name = re.sub(r"[^\w-]+", "-", "-".join(words)).strip("-")[:100] or "run"
    return inside(under, name) if under else Path("runs", name)


def say_what_was_read(study: "Study") -> None:
    """Print a line about the study's data, if it has any."""
    from hpvjax.study.description import data_line

    if len(study.data):
        print(data_line(study.data), flush=True)


def finish(
    folder: "Folder", page: "Page", table: "pd.DataFrame | None", converged: bool
) -> NoReturn:
    """Write the report, print its verdict and the table, and exit with the status for them."""
    from hpvjax.report.page import format_cell

    page.write(folder)
    print(*page.verdict, sep="\n")
    if table is not None:
        print("", table.to_string(index=False, float_format=format_cell, na_rep=""), sep="\n")
    print(f"\nReport: {folder.path / 'report.html'}")
    raise typer.Exit(0 if converged else NOT_CONVERGED)
