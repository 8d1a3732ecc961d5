"""What a row of the table of samplers must do, and what it is given to do it with.

A row is a `Method`. A new Markov kernel needs no new kind: it is a row of the kind `Mcmc`. A
sampler that works in another way subclasses `Method`, as `Hypercube` does.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.diagnostics import Sample
from hpvjax.inference.fit import Fit
from hpvjax.inference.plan import Options
from hpvjax.inference.target import Target
from hpvjax.runtime.progress import Report, Stopwatch
from hpvjax.storage import run_folder
from hpvjax.storage.checkpoint import CHECKPOINT
from hpvjax.storage.folders import Folder
from hpvjax.storage.writing import inside
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.study import Study

GRADIENT_COST = 3  # in evaluations of the density, about what it takes at the equilibrium


def request_for(study: Study, options: Options, *, only_chosen: bool = False) -> dict[str, Any]:
    """Return what a run's record keeps of what was asked, which a resumed run must match."""
    return options.as_request(only_chosen=only_chosen) | {"study": fingerprint(study)}


@dataclass(frozen=True)
class Job:
    """One calibration: its target and options, its folder if it has one, and its progress."""

    compiled: CompiledTarget
    options: Options
    folder: Folder | None
    is_resumed: bool
    clock: Stopwatch
    report: Report

    def begin_folder(self) -> None:
        """Make the folder that of an unfinished run, unless a run in it is being resumed."""
        if self.folder and not self.is_resumed:
            study = self.compiled.target.study
            self.folder.begin(
                {"request": request_for(study, self.options)}, run_folder.study_files(study)
            )

    def checkpoint_to_resume(self) -> Path | None:
        if self.folder and self.is_resumed and (self.folder.path / CHECKPOINT).exists():
            return inside(self.folder.path, CHECKPOINT)
        return None

    def record_resumption(self) -> None:
        """Put the new request in a resumed run's record. Call it once the checkpoint is read."""
        if self.folder and self.is_resumed:
            study = self.compiled.target.study
            record = {"request": request_for(study, self.options)}
            self.folder.save(run_folder.study_files(study), record)


class Trial(NamedTuple):
    """What a sampler made of a budget, in a comparison of samplers."""

    sample: Sample  # on the parameters' own scale
    diagnostics: pd.DataFrame
    evaluations: int
    gradients: int
    seconds: float
    compile_seconds: float


@dataclass(frozen=True)
class Method(ABC):
    """A way to sample a target. Its `name` is the value of `--sampler`."""

    name: str

    own_options: ClassVar[tuple[str, ...]] = ()  # fields of `Options` that only some kinds take

    def with_defaults(self, target: Target, options: Options) -> Options:
        """Return the options with those defaults filled in that a resumed run must keep."""
        return options

    @abstractmethod
    def calibrate(self, job: Job) -> Fit:
        """Sample the job's target, and return the fit."""

    @abstractmethod
    def trial(self, compiled: CompiledTarget, budget: int, seed: int, report: Report) -> Trial:
        """Spend `budget` evaluations of the density. A gradient counts as `GRADIENT_COST`."""
