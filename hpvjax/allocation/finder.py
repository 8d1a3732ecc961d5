"""Search for the best use of doses, and set it beside simple rules with the same doses."""

import numpy as np
import pandas as pd

from hpvjax.allocation.allocation import OLDEST_FIRST, STEPS, YOUNGEST_FIRST, Allocator
from hpvjax.allocation.burden import Burden, Members
from hpvjax.allocation.further_rounds import FurtherRounds, Uptake
from hpvjax.allocation.optimum import Allocation
from hpvjax.allocation.spending import Spending
from hpvjax.errors import InputError, warn
from hpvjax.forecast.basis import check_enough_solved
from hpvjax.inference.bands import band_of
from hpvjax.runtime.devices import take
from hpvjax.runtime.progress import Report
from hpvjax.study import numbers
from hpvjax.study.economics import Economics
from hpvjax.study.programmes import OPTIMUM

_UPTAKE_DECIMALS = 6


class Finder:
    """Searches on some draws, and judges what it finds on others."""

    def __init__(
        self,
        rounds: FurtherRounds,
        burden: Burden,
        spending: Spending,
        costs: np.ndarray | None,
        economics: Economics | None,
        report: Report,
    ) -> None:
        self._rounds = rounds
        self._burden = burden
        self._spending = spending
        self._doses = np.array([vaccine.doses_each for vaccine in rounds.scenario.vaccines])
        self._costs = costs
        self._economics = economics
        self._report = report

    def find(
        self,
        doses: float | None,
        budget: float | None,
        search: Members,
        judged: Members,
        is_solved: np.ndarray,
    ) -> Allocation:
        limit = doses or budget or 0
        each = self._doses if doses or self._costs is None else self._costs
        unit = "doses" if doses else (self._economics or Economics(())).currency
        everyone = np.ones(self._rounds.shape)
        most = self._spending.plan(everyone, each)
        if not most.room.any():
            raise InputError("Every group is vaccinated up to --most already. Give a higher one.")
        allocator = Allocator(self._rounds, self._spending, each, limit)
        efforts = allocator.rules()
        if most.spent < limit:
            warn(
                f"These rounds can use only {numbers.amount(most.spent)} of the "
                f"{numbers.amount(limit)} {unit}. Allow more years or ages, or a higher --most."
            )
            efforts[OPTIMUM] = everyone
        else:
            starts = [efforts[name] for name in (YOUNGEST_FIRST, OLDEST_FIRST, list(efforts)[-1])]
            efforts[OPTIMUM] = self._search(allocator, starts, search)
        return self._judge(efforts, take(judged, is_solved), limit, unit)

    def _search(self, allocator: Allocator, starts: list[np.ndarray], draws: Members) -> np.ndarray:
        steps_taken = 0

        def loss_and_gradient(uptake: Uptake) -> tuple[float, Uptake]:
            nonlocal steps_taken
            steps_taken += 1
            self._report(f"searching: step {steps_taken}", steps_taken / STEPS / len(starts))
            losses, gradients = self._burden.gradients(draws, uptake, self._burden.objective)
            is_solved = np.isfinite(gradients).all(axis=(1, 2))
            return losses[is_solved].mean(), gradients[is_solved].mean(axis=0)

        ends = [allocator.climb(start, loss_and_gradient) for start in starts]
        return min(ends, key=lambda end: end[0])[1]

    def _judge(
        self, efforts: dict[str, np.ndarray], draws: Members, limit: float, unit: str
    ) -> Allocation:
        """If a rule does better than the search's result, that rule is the optimum."""
        base = self._burden.totals(draws, np.zeros(self._rounds.shape))
        uptakes = {}
        gains: dict[str, np.ndarray] = {}
        for name, effort in efforts.items():
            self._report(f"judging: {name}", len(gains) / len(efforts))
            scale = 10**_UPTAKE_DECIMALS
            uptakes[name] = (
                np.floor(scale * self._spending.plan(effort, self._doses).uptake) / scale
            )
            gains[name] = base - self._burden.totals(draws, uptakes[name])
        is_solved = np.isfinite(list(gains.values())).all(axis=(0, 1))
        check_enough_solved(is_solved.sum(), is_solved.size)
        gains = {name: gain[:, is_solved] for name, gain in gains.items()}
        best_rule = max(efforts.keys() - {OPTIMUM}, key=lambda x: (gains[x][1].mean(), x))
        best = max((best_rule, OPTIMUM), key=lambda name: gains[name][1].mean())
        if not uptakes[best].any():
            raise InputError(f"{numbers.amount(limit)} {unit} are too few to share out. Give more.")

        rows = [self._row(OPTIMUM, efforts[best], gains[best])]
        rows += [self._row(name, efforts[name], gains[name]) for name in efforts if name != OPTIMUM]
        notes = f"The best use of {limit:,.0f} further {unit}, as hpvjax optimise found it."
        return Allocation(
            limit=limit,
            unit=unit,
            uptake=uptakes[best],
            reached=efforts[best] * self._spending.plan(efforts[best], self._doses).room,
            programme=self._rounds.as_programme(uptakes[best], notes),
            table=pd.DataFrame(rows),
            best_rule=best_rule,
            gain_over_rule=gains[best][1] - gains[best_rule][1],
            gain_of_rule=float(gains[best_rule][1].mean()),
        )

    def _row(self, name: str, effort: np.ndarray, gains: np.ndarray) -> dict[str, object]:
        row = {"plan": name, "doses": float(self._spending.plan(effort, self._doses).spent)}
        if self._costs is not None:
            row["cost"] = float(self._spending.plan(effort, self._costs).spent)
        cases, health = (map(float, band_of(gain)) for gain in gains)
        row |= zip(("cases_averted", "low", "high"), cases, strict=True)
        if self._economics:
            row |= zip(("health_gained", "health_low", "health_high"), health, strict=True)
        return row
