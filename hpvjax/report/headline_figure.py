"""A forecast's first figure: the headline measure over the whole horizon, with the data on it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.forecast import Forecast
from hpvjax.forecast.outcomes import YEAR_BELOW, held_against_threshold
from hpvjax.forecast.overview import headline_rows
from hpvjax.forecast.tables import of_all_types
from hpvjax.forecast.words import capitalised, threshold_in_words
from hpvjax.likelihoods.rows import periods_of, row_weights
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.page import Plot
from hpvjax.study.scenarios import CURRENT


def headline_plot(forecast: Forecast) -> Plot:
    study = forecast.study
    course = of_all_types(headline_rows(study, forecast.table))
    points = _data_points(forecast, course)
    caption = "Each line is what a programme is expected to do"
    if forecast.solved_draws > 1:
        basis = "data" if forecast.fit else "priors"
        caption += f", and its band is the range that the {basis} allow (95%)"
    caption += "."
    if study.headline.threshold:
        likely = " more likely than not" if forecast.solved_draws > 1 else ""
        caption += f" A coloured dot marks the year from which it{likely} stays below the goal."
    if len(points):
        caption += (
            " Black dots are the data, carried over to these ages by their ratio to the model "
            "(indirect standardisation)."
        )
    name = "threshold" if study.headline.threshold else "headline"
    return Plot(name, caption, lambda: _draw(forecast, course, points), has_phone_form=True)


def _data_points(forecast: Forecast, course: pd.DataFrame) -> pd.Series:
    """Return the model's value in each period that has data, times observed over expected cases."""
    if forecast.fit is None:
        return pd.Series()
    study = forecast.study
    clock = forecast.scenarios.clock
    headline = study.headline
    sex = held_against_threshold(headline)["sex"]
    data = study.data.assign(model=forecast.fit.group("fitted")["model"].to_numpy())
    data = data[
        (data["measure"] == headline.name)
        & (data["unit"] == headline.unit)
        & (np.array(study.types_of_rows) == ALL_TYPES)
        & ((data["sex"] == sex) | (sex == "both"))
        & data[["activity", "among", "born"]].isna().all(axis=1)
        & (data["time"].isna() | (data["time"] == data["time"].max()))
    ]
    periods = periods_of(data["year"]) if clock.is_calendar else np.full((len(data), 2), np.nan)
    data = data.assign(
        people=[row_weights(row, study.population, study.measures)[1] for row in data.itertuples()],
        middle=np.nan_to_num(periods.mean(axis=1), nan=clock.start),
    )
    # Without a programme of the study's own, all scenarios share one past.
    past = CURRENT if study.programme else course["programme"].iloc[0]
    fitted = course[course["programme"] == past]
    points = {}
    for middle, rows in data.groupby("middle"):
        expected = rows["people"] @ rows["model"]
        if expected > 0:
            level = np.interp(middle, fitted[clock.column], fitted["mean"])
            points[middle] = level * (rows["people"] @ rows["value"]) / expected
    return pd.Series(points)


def _draw(forecast: Forecast, course: pd.DataFrame, points: pd.Series) -> Figure:
    headline = forecast.study.headline
    clock = forecast.scenarios.clock
    goal = headline.threshold or 0
    names = [scenario.name for scenario in forecast.scenarios]
    figure, axes = style.one_panel(4.2)

    labels = {}
    for index, name in enumerate(names if goal else ()):
        years = forecast.draws[YEAR_BELOW].sel(programme=name, type=ALL_TYPES)
        median_year = np.quantile(years.data, 0.5, method="inverted_cdf")
        if median_year <= clock.start:
            labels[name] = f"{name:.19} (always below)"
        elif np.isfinite(median_year):
            axes.plot(median_year, goal, "o", color=style.line_style(index)["color"], zorder=3)
            labels[name] = f"{name:.26} ({median_year:g})"
    style.draw_bands(axes, course.replace({"programme": labels}), clock.column)
    if len(points):
        axes.plot(points.index, points, "o", color=style.INK, markersize=4.5, label="Data")
    if goal:
        axes.axhline(goal, color=style.INK, linewidth=1, label=f"The goal: {goal:g}")
    axes.set(
        title=style.wrapped(capitalised(threshold_in_words(headline))),
        xlabel=clock.axis_title,
        ylabel=style.axis_label(headline),
        ylim=(0, 1.08 * max([goal, course["high"].max(), *points]) or 1),
    )
    return style.add_legend(figure)
