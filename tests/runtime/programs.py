"""Find the programs that a forecast would compile, without compiling them."""

from unittest import mock

import numpy as np

from hpvjax.forecast.projection import ForecastOptions, Inputs, Projection
from hpvjax.runtime.devices import DeviceMap
from hpvjax.solvers.solver import Solver
from hpvjax.study.scenarios import Horizon, choose_scenarios
from hpvjax.study.unknowns import UnknownDraws


def forecast_programs(study, programme, **horizon):
    """Return each as its `DeviceMap`, its members and what they share."""
    values = study.prior_quantiles(np.full((3, len(study.labels)), 0.7))
    scenarios = choose_scenarios(study, [programme], Horizon(**horizon), values)
    projection = Projection(study, scenarios, ForecastOptions(solver=Solver(float32=True)), 3)
    with mock.patch.object(DeviceMap, "compile", lambda *arguments: arguments):
        return projection.compile(Inputs(values, UnknownDraws.first(3)))
