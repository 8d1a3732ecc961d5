"""The report of a forecast: a brief that prints on one sheet, and an appendix for reviewers.

The appendix gives its inputs by the items of HPV-FRAME (Canfell et al. 2019, Papillomavirus
Research 8:100184, table A1).
"""

from typing import Any

import numpy as np
import pandas as pd

from hpvjax.forecast import phrases, words
from hpvjax.forecast.ages import ALL_AGES
from hpvjax.forecast.forecast import Forecast
from hpvjax.forecast.outcomes import SHARE_OF_CASES, held_against_threshold
from hpvjax.forecast.phrases import capitalised, measure_in_words, unit_in_words
from hpvjax.forecast.tables import of_all_types, rows_where, stack
from hpvjax.inference.bands import band_of
from hpvjax.likelihoods.rows import periods_of, row_weights
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import appraisal_page, fit_figures, style
from hpvjax.report.assumptions import model_section, screening_tables
from hpvjax.report.chart import Chart, Panel, on_one_scale
from hpvjax.report.page import Page, Plot, Section
from hpvjax.study import description
from hpvjax.study.coverage import coverage_in_words
from hpvjax.study.scenarios import CURRENT
from hpvjax.study.vaccines import TRIALS, FromTrials
from hpvjax.tables.words import period_label

_YEARS_AFTER_DATA = 10
_MOST_OF_A_LIFE = 0.7
_TOO_LOW_TO_SHOW = 0.01  # of the highest value at any age


def forecast_page(forecast: Forecast) -> Page:
    study, overview, appraisal = forecast.study, forecast._overview, forecast.appraisal
    courses = _Courses(forecast)
    assumed = words.weightiest_assumptions(overview, is_fitted=bool(forecast.fit))
    of_worth: dict[str, Section] = {}
    if appraisal:
        of_worth = appraisal_page.worth(appraisal, *appraisal.findings()[1:], appraisal.basis())
    sections: dict[str, Section] = {
        "": [overview.table(), words.basis_in_words(overview), courses.headline()],
        "The assumptions that matter most": [assumed],
        "Effort and effect": [overview.effort(), *words.past_in_words(overview)],
        "Differences between programmes": _differences(forecast),
        **of_worth,
        "Screening": courses.screening(),
        "In the stratum, and outside it": courses.by_level(),
        "Each birth cohort's risk": courses.by_cohort(),
        "By type": courses.by_type(),
        "In the long run": _long_run(forecast),
        "Every measure": courses.every_measure(),
        "By age": courses.by_age(),
        "Beside what happened in Australia": _australia(forecast.observed),
        "Inputs: uptake, efficacy and duration of protection": _programmes(forecast),
        "Inputs: tests and pathways": screening_tables(study, forecast.programmes),
        "Inputs: costs and health": appraisal_page.costs(appraisal) if appraisal else [],
        "Inputs: the burden of disease, and the fit to it": courses.beside_data(),
        "Inputs: natural history, immunity and behaviour": model_section(study, bool(forecast.fit)),
        "What no data tested": forecast.assumptions() + forecast.scenarios.shared_in_words(study),
    }
    title, sound = f"Forecast from {study.name}", not forecast.doubts()
    return Page(title, forecast._findings(), sound, sections, brief=2, chosen=overview.chosen)


class _Courses:
    """The sections whose figures have a line for each programme, and a band for the chosen one."""

    def __init__(self, forecast: Forecast) -> None:
        self.forecast, self.study, self.overview = forecast, forecast.study, forecast._overview
        self.measure = measure = self.study.headline
        self.clock = forecast.scenarios.clock
        self.looks = style.programme_styles(forecast.scenarios)
        self.names = [scenario.name for scenario in forecast.scenarios]
        self.chosen = self.overview.chosen if self.overview.chosen in self.names else self.names[0]
        self.of_all_types = of_all_types(forecast.table)
        self.of_headline = held_against_threshold(measure) | {"measure": measure.name}

    def _draw(self, panel: Panel, rows: pd.DataFrame, x: str = "", mean: str = "mean") -> Panel:
        """Draw each programme's rows, by default over time, on an axis from 0."""
        programmes = np.asarray(rows["programme"].array)
        columns = x or self.clock.column, mean, "low", "high"
        courses = np.column_stack([rows[name].to_numpy(float) for name in columns])
        for place, name in enumerate(self.names):
            panel.course(courses[programmes == name], place, **self.looks[name])
        panel.reach(0)
        return panel

    def _draw_yearly(self, panel: Panel, quantity: str) -> Panel:
        """Draw a quantity of the forecast's draws over time."""
        band = band_of(self.overview.of(quantity, self.names))
        axes = {"programme": self.names, self.clock.column: self.clock.labels[1:]}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        rows = pd.DataFrame({name: x.ravel() for name, x in band._asdict().items()}, index)
        return self._draw(panel, rows.reset_index())

    def _chart(self, panels: list[Panel], xlabel: str = "", **layout: Any) -> Chart:
        chosen = self.names.index(self.chosen)
        return Chart(panels, xlabel or self.clock.axis_title, chosen=chosen, **layout)

    def _sexes_of(self, measure: Measure) -> list[str]:
        """Return those in which a measure is ever above 0."""
        rows = rows_where(self.of_all_types, age=ALL_AGES, measure=measure.name)
        return [sex for sex in SEXES if rows_where(rows, sex=sex)["high"].any()]

    def headline(self) -> Plot:
        """Return the headline measure over the whole horizon, with its goal and its data."""
        forecast, measure = self.forecast, self.measure
        title = capitalised(phrases.threshold_in_words(measure))
        panel = Panel(title, capitalised(unit_in_words(measure)))
        if stop := forecast.scenarios.stop:  # which only the draws have
            means = self.overview.of("headline", [stop.name])[0].mean(axis=1)
            panel.line(self.clock.labels[1:], means, **self.looks[stop.name])
        rows = rows_where(self.of_all_types, **self.of_headline)
        self._draw(panel, rows)
        if measure.threshold:
            goal = {"dashes": style.DOTTED, "label": f"The goal: {measure.threshold:g}"}
            panel.line(panel.extremes()[:, 0], measure.threshold, **goal)
        caption = "Each line is what a programme is expected to do."
        if has_bands := forecast.solved_draws > 1:
            basis = "data" if forecast.fit else "priors"
            caption += f" The band of the same colour is the range that the {basis} allow (95%)."
        if points := _data_points(forecast, rows):
            panel.dots(list(points), list(points.values()))
            caption += " Dots are the data, carried over to these ages by their ratio to the model."
        chart = self._chart([panel], height=230, names_lines=True)
        bands = self.names if has_bands and len(self.names) > 1 else ()
        return Plot("threshold" if measure.threshold else "headline", caption, chart, bands)

    def screening(self) -> Section:
        """Give each year's tests of each kind, and its treatments."""
        if not (names := self.forecast.scenarios.workload):
            return
        yield self.overview.screening()
        panels = [self._draw_yearly(Panel(phrases.count_title(x), "In the year"), x) for x in names]
        caption = (
            "Treatments include those of the falsely positive. The table has the totals "
            f"{self.clock.span_in_words}. Its further treatments and deaths averted are against "
            "what is done now, so deaths include those that doses avert."
        )
        yield Plot("screening", caption, self._chart(panels, columns=4, height=120))

    def by_level(self) -> Section:
        """Give the headline in the stratum and outside it, and the stratum's share of cases."""
        if (stratum := self.study.people.stratum) is None:
            return
        titles = phrases.with_and_without(stratum)
        panels = []
        for level, whom in titles.items():
            rows = rows_where(self.forecast.table, among=level, **self.of_headline)
            panels.append(self._draw(Panel(f"People {whom}", measure_in_words(self.measure)), rows))
        share = Panel(
            f"Share of {self.measure.counted_as}", f"In people {titles[stratum.name]} (%)"
        )
        panels.append(self._draw_yearly(share, SHARE_OF_CASES))
        caption = "Each panel has its own scale. The table's levels are of the same measure."
        yield Plot("levels", caption, self._chart(panels))
        yield self.overview.levels()

    def by_cohort(self) -> Section:
        """Give each birth cohort's risk of each rate, if it is followed through most of life."""
        table = self.forecast.cohorts
        if not table["high"].any():
            return
        oldest = table["to_age"].max()
        table = table[table["to_age"] >= _MOST_OF_A_LIFE * oldest]
        table = table.assign(**100 * table[["risk", "low", "high"]])
        last_whole = table.loc[table["to_age"] == oldest, "born"].max()
        panels = []
        for (name, sex), rows in table.groupby(["measure", "sex"], sort=False):
            if rows["high"].any():
                panel = Panel(self.study.measure_named(str(name)).title, f"For each 100 {sex}s")
                panels.append(self._draw(panel, rows, "born", "risk"))
                panel.line(last_whole, panel.extremes()[:, 1], size=1, dashes=style.DOTTED)
        caption = (
            f"The expected number by the age of {oldest:g}, among those alive at the model's first "
            "age. Cohorts to the right of the dotted line are younger than that when the forecast "
            "ends, so they have only their risk until then."
        )
        yield Plot("cohorts", caption, self._chart(panels, "Year of birth", columns=2, height=180))

    def by_type(self) -> Section:
        """Give the headline over time, in a panel for each group of types."""
        if not (groups := self.study.types):
            return
        rows = rows_where(self.forecast.table, **self.of_headline)
        panels = [self._draw(Panel(x.title), rows_where(rows, type=x.name)) for x in groups]
        chart = self._chart(on_one_scale(panels), ylabel=measure_in_words(self.measure), columns=4)
        yield Plot("types", "Each group's own course, all on one scale.", chart)
        yield words.groups_in_words(self.overview)

    def every_measure(self) -> Section:
        """Give all ages together over time, in a panel for each measure and sex."""
        table = rows_where(self.of_all_types, age=ALL_AGES)
        panels = []
        for measure in self.study.measures:
            own = []
            for sex in self._sexes_of(measure):
                panel = Panel(measure.title, f"In {sex}s, {unit_in_words(measure)}")
                own.append(self._draw(panel, rows_where(table, measure=measure.name, sex=sex)))
            panels += on_one_scale(own)
        caption = "All ages together. No measure counts a vaccine's antibodies."
        yield Plot("forecast", caption, self._chart(panels or [Panel()], columns=4, height=120))

    def by_age(self) -> Section:
        """Give the headline over time in each age band, in a figure for each sex that has it."""
        measure = self.measure
        caption = "Each age has its own scale. Any with next to none is left out."
        if self.forecast.fit:
            caption += f" Dotted lines bound what a survey would see under {self.chosen}."
        for sex in self._sexes_of(measure):
            by_age = rows_where(self.of_all_types, measure=measure.name, sex=sex).groupby("age")
            highest = by_age["high"].max()[list(self.study.structure.followed.age_bands)]
            panels = []
            for age in highest.index[highest >= _TOO_LOW_TO_SHOW * highest.max()]:
                panels.append(panel := self._draw(Panel(f"Aged {age}"), by_age.get_group(age)))
                rows = rows_where(by_age.get_group(age), programme=self.chosen)
                for bound in ("survey_low", "survey_high"):
                    panel.line(rows[self.clock.column], rows[bound], size=0.8, dashes=style.DOTTED)
            label = f"{measure.title} in {sex}s ({unit_in_words(measure)})"
            chart = self._chart(panels, ylabel=label, columns=5, height=80)
            yield Plot(f"{style.file_name(measure.name)}-{sex}", caption, chart)

    def beside_data(self) -> Section:
        """Give the fit, and the series that the data follow, to some years after their last."""
        study, fit, series = self.study, self.forecast.fit, self.forecast.series
        if study.description:
            yield study.description
        if fit:
            fitted = fit.table()
            yield from [*fit.verdict(), *description.standardised_rates(study.measures, fitted)]
        if len(series) and len(followed := fit_figures.drawn_series(study)):
            shown = series[series["year"] <= study.last_year + _YEARS_AFTER_DATA]
            chart = fit_figures.by_year(study, followed, shown, self._draw)
            chart.chosen = self.names.index(self.chosen)
            past = "The data over the fitted past" if fit else "The data, unfitted, over the past"
            yield Plot("observed", f"{past}, and ten years more.", chart)
        if fit:
            yield fit_figures.rows_in_words(study, fitted)


def _data_points(forecast: Forecast, course: pd.DataFrame) -> dict[Any, float]:
    """Return the model's value in each period that has data, times observed over expected cases."""
    if forecast.fit is None:
        return {}
    study, clock = forecast.study, forecast.scenarios.clock
    sex = held_against_threshold(study.headline)["sex"]
    data = study.data.assign(model=forecast.fit.group("fitted")["model"].to_numpy())
    data = data[
        (data["measure"] == study.headline.name)
        & (data["unit"] == study.headline.unit)
        & (np.array(study.types_of_rows) == ALL_TYPES)
        & ((data["sex"] == sex) | (sex == "both"))
        & fit_figures.is_of_everyone(data)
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
        if (expected := rows["people"] @ rows["model"]) > 0:
            level = np.interp(middle, fitted[clock.column], fitted["mean"])
            points[middle] = level * (rows["people"] @ rows["value"]) / expected
    return points


def _differences(forecast: Forecast) -> Section:
    if len(table := forecast._overview.differences()):
        yield table
    if len(table) and forecast.solved_draws > 1:
        yield "Each is taken draw by draw, so it is better known than the separate figures suggest."


def _long_run(forecast: Forecast) -> Section:
    """Give the table of what each programme comes to, and whether it eliminates the infection."""
    if not forecast.programmes:
        return
    yield forecast._overview.long_run()
    note = (
        "An infection is eliminated some day if its reproduction number falls below 1. There is no "
        "least coverage where even full coverage may not eliminate it."
    )
    if not forecast.study.declaration.r0_decides:
        note = description.NO_THRESHOLD
    if not forecast.study.types:
        note += " There are no years to settle where the horizon is too short to tell."
    yield note


def _australia(observed: pd.DataFrame | None) -> Section:
    """Give a line for each observed fall, with the forecast of it."""
    if observed is None:
        return
    labels = [
        f"{x.sex} {x.age}, {period_label(x.first_year, x.last_year)} ({x.setting}, {x.source})"
        for x in observed.itertuples()
    ]
    panel = "Fall since before vaccination (%)"
    rows = observed.assign(
        label=labels, value=observed["decline_percent"], marked=True, panel=panel
    )
    caption = "The forecast fall, with any band of its draws (95%), beside the observed one."
    yield Plot("australia", caption, fit_figures.listed(rows, "Forecast", ("", "Observed")))


def _programmes(forecast: Forecast) -> Section:
    """Give what each programme gives, and one table of whom they all reach and when."""
    study = forecast.study
    if not forecast.programmes:
        yield from description.programme(None, study.nobody_vaccinated)
        return
    values = forecast._inputs.values.mean(axis=0)
    scenarios = [scenario for scenario in forecast.scenarios if scenario.own]
    items = []
    for scenario, programme in zip(scenarios, forecast.programmes, strict=True):
        named = study.numbers(scenario.named, values)
        coverage = coverage_in_words(scenario, study.declaration, named, study.people.stratum)
        items.append(f"{programme.in_words()} {coverage}")
    if from_trials := [x.name for x in forecast.scenarios.unknowns if isinstance(x, FromTrials)]:
        items.append(f"These priors are from trials: {'; '.join(from_trials)}. {TRIALS}")
    yield items
    yield stack({x.name: x.table() for x in forecast.programmes}, "programme").fillna("")
