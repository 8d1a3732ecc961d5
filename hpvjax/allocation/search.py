"""Share out a limited number of doses: by simple rules, and by gradient ascent.

The ascent is Rosen's gradient projection (Rosen 1961, "The gradient projection method for nonlinear
programming, part II: nonlinear constraints"), with momentum. Each round's gradient is taken for
each person whom it can reach, so that large and small groups move alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpvjax.allocation.further_rounds import Cell, Uptake
from hpvjax.allocation.spending import Effort, Spending

STEPS = 20
# A step changes a round's effort by this much, times the share by which its gain for each dose
# differs from the average.
_FIRST_STEP = 4.0
_LAST_STEP = 1.0
_MOMENTUM = 0.5
_SETTLED = 1e-3  # as the largest change of any effort in a step
_LEAST_NET_SHARE = 0.02  # of a round's doses, so that even rounds that cost nothing can be cut
_MARGIN = 1e-5  # of the limit, which covers the rounding of a forecast's own count


@dataclass(frozen=True)
class Supply:
    """A limit on doses or on their cost. `each` is what one person takes of it, by vaccine."""

    spending: Spending
    each: np.ndarray
    limit: float

    def spent(self, effort: Effort) -> float:
        return float(self.spending.rollout(effort).vaccinated @ self.each)

    def rules(self, cells: Sequence[Cell], years: int) -> dict[str, Effort]:
        """Return the simple rules, which are the same in each year. Girls come before boys."""
        is_male = np.array([cell.sex == "male" for cell in cells])
        groups = np.array([cell.group for cell in cells])
        everyone = np.ones((years, len(cells)))
        rules = {}
        for name, order in (("youngest first", groups), ("oldest first", -groups)):
            rank = np.lexsort([order, is_male]).argsort()
            rules[name] = self.used_up(-rank * everyone, everyone)
        if not is_male.all():
            rules["girls evenly"] = self.used_up(0 * everyone, everyone * ~is_male)
        if is_male.any():
            name = "boys evenly" if is_male.all() else "both sexes evenly"
            rules[name] = self.used_up(0 * everyone, everyone)
        return rules

    def used_up(self, start: np.ndarray, direction: np.ndarray) -> Effort:
        """Move along a direction, within the bounds, until the limit is spent or all is full."""
        from scipy.optimize import brentq  # slow to import

        def effort(distance: float) -> Effort:
            return np.clip(start + distance * direction, 0, 1)

        def excess(distance: float) -> float:
            return self.spent(effort(distance)) - self.limit * (1 - _MARGIN)

        moves = direction > 0
        empty = (-start[moves] / direction[moves]).min()
        full = ((1 - start[moves]) / direction[moves]).max()
        if excess(full) <= 0:
            return effort(full)
        return effort(brentq(excess, empty, full, xtol=1e-12))

    def climb(self, effort: Effort, gain_by: Callable[[Uptake], Uptake]) -> Effort:
        """Return the best efforts near a start. `gain_by` gives the gain's gradient by uptake."""
        velocity = np.zeros_like(effort)
        for step in np.geomspace(_FIRST_STEP, _LAST_STEP, STEPS):
            _, uptake, room = self.spending.rollout(effort)
            cost_if_gross = np.maximum(room, 1e-9 * room.max()) * self.each.max()
            gain = self.spending.slopes(effort, 0 * self.each, gain_by(uptake))[0] / cost_if_gross
            net_share = self.spending.slopes(effort, self.each, 0 * uptake)[0] / cost_if_gross
            net_share = np.maximum(net_share, _LEAST_NET_SHARE)
            usual_gain = np.average(abs(gain), weights=effort * room + 1e-12)
            if not usual_gain > 0:
                break
            velocity = _MOMENTUM * velocity + gain / usual_gain - net_share
            before, effort = effort, self.used_up(effort + step * velocity, net_share)
            if abs(effort - before).max() < _SETTLED:
                break
        return effort
