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
    table, study = simulation.observables, simulation.study
    sections: dict[str, list[Block]] = {}
    if axis := next((name for name in ("time", "year") if name in table), None):
        last = table[axis].max()
        draw = partial(_over_time, table, study, axis)
        sections["Over time"] = [Plot("time-course", "Each measure in all ages together.", draw)]
        table, heading = table[table[axis] == last], f"In year {last}"
    else:
        heading = "At the equilibrium"
    wide = table.pivot_table("value", "age", ["measure", "unit", "sex"], sort=False)
    wide.columns = [f"{measure} ({unit}), {sex}" for measure, unit, sex in wide.columns]
    sections[heading] = [
        Plot("by-age", "Each measure by age and sex.", partial(_by_age, table, study)),
        wide.reset_index(),
    ]
    fate = "persists" if simulation.R0 > 1 else "dies out"
    verdict = f"R0 is {simulation.R0:.6g}, so without vaccination the infection {fate}."
    if simulation.R0 <= 1 and not study.declaration.r0_decides:
        verdict = f"R0 is {simulation.R0:.6g}. {NO_THRESHOLD}"
    return Page(
        f"Simulation of {simulation.study.name}",
        [verdict],
        True,
        {**sections, "Assumptions": assumptions(simulation.study)},
    )


def _by_age(table: pd.DataFrame, study: Study) -> Figure:
    figure, grid = style.panel_for_each(len(study.measures), 3.2)
    for measure, axes in zip(study.measures, grid, strict=True):
        for index, sex in enumerate(SEXES):
            values = table.loc[(table["measure"] == measure.name) & (table["sex"] == sex), "value"]
            look: dict = style.line_style(index) | {"label": style.SEX_NAMES[sex], "linewidth": 1.5}
            axes.stairs(values, study.structure.age_edges, baseline=None, **look)
        axes.set(xlabel="Age (years)", ylabel=style.axis_label(measure), ylim=(0, None))
    return style.add_legend(figure)


def _over_time(table: pd.DataFrame, study: Study, axis: str) -> Figure:
    figure, grid = style.panel_for_each(len(study.measures), 3.2)
    for measure, axes in zip(study.measures, grid, strict=True):
        for index, sex in enumerate(SEXES):
            rows = table[(table["measure"] == measure.name) & (table["sex"] == sex)]
            values = (
                rows["value"].to_numpy().reshape(-1, study.structure.ages)
                @ study.population.age_shares[index]
            )
            look = style.line_style(index)
            axes.plot(rows[axis].unique(), values, label=style.SEX_NAMES[sex], **look)
        axes.set(
            xlabel="Year" if axis == "year" else "Time (years)",
            ylabel=style.axis_label(measure),
            ylim=(0, None),
        )
    return style.add_legend(figure)
