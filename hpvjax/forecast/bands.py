"""The mean and the 95% interval of draws that are too many to hold at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpvjax.inference.fit import BAND


class Band(NamedTuple):
    """What lies among draws that did not reach an outcome is NaN."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Tails:
    """Keeps only the lowest and the highest draws, which are all that the exact interval needs."""

    def __init__(self, draws: int) -> None:
        low, high = np.quantile(np.arange(draws), BAND, method="inverted_cdf").astype(int)
        self._lowest = low + 1
        self._highest = draws - high
        self._held: np.ndarray | None = None
        self._sum: np.ndarray | float = 0.0
        self._reached: np.ndarray | int = 0

    def add(self, draws: Float[np.ndarray, "*any draw"]) -> None:
        """Take some more of the draws. One that does not reach its outcome is infinite."""
        parts = [draws] if self._held is None else [self._held, draws]
        is_new, source = _distinct_rows(parts)
        parts = [part[is_new] for part in parts]
        total, reached = _sum_and_count(parts[-1])
        self._sum = self._sum + total[source]
        self._reached = self._reached + reached[source]

        held = np.concatenate(parts, axis=-1)
        held.sort()  # several times quicker than np.quantile
        if held.shape[-1] > self._lowest + self._highest:
            held = np.concatenate([held[:, : self._lowest], held[:, -self._highest :]], axis=-1)
        self._held = held[source]

    def band(self) -> Band:
        """Return the band, once all draws have been added."""
        assert self._held is not None
        low = self._held[..., self._lowest - 1].astype(float)
        high = self._held[..., -self._highest].astype(float)
        mean = np.where(np.isfinite(high), self._sum / np.maximum(self._reached, 1), np.nan)
        # Where the draws are alike, rounding must not set the mean apart from them.
        mean = np.clip(mean, self._held[..., 0], self._held[..., -1])
        return Band(*(np.where(np.isinf(x), np.nan, x) for x in (mean, low, high)))


def _sum_and_count(rows: Float[np.ndarray, "row draw"]) -> tuple[np.ndarray, np.ndarray]:
    """Of each row's finite draws."""
    total = rows.sum(axis=-1, dtype=float)
    count = np.full(len(rows), rows.shape[-1])
    has_gaps = ~np.isfinite(total)
    is_reached = np.isfinite(rows[has_gaps])
    total[has_gaps] = np.where(is_reached, rows[has_gaps], 0).sum(axis=-1, dtype=float)
    count[has_gaps] = is_reached.sum(axis=-1)
    return total, count


def _distinct_rows(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return which rows differ from the one before on the first axis, and each row's among those.

    That axis is the time, and half of a forecast's rows stay as they are, so need no sorting again.
    """
    is_new = np.ones(parts[0].shape[:-1], bool)
    if not is_new.ndim:
        return is_new, np.array(0)
    is_new[1:] = np.any([(part[1:] != part[:-1]).any(axis=-1) for part in parts], axis=0)
    place = is_new.cumsum().reshape(is_new.shape) - 1
    return is_new, np.maximum.accumulate(place * is_new, axis=0)


def band_of(draws: Float[np.ndarray, "*any draw"]) -> Band:
    tails = Tails(draws.shape[-1])
    tails.add(draws.astype(float, copy=False))
    return tails.band()
