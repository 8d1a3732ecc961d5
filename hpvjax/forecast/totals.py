"""What a forecast adds up: cases, people vaccinated, and the years of life that deaths lose.

These are pure JAX functions of a course, so a total can be differentiated by any parameter, or by
any of a programme's shares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from hpvjax.model.history import Measure
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.solvers.course import Course
from hpvjax.study.economics import MOST_DISCOUNT
from hpvjax.study.study import Study

# Years lost are smooth in the discount rate. So they are kept at these Chebyshev points, and not by
# sex and age, and any other rate is interpolated, to about a part in a million (Trefethen 2013,
# "Approximation theory and approximation practice").
_POINTS = chebyshev.chebpts2(16)
_FASTEST_DISCOUNT = np.log1p(MOST_DISCOUNT)
YearsLeft = Float[Numbers, "year sex age discount"]


class Totals(NamedTuple):
    """In each year, and undiscounted."""

    cases: Float[Numbers, "year type measure sex age"]  # of a rate; of a share, person-years
    vaccinated: Float[Numbers, "year vaccine sex age"]


class Ledger(NamedTuple):
    """All that it takes to price a scenario, in each year and over all types and people."""

    events: Float[Numbers, "*draw year measure"]
    years_lost: Float[Numbers, "*draw year rate discount"]  # were each event of a rate a death
    vaccinated: Float[Numbers, "*draw year vaccine"]
    by_own: Float[Numbers, "*draw year vaccine"]  # those of them whom its own deliveries reached


def add_up(solved: Course, counted: Sequence[Measure], people: Numbers) -> Totals:
    """The totals of these measures among `people`, which is [sex, age] or [year, sex, age]."""
    assert solved.years is not None, "a course without a programme has no years to add up"
    measures = solved.model.declaration.measures
    places = [measures.index(measure) for measure in counted]
    means = jnp.stack([solved.years.overall_mean[:, :, k] for k in places], axis=2)
    people = people[..., None, :, :]  # the same for each type, and for each vaccine
    return Totals(cases_of(counted, means, people), solved.years.vaccinated * people)


def cases_of(
    measures: Sequence[Measure], means: Float[Numbers, "*any measure sex age"], people: Numbers
) -> Numbers:
    """From a year's mean of each measure, in its own unit, to its count."""
    per = np.array([measure.per for measure in measures], float)
    return means * (people[..., None, :, :] / per[:, None, None])


def ledger_of(solved: Course, people: Numbers, years_left: YearsLeft) -> Ledger:
    assert solved.years is not None
    measures = solved.model.declaration.measures
    means = solved.years.overall_mean[:, 0]
    vaccinated, by_own = (
        (shares * people[:, None]).sum(axis=(2, 3))
        for shares in (solved.years.vaccinated, solved.years.by_own)
    )
    return Ledger(*burden_of(measures, means, people, years_left), vaccinated, by_own)


def burden_of(
    measures: Sequence[Measure],
    means: Float[Numbers, "*draw year measure sex age"],
    people: Numbers,
    years_left: YearsLeft,
) -> tuple[Numbers, Numbers]:
    """Return a ledger's events and years lost. The second is large, so it is in float32."""
    xp = namespace(means)
    cases = cases_of(measures, means, people)
    cases = cases.reshape(*cases.shape[:-2], -1)
    rates = np.flatnonzero([measure.is_rate for measure in measures])
    years_left = years_left.reshape(len(years_left), cases.shape[-1], years_left.shape[-1])
    return cases.sum(axis=-1), xp.matmul(cases[..., rates, :], years_left).astype(np.float32)


def years_left_at_points(study: Study, years: np.ndarray) -> YearsLeft:
    """Without a demography nothing can be fatal, so there are no points."""
    demography = study.people.demography
    if demography is None:
        return np.zeros((len(years), *study.population.people.shape, 0))
    discounts = np.expm1(_FASTEST_DISCOUNT * (1 + _POINTS) / 2)
    by_discount = [demography.years_left(years, study.structure.midpoints, x) for x in discounts]
    return np.stack(by_discount, axis=-1)


def at_discount(years_lost: Float[np.ndarray, "*any discount"], discount: float) -> np.ndarray:
    """Interpolate to a yearly discount rate."""
    through_each_point = chebyshev.chebfit(_POINTS, np.eye(len(_POINTS)), len(_POINTS) - 1)
    point = 2 * np.log1p(discount) / _FASTEST_DISCOUNT - 1
    return years_lost @ chebyshev.chebval(point, through_each_point)
