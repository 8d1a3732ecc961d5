"""Bayesian calibration of HPV transmission models, in JAX.

Importing this package starts nothing and sets nothing. Each name loads when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpvjax.analyses.comparison import compare
    from hpvjax.analyses.forecast import Forecast, vaccinate
    from hpvjax.analyses.hindcast import Hindcast, hindcast
    from hpvjax.analyses.recovery import recover
    from hpvjax.analyses.recovery_result import Recovery
    from hpvjax.analyses.sampler_comparison import compare_samplers
    from hpvjax.analyses.sensitivity import Sensitivity, sensitivity
    from hpvjax.analyses.simulation import Simulation, simulate
    from hpvjax.errors import HpvjaxWarning, InputError, StorageError
    from hpvjax.inference.calibration import calibrate
    from hpvjax.inference.external import fit_from_draws
    from hpvjax.inference.fit import Fit, load_fit
    from hpvjax.inference.target import Target, target
    from hpvjax.report.pages import plot, write_report
    from hpvjax.runtime.devices import use_all_cores
    from hpvjax.samplers.scale_search import adaptive_metropolis
    from hpvjax.study.loading import load_study
    from hpvjax.study.study import Study

_HOMES = {
    "Fit": "inference.fit",
    "Forecast": "analyses.forecast",
    "Hindcast": "analyses.hindcast",
    "HpvjaxWarning": "errors",
    "InputError": "errors",
    "Recovery": "analyses.recovery_result",
    "Sensitivity": "analyses.sensitivity",
    "Simulation": "analyses.simulation",
    "StorageError": "errors",
    "Study": "study.study",
    "Target": "inference.target",
    "adaptive_metropolis": "samplers.scale_search",
    "calibrate": "inference.calibration",
    "compare": "analyses.comparison",
    "compare_samplers": "analyses.sampler_comparison",
    "fit_from_draws": "inference.external",
    "hindcast": "analyses.hindcast",
    "load_fit": "inference.fit",
    "load_study": "study.loading",
    "plot": "report.pages",
    "recover": "analyses.recovery",
    "sensitivity": "analyses.sensitivity",
    "simulate": "analyses.simulation",
    "target": "inference.target",
    "use_all_cores": "runtime.devices",
    "vaccinate": "analyses.forecast",
    "write_report": "report.pages",
}
__all__ = [
    "Fit",
    "Forecast",
    "Hindcast",
    "HpvjaxWarning",
    "InputError",
    "Recovery",
    "Sensitivity",
    "Simulation",
    "StorageError",
    "Study",
    "Target",
    "adaptive_metropolis",
    "calibrate",
    "compare",
    "compare_samplers",
    "fit_from_draws",
    "hindcast",
    "load_fit",
    "load_study",
    "plot",
    "recover",
    "sensitivity",
    "simulate",
    "target",
    "use_all_cores",
    "vaccinate",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("hpvjax")
    if name not in _HOMES:
        raise AttributeError(f"module 'hpvjax' has no attribute '{name}'")
    return getattr(import_module(f"hpvjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
