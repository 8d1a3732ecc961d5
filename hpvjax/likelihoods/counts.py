"""Poisson and binomial counts, for the tens of millions that a forecast's survey bands take.

A large count is its distribution's quantile at a normal deviate, by the first two terms of Cornish
and Fisher's expansion. That is quicker than sampling, and one deviate can serve every year.
"""

import numpy as np
from jaxtyping import Float

_LEAST_VARIANCE = 5  # from here on, the expansion is within a tenth of a count at 2.5% and 97.5%


def draw_counts(
    rng: np.random.Generator, mean: Float[np.ndarray, "year *any"], trials: np.ndarray | None = None
) -> Float[np.ndarray, "year *any"]:
    """Return counts with these means: binomial ones of so many trials, or else Poisson ones."""
    chance = 0 if trials is None else mean / trials
    variance = mean * (1 - chance)
    deviate = rng.standard_normal(mean.shape[1:]).astype(mean.dtype)
    counts = np.sqrt(variance)
    counts *= deviate
    counts += (1 - 2 * chance) * ((deviate**2 - 1) / 6)
    counts *= variance > 0
    counts += mean
    counts.round(out=counts).clip(0, np.inf if trials is None else trials, out=counts)
    few = np.flatnonzero((variance > 0) & (variance < _LEAST_VARIANCE))
    if trials is None:
        counts.flat[few] = rng.poisson(mean.take(few))
    else:
        tried = np.broadcast_to(trials, mean.shape).flat[few].astype(np.int64)
        counts.flat[few] = rng.binomial(tried, np.take(chance, few))
    return counts
