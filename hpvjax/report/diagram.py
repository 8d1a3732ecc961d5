"""A diagram of a natural history's compartments and flows."""

from typing import Any

import numpy as np

from hpvjax.model.history import Flow, History
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel

# Lengths are in inches, of about 100 pixels, and a point is an array (x, y).
_WIDTH = 8.4
_MOST_COLUMNS = 7
_MOST_ROWS = 4
_MOST_LABELLED = 16  # flows; with more, their rates would cover one another
_LONGEST_LABEL = 30  # characters
_ROW_HEIGHT = 1.35
_BOX_CLEARANCE = 0.5  # from an arrow to the centre of a box that it passes
_ARROW_CLEARANCE = 0.15  # from an arrow to another arrow, or to its label
_BENDS = (0.0, 0.18, -0.18, 0.3, -0.3, 0.42, -0.42)  # as shares of an arrow's length
_ALONG = np.linspace(0, 1, 81)[:, None]  # the fractions of its way at which an arrow is sampled
_HEAD = np.array([[0.03, 0], [-0.09, 0.04], [-0.09, -0.04]])  # along an arrow, and across it


def diagram(history: History) -> Chart:
    """Return a figure with a box for each compartment and an arrow for each flow."""
    centres = dict(zip(history.compartments, _box_centres(history), strict=True))
    half_sizes = {name: np.array([0.16 + 0.035 * len(name), 0.17]) for name in centres}
    curves = _route_arrows(history, centres)
    panel = Panel(axes="")
    for flow, curve in zip(history.flows, curves, strict=True):
        for name in (flow.source, flow.target):
            outside = curve[(abs(curve - centres[name]) > half_sizes[name] + 0.02).any(axis=1)]
            curve = outside if len(outside) > 1 else curve
        _draw_arrow(panel, curve, _look_of(flow))
    for name, centre in centres.items():
        look = {"colour": "#dcecf6"}
        if name in dict(history.infectious):
            look = {"colour": "#fad2b6", "label": "Infectious"}
        panel.boxes(*(centre - half_sizes[name]), *(centre + half_sizes[name]), **look)
        panel.texts.append((centre, name))
    if len(curves) <= _MOST_LABELLED:
        _draw_rates(panel, history, curves, list(centres.values()))
    panel.reach(x=0)
    panel.reach(x=_WIDTH)
    return Chart([panel], height=100 * np.ptp(panel.limits()[:, 1]), is_rigid=True)


def _look_of(flow: Flow) -> dict[str, Any]:
    if flow.slope:
        return {"colour": style.VERMILION, "size": 2.2, "label": "Infection"}
    if flow.constant is None:
        return {"colour": style.GREEN, "dashes": style.DASHED, "label": "Only by treatment"}
    return {"colour": style.GREY, "label": "Other flows"}


def _draw_arrow(panel: Panel, curve: np.ndarray, look: dict[str, Any]) -> None:
    panel.line(curve[:, 0], curve[:, 1], **look)
    along = curve[-1] - curve[-2]
    along /= np.linalg.norm(along)
    head = curve[-1] + _HEAD @ [along, along[::-1] * [1, -1]]
    panel.draw("area", head[:, 0], head[:, 1], colour=look["colour"])


def _box_centres(history: History) -> np.ndarray:
    """Return each compartment's point: in columns by depth, or in a ring if those do not fit."""
    column = _depths(history)
    column_sizes = np.bincount(column)
    columns = len(column_sizes)
    if columns > _MOST_COLUMNS or column_sizes.max() > _MOST_ROWS:
        return _ring(len(history.compartments))
    # Each column keeps the order of declaration, and is centred on y = 0.
    row = np.array([np.sum(column[:k] == column[k]) for k in range(len(column))])
    x = 0.5 + (_WIDTH - 1.3) * column / max(columns - 1, 1)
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
    x = _WIDTH / 2 + 3.6 * np.cos(angle)
    y = min(3, count / 5) * np.sin(angle)
    return np.stack([x, y], axis=1)


def _route_arrows(history: History, centres: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Return the points along each flow's arrow. Each avoids those before it."""
    curves: list[np.ndarray] = []
    for flow in history.flows:
        start = centres[flow.source]
        end = centres[flow.target]
        other_boxes = [centres[name] for name in centres if name not in (flow.source, flow.target)]
        bend = _best_bend(start, end, np.array(other_boxes).reshape(-1, 2), curves)
        curves.append(_curve(start, end, bend))
    return curves


def _best_bend(
    start: np.ndarray, end: np.ndarray, boxes: np.ndarray, earlier_curves: list[np.ndarray]
) -> float:
    """Return the least bend that keeps clear of the boxes, and does not run along an arrow."""
    arrows = np.vstack([np.empty((0, 2)), *earlier_curves[-_MOST_LABELLED:]])[::2]

    def cost(bend: float) -> float:
        curve = _curve(start, end, bend)
        intrusion = max(0, _BOX_CLEARANCE - _distances(curve, boxes).min())
        middle = curve[12:-12:2]  # arrows that share a box must meet at their ends
        overlap = np.mean(_distances(middle, arrows) < _ARROW_CLEARANCE)
        return 10 * intrusion + 2 * overlap + abs(bend)

    return min(_BENDS, key=cost)


def _curve(start: np.ndarray, end: np.ndarray, bend: float) -> np.ndarray:
    """Return points along a quadratic Bézier curve."""
    perpendicular = (end - start)[::-1] * [1, -1]
    control = (start + end) / 2 + bend * perpendicular
    return (1 - _ALONG) ** 2 * start + 2 * _ALONG * (1 - _ALONG) * control + _ALONG**2 * end


def _distances(points: np.ndarray, obstacles: np.ndarray) -> np.ndarray:
    """Return the distance from each point to the nearest obstacle."""
    return np.linalg.norm(points[:, None] - obstacles, axis=2).min(axis=1, initial=np.inf)


def _draw_rates(
    panel: Panel, history: History, curves: list[np.ndarray], centres: list[np.ndarray]
) -> None:
    """Write each flow's rate on its arrow, where it is furthest from boxes and other labels."""
    squeeze = np.array([0.3, 1])  # text is wider than it is high, so room across counts for less
    occupied = list(centres)
    for flow, curve in zip(history.flows, curves, strict=True):
        text = str(flow.rate)
        if len(text) > _LONGEST_LABEL or not (flow.constant or flow.slope):
            continue  # the table of flows has it
        room = _distances(curve * squeeze, np.array(occupied) * squeeze).clip(max=0.3)
        best = curve[np.argmax(room - 0.1 * abs(_ALONG[:, 0] - 0.5))]
        occupied.append(best)
        half_size = np.array([0.02 + 0.03 * len(text), 0.07])
        panel.boxes(*(best - half_size), *(best + half_size), colour="#ffffff")
        panel.texts.append((best, text))
