"""All of a study's priors, and their unconstrained coordinates. Works in NumPy and in JAX."""

from collections.abc import Sequence

import numpy as np

from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.tracing import Traceable
from hpvjax.study.families import FAMILIES
from hpvjax.study.priors import Prior


class JointPrior(Traceable):
    """A position is a value's logit between two bounds, or the log of its distance from one.

    The last axis of each runs over the columns.
    """

    traced = ("_arguments", "_constant", "_origin", "_scale", "low", "high", "median")
    static = ("_families", "_has_two_bounds", "_has_no_bound")

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.low, self.high = np.array([prior.support for prior in priors]).T
        self.median = np.array([prior.quantile(0.5) for prior in priors])
        has_low, has_high = np.isfinite([self.low, self.high])
        self._has_two_bounds, self._has_no_bound = has_low & has_high, ~has_low & ~has_high
        self._origin = np.select([has_low, has_high], [self.low, self.high], 0)
        self._scale = np.select([has_low & has_high, has_high], [self.high - self.low, -1], 1)
        names = np.array([prior.family for prior in priors])
        self._families = {
            str(name): np.flatnonzero(names == name).astype(np.int32) for name in np.unique(names)
        }
        self._arguments = {
            name: np.array([priors[column].arguments for column in columns.tolist()]).T
            for name, columns in self._families.items()
        }
        self._constant = np.array(sum(prior.log_constant for prior in priors))

    def to_values(self, position: Numbers) -> Numbers:
        xp, limits = namespace(position), np.finfo(position.dtype)
        exponent = xp.where(self._has_two_bounds, -position, position * ~self._has_no_bound)
        growth = xp.exp(xp.minimum(exponent, -float(np.log(limits.tiny))))
        share = xp.minimum(1 / (1 + growth), 1 - limits.eps)
        unit = xp.where(self._has_two_bounds, share, xp.where(self._has_no_bound, position, growth))
        return _like(self._origin, unit) + _like(self._scale, unit) * unit

    def to_position(self, values: Numbers) -> Numbers:
        xp = namespace(values)
        unit = (values - _like(self._origin, values)) / _like(self._scale, values)
        with np.errstate(all="ignore"):
            log = xp.log(xp.where(self._has_no_bound, 1, unit))
            logit = log - xp.log1p(-xp.where(self._has_two_bounds, unit, 0))
        return xp.where(self._has_no_bound, unit, logit)

    def log_jacobian(self, position: Numbers) -> Numbers:
        xp = namespace(position)
        with np.errstate(all="ignore"):
            of_logit = position - 2 * xp.logaddexp(0, position)
        slopes = xp.where(self._has_two_bounds, of_logit, position * ~self._has_no_bound)
        return slopes.sum(axis=-1) + xp.log(abs(_like(self._scale, position))).sum()

    def log_density(self, values: Numbers) -> Numbers:
        """On the parameters' own scale, inside their bounds."""
        xp, total = namespace(values), _like(self._constant, values)
        for name, columns in self._families.items():
            arguments = _like(self._arguments[name], values)
            with np.errstate(all="ignore"):
                total = total + FAMILIES[name].shape(xp, values[..., columns], *arguments).sum(-1)
        return total


def _like(numbers: Numbers, other: Numbers) -> Numbers:
    return numbers.astype(other.dtype)
