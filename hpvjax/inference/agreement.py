"""Does the model fit the data?"""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.likelihoods.intervals import DISCREPANCY
from hpvjax.study.study import Study

MISSES_BELOW = 0.01
_UNINFORMED = 0.1  # the largest gap between the prior's and the posterior's distribution functions
_OUTER_TENTH_HOLDS = 0.25
_FAR_TAIL = 0.01  # of a prior, in which a posterior's median presses against it
_WORST_NAMED = 3

Values = Float[np.ndarray, "draw column"]


def row_labels(study: Study) -> list[str]:
    rows, labels = study.data, []
    for row in rows.itertuples():
        parts = [row.measure, f"{row.sex} {row.age}"]
        parts += [f"{n} {x:g}" for n in ("activity", "time") if pd.notna(x := getattr(row, n))]
        if pd.notna(row.year):
            parts.append(
                row.year if pd.isna(row.baseline) else f"fall from {row.baseline} to {row.year}"
            )
        labels.append(", ".join(parts))
    return labels


def p_value(groups: xr.DataTree) -> float:
    """The share of simulated data sets whose sum of squared scores is at least the data's."""
    observed, simulated = _scores(groups)
    return float(np.mean((simulated**2).sum(axis=1) >= (observed**2).sum()))


def _scores(groups: xr.DataTree) -> tuple[np.ndarray, np.ndarray]:
    observed = groups["observed_data"]["value"].to_numpy()
    simulated = groups["posterior_predictive"]["value"].to_numpy().reshape(-1, len(observed))
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    centre, spread = simulated.mean(axis=0), np.maximum(simulated.std(axis=0), 1e-12)
    return (observed - centre) / spread, (simulated - centre) / spread


def learnt_from_data(study: Study, values: Values) -> tuple[list[str], list[str]]:
    """The parameters that the data did not inform, and those that press against their priors."""
    uninformed, pressing = [], []
    for (label, prior), draws in zip(study.columns, values.T, strict=True):
        levels = np.sort(prior.level(draws))
        if np.abs(levels - np.linspace(0, 1, len(levels))).max() < _UNINFORMED:
            uninformed.append(label)
        tenths, median = prior.quantile([0.1, 0.9]), np.median(levels)
        ends = zip(
            prior.support,
            (levels < 0.1, levels > 0.9),
            (median, 1 - median),
            ("lower", "upper"),
            strict=True,
        )
        for bound, outer, tail, side in ends:
            # The far end of a tail is no bound: the prior must have weight close to it.
            is_wall = np.abs(tenths - bound).min() < np.ptp(tenths) / 2 and (
                np.isfinite(prior.support).all() or bound != 0
            )
            if is_wall and outer.mean() > _OUTER_TENTH_HOLDS:
                pressing.append(f"{label} (at {bound:g})")
            elif tail < _FAR_TAIL:
                pressing.append(f"{label} (in the {side} tail)")
    return uninformed, pressing


def in_words(study: Study, groups: xr.DataTree, values: Values) -> str:
    p, pressing = p_value(groups), learnt_from_data(study, values)[1]
    figure = f"p = {p:.2g}" if p >= 0.001 else "p < 0.001"
    presses = f" Pressing against their priors: {', '.join(pressing)}." if pressing else ""
    if p >= MISSES_BELOW:
        return f"The posterior predictive check finds no misfit ({figure}).{presses}"
    worst = np.argsort(-np.abs(_scores(groups)[0]))[:_WORST_NAMED]
    allow = f'{DISCREPANCY} = "lognormal(-2, 0.5)"'
    if DISCREPANCY in study.parameters:
        allow = f"a larger {DISCREPANCY}"
    elif DISCREPANCY not in LIKELIHOODS[study.likelihood].parameters:
        allow = f"the likelihood intervals and {allow}"
    return (
        f"The model misses the data (posterior predictive {figure}), most of all at "
        f"{'; '.join(row_labels(study)[row] for row in worst)}. So its intervals are too narrow, "
        f"and may be in the wrong place.{presses} Check those rows and their units; then try "
        "wider priors, a more flexible study (such as australia), or allow for the model's error "
        f"with {allow}."
    )
