"""The user's folder of compiled programs. It only saves time, so no fault in it is an error."""

import contextlib
import hashlib
import os
import platform
import re
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax
import platformdirs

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
_OURS = re.compile(r"[0-9a-f]{64}(\..*)?")  # an entry, or what a killed process left of one
_CHECK_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """None if the user has turned the cache off."""
    chosen = os.environ.get("HPVJAX_CACHE_DIR", platformdirs.user_cache_dir("hpvjax"))
    return Path(chosen, "programs") if chosen else None


def key_for(program: str) -> str:
    """Of this program here and now: with all else that its machine code depends on."""
    settings = (
        jax.config.values,
        {name: x for name, x in os.environ.items() if name.startswith(("XLA_", "EQX_"))},
    )
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.devices()]
    known = (program, [sorted(x.items()) for x in settings], devices, _installed(), _SOURCE)
    return hashlib.sha256(repr(known).encode()).hexdigest()


def read(key: str) -> bytes | None:
    if not (home := folder()):
        return None
    try:
        stored = (home / key).read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(home / key)  # those that were used last are kept longest
    check, content = stored[:_CHECK_BYTES], stored[_CHECK_BYTES:]
    return content if check == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    # A module that was edited while this process ran may have been imported before or after.
    if not (home := folder()) or _source() != _SOURCE:
        return
    with contextlib.suppress(OSError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, partial = tempfile.mkstemp(prefix=f"{key}.", dir=home)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, home / key)
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(home)


def _trim(home: Path) -> None:
    entries = []
    for path in home.iterdir():
        with contextlib.suppress(OSError):  # another command may have removed it
            if _OURS.fullmatch(path.name):
                entries.append((path.stat().st_mtime_ns, path.stat().st_size, path))
    room = MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@cache
def _installed() -> tuple:
    """Machines with different processors may share a home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = sorted({x for x in lines if x.startswith(("flags", "Features", "model name"))})
    except OSError:
        processor = [platform.processor(), platform.node()]
    return sys.version, platform.machine(), processor, [version(name) for name in _LIBRARIES]


def _source(package: Path = Path(__file__).parents[1]) -> str:
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


_SOURCE = _source()
