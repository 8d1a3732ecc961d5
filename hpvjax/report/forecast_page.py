"""The report of a vaccination forecast."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.forecast import Forecast
from hpvjax.forecast.outcomes import YEAR_BELOW, counted_as, held_against_threshold, per_population
from hpvjax.forecast.words import threshold_in_words
from hpvjax.model.structure import SEXES, SEXES_AND_BOTH
from hpvjax.report import style
from hpvjax.report.fit_page import assumptions
from hpvjax.report.page import Block, Page, Plot, in_words
from hpvjax.report.series_figure import series_figure

_YEARS_AFTER_DATA = 10


def forecast_page(forecast: Forecast) -> Page:
    study = forecast.fit.study
    headline = study.headline
    sections: dict[str, list[Block]] = {}
    if headline.threshold:
        caption = (
            "Each line is a scenario's expected course, and its band the range that the data allow "
            "(95%). A dot marks the year from which it is more likely than not to stay below the "
            "goal, and the legend gives that year."
        )
        sections["When the goal is met"] = [
            Plot("threshold", caption, partial(_against_threshold, forecast)),
            *filter(None, [study.description]),
        ]
    if len(forecast.series):
        near = forecast.series[forecast.series["year"] <= study.last_year + _YEARS_AFTER_DATA]
        caption = "The data over the fitted past, and the years that follow, with 95% bands."
        sections["What happened, and what comes next"] = [
            Plot("observed", caption, partial(series_figure, study, near))
        ]
    sections |= {
        "The forecast": [
            overview_plot(forecast),
            in_words(forecast.summary()),
            f"Totals and the fall are for year {forecast.scenarios.clock.end}, from "
            f"{forecast.draws:,} draws. Elimination means a reproduction number below 1. The "
            "least coverage is the one level, in all of the programme's lasting parts, that "
            "would eliminate.",
        ],
        "By age": [
            Plot(
                f"{style.file_name(headline.name)}-{sex}",
                f"{headline.title} in {sex}s by age. The band is the true value's uncertainty. "
                "Dotted lines bound what a survey would observe, under the first programme.",
                partial(_by_age, forecast, sex),
            )
            for sex in SEXES
        ],
        "Effort and effect": [
            Plot(
                "effect",
                f"Both sexes and all ages, {per_population(study)}.",
                partial(_effect, forecast),
            )
        ],
    }
    if len(forecast.differences):
        overall = forecast.differences.query("sex == 'both' and age == 'all'")
        sections["Differences between programmes"] = [
            "Each is taken draw by draw, so it is better known than the separate bands suggest.",
            in_words(overall.drop(columns=["sex", "age"])),
        ]
    if (observed := forecast.observed) is not None:
        sections["Beside what happened in Australia"] = [
            observed_plot(observed),
            in_words(observed.astype({"first_year": str, "last_year": str})),
        ]
    sections["Programmes"] = []
    for programme in forecast.programmes:
        sections["Programmes"] += [programme.in_words(), programme.table()]
    sections["The fit and its assumptions"] = [
        *forecast.fit.verdict(),
        *assumptions(forecast.fit.study),
    ]
    is_sound = not forecast.fit.doubts() and not forecast.failed_draws
    return Page(
        f"Vaccination forecast from {forecast.fit.study.name}",
        forecast.verdict(),
        is_sound,
        sections,
    )


def overview_plot(forecast: Forecast) -> Plot:
    caption = "All ages together, with 95% bands. No measure counts a vaccine's antibodies."
    return Plot("forecast", caption, partial(_overview, forecast))


def observed_plot(observed: pd.DataFrame) -> Plot:
    caption = "The forecast fall, with its 95% interval, beside the observed one."
    return Plot("australia", caption, partial(_beside_observed, observed))


def _against_threshold(forecast: Forecast) -> Figure:
    headline, table, axis = (
        forecast.fit.study.headline,
        forecast.table,
        forecast.scenarios.clock.column,
    )
    group, goal = held_against_threshold(headline), headline.threshold or 0
    rows = table[
        (table["measure"] == headline.name)
        & (table["sex"] == group["sex"])
        & (table["age"] == group["age"])
    ]
    figure, grid = style.panels(1, 1, 4.2)
    axes = grid[0, 0]
    labels = {}
    for index, (name, outcome) in enumerate(forecast._outcomes.items()):
        if np.isfinite(year := np.quantile(outcome[YEAR_BELOW], 0.5, method="inverted_cdf")):
            axes.plot(year, goal, "o", color=style.line_style(index)["color"], zorder=3)
            labels[name] = f"{name:.26} ({year:g})"
    style.draw_bands(axes, rows.replace({"programme": labels}), axis)
    axes.axhline(goal, color=style.INK, linewidth=1, label=f"The goal: {goal:g} {headline.unit}")
    title = threshold_in_words(headline)
    axes.set(
        title=title[0].upper() + title[1:],
        xlabel=forecast.scenarios.clock.axis_title,
        ylabel=style.axis_label(headline),
    )
    axes.set_ylim(0, 1.08 * max(goal, rows["high"].max()))
    return style.add_legend(figure)


def _overview(forecast: Forecast) -> Figure:
    measures = forecast.fit.study.measures
    figure, grid = style.panels(len(measures), 3, 2.5, gap=(0.6, 0.8))
    table = forecast.table.query("age == 'all'")
    for measure, row in zip(measures, grid, strict=True):
        rows = table[table["measure"] == measure.name]
        for sex, axes in zip(SEXES_AND_BOTH, row, strict=True):
            style.draw_bands(axes, rows[rows["sex"] == sex], forecast.scenarios.clock.column)
            axes.set(
                title=style.SEX_NAMES[sex],
                xlabel=forecast.scenarios.clock.axis_title,
                ylim=(0, 1.05 * rows["high"].max() or 1),
            )
        row[0].set_ylabel(style.axis_label(measure))
    return style.add_legend(figure)


def _by_age(forecast: Forecast, sex: str) -> Figure:
    labels, headline = forecast.fit.study.structure.age_labels, forecast.fit.study.headline
    labels = [*labels[:: -(-len(labels) // 19)], "all"]
    rows = forecast.table[
        (forecast.table["measure"] == headline.name) & (forecast.table["sex"] == sex)
    ]
    figure, grid = style.small_panels(labels, left=0.7)
    for age, axes in zip(labels, grid, strict=True):
        one = rows[rows["age"] == age]
        first = one[one["programme"] == forecast.programmes[0].name]
        axes.plot(
            first[forecast.scenarios.clock.column],
            first[["survey_low", "survey_high"]],
            ":",
            color=style.GREY,
            lw=0.8,
        )
        style.draw_bands(axes, one, forecast.scenarios.clock.column)
    figure.supxlabel(forecast.scenarios.clock.axis_title, fontsize=9)
    figure.supylabel(style.axis_label(headline).replace("\n", " "), fontsize=9, x=0.015)
    return style.add_legend(figure)


def _effect(forecast: Forecast) -> Figure:
    figure, grid = style.panels(1, 3, 3.0, gap=(0.85, 0.8))
    table = forecast.yearly.query("sex == 'both' and age == 'all'")
    headline = forecast.fit.study.headline
    labels = {
        "vaccinated": "People vaccinated in the year",
        "fall": f"Fall in {headline.phrase:.30} (%)",
        "cases_averted": f"{counted_as(headline).capitalize()} averted so far",
    }
    for (quantity, label), axes in zip(labels.items(), grid[0], strict=True):
        style.draw_bands(
            axes, table[table["quantity"] == quantity], forecast.scenarios.clock.column
        )
        axes.set(xlabel=forecast.scenarios.clock.axis_title, ylabel=label)
    return style.add_legend(figure)


def _beside_observed(table: pd.DataFrame) -> Figure:
    figure, grid = style.panels(1, 1, 3.0, left=2.8)
    axes, place = grid[0, 0], np.arange(len(table))
    axes.hlines(place, table["model_low"], table["model_high"], color=style.BLUE)
    axes.plot(table["model"], place, "o", color=style.BLUE, label="Forecast")
    axes.plot(table["decline_percent"], place, "D", color=style.VERMILION, label="Observed")
    years = [
        f"{a}" if a == b else f"{a}-{b}" for a, b in table[["first_year", "last_year"]].to_numpy()
    ]
    axes.set_yticks(
        place, table["sex"] + " " + table["age"] + ", " + years + " (" + table["source"] + ")"
    )
    axes.set(
        xlim=(0, 100), ylim=(len(table) - 0.5, -0.5), xlabel="Fall since before vaccination (%)"
    )
    return style.add_legend(figure)
