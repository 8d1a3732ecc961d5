"""Who should get the next dose: priorities by age and sex, and the best use of a limited supply."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hpvjax.allocation.allocation import Supply, allocate
from hpvjax.allocation.cases import Cases, DrawsAtStart, mean_of
from hpvjax.allocation.further_rounds import FurtherRounds, further_rounds
from hpvjax.allocation.optimum import Optimum
from hpvjax.allocation.spending import Spending
from hpvjax.economics.choices import missing_prices
from hpvjax.economics.pricing import price_of
from hpvjax.errors import InputError, check_range, warn
from hpvjax.forecast import caveats
from hpvjax.forecast.basis import (
    FEWEST_DRAWS_IN_FLOAT32,
    ForecastOptions,
    Inputs,
    check_enough_solved,
    check_forecast,
    drawn_values,
    economics_for,
    starts_at_rest,
    study_of,
    uncertain_effects,
)
from hpvjax.inference.bands import band_of
from hpvjax.inference.fit import Fit, evenly
from hpvjax.model.clock import Clock
from hpvjax.runtime.devices import computing, take
from hpvjax.runtime.progress import Report, progress_bar
from hpvjax.solvers.solver import Solver
from hpvjax.study import numbers
from hpvjax.study.economics import Economics
from hpvjax.study.files.economics_checks import PRICED_YEARS, check_priced_years, last_priced_year
from hpvjax.study.files.economics_files import EconomicsSource
from hpvjax.study.programmes import MOST_YEARS
from hpvjax.study.scenarios import (
    USUAL_YEARS,
    Horizon,
    ProgrammeSource,
    Scenarios,
    this_year,
    with_first_year,
)
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws

_SEARCH_DRAWS = 32
_MOST_DRAWS = 5000
_NO_PEOPLE = 1e-6  # of the people whom a round reaches: fewer than this, net, is rounding


def optimise(
    fit: Fit | Study,
    *,
    years: str | int | tuple[int, int] | range,
    doses: float | None = None,
    budget: float | None = None,
    programme: ProgrammeSource | None = None,
    vaccine: str | int | None = None,
    ages: str | None = None,
    sex: str = "both",
    most: float = 0.9,
    until: int | None = None,
    start: int | None = None,
    economics: EconomicsSource | None = None,
    draws: int = 200,
    seed: int = 0,
    rtol: float = 1e-4,
    progress: bool = True,
) -> Optimum:
    """Find whom further yearly rounds should reach, by gradients through the forecast.

    It averts the most cases of the headline measure or, with economics, the most discounted loss of
    health. With neither `doses` nor `budget`, it finds the priorities alone.

    Args:
        fit: From `calibrate` or `load_fit`. Or a study, which is forecast from its priors.
        years: Those of the rounds, such as "2027-2031" or (2027, 2031), both ends included.
        doses: The most further doses in all, net of those that they save later.
        budget: Or the most that their price and delivery may come to, undiscounted.
        programme: What the rounds come on top of, and whose vaccine they give. By default, the
            study's own.
        vaccine: A product, or its number among the programme's vaccines. By default, the one that
            the programme gives to that sex in that year, or else to the other sex.
        ages: Those that may be reached. By default "9-30".
        sex: "female", "male" or "both".
        most: The vaccinated share above which no further round takes a group.
        until: The last year that counts. By default 2100, or with economics 100 years on.
        start: As for `vaccinate`.
        economics: As for `vaccinate`.
        draws: How many the priorities, and the comparison with simple rules, rest on.
        seed: The same seed gives the same results.
        rtol: The relative tolerance of solves in time.
        progress: Whether to show progress on standard error.

    Returns:
        An `Optimum`.

    Raises:
        InputError: If an option does not suit the study, or a budget has no prices.

    Examples:
        >>> study = hpvjax.load_study("hpv6-11")
        >>> best = hpvjax.optimise(study, years="0-1", programme="girls", until=30, draws=16)
    """
    study = study_of(fit)
    check_range("The number of draws", draws, 1, _MOST_DRAWS)
    _check_limits(doses, budget, most)
    chosen_years = _parse_years(years)
    priced = economics_for(study, economics)
    priced = with_first_year(study, priced) if priced else None
    horizon = _horizon(study, until, start, priced)
    options = ForecastOptions(horizon, draws, seed, Solver("auto", rtol))
    scenarios = _base_scenarios(fit, programme, options, chosen_years[0])
    named = None if vaccine is None else str(vaccine).lower()
    rounds = further_rounds(study, scenarios, chosen_years, ages, sex, named)
    limit = doses or budget
    _check_can_count(rounds, priced, has_limit=limit is not None)
    amounts = _amounts(rounds, priced, needs_cost=budget is not None)

    searched, judged = _split_draws(fit, rounds, draws, seed)
    _check_persists(study, judged.values)
    allocation = None
    with computing(), progress_bar("Optimising", progress) as report:
        report("compiling", 0)
        cases = Cases(rounds, priced, options.solver, len(searched.values))
        started = cases.start(judged)
        spending = Spending(rounds, started.vaccination.shares, most)
        if limit:
            cases.rounds_totals = len(judged.values) >= FEWEST_DRAWS_IN_FLOAT32
            cases.compile_totals(started)
            unit = "doses" if doses else (priced or Economics(())).currency
            supply = Supply(spending, amounts["doses" if doses else "cost"], limit, unit)
            _check_can_spend(supply)
        priorities, is_solved = _priorities(cases, spending, started, report)
        if limit:
            solved = take(started, is_solved)
            allocation = allocate(supply, amounts, cases, cases.start(searched), solved, report)

    doubts = fit.doubts() if isinstance(fit, Fit) else [caveats.not_fitted(len(is_solved))]
    if not is_solved.all():
        doubts.append(f"{(~is_solved).sum()} draws could not be solved, and are left out.")
    with_rounds = replace(scenarios, reported=(rounds.scenario,))
    if isinstance(fit, Fit):
        assumed = caveats.untested(study, with_rounds, fit.values())
    else:
        assumed = [caveats.assumed_without_fit(study, with_rounds)]
    return Optimum(
        study=study,
        fit=fit if isinstance(fit, Fit) else None,
        priorities=priorities,
        draws=int(is_solved.sum()),
        rounds=rounds,
        economics=priced,
        allocation=allocation,
        doubts=tuple(doubts),
        caveats=(*scenarios.notes, *assumed),
        years_used=replace(scenarios, economics=priced).years_used,
    )


def _priorities(
    cases: Cases, spending: Spending, draws: DrawsAtStart, report: Report
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the people vaccinated for each case averted, and which draws could be solved.

    Each figure is a ratio of two derivatives, by the uptake of one round.
    """
    rounds = spending.rounds

    def on_round(done: int) -> None:
        report(f"priorities: {done:,} draws", done / len(draws.values))

    nobody = np.zeros(rounds.shape)
    slopes = cases.gradients(draws, nobody, of_objective=False, on_round=on_round)
    is_solved = np.isfinite(slopes).all(axis=(1, 2))
    check_enough_solved(is_solved.sum(), len(is_solved))
    one_each = np.ones(len(rounds.scenario.vaccines))
    _, people = spending.slopes(nobody, one_each, nobody)
    people = np.broadcast_to(people, slopes.shape)[is_solved]
    averted = -slopes[is_solved]

    adds_people = people.mean(axis=0) > _NO_PEOPLE * people.max()
    averts = averted.mean(axis=0) > 0
    with np.errstate(all="ignore"):
        ratio = people.mean(axis=0) / averted.mean(axis=0)
        _, low, high = band_of(np.moveaxis(np.where(averted > 0, people / averted, np.inf), 0, -1))
    note = np.select(
        [~adds_people & ~averts, ~adds_people, ~averts, np.isnan(high)],
        [
            "it vaccinates no more people in the end, and averts no cases",
            "it vaccinates no more people in the end, only sooner",
            "it averts no cases",
            "in some draws it averts no cases",
        ],
        "",
    )
    figures = {"vaccinated_per_case_averted": ratio, "low": low, "high": high}
    labels = [(cell.sex, cell.age, year) for cell in rounds.cells for year in rounds.years]
    table = pd.DataFrame(labels, columns=["sex", "age", "year"])
    for name, values in figures.items():
        table[name] = np.where(adds_people & averts, values, np.nan).T.ravel()
    return table.assign(note=note.T.ravel()), is_solved


def _check_persists(study: Study, values: np.ndarray) -> None:
    """Refuse draws that all have no infection, since every plan would tie in them."""
    if not (study.declaration.r0_decides and starts_at_rest(study)):
        return
    if all(study.r0_by_group_on_host(x).max() < 1 for x in values):
        where = "the one draw" if len(values) == 1 else f"all {len(values):,} draws"
        advice = "Give more --draws, or a fit" if study.priors else "Check the study's values"
        raise InputError(
            f"R0 is below 1 in {where}, so the infection dies out even without vaccination, and no "
            f"dose averts anything. {advice}."
        )


def _check_can_spend(supply: Supply) -> None:
    rounds = supply.spending.rounds
    if np.isnan(rounds.by_entry).any():
        warn(
            f"The optimum gives no round where an entry of {rounds.base.name} meets a coverage "
            "that is estimated, or is of one level, since no campaign could state it. Those "
            "cohorts may get one at other ages."
        )
    vaccinated, _, room = supply.spending.rollout(np.ones(rounds.shape))
    if not room.any():
        raise InputError("Every group is vaccinated up to --most already. Give a higher one.")
    usable = vaccinated @ supply.each
    if usable < supply.limit:
        warn(
            f"These rounds can use only {numbers.amount(usable)} of the "
            f"{numbers.amount(supply.limit)} {supply.unit}. Allow more years or ages, or a higher "
            "--most."
        )


def _check_limits(doses: float | None, budget: float | None, most: float) -> None:
    if doses is not None and budget is not None:
        raise InputError("--doses and --budget both set the limit. Give one or the other.")
    for flag, limit in (("--doses", doses), ("--budget", budget)):
        if limit is not None and not 0 < limit < math.inf:
            raise InputError(f"{flag} is {limit:g}; expected a number above 0.")
    if not 0 < most <= 1:
        hint = f", so {most / 100:g} for {most:g}%" if 1 < most <= 100 else ""
        raise InputError(f"--most is {most:g}; expected a share above 0 and at most 1{hint}.")


def _parse_years(years: str | int | tuple[int, int] | range) -> range:
    ends = years if isinstance(years, tuple | list | range) else [years]
    text = f"{ends[0]}-{ends[-1]}" if len(ends) > 1 else "".join(map(str, ends))
    found = re.fullmatch(r"\s*(\d{1,4})\s*(?:(?:-|–|to)\s*(\d{1,4})\s*)?", text)
    chosen = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
    if not chosen or len(ends) not in (1, 2, len(chosen)):  # a list may skip no year
        raise InputError(f"--years is '{years!s:.40}'; expected a year, or such as 2027-2031.")
    return chosen


def _horizon(
    study: Study, until: int | None, start: int | None, economics: Economics | None
) -> Horizon:
    if not study.in_calendar_time:
        return Horizon(years=PRICED_YEARS if economics and until is None else until, start=start)
    if economics and until is None:
        until = last_priced_year(economics)
    return Horizon(until=until, start=start)


def _base_scenarios(
    basis: Fit | Study, programme: ProgrammeSource | None, options: ForecastOptions, first_year: int
) -> Scenarios:
    """Return them on a clock that holds the rounds' first year, unless that has passed."""
    if programme is None and not study_of(basis).in_calendar_time:
        years = USUAL_YEARS if options.horizon.years is None else options.horizon.years
        check_range("--until", years, 1, MOST_YEARS)
        return Scenarios((), Clock.counted(years))
    scenarios = check_forecast(basis, [] if programme is None else [programme], options)
    clock = scenarios.clock
    if this_year() <= first_year < clock.first_year:
        return replace(scenarios, clock=Clock.calendar(first_year, clock.end))
    return scenarios


def _check_can_count(rounds: FurtherRounds, economics: Economics | None, has_limit: bool) -> None:
    first_year = rounds.years[0]
    if rounds.study.people.demography and first_year < this_year():
        warn(f"The rounds would start in {first_year}, a year that has passed.")
    if economics is None or not has_limit:
        return
    check_priced_years(economics, rounds.clock)
    if first_year < (economics.first_year or 0):
        raise InputError(
            f"The rounds begin in {first_year}, and health is counted from {economics.first_year}. "
            f"Write first_year = {first_year} in the economics, or give later --years."
        )
    if not any(x.fatal or x.health_lost for x in economics.outcomes):
        raise InputError("economics: no outcome loses any health, so there is none to gain.")


def _amounts(
    rounds: FurtherRounds, economics: Economics | None, needs_cost: bool
) -> dict[str, np.ndarray]:
    """Return one person's doses of each vaccine and, if all prices are known, their mean cost."""
    scenario = rounds.scenario
    economics = economics or Economics(())
    doses = np.array([vaccine.doses_each for vaccine in scenario.vaccines])
    lacking = " ".join(missing_prices([scenario], rounds.years[0]))
    needs = lacking and f"each vaccine's own price. {lacking}"
    still_given = scenario.vaccines_from(rounds.years[0])
    if economics.price is None and any(vaccine.price is None for vaccine in still_given):
        needs = (
            "the price of a dose. Give price in the programme's file or in the economics, or give "
            "--doses."
        )
    if needs and needs_cost:
        raise InputError(f"--budget needs {needs}")
    if needs:
        return {"doses": doses}
    prices = np.array([mean_of(price_of(vaccine, economics)) for vaccine in scenario.vaccines])
    return {"doses": doses, "cost": doses * (prices + mean_of(economics.delivery))}


def _split_draws(basis: Fit | Study, rounds: FurtherRounds, count: int, seed: int) -> list[Inputs]:
    """Return the draws that the search sees, and the others."""
    if not rounds.study.priors and not uncertain_effects(rounds.scenario):
        return [Inputs(drawn_values(basis, 1, seed), UnknownDraws.first(1))] * 2
    total = count + _SEARCH_DRAWS
    inputs = Inputs(drawn_values(basis, total, seed), UnknownDraws.first(total, seed))
    is_searched = np.isin(np.arange(total), evenly(total, _SEARCH_DRAWS))
    return [inputs.only(is_searched), inputs.only(~is_searched)]
