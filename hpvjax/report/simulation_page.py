"""The report of a simulation."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpvjax.forecast.simulation import Simulation
from hpvjax.forecast.tables import of_all_types, rows_where
from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.structure import SEXES
from hpvjax.report import style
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
        draw = partial(_by_sex, table, study, time_column)
        sections["Over time"] = [Plot("time-course", "Each measure in all ages together.", draw)]
        last = table[time_column].max()
        sections[f"In year {last}"] = _at_one_time(table[table[time_column] == last], study)
    if study.types:
        when = "over time, in all ages together" if time_column else "by age"
        draw = partial(_by_type, simulation.observables, study, time_column)
        sections["By type"] = [Plot("types", f"Each group of types {when}.", draw)]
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


def _draw_course(
    axes: Axes, study: Study, rows: pd.DataFrame, time_column: str | None, **line: Any
) -> None:
    """Draw the rows of one measure and sex: all ages together over time, or else by age."""
    ages = study.structure.followed
    by_age = rows["value"].to_numpy().reshape(-1, ages.ages)
    if time_column:
        people = study.population.aged(0, np.inf)[SEXES.index(rows["sex"].iloc[0])]
        axes.plot(rows[time_column].unique(), np.average(by_age, 1, people), **line)
    else:
        axes.stairs(by_age[0], ages.age_edges, baseline=None, linewidth=1.5, **line)


def _label(axes: Axes, measure: Measure, time_column: str | None) -> None:
    axes.set(xlabel=_AXIS_TITLES[time_column], ylabel=style.axis_label(measure), ylim=(0, None))


def _by_sex(table: pd.DataFrame, study: Study, time_column: str | None) -> Figure:
    """Return a panel for each measure, with a line for each sex."""
    figure, grid = style.panel_for_each(len(study.measures), 3.2)
    for measure, axes in zip(study.measures, grid, strict=True):
        for index, sex in enumerate(SEXES):
            rows = rows_where(table, measure=measure.name, sex=sex)
            line = style.line_style(index)
            _draw_course(axes, study, rows, time_column, label=style.SEX_NAMES[sex], **line)
        _label(axes, measure, time_column)
    return style.add_legend(figure)


def _by_type(table: pd.DataFrame, study: Study, time_column: str | None) -> Figure:
    """Return a panel for each measure and sex, with a line for each group of types."""
    measures = [measure for measure in study.measures if measure != VACCINATED]
    colours = style.type_colours(len(study.types))
    figure, grid = style.panels(len(measures), len(SEXES), 2.6)
    series = table.groupby(["measure", "sex", "type"])
    for (measure, sex), axes in zip(product(measures, SEXES), grid.flat, strict=True):
        for index, group in enumerate(study.types):
            rows = series.get_group((measure.name, sex, group.name))
            line = style.line_style(index) | {"color": colours[index]}
            _draw_course(axes, study, rows, time_column, label=f"{group.title:.28}", **line)
        axes.set_title(style.SEX_NAMES[sex])
        _label(axes, measure, time_column)
    return style.add_legend(figure)
