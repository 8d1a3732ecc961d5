"""A forecast in sentences."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hpvjax.forecast import numbers
from hpvjax.forecast.outcomes import (
    AVERTED_SO_FAR,
    DIED_OUT,
    YEAR_BELOW,
    Outcome,
    Outcomes,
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
from hpvjax.study.description import NO_THRESHOLD, standard_in_words
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study

_UNDER = {NONE: "Without vaccination", CURRENT: "With the current programme"}
_EVERY_TYPE = "every type"
_THE_GROUP = "it"
_NOTABLE_DRIFT = 0.01  # of the level at the start
_ALWAYS_MET = "it was always met: the level is below it from the start, and stays there."


def in_words(
    study: Study,
    scenarios: Scenarios,
    values: np.ndarray,
    summary: pd.DataFrame,
    differences: pd.DataFrame,
    outcomes: Mapping[str, Mapping[str, Outcomes]],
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
    if NONE in by_scenario.index:
        lines += _drift(study.headline, clock, by_scenario.loc[NONE])
    for scenario in scenarios:
        if not scenario.own:
            continue
        name = scenario.name
        rows = by_scenario.loc[name]
        if name == CURRENT and AVERTED_SO_FAR in rows.index and study.last_year > clock.start:
            lines.append(
                f"By the end of {min(study.last_year, clock.end)}, vaccination had averted "
                f"{_figure(rows.loc[AVERTED_SO_FAR])} {counts}."
            )
        sentences = [
            f"{name}: {_course(study.headline, clock, rows)}, which averts "
            f"{_figure(rows.loc['cases_averted'])} {counts} {clock.span_in_words}."
        ]
        if name in against_current.index:
            sentences.append(_against_current(study.headline, against_current.loc[name]))
        for other in study.counted_measures[1:]:
            sentences.append(f"{other.title}: {_figure(rows.loc[averted_name(other)])} fewer.")
        named = study.numbers(scenario.named, values.mean(axis=0))
        sentences += [coverage_in_words(scenario, study.population, named), _long_run(study, rows)]
        lines.append(" ".join(filter(None, sentences)))
    return lines + [_before_vaccination(x, summary, outcomes[x.name]) for x in study.types]


def by_group_in_words(
    study: Study,
    scenarios: Scenarios,
    summary: pd.DataFrame,
    outcomes: Mapping[str, Mapping[str, Outcomes]],
) -> list[str]:
    return [
        _of_group(study, scenarios, scenario, group, summary)
        for scenario in scenarios
        for group in study.types
        if scenario.own and not outcomes[group.name][scenario.name][DIED_OUT].draws.all()
    ]


def _against_current(measure: Measure, gap: pd.Series | pd.DataFrame) -> str:
    if numbers.amount(_estimate(gap)) == "0":
        return f"It gains nothing against {CURRENT}."
    sign, word = (1, "more") if _estimate(gap) > 0 else (-1, "fewer")
    count = _figure(gap, sign=sign)
    return f"That is {count} {word} {counted_as(measure)} averted, against {CURRENT}."


def _rows_of(summary: pd.DataFrame, programme: str, group: TypeGroup) -> pd.DataFrame:
    is_chosen = (summary["programme"] == programme) & (summary["type"] == group.name)
    return summary[is_chosen].set_index("quantity")


def _before_vaccination(
    group: TypeGroup, summary: pd.DataFrame, outcomes: Mapping[str, Outcomes]
) -> str:
    """A group's R0, and whether it is there at all. Every scenario gives the same."""
    name = next(iter(outcomes))
    r0 = _figure(_rows_of(summary, name, group).loc["R0"], ".2f")
    each = " for each type" if len(group.members) > 1 else ""
    text = f"{group.title} has an R0 of {r0}{each}."
    has_died_out = outcomes[name][DIED_OUT].draws
    if not has_died_out.any():
        return text
    if len(has_died_out) == 1:
        return f"{text} It has died out even without vaccination."
    share = "all" if has_died_out.all() else numbers.chance(has_died_out.mean())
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
        f"{_figure(rows.loc['cases_averted'])} {counted_as(study.headline)} "
        f"{scenarios.clock.span_in_words}."
    )
    if not study.declaration.r0_decides:
        return text
    text += f" {_elimination(_THE_GROUP, rows)}"
    # Where even full coverage may not eliminate it, the figure is NaN.
    least = rows.loc["least_coverage"]
    if _estimate(least) > 0:
        text += f" The least coverage that would eliminate it is {_figure(least, '.0%')}."
    return text


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def unit_in_words(measure: Measure) -> str:
    """Such as "per 100,000 a year"."""
    return f"per {measure.per:,} a year" if measure.is_rate and measure.per > 1 else measure.unit


def threshold_in_words(measure: Measure) -> str:
    """Such as "age-standardised cervical cancer (WHO standard) in females"."""
    subject = measure.phrase
    if measure.standard:
        subject = f"age-standardised {subject} ({standard_in_words(measure)})"
    whose = f" in {measure.sex}s" if measure.sex in SEXES else ""
    return f"{subject}{whose}"


def _against_threshold(
    measure: Measure, clock: Clock, outcomes: Mapping[str, Outcomes]
) -> list[str]:
    if not measure.threshold:
        return []
    lines = [
        f"The goal is to keep {threshold_in_words(measure)} below {measure.threshold:g} "
        f"{unit_in_words(measure)}."
    ]
    for name, outcome in outcomes.items():
        under = _UNDER.get(name, f"With {name}")
        lines.append(f"{under}, {_when_met(outcome[YEAR_BELOW], clock)}")
    return lines


def _when_met(outcome: Outcome, clock: Clock) -> str:
    years = outcome.draws
    start = outcome.start or 0
    end = clock.in_words(clock.end)
    if len(years) == 1:
        return _when_met_in_one_draw(years[0], start, clock)
    low, median, high = np.quantile(years, [0.025, 0.5, 0.975], method="inverted_cdf")
    chance = f"The chance of meeting it by {end} is {numbers.chance(np.isfinite(years).mean())}."
    if high <= start:
        return _ALWAYS_MET
    if median <= start:
        always = numbers.chance((years <= start).mean())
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


def _estimate(row: pd.Series | pd.DataFrame) -> float:
    """The mean, or the value of the only draw."""
    return float(np.asarray(row["value" if "value" in row else "mean"]))


def _figure(row: pd.Series | pd.DataFrame, style: str = "", sign: int = 1) -> str:
    """A mean and its interval, or the value of the only draw. Without a style, it is a count."""
    if "value" in row:
        value = sign * _estimate(row)
        return f"{value:z{style}}" if style else numbers.amount(value)
    mean, *ends = sign * row[["mean", "low", "high"]].to_numpy(float)
    low, high = sorted(ends)
    if not style:
        return numbers.estimate(mean, low, high)
    return f"{mean:z{style}} ({low:z{style}} to {high:z{style}})"


def _course(measure: Measure, clock: Clock, rows: pd.DataFrame | pd.Series) -> str:
    first, last = (_figure(rows.loc[quantity], ".2f") for quantity in level_names(measure))
    # Where the goal is for other people, say whose figures these are.
    whose = (
        " in both sexes and all modelled ages" if measure.standard or measure.sex in SEXES else ""
    )
    unit = "per cent" if measure.unit == "%" else unit_in_words(measure)
    return (
        f"{measure.phrase}{whose} goes from {first} to {last} {unit} by {clock.in_words(clock.end)}"
    )


def _drift(measure: Measure, clock: Clock, rows: pd.DataFrame | pd.Series) -> list[str]:
    """An ageing population moves a crude rate by itself, which can hide what a programme does."""
    first, last = (_estimate(rows.loc[quantity]) for quantity in level_names(measure))
    if abs(last - first) <= _NOTABLE_DRIFT * first:
        return []
    return [f"Even without vaccination, {_course(measure, clock, rows)}."]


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
        chance = numbers.chance(_estimate(rows.loc["probability_of_elimination"]))
        # A group's line follows that of all types, which says what is meant.
        meaning = "" if subject == _THE_GROUP else " (its reproduction number falls below 1)"
        return f"The chance that {subject} is eliminated some day{meaning} is {chance}."
    number = _estimate(rows.loc["reproduction_number"])
    if subject == _EVERY_TYPE:
        fate = "every type is eliminated some day" if number < 1 else "some type persists"
        return f"The largest reproduction number ends at {number:.2f}, so {fate}."
    fate = "is eliminated some day" if number < 1 else "persists"
    return f"The reproduction number ends at {number:.2f}, so {subject} {fate}."
