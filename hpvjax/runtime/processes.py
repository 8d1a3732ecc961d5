"""Keep several processes in agreement under `jax.distributed`.

Every process runs the same host code on the same results, and computes its own devices' share.
So they agree as long as nothing that differs between them, such as a clock or a file,
decides what is computed next. The first process leads: it alone writes and prints.
"""

import jax
import numpy as np
from jax.experimental import multihost_utils

from hpvjax.errors import InputError


def is_distributed() -> bool:
    """Return whether other processes share the work."""
    return jax.distributed.is_initialized() and jax.process_count() > 1


def is_leader() -> bool:
    """Return whether this process writes and prints, as the first or only one does."""
    return not is_distributed() or jax.process_index() == 0


def from_leader(number: int) -> int:
    """Return, in every process, the number that the leader gave."""
    if not is_distributed():
        return number
    return int(multihost_utils.broadcast_one_to_all(np.int32(number)))


def check_processes_agree(what: str, number: int) -> None:
    """Raise an error unless every process gives the same number."""
    if not is_distributed():
        return
    numbers = multihost_utils.process_allgather(np.int32(number))
    if numbers.min() != numbers.max():
        raise InputError(
            f"The processes found different {what}. Expected the same command, and one file "
            "system, on every machine."
        )
