"""All of a study's priors together. Works in NumPy and in JAX."""

import math
from collections.abc import Sequence

import numpy as np

from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.study.coordinates import Coordinates, in_dtype_of
from hpvjax.study.families import FAMILIES
from hpvjax.study.learning import LearntPrior
from hpvjax.study.priors import Prior


class JointPrior(Coordinates):
    """The product of the stated priors, and of any that was learnt from earlier fits."""

    traced = (*Coordinates.traced, "_arguments", "_constant", "_mean", "_whitening", "median")
    static = (*Coordinates.static, "_families", "_learnt")

    def __init__(self, priors: Sequence[Prior], learnt: LearntPrior | None = None) -> None:
        super().__init__([prior.support for prior in priors])
        self.median = np.array([prior.quantile(0.5) for prior in priors])
        self._learnt = np.array(learnt.columns if learnt else [], np.int32)
        stated = {k: prior for k, prior in enumerate(priors) if k not in self._learnt}
        constant = sum(prior.log_constant for prior in stated.values())

        # The priors of one family are evaluated together.
        self._families: dict[str, np.ndarray] = {}  # their columns
        self._arguments: dict[str, np.ndarray] = {}
        for name in sorted({prior.family for prior in stated.values()}):
            columns = [k for k, prior in stated.items() if prior.family == name]
            self._families[name] = np.array(columns, np.int32)
            self._arguments[name] = np.array([priors[k].arguments for k in columns]).T

        self._mean = self._whitening = None
        if learnt:
            self._mean, self._whitening = learnt.mean, learnt.whitening
            constant += np.log(np.diag(self._whitening) / math.sqrt(math.tau)).sum()
        self._constant = np.array(constant, float)

    def log_density(self, values: Numbers) -> Numbers:
        """Return the log prior of values on the parameters' own scale, inside their bounds."""
        learnt = 0 if self._mean is None else self._of_learnt(self.to_position(values))
        return self._of_stated(values) + learnt

    def unconstrained_density(self, position: Numbers) -> Numbers:
        """Return the log prior of a position, with the Jacobian."""
        learnt = 0 if self._mean is None else self._of_learnt(position)
        return self._of_stated(self.to_values(position)) + learnt + self.log_jacobian(position)

    def _of_stated(self, values: Numbers) -> Numbers:
        xp = namespace(values)
        total = in_dtype_of(values, self._constant)
        for name, columns in self._families.items():
            arguments = in_dtype_of(values, self._arguments[name])
            with np.errstate(all="ignore"):
                total = total + FAMILIES[name].shape(xp, values[..., columns], *arguments).sum(-1)
        return total

    def _of_learnt(self, position: Numbers) -> Numbers:
        """Return the learnt values' log density on their own scale, less its constant."""
        with np.errstate(all="ignore"):
            gap = position[..., self._learnt] - in_dtype_of(position, self._mean)
            whitened = gap @ in_dtype_of(position, self._whitening).T
            slopes = self.log_slopes(position)[..., self._learnt]
            return -(whitened**2 / 2 + slopes).sum(axis=-1)
