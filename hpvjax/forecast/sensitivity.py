"""Which parameters drive the uncertainty of a forecast?

Both indices come from the forecast's own draws: partial rank correlations (Blower and Dowlatabadi
1994, "Sensitivity and uncertainty analysis of complex models of disease transmission"), and Sobol's
first-order shares of variance, from a smooth regression.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.economics.information import variance_shares
from hpvjax.errors import InputError
from hpvjax.forecast.basis import ForecastOptions, check_forecast, uncertain_effects
from hpvjax.forecast.forecast import Forecast, forecast
from hpvjax.forecast.outcomes import level_names
from hpvjax.forecast.phrases import threshold_in_words
from hpvjax.forecast.tables import stack
from hpvjax.inference.bands import Band, band_of
from hpvjax.inference.fit import Fit
from hpvjax.model.types import ALL_TYPES
from hpvjax.solvers.solver import Solver
from hpvjax.study.groups import of_group
from hpvjax.study.priors import parse_prior
from hpvjax.study.scenarios import Horizon, ProgrammeSource
from hpvjax.study.settings import Value
from hpvjax.study.wording import unknown_in_words

ASSUMED = ("Gamma", "theta")  # the paper gives no value for these
AS_FITTED = "as fitted"
REFITTED = "refitted"


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What drives a forecast. `table` has the indices, and `outputs` each output's interval."""

    table: pd.DataFrame
    outputs: pd.DataFrame
    programme: str
    converged: bool
    titles: dict[str, str]  # of the outputs
    freed: tuple[str, ...]  # in the refit
    years: int
    doubts: tuple[str, ...]  # about the fits behind it
    years_used: dict[str, int]
    notes: tuple[str, ...]  # on the programme's start and vaccine
    meanings: dict[str, str]  # of the parameters

    def verdict(self) -> list[str]:
        """Return the results in plain words, a line each."""
        lines = list(self.doubts)
        last = self.table[self.table["posterior"] == self.table["posterior"].iloc[-1]]
        when = "After the refit, the" if REFITTED in last["posterior"].to_numpy() else "The"
        for output, rows in last.dropna().groupby("output", sort=False):
            top = rows.nlargest(3, "variance_share").itertuples()
            named = "; ".join(
                f"{self.meanings[str(x.parameter)]}, {x.variance_share:.0%}" for x in top
            )
            lines.append(f"{when} uncertainty in {self.titles[output]} goes most with: {named}.")
        return [*lines, *self.notes]

    def __repr__(self) -> str:
        return "\n".join(self.verdict())


def sensitivity(
    fit: Fit,
    programme: ProgrammeSource | None = None,
    *,
    refit: bool = True,
    years: int | None = None,
    until: int | None = None,
    start: int | None = None,
    draws: int = 1000,
    seed: int = 0,
    solver: str = "auto",
    rtol: float = 1e-4,
    progress: bool = True,
) -> Sensitivity:
    """Find what drives a forecast: partial rank correlations and first-order variance shares.

    Args:
        fit: From `calibrate` or `load_fit`.
        programme: One, as for `vaccinate`. In calendar time, by default the study's own.
        refit: Whether to do it all again after a calibration with flat priors on Gamma and theta,
            as far as the study holds them fixed.
        years: As for `vaccinate`.
        until: As for `vaccinate`.
        start: As for `vaccinate`.
        draws: As for `vaccinate`.
        seed: As for `vaccinate`.
        solver: As for `vaccinate`.
        rtol: As for `vaccinate`.
        progress: As for `vaccinate`.

    Returns:
        A `Sensitivity`.

    Raises:
        InputError: As `vaccinate` does, or if there are too few draws for so many parameters.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> drivers = hpvjax.sensitivity(fit, "girls", refit=False, draws=100)
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"Found a {type(fit).__name__}; expected a Fit, from calibrate or load_fit."
        )
    options = ForecastOptions(Horizon(years, until, start), draws, seed, Solver(solver, rtol))
    sources = None if programme is None else [programme]
    scenarios = check_forecast(fit, sources, options).only_the_last()
    fewest = 2 * len(fit.study.labels) + 20
    if draws < fewest:
        raise InputError(f"The number of draws is {draws}; these indices need at least {fewest}.")
    fits = {AS_FITTED: fit}
    fixed = [name for name in ASSUMED if isinstance(fit.study.parameters.get(name), Value)]
    freed = dict.fromkeys(fixed, parse_prior("uniform(0, 1)"))
    if refit and freed:
        from hpvjax.inference.calibration import calibrate  # its samplers are slow to import

        study = replace(fit.study, parameters={**fit.study.parameters, **freed})
        same = {name: fit.run[name] for name in ("solver", "rtol")}
        fits[REFITTED] = calibrate(study, seed=seed, progress=progress, **same)
    forecasts = {name: forecast(one, scenarios, options, progress) for name, one in fits.items()}
    return Sensitivity(
        stack({name: _indices(one) for name, one in forecasts.items()}, "posterior"),
        stack({name: _intervals(one) for name, one in forecasts.items()}, "posterior"),
        scenarios.reported[0].name,
        all(one.converged for one in fits.values()),
        {name: x.attrs["title"] for name, x in _outputs(forecasts[AS_FITTED]).items()},
        tuple(freed),
        scenarios.clock.years,
        tuple(dict.fromkeys(doubt for one in forecasts.values() for doubt in one.doubts())),
        scenarios.years_used,
        scenarios.notes,
        {x: unknown_in_words(one.study, x) for one in forecasts.values() for x in one.unknowns},
    )


def _outputs(result: Forecast) -> dict[str, xr.DataArray]:
    """Return the draws of all types together, but for R0, which each group has as `R0[hpv16]`."""
    headline = result.study.headline
    baseline, _ = level_names(headline)
    draws = result.draws.sel(programme=result.scenarios.reported[0].name)

    def output(quantity: str, title: str, types: str = ALL_TYPES) -> xr.DataArray:
        return draws[quantity].sel(type=types).astype(float).assign_attrs(title=title)

    r0_by_group = {
        of_group("R0", x.name): output("R0", f"R0 of {x.title}", x.name) for x in result.study.types
    }
    return {
        baseline: output("headline_at_start", f"baseline {threshold_in_words(headline)}"),
        **(r0_by_group or {"R0": output("R0", "R0")}),
        "fall": output("fall", f"the fall in {headline.phrase}"),
        "cases_averted": output("cases_averted", f"{headline.counted_as} averted"),
    }


def _intervals(result: Forecast) -> pd.DataFrame:
    """Return each output's mean and interval."""
    rows = [(k, *map(float, band_of(x.data)), x.attrs["unit"]) for k, x in _outputs(result).items()]
    return pd.DataFrame(rows, columns=["quantity", *Band._fields, "unit"])


def _indices(result: Forecast) -> pd.DataFrame:
    (scenario,) = result.scenarios
    effects = [x.name for x in uncertain_effects(scenario) if x in result.scenarios.unknowns]
    inputs = result.unknowns[[*result.study.labels, *effects]]
    tables = {}
    for name, output in _outputs(result).items():
        is_reached = np.isfinite(output.data)
        x, y = inputs.to_numpy()[is_reached], output.data[is_reached]
        varies = len(y) > x.shape[1] + 5 and np.ptp(y) > 1e-6 * np.abs(y).max()
        tables[name] = pd.DataFrame({"parameter": inputs.columns}).assign(
            prcc=partial_rank_correlations(x, y) if varies else np.nan,
            variance_share=variance_shares(x, y) if varies else np.nan,
        )
    return stack(tables, "output")


def partial_rank_correlations(inputs: np.ndarray, output: np.ndarray) -> np.ndarray:
    """Return each input's rank correlation with the output, with the other inputs held fixed."""
    ranks = pd.DataFrame(np.column_stack([inputs, output])).rank().to_numpy()
    covariance = np.cov(ranks.T)
    # The ridge keeps the inverse finite where one input decides the output alone.
    precision = np.linalg.inv(covariance + 1e-10 * covariance.max() * np.eye(len(covariance)))
    return -precision[:-1, -1] / np.sqrt(np.diag(precision)[:-1] * precision[-1, -1])
