"""What a figure shows, apart from how it is drawn: panels of lines, areas and points.

`svg` draws a chart for a report in a few milliseconds, and `plotting` hands it to Matplotlib.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hpvjax.report.style import BLUE, INK

_MARGIN = 0.04  # of the range of values


class Shape(NamedTuple):
    """Some points [point, (x, y)] and their look. A row of NaN sets two parts apart."""

    kind: Literal["line", "area", "dots", "squares"]
    points: np.ndarray
    colour: str = INK
    size: float = 1.6  # a line's width or a dot's, in pixels
    dashes: tuple[float, ...] = ()  # in widths of the line
    opacity: float = 1.0
    label: str = ""
    band_of: int | None = None  # the programme whose band this is, if the reader may choose one


@dataclass
class Panel:
    """One pair of axes. Each method that draws takes the fields of `Shape` as its `look`."""

    title: str = ""
    ylabel: str = ""
    xlabel: str = ""
    rows: Sequence[str] = ()  # names for y = 0, 1, ..., from the top down
    axes: str = "xy"  # those that are drawn
    log: str = ""  # those that are logarithmic
    shapes: list[Shape] = field(default_factory=list)
    texts: list[tuple[np.ndarray, str]] = field(default_factory=list)
    reached: list[tuple[float, float]] = field(default_factory=list)  # by the axes, unmarked

    def draw(self, kind: Any, x: ArrayLike, y: ArrayLike, **look: Any) -> None:
        points = np.column_stack(np.broadcast_arrays(x, y)).astype(float)
        points[~np.isfinite(points).all(axis=1)] = np.nan
        if not np.isnan(points).all():
            self.shapes.append(Shape(kind, points, **look))

    def line(self, x: ArrayLike, y: ArrayLike, **look: Any) -> None:
        self.draw("line", x, y, **look)

    def dots(self, x: ArrayLike, y: ArrayLike, size: float = 6, **look: Any) -> None:
        self.draw("dots", x, y, size=size, **look)

    def bars(self, x0: Any, y0: Any, x1: Any, y1: Any, **look: Any) -> None:
        """Draw a stroke from each (x0, y0) to its (x1, y1)."""
        x0, y0, x1, y1 = np.broadcast_arrays(x0, y0, x1, y1)
        self.line(_in_turn(x0, x1, np.nan), _in_turn(y0, y1, np.nan), **look)

    def boxes(self, x0: Any, y0: Any, x1: Any, y1: Any, **look: Any) -> None:
        """Fill the rectangle between each (x0, y0) and its (x1, y1)."""
        x0, y0, x1, y1 = np.broadcast_arrays(x0, y0, x1, y1)
        self.draw(
            "area", _in_turn(x0, x1, x1, x0, np.nan), _in_turn(y0, y0, y1, y1, np.nan), **look
        )

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, **look: Any) -> None:
        """Fill the space between two lines, wherever both have a value."""
        columns = np.array(np.broadcast_arrays(x, low, high), float)
        for stretch in stretches(columns.T):
            outline = np.vstack([stretch[:, [0, 1]], stretch[::-1, [0, 2]]])
            self.draw("area", *outline.T, **look)

    def course(self, rows: ArrayLike, band_of: int | None = None, **look: Any) -> None:
        """Draw a mean and its band, from rows of (x, mean, low, high)."""
        x, mean, low, high = np.asarray(rows, float).T
        self.band(x, low, high, colour=look["colour"], opacity=0.2, band_of=band_of)
        self.line(x, mean, **look)

    def reach(self, y: float = np.nan, *, x: float = np.nan) -> None:
        """Make an axis long enough for this value."""
        self.reached.append((x, y))

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Return the points with the logarithm of each coordinate whose axis has one."""
        is_log = np.array([axis in self.log for axis in "xy"])
        logarithms = np.log10(np.where(is_log & (points > 0), points, np.nan))
        return np.where(is_log, logarithms, points)

    def extremes(self) -> np.ndarray:
        """Return the least and the most [end, (x, y)] of all that it holds, as they are scaled."""
        marked = (shape.points for shape in self.shapes)
        points = self.scaled(np.vstack([(np.nan, np.nan), *self.reached, *marked]))
        return np.nan_to_num([np.fmin.reduce(points), np.fmax.reduce(points)])

    def limits(self) -> np.ndarray:
        """Return the lower left and upper right corners. An axis from 0 has no margin there."""
        low, high = self.extremes()
        is_flat = high - low <= 1e-9 * abs(high)
        margin = np.where(is_flat, 0.1 * abs(high) + (high == 0), _MARGIN * (high - low))
        corners = np.array([low - margin * (low != 0), high + margin])
        if len(self.rows):
            corners[:, 1] = len(self.rows) - 0.5, -0.5
        return corners


@dataclass
class Chart:
    """Panels in reading order, with the labels that they share."""

    panels: Sequence[Panel]
    xlabel: str = ""
    ylabel: str = ""
    columns: int = 3  # at most
    height: float = 150  # of a panel without `rows`, in pixels
    names_lines: bool = False  # at their ends, in place of a legend
    is_rigid: bool = False  # if so, a phone scrolls it sideways
    chosen: int | None = None  # the programme whose bands are shown

    @property
    def legend(self) -> list[Shape]:
        """One shape for each label."""
        shapes = (shape for panel in self.panels for shape in panel.shapes)
        return list({shape.label: shape for shape in shapes if shape.label}.values())


def _in_turn(*columns: ArrayLike) -> np.ndarray:
    """Return the first value of each column, then the second of each, and so on."""
    return np.ravel(np.broadcast_arrays(*columns), "F")


def stretches(points: np.ndarray) -> list[np.ndarray]:
    """Return each run of rows that are all finite."""
    edges = np.flatnonzero(np.diff(np.isfinite(points).all(axis=1), prepend=False, append=False))
    return [points[first:end] for first, end in edges.reshape(-1, 2)]


def bar_panel(title: str, values: pd.Series, least: float) -> Panel:
    """Return a bar from 0 for each value, under its name, on an axis from `least` to 1."""
    panel = Panel(title, rows=list(values.index), reached=[(least, np.nan), (1, np.nan)])
    y = np.arange(len(values))
    panel.boxes(0, y - 0.35, values.fillna(0), y + 0.35, colour=BLUE, opacity=0.7)
    return panel


def on_one_scale(panels: list[Panel]) -> list[Panel]:
    """Return the panels with vertical axes that are alike, and reach 0."""
    ends = [0, *(y for panel in panels for y in panel.extremes()[:, 1])]
    for panel in panels:
        panel.reached += [(np.nan, min(ends)), (np.nan, max(ends))]
    return panels


def steps(edges: ArrayLike, heights: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a line that is level between each pair of edges."""
    return np.repeat(edges, 2)[1:-1], np.repeat(heights, 2)


def ticks(low: float, high: float, most: float, is_log: bool = False) -> np.ndarray:
    """Return round values between limits that are scaled as the axis is, with `most` gaps."""
    if is_log and high - low >= 1:
        leading = [1, 2, 5] if 3 * (high - low) <= most else [1]
        stride = math.ceil((high - low) / most)
        values = np.outer(10.0 ** np.arange(math.floor(low), high, stride), leading).ravel()
        return values[(10**low <= values) & (values <= 10**high)]
    if is_log:
        most *= (1 - 10 ** (low - high)) / (math.log(10) * (high - low))  # steps crowd at the top
        low, high = 10**low, 10**high
    power = 10 ** math.floor(math.log10(high - low))
    step_sizes = power * np.array([0.1, 0.2, 0.5, 1, 2, 5])
    firsts, lasts = np.ceil(low / step_sizes), np.floor(high / step_sizes)
    # Take the finest that has room, but never one so coarse that a lone tick gives no scale.
    place = min(np.sum(lasts - firsts > most), np.sum(lasts > firsts) - 1)
    return step_sizes[place] * np.arange(firsts[place], lasts[place] + 1)
