"""A check for separate modes, which chains that learn from one another can lose.

Global proposals may draw every chain into one mode, and R-hat then has nothing to see. But the
points at which chains first settled, each by itself, are still on record. One whose density is
about as high as the draws', that is far from them and behind a valley, is in a mode that the draws
leave out. A valley is found as in the hill-valley test (Ursem 1999, "Multinational evolutionary
algorithms"), by evaluating the density along a path between two points.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from hpvjax.samplers.chains import Run
from hpvjax.samplers.transport import Points

LogDensities = Float[np.ndarray, " point"]

_MOST_DRAWS = 2000
_MOST_CANDIDATES = 6
_MOST_SHORTFALL = 5.0  # of a candidate's log density, below the draws' first percentile
_LEAST_SHARE = 0.02  # of the draws; a mode with fewer counts as left out
_VALLEY_DEPTH = 6.0  # in log density, below both ends of a path
_PATHS_PER_CANDIDATE = 8
_ALONG_A_SEGMENT = np.linspace(0, 1, 8)[1:-1, None]  # where its density is evaluated
_BISECTIONS = 4  # of a path that is bent
_SEARCH_ROUNDS = 12  # for each new point on it
_TRIAL_STEPS = np.geomspace(0.01, 0.5, 32)[:, None]  # in the draws' standard deviations


def has_separate_modes(
    run: Run, density: Callable[[Points], LogDensities], *, has_mixed: bool
) -> bool:
    """Return whether a valley parts the later draws from a point that was visited, or a known mode.

    If the chains have not mixed, the draws are those of the chain with the highest density.
    """
    later = run.since(run.iteration // 2)
    d = later.position.shape[2]
    if later.logdensity.size == 0:
        return False
    chains = slice(None) if has_mixed else later.logdensity.mean(axis=1).argmax()
    stride = math.ceil(later.logdensity[chains].size / _MOST_DRAWS)
    draws = later.position[chains].reshape(-1, d)[::stride]
    draws_logdensity = later.logdensity[chains].ravel()[::stride]
    if len(draws) < 4 * d + 2 * _PATHS_PER_CANDIDATE:
        return False

    modes, modes_logdensity = run.known_modes or (np.empty((0, d)), [])
    seen = np.vstack([*run.draws.position, modes])
    seen_logdensity = np.append(run.draws.logdensity, modes_logdensity)
    is_high = seen_logdensity > np.quantile(draws_logdensity, 0.01) - _MOST_SHORTFALL
    # A chain repeats its point at each rejection.
    seen_logdensity, distinct = np.unique(seen_logdensity[is_high], return_index=True)
    seen = seen[is_high][distinct]

    # From here on, points are whitened: the draws have mean 0 and covariance I.
    centre = draws.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    spreads = np.sqrt(np.maximum(variances, 1e-20))
    draws = (draws - centre) @ axes / spreads
    seen = (seen - centre) @ axes / spreads

    def logdensity_fn(points: np.ndarray) -> np.ndarray:
        found = density(centre + (points.reshape(-1, d) * spreads) @ axes.T)
        return np.where(np.isnan(found), -np.inf, found).reshape(points.shape[:-1])

    candidates = _candidates(draws, seen, seen_logdensity)
    if len(candidates) == 0:
        return False
    # Each has paths to several draws, so that one bend of a ridge is not taken for a valley.
    squared_distances = ((seen[candidates, None] - draws) ** 2).sum(axis=2)
    ranks = int(_LEAST_SHARE * len(draws)) + np.arange(_PATHS_PER_CANDIDATE)
    near = np.argsort(squared_distances, axis=1)[:, ranks]
    paths = np.stack(np.broadcast_arrays(seen[candidates, None], draws[near]), axis=2)
    levels = np.minimum(seen_logdensity[candidates, None], draws_logdensity[near])
    depths = levels - _lowest_along(paths, logdensity_fn)
    return any(
        depths[best] > _VALLEY_DEPTH and not _has_detour(paths[best], levels[best], logdensity_fn)
        for best in enumerate(depths.argmin(axis=1))  # each candidate's shallowest path
    )


def _candidates(draws: Points, seen: Points, seen_logdensity: LogDensities) -> np.ndarray:
    """Return the indices of the whitened points seen that are likeliest to be in another mode."""
    squared_distance = (seen**2).sum(axis=1)
    usual = np.quantile((draws**2).sum(axis=1), 1 - _LEAST_SHARE)
    # For its distance, a point in a tail has a low density, and one in another mode does not.
    excess = seen_logdensity + np.minimum(squared_distance, 4 * usual) / 2
    order = np.argsort(-excess)
    return order[squared_distance[order] > usual][:_MOST_CANDIDATES]


def _lowest_along(paths: Float[np.ndarray, "*path point d"], logdensity_fn: Callable) -> np.ndarray:
    """Return the lowest log density on the straight segments of each path."""
    segments = np.diff(paths, axis=-2)
    between = paths[..., :-1, None, :] + _ALONG_A_SEGMENT * segments[..., None, :]
    return logdensity_fn(between).min(axis=(-2, -1))


def _has_detour(path: Points, level: float, logdensity_fn: Callable) -> bool:
    """Return whether the path can be bent so that it never falls a valley's depth below `level`.

    A straight path falls off a curved ridge. So each segment is bisected, again and again, and
    its midpoint moved uphill.
    """
    rng = np.random.default_rng(0)
    for _ in range(_BISECTIONS):
        midpoints, logdensity = _raised_midpoints(rng, path, level, logdensity_fn)
        path = np.insert(path, np.arange(1, len(path)), midpoints, axis=0)
        if logdensity.min() < level - _VALLEY_DEPTH:
            return False
        if _lowest_along(path, logdensity_fn) > level - _VALLEY_DEPTH:
            return True
    return False


def _raised_midpoints(
    rng: np.random.Generator, path: Points, level: float, logdensity_fn: Callable
) -> tuple[Points, LogDensities]:
    """Return the segments' midpoints and their log densities, after a search for higher ones.

    Each midpoint below `level` takes random steps at right angles to its segment.
    """
    segments = np.diff(path, axis=0)
    midpoints = path[:-1] + segments / 2
    logdensity = logdensity_fn(midpoints)
    for _ in range(_SEARCH_ROUNDS):
        low = np.flatnonzero(logdensity < level)
        if len(low) == 0:
            break
        direction = segments[low, None]
        direction = direction / np.linalg.norm(direction, axis=2, keepdims=True)
        steps = _TRIAL_STEPS * rng.normal(size=(len(low), len(_TRIAL_STEPS), path.shape[1]))
        lengthwise = (steps * direction).sum(axis=2, keepdims=True) * direction
        trials = midpoints[low, None] + steps - lengthwise
        for k, tried, reached in zip(low, trials, logdensity_fn(trials), strict=True):
            if reached.max() > logdensity[k]:
                midpoints[k] = tried[reached.argmax()]
                logdensity[k] = reached.max()
    return midpoints, logdensity
