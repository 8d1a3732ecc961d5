"""A run's chains as bytes: a NumPy archive of plain arrays, with no pickle."""

import io
import json
import time
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hpvjax.errors import InputError
from hpvjax.samplers.chains import Run

CHECKPOINT = "checkpoint.npz"


class Saver:
    """Spaces saves out, so that however large they grow they take a thirtieth of the time."""

    def __init__(self, save: Callable[[], object], least_seconds_apart: float = 0.0) -> None:
        self._save, self._least, self._due = save, least_seconds_apart, 0.0

    def save(self) -> None:
        started = time.monotonic()
        self._save()
        self._due = started + max(self._least, 30 * (time.monotonic() - started))

    def save_if_due(self) -> None:
        if time.monotonic() > self._due:
            self.save()


def pack(run: Run, seconds: dict[str, float]) -> memoryview:
    named = {_name(path): x for path, x in jax.tree.leaves_with_path(_arrays(run))}
    progress = json.dumps({"iteration": run.iteration, "thin": run.thin, "seconds": seconds})
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, progress=progress, **named)
    return file.getbuffer()


def unpack(path: Path, fresh: Run) -> tuple[Run, dict[str, float]]:
    """`fresh` is the same run at its start, which gives the arrays their structure."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            progress = json.loads(str(saved["progress"]))

            def read(at: tuple, blank: np.ndarray) -> np.ndarray:
                name = _name(at)  # the first release's proposal is one with a blank shear
                return saved.get(name, blank) if ".shear." in name else saved[name]

            arrays = jax.tree.map_with_path(read, _arrays(fresh))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged ({error}). Remove it, and --resume will make the same draws again."
        ) from None
    run = replace(fresh, **arrays, iteration=progress["iteration"], thin=progress["thin"])
    return run, progress["seconds"]


def _arrays(run: Run) -> dict[str, Any]:
    return {"chains": run.chains, "draws": run.draws}


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
