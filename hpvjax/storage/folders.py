"""Output folders: one writer at a time, atomic files, and nothing replaced unasked."""

import contextlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import filelock
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, StorageError
from hpvjax.runtime.processes import is_leader
from hpvjax.storage.writing import Content, replace_files
from hpvjax.study.files.layers import RECORD

REPORT = "report.html"
FIGURES = "figures"
_LOCK = ".lock"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
Files: TypeAlias = Mapping[str, Content | pd.DataFrame | None]


class Folder:
    """A locked folder. A file in it is always whole: the old one, or the new."""

    def __init__(self, path: Path, command: str, files: Sequence[str]) -> None:
        self.path, self.command = path, command
        self._files = (*files, REPORT, RECORD)

    def existing(self) -> list[Path]:
        """The files that this command writes, as far as they are here."""
        named = [self.path / name for name in self._files]
        return [path for path in named if path.exists()]

    def replace(self, files: Files) -> None:
        """All of them or none, in this order. None removes a file."""
        contents = {
            name: to_csv(x) if isinstance(x, pd.DataFrame) else x for name, x in files.items()
        }
        replace_files(
            {
                inside(self.path, os.path.dirname(name)) / os.path.basename(name): x
                for name, x in contents.items()
            }
        )

    def without_report(self) -> dict[str, Any]:
        """For `replace`: the report and the figures that it shows. Any others are the user's."""
        report = self.path / REPORT
        page = report.read_text("utf-8", "replace") if report.is_file() else ""
        figures = (f"{FIGURES}/{name}.png" for name in re.findall(r'<figure id="([\w.-]+)"', page))
        return dict.fromkeys([*figures, REPORT])

    def emptied(self) -> dict[str, Any]:
        """For `replace`: all of this command's files but the record."""
        return self.without_report() | dict.fromkeys(name for name in self._files if name != RECORD)

    def record(self, record: dict[str, Any]) -> dict[str, str]:
        return {RECORD: json.dumps({**record, "command": self.command}, indent=2) + "\n"}

    def inner(self, name: str) -> "Folder":
        """A folder inside this one, which is no link to elsewhere."""
        return type(self)(inside(self.path, name), self.command, ())

    def forget(self, inner: str) -> None:
        """Remove the run in a folder that this command made inside its own."""
        folder = self.inner(inner)
        checkpoints = [path.name for path in folder.path.glob("checkpoint.*")]
        folder.replace(dict.fromkeys([*checkpoints, "study.toml", "data.csv", RECORD]))

    def begin(self, record: dict[str, Any], files: Files | None = None) -> None:
        """In place of whatever this command wrote here before."""
        self.replace({**self.emptied(), **(files or {}), **self.record(record)})

    def write(self, name: str, content: Content) -> None:
        self.replace({name: content})

    def write_record(self, record: dict[str, Any]) -> None:
        self.replace(self.record(record))


class _FollowersFolder(Folder):
    """The folder as the other processes of a cluster see it. They only read."""

    def replace(self, files: Files) -> None:
        pass


def inside(folder: Path, name: str | Path) -> Path:
    """A run folder may come from anyone, so no link in it may lead out of it."""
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
        _check_claim(folder, overwrite or resume)
        yield folder
    finally:
        lock.release()
        if is_new and {entry.name for entry in path.iterdir()} <= {_LOCK}:
            with contextlib.suppress(OSError):
                (path / _LOCK).unlink(missing_ok=True)
                path.rmdir()


def is_finished(path: Path) -> bool | None:
    """None where no run has begun."""
    return _recorded(path).get("complete")


def _recorded(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((path / RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _check_claim(folder: Folder, may_replace: bool) -> None:
    if not (existing := folder.existing()):
        return
    owner = _recorded(folder.path).get("command")
    if owner is None and (inputs := [p for p in existing if p.name in ("study.toml", "data.csv")]):
        raise InputError(
            f"{folder.path} is not a run folder, and its {inputs[0].name} would be replaced. "
            "Choose another folder."
        )
    if owner not in (None, folder.command):
        raise InputError(f"{folder.path} holds the results of `{owner}`. Choose another folder.")
    if not may_replace:
        can_resume = any("checkpoint" in path.name for path in existing)
        raise InputError(
            f"{folder.path} already holds results ({existing[0].name}). Choose another folder, or "
            f"give --overwrite to replace them{' or --resume to continue' if can_resume else ''}."
        )


def to_netcdf(arrays: xr.Dataset | xr.DataTree) -> Content:
    """Through memory, because HDF5 does not survive a full disk."""
    return arrays.to_netcdf(engine="h5netcdf")


def to_csv(table: pd.DataFrame) -> str:
    """CSV in which booleans are `true` or `false`, and no text can run as a formula."""

    def cell(value: object) -> object:
        if isinstance(value, bool):
            return str(value).lower()
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    table = table.copy()
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].astype(object).map(cell)
    return table.rename(columns=cell).to_csv(index=False, lineterminator="\n")
