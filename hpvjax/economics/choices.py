"""The costs that economics know to be missing from the programmes that they choose between."""

import math
from collections.abc import Sequence

from hpvjax.model.structure import age_label
from hpvjax.study.economics import Economics
from hpvjax.study.programmes import Cost
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.study.vaccines import Vaccine


def missing_costs(
    study: Study, choices: Sequence[Scenario], economics: Economics, last_year: int
) -> dict[str, list[str]]:
    """Return a sentence on each cost that is known to be missing, with the choices that lack it."""
    assert economics.first_year is not None
    years = range(economics.first_year, last_year + 1)
    missing = missing_prices(choices, years[0])
    for choice in choices:
        lacks = []
        for number, cost in enumerate(study.programme.costs if study.programme else (), start=1):
            if cost.last_year >= years[0] and (why := _outside_the_ages(study, cost)):
                lacks.append(f"Cost {number} of the current programme {why}")
        own = choice.own
        if own and own is not study.programme:
            for number, cost in enumerate(own.costs, start=1):
                if why := _outside_the_ages(study, cost) or _outside_the_years(cost, years):
                    lacks.append(f"Cost {number} of {own.name} {why}")
            if not own.costs and any(change.year <= last_year for change in own.changes):
                lacks.append(
                    f"{own.name} has a [[change]] and no [[cost]]. Add one to its file, such as "
                    'cost = [{ sex = "female", ages = "25-59", per_person = 2 }], with '
                    "per_person = 0 if the change is free."
                )
        for sentence in lacks:
            missing.setdefault(sentence, []).append(choice.name)
    return missing


def missing_prices(choices: Sequence[Scenario], first_year: int) -> dict[str, list[str]]:
    """Return the same for different vaccines at one price, where the broadest would always win."""
    missing: dict[str, list[str]] = {}
    unpriced = {
        x.name: [y for y in x.vaccines_from(first_year) if y.price is None] for x in choices
    }
    products = _products([vaccine for vaccines in unpriced.values() for vaccine in vaccines])
    if len(products) > 1:
        sentence = (
            f"The economics' one price would stand for {' and '.join(products)}. Give each its "
            "own price, beside its vaccine in the programme's file."
        )
        missing[sentence] = [name for name, vaccines in unpriced.items() if vaccines]
    for choice in choices:
        for stage in choice.stages:
            top = stage.vaccine
            takers = [stage.vaccine_of(x) for x in stage.deliveries if x.vaccine.price is None]
            given = [vaccine for vaccine in takers if vaccine in choice.vaccines_from(first_year)]
            if top.vaccine and top.price is not None and (others := _products([top, *given])[1:]):
                sentence = (
                    f"In {stage.name}, the price of {top.product} would stand for "
                    f"{' and '.join(others)} too. Give a price beside each other vaccine."
                )
                missing.setdefault(sentence, []).append(choice.name)
    return missing


def _products(vaccines: Sequence[Vaccine]) -> list[str]:
    return list(dict.fromkeys(vaccine.product for vaccine in vaccines))


def _outside_the_ages(study: Study, cost: Cost) -> str:
    """Without a demography only the modelled ages have people. `all` and `25+` mean those."""
    low, high = cost.ages
    youngest, oldest = study.structure.age_edges[0], study.structure.age_edges[-1]
    advice = ", or give the study a country or a demography"
    if demography := study.people.demography:
        youngest, oldest = 0, demography.people_in(study.people.population_year).shape[-1]
        high, advice = min(high, oldest), ""
    if cost.ages == (0, math.inf) or (youngest <= low < oldest and not oldest < high < math.inf):
        return ""
    return (
        f"is for the ages {age_label(*cost.ages)}, and the study has people only at "
        f"{age_label(youngest, oldest)}. State it for ages within those{advice}."
    )


def _outside_the_years(cost: Cost, years: range) -> str:
    """One that goes on after the last year is paid for as long as its effects are counted."""
    if cost.first_year in years:
        return ""
    return (
        f"begins in {cost.first_year}, and costs are counted from {years[0]} to {years[-1]}. "
        "Give it a first_year within those, or count more years."
    )
