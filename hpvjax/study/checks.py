"""Checks of a study that need the model or the likelihood. They compile nothing."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from hpvjax.errors import InputError, warn
from hpvjax.model.dynamics import build_model
from hpvjax.model.reproduction import reproduction_number_on_host
from hpvjax.model.structure import Structure, age_label
from hpvjax.study.study import Study

_RAISE_R0 = ("TR", "WIP", "DAI", "mean_partner_rate")
_TRIES = 64


def usable_rows(table: pd.DataFrame, structure: Structure, likelihood: str) -> pd.DataFrame:
    """The rows inside the model's ages, once each is known to suit the likelihood."""
    youngest, oldest = structure.age_edges[0], structure.age_edges[-1]
    ages = age_label(youngest, oldest)
    outside = (table["age_high"] <= youngest) | (table["age_low"] >= oldest)
    if outside.all():
        raise InputError(
            f"{table['origin'].iloc[0]}: neither this row nor any other is inside the model's "
            f"ages, {ages}. Set age_edges under [model]."
        )
    for row in table[outside].itertuples():
        warn(f"{row.origin}: skipped, as the ages {row.age} are outside the model's, {ages}.")
    table = table[~outside].reset_index(drop=True)
    for row in table.itertuples():
        if problem := _problem(row, structure, likelihood):
            raise InputError(f"{row.origin}: {problem}")
        if 0 < row.age_low < youngest or oldest < row.age_high < np.inf:
            warn(f"{row.origin}: only the part of the ages {row.age} inside {ages} is modelled.")
    return table


def _problem(row: Any, structure: Structure, likelihood: str) -> str | None:
    is_share = row.measure != "incidence"
    if row.activity > structure.activities:
        return f"found activity {row.activity:g}; the model has {structure.activities} groups."
    if row.measure == "seroprevalence" and row.time == 0 and row.value > 0:
        return (
            "nobody has antibodies at time 0, the infection's introduction. Expected a later time."
        )
    if likelihood == "paper":
        if is_share and row.value in (0, 100):
            return (
                f"the likelihood 'paper' cannot take a {row.measure} of {row.value:g}%. "
                'Set likelihood = "intervals" in the study, which can.'
            )
        return None
    counts = "tested" if is_share else "cases and person_years"
    has_counts = row.tested > 0 if is_share else row.cases >= 0 and row.person_years > 0
    if not (row.lower < row.upper or has_counts):
        return (
            "the likelihood 'intervals' cannot weigh this row. Expected an interval with lower "
            f"below upper, or else {counts}."
        )
    return None


def check_persistence(study: Study) -> None:
    """Refuse priors under which R0 stays at or below 1."""
    levels = qmc.Halton(len(study.columns), rng=0).random(_TRIES)
    # Try the most favourable end of the parameters that are known to raise R0.
    levels[:, [label.startswith(_RAISE_R0) for label in study.labels]] = 0.9999
    levels[0, [label.startswith("EPS") for label in study.labels]] = 1e-4
    largest = 0.0
    for values in study.prior_quantiles(levels):
        parameters: dict = {k: np.asarray(x) for k, x in study.model_parameters(values).items()}
        largest = max(
            largest, reproduction_number_on_host(build_model(study.structure, parameters))
        )
        if largest > 1:
            return
    raise InputError(
        f"{study.name}: the infection cannot persist under these priors. The largest R0 found is "
        f"{largest:.3g}, and it must exceed 1. Allow higher values of TRm and TRf, WIP and DAI, "
        "or mean_partner_rate."
    )
