"""The mean and the 95% interval of draws that are too many to hold at once."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hpvjax.inference.fit import BAND


class Band(NamedTuple):
    """What lies among draws that did not reach an outcome is NaN."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Tails:
    """Keeps only the lowest and the highest draws, which are all that the exact interval needs.

    The first axis is the time. Half of a forecast's rows repeat the one before, and are held once.
    """

    def __init__(self, draws: int) -> None:
        low, high = np.quantile(np.arange(draws), BAND, method="inverted_cdf").astype(int)
        self._lowest = low + 1
        self._highest = draws - high
        self._held: Float[np.ndarray, "distinct_row draw"] | None = None
        self._places = np.array(0)  # of each row, among the distinct ones
        self._sum: np.ndarray | float = 0.0
        self._reached: np.ndarray | int = 0

    def add(self, draws: Float[np.ndarray, "*any draw"]) -> None:
        """Take some more of the draws. One that does not reach its outcome is infinite."""
        earlier_places = np.broadcast_to(self._places, draws.shape[:-1])
        is_new, self._places = _distinct_rows(draws, earlier_places)
        held = draws[is_new]
        total, reached = _sum_and_count(held)
        self._sum = self._sum + total[self._places]
        self._reached = self._reached + reached[self._places]

        if self._held is not None:
            held = np.concatenate([self._held[earlier_places[is_new]], held], axis=-1)
        held.sort()  # several times quicker than np.quantile
        if held.shape[-1] > self._lowest + self._highest:
            held = np.concatenate([held[:, : self._lowest], held[:, -self._highest :]], axis=-1)
        self._held = held

    def band(self) -> Band:
        """Return the band, once all draws have been added."""
        assert self._held is not None
        least, low, high, most = (
            self._held[self._places, rank].astype(float)
            for rank in (0, self._lowest - 1, -self._highest, -1)
        )
        mean = np.where(np.isfinite(high), self._sum / np.maximum(self._reached, 1), np.nan)
        # Where the draws are alike, rounding must not set the mean apart from them.
        mean = np.clip(mean, least, most)
        return Band(*(np.where(np.isinf(x), np.nan, x) for x in (mean, low, high)))


def _sum_and_count(rows: Float[np.ndarray, "row draw"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum and the number of each row's finite draws."""
    total = rows.sum(axis=-1).astype(float)  # NumPy adds in pairs, which keeps float32's digits
    count = np.full(len(rows), rows.shape[-1])
    has_gaps = ~np.isfinite(total)
    is_reached = np.isfinite(rows[has_gaps])
    total[has_gaps] = np.where(is_reached, rows[has_gaps], 0).sum(axis=-1, dtype=float)
    count[has_gaps] = is_reached.sum(axis=-1)
    return total, count


def _distinct_rows(draws: np.ndarray, earlier_places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which rows differ from the one before, or did earlier, and each row's among those."""
    is_new = np.ones(draws.shape[:-1], bool)
    if not is_new.ndim:
        return is_new, np.array(0)
    is_new[1:] = (draws[1:] != draws[:-1]).any(axis=-1)
    is_new[1:] |= earlier_places[1:] != earlier_places[:-1]
    place = is_new.cumsum().reshape(is_new.shape) - 1
    return is_new, np.maximum.accumulate(place * is_new, axis=0)


def band_of(draws: Float[np.ndarray, "*any draw"]) -> Band:
    tails = Tails(draws.shape[-1])
    tails.add(draws.astype(float, copy=False))
    return tails.band()


def over_time(labels: pd.DataFrame, times: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """Return a row for each of the labels and each time, from columns that are [time, label]."""
    table = labels.iloc[np.arange(len(labels)).repeat(len(times))].reset_index(drop=True)
    values = {name: x.T.ravel() for name, x in columns.items()}
    return table.assign(time=np.tile(times, len(labels)), **values)
