"""What commands do alike with their arguments: open the folder for results, and pass options on."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Context

if TYPE_CHECKING:
    from hpvjax.storage.folders import Folder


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


def options_for(function: Callable, context: Context) -> dict[str, Any]:
    """Return the command's options that the function takes, by the same names, as keywords."""
    keywords = inspect.getfullargspec(function).kwonlyargs
    return {name: x for name, x in context.params.items() if name in keywords}
