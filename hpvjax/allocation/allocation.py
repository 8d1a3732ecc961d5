"""Share out a limited number of doses: search on some draws, and judge beside rules on others.

The search is Rosen's gradient projection (Rosen 1961, "The gradient projection method for nonlinear
programming, part II: nonlinear constraints"). Each round's gradient is taken for each person whom
it can reach, so that large and small groups move alike. A gradient costs many forecasts, so each
step tries several lengths and takes the best.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.allocation.cases import Cases, DrawsAtStart
from hpvjax.allocation.further_rounds import Uptake
from hpvjax.allocation.spending import Effort, Spending
from hpvjax.errors import InputError
from hpvjax.forecast.basis import check_enough_solved
from hpvjax.inference.bands import band_of
from hpvjax.inference.fit import evenly
from hpvjax.runtime.devices import take
from hpvjax.runtime.progress import Report
from hpvjax.study import numbers
from hpvjax.study.programmes import OPTIMUM, Programme

# A step changes a round's effort by this much, times the share by which its gain for each dose
# differs from the average.
_LENGTHS = (64, 16, 4, 1)
_MOST_STEPS = 20
_SETTLED = 5e-4  # of a plan's gain, as what its last step added
_LEAST_NET_SHARE = 0.02  # of a round's doses, so that even rounds that cost nothing can be cut
_NO_ROOM = 1e-9  # of the most people that any round can reach
_MARGIN = 1e-5  # of the limit, which covers the rounding of a forecast's own count
_UPTAKE_SCALE = 1e6  # a programme's file gives six decimals
_LEAST_ROUNDED_GAIN = 2e-3  # of a total, which float32 moves by a few parts in ten million


@dataclass(frozen=True)
class Supply:
    """A limit on doses or on their cost. `each` is what one person takes of it, by vaccine."""

    spending: Spending
    each: np.ndarray
    limit: float
    unit: str

    def spent(self, effort: Effort) -> float:
        return float(self.spending.rollout(effort).vaccinated @ self.each)

    def rules(self) -> dict[str, Effort]:
        """Return the simple rules, which are the same in each year. Girls come before boys."""
        rounds = self.spending.rounds
        is_male = np.array([cell.sex == "male" for cell in rounds.cells])
        groups = np.array([cell.group for cell in rounds.cells])
        everyone = np.ones(rounds.shape)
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
        empty = (-start[moves] / direction[moves]).min(initial=0)
        full = ((1 - start[moves]) / direction[moves]).max(initial=0)
        if excess(full) <= 0:
            return effort(full)
        return effort(brentq(excess, empty, full, xtol=1e-12))

    def steps_from(self, effort: Effort, by_uptake: Uptake) -> list[Effort]:
        """Return where a step of each length leads, given the objective's slopes by the uptake."""
        room = self.spending.rollout(effort).room
        # A round with nobody left to reach would make up for any cut in its cohort's earlier one.
        effort = effort * (room > _NO_ROOM * room.max())
        gain, _ = self.spending.slopes(effort, 0 * self.each, by_uptake)
        cost, _ = self.spending.slopes(effort, self.each, 0 * by_uptake)
        cost_if_gross = np.maximum(room, _NO_ROOM * room.max()) * self.each.max()
        gain = gain / cost_if_gross
        net_share = np.maximum(cost / cost_if_gross, _LEAST_NET_SHARE)  # the rest is saved later
        usual_gain = np.average(abs(gain), weights=effort * room + 1e-12) or 1
        return [self.used_up(effort + x * gain / usual_gain, net_share) for x in _LENGTHS]


@dataclass(frozen=True)
class Allocation:
    """The best plan that was found, and how it did on draws that the search did not see."""

    unit: str  # of the limit
    reached: Float[np.ndarray, "year cell"]  # people
    programme: Programme
    table: pd.DataFrame
    best_rule: str
    gain_over_rule: Float[np.ndarray, " draw"]  # in the objective
    gain_of_rule: float


def allocate(
    supply: Supply,
    amounts: dict[str, np.ndarray],
    cases: Cases,
    searched: DrawsAtStart,
    judged: DrawsAtStart,
    report: Report,
) -> Allocation:
    """Return the search's plan or, if it does as well, the best simple rule.

    `amounts` are the doses, and any cost, that one person takes of each vaccine.
    """
    spending, rounds = supply.spending, supply.spending.rounds
    nothing = np.zeros(rounds.shape)
    report("following the simple rules", 0)
    base = cases.totals(judged, nothing)

    def as_written(effort: Effort) -> Uptake:
        return np.floor(_UPTAKE_SCALE * spending.rollout(effort).uptake) / _UPTAKE_SCALE

    efforts = supply.rules()
    rules = list(efforts)
    gains = {name: base - cases.totals(judged, as_written(efforts[name])) for name in rules}
    largest = np.nansum(list(gains.values()), axis=-1).max(axis=0)
    if cases.rounds_totals and (largest < _LEAST_ROUNDED_GAIN * np.nansum(base, axis=-1)).any():
        cases.rounds_totals = False
        return allocate(supply, amounts, cases, searched, judged, report)
    if supply.spent(nothing + 1) >= supply.limit:  # or else the rules give every dose they can
        efforts[OPTIMUM] = _search(supply, cases, searched, report)
        gains[OPTIMUM] = base - cases.totals(judged, as_written(efforts[OPTIMUM]))

    is_solved = np.isfinite(list(gains.values())).all(axis=(0, 1))
    check_enough_solved(is_solved.sum(), is_solved.size)
    gains = {name: gain[:, is_solved] for name, gain in gains.items()}
    best_rule, best = (max(x, key=lambda name: gains[name][1].mean()) for x in (rules, gains))
    uptake = as_written(efforts[best])
    if not uptake.any():
        limit = numbers.amount(supply.limit)
        raise InputError(f"{limit} {supply.unit} are too few to share out. Give more.")

    def row(name: str) -> list[float]:
        vaccinated = spending.rollout(nothing, as_written(efforts[name])).vaccinated
        bands = [float(x) for gain in gains[name] for x in band_of(gain)]
        return [*(vaccinated @ each for each in amounts.values()), *bands]

    columns = [*amounts, "cases_averted", "low", "high", "health_gained", "health_low"]
    table = pd.DataFrame(map(row, [best, *rules]), columns=[*columns, "health_high"])
    table.insert(0, "plan", [OPTIMUM, *rules])
    further = f"{supply.limit:,.0f} further {supply.unit}"
    notes = f"The best use of {further}, as hpvjax optimise found it."
    return Allocation(
        unit=supply.unit,
        reached=efforts[best] * spending.rollout(efforts[best]).room,
        programme=rounds.as_programme(uptake, notes),
        table=table if cases.counts_health else table.iloc[:, :-3],
        best_rule=best_rule,
        gain_over_rule=gains[best][1] - gains[best_rule][1],
        gain_of_rule=float(gains[best_rule][1].mean()),
    )


def _search(supply: Supply, cases: Cases, draws: DrawsAtStart, report: Report) -> Effort:
    """Return the best of three climbs. Herd effects give increasing returns, so they may differ.

    Each climbs on a third of the draws, and the best in them all takes its last steps on those.
    Only these steps count doses as the limit does, which is slow where each draw has its coverage.
    """
    spending = Spending(supply.spending.rounds, draws.vaccination.shares, supply.spending.most)
    rough = replace(supply, spending=spending)
    youngest, oldest, *_, evenly_spread = rough.rules().values()
    few = take(draws, evenly(len(draws.values), max(1, len(draws.values) // 3)))
    ends = climb(rough, [youngest, oldest, evenly_spread], cases, few, report)
    lost = np.array([cases.totals(draws, spending.rollout(x).uptake)[1] for x in ends])
    best = ends[lost[:, np.isfinite(lost).all(axis=0)].sum(axis=1).argmin()]
    return climb(supply, [supply.used_up(0 * best, best)], cases, draws, report)[0]


def climb(
    supply: Supply, starts: list[Effort], cases: Cases, draws: DrawsAtStart, report: Report
) -> list[Effort]:
    """Climb from each start until steps gain next to nothing, and return where they end.

    They climb side by side, so that one batch serves them all. A draw that fails gains nothing.
    """
    plan, draw = np.divmod(np.arange(len(starts) * len(draws.values)), len(draws.values))
    batch = take(draws, draw)
    base = cases.totals(batch, 0 * starts[0])[1]

    def uptakes(efforts: np.ndarray) -> np.ndarray:
        return np.array([supply.spending.rollout(x).uptake for x in efforts])[plan]

    def by_plan(values: np.ndarray) -> np.ndarray:
        return np.mean(np.split(np.nan_to_num(values, posinf=0, neginf=0), len(starts)), axis=1)

    def gains_of(efforts: np.ndarray) -> np.ndarray:
        return by_plan(base - cases.totals(batch, uptakes(efforts))[1])

    efforts = np.array(starts)
    gains = gains_of(efforts)
    for step in range(_MOST_STEPS):
        report(f"searching on {len(draws.values)} draws: step {step + 1}", step / _MOST_STEPS)
        before = gains.copy()
        slopes = by_plan(-cases.gradients(batch, uptakes(efforts), of_objective=True))
        for ahead in np.stack(list(map(supply.steps_from, efforts, slopes)), axis=1):
            gains_ahead = gains_of(ahead)
            is_better = gains_ahead > gains
            efforts[is_better], gains[is_better] = ahead[is_better], gains_ahead[is_better]
        if (gains - before <= _SETTLED * abs(gains)).all():
            break
    return list(efforts)
