"""From values by sex and age group to those of both sexes, all ages, and a standard population."""

import numpy as np
import xarray as xr

from hpvjax.model.population import standard_weights
from hpvjax.model.structure import SEXES_AND_BOTH
from hpvjax.study.study import Study

ALL_AGES = "all"
STANDARDISED = "standardised"


def with_means(
    study: Study, values: xr.DataArray, standard: tuple[float, ...] = ()
) -> xr.DataArray:
    """For rates and shares: append their means over the people, and by any `standard`.

    With a demography, values by `time` are weighted by each year's own people.
    """
    pyramid = _with_both(study.population.people)
    people = pyramid
    if study.people.demography and "time" in values.dims:
        people = _with_both(study.people.by_year(study.structure, values["time"].to_numpy()))
        values = values.transpose(..., "time", "sex", "age")
    over_ages = {ALL_AGES: people / people.sum(axis=-1, keepdims=True)}
    if standard:
        over_ages[STANDARDISED] = np.array(
            [standard_weights(study.structure, by_age, standard) for by_age in pyramid]
        )
    both = people[..., -1:, :]
    over_sexes = np.divide(
        people[..., :-1, :], both, out=np.full_like(people[..., :-1, :], 0.5), where=both > 0
    )
    return _append(values, over_sexes, over_ages)


def _with_both(people: np.ndarray) -> np.ndarray:
    return np.concatenate([people, people.sum(axis=-2, keepdims=True)], axis=-2)


def with_sums(counts: xr.DataArray) -> xr.DataArray:
    """For counts: append their sums."""
    ones = np.ones((len(SEXES_AND_BOTH), counts.sizes["age"]))
    return _append(counts, ones[:-1], {ALL_AGES: ones})


def overall(values: xr.DataArray) -> xr.DataArray:
    """In both sexes and all ages, once those are appended."""
    return values.sel(sex="both", age=ALL_AGES, drop=True)


def _append(
    values: xr.DataArray, over_sexes: np.ndarray, over_ages: dict[str, np.ndarray]
) -> xr.DataArray:
    """The weights end in [sex, age]; those over ages have a row for both sexes too."""
    values = values.transpose(..., "sex", "age")
    ages = values.sizes["age"]
    by_sex = values.to_numpy()
    whole = np.empty((*values.shape[:-2], len(SEXES_AND_BOTH), ages + len(over_ages)))
    whole[..., :2, :ages] = by_sex
    whole[..., 2, :ages] = np.einsum("...sa,...sa->...a", by_sex, over_sexes)
    for place, weights in enumerate(over_ages.values(), start=ages):
        whole[..., place] = np.einsum("...sa,...sa->...s", whole[..., :ages], weights)
    labels: dict = {name: values[name] for name in values.dims if name in values.coords}
    labels["sex"] = list(SEXES_AND_BOTH)
    labels["age"] = [*values["age"].to_numpy().tolist(), *over_ages]
    return xr.DataArray(whole, labels, values.dims)
