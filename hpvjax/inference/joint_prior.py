"""All of a study's priors, and their unconstrained coordinates. Works in NumPy and in JAX."""

from collections.abc import Sequence

import numpy as np

from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.tracing import Traceable
from hpvjax.study.families import FAMILIES
from hpvjax.study.priors import Prior


class JointPrior(Traceable):
    """The product of the priors, and the map between values and unconstrained positions.

    A value is `origin + scale * unit`. The unit is the logistic function of the position where the
    prior has two bounds, its exponential where it has one, and the position itself where it has
    none. The last axis of values and of positions runs over the columns.
    """

    traced = ("_arguments", "_constant", "_origin", "_scale", "low", "high", "median")
    static = ("_families", "_has_two_bounds", "_has_no_bound")

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.low, self.high = np.array([prior.support for prior in priors]).T
        self.median = np.array([prior.quantile(0.5) for prior in priors])
        has_low, has_high = np.isfinite([self.low, self.high])
        self._has_two_bounds = has_low & has_high
        self._has_no_bound = ~has_low & ~has_high
        self._origin = np.select([has_low, has_high], [self.low, self.high], 0)
        self._scale = np.select([self._has_two_bounds, has_high], [self.high - self.low, -1], 1)

        # The priors of one family are evaluated together.
        families = np.array([prior.family for prior in priors])
        self._families: dict[str, np.ndarray] = {}  # their columns
        self._arguments: dict[str, np.ndarray] = {}
        for name in np.unique(families).tolist():
            columns = np.flatnonzero(families == name)
            self._families[name] = columns.astype(np.int32)
            self._arguments[name] = np.array([priors[i].arguments for i in columns.tolist()]).T
        self._constant = np.array(sum(prior.log_constant for prior in priors))

    def to_values(self, position: Numbers) -> Numbers:
        """Return the values on the parameters' own scale. No position overflows."""
        xp = namespace(position)
        limits = np.finfo(position.dtype)
        largest_exponent = -float(np.log(limits.tiny))
        exponent = xp.where(self._has_two_bounds, -position, self._where_bounded(position))
        exponential = xp.exp(xp.minimum(exponent, largest_exponent))
        logistic = xp.minimum(1 / (1 + exponential), 1 - limits.eps)
        unit = xp.where(self._has_no_bound, position, exponential)
        unit = xp.where(self._has_two_bounds, logistic, unit)
        return _in_dtype_of(unit, self._origin) + _in_dtype_of(unit, self._scale) * unit

    def to_position(self, values: Numbers) -> Numbers:
        """Return the unconstrained position: the inverse of `to_values`."""
        xp = namespace(values)
        unit = (values - _in_dtype_of(values, self._origin)) / _in_dtype_of(values, self._scale)
        with np.errstate(all="ignore"):
            log = xp.log(xp.where(self._has_no_bound, 1, unit))
            log_or_logit = log - xp.log1p(-xp.where(self._has_two_bounds, unit, 0))
        return xp.where(self._has_no_bound, unit, log_or_logit)

    def log_jacobian(self, position: Numbers) -> Numbers:
        """Return the log of the absolute determinant of the Jacobian of `to_values`."""
        xp = namespace(position)
        with np.errstate(all="ignore"):
            of_logistic = position - 2 * xp.logaddexp(0, position)
        log_slopes = xp.where(self._has_two_bounds, of_logistic, self._where_bounded(position))
        log_scales = xp.log(abs(_in_dtype_of(position, self._scale)))
        return log_slopes.sum(axis=-1) + log_scales.sum()

    def log_density(self, values: Numbers) -> Numbers:
        """Return the log prior of values on the parameters' own scale, inside their bounds."""
        xp = namespace(values)
        total = _in_dtype_of(values, self._constant)
        for name, columns in self._families.items():
            arguments = _in_dtype_of(values, self._arguments[name])
            with np.errstate(all="ignore"):
                total = total + FAMILIES[name].shape(xp, values[..., columns], *arguments).sum(-1)
        return total

    def unconstrained_density(self, position: Numbers) -> Numbers:
        """Return the log prior of a position, with the Jacobian."""
        return self.log_density(self.to_values(position)) + self.log_jacobian(position)

    def _where_bounded(self, position: Numbers) -> Numbers:
        """Return the position, with 0 in each column that has no bound."""
        return namespace(position).where(self._has_no_bound, 0, position)


def _in_dtype_of(other: Numbers, numbers: Numbers) -> Numbers:
    """Cast `numbers`, so that they do not promote a computation in float32 to float64."""
    return numbers.astype(other.dtype)
