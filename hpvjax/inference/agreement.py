"""Checks of a fit against its data and its priors, and their results in words.

The posterior predictive check is that of Gelman, Meng and Stern (1996, "Posterior predictive
assessment of model fitness via realized discrepancies"), with a chi-squared statistic.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.intervals import DISCREPANCY
from hpvjax.model.types import ALL_TYPES
from hpvjax.study.description import age_in_words
from hpvjax.study.priors import Prior
from hpvjax.study.study import Study
from hpvjax.study.wording import parameters_in_words
from hpvjax.tables.words import OF_ALL_TYPES, RATIO

MISSES_BELOW = 0.01
_UNINFORMED = 0.1  # the largest gap between the prior's and the posterior's distribution functions
_MOST_IN_OUTER_TENTH = 0.25  # of the posterior, in the tenth of the prior next to a bound
_FAR_TAIL = 0.01  # of a prior, in which a posterior's median presses against it
_WORST_NAMED = 3
_OUTSIDE_NAMED = 20


def row_labels(study: Study) -> list[str]:
    """Return a label for each row of the data: its measure, its types, its people and its time."""
    labels = []
    titles = {group.name: group.title for group in study.types}
    for row, types in zip(study.data.itertuples(), study.types_of_rows, strict=True):
        parts = [row.measure]
        if types != ALL_TYPES:
            title = titles.get(types, f"HPV-{types}")
            parts.append(f"{title} as {row.unit}" if row.unit == OF_ALL_TYPES else title)
        parts.append(f"{row.sex} {age_in_words(study.measure_named(row.measure), row.age)}")
        if pd.notna(row.among):
            parts.append(f"{row.among}, as a ratio to the rest" if row.unit == RATIO else row.among)
        if pd.notna(row.born):
            parts.append(f"born {row.born}")
        if pd.notna(row.activity):
            parts.append(f"activity {row.activity:g}")
        if pd.notna(row.time):
            parts.append(f"time {row.time:g}")
        if pd.notna(row.year) and pd.notna(row.baseline):
            parts.append(f"fall from {row.baseline} to {row.year}")
        elif pd.notna(row.year):
            parts.append(row.year)
        labels.append(", ".join(parts))
    return labels


def rows_in_words(study: Study, inside: np.ndarray) -> str:
    """Return how many of all the rows agree with the model, by which test, and which do not."""
    lower, _ = study.build_likelihood().bounds()
    with_interval = inside[~np.isnan(lower)]
    without = inside[np.isnan(lower)]
    count = f"{inside.sum()} of {len(inside)} rows"
    band = "the model's 95% band, which leaves out the noise in the data"
    if not len(without):
        text = f"The model lies inside the reported interval for {count}."
    elif not len(with_interval):
        text = f"The model agrees with {count}. A row without an interval must lie in {band}."
    else:
        text = (
            f"The model agrees with {count}. It lies inside the reported interval for "
            f"{with_interval.sum()} of the {len(with_interval)} with one. A row without one must "
            f"lie in {band}: that holds for {without.sum()} of the {len(without)}."
        )
    outside = [label for label, agrees in zip(row_labels(study), inside, strict=True) if not agrees]
    if len(outside) > _OUTSIDE_NAMED:
        outside[_OUTSIDE_NAMED:] = [f"and {len(outside) - _OUTSIDE_NAMED} more"]
    return f"{text} Outside: {'; '.join(outside)}." if outside else text


def p_value(groups: xr.DataTree) -> float:
    """Return the share of simulated data sets whose sum of squared residuals reaches the data's."""
    observed, simulated = _standardised_residuals(groups)
    return float(np.mean((simulated**2).sum(axis=1) >= (observed**2).sum()))


def _standardised_residuals(groups: xr.DataTree) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals of the data, and of each posterior predictive data set."""
    observed = groups["observed_data"]["value"].to_numpy()
    simulated = groups["posterior_predictive"]["value"].to_numpy().reshape(-1, len(observed))
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    mean = simulated.mean(axis=0)
    sd = np.maximum(simulated.std(axis=0), 1e-12)
    return (observed - mean) / sd, (simulated - mean) / sd


def learnt_from_data(study: Study, values: np.ndarray) -> tuple[list[str], list[str]]:
    """Return the parameters that the data did not inform, and those that press on their priors."""
    uninformed = []
    pressing = []
    for (label, prior), draws in zip(study.columns, values.T, strict=True):
        # Were the posterior the same as the prior, these would be uniform.
        levels = np.sort(prior.level(draws))
        if np.abs(levels - np.linspace(0, 1, len(levels))).max() < _UNINFORMED:
            uninformed.append(label)
        pressing += [f"{label} {place}" for place in _where_pressing(prior, levels)]
    return uninformed, pressing


def conflict_in_words(study: Study, groups: xr.DataTree) -> list[str]:
    """Return a warning if the data pull away from what was learnt from earlier fits."""
    learnt = study.learnt
    if learnt is None or not learnt.inherited:
        return []
    p, labels = learnt.conflict(study.flatten(groups["posterior"].to_dataset()))
    if not p < MISSES_BELOW:
        return []
    return [
        f"These data conflict with what was learnt from {learnt.lessons.name} ({_p_in_words(p)}), "
        f"most in: {parameters_in_words(study, labels)}. Check the rows. If this place differs, "
        'widen those in local under [learn], or make them "own".'
    ]


def _p_in_words(p: float) -> str:
    return f"p = {p:.2g}" if p >= 0.001 else "p < 0.001"


def _where_pressing(prior: Prior, levels: np.ndarray) -> Iterator[str]:
    """Name the ends of a prior at which the draws pile up, given their levels in its CDF."""
    deciles = prior.quantile([0.1, 0.9])
    lower, upper = prior.support
    for side, bound, inward in (("lower", lower, levels), ("upper", upper, 1 - levels)):
        # A bound cuts the prior off unless it is far out in a tail, or only keeps it positive.
        is_hard = np.abs(deciles - bound).min() < np.ptp(deciles) / 2
        is_hard &= bound != 0 or np.isfinite(prior.support).all()
        if is_hard and np.mean(inward < 0.1) > _MOST_IN_OUTER_TENTH:
            yield f"at {bound:g}"
        elif np.median(inward) < _FAR_TAIL:
            yield f"in the {side} tail"


def in_words(study: Study, groups: xr.DataTree) -> str:
    """Return the result of the posterior predictive check, with advice if the model misses."""
    p = p_value(groups)
    figure = _p_in_words(p)
    _, pressing = learnt_from_data(study, study.flatten(groups["posterior"].to_dataset()))
    on_priors = ""
    if pressing:
        on_priors = f" Pressing against their priors: {parameters_in_words(study, pressing)}."
    if p >= MISSES_BELOW:
        return f"The posterior predictive check finds no misfit ({figure}).{on_priors}"

    residuals, _ = _standardised_residuals(groups)
    labels = row_labels(study)
    worst = [labels[row] for row in np.argsort(-np.abs(residuals))[:_WORST_NAMED]]
    remedy = f'{DISCREPANCY} = "lognormal(-2, 0.5)"'
    if DISCREPANCY in study.parameters:
        remedy = f"a larger {DISCREPANCY}"
    elif DISCREPANCY not in LIKELIHOODS[study.likelihood].parameters:
        remedy = f"the likelihood intervals and {remedy}"
    return (
        f"The model misses the data (posterior predictive {figure}), most of all at "
        f"{'; '.join(worst)}. So its intervals are too narrow, "
        f"and may be in the wrong place.{on_priors} Check those rows and their units; then try "
        "wider priors, a more flexible study (such as australia), or allow for the model's error "
        f"with {remedy}."
    )
