"""Bayesian calibration of HPV transmission models, in JAX.

Importing this package starts nothing and sets nothing. Each name loads when it is first used.
"""

from importlib import import_module
from typing import Any

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("hpvjax")
    return _load(name)
