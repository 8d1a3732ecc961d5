"""Reproduce the paper: its synthetic study, its three Australian fits and its forecast."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hpvjax.errors import check_seed
from hpvjax.forecast.forecast import Forecast, vaccinate
from hpvjax.inference.calibration import calibrate
from hpvjax.inference.fit import Fit, load_fit
from hpvjax.storage.folders import Folder
from hpvjax.storage.records import check_same_request, read_record
from hpvjax.study.files.loading import load_study
from hpvjax.validation.recovery import recover
from hpvjax.validation.recovery_result import Recovery

PAPER_FILES = ("recovery.csv", "summary.csv", "fit.csv", "forecast.csv", "impact.csv")
_AUSTRALIAN = ("hpv6", "hpv11", "hpv6-11")
_FORECAST_DRAWS = 1000
_QUICK_FORECAST_DRAWS = 100
_QUICK_ITERATIONS = 600  # for the synthetic study


@dataclass(frozen=True, eq=False)
class PaperResults:
    """The counterpart of each result in the paper. `fits` are by the name of their study."""

    synthetic: Recovery
    fits: dict[str, Fit]
    forecast: Forecast

    @property
    def unconverged(self) -> list[str]:
        """The names of the runs that did not converge."""
        runs: dict[str, Recovery | Fit] = {"the synthetic study": self.synthetic, **self.fits}
        return [name for name, run in runs.items() if not run.converged]


def reproduce(folder: Folder, *, quick: bool, seed: int) -> PaperResults:
    """Run and save it all. Each fit has a folder inside this one, with its own checkpoints."""
    check_seed(seed)
    request = {"quick": quick, "seed": seed}
    if folder.resumed:
        check_same_request(folder.path, folder.resumed["request"], request)
    else:
        folder.begin({"request": request})

    def options_for(name: str) -> dict[str, Any]:
        return {"seed": seed, "out": folder.inner(name), "resume": True}

    fits = {}
    for name in _AUSTRALIAN:
        if read_record(folder.inner(name)).get("complete"):
            fits[name] = load_fit(folder.inner(name))
        else:
            fits[name] = calibrate(load_study(name), **options_for(name))
    synthetic = recover(iterations=_QUICK_ITERATIONS if quick else None, **options_for("synthetic"))
    draws = _QUICK_FORECAST_DRAWS if quick else _FORECAST_DRAWS
    forecast = vaccinate(fits["hpv6-11"], draws=draws, seed=seed)

    summaries = pd.concat({name: fit.summary() for name, fit in fits.items()}, names=["study"])
    fitted_rows = pd.concat({name: fit.table() for name, fit in fits.items()}, names=["study"])
    tables = (
        synthetic.table,
        summaries.reset_index(),
        fitted_rows.reset_index("study"),
        forecast.table,
        forecast.impact,
    )
    folder.add(dict(zip(PAPER_FILES, tables, strict=True)), {"request": request})
    return PaperResults(synthetic, fits, forecast)
