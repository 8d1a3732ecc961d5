"""The counterpart of every result in the paper."""

from dataclasses import dataclass

import pandas as pd

from hpvjax.errors import check_seed
from hpvjax.forecast.forecast import Forecast, vaccinate
from hpvjax.inference.calibration import calibrate
from hpvjax.inference.fit import Fit, load_fit
from hpvjax.storage.folders import RECORD, Folder, is_finished
from hpvjax.storage.formats import FIRST_FORMAT, record_to_resume
from hpvjax.study.files.loading import load_study
from hpvjax.validation.recovery import recover
from hpvjax.validation.recovery_result import Recovery

PAPER_FILES = ("recovery.csv", "summary.csv", "fit.csv", "forecast.csv", "impact.csv")
_AUSTRALIAN = ("hpv6", "hpv11", "hpv6-11")
_QUICK_ITERATIONS, _QUICK_DRAWS = 600, 100


@dataclass(frozen=True, eq=False)
class PaperResults:
    synthetic: Recovery
    fits: dict[str, Fit]
    forecast: Forecast

    @property
    def unconverged(self) -> list[str]:
        runs: dict[str, Recovery | Fit] = {"the synthetic study": self.synthetic, **self.fits}
        return [name for name, run in runs.items() if not run.converged]


def reproduce(folder: Folder, *, quick: bool, seed: int, resume: bool) -> PaperResults:
    """Each fit has a folder of its own inside this one, with its own checkpoints."""
    check_seed(seed)
    request = {"quick": quick, "seed": seed}
    record = {"format_version": FIRST_FORMAT, "request": request}
    if not record_to_resume(folder if resume else None, request):
        # First, so that an interruption leaves no fit from before to be resumed.
        for name in (*_AUSTRALIAN, "synthetic", "synthetic/fit"):
            folder.forget(name)
    folder.begin(record | {"complete": False})

    def place(name: str) -> dict:
        goes_on = (folder.path / name / RECORD).exists()
        return {
            "seed": seed,
            "out": folder.inner(name).path,
            "resume": goes_on,
            "overwrite": not goes_on,
        }

    def fit(name: str) -> Fit:
        if is_finished(folder.path / name):
            return load_fit(folder.inner(name).path)
        return calibrate(load_study(name), **place(name))

    fits = {name: fit(name) for name in _AUSTRALIAN}
    synthetic = recover(iterations=_QUICK_ITERATIONS if quick else None, **place("synthetic"))
    forecast = vaccinate(fits["hpv6-11"], draws=_QUICK_DRAWS if quick else 1000, seed=seed)

    tables = (
        synthetic.table,
        pd.concat(
            {name: fit.summary() for name, fit in fits.items()}, names=["study"]
        ).reset_index(),
        pd.concat({name: fit.table() for name, fit in fits.items()}, names=["study"]).reset_index(
            0
        ),
        forecast.table,
        forecast.impact,
    )
    folder.begin(record | {"complete": True}, dict(zip(PAPER_FILES, tables, strict=True)))
    return PaperResults(synthetic, fits, forecast)
