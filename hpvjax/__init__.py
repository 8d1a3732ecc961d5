"""Bayesian calibration of HPV transmission models, in JAX.

Importing this package starts nothing and sets nothing. Each name loads when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpvjax.allocation.optimise import optimise
    from hpvjax.allocation.optimum import Optimum
    from hpvjax.economics.appraisal import Appraisal
    from hpvjax.errors import HpvjaxWarning, InputError, StorageError
    from hpvjax.forecast.forecast import Forecast, appraise, vaccinate
    from hpvjax.forecast.functions import Ode, forecast_fn, ode
    from hpvjax.forecast.sensitivity import Sensitivity, sensitivity
    from hpvjax.forecast.simulation import Simulation, simulate
    from hpvjax.inference.assembly import fit_from_draws
    from hpvjax.inference.calibration import calibrate
    from hpvjax.inference.fit import Fit, load_fit
    from hpvjax.inference.target import Target, target
    from hpvjax.report.api import plot, write_report
    from hpvjax.runtime.devices import use_all_cores
    from hpvjax.samplers.adaptive_metropolis import adaptive_metropolis
    from hpvjax.storage.starting import init
    from hpvjax.study.files.loading import load_study
    from hpvjax.study.study import Study
    from hpvjax.validation.comparison import compare
    from hpvjax.validation.hindcast import Hindcast, hindcast
    from hpvjax.validation.recovery import recover
    from hpvjax.validation.recovery_result import Recovery
    from hpvjax.validation.sampler_comparison import compare_samplers

_HOMES = {
    "Appraisal": "economics.appraisal",
    "Fit": "inference.fit",
    "Forecast": "forecast.forecast",
    "Hindcast": "validation.hindcast",
    "HpvjaxWarning": "errors",
    "InputError": "errors",
    "Ode": "forecast.functions",
    "Optimum": "allocation.optimum",
    "Recovery": "validation.recovery_result",
    "Sensitivity": "forecast.sensitivity",
    "Simulation": "forecast.simulation",
    "StorageError": "errors",
    "Study": "study.study",
    "Target": "inference.target",
    "adaptive_metropolis": "samplers.adaptive_metropolis",
    "appraise": "forecast.forecast",
    "calibrate": "inference.calibration",
    "compare": "validation.comparison",
    "compare_samplers": "validation.sampler_comparison",
    "fit_from_draws": "inference.assembly",
    "forecast_fn": "forecast.functions",
    "hindcast": "validation.hindcast",
    "init": "storage.starting",
    "load_fit": "inference.fit",
    "load_study": "study.files.loading",
    "ode": "forecast.functions",
    "optimise": "allocation.optimise",
    "plot": "report.api",
    "recover": "validation.recovery",
    "sensitivity": "forecast.sensitivity",
    "simulate": "forecast.simulation",
    "target": "inference.target",
    "use_all_cores": "runtime.devices",
    "vaccinate": "forecast.forecast",
    "write_report": "report.api",
}
__all__ = [
    "Appraisal",
    "Fit",
    "Forecast",
    "Hindcast",
    "HpvjaxWarning",
    "InputError",
    "Ode",
    "Optimum",
    "Recovery",
    "Sensitivity",
    "Simulation",
    "StorageError",
    "Study",
    "Target",
    "adaptive_metropolis",
    "appraise",
    "calibrate",
    "compare",
    "compare_samplers",
    "fit_from_draws",
    "forecast_fn",
    "hindcast",
    "init",
    "load_fit",
    "load_study",
    "ode",
    "optimise",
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
