"""From a scenario's ledger to its discounted costs and health, draw by draw.

Year Y has the weight (1 + r)^(first_year - Y), and years before the first have none.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpvjax.economics.ledger import Ledger, at_discount
from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES
from hpvjax.study.economics import Amount, Economics
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws
from hpvjax.study.vaccines import Vaccine

ByDraw = Float[np.ndarray, " draw"]


class Priced(NamedTuple):
    """One scenario's totals, from the economics' first year."""

    counts: dict[str, ByDraw]  # people vaccinated, doses, and each outcome; undiscounted
    budget: dict[
        str, Float[np.ndarray, "draw year"]
    ]  # each kind of cost in every year, undiscounted
    cost: ByDraw
    health_lost: ByDraw
    health_lost_undiscounted: ByDraw
    # Discounted, and by their price: all of its doses, and those of its own deliveries.
    doses: dict[Amount, ByDraw]
    own_doses: dict[Amount, ByDraw]


def price_of(vaccine: Vaccine, economics: Economics) -> Amount:
    """Only a vaccine that is no longer given can be without one."""
    return vaccine.price if vaccine.price is not None else economics.price or 0.0


def year_weights(economics: Economics, clock: Clock, discount: float) -> np.ndarray:
    assert economics.first_year is not None
    years_on = clock.programme_years - economics.first_year
    return np.where(years_on >= 0, (1 + discount) ** -years_on.astype(float), 0)


class Pricing:
    """Prices any scenario, on the same draws of the unknowns."""

    def __init__(
        self, study: Study, economics: Economics, clock: Clock, unknowns: UnknownDraws
    ) -> None:
        self._study = study
        self._economics = economics
        self._clock = clock
        self.drawn = unknowns.of
        self._zeros = np.zeros(len(unknowns))

    def __call__(self, scenario: Scenario, ledger: Ledger) -> Priced:
        """A ledger of one draw serves for them all."""
        economics = self._economics
        counted = year_weights(economics, self._clock, 0)
        weights = year_weights(economics, self._clock, economics.cost_discount)
        counts = {"vaccinated": ledger.vaccinated.sum(axis=2) @ counted, "doses": self._zeros}
        doses: dict[Amount, ByDraw] = {}
        own_doses: dict[Amount, ByDraw] = {}
        of_doses = of_care = np.zeros((len(self._zeros), self._clock.years))
        for k, vaccine in enumerate(scenario.vaccines):
            price = price_of(vaccine, economics)
            given = vaccine.doses_each * ledger.vaccinated[:, :, k]
            own = vaccine.doses_each * ledger.by_own[:, :, k]
            counts["doses"] = counts["doses"] + given @ counted
            doses[price] = doses.get(price, self._zeros) + given @ weights
            own_doses[price] = own_doses.get(price, self._zeros) + own @ weights
            of_doses = (
                of_doses + (self.drawn(price) + self.drawn(economics.delivery))[:, None] * given
            )
        for burden in economics.outcomes:
            events = self._events(ledger, burden.measure)
            counts[self._study.measure_named(burden.measure).budget_name] = events @ counted
            of_care = of_care + self.drawn(burden.cost)[:, None] * events

        budget = {
            "cost_of_doses": of_doses,
            "cost_of_screening": self._other_costs(scenario),
            "cost_of_care": of_care,
        }
        budget["cost"] = sum(budget.values(), np.zeros_like(of_doses))
        return Priced(
            {name: self._zeros + count for name, count in counts.items()},
            budget,
            budget["cost"] @ weights,
            self._health_lost(ledger, economics.health_discount),
            self._health_lost(ledger, 0),
            doses,
            own_doses,
        )

    def _events(self, ledger: Ledger, measure: str) -> Float[np.ndarray, "draw year"]:
        return ledger.events[:, :, [x.name for x in self._study.measures].index(measure)]

    def _other_costs(self, scenario: Scenario) -> Float[np.ndarray, "draw year"]:
        study = self._study
        years = self._clock.programme_years
        total = np.zeros((len(self._zeros), len(years)))
        for cost in scenario.costs:
            people = study.people.aged(study.structure, years, *cost.ages)
            people = people @ [cost.sex in (sex, "both") for sex in SEXES]
            is_paid = (cost.first_year <= years) & (years <= cost.last_year)
            total += self.drawn(cost.per_person)[:, None] * people * is_paid
        return total

    def _health_lost(self, ledger: Ledger, discount: float) -> ByDraw:
        weights = year_weights(self._economics, self._clock, discount)
        rates = [measure.name for measure in self._study.measures if measure.is_rate]
        total = self._zeros
        for burden in self._economics.outcomes:
            each = self.drawn(burden.health_lost)
            total = total + each * (self._events(ledger, burden.measure) @ weights)
            if burden.fatal:
                years_lost = ledger.years_lost[:, :, rates.index(burden.measure)].astype(float)
                total = total + at_discount(years_lost, discount) @ weights
        return total
