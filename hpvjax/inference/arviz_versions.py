"""All that differs between ArviZ 0.23 and 1.x. ArviZ is slow to import, so it loads on use."""

import warnings
from functools import cache
from typing import Any

import xarray as xr


@cache
def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0
        import arviz

    return arviz


def to_arviz(tree: xr.DataTree) -> Any:
    """`InferenceData` for ArviZ 0.23, and a `DataTree` for 1.x."""
    if not arviz().__version__.startswith("0."):
        return tree.copy()
    return arviz().InferenceData(
        **{name: node.to_dataset() for name, node in tree.children.items()}
    )
