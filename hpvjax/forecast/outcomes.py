"""What a scenario achieves in one measure, draw by draw.

An outcome that a draw does not reach is infinite. Each outcome has a `unit`, and says `why_not`.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from hpvjax.forecast.aggregates import ALL_AGES, STANDARDISED, overall, with_means, with_sums
from hpvjax.forecast.scenarios import Scenarios
from hpvjax.model.clock import Clock
from hpvjax.model.history import Measure
from hpvjax.study.priors import Prior
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.study.vaccines import Vaccine

YEAR_BELOW = "year_below_threshold"
PROBABILITY_BELOW = "probability_below_threshold"
AVERTED_SO_FAR = "cases_averted_so_far"  # up to the year of the last data
DIED_OUT = "probability_of_having_died_out"  # of a group of types, even without vaccination
_TOO_SHORT = "the horizon is too short to tell"
_NO_TEST = "the reproduction number is no test of elimination in this history"
# As shares of the baseline.
_NEAR_FINAL = 0.05
_STEADY = 0.01
_STEADY_YEARS = 10
_NO_CASES = 1e-4  # of the baseline's cases: fewer than this is the solver's own error
_NO_INFECTION = 1e-6  # in a measure's unit


class Outcomes(NamedTuple):
    yearly: dict[str, xr.DataArray]
    overall: xr.Dataset


def level_names(measure: Measure) -> tuple[str, str]:
    """The quantities that hold the measure at the start and at the end."""
    kind = "incidence" if measure.is_rate else "prevalence"
    return f"baseline_{kind}", f"final_{kind}"


def averted_name(measure: Measure) -> str:
    """The quantity of a counted measure other than the headline, such as `deaths_averted`."""
    return "other_cases_averted" if measure.name == "cases" else f"{measure.name}_averted"


def counted_as(measure: Measure) -> str:
    """What the measure adds up to over time."""
    return "cases" if measure.is_rate else "person-years"


def per_population(study: Study) -> str:
    return f"in {study.people.in_words}"


def held_against_threshold(measure: Measure) -> dict[str, str]:
    """The sex and the age whose value is."""
    return {"sex": measure.sex or "both", "age": STANDARDISED if measure.standard else ALL_AGES}


def outcomes_of(
    study: Study,
    measure: Measure,
    scenarios: Scenarios,
    scenario: Scenario,
    draws: xr.Dataset,
    baseline: xr.Dataset,
    *,
    is_all_types: bool = True,
) -> Outcomes:
    """The draws are of one type set. `baseline` is the same draws without vaccination."""
    clock = scenarios.clock
    own_clock = scenarios.clock_of(scenario)
    level = with_means(study, _since_start(draws, measure, clock))
    level_without = with_means(study, _since_start(baseline, measure, clock))
    cases = draws["cases"].sel(counted=measure.name, drop=True)
    cases_without = baseline["cases"].sel(counted=measure.name, drop=True)
    counts = f"{counted_as(measure)} {per_population(study)}"
    people = f"people {per_population(study)}"

    fall = (100 * (1 - level / level_without)).where(level_without > 0, np.inf)
    averted = with_sums(cases_without - cases).cumsum("year", skipna=False).rename(year="time")
    averted = averted.reindex_like(level, fill_value=0)
    vaccinated = with_sums(draws["vaccinated"].sum("vaccine", skipna=False)).rename(year="time")
    vaccinated = vaccinated.assign_coords(time=clock.programme_years)  # as the programme has them
    yearly = {
        "fall": _outcome(fall, "%"),
        "cases_averted": _outcome(averted, counts),
        "vaccinated": _outcome(vaccinated, people),
    }

    all_vaccinated = vaccinated.sum("time")
    all_averted = overall(_at(averted, -1))
    averts = all_averted > _NO_CASES * cases_without.sum(["year", "sex", "age"])
    per_case = (overall(all_vaccinated) / all_averted).where(averts, np.inf)
    first_name, last_name = level_names(measure)
    results = {
        first_name: _outcome(_at(level, 0), measure.unit),
        last_name: _outcome(_at(level, -1), measure.unit),
        "fall": _outcome(_at(fall, -1), "%", "there is no infection to begin with"),
        "cases_averted": _outcome(_at(averted, -1), counts),
        "vaccinated": _outcome(all_vaccinated, people),
        "vaccinated_per_case_averted": _outcome(per_case, "people", "no cases are averted"),
        **_new_equilibrium(
            study, measure, scenario, level.sel(time=slice(own_clock.start, None)), draws
        ),
        **_elimination(study, draws),
    }
    for other in study.counted_measures:
        if other != measure:
            fewer = (
                baseline["cases"].sel(counted=other.name) - draws["cases"].sel(counted=other.name)
            ).drop_vars("counted")
            unit = f"{other.phrase} {per_population(study)}"
            results[averted_name(other)] = _outcome(
                with_sums(fewer.sum("year", skipna=False)), unit
            )
    if study.programme:
        so_far = averted.sel(time=study.last_year, method="nearest", drop=True).copy()
        results[AVERTED_SO_FAR] = _outcome(so_far, counts)
    if not is_all_types:
        results[DIED_OUT] = _outcome(_has_died_out(study, draws).astype(float))
    if measure.threshold and is_all_types:
        results |= _below_threshold(study, measure, own_clock, draws)
    return Outcomes(yearly, xr.Dataset(results))


def doses_given(study: Study, scenario: Scenario, draws: xr.Dataset, levels: np.ndarray) -> dict:
    """The doses and their cost, undiscounted, if the scenario's vaccines state doses or prices."""
    vaccines = scenario.vaccines
    if all(vaccine.doses is None and vaccine.price is None for vaccine in vaccines):
        return {}
    each = xr.DataArray([vaccine.doses_each for vaccine in vaccines], dims="vaccine")
    doses = with_sums(draws["vaccinated"].sum("year") * each)
    results = {"doses": _outcome(doses.sum("vaccine"), f"doses {per_population(study)}")}
    if any(vaccine.price is not None for vaccine in vaccines):
        prices = np.array([_price(vaccine, levels) for vaccine in vaccines])
        cost = xr.where(doses > 0, doses * xr.DataArray(prices, dims=("vaccine", "draw")), 0)
        unit = f"the price's currency, {per_population(study)}"
        results["cost_of_doses"] = _outcome(cost.sum("vaccine"), unit, "a vaccine has no price")
    return results


def _price(vaccine: Vaccine, levels: np.ndarray) -> np.ndarray:
    if isinstance(vaccine.price, Prior):
        return vaccine.price.quantile(levels)
    return np.full(len(levels), np.inf if vaccine.price is None else vaccine.price)


def _outcome(draws: xr.DataArray, unit: str = "", why_not: str = "") -> xr.DataArray:
    return draws.assign_attrs(unit=unit, why_not=why_not)


def _since_start(draws: xr.Dataset, measure: Measure, clock: Clock) -> xr.DataArray:
    return draws["value"].sel(measure=measure.name, drop=True).sel(time=slice(clock.start, None))


def _at(yearly: xr.DataArray, place: int) -> xr.DataArray:
    """A copy, so that the other years can be freed."""
    return yearly.isel(time=place, drop=True).copy()


def _eliminates(study: Study, draws: xr.Dataset) -> xr.DataArray:
    return (draws["reproduction_number"] < 1) & study.declaration.r0_decides


def _has_died_out(study: Study, draws: xr.Dataset) -> xr.DataArray:
    """Before anything is done. Where R0 is no test of that, the measures must show no infection."""
    cannot_invade = draws["R0"] < 1
    if study.declaration.r0_decides:
        return cannot_invade
    is_absent = abs(draws["at_start"] - draws["without_infection"]) < _NO_INFECTION
    return cannot_invade & is_absent.all(["measure", "sex", "age"])


def _elimination(study: Study, draws: xr.Dataset) -> dict[str, xr.DataArray]:
    is_test = study.declaration.r0_decides
    eliminates = _eliminates(study, draws).astype(float)
    return {
        "R0": _outcome(draws["R0"]),
        "reproduction_number": _outcome(draws["reproduction_number"]),
        "probability_of_elimination": _outcome(eliminates.where(is_test, np.inf), "", _NO_TEST),
        "least_coverage": _outcome(
            draws["least_coverage"].where(is_test, np.inf),
            "share",
            "even full coverage does not eliminate" if is_test else _NO_TEST,
        ),
    }


def _new_equilibrium(
    study: Study, measure: Measure, scenario: Scenario, level: xr.DataArray, draws: xr.Dataset
) -> dict[str, xr.DataArray]:
    """The final level, and the last year that is further from it than 5% of the baseline."""
    baseline = _at(level, 0)
    last = _at(level, -1)
    without_infection = draws["without_infection"].sel(measure=measure.name, drop=True)
    in_last_year = without_infection.expand_dims(time=level["time"][-1:].to_numpy())
    without_infection = _at(with_means(study, in_last_year), 0)

    recent = level.isel(time=slice(-_STEADY_YEARS - 1, None))
    is_steady = recent.max("time") - recent.min("time") <= _STEADY * baseline
    # A lull, where the infection is nearly gone but can still spread, is no equilibrium.
    is_lull = abs(last - without_infection) < _STEADY * abs(baseline - without_infection)
    is_steady &= ~is_lull | (draws["reproduction_number"] < 1 + _NEAR_FINAL)
    is_steady &= scenario.last_change + _STEADY_YEARS <= level["time"][-1].item()
    final = without_infection.where(_eliminates(study, draws), last.where(is_steady, np.inf))

    since_start = level["time"] - level["time"][0].item()
    is_far = abs(level - final) > _NEAR_FINAL * baseline
    last_far = (is_far * since_start).max("time")
    years = last_far.where(is_steady & (last_far < since_start[-1].item()), np.inf)
    return {
        "new_equilibrium": _outcome(final, measure.unit, _TOO_SHORT),
        "years_to_equilibrium": _outcome(years, "years", _TOO_SHORT),
    }


def _below_threshold(
    study: Study, measure: Measure, clock: Clock, draws: xr.Dataset
) -> dict[str, xr.DataArray]:
    """The first year from which the measure stays below its threshold.

    If it is never above, that is the label of the start.
    """
    group = held_against_threshold(measure)
    level = with_means(study, _since_start(draws, measure, clock), measure.standard)
    level = level.sel(group, drop=True)
    is_above = level >= (measure.threshold or 0)
    last_above = level["time"].where(is_above, clock.start - 1).max("time")
    gets_there = last_above < clock.end
    year = (last_above + 1).where(gets_there, np.inf)
    return {
        YEAR_BELOW: _outcome(
            year.assign_attrs(group, start=clock.start), "year", f"not reached by {clock.end}"
        ),
        PROBABILITY_BELOW: _outcome(gets_there.astype(float).assign_attrs(group)),
    }
