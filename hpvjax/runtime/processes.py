"""Several processes under `jax.distributed`.

Every process runs the same host code on the same results, and computes its own devices' share.
So they stay in step as long as nothing that differs between them, such as a clock or a file,
decides what is computed next. The first process leads: it alone writes and prints.
"""

import jax
import numpy as np
from jax.experimental import multihost_utils

from hpvjax.errors import InputError


def is_distributed() -> bool:
    return jax.distributed.is_initialized() and jax.process_count() > 1


def is_leader() -> bool:
    return not is_distributed() or jax.process_index() == 0


def leaders(number: int) -> int:
    """The leader's number, in every process."""
    return (
        int(multihost_utils.broadcast_one_to_all(np.int32(number))) if is_distributed() else number
    )


def check_processes_agree(what: str, number: int) -> None:
    if is_distributed() and np.ptp(multihost_utils.process_allgather(np.int32(number))):
        raise InputError(
            f"The processes found different {what}. Expected the same command, and one file "
            "system, on every machine."
        )
