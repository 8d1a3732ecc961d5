"""Run one command over several machines, which `--distributed` asks for."""

import functools
import inspect
import os
import re
import sys
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

from typer import Exit, Option

from hpvjax.cli import process
from hpvjax.cli.output import BAD_INPUT, LOST_PROCESS, report_fault
from hpvjax.errors import InputError, check_range

_NETWORK_FAULT = re.compile("Gloo|NCCL|UNAVAILABLE|DEADLINE_EXCEEDED|[Cc]oordination")
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")


def distributable(command: Callable[..., None]) -> Callable[..., None]:
    """Set JAX up for the command, and give it the options of a cluster."""

    def wrapper(
        *,
        distributed: Annotated[
            bool, Option("--distributed", help="Share the work among SLURM or MPI processes.")
        ] = False,
        coordinator: Annotated[
            str | None, Option(metavar="HOST:PORT", help="Without SLURM or MPI: process 0.")
        ] = None,
        processes: Annotated[int | None, Option(help="How many processes there are.")] = None,
        process_id: Annotated[int | None, Option(help="Which one this is, from 0.")] = None,
        **arguments: Any,
    ) -> None:
        process.configure_jax()
        if not distributed and (coordinator, processes, process_id) == (None, None, None):
            return command(**arguments)
        _join(coordinator, processes, process_id)
        return _run_in_cluster(functools.partial(command, **arguments))

    # Typer reads a command's options from its signature, so the wrapper's must show both sets.
    *added, _ = inspect.signature(wrapper).parameters.values()
    signature = inspect.signature(command)
    annotations = command.__annotations__ | {option.name: option.annotation for option in added}
    functools.update_wrapper(wrapper, command)
    wrapper.__annotations__ = annotations
    vars(wrapper)["__signature__"] = signature.replace(
        parameters=[*signature.parameters.values(), *added]
    )
    return wrapper


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connect to the other processes. JAX asks SLURM or MPI for whatever is None."""
    import jax

    host, _, port = (coordinator or "").rpartition(":")
    if coordinator and not (host and port.isdigit()):
        raise InputError(f"--coordinator is '{coordinator}'; expected HOST:PORT.")
    if processes is not None:
        check_range("--processes", processes, 1, 2**16)
        check_range("--process-id", process_id or 0, 0, processes - 1)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            # Otherwise the coordinator listens on every interface.
            coordinator_bind_address=coordinator if host in _LOOPBACK else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"No cluster could be joined ({error}). Start the command with srun or mpirun, or give "
            "--coordinator, --processes and --process-id."
        ) from None


def _run_in_cluster(command: Callable[[], None]) -> None:
    """Run the command, with only the first process printing, and exit at once if it fails."""
    import jax

    if jax.process_index() != 0:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115 (for the rest of the process)
    try:
        command()
    except InputError as error:
        _exit_at_once(str(error), BAD_INPUT)
    except Exit:
        raise
    except Exception as error:
        if not _NETWORK_FAULT.search(str(error)):
            os._exit(report_fault())
        cause = str(error).splitlines()[0]
        _exit_at_once(
            f"The run stopped, usually because another process did. "
            f"Continue it with --resume. ({cause})",
            LOST_PROCESS,
        )


def _exit_at_once(message: str, status: int) -> NoReturn:
    """Print the error and exit. An ordinary exit would wait minutes for the other processes."""
    print(f"Error: {message}", file=sys.stderr, flush=True)
    os._exit(status)
