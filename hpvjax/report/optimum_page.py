"""The report of the best use of doses."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from hpvjax.allocation.allocation import Allocation
from hpvjax.allocation.optimum import Optimum
from hpvjax.report import style
from hpvjax.report.page import Block, Page, Plot
from hpvjax.study import numbers

_COLOURS = {"female": style.VERMILION, "male": style.BLUE}
_RATIO = "vaccinated_per_case_averted"


def optimum_page(optimum: Optimum) -> Page:
    years = optimum.rounds.years
    caption = (
        "Lower is better. Each point is for one more dose, with nothing else changed"
        f"{', and its bar is a 95% interval' if optimum.draws > 1 else ''}."
    )
    if len(years) > 1:
        caption += " The dotted lines are for the last year of the rounds."
    priorities: list[Block] = [Plot("priorities", caption, partial(_priorities, optimum), True)]
    noted = optimum.priorities.query("note != ''")
    for (note, sex), rows in noted.groupby(["note", "sex"], sort=False):
        ages = ", ".join(rows["age"].unique())
        priorities.append(f"A round in {sex}s aged {ages}, in one or more of the years: {note}.")
    sections: dict[str, list[Block]] = {"Who should get the next dose": priorities}
    found = optimum.allocation
    if found:
        caption = "The people whom the further rounds reach. programme.toml holds this plan."
        sections["The best plan"] = [Plot("plan", caption, partial(_plan, optimum, found), True)]
        unseen = f", judged on {optimum.draws:,} draws that the search did not see"
        sections["Beside simple rules"] = [
            rules_table(optimum, found),
            f"All have the same limit{unseen if optimum.draws > 1 else ''}. A rule is the same in "
            "each year. Youngest first and oldest first fill one age after another, in girls and "
            "then in boys.",
        ]
    return Page(
        title=f"The best use of doses, from {optimum.study.name}",
        verdict=optimum.verdict(),
        sound=optimum.fit is None or not optimum.doubts,
        sections=sections,
    )


def rules_table(optimum: Optimum, found: Allocation) -> pd.DataFrame:
    table = found.table

    def texts(*columns: str) -> list[str]:
        return [optimum.figure(*x) for x in table[list(columns)].to_numpy()]

    shown = pd.DataFrame({"plan": table["plan"]})
    for column in ("doses", "cost"):
        if column in table:
            shown[f"further {column}"] = table[column].map(numbers.amount)
    shown[f"{optimum.study.headline.counted_as} averted"] = texts("cases_averted", "low", "high")
    if optimum.economics:
        heading = f"health gained ({optimum.economics.health_unit}, discounted)"
        shown[heading] = texts("health_gained", "health_low", "health_high")
    return shown


def _priorities(optimum: Optimum) -> Figure:
    rounds = optimum.rounds
    middles = {cell.age: (cell.ages[0] + cell.ages[1] - 1) / 2 for cell in rounds.cells}
    table = optimum.priorities.assign(middle=optimum.priorities["age"].map(middles))
    figure, axes = style.one_panel(3.9)
    for sex, rows in table.groupby("sex", sort=False):
        colour = _COLOURS[str(sex)]
        first = rows[rows["year"] == rounds.years[0]]
        last = rows[rows["year"] == rounds.years[-1]]
        axes.vlines(first["middle"], first["low"], first["high"], color=colour, alpha=0.4)
        axes.plot(
            first["middle"],
            first[_RATIO],
            "o-",
            color=colour,
            ms=4,
            label=style.SEX_NAMES[str(sex)],
        )
        axes.plot(last["middle"], last[_RATIO], ":", color=colour)
    if table[_RATIO].notna().any():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(style.short_number)
        axes.yaxis.set_minor_formatter(NullFormatter())
    headline = optimum.study.headline
    one = headline.counted_as.removesuffix("s")
    title = (
        f"People vaccinated in {rounds.clock.in_words(rounds.years[0])} for each {one} of "
        f"{headline.phrase:.40} averted"
    )
    axes.set(title=style.wrapped(title), xlabel="Age (years)", ylabel="People")
    axes.locator_params("x", integer=True)
    axes.grid(axis="y", color="#e5e5e5")
    return style.add_legend(figure)


def _plan(optimum: Optimum, found: Allocation) -> Figure:
    """Return a bar for each age, in a part for each year, and a panel for each sex."""
    rounds = optimum.rounds
    sexes = list(dict.fromkeys(cell.sex for cell in rounds.cells))
    colours = style.year_colours(len(rounds.years))
    labelled = {*rounds.years[:: max(1, len(rounds.years) // 6)], rounds.years[-1]}
    figure, grid = style.panels(len(sexes), 1, 2.3)
    for sex, axes in zip(sexes, grid[:, 0], strict=True):
        places = [k for k, cell in enumerate(rounds.cells) if cell.sex == sex]
        youngest, oldest = np.array([rounds.cells[k].ages for k in places]).T
        so_far = np.zeros(len(places))
        for year, reached, colour in zip(
            rounds.years, found.reached[:, places], colours, strict=True
        ):
            label = rounds.clock.in_words(year) if year in labelled else None
            middles = (youngest + oldest - 1) / 2
            axes.bar(middles, reached, oldest - youngest - 0.2, so_far, color=colour, label=label)
            so_far = so_far + reached
        top = 1.05 * found.reached.sum(axis=0).max()
        axes.set(title=style.SEX_NAMES[sex], xlabel="Age (years)", ylabel="People", ylim=(0, top))
        axes.yaxis.set_major_formatter(style.short_number)
        axes.locator_params("x", integer=True)
    return style.add_legend(figure)
