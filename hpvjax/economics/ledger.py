"""The counts that it takes to price a scenario: events, doses, and the years of life lost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from hpvjax.study.economics import MOST_DISCOUNT
from hpvjax.study.study import Study
from hpvjax.study.vaccines import Vaccine

ByYear = Float[np.ndarray, "draw year"]

# Years lost are smooth in the discount rate. So they are kept at these Chebyshev points, and not by
# sex and age, and any other rate is interpolated, to about a part in a million (Trefethen 2013,
# "Approximation theory and approximation practice").
DISCOUNTS = 16
_POINTS = chebyshev.chebpts2(DISCOUNTS)
_FASTEST_DISCOUNT = np.log1p(MOST_DISCOUNT)


class Ledger(NamedTuple):
    """All that it takes to price a scenario, in each year and over all types.

    That of one level of a stratum has the first two alone, which give its budget.
    """

    events: dict[str, ByYear]  # of each measure, and of each kind of test and of treatment
    vaccinated: Float[np.ndarray, "draw year vaccine"]
    years_lost: dict[str, Float[np.ndarray, "draw year discount"]]  # were a rate's events deaths
    by_own: Float[np.ndarray, "draw year vaccine"] | None  # those whom its own deliveries reached

    def doses(self, vaccines: Sequence[Vaccine]) -> ByYear:
        return self.vaccinated @ ([vaccine.doses_each for vaccine in vaccines] or [0])


def unit_of_count(name: str) -> str:
    """Return the unit of `doses`, `treatments` or such as `tests[dna]`."""
    return name.partition("[")[0]


def years_left_at_points(
    study: Study, years: np.ndarray
) -> Float[np.ndarray, "year sex age discount"]:
    """Return the discounted years that a death loses at each followed age, by the demography."""
    demography = study.people.demography
    assert demography is not None
    ages = study.structure.followed.midpoints
    discounts = np.expm1(_FASTEST_DISCOUNT * (1 + _POINTS) / 2)
    return np.stack([demography.years_left(years, ages, x) for x in discounts], axis=-1)


def at_discount(years_lost: Float[np.ndarray, "*any discount"], discount: float) -> np.ndarray:
    """Interpolate to a yearly discount rate."""
    through_each_point = chebyshev.chebfit(_POINTS, np.eye(len(_POINTS)), len(_POINTS) - 1)
    point = 2 * np.log1p(discount) / _FASTEST_DISCOUNT - 1
    return years_lost @ chebyshev.chebval(point, through_each_point)
