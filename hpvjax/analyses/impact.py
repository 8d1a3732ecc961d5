"""What a programme achieves, draw by draw, and the tables that sum it up."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.analyses.projection import Projection
from hpvjax.inference.fit import BAND
from hpvjax.model.observables import SEXES_AND_BOTH, with_totals
from hpvjax.model.structure import POPULATION, Structure
from hpvjax.study.programmes import Programme

PER_POPULATION = f"in {POPULATION:,} people"
UNITS = {
    "baseline_incidence": "per 1000",
    "final_incidence": "per 1000",
    "fall": "%",
    "cases_averted": f"cases {PER_POPULATION}",
    "vaccinated": f"people {PER_POPULATION}",
    "vaccinated_per_case_averted": "people",
    "new_equilibrium": "per 1000",
    "years_to_equilibrium": "years",
    "R0": "",
    "reproduction_number": "",
    "probability_of_elimination": "",
    "least_coverage": "share",
}
TOO_SHORT = "the horizon is too short to tell"
_WHY_UNKNOWN = {
    "new_equilibrium": TOO_SHORT,
    "years_to_equilibrium": TOO_SHORT,
    "least_coverage": "even full coverage does not eliminate",
    "vaccinated_per_case_averted": "no cases are averted",
    "fall": "there is no infection to begin with",
}
_COMPARED = ("final_incidence", "fall", "cases_averted", "vaccinated", "reproduction_number")
_NEAR_FINAL, _STEADY, _STEADY_YEARS = 0.05, 0.01, 10
_NO_CASES = 1e-4  # of the baseline's cases: fewer than this is the solver's own error


class Outcomes(NamedTuple):
    """By draw. An outcome that a draw does not reach is infinite."""

    yearly: dict[str, Float[np.ndarray, "draw year sex age"]]
    overall: dict[str, Float[np.ndarray, "draw sex age"] | Float[np.ndarray, " draw"]]


def outcomes(
    structure: Structure, programme: Programme, projection: Projection, baseline: Projection
) -> Outcomes:
    years = projection.cases.shape[1]
    incidence, without = (
        with_totals(structure, p.rates[:, -years - 1 :, 0]) for p in (projection, baseline)
    )
    people = POPULATION * np.outer([0.5, 0.5, 1], [*structure.age_shares, 1])
    expected = with_totals(structure, baseline.cases) * people / 1000
    averted = np.cumsum(expected - with_totals(structure, projection.cases) * people / 1000, axis=1)
    vaccinated = with_totals(structure, projection.vaccinated) * people
    with np.errstate(all="ignore"):
        fall = np.where(without > 0, 100 * (1 - incidence / without), np.inf)
        per_case = vaccinated.sum(axis=1)[:, -1, -1] / averted[:, -1, -1, -1]
    averts = averted[:, -1, -1, -1] > _NO_CASES * expected.sum(axis=1)[:, -1, -1]
    final, years_to_reach = _equilibrium(programme, incidence, projection.reproduction_number)
    yearly = {
        "fall": fall,
        "cases_averted": np.pad(averted, [(0, 0), (1, 0), (0, 0), (0, 0)]),
        "vaccinated": vaccinated,
    }
    overall = {
        "baseline_incidence": incidence[:, 0],
        "final_incidence": incidence[:, -1],
        "fall": fall[:, -1],
        "cases_averted": averted[:, -1],
        "vaccinated": vaccinated.sum(axis=1),
        "vaccinated_per_case_averted": np.where(averts, per_case, np.inf),
        "new_equilibrium": final,
        "years_to_equilibrium": years_to_reach,
        "R0": projection.r0,
        "reproduction_number": projection.reproduction_number,
        "probability_of_elimination": 1.0 * (projection.reproduction_number < 1),
        "least_coverage": projection.least_coverage,
    }
    return Outcomes(yearly, {name: x.copy() for name, x in overall.items()})


def _equilibrium(
    programme: Programme, incidence: np.ndarray, reproduction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The final level, and the last year further from it than 5% of the baseline."""
    years, baseline, last = incidence.shape[1] - 1, incidence[:, 0], incidence[:, -1]
    reproduction = reproduction[:, None, None]
    is_steady = np.ptp(incidence[:, -_STEADY_YEARS - 1 :], axis=1) <= _STEADY * baseline
    # A lull near 0, where the infection can still spread, is no equilibrium.
    is_steady &= (last >= _STEADY * baseline) | (reproduction < 1 + _NEAR_FINAL)
    is_steady &= programme.last_change + _STEADY_YEARS <= years
    final = np.where(reproduction < 1, 0, np.where(is_steady, last, np.inf))
    is_far = np.abs(incidence - final[:, None]) > _NEAR_FINAL * baseline[:, None]
    last_far = (is_far * np.arange(years + 1)[:, None, None]).max(axis=1)
    return final, np.where(is_steady & (last_far < years), last_far, np.inf)


def summarise(
    draws: np.ndarray, structure: Structure, times: np.ndarray | None = None
) -> pd.DataFrame:
    """The mean and 95% interval over the first axis. What lies among unreached draws is NaN."""
    levels: dict = {"sex": ["both"], "age": ["all"]}
    if draws.ndim > 1:
        levels = {"sex": SEXES_AND_BOTH, "age": [*structure.age_labels, "all"]}
    if times is not None:
        levels, draws = levels | {"time": times}, np.moveaxis(draws, 1, -1)
    table = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)
    draws = draws.reshape(len(draws), -1)
    reached = np.isfinite(draws)
    low, high = np.quantile(draws, BAND, axis=0, method="inverted_cdf")
    mean = np.where(reached, draws, 0).sum(axis=0) / np.maximum(reached.sum(axis=0), 1)
    table = table.assign(mean=np.where(np.isfinite(high), mean, np.nan), low=low, high=high)
    return table.replace(np.inf, np.nan)


def impact_table(structure: Structure, overall: dict[str, np.ndarray]) -> pd.DataFrame:
    tables = []
    for quantity, draws in overall.items():
        unreached = np.isinf(draws).reshape(len(draws), -1).mean(axis=0)
        notes = [f"{_WHY_UNKNOWN[quantity]} in {x:.1%} of draws" if x else "" for x in unreached]
        table = summarise(draws, structure).assign(unit=UNITS[quantity], note=notes)
        if quantity == "probability_of_elimination":
            table[["low", "high"]] = np.nan
        if quantity in ("new_equilibrium", "years_to_equilibrium"):
            # The draws that did settle are the quick ones, so they bound nothing.
            table.loc[table["mean"].isna(), "low"] = np.nan
        tables.append(table.assign(quantity=quantity))
    return pd.concat(tables)


def differences_table(structure: Structure, overall: dict[str, dict]) -> pd.DataFrame:
    """Each programme minus each earlier one, on the same draws."""
    tables = []
    for (against, first), (name, second) in itertools.combinations(overall.items(), 2):
        for quantity in _COMPARED:
            with np.errstate(invalid="ignore"):
                gap = np.nan_to_num(second[quantity] - first[quantity], nan=np.inf)
            labels = {"programme": name, "against": against, "quantity": quantity}
            unit = "percentage points" if quantity == "fall" else UNITS[quantity]
            above = (gap > 0).reshape(len(gap), -1).mean(axis=0)
            tables.append(
                summarise(gap, structure).assign(**labels, unit=unit, probability_above_zero=above)
            )
    columns = ["programme", "against", "quantity", "sex", "age", "mean", "low", "high", "unit"]
    columns.append("probability_above_zero")
    return (
        pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
    )
