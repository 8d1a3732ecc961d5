"""Reduce one scenario's draws, a chunk at a time, to its tables and outcomes."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpvjax.forecast import caveats, tables
from hpvjax.forecast.aggregates import STANDARDISED, Aggregates
from hpvjax.forecast.bands import Tails
from hpvjax.forecast.outcomes import (
    Assessment,
    Outcome,
    Outcomes,
    doses_given,
    joined,
)
from hpvjax.forecast.predictions import Series
from hpvjax.forecast.projection import Projected
from hpvjax.forecast.scenarios import Scenarios
from hpvjax.forecast.tables import Columns
from hpvjax.model.history import Measure
from hpvjax.study.description import standard_in_words
from hpvjax.study.scenario import Scenario
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws


class Draws(NamedTuple):
    """What every scenario of a forecast rests on."""

    values: np.ndarray  # of the study's parameters
    unknowns: UnknownDraws  # of the priors that programmes and economics state
    survey_seeds: list[int] | None  # for each measure; None where no noise was fitted

    def only(self, chosen: np.ndarray | slice) -> "Draws":
        return Draws(self.values[chosen], self.unknowns.only(chosen), self.survey_seeds)


class Summary(NamedTuple):
    """Of one scenario."""

    table: Columns
    yearly: Columns
    impact: Columns
    series: pd.DataFrame
    outcomes: dict[str, Outcomes]  # by type set
    notes: list[str]
    in_float32: bool = False  # its steps through time


class Tally:
    """Takes a scenario's draws in chunks, and holds only what its summary needs."""

    def __init__(
        self, study: Study, scenarios: Scenarios, scenario: Scenario, times: np.ndarray, draws: int
    ) -> None:
        self._study = study
        self._scenario = scenario
        self._clock = scenarios.clock
        self._times = times
        self._aggregates = Aggregates(study, times)
        self._assessments = [
            Assessment(study, scenarios, scenario, place, self._aggregates)
            for place in range(len(study.reported_types))
        ]
        self._series = Series(study, times)
        self._tails: dict[tuple, Tails] = defaultdict(partial(Tails, draws))
        self._units: dict[str, str] = {}
        # These have an item for each chunk.
        self._outcomes: list[list[Outcomes]] = [[] for _ in self._assessments]
        self._series_draws: list[np.ndarray] = []
        self._rebounds: list[np.ndarray] = []

    def tasks(self, draws: Draws, own: Projected, baseline: Projected) -> list[Callable[[], None]]:
        """Return the work of adding a chunk, in parts that may run side by side."""
        chunk = len(self._rebounds)
        self._rebounds.append(caveats.rebounds(own.carriers))
        vaccinated = self._assessments[0].of_vaccination(own)

        def of_everyone() -> None:
            self._series_draws.append(self._series.of(own.value))
            self._tails["vaccinated",].add(vaccinated.draws.astype(own.value.dtype, copy=False))
            self._units["vaccinated"] = vaccinated.unit

        tasks = [
            partial(self._add_type_set, place, draws, own, baseline, vaccinated)
            for place in range(len(self._assessments))
        ]
        for place, seed in enumerate(draws.survey_seeds or ()):
            tasks.append(partial(self._add_survey, place, [seed, chunk], draws, own))
        return [*tasks, of_everyone]

    def _add_type_set(
        self, place: int, draws: Draws, own: Projected, baseline: Projected, vaccinated: Outcome
    ) -> None:
        for k, measure in reversed(list(enumerate(self._study.measures))):  # the headline last
            means = self._aggregates.means(own.value[:, :, place, k], measure.standard)
            self._tails["measure", place, k].add(means)
        yearly, overall = self._assessments[place](own, baseline, means, vaccinated)
        for quantity, outcome in yearly.items():
            self._tails[quantity, place].add(outcome.draws)
            self._units[quantity] = outcome.unit
        if place == 0:
            overall |= doses_given(
                self._study, self._scenario, own, draws.unknowns, self._aggregates
            )
        self._outcomes[place].append(overall)

    def _add_survey(self, place: int, seed: list[int], draws: Draws, own: Projected) -> None:
        """What a survey would observe. It has one seed in every year, so that bands are smooth."""
        measure = self._study.measures[place]
        likelihood = self._study.build_likelihood()
        noise = self._study.noise_parameters(draws.values)
        by_time = own.value[:, :, 0, place].swapaxes(0, 1).copy()
        is_new = np.append(True, (by_time[1:] != by_time[:-1]).any(axis=(1, 2, 3)))
        for time, true in enumerate(by_time):
            if is_new[time]:
                rng = np.random.default_rng(seed)
                surveyed = likelihood.survey(rng, measure, true.astype(float), noise)
            by_time[time] = surveyed
        means = self._aggregates.means(by_time.swapaxes(0, 1), measure.standard)
        self._tails["survey", place].add(means)

    def summary(self) -> Summary:
        """It can be taken once, since it frees each part as it goes."""
        study = self._study
        names = [type_set.name for type_set in study.reported_types]

        def by_type(table_of: Callable[[int], Columns]) -> Columns:
            return tables.by_type(study, {x: table_of(place) for place, x in enumerate(names)})

        table = by_type(self._measures_table)
        yearly = by_type(self._yearly_table)
        self._tails.clear()
        impact = {}
        outcomes = {}
        for name in names:
            whole = joined(self._outcomes.pop(0))
            impact[name] = tables.impact_table(whole, self._aggregates.ages)
            outcomes[name] = _kept(study.headline, whole)
        return Summary(
            table=table,
            yearly=yearly,
            impact=tables.by_type(study, impact),
            series=self._series.table(np.concatenate(self._series_draws)),
            outcomes=outcomes,
            notes=caveats.of_rebounds(study, self._scenario, np.concatenate(self._rebounds)),
        )

    def _measures_table(self, place: int) -> Columns:
        by_measure = {}
        for k, measure in enumerate(self._study.measures):
            ages = self._aggregates.ages + [STANDARDISED] * bool(measure.standard)
            table = tables.over_time(self._tails["measure", place, k].band(), ages, self._times)
            bounds: dict = {"survey_low": np.nan, "survey_high": np.nan}
            if place == 0 and ("survey", k) in self._tails:
                survey = tables.over_time(self._tails["survey", k].band(), ages, self._times)
                # Gaussian noise can go below 0. Cutting it before the means would bias them.
                bounds = {f"survey_{end}": survey[end].clip(min=0) for end in ("low", "high")}
            units = np.full(len(table["age"]), measure.unit, object)
            units[table["age"] == STANDARDISED] = f"{measure.unit} ({standard_in_words(measure)})"
            by_measure[measure.name] = tables.columns(**table, unit=units, **bounds)
        return tables.stacked(by_measure, "measure")

    def _yearly_table(self, place: int) -> Columns:
        parts = {
            "fall": (self._tails["fall", place], self._clock.labels),
            "cases_averted": (self._tails["cases_averted", place], self._clock.labels),
            "vaccinated": (self._tails["vaccinated",], self._clock.programme_years),
        }
        by_quantity = {}
        for quantity, (tails, times) in parts.items():
            table = tables.over_time(tails.band(), self._aggregates.ages, times)
            by_quantity[quantity] = tables.columns(**table, unit=self._units[quantity])
        return tables.stacked(by_quantity, "quantity")


def _kept(headline: Measure, outcomes: Outcomes) -> Outcomes:
    """Only what programmes are compared in stays by sex and age."""
    compared = tables.compared_quantities(headline)
    return {
        name: x._replace(draws=_once_if_alike(x.draws) if name in compared else x.overall.copy())
        for name, x in outcomes.items()
    }


def _once_if_alike(draws: np.ndarray) -> np.ndarray:
    """Where every draw gives the same, as in a type that is left alone, only one is held."""
    first = draws[..., :1]
    return np.broadcast_to(first.copy(), draws.shape) if (draws == first).all() else draws
