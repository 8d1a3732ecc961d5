"""Settings for the whole process, which the command line may change and the library may not."""

import atexit
import contextlib
import ctypes
import gc
import os
import signal
import sys
import warnings
from typing import Any

from hpvjax.errors import HpvjaxWarning


def show_warnings_plainly() -> None:
    """Show our warnings without a file and line, and escape what the terminal cannot encode."""
    usual = warnings.formatwarning

    def plain(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        if issubclass(category, HpvjaxWarning):
            return f"Warning: {message}\n"
        return usual(message, category, *place, **more)

    warnings.formatwarning = plain  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


def collect_garbage_rarely() -> None:
    """Save the seconds spent scanning the millions of lasting objects from imports and tracing."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def reuse_freed_memory() -> None:
    """Tell glibc to keep freed blocks of up to 32 MB.

    Otherwise each call of a compiled program gets a new workspace from the system, page by page.
    """
    _tell_glibc(mmap_threshold=32 << 20, trim_threshold=128 << 20, top_pad=64 << 20)


def share_one_heap() -> None:
    """Let all threads reuse each other's freed blocks, of any size.

    Only glibc's main heap can keep blocks as large as a gradient's workspace through a century.
    """
    _tell_glibc(arena_max=1, mmap_max=0, trim_threshold=512 << 20)


def _tell_glibc(**options: int) -> None:
    codes = {
        "trim_threshold": -1,
        "top_pad": -2,
        "mmap_threshold": -3,
        "mmap_max": -4,
        "arena_max": -8,
    }
    with contextlib.suppress(AttributeError, OSError, TypeError):
        for name, value in options.items():
            ctypes.CDLL(None).mallopt(codes[name], value)


def stop_at_once_on_interrupt() -> None:
    """Exit on Ctrl-C, as JAX can swallow a KeyboardInterrupt. Files are atomic, so stay whole."""

    def stop(*_: object) -> None:
        show_cursor = b"\x1b[?25h" if os.isatty(2) else b""
        os.write(2, show_cursor + b"\nInterrupted. A run can be continued with --resume.\n")
        os._exit(130)

    signal.signal(signal.SIGINT, stop)


def configure_jax() -> None:
    """Give JAX every core. Call it before anything imports NumPy or JAX."""
    # JAX would take three quarters of a GPU's memory at once, and a second command would fail.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Our NumPy matrices are tiny, and idle BLAS threads would spin on the chains' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from hpvjax.runtime.devices import use_all_cores

    use_all_cores()
