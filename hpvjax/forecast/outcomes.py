"""What a scenario achieves, draw by draw: its fall, the cases that it averts, and its long run.

A draw that does not reach an outcome is infinite, for the reason in that outcome's `why_not`.
"""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import xarray as xr

from hpvjax.economics.ledger import Ledger
from hpvjax.forecast.ages import ALL_AGES, EVERYONE, STANDARDISED, ReportedRows
from hpvjax.model.history import Measure
from hpvjax.model.screening import TREATMENTS
from hpvjax.model.types import ALL_TYPES
from hpvjax.runtime.devices import take
from hpvjax.study.description import standard_in_words
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import CURRENT, Scenarios
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws

YEAR_BELOW = "year_below_threshold"
PROBABILITY_BELOW = "probability_below_threshold"
AVERTED_SO_FAR = "cases_averted_so_far"  # up to the year of the last data
DIED_OUT = "probability_of_having_died_out"  # of a group of types, even without vaccination
SHARE_OF_CASES = "share_of_cases"  # of a level of the stratum
TREATMENTS_PER_DEATH = "treatments_per_death_averted"
_NOBODY = "the level has nobody then"
_TOO_SHORT = "the horizon is too short to tell"
_NO_TEST = "the reproduction number is no test of elimination in this history"

# As shares of the baseline.
_NEAR_FINAL = 0.05
_STEADY = 0.01
_STEADY_YEARS = 10
_NO_CASES = 1e-4  # of the baseline's cases: fewer than this is the solver's own error
_NO_INFECTION = 1e-6  # in a measure's unit

# The rows that an outcome has a meaning for: whether their `type` or `among` must be "all".
_OF_ALL_TYPES = {"type": True}
_OF_EVERYONE = {"among": True}

Outcomes = dict[str, xr.Variable]


def level_names(measure: Measure) -> tuple[str, str]:
    """Return the quantities that hold the measure at the start and at the end."""
    kind = "incidence" if measure.is_rate else "prevalence"
    return f"baseline_{kind}", f"final_{kind}"


def averted_name(study: Study, measure: Measure) -> str:
    """Return the quantity that holds what is averted of a measure, such as `deaths_averted`."""
    if measure is study.headline:
        return "cases_averted"
    return "other_cases_averted" if measure.name == "cases" else f"{measure.name}_averted"


def per_population(study: Study) -> str:
    return f"in {study.people.in_words}"


def held_against_threshold(measure: Measure) -> dict[str, str]:
    """Return the sex and the age in which a measure is compared with its threshold."""
    return {"sex": measure.sex or "both", "age": STANDARDISED if measure.standard else ALL_AGES}


def _outcome(draws: xr.Variable, unit: str = "", why_not: str = "", **more: object) -> xr.Variable:
    """Return it as a copy, so that any larger array that it is a part of can be freed.

    Tables read its further attributes: `is_count`, which no standard applies to; `is_level`, whose
    unit names any standard; `only`; and `whose`, the sex and the age of an outcome by view.
    """
    return xr.Variable(draws.dims, draws.data.copy(), {"unit": unit, "why_not": why_not, **more})


def _or_never(is_reached: xr.Variable | bool, draws: xr.Variable) -> xr.Variable:
    return xr.where(is_reached, draws, draws.dtype.type(np.inf))


class Impact:
    """What one scenario does to some draws, against the same draws without vaccination.

    The arrays that it takes are a `Projection`'s. Its own have the axis `row`, which runs over the
    reported views, sexes and ages, or `view`; and `time` or `year` where they are yearly.
    """

    def __init__(
        self,
        scenarios: Scenarios,
        scenario: Scenario,
        rows: ReportedRows,
        own: xr.Dataset,
        baseline: xr.Dataset,
    ) -> None:
        self._study = study = rows.study
        self._scenarios = scenarios
        self._scenario = scenario
        self._rows = rows
        self._clock = clock = scenarios.clock
        self._overall = {"row": xr.Variable("view", rows.place())}
        self._whose = held_against_threshold(study.headline)
        self._goal = {"row": xr.Variable("view", rows.place(**self._whose))}
        self._among = [EVERYONE, *study.people.levels]

        years, times = slice(-clock.years, None), slice(-clock.years - 1, None)
        kept = {"year": years, "time": times, "vaccine": slice(len(scenario.vaccines) or 1)}
        self._own, self._baseline = (x.isel(kept).variables for x in (own, baseline))
        self._level = self._own["level"].isel(measure=0)
        self._people = xr.Variable(("year", "row"), rows.people[years])
        self._has_people = xr.Variable(("time", "row"), ~rows.is_empty[times])

        # What is left alone is its own baseline, so that no rounding counts as averted.
        alone = [x.name for x in study.types if scenarios.leaves_alone(scenario, x)]
        has_begun = np.arange(-1, clock.years) >= scenarios.years_left_alone(scenario)
        self._is_changed = has_begun[:, None] & ~np.isin(rows.labels["type"].to_numpy(), alone)

    def _cases(self, draws: Mapping) -> list[xr.Variable]:
        """Return each rate's cases, or share's person-years, by year and view."""
        means = draws["mean"][self._overall].transpose("measure", ...)
        people = self._people[self._overall]
        return [x * (people / y.per) for x, y in zip(means, self._study.measures, strict=True)]

    def _averted(self, measure: Measure) -> xr.Variable:
        place = {"measure": self._study.measures.index(measure)}
        fewer = self._baseline["mean"][place] - self._own["mean"][place]
        fewer *= (self._people * self._is_changed[1:] / measure.per).astype(fewer.dtype)
        return fewer

    @cached_property
    def _vaccinated(self) -> xr.Variable:
        """The people who get each vaccine in each year, among everyone and in each level."""
        parts = [self._own["vaccinated"]]
        if self._study.structure.stratum:
            parts += [self._own["in_stratum"], (parts[0] - self._own["in_stratum"]).clip(min=0)]
        return xr.Variable.concat(parts, "among")

    def _in_rows(self, vaccinated: xr.Variable) -> xr.Variable:
        among = [self._among.index(x) for x in self._rows.labels["among"]]
        places = {"among": among, "dosed_row": self._rows.of_all_types}
        by_row = vaccinated[{axis: xr.Variable("row", x) for axis, x in places.items()}]
        return by_row.transpose(..., "row", "draw")

    def yearly(self) -> Outcomes:
        """Return the fall and the cases averted so far, from the start, and those vaccinated."""
        study = self._study
        without = self._baseline["level"].isel(measure=0).data
        fall = without - self._level.data
        with np.errstate(all="ignore"):
            fall /= without
            fall *= (100 * self._is_changed[..., None]).astype(fall.dtype)
        fall[without <= 0] = np.inf
        averted = np.zeros_like(fall)
        so_far = np.zeros(fall.shape[1:])
        for year, cases in enumerate(self._averted(study.headline).data, start=1):
            so_far += cases  # several times quicker than cumsum
            averted[year] = so_far
        unit = f"{study.headline.counted_as} {per_population(study)}"
        vaccinated = self._in_rows(self._vaccinated.sum("vaccine", skipna=False))
        people = f"{'people in' if study.people.demography else 'per'} {study.people.in_words}"
        vaccinated.attrs = {"unit": people, "is_count": True}
        axes = self._level.dims
        results = {
            "fall": xr.Variable(axes, fall, {"unit": "%"}),
            "cases_averted": xr.Variable(axes, averted, {"unit": unit, "is_count": True}),
            "vaccinated": vaccinated,
        }
        if study.structure.stratum:  # each level's share of the cases at the same sex and age
            cases = self._own["mean"].isel(measure=0) * self._people.astype(fall.dtype)
            of_everyone = cases[{"row": self._rows.of_all_types}]
            with np.errstate(all="ignore"):
                share = _or_never(of_everyone > 0, 100 * cases / of_everyone)
            results[SHARE_OF_CASES] = _outcome(share, "%", is_count=True, only={"among": False})
        return results

    def by_view(self) -> Outcomes:
        """Return the headline and each rate's cases, in each year."""
        unit = self._study.headline.unit
        level = self._level[self._goal].where(self._has_people[self._goal])
        cases = zip(self._study.measures, self._cases(self._own), strict=True)
        return {
            "headline": _outcome(xr.Variable(("year", "view", "draw"), level.data[1:]), unit),
            "headline_at_start": _outcome(level[0], unit),
            **{
                x.budget_name: _outcome(y.astype(level.dtype), "cases")
                for x, y in cases
                if x.is_rate
            },
        }

    def ledgers(self) -> dict[str, Ledger]:
        """Return the ledger of everyone, and that of each level of a stratum."""
        study = self._study

        def by_draw(x: xr.Variable) -> np.ndarray:
            return x.transpose("among", "draw", ..., missing_dims="ignore").data.astype(float)

        vaccinated = by_draw(self._vaccinated[{"dosed_row": self._rows.place()[0]}])
        events = dict.fromkeys(self._scenarios.workload, np.zeros(vaccinated.shape[:-1]))
        for place, name in enumerate(self._scenario.workload):
            by_level = by_draw(self._own["workload"].isel(work=place))
            events[name] = np.array([by_level.sum(axis=0), *by_level[::-1]])
        of_all_types = xr.Variable("among", [0, *range(-len(study.people.levels), 0)])
        for measure, cases in zip(study.measures, self._cases(self._own), strict=True):
            events[measure.name] = by_draw(cases[{"view": of_all_types}])
        ledgers = [take(Ledger(events, vaccinated, {}, None), k) for k in range(len(self._among))]
        years_lost = {}
        if "years_lost" in self._own:
            lost = self._own["years_lost"].transpose("rate", "draw", ...).data
            rates = zip((x for x in study.measures if x.is_rate), lost, strict=True)
            years_lost = {x.name: np.divide(years, x.per, dtype=np.float32) for x, years in rates}
        ledgers[0] = ledgers[0]._replace(years_lost=years_lost, by_own=by_draw(self._own["by_own"]))
        return dict(zip(self._among, ledgers, strict=True))

    def overall(self, yearly: Outcomes, unknowns: UnknownDraws) -> Outcomes:
        """Return what the whole forecast comes to."""
        study = self._study
        headline = study.headline
        averted = yearly["cases_averted"]
        by_vaccine = self._in_rows(self._vaccinated.sum("year", skipna=False, dtype=float))
        vaccinated = by_vaccine.sum("vaccine", skipna=False)
        # Programmes are compared by these totals, so they keep more digits than the yearly ones.
        in_all, *others = (
            self._averted(x).sum("year", skipna=False, dtype=float) for x in study.counted_measures
        )
        without = self._cases(self._baseline)[0].sum("year", skipna=False)
        with np.errstate(all="ignore"):
            per_case = (vaccinated / in_all)[self._overall]
        per_case = _or_never(in_all[self._overall] > _NO_CASES * without, per_case)
        levels = _or_never(self._has_people[[0, -1]], self._level[[0, -1]])
        results = {
            name: _outcome(level, headline.unit, _NOBODY, is_level=True)
            for name, level in zip(level_names(headline), levels, strict=True)
        }
        results |= {
            "fall": _outcome(yearly["fall"][-1], "%", "there is no infection to begin with"),
            "cases_averted": _outcome(in_all, **averted.attrs),
            "vaccinated": _outcome(vaccinated, **yearly["vaccinated"].attrs),
            "vaccinated_per_case_averted": _outcome(per_case, "people", "no cases are averted"),
            **self._long_run(),
        }
        for other, fewer in zip(study.counted_measures[1:], others, strict=True):
            unit = f"{other.phrase} {per_population(study)}"
            results[averted_name(study, other)] = _outcome(fewer, unit, is_count=True)
        if study.programme:
            year = np.clip(study.last_year - self._clock.start, 0, self._clock.years)
            results[AVERTED_SO_FAR] = _outcome(averted[year], **averted.attrs)
        if study.types:
            results[DIED_OUT] = _outcome(self._has_died_out().astype(float), only={"type": False})
        if headline.threshold:
            results |= self._below(headline.threshold)
        return results | self._doses(by_vaccine, unknowns)

    def _of_groups(self, name: str) -> xr.Variable:
        """Return a group's number for each view. All types are as hard as the hardest group."""
        by_group = self._own[name].data
        by_name = dict(zip((x.name for x in self._study.types), by_group, strict=False))
        by_name[ALL_TYPES] = by_group.max(axis=0)
        return xr.Variable(("view", "draw"), [by_name[x.types.name] for x in self._rows.views])

    def _has_died_out(self) -> xr.Variable:
        """Return whether a group has, before anything is done."""
        cannot_invade = self._of_groups("R0") < 1
        if self._study.declaration.r0_decides:
            return cannot_invade
        # Where R0 is no test of that, no measure may show infection.
        gap = (self._own["level"][0] - self._own["without_infection"])[self._overall]
        of_infection = {"measure": [k for k, x in enumerate(self._study.measures) if x.parts]}
        return cannot_invade & (abs(gap[of_infection]) < _NO_INFECTION).all("measure")

    def _long_run(self) -> Outcomes:
        """Return the final level, when it is reached, and whether the infection is eliminated."""
        is_test = self._study.declaration.r0_decides
        reproduction = self._of_groups("reproduction_number")
        in_rows = reproduction[{"view": xr.Variable("row", self._rows.view_of)}]
        level = self._level[-self._scenarios.clock_of(self._scenario).years - 1 :]
        baseline, last = level[0], level[-1]
        without_infection = self._own["without_infection"].isel(measure=0).astype(level.dtype)
        is_steady = level[-_STEADY_YEARS - 1 :].reduce(np.ptp, "time") <= _STEADY * baseline
        # A lull, where the infection is nearly gone but can still spread, is no equilibrium.
        is_lull = abs(last - without_infection) < _STEADY * abs(baseline - without_infection)
        is_steady &= ~(is_lull & (in_rows >= 1 + _NEAR_FINAL))
        is_steady &= self._scenario.last_change + _STEADY_YEARS <= self._clock.end
        final = xr.where((in_rows < 1) & is_test, without_infection, _or_never(is_steady, last))
        last_far = _last_true(abs(level - final) > _NEAR_FINAL * baseline).clip(min=0)
        years = _or_never(is_steady & (last_far < len(level) - 1), last_far)

        why_not = "even full coverage does not eliminate"
        if np.isfinite([x.last_year for x in self._scenario.deliveries]).all():
            why_not = "no vaccination goes on for good, so there is no coverage to raise"
        least = _or_never(is_test, self._of_groups("least_coverage"))
        eliminates = _or_never(is_test, (reproduction < 1).astype(float))
        outcome = partial(_outcome, only=_OF_EVERYONE)
        return {
            "new_equilibrium": outcome(final, self._study.headline.unit, _TOO_SHORT, is_level=True),
            "years_to_equilibrium": outcome(years, "years", _TOO_SHORT),
            "R0": outcome(self._of_groups("R0")),
            "reproduction_number": outcome(reproduction),
            "probability_of_elimination": outcome(eliminates, "", _NO_TEST),
            "least_coverage": outcome(least, "share", why_not if is_test else _NO_TEST),
        }

    def _below(self, threshold: float) -> Outcomes:
        """Return the first year from which the headline stays below its threshold.

        If it is never above, that is the label of the start.
        """
        headline = self._study.headline
        clock = self._scenarios.clock_of(self._scenario)
        last_above = _last_true(self._level[-clock.years - 1 :][self._goal] >= threshold)
        gets_there = last_above < clock.years
        first = xr.where(last_above < 0, self._clock.start, clock.start + last_above + 1)
        year = _or_never(gets_there, first.astype(float))
        unit = f"year ({standard_in_words(headline)})" if headline.standard else "year"
        outcome = partial(_outcome, only=_OF_ALL_TYPES | _OF_EVERYONE, whose=self._whose)
        return {
            YEAR_BELOW: outcome(year, unit, f"not reached by {clock.end}", start=self._clock.start),
            PROBABILITY_BELOW: outcome(gets_there.astype(float)),
        }

    def _doses(self, vaccinated: xr.Variable, unknowns: UnknownDraws) -> Outcomes:
        """Return the doses and their cost, undiscounted, if the vaccines state doses or prices."""
        vaccines = self._scenario.vaccines
        if all(vaccine.doses is None and vaccine.price is None for vaccine in vaccines):
            return {}
        whose = per_population(self._study)
        doses = vaccinated * xr.Variable("vaccine", [vaccine.doses_each for vaccine in vaccines])
        count = partial(_outcome, is_count=True, only=_OF_ALL_TYPES)
        results = {"doses": count(doses.sum("vaccine", skipna=False), f"doses {whose}")}
        if any(vaccine.price is not None for vaccine in vaccines):
            prices = [unknowns.of(np.inf if x.price is None else x.price) for x in vaccines]
            cost = doses * xr.where(doses > 0, xr.Variable(("vaccine", "draw"), prices), 0)
            unit = f"the price's currency, {whose}"
            results["cost_of_doses"] = count(
                cost.sum("vaccine", skipna=False), unit, "a vaccine has no price"
            )
        return results


def treatments_per_death(
    rows: ReportedRows, scenarios: Scenarios, ledgers: Mapping[str, Ledger]
) -> Outcomes:
    """Return each scenario's further treatments for each death averted, against the current one.

    There are none unless some scenario screens, and the study counts deaths.
    """
    valued = scenarios.economics.outcomes if scenarios.economics else ()
    deaths = [x.measure for x in valued if x.fatal]
    deaths = deaths or [x.name for x in rows.study.measures if x.is_rate and x.name == "deaths"]
    if not (deaths and scenarios.workload):
        return {}
    usual = ledgers.get(CURRENT, ledgers[scenarios.baseline.name])

    def total(ledger: Ledger, *names: str) -> np.ndarray:
        return np.sum([ledger.events[name] for name in names], axis=(0, 2))

    def ratio_of(own: Ledger) -> xr.Variable:
        further = total(own, TREATMENTS) - total(usual, TREATMENTS)
        fewer = total(usual, *deaths) - total(own, *deaths)
        is_defined = (further > 0) & (fewer > _NO_CASES * total(usual, *deaths))
        ratio = np.divide(further, fewer, np.full_like(fewer, np.inf), where=is_defined)
        why_not = "there are no further treatments, or no deaths are averted"
        by_view = xr.Variable(("view", "draw"), [ratio] * len(rows.views))
        return _outcome(by_view, "treatments", why_not, only=_OF_ALL_TYPES | _OF_EVERYONE)

    return {name: ratio_of(own) for name, own in ledgers.items()}


def _last_true(by_time: xr.Variable) -> xr.Variable:
    """Return the place of the last time at which it holds, or -1."""
    places = xr.Variable("time", np.arange(1, by_time.sizes["time"] + 1, dtype=np.int16))
    return (by_time * places).max("time").astype(np.float32) - 1
