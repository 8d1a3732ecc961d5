"""The report of a vaccination forecast."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.ages import ALL_AGES
from hpvjax.forecast.forecast import Forecast
from hpvjax.forecast.outcomes import per_population
from hpvjax.forecast.tables import rows_where
from hpvjax.model.structure import SEXES, SEXES_AND_BOTH
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.appraisal_page import appraisal_section
from hpvjax.report.fit_figures import fit_by_year
from hpvjax.report.fit_page import assumptions
from hpvjax.report.forecast_by_type import course, over_time, type_section
from hpvjax.report.headline_figure import headline_plot
from hpvjax.report.page import Block, Page, Plot, in_words
from hpvjax.report.row_figures import listed
from hpvjax.report.small_panels import on_one_scale
from hpvjax.study import numbers
from hpvjax.study.scenarios import NONE
from hpvjax.tables.words import period_label

_YEARS_AFTER_DATA = 10


def forecast_page(forecast: Forecast) -> Page:
    """Return the report of a forecast."""
    study = forecast.study
    appraisal = forecast.appraisal
    verdict = forecast.verdict(by_group=False)
    lead = verdict[: _lines_in_lead(forecast)]
    untested = [line for line in forecast.assumptions() if line not in lead]
    sections: dict[str, list[Block]] = {
        "What each programme achieves": _first_section(forecast, untested),
        "In words": [line for line in verdict[len(lead) :] if line not in untested],
        "Is it worth it?": appraisal_section(appraisal) if appraisal else [],
        "By type": type_section(forecast),
        "By age": _age_section(forecast),
        "Effort and effect": _effect_section(forecast),
        "Every measure": _measures_section(forecast),
        "The model against the data": _past_section(forecast),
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
        verdict=verdict,
        sound=not forecast.doubts(),
        sections=sections,
        lead=lead,
    )


def _lines_in_lead(forecast: Forecast) -> int | None:
    """Where there are costs or a goal, only the lines on those stand above the first figure."""
    lines = len(forecast.appraisal.findings()) if forecast.appraisal else 0
    if forecast.study.headline.threshold:
        lines += 1 + len(forecast.scenarios.reported)
    return lines + len(forecast.doubts()) + (forecast.fit is None) if lines else None


def _with_bands(forecast: Forecast) -> str:
    """Return the end of a caption. One draw has no bands."""
    return ", with 95% bands" if forecast.solved_draws > 1 else ""


def _rows(table: pd.DataFrame, **wanted: str) -> pd.DataFrame:
    """Return those of all types that have these labels."""
    return rows_where(table, **({"type": ALL_TYPES} if "type" in table else {}), **wanted)


def _first_section(forecast: Forecast, untested: list[str]) -> list[Block]:
    study = forecast.study
    note = f"Totals are {per_population(study)}, against no vaccination, and undiscounted."
    if forecast.solved_draws > 1:
        note += f" In brackets are 95% intervals, from {forecast.solved_draws:,} draws."
    if study.people.demography:
        note += " Totals count each year's own people, so cases change even without vaccination."
    blocks: list[Block] = [headline_plot(forecast), forecast.overview(), note, *untested]
    return (
        [*blocks, study.description] if study.headline.threshold and study.description else blocks
    )


def _past_section(forecast: Forecast) -> list[Block]:
    study = forecast.study
    series = forecast.series
    if not len(series):
        return []
    shown = series[series["year"] <= study.last_year + _YEARS_AFTER_DATA]
    past = "The data over the fitted past"
    if forecast.fit is None:
        past = "The data, which were not fitted, over the model's past"
    caption = f"{past}, and the ten years that follow{_with_bands(forecast)}."
    return [Plot("observed", caption, partial(fit_by_year, study, shown))]


def _measures_section(forecast: Forecast) -> list[Block]:
    together = "All ages and types" if forecast.study.types else "All ages"
    caption = (
        f"{together} together{_with_bands(forecast)}. No measure counts a vaccine's antibodies."
    )
    return [Plot("forecast", caption, partial(_every_measure, forecast))]


def _age_section(forecast: Forecast) -> list[Block]:
    headline = forecast.study.headline
    plots: list[Block] = []
    for sex in SEXES:
        name = f"{style.file_name(headline.name)}-{sex}"
        caption = f"{headline.title} in {sex}s by age."
        if forecast.solved_draws > 1:
            caption += " The band is the true value's uncertainty."
        if forecast.fit:
            caption += f" Dotted lines bound what a survey would see under {_surveyed(forecast)}."
        table = _rows(forecast.table, measure=headline.name, sex=sex)
        draw = partial(_by_age, forecast, table)
        plots.append(Plot(name, caption, draw, is_shown=bool(table["high"].any())))
    return plots


def _surveyed(forecast: Forecast) -> str:
    """The programme whose survey bands are drawn."""
    return forecast.programmes[0].name if forecast.programmes else NONE


def _effect_section(forecast: Forecast) -> list[Block]:
    caption = f"Both sexes and all ages, {per_population(forecast.study)}."
    return [Plot("effect", caption, partial(_effect, forecast))]


def _differences_section(forecast: Forecast) -> list[Block]:
    if not len(forecast.differences):
        return []
    rows = _rows(forecast.differences, quantity="cases_averted", sex="both", age=ALL_AGES)
    figures = rows[["mean", "low", "high"]].to_numpy(float)
    heading = f"more {forecast.study.headline.counted_as} averted"
    table = rows[["programme", "against"]]
    if forecast.solved_draws == 1:
        return [table.assign(**{heading: [numbers.amount(x[0]) for x in figures]})]
    texts = {
        heading: [numbers.estimate(*x) for x in figures],
        "chance that it averts more": rows["probability_above_zero"].map(numbers.chance),
    }
    return [
        "Each is taken draw by draw, so it is better known than the separate bands suggest.",
        table.assign(**texts),
    ]


def _australia_section(forecast: Forecast) -> list[Block]:
    observed = forecast.observed
    if observed is None:
        return []
    caption = "The forecast fall, with its 95% interval, beside the observed one."
    table = observed.astype({"first_year": str, "last_year": str})
    if forecast.solved_draws == 1:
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


def _every_measure(forecast: Forecast) -> Figure:
    """Return all ages together over time, in a panel for each measure and sex."""
    table = _rows(forecast.table, age=ALL_AGES)
    panels = []
    for measure in forecast.study.measures:
        rows = rows_where(table, measure=measure.name)
        own = [
            course(forecast, rows_where(rows, sex=x), style.SEX_NAMES[x]) for x in SEXES_AND_BOTH
        ]
        own[0].ylabel = style.axis_label(measure)
        panels += on_one_scale(own)
    return over_time(forecast, panels)


def _by_age(forecast: Forecast, table: pd.DataFrame) -> Figure:
    """Return one sex's rows of the headline measure over time, in a panel for each age band."""
    study = forecast.study
    clock = forecast.scenarios.clock
    by_age = table.groupby("age")
    panels = []
    for age in [*study.structure.followed.age_bands, ALL_AGES]:
        rows = by_age.get_group(age)
        panel = course(forecast, rows, age)
        surveyed = rows_where(rows, programme=_surveyed(forecast))
        for bound in ("survey_low", "survey_high"):
            panel.plot(surveyed[clock.column], surveyed[bound], ls=":", color=style.GREY, lw=0.8)
        panels.append(panel)
    unit = style.axis_label(study.headline).replace("\n", " ")
    return over_time(forecast, panels, unit, columns=5)


def _effect(forecast: Forecast) -> Figure:
    """Return the people vaccinated, the fall and the cases averted, over time."""
    headline = forecast.study.headline
    table = _rows(forecast.yearly, age=ALL_AGES, sex="both")
    labels = {
        "vaccinated": "People vaccinated in the year",
        "fall": f"Fall in {headline.phrase:.30} (%)",
        "cases_averted": f"{headline.counted_as.capitalize()} averted so far",
    }
    panels = [course(forecast, rows_where(table, quantity=x), "", y) for x, y in labels.items()]
    return over_time(forecast, panels, height=2.2)


def _beside_observed(table: pd.DataFrame) -> Figure:
    """Return a line for each observed fall, with the forecast of it."""
    labels = [
        f"{row.sex} {row.age}, {period_label(row.first_year, row.last_year)} ({row.source})"
        for row in table.itertuples()
    ]
    rows = table.assign(label=labels, value=table["decline_percent"], marked=True)
    panel = "Fall since before vaccination (%)"
    return listed(rows.assign(panel=panel), "Forecast", ("", "Observed"))
