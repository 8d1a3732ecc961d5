"""Replace several files together: afterwards all are new, or all are as they were."""

import contextlib
import os
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

from hpvjax.errors import StorageError

Content: TypeAlias = bytes | memoryview | str
_WAITS = (0.05, 0.1, 0.25, 0.5, 1.0)  # seconds, for a virus scanner to let go


def replace_files(files: Mapping[Path, Content | None]) -> None:
    """Give each file its content, or remove it if that is None.

    Every new file is written in full beside its place before any is renamed into it. A link is
    itself replaced, and never written through.
    """
    changes: list[Path] = []
    done: list[Path] = []
    path = Path()
    try:
        for path, content in files.items():
            if _stage(path, content):
                changes.append(path)
        for path in changes:
            if len(changes) > 1 and os.path.lexists(path):
                _back_up(path)
            change = os.unlink if files[path] is None else _move_into_place
            _with_retries(change, path)
            done.append(path)
    except OSError as error:
        for changed in reversed(done):
            with contextlib.suppress(OSError):
                _restore(changed)
        advice = "Make room or mend the folder's permissions"
        if isinstance(error, PermissionError) and path in changes:
            advice = f"If a program such as Excel has {path.name} open, close it"
        raise StorageError(
            f"{path}: could not be written ({error.strerror}). What was saved before is whole. "
            f"{advice}, then run again."
        ) from None
    finally:
        for path in files:
            for leftover in (_beside(path, "partial"), _beside(path, "old")):
                with contextlib.suppress(OSError):
                    leftover.unlink(missing_ok=True)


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
    data = content.encode() if isinstance(content, str) else content
    with contextlib.suppress(OSError):
        if not path.is_symlink() and path.stat().st_size == len(data) and path.read_bytes() == data:
            return False
    path.parent.mkdir(parents=True, exist_ok=True)
    _beside(path, "partial").unlink(missing_ok=True)
    with _beside(path, "partial").open("xb") as file:
        file.write(data)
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


def _restore(path: Path) -> None:
    """Put the old version back, or remove the file if it had none."""
    if os.path.lexists(_beside(path, "old")):
        os.replace(_beside(path, "old"), path)
    else:
        path.unlink()


def _with_retries(change: Callable[[Path], None], path: Path) -> None:
    """Try several times, as Windows refuses to replace a file that another program holds open."""
    for wait in _WAITS:
        try:
            return change(path)
        except PermissionError:
            time.sleep(wait)
    change(path)
