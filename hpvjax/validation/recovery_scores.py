"""How well fits recover their truths."""

import numpy as np
import pandas as pd
from scipy import stats

from hpvjax.inference.fit import BAND, evenly
from hpvjax.study.study import Study

RANKS = 100  # a truth's rank among 99 draws
RANK_BINS = 10
FALSE_ALARMS = 0.01  # over all of a study's rank tests together
_FEWEST_FOR_TEST = 20


def score_fit(
    study: Study, truth: np.ndarray, values: np.ndarray, diagnostics: pd.DataFrame
) -> pd.DataFrame:
    """One row for each parameter. `values` holds the posterior draws as rows."""
    low, high = np.quantile(values, BAND, axis=0)
    return pd.DataFrame(
        {
            "parameter": study.labels,
            "truth": truth,
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0),
            "low": low,
            "high": high,
            "covered": (low <= truth) & (truth <= high),
            "rank": (values[evenly(len(values), RANKS - 1)] < truth).sum(axis=0),
            "ess_bulk": diagnostics["ess_bulk"].to_numpy(),
            "r_hat": diagnostics["r_hat"].to_numpy(),
        }
    )


def rank_counts(ranks: pd.Series) -> np.ndarray:
    return np.bincount(ranks * RANK_BINS // RANKS, minlength=RANK_BINS)


def coverage_table(study: Study, scores: pd.DataFrame, from_prior: bool) -> pd.DataFrame:
    """Over all data sets, converged or not. Ranks are uniform only for truths from the prior."""
    rows = []
    for label, prior in study.columns:
        fits = scores[scores["parameter"] == label]
        error, variance = fits["mean"] - fits["truth"], prior.scipy.var()
        if not np.isfinite(variance):  # take that of a Gaussian with the same central 95%
            variance = (np.ptp(prior.quantile(BAND)) / 3.92) ** 2
        can_test = from_prior and len(fits) >= _FEWEST_FOR_TEST
        rows.append(
            {
                "parameter": label,
                "coverage": fits["covered"].mean(),
                "rank_p": stats.chisquare(rank_counts(fits["rank"])).pvalue if can_test else np.nan,
                "bias": error.mean(),
                "rmse": np.sqrt((error**2).mean()),
                "contraction": 1 - (fits["sd"] ** 2).median() / variance,
                "datasets": len(fits),
                "not_converged": int((~fits["converged"]).sum()),
            }
        )
    return pd.DataFrame(rows)
