"""Convergence diagnostics: R-hat, the effective sample size (ESS), and the goal for both.

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021, "Rank-normalization,
folding, and localization: an improved R-hat for assessing convergence of MCMC"). They are computed
here because ArviZ, whose values they equal, takes seconds to import.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import fft
from scipy.special import ndtri

Sample = Float[np.ndarray, "chain draw column"]
_ByColumn = Float[np.ndarray, "column chain draw"]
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
        has_mixed = self.r_hat is None or (diagnostics["r_hat"] <= self.r_hat).all()
        return bool(has_mixed and (diagnostics["ess_bulk"] >= self.ess).all())

    def closeness(self, sample: Sample) -> float:
        """Return roughly what share of the way to the goal the chains have come.

        It uses R-hat without ranks, which is quick, so the full check can wait until this is 1.
        """
        chains, length = sample.shape[:2]
        if length < 2 * _FEWEST_DRAWS:
            return 0.0
        if chains >= MANY_CHAINS:
            # Join the chains of each superchain end to end.
            chains_in_each = chains // _SUPERCHAINS
            blocks = np.split(sample[: chains_in_each * _SUPERCHAINS], chains_in_each)
            parts = np.concatenate(blocks, axis=1)
        else:
            parts = _split_in_half(sample)
        with np.errstate(all="ignore"):
            between = parts.mean(axis=1).var(axis=0, ddof=1)
            within = parts.var(axis=1).mean(axis=0)
            # The ratio of these falls in proportion as the chains lengthen.
            ratio_wanted = R_HAT**2 - 1 + 1 / parts.shape[1]
            by_r_hat = ratio_wanted / (between / within).max()
        by_ess = 2 * chains * length / self.ess  # if each draw were worth two
        return float(np.nan_to_num(np.minimum(by_r_hat, by_ess)))


def superchains(chains: int) -> np.ndarray:
    """Return each chain's superchain: a group that shares a start, as nested R-hat needs.

    Where the chains are few, each is a group of its own.
    """
    if chains >= MANY_CHAINS:
        return np.arange(chains) % _SUPERCHAINS
    return np.arange(chains)


def nested_r_hat(sample: Sample, groups: np.ndarray) -> Float[np.ndarray, " column"]:
    """Return the nested R-hat of the normal scores: have the superchains forgotten their starts?

    It is that of Margossian et al. (2024, "Nested R-hat: assessing the convergence of Markov chain
    Monte Carlo when running many short chains"), with one addition. Chains that learn one proposal
    forget their starts early, while they all still drift the same way. So the squared gap between
    the first tenth and the last half counts too, as in Geweke's (1992) diagnostic.
    """
    scores = np.moveaxis(_normal_scores(np.moveaxis(sample, 2, 0)), 0, 2)
    means = []
    variances = []
    for group in np.unique(groups):
        superchain = scores[groups == group]
        between_chains = superchain.mean(axis=1).var(axis=0, ddof=1)
        within_chains = superchain.var(axis=1, ddof=1).mean(axis=0)
        means.append(superchain.mean(axis=(0, 1)))
        variances.append(between_chains + within_chains)
    between = np.var(means, axis=0, ddof=1)
    within = np.mean(variances, axis=0)

    length = sample.shape[1]
    first_tenth = scores[:, : 1 + length // 10].mean(axis=(0, 1))
    last_half = scores[:, length // 2 :].mean(axis=(0, 1))
    drift = first_tenth - last_half
    return np.sqrt(1 + np.maximum(between / within, drift**2))


def diagnose(sample: Sample, *, nested: bool = False) -> pd.DataFrame:
    """Return each column's bulk and tail ESS, and its rank-normalised R-hat, split or nested.

    A chain that never moved gives an ESS of 0 and no R-hat, where ArviZ gives it a full ESS.
    """
    columns = sample.shape[2]
    if sample.shape[1] < _FEWEST_DRAWS:
        return pd.DataFrame(np.nan, range(columns), ["ess_bulk", "ess_tail", "r_hat"])
    halves = np.ascontiguousarray(np.moveaxis(_split_in_half(sample), 2, 0))
    low, high = np.quantile(sample, [0.05, 0.95], axis=(0, 1))[..., None, None]
    with np.errstate(all="ignore"):
        scores = _normal_scores(halves)
        if nested:
            r_hat = nested_r_hat(sample, superchains(len(sample)))
        else:
            folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
            r_hat = np.maximum(_r_hat(scores), _r_hat(_normal_scores(folded)))
        ess_low = _ess((halves <= low).astype(float))
        ess_high = _ess((halves <= high).astype(float))
        table = pd.DataFrame(
            {"ess_bulk": _ess(scores), "ess_tail": np.minimum(ess_low, ess_high), "r_hat": r_hat}
        )
    has_stuck_chain = (np.ptp(sample, axis=1) == 0).any(axis=0)
    table.loc[has_stuck_chain] = [0.0, 0.0, np.nan]
    return table


def _normal_scores(draws: _ByColumn) -> _ByColumn:
    """Replace each draw by the normal quantile of its rank in its column, with Blom's offset.

    Ties share their mean rank, which may end in a half. So scores are looked up by twice the rank.
    """
    count = draws[0].size
    ranks = np.arange(2 * count + 1) / 2
    score_by_twice_rank = ndtri((ranks - 3 / 8).clip(0) / (count + 1 / 4))
    scores = np.empty((len(draws), count))
    for column, values in enumerate(draws.reshape(len(draws), -1)):
        order = values.argsort()
        # In sorted order, each run of equal values lies between two of these edges.
        edges = np.flatnonzero(np.diff(values[order], prepend=-np.inf, append=np.inf))
        twice_mean_rank = edges[:-1] + edges[1:] + 1
        scores[column][order] = score_by_twice_rank[twice_mean_rank].repeat(np.diff(edges))
    return scores.reshape(draws.shape)


def _r_hat(draws: _ByColumn) -> np.ndarray:
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _ess(draws: _ByColumn) -> np.ndarray:
    """Return each column's ESS, by the initial monotone sequence estimator.

    It is that of Geyer (1992, "Practical Markov chain Monte Carlo"). Autocorrelations are added in
    pairs of an even and an odd lag, for as long as the pairs are positive, and none may rise.
    """
    length = draws.shape[2]
    count = draws[0].size
    correlation = _autocorrelation(draws)
    most_pairs = max((length - 3) // 2, 0)
    even = correlation[:, 0 : 2 * most_pairs + 2 : 2]
    odd = correlation[:, 1 : 2 * most_pairs + 2 : 2]
    pairs = even + odd
    pairs_kept = np.logical_and.accumulate(pairs > 0, axis=1).sum(axis=1).clip(max=most_pairs)
    is_kept = np.arange(most_pairs + 1) < pairs_kept[:, None]
    monotone = np.where(is_kept, np.minimum.accumulate(pairs, axis=1), 0)

    # As in Stan, the next even lag counts too, which steadies the estimate for antithetic chains.
    next_pair = (np.arange(len(draws)), pairs_kept)
    next_even_counts = (even[next_pair] > 0) | (pairs[next_pair] >= 0)
    next_even = even[next_pair] * next_even_counts  # a product, so that NaN is passed on
    correlation_time = np.maximum(2 * monotone.sum(axis=1) - 1 + next_even, 1 / np.log10(count))
    varies = np.ptp(draws, axis=(1, 2)) > 0
    return np.where(varies, count / correlation_time, count)


def _autocorrelation(draws: _ByColumn) -> Float[np.ndarray, "column lag"]:
    """Return the autocorrelation of all chains together, which gaps between their means raise."""
    length = draws.shape[2]
    means = draws.mean(axis=2, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(draws - means, size)) ** 2).mean(axis=1)
    autocovariance = fft.irfft(power, size)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    total_variance = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (within - autocovariance) / total_variance
    correlation[:, 0] = 1
    return correlation


def _split_in_half(sample: Sample) -> Sample:
    """Return twice as many chains of half the length, so that a trend shows as a gap."""
    half = sample.shape[1] // 2
    return np.concatenate([sample[:, :half], sample[:, -half:]])
