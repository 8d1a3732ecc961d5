"""What the command line may do to its process, and the library may not: set it up, and end it."""

import atexit
import contextlib
import ctypes
import gc
import os
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from typer import Exit

from hpvjax.errors import HpvjaxWarning, InputError, check_range

# The exit statuses.
LOST_PROCESS = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
FAULT = 70

# The codes of mallopt's options, from glibc's malloc.h.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -2, -3, -4, -8
_NETWORK_FAULT = re.compile("Gloo|NCCL|UNAVAILABLE|DEADLINE_EXCEEDED|[Cc]oordination")
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")


def set_up() -> None:
    """Show our warnings without a file and line, stop at once on Ctrl-C, and tune the memory."""
    usual = warnings.formatwarning

    def plain(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        if issubclass(category, HpvjaxWarning):
            return f"Warning: {message}\n"
        return usual(message, category, *place, **more)

    def stop(*_: object) -> None:
        show_cursor = b"\x1b[?25h" if os.isatty(2) else b""
        os.write(2, show_cursor + b"\nInterrupted. A run can be continued with --resume.\n")
        os._exit(130)

    warnings.formatwarning = plain  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # JAX can swallow a KeyboardInterrupt. Files are written atomically, so they stay whole.
    signal.signal(signal.SIGINT, stop)
    collect_garbage_rarely()
    # Unless freed blocks are kept, each call of a program gets a new workspace, page by page.
    _tell_glibc({_MMAP_THRESHOLD: 32 << 20, _TRIM_THRESHOLD: 128 << 20, _TOP_PAD: 64 << 20})


def collect_garbage_rarely() -> None:
    """Save the seconds spent scanning the millions of lasting objects from imports and tracing."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def share_one_heap() -> None:
    """Let all threads reuse each other's freed blocks, of any size.

    Only glibc's main heap can keep blocks as large as a gradient's workspace through a century.
    """
    _tell_glibc({_ARENA_MAX: 1, _MMAP_MAX: 0, _TRIM_THRESHOLD: 512 << 20})


def _tell_glibc(options: dict[int, int]) -> None:
    with contextlib.suppress(AttributeError, OSError, TypeError):
        for code, value in options.items():
            ctypes.CDLL(None).mallopt(code, value)


def configure_jax() -> None:
    """Give JAX every core. Call it before anything imports NumPy or JAX."""
    # JAX would take three quarters of a GPU's memory at once, and a second command would fail.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Our NumPy matrices are tiny, and idle BLAS threads would spin on the chains' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from hpvjax.runtime.devices import use_all_cores

    use_all_cores()


def explain(error: Exception, in_cluster: bool = False) -> int:
    """Say what went wrong, and return the exit status. Only a fault of ours gets a traceback."""
    if isinstance(error, InputError):
        status, message = BAD_INPUT, f"Error: {error}"
    elif in_cluster and _NETWORK_FAULT.search(str(error)):
        status = LOST_PROCESS
        message = (
            "Error: The run stopped, usually because another process did. Continue it with "
            f"--resume. ({str(error).splitlines()[0]})"
        )
    else:
        traceback.print_exception(error)
        status = FAULT
        message = (
            "This is a fault in hpvjax, not in your input. Please report it with the lines above."
        )
    print(message, file=sys.stderr, flush=True)
    return status


def run_in_cluster(
    work: Callable[[], None], coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    """Join the other processes and work. JAX asks SLURM or MPI for whatever is None."""
    import jax

    host, _, port = (coordinator or "").rpartition(":")
    if coordinator and not (host and port.isdigit()):
        raise InputError(f"--coordinator is '{coordinator}'; expected HOST:PORT.")
    if processes is not None:
        check_range("--processes", processes, 1, 2**16)
        check_range("--process-id", process_id or 0, 0, processes - 1)
    bind = coordinator if host in _LOOPBACK else None  # None listens on every interface
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=bind
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"No cluster could be joined ({error}). Start the command with srun or mpirun, or give "
            "--coordinator, --processes and --process-id."
        ) from None
    if jax.process_index() != 0:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115 (for the rest of the process)
    try:
        work()
    except Exit:
        raise
    except Exception as error:  # an ordinary exit would wait minutes for the other processes
        os._exit(explain(error, in_cluster=True))
