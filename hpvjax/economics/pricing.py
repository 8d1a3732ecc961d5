"""From a scenario's ledger to its discounted costs and health, draw by draw.

Year Y has the weight (1 + r)^(first_year - Y), and years before the first have none.
"""

from dataclasses import dataclass
from functools import cached_property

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


def price_of(vaccine: Vaccine, economics: Economics) -> Amount:
    """Return the price of a dose. Only a vaccine that is no longer given can be without one."""
    return vaccine.price if vaccine.price is not None else economics.price or 0.0


def year_weights(economics: Economics, clock: Clock, discount: float) -> np.ndarray:
    assert economics.first_year is not None
    years_on = clock.programme_years - economics.first_year
    return np.where(years_on >= 0, (1 + discount) ** -years_on.astype(float), 0)


@dataclass(frozen=True, eq=False)
class Account:
    """A ledger at the economics' prices. One of a single draw serves all draws of the unknowns."""

    study: Study
    economics: Economics
    clock: Clock
    unknowns: UnknownDraws
    scenario: Scenario
    ledger: Ledger
    among: str = ""  # the stratum's level, if the ledger is not everyone's
    lacks_a_cost: bool = False  # if so, its whole cost is NaN

    @cached_property
    def budget(self) -> dict[str, ByYear]:
        """Each kind of cost in every year, undiscounted."""
        study, economics, drawn = self.study, self.economics, self.unknowns.of
        years = self.clock.programme_years
        of_doses, of_screening, of_care = kinds = np.zeros((3, len(self.unknowns), len(years)))
        for k, vaccine in enumerate(self.scenario.vaccines):
            each = drawn(price_of(vaccine, economics)) + drawn(economics.delivery)
            of_doses += vaccine.doses_each * each[:, None] * self.ledger.vaccinated[:, :, k]
        for outcome, events in self._valued:
            is_care = any(outcome.measure == measure.name for measure in study.measures)
            total = of_care if is_care else of_screening
            total += drawn(outcome.cost)[:, None] * events
        for cost in self.scenario.costs:
            people = study.people.aged(study.structure, years, *cost.ages, self.among)
            people = people @ [cost.sex in (sex, "both") for sex in SEXES]
            is_paid = (cost.first_year <= years) & (years <= cost.last_year)
            of_screening += drawn(cost.per_person)[:, None] * people * is_paid
        whole = np.where(self.lacks_a_cost, np.nan, kinds.sum(axis=0))
        return dict(zip(COSTS, (*kinds, whole), strict=True))

    @property
    def cost(self) -> ByDraw:
        return self._total(self.budget["cost"], self.economics.cost_discount)

    def health_lost(self, discount: float) -> ByDraw:
        lost = np.zeros(self.budget["cost"].shape)
        for outcome, events in self._valued:
            lost += self.unknowns.of(outcome.health_lost)[:, None] * events
            if outcome.fatal:
                lost += at_discount(self.ledger.years_lost[outcome.measure], discount)
        return self._total(lost, discount)

    def totals(self) -> dict[str, ByDraw]:
        """Return the undiscounted counts, and then the discounted cost and health lost."""
        names = {measure.name: measure.budget_name for measure in self.study.measures}
        counts = {
            "vaccinated": self.ledger.vaccinated.sum(axis=2),
            "doses": self.ledger.doses(self.scenario.vaccines),
            **{names.get(x.measure, x.measure): events for x, events in self._valued},
        }
        totals = {name: self._total(count, 0) for name, count in counts.items()}
        health_lost = self.health_lost(self.economics.health_discount)
        return totals | {"cost": self.cost, "health_lost": health_lost}

    @cached_property
    def doses(self) -> dict[Amount, ByDraw]:
        """All of its doses, discounted, by their price."""
        return self._by_price(self.ledger.vaccinated)

    @cached_property
    def own_doses(self) -> dict[Amount, ByDraw]:
        """The same, of its own deliveries alone."""
        assert self.ledger.by_own is not None
        return self._by_price(self.ledger.by_own)

    def threshold_price(self, gain: float) -> float:
        """Return the price of its own doses that would use up this gain in net benefit."""
        doses = sum(count.mean() for count in self.own_doses.values())
        spent = sum((self.unknowns.of(x) * count).mean() for x, count in self.own_doses.items())
        return (gain + spent) / doses if doses > 0 else np.nan

    def _by_price(self, vaccinated: np.ndarray) -> dict[Amount, ByDraw]:
        doses: dict[Amount, ByDraw] = {}
        for k, vaccine in enumerate(self.scenario.vaccines):
            price = price_of(vaccine, self.economics)
            people = self._total(vaccinated[:, :, k], self.economics.cost_discount)
            doses[price] = doses.get(price, 0) + vaccine.doses_each * people
        return doses

    def _total(self, by_year: ByYear, discount: float) -> ByDraw:
        weights = year_weights(self.economics, self.clock, discount)
        return np.zeros(len(self.unknowns)) + by_year @ weights

    @property
    def _valued(self) -> list[tuple[ValuedOutcome, ByYear]]:
        """Each outcome with its events. A test that no scenario does has none."""
        events = self.ledger.events
        return [(x, events[x.measure]) for x in self.economics.outcomes if x.measure in events]
