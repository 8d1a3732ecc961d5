"""Share out a limited number of doses: by simple rules, and by gradient ascent.

The ascent is Rosen's gradient projection (Rosen 1961, "The gradient projection method for nonlinear
programming, part II: nonlinear constraints"), with momentum. Each round's gradient is taken for
each person whom it can reach, so that large and small groups move alike. Herd effects give
increasing returns, so there may be several local optima, and it starts from several rules.
"""

from collections.abc import Callable

import numpy as np

from hpvjax.allocation.further_rounds import FurtherRounds, Uptake
from hpvjax.allocation.spending import Effort, Spending

YOUNGEST_FIRST = "youngest first"
OLDEST_FIRST = "oldest first"
STEPS = 20
# A step changes a round's effort by this much, times the share by which its gain for each dose
# differs from the average.
_FIRST_STEP = 4.0
_LAST_STEP = 1.0
_MOMENTUM = 0.5
_SETTLED = 1e-3  # as the largest change of any effort in a step
_LEAST_NET_SHARE = 0.02  # of a round's doses, so that even rounds that cost nothing can be cut
_MARGIN = 1e-4  # of the limit, which covers the error of a forecast's own count


class Allocator:
    """Finds efforts that spend the limit. `each` is what one person takes of each vaccine."""

    def __init__(
        self, rounds: FurtherRounds, spending: Spending, each: np.ndarray, limit: float
    ) -> None:
        self._rounds = rounds
        self._spending = spending
        self._each = each
        self._limit = limit * (1 - _MARGIN)

    def rules(self) -> dict[str, Effort]:
        """Return the simple rules, which are the same in each year. Girls come before boys."""
        cells = self._rounds.cells
        is_male = np.array([cell.sex == "male" for cell in cells])
        groups = np.array([cell.group for cell in cells])
        everyone = np.ones(self._rounds.shape)
        rules = {}
        for name, order in ((YOUNGEST_FIRST, groups), (OLDEST_FIRST, -groups)):
            rank = np.lexsort([order, is_male]).argsort()
            rules[name] = self._within_limit(-rank * everyone, everyone)
        if not is_male.all():
            rules["girls evenly"] = self._within_limit(0 * everyone, everyone * ~is_male)
        if is_male.any():
            name = "boys evenly" if is_male.all() else "both sexes evenly"
            rules[name] = self._within_limit(0 * everyone, everyone)
        return rules

    def _within_limit(self, start: np.ndarray, direction: np.ndarray) -> Effort:
        """Move along a direction, within the bounds, until the limit is spent or all is full."""
        from scipy.optimize import brentq  # slow to import

        def effort(distance: float) -> Effort:
            return np.clip(start + distance * direction, 0, 1)

        def excess(distance: float) -> float:
            return float(self._spending.plan(effort(distance), self._each).spent) - self._limit

        moves = direction > 0
        empty = (-start[moves] / direction[moves]).min()
        full = ((1 - start[moves]) / direction[moves]).max()
        if excess(full) <= 0:
            return effort(full)
        return effort(brentq(excess, empty, full, xtol=1e-12))

    def climb(
        self, effort: Effort, loss_and_gradient: Callable[[Uptake], tuple[float, Uptake]]
    ) -> tuple[float, Effort]:
        """Return the least loss on the way from a start, and the efforts that have it."""
        import optax  # slow to import

        schedule = optax.exponential_decay(_FIRST_STEP, STEPS, _LAST_STEP / _FIRST_STEP)
        optimiser = optax.sgd(schedule, momentum=_MOMENTUM)
        state = optimiser.init(effort)
        best = np.inf, effort
        for _ in range(STEPS):
            plan = self._spending.plan(effort, self._each)
            loss, gradient = loss_and_gradient(plan.uptake)
            if loss < best[0]:
                best = loss, effort
            slopes = self._spending.slopes(effort, self._each, -gradient)
            cost_if_gross = np.maximum(plan.room, 1e-9 * plan.room.max()) * self._each.max()
            gain = slopes.gain / cost_if_gross
            net_share = np.maximum(slopes.spent / cost_if_gross, _LEAST_NET_SHARE)
            usual_gain = np.average(abs(gain), weights=effort * plan.room + 1e-12)
            if not usual_gain > 0:
                break
            changes, state = optimiser.update(net_share - gain / usual_gain, state)
            before = effort
            effort = self._within_limit(effort + np.asarray(changes), net_share)
            if abs(effort - before).max() < _SETTLED:
                break
        return best
