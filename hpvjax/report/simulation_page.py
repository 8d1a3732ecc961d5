"""The report of a simulation."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from hpvjax.analyses.simulation import Simulation
from hpvjax.model.observables import MEASURES
from hpvjax.model.structure import SEXES, Structure
from hpvjax.report import style
from hpvjax.report.fit_page import assumptions
from hpvjax.report.page import Block, Page, Plot


def simulation_page(simulation: Simulation) -> Page:
    table, structure = simulation.observables, simulation.study.structure
    sections: dict[str, list[Block]] = {}
    if "time" in table:
        last = table["time"].max()
        draw = partial(_over_time, table, structure)
        sections["Over time"] = [Plot("time-course", "Rates in all ages together.", draw)]
        table, heading = table[table["time"] == last], f"In year {last}"
    else:
        heading = "At the equilibrium"
    wide = table.pivot_table("value", "age", ["measure", "sex"], sort=False)
    wide.columns = [", ".join(column) for column in wide.columns]
    sections[heading] = [
        Plot("by-age", "Rates by age and sex.", partial(_by_age, table, structure)),
        "Incidence is per 1000 a year; the others are in per cent.",
        wide.reset_index(),
    ]
    fate = "persists" if simulation.R0 > 1 else "dies out"
    return Page(
        f"Simulation of {simulation.study.name}",
        [f"R0 is {simulation.R0:.6g}, so without vaccination the infection {fate}."],
        True,
        {**sections, "Assumptions": assumptions(simulation.study)},
    )


def _by_age(table: pd.DataFrame, structure: Structure) -> Figure:
    figure, grid = style.panels(1, len(MEASURES), 3.2)
    for measure, axes in zip(MEASURES, grid[0], strict=True):
        for index, sex in enumerate(SEXES):
            values = table.loc[(table["measure"] == measure) & (table["sex"] == sex), "value"]
            look = style.line_style(index) | {"label": style.SEX_NAMES[sex], "linewidth": 1.5}
            axes.stairs(values, structure.age_edges, baseline=None, **look)
        axes.set(xlabel="Age (years)", ylabel=style.MEASURE_AXES[measure], ylim=(0, None))
    return style.add_legend(figure)


def _over_time(table: pd.DataFrame, structure: Structure) -> Figure:
    figure, grid = style.panels(1, len(MEASURES), 3.2)
    for measure, axes in zip(MEASURES, grid[0], strict=True):
        for index, sex in enumerate(SEXES):
            rows = table[(table["measure"] == measure) & (table["sex"] == sex)]
            values = rows["value"].to_numpy().reshape(-1, structure.ages) @ structure.age_shares
            look = style.line_style(index)
            axes.plot(rows["time"].unique(), values, label=style.SEX_NAMES[sex], **look)
        axes.set(xlabel="Time (years)", ylabel=style.MEASURE_AXES[measure], ylim=(0, None))
    return style.add_legend(figure)
