"""Find modes of the posterior, in the unconstrained coordinates.

`find_mode` refines the best draw of a finished run into the mode that a fit reports. `find_modes`
finds the modes roughly before a run, to start chains whose density is too expensive to wander in
from the prior. `refine_mode` serves such a density's fit, with a tenth of the solves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.runtime.arrays import Numbers

Point = Float[np.ndarray, " column"]

_LBFGS = {"maxcor": 64, "maxiter": 200, "maxls": 12}
_EXACT = 1e-4  # nats for each posterior standard deviation, about the mode's error in those

_SEARCHES = 8
_MOST_GAUSS_NEWTON_STEPS = 40
_DIFFERENCE = 2e-3
_DIFFERENCE_IN_SOLVES = 0.02  # far above their rounding in float32
_DAMPINGS = np.array([0.0, 1.0, 6.0, 40.0, 300.0, 1e4])  # as precisions, tried side by side
_LONGEST_STEP = 1.5
_LEAST_GAIN = 0.2  # nats; a step that gains less ends a search
_LEAST_GAIN_IN_REFINING = 1e-3
_GAIN_TO_KEEP_SLOPES = 5  # times the least gain
_LEAST_CURVATURE = 0.1
_NEGLIGIBLE = 15.0  # nats of mass below the best mode's
# Squared distances, in standard deviations. A mode's own draws lie at about 1 for each dimension.
_SAME_MODE = 25.0
_SAME_MODE_PER_DIMENSION = 3.0


def find_mode(
    value_and_gradient: Callable[[Point], tuple[float, Point]],
    start: Point,
    draws: Float[np.ndarray, "draw column"],
) -> Point:
    """Return the mode above `start`, by SciPy's L-BFGS.

    The search runs in coordinates that whiten the `draws`. There the curvature is close to 1, so
    a few whole steps arrive. The log density and its gradient need not be finite everywhere.
    """
    from scipy.optimize import minimize  # slow to import, and a forecast has no use for it

    centred = draws - draws.mean(axis=0)
    covariance = centred.T @ centred / len(draws)
    cholesky = np.linalg.cholesky(covariance + 1e-4 * np.diag(np.diag(covariance) + 1e-4))
    losses: list[float] = []

    def loss_and_gradient(whitened: Point) -> tuple[float, Point]:
        value, gradient = value_and_gradient(start + cholesky @ whitened)
        if np.isfinite(value) and np.isfinite(gradient).all():
            losses.append(-float(value))
            return losses[-1], -cholesky.T @ np.asarray(gradient)
        # The line search ends at a loss that is not finite, and steps back from a higher one.
        return max(losses, default=0) + 1, np.zeros_like(whitened)

    options = {"gtol": _EXACT, "ftol": 0, **_LBFGS}
    found = minimize(loss_and_gradient, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + cholesky @ found.x


class Mode(NamedTuple):
    """A mode, with the Gaussian that Laplace's method puts there."""

    position: Point
    logdensity: float
    covariance: Float[np.ndarray, "column column"]  # the inverse of the curvature

    @property
    def log_mass(self) -> float:
        """The log of the probability around the mode, up to a constant that all modes share."""
        return self.logdensity + np.linalg.slogdet(self.covariance)[1] / 2

    def is_near(self, position: Point) -> bool:
        gap = self.position - position
        reach = max(_SAME_MODE, _SAME_MODE_PER_DIMENSION * len(gap))
        return bool(gap @ np.linalg.solve(self.covariance, gap) < reach)


def find_modes(compiled: CompiledTarget, rng: Generator, observed: np.ndarray) -> list[Mode]:
    """Return the distinct modes whose mass is not negligible, the one with most first."""
    values, log_likelihood, _ = compiled.starts(rng, _SEARCHES, observed)
    positions, log_prior = compiled.from_values(values)
    found: list[Mode] = []
    for position, logdensity in zip(positions, log_prior + log_likelihood, strict=True):
        if mode := _climb(compiled, position, logdensity, observed, found):
            found.append(mode)
    best, *others = sorted(found, key=lambda mode: -mode.log_mass)
    modes = [best]
    for mode in others:
        is_new = not any(kept.is_near(mode.position) for kept in modes)
        if is_new and mode.log_mass > best.log_mass - _NEGLIGIBLE:
            modes.append(mode)
    return modes


def refine_mode(compiled: CompiledTarget, position: Point, logdensity: float) -> Point:
    """Return the mode above this point, to a few hundredths of a standard deviation."""
    mode = _climb(compiled, position, logdensity, compiled.target.observed, [], is_refining=True)
    assert mode is not None
    return mode.position


def starts_at(
    modes: list[Mode], compiled: CompiledTarget, rng: Generator, count: int, data: Numbers
) -> tuple[np.ndarray, np.ndarray]:
    """Return points drawn around each mode in turn, and their log densities.

    A point that has no density is moved towards its mode until it has one.
    """
    chosen = [modes[chain % len(modes)] for chain in range(count)]
    centres = np.array([mode.position for mode in chosen])
    roots = [np.linalg.cholesky(mode.covariance) for mode in chosen]
    offsets = np.array([root @ rng.normal(size=len(root)) for root in roots])
    while not np.isfinite(logdensities := compiled.densities(centres + offsets, data)).all():
        offsets[~np.isfinite(logdensities)] /= 2
    return centres + offsets, logdensities


def _climb(
    compiled: CompiledTarget,
    position: Point,
    logdensity: float,
    observed: np.ndarray,
    known: list[Mode],
    is_refining: bool = False,
) -> Mode | None:
    """Return the mode above this point, or None if the search heads for one that is known.

    The method is Gauss-Newton with damping (Levenberg 1944, "A method for the solution of certain
    non-linear problems in least squares"; Marquardt 1963, "An algorithm for least-squares
    estimation of nonlinear parameters"). The logs of the model's means are taken as linear in the
    position, from finite differences. The prior and the likelihood are kept as they are. While the
    steps gain much, the slopes are only corrected along each step, which takes no solves (Broyden
    1965, "A class of methods for solving nonlinear simultaneous equations").
    """
    least_gain = _LEAST_GAIN_IN_REFINING if is_refining else _LEAST_GAIN
    shifts = _DIFFERENCE_IN_SOLVES * np.eye(len(position))
    around = np.vstack([0 * position, shifts, -shifts if is_refining else 0 * shifts])
    is_fresh = True
    for _ in range(_MOST_GAUSS_NEWTON_STEPS):
        if any(mode.logdensity > logdensity and mode.is_near(position) for mode in known):
            return None
        if is_fresh:
            _, nearby = compiled.densities_and_log_means(position + around, observed)
            log_means, (up, down) = nearby[0], np.split(nearby[1:], 2)
            slopes = (up - down) / _DIFFERENCE_IN_SOLVES / (1 + is_refining)
        gradient, curvature = _derivatives(compiled, position, log_means, slopes, observed)
        eigenvalues, axes = np.linalg.eigh(np.nan_to_num(curvature))
        eigenvalues = np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)

        # There is one step for each damping, and the best is taken.
        along_axes = np.nan_to_num(gradient) @ axes / (eigenvalues + _DAMPINGS[:, None])
        steps = along_axes @ axes.T
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        reached, at_ends = compiled.densities_and_log_means(position + steps, observed)
        best = np.nan_to_num(reached, nan=-np.inf).argmax()
        gain = reached[best] - logdensity
        if gain > 0:
            step = steps[best]
            surprise = at_ends[best] - log_means - step @ slopes
            slopes = slopes + np.outer(step, surprise) / (step @ step)
            position, logdensity, log_means = position + step, reached[best], at_ends[best]
        if is_fresh and not gain > least_gain:  # or it is NaN
            break
        is_fresh = not gain > _GAIN_TO_KEEP_SLOPES * least_gain
    return Mode(position, logdensity, (axes / eigenvalues) @ axes.T)


def _derivatives(
    compiled: CompiledTarget, position: Point, log_means: Numbers, slopes: Numbers, data: Numbers
) -> tuple[np.ndarray, np.ndarray]:
    """Return the linearised log density's gradient, and minus its Hessian, by differences."""
    d = len(position)
    shifts = _DIFFERENCE * np.eye(d)
    i, j = np.triu_indices(d)
    moves = np.vstack([np.zeros(d), shifts, -shifts, shifts[i] + shifts[j]])
    items = (position + moves, log_means + moves @ slopes)
    logdensities = compiled.densities_given(items, compiled.pad(data))
    here, up, down, both = np.split(logdensities, [1, 1 + d, 1 + 2 * d])
    curvature = np.empty((d, d))
    curvature[i, j] = curvature[j, i] = (up[i] + up[j] - here - both) / _DIFFERENCE**2
    return (up - down) / (2 * _DIFFERENCE), curvature
