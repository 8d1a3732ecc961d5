"""Output folders: one writer at a time, and the old results whole until the new ones are.

A command holds its results until it ends, and they then replace the old ones in one step. Only
files that the folder's record lists are ever replaced or removed.
"""

import contextlib
import os
import re
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import filelock
import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.errors import InputError, StorageError
from hpvjax.runtime.processes import is_leader
from hpvjax.storage.migrations import FORMAT, RECORD
from hpvjax.storage.records import Record, own_files, read_record, record_as_text, signature
from hpvjax.storage.stale import POSTERIOR, REPORT, identity_of_fit, mark_stale
from hpvjax.storage.writing import (
    JOURNAL,
    Content,
    has_content,
    inside,
    replace_files,
    undo_replacement,
)
from hpvjax.warning_log import logged_warnings

FIGURES = "figures"
UNFINISHED = ".unfinished"  # where a run keeps its checkpoints while it is replacing another
_LOCK = ".lock"
_CAN_RESUME = ("calibrate", "hindcast", "recover", "reproduce")
_ROWS_AT_ONCE = 20_000  # to bound the memory of a large table's lines
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = r"(-?\d[\d,]*(\.\d+)?(e[+-]?\d+)?(%| [a-z]+illion)?|–)"
_ESTIMATE = re.compile(rf"{_NUMBER}( \({_NUMBER} to {_NUMBER}\))?")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
Files: TypeAlias = Mapping[str, Content | pd.DataFrame]
Inputs: TypeAlias = Iterable[str | Path | None]


class Folder:
    """A locked folder, into which one command writes.

    Attributes:
        home: Where the results go.
        path: Where the run keeps its checkpoints. It is `home`, unless that has results to keep.
        resumed: The record of the run that is being continued, which is empty if none is.
        warnings: Those given so far, for the record and the page.
    """

    def __init__(
        self, home: Path, command: str, warnings: list[str], inputs: Inputs, *, resume: bool
    ) -> None:
        self.home, self.command, self.warnings = home, command, warnings
        self._inputs = list(inputs)
        at_home = read_record(home)
        is_apart = bool(read_record(home / UNFINISHED) if resume else at_home)
        self.path = inside(home, UNFINISHED) if is_apart else home
        begun = read_record(self.path) if resume else {}
        self.resumed = begun if begun.get("command") == command else {}
        self._has_begun = bool(self.resumed)
        self._results: dict[str, Content] = {}
        self._record: Record | None = None

    def begin(self, record: Record, files: Files | None = None) -> None:
        """Start a run that can be resumed, in place of any other that is unfinished."""
        contents = _as_contents(files or {})
        check_may_replace(self.home, contents, own_files(self.home), self._inputs)
        record = self._with_heading(record) | {"complete": False}
        _change(self.path, own_files(self.path), contents, record | {"files": {}})
        self._has_begun = True

    def save(self, files: Files, record: Record | None = None) -> None:
        """Write these at once into a run that has begun, and add to its record."""
        updated = read_record(self.path) | (self._with_heading(record) if record else {})
        _change(self.path, [], _as_contents(files), updated)

    def abandon(self) -> None:
        """Remove a run that this command began, and that can come to nothing."""
        if self._has_begun and not self.resumed:
            replace_files(dict.fromkeys(self.path / name for name in own_files(self.path)))

    def inner(self, name: str) -> Path:
        """Return the place for a run inside this one, which has begun."""
        listed = f"{name}/{RECORD}"
        check_may_replace(self.home, {listed: None}, own_files(self.home), ())
        record = read_record(self.path)
        _change(self.path, [], {}, record | {"files": record["files"] | {listed: ""}})
        return inside(self.path, name)

    def add(self, files: Files, record: Record | None = None) -> None:
        """Hold results, and what the record is to say of them, until the command ends."""
        self._results |= _as_contents(files)
        if record is not None:
            self._record = record

    def commit(self) -> None:
        """Put the results in place of the old ones."""
        if self._record is None and not self._results:
            return
        removed = own_files(self.home)
        record = read_record(self.path if self._has_begun else self.home)
        contents = self._results
        if self._record is None or (self._has_begun and self.path == self.home):
            removed = [x for x in removed if x == REPORT or x.startswith(f"{FIGURES}/")]
        elif self._has_begun:
            names = [x for x in own_files(self.path) if (self.path / x).is_file()]
            contents = {x: (self.path / x).read_bytes() for x in names} | contents
        if self._record is not None:
            files = record["files"] if self._has_begun else {}
            ending = {"warnings": self.warnings, "complete": True, "files": files}
            record = self._with_heading(self._record) | ending

        changes = dict.fromkeys(removed) | contents
        check_may_replace(self.home, changes, own_files(self.home), self._inputs)
        fits = {(self.home / x).parent for x in changes if Path(x).name == POSTERIOR}
        before = {fit: identity_of_fit(fit) for fit in fits}
        _change(self.home, removed, contents, record or self._with_heading({"files": {}}))
        if self._record is not None:
            shutil.rmtree(self.home / UNFINISHED, ignore_errors=True)
        for fit, identity in before.items():
            if identity not in (None, identity_of_fit(fit)):
                mark_stale(fit, str(identity))
        self._results, self._record = {}, None

    def _with_heading(self, record: Record) -> Record:
        return record | {"format_version": FORMAT, "command": self.command}


def _as_contents(files: Files) -> dict[str, Content]:
    return {name: to_csv(x) if isinstance(x, pd.DataFrame) else x for name, x in files.items()}


def _change(
    folder: Path, removed: Collection[str], contents: Mapping[str, Content], record: Record
) -> None:
    """Remove and write files, together with a record that lists them."""
    check_may_replace(folder, contents, own_files(folder), ())
    inner = {name.removesuffix(RECORD) for name in record["files"] if name.endswith(RECORD)}
    listed = {x: s for x, s in record["files"].items() if x not in removed or x in contents}
    for name, content in contents.items():
        if not name.startswith((RECORD, *inner)):
            listed[name] = signature(name, content)
    text = record_as_text(record | {"files": listed})
    changes = {**dict.fromkeys(removed), **contents, RECORD: text}
    # A file itself may be a link, because it is replaced and not written through.
    replace_files(
        {inside(folder, os.path.dirname(x)) / os.path.basename(x): changes[x] for x in changes}
    )


def check_may_replace(
    folder: Path, changes: Mapping[str, Content | None], own: Collection[str], inputs: Inputs
) -> None:
    """Refuse to change a file that is not among the run's `own`, or is one of its `inputs`."""
    sources = [source for source in inputs if source and os.path.isfile(source)]
    for name, content in changes.items():
        path = folder / name
        if os.path.lexists(path) and name not in own:
            raise InputError(
                f"{path} would be replaced, and it is not a file that hpvjax wrote there, or it "
                "has been edited since. Move it, or choose another folder."
            )
        is_input = path.exists() and any(path.samefile(source) for source in sources)
        if is_input and (content is None or not has_content(path, content)):
            raise InputError(
                f"{path} would be replaced, and it is an input of this command. Give a copy of "
                "it, or choose another folder."
            )


@contextlib.contextmanager
def open_folder(
    path: Path,
    command: str,
    files: Sequence[str],
    *,
    overwrite: bool = False,
    resume: bool = False,
    inputs: Inputs = (),
    warnings: Iterable[str] = (),
) -> Iterator[Folder]:
    """Claim a folder for a command that may write `files`, and commit its results at the end.

    `warnings` are those from before, such as the study's. Later ones are logged as they are given.
    """
    if overwrite and resume:
        raise InputError("--overwrite starts afresh and --resume continues. Give one or the other.")
    with logged_warnings(warnings) as log:
        if not is_leader():
            yield _FollowersFolder(path, command, log, (), resume=resume)
            return
        with _locked(path):
            inside(path, FIGURES)
            _check_may_write(path, command, files, may_replace=overwrite or resume)
            folder = Folder(path, command, log, () if resume else inputs, resume=resume)
            yield folder
            folder.commit()


class _FollowersFolder(Folder):
    """The folder as the other processes of a cluster see it. They only read."""

    def begin(self, record: Record, files: Files | None = None) -> None:
        pass

    def save(self, files: Files, record: Record | None = None) -> None:
        pass

    def inner(self, name: str) -> Path:
        return inside(self.path, name)

    def commit(self) -> None:
        pass


@contextlib.contextmanager
def _locked(path: Path, wait: float = 0) -> Iterator[None]:
    """Hold a folder's lock, having undone whatever a killed process left half done."""
    is_new = not os.path.lexists(path)
    lock = filelock.FileLock(path / _LOCK, timeout=wait)
    try:
        path.mkdir(parents=True, exist_ok=True)
        if (path / _LOCK).is_symlink():
            (path / _LOCK).unlink()
        lock.acquire()
        undo_replacement(path)
        undo_replacement(inside(path, UNFINISHED))
    except filelock.Timeout:
        raise StorageError(
            f"{path}: another process is writing here. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise StorageError(
            f"{path}: cannot write here ({error.strerror}). Expected a writable folder."
        ) from None
    try:
        yield
    finally:
        lock.release()
        if is_new and {entry.name for entry in path.iterdir()} <= {_LOCK}:
            with contextlib.suppress(OSError):
                (path / _LOCK).unlink(missing_ok=True)
                path.rmdir()


def make_whole(path: Path) -> None:
    """Prepare a folder for reading, in case a process was killed as it replaced the files."""
    if (path / JOURNAL).exists():
        with _locked(path, wait=5):
            pass


def is_interrupted(path: Path) -> bool:
    """Return whether a run has begun in the folder and not ended."""
    return (read_record(path / UNFINISHED) or read_record(path)).get("complete") is False


def _check_may_write(path: Path, command: str, files: Sequence[str], may_replace: bool) -> None:
    """Refuse to replace a user's files, another command's results, or any results unasked."""
    own = own_files(path)
    owner = read_record(path).get("command")
    # A report on its own may be added to any results, and any results may take its place.
    if owner not in (None, command, "report") and command != "report":
        raise InputError(f"{path} holds the results of `{owner}`. Choose another folder.")
    check_may_replace(path, dict.fromkeys([*files, REPORT, RECORD]), own, ())
    if owner and not may_replace and (command != "report" or (path / REPORT).exists()):
        or_resume = " or --resume to continue" if command == owner in _CAN_RESUME else ""
        raise InputError(
            f"{path} already holds results. Choose another folder, or give --overwrite to replace "
            f"them{or_resume}."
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
    if isinstance(value, str) and _FORMULA.match(text) and not _ESTIMATE.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
