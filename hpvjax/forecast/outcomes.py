"""What a scenario achieves, draw by draw: its fall, the cases that it averts, and its long run.

A draw that does not reach an outcome is infinite, for the reason in that outcome's `why_not`.
"""

import numpy as np
import xarray as xr

from hpvjax.economics.ledger import DISCOUNTS, Ledger
from hpvjax.forecast.ages import ALL_AGES, STANDARDISED
from hpvjax.forecast.projection import Projection
from hpvjax.model.history import Measure
from hpvjax.study.description import standard_in_words
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws

YEAR_BELOW = "year_below_threshold"
PROBABILITY_BELOW = "probability_below_threshold"
AVERTED_SO_FAR = "cases_averted_so_far"  # up to the year of the last data
DIED_OUT = "probability_of_having_died_out"  # of a group of types, even without vaccination
_TOO_SHORT = "the horizon is too short to tell"
_NO_TEST = "the reproduction number is no test of elimination in this history"

# As shares of the baseline.
_NEAR_FINAL = 0.05
_STEADY = 0.01
_STEADY_YEARS = 10
_NO_CASES = 1e-4  # of the baseline's cases: fewer than this is the solver's own error
_NO_INFECTION = 1e-6  # in a measure's unit

Outcomes = dict[str, xr.Variable]


def level_names(measure: Measure) -> tuple[str, str]:
    """Return the quantities that hold the measure at the start and at the end."""
    kind = "incidence" if measure.is_rate else "prevalence"
    return f"baseline_{kind}", f"final_{kind}"


def averted_name(measure: Measure) -> str:
    """Return the quantity of a counted measure but the headline, such as `deaths_averted`."""
    return "other_cases_averted" if measure.name == "cases" else f"{measure.name}_averted"


def per_population(study: Study) -> str:
    return f"in {study.people.in_words}"


def held_against_threshold(measure: Measure) -> dict[str, str]:
    """Return the sex and the age in which a measure is compared with its threshold."""
    return {"sex": measure.sex or "both", "age": STANDARDISED if measure.standard else ALL_AGES}


def _outcome(draws: xr.Variable, unit: str = "", why_not: str = "", **more: object) -> xr.Variable:
    """Return it as a copy, so that any larger array that it is a part of can be freed."""
    return xr.Variable(draws.dims, draws.data.copy(), {"unit": unit, "why_not": why_not, **more})


def _or_never(is_reached: xr.Variable | bool, draws: xr.Variable) -> xr.Variable:
    return xr.where(is_reached, draws, draws.dtype.type(np.inf))


class Assessment:
    """Compares some draws under one scenario with the same draws without vaccination.

    The arrays that it takes are a `Projection`'s. Its own have the axes `row`, which runs over the
    reported types, sexes and ages, or `type`; and `time` or `year` where they are yearly.
    """

    def __init__(
        self,
        study: Study,
        scenarios: Scenarios,
        scenario: Scenario,
        projection: Projection,
        own: xr.Dataset,
        baseline: xr.Dataset,
    ) -> None:
        self._study = study
        self._scenario = scenario
        self._clock = scenarios.clock
        self._own_clock = scenarios.clock_of(scenario)
        self._rows = rows = projection.rows
        self._own = own.variables
        self._overall = {"row": xr.Variable("type", rows.place())}
        self._years = {"year": slice(-self._clock.years, None)}
        self._people = xr.Variable(("year", "row"), rows.people)[self._years]
        self._counts = f"{study.headline.counted_as} {per_population(study)}"

        # What is left alone is its own baseline, so that no rounding counts as averted.
        alone = [x.name for x in study.types if scenarios.leaves_alone(scenario, x)]
        has_begun = np.arange(-1, self._clock.years) >= scenarios.years_left_alone(scenario)
        self._is_changed = xr.Variable(
            ("year", "row"), has_begun[:, None] & ~rows.labels["type"].isin(alone).to_numpy()
        )
        self._baseline = baseline.variables
        self._level = self._from_start(self._own)

    def _from_start(self, draws: dict) -> xr.Variable:
        return draws["level"].isel(measure=0, year=slice(-self._clock.years - 1, None))

    def _cases(self, measure: Measure, draws: dict, rows: dict) -> xr.Variable:
        """Return a rate's cases, or a share's person-years, in each year."""
        mean = draws["mean"][self._years | {"measure": self._study.measures.index(measure)}]
        return mean[rows] * (self._people[rows] / measure.per)

    def _averted(self, measure: Measure) -> xr.Variable:
        place = self._years | {"measure": self._study.measures.index(measure)}
        fewer = self._baseline["mean"][place] - self._own["mean"][place]
        return fewer * (self._people * self._is_changed[1:] / measure.per).astype(fewer.dtype)

    def _vaccinated(self, name: str = "vaccinated") -> xr.Variable:
        """Return the people who get each vaccine in each year, and in each row."""
        rows = xr.Variable("row", self._rows.of_all_types)
        vaccines = slice(len(self._scenario.vaccines) or 1)
        return self._own[name][self._years | {"vaccine": vaccines, "dosed_row": rows}]

    def yearly(self) -> Outcomes:
        """Return the fall and the cases averted so far, from the start, and those vaccinated."""
        without = self._from_start(self._baseline)
        with np.errstate(all="ignore"):
            fall = (
                (without - self._level) / without * (100 * self._is_changed).astype(without.dtype)
            )
        in_year = self._averted(self._study.headline)
        averted = np.zeros(fall.shape, in_year.dtype)
        so_far = np.zeros(fall.shape[1:])
        for year, cases in enumerate(in_year.data, start=1):  # several times quicker than cumsum
            so_far += cases
            averted[year] = so_far
        people = f"per {self._study.people.in_words}"
        if self._study.people.demography:
            people = f"people {per_population(self._study)}"
        axes = "time", "row", "draw"
        return {
            "fall": xr.Variable(axes, _or_never(without > 0, fall).data, {"unit": "%"}),
            "cases_averted": xr.Variable(axes, averted, {"unit": self._counts, "is_count": True}),
            "vaccinated": _outcome(
                self._vaccinated().sum("vaccine", skipna=False), people, is_count=True
            ),
        }

    def by_type(self) -> Outcomes:
        """Return the headline and each rate's cases, in each year."""
        study = self._study
        goal = xr.Variable("type", self._rows.place(**held_against_threshold(study.headline)))
        headline = _outcome(self._level[1:][{"row": goal}], study.headline.unit)
        rates = [measure for measure in study.measures if measure.is_rate]
        cases = {x.budget_name: self._cases(x, self._own, self._overall) for x in rates}
        at_start = _outcome(self._level[0][{"row": goal}], study.headline.unit)
        return {"headline": headline, "headline_at_start": at_start} | {
            name: _outcome(x, "cases") for name, x in cases.items()
        }

    def ledger(self) -> Ledger:
        everyone = {"row": self._rows.place()[0]}
        events = [self._cases(x, self._own, everyone).data.T for x in self._study.measures]
        vaccinated, by_own = (
            self._vaccinated(name)[everyone].transpose("draw", ...).data.astype(float)
            for name in ("vaccinated", "by_own")
        )
        lost = np.zeros((*vaccinated.shape[:2], 0, DISCOUNTS), np.float32)
        if "years_lost" in self._own:
            per = np.array([[x.per] for x in self._study.measures if x.is_rate], np.float32)
            lost = self._own["years_lost"][self._years].transpose("draw", ...).data / per
        return Ledger(np.stack(events, axis=-1), lost.astype(np.float32), vaccinated, by_own)

    def overall(self, yearly: Outcomes, unknowns: UnknownDraws) -> Outcomes:
        """Return what the whole forecast comes to."""
        study = self._study
        headline = study.headline
        first_name, last_name = level_names(headline)
        averted = yearly["cases_averted"]
        vaccinated = yearly["vaccinated"].sum("year", skipna=False, dtype=float, keep_attrs=True)
        all_averted = averted[-1][self._overall]
        without = self._cases(headline, self._baseline, self._overall).sum("year", skipna=False)
        with np.errstate(all="ignore"):
            per_case = vaccinated[self._overall] / all_averted
        per_case = _or_never(all_averted > _NO_CASES * without, per_case)
        results = {
            first_name: _outcome(self._level[0], headline.unit, is_level=True),
            last_name: _outcome(self._level[-1], headline.unit, is_level=True),
            "fall": _outcome(yearly["fall"][-1], "%", "there is no infection to begin with"),
            "cases_averted": _outcome(averted[-1], **averted.attrs),
            "vaccinated": _outcome(vaccinated, **vaccinated.attrs),
            "vaccinated_per_case_averted": _outcome(per_case, "people", "no cases are averted"),
            **self._new_equilibrium(),
            **self._elimination(),
        }
        for other in study.counted_measures[1:]:
            fewer = self._averted(other).sum("year", skipna=False, dtype=float)
            unit = f"{other.phrase} {per_population(study)}"
            results[averted_name(other)] = _outcome(fewer, unit, is_count=True)
        if study.programme:
            year = np.clip(study.last_year - self._clock.start, 0, self._clock.years)
            results[AVERTED_SO_FAR] = _outcome(averted[year], **averted.attrs)
        if study.types:
            results[DIED_OUT] = _outcome(self._has_died_out().astype(float), only="groups")
        if headline.threshold:
            results |= self._below_threshold()
        return results | self._doses(unknowns)

    def _by_type(self, name: str) -> xr.Variable:
        """Return a group's number for each reported type. All are as hard as the hardest group."""
        by_group = self._own[name].data
        hardest = by_group.max(axis=0, keepdims=True)
        return xr.Variable(
            ("type", "draw"), np.vstack([hardest, by_group[: len(self._study.types)]])
        )

    def _by_row(self, by_type: xr.Variable) -> xr.Variable:
        return by_type[{"type": xr.Variable("row", self._rows.labels["type"].factorize()[0])}]

    def _eliminates(self) -> xr.Variable:
        return (self._by_type("reproduction_number") < 1) & self._study.declaration.r0_decides

    def _has_died_out(self) -> xr.Variable:
        """Return whether a group has, before anything is done."""
        cannot_invade = self._by_type("R0") < 1
        if self._study.declaration.r0_decides:
            return cannot_invade
        # Where R0 is no test of that, no measure may show infection.
        gap = self._own["level"][-self._clock.years - 1] - self._own["without_infection"]
        return cannot_invade & (abs(gap[self._overall]) < _NO_INFECTION).all("measure")

    def _elimination(self) -> Outcomes:
        is_test = self._study.declaration.r0_decides
        why_not = "even full coverage does not eliminate"
        if np.isfinite([x.last_year for x in self._scenario.deliveries]).all():
            why_not = "no vaccination goes on for good, so there is no coverage to raise"
        least = _or_never(is_test, self._by_type("least_coverage"))
        eliminates = _or_never(is_test, self._eliminates().astype(float))
        return {
            "R0": _outcome(self._by_type("R0")),
            "reproduction_number": _outcome(self._by_type("reproduction_number")),
            "probability_of_elimination": _outcome(eliminates, "", _NO_TEST),
            "least_coverage": _outcome(least, "share", why_not if is_test else _NO_TEST),
        }

    def _new_equilibrium(self) -> Outcomes:
        """Return the final level, and the last year further from it than 5% of the baseline."""
        level = self._level[-self._own_clock.years - 1 :]
        baseline, last = level[0], level[-1]
        without_infection = self._own["without_infection"].isel(measure=0).astype(level.dtype)
        is_steady = level[-_STEADY_YEARS - 1 :].reduce(np.ptp, "year") <= _STEADY * baseline
        # A lull, where the infection is nearly gone but can still spread, is no equilibrium.
        is_lull = abs(last - without_infection) < _STEADY * abs(baseline - without_infection)
        can_spread = self._by_row(self._by_type("reproduction_number")) >= 1 + _NEAR_FINAL
        is_steady &= ~(is_lull & can_spread)
        is_steady &= self._scenario.last_change + _STEADY_YEARS <= self._clock.end
        final = xr.where(
            self._by_row(self._eliminates()), without_infection, _or_never(is_steady, last)
        )
        is_far = abs(level - final) > _NEAR_FINAL * baseline
        last_far = _last_true(is_far).clip(min=0)
        years = _or_never(is_steady & (last_far < len(level) - 1), last_far)
        return {
            "new_equilibrium": _outcome(
                final, self._study.headline.unit, _TOO_SHORT, is_level=True
            ),
            "years_to_equilibrium": _outcome(years, "years", _TOO_SHORT),
        }

    def _below_threshold(self) -> Outcomes:
        """Return the first year from which the headline stays below its threshold.

        If it is never above, that is the label of the start.
        """
        headline = self._study.headline
        clock = self._own_clock
        whose = held_against_threshold(headline)
        rows = {"row": xr.Variable("type", self._rows.place(**whose))}
        last_above = _last_true(self._level[-clock.years - 1 :][rows] >= headline.threshold)
        gets_there = last_above < clock.years
        first = xr.where(last_above < 0, self._clock.start, clock.start + last_above + 1)
        year = _or_never(gets_there, first.astype(float))
        unit = f"year ({standard_in_words(headline)})" if headline.standard else "year"
        why_not = f"not reached by {clock.end}"
        return {
            YEAR_BELOW: _outcome(year, unit, why_not, only="all", start=self._clock.start, **whose),
            PROBABILITY_BELOW: _outcome(gets_there.astype(float), only="all", **whose),
        }

    def _doses(self, unknowns: UnknownDraws) -> Outcomes:
        """Return the doses and their cost, undiscounted, if the vaccines state doses or prices."""
        vaccines = self._scenario.vaccines
        if all(vaccine.doses is None and vaccine.price is None for vaccine in vaccines):
            return {}
        whose = per_population(self._study)
        each = xr.Variable("vaccine", [vaccine.doses_each for vaccine in vaccines])
        doses = self._vaccinated().sum("year", skipna=False, dtype=float) * each
        kind = {"is_count": True, "only": "all"}
        results = {"doses": _outcome(doses.sum("vaccine", skipna=False), f"doses {whose}", **kind)}
        if any(vaccine.price is not None for vaccine in vaccines):
            prices = [unknowns.of(np.inf if x.price is None else x.price) for x in vaccines]
            cost = doses * xr.where(doses > 0, xr.Variable(("vaccine", "draw"), prices), 0)
            unit = f"the price's currency, {whose}"
            results["cost_of_doses"] = _outcome(
                cost.sum("vaccine", skipna=False), unit, "a vaccine has no price", **kind
            )
        return results


def _last_true(by_year: xr.Variable) -> xr.Variable:
    """Return the place of the last year in which it holds, or -1."""
    places = xr.Variable("year", np.arange(1, by_year.sizes["year"] + 1, dtype=np.int16))
    return (by_year * places).max("year").astype(np.float32) - 1
