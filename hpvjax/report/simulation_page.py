"""The report of a simulation."""

import numpy as np
import pandas as pd

from hpvjax.forecast.ages import EVERYONE
from hpvjax.forecast.phrases import capitalised, with_and_without
from hpvjax.forecast.simulation import Simulation
from hpvjax.forecast.tables import of_all_types, rows_where
from hpvjax.model.structure import SEXES
from hpvjax.model.types import ALL_TYPES
from hpvjax.report import style
from hpvjax.report.assumptions import assumptions
from hpvjax.report.chart import Chart, Panel, steps
from hpvjax.report.page import Page, Plot, Section
from hpvjax.study.description import NO_THRESHOLD
from hpvjax.study.study import Study

_AXIS_TITLES = {"year": "Year", "time": "Time (years)", None: "Age (years)"}  # by time column


def simulation_page(simulation: Simulation) -> Page:
    """Return the report of a time course and its last year, or of an equilibrium."""
    study, table = simulation.study, simulation.observables
    time = next((name for name in ("time", "year") if name in table), None)
    sexes = {sex: style.SEX_NAMES[sex] for sex in SEXES}
    sections: dict[str, Section] = {}
    last, heading = table, "At the equilibrium"
    if time:
        last, heading = table[table[time] == table[time].max()], f"In year {table[time].max()}"
        sections["Over time"] = _plot("time-course", study, of_all_types(table), time, "sex", sexes)
    sections[heading] = _plot("by-age", study, of_all_types(last), None, "sex", sexes)
    verdict = [_fate(study, "R0", simulation.R0, "the infection")]
    if titles := {group.name: group.title for group in study.types}:
        sections["By type"] = _plot("types", study, table, time, "type", titles)
        r0s = simulation.R0_by_type
        verdict = [_fate(study, f"The R0 of {titles[x]}", r0s[x], "it") for x in titles]
    if study.people.stratum:
        titles = with_and_without(study.people.stratum)
        levels = _plot("levels", study, table, time, "among", titles)
        sections["In the stratum, and outside it"] = [_share_of_cases(study, last, time), *levels]
    sections["Assumptions"] = assumptions(study)
    return Page(f"Simulation of {study.name}", [*verdict, *simulation.notes], True, sections)


def _fate(study: Study, name: str, r0: float, subject: str) -> str:
    if r0 <= 1 and not study.declaration.r0_decides:
        return f"{name} is {r0:.6g}. {NO_THRESHOLD}"
    fate = "persists" if r0 > 1 else "dies out"
    return f"{name} is {r0:.6g}, so without vaccination {subject} {fate}."


def _share_of_cases(study: Study, last: pd.DataFrame, time: str | None) -> str:
    """Tell the stratum's share of the headline's cases, in all ages and at the last time."""
    stratum, headline = study.people.stratum, study.headline
    assert stratum is not None
    year = last["year"].iloc[0] if time == "year" else study.people.population_year
    people = study.people.by_year(study.structure, np.array(year)).ravel()
    last = last[last["type"] == ALL_TYPES] if study.types else last
    values = last.fillna(0).groupby(["measure", "among"])["value"].apply(np.array)
    everyone, within = values[headline.name, EVERYONE], values[headline.name, stratum.name]
    cases = (within * values[stratum.name, EVERYONE]) @ people
    share = cases / max(everyone @ people, np.finfo(float).tiny)
    return (
        f"People {with_and_without(stratum)[stratum.name]} have {share:.0f}% of the "
        f"{headline.counted_as} of {headline.phrase}{' in the last year' * bool(time)}."
    )


def _plot(
    name: str, study: Study, table: pd.DataFrame, time: str | None, column: str, titles: dict
) -> Section:
    """Give a panel for each measure, with a line for each of a column's labels.

    Unless that is the sex, each sex has its own panel, and only measures of infection are drawn.
    """
    cells = [(measure, "") for measure in study.measures]
    if column != "sex":
        cells = [(measure, sex) for measure in study.measures if measure.parts for sex in SEXES]
    panels = []
    for measure, sex in cells:
        panel = Panel(style.SEX_NAMES.get(sex, ""), style.axis_label(measure))
        for place, (label, title) in enumerate(titles.items()):
            rows = rows_where(table, measure=measure.name, **{"sex": sex, column: label})
            look = style.line_style(place) | {"label": capitalised(title)}
            if rows["value"].any():  # a measure of one sex has no line for the other
                panel.line(*_course(study, rows, time), **look)
        panel.reach(0)
        panels.append(panel)
    caption = "Each measure in all ages together." if time else "Each measure by age."
    yield Plot(name, caption, Chart([x for x in panels if x.shapes] or panels, _AXIS_TITLES[time]))


def _course(study: Study, rows: pd.DataFrame, time: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return one sex's and one level's values: in all ages over time, or else by age."""
    ages = study.structure.followed
    by_age = rows["value"].to_numpy().reshape(-1, ages.ages)
    if time is None:
        return steps(ages.age_edges, by_age[0])
    times = rows[time].unique()
    first = rows.iloc[0]
    in_level = study.people.share_among(first.get("among", ""), times, ages.midpoints)
    people = (in_level * study.population.aged(0, np.inf))[:, SEXES.index(first["sex"])]
    with np.errstate(invalid="ignore"):  # a level may have nobody yet
        return times, (by_age * people).sum(axis=1) / people.sum(axis=1)
