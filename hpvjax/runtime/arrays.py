"""Types and a helper for code that runs both in NumPy, on the host, and in JAX, on a device."""

from typing import Any, TypeAlias

import numpy as np

# An array of either library, or a scalar. A union would need a cast at every operation.
Numbers: TypeAlias = Any
Library: TypeAlias = Any  # `numpy` or `jax.numpy`


def namespace(*arrays: object) -> Library:
    """Return `jax.numpy` if any of the arrays is JAX's, and else `numpy`.

    Fixed values thus stay in NumPy, where they are known while a model is traced.
    """
    for array in arrays:
        if hasattr(array, "__array_namespace__"):
            library = array.__array_namespace__()
            if library is not np:
                return library
    return np
