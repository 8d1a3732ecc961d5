"""The report of the best use of doses."""

import numpy as np
import pandas as pd

from hpvjax.allocation.allocation import Allocation
from hpvjax.allocation.optimum import Optimum
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel, on_one_scale
from hpvjax.report.page import Page, Plot, Section
from hpvjax.study import numbers

_COLOURS = {"female": style.VERMILION, "male": style.BLUE}
_RATIO = "vaccinated_per_case_averted"


def optimum_page(optimum: Optimum) -> Page:
    sections = {"Who should get the next dose": _priorities(optimum)}
    if found := optimum.allocation:
        unseen = f", judged on {optimum.draws:,} draws that the search did not see"
        sections["The best plan"] = [_plan(optimum, found)]
        sections["Beside simple rules"] = [
            rules_table(optimum, found),
            f"All have the same limit{unseen if optimum.draws > 1 else ''}. A rule is the same in "
            "each year. Youngest first and oldest first fill one age after another, in girls and "
            "then in boys.",
        ]
    sections["What no data tested"] = optimum.caveats
    title = f"The best use of doses, from {optimum.study.name}"
    verdict = [x for x in optimum.verdict() if x not in optimum.caveats]
    return Page(title, verdict, optimum.fit is None or not optimum.doubts, sections)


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


def _priorities(optimum: Optimum) -> Section:
    rounds = optimum.rounds
    middles = {cell.age: (cell.ages[0] + cell.ages[1] - 1) / 2 for cell in rounds.cells}
    table = optimum.priorities.assign(middle=optimum.priorities["age"].map(middles))
    headline = optimum.study.headline
    one = headline.counted_as.removesuffix("s")
    title = (
        f"People vaccinated in {rounds.clock.in_words(rounds.years[0])} for each {one} of "
        f"{headline.phrase} averted"
    )
    panel = Panel(title, log="y")
    for sex, rows in table.groupby("sex", sort=False):
        colour = _COLOURS[str(sex)]
        first = rows[rows["year"] == rounds.years[0]]
        last = rows[rows["year"] == rounds.years[-1]]
        ages = first["middle"]
        panel.bars(ages, first["low"], ages, first["high"], colour=colour, opacity=0.4)
        panel.line(ages, first[_RATIO], colour=colour)
        panel.dots(ages, first[_RATIO], colour=colour, label=style.SEX_NAMES[str(sex)])
        panel.line(last["middle"], last[_RATIO], colour=colour, dashes=style.DOTTED)
    caption = "Lower is better. Each point is for one more dose, with nothing else changed"
    caption += ", and its bar is a 95% interval." if optimum.draws > 1 else "."
    caption += " The dotted lines are for the last year of the rounds." * (len(rounds.years) > 1)
    yield Plot("priorities", caption, Chart([panel], "Age (years)", height=300))
    for (note, sex), rows in table.query("note != ''").groupby(["note", "sex"], sort=False):
        named = ", ".join(rows["age"].unique())
        yield f"A round in {sex}s aged {named}, in one or more of the years: {note}."


def _plan(optimum: Optimum, found: Allocation) -> Plot:
    """Return a bar for each age, in a part for each year, and a panel for each sex with any."""
    rounds = optimum.rounds
    colours = style.shades(len(rounds.years))
    labelled = {*rounds.years[:: max(1, len(rounds.years) // 6)], rounds.years[-1]}
    panels = []
    for sex in dict.fromkeys(cell.sex for cell in rounds.cells):
        panels.append(panel := Panel(style.SEX_NAMES[sex], "People"))
        places = [k for k, cell in enumerate(rounds.cells) if cell.sex == sex]
        left, right = (np.array([rounds.cells[k].ages for k in places]) - [0.4, 0.6]).T
        reached = found.reached[:, places]
        tops = reached.cumsum(axis=0)
        for year, added, top, colour in zip(rounds.years, reached, tops, colours, strict=True):
            label = rounds.clock.in_words(year) if year in labelled else ""
            panel.boxes(left, top - added, right, top, colour=colour, label=label)
    panels = [x for x in panels if x.extremes()[1, 1]] or panels
    caption = "The people whom the further rounds reach. programme.toml holds this plan."
    return Plot("plan", caption, Chart(on_one_scale(panels), "Age (years)", columns=1))
