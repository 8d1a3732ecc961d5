"""What a forecast adds up: cases, and people vaccinated.

These are pure JAX functions of a course, so a total can be differentiated by any parameter, or by
any of a programme's shares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpvjax.model.history import Measure
from hpvjax.runtime.arrays import Numbers
from hpvjax.solvers.course import Course


class Totals(NamedTuple):
    """In each year, and undiscounted."""

    cases: Float[Numbers, "year type measure sex age"]  # of a rate; of a share, person-years
    vaccinated: Float[Numbers, "year vaccine sex age"]


def add_up(solved: Course, counted: Sequence[Measure], people: Numbers) -> Totals:
    """The totals of these measures among `people`, which is [sex, age] or [year, sex, age]."""
    assert solved.years is not None, "a course without a programme has no years to add up"
    measures = solved.model.declaration.measures
    places = np.array([measures.index(measure) for measure in counted])
    means = solved.model.population.over_activity(solved.years.mean[:, :, places])
    people = people[..., None, :, :]  # the same for each type, and for each vaccine
    return Totals(cases_of(counted, means, people), solved.years.vaccinated * people)


def cases_of(
    measures: Sequence[Measure], means: Float[Numbers, "*any measure sex age"], people: Numbers
) -> Numbers:
    """From a year's mean of each measure, in its own unit, to its count."""
    per = np.array([measure.per for measure in measures], float)
    return means * people[..., None, :, :] / per[:, None, None]
