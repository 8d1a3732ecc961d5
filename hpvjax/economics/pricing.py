"""From a scenario's ledger to its discounted costs and health, draw by draw.

Year Y has the weight (1 + r)^(first_year - Y), and years before the first have none.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpvjax.economics.ledger import ByYear, Ledger, at_discount
from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES
from hpvjax.study.economics import Amount, Economics, ValuedOutcome
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws
from hpvjax.study.vaccines import Vaccine

ByDraw = Float[np.ndarray, " draw"]
COSTS = ("cost_of_doses", "cost_of_screening", "cost_of_care", "cost")


class CostsAndHealth(NamedTuple):
    """One scenario's totals, from the economics' first year."""

    counts: dict[str, ByDraw]  # people vaccinated, doses, and each outcome; undiscounted
    budget: dict[str, ByYear]  # each kind of cost in every year, undiscounted
    cost: ByDraw
    health_lost: ByDraw
    health_lost_undiscounted: ByDraw
    # Discounted, and by their price: all of its doses, and those of its own deliveries.
    doses: dict[Amount, ByDraw]
    own_doses: dict[Amount, ByDraw]


def price_of(vaccine: Vaccine, economics: Economics) -> Amount:
    """Return the price of a dose. Only a vaccine that is no longer given can be without one."""
    return vaccine.price if vaccine.price is not None else economics.price or 0.0


def year_weights(economics: Economics, clock: Clock, discount: float) -> np.ndarray:
    assert economics.first_year is not None
    years_on = clock.programme_years - economics.first_year
    return np.where(years_on >= 0, (1 + discount) ** -years_on.astype(float), 0)


class Pricing:
    """The prices that every scenario pays, on the same draws of the unknowns."""

    def __init__(
        self, study: Study, economics: Economics, clock: Clock, unknowns: UnknownDraws
    ) -> None:
        self._study = study
        self._economics = economics
        self._clock = clock
        self.drawn = unknowns.of
        self._zeros = np.zeros(len(unknowns))

    def __call__(self, scenario: Scenario, ledger: Ledger) -> CostsAndHealth:
        """Return a scenario's totals. A ledger of one draw serves for all draws of the unknowns."""
        economics = self._economics
        counted = year_weights(economics, self._clock, 0)
        weights = year_weights(economics, self._clock, economics.cost_discount)
        counts = {
            "vaccinated": ledger.vaccinated.sum(axis=2),
            "doses": ledger.doses(scenario.vaccines),
        }
        names = {measure.name: measure.budget_name for measure in self._study.measures}
        counts |= {names.get(x.measure, x.measure): y for x, y in self._valued(ledger)}

        def by_price(vaccinated: np.ndarray) -> dict[Amount, ByDraw]:
            doses: dict[Amount, ByDraw] = {}
            for vaccine, people in zip(scenario.vaccines, vaccinated.T, strict=False):
                price = price_of(vaccine, economics)
                doses[price] = doses.get(price, self._zeros) + vaccine.doses_each * weights @ people
            return doses

        assert ledger.by_own is not None
        budget = self.budget(scenario, ledger)
        return CostsAndHealth(
            {name: self._zeros + count @ counted for name, count in counts.items()},
            budget,
            budget["cost"] @ weights,
            self._health_lost(ledger, economics.health_discount),
            self._health_lost(ledger, 0),
            by_price(ledger.vaccinated),
            by_price(ledger.by_own),
        )

    def budget(self, scenario: Scenario, ledger: Ledger, among: str = "") -> dict[str, ByYear]:
        """Return each kind of cost in every year, from the ledger of everyone or of one level."""
        study = self._study
        economics = self._economics
        years = self._clock.programme_years
        of_doses, of_screening, of_care = np.zeros((3, len(self._zeros), len(years)))
        for k, vaccine in enumerate(scenario.vaccines):
            each = self.drawn(price_of(vaccine, economics)) + self.drawn(economics.delivery)
            of_doses += vaccine.doses_each * each[:, None] * ledger.vaccinated[:, :, k]
        for outcome, events in self._valued(ledger):
            is_care = any(outcome.measure == measure.name for measure in study.measures)
            total = of_care if is_care else of_screening
            total += self.drawn(outcome.cost)[:, None] * events
        for cost in scenario.costs:
            people = study.people.aged(study.structure, years, *cost.ages, among)
            people = people @ [cost.sex in (sex, "both") for sex in SEXES]
            is_paid = (cost.first_year <= years) & (years <= cost.last_year)
            of_screening += self.drawn(cost.per_person)[:, None] * people * is_paid
        kinds = of_doses, of_screening, of_care
        return dict(zip(COSTS, (*kinds, sum(kinds, 0 * of_care)), strict=True))

    def _valued(self, ledger: Ledger) -> list[tuple[ValuedOutcome, ByYear]]:
        """Return each outcome with its events. A test that no scenario does has none."""
        outcomes = self._economics.outcomes
        return [(x, ledger.events[x.measure]) for x in outcomes if x.measure in ledger.events]

    def _health_lost(self, ledger: Ledger, discount: float) -> ByDraw:
        weights = year_weights(self._economics, self._clock, discount)
        total = self._zeros
        for outcome, events in self._valued(ledger):
            total = total + self.drawn(outcome.health_lost) * (events @ weights)
            if outcome.fatal:
                years_lost = np.einsum("dyr,y->dr", ledger.years_lost[outcome.measure], weights)
                total = total + at_discount(years_lost, discount)
        return total
