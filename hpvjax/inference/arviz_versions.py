"""All that differs between ArviZ 0.23 and 1.x. ArviZ is slow to import, so it loads on use."""

import warnings
from functools import cache
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr


@cache
def arviz() -> Any:
    """Import ArviZ quietly, and return the module."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0
        try:
            return import_module("arviz")
        except OSError:
            from unittest.mock import patch

            # 0.23 notes that announcement in the user's cache folder. The folder may be
            # unwritable, or another process may rename the note's temporary file first.
            with (
                TemporaryDirectory() as folder,
                patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                return import_module("arviz")


def to_arviz(tree: xr.DataTree) -> Any:
    """Return `InferenceData` for ArviZ 0.23, and a `DataTree` for 1.x."""
    if not arviz().__version__.startswith("0."):
        return tree
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return arviz().InferenceData(**groups)


def loo(tree: xr.DataTree) -> tuple[np.ndarray, np.ndarray, float]:
    """Return each row's elpd and Pareto k by PSIS-LOO, and the effective number of parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller warns, with the run's name
        result = arviz().loo(to_arviz(tree), pointwise=True)
    if hasattr(result, "loo_i"):  # 0.23
        return result.loo_i.to_numpy(), result.pareto_k.to_numpy(), float(result.p_loo)
    return result.elpd_i.to_numpy(), result.pareto_k.to_numpy(), float(result.p)
