"""Have the chains converged?"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import rankdata

from hpvjax.inference.arviz_versions import arviz

Sample = Float[np.ndarray, "chain draw column"]
R_HAT = 1.01
MANY_CHAINS = 256  # from here on they are short, and R-hat is nested
_SUPERCHAINS = 16
_FEWEST_DRAWS = 4


@dataclass(frozen=True)
class Goal:
    """What every parameter must reach. Draws that come from no chain have no R-hat."""

    ess: float = 1000
    r_hat: float | None = R_HAT

    def is_met(self, diagnostics: pd.DataFrame) -> bool:
        # NaN fails both comparisons.
        return bool(
            (self.r_hat is None or (diagnostics["r_hat"] <= self.r_hat).all())
            and (diagnostics["ess_bulk"] >= self.ess).all()
        )

    def closeness(self, sample: Sample) -> float:
        """Roughly the share of the way to the goal, from R-hat without its ranks.

        It is quick, and saves the full check until it reaches 1.
        """
        if sample.shape[1] < 2 * _FEWEST_DRAWS:
            return 0.0
        parts = _split(sample)
        if len(sample) >= MANY_CHAINS:  # one long row for each superchain
            whole = sample[: len(sample) // _SUPERCHAINS * _SUPERCHAINS]
            parts = np.concatenate(np.split(whole, len(whole) // _SUPERCHAINS), axis=1)
        with np.errstate(all="ignore"):
            ratio = parts.mean(axis=1).var(axis=0, ddof=1) / parts.var(axis=1).mean(axis=0)
            by_r_hat = (R_HAT**2 - 1 + 1 / parts.shape[1]) / ratio.max()
        return float(
            np.nan_to_num(np.minimum(by_r_hat, 2 * len(sample) * sample.shape[1] / self.ess))
        )


def superchains(chains: int) -> np.ndarray:
    """Which start each chain has. Nested R-hat needs groups of chains that share theirs."""
    return np.arange(chains) % (_SUPERCHAINS if chains >= MANY_CHAINS else chains)


def nested_r_hat(sample: Sample, groups: np.ndarray) -> Float[np.ndarray, " column"]:
    """Margossian et al. (2024), on normal scores: have the groups forgotten their starts?

    Chains that learn one proposal forget their starts early, while they all still drift the same
    way. So the squared gap between the first tenth and the last half (Geweke's) counts too.
    """
    flat = sample.reshape(-1, sample.shape[2])
    scores = ndtri((rankdata(flat, axis=0) - 0.5) / len(flat)).reshape(sample.shape)
    nests = [scores[groups == group] for group in np.unique(groups)]
    between = np.var([nest.mean(axis=(0, 1)) for nest in nests], axis=0, ddof=1)
    within = np.mean(
        [
            nest.mean(axis=1).var(axis=0, ddof=1) + nest.var(axis=1, ddof=1).mean(axis=0)
            for nest in nests
        ],
        axis=0,
    )
    length = sample.shape[1]
    drift = scores[:, : 1 + length // 10].mean(axis=(0, 1)) - scores[:, length // 2 :].mean(
        axis=(0, 1)
    )
    return np.sqrt(1 + np.maximum(between / within, drift**2))


def diagnose(sample: Sample, *, nested: bool = False) -> pd.DataFrame:
    """Bulk and tail ESS and rank-normalised R-hat, split or nested, for each column.

    ArviZ gives a chain that never moved a full ESS. Here it has an ESS of 0 and no R-hat.
    """
    columns = sample.shape[2]
    if sample.shape[1] < _FEWEST_DRAWS:
        return pd.DataFrame(np.nan, range(columns), ["ess_bulk", "ess_tail", "r_hat"])

    def dataset(draws: Sample) -> xr.Dataset:
        return xr.Dataset({"x": (("chain", "draw", "column"), draws)})

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        az, draws = arviz(), dataset(sample)
        if nested:
            r_hat = nested_r_hat(sample, superchains(len(sample)))
        else:  # ArviZ wants two chains
            r_hat = az.rhat(draws if len(sample) > 1 else dataset(_split(sample)))["x"].to_numpy()
        table = pd.DataFrame(
            {
                "ess_bulk": az.ess(draws, method="bulk")["x"].to_numpy(),
                "ess_tail": az.ess(draws, method="tail", prob=(0.05, 0.95))["x"].to_numpy(),
                "r_hat": r_hat,
            }
        )
    table.loc[(np.ptp(sample, axis=1) == 0).any(axis=0)] = [0.0, 0.0, np.nan]
    return table


def _split(sample: Sample) -> Sample:
    half = sample.shape[1] // 2
    return np.concatenate([sample[:, :half], sample[:, half : 2 * half]])
