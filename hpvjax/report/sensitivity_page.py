"""The report of a sensitivity analysis."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from hpvjax.forecast.sensitivity import AS_FITTED, Sensitivity
from hpvjax.report import style
from hpvjax.report.page import Block, Page, Plot
from hpvjax.study.groups import split_name

_MOST_PARAMETERS = 20
_MOST_OUTPUTS = 4  # in one figure
_CAPTION = (
    "Above: the share of each output's variance that knowing one parameter would remove. "
    "Parameters are correlated, so shares need not add up to 1. Below: the rank correlation with "
    "the other parameters held fixed."
)


def sensitivity_page(result: Sensitivity) -> Page:
    """Return a report with the sensitivity indices under each posterior."""
    outputs = result.outputs.assign(quantity=result.outputs["quantity"].map(result.titles))
    sections: dict[str, list[Block]] = {"The outputs": [outputs]}
    for posterior, rows in result.table.groupby("posterior", sort=False):
        if posterior == AS_FITTED:
            heading = "As fitted"
        else:
            heading = f"Refitted with {' and '.join(result.freed)} free"
        sections[heading] = []
        for suffix, titles in _by_figure(result.titles).items():
            draw = partial(_indices, rows[rows["output"].isin(titles)], titles)
            sections[heading].append(Plot(posterior.replace(" ", "-") + suffix, _CAPTION, draw))
    return Page(
        title=f"What drives the uncertainty under {result.programme}",
        verdict=result.verdict(),
        sound=not result.doubts,
        sections=sections,
    )


def _by_figure(titles: dict[str, str]) -> dict[str, dict[str, str]]:
    """Return each figure's outputs, by the end of its name. The groups' R0s come apart."""
    of_groups = [name for name in titles if split_name(name)[1]]
    figures = {"": {name: title for name, title in titles.items() if name not in of_groups}}
    for number, first in enumerate(range(0, len(of_groups), _MOST_OUTPUTS), start=1):
        names = of_groups[first : first + _MOST_OUTPUTS]
        figures[f"-R0-{number}"] = {name: titles[name] for name in names}
    return figures


def _indices(table: pd.DataFrame, titles: dict[str, str]) -> Figure:
    """Return bars for the parameters that matter most, in a panel for each index and output."""
    largest_share = table.groupby("parameter")["variance_share"].max().fillna(0)
    shown = largest_share.nlargest(_MOST_PARAMETERS).index
    y = range(len(shown))
    left = 0.3 + 0.07 * max(map(len, shown))
    height = 1.1 + 0.16 * len(shown)
    figure, grid = style.panels(2, len(titles), height, left=left, gap=(0.35, 0.9))
    indices = (
        ("variance_share", "Share of variance", (0, 1)),
        ("prcc", "Partial rank correlation", (-1, 1)),
    )
    for (column, label, limits), row in zip(indices, grid, strict=True):
        for (output, title), axes in zip(titles.items(), row, strict=True):
            by_parameter = table[table["output"] == output].set_index("parameter")
            axes.barh(y, by_parameter.loc[shown, column].fillna(0), color=style.BLUE)
            is_leftmost = axes is row[0]
            axes.set_yticks(y, shown if is_leftmost else [""] * len(shown))
            axes.set(xlim=limits, ylim=style.top_down(len(shown)), xlabel=label)
            axes.locator_params("x", nbins=4)
            axes.set_title(f"{title[0].upper()}{title[1:]:.29}", size=9)
    return figure
