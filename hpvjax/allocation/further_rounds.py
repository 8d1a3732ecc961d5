"""Further rounds on top of a programme: whom they may reach, and the programme that they make."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hpvjax.errors import InputError, check_range, located, warn
from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES, Structure, age_label
from hpvjax.study.files.programme_checks import check_one_vaccine_each
from hpvjax.study.programmes import OPTIMUM, Delivery, Programme
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import CURRENT, NONE, Scenarios
from hpvjax.study.study import Study
from hpvjax.study.vaccines import PRODUCTS, Vaccine, usual_vaccine
from hpvjax.tables.words import parse_age, parse_sex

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
    given: dict[tuple[str, int], Vaccine]  # by sex and year: the keys of a round's own vaccine

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.years), len(self.cells)

    @cached_property
    def scenario(self) -> Scenario:
        """It has rounds for each cell, whose shares stand at `places`."""
        rounds = []
        for cell in self.cells:
            for _, alike in itertools.groupby(self.years, lambda x: self.given[cell.sex, x]):  # noqa: B023
                years = list(alike)
                rounds.append(self._delivery("round", cell, (0.0,) * len(years), years))
        past = [self.study.programme] if self.study.programme else []
        return Scenario.of(OPTIMUM, *past, self._with(rounds))

    @property
    def places(self) -> Int[np.ndarray, "year cell"]:
        """In `Doses.shares`, where they come last."""
        end = 1 + sum(len(delivery.shares) for delivery in self.scenario.deliveries)
        years, cells = self.shape
        return np.arange(end - years * cells, end, dtype=np.int32).reshape(cells, years).T

    def vaccine_for(self, sex: str, year: int) -> Vaccine:
        return self.programme.vaccine_of(
            Delivery("", 0, sex, (), year, year, vaccine=self.given[sex, year])
        )

    def vaccines_in_words(self) -> str:
        """Return what the rounds give, and to whom where that differs."""
        takers: dict[Vaccine, dict[str, list[str]]] = {}
        for sex, year in self.given:
            takers.setdefault(self.vaccine_for(sex, year), {}).setdefault(sex, []).append(str(year))
        if len(takers) == 1:
            return str(*takers)
        return "; and ".join(
            f"to {' and '.join(f'{sex}s in ' + ', '.join(x) for sex, x in who.items())}: {vaccine}"
            for vaccine, who in takers.items()
        )

    def as_programme(self, uptake: Uptake, notes: str) -> Programme:
        campaigns = [
            self._delivery("campaign", cell, (float(share),), [year])
            for year, shares in zip(self.years, uptake, strict=True)
            for cell, share in zip(self.cells, shares, strict=True)
            if share > 0
        ]
        return replace(self._with(campaigns), name=OPTIMUM, notes=notes)

    def _with(self, deliveries: list[Delivery]) -> Programme:
        earlier = self.programme.deliveries
        numbered = (replace(x, number=len(earlier) + n) for n, x in enumerate(deliveries, start=1))
        return replace(self.programme, deliveries=(*earlier, *numbered))

    def _delivery(
        self, kind: str, cell: Cell, shares: tuple[float, ...], years: list[int]
    ) -> Delivery:
        vaccine = self.given[cell.sex, years[0]]
        return Delivery(kind, 0, cell.sex, shares, years[0], years[-1], cell.ages, vaccine=vaccine)


def further_rounds(
    study: Study,
    scenarios: Scenarios,
    years: range,
    ages: str | None,
    sex: str,
    vaccine: str | None,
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
    programme, source = _programme(study, base, years[0], vaccine)
    sexes = dict.fromkeys(cell.sex for cell in cells)
    given = {(x, year): _vaccine_for(source, x, year, vaccine) for x in sexes for year in years}
    rounds = FurtherRounds(study, clock, base, programme, years, cells, given)
    fullest = rounds.as_programme(np.ones(rounds.shape), "")
    fullest.check_vaccines(study.types)
    with located("The further rounds, as campaigns"):
        check_one_vaccine_each(fullest, study.structure)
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


def _programme(
    study: Study, base: Scenario, first_year: int, named: str | None
) -> tuple[Programme, Programme]:
    """Return the programme that will hold the rounds, and the one whose vaccines they give.

    The first is the user's, or a new one on top of the current one.
    """
    current = study.programme
    own = base.own
    if own is None or own is current:
        own = Programme(OPTIMUM, Vaccine(), ())
    if own.deliveries:
        if current and not own.adds and first_year < own.first_dose:
            raise InputError(
                f"--years begins in {first_year}, before {own.name} replaces the current programme "
                f"in {own.first_dose}. Expected that year or later, or adds = true in its file."
            )
        return own, own
    own = replace(own, adds=current is not None)
    if current and current.deliveries:
        lasting = Vaccine(protection=current.vaccine.protection, duration=current.vaccine.duration)
        in_full = [
            replace(x, vaccine=replace(current.vaccine_of(x), protection=None, duration=None))
            for x in current.deliveries
        ]
        source = replace(current, name="the current programme", deliveries=tuple(in_full))
        return replace(own, vaccine=lasting, month=current.month), source
    if named is None:
        own = replace(own, vaccine=usual_vaccine(study.types))
        warn(
            f"No programme here has a vaccine, so the rounds give this one: {own.vaccine}. For "
            "another, give --vaccine, or a --programme that has it."
        )
    return own, own


def _vaccine_for(source: Programme, sex: str, year: int, named: str | None) -> Vaccine:
    """Return the keys of the vaccine that a round gives, as a delivery of `source` has them.

    It is the one for that sex in that year, or else for the other sex, or else the only one there
    is. The user may name another: a product, or its number among the programme's vaccines.
    """
    in_year = [x for x in source.deliveries if x.share_in(year)]
    tiers = [[x for x in in_year if sex in x.sexes], in_year, list(source.deliveries)]
    numbers = {vaccine: str(n) for n, vaccine in enumerate(source.vaccines, start=1)}
    for deliveries in tiers:
        choices = {source.vaccine_of(x): x.vaccine for x in deliveries}
        if named is not None:
            choices = {x: keys for x, keys in choices.items() if named in (x.vaccine, numbers[x])}
        if len(choices) == 1:
            return next(iter(choices.values()))
        if choices:
            listed = "; ".join(f"{numbers[vaccine]} for {vaccine}" for vaccine in choices)
            raise InputError(
                f"Rounds in {sex}s in year {year} could give {len(choices)} vaccines of "
                f"{source.name}. Name one with --vaccine, by its product or its number: {listed}."
            )
    if named is not None and (source.deliveries or named not in PRODUCTS):
        known = [f"{n} for {vaccine}" for vaccine, n in numbers.items()] or PRODUCTS
        raise InputError(f"--vaccine is '{named}'; expected one of: {'; '.join(known)}.")
    return Vaccine(vaccine=named)


def base_in_words(rounds: FurtherRounds) -> str:
    names = {NONE: "no other vaccination", CURRENT: "the current programme"}
    return names.get(rounds.base.name, rounds.base.name)
