"""The coverage that cohorts end with.

Where people leave an age group at a constant rate, some pass through it between two rounds. A round
that reaches 85% of 13-year-olds every year then leaves 57% of a cohort vaccinated. Coverage on
entry is exact, since each person passes an age once.
"""

import itertools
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
    structure, edges = declaration.structure, declaration.structure.age_edges
    with_birthdays = replace(declaration, structure=replace(structure, ageing="cohorts"))
    years = np.arange(programme.first_dose, int(max(x.last_change for x in deliveries)) + 1)
    shares = []
    for delivery in deliveries:
        stated = map(delivery.share_in, years.tolist())
        values = [fixed.get(share, 0) if isinstance(share, str) else share for share in stated]
        shares.append(_is_routine(delivery, deliveries, years, edges) * values)
    regimes = np.unique(np.transpose(shares), axis=0)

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
        given = itertools.compress(deliveries, regimes[worst])
        rounds = {x.label: x.ages[0] for x in given if x.ages and sex in x.sexes}
        age = max((x for x in edges[:-1] if x <= min(rounds.values())), default=edges[0])
        modelled, by_birthdays = coverages[worst, :, place]
        raise InputError(
            f"kept up every year, {' with '.join(rounds)} leaves {modelled:.0%} "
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
    alike = [x for x in deliveries if x.ages == delivery.ages and {*x.sexes} & {*delivery.sexes}]
    for first, last in {(x.first_year, x.last_year) for x in alike}:
        is_reached |= (first <= coming) & (coming <= last)
    return np.asarray(is_reached.all(axis=1))
