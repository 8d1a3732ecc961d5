"""A diagram of a natural history's compartments and flows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from hpvjax.model.history import History
from hpvjax.report import style

# Lengths are in inches, and a point is an array (x, y).
_MOST_COLUMNS = 7
_MOST_ROWS = 4
_MOST_LABELLED = 16  # flows; with more, their rates would cover one another
_LONGEST_LABEL = 30  # characters
_ROW_HEIGHT = 1.35
_BOX_CLEARANCE = 0.5  # from an arrow to the centre of a box that it passes
_ARROW_CLEARANCE = 0.15  # from an arrow to another arrow, or to its label
_BENDS = (0.0, 0.18, -0.18, 0.3, -0.3, 0.42, -0.42)  # Matplotlib's `rad`; 0 is straight
_ALONG = np.linspace(0, 1, 41)[:, None]  # the fractions of its way at which an arrow is sampled
_INFECTIOUS_FILL = "#fbe3d2"
_OTHER_FILL = "#eef6fb"
_INFECTION_LINE: dict[str, Any] = {"color": style.VERMILION, "linewidth": 1.8}
_OTHER_LINE: dict[str, Any] = {"color": style.GREY, "linewidth": 1.1}


def diagram(history: History) -> Figure:
    """Return a figure with a box for each compartment and an arrow for each flow."""
    centres = dict(zip(history.compartments, _box_centres(history), strict=True))
    bends, curves = _route_arrows(history, centres)

    heights = np.vstack([*centres.values(), *curves])[:, 1]
    figure, axes = style.sheet(heights.min() - 0.4, heights.max() + 0.6)

    boxes = {name: _draw_box(axes, name, centre, history) for name, centre in centres.items()}
    for flow, bend in zip(history.flows, bends, strict=True):
        line = _INFECTION_LINE if flow.slope else _OTHER_LINE
        arrow = FancyArrowPatch(
            centres[flow.source],
            centres[flow.target],
            patchA=boxes[flow.source],
            patchB=boxes[flow.target],
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle="-|>",
            mutation_scale=13,
            zorder=4,
            **line,
        )
        axes.add_patch(arrow)
    if len(curves) <= _MOST_LABELLED:
        _draw_rates(axes, history, curves, list(centres.values()))

    # These draw nothing. They are the entries of the legend.
    axes.plot([], [], label="Infection", **_INFECTION_LINE)
    axes.plot([], [], label="Other flows", **_OTHER_LINE)
    axes.plot(
        [], [], "s", markersize=9, color=_INFECTIOUS_FILL, mec=style.VERMILION, label="Infectious"
    )
    return style.add_legend(figure)


def _box_centres(history: History) -> np.ndarray:
    """Return each compartment's point: in columns by depth, or in a ring if those do not fit."""
    column = _depths(history)
    column_sizes = np.bincount(column)
    columns = len(column_sizes)
    if columns > _MOST_COLUMNS or column_sizes.max() > _MOST_ROWS:
        return _ring(len(history.compartments))
    # Each column keeps the order of declaration, and is centred on y = 0.
    row = np.array([np.sum(column[:k] == column[k]) for k in range(len(column))])
    x = 0.7 + (style.WIDTH - 2.1) * column / max(columns - 1, 1)
    y = _ROW_HEIGHT * ((column_sizes[column] - 1) / 2 - row)
    return np.stack([x, y], axis=1)


def _depths(history: History) -> np.ndarray:
    """Return the fewest flows from the first compartment to each, or 0 if none lead there."""
    depths = {history.compartments[0]: 0}
    for depth in range(len(history.compartments)):
        for flow in history.flows:
            if depths.get(flow.source) == depth:
                depths.setdefault(flow.target, depth + 1)
    return np.array([depths.get(name, 0) for name in history.compartments])


def _ring(count: int) -> np.ndarray:
    """Return points around an ellipse, clockwise from the left."""
    angle = np.pi - 2 * np.pi * np.arange(count) / count
    x = style.WIDTH / 2 + 3.8 * np.cos(angle)
    y = min(3, count / 5) * np.sin(angle)
    return np.stack([x, y], axis=1)


def _route_arrows(
    history: History, centres: dict[str, np.ndarray]
) -> tuple[list[float], list[np.ndarray]]:
    """Return each flow's bend and the points along its arrow. Each avoids those before it."""
    bends = []
    curves: list[np.ndarray] = []
    for flow in history.flows:
        start = centres[flow.source]
        end = centres[flow.target]
        other_boxes = [centres[name] for name in centres if name not in (flow.source, flow.target)]
        bend = _best_bend(start, end, np.array(other_boxes).reshape(-1, 2), curves)
        bends.append(bend)
        curves.append(_curve(start, end, bend))
    return bends, curves


def _best_bend(
    start: np.ndarray, end: np.ndarray, boxes: np.ndarray, earlier_curves: list[np.ndarray]
) -> float:
    """Return the least bend that keeps clear of the boxes, and does not run along an arrow."""
    arrows = np.vstack([np.empty((0, 2)), *earlier_curves[-_MOST_LABELLED:]])

    def cost(bend: float) -> float:
        curve = _curve(start, end, bend)
        intrusion = max(0, _BOX_CLEARANCE - _distances(curve, boxes).min())
        middle = curve[6:-6]  # arrows that share a box must meet at their ends
        overlap = np.mean(_distances(middle, arrows) < _ARROW_CLEARANCE)
        return 10 * intrusion + 2 * overlap + abs(bend)

    return min(_BENDS, key=cost)


def _curve(start: np.ndarray, end: np.ndarray, bend: float) -> np.ndarray:
    """Return points along the quadratic Bézier curve that Matplotlib calls arc3."""
    perpendicular = (end - start)[::-1] * [1, -1]
    control = (start + end) / 2 + bend * perpendicular
    return (1 - _ALONG) ** 2 * start + 2 * _ALONG * (1 - _ALONG) * control + _ALONG**2 * end


def _distances(points: np.ndarray, obstacles: np.ndarray) -> np.ndarray:
    """Return the distance from each point to the nearest obstacle."""
    return np.linalg.norm(points[:, None] - obstacles, axis=2).min(axis=1, initial=np.inf)


def _draw_box(axes: Axes, name: str, centre: np.ndarray, history: History) -> Any:
    """Draw a compartment, and return the outline at which its arrows stop."""
    is_infectious = name in dict(history.infectious)
    box = {
        "boxstyle": "round,pad=0.55",
        "facecolor": _INFECTIOUS_FILL if is_infectious else _OTHER_FILL,
        "edgecolor": style.VERMILION if is_infectious else style.BLUE,
    }
    size = 12 if len(name) <= 4 and len(history.compartments) <= 12 else 9
    x, y = centre
    text = axes.text(x, y, name, ha="center", va="center", size=size, bbox=box, zorder=3)
    return text.get_bbox_patch()


def _draw_rates(
    axes: Axes, history: History, curves: list[np.ndarray], centres: list[np.ndarray]
) -> None:
    """Write each flow's rate on its arrow, where it is furthest from boxes, labels and arrows."""
    squeeze = np.array([0.3, 1])  # text is wider than it is high, so room across counts for less
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
    occupied = list(centres)
    for flow, curve in zip(history.flows, curves, strict=True):
        text = str(flow.rate)
        if len(text) > _LONGEST_LABEL:
            continue  # the table of flows has it
        candidates = curve[10:-10]
        arrows = np.vstack([curve[:1], *(other for other in curves if other is not curve)])
        from_text = _distances(candidates * squeeze, np.array(occupied) * squeeze)
        from_arrows = _distances(candidates * squeeze, arrows * squeeze)
        room = np.minimum(from_text, 0.3) + 0.5 * np.minimum(from_arrows, _ARROW_CLEARANCE)
        off_centre = abs(np.linspace(-1, 1, len(candidates)))
        best = candidates[np.argmax(room - 0.02 * off_centre)]
        occupied.append(best)
        x, y = best
        axes.text(x, y, text, ha="center", va="center", size=8, bbox=box, zorder=5)
