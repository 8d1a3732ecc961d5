"""Further rounds on top of a programme: whom they may reach, and the programme that they make."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hpvjax.errors import InputError, check_range, warn
from hpvjax.forecast.scenarios import CURRENT, NONE, Scenarios
from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES, Structure, age_label
from hpvjax.study.programmes import Delivery, Programme
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.study.vaccines import PRODUCT_EFFICACY, PRODUCTS, Vaccine
from hpvjax.tables.words import parse_age, parse_sex

OPTIMUM = "optimum"
USUAL_AGES = "9-30"
_MOST_UPTAKES = 1500  # a programme file holds so many tables

# The share of the still unvaccinated whom a further round reaches.
Uptake = Float[np.ndarray, "year cell"]


class Cell(NamedTuple):
    """The people of one sex and age group who are within the allowed ages."""

    sex: str
    group: int
    ages: tuple[float, float]

    @property
    def age(self) -> str:
        return age_label(*self.ages)


@dataclass(frozen=True)
class FurtherRounds:
    study: Study
    clock: Clock
    base: Scenario
    programme: Programme  # that they become part of, as yet without them
    years: range
    cells: tuple[Cell, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.years), len(self.cells)

    @cached_property
    def scenario(self) -> Scenario:
        """It has a round for each cell, whose shares stand at `places`."""
        shares = (0.0,) * len(self.years)
        rounds = [self._delivery("round", cell, shares, self.years) for cell in self.cells]
        past = [self.study.programme] if self.study.programme else []
        return Scenario.of(OPTIMUM, *past, self._with(rounds))

    @property
    def places(self) -> Int[np.ndarray, "year cell"]:
        """In `Doses.shares`, where they come last."""
        end = 1 + sum(len(delivery.shares) for delivery in self.scenario.deliveries)
        years, cells = self.shape
        return np.arange(end - years * cells, end, dtype=np.int32).reshape(cells, years).T

    @property
    def vaccine(self) -> Vaccine:
        scenario = self.scenario
        return scenario.stages[-1].vaccine_of(scenario.deliveries[-1])

    def as_programme(self, uptake: Uptake, notes: str) -> Programme:
        campaigns = [
            self._delivery("campaign", cell, (float(share),), range(year, year + 1))
            for year, shares in zip(self.years, uptake, strict=True)
            for cell, share in zip(self.cells, shares, strict=True)
            if share > 0
        ]
        return replace(self._with(campaigns), name=OPTIMUM, notes=notes)

    def _with(self, deliveries: list[Delivery]) -> Programme:
        earlier = self.programme.deliveries
        numbered = (replace(x, number=len(earlier) + n) for n, x in enumerate(deliveries, start=1))
        return replace(self.programme, deliveries=(*earlier, *numbered))

    def _delivery(self, kind: str, cell: Cell, shares: tuple[float, ...], years: range) -> Delivery:
        """It gives the vaccine of the programme's latest delivery."""
        in_order = sorted(self.programme.deliveries, key=lambda delivery: delivery.first_year)
        vaccine = in_order[-1].vaccine if in_order else Vaccine()
        return Delivery(kind, 0, cell.sex, shares, years[0], years[-1], cell.ages, vaccine=vaccine)


def further_rounds(
    study: Study, scenarios: Scenarios, years: range, ages: str | None, sex: str
) -> FurtherRounds:
    """Return them on top of the last of the scenarios, having checked what the user asked for."""
    clock = scenarios.clock
    last = clock.programme_years[-1]
    if years[0] < clock.first_year or years[-1] > last:
        raise InputError(
            f"--years is {years[0]}-{years[-1]}; expected years of the forecast, from "
            f"{clock.first_year} to {last}."
        )
    base = scenarios.reported[-1] if scenarios.reported else scenarios.baseline
    cells = _cells(study.structure, ages, sex)
    check_range(
        "The number of years, sexes and age groups", len(years) * len(cells), 1, _MOST_UPTAKES
    )
    rounds = FurtherRounds(study, clock, base, _programme(study, base, years[0]), years, cells)
    rounds.scenario.stages[-1].check_vaccines(study.types)
    return rounds


def _cells(structure: Structure, ages: str | None, sex: str) -> tuple[Cell, ...]:
    band = parse_age(USUAL_AGES if ages is None else str(ages))
    if band is None:
        raise InputError(f"--ages is '{ages}'; expected such as 9-30.")
    chosen = parse_sex(sex)
    if chosen is None:
        raise InputError(f"--sex is '{sex}'; expected female, male or both.")
    edges = structure.age_edges
    modelled = age_label(edges[0], edges[-1])
    (groups,) = np.nonzero(structure.overlap(*band))
    if not len(groups):
        raise InputError(f"--ages is {age_label(*band)}; expected ages within {modelled}.")
    if ages is not None and 0 < band[0] < edges[0]:
        warn(f"Only the part of the ages {ages} inside {modelled} can be reached.")
    return tuple(
        Cell(one, int(group), (max(band[0], edges[group]), min(band[1], edges[group + 1])))
        for one in reversed(SEXES)
        for group in groups
        if chosen in (one, "both")
    )


def _programme(study: Study, base: Scenario, first_year: int) -> Programme:
    """Return the programme that will hold the rounds: the user's, or a new one on top of any."""
    current = study.programme
    own = base.own
    if own is None or own is current:
        own = Programme(OPTIMUM, Vaccine(), (), adds=current is not None)
    if own.deliveries:
        if current and not own.adds and first_year < own.first_dose:
            raise InputError(
                f"--years begins in {first_year}, before {own.name} replaces the current programme "
                f"in {own.first_dose}. Expected that year or later, or adds = true in its file."
            )
        return own
    if current and current.deliveries:
        return replace(own, month=current.month, adds=True, inherited=current.latest_vaccine)
    members = {member for group in study.types for member in group.members}
    products = [name for name, covered in PRODUCTS.items() if members.intersection(covered)]
    vaccine = Vaccine(vaccine=products[0]) if products else Vaccine(PRODUCT_EFFICACY)
    warn(
        f"No programme here has a vaccine, so the rounds give this one: {vaccine}. For another, "
        "give a --programme that has it."
    )
    return replace(own, vaccine=vaccine, adds=current is not None)


def base_in_words(rounds: FurtherRounds) -> str:
    names = {NONE: "no other vaccination", CURRENT: "the current programme"}
    return names.get(rounds.base.name, rounds.base.name)
