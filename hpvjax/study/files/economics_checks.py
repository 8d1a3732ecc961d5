"""Refuse years or programmes in which some economics would leave a cost uncounted."""

from hpvjax.errors import InputError, warn
from hpvjax.model.clock import Clock
from hpvjax.model.screening import workload_names
from hpvjax.study.economics import Economics
from hpvjax.study.programmes import Programme
from hpvjax.study.scenario import Scenario
from hpvjax.tables.words import LAST_YEAR

PRICED_YEARS = 100
_FEW_PRICED_YEARS = 50


def last_priced_year(economics: Economics) -> int:
    """Return the calendar year in which a forecast with these economics ends by default."""
    assert economics.first_year is not None
    return min(economics.first_year + PRICED_YEARS - 1, LAST_YEAR)


def check_priced_years(economics: Economics, clock: Clock) -> None:
    assert economics.first_year is not None
    first_year = economics.first_year
    last_year = int(clock.programme_years[-1])
    if not 0 <= first_year <= last_year:
        raise InputError(
            f"economics: first_year is {first_year}; expected a year of the forecast, from "
            f"{clock.first_year} to {last_year}. For no costs, give --economics none."
        )
    if last_year + 1 - first_year < _FEW_PRICED_YEARS:
        warn(
            f"Costs and health are counted only from {first_year} to {last_year}. Later benefits "
            f"of doses that were paid for are then not seen: {PRICED_YEARS} years is usual."
        )


def check_is_priced(scenario: Scenario, economics: Economics, current: Programme | None) -> None:
    """Refuse doses or screening that would be free. A [[cost]] may pay for the screening."""
    first_year = economics.first_year or 0
    if economics.price is None and any(x.price is None for x in scenario.vaccines_from(first_year)):
        raise InputError(
            f"{scenario.name} gives doses that have no price. Give price in its file, or in "
            "the economics."
        )
    priced = [outcome.measure for outcome in economics.outcomes]
    own = scenario.own
    pathways = []
    for screen in scenario.screens:
        payer = own if own and screen in own.screens else current
        if screen.last_year >= first_year and not (payer and payer.costs):
            pathways.append(screen.pathway)
    if lacking := [name for name in workload_names(pathways) if name not in priced]:
        lines = " and ".join(f'"{name}" = {{ cost = 10 }}' for name in lacking)
        raise InputError(
            f"{scenario.name} screens, and has no cost for {' or '.join(lacking)}, so it cannot be "
            f"ranked. Under [outcomes] in the economics, write such as {lines}; or give the "
            "programme a [[cost]]. For health alone, give --economics none."
        )


def check_begins_in_time(programme: Programme, current: Programme | None, first_year: int) -> None:
    """Refuse a programme that differs from the current one before costs are counted."""
    years = [x.year for x in programme.changes if x.year < first_year]
    replaced = None if programme.adds else current
    first_screen = min((screen.first_year for screen in programme.screens), default=first_year)
    for year in range(first_screen, first_year):
        if _visits(programme, year) != (_visits(replaced, year) if replaced else set()):
            years.append(year)
    for year in range(programme.first_dose, first_year) if programme.deliveries else ():
        usual = _offers(replaced, year) if replaced else set()
        # Even a coverage of 0 on entry takes the place of the current programme's.
        if _offers(programme, year) != usual or (current and programme.adds):
            years.append(year)
    if years:
        raise InputError(
            f"{programme.name} begins in {min(years)}, and costs are counted from {first_year}, so "
            f"its first years would be free. Write first_year = {min(years)} in the economics, or "
            f"begin it in {first_year} or later. For health alone, give --economics none."
        )


def _offers(programme: Programme, year: int) -> set[tuple]:
    return {
        (sex, x.among, x.ages, x.entry_age, programme.month, share, programme.vaccine_of(x))
        for x in programme.deliveries
        for sex in x.sexes
        if (share := x.share_in(year))
    }


def _visits(programme: Programme, year: int) -> set[tuple]:
    return {
        (sex, x.among, age, x.share_in(year), x.ever, x.pathway)
        for x in programme.screens
        for sex in x.sexes
        for age in x.ages
        if x.share_in(year)
    }
