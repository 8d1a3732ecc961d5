"""The command line owns its process, so it may set what the library must leave alone."""

import atexit
import gc
import os
import signal
import sys
import warnings
from typing import Any

from hpvjax.errors import HpvjaxWarning


def show_warnings_plainly() -> None:
    usual = warnings.formatwarning

    def plain(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        if issubclass(category, HpvjaxWarning):
            return f"Warning: {message}\n"
        return usual(message, category, *place, **more)

    warnings.formatwarning = plain  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


def collect_garbage_rarely() -> None:
    """Imports and tracing make millions of objects that last, and scanning them takes seconds."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def stop_at_once_on_interrupt() -> None:
    """Files are atomic, so nothing needs unwinding, and JAX can swallow a KeyboardInterrupt."""

    def stop(*_: object) -> None:
        show_cursor = b"\x1b[?25h" if os.isatty(2) else b""
        os.write(2, show_cursor + b"\nInterrupted. A run can be continued with --resume.\n")
        os._exit(130)

    signal.signal(signal.SIGINT, stop)


def configure_jax() -> None:
    """Give JAX every core. Call it before anything imports NumPy or JAX."""
    # Our NumPy matrices are tiny, and idle BLAS threads would spin on the chains' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from hpvjax.runtime.devices import use_all_cores

    use_all_cores()
