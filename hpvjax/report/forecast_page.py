"""The report of a vaccination forecast."""

import math
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.forecast import Forecast
from hpvjax.forecast.outcomes import YEAR_BELOW, counted_as, held_against_threshold, per_population
from hpvjax.forecast.scenarios import NONE
from hpvjax.forecast.tables import of_all_types
from hpvjax.forecast.words import achievements, threshold_in_words
from hpvjax.model.structure import SEXES, SEXES_AND_BOTH
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.fit_figures import fit_by_year
from hpvjax.report.fit_page import assumptions
from hpvjax.report.forecast_by_type import type_section
from hpvjax.report.page import Block, Page, Plot, in_words

_YEARS_AFTER_DATA = 10
_MOST_AGE_PANELS = 19  # with the panel for all ages, four rows of five
_EVERYONE = "sex == 'both' and age == 'all'"


def forecast_page(forecast: Forecast) -> Page:
    """Return the report of a forecast. A section with nothing to show is left out."""
    study = forecast.study
    sections = {
        "When the goal is met": _goal_section(forecast),
        "What each programme achieves": _achievements_section(forecast),
        "What happened, and what comes next": _past_section(forecast),
        "The forecast": _summary_section(forecast),
        "By type": type_section(forecast),
        "By age": _age_section(forecast),
        "Effort and effect": _effect_section(forecast),
        "Differences between programmes": _differences_section(forecast),
        "Beside what happened in Australia": _australia_section(forecast),
        "Programmes": _programmes_section(forecast),
    }
    if forecast.fit:
        sections["The fit and its assumptions"] = [*forecast.fit.verdict(), *assumptions(study)]
    else:
        sections["Assumptions"] = assumptions(study, is_fitted=False)
    return Page(
        title=f"Vaccination forecast from {study.name}",
        verdict=forecast.verdict(),
        sound=not forecast.doubts(),
        sections={heading: blocks for heading, blocks in sections.items() if blocks},
    )


def _with_bands(forecast: Forecast) -> str:
    """Return the end of a caption. One draw has no bands."""
    return ", with 95% bands" if forecast.draws > 1 else ""


def _goal_section(forecast: Forecast) -> list[Block]:
    study = forecast.study
    if not study.headline.threshold:
        return []
    if forecast.draws == 1:
        caption = (
            "Each line is a scenario's course. A dot marks the year from which it stays below the "
            "goal, and the legend gives that year."
        )
    else:
        caption = (
            "Each line is a scenario's expected course, and its band the range that the "
            f"{'data' if forecast.fit else 'priors'} allow (95%). A dot marks the year from which "
            "it is more likely than not to stay below the goal, and the legend gives that year."
        )
    plot = Plot("threshold", caption, partial(_against_threshold, forecast))
    return [plot, study.description] if study.description else [plot]


def _achievements_section(forecast: Forecast) -> list[Block]:
    study = forecast.study
    if not study.people.demography:
        return []
    clock = forecast.scenarios.clock
    intervals = ", with 95% intervals" if forecast.draws > 1 else ""
    return [
        achievements(study, forecast.scenarios, forecast.for_reading(forecast.summary())),
        f"Totals to {clock.end} {per_population(study)}, against no vaccination and undiscounted"
        f"{intervals}. They count each year's own people, so cases change even without "
        "vaccination. People leave an age group at a constant rate, so a birth cohort spreads out "
        "as it ages. That moves the fall by a few points, and the year below the threshold by a "
        "few years.",
    ]


def _past_section(forecast: Forecast) -> list[Block]:
    study = forecast.study
    series = forecast.series
    if not len(series):
        return []
    shown = series[series["year"] <= study.last_year + _YEARS_AFTER_DATA]
    past = "The data over the fitted past"
    if forecast.fit is None:
        past = "The data, which were not fitted, over the model's past"
    caption = f"{past}, and the years that follow{_with_bands(forecast)}."
    return [Plot("observed", caption, partial(fit_by_year, study, shown))]


def _summary_section(forecast: Forecast) -> list[Block]:
    together = "All ages and types" if forecast.study.types else "All ages"
    caption = (
        f"{together} together{_with_bands(forecast)}. No measure counts a vaccine's antibodies."
    )
    draws = f", from {forecast.draws:,} draws" if forecast.draws > 1 else ""
    note = (
        f"Totals and the fall are for year {forecast.scenarios.clock.end}{draws}. Elimination "
        "means a reproduction number below 1. The least coverage is the one level, in all of the "
        "programme's lasting parts, that would eliminate."
    )
    if forecast.study.types:
        note += " Here these are of whichever type is the hardest to eliminate."
    return [
        Plot("forecast", caption, partial(_overview, forecast)),
        in_words(forecast.for_reading(of_all_types(forecast.summary()))),
        note,
    ]


def _age_section(forecast: Forecast) -> list[Block]:
    headline = forecast.study.headline
    plots: list[Block] = []
    for sex in SEXES:
        name = f"{style.file_name(headline.name)}-{sex}"
        caption = f"{headline.title} in {sex}s by age."
        if forecast.draws > 1:
            caption += " The band is the true value's uncertainty."
        if forecast.fit:
            caption += " Dotted lines bound what a survey would observe, under the first programme."
        plots.append(Plot(name, caption, partial(_by_age, forecast, sex)))
    return plots


def _effect_section(forecast: Forecast) -> list[Block]:
    caption = f"Both sexes and all ages, {per_population(forecast.study)}."
    return [Plot("effect", caption, partial(_effect, forecast))]


def _differences_section(forecast: Forecast) -> list[Block]:
    if not len(forecast.differences):
        return []
    overall = of_all_types(forecast.differences).query(_EVERYONE)
    table = in_words(forecast.for_reading(overall).drop(columns=["sex", "age"]))
    if forecast.draws == 1:
        return [table]
    return [
        "Each is taken draw by draw, so it is better known than the separate bands suggest.",
        table,
    ]


def _australia_section(forecast: Forecast) -> list[Block]:
    observed = forecast.observed
    if observed is None:
        return []
    caption = "The forecast fall, with its 95% interval, beside the observed one."
    table = observed.astype({"first_year": str, "last_year": str})
    if forecast.draws == 1:
        caption = "The forecast fall, beside the observed one."
        table = table.drop(columns=["model_low", "model_high"])
    return [
        Plot("australia", caption, partial(_beside_observed, observed)),
        in_words(table),
    ]


def _programmes_section(forecast: Forecast) -> list[Block]:
    blocks: list[Block] = []
    for programme in forecast.programmes:
        blocks += [programme.in_words(), programme.table()]
    return blocks


def _against_threshold(forecast: Forecast) -> Figure:
    """Return the headline measure over time, with each programme's median year below the goal."""
    headline = forecast.study.headline
    clock = forecast.scenarios.clock
    goal = headline.threshold or 0
    group = held_against_threshold(headline)
    table = of_all_types(forecast.table)
    rows = table[
        (table["measure"] == headline.name)
        & (table["sex"] == group["sex"])
        & (table["age"] == group["age"])
    ]
    figure, axes = style.one_panel(4.2)
    labels = {}
    for index, (name, outcome) in enumerate(forecast._outcomes[ALL_TYPES].items()):
        median_year = np.quantile(outcome[YEAR_BELOW], 0.5, method="inverted_cdf")
        if median_year <= outcome[YEAR_BELOW].attrs["start"]:
            labels[name] = f"{name:.26} (always below)"
        elif np.isfinite(median_year):
            axes.plot(median_year, goal, "o", color=style.line_style(index)["color"], zorder=3)
            labels[name] = f"{name:.26} ({median_year:g})"
    style.draw_bands(axes, rows.replace({"programme": labels}), clock.column)
    axes.axhline(goal, color=style.INK, linewidth=1, label=f"The goal: {goal:g} {headline.unit}")
    title = threshold_in_words(headline)
    axes.set(
        title=title[0].upper() + title[1:],
        xlabel=clock.axis_title,
        ylabel=style.axis_label(headline),
    )
    axes.set_ylim(0, 1.08 * max(goal, rows["high"].max()))
    return style.add_legend(figure)


def _overview(forecast: Forecast) -> Figure:
    """Return all ages together over time, in a panel for each measure and sex."""
    measures = forecast.study.measures
    clock = forecast.scenarios.clock
    table = of_all_types(forecast.table).query("age == 'all'")
    figure, grid = style.panels(len(measures), len(SEXES_AND_BOTH), 2.5, gap=(0.6, 0.8))
    for measure, row in zip(measures, grid, strict=True):
        rows = table[table["measure"] == measure.name]
        top = 1.05 * rows["high"].max() or 1  # a measure that is always 0 still needs an axis
        for sex, axes in zip(SEXES_AND_BOTH, row, strict=True):
            style.draw_bands(axes, rows[rows["sex"] == sex], clock.column)
            axes.set(title=style.SEX_NAMES[sex], xlabel=clock.axis_title, ylim=(0, top))
        row[0].set_ylabel(style.axis_label(measure))
    return style.add_legend(figure)


def _by_age(forecast: Forecast, sex: str) -> Figure:
    """Return the headline measure over time for one sex, in a panel for each age group."""
    study = forecast.study
    clock = forecast.scenarios.clock
    stride = math.ceil(study.structure.ages / _MOST_AGE_PANELS)
    ages = [*study.structure.age_labels[::stride], "all"]
    table = of_all_types(forecast.table)
    table = table[(table["measure"] == study.headline.name) & (table["sex"] == sex)]
    first_name = forecast.programmes[0].name if forecast.programmes else NONE
    figure, grid = style.small_panels(ages, left=0.7)
    for age, axes in zip(ages, grid, strict=True):
        rows = table[table["age"] == age]
        first_programme = rows[rows["programme"] == first_name]
        survey_bounds = first_programme[["survey_low", "survey_high"]]
        axes.plot(first_programme[clock.column], survey_bounds, ":", color=style.GREY, lw=0.8)
        style.draw_bands(axes, rows, clock.column)
    figure.supxlabel(clock.axis_title, fontsize=9)
    figure.supylabel(style.axis_label(study.headline).replace("\n", " "), fontsize=9, x=0.015)
    return style.add_legend(figure)


def _effect(forecast: Forecast) -> Figure:
    """Return the people vaccinated, the fall and the cases averted, over time."""
    headline = forecast.study.headline
    clock = forecast.scenarios.clock
    table = of_all_types(forecast.yearly).query(_EVERYONE)
    labels = {
        "vaccinated": "People vaccinated in the year",
        "fall": f"Fall in {headline.phrase:.30} (%)",
        "cases_averted": f"{counted_as(headline).capitalize()} averted so far",
    }
    figure, grid = style.panels(1, len(labels), 3.0, gap=(0.85, 0.8))
    for (quantity, label), axes in zip(labels.items(), grid[0], strict=True):
        style.draw_bands(axes, table[table["quantity"] == quantity], clock.column)
        axes.set(xlabel=clock.axis_title, ylabel=label)
    return style.add_legend(figure)


def _beside_observed(table: pd.DataFrame) -> Figure:
    """Return a line for each observed fall, with the forecast of it."""
    figure, axes = style.one_panel(3.0, left=2.8)
    y = np.arange(len(table))
    axes.hlines(y, table["model_low"], table["model_high"], color=style.BLUE)
    axes.plot(table["model"], y, "o", color=style.BLUE, label="Forecast")
    axes.plot(table["decline_percent"], y, "D", color=style.VERMILION, label="Observed")
    labels = []
    for row in table.itertuples():
        years = f"{row.first_year}"
        if row.last_year != row.first_year:
            years += f"-{row.last_year}"
        labels.append(f"{row.sex} {row.age}, {years} ({row.source})")
    axes.set_yticks(y, labels)
    axes.set(
        xlim=(0, 100), ylim=style.top_down(len(table)), xlabel="Fall since before vaccination (%)"
    )
    return style.add_legend(figure)
