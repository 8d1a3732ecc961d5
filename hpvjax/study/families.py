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
    """Each function ends with the family's own arguments."""

    arguments: tuple[str, ...]
    support: tuple[float, float]  # unless it has the arguments low and high
    shape: Callable[..., Numbers]  # the log density less its constant, in the array library `xp`
    constant: Callable[..., float]
    quantile: Callable[..., Numbers]
    scipy: Callable[..., object]  # given `scipy.stats`
    numpyro: Callable[..., object]  # given `numpyro.distributions`


def _log_mass(mean: float, sd: float, low: float, high: float) -> float:
    """Of a normal between two bounds, in whichever tail keeps its digits."""
    ends = (np.array([low, high]) - mean) / sd
    below, above = special.log_ndtr(-ends[::-1] if low > mean else ends)
    return above + np.log(-np.expm1(below - above))


def _truncated_quantile(level: Numbers, mean: float, sd: float, low: float, high: float) -> Numbers:
    if mean < low < high:
        return -_truncated_quantile(1 - level, -mean, sd, -high, -low)
    within = np.log(level) + _log_mass(mean, sd, low, high)
    return mean + sd * special.ndtri_exp(np.logaddexp(special.log_ndtr((low - mean) / sd), within))


_POSITIVE, _REAL = (0.0, math.inf), (-math.inf, math.inf)
FAMILIES = {
    "uniform": Family(
        ("low", "high"),
        _REAL,
        lambda xp, x, a, b: 0 * x,
        lambda a, b: -np.log(b - a),
        lambda p, a, b: a + (b - a) * p,
        lambda stats, a, b: stats.uniform(a, b - a),
        lambda dist, a, b: dist.Uniform(a, b),
    ),
    "loguniform": Family(
        ("low", "high"),
        _POSITIVE,
        lambda xp, x, a, b: -xp.log(x),
        lambda a, b: -np.log(np.log(b) - np.log(a)),
        lambda p, a, b: np.exp((1 - p) * np.log(a) + p * np.log(b)),
        lambda stats, a, b: stats.loguniform(a, b),
        lambda dist, a, b: dist.LogUniform(a, b),
    ),
    "beta": Family(
        ("a", "b"),
        (0.0, 1.0),
        lambda xp, x, a, b: (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x),
        lambda a, b: -special.betaln(a, b),
        lambda p, a, b: special.betaincinv(a, b, p),
        lambda stats, a, b: stats.beta(a, b),
        lambda dist, a, b: dist.Beta(a, b),
    ),
    "gamma": Family(
        ("shape", "scale"),
        _POSITIVE,
        lambda xp, x, k, s: (k - 1) * xp.log(x) - x / s,
        lambda k, s: -special.gammaln(k) - k * np.log(s),
        lambda p, k, s: s * special.gammaincinv(k, p),
        lambda stats, k, s: stats.gamma(k, scale=s),
        lambda dist, k, s: dist.Gamma(k, 1 / s),
    ),
    "invgamma": Family(
        ("shape", "scale"),
        _POSITIVE,
        lambda xp, x, k, s: -(k + 1) * xp.log(x) - s / x,
        lambda k, s: k * np.log(s) - special.gammaln(k),
        lambda p, k, s: s / special.gammainccinv(k, p),
        lambda stats, k, s: stats.invgamma(k, scale=s),
        lambda dist, k, s: dist.InverseGamma(k, s),
    ),
    "lognormal": Family(
        ("log_mean", "log_sd"),
        _POSITIVE,
        lambda xp, x, m, s: -xp.log(x) - ((xp.log(x) - m) / s) ** 2 / 2,
        lambda m, s: -np.log(s) - _HALF_LOG_TAU,
        lambda p, m, s: np.exp(m + s * special.ndtri(p)),
        lambda stats, m, s: stats.lognorm(s, scale=np.exp(m)),
        lambda dist, m, s: dist.LogNormal(m, s),
    ),
    "normal": Family(
        ("mean", "sd"),
        _REAL,
        lambda xp, x, m, s: -(((x - m) / s) ** 2) / 2,
        lambda m, s: -np.log(s) - _HALF_LOG_TAU,
        lambda p, m, s: m + s * special.ndtri(p),
        lambda stats, m, s: stats.norm(m, s),
        lambda dist, m, s: dist.Normal(m, s),
    ),
    "truncnormal": Family(
        ("mean", "sd", "low", "high"),
        _REAL,
        lambda xp, x, m, s, a, b: -(((x - m) / s) ** 2) / 2,
        lambda m, s, a, b: -np.log(s) - _HALF_LOG_TAU - _log_mass(m, s, a, b),
        _truncated_quantile,
        lambda stats, m, s, a, b: stats.truncnorm((a - m) / s, (b - m) / s, m, s),
        lambda dist, m, s, a, b: dist.TruncatedNormal(m, s, low=a, high=None if b == np.inf else b),
    ),
    "halfnormal": Family(
        ("scale",),
        _POSITIVE,
        lambda xp, x, s: -((x / s) ** 2) / 2,
        lambda s: np.log(2 / s) - _HALF_LOG_TAU,
        lambda p, s: s * math.sqrt(2) * special.erfinv(p),
        lambda stats, s: stats.halfnorm(0, s),
        lambda dist, s: dist.HalfNormal(s),
    ),
    "halfcauchy": Family(
        ("scale",),
        _POSITIVE,
        lambda xp, x, s: -xp.log1p((x / s) ** 2),
        lambda s: np.log(2 / (np.pi * s)),
        lambda p, s: s * np.tan(np.pi / 2 * p),
        lambda stats, s: stats.halfcauchy(0, s),
        lambda dist, s: dist.HalfCauchy(s),
    ),
    "exponential": Family(
        ("mean",),
        _POSITIVE,
        lambda xp, x, m: -x / m,
        lambda m: -np.log(m),
        lambda p, m: -m * np.log1p(-p),
        lambda stats, m: stats.expon(0, m),
        lambda dist, m: dist.Exponential(1 / m),
    ),
    "weibull": Family(
        ("shape", "scale"),
        _POSITIVE,
        lambda xp, x, k, s: (k - 1) * xp.log(x) - (x / s) ** k,
        lambda k, s: np.log(k) - k * np.log(s),
        lambda p, k, s: s * (-np.log1p(-p)) ** (1 / k),
        lambda stats, k, s: stats.weibull_min(k, scale=s),
        lambda dist, k, s: dist.Weibull(s, k),
    ),
}
