"""A forecast's one small table: the main results as text, with a column for each programme."""

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.economics.appraisal import Appraisal
from hpvjax.economics.frontier import ON_FRONTIER
from hpvjax.forecast.outcomes import (
    YEAR_BELOW,
    averted_name,
    held_against_threshold,
)
from hpvjax.forecast.tables import rows_where
from hpvjax.forecast.words import capitalised, threshold_in_words, unit_in_words
from hpvjax.inference.bands import band_of
from hpvjax.model.clock import Clock
from hpvjax.model.types import ALL_TYPES
from hpvjax.study import numbers
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.study import Study

_NOTHING = "–"


def headline_rows(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    """Return the headline's course by programme and type, in the people whom any goal is for."""
    people = held_against_threshold(study.headline)
    return rows_where(table, age=people["age"], sex=people["sex"], measure=study.headline.name)


def overview_table(
    study: Study, scenarios: Scenarios, draws: xr.Dataset, appraisal: Appraisal | None
) -> pd.DataFrame:
    headline = study.headline
    clock = scenarios.clock
    names = [scenario.name for scenario in scenarios]
    draws = draws.sel(programme=names, type=ALL_TYPES).transpose("programme", ...)
    has_intervals = draws.sizes["draw"] > 1

    def text(mean: float, low: float, high: float) -> str:
        if np.isnan(mean):
            return _NOTHING
        is_uncertain = has_intervals and low < high
        return numbers.estimate(mean, low, high) if is_uncertain else numbers.amount(mean)

    def texts(by_programme: xr.DataArray) -> list[str]:
        return [text(*band) for band in zip(*band_of(by_programme.data), strict=True)]

    def of(quantity: str) -> list[str]:
        return texts(draws[quantity])

    measure = f"{capitalised(threshold_in_words(headline))} ({unit_in_words(headline)})"
    rows = {
        f"{measure} at the start": of("headline_at_start"),
        f"In {clock.in_words(clock.end)}": texts(draws["headline"].isel(year=-1)),
    }
    if headline.threshold:
        years = [_year_below(x, clock) for x in draws[YEAR_BELOW].data]
        rows[f"Below {headline.threshold:g} from"] = years
    rows[f"{capitalised(headline.counted_as)} averted {clock.span_in_words}"] = of("cases_averted")
    for other in study.counted_measures[1:]:
        rows[f"{other.title} averted"] = of(averted_name(other))
    rows["People vaccinated"] = texts(draws["vaccinated"].sum("year", dtype=float))
    one = headline.counted_as.removesuffix("s")
    rows[f"People vaccinated for each {one} averted"] = of("vaccinated_per_case_averted")
    if study.declaration.r0_decides and has_intervals:
        chances = draws["probability_of_elimination"].data.mean(axis=-1)
        subject = "every type" if study.types else "the infection"
        rows[f"Chance that {subject} is eliminated some day"] = list(map(numbers.chance, chances))
    if clock.is_calendar:
        rows["Begins in"] = [str(x.own.first_year) if x.own else _NOTHING for x in scenarios]
    if appraisal:
        year = clock.in_words(appraisal.economics.first_year or 0)
        rows[f"Cost of further health ({appraisal.per_health})"] = _ratios(appraisal, names)
        rows["Discounted to"] = [year] * len(names)
    return pd.DataFrame([[label, *row] for label, row in rows.items()], columns=["result", *names])


def _year_below(years: np.ndarray, clock: Clock) -> str:
    def text(year: float) -> str:
        if year <= clock.start:
            return "always"
        return f"{year:g}" if np.isfinite(year) else f"after {clock.end}"

    low, median, high = np.quantile(years, [0.025, 0.5, 0.975], method="inverted_cdf")
    return text(median) if low == high else f"{text(median)} ({text(low)} to {text(high)})"


def _ratios(appraisal: Appraisal, names: list[str]) -> list[str]:
    texts = {}
    for row in appraisal.frontier.itertuples():
        if row.status != ON_FRONTIER:
            texts[row.programme] = row.status
        else:
            texts[row.programme] = "cheapest" if np.isnan(row.icer) else numbers.amount(row.icer)
    return [texts.get(name, _NOTHING) for name in names]
