"""The families of priors.

`scipy.stats` and NumPyro take a second to import, so what every run needs is written out here.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from hpvjax.runtime.arrays import Numbers

_HALF_LOG_TAU = math.log(math.tau) / 2


class Family(NamedTuple):
    """A family of distributions. Each function's last arguments are the family's own."""

    arguments: tuple[str, ...]
    shape: Callable[..., Numbers]  # the log density less its constant, in the array library `xp`
    constant: Callable[..., float]  # the log of the normalising constant
    quantile: Callable[..., Numbers]  # given a probability
    scipy: Callable[..., object]  # given `scipy.stats`
    numpyro: Callable[..., object]  # given `numpyro.distributions`
    support: tuple[float, float] = (0.0, math.inf)  # unless it has the arguments low and high


def _log_mass(mean: float, sd: float, low: float, high: float) -> float:
    """Return the log of the probability that a normal variable lies between two bounds."""
    ends = (np.array([low, high]) - mean) / sd
    if low > mean:
        ends = -ends[::-1]  # the lower tail has the same mass, and loses no digits
    below, above = special.log_ndtr(ends)
    return above + np.log(-np.expm1(below - above))


def _truncated_quantile(level: Numbers, mean: float, sd: float, low: float, high: float) -> Numbers:
    """Return a truncated normal's quantile, by inverting its distribution function in logs.

    An interval above the mean is reflected into the lower tail, which loses no digits.
    """
    if mean < low < high:
        return -_truncated_quantile(1 - level, -mean, sd, -high, -low)
    log_within = np.log(level) + _log_mass(mean, sd, low, high)
    log_below = special.log_ndtr((low - mean) / sd)
    return mean + sd * special.ndtri_exp(np.logaddexp(log_below, log_within))


# In the functions, p is a probability, m a mean, s a scale, k a shape, and a and b are the bounds
# or the shapes of a beta.
FAMILIES = {
    "uniform": Family(
        arguments=("low", "high"),
        shape=lambda xp, x, a, b: 0 * x,
        constant=lambda a, b: -np.log(b - a),
        quantile=lambda p, a, b: a + (b - a) * p,
        scipy=lambda stats, a, b: stats.uniform(a, b - a),
        numpyro=lambda dist, a, b: dist.Uniform(a, b),
    ),
    "loguniform": Family(
        arguments=("low", "high"),
        shape=lambda xp, x, a, b: -xp.log(x),
        constant=lambda a, b: -np.log(np.log(b) - np.log(a)),
        quantile=lambda p, a, b: np.exp((1 - p) * np.log(a) + p * np.log(b)),
        scipy=lambda stats, a, b: stats.loguniform(a, b),
        numpyro=lambda dist, a, b: dist.LogUniform(a, b),
    ),
    "beta": Family(
        arguments=("a", "b"),
        support=(0.0, 1.0),
        shape=lambda xp, x, a, b: (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x),
        constant=lambda a, b: -special.betaln(a, b),
        quantile=lambda p, a, b: special.betaincinv(a, b, p),
        scipy=lambda stats, a, b: stats.beta(a, b),
        numpyro=lambda dist, a, b: dist.Beta(a, b),
    ),
    "gamma": Family(
        arguments=("shape", "scale"),
        shape=lambda xp, x, k, s: (k - 1) * xp.log(x) - x / s,
        constant=lambda k, s: -special.gammaln(k) - k * np.log(s),
        quantile=lambda p, k, s: s * special.gammaincinv(k, p),
        scipy=lambda stats, k, s: stats.gamma(k, scale=s),
        numpyro=lambda dist, k, s: dist.Gamma(k, 1 / s),
    ),
    "invgamma": Family(
        arguments=("shape", "scale"),
        shape=lambda xp, x, k, s: -(k + 1) * xp.log(x) - s / x,
        constant=lambda k, s: k * np.log(s) - special.gammaln(k),
        quantile=lambda p, k, s: s / special.gammainccinv(k, p),
        scipy=lambda stats, k, s: stats.invgamma(k, scale=s),
        numpyro=lambda dist, k, s: dist.InverseGamma(k, s),
    ),
    "lognormal": Family(
        arguments=("log_mean", "log_sd"),
        shape=lambda xp, x, m, s: -xp.log(x) - ((xp.log(x) - m) / s) ** 2 / 2,
        constant=lambda m, s: -np.log(s) - _HALF_LOG_TAU,
        quantile=lambda p, m, s: np.exp(m + s * special.ndtri(p)),
        scipy=lambda stats, m, s: stats.lognorm(s, scale=np.exp(m)),
        numpyro=lambda dist, m, s: dist.LogNormal(m, s),
    ),
    "normal": Family(
        arguments=("mean", "sd"),
        support=(-math.inf, math.inf),
        shape=lambda xp, x, m, s: -(((x - m) / s) ** 2) / 2,
        constant=lambda m, s: -np.log(s) - _HALF_LOG_TAU,
        quantile=lambda p, m, s: m + s * special.ndtri(p),
        scipy=lambda stats, m, s: stats.norm(m, s),
        numpyro=lambda dist, m, s: dist.Normal(m, s),
    ),
    "truncnormal": Family(
        arguments=("mean", "sd", "low", "high"),
        shape=lambda xp, x, m, s, a, b: -(((x - m) / s) ** 2) / 2,
        constant=lambda m, s, a, b: -np.log(s) - _HALF_LOG_TAU - _log_mass(m, s, a, b),
        quantile=_truncated_quantile,
        scipy=lambda stats, m, s, a, b: stats.truncnorm((a - m) / s, (b - m) / s, m, s),
        numpyro=lambda dist, m, s, a, b: dist.TruncatedNormal(
            m, s, low=a, high=None if b == np.inf else b
        ),
    ),
    "halfnormal": Family(
        arguments=("scale",),
        shape=lambda xp, x, s: -((x / s) ** 2) / 2,
        constant=lambda s: np.log(2 / s) - _HALF_LOG_TAU,
        quantile=lambda p, s: s * math.sqrt(2) * special.erfinv(p),
        scipy=lambda stats, s: stats.halfnorm(0, s),
        numpyro=lambda dist, s: dist.HalfNormal(s),
    ),
    "halfcauchy": Family(
        arguments=("scale",),
        shape=lambda xp, x, s: -xp.log1p((x / s) ** 2),
        constant=lambda s: np.log(2 / (np.pi * s)),
        quantile=lambda p, s: s * np.tan(np.pi / 2 * p),
        scipy=lambda stats, s: stats.halfcauchy(0, s),
        numpyro=lambda dist, s: dist.HalfCauchy(s),
    ),
    "exponential": Family(
        arguments=("mean",),
        shape=lambda xp, x, m: -x / m,
        constant=lambda m: -np.log(m),
        quantile=lambda p, m: -m * np.log1p(-p),
        scipy=lambda stats, m: stats.expon(0, m),
        numpyro=lambda dist, m: dist.Exponential(1 / m),
    ),
    "weibull": Family(
        arguments=("shape", "scale"),
        shape=lambda xp, x, k, s: (k - 1) * xp.log(x) - (x / s) ** k,
        constant=lambda k, s: np.log(k) - k * np.log(s),
        quantile=lambda p, k, s: s * (-np.log1p(-p)) ** (1 / k),
        scipy=lambda stats, k, s: stats.weibull_min(k, scale=s),
        numpyro=lambda dist, k, s: dist.Weibull(s, k),
    ),
}
