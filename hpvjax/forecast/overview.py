"""A forecast's one small table: the main results as text, with a column for each programme."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hpvjax.forecast import numbers
from hpvjax.forecast.appraisal import Appraisal
from hpvjax.forecast.bands import band_of
from hpvjax.forecast.frontier import ON_FRONTIER
from hpvjax.forecast.outcomes import (
    YEAR_BELOW,
    Outcome,
    Outcomes,
    averted_name,
    counted_as,
    held_against_threshold,
)
from hpvjax.forecast.scenarios import Scenarios
from hpvjax.forecast.tables import rows_where
from hpvjax.forecast.words import capitalised, threshold_in_words, unit_in_words
from hpvjax.model.clock import Clock
from hpvjax.model.types import ALL_TYPES
from hpvjax.study.study import Study

_NOTHING = "–"


def headline_rows(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    """Return the headline's course by programme and type, in the people whom any goal is for."""
    people = held_against_threshold(study.headline)
    return rows_where(table, age=people["age"], sex=people["sex"], measure=study.headline.name)


def overview_table(
    study: Study,
    scenarios: Scenarios,
    table: pd.DataFrame,
    outcomes: Mapping[str, Mapping[str, Outcomes]],
    appraisal: Appraisal | None,
) -> pd.DataFrame:
    headline = study.headline
    clock = scenarios.clock
    by_scenario = list(outcomes[ALL_TYPES].values())
    has_intervals = len(by_scenario[0]["R0"].draws) > 1

    def text(mean: float, low: float, high: float) -> str:
        if np.isnan(mean):
            return _NOTHING
        is_uncertain = has_intervals and low < high
        return numbers.estimate(mean, low, high) if is_uncertain else numbers.amount(mean)

    def of(quantity: str) -> list[str]:
        return [text(*map(float, band_of(x[quantity].overall))) for x in by_scenario]

    course = headline_rows(study, table)
    course = rows_where(course, type=ALL_TYPES) if study.types else course
    measure = f"{capitalised(threshold_in_words(headline))} ({unit_in_words(headline)})"
    rows = {}
    for label, time in (
        (f"{measure} at the start", clock.start),
        (f"In {clock.in_words(clock.end)}", clock.end),
    ):
        in_year = course.loc[course[clock.column] == time, ["mean", "low", "high"]]
        rows[label] = [text(*row) for row in in_year.to_numpy()]
    if headline.threshold:
        years = [_year_below(x[YEAR_BELOW], clock) for x in by_scenario]
        rows[f"Below {headline.threshold:g} from"] = years
    rows[f"{capitalised(counted_as(headline))} averted {clock.span_in_words}"] = of("cases_averted")
    for other in study.counted_measures[1:]:
        rows[f"{other.title} averted"] = of(averted_name(other))
    rows["People vaccinated"] = of("vaccinated")
    one = counted_as(headline).removesuffix("s")
    rows[f"People vaccinated for each {one} averted"] = of("vaccinated_per_case_averted")
    if study.declaration.r0_decides and has_intervals:
        chances = [x["probability_of_elimination"].draws.mean() for x in by_scenario]
        subject = "every type" if study.types else "the infection"
        rows[f"Chance that {subject} is eliminated some day"] = list(map(numbers.chance, chances))
    names = [scenario.name for scenario in scenarios]
    if clock.is_calendar:
        rows["Begins in"] = [str(x.own.first_year) if x.own else _NOTHING for x in scenarios]
    if appraisal:
        year = clock.in_words(appraisal.economics.first_year or 0)
        rows[f"Cost of further health ({appraisal.per_health})"] = _ratios(appraisal, names)
        rows["Discounted to"] = [year] * len(names)
    return pd.DataFrame([[label, *row] for label, row in rows.items()], columns=["result", *names])


def _year_below(outcome: Outcome, clock: Clock) -> str:
    def text(year: float) -> str:
        if year <= (outcome.start or 0):
            return "always"
        return f"{year:g}" if np.isfinite(year) else f"after {clock.end}"

    low, median, high = np.quantile(outcome.draws, [0.025, 0.5, 0.975], method="inverted_cdf")
    return text(median) if low == high else f"{text(median)} ({text(low)} to {text(high)})"


def _ratios(appraisal: Appraisal, names: list[str]) -> list[str]:
    texts = {}
    for row in appraisal.frontier.itertuples():
        if row.status != ON_FRONTIER:
            texts[row.programme] = row.status
        else:
            texts[row.programme] = "cheapest" if np.isnan(row.icer) else numbers.amount(row.icer)
    return [texts.get(name, _NOTHING) for name in names]
