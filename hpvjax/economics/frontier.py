"""Which choices are worth their cost: the frontier, acceptability, and the value of information.

The frontier and its ratios are as in Drummond et al. (2015), "Methods for the economic evaluation
of health care programmes". Acceptability curves are those of Fenwick, Claxton and Sculpher (2001),
"Representing uncertainty: the role of cost-effectiveness acceptability curves". The expected value
of perfect information (EVPI) is that of Claxton (1999), "The irrelevance of inference".
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

ON_FRONTIER = "frontier"
DOMINATED = "dominated"
EXTENDEDLY_DOMINATED = "extendedly dominated"
_SAME_RATIO = 1e-9  # a choice that lies on the line between two others stays on the frontier

ByChoice = Float[np.ndarray, " choice"]
ByDraw = Float[np.ndarray, "choice draw"]


class Frontier(NamedTuple):
    status: list[str]
    icer: ByChoice  # NaN off the frontier, and for the cheapest choice on it


def frontier_of(cost: ByChoice, health: ByChoice) -> Frontier:
    """Return the frontier of mean costs and health. Equal choices share a status and a ratio."""
    points = list(zip(cost.tolist(), health.tolist(), strict=True))

    def ratio(cheaper: tuple[float, float], dearer: tuple[float, float]) -> float:
        return (dearer[0] - cheaper[0]) / (dearer[1] - cheaper[1])

    undominated: list[tuple[float, float]] = []
    for point in sorted(set(points), key=lambda point: (point[0], -point[1])):
        if not undominated or point[1] > undominated[-1][1]:
            undominated.append(point)

    # Along the frontier, each further unit of health costs no less than the one before.
    hull: list[tuple[float, float]] = []
    for point in undominated:
        while len(hull) > 1 and ratio(*hull[-2:]) > ratio(hull[-1], point) * (1 + _SAME_RATIO):
            hull.pop()
        hull.append(point)

    icers = {dearer: ratio(cheaper, dearer) for cheaper, dearer in itertools.pairwise(hull)}
    status = dict.fromkeys(undominated, EXTENDEDLY_DOMINATED) | dict.fromkeys(hull, ON_FRONTIER)
    return Frontier(
        [status.get(point, DOMINATED) for point in points],
        np.array([icers.get(point, np.nan) for point in points]),
    )


class Acceptability(NamedTuple):
    probability: ByChoice  # of having the highest net benefit, with ties shared
    best: Bool[np.ndarray, " choice"]  # by the mean net benefit
    evpi: float


def acceptability_at(threshold: float, cost: ByDraw, health: ByDraw) -> Acceptability:
    net_benefit = threshold * health - cost
    highest = net_benefit.max(axis=0)
    wins = net_benefit == highest
    means = net_benefit.mean(axis=1)
    return Acceptability(
        probability=(wins / wins.sum(axis=0)).mean(axis=1),
        best=means == means.max(),
        evpi=float((highest - net_benefit[means.argmax()]).mean()),
    )
