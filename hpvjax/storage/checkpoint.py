"""A run's checkpoint: its chains and draws, as a NumPy archive of plain arrays with no pickle.

An array's key is its path among the fields of a sampler's state. So renaming a field needs a
migration.
"""

import io
import json
import time
import zipfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from hpvjax.errors import InputError
from hpvjax.storage.migrations import FORMAT, migrate_checkpoint
from hpvjax.storage.records import record_as_text

CHECKPOINT = "checkpoint.npz"


class Saver:
    """Spaces saves out, so that however large they grow they take a thirtieth of the time."""

    def __init__(self, save: Callable[[Any], object], least_seconds_apart: float = 0.0) -> None:
        self._save = save
        self._least_seconds_apart = least_seconds_apart
        self._due = 0.0

    def save(self, state: Any) -> None:
        started = time.monotonic()
        self._save(state)
        seconds = time.monotonic() - started
        self._due = started + max(self._least_seconds_apart, 30 * seconds)

    def save_if_due(self, state: Any) -> None:
        if time.monotonic() > self._due:
            self.save(state)


def pack(arrays: PyTree, progress: dict[str, Any]) -> memoryview:
    """Return the bytes of a checkpoint of these arrays, and of what else says how far a run is."""
    heading = {"format_version": FORMAT, "version": version("hpvjax")}
    file = io.BytesIO()
    # Arrays of numbers are never pickled, and NumPy 2.1 would store `allow_pickle=` as an array.
    np.savez(file, progress=record_as_text(progress | heading), **_by_key(arrays))
    return file.getbuffer()


def unpack(path: Path, fresh: PyTree) -> tuple[PyTree, dict[str, Any]]:
    """Return a checkpoint's arrays, in the structure of `fresh`, and the run's progress."""
    initial = _by_key(fresh)
    try:
        with np.load(path, allow_pickle=False) as archive:
            progress = json.loads(str(archive["progress"]))
            saved = migrate_checkpoint(dict(archive), progress, initial)
        arrays = [saved[key] for key in initial]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged ({error}). Remove it, and --resume will make the same draws again."
        ) from None
    return jax.tree.unflatten(jax.tree.structure(fresh), arrays), progress


def is_of_another_release(progress: dict[str, Any]) -> bool:
    """Return whether the checkpoint's densities may differ from those that are computed now."""
    return progress.get("version") != version("hpvjax")


def _by_key(arrays: PyTree) -> dict[str, Any]:
    """Name each array. Those in blackjax's states are numbered, so that it may rename them."""

    def is_foreign(node: object) -> bool:
        return hasattr(node, "_fields") and not type(node).__module__.startswith("hpvjax")

    numbered = jax.tree.map(
        lambda x: jax.tree.leaves(x) if is_foreign(x) else x, arrays, is_leaf=is_foreign
    )
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): array
        for path, array in jax.tree.leaves_with_path(numbered)
    }
