"""A chart as a Matplotlib figure, which its user can change and save in any format."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from hpvjax.errors import warn
from hpvjax.report.chart import Chart, Panel, Shape, stretches, ticks
from hpvjax.report.style import FRAME, short_number

_WIDTH = 9.0  # inches
_PIXELS_AN_INCH = 100
_POINTS_A_PIXEL = 0.8
_MARKERS = {"dots": "o", "squares": "s"}
# For names in scripts that Matplotlib's own font lacks.
_FALLBACK_FONTS = (
    "Noto Sans CJK SC", "Noto Sans CJK JP", "Microsoft YaHei", "PingFang SC", "Malgun Gothic",
    "WenQuanYi Zen Hei", "Arial Unicode MS", "Noto Sans",
)  # fmt: skip
_NO_GLYPH = "Glyph .* missing from|Matplotlib currently does not support"
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FRAME,
    "legend.frameon": False,
    "figure.dpi": 120,
    "text.parse_math": False,  # users' text stays text
}


class _Figure(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot has been imported there."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=90)
        return file.getvalue()

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _drawing():
            super().savefig(*arguments, **options)


@contextmanager
def _drawing() -> Iterator[None]:
    """Apply the settings, and whichever of the fallback fonts are installed.

    Matplotlib warns of each letter that no font has. Those warnings are replaced by one.
    """
    installed = {font.name for font in fontManager.ttflist}
    fonts = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]
    with (
        matplotlib.rc_context({**_SETTINGS, "font.family": fonts}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.filterwarnings("always", _NO_GLYPH)
        yield
    for warning in caught:
        if re.match(_NO_GLYPH, str(warning.message)):
            warn(
                "No installed font has all the letters of a name, so figures show boxes for "
                "some. Noto Sans CJK has Chinese, Japanese and Korean."
            )
            return
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def figure_of(chart: Chart) -> Figure:
    columns = min(chart.columns, len(chart.panels))
    heights = [24 * len(x.rows) + 24 if len(x.rows) else chart.height for x in chart.panels]
    heights = heights[::columns]
    legend_rows = math.ceil(len(chart.legend) / 4)
    height = (sum(heights) + 70 * len(heights) + 20 * legend_rows + 30) / _PIXELS_AN_INCH
    with _drawing():
        figure = _Figure(figsize=(_WIDTH, height), layout="constrained")
        grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
        handles = {}
        for place, panel in enumerate(chart.panels):
            axes = figure.add_subplot(grid[place])
            for shape in panel.shapes:
                if shape.band_of in (None, chart.chosen):
                    handles[shape.label] = _draw(axes, shape)
            _label(axes, panel, letters=110 // columns)
        handles.pop("", None)
        if handles:
            figure.legend(handles.values(), handles, loc="outside upper center", ncols=4)
        figure.supxlabel(chart.xlabel, fontsize=9)
        figure.supylabel(textwrap.fill(chart.ylabel, int(12 * height)), fontsize=9)
    return figure


def _draw(axes: Axes, shape: Shape) -> Any:
    look: dict[str, Any] = {"color": shape.colour, "alpha": shape.opacity, "label": shape.label}
    size = _POINTS_A_PIXEL * shape.size
    if shape.kind == "area":
        look["zorder"] = 2  # that of lines, so that each shape covers those before it
        return axes.add_collection(PolyCollection(stretches(shape.points), linewidth=0, **look))
    if shape.kind == "line":
        look |= {"linewidth": size, "linestyle": (0, shape.dashes), "solid_capstyle": "butt"}
    else:
        look |= {"marker": _MARKERS[shape.kind], "markersize": size, "ls": "", "mew": 0}
    return axes.plot(*shape.points.T, **look)[0]


def _label(axes: Axes, panel: Panel, letters: int) -> None:
    """Give the axes the panel's scales and words. `letters` is how many fit across it."""
    for name, axis, limits in zip("xy", (axes.xaxis, axes.yaxis), panel.limits().T, strict=True):
        is_log = name in panel.log
        axes.set(**{f"{name}scale": "log" if is_log else "linear"})
        axes.set(**{f"{name}lim": 10**limits if is_log else limits})
        if is_log:
            axis.set_ticks(ticks(limits[0], limits[1], 8, is_log))
            axis.minorticks_off()
        axis.set_major_formatter(short_number)
        axis.set_visible(name in panel.axes)
    axes.spines["left"].set_visible("y" in panel.axes)
    axes.spines["bottom"].set_visible("x" in panel.axes)
    if len(panel.rows):
        axes.set_yticks(range(len(panel.rows)), [textwrap.fill(x, 60) for x in panel.rows])
    axes.set(
        title=textwrap.fill(panel.title, letters),
        xlabel=textwrap.fill(panel.xlabel, letters),
        ylabel=textwrap.fill(panel.ylabel, 28),
    )
    for (x, y), text in panel.texts:
        axes.text(x, y, text, ha="center", va="center", size=8)
