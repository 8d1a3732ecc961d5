"""A forecast in sentences."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.outcomes import CROSSING, SO_FAR, counted_as, level_names, per_population
from hpvjax.forecast.scenarios import CURRENT, NONE, Outlook
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES
from hpvjax.study.description import NO_THRESHOLD
from hpvjax.study.study import Study


def in_words(
    study: Study,
    outlook: Outlook,
    summary: pd.DataFrame,
    differences: pd.DataFrame,
    outcomes: Mapping[str, xr.Dataset],
) -> list[str]:
    """`summary` is the impact on both sexes and all ages together."""
    by_scenario, lines = (
        summary.set_index(["programme", "quantity"]),
        [*_crossings(study, outlook, outcomes), *outlook.notes],
    )
    counts = f"{counted_as(study.measures[0])} {per_population(study.structure)}"
    gaps = differences.query("sex == 'both' and age == 'all' and quantity == 'cases_averted'")
    added = gaps[gaps["against"] == CURRENT].set_index("programme")
    for name in (scenario.name for scenario in outlook.scenarios if scenario.own):
        rows = by_scenario.loc[name]
        if outlook.is_dated and name == CURRENT and study.last_year >= outlook.first_year:
            year = min(study.last_year, outlook.last_year)
            lines.append(
                f"By the end of {year}, vaccination had averted "
                f"{_figure(rows.loc[SO_FAR], ',.0f')} {counts}."
            )
        lines.append(
            f"{name}: {_course(study, outlook, rows)}, which averts "
            f"{_figure(rows.loc['cases_averted'], ',.0f')} {counts}."
        )
        if outlook.is_dated and name in added.index:
            lines[-1] += f" That is {_figure(added.loc[name], '+,.0f')} against {CURRENT}."
        lines[-1] += f" {_long_run(study, rows)}"
    return lines


def threshold_in_words(headline: Measure) -> str:
    """Such as "age-standardised cervical cancer in females"."""
    whose = f" in {headline.sex}s" if headline.sex in SEXES else ""
    return f"{'age-standardised ' * bool(headline.standard)}{headline.phrase}{whose}"


def _crossings(study: Study, outlook: Outlook, outcomes: Mapping[str, xr.Dataset]) -> list[str]:
    if not (headline := study.measures[0]).threshold:
        return []
    lines = [
        f"The goal is to keep {threshold_in_words(headline)} below {headline.threshold:g} "
        f"{headline.unit}."
    ]
    prefix = "" if outlook.is_dated else "year "
    end = f"{prefix}{outlook.last_year}"
    for name, outcome in outcomes.items():
        years = outcome[CROSSING[0]].to_numpy()
        low, median, high = np.quantile(years, [0.025, 0.5, 0.975], method="inverted_cdf")
        under = {NONE: "Without vaccination", CURRENT: "With the current programme"}.get(
            name, f"With {name}"
        )
        share = np.isfinite(years).mean()
        odds = "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"
        chance = f"The chance of meeting it by {end} is {odds}."
        if np.isinf(median):
            lines.append(
                f"{under}, it is {'not' if np.isinf(low) else 'probably not'} met by {end}. "
                f"{chance}"
            )
        else:
            latest = f"after {end}" if np.isinf(high) else f"{high:g}"
            lines.append(
                f"{under}, it is met from about {prefix}{median:g} (95% interval: {low:g} to "
                f"{latest}). {chance}"
            )
    return lines


def _figure(row: pd.Series | pd.DataFrame, style: str) -> str:
    mean, low, high = np.round(row[["mean", "low", "high"]].to_numpy(float), 3) + 0.0
    return f"{mean:{style}} ({low:{style}} to {high:{style}})"


def _course(study: Study, outlook: Outlook, rows: pd.DataFrame | pd.Series) -> str:
    headline = study.measures[0]
    first, last = (_figure(rows.loc[quantity], ".2f") for quantity in level_names(headline))
    end = outlook.last_year if outlook.is_dated else f"year {outlook.last_year}"
    return f"{headline.phrase} goes from {first} to {last} {headline.unit} by {end}"


def _long_run(study: Study, rows: pd.DataFrame | pd.Series) -> str:
    settling = "The horizon is too short to tell when it settles."
    if not np.isnan(rows["mean"]["years_to_equilibrium"]):
        settling = f"It settles after {_figure(rows.loc['years_to_equilibrium'], '.0f')} years."
    if not study.declaration.r0_decides:
        return f"{settling} {NO_THRESHOLD}"
    return (
        f"{settling} The probability of elimination is "
        f"{rows['mean']['probability_of_elimination']:.0%}."
    )
