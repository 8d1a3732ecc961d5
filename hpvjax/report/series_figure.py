"""The data's own series over the years, on top of the model."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpvjax.forecast.predictions import KEYS, followed_rows
from hpvjax.report import style
from hpvjax.study.study import Study
from hpvjax.tables.words import FALL

_MOST_PANELS = 30


def series_figure(study: Study, series: pd.DataFrame, is_held: np.ndarray | None = None) -> Figure:
    """`series` has a `programme` and a `year`. `is_held` marks the rows that were not fitted."""
    lower, upper = study.build_likelihood().bounds()
    marked = pd.DataFrame(
        {"lower": lower, "upper": upper, "is_held": False if is_held is None else is_held}
    )
    rows = followed_rows(study).drop(columns=["lower", "upper"]).join(marked)
    groups = list(rows.groupby(KEYS, sort=False))[:_MOST_PANELS]
    figure, grid = style.small_panels(
        [_title(*keys) for keys, _ in groups],
        columns=3 if len(groups) in (5, 6, 9) else 4,
        height=2.0,
        gap=(0.5, 0.8),
    )
    by_keys = series.groupby(KEYS)
    for axes, (keys, own) in zip(grid, groups, strict=True):
        style.draw_bands(axes, by_keys.get_group(keys), "year")
        _draw_rows(axes, own)
        axes.title.set_fontsize(8.5)
        axes.locator_params("x", integer=True)
        axes.autoscale()
        axes.set_ylim(min(0, own["value"].min() * 1.1), 102 if keys[3] == FALL else None)
    figure.supxlabel("Year", fontsize=9)
    return style.add_legend(figure)


def _title(measure: str, sex: str, age: str, unit: str, baseline: str) -> str:
    return (
        f"{measure:.22}, {sex} {age}\n{unit} from {baseline}"
        if baseline
        else f"{measure:.22}, {sex} {age}\n{unit}"
    )


def _draw_rows(axes: Axes, rows: pd.DataFrame) -> None:
    earliest = axes.dataLim.x0  # where rows without a year go
    first, last = rows["first"].fillna(earliest), rows["last"].fillna(earliest)
    rows = rows.assign(first=first - 0.4, last=last + 0.4, middle=(first + last) / 2)
    for is_held, own in rows.groupby("is_held"):
        colour, marker, label = (
            (style.VERMILION, "D", "Held back") if is_held else (style.INK, "o", "Observed")
        )
        axes.hlines(
            own["value"], own["first"], own["last"], color=colour, linewidth=0.6, linestyle=":"
        )
        axes.vlines(own["middle"], own["lower"], own["upper"], color=colour, linewidth=1.1)
        axes.plot(own["middle"], own["value"], marker, color=colour, markersize=3.5, label=label)
