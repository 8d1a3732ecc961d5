"""For code that works in NumPy on the host, and in JAX on a device."""

from typing import Any, TypeAlias

import numpy as np

# An array of either library, or a scalar. A union would need a cast at every operation.
Numbers: TypeAlias = Any
Library: TypeAlias = Any  # `numpy` or `jax.numpy`


def namespace(*arrays: object) -> Library:
    """NumPy, unless an array is JAX's. What is fixed thus stays known while a model is traced."""
    spaces = (x.__array_namespace__() for x in arrays if hasattr(x, "__array_namespace__"))
    return next((space for space in spaces if space is not np), np)
