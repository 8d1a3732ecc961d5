"""Search for the best use of doses on some draws, and judge it beside simple rules on others."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.allocation.cases import Cases, DrawsAtStart
from hpvjax.allocation.further_rounds import FurtherRounds, Uptake
from hpvjax.allocation.search import STEPS, Supply
from hpvjax.allocation.spending import Effort
from hpvjax.errors import InputError
from hpvjax.forecast.basis import check_enough_solved
from hpvjax.inference.bands import band_of
from hpvjax.inference.fit import evenly
from hpvjax.runtime.devices import take
from hpvjax.runtime.progress import Report
from hpvjax.study import numbers
from hpvjax.study.programmes import OPTIMUM, Programme

_UPTAKE_SCALE = 1e6  # a programme's file gives six decimals
_LAST_STEPS = 5
_LEAST_ROUNDED_GAIN = 2e-3  # of a total, which float32 moves by a few parts in ten million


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


def search(
    supply: Supply, starts: list[Effort], cases: Cases, draws: DrawsAtStart, report: Report
) -> Effort:
    """Return the best of the climbs. Herd effects give increasing returns, so they may differ.

    Each climbs on a part of the draws, and the best takes its last steps on them all.
    """
    steps = itertools.count(1)

    def gains_by(own: DrawsAtStart, uptakes: list[Uptake]) -> np.ndarray:
        step = next(steps)
        report(f"searching: step {step}", step / (len(STEPS) + _LAST_STEPS))
        which, draw = np.divmod(np.arange(len(uptakes) * len(own.values)), len(own.values))
        slopes = cases.gradients(take(own, draw), np.array(uptakes)[which], of_objective=True)
        return -np.nanmean(slopes.reshape(len(uptakes), -1, *slopes.shape[1:]), axis=1)

    few = take(draws, evenly(len(draws.values), max(1, len(draws.values) // len(starts))))
    ends = supply.climb(starts, partial(gains_by, few), STEPS)
    lost = np.array([cases.totals(draws, supply.spending.rollout(x).uptake)[1] for x in ends])
    best = ends[lost[:, np.isfinite(lost).all(axis=0)].sum(axis=1).argmin()]
    return supply.climb([best], partial(gains_by, draws), STEPS[-_LAST_STEPS:])[0]


def judge(
    efforts: dict[str, Effort],
    rounds: FurtherRounds,
    supply: Supply,
    unit: str,
    amounts: dict[str, np.ndarray],
    cases: Cases,
    draws: DrawsAtStart,
    report: Report,
) -> Allocation:
    """Follow each plan on these draws. If a rule does better than the search, it is the optimum.

    `amounts` are the doses, and any cost, that one person takes of each vaccine.
    """
    spending = supply.spending
    nothing = np.zeros(rounds.shape)
    base = cases.totals(draws, nothing)
    uptakes = {}
    gains: dict[str, np.ndarray] = {}
    for name, effort in efforts.items():
        report(f"judging: {name}", len(gains) / len(efforts))
        uptakes[name] = np.floor(_UPTAKE_SCALE * spending.rollout(effort).uptake) / _UPTAKE_SCALE
        gains[name] = base - cases.totals(draws, uptakes[name])
    is_solved = np.isfinite(list(gains.values())).all(axis=(0, 1))
    check_enough_solved(is_solved.sum(), is_solved.size)
    gains = {name: gain[:, is_solved] for name, gain in gains.items()}
    is_slight = gains[OPTIMUM].sum(axis=1) < _LEAST_ROUNDED_GAIN * base[:, is_solved].sum(axis=1)
    if cases.rounds_totals and is_slight.any():
        cases.rounds_totals = False
        return judge(efforts, rounds, supply, unit, amounts, cases, draws, report)
    rules = [name for name in efforts if name != OPTIMUM]
    best_rule = max(rules, key=lambda name: gains[name][1].mean())
    best = max((best_rule, OPTIMUM), key=lambda name: gains[name][1].mean())
    if not uptakes[best].any():
        limit = numbers.amount(supply.limit)
        raise InputError(f"{limit} {unit} are too few to share out. Give more.")

    def row(name: str) -> list[float]:
        vaccinated = spending.rollout(nothing, uptakes[name]).vaccinated
        bands = [float(x) for gain in gains[name] for x in band_of(gain)]
        return [*(vaccinated @ each for each in amounts.values()), *bands]

    columns = [*amounts, "cases_averted", "low", "high", "health_gained", "health_low"]
    table = pd.DataFrame(map(row, [best, *rules]), columns=[*columns, "health_high"])
    table.insert(0, "plan", [OPTIMUM, *rules])
    notes = f"The best use of {supply.limit:,.0f} further {unit}, as hpvjax optimise found it."
    return Allocation(
        unit=unit,
        reached=efforts[best] * spending.rollout(efforts[best]).room,
        programme=rounds.as_programme(uptakes[best], notes),
        table=table if cases.counts_health else table.iloc[:, :-3],
        best_rule=best_rule,
        gain_over_rule=gains[best][1] - gains[best_rule][1],
        gain_of_rule=float(gains[best_rule][1].mean()),
    )
