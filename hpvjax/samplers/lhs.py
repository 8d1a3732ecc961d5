"""Latin hypercube sampling, with importance resampling.

A Latin hypercube cuts each coordinate into as many equal strata as it has points, and puts one
point in each (McKay, Beckman and Conover 1979, "A comparison of three methods for selecting values
of input variables in the analysis of output from a computer code", Technometrics). Its points are
then resampled by weight (Smith and Gelfand 1992, "Bayesian statistics without tears: a
sampling-resampling perspective", The American Statistician).
"""

import numpy as np
from jaxtyping import Float, Int


def latin_hypercube(
    rng: np.random.Generator, points: int, dimension: int
) -> Float[np.ndarray, "point d"]:
    """Return that many stratified points in the unit cube."""
    from scipy.stats import qmc  # slow to import

    return qmc.LatinHypercube(dimension, rng=rng).random(points)


def resample(
    rng: np.random.Generator, log_weights: Float[np.ndarray, " point"], draws: int
) -> tuple[Int[np.ndarray, " draw"], float]:
    """Return the indices of points drawn in proportion to their weights, and their ESS.

    A log weight that is not finite counts as a weight of 0, and at least one must be finite. The
    effective sample size is that of Kish (1965, "Survey Sampling"), 1 / sum(weight ** 2), with
    the variance of resampling, 1 / draws, added to the denominator.
    """
    is_usable = np.isfinite(log_weights)
    largest = log_weights[is_usable].max()
    weights = np.where(is_usable, np.exp(log_weights - largest), 0)
    weights /= weights.sum()
    ess = 1 / (np.sum(weights**2) + 1 / draws)
    return rng.choice(len(weights), draws, p=weights), ess
