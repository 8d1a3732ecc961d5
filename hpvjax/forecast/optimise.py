"""Who should get the next dose: priorities by age and sex, and the best use of a limited supply."""

import math
import re
from dataclasses import replace
from datetime import date

import numpy as np

from hpvjax.errors import InputError, check_range, warn
from hpvjax.forecast import caveats
from hpvjax.forecast.basis import check_forecast, drawn_values, economics_for, study_of
from hpvjax.forecast.burden import Burden, mean_of
from hpvjax.forecast.finder import Finder
from hpvjax.forecast.further_rounds import FurtherRounds, further_rounds
from hpvjax.forecast.optimum import Optimum
from hpvjax.forecast.pricing import price_of
from hpvjax.forecast.priorities import priorities_table
from hpvjax.forecast.projection import ForecastOptions
from hpvjax.forecast.scenarios import PRICED_YEARS, USUAL_YEARS, Horizon, ProgrammeSource, Scenarios
from hpvjax.forecast.spending import Spending
from hpvjax.inference.fit import Fit, evenly
from hpvjax.model.clock import Clock
from hpvjax.runtime.devices import computing, take
from hpvjax.runtime.progress import progress_bar
from hpvjax.solvers.course import Solver
from hpvjax.study.economics import Economics
from hpvjax.study.files.economics_files import EconomicsSource, check_economics
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import MOST_YEARS
from hpvjax.study.study import Study
from hpvjax.tables.words import LAST_YEAR

_SEARCH_DRAWS = 32
_MOST_DRAWS = 5000


def optimise(
    fit: Fit | Study,
    *,
    years: str | int | tuple[int, int] | range,
    doses: float | None = None,
    budget: float | None = None,
    programme: ProgrammeSource | None = None,
    ages: str | None = None,
    sex: str = "both",
    most: float = 0.9,
    until: int | None = None,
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
        ages: Those that may be reached. By default "9-30".
        sex: "female", "male" or "both".
        most: The vaccinated share above which no further round takes a group.
        until: The last year that counts. By default 2100, or with economics 100 years on.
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
    if priced:
        check_economics(priced, study)
        first_year = chosen_years[0] if priced.first_year is None else priced.first_year
        priced = replace(priced, first_year=first_year)
    options = ForecastOptions(_horizon(study, until, priced), draws, seed, Solver("auto", rtol))
    scenarios = _base_scenarios(fit, programme, options)
    rounds = further_rounds(study, scenarios, chosen_years, ages, sex)
    _check_can_count(rounds, priced, has_limit=(doses or budget) is not None)
    costs = _costs(rounds, priced, are_needed=budget is not None)

    with computing(), progress_bar("Optimising", progress) as report:
        split = _split_draws(fit, rounds, draws, seed)
        burden = Burden(rounds, priced, options.solver, len(split[1][0]))
        search, judged = (burden.members(*part) for part in split)
        if doses or budget:
            burden.compile_totals(judged)
        spending = Spending(rounds, np.asarray(judged.doses.shares), most)
        priorities, is_solved = priorities_table(rounds, burden, spending, judged, report)
        allocation = None
        if doses or budget:
            finder = Finder(rounds, burden, spending, costs, priced, report)
            allocation = finder.find(doses, budget, search, judged, is_solved)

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
        caveats=tuple(assumed),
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
    if not chosen:
        raise InputError(f"--years is '{text:.40}'; expected a year, or such as 2027-2031.")
    return chosen


def _horizon(study: Study, until: int | None, economics: Economics | None) -> Horizon:
    if not study.in_calendar_time:
        return Horizon(years=PRICED_YEARS if economics and until is None else until)
    if economics and until is None:
        first_year = max(economics.first_year or 0, study.last_year + 1)
        until = min(first_year + PRICED_YEARS - 1, LAST_YEAR)
    return Horizon(until=until)


def _base_scenarios(
    basis: Fit | Study, programme: ProgrammeSource | None, options: ForecastOptions
) -> Scenarios:
    if programme is None and not study_of(basis).in_calendar_time:
        years = USUAL_YEARS if options.horizon.years is None else options.horizon.years
        check_range("--until", years, 1, MOST_YEARS)
        return Scenarios((), Clock.counted(years))
    return check_forecast(basis, [] if programme is None else [programme], options)


def _check_can_count(rounds: FurtherRounds, economics: Economics | None, has_limit: bool) -> None:
    first_year = rounds.years[0]
    if rounds.study.people.demography and first_year < date.today().year:
        warn(f"The rounds would start in {first_year}, a year that has passed.")
    if economics is None or not has_limit:
        return
    last_year = rounds.clock.programme_years[-1]
    if not rounds.clock.first_year <= (economics.first_year or 0) <= last_year:
        raise InputError(
            f"economics: first_year is {economics.first_year}; expected a year of the forecast, "
            f"from {rounds.clock.first_year} to {last_year}."
        )
    if not any(x.fatal or x.health_lost for x in economics.outcomes):
        raise InputError("economics: no outcome loses any health, so there is none to gain.")


def _costs(
    rounds: FurtherRounds, economics: Economics | None, are_needed: bool
) -> np.ndarray | None:
    """Return the mean price and delivery of a person's doses of each vaccine, if all are known."""
    scenario = rounds.scenario
    economics = economics or Economics(())
    still_given = scenario.vaccines_from(rounds.years[0])
    if economics.price is None and any(vaccine.price is None for vaccine in still_given):
        if are_needed:
            raise InputError(
                "--budget needs the price of a dose. Give price in the programme's file or in the "
                "economics, or give --doses."
            )
        return None
    delivery = mean_of(economics.delivery)
    return np.array(
        [x.doses_each * (mean_of(price_of(x, economics)) + delivery) for x in scenario.vaccines]
    )


def _split_draws(basis: Fit | Study, rounds: FurtherRounds, count: int, seed: int) -> list[tuple]:
    """Return the values and the efficacy's quantiles of the search's draws, and of the others."""
    efficacies = [x for vaccine in rounds.scenario.vaccines for x in vaccine.efficacies]
    if not rounds.study.priors and not any(isinstance(x, Prior) for x in efficacies):
        return [(drawn_values(basis, 1, seed), np.full(1, 0.5))] * 2
    total = count + _SEARCH_DRAWS
    draws = drawn_values(basis, total, seed), np.random.default_rng([seed, 2]).random(total)
    is_searched = np.isin(np.arange(total), evenly(total, _SEARCH_DRAWS))
    return [take(draws, is_searched), take(draws, ~is_searched)]
