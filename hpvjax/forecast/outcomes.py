"""What a programme achieves in the headline measure, draw by draw."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from hpvjax.forecast.scenarios import Outlook
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES_AND_BOTH, Structure
from hpvjax.study.study import Study
from hpvjax.study.timelines import Scenario

STANDARDISED = "standardised"
CROSSING = ("year_below_threshold", "probability_below_threshold")
SO_FAR = "cases_averted_so_far"  # up to the year of the last data
_TOO_SHORT = "the horizon is too short to tell"
_NO_TEST = "the reproduction number is no test of elimination in this history"
_NEAR_FINAL, _STEADY, _STEADY_YEARS = 0.05, 0.01, 10
_NO_CASES = 1e-4  # of the baseline's cases: fewer than this is the solver's own error


class Outcomes(NamedTuple):
    """An outcome that a draw does not reach is infinite. Each has a `unit`, and says `why_not`."""

    yearly: dict[str, xr.DataArray]
    overall: xr.Dataset


def level_names(headline: Measure) -> tuple[str, str]:
    """The quantities that hold the headline measure at the start and at the end."""
    kind = "incidence" if headline.is_rate else "prevalence"
    return f"baseline_{kind}", f"final_{kind}"


def counted_as(headline: Measure) -> str:
    """What the headline measure adds up to over time."""
    return "cases" if headline.is_rate else "person-years"


def per_population(structure: Structure) -> str:
    return f"in {structure.population_size:,.0f} people"


def held_against_threshold(headline: Measure) -> dict[str, str]:
    """The sex and the age."""
    return {"sex": headline.sex or "both", "age": STANDARDISED if headline.standard else "all"}


def with_totals(
    structure: Structure, values: xr.DataArray, standard: tuple[float, ...] = ()
) -> xr.DataArray:
    """Append the value in both sexes together, in all ages together, and by any `standard`."""
    values = values.transpose(..., "sex", "age")
    totals = {"all": structure.age_shares}
    if standard:
        totals[STANDARDISED] = structure.standardising(standard)
    ages = structure.ages
    x = np.empty((*values.shape[:-2], len(SEXES_AND_BOTH), ages + len(totals)))
    x[..., :2, :ages] = by_sex = values.to_numpy()
    x[..., 2, :ages] = (by_sex[..., 0, :] + by_sex[..., 1, :]) / 2
    rows = x.reshape(-1, x.shape[-1])
    rows[:, ages:] = rows[:, :ages] @ np.transpose(list(totals.values()))
    labels: dict = {name: values[name] for name in values.dims if name in values.coords}
    labels |= {"sex": list(SEXES_AND_BOTH), "age": [*structure.age_labels, *totals]}
    return xr.DataArray(x, labels, values.dims)


def outcomes(
    study: Study, outlook: Outlook, scenario: Scenario, draws: xr.Dataset, baseline: xr.Dataset
) -> Outcomes:
    """`baseline` is the same draws without vaccination."""
    structure, headline = study.structure, study.measures[0]
    begun = outlook.first_year - outlook.is_dated  # the last time before any dose
    level, without = (
        with_totals(structure, x["value"].isel(measure=0).sel(time=slice(begun, None)))
        for x in (draws, baseline)
    )
    people = structure.population_size * np.outer([0.5, 0.5, 1], [*structure.age_shares, 1])
    cases, expected = (
        with_totals(structure, x["mean"]) * people / headline.per for x in (draws, baseline)
    )
    averted = (expected - cases).cumsum("year", skipna=False).rename(year="time")
    averted = averted.assign_coords(time=level["time"][1:]).reindex_like(level, fill_value=0)
    vaccinated = (with_totals(structure, draws["vaccinated"]) * people).rename(year="time")
    fall = (100 * (1 - level / without)).where(without > 0, np.inf)

    def last(x: xr.DataArray) -> xr.DataArray:
        return x.isel(time=-1, drop=True).copy()

    def in_all(x: xr.DataArray) -> xr.DataArray:
        return x.sel(sex="both", age="all", drop=True)

    doses, cases_averted = vaccinated.sum("time"), in_all(last(averted))
    averts = cases_averted > _NO_CASES * in_all(expected).sum("year")
    decides = study.declaration.r0_decides
    eliminates = (draws["reproduction_number"] < 1) & decides
    gone = with_totals(structure, draws["without_infection"])
    final, years_to_reach = _equilibrium(scenario.last_change, level, gone, draws, eliminates)
    first_name, last_name = level_names(headline)
    no_infection, counts = (
        "there is no infection to begin with",
        f"{counted_as(headline)} {per_population(structure)}",
    )
    overall = {
        first_name: (level.isel(time=0, drop=True).copy(), headline.unit, ""),
        last_name: (last(level), headline.unit, ""),
        "fall": (last(fall), "%", no_infection),
        "cases_averted": (last(averted), counts, ""),
        "vaccinated": (doses, f"people {per_population(structure)}", ""),
        "vaccinated_per_case_averted": (
            (in_all(doses) / cases_averted).where(averts, np.inf),
            "people",
            "no cases are averted",
        ),
        "new_equilibrium": (final, headline.unit, _TOO_SHORT),
        "years_to_equilibrium": (years_to_reach, "years", _TOO_SHORT),
        "R0": (draws["R0"], "", ""),
        "reproduction_number": (draws["reproduction_number"], "", ""),
        "probability_of_elimination": ((1.0 * eliminates).where(decides, np.inf), "", _NO_TEST),
        "least_coverage": (
            draws["least_coverage"].where(decides, np.inf),
            "share",
            "even full coverage does not eliminate" if decides else _NO_TEST,
        ),
    }
    if outlook.is_dated:
        so_far = averted.sel(time=study.last_year, method="nearest", drop=True).copy()
        overall[SO_FAR] = (so_far, counts, "")
    if headline.threshold:
        course = with_totals(structure, draws["value"].isel(measure=0), headline.standard)
        course = course.sel(held_against_threshold(headline), drop=True).sel(
            time=slice(begun, None)
        )
        last_above = course["time"].where(course >= headline.threshold, begun - 1).max("time")
        gets_there = last_above < outlook.last_year
        year = (
            (last_above + 1)
            .where(gets_there, np.inf)
            .assign_attrs(held_against_threshold(headline))
        )
        overall[CROSSING[0]] = (year, "year", f"not reached by {outlook.last_year}")
        overall[CROSSING[1]] = ((1.0 * gets_there).assign_attrs(year.attrs), "", "")
    yearly = {"fall": fall, "cases_averted": averted, "vaccinated": vaccinated}
    return Outcomes(
        {name: x.assign_attrs(unit=overall[name][1]) for name, x in yearly.items()},
        xr.Dataset(
            {n: x.assign_attrs(unit=unit, why_not=why) for n, (x, unit, why) in overall.items()}
        ),
    )


def _equilibrium(
    last_change: float,
    level: xr.DataArray,
    gone: xr.DataArray,
    draws: xr.Dataset,
    eliminates: xr.DataArray,
) -> tuple[xr.DataArray, xr.DataArray]:
    """The final level, and the last year further from it than 5% of the baseline."""
    years = level.sizes["time"] - 1
    since_start = level["time"] - level["time"][0].item()
    baseline, last = (level.isel(time=at, drop=True) for at in (0, -1))
    recent = level.isel(time=slice(-_STEADY_YEARS - 1, None))
    is_steady = recent.max("time") - recent.min("time") <= _STEADY * baseline
    # A lull, where the infection is nearly gone but can still spread, is no equilibrium.
    is_lull = abs(last - gone) < _STEADY * abs(baseline - gone)
    is_steady &= ~is_lull | (draws["reproduction_number"] < 1 + _NEAR_FINAL)
    is_steady &= last_change + _STEADY_YEARS <= level["time"][-1].item()
    final = gone.where(eliminates, last.where(is_steady, np.inf))
    last_far = ((abs(level - final) > _NEAR_FINAL * baseline) * since_start).max("time")
    return final, last_far.where(is_steady & (last_far < years), np.inf)
