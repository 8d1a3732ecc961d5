"""Output folders: one writer at a time, atomic files, and nothing replaced unasked."""

import contextlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import filelock
import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, StorageError
from hpvjax.runtime.processes import is_leader
from hpvjax.storage.writing import Content, replace_files
from hpvjax.study.files.layers import RECORD

REPORT = "report.html"
FIGURES = "figures"
_LOCK = ".lock"
_ROWS_AT_ONCE = 20_000  # to bound the memory of a large table's lines
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
Files: TypeAlias = Mapping[str, Content | pd.DataFrame | None]


class Folder:
    """A locked folder. A file in it is always whole: the old one, or the new."""

    def __init__(self, path: Path, command: str, files: Sequence[str]) -> None:
        self.path, self.command = path, command
        self._files = (*files, REPORT, RECORD)

    def existing(self) -> list[Path]:
        """Return those of this command's files that exist."""
        named = [self.path / name for name in self._files]
        return [path for path in named if path.exists()]

    def replace(self, files: Files) -> None:
        """Write all of the files, in this order, or none of them. None removes a file."""
        contents: dict[Path, Content | None] = {}
        for name, content in files.items():
            # The file itself may be a link, because it is replaced and not written through.
            path = inside(self.path, os.path.dirname(name)) / os.path.basename(name)
            contents[path] = to_csv(content) if isinstance(content, pd.DataFrame) else content
        replace_files(contents)

    def without_report(self) -> dict[str, Any]:
        """Return the changes that remove the report and its figures, but not the user's own."""
        report = self.path / REPORT
        page = report.read_text("utf-8", "replace") if report.is_file() else ""
        figures = (f"{FIGURES}/{name}.png" for name in re.findall(r'<figure id="([\w.-]+)"', page))
        return dict.fromkeys([*figures, REPORT])

    def without_results(self) -> dict[str, Any]:
        """Return the changes that remove all of this command's files but the record."""
        return self.without_report() | dict.fromkeys(name for name in self._files if name != RECORD)

    def record(self, record: dict[str, Any]) -> dict[str, str]:
        """Return the change that writes the run's record."""
        return {RECORD: json.dumps({**record, "command": self.command}, indent=2) + "\n"}

    def inner(self, name: str) -> "Folder":
        """Return a folder inside this one, having checked that it is no link to elsewhere."""
        return type(self)(inside(self.path, name), self.command, ())

    def forget(self, inner: str) -> None:
        """Remove the run in a folder that this command made inside its own."""
        folder = self.inner(inner)
        checkpoints = [path.name for path in folder.path.glob("checkpoint.*")]
        folder.replace(dict.fromkeys([*checkpoints, "study.toml", "data.csv", RECORD]))

    def begin(self, record: dict[str, Any], files: Files | None = None) -> None:
        """Write the record and `files` in place of whatever this command wrote here before."""
        self.replace({**self.without_results(), **(files or {}), **self.record(record)})

    def write(self, name: str, content: Content) -> None:
        self.replace({name: content})

    def write_record(self, record: dict[str, Any]) -> None:
        self.replace(self.record(record))


class _FollowersFolder(Folder):
    """The folder as the other processes of a cluster see it. They only read."""

    def replace(self, files: Files) -> None:
        pass


def inside(folder: Path, name: str | Path) -> Path:
    """Return `folder / name`, unless a link leads out of the folder, which may be anyone's."""
    path = folder / name
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise InputError(
            f"{path} leads to {os.path.realpath(path)}, outside {folder}. Expected a file or "
            "folder of its own there: remove the link, or put a copy in its place."
        )
    return path


@contextlib.contextmanager
def open_folder(
    path: Path, command: str, files: Sequence[str], *, overwrite: bool = False, resume: bool = False
) -> Iterator[Folder]:
    """Claim a folder for a command that writes `files`. Nothing in it is removed yet."""
    if overwrite and resume:
        raise InputError("--overwrite starts afresh and --resume continues. Give one or the other.")
    if not is_leader():
        yield _FollowersFolder(path, command, files)
        return
    is_new = not os.path.lexists(path)
    lock = filelock.FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        if (path / _LOCK).is_symlink():
            (path / _LOCK).unlink()
        lock.acquire()
    except filelock.Timeout:
        raise StorageError(
            f"{path}: another process is writing here. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise StorageError(
            f"{path}: cannot write here ({error.strerror}). Expected a writable folder."
        ) from None
    try:
        folder = Folder(path, command, files)
        inside(path, FIGURES)
        _check_may_write(folder, may_replace=overwrite or resume)
        yield folder
    finally:
        lock.release()
        if is_new and {entry.name for entry in path.iterdir()} <= {_LOCK}:
            with contextlib.suppress(OSError):
                (path / _LOCK).unlink(missing_ok=True)
                path.rmdir()


def is_finished(path: Path) -> bool | None:
    """Return whether the folder's run is finished, or None if no run has begun."""
    return _recorded(path).get("complete")


def _recorded(path: Path) -> dict[str, Any]:
    """Return the folder's record, which is empty if it is missing or damaged."""
    try:
        return dict(json.loads((path / RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _check_may_write(folder: Folder, may_replace: bool) -> None:
    """Refuse to replace a user's inputs, another command's results, or any results unasked."""
    existing = folder.existing()
    if not existing:
        return
    owner = _recorded(folder.path).get("command")
    inputs = [path for path in existing if path.name in ("study.toml", "data.csv")]
    if owner is None and inputs:
        raise InputError(
            f"{folder.path} is not a run folder, and its {inputs[0].name} would be replaced. "
            "Choose another folder."
        )
    if owner not in (None, folder.command):
        raise InputError(f"{folder.path} holds the results of `{owner}`. Choose another folder.")
    if not may_replace:
        can_resume = any("checkpoint" in path.name for path in existing)
        or_resume = " or --resume to continue" if can_resume else ""
        raise InputError(
            f"{folder.path} already holds results ({existing[0].name}). Choose another folder, or "
            f"give --overwrite to replace them{or_resume}."
        )


def to_netcdf(arrays: xr.Dataset | xr.DataTree) -> Content:
    """Return a NetCDF file's bytes. It is made in memory, as HDF5 does not survive a full disk."""
    return arrays.to_netcdf(engine="h5netcdf")


def to_csv(table: pd.DataFrame, digits: int | None = None) -> str:
    """Return CSV in which booleans are `true` or `false`, and no text can run as a formula.

    Numbers are rounded to so many significant `digits`, if that is given. Each distinct value is
    formatted once, which for a forecast is ten times as quick as pandas.
    """
    columns = []
    for _, column in table.items():
        codes, values = pd.factorize(column)
        if column.dtype.kind == "f":
            texts = _numbers(np.asarray(values, column.dtype.type), digits)
        else:
            texts = list(map(_cell, values.tolist()))
        missing = "" if table.shape[1] > 1 else '""'  # its code is -1
        columns.append(np.array([*texts, missing], object)[codes])
    blocks = [",".join(map(_cell, table.columns))]
    for first in range(0, len(table), _ROWS_AT_ONCE):
        cells = (column[first : first + _ROWS_AT_ONCE].tolist() for column in columns)
        blocks.append("\n".join(map(",".join, zip(*cells, strict=True))))
    return "\n".join([*blocks, ""])


def _numbers(values: np.ndarray, digits: int | None) -> list[str]:
    values = values + values.dtype.type(0)  # so that none is -0
    if digits is None:
        return list(map(str, values))
    return (f"%.{digits}g " * len(values) % tuple(values.tolist())).split()


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    text = str(value)
    if isinstance(value, str) and _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
