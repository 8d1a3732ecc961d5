"""A forecast in sentences."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.outcomes import (
    AVERTED_SO_FAR,
    YEAR_BELOW,
    counted_as,
    level_names,
    per_population,
)
from hpvjax.forecast.scenarios import CURRENT, NONE, Scenarios
from hpvjax.model.clock import Clock
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES
from hpvjax.study.coverage import coverage_in_words
from hpvjax.study.description import NO_THRESHOLD
from hpvjax.study.study import Study

_UNDER = {NONE: "Without vaccination", CURRENT: "With the current programme"}


def in_words(
    study: Study,
    scenarios: Scenarios,
    values: np.ndarray,
    summary: pd.DataFrame,
    differences: pd.DataFrame,
    outcomes: Mapping[str, xr.Dataset],
) -> list[str]:
    """`values` are the draws. `summary` is the impact on both sexes and all ages together."""
    clock = scenarios.clock
    by_scenario = summary.set_index(["programme", "quantity"])
    counts = f"{counted_as(study.headline)} {per_population(study)}"
    gaps = differences.query("sex == 'both' and age == 'all' and quantity == 'cases_averted'")
    against_current = gaps[gaps["against"] == CURRENT].set_index("programme")

    lines = [*_against_threshold(study.headline, clock, outcomes), *scenarios.notes]
    for scenario in scenarios:
        if not scenario.own:
            continue
        name = scenario.name
        rows = by_scenario.loc[name]
        if name == CURRENT and AVERTED_SO_FAR in rows.index and study.last_year > clock.start:
            lines.append(
                f"By the end of {min(study.last_year, clock.end)}, vaccination had averted "
                f"{_figure(rows.loc[AVERTED_SO_FAR], ',.0f')} {counts}."
            )
        sentences = [
            f"{name}: {_course(study.headline, clock, rows)}, which averts "
            f"{_figure(rows.loc['cases_averted'], ',.0f')} {counts}."
        ]
        if name in against_current.index:
            more = _figure(against_current.loc[name], "+,.0f")
            sentences.append(f"That is {more} against {CURRENT}.")
        numbers = study.numbers(scenario.named, values.mean(axis=0))
        sentences += [
            coverage_in_words(scenario, study.population, numbers),
            _long_run(study, rows),
        ]
        lines.append(" ".join(filter(None, sentences)))
    return lines


def threshold_in_words(measure: Measure) -> str:
    """Such as "age-standardised cervical cancer in females"."""
    standardised = "age-standardised " if measure.standard else ""
    whose = f" in {measure.sex}s" if measure.sex in SEXES else ""
    return f"{standardised}{measure.phrase}{whose}"


def _against_threshold(
    measure: Measure, clock: Clock, outcomes: Mapping[str, xr.Dataset]
) -> list[str]:
    if not measure.threshold:
        return []
    lines = [
        f"The goal is to keep {threshold_in_words(measure)} below {measure.threshold:g} "
        f"{measure.unit}."
    ]
    for name, outcome in outcomes.items():
        under = _UNDER.get(name, f"With {name}")
        lines.append(f"{under}, {_when_met(outcome[YEAR_BELOW], clock)}")
    return lines


def _when_met(draws: xr.DataArray, clock: Clock) -> str:
    years = draws.to_numpy()
    start = draws.attrs["start"]
    end = clock.in_words(clock.end)
    low, median, high = np.quantile(years, [0.025, 0.5, 0.975], method="inverted_cdf")
    chance = f"The chance of meeting it by {end} is {_chance(np.isfinite(years).mean())}."
    if high <= start:
        return "it was always met: the level is below it from the start, and stays there."
    if median <= start:
        always = _chance(np.mean(years <= start))
        return f"it was probably always met (the chance is {always}). {chance}"
    if np.isinf(low):
        return f"it is not met by {end}. {chance}"
    if np.isinf(median):
        return f"it is probably not met by {end}. {chance}"
    earliest = "always" if low <= start else f"{low:g}"
    latest = f"after {end}" if np.isinf(high) else f"{high:g}"
    return (
        f"it is met from about {clock.in_words(median)} (95% interval: {earliest} to {latest}). "
        f"{chance}"
    )


def _chance(share: float) -> str:
    if share > 0.99:
        return "over 99%"
    if share < 0.01:
        return "under 1%"
    return f"{share:.0%}"


def _figure(row: pd.Series | pd.DataFrame, style: str) -> str:
    """A mean and its interval."""
    mean, low, high = np.round(row[["mean", "low", "high"]].to_numpy(float), 3) + 0.0
    return f"{mean:{style}} ({low:{style}} to {high:{style}})"


def _course(measure: Measure, clock: Clock, rows: pd.DataFrame | pd.Series) -> str:
    first, last = (_figure(rows.loc[quantity], ".2f") for quantity in level_names(measure))
    end = clock.in_words(clock.end)
    return f"{measure.phrase} goes from {first} to {last} {measure.unit} by {end}"


def _long_run(study: Study, rows: pd.DataFrame | pd.Series) -> str:
    settling = "The horizon is too short to tell when it settles."
    if not np.isnan(rows["mean"]["years_to_equilibrium"]):
        settling = f"It settles after {_figure(rows.loc['years_to_equilibrium'], '.0f')} years."
    if not study.declaration.r0_decides:
        return f"{settling} {NO_THRESHOLD}"
    return (
        f"{settling} The chance that the infection itself is eliminated some day (its reproduction "
        f"number falls below 1) is {_chance(rows['mean']['probability_of_elimination'])}."
    )
