"""A figure of many small panels, all drawn on one sheet.

Axes of its own would cost each panel 30 ms. Here, the lines of one style in all panels are a single
artist, and so are the areas, the frames and the ticks' numbers. Lengths are in inches.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.ticker import Locator, MaxNLocator
from numpy.typing import ArrayLike

from hpvjax.report import style

_STEPS = [1, 2, 2.5, 5, 10]
_TICK = 0.05  # its length, and the space between it and its number
_DIGIT_HEIGHT = 0.08
_LINE = 0.15  # of text
_MARGIN = 0.05  # of the range of values
_BREAK = np.full((1, 2), np.nan)  # in a line


class Panel:
    """Collects what to draw, through the two methods that it shares with Matplotlib's axes."""

    def __init__(self, title: str, ylabel: str = "") -> None:
        self.title = title
        self.ylabel = ylabel
        self.shapes: list[tuple[tuple, np.ndarray]] = []  # each one's kind and style, and points

    def plot(self, x: ArrayLike, y: ArrayLike, **line: Any) -> None:
        self.shapes.append((("line", *line.items()), np.column_stack([x, y]).astype(float)))

    def fill_between(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, **area: Any) -> None:
        columns = np.array(np.broadcast_arrays(x, low, high), float)
        for stretch in np.ma.clump_unmasked(np.ma.masked_invalid(columns.sum(axis=0))):
            outline = np.hstack([columns[[0, 1], stretch], columns[[0, 2], stretch][:, ::-1]])
            self.shapes.append((("area", *area.items()), outline.T))

    def histogram(self, heights: np.ndarray, edges: np.ndarray, **area: Any) -> None:
        self.fill_between(*steps(edges, heights), 0, linewidth=0, **area)

    def reach(self, y: float) -> None:
        """Make the vertical axis long enough for this value."""
        self.plot([np.nan], [y])

    def limits(self) -> np.ndarray:
        """Return the lower left and upper right corners. An axis from 0 has no margin below."""
        points = np.ma.masked_invalid(np.vstack([points for _, points in self.shapes]))
        ranges = zip(points.min(axis=0).filled(0), points.max(axis=0).filled(0), strict=True)
        low, high = np.transpose([Locator().nonsingular(a, b or float(a == 0)) for a, b in ranges])
        margin = _MARGIN * (high - low)
        return np.array([low - margin * [1, low[1] != 0], high + margin])


def on_one_scale(panels: list[Panel]) -> list[Panel]:
    """Return the panels with vertical axes that are alike, and reach 0."""
    y = np.concatenate([[0], *(points[:, 1] for panel in panels for _, points in panel.shapes)])
    for panel in panels:
        panel.reach(np.nanmin(y))
        panel.reach(np.nanmax(y))
    return panels


def steps(edges: ArrayLike, heights: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a line that is level between each pair of edges."""
    return np.repeat(edges, 2)[1:-1], np.repeat(heights, 2)


def figure_of(
    panels: Sequence[Panel],
    xlabel: str,
    ylabel: str = "",
    *,
    columns: int | None = None,
    height: float | None = None,
    whole_x: bool = False,
    x_text: Callable[[float], str] = "{:zg}".format,
    has_y_axis: bool = True,
) -> Figure:
    """Return the panels in reading order. `height` is that of one, and `whole_x` suits years."""
    columns = min(len(panels), columns or (2 if len(panels) == 4 else 3))
    height = height or (1.05 if columns > 4 else 1.8)
    rows = math.ceil(len(panels) / columns)
    lines = max(len(panel.title.splitlines()) for panel in panels)
    gap = np.array([0.5 if has_y_axis else 0.3, 0.45 + _LINE * lines])
    left = gap[0] + (0.2 if ylabel else 0.1)
    label_widths = [_LINE * len(panel.ylabel.splitlines()) for panel in panels]
    left += max(label_widths)
    gap[0] += max(label_widths[1:columns], default=0) + 0.1 * any(label_widths)
    size = np.array([(style.WIDTH - left - 0.25 + gap[0]) / columns - gap[0], height])
    figure, sheet = style.sheet(-0.55, rows * (height + gap[1]) - 0.1)

    across = MaxNLocator(int(2 + 1.5 * size[0]), steps=_STEPS, integer=whole_x)
    axes = [(across, x_text), (MaxNLocator(int(2 + 2 * height), steps=_STEPS), style.short_number)]
    shapes = defaultdict(list)
    frames = []
    numbers = []
    for place, panel in enumerate(panels):
        row, column = divmod(place, columns)
        corner = [left, 0] + (size + gap) * [column, rows - 1 - row]
        low, high = panel.limits()
        scale = size / (high - low)
        for kind, points in panel.shapes:
            shapes[kind].append(corner + (points - low) * scale)
        x, y = corner + size * [0.5, 1] + [0, 0.08]
        sheet.text(x, y, panel.title, ha="center", size=10 if lines == 1 else 8.5)
        if panel.ylabel:
            x, y = corner + size * [0, 0.5] - [0.55, 0]
            sheet.text(x, y, panel.ylabel, ha="center", rotation=90, rotation_mode="anchor")

        for k, (locator, as_text) in enumerate(axes[: 1 + has_y_axis]):
            along, outward = np.eye(2)[k], -np.eye(2)[1 - k]
            frames += [corner, corner + size * along, _BREAK]
            values = np.asarray(locator.tick_values(low[k], high[k]))
            for value in values[(low[k] <= values) & (values <= high[k])]:
                tick = corner + (value - low[k]) * scale * along
                frames += [tick, tick + _TICK * outward, _BREAK]
                numbers.append(_number(as_text(value), tick + 2 * _TICK * outward, outward))

    for (kind, *look), parts in shapes.items():
        if kind == "area":
            sheet.add_collection(PolyCollection(parts, **dict(look)), autolim=False)
        else:
            sheet.plot(*np.vstack([x for part in parts for x in (part, _BREAK)]).T, **dict(look))
    sheet.plot(*np.vstack(frames).T, color=style.FRAME, linewidth=0.8, snap=True)
    sheet.add_artist(PathPatch(Path.make_compound_path(*numbers), color="k", lw=0, snap=False))
    figure.supxlabel(xlabel, fontsize=9)
    figure.supylabel(ylabel, fontsize=9, x=0.015)
    return style.add_legend(figure)


def _number(text: str, point: np.ndarray, outward: np.ndarray) -> Path:
    """Return the outline of a tick's number, just beyond this point."""
    vertices, codes = _outline(text)
    half = np.array([vertices[:, 0].max(), _DIGIT_HEIGHT]) / 2
    return Path(vertices + point + half * (outward - 1), codes)


@cache
def _outline(text: str) -> tuple[np.ndarray, Any]:
    path = TextPath((0, 0), text.replace("-", "−"), size=8)
    return np.asarray(path.vertices) / 72, path.codes
