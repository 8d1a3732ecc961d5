"""The report of a simulation."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.simulation import Simulation
from hpvjax.model.structure import SEXES
from hpvjax.report import style
from hpvjax.report.fit_page import assumptions
from hpvjax.report.page import Block, Page, Plot
from hpvjax.study.description import NO_THRESHOLD
from hpvjax.study.study import Study


def simulation_page(simulation: Simulation) -> Page:
    """Return the report of a time course and its last year, or of an equilibrium."""
    study = simulation.study
    table = simulation.observables
    sections: dict[str, list[Block]] = {}
    time_column = next((name for name in ("time", "year") if name in table), None)
    if time_column is None:
        sections["At the equilibrium"] = _at_one_time(table, study)
    else:
        draw = partial(_over_time, table, study, time_column)
        sections["Over time"] = [Plot("time-course", "Each measure in all ages together.", draw)]
        last = table[time_column].max()
        sections[f"In year {last}"] = _at_one_time(table[table[time_column] == last], study)
    sections["Assumptions"] = assumptions(study)
    return Page(
        title=f"Simulation of {study.name}",
        verdict=[_verdict(simulation)],
        sound=True,
        sections=sections,
    )


def _verdict(simulation: Simulation) -> str:
    if simulation.R0 <= 1 and not simulation.study.declaration.r0_decides:
        return f"R0 is {simulation.R0:.6g}. {NO_THRESHOLD}"
    fate = "persists" if simulation.R0 > 1 else "dies out"
    return f"R0 is {simulation.R0:.6g}, so without vaccination the infection {fate}."


def _at_one_time(table: pd.DataFrame, study: Study) -> list[Block]:
    """Return a figure and a table of each measure by age and sex."""
    plot = Plot("by-age", "Each measure by age and sex.", partial(_by_age, table, study))
    wide = table.pivot_table("value", "age", ["measure", "unit", "sex"], sort=False)
    wide.columns = [f"{measure} ({unit}), {sex}" for measure, unit, sex in wide.columns]
    return [plot, wide.reset_index()]


def _by_age(table: pd.DataFrame, study: Study) -> Figure:
    figure, grid = style.panel_for_each(len(study.measures), 3.2)
    for measure, axes in zip(study.measures, grid, strict=True):
        for index, sex in enumerate(SEXES):
            values = table.loc[(table["measure"] == measure.name) & (table["sex"] == sex), "value"]
            axes.stairs(
                values,
                study.structure.age_edges,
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
            by_age = rows["value"].to_numpy().reshape(-1, study.structure.ages)
            all_ages = by_age @ study.population.age_shares[index]
            times = rows[time_column].unique()
            axes.plot(times, all_ages, label=style.SEX_NAMES[sex], **style.line_style(index))
        axes.set(
            xlabel="Year" if time_column == "year" else "Time (years)",
            ylabel=style.axis_label(measure),
            ylim=(0, None),
        )
    return style.add_legend(figure)
