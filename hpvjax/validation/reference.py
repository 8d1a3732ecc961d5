"""The reference posteriors of a ladder of targets, by which samplers are judged.

`scripts/make_references.py` makes them, and each file says how.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpvjax.errors import warn
from hpvjax.inference.diagnostics import Sample
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.study import Study

FOLDER = Path(__file__).with_name("references")
LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


class Errors(NamedTuple):
    """Each is that of the worst parameter, in the reference's standard deviations."""

    error: float  # of the means
    sd_error: float
    quantile_error: float


class Reference(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray  # at `LEVELS`

    @classmethod
    def of(cls, sample: Sample) -> "Reference":
        values = sample.reshape(-1, sample.shape[-1])
        return cls(values.mean(axis=0), values.std(axis=0), np.quantile(values, LEVELS, axis=0))

    def errors_of(self, sample: Sample) -> Errors:
        pairs = zip(Reference.of(sample), self, strict=True)
        return Errors(*(float(np.abs((own - true) / self.sd).max()) for own, true in pairs))


def reference_for(study: Study) -> Reference | None:
    """Return the one with this study's fingerprint, and so with its model, priors and data."""
    for file in sorted(FOLDER.glob("*.json")):
        stored = json.loads(file.read_text("utf-8"))
        if stored["fingerprint"] == fingerprint(study):
            return Reference(*(np.array(stored[name]) for name in Reference._fields))
    if any(file.stem == study.name for file in FOLDER.glob("*.json")):
        warn(
            f"This study differs from the built-in '{study.name}', so that one's reference "
            "posterior is not used, and no errors are given."
        )
    return None
