"""What doses and disease cost, and what health is worth. It never changes a fit."""

from dataclasses import dataclass
from typing import TypeAlias

from hpvjax.study.priors import Prior
from hpvjax.study.unknowns import Unknown, unknowns_among

Amount: TypeAlias = float | Prior
MOST_DISCOUNT = 0.2


@dataclass(frozen=True)
class ValuedOutcome:
    """The cost and the health lost of each event of a rate, or of each person-year of a share."""

    measure: str
    cost: Amount
    health_lost: Amount
    fatal: bool  # if so, it also loses the years that were left


@dataclass(frozen=True)
class Economics:
    """The fields are keys of an economics file."""

    outcomes: tuple[ValuedOutcome, ...]
    currency: str = "units of currency"
    health_unit: str = "DALY"
    perspective: str = "the health system's"
    first_year: int | None = None
    cost_discount: float = 0.03
    health_discount: float = 0.03
    threshold: float | None = None  # what one unit of health is worth
    delivery: Amount = 0.0  # of a dose, on top of its price
    price: Amount | None = None  # for a programme that gives none
    notes: str = ""  # for reports, on sources and stand-ins

    @property
    def unknowns(self) -> list[Unknown]:
        amounts = [x for outcome in self.outcomes for x in (outcome.cost, outcome.health_lost)]
        return unknowns_among([self.price, self.delivery, *amounts])
