"""Rows of tables as figures show them: data with their intervals, and the model's courses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hpvjax.inference.agreement import row_labels
from hpvjax.report.chart import Chart, Panel
from hpvjax.report.style import BLUE, DOTTED, INK, VERMILION
from hpvjax.study.study import Study
from hpvjax.tables.words import OF_ALL_TYPES

MOST_LISTED = 60  # rows
MISSED = "Data that the model misses"


def is_missed(rows: pd.DataFrame) -> pd.Series:
    """Return which rows to mark. Noise alone can put one without an interval outside the band."""
    return ~rows["inside"] & rows.reindex(columns=["lower"])["lower"].notna()


def _by_mark(rows: pd.DataFrame, names: tuple[str, str]) -> Iterator[tuple[pd.DataFrame, Any, Any]]:
    """Give the plain rows and then those that are `marked`, with their points' kind and look."""
    is_marked = rows["marked"].to_numpy(bool)
    yield rows[~is_marked], "dots", {"colour": INK, "label": names[0], "size": 6}
    yield rows[is_marked], "squares", {"colour": VERMILION, "label": names[1], "size": 6}


def draw_rows(panel: Panel, rows: pd.DataFrame, names: tuple[str, str]) -> None:
    """Draw each as a point, with a dotted line from `left` to `right` and a bar for its interval.

    `names` are what the legend calls the plain rows, and those that are `marked`.
    """
    for chosen, kind, look in _by_mark(rows, names):
        left, right, value = chosen["left"], chosen["right"], chosen["value"]
        middle = (left + right) / 2
        panel.bars(left, value, right, value, colour=look["colour"], size=1, dashes=DOTTED)
        panel.bars(middle, chosen["lower"], middle, chosen["upper"], colour=look["colour"])
        panel.draw(kind, middle, value, **look)


def draw_course(panel: Panel, course: np.ndarray, band_of: int | None = None, **line: Any) -> None:
    """Draw a mean and its band. `course` has the columns x, mean, low and high."""
    x, mean, low, high = course.T
    panel.band(x, low, high, colour=line["colour"], opacity=0.2, band_of=band_of)
    panel.line(x, mean, **line)


def labelled(study: Study, rows: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    """Return the table of the chosen rows of a study, with what `listed` needs to name them."""
    labels = pd.Series(row_labels(study))[chosen].str.replace(f" as {OF_ALL_TYPES}", "")
    titles = [f"{study.measure_named(x.measure).title} ({x.unit})" for x in rows.itertuples()]
    return rows.assign(label=[x.partition(", ")[2] for x in labels], panel=titles)


def listed(rows: pd.DataFrame, model_name: str = "", names: tuple[str, str] = ("", "")) -> Chart:
    """Return a line for each row, with the model's value below it, and axes for each `panel`.

    Each interval is drawn if the rows have it: their own, the model's, and that of a survey.
    """
    optional = ["lower", "upper", "model", "model_low", "model_high", "survey_low", "survey_high"]
    rows = rows[:MOST_LISTED].reindex(columns=rows.columns.union(optional))
    panels = []
    for title, own in rows.groupby("panel", sort=False):
        panel = Panel(str(title), rows=list(own["label"]))
        own = own.assign(y=np.arange(len(own)) - 0.15)
        y = own["y"] + 0.3
        panel.bars(own["survey_low"], y, own["survey_high"], y, colour=BLUE, size=1)
        panel.bars(own["model_low"], y, own["model_high"], y, colour=BLUE, size=6, opacity=0.35)
        panel.dots(own["model"], y, colour=BLUE, label=model_name)
        for chosen, kind, look in _by_mark(own, names):
            y = chosen["y"]
            panel.bars(chosen["lower"], y, chosen["upper"], y, colour=look["colour"])
            panel.draw(kind, chosen["value"], y, **look)
        panel.reach(x=0)
        panels.append(panel)
    return Chart(panels, columns=1)


def against_fit(study: Study, fitted: pd.DataFrame, chosen: np.ndarray) -> Chart:
    """Return the chosen rows of a fit's table, `listed`."""
    rows = labelled(study, fitted[chosen], chosen)
    names = "Data, 95% interval", MISSED
    return listed(rows.assign(marked=is_missed(rows)), "Model, 95% interval", names)


def bar_panel(title: str, values: pd.Series, limits: tuple[float, float]) -> Panel:
    """Return a bar from 0 for each value, under its name in the index."""
    panel = Panel(title, rows=list(values.index))
    y = np.arange(len(values))
    panel.boxes(0, y - 0.35, values.fillna(0), y + 0.35, colour=BLUE, opacity=0.7)
    for limit in limits:
        panel.reach(x=limit)
    return panel
