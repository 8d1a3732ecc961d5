"""Bend the thinnest directions of a cloud of points, to follow a curved ridge."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpvjax.runtime.arrays import Numbers, namespace

_MOST_THIN, _MOST_READ = 3, 8  # directions that are bent, and parameters that bend them
_THIN = 0.6  # a standard deviation, where each coordinate's own is 1
_LEVELS_OFF = 1.5  # in standard deviations
_CURVES = 4
_RIDGE = 1e-4
_LEAST_POINTS = 500


class Shear(NamedTuple):
    """A shift `along` some directions, by a function of where a point lies `across` them.

    It leaves what it reads unchanged, so it keeps volume and is undone by subtracting it.
    """

    along: Float[np.ndarray, "thin d"]
    across: Float[np.ndarray, "read d"]
    single: Float[np.ndarray, "thin curve read"]  # the weights of each coordinate's curves
    paired: Float[np.ndarray, "thin read read"]  # and of the products of two levels

    @classmethod
    def blank(cls, d: int) -> "Shear":
        thin, read = _MOST_THIN, min(d, _MOST_READ)
        return cls(
            *map(np.zeros, [(thin, d), (read, d), (thin, _CURVES, read), (thin, read, read)])
        )

    @classmethod
    def fit(cls, scores: Float[np.ndarray, "point d"]) -> "Shear":
        """The points have unit variances, and come chain after chain."""
        shear, centred = cls.blank(scores.shape[1]), scores - scores.mean(axis=0)
        variances, axes = np.linalg.eigh(centred.T @ centred / len(scores))
        thin = axes[:, variances < _THIN**2][:, :_MOST_THIN].T
        if not (count := len(thin)) or len(scores) < _LEAST_POINTS:
            return shear
        read = np.argsort(-(thin**2).sum(axis=0))[:_MOST_READ]
        shear.along[:count], shear.across[:] = thin, (np.eye(len(axes)) - thin.T @ thin)[read]
        curves, (first, second) = _curves(shear.across @ scores.T), np.triu_indices(len(read))
        terms = np.vstack([*curves, curves[0][first] * curves[0][second]])
        weights = _regress(terms - terms.mean(axis=1, keepdims=True), thin @ centred.T)
        shear.single[:count] = weights[:, : -len(first)].reshape(count, _CURVES, -1)
        shear.paired[:count, first, second] = weights[:, -len(first) :]
        return shear

    def shift(self, scores: Numbers) -> Numbers:
        if isinstance(scores, np.ndarray) and self.along.ndim == 2:
            curves = _curves(scores @ self.across.T)
            paired = np.einsum("t...i,...i->...t", curves[0] @ self.paired, curves[0])
            terms = (x @ self.single[:, k].T for k, x in enumerate(curves))
            return sum(terms, paired) @ self.along
        # On a device, each matrix product would be a call to a library, which takes twice as long.
        curves = _curves((self.across * scores[..., None, :]).sum(axis=-1)[..., None, :])
        paired = (self.paired * curves[0][..., None, :]).sum(axis=-1) * curves[0]
        terms = sum((self.single[..., k, :] * x for k, x in enumerate(curves)), paired)
        return (terms.sum(axis=-1)[..., None] * self.along).sum(axis=-2)


def _curves(x: Numbers) -> list[Numbers]:
    """A parameter's effect levels off towards its bounds, and so does the first of these."""
    level = x / namespace(x).sqrt(_LEVELS_OFF**2 + x * x)
    return [level, level * level * level, x * level, x]


def _regress(
    terms: Float[np.ndarray, "term point"], offsets: Float[np.ndarray, "thin point"]
) -> Float[np.ndarray, "thin term"]:
    """Least squares, believed only as far as each half of the points predicts the other."""
    inputs, outputs = (np.array_split(x, 2, axis=1) for x in (terms, offsets))
    grams = [x @ x.T + _RIDGE * x.shape[1] * np.eye(len(x)) for x in inputs]
    moments = [x @ y.T for x, y in zip(inputs, outputs, strict=True)]
    first, second = map(np.linalg.solve, grams, moments)
    guess = np.hstack([second.T @ inputs[0], first.T @ inputs[1]])
    belief = (guess * offsets).sum(axis=1) / ((guess**2).sum(axis=1) + 1e-30)
    return (np.linalg.solve(sum(grams), sum(moments)) * belief.clip(0, 1)).T
