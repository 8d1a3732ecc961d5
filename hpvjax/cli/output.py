"""Where the commands write, and what they print."""

import itertools
import re
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from typer import Context, Exit

from hpvjax.cli.process import NOT_CONVERGED

if TYPE_CHECKING:
    import pandas as pd

    from hpvjax.report.page import Page
    from hpvjax.storage.folders import Folder

_WIDTH = 120  # of a printed table, in characters
_LABEL_WIDTH = 24
_CELL_WIDTH = 14
_LEAST_CELL_WIDTH = 8


def default_folder(*words: str, under: Path | None = None) -> Path:
    """Return a folder named by the words, directly in `runs` or in `under`, whatever they hold."""
    from hpvjax.storage.writing import inside

    name = re.sub(r"[^\w-]+", "-", "-".join(words)).strip("-")[:100] or "run"
    return inside(under, name) if under else Path("runs", name)


def open_results(
    context: Context, default: Path, files: Sequence[str], warnings: Iterable[str] = ()
) -> "AbstractContextManager[Folder]":
    """Claim the folder `--out`, or else the default, as `--overwrite` and `--resume` allow.

    Any file that an argument names is an input, which the command will refuse to replace.
    """
    from hpvjax.storage.folders import open_folder

    given = context.params
    values = (x for y in given.values() for x in (y if isinstance(y, list | tuple) else [y]))
    return open_folder(
        Path(given["out"] or default),
        str(context.command.name),
        files,
        overwrite=given["overwrite"],
        resume=given.get("resume", False),
        inputs=[x for x in values if isinstance(x, str | Path)],
        warnings=warnings,
    )


def in_columns(table: "pd.DataFrame") -> str:
    """Lay out a table of text, with intervals below their values, and cells wrapped to fit."""
    rows = [list(map(str, table.columns)), *table.to_numpy().tolist()]

    def lines_of(cell: str, most: int) -> list[str]:
        value, bracket, interval = cell.partition(" (")
        parts = (value, min(most, _CELL_WIDTH)), (bracket.strip() + interval, most)
        return [x for part in parts for x in textwrap.wrap(*part, break_long_words=False)] or [""]

    for most in (_WIDTH, *range(_LABEL_WIDTH, _LEAST_CELL_WIDTH, -1)):
        cells = [
            [textwrap.wrap(label, _LABEL_WIDTH), *(lines_of(x, most) for x in rest)]
            for label, *rest in rows
        ]
        widths = [max(map(len, itertools.chain(*column))) for column in zip(*cells, strict=True)]
        if sum(widths) + 2 * len(widths) <= _WIDTH:
            break
    lines = (line for row in cells for line in itertools.zip_longest(*row, fillvalue=""))
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def finish(
    folder: "Folder",
    page: "Page",
    table: "pd.DataFrame | str | None" = None,
    converged: bool = True,
    notes: Iterable[str] = (),
) -> NoReturn:
    """Write the results and their report, print its verdict, any brief and the table, and exit."""
    import pandas as pd

    from hpvjax.report.page import format_cell

    page.write(folder)
    folder.commit()
    lines = [*page.verdict, *notes]
    for heading, blocks in itertools.islice(page.sections.items(), page.brief):
        lines.append(f"\n{heading}:" if heading else "")
        for block in blocks:
            if isinstance(block, str):
                lines.append(block)
            elif isinstance(block, list):
                lines += (f"- {item}" for item in block)
            elif isinstance(block, pd.DataFrame):
                lines += in_columns(block), ""
    if isinstance(table, pd.DataFrame):
        table = table.to_string(index=False, float_format=format_cell, na_rep="")
    if table:
        lines += "", table
    print(*lines, "", f"Report: {folder.home / 'report.html'}", sep="\n")
    raise Exit(0 if converged else NOT_CONVERGED)
