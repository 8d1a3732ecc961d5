"""The report of a simulation."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.simulation import Simulation
from hpvjax.forecast.tables import of_all_types
from hpvjax.model.history import VACCINATED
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
        draw = partial(_over_time, table, study, time_column)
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
    plot = Plot("by-age", "Each measure by age and sex.", partial(_by_age, table, study))
    wide = table.pivot_table("value", "age", ["measure", "unit", "sex"], sort=False)
    wide.columns = [
        f"{study.measure_named(name).phrase} ({unit}), {sex}" for name, unit, sex in wide.columns
    ]
    return [plot, wide.reset_index()]


def _by_age(table: pd.DataFrame, study: Study) -> Figure:
    figure, grid = style.panel_for_each(len(study.measures), 3.2)
    for measure, axes in zip(study.measures, grid, strict=True):
        for index, sex in enumerate(SEXES):
            values = table.loc[(table["measure"] == measure.name) & (table["sex"] == sex), "value"]
            axes.stairs(
                values,
                study.structure.followed.age_edges,
                baseline=None,
                label=style.SEX_NAMES[sex],
                linewidth=1.5,
                **style.line_style(index),
            )
        axes.set(xlabel="Age (years)", ylabel=style.axis_label(measure), ylim=(0, None))
    return style.add_legend(figure)


def _over_time(table: pd.DataFrame, study: Study, time_column: str) -> Figure:
    figure, grid = style.panel_for_each(len(study.measures), 3.2)
    for measure, axes in zip(study.measures, grid, strict=True):
        for index, sex in enumerate(SEXES):
            rows = table[(table["measure"] == measure.name) & (table["sex"] == sex)]
            by_age = rows["value"].to_numpy().reshape(-1, study.structure.followed.ages)
            all_ages = np.average(by_age, 1, study.population.aged(0, np.inf)[index])
            times = rows[time_column].unique()
            axes.plot(times, all_ages, label=style.SEX_NAMES[sex], **style.line_style(index))
        axes.set(
            xlabel=_AXIS_TITLES[time_column],
            ylabel=style.axis_label(measure),
            ylim=(0, None),
        )
    return style.add_legend(figure)


def _by_type(table: pd.DataFrame, study: Study, time_column: str | None) -> Figure:
    """Return a panel for each measure and sex, with a line for each group: over time, or by age."""
    measures = [measure for measure in study.measures if measure != VACCINATED]
    count = len(study.types)
    figure, grid = style.panels(len(measures), len(SEXES), 2.6)
    series = table.groupby(["measure", "sex", "type"])
    for (row, sex), axes in np.ndenumerate(grid):
        measure = measures[row]
        for index, group in enumerate(study.types):
            rows = series.get_group((measure.name, SEXES[sex], group.name))
            by_age = rows["value"].to_numpy().reshape(-1, study.structure.followed.ages)
            line = style.line_style(index) | {
                "color": style.type_colours(count)[index],
                "label": f"{group.title:.28}",
                "linewidth": 1.5,
            }
            if time_column:
                all_ages = np.average(by_age, 1, study.population.aged(0, np.inf)[sex])
                axes.plot(rows[time_column].unique(), all_ages, **line)
            else:
                axes.stairs(by_age[0], study.structure.followed.age_edges, baseline=None, **line)
        axes.set(
            title=style.SEX_NAMES[SEXES[sex]],
            xlabel=_AXIS_TITLES[time_column],
            ylabel=style.axis_label(measure),
            ylim=(0, None),
        )
    return style.add_legend(figure)
