"""From values by sex and age group to those of both sexes, age bands, all ages and a standard."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from hpvjax.model.population import standard_weights
from hpvjax.model.structure import SEXES, SEXES_AND_BOTH
from hpvjax.study.study import Study

ALL_AGES = "all"
STANDARDISED = "standardised"
ByGroup = Float[np.ndarray, "draw time sex age"]
# The draws are last, where sorting them is quickest.
Aggregated = Float[np.ndarray, "time sex_or_both ages draw"]


class _Weights(NamedTuple):
    of_sexes: Float[np.ndarray, "time sex age"]  # in both together
    of_ages: Float[np.ndarray, "time sex_or_both wider age"]  # in each band, and in all ages


class Aggregates:
    """Means and sums in each of some years. With a demography, each year has its own people.

    Attributes:
        ages: The age groups, then any five-year band that is not one of them, and then "all".
    """

    def __init__(self, study: Study, years: np.ndarray | None = None) -> None:
        structure = study.structure
        groups = structure.age_labels
        bands = {x: band for x, band in structure.age_bands.items() if x not in groups}
        self.ages = [*groups, *bands, ALL_AGES]
        of_bands = [structure.share_within(*band) for band in bands.values()]
        self._within = np.vstack([*of_bands, np.ones(len(groups))])
        self._study = study
        self._people = study.population.people[None]
        if study.people.demography and years is not None:
            self._people = study.people.by_year(structure, years)
        self._mean_weights: dict[tuple[float, ...], _Weights] = {}

    def means(self, values: ByGroup, standard: tuple[float, ...] = ()) -> Aggregated:
        """For rates and shares in the last of the years. A `standard` adds one more age."""
        if standard not in self._mean_weights:
            self._mean_weights[standard] = self._weights_of_means(standard)
        times = values.shape[1]
        return _weighted(_Weights(*(x[-times:] for x in self._mean_weights[standard])), values)

    def sums(self, counts: ByGroup) -> Aggregated:
        return _weighted(_Weights(np.ones((1, len(SEXES), 1)), self._within), counts)

    def _weights_of_means(self, standard: tuple[float, ...]) -> _Weights:
        people = _with_both(self._people)
        over_sexes = _shares(self._people, 1, np.ones((len(SEXES), 1)))
        over_ages = _shares(people[:, :, None] * self._within, 3, self._within)
        if standard:
            pyramid = _with_both(self._study.population.people)
            weights = [standard_weights(self._study.structure, x, standard) for x in pyramid]
            in_each_year = np.tile(np.array(weights)[:, None], (len(people), 1, 1, 1))
            over_ages = np.concatenate([over_ages, in_each_year], axis=2)
        return _Weights(over_sexes, over_ages)


def _with_both(people: np.ndarray) -> np.ndarray:
    return np.concatenate([people, people.sum(axis=-2, keepdims=True)], axis=-2)


def _shares(people: np.ndarray, axis: int, if_nobody: np.ndarray) -> np.ndarray:
    people = np.where(people.sum(axis, keepdims=True) > 0, people, if_nobody)
    return people / people.sum(axis, keepdims=True)


def _weighted(weights: _Weights, values: ByGroup) -> Aggregated:
    draws, times, _, ages = values.shape
    of_sexes, of_ages = (x.astype(values.dtype) for x in weights)
    result = np.empty((times, len(SEXES_AND_BOTH), ages + of_ages.shape[-2], draws), values.dtype)
    by_group = result[:, :, :ages]
    by_group[:, :-1] = np.moveaxis(values, 0, -1)
    np.multiply(of_sexes[:, 0, :, None], by_group[:, 0], out=by_group[:, -1])
    by_group[:, -1] += of_sexes[:, 1, :, None] * by_group[:, 1]
    result[:, :, ages:] = of_ages @ by_group
    return result


def with_means(study: Study, values: xr.DataArray) -> xr.DataArray:
    """Append the means of rates over both sexes and over all ages, in the study's own pyramid."""
    values = values.transpose(..., "sex", "age")
    aggregates = Aggregates(study)
    means = aggregates.means(values.to_numpy().reshape(-1, 1, *values.shape[-2:]))[0]
    labels: dict = {name: values[name] for name in values.dims if name in values.coords}
    labels |= {"sex": list(SEXES_AND_BOTH), "age": aggregates.ages}
    whole = np.moveaxis(means, -1, 0).reshape(*values.shape[:-2], *means.shape[:2])
    return xr.DataArray(whole, labels, values.dims).sel(age=[*study.structure.age_labels, ALL_AGES])
