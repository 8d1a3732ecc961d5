"""One look for every figure. The colours are Okabe and Ito's, for colour-blind readers."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from hpvjax.errors import warn
from hpvjax.forecast.words import unit_in_words
from hpvjax.model.history import Measure

BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#8C8C8C"
INK = "#222222"
FRAME = "#666666"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY, INK)
LINE_STYLES = ("-", "--", "-.", ":")
WIDTH = 9.0  # inches
PHONE_WIDTH = 4.2
_width = ContextVar("width", default=WIDTH)
SEX_NAMES = {"male": "Males", "female": "Females", "both": "Both sexes"}
# For names in scripts that Matplotlib's own font lacks.
_FALLBACK_FONTS = (
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "Microsoft YaHei",
    "PingFang SC",
    "Malgun Gothic",
    "WenQuanYi Zen Hei",
    "Arial Unicode MS",
    "Noto Sans",
)
_LEGEND_COLUMNS = 4
_NO_GLYPH = "Glyph .* missing from|Matplotlib currently does not support"
SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # a fixed place spares a slow search for overlaps
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FRAME,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "figure.dpi": 120,
    "text.parse_math": False,  # users' text stays text
}


Canvas: TypeAlias = Any  # Matplotlib's axes, or a small panel


class _Figure(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot has been imported there."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=90)
        return file.getvalue()

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with drawing():
            super().savefig(*arguments, **options)


@contextmanager
def drawing() -> Iterator[None]:
    """Apply the settings, and whichever of the fallback fonts are installed.

    Matplotlib warns of each letter that no font has. Those warnings are replaced by one.
    """
    installed = {font.name for font in fontManager.ttflist}
    fonts = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]
    with (
        matplotlib.rc_context({**SETTINGS, "font.family": fonts}),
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


@contextmanager
def for_a_phone() -> Iterator[None]:
    """Make figures narrow, and their legends short."""
    token = _width.set(PHONE_WIDTH)
    try:
        yield
    finally:
        _width.reset(token)


def wrapped(text: str) -> str:
    """Return a title on as many lines as the figure's width needs."""
    return textwrap.fill(text, int(10 * _width.get()))


def _legend_columns() -> int:
    return _LEGEND_COLUMNS if _width.get() == WIDTH else _LEGEND_COLUMNS // 2


def axis_label(measure: Measure) -> str:
    """Return a measure's title and unit, on two lines if they are long."""
    unit = unit_in_words(measure)
    title = textwrap.wrap(measure.title, 32, max_lines=1, placeholder="…")[0]
    separator = " " if len(title) + len(unit) < 30 else "\n"
    return f"{title}{separator}({unit})"


def short_number(value: float, _: object = None) -> str:
    """Return a tick's label, such as "2.5m" or "1,500"."""
    for scale, letters in ((1e9, "bn"), (1e6, "m")):
        if abs(value) >= scale:
            return f"{value / scale:,g}{letters}"
    return f"{value:z,g}"


def file_name(name: str) -> str:
    """Return the name with a hyphen for each run of spaces and punctuation."""
    return re.sub(r"\W+", "-", name)


def sheet(bottom: float, top: float) -> tuple[Figure, Axes]:
    """Return a figure that is filled by one pair of hidden axes, whose units are inches."""
    figure = _Figure(figsize=(WIDTH, top - bottom))
    figure.subplots_adjust(0, 0, 1, 1)
    axes = figure.add_subplot(xlim=(0, WIDTH), ylim=(bottom, top))
    axes.set_axis_off()
    return figure, axes


def panels(
    rows: int,
    columns: int,
    height: float = 2.7,
    *,
    left: float = 0.85,
    gap: tuple[float, float] = (0.85, 0.8),
    bottom: float = 0.55,
) -> tuple[Figure, np.ndarray]:
    """Return a figure and its axes, by row and column.

    Lengths are in inches. `gap` is the space between columns and between rows, and `height` is
    that of a row with its gap. Fixed margins draw twice as fast as a layout engine.
    """
    column_gap, row_gap = gap
    top = 0.35
    right = 0.25
    panel_height = height - row_gap
    width = _width.get()
    panel_width = (width - left - right - column_gap * (columns - 1)) / columns
    figure_height = top + bottom + rows * height - row_gap
    figure = _Figure(figsize=(width, figure_height))
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        top=1 - top / figure_height,
        bottom=bottom / figure_height,
        wspace=column_gap / panel_width,
        hspace=row_gap / panel_height,
    )
    return figure, np.asarray(figure.subplots(rows, columns, squeeze=False))


def one_panel(height: float, **options: Any) -> tuple[Figure, Axes]:
    """Return a figure and its only axes. The options are those of `panels`."""
    figure, grid = panels(1, 1, height, **options)
    return figure, grid[0, 0]


def whom(sex: str, age: str) -> str:
    """Return a label such as "female 15-19", or "female, all ages"."""
    return f"{sex}, all ages" if age == "all" else f"{sex} {age}"


def top_down(count: int) -> tuple[float, float]:
    """Return the limits of a y axis that lists `count` items, with the first at the top."""
    return count - 0.5, -0.5


def add_legend(figure: Figure) -> Figure:
    """Return the figure with each label once in a legend on top, and room for it and the titles."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    lines = max(len(axes.get_title().splitlines()) for axes in figure.axes)
    room = 0.15 * (lines - 1)  # in inches
    if entries:
        columns = min(len(entries), _legend_columns())
        figure.legend(entries.values(), entries, loc="upper center", ncols=columns, columnspacing=1)
        room += 0.15 + 0.2 * math.ceil(len(entries) / columns)
    height = figure.get_figheight()
    figure.set_figheight(height + room)
    scale = height / (height + room)
    margins = figure.subplotpars
    figure.subplots_adjust(top=scale * margins.top, bottom=scale * margins.bottom)
    return figure


def draw_bands(axes: Canvas, table: pd.DataFrame, time_column: str) -> None:
    """Draw each programme's mean and 95% band over time."""
    programmes = np.asarray(table["programme"].array)
    columns = np.array([table[x].to_numpy(float) for x in (time_column, "mean", "low", "high")])
    for index, name in enumerate(dict.fromkeys(programmes)):
        line = line_style(index)
        times, mean, low, high = columns[:, programmes == name]
        axes.fill_between(times, low, high, color=line["color"], alpha=0.2, lw=0)
        # Matplotlib hides a label that starts with an underscore, so each starts with a space.
        axes.plot(times, mean, label=f" {name:.34}", **line)


def type_colours(count: int) -> list[Any]:
    """Return a colour for each of up to 20 groups of types, and keep grey for other causes."""
    colours = PALETTE[: PALETTE.index(GREY)]
    if count <= len(colours):
        return list(colours[:count])
    by_hue = np.array(matplotlib.colormaps["tab20b"](np.arange(20))).reshape(5, 4, -1)
    return list(by_hue.swapaxes(0, 1).reshape(20, -1)[:count])  # neighbours differ in hue


def year_colours(count: int) -> list[Any]:
    """Return colours from dark to light."""
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count)))


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and the dashes of one line of several."""
    return {
        "color": PALETTE[index % len(PALETTE)],
        "linestyle": LINE_STYLES[index % len(LINE_STYLES)],
    }
