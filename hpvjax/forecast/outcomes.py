"""What a scenario achieves in the headline measure, draw by draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpvjax.forecast.aggregates import ALL_AGES, STANDARDISED, Aggregated, Aggregates
from hpvjax.forecast.elimination import Elimination
from hpvjax.forecast.projection import Projected
from hpvjax.forecast.scenarios import Scenarios
from hpvjax.model.clock import Clock
from hpvjax.model.history import Measure
from hpvjax.model.structure import SEXES_AND_BOTH
from hpvjax.study.description import standard_in_words
from hpvjax.study.scenario import Scenario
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


class Outcome(NamedTuple):
    """A draw that does not reach it is infinite, for the reason in `why_not`."""

    draws: Float[np.ndarray, "*time_sex_and_age draw"]
    unit: str = ""
    why_not: str = ""
    whose: tuple[str, str] = ("both", ALL_AGES)  # the sex and the age, if it has no such axes
    start: int | None = None  # of a year below a threshold: the one that stands for "always"

    @property
    def overall(self) -> Float[np.ndarray, " draw"]:
        """In both sexes and all ages."""
        return self.draws.reshape(-1, self.draws.shape[-1])[-1]


Outcomes = dict[str, Outcome]


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    """Return the outcomes of all the parts' draws."""
    return {
        name: first._replace(draws=np.concatenate([part[name].draws for part in parts], axis=-1))
        for name, first in parts[0].items()
    }


def level_names(measure: Measure) -> tuple[str, str]:
    """The quantities that hold the measure at the start and at the end."""
    kind = "incidence" if measure.is_rate else "prevalence"
    return f"baseline_{kind}", f"final_{kind}"


def averted_name(measure: Measure) -> str:
    """The quantity of a counted measure other than the headline, such as `deaths_averted`."""
    return "other_cases_averted" if measure.name == "cases" else f"{measure.name}_averted"


def counted_as(measure: Measure) -> str:
    """What the measure adds up to over time."""
    return "cases" if measure.is_rate else "person-years"


def per_population(study: Study) -> str:
    return f"in {study.people.in_words}"


def _people_unit(study: Study) -> str:
    """Such as "people in India", or "per 10,000 people"."""
    if study.people.demography:
        return f"people {per_population(study)}"
    return f"per {study.people.in_words}"


def held_against_threshold(measure: Measure) -> dict[str, str]:
    """The sex and the age whose value is."""
    return {"sex": measure.sex or "both", "age": STANDARDISED if measure.standard else ALL_AGES}


class Assessment:
    """Finds the outcomes of one scenario, for the type set at `place` among the study's."""

    def __init__(
        self,
        study: Study,
        scenarios: Scenarios,
        scenario: Scenario,
        place: int,
        aggregates: Aggregates,
    ) -> None:
        self._study = study
        self._measure = study.headline
        self._scenario = scenario
        self._clock = scenarios.clock
        self._own_clock = scenarios.clock_of(scenario)
        self._place = place
        self._aggregates = aggregates
        self._is_all_types = place == 0
        # What is left alone is its own baseline, so that no rounding counts as averted.
        self._years_left_alone = scenarios.years_left_alone(scenario)
        self._is_left_alone = place > 0 and scenarios.leaves_alone(scenario, study.types[place - 1])

    def of_vaccination(self, draws: Projected) -> Outcome:
        """Return the people vaccinated in each year, who are the same for every type set."""
        return Outcome(
            self._aggregates.sums(draws.vaccinated.sum(axis=2)), _people_unit(self._study)
        )

    def __call__(
        self, draws: Projected, baseline: Projected, headline: Aggregated, vaccinated: Outcome
    ) -> tuple[Outcomes, Outcomes]:
        """Return the yearly outcomes and the overall ones.

        `baseline` is the same draws without vaccination. `headline` is the measure's means, with
        any standardised one.
        """
        study = self._study
        measure = self._measure
        place = self._place
        times = self._clock.years + 1
        level = headline[-times:, :, : len(self._aggregates.ages)]
        averted = np.zeros(level.shape)
        level_without = level
        if self._is_left_alone:
            baseline = draws
        else:
            level_without = self._aggregates.means(baseline.value[:, -times:, place, 0])
            in_year = self._aggregates.sums(baseline.cases[:, :, place] - draws.cases[:, :, place])
            level_without[: self._years_left_alone + 1] = level[: self._years_left_alone + 1]
            in_year[: self._years_left_alone] = 0
            for year, cases in enumerate(in_year):  # several times quicker than np.cumsum
                np.add(averted[year], cases, out=averted[year + 1])
        with np.errstate(all="ignore"):
            fall = 100 * (1 - level / level_without)
        fall[level_without <= 0] = np.inf
        counts = f"{counted_as(measure)} {per_population(study)}"
        yearly = {
            "fall": Outcome(fall, "%"),
            "cases_averted": Outcome(averted.astype(level.dtype, copy=False), counts),
        }

        all_vaccinated = vaccinated.draws.sum(axis=0)
        all_averted = averted[-1, -1, -1]
        averts = all_averted > _NO_CASES * baseline.cases[:, :, place].sum(axis=(1, 2, 3))
        per_case = np.where(
            averts, all_vaccinated[-1, -1] / np.where(averts, all_averted, 1), np.inf
        )
        first_name, last_name = level_names(measure)
        elimination = self._elimination(draws)
        # These are copies, so that the other years can be freed.
        results = {
            first_name: Outcome(level[0].copy(), measure.unit),
            last_name: Outcome(level[-1].copy(), measure.unit),
            "fall": Outcome(fall[-1].copy(), "%", "there is no infection to begin with"),
            "cases_averted": Outcome(averted[-1].copy(), counts),
            "vaccinated": vaccinated._replace(draws=all_vaccinated),
            "vaccinated_per_case_averted": Outcome(per_case, "people", "no cases are averted"),
            **self._new_equilibrium(level[-self._own_clock.years - 1 :], draws, elimination),
            **self._of_elimination(elimination),
        }
        for k, other in enumerate(study.counted_measures[1:]):
            fewer = baseline.other_cases[:, None, place, k] - draws.other_cases[:, None, place, k]
            unit = f"{other.phrase} {per_population(study)}"
            results[averted_name(other)] = Outcome(self._aggregates.sums(fewer)[0], unit)
        if study.programme:
            year = np.clip(study.last_year - self._clock.start, 0, self._clock.years)
            results[AVERTED_SO_FAR] = Outcome(averted[year].copy(), counts)
        if not self._is_all_types:
            results[DIED_OUT] = Outcome(self._has_died_out(draws, elimination).astype(float))
        elif measure.threshold:
            results |= _below_threshold(measure, self._own_clock, headline)
        return yearly, results

    def _elimination(self, draws: Projected) -> Elimination:
        """All types are eliminated when the hardest group is."""
        if self._is_all_types:
            return Elimination(*(x.max(axis=1) for x in draws.elimination))
        return Elimination(*(x[:, self._place - 1] for x in draws.elimination))

    def _eliminates(self, elimination: Elimination) -> np.ndarray:
        return np.asarray(elimination.reproduction_number < 1) & self._study.declaration.r0_decides

    def _has_died_out(self, draws: Projected, elimination: Elimination) -> np.ndarray:
        """Before anything is done. Where R0 is no test of that, no measure may show infection."""
        cannot_invade = np.asarray(elimination.R0 < 1)
        if self._study.declaration.r0_decides:
            return cannot_invade
        gap = (draws.start.value - draws.start.without_infection)[:, self._place]
        return cannot_invade & (abs(gap) < _NO_INFECTION).all(axis=(1, 2, 3))

    def _of_elimination(self, elimination: Elimination) -> Outcomes:
        is_test = self._study.declaration.r0_decides
        r0, number, least_coverage = map(np.asarray, elimination)
        eliminates = np.where(is_test, self._eliminates(elimination), np.inf)
        years = [x.last_year for x in self._scenario.deliveries]
        why_not = "even full coverage does not eliminate"
        if np.isfinite(years).all():
            why_not = "no vaccination goes on for good, so there is no coverage to raise"
        return {
            "R0": Outcome(r0),
            "reproduction_number": Outcome(number),
            "probability_of_elimination": Outcome(eliminates, "", _NO_TEST),
            "least_coverage": Outcome(
                np.where(is_test, least_coverage, np.inf),
                "share",
                why_not if is_test else _NO_TEST,
            ),
        }

    def _new_equilibrium(
        self, level: Aggregated, draws: Projected, elimination: Elimination
    ) -> Outcomes:
        """The final level, and the last year that is further from it than 5% of the baseline."""
        baseline = level[0]
        last = level[-1]
        without_infection = draws.start.without_infection[:, None, self._place, 0]
        without_infection = self._aggregates.means(without_infection.astype(level.dtype))[0]

        is_steady = np.ptp(level[-_STEADY_YEARS - 1 :], axis=0) <= _STEADY * baseline
        # A lull, where the infection is nearly gone but can still spread, is no equilibrium.
        is_lull = abs(last - without_infection) < _STEADY * abs(baseline - without_infection)
        is_steady &= ~is_lull | np.asarray(elimination.reproduction_number < 1 + _NEAR_FINAL)
        is_steady &= self._scenario.last_change + _STEADY_YEARS <= self._clock.end
        final = np.where(is_steady, last, np.inf)
        final = np.where(self._eliminates(elimination), without_infection, final)

        near = _NEAR_FINAL * baseline
        last_far = np.zeros_like(last)
        for year, value in enumerate(level):
            np.maximum(last_far, last.dtype.type(year) * (abs(value - final) > near), out=last_far)
        years = np.where(is_steady & (last_far < len(level) - 1), last_far, np.inf)
        return {
            "new_equilibrium": Outcome(final, self._measure.unit, _TOO_SHORT),
            "years_to_equilibrium": Outcome(years, "years", _TOO_SHORT),
        }


def doses_given(
    study: Study,
    scenario: Scenario,
    draws: Projected,
    unknowns: UnknownDraws,
    aggregates: Aggregates,
) -> Outcomes:
    """The doses and their cost, undiscounted, if the scenario's vaccines state doses or prices."""
    vaccines = scenario.vaccines
    if all(vaccine.doses is None and vaccine.price is None for vaccine in vaccines):
        return {}
    each = np.array([vaccine.doses_each for vaccine in vaccines])
    doses = aggregates.sums(draws.vaccinated.sum(axis=1) * each[:, None, None])  # by vaccine
    results = {"doses": Outcome(doses.sum(axis=0), f"doses {per_population(study)}")}
    if any(vaccine.price is not None for vaccine in vaccines):
        prices = np.array([unknowns.of(np.inf if x.price is None else x.price) for x in vaccines])
        cost = doses * np.where(doses > 0, prices[:, None, None], 0)
        unit = f"the price's currency, {per_population(study)}"
        results["cost_of_doses"] = Outcome(cost.sum(axis=0), unit, "a vaccine has no price")
    return results


def _below_threshold(measure: Measure, clock: Clock, headline: Aggregated) -> Outcomes:
    """The first year from which the measure stays below its threshold.

    If it is never above, that is the label of the start.
    """
    sex, age = held_against_threshold(measure).values()
    level = headline[-clock.years - 1 :, SEXES_AND_BOTH.index(sex), -1]
    is_above = level >= (measure.threshold or 0)
    last_above = np.where(is_above, clock.labels[:, None], clock.start - 1).max(axis=0)
    gets_there = last_above < clock.end
    year = np.where(gets_there, last_above + 1, np.inf)
    unit = f"year ({standard_in_words(measure)})" if measure.standard else "year"
    return {
        YEAR_BELOW: Outcome(year, unit, f"not reached by {clock.end}", (sex, age), clock.start),
        PROBABILITY_BELOW: Outcome(gets_there.astype(float), whose=(sex, age)),
    }
