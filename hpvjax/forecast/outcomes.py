"""What a scenario achieves, draw by draw: its fall, the cases that it averts, and its long run.

A draw that does not reach an outcome is infinite, for the reason in that outcome's `why_not`.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import xarray as xr

from hpvjax.economics.ledger import Ledger
from hpvjax.forecast.ages import ALL_AGES, EVERYONE, STANDARDISED, ReportedRows
from hpvjax.model.history import Measure
from hpvjax.model.screening import TREATMENTS
from hpvjax.model.types import ALL_TYPES
from hpvjax.study.description import standard_in_words
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Scenarios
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


class Impact:
    """What one scenario does to some draws, against the same draws without vaccination.

    The arrays that it takes are a `Projection`'s. Its own have the axis `row`, which runs over the
    reported views, sexes and ages, or `view`; and `time` or `year` where they are yearly.
    """

    def __init__(
        self,
        study: Study,
        scenarios: Scenarios,
        scenario: Scenario,
        rows: ReportedRows,
        own: xr.Dataset,
        baseline: xr.Dataset,
    ) -> None:
        self._study = study
        self._scenario = scenario
        self._workload = scenarios.workload
        self._clock = scenarios.clock
        self._own_clock = scenarios.clock_of(scenario)
        self._rows = rows
        self._own = own.variables
        self._overall = {"row": xr.Variable("view", rows.place())}
        self._goal = {
            "row": xr.Variable("view", rows.place(**held_against_threshold(study.headline)))
        }
        self._among = [EVERYONE, *study.people.levels]
        self._years = {"year": slice(-self._clock.years, None)}
        self._given = self._years | {"vaccine": slice(len(scenario.vaccines) or 1)}
        self._people = xr.Variable(("year", "row"), rows.people)[self._years]
        self._counts = f"{study.headline.counted_as} {per_population(study)}"

        # What is left alone is its own baseline, so that no rounding counts as averted.
        alone = [x.name for x in study.types if scenarios.leaves_alone(scenario, x)]
        has_begun = np.arange(-1, self._clock.years) >= scenarios.years_left_alone(scenario)
        self._is_changed = xr.Variable(
            ("year", "row"), has_begun[:, None] & ~np.isin(rows.labels["type"].to_numpy(), alone)
        )
        self._baseline = baseline.variables
        self._level = self._from_start(self._own)

    def _from_start(self, draws: Mapping) -> xr.Variable:
        return draws["level"].isel(measure=0, year=slice(-self._clock.years - 1, None))

    def _cases(self, measure: Measure, draws: Mapping, rows: Mapping) -> xr.Variable:
        """Return a rate's cases, or a share's person-years, in each year."""
        mean = draws["mean"][self._years | {"measure": self._study.measures.index(measure)}]
        return mean[rows] * (self._people[rows] / measure.per)

    def _averted(self, measure: Measure) -> xr.Variable:
        place = self._years | {"measure": self._study.measures.index(measure)}
        fewer = self._baseline["mean"][place] - self._own["mean"][place]
        fewer *= (self._people * self._is_changed[1:] / measure.per).astype(fewer.dtype)
        return fewer

    @cached_property
    def _vaccinated(self) -> xr.Variable:
        """The people who get each vaccine in each year, among everyone and in each level."""
        parts = [self._own["vaccinated"][self._given]]
        if self._study.structure.stratum:
            in_stratum = self._own["vaccinated_in_stratum"][self._given]
            parts += [in_stratum, (parts[0] - in_stratum).clip(min=0)]
        return xr.Variable.concat(parts, "among")

    def _in_rows(self, vaccinated: xr.Variable) -> xr.Variable:
        among = [self._among.index(x) for x in self._rows.labels["among"]]
        places = {"among": among, "dosed_row": self._rows.of_all_types}
        by_row = vaccinated[{axis: xr.Variable("row", x) for axis, x in places.items()}]
        return by_row.transpose(..., "row", "draw")

    def yearly(self) -> Outcomes:
        """Return the fall and the cases averted so far, from the start, and those vaccinated."""
        study = self._study
        without = self._from_start(self._baseline)
        fall = without - self._level
        with np.errstate(all="ignore"):
            fall /= without
            fall *= (100 * self._is_changed).astype(fall.dtype)
        fall.data[without.data <= 0] = np.inf
        averted = np.zeros(fall.shape, fall.dtype)
        so_far = np.zeros(fall.shape[1:])
        for year, cases in enumerate(self._averted(study.headline).data, start=1):
            so_far += cases  # several times quicker than cumsum
            averted[year] = so_far
        people = f"per {study.people.in_words}"
        if study.people.demography:
            people = f"people {per_population(study)}"
        vaccinated = self._in_rows(self._vaccinated.sum("vaccine", skipna=False))
        vaccinated.attrs = {"unit": people, "is_count": True}
        axes = "time", "row", "draw"
        results = {
            "fall": xr.Variable(axes, fall.data, {"unit": "%"}),
            "cases_averted": xr.Variable(axes, averted, {"unit": self._counts, "is_count": True}),
            "vaccinated": vaccinated,
        }
        if study.structure.stratum:
            results[SHARE_OF_CASES] = self._share_of_cases()
        return results

    def _share_of_cases(self) -> xr.Variable:
        """Return each level's share of the headline's cases, at the same sex and age."""
        cases = self._own["mean"][self._years | {"measure": 0}]
        cases = cases * self._people.astype(cases.dtype)
        of_everyone = cases[{"row": self._rows.of_all_types}]
        with np.errstate(all="ignore"):
            share = _or_never(of_everyone > 0, 100 * cases / of_everyone)
        return _outcome(share, "%", is_count=True, only={"among": False})

    def by_view(self) -> Outcomes:
        """Return the headline and each rate's cases, in each year."""
        study = self._study
        level = self._level[self._goal]
        is_empty = xr.Variable(("year", "row"), self._rows.is_empty[-self._clock.years - 1 :])
        level = level.where(~is_empty[self._goal])
        rates = [measure for measure in study.measures if measure.is_rate]
        cases = {x.budget_name: self._cases(x, self._own, self._overall) for x in rates}
        return {
            "headline": _outcome(level[1:], study.headline.unit),
            "headline_at_start": _outcome(level[0], study.headline.unit),
            **{name: _outcome(x.astype(level.dtype), "cases") for name, x in cases.items()},
        }

    def ledgers(self) -> dict[str, Ledger]:
        """Return the ledger of everyone, and that of each level of a stratum."""
        study = self._study
        overall = self._rows.place()
        workload = {}
        for place, name in enumerate(self._scenario.workload):
            by_level = self._own["workload"][self._years | {"work": place}]
            workload[name] = [
                by_level.sum("among", skipna=False),
                *by_level.transpose("among", ...)[::-1],
            ]

        def by_draw(x: xr.Variable) -> np.ndarray:
            return x.transpose("draw", ...).data.astype(float)

        ledgers = {}
        for k, (among, row) in enumerate(
            zip(self._among, overall[[0, *range(-len(self._among) + 1, 0)]], strict=False)
        ):
            vaccinated = by_draw(self._vaccinated[{"among": k, "dosed_row": overall[0]}])
            events = dict.fromkeys(self._workload, np.zeros(vaccinated.shape[:2]))
            events |= {name: by_draw(x[k]) for name, x in workload.items()}
            events |= {
                x.name: by_draw(self._cases(x, self._own, {"row": row})) for x in study.measures
            }
            ledgers[among] = Ledger(events, vaccinated, {}, None)
        years_lost = {}
        if "years_lost" in self._own:
            lost = self._own["years_lost"][self._years].transpose("rate", "draw", ...).data
            rates = zip((x for x in study.measures if x.is_rate), lost, strict=True)
            years_lost = {x.name: np.divide(years, x.per, dtype=np.float32) for x, years in rates}
        by_own = by_draw(self._own["by_own"][self._given])
        ledgers[EVERYONE] = ledgers[EVERYONE]._replace(years_lost=years_lost, by_own=by_own)
        return ledgers

    def overall(self, yearly: Outcomes, unknowns: UnknownDraws) -> Outcomes:
        """Return what the whole forecast comes to."""
        study = self._study
        headline = study.headline
        first_name, last_name = level_names(headline)
        averted = yearly["cases_averted"]
        by_vaccine = self._in_rows(self._vaccinated.sum("year", skipna=False, dtype=float))
        vaccinated = by_vaccine.sum("vaccine", skipna=False)
        # Programmes are compared by this total, so it keeps more digits than the yearly ones.
        in_all = self._averted(headline).sum("year", skipna=False, dtype=float)
        all_averted = in_all[self._overall]
        without = self._cases(headline, self._baseline, self._overall).sum("year", skipna=False)
        with np.errstate(all="ignore"):
            per_case = vaccinated[self._overall] / all_averted
        per_case = _or_never(all_averted > _NO_CASES * without, per_case)
        results = {
            first_name: _outcome(self._level[0], headline.unit, _NOBODY, is_level=True),
            last_name: _outcome(self._level[-1], headline.unit, _NOBODY, is_level=True),
            "fall": _outcome(yearly["fall"][-1], "%", "there is no infection to begin with"),
            "cases_averted": _outcome(in_all, **averted.attrs),
            "vaccinated": _outcome(vaccinated, **yearly["vaccinated"].attrs),
            "vaccinated_per_case_averted": _outcome(per_case, "people", "no cases are averted"),
            **self._new_equilibrium(),
            **self._elimination(),
        }
        for name, year in ((first_name, -self._clock.years - 1), (last_name, -1)):
            results[name].data[self._rows.is_empty[year]] = np.inf
        for other in study.counted_measures[1:]:
            fewer = self._averted(other).sum("year", skipna=False, dtype=float)
            unit = f"{other.phrase} {per_population(study)}"
            results[averted_name(other)] = _outcome(fewer, unit, is_count=True)
        if study.programme:
            year = np.clip(study.last_year - self._clock.start, 0, self._clock.years)
            results[AVERTED_SO_FAR] = _outcome(averted[year], **averted.attrs)
        if study.types:
            results[DIED_OUT] = _outcome(self._has_died_out().astype(float), only={"type": False})
        if headline.threshold:
            results |= self._below_threshold()
        return results | self._doses(by_vaccine, unknowns)

    def _of_groups(self, name: str) -> xr.Variable:
        """Return a group's number for each view. All types are as hard as the hardest group."""
        by_group = self._own[name].data
        by_name = dict(zip((x.name for x in self._study.types), by_group, strict=False))
        by_name[ALL_TYPES] = by_group.max(axis=0)
        return xr.Variable(("view", "draw"), [by_name[x.types.name] for x in self._rows.views])

    def _by_row(self, by_view: xr.Variable) -> xr.Variable:
        return by_view[{"view": xr.Variable("row", self._rows.view_of)}]

    def _eliminates(self) -> xr.Variable:
        return (self._of_groups("reproduction_number") < 1) & self._study.declaration.r0_decides

    def _has_died_out(self) -> xr.Variable:
        """Return whether a group has, before anything is done."""
        cannot_invade = self._of_groups("R0") < 1
        if self._study.declaration.r0_decides:
            return cannot_invade
        # Where R0 is no test of that, no measure may show infection.
        gap = self._own["level"][-self._clock.years - 1] - self._own["without_infection"]
        of_infection = {"measure": [k for k, x in enumerate(self._study.measures) if x.parts]}
        return cannot_invade & (abs(gap[of_infection][self._overall]) < _NO_INFECTION).all(
            "measure"
        )

    def _elimination(self) -> Outcomes:
        is_test = self._study.declaration.r0_decides
        why_not = "even full coverage does not eliminate"
        if np.isfinite([x.last_year for x in self._scenario.deliveries]).all():
            why_not = "no vaccination goes on for good, so there is no coverage to raise"
        least = _or_never(is_test, self._of_groups("least_coverage"))
        eliminates = _or_never(is_test, self._eliminates().astype(float))
        of_everyone = partial(_outcome, only=_OF_EVERYONE)
        return {
            "R0": of_everyone(self._of_groups("R0")),
            "reproduction_number": of_everyone(self._of_groups("reproduction_number")),
            "probability_of_elimination": of_everyone(eliminates, "", _NO_TEST),
            "least_coverage": of_everyone(least, "share", why_not if is_test else _NO_TEST),
        }

    def _new_equilibrium(self) -> Outcomes:
        """Return the final level, and the last year further from it than 5% of the baseline."""
        level = self._level[-self._own_clock.years - 1 :]
        baseline, last = level[0], level[-1]
        without_infection = self._own["without_infection"].isel(measure=0).astype(level.dtype)
        is_steady = level[-_STEADY_YEARS - 1 :].reduce(np.ptp, "year") <= _STEADY * baseline
        # A lull, where the infection is nearly gone but can still spread, is no equilibrium.
        is_lull = abs(last - without_infection) < _STEADY * abs(baseline - without_infection)
        can_spread = self._by_row(self._of_groups("reproduction_number")) >= 1 + _NEAR_FINAL
        is_steady &= ~(is_lull & can_spread)
        is_steady &= self._scenario.last_change + _STEADY_YEARS <= self._clock.end
        final = xr.where(
            self._by_row(self._eliminates()), without_infection, _or_never(is_steady, last)
        )
        is_far = abs(level - final) > _NEAR_FINAL * baseline
        last_far = _last_true(is_far).clip(min=0)
        years = _or_never(is_steady & (last_far < len(level) - 1), last_far)
        unit = self._study.headline.unit
        return {
            "new_equilibrium": _outcome(final, unit, _TOO_SHORT, is_level=True, only=_OF_EVERYONE),
            "years_to_equilibrium": _outcome(years, "years", _TOO_SHORT, only=_OF_EVERYONE),
        }

    def _below_threshold(self) -> Outcomes:
        """Return the first year from which the headline stays below its threshold.

        If it is never above, that is the label of the start.
        """
        headline = self._study.headline
        assert headline.threshold
        clock = self._own_clock
        last_above = _last_true(self._level[-clock.years - 1 :][self._goal] >= headline.threshold)
        gets_there = last_above < clock.years
        first = xr.where(last_above < 0, self._clock.start, clock.start + last_above + 1)
        year = _or_never(gets_there, first.astype(float))
        unit = f"year ({standard_in_words(headline)})" if headline.standard else "year"
        why_not = f"not reached by {clock.end}"
        whose = {"only": _OF_ALL_TYPES | _OF_EVERYONE, **held_against_threshold(headline)}
        return {
            YEAR_BELOW: _outcome(year, unit, why_not, start=self._clock.start, **whose),
            PROBABILITY_BELOW: _outcome(gets_there.astype(float), "", "", **whose),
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
    own: Ledger, usual: Ledger, deaths: Sequence[str], views: int
) -> xr.Variable:
    """Return a scenario's further treatments for each death that it averts, against another."""

    def total(ledger: Ledger, *names: str) -> np.ndarray:
        return np.sum([ledger.events[name] for name in names], axis=(0, 2))

    further = total(own, TREATMENTS) - total(usual, TREATMENTS)
    fewer = total(usual, *deaths) - total(own, *deaths)
    is_defined = (further > 0) & (fewer > _NO_CASES * total(usual, *deaths))
    ratio = np.divide(further, fewer, np.full_like(fewer, np.inf), where=is_defined)
    why_not = "there are no further treatments, or no deaths are averted"
    return _outcome(
        xr.Variable("draw", ratio).set_dims({"view": views, "draw": len(ratio)}),
        "treatments",
        why_not,
        only=_OF_ALL_TYPES | _OF_EVERYONE,
    )


def _last_true(by_year: xr.Variable) -> xr.Variable:
    """Return the place of the last year in which it holds, or -1."""
    places = xr.Variable("year", np.arange(1, by_year.sizes["year"] + 1, dtype=np.int16))
    return (by_year * places).max("year").astype(np.float32) - 1
