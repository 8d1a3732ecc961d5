"""A forecast in sentences."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.forecast.outcomes import (
    AVERTED_SO_FAR,
    DIED_OUT,
    YEAR_BELOW,
    averted_name,
    counted_as,
    level_names,
    per_population,
)
from hpvjax.forecast.scenarios import CURRENT, NONE, Scenarios
from hpvjax.forecast.tables import of_all_types
from hpvjax.model.clock import Clock
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES, TypeGroup
from hpvjax.study.coverage import coverage_in_words
from hpvjax.study.description import NO_THRESHOLD
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

_UNDER = {NONE: "Without vaccination", CURRENT: "With the current programme"}
_EVERY_TYPE = "every type"
_THE_GROUP = "it"
_ALWAYS_MET = "it was always met: the level is below it from the start, and stays there."


def in_words(
    study: Study,
    scenarios: Scenarios,
    values: np.ndarray,
    summary: pd.DataFrame,
    differences: pd.DataFrame,
    outcomes: Mapping[str, Mapping[str, xr.Dataset]],
) -> list[str]:
    """`values` are the draws. `summary` is the impact on both sexes and all ages together.

    `outcomes` are by type set and scenario. Tables of one draw have a `value` and no interval.
    """
    clock = scenarios.clock
    by_scenario = of_all_types(summary).set_index(["programme", "quantity"])
    counts = f"{counted_as(study.headline)} {per_population(study)}"
    gaps = differences.query("sex == 'both' and age == 'all' and quantity == 'cases_averted'")
    against_current = gaps[gaps["against"] == CURRENT].set_index("programme")

    lines = [*_against_threshold(study.headline, clock, outcomes[ALL_TYPES]), *scenarios.notes]
    by_group = [_before_vaccination(x, summary, outcomes[x.name]) for x in study.types]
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
            sentences.append(f"That is {more} {counted_as(study.headline)} against {CURRENT}.")
        for other in study.counted_measures[1:]:
            fewer = _figure(rows.loc[averted_name(other)], ",.0f")
            sentences.append(f"{other.title}: {fewer} fewer.")
        numbers = study.numbers(scenario.named, values.mean(axis=0))
        sentences += [
            coverage_in_words(scenario, study.population, numbers),
            _long_run(study, rows),
        ]
        lines.append(" ".join(filter(None, sentences)))
        for group in study.types:
            if not outcomes[group.name][name][DIED_OUT].all():
                by_group.append(_of_group(study, scenarios, scenario, group, summary))
    return lines + by_group


def _rows_of(summary: pd.DataFrame, programme: str, group: TypeGroup) -> pd.DataFrame:
    is_chosen = (summary["programme"] == programme) & (summary["type"] == group.name)
    return summary[is_chosen].set_index("quantity")


def _before_vaccination(
    group: TypeGroup, summary: pd.DataFrame, outcomes: Mapping[str, xr.Dataset]
) -> str:
    """A group's R0, and whether it is there at all. Every scenario gives the same."""
    name = next(iter(outcomes))
    r0 = _figure(_rows_of(summary, name, group).loc["R0"], ".2f")
    each = " for each type" if len(group.members) > 1 else ""
    text = f"{group.title} has an R0 of {r0}{each}."
    has_died_out = outcomes[name][DIED_OUT].to_numpy()
    if not has_died_out.any():
        return text
    if len(has_died_out) == 1:
        return f"{text} It has died out even without vaccination."
    share = "all" if has_died_out.all() else _chance(has_died_out.mean())
    return f"{text} In {share} of the draws it has died out even without vaccination."


def _of_group(
    study: Study, scenarios: Scenarios, scenario: Scenario, group: TypeGroup, summary: pd.DataFrame
) -> str:
    """What becomes of one group of types under one scenario."""
    opening = f"{scenario.name}, {group.title}:"
    if scenarios.leaves_alone(scenario, group):
        return f"{opening} nothing protects against it, so nothing is averted."
    rows = _rows_of(summary, scenario.name, group)
    text = (
        f"{opening} {_course(study.headline, scenarios.clock, rows)}, which averts "
        f"{_figure(rows.loc['cases_averted'], ',.0f')} {counted_as(study.headline)}."
    )
    if not study.declaration.r0_decides:
        return text
    text += f" {_elimination(_THE_GROUP, rows)}"
    # Where even full coverage may not eliminate it, the figure is NaN.
    least = rows.loc["least_coverage"]
    if _estimate(least) > 0:
        text += f" The least coverage that would eliminate it is {_figure(least, '.0%')}."
    return text


def achievements(study: Study, scenarios: Scenarios, summary: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario, with what a ministry asks first, each with its interval."""
    headings = {"cases_averted": f"{counted_as(study.headline)} averted"}
    headings |= {averted_name(x): f"{x.phrase} averted" for x in study.counted_measures[1:]}
    headings["vaccinated"] = "people vaccinated"
    by_scenario = of_all_types(summary).set_index(["programme", "quantity"])
    table = []
    for scenario in scenarios:
        rows = by_scenario.loc[scenario.name]
        line = {"programme": scenario.name}
        line |= {heading: _figure(rows.loc[x], ",.0f") for x, heading in headings.items()}
        table.append(line)
    return pd.DataFrame(table)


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
    if len(years) == 1:
        return _when_met_in_one_draw(years[0], start, clock)
    low, median, high = np.quantile(years, [0.025, 0.5, 0.975], method="inverted_cdf")
    chance = f"The chance of meeting it by {end} is {_chance(np.isfinite(years).mean())}."
    if high <= start:
        return _ALWAYS_MET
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


def _when_met_in_one_draw(year: float, start: float, clock: Clock) -> str:
    if year <= start:
        return _ALWAYS_MET
    if np.isinf(year):
        return f"it is not met by {clock.in_words(clock.end)}."
    return f"it is met from {clock.in_words(year)}."


def _chance(share: float) -> str:
    if share > 0.99:
        return "over 99%"
    if share < 0.01:
        return "under 1%"
    return f"{share:.0%}"


def _estimate(row: pd.Series | pd.DataFrame) -> float:
    """The mean, or the value of the only draw."""
    return float(np.asarray(row["value" if "value" in row else "mean"]))


def _figure(row: pd.Series | pd.DataFrame, style: str) -> str:
    """A mean and its interval, or the value of the only draw."""
    if "value" in row:
        return f"{round(_estimate(row), 3) + 0.0:{style}}"
    mean, low, high = np.round(row[["mean", "low", "high"]].to_numpy(float), 3) + 0.0
    return f"{mean:{style}} ({low:{style}} to {high:{style}})"


def _course(measure: Measure, clock: Clock, rows: pd.DataFrame | pd.Series) -> str:
    first, last = (_figure(rows.loc[quantity], ".2f") for quantity in level_names(measure))
    end = clock.in_words(clock.end)
    return f"{measure.phrase} goes from {first} to {last} {measure.unit} by {end}"


def _long_run(study: Study, rows: pd.DataFrame | pd.Series) -> str:
    settling = "The horizon is too short to tell when it settles."
    if not np.isnan(_estimate(rows.loc["years_to_equilibrium"])):
        settling = f"It settles after {_figure(rows.loc['years_to_equilibrium'], '.0f')} years."
    if not study.declaration.r0_decides:
        return f"{settling} {NO_THRESHOLD}"
    subject = _EVERY_TYPE if study.types else "the infection itself"
    return f"{settling} {_elimination(subject, rows)}"


def _elimination(subject: str, rows: pd.DataFrame | pd.Series) -> str:
    if "probability_of_elimination" in rows.index:
        chance = _chance(_estimate(rows.loc["probability_of_elimination"]))
        # A group's line follows that of all types, which says what is meant.
        meaning = "" if subject == _THE_GROUP else " (its reproduction number falls below 1)"
        return f"The chance that {subject} is eliminated some day{meaning} is {chance}."
    number = _estimate(rows.loc["reproduction_number"])
    if subject == _EVERY_TYPE:
        fate = "every type is eliminated some day" if number < 1 else "some type persists"
        return f"The largest reproduction number ends at {number:.2f}, so {fate}."
    fate = "is eliminated some day" if number < 1 else "persists"
    return f"The reproduction number ends at {number:.2f}, so {subject} {fate}."
