"""The coverage that cohorts end with.

Where people leave an age group at a constant rate, some pass through it between two rounds. A round
that reaches 85% of 13-year-olds every year then leaves 57% of a cohort vaccinated. Coverage on
entry is exact, since each person passes an age once.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hpvjax.errors import InputError
from hpvjax.model.clock import Clock
from hpvjax.model.dynamics import Declaration
from hpvjax.model.structure import SEXES
from hpvjax.solvers.years import ageing_of
from hpvjax.study.programmes import Delivery, Programme
from hpvjax.study.scenario import Scenario
from hpvjax.study.stratum import Stratum

_NOTABLE_GAP = 0.03


def coverage_in_words(
    scenario: Scenario,
    declaration: Declaration,
    numbers: Mapping[str, float],
    stratum: Stratum | None = None,
) -> str:
    """Say what the parts that go on for ever come to. `numbers` are the parameters it names."""
    if not scenario.stages:
        return ""
    male, female = _final_coverage(scenario, declaration, numbers, stratum)
    if not male and not female:
        return "In the long run, nobody is vaccinated."
    return f"Cohorts end with {female:.0%} of females and {male:.0%} of males vaccinated."


def _final_coverage(
    scenario: Scenario,
    declaration: Declaration,
    numbers: Mapping[str, float],
    stratum: Stratum | None = None,
) -> Float[np.ndarray, " sex"]:
    structure = declaration.structure
    timeline = scenario.timeline(declaration, Clock.counted(1), stratum=stratum)
    offered = scenario.shares(numbers)[timeline.lasting.share]
    never = np.zeros(timeline.vaccines)
    vaccinated = ageing_of(structure).lasting_protection(structure, timeline, offered, never)
    at_the_end = vaccinated.sum(axis=0)[:, -1]
    if timeline.lasting_stratum is None:
        return at_the_end
    outside, inside = np.split(at_the_end, 2)
    return outside + timeline.lasting_stratum.share[:, -1] * (inside - outside)


def check_rounds_keep_coverage(
    programme: Programme, declaration: Declaration, fixed: Mapping[str, float]
) -> None:
    """Refuse routine rounds that give cohorts another coverage than true birthdays would.

    `fixed` are the parameters that are not estimated. An estimate makes up for the difference.
    """
    deliveries = Scenario.of("", programme).deliveries
    if not any(delivery.ages for delivery in deliveries):
        return
    structure = declaration.structure
    with_birthdays = replace(declaration, structure=replace(structure, ageing="cohorts"))
    last_change = int(max(delivery.last_change for delivery in deliveries))
    years = np.arange(programme.first_dose, last_change + 1)
    shares = np.zeros((len(years), len(deliveries)))
    for index, delivery in enumerate(deliveries):
        stated = [delivery.share_in(year) for year in years.tolist()]
        values = [fixed.get(share, 0) if isinstance(share, str) else share for share in stated]
        is_routine = _is_routine(delivery, deliveries, years, structure.age_edges)
        shares[:, index] = np.where(is_routine, values, 0)

    regimes = np.unique(shares, axis=0)

    def coverage_under(regime: np.ndarray) -> list[np.ndarray]:
        for_ever = tuple(
            replace(x, shares=(share,), first_year=0, last_year=math.inf)
            for x, share in zip(deliveries, regime.tolist(), strict=True)
            if share or x is deliveries[0]
        )
        scenario = Scenario.of("", replace(programme, deliveries=for_ever, changes=()))
        return [_final_coverage(scenario, x, {}) for x in (declaration, with_birthdays)]

    coverages = np.array(list(map(coverage_under, regimes)))
    gaps = abs(coverages[:, 0] - coverages[:, 1])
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


def _is_routine(
    delivery: Delivery, deliveries: list[Delivery], years: np.ndarray, edges: tuple[float, ...]
) -> np.ndarray:
    """Return the years in which its ages are reached for as long as a cohort stays in them.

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
