"""The description of a study, with which most reports end, and the diagram of its history."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.model.history import History
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel
from hpvjax.report.page import Plot, Section, in_words
from hpvjax.study import description
from hpvjax.study.programmes import Programme
from hpvjax.study.study import Study

# The diagram's lengths are in inches, of about 100 pixels, and a point is an array (x, y).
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


def assumptions(study: Study) -> Section:
    """Give the model, and what was done to its people."""
    if study.description:
        yield study.description
    yield from model_section(study)
    if study.programme or study.nobody_vaccinated:
        yield from description.programme(study.programme, study.nobody_vaccinated)
    yield from screening_tables(study, [study.programme] if study.programme else [])


def screening_tables(study: Study, programmes: Sequence[Programme]) -> Section:
    """Give the tests and pathways that these programmes use, as they were declared."""
    used = {}
    for programme in programmes:
        declared = study.screening | programme.screening
        for pathway in (screen.pathway for screen in programme.screens):
            keys = [*(("tests", test.name) for test in pathway.tests), ("pathways", pathway.name)]
            for section, name in keys:
                # A programme may declare its own under a name that another uses.
                is_own = (section, name) in programme.screening
                label = f"{name}, in {programme.name}" if is_own else name
                used[section, label] = declared[section, name]
    return [in_words(x.fillna("")) for x in description.screening(used).get("Screening", [])]


def model_section(study: Study, is_fitted: bool = True) -> Section:
    """Give the people, the natural history, the measures and every parameter with its source."""
    yield description.population(study.structure, study.people)
    yield from description.stratum(study.people).get("Stratum", [])
    yield description.compartments(study.history)
    caption = "The compartments and the flows between them. Everyone also ages."
    yield Plot("history", caption, _diagram(study.history))
    yield description.flows_table(study.history)
    yield description.measures_table(study.measures)
    if len(study.data) and is_fitted:
        yield LIKELIHOODS[study.likelihood].explanation
    yield study.parameter_table()
    yield from chain(*description.learning(study.learnt).values())


def _diagram(history: History) -> Chart:
    """Return a figure with a box for each compartment and an arrow for each flow."""
    centres = dict(zip(history.compartments, _box_centres(history), strict=True))
    half_sizes = {name: np.array([0.16 + 0.035 * len(name), 0.17]) for name in centres}
    panel = Panel(axes="", reached=[(0, np.nan), (_WIDTH, np.nan)])
    curves: list[np.ndarray] = []
    for flow in history.flows:
        boxes = [centres[name] for name in centres if name not in (flow.source, flow.target)]
        curves.append(curve := _route(centres[flow.source], centres[flow.target], boxes, curves))
        for name in (flow.source, flow.target):
            outside = curve[(abs(curve - centres[name]) > half_sizes[name] + 0.02).any(axis=1)]
            curve = outside if len(outside) > 1 else curve
        look: dict[str, Any] = {"colour": style.GREY, "label": "Other flows"}
        if flow.slope:
            look = {"colour": style.VERMILION, "size": 2.2, "label": "Infection"}
        elif flow.constant is None:
            look = {"colour": style.GREEN, "dashes": style.DASHED, "label": "Only by treatment"}
        panel.line(*curve.T, **look)
        along = (curve[-1] - curve[-2]) / np.linalg.norm(curve[-1] - curve[-2])
        head = curve[-1] + _HEAD @ [along, along[::-1] * [1, -1]]
        panel.draw("area", *head.T, colour=look["colour"])
    for name, centre in centres.items():
        look = {"colour": "#dcecf6"}
        if name in dict(history.infectious):
            look = {"colour": "#fad2b6", "label": "Infectious"}
        panel.boxes(*(centre - half_sizes[name]), *(centre + half_sizes[name]), **look)
        panel.texts.append((centre, name))
    if len(curves) <= _MOST_LABELLED:
        _draw_rates(panel, history, curves, list(centres.values()))
    return Chart([panel], height=100 * np.ptp(panel.limits()[:, 1]), is_rigid=True)


def _box_centres(history: History) -> np.ndarray:
    """Return each compartment's point, in columns by the fewest flows from the first one.

    If the columns do not fit, the points go clockwise around an ellipse.
    """
    count = len(history.compartments)
    depths = {history.compartments[0]: 0}
    for depth in range(count):
        for flow in history.flows:
            if depths.get(flow.source) == depth:
                depths.setdefault(flow.target, depth + 1)
    column = np.array([depths.get(name, 0) for name in history.compartments])
    sizes = np.bincount(column)
    if len(sizes) > _MOST_COLUMNS or sizes.max() > _MOST_ROWS:
        angle = np.pi - 2 * np.pi * np.arange(count) / count
        x, y = _WIDTH / 2 + 3.6 * np.cos(angle), min(3, count / 5) * np.sin(angle)
    else:  # each column keeps the order of declaration, and is centred on y = 0
        row = np.array([np.sum(column[:k] == column[k]) for k in range(count)])
        x = 0.5 + (_WIDTH - 1.3) * column / max(len(sizes) - 1, 1)
        y = _ROW_HEIGHT * ((sizes[column] - 1) / 2 - row)
    return np.stack([x, y], axis=1)


def _route(
    start: np.ndarray, end: np.ndarray, boxes: list[np.ndarray], earlier: list[np.ndarray]
) -> np.ndarray:
    """Return the least bent quadratic Bézier curve that keeps clear of boxes and earlier arrows."""
    arrows = np.vstack([np.empty((0, 2)), *earlier[-_MOST_LABELLED:]])[::2]

    def curve(bend: float) -> np.ndarray:
        control = (start + end) / 2 + bend * ((end - start)[::-1] * [1, -1])
        return (1 - _ALONG) ** 2 * start + 2 * _ALONG * (1 - _ALONG) * control + _ALONG**2 * end

    def cost(bend: float) -> float:
        points = curve(bend)
        intrusion = max(0, _BOX_CLEARANCE - _distances(points, np.reshape(boxes, (-1, 2))).min())
        middle = points[12:-12:2]  # arrows that share a box must meet at their ends
        overlap = np.mean(_distances(middle, arrows) < _ARROW_CLEARANCE)
        return 10 * intrusion + 2 * overlap + abs(bend)

    return curve(min(_BENDS, key=cost))


def _distances(points: np.ndarray, obstacles: np.ndarray) -> np.ndarray:
    """Return the distance from each point to the nearest obstacle."""
    return np.linalg.norm(points[:, None] - obstacles, axis=2).min(axis=1, initial=np.inf)


def _draw_rates(
    panel: Panel, history: History, curves: list[np.ndarray], occupied: list[np.ndarray]
) -> None:
    """Write each flow's rate on its arrow, where it is furthest from boxes and other labels."""
    squeeze = np.array([0.3, 1])  # text is wider than it is high, so room across counts for less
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
