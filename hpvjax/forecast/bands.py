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
        total = np.einsum("...d->...", draws).astype(float)
        if np.isfinite(total).all():
            self._reached = self._reached + draws.shape[-1]
        else:
            is_reached = np.isfinite(draws)
            total = np.einsum("...d->...", np.where(is_reached, draws, 0)).astype(float)
            self._reached = self._reached + np.count_nonzero(is_reached, axis=-1)
        self._sum = self._sum + total

        held = np.concatenate([draws] if self._held is None else [self._held, draws], axis=-1)
        held.sort()  # several times quicker than np.quantile
        if held.shape[-1] > self._lowest + self._highest:
            held = np.concatenate([held[..., : self._lowest], held[..., -self._highest :]], axis=-1)
        self._held = held

    def band(self) -> Band:
        """Return the band, once all draws have been added."""
        assert self._held is not None
        low = self._held[..., self._lowest - 1].astype(float)
        high = self._held[..., -self._highest].astype(float)
        mean = np.where(np.isfinite(high), self._sum / np.maximum(self._reached, 1), np.nan)
        # Where the draws are alike, rounding must not set the mean apart from them.
        mean = np.clip(mean, self._held[..., 0], self._held[..., -1])
        return Band(*(np.where(np.isinf(x), np.nan, x) for x in (mean, low, high)))


def band_of(draws: Float[np.ndarray, "*any draw"]) -> Band:
    tails = Tails(draws.shape[-1])
    tails.add(draws.astype(float, copy=False))
    return tails.band()
