"""The user's folder of compiled programs.

An entry is a pickle of machine code, so whoever can write one can run code as the user. The
folder and each entry are therefore used only if the user owns them and nobody else can write to
them. Both are checked once they are open, and entries are reached through the open folder. So
someone who can write to a parent folder gains nothing by exchanging the folder after the check.

The cache only saves time. No fault in it is an error, and each kind of fault gives one warning.
"""

import contextlib
import errno
import hashlib
import os
import platform
import re
import secrets
import stat
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import jax
import platformdirs

from hpvjax.errors import HpvjaxWarning, warn
from hpvjax.runtime.processes import is_distributed

MOST_BYTES = 500_000_000
_LIBRARIES = (
    "jax",
    "jaxlib",
    "diffrax",
    "equinox",
    "optimistix",
    "blackjax",
    "optax",
    "numpy",
    "scipy",
)
# An entry, a note that it failed to load, or what a killed process left of one.
_OUR_FILES = re.compile(r"[0-9a-f]{64}(\..*)?")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Follow no link, and do not wait for a named pipe. Windows has neither flag.
_PLAIN_FILE = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)

_faults_reported: set[str] = set()
_reporting = threading.Lock()


def folder() -> Path | None:
    """Return the cache's folder, or None if the cache is turned off, as it is on a cluster."""
    chosen = os.environ.get("HPVJAX_CACHE_DIR", platformdirs.user_cache_dir("hpvjax"))
    return Path(chosen, "programs") if chosen and not is_distributed() else None


def key_for(program: str) -> str:
    """Return a hash of a program's description and of all else that its machine code depends on."""
    settings = sorted(jax.config.values.items())
    variables = sorted(x for x in os.environ.items() if x[0].startswith(("XLA_", "EQX_")))
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.devices()]
    inputs = (program, settings, variables, jax.default_backend(), devices, _installed(), _SOURCE)
    return hashlib.sha256(repr(inputs).encode()).hexdigest()


def read(key: str) -> bytes | None:
    """Return the entry, or None if there is none that is whole and safe to load."""
    stored = _in_folder(lambda home: home.read(key), to_be="read")
    if stored is None:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(key, content):
        note_failed_load(key, "its checksum is wrong")
        return None
    return content


def write(key: str, content: bytes) -> None:
    """Store an entry atomically, and make room for it."""
    # A module that was edited while this process ran may have been imported before or after.
    if _source_hash() == _SOURCE:
        _in_folder(lambda home: home.write(key, _checksum(key, content) + content))


def note_failed_load(key: str, cause: str) -> None:
    """Warn if this entry failed last time too, which means that compiling did not repair it.

    The note is a file, because a process tries to load each program only once.
    """

    def note(home: _OpenFolder) -> None:
        try:
            home.open(f"{key}.failed", "xb").close()
        except FileExistsError:
            warn_once("stored programs keep failing to load", cause, "Delete that folder")

    _in_folder(note)


def note_load(key: str) -> None:
    """Record that the entry loaded, so that an earlier failure is forgotten."""
    _in_folder(lambda home: home.remove(f"{key}.failed"))


def warn_once(fault: str, cause: str, remedy: str) -> None:
    """Warn of a kind of fault, the first time that it happens in this process."""
    with _reporting:
        if fault in _faults_reported:
            return
        _faults_reported.add(fault)
    try:
        warn(
            f"The cache of compiled programs in {folder()} is not working: {fault} ({cause}). "
            f"Results are the same, but runs start more slowly. {remedy}, or set "
            "HPVJAX_CACHE_DIR to a folder of your own, or to nothing for no cache."
        )
    except HpvjaxWarning as warning:
        # A filter has made it an error, which in a compiling thread would lose a sound program.
        warnings.showwarning(warning, HpvjaxWarning, __file__, 0)


class _NotPrivate(Exception):
    """Someone other than the user may have written the folder or an entry."""


def _in_folder(work: Callable[["_OpenFolder"], Any], to_be: str = "written") -> Any:
    """Return what `work` gives in the cache's folder, or None if there is no folder, or a fault."""
    path = folder()
    try:
        if path and to_be == "written":
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if path and path.is_dir():
            with _open_private_folder(path) as home:
                return work(home)
    except _NotPrivate as error:
        remedy = "Delete that folder, so that hpvjax makes a private one"
        warn_once("it is not private, so it is unsafe to load", str(error), remedy)
    except OSError as error:
        cause = error.strerror or str(error)
        warn_once(f"it cannot be {to_be}", cause, "Make room or mend its permissions")
    return None


class _OpenFolder(NamedTuple):
    """The cache's folder, once it is known to be private."""

    descriptor: int | None  # None on Windows, which cannot open a folder
    prefix: Path  # of a file's name: empty if there is a descriptor, and else the folder's path

    def open(self, name: str, mode: str) -> BinaryIO:
        def opener(path: str, flags: int) -> int:
            return os.open(path, flags | _PLAIN_FILE, 0o600, dir_fd=self.descriptor)

        return open(self.prefix / name, mode, opener=opener)  # type: ignore[return-value]

    def read(self, name: str) -> bytes | None:
        try:
            with self.open(name, "rb") as file:
                if self.descriptor is not None:
                    _check_private(os.fstat(file.fileno()), "an entry")
                content = file.read()
        except FileNotFoundError:
            return None
        except OSError as error:
            if error.errno == errno.ELOOP:
                raise _NotPrivate("an entry is a link") from None
            raise
        with contextlib.suppress(OSError):
            os.utime(self.prefix / name, dir_fd=self.descriptor)  # for `trim`
        return content

    def write(self, name: str, content: bytes) -> None:
        partial = f"{name}.{secrets.token_hex(8)}"
        try:
            with self.open(partial, "xb") as file:
                file.write(content)
            here = self.descriptor
            os.replace(self.prefix / partial, self.prefix / name, src_dir_fd=here, dst_dir_fd=here)
        finally:
            self.remove(partial)
        self.trim()

    def remove(self, name: str) -> None:
        # Another command may have removed it or, on Windows, be reading it.
        with contextlib.suppress(OSError):
            os.unlink(self.prefix / name, dir_fd=self.descriptor)

    def trim(self) -> None:
        """Remove the entries that were used least recently, until the rest fit in `MOST_BYTES`."""
        entries = []
        for name in os.listdir(self.prefix if self.descriptor is None else self.descriptor):
            if _OUR_FILES.fullmatch(name):
                with contextlib.suppress(OSError):  # another command may have removed it
                    status = os.stat(self.prefix / name, dir_fd=self.descriptor)
                    entries.append((status.st_mtime_ns, status.st_size, name))
        total = 0
        for _, size, name in sorted(entries, reverse=True):
            total += size
            if total > MOST_BYTES:
                self.remove(name)


@contextlib.contextmanager
def _open_private_folder(path: Path) -> Iterator[_OpenFolder]:
    if not hasattr(os, "geteuid"):
        # Windows reports no owner or permissions here, but keeps a user's own folders private.
        own_folders = (Path.home(), Path(platformdirs.user_cache_dir("hpvjax")))
        if not any(path.resolve().is_relative_to(own.resolve()) for own in own_folders):
            raise _NotPrivate("on this system, only a folder inside your home folder is trusted")
        yield _OpenFolder(None, path)
        return
    if path.is_symlink():
        raise _NotPrivate("the folder is a link")
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | _PLAIN_FILE)
    try:
        _check_private(os.fstat(descriptor), "the folder")
        yield _OpenFolder(descriptor, Path())
    finally:
        os.close(descriptor)


def _check_private(status: os.stat_result, what: str) -> None:
    if status.st_uid != os.geteuid():
        raise _NotPrivate(f"{what} belongs to another user")
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise _NotPrivate(f"others can write to {what}")


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@cache
def _installed() -> tuple:
    """Return the versions in use and the processor, as unlike machines may share a home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = sorted({x for x in lines if x.startswith(("flags", "Features", "model name"))})
    except OSError:
        processor = [platform.processor(), platform.node()]
    return sys.version, platform.machine(), processor, [version(name) for name in _LIBRARIES]


def _source_hash() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


_SOURCE = _source_hash()
