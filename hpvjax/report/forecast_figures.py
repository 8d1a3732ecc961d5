"""The figures of a forecast: a line for each programme, and a band for the one that is chosen."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.forecast.ages import ALL_AGES
from hpvjax.forecast.forecast import Forecast
from hpvjax.forecast.outcomes import SHARE_OF_CASES, held_against_threshold
from hpvjax.forecast.phrases import (
    capitalised,
    count_title,
    measure_in_words,
    threshold_in_words,
    unit_in_words,
    with_and_without,
)
from hpvjax.forecast.tables import of_all_types, rows_where
from hpvjax.inference.bands import band_of
from hpvjax.likelihoods.rows import periods_of, row_weights
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel, on_one_scale
from hpvjax.report.fit_figures import fit_by_year
from hpvjax.report.row_figures import draw_course
from hpvjax.study.scenarios import CURRENT

_YEARS_AFTER_DATA = 10
_MOST_OF_A_LIFE = 0.7
_TOO_LOW_TO_SHOW = 0.01  # of the highest value at any age


class ForecastFigures:
    """Draws the figures of one forecast, from rows that it picks out of its table once."""

    def __init__(self, forecast: Forecast) -> None:
        self._forecast = forecast
        self._study = study = forecast.study
        self._clock = forecast.scenarios.clock
        self._looks = style.programme_styles(forecast.scenarios)
        self.names = [scenario.name for scenario in forecast.scenarios]
        chosen = forecast._overview.chosen
        self.chosen = chosen if chosen in self.names else self.names[0]
        self._of_all_types = of_all_types(forecast.table)
        self._by_type = rows_where(
            forecast.table, **held_against_threshold(study.headline), measure=study.headline.name
        )
        self._headline = of_all_types(self._by_type)
        self.data_points = _data_points(forecast, self._headline)

    def _draw(self, panel: Panel, rows: pd.DataFrame, x: str = "", mean: str = "mean") -> Panel:
        """Draw each programme's rows, by default over time, on an axis from 0."""
        programmes = np.asarray(rows["programme"].array)
        columns = x or self._clock.column, mean, "low", "high"
        courses = np.column_stack([rows[name].to_numpy(float) for name in columns])
        for place, name in enumerate(self.names):
            draw_course(panel, courses[programmes == name], place, **self._looks[name])
        panel.reach(0)
        return panel

    def _chart(self, panels: list[Panel], xlabel: str = "", **layout: Any) -> Chart:
        chosen = self.names.index(self.chosen)
        return Chart(panels, xlabel or self._clock.axis_title, chosen=chosen, **layout)

    def sexes_of(self, measure: Measure) -> list[str]:
        """Return those in which a measure is ever above 0."""
        rows = rows_where(self._of_all_types, age=ALL_AGES, measure=measure.name)
        return [sex for sex in SEXES if rows_where(rows, sex=sex)["high"].any()]

    def headline(self) -> Chart:
        """Return the headline measure over the whole horizon, with its goal and its data."""
        measure = self._study.headline
        title = capitalised(threshold_in_words(measure))
        panel = Panel(title, capitalised(unit_in_words(measure)))
        if stop := self._forecast.scenarios.stop:  # which only the draws have
            means = self._forecast._overview.of("headline", [stop.name])[0].mean(axis=1)
            panel.line(self._clock.labels[1:], means, **self._looks[stop.name])
        self._draw(panel, self._headline)
        if measure.threshold:
            goal = {"dashes": style.DOTTED, "label": f"The goal: {measure.threshold:g}"}
            panel.line(panel.extremes()[:, 0], measure.threshold, **goal)
        panel.dots(self.data_points.index, self.data_points)
        return self._chart([panel], height=230, names_lines=True)

    def cohorts(self) -> Chart:
        """Return each birth cohort's risk of each rate, if it is followed through most of life."""
        table = self._forecast.cohorts
        oldest = table["to_age"].max()
        table = table[table["to_age"] >= _MOST_OF_A_LIFE * oldest]
        table = table.assign(**100 * table[["risk", "low", "high"]])
        last_whole = table.loc[table["to_age"] == oldest, "born"].max()
        panels = []
        for (name, sex), rows in table.groupby(["measure", "sex"], sort=False):
            if rows["high"].any():
                panel = Panel(self._study.measure_named(str(name)).title, f"For each 100 {sex}s")
                panels.append(self._draw(panel, rows, "born", "risk"))
                panel.line(last_whole, panel.extremes()[:, 1], size=1, dashes=style.DOTTED)
        return self._chart(panels, "Year of birth", columns=2, height=180)

    def every_measure(self) -> Chart:
        """Return all ages together over time, in a panel for each measure and sex."""
        table = rows_where(self._of_all_types, age=ALL_AGES)
        panels = []
        for measure in self._study.measures:
            rows = rows_where(table, measure=measure.name)
            own = []
            for sex in self.sexes_of(measure):
                panel = Panel(measure.title, f"In {sex}s, {unit_in_words(measure)}")
                own.append(self._draw(panel, rows_where(rows, sex=sex)))
            panels += on_one_scale(own)
        return self._chart(panels or [Panel()], columns=4, height=120)

    def by_age(self, sex: str) -> Chart:
        """Return one sex's headline measure over time, in a panel for each age band."""
        measure = self._study.headline
        by_age = rows_where(self._of_all_types, measure=measure.name, sex=sex).groupby("age")
        highest = by_age["high"].max()[list(self._study.structure.followed.age_bands)]
        panels = []
        for age in highest.index[highest >= _TOO_LOW_TO_SHOW * highest.max()]:
            rows = by_age.get_group(age)
            panels.append(panel := self._draw(Panel(f"Aged {age}"), rows))
            surveyed = rows_where(rows, programme=self.chosen)
            for bound in ("survey_low", "survey_high"):
                panel.line(
                    surveyed[self._clock.column], surveyed[bound], size=0.8, dashes=style.DOTTED
                )
        label = f"{measure.title} in {sex}s ({unit_in_words(measure)})"
        return self._chart(panels, ylabel=label, columns=5, height=80)

    def by_level(self) -> Chart:
        """Return the headline in the stratum and outside it, and the stratum's share of cases."""
        measure = self._study.headline
        stratum = self._study.people.stratum
        assert stratum is not None
        titles = with_and_without(stratum)
        labels = held_against_threshold(measure) | {"measure": measure.name}
        panels = [
            self._draw(
                Panel(f"People {whom}", measure_in_words(measure)),
                rows_where(self._forecast.table, among=level, **labels),
            )
            for level, whom in titles.items()
        ]
        share = Panel(f"Share of {measure.counted_as}", f"In people {titles[stratum.name]} (%)")
        return self._chart([*panels, self._draw_yearly(share, SHARE_OF_CASES)])

    def workload(self) -> Chart:
        """Return each year's tests of each kind, and its treatments."""
        names = self._forecast.scenarios.workload
        panels = [self._draw_yearly(Panel(count_title(x), "In the year"), x) for x in names]
        return self._chart(panels, columns=4, height=120)

    def _draw_yearly(self, panel: Panel, quantity: str) -> Panel:
        """Draw a quantity of the forecast's draws over time."""
        bands = np.array(band_of(self._forecast._overview.of(quantity, self.names)))
        for place, name in enumerate(self.names):
            course = np.column_stack([self._clock.labels[1:], *bands[:, place]])
            draw_course(panel, course, place, **self._looks[name])
        panel.reach(0)
        return panel

    def by_type(self) -> Chart:
        """Return the headline measure over time, in a panel for each group of types."""
        panels = [
            self._draw(Panel(group.title), rows_where(self._by_type, type=group.name))
            for group in self._study.types
        ]
        label = measure_in_words(self._study.headline)
        return self._chart(on_one_scale(panels), ylabel=label, columns=4)

    def observed(self) -> Chart:
        """Return the series that the data follow, up to some years after the last of them."""
        series = self._forecast.series
        shown = series[series["year"] <= self._study.last_year + _YEARS_AFTER_DATA]
        chart = fit_by_year(self._study, shown, draw_model=self._draw)
        return replace(chart, chosen=self.names.index(self.chosen))


def _data_points(forecast: Forecast, course: pd.DataFrame) -> pd.Series:
    """Return the model's value in each period that has data, times observed over expected cases."""
    if forecast.fit is None:
        return pd.Series(dtype=float)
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
    return pd.Series(points, dtype=float)
