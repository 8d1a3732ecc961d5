"""The coverage that cohorts end with, which under yearly rounds is less than one expects.

People leave an age group at a constant rate, so some pass through it between two rounds. A round
that reaches 85% of 13-year-olds every year leaves 57% of a cohort vaccinated, where true birthdays
would give 85%. Coverage on entry is exact, since each person passes an age once.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpvjax.errors import InputError
from hpvjax.model.clock import Clock
from hpvjax.model.population import Population
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import Timeline, settled_shares
from hpvjax.runtime.arrays import Numbers
from hpvjax.study.programmes import Delivery, Programme
from hpvjax.study.scenario import Scenario

_NOTABLE_GAP = 0.03


class Coverage(NamedTuple):
    modelled: Float[np.ndarray, " sex"]
    by_birthdays: Float[np.ndarray, " sex"]


def coverage_in_words(
    scenario: Scenario, population: Population, numbers: Mapping[str, float]
) -> str:
    """Under the parts that go on for ever. `numbers` are the parameters that it names."""
    if not scenario.stages:
        return ""
    timeline = scenario.timeline(population.structure, Clock.counted(1))
    shares = scenario.shares(numbers)[timeline.lasting]
    male, female = _cohort_coverage(timeline, shares, population).modelled
    if not male and not female:
        return "In the long run, nobody is vaccinated."
    return f"Cohorts end with {female:.0%} of females and {male:.0%} of males vaccinated."


def check_rounds_keep_coverage(
    programme: Programme, population: Population, fixed: Mapping[str, float]
) -> None:
    """Refuse routine rounds that give cohorts another coverage than true birthdays would.

    `fixed` are the parameters that are not estimated. An estimate makes up for the difference.
    """
    deliveries = Scenario.of("", programme).deliveries
    if not any(delivery.ages for delivery in deliveries):
        return
    structure = population.structure
    timeline = Scenario.of("", programme).timeline(structure, Clock.counted(1))
    last_change = int(max(delivery.last_change for delivery in deliveries))
    years = np.arange(programme.first_dose, last_change + 1)
    shares = np.zeros((len(years), len(timeline.lasting)))
    for index, delivery in enumerate(deliveries):
        stated = [delivery.share_in(year) for year in years.tolist()]
        values = [fixed.get(share, 0) if isinstance(share, str) else share for share in stated]
        is_routine = _is_routine(delivery, deliveries, years, structure.age_edges)
        shares[:, index] = np.where(is_routine, values, 0)

    regimes = np.unique(shares, axis=0)
    coverages = [_cohort_coverage(timeline, regime, population) for regime in regimes]
    gaps = np.array([abs(x.by_birthdays - x.modelled) for x in coverages])
    for place, sex in enumerate(SEXES):
        worst = gaps[:, place].argmax()
        if gaps[worst, place] <= _NOTABLE_GAP:
            continue
        is_on = regimes[worst] > 0
        rounds = [
            x for x, on in zip(deliveries, is_on, strict=False) if on and x.ages and sex in x.sexes
        ]
        youngest = min(x.ages[0] for x in rounds if x.ages)
        age = max(
            edge
            for edge in structure.age_edges[:-1]
            if edge <= max(youngest, structure.age_edges[0])
        )
        modelled, by_birthdays = (coverage[place] for coverage in coverages[worst])
        raise InputError(
            f"kept up every year, {' with '.join(x.label for x in rounds)} leaves {modelled:.0%} "
            f"of each cohort of {sex}s vaccinated, not {by_birthdays:.0%}, because some people "
            'pass through an age group between two rounds. Write ageing = "cohorts" under [model], '
            f"or give a cohort's coverage as an [[entry]] with age = {age:g}. Both are exact."
        )


def _cohort_coverage(
    timeline: Timeline, shares: Float[Numbers, " delivery"], population: Population
) -> Coverage:
    """Were these shares kept up for ever."""
    schedule = timeline.schedule(population.structure, shares)
    vaccinated = settled_shares(population, schedule, np.zeros(len(schedule.entry)))
    uptake = timeline.uptake_by_year_of_age(shares[:, None, None, None]).sum(axis=0)
    missed = (1 - schedule.entry.sum(axis=0)).prod(axis=-1) * (1 - uptake).prod(axis=-1)
    return Coverage(np.asarray(vaccinated).sum(axis=0)[:, -1], np.asarray(1 - missed))


def _is_routine(
    delivery: Delivery, deliveries: list[Delivery], years: np.ndarray, edges: tuple[float, ...]
) -> np.ndarray:
    """In which years its ages are reached for as long as a cohort takes to pass through them.

    Fewer rounds than that are a catch-up, whose uptake is of the people who are there.
    """
    if delivery.ages is None:
        return np.ones(len(years), bool)
    low, high = np.clip(delivery.ages, edges[0], edges[-1])
    coming = years[:, None] + np.arange(max(2, high - low))
    is_reached = np.zeros(coming.shape, bool)
    for first, last in {(x.first_year, x.last_year) for x in deliveries if _alike(x, delivery)}:
        is_reached |= (first <= coming) & (coming <= last)
    return np.asarray(is_reached.all(axis=1))


def _alike(a: Delivery, b: Delivery) -> bool:
    return a.ages == b.ages and not set(a.sexes).isdisjoint(b.sexes)
