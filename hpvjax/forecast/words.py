"""A forecast in sentences."""

import numpy as np
import xarray as xr

from hpvjax.forecast.outcomes import (
    AVERTED_SO_FAR,
    DIED_OUT,
    YEAR_BELOW,
    averted_name,
    level_names,
    per_population,
)
from hpvjax.inference.bands import band_of
from hpvjax.model.clock import Clock
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES, TypeGroup
from hpvjax.study import numbers
from hpvjax.study.coverage import coverage_in_words
from hpvjax.study.description import NO_THRESHOLD, standard_in_words
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import CURRENT, NONE, Scenarios
from hpvjax.study.study import Study

_UNDER = {NONE: "Without vaccination", CURRENT: "With the current programme"}
_EVERY_TYPE = "every type"
_THE_GROUP = "it"
_NOTABLE_DRIFT = 0.01  # of the level at the start
_ALWAYS_MET = "it was always met: the level is below it from the start, and stays there."


def in_words(
    study: Study, scenarios: Scenarios, values: np.ndarray, draws: xr.Dataset
) -> list[str]:
    """Return the sentences on all types together. `values` are draws of the study's parameters."""
    clock = scenarios.clock
    headline = study.headline
    overall = draws.sel(type=ALL_TYPES)
    counts = f"{headline.counted_as} {per_population(study)}"
    names = [scenario.name for scenario in scenarios]

    lines = [*_against_threshold(headline, clock, overall.sel(programme=names)), *scenarios.notes]
    if NONE in names:
        lines += _drift(headline, clock, overall.sel(programme=NONE))
    for scenario in scenarios:
        if not scenario.own:
            continue
        name = scenario.name
        own = overall.sel(programme=name)
        if name == CURRENT and study.last_year > clock.start:
            lines.append(
                f"By the end of {min(study.last_year, clock.end)}, vaccination had averted "
                f"{_figure(own[AVERTED_SO_FAR])} {counts}."
            )
        sentences = [
            f"{name}: {_course(headline, clock, own)}, which averts "
            f"{_figure(own['cases_averted'])} {counts} {clock.span_in_words}."
        ]
        if CURRENT in names and name != CURRENT:
            gap = own["cases_averted"] - overall["cases_averted"].sel(programme=CURRENT)
            sentences.append(_against_current(headline, gap))
        for other in study.counted_measures[1:]:
            sentences.append(f"{other.title}: {_figure(own[averted_name(other)])} fewer.")
        named = study.numbers(scenario.named, values.mean(axis=0))
        sentences += [coverage_in_words(scenario, study.declaration, named), _long_run(study, own)]
        lines.append(" ".join(filter(None, sentences)))
    before = draws.sel(programme=NONE)
    return lines + [_before_vaccination(x, before.sel(type=x.name)) for x in study.types]


def by_group_in_words(study: Study, scenarios: Scenarios, draws: xr.Dataset) -> list[str]:
    return [
        _of_group(study, scenarios, scenario, group, own)
        for scenario in scenarios
        for group in study.types
        if scenario.own
        and not (own := draws.sel(programme=scenario.name, type=group.name))[DIED_OUT].all()
    ]


def _against_current(measure: Measure, gap: xr.DataArray) -> str:
    if numbers.amount(_mean(gap)) == "0":
        return f"It gains nothing against {CURRENT}."
    count, word = (gap, "more") if _mean(gap) > 0 else (-gap, "fewer")
    return f"That is {_figure(count)} {word} {measure.counted_as} averted, against {CURRENT}."


def _before_vaccination(group: TypeGroup, draws: xr.Dataset) -> str:
    """Return a group's R0, and whether it is there at all."""
    each = " for each type" if len(group.members) > 1 else ""
    text = f"{group.title} has an R0 of {_figure(draws['R0'], '.2f')}{each}."
    has_died_out = draws[DIED_OUT].data
    if not has_died_out.any():
        return text
    if len(has_died_out) == 1:
        return f"{text} It has died out even without vaccination."
    share = "all" if has_died_out.all() else numbers.chance(has_died_out.mean())
    return f"{text} In {share} of the draws it has died out even without vaccination."


def _of_group(
    study: Study, scenarios: Scenarios, scenario: Scenario, group: TypeGroup, draws: xr.Dataset
) -> str:
    """Return what becomes of one group of types under one scenario."""
    opening = f"{scenario.name}, {group.title}:"
    if scenarios.leaves_alone(scenario, group):
        return f"{opening} nothing protects against it, so nothing is averted."
    text = (
        f"{opening} {_course(study.headline, scenarios.clock, draws)}, which averts "
        f"{_figure(draws['cases_averted'])} {study.headline.counted_as} "
        f"{scenarios.clock.span_in_words}."
    )
    if not study.declaration.r0_decides:
        return text
    text += f" {_elimination(_THE_GROUP, draws)}"
    # Where even full coverage may not eliminate it, the figure is NaN.
    least = draws["least_coverage"]
    if _mean(least) > 0:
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


def _against_threshold(measure: Measure, clock: Clock, draws: xr.Dataset) -> list[str]:
    if not measure.threshold:
        return []
    lines = [
        f"The goal is to keep {threshold_in_words(measure)} below {measure.threshold:g} "
        f"{unit_in_words(measure)}."
    ]
    for name in draws["programme"].data:
        under = _UNDER.get(name, f"With {name}")
        lines.append(f"{under}, {_when_met(draws[YEAR_BELOW].sel(programme=name).data, clock)}")
    return lines


def _when_met(years: np.ndarray, clock: Clock) -> str:
    start = clock.start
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


def _mean(draws: xr.DataArray) -> float:
    """Return the mean, which is NaN if many draws do not reach the outcome."""
    return float(band_of(draws.data).mean)


def _figure(draws: xr.DataArray, style: str = "") -> str:
    """Return a mean and its interval, or the only draw. Without a style, it is a count."""
    mean, low, high = map(float, band_of(draws.data))
    if draws.size == 1:
        return f"{mean:z{style}}" if style else numbers.amount(mean)
    if not style:
        return numbers.estimate(mean, low, high)
    return f"{mean:z{style}} ({low:z{style}} to {high:z{style}})"


def _course(measure: Measure, clock: Clock, draws: xr.Dataset) -> str:
    first, last = (_figure(draws[quantity], ".2f") for quantity in level_names(measure))
    # Where the goal is for other people, say whose figures these are.
    whose = (
        " in both sexes and all modelled ages" if measure.standard or measure.sex in SEXES else ""
    )
    unit = "per cent" if measure.unit == "%" else unit_in_words(measure)
    return (
        f"{measure.phrase}{whose} goes from {first} to {last} {unit} by {clock.in_words(clock.end)}"
    )


def _drift(measure: Measure, clock: Clock, draws: xr.Dataset) -> list[str]:
    """An ageing population moves a crude rate by itself, which can hide what a programme does."""
    first, last = (_mean(draws[quantity]) for quantity in level_names(measure))
    if abs(last - first) <= _NOTABLE_DRIFT * first:
        return []
    return [f"Even without vaccination, {_course(measure, clock, draws)}."]


def _long_run(study: Study, draws: xr.Dataset) -> str:
    settling = "The horizon is too short to tell when it settles."
    if not np.isnan(_mean(draws["years_to_equilibrium"])):
        settling = f"It settles after {_figure(draws['years_to_equilibrium'], '.0f')} years."
    if not study.declaration.r0_decides:
        return f"{settling} {NO_THRESHOLD}"
    subject = _EVERY_TYPE if study.types else "the infection itself"
    return f"{settling} {_elimination(subject, draws)}"


def _elimination(subject: str, draws: xr.Dataset) -> str:
    if draws.sizes["draw"] > 1:
        chance = numbers.chance(_mean(draws["probability_of_elimination"]))
        # A group's line follows that of all types, which says what is meant.
        meaning = "" if subject == _THE_GROUP else " (its reproduction number falls below 1)"
        return f"The chance that {subject} is eliminated some day{meaning} is {chance}."
    number = _mean(draws["reproduction_number"])
    if subject == _EVERY_TYPE:
        fate = "every type is eliminated some day" if number < 1 else "some type persists"
        return f"The largest reproduction number ends at {number:.2f}, so {fate}."
    fate = "is eliminated some day" if number < 1 else "persists"
    return f"The reproduction number ends at {number:.2f}, so {subject} {fate}."
