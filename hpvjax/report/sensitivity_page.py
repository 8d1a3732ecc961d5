"""The report of a sensitivity analysis."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.sensitivity import AS_FITTED, Sensitivity
from hpvjax.report import style
from hpvjax.report.page import Block, Page, Plot

_MOST_SHOWN = 20
_CAPTION = (
    "Above: the share of each output's variance that knowing one parameter would remove. "
    "Parameters are correlated, so shares need not add up to 1. Below: the rank correlation with "
    "the other parameters held fixed."
)


def sensitivity_page(result: Sensitivity) -> Page:
    sections: dict[str, list[Block]] = {"The outputs": [result.outputs]}
    for posterior, rows in result.table.groupby("posterior", sort=False):
        heading = (
            "As fitted"
            if posterior == AS_FITTED
            else f"Refitted with {' and '.join(result.freed)} free"
        )
        sections[heading] = [
            Plot(posterior.replace(" ", "-"), _CAPTION, partial(_indices, rows, result.titles))
        ]
    title = f"What drives the uncertainty under {result.programme}"
    return Page(title, result.verdict(), not result.doubts, sections)


def _indices(table: pd.DataFrame, titles: dict[str, str]) -> Figure:
    shown = table.groupby("parameter")["variance_share"].max().nlargest(_MOST_SHOWN).index
    left = 0.3 + 0.07 * max(map(len, shown))
    height = 1.1 + 0.16 * len(shown)
    figure, grid = style.panels(2, len(titles), height, left=left, gap=(0.35, 0.9), legend=False)
    indices = (("variance_share", "Share of variance", 0), ("prcc", "Partial rank correlation", -1))
    for (index, label, lowest), row in zip(indices, grid, strict=True):
        for (output, title), axes in zip(titles.items(), row, strict=True):
            values = table[table["output"] == output].set_index("parameter")[index][shown]
            axes.barh(range(len(shown)), values.fillna(0), color=style.BLUE)
            axes.set_yticks(range(len(shown)), shown if axes is row[0] else [""] * len(shown))
            axes.set(xlim=(lowest, 1), ylim=(len(shown) - 0.5, -0.5), xlabel=label)
            axes.set_title(f"{title[0].upper()}{title[1:]:.29}", size=9)
    return figure
