"""Further rounds on top of a programme: whom they may reach, and the programme that they make."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hpvjax.errors import InputError, check_range, located, warn
from hpvjax.forecast.basis import timeline_of
from hpvjax.model.clock import Clock
from hpvjax.model.structure import SEXES, Structure, age_label
from hpvjax.model.vaccination import Timeline
from hpvjax.study.files.programme_checks import check_one_vaccine_each
from hpvjax.study.programmes import OPTIMUM, Delivery, Programme
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.study import Study
from hpvjax.study.vaccines import PRODUCTS, Vaccine, usual_vaccine
from hpvjax.tables.words import parse_age, parse_sex

USUAL_AGES = "9-30"
_MOST_UPTAKES = 1500  # a programme file holds so many tables

# The share whom a further round reaches, of those whom the year's other offers leave unvaccinated.
Uptake = Float[np.ndarray, "year cell"]


class Cell(NamedTuple):
    """The people of one sex and one year of age, or one age group as far as it may be reached."""

    sex: str
    group: int  # among the ages of `Structure.dosed`
    ages: tuple[float, float]

    @property
    def age(self) -> str:
        return age_label(*self.ages)


@dataclass(frozen=True)
class FurtherRounds:
    """A round for each year and cell, after all that the base does in that year."""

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
        """The base, and then the rounds as a stage that adds. Their shares stand at `places`."""
        rounds = []
        for cell in self.cells:
            for _, alike in itertools.groupby(self.years, lambda x: self.given[cell.sex, x]):  # noqa: B023
                years = list(alike)
                rounds.append(self._delivery("round", cell, (0.0,) * len(years), years))
        past = [self.study.programme] if self.study.programme else []
        bare = replace(self.programme, changes=(), costs=(), screens=())
        further = replace(bare, deliveries=tuple(rounds), adds=True)
        return Scenario.of(OPTIMUM, *past, self.programme, further)

    @cached_property
    def timeline(self) -> Timeline:
        timeline = timeline_of(self.study, self.scenario, self.clock)
        # The rounds' stage has no entry, and an empty one would cancel their gradient at 0.
        layers = timeline.layers
        return replace(timeline, layers=layers._replace(is_entry=layers.is_entry & ~layers.is_own))

    @property
    def places(self) -> Int[np.ndarray, "year cell"]:
        """The rounds' places in `Vaccination.shares`, where they come last."""
        end = 1 + sum(len(delivery.shares) for delivery in self.scenario.deliveries)
        years, cells = self.shape
        return np.arange(end - years * cells, end, dtype=np.int32).reshape(cells, years).T

    @cached_property
    def by_entry(self) -> Uptake:
        """The share whom the programme's own entry reaches, of those whom its rounds missed.

        Cohorts take the higher of an entry and a campaign, so a campaign adds only what it has
        beyond this. It is NaN where it is estimated or is of one level, and then no campaign can
        state a round.
        """
        study = self.study
        fixed = [x for x in self.programme.named_shares if not study.is_estimated(x)]
        numbers = study.numbers(fixed, np.zeros(len(study.columns)))
        by_entries, by_rounds = np.zeros(self.shape), np.zeros(self.shape)
        for x in self.programme.deliveries if study.structure.has_cohorts else ():
            youngest, beyond = x.reached_ages(study.structure)
            meets = [y.sex in x.sexes and youngest <= y.ages[0] < beyond for y in self.cells]
            shares = [
                numbers.get(y, np.nan) if isinstance(y, str) else y
                for y in map(x.share_in, self.years)
            ]
            if x.among:
                shares = [np.nan if y else 0 for y in shares]
            reached = by_rounds if x.ages else by_entries
            reached[:, meets] += np.array(shares)[:, None] * (1 - reached[:, meets])
        beyond_rounds = np.maximum(by_entries - by_rounds, 0) / np.maximum(1 - by_rounds, 1e-12)
        return np.where(by_entries == 0, 0, beyond_rounds)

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
        """Return the programme with a campaign for each round that reaches anybody."""
        coverage = np.round(self.by_entry + (1 - self.by_entry) * uptake, 12)
        deliveries = list(self.programme.deliveries)
        for year, cell in np.argwhere(uptake > 0):
            share = float(coverage[year, cell])
            campaign = self._delivery("campaign", self.cells[cell], (share,), [self.years[year]])
            deliveries.append(replace(campaign, number=len(deliveries) + 1))
        return replace(self.programme, name=OPTIMUM, notes=notes, deliveries=tuple(deliveries))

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
    cells = _cells(study.structure.dosed, ages, sex)
    check_range("The number of years, sexes and ages", len(years) * len(cells), 1, _MOST_UPTAKES)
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
        own = Programme(OPTIMUM, Vaccine(), (), adds=current is not None)
    if own.deliveries:
        if current and not own.adds and first_year < own.first_dose:
            raise InputError(
                f"--years begins in {first_year}, before {own.name} replaces the current programme "
                f"in {own.first_dose}. Expected that year or later, or adds = true in its file."
            )
        return own, own
    if current and current.deliveries:
        if own.screens and current.screens and not own.adds:
            raise InputError(
                f"{own.name} replaces the study's screening and keeps its vaccination, which one "
                "file with further rounds cannot say. Write the study's deliveries in its file too."
            )
        vaccine = current.vaccine
        lasting = Vaccine(None, vaccine.protection, vaccine.duration, vaccine.lasts)
        without = dict.fromkeys(lasting.given())
        in_full = [
            replace(x, vaccine=replace(current.vaccine_of(x), **without))
            for x in current.deliveries
        ]
        source = replace(current, name="the current programme", deliveries=tuple(in_full))
        return replace(own, vaccine=lasting, month=current.month, adds=True), source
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
