"""Replace several files together: afterwards all are new, or all are as they were."""

import contextlib
import json
import os
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

from hpvjax.errors import InputError, StorageError

Content: TypeAlias = bytes | memoryview | str
JOURNAL = ".replacing"  # lists the files that are being replaced, and whether each was there
_WAITS = (0.05, 0.1, 0.25, 0.5, 1.0)  # seconds, for a virus scanner to let go


def inside(folder: Path, name: str | os.PathLike) -> Path:
    """Return `folder / name`, unless a link leads out of the folder, which may be anyone's."""
    path = folder / name
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise InputError(
            f"{path} leads to {os.path.realpath(path)}, outside {folder}. Expected a file or "
            "folder of its own there: remove the link, or put a copy in its place."
        )
    return path


def replace_files(files: Mapping[Path, Content | None]) -> None:
    """Give each file its content, or remove it if that is None.

    Every new file is written in full beside its place before any is renamed into it. A link is
    itself replaced, and never written through. If the process is killed among the renamings,
    `undo_replacement` puts the old files back.
    """
    folder = Path(os.path.commonpath([os.path.abspath(path.parent) for path in files]))
    changes: list[Path] = []
    path = journal = folder / JOURNAL
    try:
        undo_replacement(folder)
        for path, content in files.items():
            if _stage(path, content):
                changes.append(path)
        if len(changes) > 1:
            for path in filter(os.path.lexists, changes):
                _back_up(path)
            was_there = {os.path.relpath(x, folder): os.path.lexists(x) for x in changes}
            _stage(journal, json.dumps(was_there))
            _move_into_place(journal)
        for path in changes:
            _with_retries(os.unlink if files[path] is None else _move_into_place, path)
        journal.unlink(missing_ok=True)
    except OSError as error:
        advice = "Make room or mend the folder's permissions"
        if isinstance(error, PermissionError) and path in changes:
            advice = f"If a program such as Excel has {path.name} open, close it"
        raise StorageError(
            f"{path}: could not be written ({error.strerror}). What was saved before is whole. "
            f"{advice}, then run again."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            undo_replacement(folder)
            for path in [*files, journal]:
                _beside(path, "partial").unlink(missing_ok=True)
                _beside(path, "old").unlink(missing_ok=True)


def undo_replacement(folder: Path) -> None:
    """Put back the files of a replacement that was cut short, if there was one."""
    journal = folder / JOURNAL
    if not journal.is_file():
        return
    for name, was_there in json.loads(journal.read_bytes()).items():
        path = inside(folder, os.path.dirname(name)) / os.path.basename(name)
        old = _beside(path, "old")
        if not was_there:
            path.unlink(missing_ok=True)
        elif old.exists() and not has_content(path, old.read_bytes()):
            os.replace(old, path)
    journal.unlink()


def has_content(path: Path, content: Content) -> bool:
    """Return whether the path is a plain file with exactly this content."""
    data = content.encode() if isinstance(content, str) else content
    is_plain = path.is_file() and not path.is_symlink()
    return is_plain and path.stat().st_size == len(data) and path.read_bytes() == data


def _beside(path: Path, kind: str) -> Path:
    """Return the hidden file that holds the partial or the old version of a file."""
    return path.with_name(f".{path.name}.{kind}")


def _stage(path: Path, content: Content | None) -> bool:
    """Write the content beside the file, and return whether the file is to change.

    A file that stays the same is left alone, so another program may keep it open.
    """
    _beside(path, "old").unlink(missing_ok=True)
    if content is None:
        return os.path.lexists(path)
    if has_content(path, content):
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    _beside(path, "partial").unlink(missing_ok=True)
    with _beside(path, "partial").open("xb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
    return True


def _back_up(path: Path) -> None:
    try:
        os.link(path, _beside(path, "old"), follow_symlinks=False)
    except (OSError, NotImplementedError):  # not every file system has hard links
        shutil.copy2(path, _beside(path, "old"), follow_symlinks=False)


def _move_into_place(path: Path) -> None:
    os.replace(_beside(path, "partial"), path)


def _with_retries(change: Callable[[Path], None], path: Path) -> None:
    """Try several times, as Windows refuses to replace a file that another program holds open."""
    for wait in _WAITS:
        try:
            return change(path)
        except PermissionError:
            time.sleep(wait)
    change(path)
