"""Evidence of separate modes, which chains that learn from one another can lose.

Leaps may draw every chain into one mode, and R-hat then has nothing to see. But the points at
which chains first settled, each by itself, are still on record. One that is about as high as the
draws, far from them, and behind a valley, is in a mode that the draws leave out.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from hpvjax.samplers.chains import Run
from hpvjax.samplers.transport import Points

Heights = Float[np.ndarray, " point"]  # log densities
_LOWER_BY = 5.0  # than the draws' lowest hundredth, at most
_VALLEY = 6.0  # below both of its ends
_LEAST_SHARE = 0.02  # of the draws; a mode with fewer counts as left out
_MOST_DRAWS, _MOST_TRIED, _WAYS = 2000, 6, 8
_ON_THE_WAY = np.linspace(0, 1, 8)[1:-1, None]
_HALVINGS, _LIFTS = 4, 12  # of a way that is bent, and of each new point on it
_TRIAL_STEPS = np.geomspace(0.01, 0.5, 32)[:, None]  # in the draws' standard deviations


def has_separate_modes(
    run: Run,
    density: Callable[[Points], Heights],
    *,
    has_mixed: bool,
) -> bool:
    """Whether the later draws leave out a mode that was seen, or one of its landmarks.

    Chains that have not mixed are held against the highest of them.
    """
    d, later = run.draws.position.shape[2], run.since(run.iteration // 2)
    if not later.logdensity.size:
        return False
    chosen = slice(None) if has_mixed else later.logdensity.mean(axis=1).argmax()
    known = run.known_modes or (np.empty((0, d)), np.empty(0))
    seen = np.vstack([run.draws.position.reshape(-1, d), known[0]])
    heights = np.append(run.draws.logdensity, known[1])
    draws = later.position[chosen].reshape(-1, d).astype(float)
    return _leaves_out(draws, later.logdensity[chosen].ravel(), seen, heights, density)


def _leaves_out(
    draws: Points,
    heights: Heights,
    seen: Points,
    seen_heights: Heights,
    density: Callable[[Points], Heights],
) -> bool:
    draws, heights = (x[:: -(-len(x) // _MOST_DRAWS)] for x in (draws, heights))
    if len(draws) < 4 * draws.shape[1] + 2 * _WAYS:
        return False
    is_high = seen_heights > np.quantile(heights, 0.01) - _LOWER_BY
    seen_heights, first = np.unique(seen_heights[is_high], return_index=True)  # chains repeat
    seen = seen[is_high][first]
    centre, sizes, axes = draws.mean(axis=0), *np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    spreads = np.sqrt(np.maximum(sizes, 1e-20))
    white_draws, white = ((x - centre) @ axes / spreads for x in (draws, seen))

    def height(points: np.ndarray) -> np.ndarray:
        found = density(centre + (points.reshape(-1, len(centre)) * spreads) @ axes.T)
        return np.where(np.isnan(found), -np.inf, found).reshape(points.shape[:-1])

    distance, usual = (
        (white**2).sum(axis=1),
        np.quantile((white_draws**2).sum(axis=1), 1 - _LEAST_SHARE),
    )
    # For its distance, a point in a tail is low, and one in another mode is not.
    order = np.argsort(-(seen_heights + np.minimum(distance, 4 * usual) / 2))
    if not len(tried := order[distance[order] > usual][:_MOST_TRIED]):
        return False
    gaps = ((white[tried, None] - white_draws) ** 2).sum(axis=2)
    # Several ways in, so that one bend of a ridge is not taken for a valley.
    near = np.argsort(gaps, axis=1)[:, int(_LEAST_SHARE * len(draws)) + np.arange(_WAYS)]
    ways = np.stack(np.broadcast_arrays(white[tried, None], white_draws[near]), axis=2)
    levels = np.minimum(seen_heights[tried, None], heights[near])
    for own, level, depth in zip(ways, levels, levels - _lowest(ways, height), strict=True):
        best = depth.argmin()
        if depth[best] > _VALLEY and not _can_go_round(own[best], level[best], height):
            return True
    return False


def _lowest(ways: Float[np.ndarray, "*way point d"], height: Callable) -> np.ndarray:
    between = ways[..., :-1, None, :] + _ON_THE_WAY * np.diff(ways, axis=-2)[..., None, :]
    return height(between).min(axis=(-2, -1))


def _can_go_round(way: Points, level: float, height: Callable) -> bool:
    """A straight way falls off a curved ridge. So halve it, and move each middle sideways up."""
    rng = np.random.default_rng(0)
    for _ in range(_HALVINGS):
        legs = np.diff(way, axis=0)[:, None]
        middles = way[:-1] + legs[:, 0] / 2
        heights = height(middles)
        for _ in range(_LIFTS):
            if not len(low := np.flatnonzero(heights < level)):
                break
            leg = legs[low] / np.linalg.norm(legs[low], axis=2, keepdims=True)
            steps = _TRIAL_STEPS * rng.normal(size=(len(low), len(_TRIAL_STEPS), way.shape[1]))
            trials = middles[low, None] + steps - (steps * leg).sum(axis=2, keepdims=True) * leg
            for k, own, reached in zip(low, trials, height(trials), strict=True):
                if reached.max() > heights[k]:
                    middles[k], heights[k] = own[reached.argmax()], reached.max()
        way = np.insert(way, np.arange(1, len(way)), middles, axis=0)
        if heights.min() < level - _VALLEY:
            return False
        if _lowest(way, height) > level - _VALLEY:
            return True
    return False
