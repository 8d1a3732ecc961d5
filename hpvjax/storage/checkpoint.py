"""A run's checkpoint: its chains and draws, as a NumPy archive of plain arrays with no pickle.

The archive's keys are a file format, so none is taken from the name of a field. They are written
out in `_stored`, and in the method `stored` of each sampler.
"""

import io
import json
import time
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from hpvjax.errors import InputError
from hpvjax.samplers.chains import Chains, Draws, Run, Sampler, StoredState

CHECKPOINT = "checkpoint.npz"
# Older checkpoints lack these arrays, and take them as they are at the start of a run: a transport
# map with no shear, and a surrogate that has learnt from points around the starts.
_ADDED_LATER = (".transport.shear.", ".surrogate.")


class Saver:
    """Spaces saves out, so that however large they grow they take a thirtieth of the time."""

    def __init__(self, save: Callable[[], object], least_seconds_apart: float = 0.0) -> None:
        self._save = save
        self._least_seconds_apart = least_seconds_apart
        self._due = 0.0

    def save(self) -> None:
        started = time.monotonic()
        self._save()
        seconds = time.monotonic() - started
        self._due = started + max(self._least_seconds_apart, 30 * seconds)

    def save_if_due(self) -> None:
        if time.monotonic() > self._due:
            self.save()


def pack(sampler: Sampler, run: Run, seconds: dict[str, float]) -> memoryview:
    """Return the bytes of a checkpoint of this run, which has taken these `seconds` so far."""
    progress = {"iteration": run.iteration, "thin": run.thin, "seconds": seconds}
    return pack_arrays(partial(_stored, sampler), (run.chains, run.draws), progress)


def unpack(path: Path, sampler: Sampler, fresh: Run) -> tuple[Run, dict[str, float]]:
    """Return the run that a checkpoint holds, and the seconds that it has taken so far.

    `fresh` is the same run at its start, which gives the arrays their structure.
    """
    stored = partial(_stored, sampler)
    (chains, draws), progress = unpack_arrays(path, stored, (fresh.chains, fresh.draws))
    run = replace(
        fresh, chains=chains, draws=draws, iteration=progress["iteration"], thin=progress["thin"]
    )
    return run, progress["seconds"]


def _stored(sampler: Sampler, arrays: tuple[Chains, Draws]) -> StoredState:
    chains, draws = arrays
    return {
        "chains.state": sampler.stored(chains.state),
        "chains.key": chains.key,
        "chains.totals": chains.totals,
        "draws.position": draws.position,
        "draws.logdensity": draws.logdensity,
        "draws.totals": draws.totals,
    }


def pack_arrays(
    stored: Callable[[PyTree], StoredState], arrays: PyTree, progress: dict[str, Any]
) -> memoryview:
    """Return the bytes of a checkpoint of any arrays, which `stored` names."""
    named = dict(zip(_keys(stored, arrays), jax.tree.leaves(arrays), strict=True))
    file = io.BytesIO()
    # Arrays of numbers are never pickled, and NumPy 2.1 would store `allow_pickle=` as an array.
    np.savez(file, progress=json.dumps(progress), **named)
    return file.getbuffer()


def unpack_arrays(
    path: Path, stored: Callable[[PyTree], StoredState], fresh: PyTree
) -> tuple[PyTree, dict[str, Any]]:
    """Return arrays in the structure of `fresh`, which `stored` names, and the run's progress."""
    initial_arrays, structure = jax.tree.flatten(fresh)
    keys = _keys(stored, fresh)
    arrays = []
    try:
        with np.load(path, allow_pickle=False) as saved:
            progress = json.loads(str(saved["progress"]))
            for key, initial in zip(keys, initial_arrays, strict=True):
                may_lack = any(part in key for part in _ADDED_LATER)
                arrays.append(saved.get(key, initial) if may_lack else saved[key])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged ({error}). Remove it, and --resume will make the same draws again."
        ) from None
    return jax.tree.unflatten(structure, arrays), progress


def _keys(stored: Callable[[PyTree], StoredState], arrays: PyTree) -> list[str]:
    """Return the key of each array, in the order of their leaves."""
    # With each array replaced by its number, one statement of the names serves to write and read.
    structure = jax.tree.structure(arrays)
    places = range(len(jax.tree.leaves(arrays)))
    numbers = _with_dotted_names(stored(jax.tree.unflatten(structure, places)))
    if len(numbers) != len(places) or set(numbers.values()) != set(places):
        raise TypeError("A sampler's method `stored` must name each array of its state once.")
    return sorted(numbers, key=lambda key: numbers[key])


def _with_dotted_names(nested: StoredState, prefix: str = "") -> StoredState:
    flat: StoredState = {}
    for name, value in nested.items():
        if isinstance(value, dict):
            flat |= _with_dotted_names(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat
