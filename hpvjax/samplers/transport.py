"""A smooth, invertible map that takes standard normal noise close to a set of draws.

    position = outer(shear(root @ inner(latent)))

`outer` gives each parameter its own skew and tails, `root` correlates them, `shear` bends their
ridges, and `inner` shapes what is left. It is fitted and inverted on the host, and applied on the
device.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.samplers.shear import Shear

Points = Float[np.ndarray, "point d"]

_SHARES = (np.arange(64) + 0.5) / 64
_SCORES = ndtri(_SHARES)
# A chain sticks where the map's tails are lighter than the density's. So the inner warp is never
# close to linear, no tail has less than a tenth of the weight, and the map is a little too wide.
_OUTER_BENDS = np.array([0.15, 0.3, 0.45, 0.6, 0.75])
_INNER_BENDS = _OUTER_BENDS[1:]
_LEAST_TAIL = 0.1
_WIDENING = 1.05
_TRUST_TO_BEND = 0.9


class Warp(NamedTuple):
    """x = centre + upper · exp(bend · z) - lower · exp(-bend · z), which is Johnson's S_U."""

    centre: Numbers
    upper: Numbers
    lower: Numbers
    bend: Numbers

    @classmethod
    def nearly_linear(cls, centre: Numbers) -> "Warp":
        bend = 0 * centre + float(_OUTER_BENDS[0])
        return cls(centre, 0.5 / bend, 0.5 / bend, bend)

    @classmethod
    def through(cls, quantiles: Points, bends: np.ndarray) -> "Warp":
        """For each column, the closest to these quantiles by least squares."""
        angle = np.outer(bends, _SCORES)[:, :, None]  # [bend, quantile, 1]
        odd, even = np.sinh(angle), np.cosh(angle)
        level = even.mean(axis=1, keepdims=True)

        def along(curve: np.ndarray) -> np.ndarray:
            return (curve * quantiles).sum(axis=1, keepdims=True) / (curve**2).sum(1, keepdims=True)

        # The scores are symmetric, so the constant and these two curves are orthogonal.
        width, most = along(odd), 1 - 2 * _LEAST_TAIL
        skew = np.clip(along(even - level), -most * width, most * width)
        centre = quantiles.mean(axis=0) - skew * level
        error = ((centre + width * odd + skew * even - quantiles) ** 2).sum(axis=1)
        best = error.argmin(axis=0)
        centre, width, skew = (x[best, 0, np.arange(len(best))] for x in (centre, width, skew))
        return cls(centre, (width + skew) / 2, (width - skew) / 2, bends[best])

    def forward(self, z: Numbers) -> tuple[Numbers, Numbers]:
        """x and dx / dz, in NumPy or JAX."""
        growth = namespace(z).exp(self.bend * z)
        rising, falling = self.upper * growth, self.lower / growth
        return self.centre + rising - falling, self.bend * (rising + falling)

    def inverse(self, x: Points) -> Points:
        sinh = (x - self.centre) / (2 * np.sqrt(self.upper * self.lower))
        angle = np.copysign(np.log(np.abs(sinh) + np.sqrt(sinh**2 + 1)), sinh)  # np.arcsinh is slow
        return (angle + np.log(self.lower / self.upper) / 2) / self.bend


class Transport(NamedTuple):
    inner: Warp
    root: Numbers
    outer: Warp
    shear: Shear

    @classmethod
    def around(cls, position: Numbers) -> "Transport":
        """Takes 0 to `position`, with a slope of 1."""
        identity = namespace(position).eye(len(position))
        inner, outer = Warp.nearly_linear(0 * position), Warp.nearly_linear(position)
        return cls(inner, identity, outer, Shear.blank(len(position)))

    def forward(self, latent: Numbers) -> tuple[Numbers, Numbers]:
        """Positions, and the log of the Jacobian's determinant but for the root's constant."""
        shaped, inner_slope = self.inner.forward(latent)
        scores = (self.root * shaped[..., None, :]).sum(axis=-1)
        position, outer_slope = self.outer.forward(scores + self.shear.shift(scores))
        return position, namespace(latent).log(inner_slope * outer_slope).sum(axis=-1)

    def inverse(self, positions: Points) -> Points:
        scores = self.outer.inverse(positions)
        return self.inner.inverse(_unmix(self.root, scores - self.shear.shift(scores)))

    def refit(self, points: Points, trust: float) -> "Transport":
        """Fit these draws. A `trust` below 1 keeps some of this map, and with it the full rank."""
        before = self.outer.forward(_SCORES[:, None])[0]
        outer = Warp.through(_quantiles(points, before, trust), _OUTER_BENDS)

        scores = outer.inverse(points)
        shear = Shear.fit(scores) if trust > _TRUST_TO_BEND else Shear.blank(points.shape[1])
        scores = scores - shear.shift(scores)
        centred = scores - scores.mean(axis=0)
        estimate = centred.T @ centred / len(points)
        covariance = trust * estimate + (1 - trust) * self.root @ self.root.T
        # The symmetric root keeps each inner warp closest to one parameter's own axis.
        eigenvalues, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(eigenvalues, 1e-12))) @ vectors.T

        quantiles = _quantiles(_unmix(root, scores), _SCORES[:, None], trust)
        return Transport(Warp.through(_WIDENING * quantiles, _INNER_BENDS), root, outer, shear)


def _unmix(root: np.ndarray, scores: Points) -> Points:
    return scores @ np.linalg.inv(root).T


def _quantiles(points: Points, before: Points, trust: float) -> Points:
    """Centred on the points, with a spread between theirs and the one from before."""
    found = np.sort(points, axis=0)[(_SHARES * len(points)).astype(int)]
    return trust * found + (1 - trust) * (before - before.mean(axis=0) + found.mean(axis=0))
