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

# A step changes a round's effort by this much, times the share by which its gain for each dose
# differs from the average.
STEPS = np.geomspace(4, 1, 20)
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

    def used_up(self, start: np.ndarray, direction: np.ndarray, within: float = 1e-12) -> Effort:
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
        return effort(brentq(excess, empty, full, xtol=within))

    def climb(
        self,
        starts: list[Effort],
        gains_by: Callable[[list[Uptake]], np.ndarray],
        steps: np.ndarray,
    ) -> list[Effort]:
        """Return the best efforts near each start. `gains_by` gives the gradient at each uptake.

        They climb side by side, so that one batch of draws serves them all.
        """
        efforts = np.array(starts)
        velocities = np.zeros_like(efforts)
        for step in steps:
            before = efforts.copy()
            rollouts = list(map(self.spending.rollout, efforts))
            for k, by_uptake in enumerate(gains_by([x.uptake for x in rollouts])):
                gain, net_share = self._for_each_dose(efforts[k], rollouts[k].room, by_uptake)
                usual_gain = np.average(abs(gain), weights=efforts[k] * rollouts[k].room + 1e-12)
                if usual_gain > 0:
                    velocities[k] = _MOMENTUM * velocities[k] + gain / usual_gain - net_share
                    ahead = efforts[k] + step * velocities[k]
                    efforts[k] = self.used_up(ahead, net_share, within=_SETTLED / 10)
            if abs(efforts - before).max() < _SETTLED:
                break
        return list(efforts)

    def _for_each_dose(
        self, effort: Effort, room: np.ndarray, by_uptake: Uptake
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what each round's next dose gains, and the share of it that is not saved later."""
        cost_if_gross = np.maximum(room, 1e-9 * room.max()) * self.each.max()
        gain, _ = self.spending.slopes(effort, 0 * self.each, by_uptake)
        cost, _ = self.spending.slopes(effort, self.each, 0 * by_uptake)
        return gain / cost_if_gross, np.maximum(cost / cost_if_gross, _LEAST_NET_SHARE)
