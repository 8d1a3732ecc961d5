"""Rows of data as figures show them: each with its interval, beside the model's value for it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.inference.agreement import row_labels
from hpvjax.report import style
from hpvjax.study.study import Study
from hpvjax.tables.words import OF_ALL_TYPES

MOST_LISTED = 60  # rows
MISSED = "Data that the model misses"
_LONGEST_LABEL = 65  # characters


def is_missed(rows: pd.DataFrame) -> pd.Series:
    """Return which rows to mark. Noise alone can put one without an interval outside the band."""
    return ~rows["inside"] & rows.reindex(columns=["lower"])["lower"].notna()


def _by_mark(rows: pd.DataFrame, names: tuple[str, str]) -> Iterator[tuple[pd.DataFrame, dict]]:
    """Give the plain rows and then those that are `marked`, each with the style of its points."""
    is_marked = rows["marked"].to_numpy(bool)
    for chosen, colour, marker, name in (
        (~is_marked, style.INK, "o", names[0]),
        (is_marked, style.VERMILION, "D", names[1]),
    ):
        if chosen.any():
            yield rows[chosen], {"color": colour, "marker": marker, "label": name, "ls": ""}


def draw_bars(axes: style.Canvas, *ends: Any, **line: Any) -> None:
    """Draw bars from (x0, y0) to (x1, y1) as one broken line, which is the quickest to draw."""
    x0, y0, x1, y1, gap = np.broadcast_arrays(*(np.asarray(x, float) for x in (*ends, np.nan)))
    x, y = np.ravel([x0, x1, gap], "F"), np.ravel([y0, y1, gap], "F")
    axes.plot(x, y, solid_capstyle="butt", **line)


def draw_rows(axes: style.Canvas, rows: pd.DataFrame, names: tuple[str, str], size: float) -> None:
    """Draw each as a point, with a dotted line from `left` to `right` and a bar for its interval.

    `names` are what the legend calls the plain rows, and those that are `marked`.
    """
    for chosen, point in _by_mark(rows, names):
        left, right, value = chosen["left"], chosen["right"], chosen["value"]
        middle = (left + right) / 2
        colour = point["color"]
        draw_bars(axes, left, value, right, value, color=colour, linewidth=0.6, linestyle=":")
        draw_bars(axes, middle, chosen["lower"], middle, chosen["upper"], color=colour, lw=1.2)
        axes.plot(middle, value, markersize=size, **point)


def labelled(study: Study, rows: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    """Return the table of the chosen rows of a study, with what `listed` needs to name them."""
    labels = pd.Series(row_labels(study))[chosen].str.replace(f" as {OF_ALL_TYPES}", "")
    titles = [f"{study.measure_named(x.measure).title:.40} ({x.unit})" for x in rows.itertuples()]
    return rows.assign(label=[x.partition(", ")[2] for x in labels], panel=titles)


def listed(rows: pd.DataFrame, model_name: str = "", names: tuple[str, str] = ("", "")) -> Figure:
    """Return a line for each row, with the model's value below it, and axes for each `panel`.

    Each interval is drawn if the rows have it: their own, the model's, and that of a survey.
    """
    optional = ["lower", "upper", "model", "model_low", "model_high", "survey_low", "survey_high"]
    rows = rows[:MOST_LISTED].reindex(columns=rows.columns.union(optional))
    panels = rows.groupby("panel", sort=False)
    sizes = panels.size()
    left = 0.3 + 0.065 * min(rows["label"].str.len().max(), _LONGEST_LABEL)
    heights = sizes + 1
    figure, grid = style.panels(len(sizes), 1, 0.8 + 0.28 * heights.mean(), left=left)
    grid[0, 0].get_gridspec().set_height_ratios(heights)
    for (title, own), axes in zip(panels, grid[:, 0], strict=True):
        own = own.assign(y=np.arange(len(own)) - 0.15)
        y = own["y"] + 0.3
        draw_bars(axes, own["survey_low"], y, own["survey_high"], y, color=style.BLUE, lw=0.8)
        draw_bars(axes, own["model_low"], y, own["model_high"], y, c=style.BLUE, lw=4, alpha=0.4)
        axes.plot(own["model"], y, "|", color=style.BLUE, markersize=9, label=model_name)
        for chosen, point in _by_mark(own, names):
            y = chosen["y"]
            draw_bars(axes, chosen["lower"], y, chosen["upper"], y, color=point["color"], lw=1.2)
            axes.plot(chosen["value"], y, markersize=4.5, **point)
        axes.update_datalim([(0, 0)])
        axes.set_yticks(range(len(own)), own["label"].str[-_LONGEST_LABEL:], fontsize=8)
        axes.set(ylim=style.top_down(len(own)), xlabel=title)
    return style.add_legend(figure)


def against_fit(study: Study, fitted: pd.DataFrame, chosen: np.ndarray) -> Figure:
    """Return the chosen rows of a fit's table, `listed`."""
    rows = labelled(study, fitted[chosen], chosen)
    names = "Data, 95% interval", MISSED
    return listed(rows.assign(marked=is_missed(rows)), "Model, 95% interval", names)
