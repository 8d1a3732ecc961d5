"""Climb from the prior to the posterior's modes, where each density is too dear to wander there.

Gauss-Newton, with Levenberg and Marquardt's damping: the model's values are taken as log-linear
in the position, from finite differences, and the prior and the likelihood are kept as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.likelihoods.design import pad
from hpvjax.runtime.devices import DeviceMap
from hpvjax.runtime.tracing import Traceable

_DIFFERENCE = 2e-3
_DAMPINGS = np.array([0.0, 1.0, 6.0, 40.0, 300.0, 1e4])  # as precisions, tried side by side
_LONGEST_STEP = 1.5
_MOST_STEPS = 40
_ARRIVED = 0.05  # nats gained in a step
_LEAST_CURVATURE = 0.1
_CLIMBS = 8
_NEGLIGIBLE = 15.0  # nats of mass below the best mode's
_SAME_MODE = 25.0  # a squared distance, in standard deviations


class Mode(NamedTuple):
    position: Float[np.ndarray, " column"]
    logdensity: float
    covariance: Float[np.ndarray, "column column"]  # the inverse of the curvature

    @property
    def log_mass(self) -> float:
        return self.logdensity + np.linalg.slogdet(self.covariance)[1] / 2

    def is_near(self, position: np.ndarray) -> bool:
        gap = self.position - position
        return bool(gap @ np.linalg.solve(self.covariance, gap) < _SAME_MODE)


class Climber(Traceable):
    traced = ("_target",)

    def __init__(self, compiled: CompiledTarget) -> None:
        self._compiled, self._target = compiled, compiled.padded
        self._linearised = DeviceMap(self._linearised_density, 128)

    def starts(
        self, rng: np.random.Generator, count: int, observed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[Mode]]:
        """Points around every mode that matters, their log densities, and the modes, best first."""
        origins = self._compiled.starts(rng, _CLIMBS, observed, own_scale=False)
        summits: list[Mode] = []
        for position, logdensity in zip(*origins, strict=True):
            summits += self._climb(position, logdensity, observed, summits)
        modes: list[Mode] = []
        for summit in sorted(summits, key=lambda summit: -summit.log_mass):
            matters = not modes or summit.log_mass > modes[0].log_mass - _NEGLIGIBLE
            if matters and not any(mode.is_near(summit.position) for mode in modes):
                modes.append(summit)
        own = [modes[chain % len(modes)] for chain in range(count)]
        centres = np.array([mode.position for mode in own])
        offsets = np.array(
            [
                np.linalg.cholesky(mode.covariance) @ rng.normal(size=len(mode.position))
                for mode in own
            ]
        )
        while not np.isfinite(
            heights := self._compiled.densities(centres + offsets, observed)
        ).all():
            offsets[~np.isfinite(heights)] /= 2
        return centres + offsets, heights, modes

    def _climb(
        self, position: np.ndarray, logdensity: float, observed: np.ndarray, known: list[Mode]
    ) -> list[Mode]:
        """The summit above this point, unless the way leads to one that is known."""
        for _ in range(_MOST_STEPS):
            if any(x.logdensity > logdensity and x.is_near(position) for x in known):
                return []
            gradient, curvature = self._derivatives(position, observed)
            sizes, axes = np.linalg.eigh(np.nan_to_num(curvature))
            sizes = np.maximum(np.abs(sizes), _LEAST_CURVATURE)
            steps = (np.nan_to_num(gradient) @ axes / (sizes + _DAMPINGS[:, None])) @ axes.T
            steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
            reached = self._compiled.densities(position + steps, observed)
            best = np.nan_to_num(reached, nan=-np.inf).argmax()
            gain = reached[best] - logdensity
            if gain > 0:
                position, logdensity = position + steps[best], reached[best]
            if not gain > _ARRIVED:
                break
        return [Mode(position, logdensity, (axes / sizes) @ axes.T)]

    def _derivatives(self, position: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log density's gradient, and minus its second derivatives."""
        d = len(position)
        shifts = _DIFFERENCE * np.eye(d)
        logs = self._compiled.log_means(np.vstack([position, position + shifts]))
        slopes = (logs[1:] - logs[0]) / _DIFFERENCE
        i, j = np.triu_indices(d)
        moves = np.vstack([np.zeros(d), shifts, -shifts, shifts[i] + shifts[j]])
        at = self._linearised((position + moves, logs[0] + moves @ slopes), pad(observed))
        here, up, down, both = np.split(at, [1, 1 + d, 1 + 2 * d])
        curvature = np.empty((d, d))
        curvature[i, j] = curvature[j, i] = (up[i] + up[j] - here - both) / _DIFFERENCE**2
        return (up - down) / (2 * _DIFFERENCE), curvature

    def _linearised_density(self, member: tuple[Array, Array], observed: Array) -> Array:
        position, log_means = member
        return self._target.density_given(position, jnp.exp(log_means), observed)
