"""The public functions `plot` and `write_report`, which take any kind of result."""

from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpvjax.errors import InputError, suggest
from hpvjax.report.page import Page, Plot
from hpvjax.storage.folders import REPORT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = (
    "Appraisal", "Fit", "Forecast", "Hindcast", "Optimum", "Recovery", "Sensitivity", "Simulation",
    "DataFrame",
)  # fmt: skip


def plot(result: Any, name: str | None = None) -> "Figure":
    """Return one figure of a result's report.

    Args:
        result: A `Fit`, `Forecast`, `Appraisal`, `Optimum`, `Hindcast`, `Recovery`,
            `Sensitivity` or `Simulation`; or the table of `compare_samplers`.
        name: The name of the figure's file, without `.svg`. By default, the first.

    Returns:
        A Matplotlib figure, which a notebook shows by itself.

    Raises:
        InputError: If the report has no such figure. The message lists those that it has.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> hpvjax.plot(fit, "parameters").savefig("parameters.png")
    """
    from hpvjax.report.plotting import figure_of  # Matplotlib is slow to import

    names = []
    for block in chain.from_iterable(_page(result).contents.values()):
        if isinstance(block, Plot):
            if block.name == (name or block.name):
                return figure_of(block.chart)
            names.append(block.name)
    raise InputError(f"Unknown figure '{name}'. {suggest(name or '', names)}")


def write_report(result: Any, folder: str | Path, *, overwrite: bool = False) -> Path:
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


def _page(result: Any) -> Page:
    """Only the result's own page is imported, such as `fit_page.fit_page` for a `Fit`."""
    kind = type(result).__name__
    if kind not in _KINDS:
        raise InputError(f"Found a {kind}; expected one of {', '.join(_KINDS)}.")
    name = "samplers_page" if kind == "DataFrame" else f"{kind.lower()}_page"
    return getattr(import_module(f"hpvjax.report.{name}"), name)(result)
