"""The report of a simulation."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from hpvjax.forecast.phrases import capitalised, with_and_without
from hpvjax.forecast.simulation import Simulation
from hpvjax.forecast.tables import of_all_types, rows_where
from hpvjax.model.structure import SEXES
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel, steps
from hpvjax.report.fit_page import assumptions
from hpvjax.report.page import Block, Page, Plot
from hpvjax.study.description import NO_THRESHOLD
from hpvjax.study.study import Study

_AXIS_TITLES = {"year": "Year", "time": "Time (years)", None: "Age (years)"}  # by time column


def simulation_page(simulation: Simulation) -> Page:
    """Return the report of a time course and its last year, or of an equilibrium."""
    study = simulation.study
    table = of_all_types(simulation.observables)
    sections: dict[str, list[Block]] = {}
    time_column = next((name for name in ("time", "year") if name in table), None)
    if time_column is None:
        sections["At the equilibrium"] = _at_one_time(table, study)
    else:
        course = partial(_by_sex, table, study, time_column)
        sections["Over time"] = [Plot("time-course", "Each measure in all ages together.", course)]
        last = table[time_column].max()
        sections[f"In year {last}"] = _at_one_time(table[table[time_column] == last], study)
    when = "over time, in all ages together" if time_column else "by age"
    draw = partial(_in_parts, simulation.observables, study, time_column)
    if study.types:
        by_type = partial(draw, "type", {group.name: group.title for group in study.types})
        sections["By type"] = [Plot("types", f"Each group of types {when}.", by_type)]
    if stratum := study.people.stratum:
        by_level = partial(draw, "among", with_and_without(stratum))
        sections["In the stratum, and outside it"] = [
            Plot("levels", f"Each level {when}.", by_level)
        ]
    sections["Assumptions"] = assumptions(study)
    return Page(
        title=f"Simulation of {study.name}",
        verdict=[*_verdict(simulation), *simulation.notes],
        sound=True,
        sections=sections,
    )


def _verdict(simulation: Simulation) -> list[str]:
    study = simulation.study
    if not study.types:
        return [_fate(study, "R0", simulation.R0, "the infection")]
    return [
        _fate(study, f"The R0 of {group.title}", simulation.R0_by_type[group.name], "it")
        for group in study.types
    ]


def _fate(study: Study, name: str, r0: float, subject: str) -> str:
    if r0 <= 1 and not study.declaration.r0_decides:
        return f"{name} is {r0:.6g}. {NO_THRESHOLD}"
    fate = "persists" if r0 > 1 else "dies out"
    return f"{name} is {r0:.6g}, so without vaccination {subject} {fate}."


def _at_one_time(table: pd.DataFrame, study: Study) -> list[Block]:
    """Return a figure and a table of each measure by age and sex."""
    plot = Plot("by-age", "Each measure by age and sex.", partial(_by_sex, table, study, None))
    wide = table.pivot_table("value", "age", ["measure", "unit", "sex"], sort=False)
    wide.columns = [
        f"{study.measure_named(name).phrase} ({unit}), {sex}" for name, unit, sex in wide.columns
    ]
    return [plot, wide.reset_index()]


def _panel(
    study: Study, time_column: str | None, title: str, lines: list[tuple[pd.DataFrame, dict]]
) -> Panel:
    """Draw each line's rows, of one measure and sex: all ages over time, or else by age."""
    ages = study.structure.followed
    panel = Panel(title, style.axis_label(study.measure_named(lines[0][0]["measure"].iloc[0])))
    for rows, line in lines:
        by_age = rows["value"].to_numpy().reshape(-1, ages.ages)
        if time_column:
            times = rows[time_column].unique()
            among = rows["among"].iloc[0] if "among" in rows else ""
            people = study.people.share_among(among, times, ages.midpoints)
            people = (people * study.population.aged(0, np.inf))[
                :, SEXES.index(rows["sex"].iloc[0])
            ]
            with np.errstate(invalid="ignore"):  # a level may have nobody yet
                panel.line(times, (by_age * people).sum(axis=1) / people.sum(axis=1), **line)
        else:
            panel.line(*steps(ages.age_edges, by_age[0]), **line)
    panel.reach(0)
    return panel


def _by_sex(table: pd.DataFrame, study: Study, time_column: str | None) -> Chart:
    """Return a panel for each measure, with a line for each sex."""
    lines = {x: style.line_style(k) | {"label": style.SEX_NAMES[x]} for k, x in enumerate(SEXES)}
    panels = []
    for measure in study.measures:
        by_sex = [(rows_where(table, measure=measure.name, sex=x), lines[x]) for x in SEXES]
        panels.append(_panel(study, time_column, "", by_sex))
    return Chart(panels, _AXIS_TITLES[time_column], height=180)


def _in_parts(
    table: pd.DataFrame, study: Study, time_column: str | None, column: str, titles: dict[str, str]
) -> Chart:
    """Return a panel for each measure and sex, with a line for each of a column's labels."""
    panels = []
    # The shares who are vaccinated or in the stratum have no parts, and are not of any infection.
    for measure, sex in product([x for x in study.measures if x.parts], SEXES):
        lines = [
            (
                rows_where(table, measure=measure.name, sex=sex, **{column: label}),
                style.line_style(place) | {"label": capitalised(title)},
            )
            for place, (label, title) in enumerate(titles.items())
        ]
        panel = _panel(study, time_column, style.SEX_NAMES[sex], lines)
        panels += [panel] * bool(panel.extremes()[1, 1])
    return Chart(panels or [panel], _AXIS_TITLES[time_column])
