"""The public functions `plot` and `write_report`, which take any kind of result."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from matplotlib.figure import Figure

from hpvjax.allocation.optimum import Optimum
from hpvjax.economics.appraisal import Appraisal
from hpvjax.errors import InputError, check_choice
from hpvjax.forecast.forecast import Forecast
from hpvjax.forecast.sensitivity import Sensitivity
from hpvjax.forecast.simulation import Simulation
from hpvjax.inference.fit import Fit
from hpvjax.report.appraisal_page import appraisal_page
from hpvjax.report.fit_page import fit_page
from hpvjax.report.forecast_page import forecast_page
from hpvjax.report.hindcast_page import hindcast_page
from hpvjax.report.optimum_page import optimum_page
from hpvjax.report.page import Page
from hpvjax.report.recovery_page import recovery_page
from hpvjax.report.samplers_page import samplers_page
from hpvjax.report.sensitivity_page import sensitivity_page
from hpvjax.report.simulation_page import simulation_page
from hpvjax.storage.folders import REPORT
from hpvjax.validation.hindcast import Hindcast
from hpvjax.validation.recovery_result import Recovery

Result: TypeAlias = (
    Appraisal
    | Fit
    | Forecast
    | Hindcast
    | Optimum
    | Recovery
    | Sensitivity
    | Simulation
    | pd.DataFrame
)
_PAGES: dict[type, Callable[[Any], Page]] = {
    Appraisal: appraisal_page,
    Fit: fit_page,
    Forecast: forecast_page,
    Hindcast: hindcast_page,
    Optimum: optimum_page,
    Recovery: recovery_page,
    Sensitivity: sensitivity_page,
    Simulation: simulation_page,
    pd.DataFrame: samplers_page,
}


def plot(result: Result, name: str | None = None) -> Figure:
    """Return one figure of a result's report.

    Args:
        result: A `Fit`, `Forecast`, `Appraisal`, `Optimum`, `Hindcast`, `Recovery`,
            `Sensitivity` or `Simulation`; or the table of `compare_samplers`.
        name: The name of the figure's file, without `.png`. By default, the first.

    Returns:
        A Matplotlib figure, which a notebook shows by itself.

    Raises:
        InputError: If the report has no such figure. The message lists those that it has.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> hpvjax.plot(fit, "parameters").savefig("parameters.png")
    """
    plots = {plot.name: plot for plot in _page(result).plots}
    name = name or next(iter(plots), "")
    check_choice("figure", name, plots)
    return plots[name].figure()


def write_report(result: Result, folder: str | Path, *, overwrite: bool = False) -> Path:
    """Write a result's `report.html` and `figures/`.

    Args:
        result: A `Fit`, `Forecast`, `Appraisal`, `Optimum`, `Hindcast`, `Recovery`,
            `Sensitivity` or `Simulation`; or the table of `compare_samplers`.
        folder: Where to write.
        overwrite: Whether a report that hpvjax wrote there may be replaced.

    Returns:
        The page's path.

    Raises:
        InputError: If there is a report already.
        StorageError: If a file cannot be written.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> page = hpvjax.write_report(fit, "reports/mine")
    """
    source = getattr(result, "fit", None) or result
    warnings = source.study.warnings if hasattr(source, "study") else ()
    _page(result).write_into(Path(folder), warnings, overwrite=overwrite)
    return Path(folder) / REPORT


def _page(result: Result) -> Page:
    if type(result) not in _PAGES:
        known = ", ".join(kind.__name__ for kind in _PAGES)
        raise InputError(f"Found a {type(result).__name__}; expected one of {known}.")
    return _PAGES[type(result)](result)
